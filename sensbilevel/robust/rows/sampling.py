"""Topographical search: a climb starts from each sample that is at least as high as its neighbours."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from sensbilevel.numerics.arrays import Array

MOST_NEIGHBOURS = 11  # With more, too few samples would beat all of theirs.
MOST_VISITS = 2**22  # The search for a point's neighbours visits about 2^size cells, and takes no more in all.
MOST_DIMENSIONS = 10  # With more, all samples are about equally far apart, so the highest ones are taken as they are.


class Start(NamedTuple):
    """A member of the set, a row's value there, and the lengths on which its peak is expected. Zero means unknown."""

    point: Array
    value: float
    lengths: Array


class Landscape:
    """Members of the set, with the neighbours of each."""

    def __init__(self, points: Array) -> None:
        self.points = points

    @cached_property
    def _ranks(self) -> Array:
        """The points with each entry replaced by its rank, which makes distances free of units and of loose bounds."""
        ranks = np.empty(self.points.shape)
        for place, entries in enumerate(self.points.T):
            ordered = np.sort(entries)
            ranks[:, place] = np.searchsorted(ordered, entries, "left") + np.searchsorted(ordered, entries, "right")
        return ranks

    @cached_property
    def _neighbours(self) -> Array:
        count, size = self.points.shape
        if size == 1:
            order = np.argsort(self.points[:, 0])
            neighbours = np.empty((count, 2), int)
            neighbours[order] = order[np.clip(np.arange(count)[:, None] + [-1, 1], 0, count - 1)]
            return neighbours
        if size > MOST_DIMENSIONS or count * 2**size > MOST_VISITS or count == 1:
            return np.arange(count)[:, None]
        from scipy.spatial import cKDTree

        wanted = min(2 * size + 3, MOST_NEIGHBOURS, count - 1)
        return cKDTree(self._ranks).query(self._ranks, 1 + wanted)[1][:, 1:]  # The nearest point to each is itself.

    def starts(self, values: Array, most: int) -> list[Start]:
        """Return the highest of the samples that no neighbour beats. A plateau counts only if nothing is higher.

        If the row is undefined somewhere, the first is the sample that lies deepest in that part of the set.
        """
        is_undefined = values == np.inf
        heights = np.where(is_undefined, -np.inf, values)
        around = heights[self._neighbours]
        is_top = heights >= around.max(axis=1)
        if around.shape[1] > 1:
            is_top &= heights > around.min(axis=1)
        is_top[heights.argmax()] = True
        tops = np.flatnonzero(is_top & ~is_undefined)
        chosen = tops[np.argsort(-heights[tops], kind="stable")[:most]].tolist()
        if is_undefined.any():
            centre = self._ranks[~is_undefined].mean(axis=0) if not is_undefined.all() else self._ranks[0]
            depths = np.where(is_undefined, np.square(self._ranks - centre).sum(axis=1), -1.0)
            chosen.insert(0, int(depths.argmax()))
        return [self._start(index, float(values[index])) for index in chosen]

    def _start(self, index: int, value: float) -> Start:
        point = self.points[index]
        return Start(point, value, np.abs(self.points[self._neighbours[index]] - point).max(axis=0))
