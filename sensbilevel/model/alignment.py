"""Matching a pandas Series or DataFrame, by its labels, to the names of a variable's or a parameter's entries."""

import re
import reprlib
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from sensbilevel.errors import ModelError, suggestion
from sensbilevel.model.arrays.doubts import warn_of_default_index
from sensbilevel.model.arrays.index import is_default_index, is_pandas, label_text
from sensbilevel.model.labels import Variable

# The names along each axis: one axis for a vector, and two for a matrix. An axis without names is empty.
Axes = tuple[Sequence[str], ...]

_QUOTED_PART = re.compile(r"(?<![^,])'(.*?)'(?![^,])")  # A single mark, as in A', belongs to the name.


class Titled(list[str]):
    """Names that came in a pandas index, with the `titles` of its levels, such as ("from", "to")."""

    def __init__(self, names: Iterable[str], titles: Iterable[Any] = ()) -> None:
        super().__init__(names)
        self.titles = tuple(None if title is None else str(title) for title in titles)


def titles_of(*axes: Sequence[str]) -> tuple[str | None, ...]:
    """The titles of the levels of these axes, one after the other."""
    return tuple(title for names in axes for title in getattr(names, "titles", None) or [None])


def are_exchanged(titles: Sequence[str | None], others: Sequence[str | None]) -> bool:
    """Whether both have the same titles in different orders, so that the label (a, b) of one is (b, a) of the other."""
    are_distinct = None not in titles and len(set(titles)) == len(titles) == len(others)
    return are_distinct and set(titles) == set(others) and titles != others


def is_pandas_data(value: Any) -> bool:
    """Whether `value` is a Series or a DataFrame."""
    return is_pandas(value, "Series", "DataFrame")


def axes_of(value: Any) -> Axes:
    """The labels of a Series, a DataFrame, or a list of Series that are a matrix's rows. Anything else has none."""
    if is_pandas_data(value):
        return tuple(() if is_default_index(index) else Titled(_texts(index), index.names) for index in value.axes)
    if isinstance(value, list | tuple):
        return next((((), axes_of(row)[0]) for row in value if is_pandas_data(row) and row.ndim == 1), ())
    return ()


def variable_axes(variable: Variable) -> Axes:
    """The names of a vector's entries, or those of a matrix's rows and of its columns."""
    axes = _untitled_axes(variable)
    if not variable._indexes:
        return axes
    return tuple(Titled(names, (level.name for level in index)) for names, index in zip(axes, variable._indexes))


def _untitled_axes(variable: Variable) -> Axes:
    names = variable.names
    if not names:
        return ()
    if not variable.shape:
        return (names,)
    # An entry is named "row,column". Either name may hold commas too, so each comma of the first entry is tried.
    height = variable.shape[0]
    for comma in (place for place, character in enumerate(names[0]) if character == ","):
        rows = [name.removesuffix(names[0][comma:]) for name in names[:height]]
        columns = [name[comma + 1 :] for name in names[::height]]
        if entry_labels(rows, columns) == list(names):
            break
    return rows, columns


def aligned(value: Any, axes: Axes, what: str) -> Any:
    """A Series or DataFrame as an array in the order of the names. Any other value is returned as it is.

    An axis without names, or with pandas' default labels 0, 1, 2, ..., goes by position. Shapes are left for the
    caller to check.

    Raises:
        ModelError: If the labels are not the names. `what` begins the message.
    """
    if not any(axes):
        return value
    if isinstance(value, list | tuple) and any(map(is_pandas_data, value)):
        return [aligned(row, axes[-1:], what) for row in value]
    if not is_pandas_data(value):
        return value
    if value.ndim == 1:
        return _aligned_series(value, axes, what)
    if len(axes) == 1:
        return _aligned_series(as_series(value, axes[0]), axes, what) if 1 in value.shape else value
    is_transposed = not are_names(value.index, axes[0]) and are_names(value.columns, axes[0])
    if is_transposed or have_crossed_titles(axes_of(value), axes):
        raise ModelError(f"{what} has the names of the rows along its columns. Transpose it with .T.")
    array = value.to_numpy()
    for axis, (index, names) in enumerate(zip(value.axes, axes)):
        # One row or column stands for all of them, unless it is labelled as a particular one.
        for_all = len(index) == 1 < len(names) and label_key(_texts(index)[0]) not in map(label_key, names)
        if not for_all:
            array = array.take(order_of_labels(index, names, what), axis=axis)
    return array


def have_crossed_titles(axes: Axes, others: Axes) -> bool:
    """Whether the rows of one matrix have the title of the other's columns, and the other way round."""
    titles = list(map(titles_of, axes))
    return titles[::-1] == list(map(titles_of, others)) and are_exchanged(titles_of(*axes), titles_of(*others))


def in_order_of(first: Any, value: Any) -> Any:
    """A Series or DataFrame with its labels in the order of `first`, along each axis on which both have the same."""
    if is_pandas_data(first) and is_pandas_data(value):
        for axis, (labels, names) in enumerate(zip(axes_of(value), axes_of(first))):
            if displaced(labels, names):
                value = value.take(order_of_labels(value.axes[axis], names, "The new value"), axis=axis)
    return value


def as_series(frame: Any, names: Sequence[str]) -> Any:
    """The only column of a DataFrame, or its only row."""
    is_row = frame.shape[1] > 1 or are_names(frame.columns, names)
    return frame.iloc[0] if is_row and len(frame) == 1 else frame.iloc[:, 0]


def are_names(labels: Iterable[Any], names: Iterable[str]) -> bool:
    """Whether the labels are these names, in any order."""
    return sorted(label_keys(_texts(labels))) == sorted(label_keys(names))


def displaced(labels: Sequence[str], names: Sequence[str]) -> list[int]:
    """If the labels are the names in another order, the positions at which the two differ; otherwise none."""
    if len(labels) != len(names) or not are_names(labels, names):
        return []
    return [place for place, (label, name) in enumerate(zip(label_keys(labels), label_keys(names))) if label != name]


def check_same_order(values: Mapping[str, Any]) -> None:
    """Refuse values that go by position although their own labels disagree. The keys say what each one is."""
    labelled = [(what, axes_of(value)) for what, value in values.items() if is_pandas_data(value)]
    for position, (what, axes) in enumerate(labelled):
        for other, other_axes in labelled[:position]:
            if any(map(displaced, axes, other_axes)):
                raise ModelError(
                    f"{other} and {what[0].lower()}{what[1:]} have the same labels in different orders, and there are "
                    "no names to match them to. Put them in one order, as with reindex."
                )


def _aligned_series(series: Any, axes: Axes, what: str) -> Any:
    if len(axes) == 1:
        return series.to_numpy()[order_of_labels(series.index, axes[0], what)]
    if series.index.nlevels > 1 and all(axes):  # labelled by (row, column)
        entries = _aligned_series(series, (entry_labels(*axes),), what)
        return entries.reshape(len(axes[0]), len(axes[1]), order="F")
    named = [names for names in axes if len(names) > 1]
    if len(named) == 1 and len(named[0]) == len(series):  # for a matrix of one row or one column
        return _aligned_series(series, (named[0],), what)
    return series


def order_of_labels(index: Any, names: Sequence[str], what: str) -> Any:
    """For each name, the position of its label."""
    if not names or is_default_index(index):
        warn_of_default_index(index, names)
        return np.arange(len(index))
    titles = titles_of(Titled((), index.names))
    if are_exchanged(titles, titles_of(names)):
        index = index.reorder_levels([titles.index(title) for title in titles_of(names)])
    labels = _texts(index)
    if labels == list(names):
        return np.arange(len(index))
    for label, count in Counter(labels).items():
        if count > 1:
            raise ModelError(f"{what} has the label {label!r} {count} times. Give each name once.")
    for name, count in Counter(names).items():
        if count > 1:
            raise ModelError(f"{what} cannot be matched by label, since {name!r} names {count} entries. Give a list.")
    for key in (str, label_key):
        positions = {key(label): position for position, label in enumerate(labels)}
        if len(positions) == len(labels) == len(names) and set(positions) == set(map(key, names)):
            return np.array([positions[key(name)] for name in names])
    # The default labels turn into a list of integers in many operations, such as a round trip through a file.
    if index.dtype.kind in "iu" and list(index) == list(range(len(index))) and not any(map(str.isdigit, names)):
        return np.arange(len(index))
    raise ModelError(f"{what} {mismatch(labels, names)}")


def mismatch(labels: Sequence[str], names: Sequence[str]) -> str:
    """How the labels differ from the names, as the end of a sentence."""
    known = set(map(label_key, names))
    given = set(map(label_key, labels))
    unknown = [label for label in labels if label_key(label) not in known]
    missing = [name for name in names if label_key(name) not in given]
    by_position = "To go by position, pass its .to_numpy()."
    if unknown:
        hint = suggestion(unknown[0], missing) or f"The names are {reprlib.repr(list(names))}."
        return f"has the label {unknown[0]!r}, which names no entry. {hint} {by_position}"
    if missing:
        return f"has no value for {missing[0]!r}. Give one for each of {reprlib.repr(list(names))}."
    return f"has labels that differ only in their spelling. Write them as in {reprlib.repr(list(names))}."


def _texts(labels: Iterable[Any]) -> list[str]:
    return list(map(label_text, labels))


def label_key(name: str) -> str:
    """Without what depends on a label's type: the .0 of a float, a date's midnight, and the quotes that Pyomo adds."""
    if "'" in name:
        name = _QUOTED_PART.sub(r"\1", name)
    parts = (part.strip(" ").removesuffix(" 00:00:00") for part in name.split(","))
    return ",".join(part.removesuffix(".0") for part in parts)


def label_keys(names: Iterable[str]) -> list[str]:
    """The key of each name. If two names would get one key, as "1" and "1.0" do, all keep their own spelling."""
    spellings = list(names)
    keys = list(map(label_key, spellings))
    return keys if len(set(keys)) == len(set(spellings)) else spellings


def entry_labels(rows: Sequence[str], columns: Sequence[str]) -> Titled:
    """The names of a matrix's entries, column by column."""
    return Titled((f"{row},{column}" for column in columns for row in rows), titles_of(rows, columns))
