"""Solutions of the Newton equation W d = -Phi: LAPACK for small systems, sparse LU for large ones."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from sensbilevel.methods.newton.system import System
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.matrices import SparseLU

RANK_TOLERANCE = 1e-10  # singular values below this share of the largest count as zero
REFINEMENTS = 2  # of a sparse solution, to remove the error of loose pivoting or of the shift


class DenseEquation:
    """The Newton equation at the system's last linearisation."""

    def __init__(self, system: System) -> None:
        self._size, self._phi = system.size, system.residual
        self._W = system.nonzeros.reshape((system.size, system.size), order="F")
        self._work = int(lapack.dgelsy_lwork(system.size, system.size, 1, RANK_TOLERANCE)[0])

    def solve(self) -> Array | None:
        """The solution, or None where the factorisation meets a zero pivot."""
        _, _, solution, zero_pivot = lapack.dgesv(self._W, self._phi)
        return None if zero_pivot else -solution

    def solve_singular(self) -> Array | None:
        """The shortest d that minimises |W d + Phi|."""
        free_columns = np.zeros(self._size, dtype=np.int32)
        return -lapack.dgelsy(self._W, self._phi, free_columns, RANK_TOLERANCE, self._work)[1]


class SparseEquation:
    """As `DenseEquation`, without any dense matrix."""

    def __init__(self, system: System) -> None:
        self._system = system
        self._factorise = SparseLU(system.pattern(system.nonzeros))
        signs = np.where(np.arange(system.size) < system.y.stop, 1.0, -1.0)  # L is minimised in (x, y) alone
        self._shift = sp.diags(RANK_TOLERANCE * signs)

    def solve(self) -> Array | None:
        W = self._system.pattern(self._system.nonzeros)
        return self._refined(W, W)

    def solve_singular(self) -> Array | None:
        """Proximal iterations, which reach a solution where there is one."""
        W = self._system.pattern(self._system.nonzeros)
        return self._refined(W, W + np.abs(W.data).max(initial=1.0) * self._shift)

    def _refined(self, W: sp.csc_matrix, approximation: sp.csc_matrix) -> Array | None:
        solve, right = self._factorise(approximation), -self._system.residual
        if solve is None:
            return None
        direction = solve(right)
        for _ in range(REFINEMENTS):
            direction += solve(right - W @ direction)
        return direction
