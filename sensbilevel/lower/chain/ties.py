"""The ties of a chain. Another optimal reply of one step may change the problems of all later steps.

As a rule it does not: the tied replies agree in the variables that are passed on. Then each step's problem is fixed,
and the ties are those of one follower, whose extremes may be exact. Otherwise a search replays the chain from each
extreme of a variable that is passed on. That is evidence, and no proof.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import islice

import numpy as np

from sensbilevel.certify.replies import Optimality
from sensbilevel.certify.site import Site
from sensbilevel.certify.ties.base import Extreme, Target, Ties
from sensbilevel.follower.chain.steps import steps_of
from sensbilevel.lower.base import LowerLevel
from sensbilevel.lower.chain.forks import Forks
from sensbilevel.lower.chain.replies import KindOf, in_order
from sensbilevel.model.several.decoupled import decoupled, passed_on
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import CANCELLED

THOROUGH_STEPS = 2000  # A search on which a verdict depends may solve so many steps in its replays.
QUICK_STEPS = 200  # Any other may solve so many.


class ChainTies(Ties):
    """The courses of optimal replies at the site's x. `chain` is the kind that judges them."""

    def __init__(self, chain: LowerLevel, kind_of: KindOf, site: Site, optimality: Optimality, thorough: bool) -> None:
        super().__init__(site, optimality, False, thorough)
        self._chain = chain
        self._kind_of = kind_of
        self._steps = steps_of(chain.problem)
        self._forks = Forks(self._steps, kind_of, thorough)

    def extreme(self, target: Target, within_rows: bool = False) -> Extreme | None:
        if self._is_forked:
            return self._by_search(target, within_rows)
        if self._forks.has_failed:
            return None
        found = self._with_inputs_held(self.site, target, within_rows)
        self.decided &= self._forks.is_exact
        if found is None:
            return None
        return found._replace(exact=found.exact and self._forks.is_exact)

    @cached_property
    def _is_forked(self) -> bool:
        return any(True for _ in self._forks.along(self.site.x, self.site.y))

    def _with_inputs_held(self, site: Site, target: Target, within_rows: bool) -> Extreme | None:
        """Maximise the target over the replies that are optimal if every step sees the site's earlier replies."""
        problem = self._chain.problem
        copies = site.y[passed_on(problem)]
        lower = self._kind_of(decoupled(problem, ties_copies=False))
        reply = lower.judged(Site(lower.statement, np.append(copies, site.point), site.tolerance))
        if not reply.optimal:
            return None
        is_isolated = lower.is_isolated(lower.regularity_of(reply))
        ties = lower.optimal_set(reply.site, reply.optimality, is_isolated, self._thorough)
        found = ties.extreme(target, within_rows)
        self.decided &= ties.decided
        return None if found is None else found._replace(point=found.point[len(copies) :])

    def _by_search(self, target: Target, within_rows: bool) -> Extreme | None:
        """Move to the first replayed course that is better, and begin again there, until none is."""
        replays = (THOROUGH_STEPS if self._thorough else QUICK_STEPS) // len(self._steps.problems)
        self.decided = False
        best = self.site
        has_improved = True
        while has_improved and replays > 0:
            has_improved = False
            for y in islice(self._proposals(best, target, within_rows), replays):
                replays -= 1
                course = self._replayed(y)
                if course is not None and self._is_better(course, best, target, within_rows):
                    best = course
                    has_improved = True
                    break
        if within_rows and _breaks_a_row(best):
            return None
        return self._extreme_at(target, best.point, exact=False)

    def _proposals(self, site: Site, target: Target, within_rows: bool) -> Iterator[Array]:
        """Yield replies that are optimal as far as some step, and from which the later steps can go on."""
        found = self._with_inputs_held(site, target, within_rows)
        if found is not None and found.value > self.value(target, site.point):
            yield found.point[len(site.x) :]
        for fork in self._forks.along(site.x, site.y):
            yield fork.y

    def _replayed(self, y: Array) -> Site | None:
        """Return the course in which each step keeps its part of y while that is optimal, if every step has a reply."""
        site = self.site
        steps = len(self._steps.problems)
        course = in_order(self._chain.problem, self._kind_of, site.x, y, site.tolerance, keep=steps)
        if course.failure is not None:
            return None
        reply = self._chain.with_prices(self._chain.judged(site.moved(course.y)))
        return reply.site if reply.optimal else None

    def _is_better(self, course: Site, best: Site, target: Target, within_rows: bool) -> bool:
        if within_rows and _breaks_a_row(course) != _breaks_a_row(best):
            return _breaks_a_row(best)
        return self.value(target, course.point) > self.value(target, best.point) + CANCELLED * self.unit(target)


def _breaks_a_row(site: Site) -> bool:
    return bool((site.faults >= len(site.point)).any())
