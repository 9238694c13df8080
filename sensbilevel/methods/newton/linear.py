"""Solutions of the Newton equation W d = -Phi: LAPACK for small systems, sparse LU for large ones."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from sensbilevel.methods.newton.system import System
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.matrices import SparseLU

RANK_TOLERANCE = 1e-10  # Singular values below this share of the largest count as zero.
REFINEMENTS = 2  # These steps on a sparse solution remove the error of loose pivoting, or of the shift.


class DenseEquation:
    """Solves the Newton equation at the system's last linearisation."""

    def __init__(self, system: System) -> None:
        self._size = system.size
        self._phi = system.residual
        self._W = system.nonzeros.reshape((system.size, system.size), order="F")
        self._work = int(lapack.dgelsy_lwork(system.size, system.size, 1, RANK_TOLERANCE)[0])

    def solve(self) -> Array | None:
        """Return the solution, or None where the factorisation meets a zero pivot."""
        _, _, solution, zero_pivot = lapack.dgesv(self._W, self._phi)
        return None if zero_pivot else -solution

    def solve_singular(self) -> Array | None:
        """Return the shortest d that minimises |W d + Phi|."""
        free_columns = np.zeros(self._size, dtype=np.int32)
        return -lapack.dgelsy(self._W, self._phi, free_columns, RANK_TOLERANCE, self._work)[1]


class SparseEquation:
    """Solves the same equation without forming any dense matrix."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._factorise = SparseLU(system.pattern(system.nonzeros))
        signs = np.where(np.arange(system.size) < system.y.stop, 1.0, -1.0)  # L is minimised in (x, y) alone.
        self._shift = sp.diags(RANK_TOLERANCE * signs)

    def solve(self) -> Array | None:
        """Return the solution, or None where the factorisation fails."""
        W = self._system.pattern(self._system.nonzeros)
        return self._refined(W, W)

    def solve_singular(self) -> Array | None:
        """Iterate with a slightly shifted W. These proximal steps reach a solution wherever there is one."""
        W = self._system.pattern(self._system.nonzeros)
        return self._refined(W, W + np.abs(W.data).max(initial=1.0) * self._shift)

    def _refined(self, W: sp.csc_matrix, approximation: sp.csc_matrix) -> Array | None:
        """Solve with the approximation of W, and refine the answer against W itself."""
        solve = self._factorise(approximation)
        if solve is None:
            return None
        right = -self._system.residual
        direction = solve(right)
        for _ in range(REFINEMENTS):
            direction += solve(right - W @ direction)
        return direction
