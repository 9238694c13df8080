"""The rounds: solve the master, seek the worst cases at its solution, and keep those that fail."""

import math
from collections.abc import Sequence

import numpy as np

from sensbilevel.loop.findings import Findings, Finds, NearMiss, Obstacle, RunsOff, Undecided
from sensbilevel.loop.plans import Planner
from sensbilevel.loop.points import Proposal
from sensbilevel.loop.pool import Pool
from sensbilevel.loop.settings import Settings
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import TOLERANCE
from sensbilevel.reformulations.cases import AtCases
from sensbilevel.runtime import clock
from sensbilevel.runtime.threads import numerics
from sensbilevel.stages.cases.casebook import Casebook, Found, Settling, worst_excess
from sensbilevel.stages.cases.descent import Descents
from sensbilevel.stages.cases.master import MasterSolution, solve_master, submit
from sensbilevel.stages.cases.trust import TrustBox
from sensbilevel.status import Status

ROUNDS = 100  # The usual limit, which a time limit lifts.
ROUNDS_PER_VARIABLE = 4  # Each of the leader's variables adds so many to it, since it may need cases of its own.
FIRST_DESCENT = 2  # A descent follows this round, and then each round with twice the number.
SLOW_ROUNDS = 16  # From this round on, it does so even if it is no faster, to have a point should the rounds not end.
LATE = 0.6  # So it does each time that the time left has fallen to this share.
PROGRESS = 0.8  # A round is idle if it leaves more than this share of the way from the master to the best point.
PATIENCE = 12  # Where each round may cut off only a sliver, they end after so many idle ones in a row.
LOCAL_PATIENCE = 2  # They end sooner if the best point is a local optimum, and the masters give no bound.

_OUT_OF_ROUNDS = "new cases kept coming up. Give a time limit to go on"
_NO_MINIMUM = "no minimum was found over finitely many cases. Check that the variables have bounds"
_MAYBE_UNDEFINED = (
    "a row of a for_all may be undefined in a case that a design leaves out of its set. Keep the arguments of its "
    "roots and logarithms positive within the bounds"
)
_NO_PROGRESS = "the problem over finitely many cases could not be solved accurately enough. Check its scaling"


class Rounds:
    """One sequence of rounds. It ends once no case fails at a master's solution, or that is no better than the best.

    Attributes:
        failed: The masters' solutions at which some case failed, in order.
    """

    def __init__(
        self, pool: Pool, casebook: Casebook, descents: Descents, planner: Planner, settings: Settings
    ) -> None:
        """`planner` and `settings` are those of the masters."""
        self.failed: list[MasterSolution] = []
        self._pool = pool
        self._casebook = casebook
        self._descents = descents
        self._planner = planner
        self._settings = settings
        self._box = TrustBox(pool)
        self._settling = Settling()
        self._number = 0
        self._idle_rounds = 0
        self._distance = math.inf  # From the last master's objective to the best.
        self._seconds_left = clock.remaining()  # At the last descent that was due to the time limit.

    def run(self, x: Array, y: Array) -> Findings:
        """Take the rounds. The first master starts at this point."""
        pool = self._pool
        while pool.settings.timed or self._number < ROUNDS + ROUNDS_PER_VARIABLE * pool.problem.n:
            self._number += 1
            solution = yield from self._solve_master(x, y)
            if not solution.is_feasible:
                yield from self._explain_failure(solution)
                return
            x = solution.x
            y = solution.y
            self._casebook.take_recourses(solution.recourses)

            is_exhausted = solution.objective >= self._descents.target or (yield from self._examine(solution))
            if not is_exhausted:
                self.failed.append(solution)
                if self._has_lost_patience(solution):
                    return
            elif not self._box.is_active:
                yield from self._bound_as_written(solution, x, y)
                return
            elif not self._box.relax(x):
                if pool.has_verified_point:
                    yield RunsOff()
                return
        yield Undecided(_OUT_OF_ROUNDS)
        if self._settings.prove:
            yield Obstacle(_OUT_OF_ROUNDS)

    def _solve_master(self, x: Array, y: Array) -> Finds[MasterSolution]:
        """Solve the master. Confine it if it has no minimum, and widen that box while it holds no point."""
        pool = self._pool
        box = self._box
        cases = self._casebook.cases
        while True:
            relaxes = not box.is_active and all(case.is_as_written for case in cases)
            master = AtCases(pool.problem, cases, box.bounds, relaxes)
            solution = yield from solve_master(pool, master, self._planner, self._settings, (x, y))
            seems_unbounded = solution.status in (Status.UNBOUNDED, Status.FAILED) and pool.bound < math.inf
            if box.is_active and not solution.is_feasible:
                box.widen()
            elif not (seems_unbounded and box.activate()):
                return solution

    def _examine(self, solution: MasterSolution) -> Finds[bool]:
        """Seek the worst cases at the master's solution. Return whether further rounds have nothing to give."""
        casebook = self._casebook
        claim = Status.UNBOUNDED if solution.status == Status.UNBOUNDED else Status.STALLED
        point = Proposal(solution.x, solution.y, claim)
        with numerics():
            found = casebook.search(point.x, point.y)
            yield NearMiss(point, max(worst_excess(found), 0.0))
            if self._settling.is_over(found):
                has_changed = False
            else:
                has_changed = casebook.keep_failures(found) or casebook.tighten(found)
        if has_changed:
            yield from self._descend_if_due(point, found)
            return solution.objective >= self._descents.target
        if worst_excess(found) <= TOLERANCE:
            return (yield from submit(self._pool, casebook, point))
        yield Undecided(_NO_PROGRESS)
        yield Obstacle(_NO_PROGRESS)
        return True

    def _descend_if_due(self, point: Proposal, found: Sequence[Found]) -> Findings:
        """Descend from time to time if that is faster than these rounds, or if they are slow to give any point."""
        is_power_of_two = self._number.bit_count() == 1
        is_due = is_power_of_two and self._number >= FIRST_DESCENT
        is_late = clock.remaining() < LATE * self._seconds_left
        if is_late:
            self._seconds_left = clock.remaining()
        needs_a_point = is_late or (is_due and self._number >= SLOW_ROUNDS)
        if needs_a_point or (is_due and self._descents.are_faster(found)):
            yield from self._descents.to_an_optimum(point.x, point.y, found, self._box.bounds)
        if needs_a_point and not self._pool.has_verified_point:
            yield from self._descents.to_a_feasible_point(point.x, point.y, worst_excess(found), self._box.bounds)

    def _has_lost_patience(self, solution: MasterSolution) -> bool:
        """Count a round. A case that can leave through a continuous wall may cut off a mere sliver."""
        pool = self._pool
        distance = pool.objective - solution.objective
        self._idle_rounds = 0 if distance < PROGRESS * self._distance else self._idle_rounds + 1
        self._distance = distance
        has_slivers = any(case.has_continuous_exits for case in self._casebook.cases)
        if self._settings.prove or not (has_slivers and pool.has_verified_point):
            return False
        is_hopeful = solution.is_global or not self._descents.have_found_the_best
        return self._idle_rounds >= (PATIENCE if is_hopeful else LOCAL_PATIENCE)

    def _explain_failure(self, solution: MasterSolution) -> Findings:
        """A master has no point. Its closest one is reported only if no earlier master had any."""
        if solution.has_point:
            yield NearMiss(Proposal(solution.x, solution.y), np.finfo(float).max)
        if solution.status in (Status.FAILED, Status.ITERATION_LIMIT):
            yield Undecided(_NO_MINIMUM)
        yield from self._bound_as_written(solution, *self._pool.start)

    def _bound_as_written(self, last: MasterSolution, x: Array, y: Array) -> Findings:
        """If the last master asked for more than the user has, solve it without that, for the sake of its bound."""
        cases = self._casebook.cases
        can_give_a_bound = last.is_global or self._settings.prove
        if can_give_a_bound and not self._pool.gap_is_closed and not all(case.is_as_written for case in cases):
            as_written = [case.as_written() for case in cases if not case.may_be_undefined_outside]
            master = AtCases(self._pool.problem, as_written, relaxes=True)
            yield from solve_master(self._pool, master, self._planner, self._settings, (x, y))
            if len(as_written) < len(cases):
                yield Obstacle(_MAYBE_UNDEFINED)
