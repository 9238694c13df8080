"""Followers whose best reply is too narrow or too far away for a sample to hit."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from small_problems import problem

from sensbilevel import respond, solve, verify

BOX = {"y_bounds": (-3, 3)}


def bowl(x, y):
    return ca.sumsqr(y - x)


def hidden(kind, m):
    """A problem whose follower has a local minimum at y = x = 0.25, and the place of its global one."""
    centre = np.random.default_rng(m).uniform(1, 2, m) * (3000 if kind == "far" else 1)

    def distance(y):
        return ca.sumsqr(y - centre) / 1e-8

    parts = {
        "bell": {"f": lambda x, y: bowl(x, y) - 20 * ca.exp(-distance(y)), **BOX},
        "peak": {"f": lambda x, y: bowl(x, y) - 20 / (1 + distance(y)), **BOX},
        "wedge": {"f": lambda x, y: ca.fmin(bowl(x, y), distance(y) - 1), **BOX},
        "far": {"f": lambda x, y: -ca.exp(-bowl(x, y)) - 2 * ca.exp(-ca.sumsqr(y - centre))},
        "island": {
            "f": lambda x, y: ca.sumsqr(y - centre),
            "g": lambda x, y: ca.fmin(bowl(x, y), distance(y) - 1),
            **BOX,
        },
    }[kind]
    return problem(m=m, F=lambda x, y: (x - 0.25) ** 2, x_bounds=(0, 1), **parts), centre


@pytest.mark.parametrize("m", [1, 2, 4])
@pytest.mark.parametrize("kind", ["bell", "peak", "wedge", "far", "island"])
def test_the_hidden_reply_is_found(kind, m):
    built, centre = hidden(kind, m)
    certificate = verify(built, [0.25], [0.25] * m)
    assert not certificate.feasible
    assert_allclose(certificate.better_reply, centre, atol=2e-4)
    assert_allclose(respond(built, [0.25]).y, centre, atol=2e-4)
    result = solve(built, multistart=3)
    assert result.success and result.objective < 1e-8
    assert_allclose(result.y, centre, atol=2e-4)


def test_a_shallow_well_on_a_nonconvex_slope():
    def f(x, y):
        slope = y[0] * y[1] + ca.sum1(y**4 - y**3) - x * y[0]
        return slope - 0.45 * ca.exp(-ca.sumsqr(y - np.array([0.31, 0.17])) / 1e-8)

    result = solve(problem(m=2, F=lambda x, y: (x - 0.3) ** 2, f=f, x_bounds=(0, 1), y_bounds=(0, 1)))
    assert result.success
    assert_allclose([*result.x, *result.y], [0.3, 0.31, 0.17], atol=1e-4)


def test_one_well_among_thousands():
    def griewank(x, y):
        z = y - np.array([131.0, -77.0]) - x
        return ca.sumsqr(z) / 4000 - ca.cos(z[0]) * ca.cos(z[1] / np.sqrt(2))

    result = solve(problem(m=2, F=lambda x, y: (x - 0.5) ** 2, f=griewank, x_bounds=(0, 1), y_bounds=(-600, 600)))
    assert result.success
    assert_allclose(result.y, [131.5, -76.5], atol=1e-4)


@pytest.mark.parametrize(
    "f",
    [
        lambda x, y: y[0] ** 2 - 2 * y[0] * y[1] + y[1] ** 2 - ca.cos(y[0] - y[1]),
        lambda x, y: y[0] ** 4 - 2 * y[0] ** 2 * y[1] ** 2 + y[1] ** 4,
        lambda x, y: ca.log(ca.sum1(ca.exp(y))) - ca.sum1(y) / 2,
    ],
)
def test_rounding_far_along_a_flat_valley_is_no_well(f):
    built = problem(m=2, F=lambda x, y: (x - 0.3) ** 2 + ca.sumsqr(y), f=f, x_bounds=(0, 1))
    assert verify(built, [0.3], [0, 0]).feasible
    result = solve(built, multistart=5)
    assert result.success and result.objective < 1e-8
