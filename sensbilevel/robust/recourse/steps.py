"""Steps from one case to another within the set: along a model of the level, or by whole numbers."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.robust.sets import Region
from sensbilevel.robust.sets.description import Description
from sensbilevel.robust.sets.local import LocalProgram

MOST_TANGENTS = 8  # The model of the level is the least of at most so many tangents.
SWAPPED = 40  # Swaps pair up so many of the most promising steps up with as many steps down.
STEP_GROWTH = 4  # An integer with a wide range also moves by the powers of this.
LONGEST_STEP = 4**10  # This ends the powers for an integer with an open side.
REPAIRED = 8  # Of the moves that leave the set, so many are brought back by the continuous entries.


class Tangent(NamedTuple):
    """The level at a case, and its gradient in the case's continuous entries."""

    case: Array
    level: float
    slope: Array

    def at(self, case: Array) -> float:
        """Return the level that the tangent predicts."""
        return self.level + float(self.slope @ (case - self.case))


class ProximalSteps:
    """Maximises the least of some tangents, less curvature / 2 times the squared step in the set's units."""

    def __init__(self, description: Description) -> None:
        self._description = description
        self._program: LocalProgram | None = None

    def step(self, region: Region, origin: Array, tangents: Sequence[Tangent], curvature: float) -> Array | None:
        """Return the maximiser, which has the origin's integers, or None if the engine has left the set."""
        units = region.units
        if region.is_box and len(tangents) == 1:
            return np.clip(origin + tangents[0].slope * units**2 / curvature, *region.box)
        padded = [*tangents, *[tangents[0]] * MOST_TANGENTS][:MOST_TANGENTS]
        slopes = np.array([tangent.slope for tangent in padded])
        steepest = np.linalg.norm(slopes * units, axis=1).max()
        length = min(steepest / curvature, 1.0)
        rise = steepest * length
        heights = np.array([tangent.at(origin) for tangent in padded])
        heights = (heights - heights.min()) / rise
        heights[len(tangents) :] += 1.0  # The copies that fill the model stay slack.

        weights = np.sqrt(curvature / rise) / units
        p = np.concatenate([region.design, origin, weights, heights, slopes.ravel() / rise])
        bounds = region.with_integers_of(origin).followed_by(Limits(np.full(1, -np.inf), np.full(1, np.inf)))
        ends = self._compiled().ends(p, np.append(origin, 0.0), np.append(length * units, 1.0), bounds)
        for end in reversed(list(ends)):
            member = region.nearest(end.point[:-1])
            if member is not None:
                return member
        return None

    def _compiled(self) -> LocalProgram:
        if self._program is None:
            description = self._description
            symbol = type(description.case)
            size = description.size
            v = symbol.sym("v", size + 1)
            case = v[:size]
            height = v[size]
            origin = symbol.sym("origin", size)
            weights = symbol.sym("weights", size)
            heights = symbol.sym("heights", MOST_TANGENTS)
            slopes = symbol.sym("slopes", size * MOST_TANGENTS)
            rises = ca.mtimes(ca.reshape(slopes, size, MOST_TANGENTS).T, case - origin)
            set_rows = ca.Function("set", [description.design, description.case], [description.rows])
            rows = ca.vertcat(height - heights - rises, *set_rows.call([description.design, case], True))
            objective = ca.sumsqr(weights * (case - origin)) / 2 - height
            p = ca.vertcat(description.design, origin, weights, heights, slopes)
            self._program = LocalProgram(p, v, objective, rows, MOST_TANGENTS + description.inequality_count, False)
        return self._program


def whole_moves(region: Region, case: Array, slope: Array) -> Iterator[Array]:
    """Yield the members that differ from the case in one integer or by a swap, the most promising first.

    Where integers switch the other entries, the member that is furthest along the slope comes before them.
    """
    furthest = region.furthest(slope) if region.has_switches else None
    if furthest is not None:
        yield furthest

    lower, upper = region.box
    moves = []
    for sign, room in ((1, upper - case), (-1, case - lower)):
        places = np.flatnonzero(region.integer & (room >= 1))
        places = places[np.argsort(-sign * slope[places], kind="stable")]
        steps = np.zeros((len(places), len(case)))
        steps[np.arange(len(places)), places] = sign
        moves.append(steps)
    up, down = moves
    swaps = (up[:SWAPPED, None] + down[None, :SWAPPED]).reshape(-1, len(case))
    singles = np.vstack(moves)
    moves.append(swaps[swaps.any(axis=1)])
    length = STEP_GROWTH
    while length <= min((upper - lower)[region.integer].max(), LONGEST_STEP):
        moves.append(length * singles)
        length *= STEP_GROWTH

    steps = np.vstack(moves)
    points = case + steps[np.argsort(-(steps @ slope), kind="stable")]
    points = points[((points >= lower) & (points <= upper))[:, region.integer].all(axis=1)]
    repairs_left = 0 if region.integer.all() else REPAIRED
    for point, is_member in zip(points, region.members(points)):
        if is_member:
            yield point
        elif repairs_left:
            repairs_left -= 1
            member = region.nearest(point)
            if member is not None:
                yield member
