"""Lower bounds on the optimal value of a convex program. No engine's word is taken for them.

A convex function lies above each of its linearisations, so the least value of a linearised program is a bound. In
floating point, a slope that is within the rounding of its own terms counts as zero.
"""

import math
from typing import NamedTuple

import numpy as np

from sensbilevel.certify.units import finite
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.matrices import dense
from sensbilevel.numerics.tolerances import CANCELLED, ROUNDING
from sensbilevel.solvers.highs import LinearProgram
from sensbilevel.solvers.program import Program
from sensbilevel.solvers.solution import Limits, Solution

MAX_CUT_VARIABLES, CUTS_PER_VARIABLE, EXTRA_CUTS = 40, 8, 30
FIRST_RADIUS = 2.0**-17  # cuts this near the solution lose only its square to curvature


class Bound(NamedTuple):
    value: float
    stationary: bool  # whether the solution is a KKT point to full precision, in every variable


def lagrangian_bound(program: Program, p: Array, limits: Limits, solution: Solution, slopes: Array) -> Bound:
    """The Lagrangian with the solution's multipliers, linearised there and minimised over the bounds.

    `slopes` are the sizes of the objective's slopes, whose rounding they bound where the slopes themselves cancel.
    """
    n, v, (lower, upper) = program.n, solution.v, limits
    lam = solution.multipliers.copy()
    pressed = np.where(lam > 0, upper, lower)
    lam[~np.isfinite(pressed)] = 0.0
    value, rows, residual = program.point.evaluate(v, p, lam)
    H, J = program.point.linearise(v, p, lam)
    if not math.isfinite(value + rows.sum() + residual.sum()):
        return Bound(-math.inf, False)
    prices, held = lam[n:], lam[n:] != 0
    bends, normals = abs(H), abs(J).T
    terms = np.abs(residual - J.T @ prices) + normals @ np.abs(prices)
    # What rounding in v and in the multipliers does to the slope.
    nearby = finite(bends @ np.abs(v)) + np.minimum(finite(bends @ np.ones(n)), 1) + normals @ (1.0 * held) + slopes
    residual[np.abs(residual) <= CANCELLED * terms + ROUNDING * nearby] = 0.0
    sloped = residual != 0
    travel = (np.where(residual > 0, lower[:n], upper[:n]) - v)[sloped]
    bound = value + prices[held] @ (rows - pressed[n:])[held] + residual[sloped] @ travel
    return Bound(float(bound), not (np.abs(travel) > ROUNDING * np.abs(v[sloped])).any())


def cutting_plane_bound(program: Program, p: Array, limits: Limits, v: Array, target: float) -> float:
    """Kelley's bound from linearisations around v, for where one is not enough: at a kink, at a flat minimum, or
    without multipliers. It stops at `target`. The cuts are taken in a box, and count once the box does not bind."""
    n, (lower, upper), idle = program.n, limits, np.zeros(program.n + program.k)
    cuts: list[tuple[Array, Array]] = []  # the values at v and the slopes of (objective, rows)
    step, radius, best = np.zeros(n), FIRST_RADIUS, -math.inf
    for _ in range(CUTS_PER_VARIABLE * n + EXTRA_CUTS if n <= MAX_CUT_VARIABLES else 0):
        value, rows, gradient = program.point.evaluate(v + step, p, idle)
        J = program.point.linearise(v + step, p, idle)[1]
        slopes = np.vstack([gradient, dense(J)])
        if not np.isfinite(slopes.sum() + value + rows.sum()):
            if not step.any():
                break
            step /= 2
            continue
        cuts.append((np.append(value, rows) - slopes @ step, slopes))
        values, A = (np.concatenate(part) for part in zip(*cuts))
        is_objective = np.arange(len(A)) % (1 + program.k) == 0
        # In the LP a step is in radii, and the last variable is the objective's change in its own unit.
        level, unit = cuts[0][0][0], radius * (max_norm(A[is_objective].ravel()) or 1.0)
        sizes = np.where(is_objective, unit, radius * np.abs(A).max(axis=1))
        sizes[sizes == 0] = 1.0
        low, high = (np.tile(np.append(end, side[n:]), len(cuts)) for end, side in ((-np.inf, lower), (level, upper)))
        box = (lower[:n] - v) / radius, (upper[:n] - v) / radius
        found = LinearProgram(np.column_stack([A * radius / sizes[:, None], -1.0 * is_objective])).solve(
            np.append(np.zeros(n), 1.0),
            Limits(
                np.concatenate([np.maximum(box[0], -1), [-np.inf], (low - values) / sizes]),
                np.concatenate([np.minimum(box[1], 1), [np.inf], (high - values) / sizes]),
            ),
        )
        if not found.optimal:
            break
        pull = found.multipliers[:n] * (np.abs(found.multipliers[:n]) > CANCELLED)
        beyond = np.where(pull > 0, box[1], box[0]) - found.v[:n]
        best = max(best, level + unit * (found.value - pull[pull != 0] @ beyond[pull != 0]))
        if best >= target:
            break
        if np.array_equal(step, radius * found.v[:n]):  # the minimum lies outside the box
            radius *= 4
        step = radius * found.v[:n]
        step = np.clip(step, lower[:n] - v, upper[:n] - v)
    return best
