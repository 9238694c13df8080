"""A pandas index as plain data, which can be saved, and the index again from those data."""

import datetime
import sys
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np


@dataclass(frozen=True)
class IndexLevel:
    """One level of an index. Each label is written with its type in front, as in "int:2030".

    Attributes:
        dtype: pandas' name for the type of the level, "range" for a `RangeIndex`, or empty if pandas is to infer it.
        frequency: That of regular dates or durations.
        categories, ordered: Those of a categorical level.
    """

    labels: tuple[str, ...]
    name: str | None = None
    dtype: str = ""
    frequency: str | None = None
    categories: tuple[str, ...] = ()
    ordered: bool = False


Index = tuple[IndexLevel, ...]  # A `MultiIndex` has several levels. An index of plain texts needs none.


def is_pandas(value: Any, *classes: str) -> bool:
    """Whether `value` is of one of these classes of pandas. Whoever has made one has imported pandas."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, tuple(getattr(pandas, name) for name in classes))


def is_default_index(index: Any) -> bool:
    """Whether this is the index 0, 1, 2, ... that pandas gives to data without labels."""
    return is_pandas(index, "RangeIndex") and index.start == 0 and index.step == 1


def label_text(label: Any) -> str:
    """A label as names are written, so that the label ("a", 1) of a MultiIndex is "a,1"."""
    if isinstance(label, tuple):
        return ",".join(map(label_text, label))
    if isinstance(label, np.datetime64):
        label = label.astype("datetime64[us]").item()
    return str(label)


def describe_index(source: Any, labels: Sequence[Any]) -> Index:
    """Describe the labels along one axis. `source` is what they were listed from, and may be a pandas object."""
    if is_pandas(source, "Series"):
        source = sys.modules["pandas"].Index(source)
    if is_pandas(source, "Index"):
        return tuple(_pandas_level(source.get_level_values(level)) for level in range(source.nlevels))
    if all(isinstance(label, str) for label in labels):
        return ()
    if all(isinstance(label, tuple) and len(label) == len(labels[0]) for label in labels):
        return tuple(IndexLevel(_written(parts)) for parts in zip(*labels))
    return (IndexLevel(_written(labels)),)


def level_texts(level: IndexLevel) -> list[str]:
    """The labels of one level, without their types."""
    return [label.partition(":")[2] for label in level.labels]


def restored(index: Index, names: Sequence[str]) -> Any:
    """The pandas index that was described. Without a description it has the `names`."""
    import pandas as pd

    if not index:
        return pd.Index(list(names))
    levels = [_restored_level(level) for level in index]
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)


def _pandas_level(level: Any) -> IndexLevel:
    is_categorical = is_pandas(level, "CategoricalIndex")
    return IndexLevel(
        labels=_written(level),
        name=None if level.name is None else str(level.name),
        dtype="range" if is_pandas(level, "RangeIndex") else str(level.dtype),
        frequency=level.freqstr if is_pandas(level, "DatetimeIndex", "TimedeltaIndex") else None,
        categories=_written(level.categories) if is_categorical else (),
        ordered=is_categorical and bool(level.ordered),
    )


def _written(labels: Iterable[Any]) -> tuple[str, ...]:
    return tuple(f"{_type_of(label)}:{label_text(label)}" for label in labels)


def _type_of(label: Any) -> str:
    """The word for a label's type. A label of any other type comes back as its text."""
    for word, kind in (
        ("str", str),
        ("bool", bool | np.bool_),
        ("timedelta", datetime.timedelta | np.timedelta64),
        ("int", Integral),
        ("float", float | np.floating),
        ("datetime", datetime.datetime | np.datetime64),
        ("date", datetime.date),
        ("time", datetime.time),
    ):
        if isinstance(label, kind):
            return word
    if is_pandas(label, "Period"):
        return f"period {label.freqstr}"
    if is_pandas(label, "Interval"):
        return f"interval {_type_of(label.left)} {label.closed}"
    if isinstance(label, tuple) and not any("," in label_text(part) for part in label):
        return f"tuple {','.join(map(_type_of, label))}"
    return "str"


def _read(written: str) -> Any:
    import pandas as pd

    kind, _, text = written.partition(":")
    word, _, detail = kind.partition(" ")
    if word == "period":
        return pd.Period(text, freq=detail)
    if word == "interval":
        end_type, closed = detail.split()
        return pd.Interval(*(_read(f"{end_type}:{end}") for end in text[1:-1].split(", ")), closed=closed)
    if word == "tuple":
        return tuple(_read(f"{part_type}:{part}") for part_type, part in zip(detail.split(","), text.split(",")))
    readers = {
        "bool": "True".__eq__,
        "int": int,
        "float": float,
        "datetime": pd.Timestamp,
        "date": datetime.date.fromisoformat,
        "time": datetime.time.fromisoformat,
        "timedelta": pd.Timedelta,
    }
    return readers.get(word, str)(text)


def _restored_level(level: IndexLevel) -> Any:
    import pandas as pd

    labels = list(map(_read, level.labels))
    if level.dtype == "range":
        step = labels[1] - labels[0] if len(labels) > 1 else 1
        return pd.RangeIndex(labels[0], labels[-1] + step, step, name=level.name)
    if level.dtype == "category":
        return pd.CategoricalIndex(labels, list(map(_read, level.categories)), level.ordered, name=level.name)
    if all(isinstance(label, pd.Timestamp) and label.tz is not None for label in labels):
        labels = [label.tz_convert("UTC") for label in labels]  # Their offsets differ between summer and winter.
    index = pd.Index(labels, name=level.name, tupleize_cols=False)
    with suppress(TypeError, ValueError):  # Another version of pandas may not know the name of the type.
        index = index.astype(level.dtype) if level.dtype else index
    if level.frequency is not None:
        with suppress(TypeError, ValueError):
            index = type(index)(index, freq=level.frequency)
    return index
