"""A large program's values and derivatives at one point, as sparse matrices."""

from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.saddle import sparse_solver
from sensbilevel.solvers.solution import Scale
from sensbilevel.symbolic.derivatives import Derivatives
from sensbilevel.symbolic.evaluation import Buffered, Pattern, fills_in


class SparseFunctions:
    """What is compiled once for a program, whatever its units."""

    def __init__(self, v: Any, p: Any, objective: Any, rows: Any) -> None:
        self.symbolic = Derivatives(v, p, objective, rows)
        lam, dual, H, J = self.symbolic.lam, self.symbolic.dual, self.symbolic.H, self.symbolic.J
        self.heavy = H.nnz() > 10 * v.numel() and fills_in(H, dual)
        self.values = ca.Function("values", [v, p, lam], [ca.densify(part) for part in (objective, rows, dual)])
        self.derivatives = ca.Function("derivatives", [v, p, lam], [H, J])
        self.patterns = Pattern(H), Pattern(J)


class SparsePoint:
    """One factorisation serves a Newton step, the adjoint and later solves."""

    def __init__(self, functions: SparseFunctions, scale: Scale) -> None:
        self._values, self._derivatives = Buffered(functions.values), Buffered(functions.derivatives)
        self._patterns, self._scale = functions.patterns, scale
        H, J = functions.patterns
        self.n = H.shape[0]
        v, rows = self._units = np.split(scale.entries, [self.n])
        self._weights = v[H.rows] * v[H.columns] / scale.objective, v[J.columns] / rows[J.rows]
        self._nonzeros: list[Array] = []
        self._factored: tuple[Array, Any] | None = None
        self.factorisations = 0

    def _unscaled(self, v: Array, p: Array, lam: Array) -> tuple[Array, Array, Array]:
        return v * self._units[0], p * self._scale.p, lam[self.n :] * self._scale.objective / self._units[1]

    def evaluate(self, v: Array, p: Array, lam: Array) -> tuple[float, Array, Array]:
        """The objective, the rows, and the gradient of the objective plus the rows times their multipliers."""
        value, rows, dual = self._values(*self._unscaled(v, p, lam))
        unit = self._scale.objective
        return float(value[0]) / unit, rows / self._units[1], dual * self._units[0] / unit

    def linearise(self, v: Array, p: Array, lam: Array) -> tuple[sp.csc_matrix, sp.csc_matrix]:
        """The Lagrangian's Hessian and the rows' Jacobian; the same objects for as long as they do not change."""
        nonzeros = self._derivatives(*self._unscaled(v, p, lam))
        if not (self._nonzeros and all(map(np.array_equal, nonzeros, self._nonzeros))):
            self._nonzeros = [array.copy() for array in nonzeros]
            self.H, self.J = (form(array * by) for form, array, by in zip(self._patterns, nonzeros, self._weights))
            self._factored = None
        return self.H, self.J

    def back_solve(self, free: Array, right: Array) -> Array:
        """Solve the KKT system of the last linearisation on the `free` variables and rows; the rest is zero."""
        answer = np.zeros(right.shape)
        if not free.any():
            return answer
        if self._factored is None or not np.array_equal(free, self._factored[0]):
            columns, rows = free[: self.n], free[self.n :]
            self._factored = free.copy(), sparse_solver(self.H[:, columns][columns], self.J[:, columns][rows])
            self.factorisations += 1
        answer[free] = self._factored[1](right[free])
        return answer
