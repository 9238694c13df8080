"""Round the x of a node's LP, and complete it by the follower's reply.

Good cuts keep x fractional until deep in the tree, so the tree alone can go long without a point to prune by.
"""

import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import FEASIBLE, WHOLE
from sensbilevel.prove.linear.follower import LinearFollower
from sensbilevel.prove.linear.problem import LinearBilevel, tightening_directions

FIRST_WAIT = 4  # In nodes. Each trial solves the follower, so the wait after a failure is longer than the last.
WAIT_GROWTH = 1.5  # The number of failures then grows only with the logarithm of the number of nodes.


class Rounding:
    """Rounds within the rows that hold no y, such as a budget, at nodes that are ever further apart."""

    def __init__(self, problem: LinearBilevel, follower: LinearFollower) -> None:
        self._problem = problem
        self._follower = follower
        program = problem.program
        has_no_y = program.A[:, problem.n :].getnnz(axis=1) == 0
        self._own = program.part(slice(problem.n), has_no_y)
        self._columns = self._own.A.tocsc()
        by_rising, by_falling = tightening_directions(self._own.A, self._own.row_limits)
        self._is_safer_above = by_falling & ~by_rising
        self._is_safer_below = by_rising & ~by_falling
        self._wait: float = FIRST_WAIT
        self._due = 0.0

    def is_due(self, nodes: int) -> bool:
        """Return whether to try after so many nodes. If so, the next trial is put off."""
        if nodes < self._due:
            return False
        self._due = nodes + self._wait
        self._wait *= WAIT_GROWTH
        return True

    def point_near(self, v: Array) -> Array | None:
        """Return a whole x near that of v with an optimal reply, or None. The leader's rows on y are not looked at."""
        x = self._whole(v[: self._problem.n])
        if self._own.violation(x) > FEASIBLE:
            return None
        status, reply = self._follower.optimum_at(x[self._problem.linking])
        return np.append(x, reply) if status == "optimal" else None

    def _whole(self, x: Array) -> Array:
        """Round each integer to its safer side. Then move them to the other, the nearest first, while the rows hold."""
        below = np.floor(x + WHOLE)
        above = np.ceil(x - WHOLE)
        safe = np.select([self._is_safer_below, self._is_safer_above], [below, above], np.round(x))
        whole = np.where(self._own.integer, safe + 0.0, x)  # The sum turns -0.0 into 0.0.
        other = below + above - whole
        movable = np.flatnonzero(self._own.integer & (below < above) & (self._is_safer_below | self._is_safer_above))
        values = self._own.A @ whole
        for entry in movable[np.argsort(np.abs(other - x)[movable], kind="stable")].tolist():
            span = slice(self._columns.indptr[entry], self._columns.indptr[entry + 1])
            rows = self._columns.indices[span]
            moved = values[rows] + self._columns.data[span] * (other[entry] - whole[entry])
            if self._own.row_limits.at(rows).excess(moved).max() <= FEASIBLE:
                values[rows] = moved
                whole[entry] = other[entry]
        return whole
