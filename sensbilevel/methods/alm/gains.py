"""Judge the progress of a run by what the leader's objective does along it.

The paper's tests measure the gradient in F's unit, which is inferred from slopes over the box. Near the replies F can
be a thousand times flatter than that, and the tests then end a run early. Among many mild kinks the gradient never
vanishes, and they end it late. The gains of the last evaluations, relative to F itself, have neither fault.
"""

from collections import deque

import numpy as np

from sensbilevel.methods.alm.merit import Iterate, Merit
from sensbilevel.numerics.arrays import max_norm
from sensbilevel.numerics.tolerances import CANCELLED, DISTINCT, EXACT

SMALL_GAIN = 1e-4  # Relative to the size of F. A run that gains no more in a whole window has levelled off.
NOTABLE_GAIN = 1e-3  # A point from which a few more steps gain this much has not converged.
LEAST_WINDOW = 5  # A window holds so many evaluations, and one more for each variable of the leader,
MOST_WINDOW = 10  # up to this many.
WINDOW_SHARE = 0.2  # It holds at least this share of a subproblem's evaluations, since a long descent converges slowly.
PATIENT_WORK = 100_000.0  # A run is not ended for its small gains before it has taken this work.
MOST_F_PER_DESCENT = 10  # |F| counts as at most so many times its descent. The rest may be a cost that x cannot alter.
LEAST_SHARE = 0.01  # It counts as at least this share of itself, since a run may begin where there is little to gain.

FURTHER_GAIN = "further_gain"
"""The key in an outcome's details under which a run says that its point is notably short of a minimum."""

STOPPED_BY_KINKS = "rugged"
"""The key under which it says that kinks or a plateau may have stopped it, so that a better minimum may be near.

It says so if the follower's active set has changed on the way, and if kinks turned back many trials, or it ended on a
plateau, or it took less than `PATIENT_WORK`. The last is no sign of a kink, but then another look costs little.
"""


class Gains:
    """The recent gains of one run, in scaled units."""

    def __init__(self, merit: Merit, first: Iterate, reply_work: float) -> None:
        """`reply_work` is that of one evaluation, in the units of `follower/costs.py`."""
        self._least_evaluations = PATIENT_WORK / reply_work
        self._merit = merit
        self._first = first
        self._window = min(LEAST_WINDOW + merit.decisions, MOST_WINDOW)
        self._discounted = 0  # The evaluations that do not count as trials of the present subproblem.
        self._records: deque[tuple[int, float]] = deque()  # The trials so far and the merit, at each best point.
        self._has_gained = False

    @property
    def is_below_minimum_work(self) -> bool:
        """Whether the run has taken less than `PATIENT_WORK`."""
        return self._merit.evaluations < self._least_evaluations

    def magnitude(self, iterate: Iterate) -> float:
        """Return |F|, without any constant that would inflate it."""
        scaled = self._merit.scaled
        return scaled.statement.leader_size(iterate.F * scaled.units.F) / scaled.units.F

    def small_gain(self, iterate: Iterate) -> float:
        """Return the gain that is not worth more evaluations at this iterate."""
        magnitude = self.magnitude(iterate)
        descent = abs(self._first.F - iterate.F)
        size = min(magnitude, max(MOST_F_PER_DESCENT * descent, LEAST_SHARE * magnitude))
        return max(SMALL_GAIN * size, EXACT)

    def linearised_gain(self, iterate: Iterate) -> float:
        """Return the gain to first order within one unit of x and the bounds. A convex merit can gain no more."""
        scaled = self._merit.scaled
        room = np.where(iterate.gradient > 0, iterate.x - scaled.x_lower, scaled.x_upper - iterate.x)
        return float(np.abs(iterate.gradient) @ np.minimum(room, 1.0))

    def is_on_a_plateau(self, iterate: Iterate) -> bool:
        """Return whether a variable that has moved no longer has any effect, as a toll on a road that nobody takes."""
        first = self._first
        has_moved = np.abs(iterate.x - first.x) > DISTINCT
        is_flat = np.abs(iterate.gradient) <= CANCELLED * max_norm(first.gradient)
        return bool((has_moved & is_flat)[: self._merit.decisions].any())

    def restart(self, start: Iterate) -> None:
        """Begin a subproblem, whose merit cannot be compared with that of the last."""
        self._discounted = self._merit.evaluations
        self._records = deque([(0, start.merit)])
        self._has_gained = False

    @property
    def _trials(self) -> int:
        return self._merit.evaluations - self._discounted

    def discount_last_evaluation(self) -> None:
        """Do not count the last evaluation, since its failure to gain says nothing of what is left."""
        self._discounted += 1

    def note(self, best: Iterate) -> None:
        """Record a new best point."""
        self._records.append((self._trials, best.merit))
        self._has_gained = True

    def have_levelled_off(self, best: Iterate) -> bool:
        """Return whether the last window of evaluations has gained little. A first line search is given its time."""
        if self.is_below_minimum_work:
            return False
        opening = self._trials - max(self._window, WINDOW_SHARE * self._trials)
        records = self._records
        while len(records) > 1 and records[1][0] <= opening:
            records.popleft()
        then, merit_then = records[0]
        return self._has_gained and then <= opening and merit_then - best.merit <= self.small_gain(best)
