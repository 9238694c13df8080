"""Solve KKT systems [[H, A'], [A, 0]] that may be badly scaled or singular. A singular one gets a short solution."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from sensbilevel.numerics import sizes
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.matrices import SparseLU, has_sparse_product, symmetric_factors
from sensbilevel.numerics.singletons import Singletons
from sensbilevel.numerics.tolerances import CANCELLED, ROUNDING

LEAST_PIVOT = 1e-10  # Below this, LU is not trusted to have found the rank.
SHIFT = 1e-12  # It keeps a sparse matrix regular where rows are dependent. Refinement takes its bias out again.
REFINEMENTS = 4  # A regular system needs one step, and a singular one gains little from more than these.
LEAST_WEIGHED = 1e-6  # Scaled up for a fainter curvature, a variable would make its rows parallel to within the shift.
STABLE = 1e-10  # The normal equations square the condition number, and are used only if their residual is below this.
MANY_SINGLETONS = 0.25  # To substitute for a smaller share of the variables saves less than it costs.


def dense_solve(K: Array, right: Array, primal: Array) -> Array:
    """Return the solution of K d = right: by LU, or by balanced least squares if K is nearly singular.

    `primal` marks the rows of H. The solution is NaN if the data are not finite.
    """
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


def _variable_weights(curvatures: Array, least_share: float = 0.0) -> Array:
    """Return the scales that bring each curvature to one. One that is mere rounding is taken for a typical one.

    The others count as at least this share of a typical one.
    """
    magnitudes = np.abs(curvatures)
    typical = np.quantile(magnitudes[magnitudes > 0], 0.5, method="lower") if magnitudes.any() else 1.0
    typical = min(typical, 1.0)
    counted = np.maximum(magnitudes, least_share * typical)
    return np.where(magnitudes > ROUNDING * typical, counted, typical) ** -0.5


def _row_weights(largest: Array) -> Array:
    """Return the scales that bring each row's largest entry to one."""
    return 1 / np.where(largest > 0, largest, 1.0)


def sparse_solver(H: Any, A: Any) -> Callable[[Array], Array]:
    """Return the map from a right-hand side to the solution, which is NaN if the matrix could not be factorised.

    The variables that substitution determines are kept out of the factorisation, if they are many.
    """
    singletons = Singletons(A)
    size = A.shape[1]
    if len(singletons.columns) <= MANY_SINGLETONS * size:
        return _factored_solver(H, A)
    columns = singletons.other_columns
    rows = singletons.other_rows
    solve_rest = _factored_solver(H[:, columns][columns], A[:, columns][rows]) if columns.size else None

    def solve(right: Array) -> Array:
        d = singletons.variables(right[size:])
        lam = np.zeros(right[size:].shape)
        if solve_rest is not None:
            rest = solve_rest(np.concatenate([(right[:size] - H @ d)[columns], (right[size:] - A @ d)[rows]]))
            d[columns], lam[rows] = np.split(rest, [len(columns)])
        lam += singletons.multipliers(right[:size] - H @ d - A.T @ lam)
        return np.concatenate([d, lam])

    return solve


def _factored_solver(H: Any, A: Any) -> Callable[[Array], Array]:
    """Balance the KKT matrix, factorise it with a small shift, and refine each solution."""
    rows, columns = A.shape
    size = rows + columns
    curvatures = H.diagonal()
    H = H.tocoo()
    A = A.tocoo()
    weights = _variable_weights(curvatures, LEAST_WEIGHED)
    largest = np.zeros(rows)
    np.maximum.at(largest, A.row, np.abs(A.data) * weights[A.col])
    balance = np.append(weights, _row_weights(largest))

    diagonal = np.arange(size)
    shift = np.repeat([SHIFT, -SHIFT], [columns, rows])
    i = np.concatenate([H.row, A.col, columns + A.row])
    j = np.concatenate([H.col, columns + A.row, A.col])
    entries = np.concatenate([H.data, A.data, A.data]) * balance[i] * balance[j]
    K = sp.csc_matrix((np.append(entries, shift), (np.append(i, diagonal), np.append(j, diagonal))), (size, size))
    K.eliminate_zeros()
    is_separable = np.count_nonzero(H.data) == columns and (curvatures > 0).all()
    solve = (_by_normal_equations(K, columns) if is_separable else None) or _factorise(K)

    def refined(right: Array) -> Array:
        if solve is None:
            return right * np.nan
        right = (balance * right.T).T
        solved = solve(right)
        for _ in range(REFINEMENTS):
            correction = solve(right - K @ solved + (shift * solved.T).T)
            solved += correction
            if not np.abs(correction).max(initial=0) > SHIFT**0.5 * np.abs(solved).max(initial=0):
                break
        return (balance * solved.T).T

    return refined


def _by_normal_equations(K: sp.csc_matrix, columns: int) -> Callable[[Array], Array] | None:
    """Solve [[D, A'], [A, -shift]], for a positive diagonal D, through A D^-1 A' + shift.

    That matrix is definite, so its factors are far sparser than K's. Return None if it is dense or loses accuracy.
    """
    diagonal = K.diagonal()
    inverse = sp.diags(1 / diagonal[:columns])
    A = K[:, :columns][columns:]
    if not (A.shape[0] and has_sparse_product(A) and np.isfinite(K.data).all()):
        return None
    factors = symmetric_factors(A @ inverse @ A.T - sp.diags(diagonal[columns:]))
    if factors is None:
        return None

    def solve(right: Array) -> Array:
        lam = factors.solve(A @ (inverse @ right[:columns]) - right[columns:])
        return np.concatenate([inverse @ (right[:columns] - A.T @ lam), lam])

    probe = K @ np.cos(np.arange(K.shape[0]))
    return solve if max_norm(K @ solve(probe) - probe) <= STABLE * max_norm(probe) else None


def _factorise(K: sp.csc_matrix) -> Callable[[Array], Array] | None:
    """Return the map from a right-hand side to the solution, or None if K is singular or not finite."""
    if not np.isfinite(K.data).all():
        return None
    counts = np.diff(K.indptr)
    # A budget row makes a dense column, and so does a leader's variable that is in every row.
    if counts.max() > max(sizes.DENSE_KKT_COLUMN, 20 * np.median(counts)):
        solve_one = SparseLU(K)(K)
        if solve_one is None:
            return None
        return lambda right: np.apply_along_axis(solve_one, 0, right)
    try:
        return splu(K, relax=4, panel_size=4).solve
    except RuntimeError:
        return None


def quasidefinite_solver(H: Any, A: Any, shift: float) -> Callable[[Array], Array]:
    """Return the solver for [[H, A'], [A, -shift]]. H must be positive definite."""
    K = sp.bmat([[H, A.T], [A, -shift * sp.identity(A.shape[0])]], "csc")
    factors = symmetric_factors(K)
    if factors is None:
        return lambda right: right * np.nan

    def refined(right: Array) -> Array:
        first = factors.solve(right)
        return first + factors.solve(right - K @ first)

    return refined
