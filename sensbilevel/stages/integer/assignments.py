"""The assignments of whole numbers to the leader's integers, and the leader's rows that rule some of them out."""

import math
from functools import cached_property
from itertools import product

import casadi as ca
import numpy as np

from sensbilevel.analysis.structure import Structure
from sensbilevel.numerics import sizes
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import FEASIBLE


class Assignments:
    """Those of one problem, of which a search can afford to try `budget`."""

    def __init__(self, structure: Structure, budget: int) -> None:
        self._structure = structure
        self.budget = budget

    @cached_property
    def _own_rows(self) -> Array:
        """The places, in the leader's limits, of its rows that hold nothing but its own integers.

        Only these can rule an assignment out before the follower has replied.
        """
        statement = self._structure.statement
        if not statement.leader_row_count:
            return np.zeros(0, int)
        is_own_integer = np.append(statement.integer[: statement.n], np.zeros(statement.m, bool))
        rows, columns = np.array(ca.jacobian_sparsity(statement.leader_rows, statement.point).get_triplet(), int)
        holds_others = np.bincount(rows, ~is_own_integer[columns], statement.leader_row_count) > 0
        return statement.n + np.flatnonzero(~holds_others)

    def excess(self, x: Array) -> float:
        """Return by how much the rows on the leader's integers alone fail at x, in scaled units."""
        scaled = self._structure.workspace.scaled
        return float(scaled.leader_values(x / scaled.units.x, scaled.y0)[1][self._own_rows].sum())

    @cached_property
    def listed(self) -> list[tuple[int, ...]] | None:
        """All assignments that those rows allow, or None if they are more than the budget."""
        problem = self._structure.problem
        lower, upper = (side[problem.x_integer] for side in problem.x_bounds)
        if not np.log(upper - lower + 1).sum() <= math.log(sizes.MOST_LISTED_ASSIGNMENTS):
            return None
        allowed = []
        x = problem.x0.copy()
        for values in product(*(range(int(low), int(high) + 1) for low, high in zip(lower, upper))):
            x[problem.x_integer] = values
            if self.excess(x) <= FEASIBLE:
                allowed.append(values)
            if len(allowed) > self.budget:
                return None
        return allowed
