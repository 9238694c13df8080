"""What is read off a follower: convexity, independent blocks and units."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose
from small_problems import problem

from sensbilevel import solve, verify
from sensbilevel.certify.statement import statement_of
from sensbilevel.follower.workspace import workspace

POSITIVE = {"y_bounds": (0.1, 3)}
S = ca.SX.sym("s")
STEP = ca.Function("step", [S], [S - ca.if_else(S > 2, 9, 0)], {"never_inline": True})


def convex_at(x, symbol=ca.SX, **parts):
    built = problem(m=2, symbol=symbol, F=lambda x, y: x, **{"y_bounds": (-3, 3), **parts})
    return statement_of(built).convexity.at(np.array([x]))


@pytest.mark.parametrize(
    "parts",
    [
        {"f": lambda x, y: ca.sin(x) * y[0] - y[1]},
        {"f": lambda x, y: y[0] ** 2 + y[0] * y[1] + y[1] ** 2 + ca.exp(y[0] - x)},
        {"f": lambda x, y: (x + y[0] - y[1]) ** 4, "g": lambda x, y: ca.sumsqr(y) - x},
        {"f": lambda x, y: ca.fabs(y[0] - x) + ca.fmax(y[1], 0)},
        {"f": lambda x, y: y[0] ** 3 - ca.log(y[1]) + 1 / y[1], **POSITIVE},
        {"f": lambda x, y: ca.dot(y, x + ca.log(y / ca.sum1(y))), **POSITIVE},
        {"f": lambda x, y: ca.dot(y, x + 8.3 * x * ca.log(y / ca.sum1(y) * 2e5 / 101325)), **POSITIVE},
        {"f": lambda x, y: 8.3 * x * ca.dot(y, ca.log(y) - ca.log(ca.sum1(y))), **POSITIVE},
        {"f": lambda x, y: ca.dot(y, ca.log(y)) - ca.sum1(y) * ca.log(ca.sum1(y)), **POSITIVE},
        {"f": lambda x, y: ca.dot(x * y, ca.log(x * y / (ca.sum1(y) + 2))), **POSITIVE},
        {"f": lambda x, y: sum(ca.dot(n, ca.log(n / ca.sum1(n))) for n in (y, 3 - y)), **POSITIVE},
        {"f": lambda x, y: 1.1 ** y[0] + y[1] * (y[1] / 7) ** 4 + ca.fabs(x) * y[0], **POSITIVE},
        {"f": lambda x, y: ca.log(1 + ca.exp(y[0] - x * y[1])) + ca.log1p(ca.exp(-y[0]))},
        {"f": lambda x, y: ca.log(ca.sum1(2 * ca.exp(y))) - y[0]},
        {"f": lambda x, y: ca.sqrt(1 + 3 * (y[0] - x) ** 2), "g": lambda x, y: ca.norm_2(y - x) - 1},
    ],
)
def test_convexity_is_proved(parts):
    assert convex_at(1.0, **parts)


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
@pytest.mark.parametrize(
    "parts",
    [
        {"f": lambda x, y: y[0] * y[1]},
        {"f": lambda x, y: y[0] ** 3},
        {"f": lambda x, y: ca.sumsqr(y) - ca.fabs(y[0])},
        {"f": lambda x, y: ca.sumsqr(y) + ca.if_else(y[0] > 1, -9, 0)},
        {"f": lambda x, y: ca.floor(y[0]) + y[1]},
        {"f": lambda x, y: (y[0] ** 2 - 1) ** 2},
        {"f": lambda x, y: -ca.exp(-ca.sumsqr(y))},
        {"f": lambda x, y: y[0], "g": lambda x, y: 1 - ca.sumsqr(y)},
        {"f": lambda x, y: y[0], "g": lambda x, y: ca.sign(y[0] * y[1])},
        {"f": lambda x, y: y[0], "h": lambda x, y: ca.sumsqr(y) - 1},
        {"f": lambda x, y: y[0], "h": lambda x, y: ca.floor(y[0]) - y[1]},
        {"f": lambda x, y: ca.sqrt(y[0]), **POSITIVE},
        {"f": lambda x, y: ca.dot(y, ca.log(y) - 1.01 * ca.log(ca.sum1(y))), **POSITIVE},
        {"f": lambda x, y: y[0] * ca.log(y[1]), **POSITIVE},
        {"f": lambda x, y: -x * ca.dot(y, ca.log(y)), **POSITIVE},
        {"f": lambda x, y: y[0] * ca.log(y[0] / y[1]) - y[0] * ca.log(ca.sum1(y)), **POSITIVE},
        {"f": lambda x, y: ca.fmax(-ca.log(2 - y[0]), -5)},
        {"f": lambda x, y: STEP(y[0])},
        {"f": lambda x, y: ca.interpolant("table", "linear", [[-3, 0, 3]], [0, 1, 0])(y[0])},
        {"f": lambda x, y: ca.log(ca.exp(y[0]) - 1), **POSITIVE},
        {"f": lambda x, y: ca.log(1 + ca.exp(-(y[0] ** 2)))},
        {"f": lambda x, y: ca.log(1 + ca.sumsqr(y))},
        {"f": lambda x, y: ca.sqrt(y[0] ** 2 - 0.005), **POSITIVE},
        {"f": lambda x, y: ca.sqrt(y[0] ** 2 + y[1]), **POSITIVE},
        {"f": lambda x, y: (1 + ca.sumsqr(y)) ** 0.4},
    ],
)
def test_convexity_is_not_claimed(parts, symbol):
    assert not convex_at(1.0, symbol, **parts)


def test_convexity_may_depend_on_x():
    assert convex_at(1.0, f=lambda x, y: x * ca.sumsqr(y))
    assert not convex_at(-1e-3, f=lambda x, y: x * ca.sumsqr(y))


def wells(count):
    tilts = np.linspace(0.05, 0.2, count) * (-1) ** np.arange(count)
    return tilts, problem(
        m=count, F=lambda x, y: x**2, f=lambda x, y: 3 * ca.sum1((y**2 - 1) ** 2 + tilts * y), y_bounds=(-2, 2)
    )


def test_one_wrong_block_among_many_is_found():
    tilts, built = wells(40)
    assert len(statement_of(built).blocks) == 40
    best = solve(built).y
    assert (np.sign(best) == -np.sign(tilts)).all()
    wrong = best.copy()
    wrong[17] = np.roots([4, 0, -4, tilts[17]]).real.min()
    certificate = verify(built, [0], wrong)
    assert not certificate.feasible
    assert_allclose(certificate.better_reply, best, atol=1e-7)


def test_a_shared_row_joins_blocks():
    built = problem(m=3, F=lambda x, y: x, f=lambda x, y: ca.sum1(ca.cos(y)), g=lambda x, y: y[0] + y[2] - x)
    assert [block.variables.tolist() for block in statement_of(built).blocks] == [[0, 2], [1]]


def test_units_follow_the_users():
    def units(a, b):
        built = problem(F=lambda x, y: (x / a - 3) ** 2 + y / b, f=lambda x, y: (y / b - x / a - 2) ** 2)
        return workspace(built).scaled.units

    plain, other = units(1, 1), units(64, 1 / 128)
    assert (other.x / plain.x, other.y / plain.y, other.F, other.f) == (64, 1 / 128, plain.F, plain.f)


def test_a_large_quadratic_with_a_term_undefined_at_zero_is_convex():
    def f(x, y):
        return ca.sumsqr(y) + ca.dot(y[1:], y[:-1]) - ca.log(x) * ca.sum1(y)

    result = solve(problem(m=120, F=lambda x, y: ca.sumsqr(y - 0.1), f=f, x_bounds=(1, 9)))
    assert result.success and result.certificate.follower_optimality == "convex"
