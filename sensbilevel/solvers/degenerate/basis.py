"""A simplex basis as a system of coordinates for a polyhedron, kept optimal for a cost that changes.

An *entry* is a variable or a row, laid out like `Limits`. The nonbasic entries are the coordinates, and the basic ones
follow from them. Moving one nonbasic entry alone is moving along an *edge*: in a network, around one cycle.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import QuadraticProgram, nearest_power_of_two
from sensbilevel.numerics.singletons import Singletons
from sensbilevel.numerics.tolerances import CANCELLED
from sensbilevel.runtime import clock
from sensbilevel.solvers.highs import DUAL_SIMPLEX, PRIMAL_SIMPLEX, HighsModel, LinearSolver
from sensbilevel.solvers.solution import Solution, no_solution

LARGEST_COST = 2.0**10  # Costs are scaled to this, so that HiGHS's tolerance is 1e-12 of them.
BATCH = 32  # So many edges are found at once, in a dense array that stays in the cache.


class SimplexBasis:
    """The optimal basis of the last of a series of large LPs, whose matrices are sparse and have one pattern.

    Attributes:
        entries: The basic entries, in HiGHS's order.
    """

    def __init__(self, saved: Any = None) -> None:
        """The first LP starts from a basis that `save` has given, or else from none."""
        self._model = HighsModel()
        self._saved = saved
        self._limits: Limits | None = None
        self._equations: Any = None  # The matrix [A, -I], whose product with the entries is zero.
        self._last_edges: dict[bytes, sp.csr_matrix | None] = {}  # by the basic entries and those that move
        self.entries = np.zeros(0, int)

    def save(self) -> Any:
        """Return a copy of the basis, from which another series can start."""
        return self._model.highs.getBasis()

    @staticmethod
    def is_infeasible(program: QuadraticProgram) -> bool:
        """Whether the simplex method shows that no point is within the limits."""
        return LinearSolver().solve(program.with_cost(np.zeros(program.size))).status == "infeasible"

    def optimise(self, program: QuadraticProgram) -> Solution:
        """Move to an optimal basis of this LP, and return its vertex. The verdict is "optimal" or "failed"."""
        model = self._model
        is_first = self._limits is None
        has_new_matrix = is_first or not np.array_equal(model.A.data, program.A.data)
        has_new_limits = self._limits is None or not all(map(np.array_equal, self._limits, program.limits))
        if has_new_matrix:
            model.set_matrix(program.A)
            self._equations = sp.hstack([program.A, -sp.identity(program.A.shape[0])], "csc")
            self._last_edges = {}
        if has_new_matrix or has_new_limits:
            model.set_limits(program.limits)
            self._limits = program.limits
        if has_new_limits and not has_new_matrix:
            model.run()  # Under the old costs, the dual method soon makes the basis feasible again.

        unit = nearest_power_of_two(np.array(max_norm(program.c) or 1.0)) / LARGEST_COST
        model.change_cost(program.c / unit)
        if is_first and self._saved is not None:
            model.highs.setBasis(self._saved)
        if is_first and self._saved is None:
            status = model.run_with("presolve", "on", "off")
        else:
            status = model.run_with("simplex_strategy", PRIMAL_SIMPLEX, DUAL_SIMPLEX)
        if status != "kOptimal":
            return no_solution(np.zeros(program.size), program.limits)

        found = model.highs.getSolution()
        v = np.array(found.col_value)
        of_rows = -unit * np.array(found.row_dual)
        multipliers = np.append(-program.c - program.A.T @ of_rows, of_rows)
        basic = model.highs.getBasicVariables()[1]
        self.entries = np.where(basic < 0, program.size - 1 - basic, basic)  # HiGHS writes row i as -1 - i.
        multipliers[self.entries] = 0.0
        return Solution(v, float(program.c @ v), multipliers, 0.0, "optimal")

    def edges(self, entries: Array) -> sp.csr_matrix | None:
        """Return a column for each of these nonbasic entries: the change in all entries as it alone rises by one.

        The result is None if the basis is singular to working precision.
        """
        key = np.append(self.entries, entries).tobytes()
        if key not in self._last_edges:
            self._last_edges = {key: self._solve_for_edges(entries)}
        return self._last_edges[key]

    def _solve_for_edges(self, entries: Array) -> sp.csr_matrix | None:
        basic = self.entries
        equations = self._equations[:, np.append(basic, entries)]
        singletons = Singletons(equations)  # What these determine lies on none of the edges.
        moving = singletons.other_columns[singletons.other_columns < len(basic)]
        equations = equations.tocsr()[singletons.other_rows].tocsc()
        if len(moving) != equations.shape[0]:
            return None
        try:
            factors = splu(equations[:, moving], relax=1, panel_size=1) if moving.size else None
        except RuntimeError:
            return None
        places = [entries]
        columns = [np.arange(len(entries))]
        rates = [np.ones(len(entries))]
        for first in range(0, len(entries), BATCH):
            if factors is None:
                break
            clock.check()
            solved = factors.solve(equations[:, len(basic) + first : len(basic) + first + BATCH].toarray("F")).T
            column, place = np.divmod(np.flatnonzero(np.abs(solved) > CANCELLED), len(moving))
            places.append(basic[moving[place]])
            columns.append(first + column)
            rates.append(-solved[column, place])
        shape = (self._equations.shape[1], len(entries))
        return sp.csr_matrix((np.concatenate(rates), (np.concatenate(places), np.concatenate(columns))), shape)

    def shift(self, row_changes: Array) -> Array:
        """Return the change in the basic variables that changes the nonbasic rows by these amounts."""
        size = self._model.A.shape[1]
        changes = np.zeros(size + len(self.entries))
        unit = max_norm(row_changes)  # HiGHS drops tiny numbers.
        if unit:
            changes[self.entries] = unit * self._model.highs.getBasisSolve(row_changes / unit)[1]
        return changes[:size]
