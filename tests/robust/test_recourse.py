"""The adversary of an operator, against closed forms and published examples."""

import itertools

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from sensbilevel import Model
from sensbilevel.robust.recourse import RecourseAdversary

SYMBOLS = pytest.mark.parametrize("symbol", [ca.SX, ca.MX])


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def with_limit(symbol=ca.SX):
    """Return a model whose design is one limit, and its `for_all`."""
    model = Model(symbol=symbol)
    limit = model.leader.variable("limit")
    model.leader.minimize(limit)
    return model, limit, model.for_all("cases")


def adversary_of(model):
    return RecourseAdversary(model.build()._robust[0])


def judge(model, limit):
    return adversary_of(model).judge(np.array([limit]), 1e-6, prove=False)


def exchangers(symbol=ca.SX):
    """A network of heat exchangers whose worst flow is no vertex, after Grossmann and Floudas."""
    model, limit, cases = with_limit(symbol)
    flow = cases.variable("flow", lower=1, upper=1.8)
    cooling = cases.recourse("cooling", lower=0, upper=1000)
    cases.require(-25 + cooling * (1 / flow - 0.5) + 10 / flow <= limit, 260 - 250 / flow - cooling / flow <= limit)
    flows = np.linspace(1, 1.8, 800_001)
    coolings = (285 - 260 / flows) / (2 / flows - 0.5)  # Here the two rows are equal.
    levels = 260 - (250 + coolings) / flows
    return model, flows[levels.argmax()], levels.max()


@SYMBOLS
def test_a_worst_case_within_the_set_is_found_accurately_and_proved(symbol):
    model, worst, level = exchangers(symbol)
    assert 1.3 < worst < 1.5
    (first, *_) = adversary_of(model).search(np.array([level - 1e-5]), [])
    assert first.values == pytest.approx([worst], abs=1e-3)
    assert first.excess > 1e-6
    assert judge(model, level).is_proof


def test_the_margin_is_the_largest_least_slack_in_the_users_units():
    model, limit, cases = with_limit()
    u = cases.variable("u", lower=0, upper=1)
    control, state = ca.vertsplit(cases.recourse("r", size=2))
    cases.require(state == 2 * control, 1000 * state >= 1000 * u, control <= limit)
    adversary = adversary_of(model)
    design = np.array([3.0])
    case = adversary.margin(design, adversary.assess(design, np.ones(1)))
    assert case.recourse == pytest.approx(np.array([1, 2]) * 1003 / 2001)


def test_a_set_that_moves_may_lose_a_case_or_become_empty():
    model, limit, cases = with_limit()
    u = cases.variable("u", lower=0, upper=5)
    cases.subject_to(u <= limit)
    cases.require(cases.recourse("r", upper=2) >= u)
    adversary = adversary_of(model)
    assert adversary.assess(np.ones(1), np.array([1.5])) is None
    assert adversary.judge(-np.ones(1), 1e-6, False)[:2] == ([], True)
    assert adversary.search(-np.ones(1), []) == []
    assert adversary.judge(np.array([2.0]), 1e-6, False).is_proof
    assert adversary.judge(np.array([2.1]), 1e-6, False).cases[0].values == pytest.approx([2.1])


def test_a_narrow_valley_far_from_the_start_is_no_violation():
    model, limit, cases = with_limit()
    u = cases.variable("u", lower=0, upper=3, integer=True)
    r = cases.recourse("r", lower=0, upper=100, start=90)
    cases.require(1 - ca.exp(-(((r - 31.7 - u) / 0.05) ** 2)) <= limit)
    assert judge(model, 0.5).is_proof
    assert not judge(model, -0.01).is_proof


def test_swaps_reach_the_worst_of_many_binary_cases():
    weights = np.random.default_rng(0).uniform(1, 2, 40)
    model, limit, cases = with_limit()
    lost = cases.variable("lost", size=40, binary=True)
    cases.subject_to(ca.sum1(lost) == 6)
    output = cases.recourse("output", size=40, lower=0)
    cases.require(output <= weights * (1 - lost), ca.sum1(output) >= limit)
    least = np.sort(weights)[:-6].sum()
    (first, *_) = adversary_of(model).search(np.array([least + 0.001]), [])
    assert set(np.flatnonzero(first.values)) == set(np.argsort(weights)[-6:])


def test_a_gap_between_modes_is_found_where_no_proof_applies():
    model, limit, cases = with_limit(ca.MX)
    table = ca.interpolant("table", "linear", [[0.0, 1.0, 4.0]], [0.0, 1.5, 3.0])
    demand = table(ca.sum1(cases.variable("u", size=4, lower=0, upper=1)))
    large = cases.recourse("large", binary=True)
    output = cases.recourse("output")
    cases.require(output == demand, output >= 1.37 * large, output <= limit + 10 * large)
    assert judge(model, 1.3699).cases[0].excess > 1e-5
    holding = judge(model, 1.37)
    assert holding.cases[0].excess <= 1e-6
    assert not holding.is_proof
    assert "tables" in holding.obstacle


def test_integers_of_a_nonlinear_recourse_with_many_assignments():
    model, limit, cases = with_limit()
    u = cases.variable("u", lower=0, upper=4, integer=True)
    whole = cases.recourse("whole", size=2, lower=-20, upper=20, integer=True)
    cases.require(ca.sumsqr(whole - ca.vertcat(3.1 * u, -7.2)) <= limit)
    assert judge(model, 0.4**2 + 0.2**2).is_proof
    assert judge(model, 0.19).cases[0].values == [4]


def test_an_undefined_requirement_fails():
    model, limit, cases = with_limit()
    u = cases.variable("u", lower=-1, upper=1)
    cases.require(cases.recourse("r", lower=0, upper=1) + ca.sqrt(u) <= limit)
    worst = judge(model, 5.0).cases[0]
    assert worst.excess == np.inf
    assert worst.values < 0


def test_no_answer_depends_on_earlier_calls():
    model, _, level = exchangers()
    used = adversary_of(model)
    used.judge(np.array([level + 1]), 1e-6, False)
    first, second = (one.search(np.array([level - 1]), []) for one in (used, adversary_of(model)))
    assert [(*case.values, *case.recourse) for case in first] == [(*case.values, *case.recourse) for case in second]


def test_independent_periods_are_at_their_worst_together_and_one_empty_set_empties_all():
    peaks = np.linspace(0.1, 0.9, 12)
    model, limit, cases = with_limit()
    u = cases.variable("u", size=12, lower=0, upper=1)
    cases.subject_to(u[7] <= limit)
    r = cases.recourse("r", size=12, lower=0, upper=2)
    cases.require(r**2 == 1 - (u - peaks) ** 2, r <= limit, limit <= 5)
    assert judge(model, 0.99).cases[0].values == pytest.approx(peaks, abs=1e-3)
    assert judge(model, 1.0).is_proof
    assert not judge(model, 6.0).is_proof
    assert judge(model, -1.0)[:2] == ([], True)


def test_the_worst_of_many_local_maxima_on_a_sphere_is_found():
    random = np.random.default_rng(1)
    swing = random.uniform(1, 3, 10)
    stock = 0.3 * swing * random.uniform(0.8, 1.2, 10)
    model, limit, cases = with_limit()
    u = cases.variable("u", size=10, lower=-1, upper=1)
    cases.subject_to(ca.sumsqr(u) <= 1)
    bought = cases.recourse("bought", size=10, lower=0)
    cases.require(stock + bought >= swing * u, ca.sum1(bought) <= limit)
    subsets = np.array(list(itertools.product([0, 1], repeat=10)))
    shortfalls = np.linalg.norm(subsets * swing, axis=1) - subsets @ stock
    worst = judge(model, shortfalls.max() - 1e-4).cases[0]
    assert worst.excess > 1e-6
    assert np.array_equal(worst.values > 1e-3, subsets[shortfalls.argmax()])


def switched_deviations(size, most, seed):
    """At most so many entries deviate, each behind a big M. Also return the largest square, by enumeration."""
    generator = np.random.default_rng(seed)
    A = generator.normal(size=(4, size))
    b = generator.normal(size=4)
    reach = generator.uniform(0.5, 2, size)
    model, limit, cases = with_limit()
    u = cases.variable("u", size=size, lower=-reach, upper=reach)
    on = cases.variable("on", size=size, binary=True)
    cases.subject_to(u <= 100 * on, u >= -100 * on, ca.sum1(on) <= most)
    cost = cases.recourse("cost")
    cases.require(cost >= ca.sumsqr(ca.DM(A) @ u + b), cost <= limit)
    signs = np.array(list(itertools.product([-1, 1], repeat=most)))
    chosen = map(list, itertools.combinations(range(size), most))
    return model, max(np.square((signs * reach[places]) @ A[:, places].T + b).sum(axis=1).max() for places in chosen)


def test_the_search_moves_a_switch_together_with_the_entry_that_it_frees():
    model, worst = switched_deviations(20, 2, seed=7)
    (first, *_) = adversary_of(model).search(np.array([0.999 * worst]), [])
    assert first.excess > 1e-6


def test_entries_that_are_switched_off_cost_the_proof_no_vertices():
    model, worst = switched_deviations(8, 2, seed=2)
    assert judge(model, worst).is_proof
    assert judge(model, 0.999 * worst).cases[0].excess > 1e-6


@SYMBOLS
def test_a_global_search_of_the_limiting_rows_finds_what_no_step_of_the_integers_reaches(symbol):
    gains = np.random.default_rng(1).uniform(size=(9, 9))
    worst = np.exp(gains[linear_sum_assignment(-gains)].sum() / 5)
    model, limit, cases = with_limit(symbol)
    assigned = cases.variable("assigned", size=(9, 9), binary=True)
    cases.subject_to(ca.sum1(assigned) == 1, ca.sum2(assigned) == 1)
    cost = cases.recourse("cost")
    cases.require(cost >= ca.exp(ca.dot(ca.DM(gains), assigned) / 5), cost <= limit)
    assert judge(model, 0.999 * worst).cases[0].excess > 1e-6


@SYMBOLS
def test_a_spike_in_a_table_is_found_behind_a_tighter_row_and_no_table_is_proved(symbol):
    knots = np.linspace(0, 1, 2001)
    heights = np.where(np.arange(len(knots)) == 777, 5.0, 1 + knots)
    model, limit, cases = with_limit(symbol)
    u = cases.variable("u", size=2, lower=0, upper=1)
    duty = cases.recourse("duty", lower=0, upper=100)
    table = ca.interpolant("table", "linear", [knots], heights)
    cases.require(duty >= table(u[0]), duty >= 2 + ca.sum1(u) / 2, duty <= limit)
    assert judge(model, 4.0).cases[0].values[0] == pytest.approx(knots[777], abs=2e-4)
    verdict = judge(model, 6.0)
    assert not verdict.is_proof
    assert "tables" in verdict.obstacle


@pytest.mark.parametrize("steepness, height", [(1e4, 1e-2), (1e7, 1.0)])
def test_a_steep_equality_cannot_hide_a_peak_beyond_a_bound_of_the_recourse(steepness, height):
    model, limit, cases = with_limit()
    u = cases.variable("u", size=2, lower=0, upper=1)
    opening = cases.recourse("opening", lower=0, upper=1)
    peak = height * ca.exp(-ca.sumsqr(u - ca.DM([0.371, 0.642])) / 1e-6)
    cases.require(steepness * (opening - 1) == peak - limit)
    assert judge(model, height / 10).cases[0].excess > 1e-6
    assert judge(model, height).is_proof
