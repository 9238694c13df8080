"""Solve with a sparse symmetric matrix that may be singular, and probe its null space."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.matrices import SparseLU

SHIFT = 1e-10  # A smaller eigenvalue counts as zero. That is above the error of a polished point.
FILTERINGS = 4  # Each one shrinks the part of an eigenvalue s by SHIFT / s.
MOVES = 1e-6  # An entry of a probe above this is no rounding error.
BATCH_ENTRIES = 2**21  # Right sides are solved for in batches of this many entries, which bounds the memory.
PROBES = 2  # One random vector could be small in some entry by chance.


class Pseudoinverse:
    """The pseudoinverse of K, whose entries must be of order one, from one factorisation of K + i SHIFT.

    That matrix is regular whatever the signs of K's eigenvalues s. The real part of its inverse has the eigenvalues
    s / (s² + SHIFT²), which are 1 / s on the range of K and zero on its null space.
    """

    def __init__(self, K: Any) -> None:
        self._K = sp.csr_matrix(K)
        self.size = K.shape[0]
        shifted = sp.csc_matrix(K + 1j * SHIFT * sp.identity(self.size))
        solve = SparseLU(shifted)(shifted) if self.size else np.copy
        assert solve is not None
        self._solve = solve

    def solve(self, right: Array) -> Array:
        """Return the shortest solution for each column, which must lie in the range of K."""
        solution = self._solve(right + 0j).real
        return solution + self._solve(right - self._K @ solution + 0j).real

    def between(self, left: Any, right: Any) -> Array:
        """Return left K⁺ right for sparse factors, with a solve for each row or each column, whichever are fewer."""
        if left.shape[0] < right.shape[1]:
            return self.between(sp.csr_matrix(right.T), sp.csc_matrix(left.T)).T
        product = np.zeros((left.shape[0], right.shape[1]))
        used = np.flatnonzero(right.getnnz(axis=0))
        batch = max(BATCH_ENTRIES // max(self.size, 1), 1)
        for first in range(0, len(used), batch):
            columns = used[first : first + batch]
            product[:, columns] = left @ self.solve(right[:, columns].toarray())
        return product

    def null_part(self, vectors: Array) -> Array:
        """Project each column on the null space of K."""
        projected = vectors + 0j
        for _ in range(FILTERINGS):
            projected = 1j * SHIFT * self._solve(projected)
        return projected.real

    def probes(self, count: int = PROBES) -> Array:
        """Return random vectors of the null space as columns. What is orthogonal to them is so to all of it."""
        return self.null_part(np.random.default_rng(0).standard_normal((self.size, count)))


def is_moved(probes: Array) -> Array:
    """Mark the rows in which some probe is not zero."""
    return np.abs(probes).max(axis=1, initial=0) > MOVES


def largest_entries(A: Any) -> Array:
    """Return the largest magnitude in each row."""
    A = sp.coo_matrix(A)
    largest = np.zeros(A.shape[0])
    np.maximum.at(largest, A.row, np.abs(A.data))
    return largest


def row_sizes(A: Any) -> Array:
    """Return the largest magnitude in each row, or 1 for an empty one."""
    largest = largest_entries(A)
    return np.where(largest > 0, largest, 1.0)


def scaled(A: Any, rows: Array | None = None, columns: Array | None = None) -> Any:
    """Return A as a CSR matrix, with its rows and its columns multiplied by these factors."""
    A = sp.csr_matrix(A, copy=True)
    if rows is not None:
        A.data *= np.repeat(rows, np.diff(A.indptr))
    if columns is not None:
        A.data *= columns[A.indices]
    return A


def without_noise(A: Any, level: float) -> Any:
    """Return A without its entries below this level."""
    A = sp.csr_matrix(A, copy=True)
    A.data[np.abs(A.data) < level] = 0
    A.eliminate_zeros()
    return A


def saddle(W: Any, A: Any) -> Any:
    """Return [[W, A'], [A, 0]]."""
    return sp.vstack([sp.hstack([W, A.T]), sp.hstack([A, sp.csr_matrix((A.shape[0], A.shape[0]))])], "csr")
