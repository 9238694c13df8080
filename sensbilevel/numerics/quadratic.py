"""The one matrix form of linear and quadratic programs, with or without integer variables."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.limits import Limits

WIDEST_ROW = 1e6  # Of a row's coefficients, those that are further below its largest give way to engines' tolerances.


@dataclass(frozen=True, eq=False)
class QuadraticProgram:
    """The program

        minimise    v'Qv / 2 + c'v + constant
        subject to  limits.lower <= (v, Av) <= limits.upper,  and v[integer] whole.

    Each operation returns a new program, which shares the arrays that it leaves as they are. So an array must not be
    changed once it is part of a program, and an engine may take the same object A to mean the same rows.

    Attributes:
        Q: The symmetric Hessian, a sparse matrix in CSR form. It has no entry in a linear program.
        c: The cost vector.
        A: The rows, a sparse matrix in CSR form. For `LinearSolver` any sparse or dense matrix will do.
        limits: The bounds on v, followed by the limits of Av.
        integer: A mask of the entries of v that take whole values only.
        constant: The objective's value at v = 0.
    """

    Q: Any
    c: Array
    A: Any
    limits: Limits
    integer: Array
    constant: float = 0.0

    @property
    def size(self) -> int:
        """The number of variables."""
        return len(self.c)

    @property
    def is_linear(self) -> bool:
        """Whether the objective has no quadratic term."""
        return not self.Q.data.any()

    @property
    def bounds(self) -> Limits:
        """The limits of v."""
        return self.limits.at(slice(self.size))

    @property
    def row_limits(self) -> Limits:
        """The limits of Av."""
        return self.limits.at(slice(self.size, None))

    @property
    def largest_cost(self) -> float:
        """The largest magnitude among the entries of c and Q."""
        return max(max_norm(self.c), max_norm(self.Q.data))

    def is_finite(self) -> bool:
        """Return whether the objective and the matrix are free of infinities and NaN."""
        return bool(np.isfinite(self.constant + self.c.sum() + self.Q.sum() + self.A.sum()))

    def value(self, v: Array) -> float:
        """Return the objective at v."""
        return float(v @ (self.Q @ v / 2 + self.c)) + self.constant

    def activities(self, v: Array) -> Array:
        """Return (v, Av), which is laid out like the limits."""
        return np.concatenate([v, self.A @ v])

    def violation(self, v: Array) -> float:
        """Return the largest amount by which v misses a bound or a row. Integrality is not looked at."""
        return float(self.limits.excess(self.activities(v)).max())

    def coefficient_ranges(self) -> tuple[Array, Array]:
        """Return the smallest and the largest magnitude among each row's nonzeros, or inf and 0 if it has none."""
        magnitudes = abs(sp.csr_matrix(self.A))
        magnitudes.eliminate_zeros()
        count = magnitudes.shape[0]
        rows = np.repeat(np.arange(count), np.diff(magnitudes.indptr))
        smallest = np.full(count, np.inf)
        largest = np.zeros(count)
        np.minimum.at(smallest, rows, magnitudes.data)
        np.maximum.at(largest, rows, magnitudes.data)
        return smallest, largest

    def with_cost(self, c: Array) -> "QuadraticProgram":
        """Return the program with another cost vector."""
        return QuadraticProgram(self.Q, c, self.A, self.limits, self.integer, self.constant)

    def within(self, limits: Limits) -> "QuadraticProgram":
        """Return the program with other limits."""
        return QuadraticProgram(self.Q, self.c, self.A, limits, self.integer, self.constant)

    def with_rows(self, A: Any, limits: Limits) -> "QuadraticProgram":
        """Return the program with further rows, which have these limits."""
        stacked = sp.vstack([sp.csr_matrix(self.A), sp.csr_matrix(A)], "csr")
        return replace(self, A=stacked, limits=self.limits.followed_by(limits))

    def with_columns(self, A: Any, bounds: Limits) -> "QuadraticProgram":
        """Return the program with further continuous variables, which have these columns and cost nothing."""
        count = A.shape[1]
        return QuadraticProgram(
            Q=sp.block_diag([self.Q, _zero_hessian(count)], "csr"),
            c=np.append(self.c, np.zeros(count)),
            A=sp.hstack([self.A, A], "csr"),
            limits=self.bounds.followed_by(bounds).followed_by(self.row_limits),
            integer=np.append(self.integer, np.zeros(count, bool)),
            constant=self.constant,
        )

    def part(self, variables: Array | slice, rows: Array | slice) -> "QuadraticProgram":
        """Return the program in these variables and rows alone, with the other variables at zero."""
        return QuadraticProgram(
            Q=self.Q[variables][:, variables],
            c=self.c[variables],
            A=self.A[rows][:, variables],
            limits=self.bounds.at(variables).followed_by(self.row_limits.at(rows)),
            integer=self.integer[variables],
            constant=self.constant,
        )

    def in_units(self, units: Array) -> "QuadraticProgram":
        """Return the program in the variables v / units. The `integer` entries are whole in the new units."""
        D = sp.diags(units)
        return replace(
            self,
            Q=self.Q if self.is_linear else sp.csr_matrix(D @ self.Q @ D),
            c=self.c * units,
            A=sp.csr_matrix(self.A @ D),
            limits=self.bounds.over(units).followed_by(self.row_limits),
        )

    def objective_over(self, unit: float) -> "QuadraticProgram":
        """Return the program with its objective divided by a positive unit."""
        return replace(self, Q=self.Q / unit, c=self.c / unit, constant=self.constant / unit)

    def around(self, origin: Array) -> "QuadraticProgram":
        """Return the program in the variables v - origin. The origin must be whole in the `integer` entries."""
        limits = self.limits.minus(self.activities(origin))
        return replace(self, c=self.c + self.Q @ origin, limits=limits, constant=self.value(origin))

    def balanced(self) -> "QuadraticProgram":
        """Return the program with each row scaled by a power of two, so that its smallest coefficient is about 1.

        An engine's tolerance on a row is absolute. Scaling by the largest coefficient would let a big M widen it.
        """
        smallest, largest = self.coefficient_ranges()
        wanted = np.where(largest > 0, np.maximum(smallest, largest / WIDEST_ROW), 1.0)
        return self.rows_over(nearest_power_of_two(wanted))

    def rows_over(self, units: Array) -> "QuadraticProgram":
        """Return the program with its rows divided by these positive units."""
        A = sp.csr_matrix(sp.diags(1 / units) @ self.A)
        return replace(self, A=A, limits=self.bounds.followed_by(self.row_limits.over(units)))


def linear_program(
    c: Array, A: Any, limits: Limits, integer: Array | None = None, constant: float = 0.0
) -> QuadraticProgram:
    """Return the program with Q = 0. Without `integer`, all its variables are continuous."""
    if integer is None:
        integer = np.zeros(len(c), bool)
    return QuadraticProgram(_zero_hessian(len(c)), c, A, limits, integer, constant)


def nearest_power_of_two(sizes: Array) -> Array:
    """Return the powers of two that are nearest by ratio. Scaling by them makes no rounding error."""
    return np.exp2(np.round(np.log2(sizes)))


@lru_cache(maxsize=64)
def _zero_hessian(size: int) -> Any:
    """Return the empty square matrix. It is shared, since making one takes as long as a small warm LP does."""
    return sp.csr_matrix((size, size))
