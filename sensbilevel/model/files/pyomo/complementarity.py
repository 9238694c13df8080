"""A block of Complementarity conditions as a variational inequality over a box.

Each of Pyomo's forms can be written as  lower <= v <= upper  perpendicular to  F:  F >= 0 where v is at its lower
limit, F <= 0 where it is at its upper one, and F = 0 between them. If v is a variable, that is the variational
inequality with the operator F. Otherwise a new variable takes the place of v, and an equation defines it. An equation
is the operator of a variable without bounds. Which one it is paired with does not change the solutions.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import casadi as ca

from sensbilevel.errors import ModelError
from sensbilevel.model.files.pyomo.components import exceeds
from sensbilevel.model.files.pyomo.rows import Row, bound_rows, is_needed
from sensbilevel.model.files.pyomo.variables import StandIns
from sensbilevel.model.numbers import OPEN
from sensbilevel.tables import counted


class Pair(NamedTuple):
    """lower <= value <= upper, perpendicular to `operator`."""

    value: Any
    lower: Any
    upper: Any
    operator: Any


class Condition(NamedTuple):
    """One Complementarity, with the ways to read it. Either of two inequalities can be the value."""

    name: str
    readings: tuple[Pair, ...]


def read_condition(condition: Any, name: str, convert: Callable[[Any, str], Any]) -> Condition | list[Row]:
    """A Complementarity as a condition, or as a row if it has an equality. Pyomo then ignores the other side."""
    from pyomo.core.expr import EqualityExpression

    what = f"The Complementarity {name!r}"
    if not hasattr(condition, "_args"):
        raise ModelError(f"{what} is empty. Give it a condition, as in complements(y >= 0, cost - price >= 0).")
    for side in condition._args:
        if isinstance(side, EqualityExpression):
            return _equation(name, convert(side.arg(0), what), convert(side.arg(1), what))

    shorter, longer = sorted((_chain(side, what, convert) for side in condition._args), key=len)
    if len(shorter) == 2 and len(longer) == 2:
        for one, other in ((shorter, longer), (longer, shorter)):
            if any(isinstance(part, float) and abs(part) >= OPEN for part in one):
                is_needed(Row(name, *one), what)  # This refuses a limit that is infinite in the wrong direction.
                return _equation(name, *other)  # The open inequality is never tight.
        return Condition(name, (*_one_sided(shorter, longer), *_one_sided(longer, shorter)))
    if len(shorter) == 1 and len(longer) == 3:
        lower, value, upper = longer
        return Condition(name, (Pair(value, lower, upper, shorter[0]),))
    raise ModelError(
        f"{what} needs exactly two limits. Give two inequalities, or inequality(lower, y, upper) and an expression."
    )


def _equation(name: str, left: Any, right: Any) -> list[Row]:
    row = Row(name, left, right, True)
    return [row] if is_needed(row, f"The Complementarity {name!r}") else []


def _chain(side: Any, what: str, convert: Callable[[Any, str], Any]) -> list[Any]:
    """One side of a condition as a rising chain: an expression, the two sides of an inequality, or a range."""
    from pyomo.core.expr import InequalityExpression, RangedExpression

    if isinstance(side, bool):
        raise ModelError(f"{what} has a side without variables, which Python made {side}. State it as a Constraint.")
    if not isinstance(side, InequalityExpression | RangedExpression):
        return [convert(side, what)]
    if side.strict not in (False, (False, False)):
        raise ModelError(f"{what} has a strict inequality, which can never be tight. Use <= or >=.")
    return [convert(part, what) for part in side.args if part is not None]


def _one_sided(limited: Sequence[Any], other: Sequence[Any]) -> tuple[Pair, Pair]:
    """The readings of two inequalities in which the first has the value: on its right, or on its left."""
    left, right = limited
    slack = other[1] - other[0]
    return Pair(right, left, math.inf, slack), Pair(left, -math.inf, right, -slack)


@dataclass
class Equilibrium:
    """A variational inequality with the solutions of some conditions and equations.

    Attributes:
        pairs: By the id of each of the follower's entries, its limits and its operator.
        auxiliaries: By the name of a condition whose value is no variable, a new symbol with its limits and operator.
        restrictions: Rows that determine no variable. They rule out some equilibria, so they are the leader's.
    """

    pairs: dict[int, Pair] = field(default_factory=dict)
    auxiliaries: dict[str, Pair] = field(default_factory=dict)
    restrictions: list[Row] = field(default_factory=list)


def equilibrium_of(
    name: str, conditions: Sequence[Condition], rows: Sequence[Row], own: Sequence[Any], stand_ins: StandIns
) -> Equilibrium:
    """Pair each of the entries `own` with a condition or an equation of the block `name`."""
    found = Equilibrium(restrictions=[row for row in rows if not row.equality])
    equations = [row.left - row.right for row in rows if row.equality]
    keys = set(map(id, own))
    settled: list[Row] = []

    def direct(condition: Condition) -> list[tuple[int, Pair]]:
        """The readings whose value is one of the follower's variables, within limits that use none of them."""
        readings = []
        for pair in condition.readings:
            key = id(stand_ins.entry(pair.value))
            if key in keys and is_given([pair.lower, pair.upper]):
                readings.append((key, pair))
        return readings

    def is_given(limits: Sequence[Any]) -> bool:
        symbolic = [limit for limit in limits if not isinstance(limit, float)]
        return not symbolic or keys.isdisjoint(map(id, stand_ins.used_in(symbolic)))

    # A condition that has only one variable to choose from goes first.
    choices = sorted(((direct(condition), condition) for condition in conditions), key=lambda choice: len(choice[0]))
    for readings, condition in choices:
        constant = next((pair for pair in condition.readings if _is_constant(pair)), None)
        available = [(key, pair) for key, pair in readings if key not in found.pairs]
        if constant is not None:
            settled += _settled_rows(condition.name, constant)
        elif available:
            key, pair = available[0]
            found.pairs[key] = pair
        else:
            pair = _with_fixed_limits(condition, is_given)
            symbol = ca.SX.sym("auxiliary")
            found.auxiliaries[condition.name] = pair._replace(value=symbol)
            equations.append(symbol - pair.value)

    # With a variable fixed, as a numeraire is, its condition either determines another one or follows from the rest.
    unpaired = [one for one in own if id(one) not in found.pairs]
    for row in settled:
        if row.equality and len(equations) < len(unpaired):
            equations.append(row.left - row.right)
        else:
            found.restrictions.append(row)
    _check_square(name, len(own), len(found.pairs) + len(equations))
    for one, equation in zip(unpaired, equations):
        found.pairs[id(one)] = Pair(stand_ins.value(one), -math.inf, math.inf, equation)
    return found


def _is_constant(pair: Pair) -> bool:
    return all(isinstance(part, float) for part in (pair.value, pair.lower, pair.upper))


def _settled_rows(name: str, pair: Pair) -> list[Row]:
    """What a condition asks of its operator, given that its value is a number."""
    bound_rows(name, pair.value, pair.lower, pair.upper)  # This refuses a value outside its limits.
    is_above_lower = exceeds(pair.value, pair.lower, pair.value)
    is_below_upper = exceeds(pair.upper, pair.value, pair.value)
    if is_below_upper:
        rows = [Row(name, 0.0, pair.operator, equality=is_above_lower)]
    elif is_above_lower:
        rows = [Row(name, pair.operator, 0.0)]
    else:
        rows = []
    return [row for row in rows if is_needed(row, f"The Complementarity {name!r}")]


def _with_fixed_limits(condition: Condition, is_given: Callable[[Sequence[Any]], bool]) -> Pair:
    """A reading whose limits use none of the follower's variables."""
    pair = condition.readings[0]
    if len(condition.readings) > 1:
        return Pair(pair.value - pair.lower, 0.0, math.inf, pair.operator)
    if not is_given([pair.lower, pair.upper]):
        raise ModelError(
            f"The limits in the Complementarity {condition.name!r} use the follower's own variables. Split it into "
            "two conditions, with a multiplier for each limit."
        )
    return pair


def _check_square(name: str, variables: int, conditions: int) -> None:
    if variables == conditions:
        return
    if variables > conditions:
        remedy = "Add the missing conditions, or list in leader= the variables that the leader chooses."
    else:
        remedy = (
            "List in follower_variables= those of its variables that are declared outside it, or move a redundant "
            "equation out of it."
        )
    raise ModelError(
        f"The block {name!r} has {counted(variables, 'variable')}, and the number of its Complementarity conditions "
        f"and equations is {conditions}. An equilibrium needs one for each variable. {remedy}"
    )
