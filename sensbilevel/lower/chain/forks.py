"""Find where a chain forks: at a step whose optimal replies differ in a variable that is passed on.

A *course* is one optimal reply for each step, given the earlier ones.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sensbilevel.certify.site import Site
from sensbilevel.certify.ties.base import Target
from sensbilevel.follower.chain.steps import Steps
from sensbilevel.lower.base import LowerLevel, Reply
from sensbilevel.lower.chain.replies import KindOf
from sensbilevel.numerics.arrays import Array, frozen
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.tolerances import TOLERANCE
from sensbilevel.runtime import clock


class Fork(NamedTuple):
    """The replies of a course, in which the step at this position has another optimal one than it had."""

    position: int
    y: Array


class Forks:
    """A search for forks.

    Attributes:
        is_complete: Whether, at every step so far, the forks found are known to be all that there are.
        has_failed: Whether the ties of some step could not be determined at all.
    """

    def __init__(self, chain: Steps, kind_of: KindOf, thorough: bool) -> None:
        self.is_complete = True
        self.has_failed = False
        self._chain = chain
        self._kind_of = kind_of
        self._thorough = thorough

    def along(self, x: Array, y: Array, positions: slice = slice(None)) -> Iterator[Fork]:
        """Yield the forks off this course, at the steps in these positions."""
        passes = self._chain.passes
        registers = passes.registers_at(x, y)
        for position in range(len(passes.steps))[positions]:
            step = passes.steps[position]
            if not step.passed_on:
                continue
            clock.check()
            for other in self._other_replies(position, registers[step.reads], y[step.variables]):
                forked = y.copy()
                forked[step.variables] = other
                yield Fork(position, forked)

    def _other_replies(self, position: int, inputs: Array, own: Array) -> Iterator[Array]:
        lower = self._kind_of(self._chain.problems[position])
        places = list(self._chain.passes.steps[position].passed_on)
        reply = lower.judged(Site(lower.statement, np.append(inputs, own), TOLERANCE))
        if not reply.optimal:
            self._note_failure()
        elif lower.problem.y_integer[places].all():
            yield from self._by_listing(lower, reply, places)
        else:
            yield from self._by_extremes(lower, reply, places)

    def _by_extremes(self, lower: LowerLevel, reply: Reply, places: list[int]) -> Iterator[Array]:
        """Yield the extremes of each variable that is passed on. If there are any, more forks may lie between them."""
        is_isolated = lower.is_isolated(lower.regularity_of(reply))
        if is_isolated and not reply.optimality.ties:
            self.is_complete &= reply.optimality.proof
            return
        site = reply.site
        ties = lower.optimal_set(site, reply.optimality, is_isolated, self._thorough)
        for row, place in enumerate(places):
            for sign in (1.0, -1.0):
                found = ties.extreme(Target(1 + row, sign))
                if found is None:
                    self._note_failure()
                    return
                self.is_complete &= found.exact and ties.decided
                other = found.point[len(site.x) :]
                if abs(other[place] - site.y[place]) > TOLERANCE * site.units.y[place]:
                    self.is_complete = False
                    yield other

    def _by_listing(self, lower: LowerLevel, reply: Reply, places: list[int]) -> Iterator[Array]:
        """Yield one optimal reply for each other value of the integers that are passed on, after Lawler (1972)."""
        site = reply.site
        pending = list(_without(Limits(*lower.problem.y_bounds), site.y, places))
        while pending:
            clock.check()
            box = pending.pop()
            confined = lower.problem._replace(y_bounds=(frozen(box.lower), frozen(box.upper)))
            best = self._kind_of(confined).solve(site.x, site.y, TOLERANCE)
            if best.status == "infeasible":
                continue
            if not best.optimal:
                self._note_failure()
            elif lower.judged(site.moved(best.site.y)).optimal:
                pending += _without(box, best.site.y, places)
                yield best.site.y

    def _note_failure(self) -> None:
        self.has_failed = True
        self.is_complete = False


def _without(box: Limits, y: Array, places: list[int]) -> Iterator[Limits]:
    """Yield disjoint boxes that hold all points of the box which differ from y in one of these integer entries."""
    lower = box.lower.copy()
    upper = box.upper.copy()
    for place in places:
        value = round(y[place])
        for low, high in ((lower[place], value - 1), (value + 1, upper[place])):
            if low <= high:
                part = Limits(lower.copy(), upper.copy())
                part.lower[place] = low
                part.upper[place] = high
                yield part
        lower[place] = value
        upper[place] = value
