"""A bound never passes the optimum. The blind runs have no local search that could hide one that does."""

import math

import casadi as ca
import numpy as np
import proofs
import pytest
from problem_families import worst_case_fit
from small_problems import problem

from sensbilevel import QVIProblem, load, solve

BOX = {"x_bounds": (-2, 2), "y_bounds": (-2, 2)}


def follows(x, y):
    return (y - x) ** 2


def assert_proves(given, best, **settings):
    result = solve(given, prove=True, **settings)
    sign, size = -1 if result.maximize else 1, max(1, abs(best))
    assert result.proved and result.success and result.gap <= 1e-4
    assert sign * (result.bound - best) <= 2e-6 * size and result.objective == pytest.approx(best, abs=2e-4 * size)
    return result


@pytest.mark.parametrize("other_units", [False, True])
def test_linear_and_quadratic_problems_against_enumeration(other_units):
    assert {proofs.verdict(*case, **proofs.BLIND)[0] for _, *case in proofs.enumerated(6, other_units)} == {"proved"}


def test_a_default_solve_says_when_it_has_a_proof_and_stops():
    for _, *case in proofs.enumerated(3, False):
        word, result = proofs.verdict(*case, prove=False, multistart=30)
        assert word == "proved" and "Proved globally optimal" in result.message and "(proved)" in str(result)
    result = solve(problem(F=lambda x, y: (x - 1) ** 2 + (y - 1) ** 2, f=follows, **BOX), multistart=30)
    assert result.proved and result.bound == pytest.approx(0, abs=1e-9) and len(result.starts) < 30


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_followers_without_multipliers(seed):
    assert_proves(*proofs.without_multipliers(seed), **proofs.BLIND)


@pytest.mark.parametrize("seed", [0, 1, 3, 5, 6, 11])
def test_loose_bounds_penalties_and_mixed_units(seed):
    _, case = proofs.draw(seed)
    assert_proves(case.model, case.objective(case.x, case.reply(case.x)))


@pytest.mark.parametrize("seed", [0, 1, 2, 4])
def test_nonconvex_followers_against_a_grid(seed):
    assert proofs.verdict(*proofs.nonconvex(seed), 1.0, 2e-3, **proofs.BLIND)[0] == "proved"


@pytest.mark.parametrize(
    ("name", "best", "basis"),
    [
        ("ClarkWesterberg1990", 5, "convex"),
        ("Mirrlees1999", 1.0018059, "global"),
        ("FlexibilityLinearHEN", 0.5, "convex"),
        ("FlexibilityNonlinearHEN", (5 - 2 * math.sqrt(3)) / 13 / 0.8, "convex"),
        ("MitsosBarton2006Ex323", 0.1756543, "global"),
    ],
)
def test_the_catalogue(name, best, basis):
    assert assert_proves(name, best, multistart=20).certificate.follower_optimality == basis


def test_the_proof_finds_the_optimum_that_one_start_misses():
    assert solve("ClarkWesterberg1990", x0=[3.2], method="alm", polish=False).objective > 8
    assert assert_proves("ClarkWesterberg1990", 5, x0=[3.2], method="alm", polish=False).stage == "proof"


def test_a_polynomial_problem_whose_optimum_scips_defaults_cut_off():
    assert_proves("NieWangYe2017Ex61", -1.0219391, **proofs.BLIND)


def test_a_minimax_problem_and_a_variational_inequality():
    assert_proves(*worst_case_fit(1))
    assert_proves(QVIProblem.from_bilevel(load("ClarkWesterberg1990")), 5)
    x, y, s = map(ca.SX.sym, "xys")
    assert_proves(
        QVIProblem(x=x, y=y, s=s, F=(x - 2) ** 2 + y, f0=y**3 - x, g0=s - 1, x_bounds=(0.5, 3), y_bounds=(0, 3)), 1
    )


@pytest.mark.parametrize(
    ("f", "bounds", "best"),
    [
        (lambda x, y: ca.fabs(y - 1) + x * y / 4, (-2, 2), 1),  # at a kink
        (lambda x, y: ca.sqrt(y) - x * y / 4, (0, 1), 0),  # where the slope is infinite
        (lambda x, y: ca.if_else(y >= 0.5, y, 3 - y), (0, 1), 0.5),  # at a jump
    ],
)
def test_a_reply_without_a_derivative_is_not_cut_off(f, bounds, best):
    given = problem(F=lambda x, y: (x - 1) ** 2 + y, f=f, x_bounds=(0, 2), y_bounds=bounds)
    assert -math.inf < solve(given, prove=True, **proofs.BLIND).bound <= best + 1e-6


@pytest.mark.parametrize(
    "F",
    [
        lambda x, y: -ca.log(x) / 100 - 3 * ca.exp(-((x - 2) ** 2)),
        lambda x, y: -ca.sqrt(x) / 1e4 - 3 * ca.exp(-((x - 2) ** 2)),
        lambda x, y: x * ca.sin(y),
        lambda x, y: x**2 - 1e-9 * y**3,
    ],
)
def test_an_objective_that_falls_far_out_gets_no_bound(F):
    result = solve(problem(F=F, f=follows, x_bounds=(1, np.inf), x0=[2]), prove=True)
    assert result.success and not result.proved and result.bound == -math.inf
    assert "nothing confines x, y. Give them finite" in result.message


def test_rows_and_the_best_point_confine_open_variables():
    assert_proves(problem(F=lambda x, y: x**4 - 4 * y, f=lambda x, y: ca.cosh(y - x), g=lambda x, y: y - 9), -3)
    assert_proves("Bard1988Ex3", -12.678711)


def test_a_choice_of_undefined_expressions_excludes_no_point():
    given = problem(F=lambda x, y: y + ca.fmax(ca.log(x), -5) / 100, f=follows, x0=[1], **BOX)
    assert solve(given, prove=True).bound <= -2.05


def test_the_results_of_one_call_are_not_taken_for_equal():
    a = ca.SX.sym("a")
    both = ca.Function("both", [a], [a, -a], {"never_inline": True})
    given = problem(F=lambda x, y: both(x)[0] - both(x)[1] + ca.cos(5 * y), f=follows, x0=[2], **BOX)
    result = solve(given, prove=True)
    assert result.success and result.bound < -4 and "SCIP cannot take a call" in result.message


@pytest.mark.parametrize(
    "parts",
    [
        {"f": follows, "G": lambda x, y: y - x + 1},
        {"f": lambda x, y: y**4 - y**2 + (x**2 + 0.1) * y, "G": lambda x, y: -y},  # y > 0 is only a local reply
    ],
)
def test_infeasibility_is_proved(parts):
    given = problem(F=lambda x, y: x, **parts, **BOX)
    result = solve(given, prove=True)
    assert (result.status, result.proved, result.bound, result.gap) == ("infeasible", True, math.inf, 0)
    assert result.message.startswith("Proved: no point is bilevel-feasible.") and not solve(given).proved
