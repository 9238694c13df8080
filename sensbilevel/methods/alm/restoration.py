"""Remove what the augmented Lagrangian leaves behind: violations of about 1e-5, and the bias of the regularisation.

These steps go to the nearest feasible point. They do not try to lower the leader's objective.
"""

from typing import NamedTuple

import numpy as np

from sensbilevel.follower.costs import LEAST_WORK
from sensbilevel.follower.workspace import Workspace
from sensbilevel.methods.alm.merit import Iterate, Merit
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import CANCELLED, EXACT, FEASIBLE
from sensbilevel.runtime import clock

BINDING = 1e-3  # A row with a multiplier is put on its limit if it is this near to it.
ON_LIMIT = EXACT / 10  # A binding row that is this near needs no restoring.
NEARLY_FEASIBLE = 1e-2  # From within this violation or distance, a local solve finds the feasible point that is meant.
FARTHEST = 10  # A projection that moves x by more times the expected error has found some other point.
NEWTON_STEPS = 5  # From a violation of 1e-5, quadratic convergence needs two or three.


class Restored(NamedTuple):
    """A point that meets the leader's constraints and the KKT conditions of the unregularised follower."""

    F: float
    x: Array
    y: Array


class Restoration:
    """The feasible points of one run.

    Attributes:
        projections: those that `project` has found, in order.
        last_feasible: the latest iterate that was feasible as it stood.
    """

    def __init__(self, space: Workspace, merit: Merit, final_weight: float) -> None:
        """`final_weight` is the last and lightest weight of the follower's regularisation."""
        self._space = space
        self._merit = merit
        self._final_weight = final_weight
        self.projections: list[Restored] = []
        self.last_feasible: Iterate | None = None

    def remember(self, iterate: Iterate) -> None:
        """Keep the iterate if it is exactly feasible, with the true follower's reply."""
        merit = self._merit
        if not merit.tracker.weight and not iterate.reply.shortfall and merit.violation(iterate) <= EXACT:
            self.last_feasible = iterate

    def best_projection(self) -> Restored:
        """Return the projection with the lowest F, and the latest of those that tie."""
        return min(reversed(self.projections), key=lambda point: point.F)

    def finish(self, iterate: Iterate) -> Iterate:
        """Restore the last iterate of a run: add its projection to `projections`, or else return a better iterate."""
        merit = self._merit
        follower = self._space.follower
        regularised = bool(merit.tracker.weight)
        off_limits = np.abs(iterate.rows[_binding_rows(merit, iterate)]).max(initial=0) > ON_LIMIT
        if not (regularised or off_limits):
            return iterate

        is_affordable = self._space.costs.joint_solves_within(LEAST_WORK) > 0
        projection_is_cheap = follower.program.small and is_affordable and not merit.scaled.has_traces
        if not follower.kinked and (projection_is_cheap or regularised):
            self.project(iterate)
        else:
            iterate = _newton_steps(merit, iterate)

        # On the edge of its domain the follower may have no multipliers, and then there is nothing to project on.
        fallback = self.last_feasible
        still_infeasible = not self.projections and merit.violation(iterate) > EXACT
        if still_infeasible and fallback is not None and _distance(fallback.x, iterate.x) < NEARLY_FEASIBLE:
            return fallback
        return iterate

    def project(self, iterate: Iterate) -> Restored | None:
        """Find and keep the feasible (x, y) that is nearest to the iterate. Return None if there is none nearby."""
        follower = self._space.follower
        weight = self._merit.tracker.weight
        if follower.kinked:  # It has no smooth KKT conditions.
            return None
        if not follower.program.small and weight > self._final_weight:  # One projection, at the end, must do.
            return None
        point = _nearest_kkt_point(self._space, iterate, _binding_rows(self._merit, iterate))
        if point is None:
            return None
        x, y = point
        if _distance(x, iterate.x) > FARTHEST * (weight + NEARLY_FEASIBLE):
            return None
        F, _ = self._merit.scaled.leader_values(x, y)
        self.projections.append(Restored(F, x, y))
        return self.projections[-1]


def _distance(x: Array, other: Array) -> float:
    return np.abs(x - other).max(initial=0)


def _binding_rows(merit: Merit, iterate: Iterate) -> Array:
    """Mark the rows that are near their limits, and are equalities or have a positive multiplier."""
    is_equality = merit.mu_lower < 0
    return ((iterate.multipliers > 0) | is_equality) & (np.abs(iterate.rows) < BINDING)


def _nearest_kkt_point(space: Workspace, iterate: Iterate, binding: Array) -> tuple[Array, Array] | None:
    """Project on all constraints and the unregularised follower's KKT conditions, keeping the follower's active set.

    The leader's `binding` rows are held at their limits if that is possible.
    """
    pieces = space.pieces
    start, active_set = pieces.entry(iterate.x, iterate.reply.y, iterate.reply.solution)
    held = binding[:-1]  # The last row is the shortfall.
    found = pieces.project(start, active_set, held)
    if not found.feasible and held.any():
        found = pieces.project(start, active_set, np.zeros_like(held))
    if not found.feasible:
        return None
    n = len(iterate.x)
    return found.v[:n], found.v[n : n + pieces.m]


def _newton_steps(merit: Merit, iterate: Iterate) -> Iterate:
    """Take least-norm Newton steps in x alone onto the binding rows. This serves where `project` does not."""
    lower = merit.scaled.x_lower
    upper = merit.scaled.x_upper
    rows = np.flatnonzero(_binding_rows(merit, iterate))
    for _ in range(NEWTON_STEPS):
        rows = np.union1d(rows, np.flatnonzero(iterate.rows > 0))
        if np.abs(iterate.rows[rows]).max(initial=0) <= ON_LIMIT:
            break
        jacobian = _jacobian(merit, iterate, rows)
        jacobian[:, (iterate.x <= lower) | (iterate.x >= upper)] = 0.0
        step = np.linalg.lstsq(np.nan_to_num(jacobian), -iterate.rows[rows], rcond=CANCELLED)[0]
        moved = merit(np.clip(iterate.x + step, lower, upper))
        if moved is None or merit.violation(moved) > max(merit.violation(iterate), FEASIBLE):
            break
        iterate = moved
    return iterate


def _jacobian(merit: Merit, iterate: Iterate, rows: Array) -> Array:
    """Return the total derivatives (17) of these rows, each as that of F + row less that of F."""
    leader = merit.scaled.leader
    x = iterate.x
    reply = iterate.reply
    _, _, F_x, F_y = (output.copy() for output in leader(x, reply.y, 0.0))  # The next call overwrites the outputs.
    jacobian = np.zeros((len(rows), len(x)))
    for place, row in enumerate(rows):
        clock.check()
        weights = np.zeros(len(iterate.rows))
        weights[row] = 1.0
        _, _, partial_x, partial_y = leader(x, reply.y, weights[:-1])
        jacobian[place] = merit.total_derivative(reply, partial_x - F_x, partial_y - F_y, weights[-1])
    return jacobian
