"""Solve KKT systems [[H, A'], [A, 0]] that may be badly scaled or singular. A singular one gets a short solution."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.matrices import SparseLU
from sensbilevel.numerics.tolerances import CANCELLED, ROUNDING

LEAST_PIVOT = 1e-10  # below this, LU is not trusted to have found the rank
SHIFT = 1e-12  # keeps a sparse matrix regular where rows are dependent; refinement takes its bias out again
REFINEMENTS = 4
DENSE_COLUMN = 500  # entries, from which on a column fills SuperLU's factors


def dense_solve(K: Array, right: Array, primal: Array) -> Array:
    """`primal` marks the rows of H."""
    factor, _, solved, singular = lapack.dgesv(K, right)
    if not singular and min(map(abs, factor.diagonal().tolist())) > LEAST_PIVOT:
        return solved
    if not (np.isfinite(K).all() and np.isfinite(right).all()):
        return np.full(right.shape, np.nan)
    balance = np.empty(len(K))
    balance[primal] = _variable_weights(K.diagonal()[primal])
    balance[~primal] = _row_weights(np.abs(K[~primal][:, primal] * balance[primal]).max(axis=1, initial=0))
    solved = np.linalg.lstsq(balance[:, None] * K * balance, (balance * right.T).T, rcond=CANCELLED)[0]
    return (balance * solved.T).T


def _variable_weights(curvatures: Array) -> Array:
    """Those that bring a curvature to one. Beside the typical one, rounding is no curvature."""
    sizes = np.abs(curvatures)
    typical = np.quantile(sizes[sizes > 0], 0.5, method="lower") if sizes.any() else 1.0
    return np.where(sizes > ROUNDING * min(typical, 1.0), sizes, min(typical, 1.0)) ** -0.5


def _row_weights(largest: Array) -> Array:
    return 1 / np.where(largest > 0, largest, 1.0)


def sparse_solver(H: Any, A: Any) -> Callable[[Array], Array]:
    """The map from a right-hand side to the solution, which is NaN if the matrix could not be factorised."""
    (rows, columns), K = A.shape, sp.bmat([[H, A.T], [A, None]], "csc")
    places = np.repeat(np.arange(rows + columns), np.diff(K.indptr))
    balance, largest = np.append(_variable_weights(H.diagonal()), np.ones(rows)), np.zeros(rows + columns)
    np.maximum.at(largest, K.indices, np.abs(K.data) * balance[places])
    balance[columns:] = _row_weights(largest[columns:])
    K.data *= balance[K.indices] * balance[places]
    solve = _factorise((K + sp.diags(np.repeat([SHIFT, -SHIFT], [columns, rows]))).tocsc())

    def refined(right: Array) -> Array:
        if solve is None:
            return right * np.nan
        right = (balance * right.T).T
        solved = solve(right)
        for _ in range(REFINEMENTS):
            solved += (correction := solve(right - K @ solved))
            if not np.abs(correction).max(initial=0) > SHIFT**0.5 * np.abs(solved).max(initial=0):
                break
        return (balance * solved.T).T

    return refined


def _factorise(K: sp.csc_matrix) -> Callable[[Array], Array] | None:
    if not np.isfinite(K.data).all():
        return None
    counts = np.diff(K.indptr)
    if counts.max() > max(DENSE_COLUMN, 20 * np.median(counts)):  # a budget row, or a leader's variable in every row
        solve = SparseLU(K)(K)
        return solve and (lambda right: np.apply_along_axis(solve, 0, right))
    try:
        return splu(K, relax=4, panel_size=4).solve
    except RuntimeError:
        return None


def quasidefinite_solver(H: Any, A: Any, shift: float) -> Callable[[Array], Array]:
    """For [[H, A'], [A, -shift]] with a positive definite H, which needs no pivoting (Vanderbei, 1995)."""
    K = sp.bmat([[H, A.T], [A, -shift * sp.identity(A.shape[0])]], "csc")
    try:
        solve = splu(K, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).solve
    except RuntimeError:
        return lambda right: right * np.nan
    return lambda right: (first := solve(right)) + solve(right - K @ first)
