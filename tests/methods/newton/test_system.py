"""Phi and its generalised Jacobian."""

import casadi as ca
import numpy as np
import pytest

from sensbilevel import BilevelProblem, QVIProblem
from sensbilevel.methods.newton.qvi import qvi_system
from sensbilevel.methods.newton.value_function import value_function_system


def general(symbol, qvi):
    """Every kind of row, with all second derivatives present."""
    x, y, s = symbol.sym("x", 2), symbol.sym("y", 3), symbol.sym("s", 3)
    shared = {
        "x": x,
        "y": y,
        "F": ca.sin(x[0] * y[1]) + ca.sumsqr(y) * x[1],
        "G": x[0] * y[2] - 1,
        "H": ca.sumsqr(x) - y[0],
        "x_bounds": ([0, None], [30, 2]),
        "y_bounds": ([-1, 0.5, None], [4, 0.5, None]),
    }
    if qvi:
        return QVIProblem(**shared, s=s, f0=ca.cos(y) * x[0], g0=ca.dot(s, y) - x[1] * s[0] ** 2, h0=s[2] * y[0] - x[0])
    return BilevelProblem(
        **shared, f=ca.exp(x[0] * y[0]) + y[1] * y[2] ** 2, g=ca.sumsqr(y) * x[1], h=y[2] * y[0] - x[0]
    )


def linearised(system, point):
    system.point[:] = point
    system.linearise()
    return system.residual.copy(), system.nonzeros.reshape((system.size, -1), order="F").copy()


@pytest.mark.parametrize("scale", [False, True])
@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
@pytest.mark.parametrize(("build", "qvi"), [(value_function_system, False), (qvi_system, False), (qvi_system, True)])
def test_the_jacobian_matches_central_differences(build, qvi, symbol, scale):
    system = build(general(symbol, qvi), scale)
    system.penalty[0] = 2.5
    point = 0.1 * np.random.default_rng(0).normal(size=system.size)
    phi, W = linearised(system, point)
    assert system.gradient == pytest.approx(W.T @ phi)
    moves = 1e-7 * np.eye(system.size)
    columns = [(linearised(system, point + move)[0] - linearised(system, point - move)[0]) / 2e-7 for move in moves]
    assert pytest.approx(np.transpose(columns), rel=1e-5, abs=1e-6) == W


def test_phi_is_the_papers_formula():
    x, y = ca.SX.sym("x"), ca.SX.sym("y")
    system = value_function_system(BilevelProblem(x=x, y=y, F=x * y, G=x - 1, f=(y - x) ** 2, g=x + 2 * y))
    x, y, z, u, v, w = point = 0.3, -0.7, 1.1, 0.4, -0.2, 0.9
    penalty = system.penalty[0] = 3.0

    def fb(a, b):
        return np.hypot(a, b) - a - b

    assert linearised(system, point)[0] == pytest.approx(
        [
            y + u + v - 2 * penalty * (y - x) - penalty * (w - 2 * (z - x)),
            x + 2 * v + 2 * penalty * (y - x),
            -penalty * (2 * (z - x) + 2 * w),
            fb(1 - x, u),
            fb(-x - 2 * y, v),
            fb(-x - 2 * z, w),
        ]
    )


def test_at_biactive_pairs_the_matrix_is_a_limit_of_jacobians():
    x, y = ca.SX.sym("x"), ca.SX.sym("y")
    problem = BilevelProblem(x=x, y=y, F=x * y, G=x + y, f=(y - x) ** 2, g=y**2 - x, y_bounds=(0, None))
    system = value_function_system(problem)
    _, W = linearised(system, 0.0)
    _, beside = linearised(system, -1e-12 * (np.arange(system.size) >= system.primal))
    assert pytest.approx(beside, abs=1e-10) == W


def test_the_start_is_the_papers():
    x, y = ca.SX.sym("x"), ca.SX.sym("y")
    problem = BilevelProblem(x=x, y=y, F=x, G=x - 5, f=y**2, g=x + y, h=y - 7 * x, x_bounds=(-1, None))
    system = value_function_system(problem)
    system.start([1.0], [2.0])
    assert system.point.tolist() == [1, 2, 2, 4, 2, 3, 0, 3, 0]
