"""The values and derivatives of a program over dense data, at one point."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.saddle import dense_solve, sparse_solver
from sensbilevel.numerics.sizes import MOST_ELIMINATED_ROWS
from sensbilevel.solvers.gram.layout import Layout
from sensbilevel.solvers.gram.matrices import GramHessian, Slopes, jacobian
from sensbilevel.solvers.gram.normal import NormalEquations
from sensbilevel.solvers.gram.systems import NewtonSystems
from sensbilevel.solvers.solution import Scale
from sensbilevel.solvers.sparse import SparsePoint
from sensbilevel.solvers.sqp.point import DensePoint
from sensbilevel.symbolic.coefficients import compiled, with_values
from sensbilevel.symbolic.products.form import ProductForm

ACCURACY = 1e-9  # Iterations leave this relative residual in an adjoint, which is below what any test of it can see.


class GramFunctions:
    """What is compiled once for a program, whatever its units and the values of its coefficients.

    Attributes:
        values: The function (v, p, lam) -> the objective, the rows and the gradient of the Lagrangian.
    """

    def __init__(self, v: Any, p: Any, objective: Any, rows: Any, coefficients: Any, product_form: ProductForm) -> None:
        lam = ca.MX.sym("lam", rows.numel())
        dual = ca.gradient(objective + ca.dot(lam, rows), v)
        self.values = compiled("values", [v, p, lam], list(map(ca.densify, (objective, rows, dual))), coefficients)
        self.layout = Layout(product_form)


class BoundGram:
    """A program's functions, one problem's values of their coefficients, and the tiles that depend on those alone."""

    def __init__(self, functions: GramFunctions, coefficients: Array) -> None:
        self.functions = functions
        self.coefficients = coefficients
        self.constant_tiles: dict[int, Array] = {}


class GramPoint(SparsePoint):
    """Evaluates a program in given units. Its Hessian is written out only for those who call `linearise`.

    Attributes:
        hessian, J: The derivatives of the last linearisation.
        systems: The solver of systems with that Hessian.
    """

    def __init__(self, program: BoundGram, scale: Scale, remembers: bool = False) -> None:
        """`remembers` is as for `NewtonSystems`."""
        self._program = program
        self._layout = program.functions.layout
        self._values = with_values(program.functions.values, program.coefficients)
        self._matrices = with_values(self._layout.product_form.function, program.coefficients)
        self._scale = scale
        self.n = self._layout.n
        self._v_units, self._row_units = np.split(scale.entries, [self.n])
        self._hessian_units = self._v_units / np.sqrt(scale.objective)
        self._nonzeros: list[Array] = []
        self._saddle: tuple[GramHessian, sp.csc_matrix, Array, Any] | None = None  # a KKT system, and its solver
        self._equations: NormalEquations | None = None
        self.systems = NewtonSystems(remembers)

    def differentiate(self, v: Array, p: Array, lam: Array) -> tuple[GramHessian, sp.csc_matrix]:
        """The Hessian as an operator, and the rows' Jacobian. They are the same objects while they do not change."""
        nonzeros = self._matrices(*self._unscaled(v, p, lam))
        is_same = [False] * len(nonzeros)
        if self._nonzeros:
            is_same = list(map(np.array_equal, nonzeros, self._nonzeros))
        same_D, same_C, same_S = is_same
        D, C, S = self._nonzeros = [array.copy() for array in nonzeros]
        if not same_S:
            self._slopes = Slopes(self._layout, S)
        if not (same_S and same_D):
            self.hessian = GramHessian(self._slopes, D, self._hessian_units, self._program.constant_tiles)
        if not (same_S and same_C):
            self.J = jacobian(self._slopes, C, self._row_units, self._v_units)
        return self.hessian, self.J

    def linearise(self, v: Array, p: Array, lam: Array) -> tuple[sp.csc_matrix, sp.csc_matrix]:
        hessian, J = self.differentiate(v, p, lam)
        return hessian.explicit, J

    def back_solve(self, free: Array, right: Array) -> Array:
        n = self.n
        answer = np.zeros(right.shape)
        solution = None
        if not free[n:].any():
            solution = self.systems.solve(self.hessian, free[:n], right[:n], ACCURACY)
            if solution is not None:
                answer[:n] = solution
                return answer
        elif free[n:].sum() <= MOST_ELIMINATED_ROWS:
            solution = self._by_elimination(free, right)
        if solution is not None:
            return solution
        if not self._layout.can_form:
            return answer + np.nan
        return self._saddle_solver(free)(right)

    def normal_equations(self) -> NormalEquations:
        """The elimination that suits the last linearisation."""
        if self._equations is None or not self._equations.serves(self.hessian.explicit, self.J):
            self._equations = NormalEquations(self.hessian.explicit, self.J)
        return self._equations

    def _by_elimination(self, free: Array, right: Array) -> Array | None:
        """Solve for the multipliers by the Schur complement A H^-1 A'. None unless H is definite where v is free."""
        n = self.n
        layout = self._layout
        has_cholesky = layout.has_dense_blocks or layout.suits_face(free[:n])
        if layout.can_form and not has_cholesky:
            return None
        rows = n + np.flatnonzero(free[n:])
        A = self.J[rows - n].toarray()
        columns = np.column_stack([A.T, right[:n]])
        if has_cholesky:
            factors = self.systems.factors(self.hessian, free[:n])
            solved = factors.solve(columns) if factors.exist and factors.is_regular else None
        else:
            solved = self.systems.solve(self.hessian, free[:n], columns, ACCURACY)
        if solved is None:
            return None
        of_rows = solved[:, : len(rows)]
        unconstrained = solved[:, len(rows) :].reshape(right[:n].shape)
        answer = np.zeros(right.shape)
        answer[rows] = dense_solve(A @ of_rows, A @ unconstrained - right[rows], np.ones(len(rows), bool))
        answer[:n] = unconstrained - of_rows @ answer[rows]
        return answer

    def _saddle_solver(self, free: Array) -> Callable[[Array], Array]:
        """The solver of the whole KKT system: by normal equations for many dense rows, or else by sparse factors."""
        if self._saddle is not None:
            hessian, J, last_free, solver = self._saddle
            if hessian is self.hessian and J is self.J and np.array_equal(free, last_free):
                return solver
        free = free.copy()
        solver = None
        if self._layout.jacobian_tiles and self.J.shape[0] > MOST_ELIMINATED_ROWS and self.normal_equations().fits:
            solver = self.normal_equations().on_active_set(self.hessian.explicit, free)
        if solver is None:
            solver = self._sparse_solver(free)
        self._saddle = self.hessian, self.J, free, solver
        return solver

    def _sparse_solver(self, free: Array) -> Callable[[Array], Array]:
        columns = free[: self.n]
        on_free = sparse_solver(self.hessian.explicit[:, columns][columns], self.J[:, columns][free[self.n :]])

        def solve(right: Array) -> Array:
            answer = np.zeros(right.shape)
            answer[free] = on_free(right[free])
            return answer

        return solve


def derivatives_at(point: DensePoint | SparsePoint, v: Array, p: Array, lam: Array) -> tuple[Any, Any]:
    """Linearise a point of any kind, for a caller that needs the Hessian only in products and in `back_solve`."""
    if isinstance(point, GramPoint):
        return point.differentiate(v, p, lam)
    return point.linearise(v, p, lam)
