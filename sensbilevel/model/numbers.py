"""Checks on the numbers in a model: bounds, starts and parameter values."""

import reprlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from sensbilevel.errors import ModelError, OptionError, suggestion
from sensbilevel.model.alignment import Axes, aligned, is_pandas_data
from sensbilevel.numerics.arrays import Array, frozen

OPEN = 1e20  # by the convention of IPOPT and most solvers, a bound this large is no bound
NEARLY_WHOLE = 1e-9  # a bound that arithmetic has left this far from a whole number is that number


def as_numbers(value: Any, what: str, missing: float = np.nan) -> Array:
    """A float copy of `value`, in which None stands for `missing`. NaN is refused."""
    try:
        array = np.array(value.full() if hasattr(value, "full") else value)
        if array.dtype == object:
            entries = [missing if entry is None else entry for entry in array.flat]
            if any(isinstance(entry, str) or hasattr(entry, "is_symbolic") for entry in entries):
                raise TypeError
            array = np.array(entries, dtype=float).reshape(array.shape)
        if array.dtype.kind not in "iuf":
            raise TypeError
    except Exception:  # CasADi raises a bare Exception when NumPy meets a symbol
        raise ModelError(f"{what} must be a number or a list of numbers, not {reprlib.repr(value)}.") from None
    array = array.astype(float, copy=False)
    if np.isnan(array).any():
        raise ModelError(f"{what} holds NaN. Give a number there.")
    return array


def as_vector(value: Any, size: int, what: str, missing: float = np.nan) -> Array:
    """A read-only vector of `size` entries; one number stands for all of them."""
    array = as_numbers(value, what, missing)
    if array.size not in (1, size) or array.size not in (*array.shape, 1):
        found = f"{array.size} entries" if array.ndim < 2 else f"shape {array.shape}"
        raise ModelError(f"{what} has {found}, but the variable has {size}. Give one number, or one for each entry.")
    array = array.ravel() if array.size == size else np.full(size, array.item())
    array.flags.writeable = False
    return array


def as_pair(bounds: Any, what: str) -> tuple[Any, Any]:
    """The lower and the upper bound, each as it was given."""
    if is_pandas_data(bounds) and bounds.ndim == 2:  # Unpacking it would give the labels of its columns.
        raise ModelError(f"The bounds of {what} must be a pair (lower, upper), not a DataFrame. Give its two columns.")
    try:
        low, high = (None, None) if bounds is None else bounds
    except Exception:  # a CasADi matrix raises a bare Exception when unpacked
        raise ModelError(f"The bounds of {what} must be a pair (lower, upper), not {reprlib.repr(bounds)}.") from None
    return low, high


def as_bounds(pair: Any, names: Sequence[str], what: str) -> tuple[Array, Array]:
    """Checked lower and upper bounds for the entries called `names`."""
    low, high = as_pair(pair, what)
    lower = as_vector(-np.inf if low is None else low, len(names), f"The lower bound of {what}", -np.inf)
    upper = as_vector(np.inf if high is None else high, len(names), f"The upper bound of {what}", np.inf)
    lower = np.where(lower <= -OPEN, -np.inf, lower)
    upper = np.where(upper >= OPEN, np.inf, upper)
    if (crossed := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
        i = int(crossed.argmax())
        raise ModelError(
            f"The bounds of {names[i]} are crossed: no number lies between lower = {lower[i]:g} and "
            f"upper = {upper[i]:g}. Swap them, or leave out the side that is open."
        )
    lower.flags.writeable = upper.flags.writeable = False
    return lower, upper


def as_flags(value: Any, size: int, what: str) -> Array:
    """A read-only vector of `size` booleans; one stands for all of them."""
    flags = np.array(False if value is None else value)
    if flags.dtype != bool or flags.size not in (1, size):
        raise ModelError(f"{what} must be True or False, or one of them for each entry, not {reprlib.repr(value)}.")
    flags = np.resize(flags.ravel("F"), size)
    flags.flags.writeable = False
    return flags


def whole_bounds(bounds: tuple[Array, Array], integer: Array, names: Sequence[str]) -> tuple[Array, Array]:
    """With those of the integer entries rounded inward."""
    if not integer.any():
        return bounds
    lower = np.where(integer, np.ceil(bounds[0] - NEARLY_WHOLE) + 0.0, bounds[0])
    upper = np.where(integer, np.floor(bounds[1] + NEARLY_WHOLE), bounds[1])
    for i in np.flatnonzero(lower > upper).tolist():
        raise ModelError(
            f"{names[i]} is an integer, but no whole number lies between its bounds {bounds[0][i]:g} and "
            f"{bounds[1][i]:g}. Widen them."
        )
    return frozen(lower), frozen(upper)


def flattened(value: Any, shape: tuple[int, ...], what: str, missing: float = np.nan) -> Any:
    """Numbers for a matrix of this shape, column by column. One row or one column stands for all of them."""
    if not shape or value is None:
        return value
    array = as_numbers(value, what, missing)
    if array.ndim == 1 and 1 in shape and array.size == max(shape):
        return array
    if array.size > 1 and (array.ndim != 2 or any(own not in (1, all) for own, all in zip(array.shape, shape))):
        raise ModelError(
            f"{what} has shape {array.shape}, but the variable is a {shape[0]}-by-{shape[1]} matrix. Give one number, "
            "or a list of rows."
        )
    return np.broadcast_to(array, shape).ravel("F") if array.size > 1 else array


def as_start(value: Any, bounds: tuple[Array, Array], what: str) -> Array:
    """The given start, or the point of the bounds that is nearest to zero."""
    if value is None:
        start = np.minimum(np.maximum(bounds[0], 0.0), bounds[1])
        start.flags.writeable = False
        return start
    start = as_vector(value, bounds[0].size, f"The start of {what}")
    if not np.isfinite(start).all():
        raise ModelError(f"The start of {what} is infinite. Give a finite number, or leave the start out.")
    return start


def as_parameter(value: Any, name: str, shape: tuple[int, ...] | None = None, axes: Axes = ()) -> float | Array:
    """A parameter's value: a finite number, vector or matrix, of `shape` if that is already fixed.

    A Series or DataFrame is matched to the labels in `axes`.
    """
    what = f"Parameter {name!r}"
    array = as_numbers(aligned(value, axes, what), what)
    if not np.isfinite(array).all():
        raise ModelError(f"{what} is infinite. Give a finite number.")
    if array.ndim > 2 or array.size == 0:
        raise ModelError(f"{what} must be a number, a vector or a matrix, but it has shape {array.shape}.")
    if shape is not None and array.shape != shape:
        if array.size != 1 and array.squeeze().shape != tuple(length for length in shape if length != 1):
            declared = f"shape {shape}" if shape else "one number"
            raise ModelError(f"{what} was declared as {declared}, but the new value has shape {array.shape}.")
        array = np.full(shape, array.item()) if array.size == 1 else array.reshape(shape)
    array.flags.writeable = False
    return array if array.ndim else float(array)


def check_parameter_names(given: Any, known: Iterable[str]) -> None:
    """Refuse anything but a mapping of known parameter names."""
    if not isinstance(given, Mapping):
        raise OptionError(f"parameters must map names to values, as in {{'price': 3}}, not {reprlib.repr(given)}.")
    known = list(known)
    for name in given:
        if name not in known:
            hint = suggestion(name, known) if known else "This problem has no parameters."
            raise OptionError(f"Unknown parameter {name!r}. {hint}".strip())
