"""Pyomo's Vars as the variables of a problem."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import casadi as ca

from sensbilevel.errors import ModelError
from sensbilevel.model.arrays.index import Index, describe_index
from sensbilevel.model.arrays.operands import plain
from sensbilevel.model.builder import Level
from sensbilevel.model.checks import Expression
from sensbilevel.model.files.pyomo.components import exceeds, index_labels, is_finite, lies_in, name_of


class StandIns:
    """A symbol for each entry of a Var that is used.

    Whose a variable is and how it is declared depend on what uses it. So the expressions are converted first, in these
    symbols, and the declared variables take their place afterwards.
    """

    def __init__(self, source: Any) -> None:
        self._source = source
        self._symbols: dict[int, Expression] = {}
        self._entries: dict[int, Any] = {}  # By the hash of the stand-in.
        self._replacements: list[tuple[Expression, Expression]] = []

    def value(self, one: Any) -> Any:
        """The stand-in of an entry. A fixed one is a number, so that a product with it is seen to be linear."""
        if not lies_in(one, self._source):
            raise ModelError(f"{one.name!r} is used in this model, but is not part of it. Declare it here.")
        if one.fixed:
            return fixed_value(one)
        if id(one) not in self._symbols:
            symbol = ca.SX.sym("stand_in")
            self._symbols[id(one)] = symbol
            self._entries[hash(symbol)] = one
        return self._symbols[id(one)]

    def is_used(self, one: Any) -> bool:
        """Whether a converted expression has this entry as a variable."""
        return id(one) in self._symbols

    def used(self) -> list[Any]:
        """All entries that have a stand-in."""
        return list(self._entries.values())

    def used_in(self, expressions: Iterable[Any]) -> list[Any]:
        """The entries that these expressions depend on."""
        symbols = ca.symvar(ca.vertcat(ca.SX(0, 1), *expressions))
        return [self._entries[key] for key in map(hash, symbols) if key in self._entries]

    def entry(self, expression: Any) -> Any:
        """The entry that the expression consists of, or None if it is anything else."""
        return self._entries.get(hash(expression)) if isinstance(expression, ca.SX) else None

    def replace(self, one: Any, expression: Any) -> None:
        """Say what an entry stands for."""
        if self.is_used(one):
            self.replace_symbol(self._symbols[id(one)], expression)

    def replace_symbol(self, symbol: Expression, expression: Any) -> None:
        """Say what a stand-in stands for, which need not be that of an entry."""
        self._replacements.append((symbol, expression))

    def replaced(self, expressions: Sequence[Any]) -> list[Expression]:
        """The expressions without stand-ins. One call for all of them keeps what they share."""
        old = ca.vertcat(ca.SX(0, 1), *(symbol for symbol, _ in self._replacements))
        new = ca.vertcat(ca.SX(0, 1), *(expression for _, expression in self._replacements))
        return ca.vertsplit(ca.substitute(ca.vertcat(ca.SX(0, 1), *expressions), old, new))


class Declaration(NamedTuple):
    """How one entry is declared. The first three are numbers, or expressions of parameters."""

    lower: Any
    upper: Any
    start: Any
    integer: bool = False


def fixed_value(one: Any) -> float:
    """The value of a fixed entry, checked."""
    value = one.value
    if not is_finite(value):
        raise ModelError(f"The variable {one.name!r} is fixed, but has no finite value. Give one, as in fix(0).")
    lower, upper = one.bounds
    if (lower is not None and exceeds(lower, value, value)) or (upper is not None and exceeds(value, upper, value)):
        raise ModelError(f"The variable {one.name!r} is fixed at {value:g}, outside its bounds {one.bounds}.")
    return float(value)


def held_settings(one: Any) -> Declaration:
    """The settings of an entry that is fixed or unused. Left free, it would make the follower's reply ambiguous."""
    if one.fixed and one.value is not None:
        value = fixed_value(one)
    else:
        value = one.value if is_finite(one.value) else 0.0
        if one.lb is not None:
            value = max(value, one.lb)
        if one.ub is not None:
            value = min(value, one.ub)
    return Declaration(float(value), float(value), float(value))


def free_settings(one: Any, convert: Callable[[Any, str], Any]) -> Declaration:
    """The settings of an entry that is used. `convert` translates its bounds."""
    first, _, step = one.domain.get_interval()
    if step not in (0, 1) or (step and (first or 0) % 1):
        raise ModelError(
            f"The domain of {one.name!r} is neither an interval nor a run of whole numbers. Choose among its "
            "values with binary variables."
        )
    what = f"A bound of {one.name!r}"
    lower = -math.inf if one.lower is None else convert(one.lower, what)
    upper = math.inf if one.upper is None else convert(one.upper, what)
    start = float(one.value) if is_finite(one.value) else ca.fmin(ca.fmax(lower, 0.0), upper)
    return Declaration(lower, upper, start, step == 1)


def name_and_labels(entries: Sequence[Any], source: Any) -> tuple[str, list[str] | None]:
    """The name of a whole Var and the labels of its entries, or the full name of a single entry and None."""
    whole = entries[0].parent_component()
    if whole.is_indexed() and len(entries) == len(whole):
        return name_of(whole, source), index_labels(whole, entries, source)
    (one,) = entries
    return name_of(one, source), None


def indexes_of(entries: Sequence[Any]) -> tuple[Index, ...]:
    """The index of a whole Var with the types of its labels, for `result.to_pandas`."""
    keys = [one.index() for one in entries]
    index = describe_index(keys, keys)
    return (index,) if index else ()


def unit_of(one: Any) -> str:
    """An entry's units as text."""
    units = one.get_units()
    return "" if units is None else str(units)


def declare(level: Level, entries: Sequence[Any], settings: Sequence[Declaration], source: Any) -> list[Expression]:
    """Declare a whole Var, or a single entry of one, and return a symbol for each entry."""
    name, labels = name_and_labels(entries, source)
    lower, upper, start, integer = map(list, zip(*settings))
    unit = unit_of(entries[0])
    symbol = level.variable(name, names=labels, lower=lower, upper=upper, start=start, integer=integer, unit=unit)
    if labels is not None:  # The entries keep Pyomo's names, which put quotes around some labels.
        declared = level._player.variables[-1]
        declared.variable = replace(declared.variable, _indexes=indexes_of(entries))
    return ca.vertsplit(plain(symbol))
