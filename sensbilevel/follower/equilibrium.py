"""Solve the KKT conditions of a game or a variational inequality at a fixed x.

The conditions pair each entry of z = (y, multipliers) with a residual R, as `Conditions` describes. A pair holds if and
only if min(z - lower, -min(upper - z, -R)) = 0. With Fischer-Burmeister functions in place of the minima these are
semismooth equations, which the Levenberg-Marquardt method solves.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from sensbilevel.follower.pieces import Pieces, SymbolicPieces
from sensbilevel.numerics import sizes
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import EXACT, FAR, FEASIBLE
from sensbilevel.runtime import clock
from sensbilevel.symbolic.coefficients import compiled, with_values
from sensbilevel.symbolic.complementarity import fischer_burmeister
from sensbilevel.symbolic.evaluation import Buffered, Pattern, buffered

ITERATIONS = 100  # Convergence is fast near a root, so a longer run has stalled.
FIRST_DAMPING = 1e-3  # The damping multiplies the norm of the equations, so it fades near a root.
LEAST_DAMPING = 1e-6  # Some damping must remain where the roots are not isolated.
LEAST_SHIFT = EXACT / 10  # This keeps the normal equations regular at a singular root.


def equilibrium(pieces: Pieces, x: Array, y: Array) -> tuple[Array, bool]:
    """Return the point w = (x, y, multipliers) that the iteration reaches from y, and whether it is a root."""
    n = pieces.n
    reformulation = _reformulation(np.isfinite(pieces.lower).tobytes(), np.isfinite(pieces.upper).tobytes())

    jacobian = _jacobian_of_equations(pieces)

    def equations(w: Array) -> list[Array]:
        z, R = pieces.pair(w)
        return [array.copy() for array in reformulation(z - pieces.lower, pieces.upper - z, R)]

    w = np.concatenate([x, y, np.zeros(pieces.pairs - pieces.m)])
    values, by_z, by_R = equations(w)
    damping = FIRST_DAMPING
    for _ in range(ITERATIONS):
        clock.check()
        size = float(np.linalg.norm(values))
        if not (EXACT < size < np.inf and damping < FAR):
            break
        J = jacobian(w, by_z, by_R)
        if not np.isfinite(J.sum()):
            break
        trial = w.copy()
        trial[n:] -= _damped_step(J, values, damping * size + LEAST_SHIFT)
        at_trial = equations(trial)
        if np.linalg.norm(at_trial[0]) < size:
            w = trial
            values, by_z, by_R = at_trial
            damping = max(damping / 4, LEAST_DAMPING)
        else:
            damping *= 10
    return w, bool(np.linalg.norm(values) <= FEASIBLE)


def _jacobian_of_equations(pieces: Pieces) -> Callable[[Array, Array, Array], Any]:
    """Return the Jacobian in z, as a function of w and of the equations' derivatives in z and in R.

    It is sparse for a large game.
    """
    n = pieces.n
    if pieces.pairs <= sizes.LARGEST_DENSE_MATRIX:
        return lambda w, by_z, by_R: by_R[:, None] * pieces.jacobian(w)[:, n:] + np.diag(by_z)
    function, pattern = pieces.symbolic.once(_sparse_jacobian)
    evaluate = with_values(function, pieces.scaled.coefficients)
    return lambda w, by_z, by_R: sp.diags(by_R) @ pattern(evaluate(w)[0])[:, n:] + sp.diags(by_z)


def _sparse_jacobian(pieces: SymbolicPieces) -> tuple[ca.Function, Pattern]:
    """Compile the Jacobian of R in w."""
    pairs = pieces.w.numel() - pieces.x.numel()
    jacobian = ca.jacobian(pieces.rows[:pairs], pieces.w)
    return compiled("jacobian", [pieces.w], [jacobian], pieces.coefficients), Pattern(jacobian)


def _damped_step(J: Any, values: Array, shift: float) -> Array:
    """Return the d that minimises |J d - values|^2 + shift |d|^2."""
    size = len(values)
    if not sp.issparse(J):
        return np.linalg.solve(J.T @ J + shift * np.eye(size), J.T @ values)
    from scipy.sparse.linalg import splu

    # With the residual as a further unknown there is no J'J, which one long row would make dense.
    root = np.sqrt(shift) * sp.identity(size)
    augmented = sp.bmat([[root, J.T], [J, -root]], "csc")
    return splu(augmented).solve(np.append(np.zeros(size), values))[:size]


@lru_cache(maxsize=8)
def _reformulation(has_lower: bytes, has_upper: bytes) -> Buffered:
    """Compile (z - lower, upper - z, R) -> the equations, and their derivatives in z and in R.

    The arguments are masks of the finite bounds, as bytes so that they can be cached.
    """
    above_lower, below_upper, R = (ca.SX.sym("input", len(has_lower)) for _ in range(3))
    inner, by_below_upper, by_R = _where(has_upper, fischer_burmeister(-below_upper, -R), (R, 0, -1))
    outer, by_above_lower, by_inner = _where(has_lower, fischer_burmeister(-above_lower, inner), (-inner, 0, -1))
    outputs = [outer, by_inner * by_below_upper - by_above_lower, -by_inner * by_R]
    return buffered([above_lower, below_upper, R], [ca.densify(output) for output in outputs])


def _where(mask: bytes, bounded: Any, unbounded: Any) -> list[Any]:
    """Choose between two lists of vectors, entry by entry."""
    is_bounded = ca.DM(np.frombuffer(mask, bool) * 1.0)
    return [ca.if_else(is_bounded, one, other) for one, other in zip(bounded, unbounded)]
