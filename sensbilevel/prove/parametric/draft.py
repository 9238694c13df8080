"""A mixed-integer program while it is being written, with products and conditional rows; and its linear form."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import QuadraticProgram, linear_program
from sensbilevel.prove.parametric.conditional import (
    ALWAYS,
    ConditionalRows,
    at_most,
    largest_activities,
    stacked,
    when,
    widened,
)
from sensbilevel.prove.parametric.rows import NO_PRODUCTS, BilinearRows, Products

LARGEST_M = 1e5  # Times a row's largest entry. Beyond it, a binary that is whole to 1e-6 no longer switches the row.


class IndicatorProgram(NamedTuple):
    """A program, and conditional rows with an upper limit alone, for which no moderate big M is known."""

    program: QuadraticProgram
    indicators: ConditionalRows


class Draft:
    """Variables and rows, to which more can be added. The factor of each product is a bounded integer."""

    def __init__(self, bounds: Limits, integer: Array, parts: Sequence[ConditionalRows] = ()) -> None:
        self.bounds = bounds
        self.integer = integer
        self._parts = list(parts)

    @property
    def size(self) -> int:
        """The number of variables so far."""
        return len(self.integer)

    def add_variables(self, bounds: Limits, integer: bool = False) -> Array:
        """Add variables with these bounds, and return their places."""
        places = self.size + np.arange(len(bounds.lower))
        self.bounds = self.bounds.followed_by(bounds)
        self.integer = np.append(self.integer, np.full(len(places), integer))
        return places

    def add_binaries(self, count: int) -> Array:
        """Add binary variables, and return their places."""
        return self.add_variables(Limits(np.zeros(count), np.ones(count)), integer=True)

    def select(self, places: Array) -> Any:
        """Return the matrix that takes these entries of the variables so far."""
        count = len(places)
        return sp.csr_matrix((np.ones(count), places, np.arange(count + 1)), (count, self.size))

    def add(self, rows: ConditionalRows) -> None:
        """Add rows, which may lack the last columns."""
        self._parts.append(rows)

    def require_zero(
        self, A: Any, products: Products = NO_PRODUCTS, switch: Array | int = ALWAYS, state: Array | int = 0
    ) -> None:
        """Add the rows Av + products(v) = 0, perhaps under a condition."""
        zeros = np.zeros(A.shape[0])
        self.add(when(BilinearRows(sp.csr_matrix(A), Limits(zeros, zeros), products), switch, state))

    def linear_form(self, bounds: Limits, Q: Any, c: Array, constant: float) -> IndicatorProgram:
        """Return the program with this objective, which is equivalent to the draft within these bounds.

        The draft's own variables come first. A conditional row gets the least big M that the bounds justify.
        """
        copy = Draft(bounds, self.integer)
        copy._add_without_products(stacked(self._parts, self.size))
        rows = stacked(copy._parts, copy.size)
        rows.rows.A.eliminate_zeros()
        plain = rows.rows.at(np.flatnonzero(rows.switch == ALWAYS))
        conditional = rows.at(np.flatnonzero(rows.switch != ALWAYS)).as_upper_limits()
        with_big_m, indicators = _with_big_m(conditional, copy.bounds)

        added = copy.size - len(c)
        cost = np.append(c, np.zeros(added))
        program = linear_program(cost, plain.A, copy.bounds.followed_by(plain.limits), copy.integer, constant)
        program = replace(program, Q=sp.block_diag([Q, sp.csr_matrix((added, added))], "csr"))
        return IndicatorProgram(program.with_rows(with_big_m.A, with_big_m.limits), indicators)

    def _add_without_products(self, conditional: ConditionalRows) -> None:
        """Each product z * v of a binary becomes a variable, which is 0 if z = 0 and v if z = 1.

        Where v is bounded, the big-M form of those two conditions is McCormick's.
        """
        rows = self._with_binary_factors(conditional.rows)
        row, factor, variable, weight = rows.products
        (switches, variables), pair = np.unique([factor, variable], axis=1, return_inverse=True)
        lower, upper = self.bounds.at(variables)
        products = self.add_variables(Limits(np.minimum(lower, 0), np.maximum(upper, 0)))
        self.require_zero(self.select(products), switch=switches, state=0)
        self.require_zero(self.select(products) - self.select(variables), switch=switches, state=1)
        A = widened(rows.A, self.size) + sp.csr_matrix((weight, (row, products[pair.ravel()])), (rows.count, self.size))
        self.add(replace(conditional, rows=BilinearRows(A, rows.limits)))

    def _with_binary_factors(self, rows: BilinearRows) -> BilinearRows:
        """Write each factor that is not binary as its lower bound plus its binary digits."""
        products = rows.products
        lower, upper = self.bounds.at(products.factor)
        is_binary = (lower == 0) & (upper == 1)
        parts = [products.at(is_binary)]
        for factor in np.unique(products.factor[~is_binary]):
            least, most = (side[factor] for side in self.bounds)
            values = 2.0 ** np.arange(int(most - least).bit_length())
            digits = self.add_binaries(len(values))
            row = self.select(np.array([factor])) - sp.csr_matrix(values[None]) @ self.select(digits)
            self.add(when(BilinearRows(row, Limits(np.array([least]), np.array([least])))))
            own = products.at(products.factor == factor)
            for digit, value in zip(digits, values):
                parts.append(own._replace(factor=np.full(len(own.row), digit), weight=value * own.weight))
        shifts = sp.csr_matrix((lower * products.weight, (products.row, products.variable)), rows.A.shape)
        return BilinearRows(rows.A + shifts, rows.limits, Products(*map(np.concatenate, zip(*parts))))


def _with_big_m(conditional: ConditionalRows, bounds: Limits) -> tuple[BilinearRows, ConditionalRows]:
    """Return the rows a . v <= b + M * |switch - state| where M is moderate, and the other rows as they are."""
    A = conditional.rows.A
    upper = conditional.rows.limits.upper
    violation = largest_activities(conditional, 1 - conditional.state, bounds, conditional) - upper
    M = np.clip(violation, 0, conditional.reach)
    largest_entries = abs(A).max(axis=1).toarray().ravel()
    is_moderate = largest_entries >= M / LARGEST_M
    kept = np.flatnonzero(is_moderate)
    M = M[kept]
    state = conditional.state[kept]
    switches = sp.csr_matrix((M * (2 * state - 1), (np.arange(len(kept)), conditional.switch[kept])), A[kept].shape)
    rows = BilinearRows(A[kept] + switches, at_most(upper[kept] + M * state))
    return rows, conditional.at(np.flatnonzero(~is_moderate))
