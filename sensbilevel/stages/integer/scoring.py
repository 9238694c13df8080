"""What one assignment of the leader's integers is worth: by the follower's reply, or by a continuous solve."""

import math
from dataclasses import replace
from typing import NamedTuple

from sensbilevel.loop.findings import Finds, NearMiss, Undecided
from sensbilevel.loop.plans import Planner, Subsolve
from sensbilevel.loop.points import Candidate, Proposal
from sensbilevel.loop.pool import Pool
from sensbilevel.numerics.arrays import Array, rounded
from sensbilevel.numerics.tolerances import FEASIBLE, WHOLE
from sensbilevel.reformulations.base import Reformulation
from sensbilevel.reformulations.same_variables import IntegersHeld

LARGEST_EXCESS = 1 / FEASIBLE  # That of an x with no reply. An assignment that its own rows rule out has more.
SCREENING_STARTS = 4  # A first look at an assignment takes at most so many starts.


class Score(NamedTuple):
    """By how much the leader's rows fail, and then F; both in scaled units. The lower score is the better one."""

    excess: float
    value: float


class Trial(NamedTuple):
    """An assignment that has been tried, with the point that it led to.

    Attributes:
        exact: whether an exact engine has shown that no point with this x is better.
    """

    score: Score
    x: Array
    y: Array
    exact: bool = False


def by_the_reply(pool: Pool, x: Array, y: Array) -> Finds[Trial]:
    """Try x as it is, with the follower's reply."""
    valuation = pool.evaluate(x, y)
    if valuation.undecided:
        yield Undecided()
    excess = min(valuation.excess, LARGEST_EXCESS)
    point = valuation.point
    if point is None:
        return Trial(Score(excess, math.inf), x, y, valuation.exact)
    yield NearMiss(point, valuation.excess)
    yield point
    return Trial(Score(excess, pool.value(point.x, point.y)), x, point.y, valuation.exact)


class ContinuousSolves:
    """Nested solves of a problem whose integers are held or relaxed: brief ones to screen, or with the whole plan."""

    def __init__(self, screening: Planner, thorough: Planner) -> None:
        self._screening = screening
        self._thorough = thorough

    def best_point(
        self, pool: Pool, reformulation: Reformulation, x: Array, y: Array, thorough: bool = False
    ) -> Finds[Candidate]:
        """Solve the reformulation from (x, y), and return its best point."""
        # These solves are many and short, so workers would not pay.
        settings = replace(pool.settings, prove=False, workers=1, executor=None)
        if not thorough:
            settings = replace(settings, multistart=min(settings.multistart, SCREENING_STARTS))
        nested = yield Subsolve(reformulation, self._thorough if thorough else self._screening, settings, (x, y))
        return nested.best

    def with_integers_held(self, pool: Pool, x: Array, y: Array, thorough: bool = False) -> Finds[Trial]:
        """Try the integers of x, and optimise its continuous entries."""
        found = yield from self.best_point(pool, IntegersHeld(pool.problem, x, y), x, y, thorough)
        point = Proposal(rounded(found.x, pool.problem.x_integer), found.y)
        if found.certificate.feasible:
            yield point._replace(claim=found.status)
            return Trial(Score(0.0, found.value), found.x, found.y)
        violation = pool.space.violation(*pool.scaled.from_user(found.x, found.y))
        excess = math.inf if math.isnan(violation) else violation + WHOLE  # It has failed, even if no row has.
        yield NearMiss(point, excess)
        if found.has_reply:
            return Trial(Score(excess, math.inf), found.x, found.y)
        return Trial(Score(excess, math.inf), x, y)
