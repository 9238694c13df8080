"""The set of cases, against closed forms, enumeration and SciPy."""

import itertools

import casadi as ca
import numpy as np
import pytest
from scipy.spatial import HalfspaceIntersection

from sensbilevel import Model
from sensbilevel.numerics.limits import Limits
from sensbilevel.robust.sets import CaseSet
from sensbilevel.robust.sets.listing import vertices


@pytest.fixture(autouse=True)
def _quiet_floats():
    """A solve runs in this state."""
    with np.errstate(all="ignore"):
        yield


def region(rows, design=1.0, symbol=ca.SX, **variable):
    """The set of the u that meet rows(u, x), at this x."""
    model = Model("Set", symbol=symbol)
    x = model.leader.variable("x", start=1)
    model.leader.minimize(x)
    cases = model.for_all("cases")
    u = cases.variable("u", **variable)
    for row in rows(u, x):
        cases.subject_to(row)
    cases.require(ca.sum1(u) <= x, name="row")
    return CaseSet(model.build()._robust[0]).at(np.array([design]))


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e7])
def test_membership_is_relative_to_the_units(unit):
    found = region(lambda u, x: [u[0] + u[1] <= x], unit, size=2, lower=0, upper=unit)
    assert found.contains(np.array([0.5, 0.5 + 1e-12]) * unit)
    assert not found.contains(np.array([0.5, 0.5 + 1e-7]) * unit)


def test_neither_a_big_m_nor_a_pole_widens_the_set():
    switched = region(lambda u, x: [u <= 1e7 * (1 - x)], lower=0, upper=1)
    assert not switched.contains(np.array([1e-5]))
    steep = region(lambda u, x: [ca.log(u - 5) >= -1], lower=5, upper=6)
    assert not steep.contains(np.array([5 + 1e-13]))
    assert steep.contains(np.array([5 + np.exp(-1)]))


@pytest.mark.parametrize("bound", [1e9, np.inf])
@pytest.mark.parametrize(
    "rows, reach",
    [
        (lambda u, x: [u[0] + u[1] <= x, u[0] + u[1] >= -x, u[0] - u[1] <= x, u[0] - u[1] >= -x], 2.0),
        (lambda u, x: [ca.norm_1(u) <= x], 2.0),
        (lambda u, x: [ca.norm_2(u) <= x], 2.0),
        (lambda u, x: [u[0] ** 2 + u[0] * u[1] + u[1] ** 2 <= x], np.sqrt(8 / 3)),
        (lambda u, x: [u[0] ** 4 + u[1] ** 4 <= x], 2**0.25),
    ],
)
def test_the_rows_close_a_loose_box(rows, reach, bound):
    found = region(rows, 2.0, size=2, lower=-bound, upper=bound)
    assert (found.box.upper >= reach - 1e-12).all() and (found.box.lower <= 1e-12 - reach).all()
    assert np.abs(found.box) == pytest.approx(reach, rel=0.01)


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
@pytest.mark.parametrize(
    "rows, variable",
    [
        (lambda u, x: [ca.sumsqr(u) == x], dict(size=2, lower=-2, upper=2)),
        (lambda u, x: [ca.sum1(u) == x], dict(size=8, lower=0, upper=1)),
        (lambda u, x: [ca.sumsqr(u) <= x], dict(size=40)),
        (lambda u, x: [ca.fabs(u[0] - u[1] ** 2) <= 1e-7 * x], dict(size=2, lower=-1, upper=1)),
        (lambda u, x: [ca.sum1(u) == 5 * x], dict(size=60, binary=True)),
    ],
)
def test_thin_sets_get_samples(rows, variable, symbol):
    found = region(rows, symbol=symbol, **variable)
    points = found.samples(256)
    assert len(points) >= 10 and found.members(points).all()
    assert np.ptp(points, axis=0).max() > 0.2


def test_the_vertices_are_those_of_qhull():
    generator = np.random.default_rng(0)
    A = generator.normal(size=(4, 3))
    found = region(lambda u, x: [ca.DM(A) @ u <= x], size=3, lower=-1, upper=1).vertices(100)
    halfspaces = np.c_[np.r_[A, np.eye(3), -np.eye(3)], -np.ones(10)]
    expected = HalfspaceIntersection(halfspaces, np.zeros(3)).intersections
    assert sorted(map(tuple, found.round(8))) == sorted(set(map(tuple, expected.round(8))))


def test_whole_points_are_listed_where_the_rows_leave_few():
    assert len(region(lambda u, x: [ca.sum1(u) <= x], 3.0, size=38, binary=True).whole_points(10_000)) == 9178
    disc = region(lambda u, x: [ca.sumsqr(u) <= x], 9.0, size=2, integer=True).whole_points(100)
    assert set(map(tuple, disc)) == {u for u in itertools.product(range(-3, 4), repeat=2) if np.dot(u, u) <= 9}


@pytest.mark.parametrize(
    "rows, variable",
    [
        (lambda u, x: [u >= x], dict(lower=0, upper=1)),
        (lambda u, x: [u[0] - u[1] >= x, u[1] - u[2] >= x, u[2] - u[0] >= x], dict(size=3)),
        (lambda u, x: [2 * ca.sum1(u) == x + 1], dict(size=30, binary=True)),
        (lambda u, x: [ca.sumsqr(u) <= 1, ca.sum1(u) >= x], dict(size=2)),
        (lambda u, x: [u[0] * u[1] >= x], dict(size=2, lower=-1, upper=1)),
    ],
)
def test_empty_sets_are_proved_so(rows, variable):
    found = region(rows, 2.0, **variable)
    assert found.member is None and found.is_empty


def test_a_set_that_is_hard_to_find_is_not_called_empty():
    island = region(lambda u, x: [ca.exp(-1e8 * (u - 0.31234) ** 2) >= x / 2], lower=0, upper=1)
    assert not island.is_empty
    assert not region(lambda u, x: [u <= ca.sqrt(x)], -1.0, lower=0, upper=1).is_empty


@pytest.mark.parametrize("seed", range(6))
def test_dependent_equalities_far_from_the_origin_keep_their_vertices(seed):
    """They leave a segment along (0.7, 0.7 / 1.1, 1) through the middle of the box."""
    lower = 1e6 * np.random.default_rng(seed).uniform(1, 2, 3)
    A = np.array([[1, -1.1, 0], [0, 1.1, -0.7], [1, 0, -0.7]])
    sides = A @ (lower + 0.5)
    offsets = vertices(A, Limits(sides, sides), Limits(lower, lower + 1), 100) - lower - 0.5
    half = np.array([0.7, 0.7 / 1.1, 1]) / 2
    assert np.array([offsets.min(axis=0), offsets.max(axis=0)]) == pytest.approx(np.array([-half, half]), abs=1e-6)
