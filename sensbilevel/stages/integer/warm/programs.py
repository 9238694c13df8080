"""Warm linear and quadratic programs whose matrix is affine in the leader's integers."""

from typing import Any, NamedTuple

import daqp
import numpy as np
import scipy.sparse as sp

from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.tolerances import CANCELLED, FEASIBLE
from sensbilevel.prove.parametric.rows import Products
from sensbilevel.runtime import clock
from sensbilevel.solvers.daqp_codes import EQUALITY, NO_LIMIT
from sensbilevel.solvers.highs import STATUSES, HighsModel
from sensbilevel.solvers.solution import Verdict

CALL_WORK = 0.25  # The overhead of a solve, in nodes of a small tree.
ENTRIES_PER_NODE = 2000  # So many entries of the matrix add one node to that.
PROXIMAL_ACCURACY = 1e-12  # The proximal steps on a singular Hessian end once they are this short.


class Optimum(NamedTuple):
    """The end of one solve. Both arrays are laid out like the limits, and are empty unless it is optimal.

    Attributes:
        activities: the variables, followed by the rows.
        multipliers: positive at an upper limit, and negative at a lower one.
    """

    status: Verdict
    activities: Array = np.zeros(0)
    multipliers: Array = np.zeros(0)


class AffineMatrix:
    """The matrix A, with weight * x[factor] added at the place (row, variable) of each product."""

    def __init__(self, A: Any, products: Products) -> None:
        self.A = sp.csr_matrix(A)
        self.products = products

    def dense_at(self, x: Array) -> Array:
        """Return the matrix at x."""
        row, factor, variable, weight = self.products
        matrix = self.A.toarray()
        np.add.at(matrix, (row, variable), weight * x[factor])
        return matrix

    def transposed(self) -> "AffineMatrix":
        """Return the transpose."""
        products = self.products
        return AffineMatrix(self.A.T, products._replace(row=products.variable, variable=products.row))

    def above(self, other: "AffineMatrix") -> "AffineMatrix":
        """Return the matrix with the rows of the other appended."""
        lowered = other.products._replace(row=other.products.row + self.A.shape[0])
        products = Products(*map(np.append, self.products, lowered))
        return AffineMatrix(sp.vstack([self.A, other.A]), products)

    def scaled(self, row_factors: Array, column_factors: Array) -> "AffineMatrix":
        """Return the matrix with each row and each column multiplied by its factor."""
        A = self.A.copy()
        A.data = A.data * np.repeat(row_factors, np.diff(A.indptr)) * column_factors[A.indices]
        row, _, variable, weight = self.products
        return AffineMatrix(A, self.products._replace(weight=weight * row_factors[row] * column_factors[variable]))


class AffineLP:
    """One instance of the simplex method, which keeps its basis from one x to the next. `work` counts its solves."""

    def __init__(self, matrix: AffineMatrix) -> None:
        self._model = HighsModel()
        self._model.set_matrix(matrix.A)
        self._products = matrix.products
        places = np.column_stack([matrix.products.row, matrix.products.variable])
        self._places, place_of_product = np.unique(places, axis=0, return_inverse=True)
        self._place_of_product = place_of_product.ravel()
        self._constants = np.array([matrix.A[row, column] for row, column in self._places])
        self._entries = self._constants
        self._cost: Array | None = None
        self._work_per_solve = CALL_WORK + matrix.A.nnz / ENTRIES_PER_NODE
        self.work = 0.0

    def move_to(self, x: Array) -> None:
        """Change those entries of the matrix that differ at x."""
        if not self._entries.size:
            return
        terms = self._products.weight * x[self._products.factor]
        entries = self._constants + np.bincount(self._place_of_product, terms)
        entries[np.abs(entries) <= CANCELLED * np.abs(self._constants)] = 0.0
        for place in np.flatnonzero(entries != self._entries):
            row, column = self._places[place]
            self._model.highs.changeCoeff(row, column, entries[place])
        self._entries = entries

    def minimise(self, cost: Array, limits: Limits) -> Optimum:
        """Solve from the last basis."""
        model = self._model
        if cost is not self._cost:
            model.set_cost(cost)
            self._cost = cost
        model.set_limits(limits)
        self.work += self._work_per_solve
        status = STATUSES.get(model.run(), "failed")
        if status == "failed":  # A warm basis can be too ill-conditioned to go on from.
            model.highs.clearSolver()
            status = STATUSES.get(model.run(), "failed")
        if status != "optimal":
            return Optimum(status)
        found = model.highs.getSolution()
        return Optimum(status, np.array(found.col_value + found.row_value), -np.array(found.col_dual + found.row_dual))


class AffineQP:
    """A convex quadratic program on DAQP, whose answer counts only if it meets the KKT conditions."""

    def __init__(self, Q: Array, matrix: AffineMatrix) -> None:
        self._Q = Q
        self._matrix = matrix
        self._work_per_solve = CALL_WORK + len(Q) * (len(Q) + matrix.A.shape[0]) / ENTRIES_PER_NODE
        self.work = 0.0

    def minimise(self, x: Array, cost: Array, limits: Limits) -> Optimum:
        """Return the optimum at x. A program that has none is "failed", whatever the cause."""
        clock.check()
        self.work += self._work_per_solve
        A = self._matrix.dense_at(x)
        lower, upper = np.clip(limits, -NO_LIMIT, NO_LIMIT)
        kinds = np.where(lower == upper, EQUALITY, 0).astype(np.intc)
        y, _, flag, info = daqp.solve(
            self._Q, cost, A, upper, lower, kinds, primal_tol=CANCELLED, eta_prox=PROXIMAL_ACCURACY
        )
        if flag <= 0:
            return Optimum("failed")
        activities = np.append(y, A @ y)
        multipliers = np.array(info["lam"])
        residual = cost + self._Q @ y + multipliers[: len(y)] + multipliers[len(y) :] @ A
        slack = np.where(multipliers > 0, upper - activities, activities - lower)
        errors = [residual, limits.excess(activities), np.minimum(slack, np.abs(multipliers))]
        if not max_norm(np.concatenate(errors)) <= FEASIBLE:
            return Optimum("failed")
        return Optimum("optimal", activities, multipliers)
