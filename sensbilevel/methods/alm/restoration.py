"""Remove what the augmented Lagrangian leaves behind: violations of 1e-5, and the bias of the regularisation.

These steps go to the nearest feasible point. They do not look at the leader's objective.
"""

import numpy as np

from sensbilevel.follower.workspace import Workspace
from sensbilevel.methods.alm.merit import Iterate, Merit
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import CANCELLED, EXACT, FEASIBLE

BINDING = 1e-3  # a row with a multiplier that is this near its limit
NEWTON_STEPS = 5


def binding_rows(iterate: Iterate, merit: Merit) -> Array:
    return ((iterate.updated > 0) | (merit.floor < 0)) & (np.abs(iterate.rows) < BINDING)


def project(space: Workspace, iterate: Iterate, binding: Array) -> tuple[Array, Array] | None:
    """The nearest point at which the unregularised follower's KKT conditions and all constraints hold."""
    pieces, reply, n = space.pieces, iterate.reply, len(iterate.x)
    w, sides = pieces.entry(iterate.x, reply.y, reply.solution)
    for rows in (binding[:-1], np.zeros(len(binding) - 1, bool))[: 1 + bool(binding[:-1].any())]:
        found = pieces.project(w, sides, rows)
        if found.feasible:
            return found.v[:n], found.v[n : n + pieces.m]
    return None


def newton_steps(merit: Merit, iterate: Iterate) -> Iterate:
    """Shortest steps in x alone onto the binding rows, for followers too large to project in (x, y)."""
    scaled = merit.scaled
    rows = np.flatnonzero(binding_rows(iterate, merit))
    for _ in range(NEWTON_STEPS):
        x, reply = iterate.x, iterate.reply
        rows = np.union1d(rows, np.flatnonzero(iterate.rows > 0))
        if np.abs(iterate.rows[rows]).max(initial=0) <= EXACT / 10:
            break
        _, _, F_by_x, F_by_y = (array.copy() for array in scaled.leader(x, reply.y, 0.0))
        jacobian = np.zeros((len(rows), len(x)))
        for gradient, row in zip(jacobian, rows):
            weights = 1.0 * (np.arange(len(iterate.rows)) == row)
            _, _, by_x, by_y = scaled.leader(x, reply.y, weights[:-1])
            gradient[:] = merit.total(reply, by_x - F_by_x, by_y - F_by_y, weights[-1])
        jacobian[:, (x <= scaled.x_lower) | (x >= scaled.x_upper)] = 0.0
        step = np.linalg.lstsq(np.nan_to_num(jacobian), -iterate.rows[rows], rcond=CANCELLED)[0]
        moved = merit(np.clip(x + step, scaled.x_lower, scaled.x_upper))
        if moved is None or merit.violation(moved) > max(merit.violation(iterate), FEASIBLE):
            break
        iterate = moved
    return iterate
