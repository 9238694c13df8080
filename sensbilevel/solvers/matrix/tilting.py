"""Choose among the optimal solutions of a linear program with integers, by tilting its cost.

The usual way to a second objective is a row c . v <= optimum. That lets in whatever the engine's tolerance does, which
is much beside a penalty in c. So c - tilt * slope is minimised instead. A minimiser of that which also minimises c has
the largest slope . v among all that do, and the tilt falls until the minimiser is such a one.
"""

from collections.abc import Callable

import numpy as np

from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import QuadraticProgram
from sensbilevel.numerics.tolerances import EXACT, FEASIBLE, ROUNDING, TIED
from sensbilevel.solvers.highs import LinearSolver
from sensbilevel.solvers.solution import Verdict

FIRST_TILT = 1e-2  # The first tilt makes the smallest slope this share of the smallest cost.
TILTS = 30  # Each at least halves the tilt, and as a rule the second is the last.
VISIBLE = 1e-5  # The engine is sure to tell a cost of this size from zero.
INVISIBLE = 10 * FEASIBLE  # It may take a smaller cost for zero, since its own tolerance is FEASIBLE.
LARGEST_COST = 1e9  # Beside a larger one, the engine's rounding exceeds its tolerance by too much.
COST_RANGE = 1e3  # A first tilt against a cost that is further below the largest could escape the engine.


def without_roundoff(cost: Array) -> Array:
    """Return the cost with zeros for entries such as 0.8 - 0.7 - 0.1, which leave a follower indifferent."""
    return np.where(np.abs(cost) > ROUNDING * max_norm(cost), cost, 0.0)


def furthest_optimum(
    program: QuadraticProgram, best: Array, slope: Array, solve: Callable[[QuadraticProgram], tuple[Verdict, Array]]
) -> tuple[Verdict, Array]:
    """Return the minimiser of a linear program that has the largest slope . v, after the verdict.

    `best` is any minimiser, and is returned unless the verdict is "optimal". `solve` minimises the tilted programs.
    """
    if not slope.any():
        return "optimal", best
    cost = program.c
    smallest_cost = _smallest_magnitude(cost, max_norm(cost) / COST_RANGE) if cost.any() else 1 / FIRST_TILT
    smallest_slope = _smallest_magnitude(slope, TIED * max_norm(slope))
    tilt = FIRST_TILT * smallest_cost / smallest_slope
    for _ in range(TILTS):
        tilted = cost - tilt * slope
        # The engine's tolerance is absolute, and the smallest slope has to stand out from it.
        wanted = max(VISIBLE / (tilt * smallest_slope), 1.0)
        magnification = min(wanted, LARGEST_COST / (max_norm(tilted) or 1.0))
        if magnification * tilt * smallest_slope < INVISIBLE:
            break
        status, v = solve(program.with_cost(magnification * tilted))
        if status == "unbounded":
            ray = _cheapest_ray(program, slope)
            if ray is None:
                return "failed", best
            if cost @ ray <= TIED * np.abs(cost) @ np.abs(ray):
                return "unbounded", best
            tilt = min(tilt, cost @ ray / (slope @ ray)) / 2
            continue
        if status != "optimal":
            return status, best

        step = v - best
        loss = cost @ step
        gain = slope @ step
        if gain <= FEASIBLE * np.abs(slope) @ np.abs(best):
            return "optimal", best
        if loss <= tie_tolerance(cost, best, v) + EXACT * smallest_cost * max_norm(step):
            return "optimal", v
        tilt = min(tilt, loss / gain) / 2
    return "failed", best


def tie_tolerance(cost: Array, best: Array, other: Array) -> float:
    """Return the largest loss cost . (other - best) at which two points tie.

    They tie if their costs agree in the entries that differ, to within the rounding of the whole sum.
    """
    return float(TIED * np.abs(cost) @ np.abs(other - best) + ROUNDING * np.abs(cost) @ np.abs(best))


def _smallest_magnitude(vector: Array, floor: float) -> float:
    """Return the smallest magnitude among the nonzeros, but no less than the floor."""
    return max(np.abs(vector[vector != 0]).min(), floor)


def _cheapest_ray(program: QuadraticProgram, slope: Array) -> Array | None:
    """Return the ray of the feasible set that climbs the slope at the least cost, or None if no ray climbs it."""
    rays = program.within(program.limits.of_rays())
    climbing = rays.with_rows(slope / max_norm(slope), Limits(np.ones(1), np.ones(1)))
    ray = LinearSolver().solve(climbing)
    return ray.v if ray.optimal else None
