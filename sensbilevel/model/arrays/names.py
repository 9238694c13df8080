"""Reading the arguments `size` and `names` of a variable."""

import datetime
import math
import reprlib
from collections import Counter
from collections.abc import Sized
from itertools import product
from numbers import Integral, Real
from typing import Any

import numpy as np

from sensbilevel.errors import ModelError
from sensbilevel.model.arrays.doubts import warn
from sensbilevel.model.arrays.index import describe_index, is_pandas, label_text
from sensbilevel.model.labels import Variable

MAX_ENTRIES = 10_000_000  # The symbols alone of such a variable take over a gigabyte, and no method could solve for it.
LONGEST_LABEL = 3  # Two longer tuples are the names of rows and of columns, rather than two labels such as (i, j, t).

_SIMPLE_LABELS = (str, Real, np.bool_, np.datetime64, datetime.date, datetime.time, datetime.timedelta)


def laid_out(name: str, level: Any, size: Any, names: Any, unit: Any) -> Variable:
    """A variable's size, shape and names, checked."""
    if not isinstance(unit, str):
        raise ModelError(f"The unit of {name!r} must be text, not {unit!r}.")
    sizes = _sizes(name, size)
    sources = _sources(name, names, sizes)
    counts = tuple(map(len, sources))
    _check_count(name, counts)
    labels = [_labels(name, source) for source in sources]
    if sizes and counts and counts != sizes:
        raise ModelError(
            f"{name!r} has the size {_by(sizes)}, but {_by(counts)} names. Give one for each entry of a vector, or a "
            "list for the rows and one for the columns of a matrix."
        )
    sizes = sizes or counts
    axes = [_texts(name, along) for along in labels]
    entries = tuple(",".join(reversed(entry)) for entry in product(*reversed(axes))) if axes else ()
    indexes = tuple(map(describe_index, sources, labels))
    shape = sizes if len(sizes) == 2 else ()
    return Variable(name, level, 0, math.prod(sizes), not sizes, unit, shape, entries, indexes if any(indexes) else ())


def _sizes(name: str, size: Any) -> tuple[int, ...]:
    if size is None:
        return ()
    sizes: tuple[Any, ...] = tuple(size) if isinstance(size, list | tuple) else (size,)
    if all(isinstance(one, int | float | np.integer) and 1 <= one < math.inf for one in sizes):
        _check_count(name, tuple(map(int, sizes)))
    is_whole = all(isinstance(one, Integral) and not isinstance(one, bool) and int(one) >= 1 for one in sizes)
    if not is_whole or len(sizes) not in (1, 2):
        raise ModelError(
            f"The size of {name!r} must be a whole number of at least 1, or two for a matrix, not {reprlib.repr(size)}."
        )
    return tuple(map(int, sizes))


def _check_count(name: str, sizes: tuple[int, ...]) -> None:
    if math.prod(sizes) > MAX_ENTRIES:
        raise ModelError(
            f"The size of {name!r} is {reprlib.repr(sizes) if len(sizes) > 1 else reprlib.repr(sizes[0])}, which is "
            f"more than the limit of {MAX_ENTRIES:,} entries. `size` counts the entries; a bound on their values is "
            "`upper`. If few entries of a matrix are used, declare a vector with their (row, column) as its names."
        )


def _by(sizes: tuple[int, ...]) -> str:
    return " by ".join(map(str, sizes))


def _is_listing(value: Any) -> bool:
    """Whether this lists labels in an order."""
    return np.iterable(value) and not isinstance(value, str | bytes | set | frozenset)


def _sources(name: str, names: Any, sizes: tuple[int, ...]) -> list[Any]:
    """What lists the labels along each dimension: one for a vector, two for a matrix, and none without names."""
    if names is None:
        return []
    if not _is_listing(names):
        raise _not_names(name, names)
    names = _sized(names)
    if is_pandas(names, "Index", "Series") or len(names) != 2 or not all(map(_is_listing, names)):
        return [names]
    return [names] if _are_two_labels(name, names, sizes) else list(map(_sized, names))


def _sized(listing: Any) -> Any:
    return listing if isinstance(listing, Sized) else list(listing)


def _are_two_labels(name: str, names: Any, sizes: tuple[int, ...]) -> bool:
    """Whether two listings are labels such as arcs, and not the names of a matrix's rows and of its columns."""
    first, second = names
    if not (isinstance(first, tuple) and isinstance(second, tuple)):
        return False
    if sizes:
        return len(sizes) == 1
    length = len(first)
    if length != len(second) or not 2 <= length <= LONGEST_LABEL:
        return False
    # Arcs are pairs and come in a list, and a matrix has its two axes in a tuple. A mixture of the two is in doubt.
    if (length == 2) == isinstance(names, tuple):
        doubt = (
            f"The names of {name!r}, {reprlib.repr(names)}, could be two labels such as arcs, or the rows and the "
            f"columns of a matrix. Add size=2 for the first, or size=({length}, {length}) for the second."
        )
        if length == 2:
            raise ModelError(doubt)
        warn(f"{doubt} They are read as a matrix.")
    return length == 2


def _labels(name: str, source: Any) -> list[Any]:
    labels = list(source)
    if not labels or not (is_pandas(source, "Index") or all(map(_is_label, labels))):
        raise _not_names(name, source)
    return labels


def _is_label(label: Any) -> bool:
    if isinstance(label, tuple):
        return bool(label) and all(map(_is_label, label))
    return isinstance(label, _SIMPLE_LABELS) or is_pandas(label, "Period", "Interval")


def _not_names(name: str, names: Any) -> ModelError:
    return ModelError(
        f"The names of {name!r} must be a list such as ['CO', 'H2'] or [('a', 'b'), ('b', 'c')], or a pandas index, "
        f"not {reprlib.repr(names)}."
    )


def _texts(name: str, labels: list[Any]) -> list[str]:
    """The labels as names. Dates that all fall on midnight are written without it."""
    texts = list(map(label_text, labels))
    has_dates = not all(isinstance(label, str) for label in labels)
    if has_dates and not any(":" in text.replace(" 00:00:00", "") for text in texts):
        texts = [text.replace(" 00:00:00", "") for text in texts]
    for text, count in Counter(texts).items():
        if count > 1:
            raise ModelError(f"The names of {name!r} hold {text!r} twice. Give each entry its own.")
    return texts
