"""The value-function cut, which every engine for bounds is built on.

Let z(x) be any decision rule for the follower. Wherever z(x) is feasible, an optimal reply is no worse than it. So
every bilevel-feasible point (x, y) has

    z(x) breaks a row of the follower,   or   f(x, y) <= f(x, z(x)).

The cut removes a point whose y is worse than z(x), and the longer z stays feasible as x moves, the more it removes.
The rules here are affine. They differ in their slope alone, which may be zero, follow the reply's active rows, or
give up what the leader takes away.
"""

from typing import Any, NamedTuple

import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import FEASIBLE


class DecisionRule(NamedTuple):
    """The rule z(x) = reply + slope (x - at). The slope is a dense or a sparse matrix, or None for a fixed reply."""

    at: Array
    reply: Array
    slope: Any = None

    def slope_of(self, weights: Array) -> Array:
        """Return the gradient in x of weights . z(x)."""
        return np.zeros(len(self.at)) if self.slope is None else self.slope.T @ weights


def slope_along_rows(by_x: Array, by_y: Array, free: Array) -> Array:
    """Return the least slope S for which by_x + by_y S = 0, so that a reply keeps the values of these rows.

    Only the `free` entries of y move. If they cannot keep all the rows, S is the solution of least squares.
    """
    slope = np.zeros((by_y.shape[1], by_x.shape[1]))
    if len(by_y) and free.any():
        slope[free] = np.linalg.lstsq(by_y[:, free], -by_x, rcond=FEASIBLE)[0]
    slope[np.abs(slope) <= FEASIBLE] = 0.0
    return slope
