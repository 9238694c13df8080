"""The array type that every layer shares."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

Array = NDArray[Any]

SHORT = 32  # On a vector with fewer entries, Python's own loop is several times as fast as a call to NumPy.


def frozen(values: ArrayLike) -> Array:
    """Return a read-only, one-dimensional float copy."""
    array = np.array(values, dtype=float).ravel()
    array.flags.writeable = False
    return array


def max_norm(vector: Array) -> float:
    """Return the infinity norm, which is 0 for an empty vector."""
    if 0 < len(vector) < SHORT:
        return max(map(abs, vector.tolist()))
    return float(np.abs(vector).max(initial=0))


def rounded(values: Array, integer: Array) -> Array:
    """Return the values with the nearest whole number, and never -0.0, in each of the `integer` entries."""
    return np.where(integer, np.round(values) + 0.0, values)


def stretches(sizes: list[int]) -> list[Array]:
    """Return the places of consecutive stretches of these sizes."""
    return np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
