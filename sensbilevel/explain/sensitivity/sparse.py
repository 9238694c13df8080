"""Scale, prune and assemble sparse matrices."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from sensbilevel.numerics.arrays import Array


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
