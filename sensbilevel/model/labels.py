"""The names under which a problem's variables and constraint rows are shown."""

import math
from bisect import bisect_right
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from sensbilevel.errors import suggestion
from sensbilevel.model.arrays.index import Index
from sensbilevel.numerics.arrays import Array


@dataclass(frozen=True)
class Variable:
    """A named stretch of x (the leader's) or y (the follower's) that begins at offset `start`.

    A matrix has a `shape`, and is stored column by column. `names` stand for the indices of the entries.
    """

    name: str
    level: Literal["leader", "follower"]
    start: int
    size: int
    scalar: bool
    unit: str = ""
    shape: tuple[int, ...] = ()
    names: tuple[str, ...] = ()
    _indexes: tuple[Index, ...] = field(default=(), repr=False)  # One for each dimension, unless all names were texts.

    def entry(self, index: int) -> str:
        """The name of one entry, such as "flow[3]"."""
        if self.names:
            return f"{self.name}[{self.names[index]}]"
        if self.shape:
            return f"{self.name}[{index % self.shape[0]},{index // self.shape[0]}]"
        return self.name if self.scalar else f"{self.name}[{index}]"

    def value(self, values: Array) -> Any:
        """Its part of x or y: a float, a vector or a matrix."""
        part = values[self.start : self.start + self.size]
        return float(part[0]) if self.scalar else part.reshape(self.shape or -1, order="F")

    def _document(self, lossless: bool) -> dict[str, Any]:
        """Its fields for JSON. Only a saved result needs the indexes."""
        return {name.lstrip("_"): value for name, value in vars(self).items() if lossless or name != "_indexes"}


class Names(Sequence[str]):
    """A sequence of names, each made when it is asked for: a problem may have tens of thousands."""

    def __init__(self, count: int, name_of: Callable[[int], str]) -> None:
        self._count = count
        self._name_of = name_of

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: Any) -> Any:
        chosen = range(self._count)[index]
        return [self._name_of(i) for i in chosen] if isinstance(chosen, range) else self._name_of(chosen)

    def __repr__(self) -> str:
        return f"Names({self[:8]}{' ...' if self._count > 8 else ''})"


@dataclass(frozen=True)
class MultiplierSums:
    """Named quantities that are sums of multipliers, such as the prices of a Pyomo model.

    `variables` name the stretches of one vector. Its entry `entries[k]` has the term `factors[k]` times the multiplier
    of the row `rows[k]`, counted through g, h, G and H.
    """

    variables: tuple[Variable, ...] = ()
    entries: tuple[int, ...] = ()
    rows: tuple[int, ...] = ()
    factors: tuple[float, ...] = ()

    @property
    def size(self) -> int:
        """The length of the vector."""
        return sum(variable.size for variable in self.variables)

    def values(self, multipliers: Array) -> Array:
        """The vector, at these multipliers."""
        values = np.zeros(self.size)
        np.add.at(values, list(self.entries), np.array(self.factors) * multipliers[list(self.rows)])
        return values

    def fits(self, row_count: int) -> bool:
        """Whether every term and every variable has its place, in a problem with so many rows."""
        entries = range(self.size)
        return (
            len(self.entries) == len(self.rows) == len(self.factors)
            and all(entry in entries for entry in self.entries)
            and all(0 <= row < row_count for row in self.rows)
            and list(self.variables) == consecutive(self.variables)
        )


@dataclass(frozen=True)
class Labels:
    """The declared variables, and one name for each entry of x and y and each row of G, H, g and h.

    Where there are several followers, `followers` has each one's title and its stretch of y. A Pyomo model also names
    its `prices`, and the `duals` of its constraints.
    """

    variables: tuple[Variable, ...]
    x: Sequence[str]
    y: Sequence[str]
    G: Sequence[str]
    H: Sequence[str]
    g: Sequence[str]
    h: Sequence[str]
    followers: tuple[tuple[str, slice], ...] = ()
    prices: MultiplierSums = MultiplierSums()
    duals: MultiplierSums = MultiplierSums()


def entry_names(variables: Sequence[Variable]) -> Names:
    """Names such as "flow[3]" for the entries of consecutive variables."""
    return Names(sum(variable.size for variable in variables), partial(_entry_name, tuple(variables)))


def _entry_name(variables: Sequence[Variable], index: int) -> str:
    variable = variables[bisect_right(variables, index, key=lambda v: v.start) - 1]
    return variable.entry(index - variable.start)


def of_shape(name: str, shape: tuple[int, ...]) -> Variable:
    """A stand-in variable that names the entries of a parameter or of a price."""
    return Variable(name, "leader", 0, math.prod(shape), not shape, shape=shape if shape[1:] else ())


def consecutive(variables: Iterable[Variable]) -> list[Variable]:
    """The variables, each beginning where the one before it ends."""
    placed = []
    offset = 0
    for variable in variables:
        placed.append(replace(variable, start=offset))
        offset += variable.size
    return placed


def find_variable(variables: Iterable[Variable], name: str) -> Variable | None:
    """The variable of this name, or one entry of a variable as a scalar. An owner in front, as in "market.flow", can be
    left out where that leaves no doubt."""
    variables = list(variables)
    for variable in variables:
        if variable.name == name:
            return variable
    for variable in variables:
        if not name.startswith(f"{variable.name}["):
            continue
        for index in range(variable.size):
            if variable.entry(index).replace(", ", ",") == name.replace(", ", ","):
                return Variable(name, variable.level, variable.start + index, 1, True, variable.unit)
    stem = name.partition("[")[0]
    owned = [variable for variable in variables if variable.name.endswith(f".{stem}")]
    return find_variable(owned, owned[0].name + name[len(stem) :]) if len(owned) == 1 else None


def unknown_variable(variables: Iterable[Variable], name: Any) -> str:
    """The message for a name that `find_variable` does not know."""
    variables = list(variables)
    text = str(name)
    for variable in variables:
        if variable.name.startswith(f"{text}[") and variable.name.endswith("]"):  # A Pyomo Var that was shared out.
            return f"The entries of {name!r} are variables of their own. Ask for each, as in {variable.name!r}."
    owned = [repr(one.name) for one in variables if one.name.endswith(f".{text}")]
    entries = [one.entry(i) for one in variables if text.startswith(f"{one.name}[") for i in range(one.size)]
    hint = f"Say whose: {' or '.join(owned)}." if owned else suggestion(text, entries or (v.name for v in variables))
    return f"No variable is named {name!r}. {hint}".strip()


def entry_name(labels: Labels, place: int) -> str:
    """The name of the bound or row at this place, counted through x, y, G, H, g and h."""
    for names, level, kind in (
        (labels.x, "leader", "bound on"),
        (labels.y, "follower", "bound on"),
        *((rows, "leader", "constraint") for rows in (labels.G, labels.H)),
        *((rows, "follower", "constraint") for rows in (labels.g, labels.h)),
    ):
        if place < len(names):
            return f"the {level}'s {kind} {names[place]}"
        place -= len(names)
    raise IndexError(place)
