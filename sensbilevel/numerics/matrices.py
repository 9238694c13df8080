"""Sparse factorisation, and tests of rank and curvature that form no large dense matrix."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import null_space
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import spilu, splu

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import CANCELLED

SMALL = 200  # columns up to which dense linear algebra is used
SLACK = 1e-8  # of the rows in a test of curvature: half the digits for them, and half for H
LAST_RESORT = 2.0**-27  # the weight of a dense row, so that it is a pivot only where no other row will do


def _ordering(matrix: sp.csc_matrix) -> tuple[Array, Array]:
    """A fill-reducing order that ends with the dense rows and columns, and which those are."""
    size = matrix.shape[0]
    pattern = sp.csc_matrix((np.ones(len(matrix.indices)), matrix.indices, matrix.indptr), matrix.shape)
    counts = np.maximum(np.diff(pattern.indptr), np.bincount(pattern.indices, minlength=size))
    dense = counts > max(2 * np.sqrt(size), 5 * np.median(counts))
    rest = np.flatnonzero(~dense)
    # SciPy offers COLAMD only inside a factorisation, so run the cheapest one on a dominant diagonal.
    stand_in = sp.csc_matrix(pattern[:, rest][rest] + size * sp.identity(len(rest)))
    positions = spilu(stand_in, drop_tol=1.0, fill_factor=1).perm_c
    return np.concatenate([rest[np.argsort(positions)], np.flatnonzero(dense)]), dense


class SparseLU:
    """Factorises matrices of one pattern, keeping its few dense rows and columns to the end.

    A leader variable that enters every row of the follower makes such a pair. Left to itself, SuperLU then
    orders and pivots so badly that the factors fill in (a hundredfold in time at 50,000 unknowns).
    """

    def __init__(self, pattern: sp.csc_matrix) -> None:
        self._order, dense = _ordering(pattern)
        self._weights = np.where(dense[self._order], LAST_RESORT, 1.0)

    def __call__(self, matrix: sp.csc_matrix) -> Callable[[Array], Array] | None:
        """The map from b to the solution of `matrix` d = b, or None at a zero pivot."""
        order, weights = self._order, self._weights
        ordered = sp.csc_matrix(sp.diags(weights) @ matrix[:, order][order])
        if not np.isfinite(ordered.data).all() or structural_rank(ordered) < len(order):
            return None  # SuperLU may print from C on a structurally singular matrix
        try:
            factor = splu(ordered, permc_spec="NATURAL", diag_pivot_thresh=0.1)
        except RuntimeError:
            return None

        def solve(right: Array) -> Array:
            solution = np.empty(len(order))
            solution[order] = factor.solve(weights * right[order])
            return solution

        return solve


def dense(A: Any) -> Array:
    return A.toarray() if sp.issparse(A) else A


def unit_rows(A: Any) -> Any:
    """A with rows of length one: dense if it is small, and otherwise sparse."""
    if A.shape[1] <= SMALL:
        A = dense(A)
        lengths = np.linalg.norm(A, axis=1, keepdims=True)
        return A / np.where(lengths > 0, lengths, 1.0)
    A = sp.csr_matrix(A)
    lengths = np.sqrt(np.asarray(A.multiply(A).sum(axis=1)))
    return sp.csr_matrix(A.multiply(1 / np.where(lengths > 0, lengths, 1.0)))


def rows_independent(A: Any, margin: float) -> bool:
    """Whether the rows of A, scaled to length one, have no singular value below `margin`."""
    rows, columns = A.shape
    if rows == 0 or rows > columns or not np.isfinite(A.sum()):
        return rows == 0
    A = unit_rows(A)
    if columns <= SMALL:
        return bool(np.linalg.svd(A, compute_uv=False)[-1] > margin)
    # The lower right block of this matrix's inverse is -margin (AA' + margin^2)^-1. Its norm, found by the power
    # method, is 1 / (2 margin) when the least singular value equals the margin.
    augmented = sp.bmat([[margin * sp.identity(columns), A.T], [A, -margin * sp.identity(rows)]], "csc")
    if (solve := SparseLU(augmented)(augmented)) is None:
        return False
    probe = np.random.default_rng(0).standard_normal(rows)
    for _ in range(4):
        probe = solve(np.concatenate([np.zeros(columns), probe / np.linalg.norm(probe)]))[columns:]
    return bool(np.linalg.norm(probe) < 0.5 / margin)


def is_positive(H: Any, margin: float, A: Any = None) -> bool:
    """Whether d'Hd > margin |d|^2 for all nonzero d with Ad = 0. For a large H, true is a proof and false is not."""
    size = H.shape[0]
    A = np.zeros((0, size)) if A is None else A
    if not np.isfinite(H.sum() + A.sum()):
        return False
    if size <= SMALL:
        Z = null_space(unit_rows(A), rcond=10 * CANCELLED) if A.shape[0] else np.eye(size)
        return not Z.size or bool(np.linalg.eigvalsh(Z.T @ (H @ Z))[0] > margin)
    H = sp.csc_matrix(H)
    if (2 * H.diagonal() - np.asarray(abs(H).sum(axis=0)).ravel() > margin).all():  # Gershgorin
        return True
    # This matrix has `size` positive eigenvalues exactly when H - margin + A'A / slack is positive definite,
    # and unlike that sum it stays sparse when A has a dense row. Without pivoting, its LU is LDL'.
    A, slack = unit_rows(A), SLACK / np.abs(H.data).max(initial=abs(margin))
    K = sp.bmat([[H - margin * sp.identity(size), A.T], [A, -slack * sp.identity(A.shape[0])]], "csc")
    order, _ = _ordering(K)
    try:
        factor = splu(K[:, order][order], "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool(np.array_equal(factor.perm_r, factor.perm_c) and (factor.U.diagonal() > 0).sum() == size)


def is_semidefinite(matrix: Any, margin: float = CANCELLED / 10) -> bool:
    """With a unit diagonal, a stiff variable cannot hide the negative curvature of a weak one."""
    if sp.issparse(matrix) and matrix.shape[0] <= SMALL:
        matrix = matrix.toarray()
    diagonal = matrix.diagonal()
    weights = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1e-300))
    unit = (
        sp.diags(weights) @ matrix @ sp.diags(weights) if sp.issparse(matrix) else matrix * weights * weights[:, None]
    )
    return bool(abs(unit).max() < 2) and is_positive(unit, -margin)
