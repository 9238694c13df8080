"""Space-filling points in boxes that may be open."""

import numpy as np

from sensbilevel.numerics.arrays import Array

WIDE = 100.0  # in scaled units, a box wider than this is sampled like an open one


def latin_hypercube(count: int, dimension: int, seed: int) -> Array:
    """One point in each of `count` slices of every axis of the unit cube. (scipy.stats is slow to import.)"""
    generator = np.random.default_rng(seed)
    slices = generator.permuted(np.tile(np.arange(count), (dimension, 1)), axis=1).T
    return (slices + generator.random((count, dimension))) / max(count, 1)


def spread(unit: Array, lower: Array, upper: Array, centre: Array, reach: float | Array) -> Array:
    """Map points of the unit cube into a box: evenly where it is closed, and thinning out to `reach` where open."""
    below, above = np.maximum(lower - centre, -reach), np.minimum(upper - centre, reach)
    low, high = np.arcsinh(below), np.arcsinh(above)
    closed = upper - lower <= WIDE
    even = np.where(closed, lower, 0) + unit * np.where(closed, upper - lower, 0)
    return np.clip(np.where(closed, even, centre + np.sinh(low + unit * (high - low))), lower, upper)
