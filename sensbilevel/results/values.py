"""The value of one variable as a few lines of text. Entries always come in the model's order."""

from collections.abc import Sequence

import numpy as np

from sensbilevel.model.labels import Variable
from sensbilevel.numerics.arrays import Array
from sensbilevel.results.emphasis import SHOWN_WHOLE
from sensbilevel.results.selection import (
    SHORT,
    Entries,
    abridged,
    axis_labels,
    entry_label,
    is_compact,
    most_shown,
    part,
)
from sensbilevel.tables import counted, number

FEW_LINES = 4  # A variable that is not shown whole gets so many, and one more that sums up the rest.
NARROW = 6  # So many columns of a matrix commonly fit in a line.
DIGITS = 7  # A solve seldom fixes more.
DIGITS_OF_MANY = 5  # A profile is read for its shape, which more digits hide.


def value_lines(variable: Variable, level: Array, chosen: Entries | None, width: int) -> list[str]:
    """Write the chosen entries, and sum up the others. `level` is x or y, and `width` the length of a line.

    Without a choice, all is written in full.
    """
    values = part(variable, level)
    if variable.size == 1 and not variable.names:
        return [number(values[0])]
    if chosen is None:
        return _in_full(variable, values, width)
    indices = chosen.indices
    if is_compact(variable) or chosen.reason == "all":
        return _grid(variable, values, width, is_cut=True) if variable.shape else _profile(variable, values, width)

    digits = DIGITS_OF_MANY if len(indices) > SHORT else DIGITS
    items = _labelled(variable, values, indices[: SHOWN_WHOLE + width].tolist(), digits)
    lines = wrapped(items, width)[: None if len(indices) <= SHOWN_WHOLE else FEW_LINES]
    shown = sum(map(len, lines))
    text = [", ".join(line) for line in lines]
    if shown < len(indices):
        text.append(_summed_up(values[indices[shown:]]))
    others = np.delete(values, indices)
    if not others.any():
        return [*text, "the others are 0" if shown else "all 0"]
    if chosen.reason == "used":
        return [*text, _summed_up(others)]
    return [*text, f"the others are within {number(np.abs(others).max(), 2)} of 0"]


def _in_full(variable: Variable, values: Array, width: int) -> list[str]:
    if variable.shape:
        return _grid(variable, values, width, is_cut=False)
    if not variable.names:
        return _bracketed(wrapped([number(value) for value in values], width), is_closed=True)
    items = _labelled(variable, values, range(len(values)), DIGITS)
    return [", ".join(line) for line in wrapped(items, width)]


def _profile(variable: Variable, values: Array, width: int) -> list[str]:
    """Write a vector from its first entry on. If it is long, give the range of the rest."""
    digits = DIGITS_OF_MANY if len(values) > SHORT else DIGITS
    first = range(min(len(values), most_shown(variable) + width))
    if variable.names:
        lines = wrapped(_labelled(variable, values, first, digits), width)
    else:
        lines = wrapped([number(values[index], digits) for index in first], width)
    if len(values) > most_shown(variable):
        lines = lines[:FEW_LINES]
    rest = values[sum(map(len, lines)) :]
    text = [", ".join(line) for line in lines] if variable.names else _bracketed(lines, is_closed=not rest.size)
    return [*text, _summed_up(rest)] if rest.size else text


def _grid(variable: Variable, values: Array, width: int, is_cut: bool) -> list[str]:
    """Write a matrix under the labels of its rows and columns."""
    matrix = values.reshape(variable.shape, order="F")
    row_labels, column_labels = axis_labels(variable)
    if variable.names and len(row_labels) <= NARROW and len(column_labels) > SHORT:  # The labels say which is which.
        matrix = matrix.T
        row_labels, column_labels = column_labels, row_labels
    height, breadth = matrix.shape
    has_room = height <= (SHOWN_WHOLE if breadth <= NARROW else SHORT)
    row_count = height if has_room or not is_cut else FEW_LINES
    digits = DIGITS_OF_MANY if is_cut else DIGITS

    lines = ["", *abridged(row_labels)[:row_count]] if variable.names else [""] * row_count
    indent = max(map(len, lines))
    lines = [line.ljust(indent) for line in lines]
    column_count = 0
    for label, column in zip(abridged(column_labels), matrix.T):
        cells = [number(value, digits) for value in column[:row_count]]
        if variable.names:
            cells.insert(0, label)
        room = max(map(len, cells)) + (2 if lines[0] else 0)
        if is_cut and column_count and len(lines[0]) + room > width:
            break
        lines = [line + cell.rjust(room) for line, cell in zip(lines, cells)]
        column_count += 1

    hidden = {"more row": height - row_count, "more column": breadth - column_count}
    if any(hidden.values()):
        counts = ", ".join(counted(count, noun) for noun, count in hidden.items() if count)
        is_hidden = np.ones(matrix.shape, bool)
        is_hidden[:row_count, :column_count] = False
        lines.append(f"... {counts}, {_range(matrix[is_hidden])}")
    return lines


def _labelled(variable: Variable, values: Array, indices: Sequence[int], digits: int) -> list[str]:
    """Write these entries as label=value. A position, or a label of several parts, stands in brackets."""
    items = []
    for index, label in zip(indices, abridged([entry_label(variable, index) for index in indices])):
        needs_brackets = not variable.names or "," in label
        text = f"[{label}]" if needs_brackets else label
        items.append(f"{text}={number(values[index], digits)}")
    return items


def _summed_up(values: Array) -> str:
    return f"... {len(values)} more, {_range(values)}"


def _range(values: Array) -> str:
    lowest = number(values.min(), 4)
    highest = number(values.max(), 4)
    return f"all {lowest}" if lowest == highest else f"from {lowest} to {highest}"


def wrapped(items: Sequence[str], width: int) -> list[list[str]]:
    """Divide the items among lines, in which commas will part them. Room is left for a bracket at each end."""
    lines: list[list[str]] = []
    used = width
    for item in items:
        if used + len(item) + 2 > width:
            lines.append([])
            used = 0
        lines[-1].append(item)
        used += len(item) + 2
    return lines


def _bracketed(lines: Sequence[Sequence[str]], is_closed: bool) -> list[str]:
    text = "[" + ",\n ".join(", ".join(line) for line in lines) + ("]" if is_closed else ",")
    return text.splitlines()
