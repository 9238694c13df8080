"""Solve with a sparse symmetric matrix that may be singular.

A *probe* is a random vector of its null space. With probability one, a linear function vanishes on that space if it
does so on a probe. That takes a few solves, where a basis might take thousands.
"""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse as sp

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.matrices import SparseLU
from sensbilevel.numerics.sizes import LARGEST_DENSE_MATRIX
from sensbilevel.numerics.tolerances import ROUNDING

SHIFT = 1e-10  # A smaller eigenvalue counts as zero. That is above the error of a polished point.
FILTERINGS = 4  # Each one shrinks the part of an eigenvalue s by SHIFT / s.
MOVES = 1e-6  # An entry of a probe above this is no rounding error.
BATCH_ENTRIES = 2**21  # Right sides are solved for in batches of this many entries, which bounds the memory.
PROBES = 2  # One random vector could be small in some entry by chance.
DENSE_ROOTS = 0.5  # A price that many followers see fills the factors from so many roots of the size on.
FIRST_PROBES = 16  # The search for a basis begins with so many.
IN_BASIS = 1e-3  # The singular values of the probes are of order one in the null space, and otherwise rounding errors.


class Inverse(ABC):
    """A generalised inverse of a symmetric matrix K of this `size`."""

    size: int

    @abstractmethod
    def solve(self, right: Array) -> Array:
        """Return a solution for each column, which must lie in the range of K."""

    @abstractmethod
    def null_part(self, vectors: Array) -> Array:
        """Project each column on the null space of K."""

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

    def probes(self, count: int = PROBES) -> Array:
        """Return random vectors of the null space as columns. What is orthogonal to them is so to all of it."""
        return self.null_part(np.random.default_rng(0).standard_normal((self.size, count)))


class Pseudoinverse(Inverse):
    """The pseudoinverse of K, whose entries must be of order one, from one factorisation of K + i SHIFT.

    That matrix is regular whatever the signs of K's eigenvalues s. The real part of its inverse has the eigenvalues
    s / (s² + SHIFT²), which are 1 / s on the range of K and zero on its null space.
    """

    def __init__(self, K: Any) -> None:
        self._K = sp.csr_matrix(K)
        self.size = K.shape[0]
        shifted = sp.csc_matrix(K + 1j * SHIFT * sp.identity(self.size))
        dense_roots = DENSE_ROOTS if self.size > LARGEST_DENSE_MATRIX else np.inf
        solve = SparseLU(shifted, dense_roots)(shifted) if self.size else np.copy
        assert solve is not None
        self._solve = solve

    def solve(self, right: Array) -> Array:
        """Return the shortest solution for each column, which must lie in the range of K."""
        solution = self._solve(right + 0j).real
        return solution + self._solve(right - self._K @ solution + 0j).real

    def null_part(self, vectors: Array) -> Array:
        """Project each column on the null space of K."""
        projected = vectors + 0j
        for _ in range(FILTERINGS):
            projected = 1j * SHIFT * self._solve(projected)
        return projected.real


class ReducedInverse(Inverse):
    """Solves with [[W, A'], [A, 0]] in the null space of A, so that a dense W is multiplied by but never factorised."""

    def __init__(self, W: Any, of_rows: Pseudoinverse, basis: Array) -> None:
        """`of_rows` is the pseudoinverse of that matrix without W, and `basis` spans the null space of A."""
        self._W = W
        self._of_rows = of_rows
        self.size = of_rows.size
        curved = basis.T @ (W @ basis)
        curvatures, directions = np.linalg.eigh(curved)
        directions = basis @ directions
        # A curvature is zero if its own terms cancel, and not if it is merely weaker than another.
        terms = np.einsum("ij,ij->j", np.abs(directions), abs(W) @ np.abs(directions))
        is_flat = np.abs(curvatures) <= np.maximum(SHIFT * terms, ROUNDING * np.abs(curvatures).max(initial=1))
        self._curved = directions[:, ~is_flat] / np.sqrt(np.abs(curvatures[~is_flat]))
        self._signs = np.sign(curvatures[~is_flat])
        self._flat = np.linalg.qr(self._with_multipliers(directions[:, is_flat], 0.0))[0]

    def _with_multipliers(self, steps: Array, forces: Any) -> Array:
        """Return the steps, followed by the multipliers that balance them against the forces."""
        size = len(steps)
        right = np.zeros((self.size, *steps.shape[1:]))
        right[:size] = forces - self._W @ steps
        solution = self._of_rows.solve(right) if right.size else right
        solution[:size] = steps
        return solution

    def solve(self, right: Array) -> Array:
        size = self._W.shape[0]
        of_rows = right.copy()
        of_rows[:size] = 0
        steps = self._of_rows.solve(of_rows)[:size]
        steps += (self._curved * self._signs) @ (self._curved.T @ (right[:size] - self._W @ steps))
        return self._with_multipliers(steps, right[:size])

    def null_part(self, vectors: Array) -> Array:
        of_rows = vectors.copy()
        of_rows[: self._W.shape[0]] = 0
        return self._of_rows.null_part(of_rows) + self._flat @ (self._flat.T @ vectors)


def null_basis(of_rows: Pseudoinverse, size: int, most: int) -> Array | None:
    """Return an orthonormal basis of the null space of A, which has `size` columns, if `most` vectors suffice."""
    count = FIRST_PROBES
    while True:
        vectors, lengths, _ = np.linalg.svd(of_rows.probes(count)[:size], full_matrices=False)
        rank = int((lengths > IN_BASIS).sum())
        if rank <= count - PROBES:
            return vectors[:, :rank]
        if count > most:
            return None
        count *= 2


def is_moved(probes: Array) -> Array:
    """Mark the rows in which some probe is not zero."""
    return np.abs(probes).max(axis=1, initial=0) > MOVES
