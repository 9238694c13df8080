"""A result as strict JSON: the lossless saved format, and the plainer form that --json prints."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import MISSING, fields, is_dataclass
from functools import cache
from types import UnionType
from typing import Any, Literal, TypeVar, Union, get_args, get_origin, get_type_hints

import numpy as np

from sensbilevel.errors import OptionError
from sensbilevel.numerics.arrays import Array, frozen
from sensbilevel.results.consistency import check_result, expect, row_counts
from sensbilevel.results.readonly import read_only
from sensbilevel.runtime.output import FilePath, as_path, write_atomically
from sensbilevel.status import Status

FORMAT = "sensbilevel-result"
FORMAT_VERSION = 1

# JSON has no NaN or infinity. They are saved as {"$float": "nan"}, and a user's own "$key" as "$$key".
_FLOAT_TAG = "$float"

Record = TypeVar("Record")


def save(result: Any, path: FilePath) -> None:
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "row_counts": row_counts(result)}
    document = header | _encode(result, lossless=True)
    write_atomically(path, (json.dumps(document, allow_nan=False, indent=1) + "\n").encode())


def plain(value: Any) -> Any:
    """`value` as data that any JSON reader takes: null stands for NaN and for both infinities."""
    return _encode(value, lossless=False)


def _encode(value: Any, lossless: bool) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return {_FLOAT_TAG: repr(value)} if lossless else None
    if value is None or isinstance(value, float | int | str):
        return value
    if isinstance(value, list | tuple):
        return [_encode(item, lossless) for item in value]
    if isinstance(value, Mapping):
        keys = (f"${key}" if lossless and str(key).startswith("$") else str(key) for key in value)
        return {key: _encode(item, lossless) for key, item in zip(keys, value.values())}
    if hasattr(value, "_document"):  # a result
        return _encode(value._document(lossless), lossless)
    if is_dataclass(value):
        return {entry.name: _encode(getattr(value, entry.name), lossless) for entry in fields(value)}
    # A third-party option may hold any object, and that must not cost the user the result.
    return str(value)


def load(kind: type[Record], path: FilePath) -> Record:
    try:
        document = json.loads(as_path(path).read_bytes())
    except OptionError:
        raise
    except OSError as error:
        raise OptionError(f"Cannot read {path}: {error.strerror or error}.") from error
    except (ValueError, RecursionError) as error:
        raise OptionError(
            f"{path} is truncated or is not JSON ({error}). Restore it from a copy, or solve and save again."
        ) from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise OptionError(
            f"{path} is not a saved sensbilevel result. Result.save and --output write those; --json does not."
        )
    version = document.get("format_version")
    if type(version) is int and version > FORMAT_VERSION:
        raise OptionError(
            f"{path} has format version {version}, newer than the version {FORMAT_VERSION} that this sensbilevel "
            "reads. Upgrade sensbilevel to open it."
        )
    try:
        expect(type(version) is int and version >= 1, "format_version", "a positive integer")
        result = _decode(kind, _untagged(document), "result")
        check_result(result, document.get("row_counts"), "result")
        return result
    except (ValueError, OverflowError, RecursionError) as error:
        raise OptionError(f"{path} is damaged: {error}. Restore it from a copy, or solve and save again.") from None


def _untagged(value: Any) -> Any:
    if isinstance(value, list):
        return [_untagged(item) for item in value]
    if not isinstance(value, dict):
        return value
    if _FLOAT_TAG in value:
        expect(value[_FLOAT_TAG] in ("nan", "inf", "-inf"), _FLOAT_TAG, "nan, inf or -inf")
        return float(value[_FLOAT_TAG])
    return {key.removeprefix("$"): _untagged(item) for key, item in value.items()}


def _decode(kind: Any, value: Any, place: str) -> Any:
    """`value` as the annotated type `kind`, so that the classes themselves are the file's schema."""
    origin = get_origin(kind)
    arguments = get_args(kind)
    if kind == Array:
        expect(type(value) is list and all(type(item) in (int, float) for item in value), place, "a list of numbers")
        return frozen(value)
    if origin in (Union, UnionType):
        return None if value is None else _decode(arguments[0], value, place)
    if origin in (tuple, Sequence):
        expect(type(value) is list, place, "a list")
        return tuple(_decode(arguments[0], item, f"{place}[{index}]") for index, item in enumerate(value))
    if origin is Mapping:
        expect(type(value) is dict, place, "an object")
        if arguments[1] is float:
            value = {key: _decode(float, item, f"{place}.{key}") for key, item in value.items()}
        return read_only(value)
    if origin is Literal or kind is Status:
        choices = arguments or tuple(Status)
        expect(value in choices, place, f"one of {', '.join(choices)}")
        return value
    if is_dataclass(kind):
        return _decode_record(kind, value, place)
    expect(type(value) is kind or (kind is float and type(value) is int), place, f"of type {kind.__name__}")
    return kind(value)


@cache
def _annotations(kind: Callable[..., Any]) -> dict[str, Any]:
    return get_type_hints(kind, localns={"Problem": object})


def _decode_record(kind: Any, value: Any, place: str) -> Any:
    expect(type(value) is dict, place, "an object")
    arguments = {}
    for entry in fields(kind):
        key = entry.name.lstrip("_")
        if key in value and entry.name != "_problem":
            arguments[entry.name] = _decode(_annotations(kind)[entry.name], value[key], f"{place}.{key}")
        else:
            optional = entry.default is not MISSING or entry.default_factory is not MISSING
            expect(optional, f"{place}.{key}", "present")
    return kind(**arguments)
