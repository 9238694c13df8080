"""Reading constraints out of CasADi comparisons such as `y <= 2*x + 1`."""

import reprlib
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import groupby
from types import GeneratorType
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.errors import ModelError
from sensbilevel.model.checks import Expression, as_expression, is_comparison

CHAINED = "Python cannot chain comparisons of symbols, as in 0 <= y <= x. Give two constraints: 0 <= y, y <= x."
STRICT = "is a strict comparison, under which an optimum need not exist. Use <= or >=, with a margin if you need one."


@dataclass(frozen=True)
class Rows:
    """Constraint rows `left` <= `right`, or `left` == `right`: two columns of equal length."""

    left: Expression
    right: Expression
    equality: bool
    label: str | None = None


def stack_sides(left: Expression, right: Expression, equality: bool, label: str | None = None) -> Rows:
    """Rows from two sides of which one may be a scalar."""
    size = max(left.numel(), right.numel())
    left, right = (ca.repmat(ca.vec(ca.densify(side)), size // side.numel(), 1) for side in (left, right))
    return Rows(left, right, equality, label)


def read_constraint(constraint: Any, symbol: Any, what: str) -> Iterator[Rows]:
    """The rows of a comparison, of a matrix of them, or of a list of either."""
    if isinstance(constraint, np.ndarray):
        constraint = list(constraint.flat)
    if isinstance(constraint, list | tuple | GeneratorType):
        for entry in constraint:
            yield from read_constraint(entry, symbol, what)
        return
    if isinstance(constraint, bool | np.bool_):
        raise ModelError(
            f"{what} is the Python bool {constraint}: neither side of the comparison holds a variable. "
            "Compare the symbols that variable() returned, and keep them out of the math module: use casadi.exp(y)."
        )
    if not isinstance(constraint, ca.SX | ca.MX):
        raise ModelError(f"{what} must be a comparison such as y <= 2*x + 1, not {reprlib.repr(constraint)}.")
    constraint = as_expression(constraint, symbol, what)
    if symbol is ca.MX:
        yield from _matrix_rows(constraint, what)
        return
    # SX compares entry by entry, so the sides have to be collected again.
    sides = filter(None, (_sides(entry, what) for entry in ca.vertsplit(ca.vec(ca.densify(constraint)))))
    for equality, run in groupby(sides, key=lambda entry: entry[2]):
        left, right, _ = zip(*run)
        yield Rows(ca.vertcat(*left), ca.vertcat(*right), equality)


def _matrix_rows(node: ca.MX, what: str) -> Iterator[Rows]:
    if node.op() in (ca.OP_VERTCAT, ca.OP_HORZCAT, ca.OP_RESHAPE, ca.OP_TRANSPOSE):
        for i in range(node.n_dep()):
            yield from _matrix_rows(node.dep(i), what)
    elif node.numel() and (sides := _sides(node, what)):
        yield stack_sides(*sides)


def _sides(node: Expression, what: str) -> tuple[Expression, Expression, bool] | None:
    """(left, right, is it an equality), or None where CasADi has already found the comparison to be always true."""
    operation = node.op()
    if operation in (ca.OP_LE, ca.OP_EQ):
        left, right = node.dep(0), node.dep(1)
        if is_comparison(left) or is_comparison(right):
            raise ModelError(f"{what} is a chained comparison. {CHAINED}")
        if operation == ca.OP_EQ and left.is_constant():  # CasADi may turn a == 1 round, and with it the multiplier
            left, right = right, left
        return left, right, operation == ca.OP_EQ
    if operation == ca.OP_LT:
        raise ModelError(f"{what} {STRICT}")
    if operation == ca.OP_NE:
        raise ModelError(f"{what} uses !=, which a continuous solver cannot enforce. Use <=, >= or ==.")
    if node.is_one():
        return None
    if node.is_zero():
        raise ModelError(
            f"{what} can never hold, whatever the variables are. Check its signs, and that no symbol went through "
            "float() or the math module: use casadi.exp(y), not math.exp(y)."
        )
    raise ModelError(f"{what} is an expression, not a comparison. Write it with <=, >= or ==, as in y - x <= 0.")
