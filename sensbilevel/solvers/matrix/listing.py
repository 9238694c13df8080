"""Solve a tiny linear program in integers by listing its points, which is far quicker than an engine's set-up."""

import math
from functools import lru_cache

import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.quadratic import QuadraticProgram
from sensbilevel.numerics.tolerances import FEASIBLE, ROUNDING
from sensbilevel.solvers.highs import MixedSolution

MOST_POINTS = 4096  # So many points are listed in a tenth of the time that HiGHS needs for its smallest program.
MOST_ROWS = 50  # The work is the product of the points and the rows.


def solve_by_listing(program: QuadraticProgram) -> MixedSolution | None:
    """Return the optimum of a linear program, or None unless all its variables are integers with few values in all."""
    if not program.integer.all() or program.A.shape[0] > MOST_ROWS:
        return None
    lower = np.ceil(program.bounds.lower - FEASIBLE)
    counts = np.floor(program.bounds.upper + FEASIBLE) - lower + 1
    if not (counts >= 1).all() or np.log2(counts).sum() > math.log2(MOST_POINTS):
        return None
    is_free = counts > 1
    offsets = _grid(tuple(counts[is_free].astype(int).tolist()))
    A = program.A.toarray()
    if (ROUNDING * np.abs(A) @ (np.abs(lower) + counts) > FEASIBLE).any():  # Rounding could decide a row.
        return None
    values = A[:, is_free] @ offsets + (A @ lower)[:, None]
    row_lower, row_upper = program.row_limits
    is_feasible = ((values >= row_lower[:, None] - FEASIBLE) & (values <= row_upper[:, None] + FEASIBLE)).all(axis=0)
    if not is_feasible.any():
        return MixedSolution("infeasible", np.zeros(program.size), -math.inf)
    best = np.where(is_feasible, program.c[is_free] @ offsets, np.inf).argmin()
    v = lower + 0.0  # The sum turns -0.0 into 0.0.
    v[is_free] += offsets[:, best]
    return MixedSolution("optimal", v, float(program.c @ v) + program.constant)


@lru_cache(maxsize=16)
def _grid(counts: tuple[int, ...]) -> Array:
    """Return the whole points from zero to below these counts, as columns."""
    return np.indices(counts, float).reshape(len(counts), math.prod(counts))
