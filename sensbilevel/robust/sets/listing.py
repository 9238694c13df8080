"""List the vertices or the whole-number points of a bounded polyhedron, where they are few."""

import math
from itertools import combinations

import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import QuadraticProgram
from sensbilevel.numerics.tolerances import CANCELLED, FEASIBLE, ROUNDING
from sensbilevel.runtime import clock

MOST_ENTRIES = 4_000_000  # No array of candidates grows beyond so many numbers.
SPARE = 8  # There may be so many times more candidates than points that are wanted.
SINGULAR = 1e-12  # Rows of unit length whose determinant is below this are taken for dependent.
SAME_DIGITS = 10  # Two vertices that agree to so many digits of the box are one.


def whole_points(polyhedron: QuadraticProgram, box: Limits, most: int) -> Array | None:
    """Return the whole-number points of the box that may meet the rows, or None if there are too many to list.

    The points grow by one entry at a time, and one that no choice of the other entries could complete is dropped. The
    polyhedron may have further variables after those of the box.
    """
    size = len(box.lower)
    counts = box.upper - box.lower + 1
    if not (counts <= SPARE * most).all() or polyhedron.size * polyhedron.A.shape[0] > MOST_ENTRIES:
        return None
    A = polyhedron.A.toarray()
    lower, upper = box.followed_by(polyhedron.bounds.at(slice(size, None)))
    least = A * np.where(A > 0, lower, np.where(A < 0, upper, 0.0))
    greatest = A * np.where(A > 0, upper, np.where(A < 0, lower, 0.0))
    play = FEASIBLE * np.maximum(np.abs(least), np.abs(greatest))[:, :size].sum(axis=1)
    row_lower, row_upper = polyhedron.row_limits

    points = np.zeros((1, 0))
    sums = np.zeros((1, len(A)))
    for place in range(size):
        clock.check()
        count = len(points) * int(counts[place])
        if count > SPARE * most or count * max(size, len(A)) > MOST_ENTRIES:
            return None
        parents = np.repeat(np.arange(len(points)), int(counts[place]))
        entries = np.tile(np.arange(lower[place], upper[place] + 1), len(points))
        sums = sums[parents] + entries[:, None] * A[:, place]
        can_hold = sums + least[:, place + 1 :].sum(axis=1) <= row_upper + play
        can_hold &= sums + greatest[:, place + 1 :].sum(axis=1) >= row_lower - play
        kept = can_hold.all(axis=1)
        points = np.column_stack([points[parents[kept]], entries[kept]])
        sums = sums[kept]
    return points


def corners(box: Limits, most: int) -> Array | None:
    """Return the corners of a closed box, or None if there are more than `most`."""
    free = np.flatnonzero(box.upper > box.lower)
    if 2 ** len(free) > most:
        return None
    is_upper = np.zeros((2 ** len(free), len(box.lower)), bool)
    is_upper[:, free] = np.arange(len(is_upper))[:, None] >> np.arange(len(free)) & 1
    return np.where(is_upper, box.upper, box.lower)


def vertices(A: Array, limits: Limits, box: Limits, most: int) -> Array | None:
    """Return the vertices of the part of a closed box in which A v is within the limits, or None if they may be many.

    At a vertex some rows are at a limit. They determine as many entries, and the other entries are at a bound.
    """
    widths = box.upper - box.lower
    free = np.flatnonzero(widths > 0)
    size = len(free)
    # From here on the box is the unit cube, and each row has unit length.
    rounding = ROUNDING * (np.abs(A) @ np.abs(box.lower))  # Far from the origin, this pulls dependent rows apart.
    limits = limits.minus(A @ box.lower)
    A = A[:, free] * widths[free]
    lengths = np.linalg.norm(A, axis=1)
    A = A[lengths > 0] / lengths[lengths > 0, None]
    limits = limits.at(lengths > 0).over(lengths[lengths > 0])
    play = CANCELLED + rounding[lengths > 0] / lengths[lengths > 0]
    has_upper = np.isfinite(limits.upper)
    has_lower = np.isfinite(limits.lower) & (limits.lower < limits.upper)
    normals = np.vstack([A[has_upper], A[has_lower]])
    sides = np.append(limits.upper[has_upper], limits.lower[has_lower])

    ranks = range(min(size, len(sides)) + 1)
    bases = [math.comb(size, rank) * math.comb(len(sides), rank) for rank in ranks]
    candidates = sum(count * 2 ** (size - rank) for rank, count in zip(ranks, bases))
    if candidates > SPARE**2 * most or candidates * max(size, len(sides)) > MOST_ENTRIES:
        return None
    found = np.vstack([_basic_points(normals, sides, rank) for rank in ranks])
    values = found @ A.T
    is_inside = ((values <= limits.upper + play) & (values >= limits.lower - play)).all(axis=1)
    found = found[is_inside & ((found >= -CANCELLED) & (found <= 1 + CANCELLED)).all(axis=1)]
    found = found[np.unique(found.round(SAME_DIGITS) + 0.0, axis=0, return_index=True)[1]]
    if len(found) > most:
        return None
    points = np.tile(box.lower, (len(found), 1))
    points[:, free] = np.where(found >= 1, box.upper[free], box.lower[free] + np.maximum(found, 0) * widths[free])
    return points


def _basic_points(normals: Array, sides: Array, rank: int) -> Array:
    """Return the points at which `rank` rows are at their sides, and all but `rank` entries are 0 or 1."""
    size = normals.shape[1]
    held = corners(Limits(np.zeros(size - rank), np.ones(size - rank)), 2**size)
    assert held is not None
    if not rank:
        return held
    row_sets = np.array(list(combinations(range(len(sides)), rank)))
    found = [np.zeros((0, size))]
    for basic in map(list, combinations(range(size), rank)):
        others = np.setdiff1d(np.arange(size), basic)
        rows = row_sets[np.abs(np.linalg.det(normals[:, basic][row_sets])) > SINGULAR]
        right_sides = sides[rows][:, :, None] - normals[:, others][rows] @ held.T
        points = np.empty((len(rows), len(held), size))
        points[:, :, others] = held
        points[:, :, basic] = np.linalg.solve(normals[:, basic][rows], right_sides).transpose(0, 2, 1)
        found.append(points.reshape(-1, size))
    return np.vstack(found)
