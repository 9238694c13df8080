"""Constraint rows written as a person would write them, for labels and messages."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.model.symbols import price_values
from sensbilevel.numerics.arrays import Array
from sensbilevel.symbolic.evaluation import Buffered

LONGEST = 60  # A row with more nodes than this is shown by its position.

_SUM, _PRODUCT, _SIGN, _POWER, _ATOM = range(5)
# The operator's text, its own precedence, and the least precedence that each operand needs to go without brackets.
_INFIX = {
    ca.OP_ADD: (" + ", _SUM, _SUM, _SUM),
    ca.OP_SUB: (" - ", _SUM, _SUM, _PRODUCT),
    ca.OP_MUL: ("*", _PRODUCT, _PRODUCT, _PRODUCT),
    ca.OP_DIV: ("/", _PRODUCT, _PRODUCT, _POWER),
    ca.OP_POW: ("^", _POWER, _ATOM, _ATOM),
    ca.OP_CONSTPOW: ("^", _POWER, _ATOM, _ATOM),
}
_UNARY = {
    ca.OP_NEG: ("-{}", _SIGN, _PRODUCT),
    ca.OP_SQ: ("{}^2", _POWER, _ATOM),
    ca.OP_TWICE: ("2*{}", _PRODUCT, _PRODUCT),
    ca.OP_INV: ("1/{}", _PRODUCT, _POWER),
}
_CALLS = {
    getattr(ca, f"OP_{name.upper()}"): name
    for name in ("exp", "log", "sqrt", "sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "erf")
} | {ca.OP_FABS: "abs", ca.OP_FMIN: "min", ca.OP_FMAX: "max"}


class _Unprintable(Exception):
    """The row is too long, or holds an operation that has no short form."""


class Sides(NamedTuple):
    """Both levels' constraints as they were written, from which their values and prices can be read.

    Attributes:
        leader, follower: give the left sides of the inequalities and of the equalities first.
        parameters: their last input.
        rows, factors: the leader's third input is these multiples of the multipliers of these rows.
        senses: for each equality of a follower, -1 if that follower maximises.
    """

    leader: ca.Function
    follower: ca.Function
    parameters: Any
    rows: Array
    factors: Array
    senses: Array

    def values(self, x: Array, y: Array, multipliers: Array) -> Array:
        """The left sides of the rows (G, H, g, h). Where a row binds, its two sides are equal."""
        y = y[: self.leader.size1_in(1)]  # A model without a follower is solved with an idle one.
        prices = price_values(self.rows, self.factors, multipliers)
        upper = Buffered(self.leader)(x, y, prices, self.parameters)
        replies = [y] * (self.follower.n_in() - 2)  # A QVI takes y as its test point too.
        lower = Buffered(self.follower)(x, *replies, self.parameters)
        return np.concatenate([*upper[:2], *lower[:2]])


class RowText:
    """Writes row i of `function`'s outputs number `left` and `right` (zero if None) as "left <= right".

    `names` holds the names of the entries of each input. Only the function is kept, since bare symbols do not pickle.
    A row that is too long is shown by its position after the `stem`, which by default is the `letter`.
    """

    def __init__(
        self,
        function: ca.Function,
        names: Sequence[Sequence[str]],
        letter: str,
        left: int,
        right: int | None = None,
        given: Mapping[int, str] | None = None,
        stem: str = "",
    ) -> None:
        self._function = function
        self._names = names
        self._letter = letter
        self._stem = stem or letter
        self._left = left
        self._right = right
        self._given = given or {}
        self._outputs: list[ca.SX] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_outputs": None}

    def __call__(self, row: int) -> str:
        if row in self._given:
            return self._given[row]
        try:
            return self._comparison(row)
        except _Unprintable:
            return f"{self._stem}[{row}]"

    def _comparison(self, row: int) -> str:
        function = self._function
        if not function.is_a("SXFunction"):
            raise _Unprintable
        if self._outputs is None:
            # A symbol's name is its place, "input_entry", which _write looks up.
            self._outputs = function.call([ca.SX.sym(str(i), function.size1_in(i)) for i in range(function.n_in())])
        left = self._outputs[self._left][row]
        right = ca.SX(0) if self._right is None else self._outputs[self._right][row]
        sign = "==" if self._letter in "Hh" else "<="
        if left.is_constant() or (right.is_symbolic() and not left.is_symbolic()):  # CasADi stores y >= 1 as 1 <= y
            left, right = right, left
            sign = sign.replace("<", ">")
        budget = [LONGEST]
        return f"{self._write(left, _SUM, budget)} {sign} {self._write(right, _SUM, budget)}"

    def _write(self, node: ca.SX, least: int, budget: list[int]) -> str:
        """The node's text, in brackets if its precedence is below `least`. `budget` holds the nodes still allowed."""
        budget[0] -= 1
        if budget[0] < 0:
            raise _Unprintable
        if node.is_constant():
            text = f"{float(node):.10g}"
            precedence = _SIGN if float(node) < 0 else _ATOM
        elif node.is_symbolic():
            place, _, entry = node.name().partition("_")
            text = self._names[int(place)][int(entry or 0)]
            precedence = _ATOM
        elif node.op() in _INFIX:
            sign, precedence, first, second = _INFIX[node.op()]
            text = self._write(node.dep(0), first, budget) + sign + self._write(node.dep(1), second, budget)
        elif node.op() in _UNARY:
            form, precedence, inner = _UNARY[node.op()]
            text = form.format(self._write(node.dep(0), inner, budget))
        elif node.op() in _CALLS:
            arguments = ", ".join(self._write(node.dep(i), _SUM, budget) for i in range(node.n_dep()))
            text = f"{_CALLS[node.op()]}({arguments})"
            precedence = _ATOM
        else:
            raise _Unprintable
        return text if precedence >= least else f"({text})"
