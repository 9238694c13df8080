"""Solve a QVI follower's KKT conditions at a fixed x."""

import numpy as np

from sensbilevel.follower.pieces import Pieces
from sensbilevel.numerics.arrays import Array
from sensbilevel.runtime import clock


def _fischer_burmeister(a: Array, b: Array, bounded: Array) -> tuple[Array, Array, Array]:
    """A smooth stand-in for min(a, b), with its partial derivatives; b itself where a is no bound."""
    a = np.where(bounded, a, 0.0)
    root = np.hypot(a, b) + 1e-300
    return np.where(bounded, a + b - root, b), np.where(bounded, 1 - a / root, 0), np.where(bounded, 1 - b / root, 1)


def equilibrium(pieces: Pieces, x: Array, y: Array) -> tuple[Array, bool]:
    """The point w = (x, y, multipliers) that Levenberg-Marquardt steps reach from y, and whether it is a root."""
    n, lower, upper = pieces.n, pieces.lower, pieces.upper

    def residual(w: Array) -> tuple[Array, Array, Array]:
        """min(z - lower, -min(upper - z, -R)), and its derivatives in z and R."""
        z, R = pieces.pair(w)
        inner, by_slack, by_R = _fischer_burmeister(upper - z, -R, np.isfinite(upper))
        outer, by_z, by_inner = _fischer_burmeister(z - lower, -inner, np.isfinite(lower))
        return outer, by_z + by_inner * by_slack, by_inner * by_R

    w = np.concatenate([x, y, np.zeros(pieces.pairs - pieces.m)])
    values, by_z, by_R = residual(w)
    damping = 1e-3
    for _ in range(100):
        clock.check()
        size = float(np.linalg.norm(values))
        J = by_R[:, None] * pieces.jacobian(w)[:, n:] + np.diag(by_z)
        if not (1e-12 < size < np.inf and damping < 1e8 and np.isfinite(J).all()):
            break
        trial = w.copy()
        trial[n:] -= np.linalg.solve(J.T @ J + (damping * size + 1e-13) * np.eye(len(J)), J.T @ values)
        new = residual(trial)
        if np.linalg.norm(new[0]) < size:
            w, (values, by_z, by_R), damping = trial, new, max(damping / 4, 1e-6)
        else:
            damping *= 10
    return w, bool(np.linalg.norm(values) <= 1e-9)
