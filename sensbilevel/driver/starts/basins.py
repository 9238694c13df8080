"""Remember where earlier starts went, so that a later one that arrives there can stop."""

from typing import Generic, TypeVar

import numpy as np

from sensbilevel.follower.workspace import Workspace
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.tolerances import X_RADIUS, Y_RADIUS

CAPACITY = 256  # beyond this, looking through the marks costs more than they save
APPROACH, WIDEST = 0.2, 60.0  # the share of the way that may be left, and at most so many radii

Owner = TypeVar("Owner")


class Basins(Generic[Owner]):
    """Marks of points, each with what it led to. A mark is the point in units of the radii, followed by F."""

    def __init__(self, space: Workspace) -> None:
        self._scaled, self._compared, units = space.scaled, space.compared, space.scaled.units
        self._radii = np.concatenate([X_RADIUS * units.x, Y_RADIUS * units.y[self._compared], [1.0]])
        self.marks = np.zeros((len(self._radii), 0))  # one in each column
        self.owners: list[Owner] = []

    def mark(self, x: Array, y: Array) -> tuple[Array, bool]:
        """The mark, and whether the leader's rows hold there."""
        scaled = self._scaled
        F, rows, *_ = scaled.leader(x / scaled.units.x, y / scaled.units.y)
        suits_leader = not len(rows) or (not len(scaled.units.H) and max(rows.tolist()) <= 0)
        return np.concatenate([x, y[self._compared], F]) / self._radii, suits_leader

    def find(self, mark: Array, origin: Array | None = None) -> int | None:
        """The index in `owners` of the nearest mark, if it is within the radii.

        For a run that began at `origin`, it is enough to have come most of the way down to that mark.
        """
        if not self.owners:
            return None
        distances = np.maximum.reduce(np.abs(self.marks[:-1] - mark[:-1, None]))
        nearest = int(distances.argmin())
        distance = distances[nearest]
        if distance <= 1:
            return nearest
        if origin is None or not distance <= WIDEST:
            return None
        known = self.marks[:, nearest]
        return nearest if mark[-1] >= known[-1] and distance <= APPROACH * max_norm((origin - known)[:-1]) else None

    def add(self, mark: Array, owner: Owner) -> None:
        if len(self.owners) < CAPACITY and self.find(mark) is None and np.isfinite(mark).all():
            self.marks = np.concatenate([self.marks, mark[:, None]], axis=1)
            self.owners.append(owner)
