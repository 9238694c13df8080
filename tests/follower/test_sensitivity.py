"""`respond`: replies, multipliers and derivatives against closed forms and central differences."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from small_problems import problem

from sensbilevel import OptionError, load, respond
from sensbilevel.follower.tracking import Tracker
from sensbilevel.follower.workspace import workspace
from sensbilevel.methods.alm.merit import Merit


@pytest.mark.parametrize(
    ("x", "y", "slope", "active", "multipliers"),
    [(1.0, 3.0, 2.0, (0,), [4, 0, 0]), (3.0, 5.0, 0.0, (), [0, 0, 0]), (5.0, 4.5, -0.5, (2,), [0, 0, 0.5])],
)
def test_each_piece_of_clark_westerberg(x, y, slope, active, multipliers):
    reply = respond("ClarkWesterberg1990", [x])
    assert reply.success and reply.active_set == active
    assert_allclose([reply.y[0], reply.dy_dx[0, 0]], [y, slope], atol=1e-12)
    assert_allclose(reply.gradient, 2 * (x - 3) + 2 * (y - 2) * slope, atol=1e-11)
    assert_allclose(reply.multipliers.inequalities, multipliers, atol=1e-11)


def test_an_equality_whose_multiplier_is_zero():
    reply = respond(
        problem(m=2, F=lambda x, y: y[1], f=lambda x, y: (y[0] - x) ** 2, h=lambda x, y: y[1] - y[0]), [0.3]
    )
    assert_allclose(reply.dy_dx, [[1], [1]])


@pytest.mark.parametrize(("x", "slope", "multiplier"), [(1, 1, 0), (-1, 0, -2), (7, 0, 4)])
def test_bounds(x, slope, multiplier):
    reply = respond(problem(F=lambda x, y: y, f=lambda x, y: (y - x) ** 2, y_bounds=(0, 5)), [x])
    assert_allclose([reply.dy_dx[0, 0], reply.multipliers.bounds[0]], [slope, multiplier], atol=1e-12)
    assert reply.active_bounds == (() if slope else (0,))


def test_a_minimum_without_curvature_still_has_its_slope():
    reply = respond(problem(F=lambda x, y: y, f=lambda x, y: (x + y - 20) ** 4), [3])
    assert_allclose([reply.y[0], reply.dy_dx[0, 0]], [17, -1], rtol=1e-5)


def random_follower(seed, symbol, m=6, n=3):
    """Strictly convex, and built around x = 0 so that a bound, two inequalities and an equality are active."""
    rng = np.random.default_rng(seed)
    y0, root = rng.normal(size=m), rng.normal(size=(m, m))
    Q, C, A, B = (
        ca.DM(array) for array in (root @ root.T + np.eye(m), *map(rng.standard_normal, [(m, n), (4, m), (4, n)]))
    )
    pull = -np.array([1.0, 0.7, 0.0, -0.5]) @ A.full() + 0.8 * np.eye(m)[0] - np.exp(y0) / 10

    def rows(x, y):
        return A @ (y - y0) + B @ ca.sin(x) + ca.vertcat(ca.sumsqr(y - y0) / 10, 0, -5, 0)

    return problem(
        n, m, symbol,
        F=lambda x, y: ca.sum1(ca.cos(y)) + x[0] * y[1],
        G=lambda x, y: ca.sumsqr(y) + x[1], H=lambda x, y: y[2] - x[2] ** 2 - 1,
        f=lambda x, y: ca.bilin(Q, y - y0, y - y0) / 2 + ca.dot(C @ x + pull, y) + ca.sum1(ca.exp(y)) / 10,
        g=lambda x, y: rows(x, y)[:3], h=lambda x, y: rows(x, y)[3],
        y_bounds=(np.append(y0[0], np.full(m - 1, -np.inf)), np.inf),
    )  # fmt: skip


def central(function, x, step=1e-5):
    return np.array([(function(x + step * e) - function(x - step * e)) / (2 * step) for e in np.eye(len(x))]).T


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
@pytest.mark.parametrize("seed", range(6))
def test_derivatives_match_central_differences(seed, symbol):
    built, x = random_follower(seed, symbol), np.full(3, 1e-3)
    reply = respond(built, x)
    assert (reply.active_set, reply.active_bounds) == ((0, 1), (0,))
    assert_allclose(reply.dy_dx, central(lambda at: respond(built, at).y, x), atol=1e-6)
    assert_allclose(reply.gradient, central(lambda at: respond(built, at).objective, x), atol=1e-6)


def merit_of(built):
    space = workspace(built)
    merit = Merit(space.scaled, Tracker(space.follower, space.scaled.y0), 10.0, lambda: None)
    merit.mu += 0.3
    return merit


@pytest.mark.parametrize(
    ("built", "x"),
    [
        (random_follower(0, ca.SX), [1e-3] * 3),
        (load("ClarkWesterberg1990"), [0.9]),  # outside the follower's domain
        (load("OptimalControl", {"grid": 12}), [0.5, 0.6]),
    ],
    ids=["small", "elastic", "sparse"],
)
def test_the_adjoint_gives_the_gradient_of_the_augmented_lagrangian(built, x):
    merit, x = merit_of(built), np.array(x)
    assert_allclose(merit(x).gradient, central(lambda at: merit(at).merit, x, 1e-6), rtol=1e-5, atol=1e-7)


def test_one_factorisation_serves_the_step_and_the_adjoint():
    built = load("OptimalControl", {"grid": 12})
    merit, kernel = merit_of(built), workspace(built).follower.program.point
    merit(np.array([0.1, 0.05]))
    merit(np.array([0.11, 0.04]))
    assert kernel.factorisations == 1


def test_the_reply_is_global_and_optimistic():
    wells = problem(F=lambda x, y: -y, f=lambda x, y: (y**2 - 1) ** 2 + x * y, y_bounds=(-2, 2), y0=1)
    assert respond(wells, [0.1]).y[0] < -1
    assert_allclose(respond(wells, [0.0]).y, 1)
    indifferent = problem(F=lambda x, y: (y - 0.3) ** 2, f=lambda x, y: x * y, y_bounds=(0, 1))
    assert_allclose(respond(indifferent, [0.0]).y, 0.3)


def test_no_reply_is_a_status():
    outside = respond("ClarkWesterberg1990", [7])
    assert outside.status == "infeasible" and np.isnan(outside.y).all() and np.isnan(outside.gradient).all()
    assert respond(problem(F=lambda x, y: y, f=lambda x, y: x * y, y_bounds=(0, np.inf)), [-1]).status == "unbounded"


def test_a_qvi_has_a_reply_too():
    reply = respond("MordukhovichOutrata2007Ex64", [135.4878])
    assert_allclose(reply.y, [24.5587, 20.5587], atol=1e-4)
    assert_allclose(reply.dy_dx, 0.333 / 2)


@pytest.mark.parametrize("x", [[1, 2], [np.nan], [np.inf], "a", None])
def test_a_faulty_point(x):
    with pytest.raises(OptionError, match="x "):
        respond("ClarkWesterberg1990", x)
