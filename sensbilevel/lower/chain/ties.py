"""The ties of a chain. Another optimal reply of one step may change the problems of all later steps.

As a rule it does not: the tied replies agree in the variables that are passed on. Then each step's problem is fixed,
and the ties are those of one follower. Otherwise the chain forks. Where it does so in integers alone, and not too
often, all its courses are listed. Elsewhere a local search over the forks gives evidence, and no proof.
"""

from collections import deque
from collections.abc import Iterator
from functools import cached_property
from itertools import islice

import numpy as np

from sensbilevel.certify.replies import Optimality
from sensbilevel.certify.site import Site
from sensbilevel.certify.ties.base import Extreme, Target, Ties
from sensbilevel.certify.ties.convex import FaceTies
from sensbilevel.certify.ties.face import REACH, Face
from sensbilevel.follower.chain.steps import steps_of
from sensbilevel.lower.base import LowerLevel
from sensbilevel.lower.chain.forks import Fork, Forks
from sensbilevel.lower.chain.replies import KindOf, in_order
from sensbilevel.model.several.decoupled import decoupled, passed_on
from sensbilevel.numerics.arrays import Array, frozen, max_norm
from sensbilevel.numerics.tolerances import CANCELLED, INFINITE, TOLERANCE

THOROUGH_STEPS = 600  # Where a verdict depends on it, the list of courses and the search may each solve so many steps.
QUICK_STEPS = 60  # Where it only adds a remark to a certificate, they may solve so many.
SHARES = (0.02, 0.25, 0.5, 0.75)  # These shares of the way to a fork are tried. The first shows the slope.
BRACKET = 0.25  # If one of them gains, Brent's method looks this far to either side of the best.
LINE_REPLAYS = 35  # That many of its steps locate a kink to about seven digits.


class ConvexChainTies(FaceTies):
    """The ties of a convex chain that does not fork. They lie on one face, as those of one follower do."""

    def extreme(self, target: Target, within_rows: bool = False) -> Extreme | None:
        return self._on_face(self._whole_face, target, within_rows)

    def keeps(self, places: Array) -> bool:
        """Return whether these entries of y are the same all over the face, as its ends in a random direction show."""
        site = self.site
        face = self._whole_face
        places = len(site.x) + places
        units = site.units.entries[places]
        slope = np.zeros(len(site.point))
        slope[places] = np.random.default_rng(0).normal(size=len(places)) / units
        for sign in (1, -1):
            corner = face.vertex(sign * slope, REACH)
            if not corner.optimal or max_norm((face.point(corner.v) - site.point)[places] / units) > TOLERANCE:
                return False
        return True

    @cached_property
    def _whole_face(self) -> Face:
        assert self.optimality.refined is not None
        return Face(self.site, self.optimality.refined, replies_move=not self._isolated)


class ChainTies(Ties):
    """The courses of optimal replies at the site's x. `chain` is the kind that judges them."""

    def __init__(self, chain: LowerLevel, kind_of: KindOf, site: Site, optimality: Optimality, thorough: bool) -> None:
        super().__init__(site, optimality, False, thorough)
        self._chain = chain
        self._kind_of = kind_of
        self._steps = steps_of(chain.problem)
        self._forks = Forks(self._steps, kind_of, thorough)
        self._most_replays = 1 + (THOROUGH_STEPS if thorough else QUICK_STEPS) // len(self._steps.problems)

    def extreme(self, target: Target, within_rows: bool = False) -> Extreme | None:
        courses, is_complete = self._courses
        if self._forks.has_failed:
            return None
        is_forked = len(courses) > 1
        extremes = []
        for course in courses:
            found = self._with_inputs_held(course, target, within_rows, holds_outputs=is_forked)
            if found is not None:
                extremes.append(found)
            elif not within_rows:
                return None
        best = max(extremes, key=lambda found: found.value, default=None)

        self.decided &= is_complete
        if is_forked and not is_complete and (best is None or np.isfinite(best.value)):
            start = self.site if best is None else Site(self._statement, best.point, self.site.tolerance)
            return self._by_search(start, target, within_rows)
        if best is None:
            return None
        return best._replace(exact=is_complete and all(found.exact for found in extremes))

    @cached_property
    def _courses(self) -> tuple[list[Site], bool]:
        """Courses that differ in what is passed on, those with the fewest forks first, and whether they are all."""
        courses = [self.site]
        pending = deque([self._forks.along(self.site.x, self.site.y)])
        replays = 0
        while pending:
            for fork in pending.popleft():
                replays += 1
                if replays > self._most_replays:
                    return courses, False
                y, length, site = self._replayed(fork)
                if site is not None:
                    courses.append(site)
                pending.append(self._forks.along(self.site.x, y, slice(fork.position + 1, length)))
        return courses, self._forks.is_complete

    def _replayed(self, fork: Fork) -> tuple[Array, int, Site | None]:
        """Go on from the fork. Return the replies, how many steps have one, and the course if all of them do."""
        site = self.site
        course = in_order(self._chain.problem, self._kind_of, site.x, fork.y, site.tolerance, keeps_replies=True)
        if course.failure is not None:
            self._forks.is_complete &= course.failure.status == "infeasible"
            return course.y, course.length, None
        reply = self._chain.with_prices(self._chain.judged(site.moved(course.y)))
        self._forks.is_complete &= reply.optimal
        return course.y, course.length, reply.site if reply.optimal else None

    def _with_inputs_held(self, course: Site, target: Target, within_rows: bool, holds_outputs: bool) -> Extreme | None:
        """Maximise the target over the replies that are optimal if every step sees the course's earlier replies.

        With `holds_outputs`, the variables that are passed on keep their values, so the result is a course too.
        """
        places = passed_on(self._chain.problem)
        copies = course.y[places]
        problem = decoupled(self._chain.problem, with_equalities=False)
        if holds_outputs:
            bounds = [side.copy() for side in problem.y_bounds]
            for side in bounds:
                side[places] = copies
            problem = problem._replace(y_bounds=tuple(map(frozen, bounds)))

        lower = self._kind_of(problem)
        reply = lower.judged(Site(lower.statement, np.append(copies, course.point), course.tolerance))
        if not reply.optimal:
            self.decided = False
            return None
        is_isolated = lower.is_isolated(lower.regularity_of(reply))
        ties = lower.optimal_set(reply.site, reply.optimality, is_isolated, self._thorough)
        found = ties.extreme(target, within_rows)
        self.decided &= ties.decided
        return None if found is None else found._replace(point=found.point[len(copies) :])

    def _by_search(self, best: Site, target: Target, within_rows: bool) -> Extreme | None:
        """Move to the first replayed course that is better, and begin again there, until none is."""
        replays = self._most_replays
        has_improved = True
        while has_improved and replays > 0:
            has_improved = False
            for fork in islice(self._promising_forks(best, target, within_rows), replays):
                replays -= 1
                _, _, course = self._replayed(fork)
                if course is not None and self._is_better(course, best, target, within_rows):
                    best = course
                    has_improved = True
                    break
        most_segments = self._most_replays // (len(SHARES) + LINE_REPLAYS) or 1
        for fork in list(islice(self._forks.along(best.x, best.y), most_segments)):
            best = self._best_between(best, fork, target, within_rows)
        if within_rows and _breaks_a_row(best):
            return None
        return self._extreme_at(target, best.point, exact=False)

    def _best_between(self, start: Site, fork: Fork, target: Target, within_rows: bool) -> Site:
        """Search the replies between a course's and a fork's, since the later steps may bend the target either way."""
        from scipy.optimize import minimize_scalar

        variables = self._steps.passes.steps[fork.position].variables
        way = np.zeros(len(start.y))
        way[variables] = (fork.y - start.y)[variables]
        if way[self._chain.problem.y_integer].any():
            return start
        best = start
        best_share = 0.0

        def loss(share: float) -> float:
            nonlocal best, best_share
            _, _, course = self._replayed(Fork(fork.position, start.y + share * way))
            if course is None:
                return INFINITE
            if self._is_better(course, best, target, within_rows):
                best = course
                best_share = share
            return -self.value(target, course.point)

        for share in SHARES:
            loss(share)
        if best is not start:
            bracket = max(best_share - BRACKET, 0), min(best_share + BRACKET, 1)
            minimize_scalar(loss, bounds=bracket, options={"xatol": CANCELLED, "maxiter": LINE_REPLAYS})
        return best

    def _promising_forks(self, course: Site, target: Target, within_rows: bool) -> Iterator[Fork]:
        """Yield first the ties that would be best if they did not change the later steps, and then each single fork."""
        found = self._with_inputs_held(course, target, within_rows, holds_outputs=False)
        if found is not None and found.value > self.value(target, course.point):
            yield Fork(0, found.point[len(course.x) :])
        yield from self._forks.along(course.x, course.y)

    def _is_better(self, course: Site, best: Site, target: Target, within_rows: bool) -> bool:
        if within_rows and _breaks_a_row(course) != _breaks_a_row(best):
            return _breaks_a_row(best)
        return self.value(target, course.point) > self.value(target, best.point) + CANCELLED * self.unit(target)


def _breaks_a_row(site: Site) -> bool:
    return bool((site.faults >= len(site.point)).any())
