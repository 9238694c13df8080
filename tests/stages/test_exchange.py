"""The exchange method, against LPs on fine grids and against closed forms."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from sensbilevel import Model, solve
from sensbilevel.follower.workspace import workspace
from sensbilevel.stages.exchange.adversaries import adversaries
from sensbilevel.stages.exchange.cases import AdversaryFunctions


def least_largest_error(function, degree):
    """The LP on a grid, for what a least-squares fit leaves, since that is far below the LP's tolerances."""
    grid = (1 - np.cos(np.linspace(0, np.pi, 801))) / 2
    basis = np.polynomial.chebyshev.chebvander(2 * grid - 1, degree)
    values = function(ca.DM(grid)).full().ravel()
    residual = values - basis @ np.linalg.lstsq(basis, values, rcond=None)[0]
    size = np.abs(residual).max()
    ones = np.ones((len(grid), 1))
    rows = np.block([[basis, -ones], [-basis, -ones]])
    return size * linprog(np.eye(degree + 2)[-1], rows, np.append(residual, -residual) / size, bounds=(None, None)).fun


def fit(function, degree, spelling="abs", bound=10):
    model = Model("fit")
    c = model.leader.variable("c", size=degree + 1, lower=-bound, upper=bound)
    t = model.follower.variable("t", lower=0, upper=1)
    error = function(t) - sum(c[i] * t**i for i in range(degree + 1))
    if spelling == "abs":
        model.follower.maximize(ca.fabs(error))
        model.leader.minimize(ca.fabs(error))
    elif spelling == "monotone":
        model.follower.minimize(-40 * ca.log1p(error**2) + c[0] ** 2)
        model.leader.maximize(-ca.fmax(error, -error))
    else:
        level = model.leader.variable("level", lower=0)
        model.follower.maximize(error**2)
        model.leader.subject_to(error <= level, error >= -level)
        model.leader.minimize(level)
    return model


@pytest.mark.parametrize(
    ("function", "degree", "spelling", "bound"),
    [
        (ca.exp, 3, "abs", 10),
        (ca.exp, 3, "monotone", 10),
        (ca.exp, 3, "rows", 10),
        (ca.exp, 7, "abs", 10),
        (lambda t: 1e4 * ca.sin(5 * t), 4, "rows", 1e7),
        (lambda t: 1 / (1 + 25 * (2 * t - 1) ** 2), 10, "abs", 1e7),
        (lambda t: ca.sqrt(t + 0.01), 6, "abs", np.inf),
    ],
)
def test_a_fit_in_the_maximum_norm_is_the_best(function, degree, spelling, bound):
    result = solve(fit(function, degree, spelling, bound))
    assert (result.status, result.stage, result.method, result.evaluations) == ("converged", "exchange", "exchange", 0)
    assert abs(result.objective) == pytest.approx(least_largest_error(function, degree), rel=2e-4)


def test_it_follows_a_method_that_was_named():
    result = solve(fit(ca.exp, 2), method="alm", skip=["KKT relaxation"])
    assert result.method == "alm" and result.evaluations > 0
    assert result.objective == pytest.approx(0.00875602, rel=1e-5)


def test_an_optimum_with_one_worst_case_is_reached_too():
    """The point must lie inside the tangents of the unit circle, and the leader pulls it outwards."""
    model = Model("tangents")
    x = model.leader.variable("x", size=2)
    angle = model.follower.variable("angle", lower=-3, upper=3)
    support = x[0] * ca.cos(angle) + x[1] * ca.sin(angle)
    model.follower.maximize(support)
    model.leader.subject_to(support <= 1)
    model.leader.minimize(ca.sumsqr(x - np.array([3, 4])))
    result = solve(model)
    assert (result.status, result.stage) == ("converged", "exchange")
    assert result.objective == pytest.approx(16, abs=1e-8)
    assert_allclose(result.x, [0.6, 0.8], atol=1e-5)


def test_a_linear_leader_whose_optimum_is_no_vertex_needs_no_start():
    """The least polynomial above tan touches it at the nodes of Gauss and Lobatto, which are fewer than its terms."""
    model = Model("one-sided")
    c = model.leader.variable("c", size=6)
    t = model.follower.variable("t", lower=0, upper=1)
    shortfall = ca.tan(t) - sum(c[i] * t**i for i in range(6))
    model.follower.maximize(shortfall)
    model.leader.subject_to(shortfall <= 0)
    model.leader.minimize(ca.dot(c, 1 / np.arange(1, 7)))
    result = solve(model)
    nodes = (1 + np.array([-1, -(0.2**0.5), 0.2**0.5, 1])) / 2
    assert result.objective == pytest.approx(np.tan(nodes) @ [1, 5, 5, 1] / 12, abs=1e-8)
    assert result.evaluations == 0


def window(shape):
    """The largest square or disc inside the ellipse y0^2 + 4 y1^2 <= 4, and left of the line y0 = 1.5."""
    model = Model("window")
    centre = model.leader.variable("centre", size=2, lower=-2, upper=2, start=[1.9, 0.9])
    radius = model.leader.variable("radius", lower=0.01, upper=3, start=0.5)
    model.leader.maximize(radius)
    for name, row in (("ellipse", lambda y: y[0] ** 2 + 4 * y[1] ** 2 - 4), ("line", lambda y: y[0] ** 3 - 1.5**3)):
        adversary = model.add_follower(name)
        y = adversary.variable("y", size=2, lower=-6, upper=6)
        if shape == "square":
            adversary.subject_to(y >= centre - radius, y <= centre + radius)
        else:
            adversary.subject_to(ca.sumsqr(y - centre) <= radius**2)
        adversary.maximize(row(y))
        model.leader.subject_to(row(y) <= 0)
    return model


@pytest.mark.parametrize(("shape", "radius"), [("square", 2 / 5**0.5), ("disc", 1)])
def test_the_cases_move_with_the_set(shape, radius):
    result = solve(window(shape))
    assert result.stage == "exchange"
    assert result.objective == pytest.approx(radius, abs=1e-7)


def test_a_case_keeps_its_share_of_the_way_between_two_bounds():
    model = Model("interval")
    ends = model.leader.variable("ends", size=2, lower=0, upper=9)
    y = model.follower.variable("y", lower=0, upper=9)
    model.follower.subject_to(y >= ends[0], y <= ends[1])
    model.follower.maximize(ca.sin(y))
    model.leader.minimize(ca.sin(y) + ends[0])
    scaled = workspace(model.build()).scaled
    adversary = AdversaryFunctions(scaled, *adversaries(scaled))
    for place, moved in ((0, 3), (1, 4.25), (4, 8)):  # At 0 it is on the fixed bound too, and leaves that.
        case = adversary.kept(*scaled.from_user(np.array([0.0, 4]), np.array([float(place)])))
        assert_allclose(case.at(np.array([3, 8]) / scaled.units.x) * scaled.units.y, [moved], rtol=1e-5)


@pytest.mark.parametrize(
    ("F", "G", "count"),
    [
        (lambda x, a, b: x, lambda x, a, b: ca.vertcat(ca.exp(a), 7 * b + x), 2),
        (lambda x, a, b: a + b, lambda x, a, b: x, 1),
        (lambda x, a, b: a, lambda x, a, b: x, 1),
        (lambda x, a, b: a - b, lambda x, a, b: x, 0),
        (lambda x, a, b: a**2, lambda x, a, b: x, 0),
        (lambda x, a, b: (x - 1) * a, lambda x, a, b: x, 0),
        (lambda x, a, b: a, lambda x, a, b: -b, 0),
    ],
)
def test_only_a_follower_that_opposes_the_leader_throughout_is_an_adversary(F, G, count):
    model = Model("two")
    x = model.leader.variable("x", lower=0, upper=2)
    y = model.follower.variable("y", size=2, lower=-3, upper=3)
    a = ca.sin(3 * y[0] + x)
    b = y[1] ** 3 - x * y[1]
    model.follower.maximize(a + 1e-3 * b)
    model.leader.minimize(F(x, a, b))
    model.leader.subject_to(G(x, a, b) <= 50)
    assert len(adversaries(workspace(model.build()).scaled)) == count
