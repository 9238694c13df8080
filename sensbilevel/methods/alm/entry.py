"""Find a point from which `alm` can start: one where both levels are defined, and where the follower has a reply."""

import numpy as np

from sensbilevel.follower.workspace import Workspace
from sensbilevel.methods.alm.merit import Iterate, Merit
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.sampling import latin_hypercube, spread

SPREAD_POINTS = 12  # Each costs a search of the follower, and a domain that they all miss is left to other starts.
REACH = 4.0  # In scaled units, how far they lie from x where its bounds are open.
CLOSE_POINTS = 4  # These are for an x that is itself the singular point, as 0 is for 1 / x.
CLOSE_SHARE = 1e-3  # They lie this share of the way from x to a spread point.


def nearest_defined(space: Workspace, merit: Merit, x: Array, search: bool) -> Iterate | None:
    """Evaluate the merit at x or, if it is undefined there, at the nearest of some other points where it is defined."""
    iterate = merit(x, search)
    if iterate is not None or not x.size:
        return iterate

    # A model often makes sense only within the leader's constraints.
    has_leader_rows = len(merit.mu) > 1
    if has_leader_rows and space.follower.light:
        inside = space.pieces.nearest_in_domain(x, space.scaled.y0, suiting_leader=True)
        if inside.feasible:
            iterate = merit(inside.v[: len(x)], search)
            if iterate is not None:
                return iterate

    samples = latin_hypercube(SPREAD_POINTS, len(x), 0)
    far = spread(samples, space.scaled.x_lower, space.scaled.x_upper, x, REACH)
    close = x + CLOSE_SHARE * (far[:CLOSE_POINTS] - x)
    points = np.vstack([close, far])
    distances = np.abs(points - x).max(axis=1)
    for point in points[np.argsort(distances)]:
        iterate = merit(point, search=True)
        if iterate is not None:
            return iterate
    return None


def onto_domain(space: Workspace, merit: Merit, outside: Iterate, search: bool) -> Iterate:
    """Move from an x at which the follower is infeasible to the nearest at which it is feasible, if that is cheap.

    Optima often lie on the edge of the follower's domain, and a step from far outside would jump over them.
    """
    if not (space.follower.program.small and space.pieces.program.small):
        return outside
    edge = space.pieces.nearest_in_domain(outside.x, outside.reply.y)
    if not edge.feasible:
        return outside
    n = len(outside.x)
    merit.tracker.move_to(edge.v[n : n + space.scaled.m])
    return merit(edge.v[:n], search) or outside
