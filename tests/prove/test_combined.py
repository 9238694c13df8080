"""Integers, big-M rows, coupling rows, open bounds, prices and pessimism together, against exact fractions."""

import combined
import pytest

from sensbilevel import solve

# Without these, only the exact engines find points, so no good point from elsewhere can hide a bad bound.
SEARCHES = ["integer search", "samples", "compass", "tilt"]


def verdicts(seed, **settings):
    plant = combined.draw(seed)
    for wording in (combined.Wording(), combined.reword(seed)):
        result = solve(combined.build(plant, wording), pessimistic=plant.pessimistic, **settings)
        yield combined.verdict(plant, wording, result), result.proved


@pytest.mark.parametrize("seed", range(30))
def test_the_answer_is_right_in_any_units(seed):
    assert [word for word, _ in verdicts(seed)] == ["right", "right"]


@pytest.mark.parametrize("first", range(30, 70, 10))
def test_no_claim_is_false_with_the_searches_off(first):
    found = [
        one for seed in range(first, first + 10) for one in verdicts(seed, prove=True, polish=False, skip=SEARCHES)
    ]
    assert {word for word, _ in found} <= {"right", "missed"}
    assert sum(proved for _, proved in found) >= 12


def test_a_cut_from_the_tableau_does_not_remove_the_optimum_beside_a_big_m():
    plant = combined.draw(290)
    assert plant.big_m == 10**6 and plant.price_weight
    assert list(verdicts(290)) == [("right", True), ("right", True)]


def test_the_seeds_combine_the_features():
    plants = [combined.draw(seed) for seed in range(70)]
    kinds = {(one.whole[0], one.whole_size, one.pessimistic, one.coupling is None) for one in plants}
    assert len(kinds) >= 14 and sum(bool(one.price_weight) for one in plants) >= 10
    assert sum(one.big_m == 10**7 for one in plants) >= 5 and sum(one.is_open for one in plants) >= 10


def test_the_judge_of_these_problems_can_fail():
    plant, wording = combined.draw(1), combined.Wording()
    result = solve(combined.build(plant, wording), pessimistic=plant.pessimistic)
    for change, word in ((-1, "WRONG BOUND"), (1, "FALSE POINT")):
        value = plant.value
        changed = combined.draw(1)
        changed.value = lambda x, value=value, change=change: value(x) + change
        assert combined.verdict(changed, wording, result) == word
