"""The array type that every layer shares."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]


def frozen(values: ArrayLike) -> Array:
    """A read-only, one-dimensional float copy."""
    array = np.array(values, dtype=float).ravel()
    array.flags.writeable = False
    return array


def max_norm(vector: Array) -> float:
    """The infinity norm. For a short vector Python is several times as fast as NumPy."""
    return max(map(abs, vector.tolist())) if 0 < len(vector) < 32 else float(np.abs(vector).max(initial=0))


def rounded(values: Array, integer: Array) -> Array:
    """With the nearest whole number in each of the `integer` entries."""
    return np.where(integer, np.round(values) + 0.0, values)
