"""The value of one variable as a few lines of text. Entries always come in the model's order."""

from collections.abc import Sequence

import numpy as np

from sensbilevel.model.labels import Variable
from sensbilevel.numerics.arrays import Array
from sensbilevel.results.emphasis import SHOWN_WHOLE
from sensbilevel.results.selection import SHORT, Entries, axis_labels, entry_label, is_compact, part
from sensbilevel.tables import counted, number

WIDTH = 52  # The characters in a line. With the names and the unit beside it, that fits a terminal.
FEW_LINES = 4  # A variable that is not shown whole gets so many, and one more that sums up the rest.
NARROW = 6  # So many columns of a matrix commonly fit in a line.
DIGITS_OF_MANY = 5  # A profile is read for its shape, which more digits hide.


def value_lines(variable: Variable, level: Array, chosen: Entries | None) -> list[str]:
    """Write the chosen entries, and sum up the others. `level` is x or y. Without a choice, all is written in full."""
    values = part(variable, level)
    if variable.size == 1 and not variable.names:
        return [number(values[0])]
    if chosen is None:
        return _in_full(variable, values)
    indices = chosen.indices
    if is_compact(variable) or chosen.reason == "all":
        return _grid(variable, values, is_cut=True) if variable.shape else _profile(variable, values)

    digits = DIGITS_OF_MANY if len(indices) > SHORT else 7
    items = [_labelled(variable, values, index, digits) for index in indices[: SHOWN_WHOLE + WIDTH].tolist()]
    lines = wrapped(items)[: None if len(indices) <= SHOWN_WHOLE else FEW_LINES]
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


def _in_full(variable: Variable, values: Array) -> list[str]:
    if variable.shape:
        return _grid(variable, values, is_cut=False)
    if not variable.names:
        return _bracketed(wrapped([number(value) for value in values]), is_closed=True)
    return [", ".join(line) for line in wrapped([_labelled(variable, values, i, 7) for i in range(len(values))])]


def _profile(variable: Variable, values: Array) -> list[str]:
    """Write a vector from its first entry on. If it is long, give the range of the rest."""
    digits = DIGITS_OF_MANY if len(values) > SHORT else 7
    first = range(min(len(values), SHOWN_WHOLE + WIDTH))
    if variable.names:
        lines = wrapped([_labelled(variable, values, index, digits) for index in first])
    else:
        lines = wrapped([number(values[index], digits) for index in first])
    if len(values) > SHOWN_WHOLE:
        lines = lines[:FEW_LINES]
    rest = values[sum(map(len, lines)) :]
    text = [", ".join(line) for line in lines] if variable.names else _bracketed(lines, is_closed=not rest.size)
    return [*text, _summed_up(rest)] if rest.size else text


def _grid(variable: Variable, values: Array, is_cut: bool) -> list[str]:
    """Write a matrix under the labels of its rows and columns."""
    matrix = values.reshape(variable.shape, order="F")
    row_labels, column_labels = axis_labels(variable)
    if variable.names and len(row_labels) <= NARROW and len(column_labels) > SHORT:  # The labels say which is which.
        matrix = matrix.T
        row_labels, column_labels = column_labels, row_labels
    height, width = matrix.shape
    has_room = height <= (SHOWN_WHOLE if width <= NARROW else SHORT)
    row_count = height if has_room or not is_cut else FEW_LINES
    digits = DIGITS_OF_MANY if is_cut else 7

    lines = ["", *row_labels[:row_count]] if variable.names else [""] * row_count
    indent = max(map(len, lines))
    lines = [line.ljust(indent) for line in lines]
    column_count = 0
    for label, column in zip(column_labels, matrix.T):
        cells = [number(value, digits) for value in column[:row_count]]
        if variable.names:
            cells.insert(0, label)
        room = max(map(len, cells)) + (2 if lines[0] else 0)
        if is_cut and column_count and len(lines[0]) + room > WIDTH:
            break
        lines = [line + cell.rjust(room) for line, cell in zip(lines, cells)]
        column_count += 1

    hidden = {"more row": height - row_count, "more column": width - column_count}
    if any(hidden.values()):
        counts = ", ".join(counted(count, noun) for noun, count in hidden.items() if count)
        is_hidden = np.ones(matrix.shape, bool)
        is_hidden[:row_count, :column_count] = False
        lines.append(f"... {counts}, {_range(matrix[is_hidden])}")
    return lines


def _labelled(variable: Variable, values: Array, index: int, digits: int) -> str:
    label = entry_label(variable, index)
    if variable.shape or not variable.names or "," in label:
        label = f"[{label}]"
    return f"{label}={number(values[index], digits)}"


def _summed_up(values: Array) -> str:
    return f"... {len(values)} more, {_range(values)}"


def _range(values: Array) -> str:
    lowest = number(values.min(), 4)
    highest = number(values.max(), 4)
    return f"all {lowest}" if lowest == highest else f"from {lowest} to {highest}"


def wrapped(items: Sequence[str]) -> list[list[str]]:
    """Divide the items among lines, in which commas will part them."""
    lines: list[list[str]] = []
    used = WIDTH
    for item in items:
        if used + len(item) > WIDTH:
            lines.append([])
            used = 0
        lines[-1].append(item)
        used += len(item) + 2
    return lines


def _bracketed(lines: Sequence[Sequence[str]], is_closed: bool) -> list[str]:
    text = "[" + ",\n ".join(", ".join(line) for line in lines) + ("]" if is_closed else ",")
    return text.splitlines()
