"""Take from a sparse system of equations the variables that substitution determines.

A row with one variable left, a singleton, fixes that variable, and so may make singletons of other rows. In a network
this removes every tree and leaves the cycles. A factorisation of the KKT matrix cannot do the same without pivoting for
it, and where many commodities share the arcs it fills in along each tree.
"""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from sensbilevel.numerics.arrays import Array

LEAST_PIVOT = 1e-6  # An entry below this share of its row's largest may be rounding, and determines nothing.
FREE_ROUNDS = 100  # A long chain yields one singleton in each round, so after these the rounds have to pay,
LEAST_YIELD = 20  # by removing so many variables each. A factorisation takes that long for them.


class Singletons:
    """The largest triangular part of A that successive singleton rows give.

    Attributes:
        rows, columns: The pivots, in an order that makes A[rows][:, columns] lower triangular.
        other_columns: The variables that are left.
        other_rows: The rows that still hold one of those. A row that is in neither list is redundant or contradictory.
    """

    def __init__(self, A: Any) -> None:
        self._A = sp.csc_matrix(A, copy=True)
        self._A.eliminate_zeros()
        self.rows, self.columns, counts = _pivots(self._A)
        is_left = np.ones(A.shape[1], bool)
        is_left[self.columns] = False
        self.other_columns = np.flatnonzero(is_left)
        self.other_rows = np.flatnonzero(counts)

    def variables(self, right: Array) -> Array:
        """Return the d that solves the pivot rows of A d = right, and is zero in the other columns."""
        d = np.zeros((self._A.shape[1], *right.shape[1:]))
        if self.rows.size:
            d[self.columns] = self._triangle.solve(right[self.rows])
        return d

    def multipliers(self, right: Array) -> Array:
        """Return the lam that solves the pivot columns of A' lam = right, and is zero in the other rows."""
        lam = np.zeros((self._A.shape[0], *right.shape[1:]))
        if self.rows.size:
            lam[self.rows] = self._triangle.solve(right[self.columns], "T")
        return lam

    @cached_property
    def _triangle(self) -> Any:
        return splu(self._A[:, self.columns][self.rows], "NATURAL", diag_pivot_thresh=0, relax=1, panel_size=1)


def _pivots(A: sp.csc_matrix) -> tuple[Array, Array, Array]:
    """Return the pivots' rows and columns, and the number of variables that each row has left."""
    row_count, size = A.shape
    column_of_entry = np.repeat(np.arange(size), np.diff(A.indptr))
    largest = np.zeros(row_count)
    np.maximum.at(largest, A.indices, np.abs(A.data))
    is_usable = np.abs(A.data) > LEAST_PIVOT * largest[A.indices]

    # Where a row has one entry left, the sum of the numbers of its entries is the number of that entry.
    counts = np.bincount(A.indices, minlength=row_count)
    entry_sums = np.zeros(row_count, int)
    np.add.at(entry_sums, A.indices, np.arange(A.nnz))
    touched = np.arange(row_count)
    rounds = [np.zeros(0, int)]
    while len(rounds) <= FREE_ROUNDS or len(rounds[-1]) >= LEAST_YIELD:
        entries = entry_sums[touched[counts[touched] == 1]]
        entries = entries[is_usable[entries]]
        if not entries.size:
            break
        columns, first = np.unique(column_of_entry[entries], return_index=True)
        rounds.append(entries[first])
        removed = _ranges(A.indptr[columns], A.indptr[columns + 1])
        touched = A.indices[removed].astype(int)
        np.subtract.at(counts, touched, 1)
        np.subtract.at(entry_sums, touched, removed)
    pivots = np.concatenate(rounds)
    return A.indices[pivots], column_of_entry[pivots], counts


def _ranges(starts: Array, ends: Array) -> Array:
    """Return the whole numbers from each start up to its end, in one array."""
    lengths = ends - starts
    return np.repeat(ends - lengths.cumsum(), lengths) + np.arange(lengths.sum())
