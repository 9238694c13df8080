"""Which variables and entries of a large result are shown. Tables and plots agree in this."""

import re
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from sensbilevel.model.alignment import entry_labels, variable_axes
from sensbilevel.model.labels import Variable, entry_names
from sensbilevel.numerics.arrays import Array
from sensbilevel.results.emphasis import SHOWN_WHOLE

MOST_VARIABLES = 30  # So many of a level fit on a screen.
SHORT = 8  # Among so few entries, the zeros do not hide the others.
LONGEST_SERIES = 2 * SHOWN_WHOLE  # A profile over two days is still shown whole.
NEGLIGIBLE = 1e-6  # An entry below this share of its variable's largest may be left out, if most of them are so.

_TIMESTAMP = re.compile(r"(?P<date>\d{4}-\d\d-\d\d) (?P<time>\d\d:\d\d):00")


class Entries(NamedTuple):
    """Some entries of one variable, by their indices within it, and why these are the ones to show."""

    indices: Array
    reason: Literal["all", "used", "nonzero"]


def level_values(result: Any, level: str) -> Array:
    """Return x or y, with zeros in place of rounding errors."""
    point = np.append(result.x, result.y)
    point[list(result._emphasis.noise)] = 0.0
    return point[: len(result.x)] if level == "leader" else point[len(result.x) :]


def level_objective(result: Any, level: str) -> float:
    """Return a level's objective, or zero if it is a rounding error."""
    if level in result._emphasis.zero_objectives:
        return 0.0
    return result.objective if level == "leader" else result.follower_objective


def level_tiers(result: Any, level: str) -> Array:
    """Return for each entry of x or y its place in `Emphasis.tiers`, or infinity if it has none."""
    if level == "leader":  # Each decision matters, whichever function holds it.
        return np.full(len(result.x), np.inf)
    tiers = np.full(len(result.y), np.inf)
    for tier, entries in enumerate(result._emphasis.tiers):
        tiers[list(entries)] = tier
    return tiers


def part(variable: Variable, of_level: Array) -> Array:
    """Return a variable's stretch of an array that is laid out like its level."""
    return of_level[variable.start : variable.start + variable.size]


def by_importance(variables: Sequence[Variable], values: Array, tiers: Array) -> list[Variable]:
    """Sort a level's variables: those that the leader uses first, and those that are zero last."""

    def rank(variable: Variable) -> tuple[float, bool]:
        return part(variable, tiers).min(initial=np.inf), not part(variable, values).any()

    return sorted(variables, key=rank)


def worth_showing(variables: Sequence[Variable], values: Array, tiers: Array) -> list[Variable]:
    """Of many variables, keep those that the leader uses. If they are still many, drop those that are zero."""
    kept = list(variables)
    if len(kept) > MOST_VARIABLES:
        kept = [variable for variable in kept if np.isfinite(part(variable, tiers)).any()] or kept
    if len(kept) > MOST_VARIABLES:
        in_objective = [variable for variable in kept if (part(variable, tiers) == 0).any()]
        product = in_objective if len(in_objective) <= SHORT else []  # Its being zero is the news.
        kept = [variable for variable in kept if variable in product or part(variable, values).any()]
    return by_importance(kept, values, tiers)


def used_entries(variable: Variable, tiers: Array) -> Array:
    """Return the entries of a long variable that the leader uses, in as many whole tiers as can be shown."""
    if variable.size > SHOWN_WHOLE:
        for tier in (2, 1, 0):
            used = np.flatnonzero(part(variable, tiers) <= tier)
            if len(used) <= SHOWN_WHOLE:
                return used
    return np.zeros(0, int)


def chosen_entries(variable: Variable, values: Array, tiers: Array) -> Entries:
    """Choose among a variable's entries, given the values and the tiers of its level."""
    own = np.abs(part(variable, values))
    used = used_entries(variable, tiers)
    if used.size and variable.size > most_shown(variable):
        return Entries(used, "used")
    nonzero = np.flatnonzero(own != 0)
    if len(nonzero) > SHOWN_WHOLE:
        nonzero = np.flatnonzero(~(own < NEGLIGIBLE * own.max()))
    if variable.size > SHORT and 2 * len(nonzero) < variable.size:
        return Entries(nonzero, "nonzero")
    return Entries(np.arange(variable.size), "all")


def is_series(variable: Variable) -> bool:
    """Return whether a vector's labels differ in their digits alone, as hours, dates and the stages of a column do."""
    return not variable.shape and len({re.sub(r"\d+", "0", name) for name in variable.names}) == 1


def most_shown(variable: Variable) -> int:
    """Return the size up to which this variable is shown whole."""
    return LONGEST_SERIES if is_series(variable) else SHOWN_WHOLE


def is_compact(variable: Variable) -> bool:
    """Return whether a variable takes less room whole than as a list of entries, each under its own label."""
    return variable.size <= SHOWN_WHOLE and bool(variable.shape or not variable.names)


def entry_label(variable: Variable, index: int) -> str:
    """Return what stands between the brackets in an entry's name."""
    return variable.entry(index)[len(variable.name) + 1 : -1]


def abridged(labels: Sequence[str]) -> list[str]:
    """Shorten a run of timestamps. They lose what is zero in all of them, and a date that was just given."""
    stamps = [stamp for stamp in map(_TIMESTAMP.fullmatch, labels) if stamp]
    if len(stamps) < len(labels):
        return list(labels)
    if all(stamp["time"] == "00:00" for stamp in stamps):
        return [stamp["date"] for stamp in stamps]
    texts = []
    date = ""
    for stamp in stamps:
        texts.append(stamp["time"] if stamp["date"] == date else f"{stamp['date']} {stamp['time']}")
        date = stamp["date"]
    return texts


def axis_labels(variable: Variable) -> tuple[list[str], list[str]]:
    """Return the labels of a matrix's rows and of its columns. Without names they are the positions."""
    if variable.names and "," in variable.names[0]:
        rows, columns = variable_axes(variable)
        if entry_labels(rows, columns) == list(variable.names):  # An edited file may hold any names.
            return list(rows), [column.strip() for column in columns]
    height, width = variable.shape
    return [str(row) for row in range(height)], [str(column) for column in range(width)]


def used_names(result: Any) -> list[str]:
    """Name the few entries of a large follower that the leader uses, the most important first."""
    names = entry_names([variable for variable in result.variables if variable.level == "follower"])
    used: list[int] = []
    for tier in result._emphasis.tiers:
        if len(used) + len(tier) > SHOWN_WHOLE:
            break
        used += tier
    return [names[entry] for entry in used]
