"""A large program's values and derivatives at one point, as sparse matrices."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse as sp

from sensbilevel.numerics import sizes
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.saddle import sparse_solver
from sensbilevel.solvers.solution import Scale
from sensbilevel.symbolic.coefficients import compiled, with_values
from sensbilevel.symbolic.derivatives import Derivatives
from sensbilevel.symbolic.evaluation import Pattern, fills_in


class SparseFunctions:
    """What is compiled once for a program, whatever its units and the values of its coefficients.

    Attributes:
        values: The function (v, p, lam) -> the objective, the rows and the gradient of the Lagrangian.
        matrices: The function (v, p, lam) -> the Hessian of the Lagrangian and the Jacobian of the rows.
        patterns: The sparsity of these two matrices.
        heavy: Whether the Hessian is expensive.
    """

    def __init__(self, v: Any, p: Any, objective: Any, rows: Any, coefficients: Any, derivatives: Derivatives) -> None:
        H = derivatives.H
        J = derivatives.J
        inputs = [v, p, derivatives.lam]
        values = [ca.densify(part) for part in (objective, rows, derivatives.dual)]
        self.derivatives = derivatives
        self.values = compiled("values", inputs, values, coefficients)
        self.matrices = compiled("matrices", inputs, [H, J], coefficients)
        self.patterns = Pattern(H), Pattern(J)
        self.heavy = H.nnz() > sizes.SPARSE_COLUMN * v.numel() and fills_in(H, derivatives.dual)


class BoundSparse(NamedTuple):
    """A program's functions, and one problem's values of their coefficients."""

    functions: SparseFunctions
    coefficients: Array

    @property
    def patterns(self) -> tuple[Pattern, Pattern]:
        """The sparsity of the Hessian and of the Jacobian."""
        return self.functions.patterns


class SparsePoint:
    """Evaluates a program in given units. One factorisation serves a Newton step, the adjoint and later solves.

    Attributes:
        H, J: The matrices of the last linearisation.
        factorisations: How many KKT matrices have been factorised.
    """

    def __init__(self, program: BoundSparse, scale: Scale) -> None:
        self._values = with_values(program.functions.values, program.coefficients)
        self._matrices = with_values(program.functions.matrices, program.coefficients)
        self._scale = scale
        self._H_pattern, self._J_pattern = program.patterns
        self.n = self._H_pattern.shape[0]
        self._v_units, self._row_units = np.split(scale.entries, [self.n])

        # These factors bring each nonzero into the scaled units.
        self._H_factors = self._v_units[self._H_pattern.rows] * self._v_units[self._H_pattern.columns] / scale.objective
        self._J_factors = self._v_units[self._J_pattern.columns] / self._row_units[self._J_pattern.rows]

        self._nonzeros: list[Array] = []
        self._factored: tuple[Array, Callable[[Array], Array]] | None = None  # the free entries, and their solver
        self.factorisations = 0

    @cached_property
    def is_curved(self) -> Array:
        """For each variable, whether the Hessian has an entry in its column."""
        return np.bincount(self._H_pattern.columns, minlength=self.n) > 0

    def _unscaled(self, v: Array, p: Array, lam: Array) -> tuple[Array, Array, Array]:
        """The arguments of the compiled functions, which take the multipliers of the rows only."""
        return v * self._v_units, p * self._scale.p, lam[self.n :] * self._scale.objective / self._row_units

    def evaluate(self, v: Array, p: Array, lam: Array) -> tuple[float, Array, Array]:
        """The objective, the rows, and the gradient of the objective plus the rows times their multipliers."""
        value, rows, dual = self._values(*self._unscaled(v, p, lam))
        unit = self._scale.objective
        return float(value[0]) / unit, rows / self._row_units, dual * self._v_units / unit

    def linearise(self, v: Array, p: Array, lam: Array) -> tuple[sp.csc_matrix, sp.csc_matrix]:
        """The Lagrangian's Hessian and the rows' Jacobian. They are the same objects while they do not change."""
        nonzeros = self._matrices(*self._unscaled(v, p, lam))
        if not (self._nonzeros and all(map(np.array_equal, nonzeros, self._nonzeros))):
            self._nonzeros = [array.copy() for array in nonzeros]
            self.H = self._H_pattern(nonzeros[0] * self._H_factors)
            self.J = self._J_pattern(nonzeros[1] * self._J_factors)
            self._factored = None
        return self.H, self.J

    def back_solve(self, free: Array, right: Array) -> Array:
        """Solve the KKT system of the last linearisation on the `free` variables and rows. The rest is zero."""
        answer = np.zeros(right.shape)
        if not free.any():
            return answer
        if self._factored is None or not np.array_equal(free, self._factored[0]):
            self._factored = None  # The old factors make room for the new.
            columns = free[: self.n]
            rows = free[self.n :]
            self._factored = free.copy(), sparse_solver(self.H[:, columns][columns], self.J[:, columns][rows])
            self.factorisations += 1
        answer[free] = self._factored[1](right[free])
        return answer
