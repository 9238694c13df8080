"""Followers on which a local solve, or a plain sample, would accept a reply that the follower would not choose."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from small_problems import problem

from sensbilevel import BilevelProblem, respond, solve, verify


def leader(x, y):
    return (x - 0.5) ** 2 + ca.sum1(y)


def chain(x, y):
    return ca.sum1((y**2 - 1) ** 2 - 0.1 * (y - y**3 / 3)) + 1e-3 * ca.sumsqr(y[1:] - y[:-1])


def fused(x, y):
    return ca.sumsqr(y - x) + 5 * ca.sum1(ca.fabs(y[1:] - y[:-1]))


FALSE_POINTS = {
    "beside a barrier": ({"f": lambda x, y: y * ca.log(y) - x * y, "y_bounds": (1e-20, 5)}, [5e-19]),
    "beside a large cost": ({"m": 2, "f": lambda x, y: 1e7 * y[0] - y[1], "y_bounds": (1, 2)}, [1, 1]),
    "before a step": ({"f": lambda x, y: (y - 8) ** 2 + ca.if_else(y >= 10, 1, 2) * y, "y_bounds": (0, 20)}, [7]),
    "one wrong well in a chain": ({"m": 12, "f": chain, "y_bounds": (-2, 2)}, [0.9997] * 11 + [-0.9995]),
    "unbounded far away": ({"f": lambda x, y: y**2 - 1e-4 * y**3}, [0]),
    "stuck on kinks": ({"m": 8, "f": fused}, [0.4] * 8),
    "a weak concave variable": ({"m": 2, "f": lambda x, y: 1e14 * (y[0] - x) ** 2 - y[1] ** 2}, [0.5, 0]),
}


@pytest.mark.parametrize("kind", FALSE_POINTS)
def test_false_points_are_rejected(kind):
    parts, y = FALSE_POINTS[kind]
    certificate = verify(problem(F=leader, x_bounds=(0, 1), **parts), [0.5], y)
    assert not certificate.feasible and certificate.follower_gap > 0.01


def test_a_chain_of_wells():
    assert_allclose(solve(problem(m=6, F=leader, f=chain, y_bounds=(-2, 2), y0=-1)).y, 1, atol=1e-6)


def test_a_convex_follower_on_its_kink():
    built = problem(F=lambda x, y: (x - 1) ** 2 + (y - 2) ** 2, f=lambda x, y: ca.fabs(y - x), x_bounds=(0, 5))
    result = solve(built)
    assert result.success and result.objective == pytest.approx(0.5, abs=1e-6)
    assert_allclose(respond(built, [1]).dy_dx, 1, rtol=1e-6)


def test_a_one_norm_constraint():
    built = problem(
        m=2, F=lambda x, y: (y[1] - 1.5) ** 2, f=lambda x, y: -y[0] - 2 * y[1],
        g=lambda x, y: ca.norm_1(y) - 1 - x, x_bounds=(0, 1),
    )  # fmt: skip
    result = solve(built)
    assert result.success
    assert_allclose([*result.x, *result.y], [0.5, 0, 1.5], atol=1e-4)


def test_a_cubic_spline_in_the_follower():
    grid = np.linspace(-3, 3, 61)
    spline = ca.interpolant("parabola", "bspline", [grid], grid**2)
    result = solve(problem(symbol=ca.MX, F=leader, f=lambda x, y: spline(y) - x * y, x_bounds=(0, 1), y_bounds=(-3, 3)))
    assert result.success
    assert_allclose([*result.x, *result.y], [0.25, 0.125], atol=1e-6)


@pytest.mark.parametrize("bound", [np.inf, 5])
@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_extreme_units(unit, bound):
    built = problem(
        F=lambda x, y: (x / unit - 1) ** 2 + (y / unit - 2) ** 2,
        f=lambda x, y: (y - x) ** 2,
        x_bounds=(0, bound * unit),
    )
    assert solve(built).objective == pytest.approx(0.5)
    assert not verify(built, [unit], [2 * unit]).feasible


def test_a_distant_bound_is_no_infinity():
    assert respond(problem(F=leader, f=lambda x, y: -y, y_bounds=(0, 1e12)), [0]).y[0] == 1e12


def test_a_leader_that_is_slowly_unbounded():
    assert (
        solve(problem(F=lambda x, y: -ca.log(y), f=lambda x, y: (y - x) ** 2, x_bounds=(1, np.inf))).status
        == "unbounded"
    )


def test_a_start_outside_the_domain_of_a_logarithm():
    built = problem(F=lambda x, y: (y - 7) ** 2, f=lambda x, y: y - ca.log(y - x), x_bounds=(0, 10))
    assert_allclose(solve(built).x, 6)


def test_an_equality_written_as_two_inequalities_has_its_slope():
    built = problem(m=2, F=leader, f=lambda x, y: ca.sumsqr(y), g=lambda x, y: [ca.sum1(y) - x, x - ca.sum1(y)])
    assert_allclose(respond(built, [0]).dy_dx, 0.5)


@pytest.mark.parametrize("shift", [0.0, 0.4157])
def test_the_double_point_of_a_lemniscate_anywhere(shift):
    """The row has no slope there, so the least violation buys the follower a visible gain."""
    x, v = ca.SX.sym("x"), ca.SX.sym("v", 2)
    a, b = (v[0] - shift) / 0.0166, (v[1] - shift) / 0.0843
    row = 33 * (b**2 - a**2 + (a**2 + b**2) ** 2)
    bounds = {"x_bounds": (2, 3), "y_bounds": ([shift, -np.inf], np.inf), "y0": [shift + 0.01, shift]}
    stated = BilevelProblem(x=x, y=v, F=300 * (x + a + b), f=0.2 * x * (a + b), g=row, **bounds)
    result = solve(stated, multistart=5)
    assert result.success and result.objective == pytest.approx(600, rel=1e-5)
