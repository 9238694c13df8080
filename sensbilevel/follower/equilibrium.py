"""Solve a QVI follower's KKT conditions at a fixed x."""

from functools import lru_cache

import casadi as ca
import numpy as np

from sensbilevel.follower.pieces import Pieces
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import EXACT, FAR, FEASIBLE
from sensbilevel.runtime import clock
from sensbilevel.symbolic.complementarity import fischer_burmeister
from sensbilevel.symbolic.evaluation import Buffered, buffered

ITERATIONS, FIRST_DAMPING, LEAST_DAMPING = 100, 1e-3, 1e-6


@lru_cache(maxsize=8)
def _residual(below: bytes, above: bytes) -> Buffered:
    """(z - lower, upper - z, R) -> min(z - lower, -min(upper - z, -R)) in effect, and its derivatives in z and R."""
    has_lower, has_upper = (ca.DM(np.frombuffer(side, bool) * 1.0) for side in (below, above))
    over, under, R = (ca.SX.sym("input", len(below)) for _ in range(3))
    inner, by_under, by_R = (ca.if_else(has_upper, *pair) for pair in zip(fischer_burmeister(-under, -R), (R, 0, -1)))
    outer, by_over, by_inner = (
        ca.if_else(has_lower, *pair) for pair in zip(fischer_burmeister(-over, inner), (-inner, 0, -1))
    )
    return buffered(
        [over, under, R], [ca.densify(one) for one in (outer, by_inner * by_under - by_over, -by_inner * by_R)]
    )


def equilibrium(pieces: Pieces, x: Array, y: Array) -> tuple[Array, bool]:
    """The point w = (x, y, multipliers) that Levenberg-Marquardt steps reach from y, and whether it is a root."""
    n, lower, upper = pieces.n, pieces.lower, pieces.upper

    evaluate = _residual(np.isfinite(lower).tobytes(), np.isfinite(upper).tobytes())

    def residual(w: Array) -> list[Array]:
        z, R = pieces.pair(w)
        return [array.copy() for array in evaluate(z - lower, upper - z, R)]

    w = np.concatenate([x, y, np.zeros(pieces.pairs - pieces.m)])
    values, by_z, by_R = residual(w)
    damping = FIRST_DAMPING
    for _ in range(ITERATIONS):
        clock.check()
        size = float(np.linalg.norm(values))
        J = by_R[:, None] * pieces.jacobian(w)[:, n:] + np.diag(by_z)
        if not (EXACT < size < np.inf and damping < FAR and np.isfinite(J).all()):
            break
        trial = w.copy()
        trial[n:] -= np.linalg.solve(J.T @ J + (damping * size + EXACT / 10) * np.eye(len(J)), J.T @ values)
        new = residual(trial)
        if np.linalg.norm(new[0]) < size:
            w, (values, by_z, by_R), damping = trial, new, max(damping / 4, LEAST_DAMPING)
        else:
            damping *= 10
    return w, bool(np.linalg.norm(values) <= FEASIBLE)
