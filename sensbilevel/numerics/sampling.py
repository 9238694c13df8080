"""Space-filling points in boxes that may be open."""

import numpy as np

from sensbilevel.numerics.arrays import Array

WIDE = 100.0  # In scaled units. A wider box is sampled like an open one, since its bounds say little.


def latin_hypercube(count: int, dimension: int, seed: int) -> Array:
    """Return points, one in each of `count` slices of every axis of the unit cube.

    SciPy has this too, but `scipy.stats` is slow to import.
    """
    generator = np.random.default_rng(seed)
    slices = generator.permuted(np.tile(np.arange(count), (dimension, 1)), axis=1).T
    return (slices + generator.random((count, dimension))) / max(count, 1)


def spread(unit: Array, lower: Array, upper: Array, centre: Array, reach: float | Array) -> Array:
    """Map points of the unit cube into a box: evenly where it is closed, and thinning out to `reach` where open."""
    is_closed = upper - lower <= WIDE
    even = np.where(is_closed, lower, 0) + unit * np.where(is_closed, upper - lower, 0)
    # On an open axis the points are even in asinh(distance from the centre), which is a logarithm far out.
    first = np.arcsinh(np.maximum(lower - centre, -reach))
    last = np.arcsinh(np.minimum(upper - centre, reach))
    thinning = centre + np.sinh(unit * (last - first) + first)
    return np.clip(np.where(is_closed, even, thinning), lower, upper)
