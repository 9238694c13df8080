"""Kinds of problem that trip bilevel solvers, each with its exact answer."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from small_problems import problem

from sensbilevel import Model, solve

both_ways = pytest.mark.parametrize("polish", [True, False])


def check(result, x, y, tolerance=1e-4):
    assert result.success, result.message
    assert_allclose(np.append(result.x, result.y), np.append(x, y), atol=tolerance)


def test_the_main_job():
    result = solve("ClarkWesterberg1990", multistart=20)
    assert result.status == "converged"
    assert_allclose([(one.objective, *one.x) for one in result.local_optima], [(5, 1), (9, 3), (9.8, 4.4)], atol=1e-9)
    assert sum(one.hits for one in result.local_optima) == len(result.starts) == 20
    assert result.evaluations < 100


@pytest.mark.parametrize(("x0", "objective"), [(1.7, 5), (2.5, 9), (5.5, 9.8), (7.5, 9.8)])
def test_one_start_stays_in_its_basin_and_the_searches_leave_it(x0, objective):
    assert solve("ClarkWesterberg1990", x0=[x0], polish=False).objective == pytest.approx(objective, abs=1e-4)
    result = solve("ClarkWesterberg1990", x0=[x0])
    assert result.objective == pytest.approx(5)
    assert result.local_optima[-1].objective == pytest.approx(objective)


@both_ways
@pytest.mark.parametrize("maximize", [True, False])
def test_stackelberg_in_either_sense(maximize, polish):
    model = Model()
    x, y = model.leader.variable("x", lower=0), model.follower.variable("y", size=2, lower=0)
    price = 12 - x - y[0] - y[1]
    for level, profit in ((model.leader, price * x), (model.follower, price * (y[0] + y[1]) + y[0] * y[1])):
        level.maximize(profit) if maximize else level.minimize(-profit)
    result = solve(model, polish=polish)
    check(result, [6], [2, 2])
    assert_allclose([result.objective, result.follower_objective], 12 if maximize else -12, rtol=1e-4)


@both_ways
@pytest.mark.parametrize("n", [0, 1])
def test_the_leader_has_no_say(n, polish):
    result = solve(problem(n, F=lambda x, y: y, f=lambda x, y: -y, y_bounds=(0, 1)), polish=polish, multistart=2)
    assert result.success and result.y[0] == pytest.approx(1)


@both_ways
def test_infeasible_names_the_leaders_constraint(polish):
    model = Model()
    x, y = model.leader.variable("x", lower=0, upper=5), model.follower.variable("y")
    model.leader.minimize(-x)
    model.leader.subject_to(y <= 0)
    model.follower.maximize(y)
    model.follower.subject_to(y <= 2)
    result = solve(model, multistart=3, polish=polish)
    assert result.status == "infeasible" and not result.local_optima
    assert "the leader's constraint y <= 0" in result.message


def test_a_follower_that_is_never_feasible():
    result = solve(problem(F=lambda x, y: x, f=lambda x, y: y**2, g=lambda x, y: [2 + x - y, y - 1], x_bounds=(0, 1)))
    assert result.status == "infeasible" and "follower's constraint" in result.message


@both_ways
def test_leader_equality_and_its_multiplier(polish):
    built = problem(2, F=lambda x, y: ca.sumsqr(x), H=lambda x, y: y + x[1] - 3, f=lambda x, y: (y - 2 * x[0]) ** 2)
    result = solve(built, polish=polish)
    check(result, [1.2, 0.6], [2.4])
    assert_allclose(result.leader_multipliers.equalities, -1.2, rtol=1e-4)
    assert result.history["residual"].iloc[-1] <= 1e-5 < result.history["residual"].iloc[0]


@both_ways
@pytest.mark.parametrize(
    "rows",
    [
        {"h": lambda x, y: [y[0] + y[1] - x, 2 * (y[0] + y[1] - x)]},
        {"g": lambda x, y: [y[0] + y[1] - x, x - y[0] - y[1]]},
        {"g": lambda x, y: [x - y[0] - y[1], 3 * (x - y[0] - y[1])]},
    ],
    ids=["redundant", "two inequalities", "dependent"],
)
def test_dependent_constraints(rows, polish):
    built = problem(m=2, F=lambda x, y: (x - 3) ** 2 + 4 * (y[0] - 1) ** 2, f=lambda x, y: ca.sumsqr(y), x0=1, **rows)
    result = solve(built, polish=polish)
    check(result, [2.5], [1.25, 1.25])
    assert not result.certificate.licq


@pytest.mark.parametrize(
    ("name", "objective"),
    [
        ("Bard1988Ex1", 17),  # on the edge of the follower's domain
        ("Dempe1992b", 28.25),  # no multipliers
        ("DempeDutta2012Ex24", 0),
        ("DempeFranke2011Ex42", 2.125),  # inside a face of optimal replies
        ("MitsosBarton2006Ex38", 0),  # feasible at one x alone
        ("Mirrlees1999", 1.0018),  # at a tie between replies
        ("MitsosBarton2006Ex314", 0.25),
        ("Vogel2012", 1),  # a rival that moves with x
        ("YeZhu2010Ex43", 1.25),
        ("ShimizuEtal1997b", 2250),  # a follower without curvature
        ("Zlobec2001a", -1),  # a follower that is unbounded for x <= 0
    ],
)
def test_hard_followers(name, objective):
    result = solve(name, multistart=20)
    assert result.success and result.objective == pytest.approx(objective, rel=2e-4, abs=1e-5)


@both_ways
def test_a_start_where_the_follower_is_undefined(polish):
    built = problem(F=lambda x, y: (y - 1) ** 2, f=lambda x, y: (y - ca.log(x)) ** 2, x_bounds=(-3, 5), x0=-1)
    check(solve(built, polish=polish), [np.e], [1], 1e-3)


@both_ways
def test_the_leader_cannot_profit_from_an_unbounded_follower(polish):
    built = problem(
        F=lambda x, y: (x + 1) ** 2 + y, f=lambda x, y: x * y, x_bounds=(-2, 2), y_bounds=(0, np.inf), x0=-1.5
    )
    result = solve(built, polish=polish, multistart=4)
    assert result.success and result.objective == pytest.approx(1, abs=1e-2)


@both_ways
@pytest.mark.parametrize(("f", "who"), [(lambda x, y: (y - x) ** 2, "leader"), (lambda x, y: y, "follower")])
def test_unbounded(f, who, polish):
    result = solve(problem(F=lambda x, y: x + y, f=f), polish=polish)
    assert result.status == "unbounded" and who in result.message


def test_undefined_everywhere_is_a_failure_with_a_cause():
    result = solve(problem(F=lambda x, y: x, f=lambda x, y: (y - ca.sqrt(-1 - x**2)) ** 2))
    assert result.status == "failed" and "undefined" in result.message


def test_a_smooth_problem_converges_before_the_polish():
    built = problem(
        F=lambda x, y: y**2 / 2 - x * y, G=lambda x, y: y - 2, f=lambda x, y: (x + y - 12) * y, x_bounds=(0, 10)
    )
    result = solve(built)
    assert result.details["stop"] == "kkt" and result.history["multipliers"].iloc[-1] == pytest.approx([2], rel=1e-3)


def test_a_start_on_a_maximum_does_not_stay_there():
    assert solve(
        problem(F=lambda x, y: -(y**2), f=lambda x, y: (y - x) ** 2, x_bounds=(-1, 1))
    ).objective == pytest.approx(-1)


def test_the_iteration_limit_is_no_success():
    result = solve("ShimizuAiyoshi1981Ex2", polish=False, options={"max_iterations": 1})
    assert result.status == "iteration_limit" and len(result.history) == 1


@pytest.mark.parametrize("name", ["ClarkWesterberg1990", "Bard1988Ex3", "Bard1991Ex1", "Mirrlees1999", "SteamReformer"])
def test_the_warm_path_and_ipopt_agree(name):
    warm, cold = (solve(name, multistart=3, options={"warm_path": flag}) for flag in (True, False))
    check(cold, warm.x, warm.y, 1e-6)


def test_the_sparse_path_and_ipopt_agree():
    warm, cold = (solve("OptimalControl", parameters={"grid": 16}, options={"warm_path": on}) for on in (True, False))
    check(cold, warm.x, warm.y, 1e-6)
    assert warm.status == "converged" and warm.objective == pytest.approx(0.0708509, abs=1e-7)
    assert warm.certificate.follower_optimality == "convex" and warm.certificate.licq


def test_evaluations_do_not_grow_with_the_leader():
    result = solve("RidgeTuning", parameters={"features": 150})
    assert result.status == "converged" and result.evaluations < 150
