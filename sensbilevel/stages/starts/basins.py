"""Remember where earlier starts went, so that a later one that arrives there can stop."""

from typing import Generic, TypeVar

import numpy as np

from sensbilevel.analysis.structure import Structure
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.tolerances import X_RADIUS, Y_RADIUS

CAPACITY = 256  # Beyond so many marks, looking through them costs more than they save.
APPROACH = 0.2  # A run that comes down towards a mark may stop with this share of its way left.
WIDEST_APPROACH = 60.0  # It may never stop further away than so many radii.

Owner = TypeVar("Owner")


class Basins(Generic[Owner]):
    """Marks of points, each with its owner, which is what the point led to.

    A mark is the point (x, y) in units of the radii within which two points are the same, followed by F.

    Attributes:
        marks: one in each column.
    """

    def __init__(self, structure: Structure) -> None:
        self._scaled = structure.workspace.scaled
        self._compared = structure.compared_entries
        units = self._scaled.units
        self._radii = np.concatenate([X_RADIUS * units.x, Y_RADIUS * units.y[self._compared], [1.0]])
        self.marks = np.zeros((len(self._radii), 0))
        self.owners: list[Owner] = []

    def mark(self, x: Array, y: Array) -> tuple[Array, bool]:
        """Return the mark of a point in the user's units, and whether the leader's rows hold there."""
        scaled = self._scaled
        F, rows, *_ = scaled.leader(x / scaled.units.x, y / scaled.units.y)
        has_equalities = len(scaled.units.H) > 0  # An iterate never meets one exactly.
        suits_leader = not len(rows) or (not has_equalities and max(rows.tolist()) <= 0)
        return np.concatenate([x, y[self._compared], F]) / self._radii, suits_leader

    def find(self, mark: Array, origin: Array | None = None) -> int | None:
        """Return the index in `owners` of the nearest mark, if it is within the radii.

        For a run that began at the mark `origin`, it is enough to have come most of the way down to that mark.
        """
        if not self.owners:
            return None
        distances = np.maximum.reduce(np.abs(self.marks[:-1] - mark[:-1, None]))
        nearest = int(distances.argmin())
        distance = distances[nearest]
        if distance <= 1:
            return nearest
        if origin is None or not distance <= WIDEST_APPROACH:
            return None
        known = self.marks[:, nearest]
        is_above = mark[-1] >= known[-1]
        if is_above and distance <= APPROACH * max_norm((origin - known)[:-1]):
            return nearest
        return None

    def add(self, mark: Array, owner: Owner) -> None:
        """Keep a mark, unless it is within the radii of another."""
        if len(self.owners) < CAPACITY and self.find(mark) is None and np.isfinite(mark).all():
            self.marks = np.concatenate([self.marks, mark[:, None]], axis=1)
            self.owners.append(owner)
