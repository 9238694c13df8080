"""Both levels of a problem as a pair of CasADi functions."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.model.checks import Expression, as_objective, as_rows, check_data, compile_function, expanded
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.sizes import DENSE_NODES_PER_VARIABLE, LEAST_VECTORISED_OPERATIONS
from sensbilevel.symbolic.coefficients import NO_VALUES, Shared, function_with_numbers, with_coefficients
from sensbilevel.symbolic.evaluation import inline
from sensbilevel.symbolic.products.vectors import in_vectors

LEADER_PARTS = ("The leader's objective F", "A leader's inequality (G)", "A leader's equality (H)")
FOLLOWER_PARTS = ("The follower's objective f", "A follower's inequality (g)", "A follower's equality (h)")


class Levels(Shared):
    """The functions of the leader and of the follower, without bounds, a start or names.

    Problems that hold the same `Levels` share all symbolic set-up, which hangs on it by `once`. A pickle leaves that
    set-up behind.

    Attributes:
        leader: The function (x, y) -> (F, G, H). If the leader uses shadow prices, their multipliers follow y.
        follower: The function (x, y) -> (f, g, h), or (x, y, s) -> (f, g, h) for a QVI.
        coefficient_count: If it is not zero, both functions take a column of so many coefficients as their last input.
        is_reused: Whether it serves several values of a model's parameters. Whatever is derived from it should then
            keep symbols for the numbers that follow from those values, such as units.
        dense_scalar_operations: If the user wrote a large SX graph in few variables, its size, and otherwise 0.
    """

    def __init__(
        self, leader: ca.Function, follower: ca.Function, coefficient_count: int = 0, is_reused: bool = False
    ) -> None:
        super().__init__()
        self.leader = leader
        self.follower = follower
        self.coefficient_count = coefficient_count
        self.is_reused = is_reused
        self.dense_scalar_operations = 0

    def __reduce__(self) -> Any:
        return Levels, (self.leader, self.follower, self.coefficient_count, self.is_reused)

    @property
    def symbol(self) -> Any:
        """The kind of symbol that the functions are made of."""
        return ca.SX if self.leader.is_a("SXFunction") else ca.MX

    @property
    def is_qvi(self) -> bool:
        """Whether the follower's function takes a test point."""
        return self.follower.n_in() - bool(self.coefficient_count) == 3

    @property
    def multiplier_count(self) -> int:
        """How many of the follower's multipliers the leader's function takes."""
        takes_multipliers = self.leader.n_in() - bool(self.coefficient_count) == 3
        return self.leader.size1_in(2) if takes_multipliers else 0

    def new_symbols(self) -> tuple[list[Expression], list[Expression], Expression]:
        """Symbols for the arguments of the leader, for those of the follower, and for the coefficients."""
        x = self.symbol.sym("x", self.leader.size1_in(0))
        y = self.symbol.sym("y", self.leader.size1_in(1))
        of_leader = [x, y]
        of_follower = [x, y]
        if self.multiplier_count:
            of_leader.append(self.symbol.sym("multipliers", self.multiplier_count))
        if self.is_qvi:
            of_follower.append(self.symbol.sym("s", y.numel()))
        return of_leader, of_follower, self.symbol.sym("coefficients", self.coefficient_count)

    def leader_at(self, arguments: Sequence[Expression], coefficients: Expression) -> list[Expression]:
        """The expressions F, G and H at these arguments."""
        return inline(self.leader, *with_coefficients(arguments, coefficients))

    def follower_at(self, arguments: Sequence[Expression], coefficients: Expression) -> list[Expression]:
        """The expressions f, g and h at these arguments."""
        return inline(self.follower, *with_coefficients(arguments, coefficients))

    def with_numbers(self, coefficients: Array) -> "Levels":
        """The same functions with these values written in for the coefficients."""
        if not self.coefficient_count:
            return self
        return Levels(*(function_with_numbers(function, coefficients) for function in (self.leader, self.follower)))

    def check_data(self, x: Array, y: Array, coefficients: Array = NO_VALUES) -> None:
        """Raise `ModelError` if a function is undefined at (x, y) because it holds NaN or an infinite number."""
        of_leader = [x, y]
        of_follower = [x, y]
        if self.multiplier_count:
            of_leader.append(np.ones(self.multiplier_count))
        if self.is_qvi:
            of_follower.append(y)
        last = [coefficients] if self.coefficient_count else []
        check_data(self.leader, of_leader + last, LEADER_PARTS)
        check_data(self.follower, of_follower + last, FOLLOWER_PARTS)


def checked_leader(parts: Sequence[Any], symbol: Any) -> list[Expression]:
    """F, G and H as a dense scalar and two dense columns."""
    F, G, H = parts
    return [as_objective(F, symbol, LEADER_PARTS[0]), as_rows(G, symbol, "G"), as_rows(H, symbol, "H")]


def compile_levels(
    of_leader: Sequence[Expression],
    leader: Sequence[Expression],
    of_follower: Sequence[Expression],
    follower: Sequence[Expression],
) -> list[ca.Function]:
    """The two functions, from each level's input symbols and its three expressions."""
    return [
        compile_function("leader", of_leader, dict(zip(LEADER_PARTS, leader))),
        compile_function("follower", of_follower, dict(zip(FOLLOWER_PARTS, follower))),
    ]


def plain_levels(
    of_leader: Sequence[Expression],
    leader: Sequence[Expression],
    of_follower: Sequence[Expression],
    follower: Sequence[Expression],
) -> Levels:
    """The levels of expressions without coefficients. They are SX or MX, whichever is faster."""
    return in_faster_form(compile_levels(of_leader, leader, of_follower, follower))


def in_faster_form(written: Sequence[ca.Function]) -> Levels:
    """The levels of the leader's and the follower's function: MX if they hold dense data, and else SX if possible."""
    leader, follower = expanded(written)
    if not follower.is_a("SXFunction"):
        return Levels(leader, follower)
    operations = leader.n_instructions() + follower.n_instructions()
    if operations < max(LEAST_VECTORISED_OPERATIONS, DENSE_NODES_PER_VARIABLE * leader.nnz_in()):
        return Levels(leader, follower)
    vector_follower = in_vectors(follower, needs_data=True)
    vector_leader = None if vector_follower is None else in_vectors(leader, needs_data=False)
    levels = Levels(leader, follower) if vector_leader is None else Levels(vector_leader, vector_follower)
    if written[0].is_a("SXFunction"):
        levels.dense_scalar_operations = operations
    return levels
