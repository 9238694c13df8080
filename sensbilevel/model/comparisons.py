"""Reading constraints out of CasADi comparisons such as `y <= 2*x + 1`."""

import reprlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import groupby
from types import GeneratorType
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.errors import ModelError
from sensbilevel.model.arrays.expression import labelled
from sensbilevel.model.arrays.operands import UNLABELLED, Dimensions
from sensbilevel.model.checks import Expression, as_expression, is_comparison
from sensbilevel.tables import counted

CHAINED = "Python cannot chain comparisons of symbols, as in 0 <= y <= x. Give two constraints: 0 <= y, y <= x."
STRICT = "is a strict comparison, under which an optimum need not exist. Use <= or >=, with a margin if you need one."
NEVER = (
    "can never hold, whatever the variables are. Its variables cancel, or their coefficients are all zero: check the "
    "data and the signs of that row."
)


@dataclass(frozen=True)
class Rows:
    """Constraint rows `left` <= `right`, or `left` == `right`: two columns of equal length.

    `first` is the place of the first one among the entries of its constraint.
    """

    left: Expression
    right: Expression
    equality: bool
    label: str | None = None
    first: int = 0
    shape: tuple[int, ...] = ()  # of the comparison, where that was read as a whole


# A part of a constraint. A number counts entries that are always true, and so need no row.
RowsOrCount = Rows | int


class Constraint:
    """The rows that one call of `subject_to` has added. A follower's have shadow prices."""

    __slots__ = ("_axes", "_blocks", "_count", "_name", "_price", "_shape", "_symbol")

    def __init__(
        self,
        parts: Iterable[RowsOrCount],
        name: str | None,
        symbol: Any,
        shape: tuple[int, ...] = (),
        axes: Dimensions = None,
    ) -> None:
        """`symbol` is None for a constraint of the leader. `shape` and `axes` are those of a single comparison."""
        self._blocks: list[Rows] = []
        self._count = 0
        self._name = name
        self._symbol = symbol
        self._shape = shape
        self._axes = axes
        self._price: Expression = None
        for part in parts:
            if isinstance(part, Rows):
                self._blocks.append(Rows(part.left, part.right, part.equality, name or None, self._count))
            self._count += part.left.size1() if isinstance(part, Rows) else part

    @property
    def shadow_price(self) -> Expression:
        """A symbol with an entry for each row, for the leader's objective and constraints and for `result[...]`.

        For a == b it is the rate at which the follower's optimal objective, in its own sense, rises with b. For an
        inequality it is the rate at which that objective improves as the row is loosened.
        """
        if self._symbol is None:
            raise ModelError(
                "Only a follower's constraint has a shadow price. Those of the leader's are in "
                "result.leader_multipliers."
            )
        if self._price is None:
            self._price = self._symbol.sym(f"shadow_price({self._name or ''})", *(self._shape or [self._count]))
        return labelled(self._price, self._axes or (None if self._count == 1 else UNLABELLED))

    def __repr__(self) -> str:
        return f"<Constraint{f' {self._name!r}' if self._name else ''} of {counted(self._count, 'row')}>"


def stack_sides(left: Expression, right: Expression, equality: bool) -> Rows:
    """Rows from two sides of which one may be a scalar."""
    size, shape = max((side.numel(), side.shape) for side in (left, right))
    left, right = (ca.repmat(ca.vec(ca.densify(side)), size // side.numel(), 1) for side in (left, right))
    return Rows(left, right, equality, shape=shape)


def read_constraint(constraint: Any, symbol: Any, what: str) -> Iterator[RowsOrCount]:
    """The rows of a comparison, of a matrix of them, or of a list of either."""
    if isinstance(constraint, np.ndarray):
        constraint = list(constraint.flat)
    if isinstance(constraint, list | tuple | GeneratorType):
        for position, entry in enumerate(constraint):
            yield from read_constraint(entry, symbol, f"{what}, at entry {position},".replace(",,", ","))
        return
    if isinstance(constraint, bool | np.bool_):
        remedy = "Leave it out." if constraint else "If a symbol went through math.exp or the like, use casadi.exp."
        raise ModelError(
            f"{what} is the Python bool {constraint}: neither side of the comparison holds a variable, as when a sum "
            f"is empty because its data are all zero. {remedy}"
        )
    if not isinstance(constraint, ca.SX | ca.MX):
        raise ModelError(f"{what} must be a comparison such as y <= 2*x + 1, not {reprlib.repr(constraint)}.")
    constraint = as_expression(constraint, symbol, what)
    if symbol is ca.MX:
        yield from _matrix_rows(constraint, what)
        return
    # SX compares entry by entry, so the sides have to be collected again.
    entries = ca.vertsplit(ca.vec(ca.densify(constraint)))
    sides = (_sides(entry, what + row_note(row, constraint.shape)) for row, entry in enumerate(entries))
    for equality, group in groupby(sides, key=lambda entry: None if entry is None else entry[2]):
        run: list[Any] = list(group)
        if equality is None:
            yield len(run)
        else:
            yield Rows(ca.vertcat(*(entry[0] for entry in run)), ca.vertcat(*(entry[1] for entry in run)), equality)


def row_note(row: int, shape: tuple[int, int]) -> str:
    """Which entry of a comparison of this shape a message is about."""
    if shape == (1, 1):
        return ""
    if 1 in shape:
        return f", in row {row},"
    return f", in entry [{row % shape[0]},{row // shape[0]}],"


def _matrix_rows(node: ca.MX, what: str) -> Iterator[RowsOrCount]:
    """The rows of an MX comparison, which keeps its two sides as whole matrices."""
    if node.op() in (ca.OP_VERTCAT, ca.OP_HORZCAT, ca.OP_RESHAPE, ca.OP_TRANSPOSE):
        for i in range(node.n_dep()):
            yield from _matrix_rows(node.dep(i), what)
        return
    if node.is_constant():
        failing = np.flatnonzero(ca.evalf(node).full().ravel("F") == 0)
        if failing.size:
            raise _never_holds(what + row_note(int(failing[0]), node.shape))
    if node.numel():
        sides = _sides(node, what)
        yield node.numel() if sides is None else stack_sides(*sides)


def _never_holds(what: str) -> ModelError:
    return ModelError(f"{what.replace(',,', ',')} {NEVER}")


def _sides(node: Expression, what: str) -> tuple[Expression, Expression, bool] | None:
    """(left, right, is it an equality), or None where CasADi has already found the comparison to be always true."""
    operation = node.op()
    if operation in (ca.OP_LE, ca.OP_EQ):
        left = node.dep(0)
        right = node.dep(1)
        if is_comparison(left) or is_comparison(right):
            raise ModelError(f"{what} is a chained comparison. {CHAINED}")
        if operation == ca.OP_EQ and left.is_constant():  # CasADi may turn a == 1 round, and with it the multiplier
            left, right = right, left
        return left, right, operation == ca.OP_EQ
    if operation == ca.OP_LT:
        raise ModelError(f"{what} {STRICT}")
    if operation == ca.OP_NE:
        raise ModelError(f"{what} uses !=, which the solver cannot enforce. Use <=, >= or ==.")
    if node.is_one():
        return None
    if node.is_zero():
        raise _never_holds(what)
    raise ModelError(f"{what} is an expression, not a comparison. Write it with <=, >= or ==, as in y - x <= 0.")
