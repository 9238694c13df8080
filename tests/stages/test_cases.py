"""Solves of models with a for_all, against closed forms and enumeration."""

import itertools
import math
import pickle

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import linprog

from sensbilevel import Model, Result, compare, solve, verify
from sensbilevel.follower.workspace import rescaled
from sensbilevel.model.several.forms import as_solved
from sensbilevel.reformulations.cases import AtCases
from sensbilevel.robust.cases import Case
from sensbilevel.robust.opponent import Opponent
from sensbilevel.stages.cases import descent, rounds


def with_a_hump(model, row):
    """Require row(h) <= 0 for each h = t (2 - t), which is at most 1, at t = 1."""
    cases = model.for_all("hump")
    t = cases.variable("t", lower=0, upper=2)
    cases.require(row(t * (2 - t)) <= 0, name="limit")
    return model


def tangents(radius=1.0, symbol=ca.SX, **bounds):
    """A disc as all its tangents. The least x0 + x1 is -sqrt(2) times the radius."""
    model = Model("Disc", symbol=symbol)
    x = model.leader.variable("x", size=2, **bounds)
    model.leader.minimize(x[0] + x[1])
    cases = model.for_all("angles")
    t = cases.variable("t", lower=0, upper=2 * np.pi)
    cases.require(x[0] * ca.cos(t) + x[1] * ca.sin(t) <= model.parameter("radius", radius), name="tangent")
    return model


@pytest.fixture
def masters(monkeypatch):
    """The relation of each master that is solved."""
    relations = []
    solve_master = rounds.solve_master

    def counted(pool, master, *others):
        relations.append(master.relation)
        return solve_master(pool, master, *others)

    for module in (rounds, descent):
        monkeypatch.setattr(module, "solve_master", counted)
    return relations


@pytest.mark.parametrize(("radius", "symbol"), [(1e-5, ca.SX), (1, ca.MX), (1e6, ca.SX)])
def test_a_disc_of_tangents_in_any_units(radius, symbol):
    result = solve(tangents(radius, symbol))
    assert result.status == "converged" and result.method == "case generation"
    assert result.objective == pytest.approx(-math.sqrt(2) * radius, rel=1e-7)
    assert result.bound <= -math.sqrt(2) * radius * (1 - 1e-8)
    assert result.worst_cases["t"].tolist() == pytest.approx([1.25 * np.pi], abs=1e-3)


def test_a_result_without_a_follower_shows_and_saves_its_cases(tmp_path):
    result = solve(tangents(), parameters={"radius": 2})
    assert result.y.size == 0 and math.isnan(result.follower_objective) and result.warnings == ()
    assert "follower" not in str(result) and "bilevel" not in str(result) and "t=3.927" in str(result)
    assert list(result.worst_cases) == ["for_all", "margin", "t"]
    result.save(tmp_path / "disc.json")
    for again in (Result.load(tmp_path / "disc.json"), pickle.loads(pickle.dumps(result))):
        assert again.worst_cases.equals(result.worst_cases) and str(again) == str(result)
    assert solve(tangents(), x0=result).objective == pytest.approx(-math.sqrt(2))


def test_a_result_without_a_for_all_has_no_cases():
    cases = solve("ClarkWesterberg1990").worst_cases
    assert cases.empty and list(cases) == ["for_all", "margin"]


def test_verify_finds_the_worst_case_by_itself():
    certificate = verify(tangents(), [3, 4])
    (evidence,) = certificate.for_all
    assert not certificate.feasible and not evidence.holds and certificate.leader_violation == pytest.approx(4)
    assert evidence.cases[0].values["t"] == pytest.approx(math.atan2(4, 3))
    assert "the requirement tangent of for_all 'angles' is violated by 4" in certificate.message
    inside = verify(tangents(), [0.3, 0.4])
    assert inside.feasible and inside.for_all[0].cases[0].margin == pytest.approx(0.5)


def test_a_case_that_only_verification_finds_is_kept(monkeypatch):
    monkeypatch.setattr(Opponent, "search", lambda self, design: [])
    result = solve(tangents(lower=-5, upper=5))
    assert result.success and result.objective == pytest.approx(-math.sqrt(2), abs=1e-5)


def test_the_best_line_through_a_parabola_has_three_worst_cases():
    model = Model()
    c = model.leader.variable("c", size=2)
    error = model.leader.variable("error")
    model.leader.minimize(error)
    cases = model.for_all("interval")
    t = cases.variable("t", lower=0, upper=1)
    cases.require(t**2 - c[0] - c[1] * t <= error, c[0] + c[1] * t - t**2 <= error)
    result = solve(model)
    assert result.proved and result.x == pytest.approx([-1 / 8, 1, 1 / 8])
    assert sorted(result.worst_cases["t"]) == pytest.approx([0, 0.5, 1], abs=1e-6)


def test_an_ellipsoid_in_many_dimensions_takes_few_masters(masters):
    weights = np.linspace(1, 3, 30)
    model = Model()
    x = model.leader.variable("x", size=30, lower=-2, upper=2)
    model.leader.maximize(ca.dot(weights, x))
    cases = model.for_all("ball")
    u = cases.variable("u", size=30, lower=-1, upper=1)
    cases.subject_to(ca.sumsqr(u) <= 1)
    cases.require(ca.dot(u, x) <= 1)
    result = solve(model)
    assert result.proved and result.objective == pytest.approx(np.linalg.norm(weights), rel=1e-8)
    assert len(masters) < 30


def test_several_sets_share_a_column():
    model = Model()
    x = model.leader.variable("x", size=2, lower=0, upper=9)
    model.leader.maximize(x[0] + x[1])
    for place, name in enumerate(["first", "second"]):
        cases = model.for_all(name)
        cases.require(x[place] * cases.variable("t", lower=0, upper=place + 1) <= 4)
    result = solve(model)
    assert result.x == pytest.approx([4, 2])
    assert result.worst_cases[["for_all", "t"]].values.tolist() == [["first", 1], ["second", 2]]


def test_an_empty_set_requires_nothing():
    model = Model()
    x = model.leader.variable("x", lower=-3, upper=3)
    model.leader.minimize((x - 1) ** 2)
    cases = model.for_all("none")
    t = cases.variable("t", lower=0, upper=1)
    cases.subject_to(t >= 2)
    cases.require(t + x <= -10)
    result = solve(model)
    assert result.proved and result["x"] == pytest.approx(1) and result.worst_cases.empty


def test_a_design_may_empty_its_set():
    model = Model()
    x = model.leader.variable("x", lower=0, upper=3)
    model.leader.minimize(x)
    cases = model.for_all("rest")
    t = cases.variable("t", lower=0, upper=1)
    cases.subject_to(t >= x)
    cases.require(t + x <= -1)
    result = solve(model)
    assert result.success and 1 < result["x"] < 1.0001 and result.bound <= 1


@pytest.mark.parametrize("distance", [lambda a: a, lambda a: a**2 * 5])
def test_infeasible_requirements_name_a_failing_case(distance):
    model = Model()
    x = model.leader.variable("x", lower=-3, upper=3)
    model.leader.minimize(x)
    cases = model.for_all("both ends")
    t = cases.variable("t", lower=0, upper=1)
    cases.require(distance(x - t) <= 0.2, distance(t - x) <= 0.2)
    result = solve(model)
    assert result.status == "infeasible" and result.proved and "conflict" in result.message
    assert result.worst_cases["margin"].min() < -0.2


def test_a_ray_that_holds_in_every_case_is_unbounded():
    model = Model()
    x = model.leader.variable("x", size=2)
    model.leader.minimize(x[0] + x[1])
    assert solve(with_a_hump(model, lambda h: x[0] * h + x[1] - 1)).status == "unbounded"


@pytest.mark.parametrize("size", [lambda w, r: ca.sumsqr(w) <= r**2, lambda w, r: ca.norm_2(w) <= r])
def test_the_largest_disc_in_a_triangle(size):
    model = Model()
    centre = model.leader.variable("centre", size=2, lower=0, upper=2, start=0.3)
    radius = model.leader.variable("radius", lower=0.01, upper=2, start=0.1)
    model.leader.maximize(radius)
    cases = model.for_all("disc")
    u = cases.variable("u", size=2, lower=-2, upper=4, start=0.5)
    cases.subject_to(size(u - centre, radius))
    cases.require(u >= 0, u[0] + u[1] <= 2)
    result = solve(model)
    assert result.status == "converged" and result.objective == pytest.approx(2 - math.sqrt(2))


def test_designs_beyond_the_walls_of_the_kept_cases_are_found():
    def load(u):
        return np.sin(2.2 * u + 1) + 0.05 * u

    model = Model()
    x = model.leader.variable("x", lower=0, upper=7, integer=True)
    level = model.leader.variable("level", lower=-5, upper=5)
    model.leader.minimize(level)
    cases = model.for_all("window")
    u = cases.variable("u", lower=0, upper=10, integer=True)
    cases.subject_to(ca.fabs(u - x - 1) <= 0.5)
    cases.require(load(u) <= level)
    assert solve(model).objective == pytest.approx(load(np.arange(1, 9)).min())


@pytest.mark.parametrize(("centre", "width"), [(0.65, 1e-3), (0.54, 1e-2), (0.3, 1e-5)])
def test_a_window_ends_on_the_flank_of_a_narrow_peak(centre, width):
    model = Model()
    x = model.leader.variable("x", lower=0, upper=1, start=0.9)
    model.leader.maximize(x)
    cases = model.for_all("window")
    u = cases.variable("u", lower=0, upper=1)
    cases.subject_to(u <= x)
    cases.require(ca.exp(-(((u - centre) / width) ** 2)) <= 1 / math.e)
    assert solve(model).objective == pytest.approx(centre - width, abs=1e-7)


@pytest.mark.parametrize("seed", range(3))
def test_hardening_by_a_moving_integer_set_agrees_with_enumeration(seed):
    random = np.random.default_rng(seed)
    harm, cost = random.integers(1, 20, (2, 5)).astype(float)
    model = Model()
    hard = model.leader.variable("hard", size=5, binary=True)
    loss = model.leader.variable("loss", lower=0)
    model.leader.minimize(loss + ca.dot(cost, hard) / 3)
    cases = model.for_all("attacks")
    cut = cases.variable("cut", size=5, binary=True)
    cases.subject_to(cut <= 1 - hard, ca.sum1(cut) <= 2)
    cases.require(ca.dot(harm, cut) <= loss)
    designs = map(np.array, itertools.product((0, 1), repeat=5))
    best = min(np.sort(harm * (1 - one))[-2:].sum() + cost @ one / 3 for one in designs)
    result = solve(model)
    assert result.proved and result.objective == pytest.approx(best)


def test_capacity_with_recourse_agrees_with_the_program_over_all_vertices():
    model = Model()
    capacity = model.leader.variable("capacity", size=3, lower=0)
    model.leader.minimize(ca.dot([2, 2, 3], capacity))
    cases = model.for_all("demands")
    demand = cases.variable("demand", size=2, lower=1, upper=5)
    cases.subject_to(ca.sum1(demand) <= 7)
    shared = cases.recourse("shared", size=2, lower=0)
    cases.require(capacity[:2] + shared >= demand, ca.sum1(shared) <= capacity[2])
    rows = [[-1, 0, -1], [0, -1, -1], [-1, -1, -1]]  # The cuts of the network, at their largest demands.
    result = solve(model)
    assert result.proved and result.objective == pytest.approx(linprog([2, 2, 3], rows, [-5, -5, -7]).fun)


def test_a_nonlinear_master_with_integers_gets_a_bound():
    model = Model()
    k = model.leader.variable("k", size=2, integer=True, lower=0, upper=10)
    x = model.leader.variable("x", lower=0, upper=1)
    model.leader.minimize(k[0] + 2 * k[1] + 3 * x**2)
    cases = model.for_all("blend")
    t = cases.variable("t", lower=0, upper=1)
    cases.require((k[0] + x) * t + k[1] ** 2 * (1 - t) >= 2 + 0.5 * t)
    result = solve(model, prove=True)
    assert result.proved and result.x == pytest.approx([2, 2, 0.5], abs=1e-5)


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
def test_convex_kinks_in_a_requirement_become_rows(symbol):
    model = Model(symbol=symbol)
    c = model.leader.variable("c", size=2)
    error = model.leader.variable("error")
    model.leader.minimize(error)
    cases = model.for_all("interval")
    t = cases.variable("t", lower=0, upper=1)
    cases.require(ca.fabs(t**2 - c[0] - c[1] * t) <= error)
    result = solve(model)
    assert result.proved and result.x == pytest.approx([-1 / 8, 1, 1 / 8])


def test_a_kink_that_is_not_convex_goes_to_the_method():
    model = Model()
    x = model.leader.variable("x", lower=-1, upper=3, start=0.4)
    model.leader.minimize((x - 0.7) ** 2)
    assert solve(with_a_hump(model, lambda h: 0.5 - ca.fabs(x - h)))["x"] == pytest.approx(1.5, abs=1e-5)


def chain(model, p):
    first, second = model.add_follower("first"), model.add_follower("second")
    a, b = first.variable("a"), second.variable("b")
    first.minimize((a - p) ** 2)
    second.minimize((b - 2 * a) ** 2)
    return b, 1.5


def game(model, p):
    first, second = model.add_follower("first"), model.add_follower("second")
    a, b = first.variable("a", lower=0), second.variable("b", lower=0)
    first.maximize(a * (p - a - b))
    second.maximize(b * (p - a - b))
    return b, 9


def kinked(model, p):
    y = model.follower.variable("y")
    model.follower.minimize((y - p) ** 2 / 2 + ca.fabs(y))
    return y, 4


def priced(model, p):
    y = model.follower.variable("y")
    model.follower.minimize(y**2)
    price = model.leader.variable("price")
    model.leader.subject_to(price == model.follower.subject_to(y >= p).shadow_price)
    return price, 1.5


def whole(model, p):
    y = model.follower.variable("y", integer=True, lower=0, upper=30)
    model.follower.minimize(y)
    model.follower.subject_to(2 * y >= p)
    return y, 6


@pytest.mark.parametrize("followers", [chain, game, kinked, priced, whole])
def test_the_cases_see_the_reply_of_each_kind_of_follower(followers):
    model = Model()
    p = model.leader.variable("p", lower=0, upper=10)
    model.leader.maximize(p)
    seen, best = followers(model, p)
    result = solve(with_a_hump(model, lambda h: seen * h - 3))
    assert result.success and result.objective == pytest.approx(best, abs=1e-5)
    assert verify(model, result.x, result.y).feasible


@pytest.mark.parametrize("options", [{"method": "alm", "polish": False}, {"multistart": 4, "workers": 2}])
def test_a_named_method_and_workers_solve_the_masters(options):
    model = Model()
    p = model.leader.variable("p", lower=0, upper=10)
    model.leader.maximize(p)
    result = solve(with_a_hump(model, lambda h: p * h - 3), **options)
    assert result.objective == pytest.approx(3, abs=1e-5)


def test_a_pessimist_takes_cases_that_do_not_see_the_reply():
    model = Model()
    p = model.leader.variable("p", lower=0, upper=10)
    y = model.follower.variable("y", lower=0, upper=1)
    model.follower.minimize(p)
    model.leader.maximize(p - y)
    assert solve(with_a_hump(model, lambda h: p * h - 3), pessimistic=True).objective == pytest.approx(2)


def test_rounds_that_do_not_end_leave_a_point_from_tightened_cases(monkeypatch):
    monkeypatch.setattr(rounds, "ROUNDS", 0)
    monkeypatch.setattr(rounds, "SLOW_ROUNDS", 8)
    monkeypatch.setattr(descent, "ROUNDS", 0)
    result = solve(tangents(lower=-5, upper=5, start=3))
    assert result.success and np.linalg.norm(result.x) <= 1 + 1e-6
    assert result.bound - 1e-12 <= -math.sqrt(2) < result.objective < -1.3


def test_a_comparison_tells_models_apart_by_their_cases(tmp_path):
    path = tmp_path / "runs.csv"
    first = compare([tangents(1.0)], ["alm"], output=path)
    with pytest.raises(Exception, match="Disc"):
        compare([tangents(2.0)], ["alm"], output=path)
    assert first["objective"].tolist() == pytest.approx([-math.sqrt(2)], abs=1e-5)


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX], ids=["SX", "MX"])
def test_a_requirement_need_not_be_defined_in_a_case_that_has_left_the_set(symbol):
    """The worst case is u = x, so the optimum is at x = 0. The first case is u = 10, with no root for x < 10."""
    model = Model("Root", symbol=symbol)
    x = model.leader.variable("x", lower=0, upper=10, start=10, integer=True)
    level = model.leader.variable("level", lower=-50, upper=50)
    model.leader.minimize(level)
    cases = model.for_all("cases")
    u = cases.variable("u", lower=0, upper=10, integer=True)
    cases.subject_to(u <= x)
    cases.require(u - ca.sqrt(x - u) / 10 <= level)
    result = solve(model, prove=True)
    assert result.objective == pytest.approx(0, abs=1e-6)
    assert result.bound <= 1e-6


def test_a_case_that_can_leave_the_domain_of_its_set_gives_no_bound():
    """The root confines u to at most x, so the optimum is 0. The first case is u = 10, and crosses no wall."""
    model = Model("Domain")
    x = model.leader.variable("x", lower=0, upper=10, start=10, integer=True)
    level = model.leader.variable("level", lower=-50, upper=50)
    model.leader.minimize(level)
    cases = model.for_all("cases")
    u = cases.variable("u", lower=0, upper=10, integer=True)
    cases.subject_to(ca.sqrt(x - u) <= 100)
    cases.require(u <= level)
    assert solve(model, prove=True).bound <= 1e-6


def test_a_master_whose_units_are_set_by_rounding_is_not_called_infeasible():
    """A right side that is mere rounding can give x a minute unit, as it has here."""
    model = Model()
    x = model.leader.variable("x")
    model.leader.minimize(x)
    cases = model.for_all("cases")
    u = cases.variable("u", lower=0, upper=1)
    z = cases.recourse("z")
    k = cases.recourse("k", binary=True)
    cases.require(z >= 2 * u + 6e-10 - 1e6 * k, z >= 3 * u + 6e-10 - 1e6 * (1 - k), z <= x)
    problem = as_solved(model.build())
    opponent = Opponent(problem._robust[0])
    kept = [opponent.as_kept(np.zeros(1), Case(np.array([value]), np.zeros(2), 0, 0.0)) for value in (0.0, 1.0)]
    master = AtCases(problem, kept).apply()
    result = solve(rescaled(master, master.x0, master.y0, np.array([1e6, 1, 1e6, 1, 1e-13, 1])))
    assert result.objective == pytest.approx(2, abs=1e-5) and result.bound <= 2 + 1e-6
