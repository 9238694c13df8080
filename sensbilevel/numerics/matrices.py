"""Sparse factorisation, and tests of rank and curvature that form no large dense matrix."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import null_space
from scipy.sparse.csgraph import structural_rank
from scipy.sparse.linalg import spilu, splu

from sensbilevel.numerics import sizes
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.singletons import Singletons
from sensbilevel.numerics.tolerances import CANCELLED

ROW_REGULARISATION = 1e-8  # In a test of curvature, this leaves half the digits to the rows and half to H.
DENSE_ROOTS = 2.0  # A row is dense from so many times the square root of the size.
LAST_RESORT = 2.0**-27  # A dense row gets this weight, so that it is a pivot only where no other row will do.
TINY_DIAGONAL = 1e-300  # It stands for one that is not positive, so that any entry in its row becomes huge.
PIVOT_THRESHOLD = 0.1  # A diagonal entry is kept as the pivot down to this share of its column, which limits the fill.
CLEAR_MARGIN = 1e-6  # The square of this singular value is still well above the rounding of A A'.
POWER_STEPS = 4  # The power method only has to tell a singular value near zero from one well above the margin.


def _ordering(matrix: sp.csc_matrix, dense_roots: float = DENSE_ROOTS) -> tuple[Array, Array]:
    """Return a fill-reducing order that ends with the dense rows and columns, and a mask of those."""
    size = matrix.shape[0]
    pattern = sp.csc_matrix((np.ones(len(matrix.indices)), matrix.indices, matrix.indptr), matrix.shape)
    counts = np.maximum(np.diff(pattern.indptr), np.bincount(pattern.indices, minlength=size))
    is_dense = counts > max(dense_roots * np.sqrt(size), 5 * np.median(counts))
    rest = np.flatnonzero(~is_dense)
    # SciPy offers COLAMD only inside a factorisation, so run the cheapest one on a dominant diagonal.
    stand_in = sp.csc_matrix(pattern[:, rest][rest] + size * sp.identity(len(rest)))
    positions = spilu(stand_in, drop_tol=1.0, fill_factor=1).perm_c
    return np.concatenate([rest[np.argsort(positions)], np.flatnonzero(is_dense)]), is_dense


class SparseLU:
    """The LU factorisation for matrices of one pattern, which keeps its few dense rows and columns to the end.

    A leader variable that enters every row of the follower makes such a pair. Left to itself, SuperLU then
    orders and pivots so badly that the factors fill in (a hundredfold in time at 50,000 unknowns).
    """

    def __init__(self, pattern: sp.csc_matrix, dense_roots: float = DENSE_ROOTS) -> None:
        self._order, is_dense = _ordering(pattern, dense_roots)
        self._weights = np.where(is_dense[self._order], LAST_RESORT, 1.0)

    def __call__(self, matrix: sp.csc_matrix) -> Callable[[Array], Array] | None:
        """Return the map from b to the solution of `matrix` d = b, or None at a zero pivot. b may be a matrix."""
        order = self._order
        weights = self._weights
        ordered = sp.csc_matrix(sp.diags(weights) @ matrix[:, order][order])
        if not np.isfinite(ordered.data).all() or structural_rank(ordered) < len(order):
            return None  # SuperLU may print from C on a structurally singular matrix.
        try:
            factor = splu(ordered, permc_spec="NATURAL", diag_pivot_thresh=PIVOT_THRESHOLD)
        except RuntimeError:
            return None

        def solve(right: Array) -> Array:
            solution = np.empty(right.shape, ordered.dtype)
            solution[order] = factor.solve((weights * right[order].T).T)
            return solution

        return solve


def symmetric_factors(matrix: Any) -> Any:
    """Return SuperLU's factors of a symmetric matrix without pivoting, or None at a zero pivot.

    They exist in any order if the matrix is definite or quasidefinite (Vanderbei, 1995).
    """
    options = {"SymmetricMode": True}
    try:
        return splu(sp.csc_matrix(matrix), "MMD_AT_PLUS_A", 0, relax=1, panel_size=4, options=options)
    except RuntimeError:
        return None


def has_sparse_product(A: Any) -> bool:
    """Whether A A' is about as sparse as A, which one long column prevents. A long row is slow to order."""
    counts = A.getnnz(axis=0).astype(float)
    has_long_row = A.getnnz(axis=1).max(initial=0) > sizes.DENSE_KKT_COLUMN
    return bool(counts @ counts <= sizes.SPARSE_COLUMN * A.nnz) and not has_long_row


def dense(A: Any) -> Array:
    """Return a sparse or dense matrix as a dense one."""
    return A.toarray() if sp.issparse(A) else A


def unit_rows(A: Any) -> Any:
    """Return A with rows of length one, as a dense matrix if it is small and otherwise as a sparse one."""
    if A.shape[1] <= sizes.LARGEST_DENSE_MATRIX:
        A = dense(A)
        lengths = np.linalg.norm(A, axis=1, keepdims=True)
        return A / np.where(lengths > 0, lengths, 1.0)
    A = sp.csr_matrix(A)
    lengths = np.sqrt(np.asarray(A.multiply(A).sum(axis=1)))
    return sp.csr_matrix(A.multiply(1 / np.where(lengths > 0, lengths, 1.0)))


def rows_independent(A: Any, margin: float) -> bool:
    """Return whether the rows of A, scaled to length one, have no singular value below `margin`."""
    rows, columns = A.shape
    if rows == 0:
        return True
    if rows > columns or not np.isfinite(A.sum()):
        return False
    A = unit_rows(A)
    if columns <= sizes.LARGEST_DENSE_MATRIX:
        return bool(np.linalg.svd(A, compute_uv=False)[-1] > margin)
    if margin <= CLEAR_MARGIN and has_sparse_product(A):  # Most matrices pass this cheaper test.
        factors = symmetric_factors(A @ A.T - CLEAR_MARGIN**2 * sp.identity(rows))
        if _positive_pivots(factors) == rows:
            return True
    # The lower right block of this matrix's inverse is -margin (AA' + margin^2)^-1. Its norm, found by the power
    # method, is 1 / (2 margin) when the least singular value equals the margin.
    augmented = sp.bmat([[margin * sp.identity(columns), A.T], [A, -margin * sp.identity(rows)]], "csc")
    solve = SparseLU(augmented)(augmented)
    if solve is None:
        return False
    probe = np.random.default_rng(0).standard_normal(rows)
    for _ in range(POWER_STEPS):
        probe = solve(np.concatenate([np.zeros(columns), probe / np.linalg.norm(probe)]))[columns:]
    return bool(np.linalg.norm(probe) < 0.5 / margin)


def is_positive(H: Any, margin: float, A: Any = None) -> bool:
    """Return whether d'Hd > margin |d|^2 for all nonzero d with Ad = 0.

    For a large H, True is a proof and False is not.
    """
    size = H.shape[0]
    A = np.zeros((0, size)) if A is None else A
    if not np.isfinite(H.sum() + A.sum()):
        return False
    if size <= sizes.LARGEST_DENSE_MATRIX:
        Z = null_space(unit_rows(A), rcond=10 * CANCELLED) if A.shape[0] else np.eye(size)
        return not Z.size or bool(np.linalg.eigvalsh(Z.T @ (H @ Z))[0] > margin)
    H = sp.csc_matrix(H)
    column_sums = np.asarray(abs(H).sum(axis=0)).ravel()
    if (2 * H.diagonal() - column_sums > margin).all():  # Each of Gershgorin's discs lies above the margin.
        return True
    singletons = Singletons(A)  # The variables that substitution determines are zero in every d.
    left = singletons.other_columns
    size = len(left)
    if not size:
        return True
    H = H[:, left][left]
    A = sp.csc_matrix(A)[:, left][singletons.other_rows]
    # K has `size` positive eigenvalues exactly when H - margin + A'A / delta is positive definite,
    # and unlike that sum it stays sparse when A has a dense row. Without pivoting, its LU is LDL'.
    A = sp.csr_matrix(unit_rows(A))
    delta = ROW_REGULARISATION / np.abs(H.data).max(initial=abs(margin))
    K = sp.bmat([[H - margin * sp.identity(size), A.T], [A, -delta * sp.identity(A.shape[0])]], "csc")
    order, _ = _ordering(K)
    try:
        factor = splu(K[:, order][order], "NATURAL", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return _positive_pivots(factor) == size


def _positive_pivots(factors: Any) -> int | None:
    """Count a symmetric matrix's positive eigenvalues from its LU factors, unless it has none or they were pivoted."""
    if factors is None or not np.array_equal(factors.perm_r, factors.perm_c):
        return None
    return int((factors.U.diagonal() > 0).sum())


def is_semidefinite(matrix: Any, margin: float = CANCELLED / 10) -> bool:
    """Return whether a symmetric matrix, scaled to a unit diagonal, has no eigenvalue below -margin.

    With that scaling, a stiff variable cannot hide the negative curvature of a weak one.
    """
    if sp.issparse(matrix) and matrix.shape[0] <= sizes.LARGEST_DENSE_MATRIX:
        matrix = matrix.toarray()
    diagonal = matrix.diagonal()
    weights = 1 / np.sqrt(np.where(diagonal > 0, diagonal, TINY_DIAGONAL))
    if sp.issparse(matrix):
        scaled = sp.diags(weights) @ matrix @ sp.diags(weights)
    else:
        scaled = matrix * weights * weights[:, None]
    # No entry of such a matrix exceeds 1. One that does may be huge, where the diagonal was not positive.
    return bool(abs(scaled).max() < 2) and is_positive(scaled, -margin)
