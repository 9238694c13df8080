"""Rows that hold only while a binary variable has a given value, and their exact statement by linear rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.prove.parametric.rows import BilinearRows, Products

ALWAYS = -1
"""The switch of a row that has none."""


@dataclass(frozen=True, eq=False)
class ConditionalRows:
    """Row i must hold if v[switch[i]] == state[i], or always if its switch is `ALWAYS`.

    Attributes:
        reach: How far each row can be violated in the other state, or inf if that is not known.
    """

    rows: BilinearRows
    switch: Array
    state: Array
    reach: Array

    def at(self, places: Array) -> "ConditionalRows":
        """Return these rows alone."""
        return ConditionalRows(self.rows.at(places), self.switch[places], self.state[places], self.reach[places])

    def as_upper_limits(self) -> "ConditionalRows":
        """Return the same conditions as rows with an upper limit alone. They must have no products."""
        lower, upper = self.rows.limits
        places = np.append(np.flatnonzero(upper < np.inf), np.flatnonzero(lower > -np.inf))
        signs = np.where(np.arange(len(places)) < (upper < np.inf).sum(), 1.0, -1.0)
        limits = at_most(np.where(signs > 0, upper[places], -lower[places]))
        rows = BilinearRows(sp.csr_matrix(sp.diags(signs) @ self.rows.A[places]), limits)
        return ConditionalRows(rows, self.switch[places], self.state[places], self.reach[places])


def when(rows: BilinearRows, switch: Array | int = ALWAYS, state: Array | int = 0) -> ConditionalRows:
    """Return the rows with these conditions. Without a switch they always hold."""
    count = rows.count
    return ConditionalRows(rows, np.full(count, switch), np.full(count, state), np.full(count, np.inf))


def at_most(upper: Array) -> Limits:
    """Return the limits of rows that have no lower one."""
    return Limits(np.full(len(upper), -np.inf), upper)


def stacked(parts: Sequence[ConditionalRows], size: int) -> ConditionalRows:
    """Return all the rows in order, in so many variables. A part may lack the last columns."""
    blocks = [part.rows for part in parts]
    starts = np.cumsum([0] + [block.count for block in blocks])
    A = sp.vstack([widened(block.A, size) for block in blocks], "csr")
    limits = Limits(*(np.concatenate(side) for side in zip(*(block.limits for block in blocks))))
    moved = [block.products._replace(row=block.products.row + start) for block, start in zip(blocks, starts)]
    products = Products(*(np.concatenate(column) for column in zip(*moved)))
    conditions = (np.concatenate(column) for column in zip(*((p.switch, p.state, p.reach) for p in parts)))
    return ConditionalRows(BilinearRows(A, limits, products), *conditions)


def widened(A: Any, size: int) -> Any:
    """Return the matrix with empty columns appended, up to this number."""
    A = sp.csr_matrix(A)
    return sp.csr_matrix((A.data, A.indices, A.indptr), (A.shape[0], size))


def largest_activities(rows: ConditionalRows, states: Array, bounds: Limits, known: ConditionalRows) -> Array:
    """Return an upper bound on each row's value while its switch is in the given state. Products are not read.

    It rests on the bounds, and on those `known` rows that hold one variable alone under the same switch and state.
    """
    narrowed = _conditional_bounds(known, bounds)
    entries = rows.rows.A.tocoo()
    lower, upper = bounds.at(entries.col)
    literals = zip(entries.col.tolist(), rows.switch[entries.row].tolist(), states[entries.row].tolist())
    for place, literal in enumerate(literals):
        if literal in narrowed:
            lower[place], upper[place] = narrowed[literal]
    terms = entries.data * np.where(entries.data > 0, upper, lower)
    return np.bincount(entries.row, terms, rows.rows.count)


def _conditional_bounds(rows: ConditionalRows, bounds: Limits) -> dict[tuple[int, int, int], tuple[float, float]]:
    """Return the bounds that rows of one variable give, for each variable, switch and state."""
    A = rows.rows.A
    narrowed: dict[tuple[int, int, int], tuple[float, float]] = {}
    for row in np.flatnonzero((np.diff(A.indptr) == 1) & (rows.switch != ALWAYS)):
        variable = int(A.indices[A.indptr[row]])
        literal = variable, int(rows.switch[row]), int(rows.state[row])
        least, most = sorted(side[row] / A.data[A.indptr[row]] for side in rows.rows.limits)
        lower, upper = narrowed.get(literal, (bounds.lower[variable], bounds.upper[variable]))
        narrowed[literal] = max(lower, least), min(upper, most)
    return narrowed
