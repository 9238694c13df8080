"""Pyomo's constraints as rows, with the signs that turn their multipliers into prices and duals."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import casadi as ca

from sensbilevel.errors import ModelError
from sensbilevel.model.files.pyomo.components import exceeds
from sensbilevel.model.numbers import OPEN


class Row(NamedTuple):
    """The row `left` <= `right`, or `left` == `right`.

    Attributes:
        limit_side: 1 if Pyomo takes the right side for the constraint's limit, and -1 if the left. Its dual is the
            derivative of the optimal objective in that limit.
    """

    name: str
    left: Any
    right: Any
    equality: bool = False
    limit_side: float = 1.0


def rows_of(constraint: Any, name: str, convert: Callable[[Any, str], Any]) -> list[Row]:
    """The rows of one constraint, with their sides as they were written: none if it always holds, and at most two."""
    from pyomo.core.expr import EqualityExpression

    what = f"The constraint {name!r}"
    written = constraint.expr.args
    sides = []
    for position, side in enumerate(written):
        if side is None:
            sides.append(math.inf if position else -math.inf)
        else:
            sides.append(convert(side, what))

    if len(sides) == 2:
        is_limit_left = has_variables(written[1]) and not has_variables(written[0])
        equality = isinstance(constraint.expr, EqualityExpression)
        rows = [Row(name, sides[0], sides[1], equality, -1.0 if is_limit_left else 1.0)]
    elif ca.is_equal(ca.SX(sides[0]), ca.SX(sides[2])):
        rows = [Row(name, sides[1], sides[2], True)]
    else:
        rows = [Row(f"{name} (lower)", sides[0], sides[1], limit_side=-1.0), Row(f"{name} (upper)", sides[1], sides[2])]
    rows = [row for row in rows if is_needed(row, what)]
    return [rows[0]._replace(name=name)] if len(rows) == 1 else rows


def has_variables(side: Any) -> bool:
    """Whether a side has a Var, even a fixed one. That is how Pyomo tells a constraint's body from its limit."""
    return hasattr(side, "is_potentially_variable") and side.is_potentially_variable()


def is_needed(row: Row, what: str) -> bool:
    """Whether a row can fail. One that cannot hold is refused, in a message that begins with `what`."""
    left = row.left if isinstance(row.left, float) else 0.0
    right = row.right if isinstance(row.right, float) else 0.0
    if not row.equality and (left <= -OPEN or right >= OPEN):
        return False
    is_constant = isinstance(row.left, float) and isinstance(row.right, float)
    excess = abs(left - right) if row.equality else left - right
    if (is_constant and exceeds(excess, 0.0, right)) or math.isinf(left) or math.isinf(right):
        raise ModelError(f"{what} can never hold. Check its data, and the variables in it that are fixed.")
    return not is_constant


def bound_rows(name: str, value: Any, lower: Any, upper: Any) -> list[Row]:
    """The bounds on a value as rows, without those that are open."""
    rows = [Row(f"{name} (lower)", lower, value), Row(f"{name} (upper)", value, upper)]
    return [row for row in rows if is_needed(row, f"A bound of {name!r}")]
