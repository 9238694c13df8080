"""Seeded points in a box, and ways to get more members of a set from a few."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from sensbilevel.numerics.arrays import Array, rounded
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.sampling import WIDE, latin_hypercube, spread

MARGIN = 0.05  # Points are drawn so far beyond the unit cube, and clipped, because worst cases often lie on its faces.
CORNER_SPACING = 8  # One in so many points is moved to a corner.
NEAR_REACH = 30.0  # On an open side, half of the points lie within this distance of the anchor.
FAR_REACH = 1e7  # The others thin out to this distance.
BISECTIONS = 8  # These bring a point within half a per cent of the boundary.
WALK_STEPS = 12  # A walk doubles its points at best in each step, so these can turn one into thousands.

Membership = Callable[[Array], Array]


@lru_cache(maxsize=16)
def _unit_cube(count: int, size: int) -> Array:
    if size == 1:
        return np.linspace(0.0, 1.0, count)[:, None]
    points = np.clip((1 + 2 * MARGIN) * latin_hypercube(count, size, 1) - MARGIN, 0, 1)
    points[::CORNER_SPACING] = np.round(points[::CORNER_SPACING])
    return points


def in_box(box: Limits, integer: Array, anchor: Array, count: int) -> Array:
    """Return about so many points of the box. If it is wide or open, as many again crowd around the anchor."""
    unit = _unit_cube(count, len(anchor))
    lower = box.lower - integer / 2  # Rounding then gives each whole number the same share.
    upper = box.upper + integer / 2
    widths = upper - lower
    is_closed = np.isfinite(widths)
    even = np.where(is_closed, lower, 0.0) + unit * np.where(is_closed, widths, 0.0)
    points = np.where(unit == 1, upper, even)
    if not is_closed.all():
        points = np.where(is_closed, points, spread(unit, lower, upper, anchor, NEAR_REACH))
    if (widths > WIDE).any():
        points = np.vstack([points, spread(unit, lower, upper, anchor, FAR_REACH)])
    return np.clip(rounded(points, integer), *box)


def towards_boundary(members: Array, outside: Array, integer: Array, contains: Membership) -> Array:
    """Return, for each point outside the set, a member near the boundary on the way from one of the members to it."""
    inside = members[np.arange(len(outside)) % len(members)]
    for _ in range(BISECTIONS):
        middle = rounded((inside + outside) / 2, integer)
        is_member = contains(middle)[:, None]
        inside = np.where(is_member, middle, inside)
        outside = np.where(is_member, outside, middle)
    return inside


def walked(members: Array, integer: Array, contains: Membership, count: int) -> Array:
    """Return the members with further ones, up to so many in all, from random steps that stay within the set.

    A step goes along a chord, which keeps affine equalities. Or it raises one integer, lowers another, or both.
    """
    generator = np.random.default_rng(2)
    places = np.flatnonzero(integer)
    for _ in range(WALK_STEPS):
        if len(members) >= count:
            break
        first, second = members[generator.integers(len(members), size=(2, count))]
        points = rounded(first + generator.random((count, 1)) * (second - first), integer)
        if len(places):
            stepped = np.arange(0, count, 2)
            points[stepped] = first[stepped]
            for sign in (1, -1):
                points[stepped, generator.choice(places, len(stepped))] += sign * generator.integers(
                    2, size=len(stepped)
                )
        members = distinct(np.vstack([members, points[contains(points)]]))
    return members[:count]


def distinct(points: Array) -> Array:
    """Return the points in their order, without repeats."""
    if len(points) < 2:
        return points
    records = np.ascontiguousarray(points + 0.0).view(np.dtype((np.void, points.shape[1] * points.itemsize)))
    return points[np.sort(np.unique(records.ravel(), return_index=True)[1])]
