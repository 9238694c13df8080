"""The labels along one dimension of an expression, and how the entries of two such dimensions are paired."""

import reprlib
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property
from typing import Any, NamedTuple

from sensbilevel.errors import ModelError
from sensbilevel.model.alignment import (
    Titled,
    are_exchanged,
    label_key,
    label_keys,
    mismatch,
    order_of_labels,
    titles_of,
)
from sensbilevel.model.arrays.doubts import warn

MOST_RIVALS = 4  # Enough for the usual difference formulas, while a long sum of slices stays cheap to build.


class LabelSource(Enum):
    """Where labels come from, which decides how far they bind. The firmest comes first."""

    VARIABLE = auto()  # the names of a variable
    DATA = auto()  # a parameter's, or those of pandas data that were combined with a scalar
    LABELS = auto()  # entries chosen by label, as in y[["b", "a"]]
    POSITIONS = auto()  # entries chosen by position, as in y[1:]
    DIFFERENCE = auto()  # those of such entries that met others, as in y[1:] - y[:-1]; they only check data
    PAIRING = auto()  # those of operands that were paired by position; they only serve to refuse another order
    PANDAS = auto()  # a Series or DataFrame that is itself the operand


BY_POSITION = (LabelSource.POSITIONS, LabelSource.DIFFERENCE)
NOT_NAMES = (LabelSource.DIFFERENCE, LabelSource.PAIRING)  # No entry can be chosen by such a label.
OF_DATA = (LabelSource.DATA, LabelSource.PANDAS)


@dataclass(frozen=True, eq=False)
class Axis:
    """The labels along the rows or along the columns of an operand.

    Attributes:
        levels: If the labels are tuples, the texts of their first parts, of their second parts, and so on.
        rivals: The other operands' keys, where some with different names were paired by position.
        whole: The axis from which these entries were chosen.
        index: The pandas index, if that is the source.
        misuses: The model's record of CasADi's functions that paired labels wrongly; see `callers.py`.
    """

    names: Sequence[str]
    source: LabelSource
    levels: Sequence[Sequence[str]] = ()
    rivals: tuple[list[str], ...] = ()
    whole: "Axis | None" = None
    index: Any = None
    misuses: list[str] = field(default_factory=list)

    @cached_property
    def keys(self) -> list[str]:
        """The names without what depends on a label's type."""
        return label_keys(self.names)

    @cached_property
    def places(self) -> dict[str, int]:
        """The position of each name, under its key and under its own spelling."""
        return {text: place for texts in (self.keys, self.names) for place, text in enumerate(texts)}

    @cached_property
    def places_by_level(self) -> list[dict[str, set[int]]]:
        """For each level, the positions at which each of its parts stands."""
        found: list[dict[str, set[int]]] = [{} for _ in self.levels]
        for places, parts in zip(found, self.levels):
            for place, part in enumerate(parts):
                places.setdefault(label_key(part), set()).add(place)
        return found

    def taken(self, places: Sequence[int], source: LabelSource) -> "Axis | None":
        """The labels of these entries."""
        if self.source in NOT_NAMES:
            source = self.source
        levels = [[level[place] for place in places] for level in self.levels]
        names = Titled((self.names[place] for place in places), titles_of(self.names))
        return Axis(names, source, levels, whole=self.whole or self, misuses=self.misuses) if places else None

    def loosened(self) -> "Axis":
        """The same labels, for entries that they may no longer describe."""
        return self if self.source in NOT_NAMES else replace(self, source=LabelSource.PAIRING)

    def beside(self, other: "Axis", source: LabelSource) -> "Axis":
        """The labels of entries that were paired by position with those of another axis."""
        rivals = (*self.rivals, other.keys, *other.rivals)
        return replace(self, source=source, rivals=rivals[:MOST_RIVALS])


class Pairing(NamedTuple):
    """The labels of the result, and the order in which to take each operand's entries; None keeps their own."""

    axis: Axis | None
    left: list[int] | None = None
    right: list[int] | None = None


def paired(left: Axis | None, right: Axis | None) -> Pairing:
    """Pair the entries along two dimensions. Data take the order of the expression that they meet.

    Raises:
        ModelError: If the labels contradict each other.
    """
    if left is None or right is None:
        only = left or right
        is_data = only is not None and only.source in OF_DATA
        return Pairing(only.loosened() if only is not None and is_data else only)
    if left.source.value > right.source.value:
        axis, right_order, left_order = paired(right, left)
        return Pairing(axis, left_order, right_order)
    if left is right:
        return Pairing(left)
    if right.source is LabelSource.PANDAS:
        return _with_pandas(left, right)
    return _of_expressions(left, right)


def _with_pandas(own: Axis, data: Axis) -> Pairing:
    if own.source in NOT_NAMES:
        _refuse_another_order(own, data)
        return Pairing(own.beside(data, LabelSource.PAIRING))
    if own.source is LabelSource.POSITIONS and set(own.keys).isdisjoint(data.keys):  # as in angle[ends] * susceptance
        return Pairing(data.loosened())
    if own.source is LabelSource.POSITIONS and _is_lagged(own, data):  # as in stock[:-1] + inflow.iloc[1:]
        return Pairing(own.beside(data, LabelSource.DIFFERENCE))
    if own.source is LabelSource.POSITIONS and own.whole is not None and own.whole.keys == data.keys:
        _refuse_another_order(own, data)  # y[::-1] * weights may be meant by position or by label.
    if _has_row_numbers(own, data):
        warn(
            f"The pandas data in this expression has the row numbers {reprlib.repr(list(data.index))} and not the "
            f"names {reprlib.repr(list(own.names))}, so it goes by position. Give it the names, as with set_index, or "
            "pass its .to_numpy()."
        )
        return Pairing(own)
    if own.keys == data.keys and not are_exchanged(titles_of(own.names), titles_of(data.names)):
        return Pairing(own)
    return Pairing(own, right=order_of_labels(data.index, own.names, "The pandas data in this expression").tolist())


def _is_lagged(own: Axis, data: Axis) -> bool:
    """Whether the data are those of entries a fixed number of places before or after the chosen ones."""
    places = (own.whole or own).places
    lags = {
        places[label] - places[name] for name, label in zip(own.keys, data.keys) if label in places and name in places
    }
    return len(own.keys) == len(data.keys) and len(lags) == 1 and 0 not in lags


def _has_row_numbers(own: Axis, data: Axis) -> bool:
    """Whether the index is what filtering or sorting leaves of the default one, and cannot be meant for the names."""
    if data.index.dtype.kind not in "iu" or len(own.keys) != len(data.keys):
        return False
    is_default = list(data.index) == list(range(len(data.keys)))
    return not is_default and not any(key.lstrip("-").isdigit() for key in own.keys)


def _of_expressions(firmer: Axis, other: Axis) -> Pairing:
    sources = {firmer.source, other.source}
    titles = titles_of(firmer.names), titles_of(other.names)
    if are_exchanged(*titles) and sources.isdisjoint(BY_POSITION):
        raise ModelError(
            f"Two operands have the levels of their labels in different orders, {titles[0]} and {titles[1]}. Put them "
            "in one order, as with reorder_levels."
        )
    if other.source is LabelSource.DIFFERENCE and firmer.source not in BY_POSITION:
        if firmer.source is LabelSource.DATA:
            _refuse_another_order(firmer, other)
        return paired(firmer, None)
    if firmer.source is LabelSource.DIFFERENCE and other.source is LabelSource.PAIRING:
        return Pairing(other.beside(firmer, LabelSource.PAIRING))
    if firmer.keys == other.keys and LabelSource.DIFFERENCE not in sources:
        return Pairing(firmer)
    if sources == {LabelSource.DATA, LabelSource.POSITIONS}:
        _refuse_another_order(firmer, other)
    if not sources.isdisjoint(BY_POSITION) or sources == {LabelSource.LABELS}:  # as in stock[1:] - stock[:-1]
        return Pairing(firmer.beside(other, LabelSource.DIFFERENCE))
    if (
        LabelSource.DATA in sources
        and LabelSource.PAIRING not in sources
        and not set(firmer.keys).isdisjoint(other.keys)
    ):
        is_data_first = other.source is not LabelSource.DATA
        own, data = (other, firmer) if is_data_first else (firmer, other)
        if not set(own.keys) == set(data.keys) or len(set(data.keys)) < len(data.keys):
            raise ModelError(f"The data in this expression {mismatch(data.names, own.names)}")
        order = [data.places[key] for key in own.keys]
        return Pairing(own, left=order) if is_data_first else Pairing(own, right=order)
    if sources != {LabelSource.VARIABLE}:
        _refuse_another_order(firmer, other)
    elif sorted(firmer.keys) == sorted(other.keys):
        warn(
            f"Two variables have the same names in different orders, {reprlib.repr(firmer.keys)} and "
            f"{reprlib.repr(other.keys)}, and are paired by position. Write y[names] to pair them by name, or y[:] if "
            "position is meant."
        )
    return Pairing(firmer.beside(other, LabelSource.PAIRING))


def _refuse_another_order(first: Axis, second: Axis) -> None:
    """Refuse to pair by position two dimensions that have the same labels in different orders."""
    own = [first.keys, *first.rivals]
    others = [second.keys, *second.rivals]
    meetings = [(keys, other_keys) for keys in own for other_keys in others]
    if any(keys == other_keys for keys, other_keys in meetings):
        return
    for keys, other_keys in meetings:
        if sorted(keys) == sorted(other_keys):
            raise ModelError(
                f"Two operands have the same labels in different orders, {reprlib.repr(keys)} and "
                f"{reprlib.repr(other_keys)}. Put them in one order, as in y[names] or series[names]. To go by "
                "position, write y[:] for each expression, and series.to_numpy() for data."
            )
