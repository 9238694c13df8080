"""The rounds: solve the master, seek the worst cases at its solution, and keep those that fail."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sensbilevel.loop.findings import Findings, Finds, GlobalCheck, NearMiss, Obstacle, RunsOff, Undecided
from sensbilevel.loop.plans import Planner
from sensbilevel.loop.points import Candidate, Proposal
from sensbilevel.loop.pool import Pool
from sensbilevel.loop.settings import Settings
from sensbilevel.loop.stage import CASE_GENERATION, PROOF, Stage
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.tolerances import TOLERANCE
from sensbilevel.reformulations.cases import AtCases, KeptCase
from sensbilevel.runtime import clock
from sensbilevel.runtime.threads import numerics
from sensbilevel.stages.cases.bisection import last_point_that_holds
from sensbilevel.stages.cases.casebook import Casebook, Found, Settling, worst_excess
from sensbilevel.stages.cases.descent import Descent
from sensbilevel.stages.cases.master import MasterSolution, for_a_search, solve_master, submit
from sensbilevel.stages.cases.trust import TrustBox
from sensbilevel.status import Status

ROUNDS = 100  # The usual limit. Each of the leader's variables adds to it, since it may need cases of its own.
ROUNDS_PER_VARIABLE = 4
FIRST_DESCENT = 2  # A descent follows this round, and then each round with twice the number.
SLOW_ROUNDS = 16  # From this round on, it does so even if it is no faster, to have a point should the rounds not end.
LATE = 0.6  # So it does each time that the time left has fallen to this share.
PROGRESS = 0.8  # A round is idle if it leaves more than this share of the way from the master to the best point.
PATIENCE = 12  # Where cases have exits, the rounds end after so many idle ones in a row.
LOCAL_PATIENCE = 2  # They end sooner if the best point is a local optimum, and the masters give no bound.
AIM = 0.9  # The master has to get to within this share of the gap below a local optimum.
FINER_AIM = 1e-3  # Any other best point must be so much closer.

_OUT_OF_ROUNDS = "new cases kept coming up. Give a time limit to go on"
_NO_MINIMUM = "no minimum was found over finitely many cases. Check that the variables have bounds"
_NO_PROGRESS = "the problem over finitely many cases could not be solved accurately enough. Check its scaling"


class CaseGeneration(Stage):
    """Takes rounds until no case fails at the master's solution, or that is no better than the best point.

    Args:
        planner, local_planner: Plan a master: with all starts and searches, and from one start.
    """

    name = method = CASE_GENERATION
    locks_itself = True  # A master's starts may run on workers.

    def __init__(self, casebook: Casebook, planner: Planner, local_planner: Planner) -> None:
        self._casebook = casebook
        self._planner = planner
        self._local_planner = local_planner
        self._local_optimum: Candidate | None = None  # The best point, if a descent came to rest there.
        self._seconds_left = math.inf
        self._failed: list[MasterSolution] = []

    def run(self, pool: Pool) -> Findings:
        with numerics():
            x = pool.whole(pool.start[0])
            y = np.clip(pool.start[1], *pool.problem.y_bounds)
            found = self._casebook.search(x, y)
            self._casebook.keep_first(found)
        self._seconds_left = clock.remaining()
        # Exits make a master combinatorial, so a moving set gets a local optimum first.
        if pool.structure.continuous_decisions and any(one.opponent.constraint.set_moves for one in found):
            descent = Descent(pool, self._casebook, self._local_planner, Limits(*pool.problem.x_bounds), x)
            yield from self._descend(pool, descent, x, y, found)
        yield from self._take_rounds(pool, for_a_search(pool.settings), x, y)
        yield from self._change_valleys(pool)
        if pool.has_verified_point and pool.best.status == Status.STALLED:
            yield from self._close_in(pool)

    def _change_valleys(self, pool: Pool) -> Findings:
        """A local solve keeps each copy of a nonconvex recourse in its valley. Go on from others while that gains."""
        before = math.inf
        while pool.objective < before - FINER_AIM * pool.absolute_gap and not pool.gap_is_closed:
            before = pool.objective
            with numerics():
                if not self._casebook.find_other_valleys(pool.best.x, pool.best.y):
                    return
            yield from self._take_rounds(pool, for_a_search(pool.settings), pool.best.x, pool.best.y)

    def _close_in(self, pool: Pool) -> Findings:
        """Go from a best point that is not stationary towards the last better solution of a master."""
        better = [solution for solution in self._failed if solution.objective < self._target(pool)]
        if not (better and pool.structure.continuous_decisions):
            return
        with numerics():
            point = last_point_that_holds(pool, self._casebook, better[-1].x)
        if point is None:
            return
        yield from submit(pool, self._casebook, point)
        with numerics():
            found = self._casebook.search(point.x, point.y)
            self._casebook.keep_binding(found)
        descent = Descent(pool, self._casebook, self._local_planner, Limits(*pool.problem.x_bounds), point.x)
        yield from self._descend(pool, descent, point.x, point.y, found)

    def _take_rounds(self, pool: Pool, settings: Settings, x: Array, y: Array) -> Findings:
        casebook = self._casebook
        box = TrustBox(pool)
        settling = Settling()
        number = 0
        gap = math.inf
        idle_rounds = 0
        patience = PATIENCE
        while self._may_go_on(pool, number, is_patient=idle_rounds < patience):
            number += 1
            solution = yield from self._solve_in_a_box(pool, settings, box, x, y)
            if not solution.is_feasible:
                yield from self._explain_failure(pool, settings, solution)
                return
            x = solution.x
            y = solution.y
            casebook.take_recourses(solution.recourses)

            is_done = solution.objective >= self._target(pool)
            if not is_done:
                is_done = yield from self._examine(pool, solution, settling, box, number)
            if not is_done:
                self._failed.append(solution)
            if is_done and not box.is_active:
                if solution.is_global or settings.prove:
                    yield from self._bound_without_clearances(pool, settings, x, y)
                return
            if is_done and not box.relax(x):
                if pool.has_verified_point:
                    yield RunsOff()
                return
            last_gap = gap
            gap = pool.objective - solution.objective
            idle_rounds = 0 if gap < PROGRESS * last_gap else idle_rounds + 1
            is_hopeful = solution.is_global or pool.incumbent is not self._local_optimum
            patience = PATIENCE if is_hopeful else LOCAL_PATIENCE
        yield Undecided(_OUT_OF_ROUNDS)
        if pool.settings.prove:
            yield Obstacle(_OUT_OF_ROUNDS)

    def _may_go_on(self, pool: Pool, number: int, is_patient: bool) -> bool:
        """A curved wall lets each case cut off only a sliver, so rounds with exits can go on for ever."""
        has_exits = any(
            case.exits is not None and not case.exits.true_clearances.all() for case in self._casebook.cases
        )
        if has_exits and pool.has_verified_point and not is_patient:
            return False
        return pool.settings.timed or number < ROUNDS + ROUNDS_PER_VARIABLE * pool.problem.n

    def _solve_in_a_box(
        self, pool: Pool, settings: Settings, box: TrustBox, x: Array, y: Array
    ) -> Finds[MasterSolution]:
        """Solve the master. Confine it if it has no minimum, and widen the box while that holds no point."""
        cases = self._casebook.cases
        while True:
            relaxes = not box.is_active and _is_as_written(cases)
            master = AtCases(pool.problem, cases, box.bounds, relaxes)
            solution = yield from solve_master(pool, master, self._planner, settings, (x, y))
            seems_unbounded = solution.status in (Status.UNBOUNDED, Status.FAILED) and pool.bound < math.inf
            if box.is_active and not solution.is_feasible:
                box.widen()
            elif not (seems_unbounded and box.activate()):
                return solution

    def _examine(
        self, pool: Pool, solution: MasterSolution, settling: Settling, box: TrustBox, number: int
    ) -> Finds[bool]:
        """Seek the worst cases at the master's solution. Return whether that master has nothing more to give."""
        casebook = self._casebook
        x = solution.x
        y = solution.y
        point = Proposal(x, y, Status.UNBOUNDED if solution.status == Status.UNBOUNDED else Status.STALLED)
        with numerics():
            found = casebook.search(x, y)
            has_settled = settling.is_over(found) or not (casebook.keep_failures(found) or casebook.tighten(found))
            yield NearMiss(point, max(worst_excess(found), 0.0))
        if has_settled and worst_excess(found) > TOLERANCE:
            yield Undecided(_NO_PROGRESS)
            yield Obstacle(_NO_PROGRESS)
            return True
        if has_settled:
            return (yield from submit(pool, casebook, point))
        if pool.structure.continuous_decisions:
            yield from self._look_nearby(
                pool, Descent(pool, casebook, self._local_planner, box.bounds, x), x, y, found, number
            )
        return solution.objective >= self._target(pool)

    def _look_nearby(
        self, pool: Pool, descent: Descent, x: Array, y: Array, found: Sequence[Found], number: int
    ) -> Findings:
        """Descend if that is due and is faster than these rounds, or if they are slow and there is still no point."""
        is_due = number >= FIRST_DESCENT and number & (number - 1) == 0
        is_late = clock.remaining() < LATE * self._seconds_left
        is_slow = is_due and number >= SLOW_ROUNDS
        if is_late:
            self._seconds_left = clock.remaining()
        if is_late or is_slow or (is_due and self._descends_faster(found)):
            yield from self._descend(pool, descent, x, y, found)
        if (is_late or is_slow) and not pool.has_verified_point:
            yield from descent.to_a_feasible_point(x, y, worst_excess(found))

    def _descend(self, pool: Pool, descent: Descent, x: Array, y: Array, found: Sequence[Found]) -> Findings:
        if (yield from descent.run(x, y, found)):
            self._local_optimum = pool.incumbent

    def _descends_faster(self, found: Sequence[Found]) -> bool:
        """Return whether a descent would do without exits, or could follow a case."""
        if any(case.exits is not None for case in self._casebook.cases):
            return True
        with numerics():
            return any(opponent.as_followed(design, case) is not None for opponent, design, case in found)

    def _target(self, pool: Pool) -> float:
        """Return the objective that a master must stay below to promise a better point."""
        if not pool.has_verified_point:
            return math.inf
        share = AIM if pool.best is self._local_optimum else FINER_AIM
        return pool.objective - share * pool.absolute_gap

    def _explain_failure(self, pool: Pool, settings: Settings, solution: MasterSolution) -> Findings:
        """A master has no point. Its closest one is reported only if no earlier master had any."""
        if solution.has_point:
            yield NearMiss(Proposal(solution.x, solution.y), np.finfo(float).max)
        if solution.status in (Status.FAILED, Status.ITERATION_LIMIT):
            yield Undecided(_NO_MINIMUM)
        if solution.is_global:
            yield from self._bound_without_clearances(pool, settings, *pool.start)

    def _bound_without_clearances(self, pool: Pool, settings: Settings, x: Array, y: Array) -> Findings:
        """If the last master was tightened in any way, solve it as the user wrote it, for the sake of its bound."""
        cases = self._casebook.cases
        if not (_is_as_written(cases) or pool.gap_is_closed):
            master = AtCases(pool.problem, list(map(_as_written, cases)), relaxes=True)
            yield from solve_master(pool, master, self._planner, settings, (x, y))


class ProofOverCases(CaseGeneration):
    """Prove that the best point holds in every case, and take rounds in which each master is solved globally."""

    name = method = PROOF
    proves = True

    def run(self, pool: Pool) -> Findings:
        yield Obstacle("")
        settings = replace(pool.settings, gap=pool.settings.gap / 2)  # The other half is for the cases.
        yield from self._confirm(pool)
        while not pool.gap_is_closed:
            start = (pool.best.x, pool.best.y) if pool.has_verified_point else pool.start
            yield from self._take_rounds(pool, settings, *start)
            if (yield from self._confirm(pool)):
                return

    def _confirm(self, pool: Pool) -> Finds[bool]:
        """Try to prove the verdict on the best point, until one stands. Return whether the first did."""
        has_held = True
        with numerics():
            while pool.has_verified_point and pool.best.certificate.rests_on_a_search:
                best = pool.best
                if (yield GlobalCheck(best)).feasible:
                    break
                has_held = not self._casebook.keep(self._casebook.objections(best.x, best.y)) and has_held
        return has_held

    def _may_go_on(self, pool: Pool, number: int, is_patient: bool) -> bool:
        return not pool.gap_is_closed and (
            pool.settings.timed or number < ROUNDS + ROUNDS_PER_VARIABLE * pool.problem.n
        )


def _is_as_written(cases: Sequence[KeptCase]) -> bool:
    """Return whether no case asks for more than the user has."""
    exits = [case.exits for case in cases if case.exits is not None]
    has_clearances = any((one.clearances > one.true_clearances).any() for one in exits)
    return not (has_clearances or any(np.any(case.backoff) for case in cases))


def _as_written(case: KeptCase) -> KeptCase:
    exits = None if case.exits is None else case.exits._replace(clearances=case.exits.true_clearances)
    return replace(case, exits=exits, backoff=0.0)
