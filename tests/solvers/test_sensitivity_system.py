"""System (14) and its adjoint, against closed forms and central differences."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sensbilevel.numerics.limits import Limits
from sensbilevel.solvers.formulation import Formulation
from sensbilevel.solvers.program import Program
from sensbilevel.solvers.solution import Scale, Solution

ALL = slice(None)


def projection(scale=None):
    """Project (p0, p0) onto v0 + 2 v1 <= p1. If the row binds, lambda = (3 p0 - p1) / 5 and v = p0 - (1, 2) lambda."""
    v = ca.SX.sym("v", 2)
    p = ca.SX.sym("p", 2)
    form = Formulation(v, p, ca.sumsqr(v - p[0]) / 2, v[0] + 2 * v[1] - p[1], convex=True)
    return Program(form, scale), Limits(np.full(3, -np.inf), np.array([np.inf, np.inf, 0.0]))


PROJECTION_SLOPES = np.array([[2, 1], [-1, 2], [3, -1]]) / 5


def forward(program, solution, p, limits):
    system = program.sensitivity
    return system.forward(solution, p, system.unknowns(solution.multipliers, limits), ALL)


@pytest.mark.parametrize(("p", "expected"), [([2.0, 1.0], PROJECTION_SLOPES), ([2.0, 9.0], [[1, 0], [1, 0], [0, 0]])])
def test_a_projection_with_its_row_active_and_slack(p, expected):
    program, limits = projection()
    p = np.array(p)
    dz_dp, is_consistent = forward(program, program.solve(np.zeros(2), p, limits), p, limits)
    assert is_consistent
    assert_allclose(dz_dp, expected, atol=1e-12)


def test_units_change_the_derivatives_by_their_ratios():
    scale = Scale(entries=np.array([4.0, 0.5, 8.0]), objective=32.0, p=np.array([2.0, 0.25]))
    program, limits = projection(scale)
    p = np.array([2.0, 1.0]) / scale.p
    solution = program.solve(np.zeros(2), p, limits)
    expected = PROJECTION_SLOPES * scale.p / np.array([4.0, 0.5, 32.0 / 8.0])[:, None]
    gradient = np.array([1.0, -3.0, 2.0])
    assert_allclose(forward(program, solution, p, limits)[0], expected, atol=1e-12)
    assert_allclose(program.sensitivity.adjoint(solution, p, limits, gradient), gradient @ expected, atol=1e-12)


def curved_program(size, symbol):
    """It is strictly convex. A bound, a curved inequality and an equality are active, and one row is slack."""
    v = symbol.sym("v", size)
    p = symbol.sym("p", 2)
    targets = ca.DM(np.linspace(-1, 2, size))
    objective = ca.sumsqr(v - p[0] * targets) + ca.sum1(ca.exp(p[1] * v)) / 10
    rows = ca.vertcat(ca.sumsqr(v) / size - p[1], v[1] - 50, v[-1] - p[0] * v[-2])
    lower = np.concatenate([[0.0], np.full(size + 1, -np.inf), [0.0]])
    upper = np.append(np.full(size, np.inf), np.zeros(3))
    return Program(Formulation(v, p, objective, rows, convex=True)), Limits(lower, upper)


@pytest.mark.parametrize(("size", "symbol"), [(5, ca.SX), (5, ca.MX), (80, ca.SX)], ids=["dense", "MX", "sparse"])
def test_every_derivative_matches_central_differences(size, symbol):
    program, limits = curved_program(size, symbol)
    system = program.sensitivity
    p = np.array([1.2, 0.3])

    def solved(at):
        solution = program.solve(np.zeros(size), at, limits)
        return np.concatenate([solution.v, solution.multipliers[size:], [solution.value]])

    step = 1e-4
    differences = np.array([solved(p + step * e) - solved(p - step * e) for e in np.eye(2)]).T / (2 * step)
    solution = program.solve(np.zeros(size), p, limits)
    assert program.small == (size == 5)
    assert np.flatnonzero(solution.multipliers).tolist() == [0, size, size + 2]

    gradient = np.cos(np.arange(size + 3))
    close = {"rtol": 1e-5, "atol": 1e-5}
    assert_allclose(forward(program, solution, p, limits)[0], differences[:-1], **close)
    assert_allclose(system.adjoint(solution, p, limits, gradient), gradient @ differences[:-1], **close)
    assert_allclose(system.adjoint(solution, p, limits, gradient[:size]), gradient[:size] @ differences[:size], **close)
    assert_allclose(system.value_gradient(solution.v, p, solution.multipliers), differences[-1], **close)


def test_the_multipliers_of_the_kkt_conditions():
    """For phi = v0 + v1 with v1 held at a bound and the row slack, (39) gives nu = (-1, 0)."""
    program, limits = projection()
    limits.upper[1] = 1.0
    p = np.array([2.0, 9.0])
    solution = program.solve(np.zeros(2), p, limits)
    found = program.sensitivity.kkt_multipliers(solution, p, limits, np.array([1.0, 1.0, 0.0]))
    assert_allclose(np.concatenate(found), [-1, 0, 0, -1, 0, -1], atol=1e-12)


def test_the_multipliers_of_an_active_row():
    """For phi = v0 the row's multiplier pi is -dphi/dp1, since p1 is the row's right-hand side."""
    program, limits = projection()
    p = np.array([2.0, 1.0])
    solution = program.solve(np.zeros(2), p, limits)
    found = program.sensitivity.kkt_multipliers(solution, p, limits, np.array([1.0, 0.0, 0.0]))
    assert_allclose(np.concatenate(found), [-4 / 5, 2 / 5, -1 / 5, 0, 0, 0], atol=1e-12)


def test_active_rows_that_cannot_move_together_are_reported():
    v = ca.SX.sym("v")
    p = ca.SX.sym("p")
    program = Program(Formulation(v, p, (v - 1) ** 2, ca.vertcat(v - p, v + p), convex=True))
    solution = Solution(np.zeros(1), 1.0, np.array([0.0, 1.0, 1.0]), 0.0, "optimal")
    limits = Limits(np.full(3, -np.inf), np.array([np.inf, 0.0, 0.0]))
    assert not forward(program, solution, np.zeros(1), limits)[1]


def test_a_minimum_without_curvature_has_the_limit_of_its_slope():
    v = ca.SX.sym("v")
    p = ca.SX.sym("p")
    program = Program(Formulation(v, p, (v - 3 * p) ** 4, ca.SX(0, 1), convex=True))
    solution = Solution(np.array([3.0]), 0.0, np.zeros(1), 0.0, "optimal")
    limits = Limits(np.array([-np.inf]), np.array([np.inf]))
    assert_allclose(program.sensitivity.adjoint(solution, np.ones(1), limits, np.ones(1)), [3])
