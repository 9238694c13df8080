"""A follower that is not on the leader's side, and what an ordinary result says of that."""

import math

import casadi as ca
import enumerable
import numpy as np
import pytest

from sensbilevel import Method, Model, ModelError, OptionError, Result, respond, solve, verify
from sensbilevel.certify.ties import base


@pytest.mark.parametrize("pessimistic", [False, True], ids=["optimistic", "pessimistic"])
@pytest.mark.parametrize("family", enumerable.TIED, ids=lambda family: family.__name__)
def test_seeded_problems_against_a_grid(family, pessimistic):
    for seed in [0] if family is enumerable.tied_quadratic else range(3):
        case = family(np.random.default_rng(seed))
        assert enumerable.verdict(case, solve(case.model, pessimistic=pessimistic), pessimistic) == "right"


def strain():
    """At the same growth the cell can make 5 - x of the product, or none. A share x of it is forced."""
    model = Model()
    x = model.leader.variable("x", lower=0, upper=2)
    growth, product = (model.follower.variable(name, lower=0) for name in ("growth", "product"))
    model.follower.maximize(growth)
    model.follower.subject_to(growth <= 1 - x / 4, product <= 5 - x, product >= x)
    model.leader.maximize(product)
    return model, x, product


def test_an_ordinary_result_says_when_it_needs_good_will(tmp_path):
    model = strain()[0]
    hoped, assured = solve(model), solve(model, pessimistic=True)
    assert [hoped.objective, hoped.certificate.worst_objective] == pytest.approx([5, 0])
    assert "at the worst optimal reply the objective is 0" in str(hoped)
    assert [assured.objective, assured.certificate.worst_objective, assured["x"]] == pytest.approx([2, 2, 2])
    assert assured.proved and assured.pessimistic and "good will" not in str(assured)
    hoped.save(tmp_path / "r.json")
    assert str(Result.load(tmp_path / "r.json")) == str(hoped)


def test_verify_and_respond_take_the_worst_reply():
    model = strain()[0]
    assert [respond(model, 1, pessimistic=view).objective for view in (False, True)] == pytest.approx([4, 1])
    assert verify(model, 1, [0.75, 1], pessimistic=True).feasible and verify(model, 1, [0.75, 4]).feasible
    refused = verify(model, 1, [0.75, 4], pessimistic=True)
    assert not refused.feasible and "equally good reply [0.75, 1], the leader's objective is 1" in refused.message


def test_the_leaders_constraints_must_hold_for_every_reply():
    model, _, product = strain()
    model.leader.subject_to(product <= 3.5, name="toxicity")
    hoped = solve(model)
    assert hoped.certificate.at_risk == ("the leader's constraint toxicity",) and "breaks the leader's" in str(hoped)
    assert "toxicity is violated by 0.5" in verify(model, 1, [0.75, 1], pessimistic=True).message
    assert respond(model, 1, pessimistic=True).leader_violation == pytest.approx(0.5)
    model.leader.subject_to(product <= 2.5)
    assert solve(model).success and solve(model, pessimistic=True).status == "infeasible"


def test_a_unique_reply_needs_no_work(monkeypatch):
    monkeypatch.setattr(base.Ties, "__init__", None)
    result = solve("ClarkWesterberg1990", multistart=20)
    assert [one.certificate.worst_objective for one in result.local_optima] == pytest.approx([5, 9, 9.8])
    assert solve("ClarkWesterberg1990", multistart=20, pessimistic=True).objective == pytest.approx(5)


def over(follower, leader, lower=-2, upper=2, size=None):
    model = Model()
    x, y = (
        model.leader.variable("x", lower=-1, upper=1),
        model.follower.variable("y", size=size, lower=lower, upper=upper),
    )
    model.follower.minimize(follower(x, y))
    model.leader.minimize(leader(x, y))
    return model


@pytest.mark.parametrize(
    ("model", "y", "worst"),
    [
        (over(lambda x, y: (y - x) ** 4, lambda x, y: y), 0, 0),  # flat, and yet unique
        (over(lambda x, y: (y[0] + y[1] - x) ** 4, lambda x, y: y[0] - 2 * y[1], size=2), [0, 0], 6),
        (over(lambda x, y: ca.fmax(ca.fabs(y) - 1, 0) + x * y, lambda x, y: y), 0, 1),  # a dead band
        (over(lambda x, y: (y**2 - 1) ** 2 + x * y, lambda x, y: y), -1, 1),  # two wells
        (over(lambda x, y: (ca.sumsqr(y) - 1) ** 2, lambda x, y: 3 * y[0] + 4 * y[1], size=2), [1, 0], 5),  # a circle
        (over(lambda x, y: x * y, lambda x, y: (y - 1.5) ** 2), 1.5, 12.25),
        (over(lambda x, y: x * y, lambda x, y: -((y - 1.5) ** 2)), -2, 0),
        (over(lambda x, y: x * y, lambda x, y: y, upper=None), 0, math.inf),
    ],
)
def test_the_worst_reply_of_each_kind_of_follower(model, y, worst):
    assert verify(model, 0, y).worst_objective == pytest.approx(worst, abs=1e-4)
    assert verify(model, 0, y, pessimistic=True).feasible == (verify(model, 0, y).objective == worst)


def test_an_infimum_over_two_wells_is_approached():
    result = solve(over(lambda x, y: (y**2 - 1) ** 2 + x * y, lambda x, y: y + x), pessimistic=True, multistart=4)
    assert result.success and result["x"] > 0 and -1 < result.objective < -1 + 1e-4 and "not attained" in result.message


def test_a_game_must_have_one_equilibrium():
    def game(rivalry):
        model = Model()
        x, players = model.leader.variable("x", lower=0, upper=12), [model.add_follower(name) for name in "ab"]
        amounts = [player.variable("q", lower=0) for player in players]
        for player, own, other in zip(players, amounts, amounts[::-1]):
            player.maximize((12 - x - own - rivalry * other) * own)
        model.leader.maximize((12 - x - sum(amounts)) * x)
        return model

    assert solve(game(1), pessimistic=True).objective == pytest.approx(12)
    assert solve(game(1)).certificate.worst_objective == pytest.approx(12)
    assert math.isnan(solve(game(3)).certificate.worst_objective)
    with pytest.raises(ModelError, match="pessimistic problem over a game"):
        solve(game(3), pessimistic=True)


def test_a_plug_in_is_refused_and_a_built_in_method_is_used():
    with pytest.raises(OptionError, match="cannot take a pessimistic problem"):
        solve(strain()[0], pessimistic=True, method=Method("mine", lambda problem, options: None))
    result = solve(strain()[0], pessimistic=True, method="kkt")
    assert result.method == "kkt" and result.objective == pytest.approx(2)


@pytest.mark.parametrize(
    "cost",
    [
        lambda d: ca.fmax(ca.fabs(d) - 1, 0) ** 2,
        lambda d: ca.fmax(d**2, 1),
        lambda d: ca.fabs(d - 1) + ca.fabs(d + 1),
    ],
)
def test_the_edge_of_a_dead_band_is_no_unique_reply(cost):
    model = over(lambda x, y: cost(y - x), lambda x, y: y, lower=-9, upper=9)
    assert verify(model, 0, -1).worst_objective == pytest.approx(1, abs=1e-5)
    assert not verify(model, 0, -1, pessimistic=True).feasible and verify(model, 0, 1, pessimistic=True).feasible


@pytest.mark.parametrize("integer", [False, True])
def test_a_penalty_makes_no_tie_of_other_costs(integer):
    model = Model()
    x = model.leader.variable("x", lower=1, upper=10, integer=True)
    y = model.follower.variable("y", size=3, lower=0, integer=integer)
    model.follower.subject_to(ca.sum1(y) == x + 2, y[0] + y[1] <= x)
    model.follower.minimize(10 * y[0] + 10.01 * y[1] + 1e8 * y[2])
    model.leader.maximize(y[0])
    assert solve(model).certificate.worst_objective == solve(model, pessimistic=True).objective == pytest.approx(10)


@pytest.mark.parametrize("margin", [0.8 - 0.7 - 0.1, 0.3 - 0.2 - 0.1])
def test_a_margin_that_is_zero_up_to_rounding_is_a_tie(margin):
    model = Model()
    x = model.leader.variable("x", binary=True)
    y = model.follower.variable("y", size=2, lower=0, upper=3, integer=True)
    model.follower.maximize(37.5 * y[0] + margin * y[1])
    model.follower.subject_to(ca.sum1(y) <= 6 + x)
    model.leader.maximize(5 * y[1] - x)
    hoped = solve(model)
    assert (hoped.objective, hoped.certificate.worst_objective) == pytest.approx((15, 0))
    assert solve(model, pessimistic=True).objective == pytest.approx(0)


@pytest.mark.parametrize("small", [1e-15, 1e-13, 1e-11, 1e-9, 1e-7, 1e-5])
def test_a_small_cost_hides_no_tie_of_the_others(small):
    model = Model()
    x = model.leader.variable("x", lower=0, upper=1)
    y = model.follower.variable("y", size=3, lower=0, upper=3, integer=True)
    model.follower.minimize(y[0] + y[1] + x * y[2])
    model.follower.subject_to(y[0] + y[1] >= 2)
    model.leader.minimize(y[0] + x)
    assert verify(model, small, [0, 2, 0]).worst_objective == pytest.approx(2 + small)


def test_the_bound_holds_where_quadratic_costs_nearly_tie():
    model = Model()
    x = model.leader.variable("x", lower=15, upper=60)
    trucks = model.follower.variable("trucks", lower=0, upper=15, integer=True)
    post = model.follower.variable("post", lower=0, upper=999)
    model.follower.subject_to(24 * trucks + post >= x)
    model.follower.minimize(300 * trucks + 20 * post + post**2 / 2)
    model.leader.minimize(x + 10 * trucks - 5 * post)
    result, infimum = solve(model, pessimistic=True), 114 - 4 * math.sqrt(1000)  # a second truck pays from there
    assert infimum - 1e-2 < result.bound <= infimum < result.objective < infimum + 1e-2
