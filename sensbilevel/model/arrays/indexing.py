"""Choosing entries by label, by position or by a mask. An integer is always a position."""

import datetime
import reprlib
from contextlib import suppress
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from sensbilevel.errors import ModelError, suggestion
from sensbilevel.model.alignment import aligned, label_key
from sensbilevel.model.arrays.axis import NOT_NAMES, Axis, LabelSource
from sensbilevel.model.arrays.index import is_pandas, label_text
from sensbilevel.model.arrays.operands import UNLABELLED, Dimensions, Operand

EVERYTHING = slice(None)


class _Choice(NamedTuple):
    """The positions chosen along one dimension, as CasADi takes them, and their labels."""

    positions: Any
    axis: Axis | None = None

    @property
    def is_single(self) -> bool:
        return isinstance(self.positions, int)


def located(operand: Operand, key: Any) -> tuple[Any, Dimensions]:
    """The key in positions, as CasADi takes it, and the labels of what it chooses."""
    rows, columns = operand.value.shape
    row_axis, column_axis = operand.labels
    is_column = columns == 1 and column_axis is None
    if isinstance(key, tuple) and is_column and row_axis is not None and _is_one_label(key, row_axis):
        choice = _by_parts(key, row_axis)
    elif isinstance(key, tuple) and len(key) == 2:
        row = _chosen_in_matrix(key[0], row_axis, rows)
        column = _chosen_in_matrix(key[1], column_axis, columns)
        axes = None if row.is_single and column.is_single else (row.axis, column.axis)
        return (row.positions, column.positions), axes
    elif is_column:
        choice = _chosen(key, row_axis, rows)
    elif rows == 1 and row_axis is None:
        choice = _chosen(key, column_axis, columns)
        if choice.axis is not None:
            return choice.positions, (None, choice.axis) if _gives_row(operand, choice) else (choice.axis, None)
    elif _has_label(key):
        raise ModelError(f"A matrix takes a row and a column, as in flow[{reprlib.repr(key)}, :].")
    else:  # CasADi counts through the entries, column by column.
        choice = _chosen(key, None, rows * columns)
    if choice.is_single:
        return choice.positions, None
    if is_column and isinstance(choice.positions, list) and rows == 1 and row_axis is not None:
        return (choice.positions, 0), (choice.axis, None)  # Without the column, CasADi would return a row.
    return choice.positions, (choice.axis, None) if choice.axis else UNLABELLED


def _gives_row(operand: Operand, choice: _Choice) -> bool:
    return bool(operand.value[choice.positions].is_row())


def _is_position(key: Any) -> bool:
    return isinstance(key, Integral) and not isinstance(key, np.timedelta64)


def _has_label(key: Any) -> bool:
    if isinstance(key, slice):
        return any(map(_has_label, (key.start, key.stop)))
    if isinstance(key, list):
        return any(map(_has_label, key))
    is_time = isinstance(key, datetime.date | datetime.time | datetime.timedelta | np.datetime64 | np.timedelta64)
    return isinstance(key, str) or is_time or is_pandas(key, "Period", "Interval")


def _is_one_label(key: tuple[Any, ...], axis: Axis) -> bool:
    """Whether a tuple is a label of a vector, or a part of one, and not a row and the column 0."""
    is_row_and_column = len(key) == 2 and (key[1] == EVERYTHING if isinstance(key[1], slice) else _is_first(key[1]))
    if not any(map(_has_label, key)):
        text = label_text(key)
        if axis.levels and text in axis.places and not (is_row_and_column and axis.places[text] == key[0]):
            raise ModelError(f"An integer is always a position. For the entry labelled {key!r}, write [{text!r}].")
        return False
    if isinstance(key[0], list | slice) and is_row_and_column:
        return False
    return not (is_row_and_column and _place(key[0], axis) is not None)


def _is_first(key: Any) -> bool:
    return _is_position(key) and key in (0, -1)


def _chosen_in_matrix(key: Any, axis: Axis | None, length: int) -> _Choice:
    """A whole row or column keeps its labels as they are, whereas y[:] asks for position."""
    if isinstance(key, slice) and key == EVERYTHING:
        return _Choice(key, axis)
    return _chosen(key, axis, length)


def _chosen(key: Any, axis: Axis | None, length: int) -> _Choice:
    """What a key chooses along a dimension of this length."""
    if isinstance(key, slice):
        return _sliced(key, axis, length)
    if isinstance(key, list | range | np.ndarray) or is_pandas(key, "Index", "Series"):
        return _listed(key, axis, length)
    if _is_position(key):
        return _Choice(_position(key, axis, length))
    if axis is not None and axis.levels and (isinstance(key, tuple) or _has_label(key)):
        return _by_parts(key if isinstance(key, tuple) else (key,), axis)
    if _has_label(key) or _is_fraction_label(key, axis):
        return _Choice(_position_of(key, axis))
    if isinstance(key, set | frozenset):
        raise ModelError("A set has no order, and so cannot choose entries. Give a list.")
    return _Choice(key)


def _is_fraction_label(key: Any, axis: Axis | None) -> bool:
    """CasADi takes a float for a position, so a whole one is a label only if a name is spelled like it."""
    return isinstance(key, float) and axis is not None and (not key.is_integer() or str(key) in axis.places)


def _position(key: Any, axis: Axis | None, length: int) -> int:
    if -length <= key < length:
        return int(key)
    message = f"The position {key} lies outside the {length} entries, which are counted from 0."
    if axis is not None and str(key) in axis.places:
        message += f" An integer is always a position: for the entry labelled {key}, write [{str(key)!r}]."
    raise ModelError(message)


def _place(label: Any, axis: Axis) -> int | None:
    spellings = [label_text(label), label_key(label_text(label))]
    if isinstance(label, str):
        with suppress(ValueError):
            spellings.append(label_key(str(datetime.datetime.fromisoformat(label))))
    return next((axis.places[text] for text in spellings if text in axis.places), None)


def _position_of(label: Any, axis: Axis | None) -> int:
    if axis is None or axis.source in NOT_NAMES:
        raise ModelError(
            f"No entry is named {label!r}, since these entries have no names of their own. Declare the variable with "
            "names=, or index by position."
        )
    place = _place(label, axis)
    if place is None:
        raise _unknown(label, axis)
    return place


def _unknown(label: Any, axis: Axis) -> ModelError:
    hint = suggestion(label_text(label), axis.names) or f"The names are {reprlib.repr(list(axis.names))}."
    return ModelError(f"No entry is named {label!r}. {hint}")


def _sliced(key: slice, axis: Axis | None, length: int) -> _Choice:
    """As in pandas, a slice between two labels includes both."""
    source = LabelSource.POSITIONS
    if _has_label(key):
        if key.step is not None and key.step < 0:
            raise ModelError("A slice between labels runs forwards. Reverse it afterwards, with [::-1].")
        start = _position_of(key.start, axis) if _has_label(key.start) else key.start
        stop = _position_of(key.stop, axis) + 1 if _has_label(key.stop) else key.stop
        key = slice(start, stop, key.step)
        source = LabelSource.LABELS
    return _Choice(key, axis and axis.taken(range(length)[key], source))


def _listed(key: Any, axis: Axis | None, length: int) -> _Choice:
    if getattr(key, "ndim", 1) != 1:
        if key.dtype == bool:
            raise ModelError("A mask must be a vector. For a matrix's entries, column by column, give mask.ravel('F').")
        return _Choice(key)
    items = list(key)
    if items and all(isinstance(item, bool | np.bool_) for item in items):
        mask = aligned(key, (axis.names,) if axis else (), "The mask")
        if len(mask) != length:
            raise ModelError(f"The mask has {len(mask)} entries, but there are {length} to choose from.")
        positions = np.flatnonzero(mask).tolist()
        return _Choice(positions, axis and axis.taken(positions, axis.source))
    is_label = [
        _has_label(item) or (axis is not None and isinstance(item, tuple)) or _is_fraction_label(item, axis)
        for item in items
    ]
    if not all(labelled or _is_position(item) for item, labelled in zip(items, is_label)):
        return _Choice(key)
    positions = [
        _position_of(item, axis) if labelled else _position(item, axis, length)
        for item, labelled in zip(items, is_label)
    ]
    return _Choice(
        positions, axis and axis.taken(positions, LabelSource.LABELS if any(is_label) else LabelSource.POSITIONS)
    )


def _by_parts(key: tuple[Any, ...], axis: Axis) -> _Choice:
    """The entry with this label, or all whose labels have these parts. As in pandas, those keep the other parts."""
    given = {level: part for level, part in enumerate(key) if not isinstance(part, slice) or part != EVERYTHING}
    place = _place(key, axis)
    if place is not None or len(given) >= len(axis.levels) or len(key) > len(axis.levels):
        return _Choice(_position_of(key if len(key) > 1 else key[0], axis))
    wanted = {level: label_key(label_text(part)) for level, part in given.items()}
    for level, text in wanted.items():
        if not any(text in places for places in axis.places_by_level):  # A node may have no arc that leaves it.
            raise _unknown(given[level], axis)
    positions = sorted(
        set.intersection(*(axis.places_by_level[level].get(text, set()) for level, text in wanted.items()))
    )
    kept = [[parts[place] for place in positions] for level, parts in enumerate(axis.levels) if level not in given]
    names = [",".join(parts) for parts in zip(*kept)]
    return _Choice(
        positions, Axis(names, LabelSource.DATA, kept if len(kept) > 1 else (), misuses=axis.misuses) if names else None
    )
