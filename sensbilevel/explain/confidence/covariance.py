"""The covariance of a linear least-squares estimate under equalities, whatever the rank and the units.

For residuals J d with unit variance and equalities C d = 0, it is Z (Z'J'JZ)^- Z', where the columns of Z span the null
space of C. An entry of d is determined if it is zero in every direction that changes neither J d nor C d. The
variances of such entries are the same for every generalised inverse, so the one is taken that holds dependent
columns at zero.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, solve_triangular, svd

from sensbilevel.numerics.arrays import Array

SWEEPS = 20  # Each sweep of the equilibration takes about a square root of the imbalance that is left.
LARGEST_LEAK = 1e-2  # No error of the matrix excuses a larger share of an entry in a null vector.


class Covariance(NamedTuple):
    """The answer for residuals of unit variance.

    Attributes:
        matrix: The covariance. It is a generalised inverse, and means nothing for entries that are not determined.
        is_determined: Which entries the residuals and the equalities together determine.
        rank: The number of directions that the equalities leave free and the residuals determine.
    """

    matrix: Array
    is_determined: Array
    rank: int


def covariance(J: Array, C: Array, accuracy: float) -> Covariance:
    """Find the covariance. `accuracy` is the relative error of the matrices, below which nothing counts as rank."""
    size = J.shape[1]
    scaled, column_units = equilibrated(np.vstack([C, J]))
    rank, is_determined = _determined(scaled, accuracy)
    matrix = np.zeros((size, size))
    if not rank:
        return Covariance(matrix, is_determined, 0)

    _, order = qr(scaled, mode="r", pivoting=True)
    basis = order[:rank]
    Z = _null_space(scaled[: len(C), basis], accuracy)
    if Z.size:
        factor = Z @ _inverse_factor(J[:, basis] * column_units[basis] @ Z) * column_units[basis, None]
        matrix[np.ix_(basis, basis)] = factor @ factor.T
    return Covariance(matrix, is_determined, Z.shape[1])


def equilibrated(matrix: Array) -> tuple[Array, Array]:
    """Scale the rows and the columns to about equal lengths, and also return the factors of the columns.

    The columns come first, so their units make no difference at all.
    """
    column_units = np.ones(matrix.shape[1])
    for _ in range(SWEEPS):
        factors = _reciprocals(np.linalg.norm(matrix, axis=0))
        column_units *= factors
        matrix = matrix * factors
        matrix *= _reciprocals(np.linalg.norm(matrix, axis=1))[:, None]
    return matrix, column_units


def _reciprocals(lengths: Array) -> Array:
    return 1 / np.where(lengths > 0, lengths, 1.0)


def _singular_directions(matrix: Array, accuracy: float) -> tuple[Array, Array]:
    """Return the singular values that count, relative to the largest, and the rest of the right singular vectors."""
    if not matrix.any():
        return np.zeros(0), np.eye(matrix.shape[1])
    _, values, directions = svd(matrix, full_matrices=len(matrix) < matrix.shape[1], lapack_driver="gesvd")
    values = values[values > accuracy * values[0]] / values[0]
    return values, directions[len(values) :].T


def _determined(matrix: Array, accuracy: float) -> tuple[int, Array]:
    """Return the rank, and mark the entries that have no share in the null space.

    An error in the matrix turns the null space by up to that error over the least singular value (Wedin's theorem).
    """
    values, null = _singular_directions(matrix, accuracy)
    leak = min(accuracy / values.min(initial=1.0), LARGEST_LEAK)
    return len(values), np.linalg.norm(null, axis=1) <= leak


def _null_space(C: Array, accuracy: float) -> Array:
    """Return a basis of the null space that mixes only the entries which the equalities hold."""
    is_held = C.any(axis=0)
    _, null = _singular_directions(C[:, is_held], accuracy)
    null[np.linalg.norm(null, axis=1) <= accuracy] = 0.0
    mixed = np.zeros((C.shape[1], null.shape[1]))
    mixed[is_held] = null
    return np.hstack([np.eye(C.shape[1])[:, ~is_held], mixed])


def _inverse_factor(A: Array) -> Array:
    """Return W with W W' = inv(A'A). Sorted rows and pivoted columns keep QR accurate under very unequal weights."""
    heaviest_first = np.argsort(-np.abs(A).max(axis=1), kind="stable")
    R, order = qr(A[heaviest_first], mode="r", pivoting=True)
    size = A.shape[1]
    W = np.empty((size, size))
    W[order] = solve_triangular(R[:size], np.eye(size))
    return W
