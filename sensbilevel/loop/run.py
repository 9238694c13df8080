"""The loop: it runs the steps of a plan, verifies what they propose, and alone changes the pool."""

import math
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from typing import Any

from sensbilevel.analysis.structure import Structure
from sensbilevel.loop import findings
from sensbilevel.loop.bounds import Bound
from sensbilevel.loop.keeper import Keeper
from sensbilevel.loop.observer import Observer
from sensbilevel.loop.plans import Phase, Plan, Rule, Step, Subsolve
from sensbilevel.loop.points import Candidate, Proposal, Start
from sensbilevel.loop.pool import Pool
from sensbilevel.loop.stage import GRACE, Stage
from sensbilevel.numerics.arrays import Array
from sensbilevel.reformulations.base import Reformulation
from sensbilevel.runtime import clock
from sensbilevel.runtime.threads import numerics

LEFT_OUT = "it was left out on request"
ALREADY_FINISHED = "it has already finished"
OUT_OF_TIME = "the time for it ran out"
INTERRUPTED = "the solve was interrupted"
SALVAGED_POINTS = 4  # Of a nested solve that is cut short, so many of the best are tried.
TURN_IS_OVER = "its turn was over"
ROUND_GROWTH = 1.5  # Each round multiplies the work that a stage may have done by this.
_END = object()


@dataclass
class _Progress:
    """A stage that has begun: its findings, the work that it has done, and that at which its turn is over."""

    source: findings.Findings
    work: float = 0.0
    work_limit: float = math.inf


def _resumed(resume: Callable[[Any], Any], argument: Any) -> Any:
    """Return a stage's next finding, or `_END`."""
    try:
        return resume(argument)
    except StopIteration:
        return _END


class Loop:
    """One solve, whether it is the user's or one that a stage has asked for.

    Attributes:
        pool: what it has found so far.
    """

    def __init__(self, plan: Plan, start: tuple[Array, Array], observer: Observer | None = None) -> None:
        self.plan = plan
        self._keeper = Keeper(plan.structure, plan.settings, start, plan.scrutinies)
        self.pool = self._keeper.pool
        self._observer = observer or Observer()
        self._finished: set[Stage] = set()
        self._unfinished: list[Stage] = []
        self._unfinished_subsolve: tuple[Reformulation, Loop, str] | None = None  # With the stage that asked.
        self._watched: Candidate | None = None

    @property
    def has_begun_a_proof(self) -> bool:
        """Whether a stage that `proves` has begun."""
        return any(stage.proves for stage in (*self._finished, *self._unfinished))

    @property
    def has_finished_a_search(self) -> bool:
        """Whether a method, or a search in its place, has run to its end."""
        return any(stage.method and not stage.proves for stage in self._finished)

    def run(self) -> None:
        """Run the plan to its end. The pool then has a point, if only one that fails.

        Raises:
            clock.TimeUp, KeyboardInterrupt: the solve was cut short. The pool is sound, and `salvage` may add to it.
        """
        self.run_steps()
        if self.pool.incumbent is None:
            with numerics():
                self._keeper.adopt_closest()
        self._keeper.credit_best()

    def run_steps(self) -> None:
        """Run the steps of the plan, and leave the pool as they leave it."""
        for phase in self.plan.phases:
            self._run_phase(phase)

    def _run_phase(self, phase: Phase) -> None:
        with ExitStack() as stack:
            if phase.share < 1:
                stack.enter_context(suppress(clock.TimeUp))
                stack.enter_context(clock.deadline(phase.share * clock.remaining()))
            waiting: dict[Step, _Progress] = {}
            for step in phase.steps:
                if step.stage in self._finished:
                    self._observer.skipped(step, ALREADY_FINISHED, self.pool)
                elif progress := self._take_step(step, step.weight * phase.first_turn):
                    waiting[step] = progress
                    stack.callback(progress.source.close)
            while waiting:
                for step, progress in list(waiting.items()):
                    progress.work_limit *= ROUND_GROWTH
                    if not self._take_turn(step, progress):
                        del waiting[step]

    def _take_step(self, step: Step, work_limit: float = math.inf) -> _Progress | None:
        """Begin the step unless it is to be skipped. Return its progress if it waits for another turn."""
        stage = step.stage
        with ExitStack() as lock:
            lock.enter_context(numerics())
            reason = self._reason_to_skip(step)
            if reason:
                self._observer.skipped(step, reason, self.pool)
                return None
            if stage.locks_itself:
                lock.close()
            progress = _Progress(stage.run(self.pool), work_limit=work_limit)
            return progress if self._run_step(step, progress) else None

    def _take_turn(self, step: Step, progress: _Progress) -> bool:
        """Go on with a step that has begun. Return whether it waits for yet another turn."""
        with numerics():
            if step.until is not None and step.until.holds(self.pool):
                self._unfinished.remove(step.stage)
                self._finished.add(step.stage)
                return False
            if progress.work >= progress.work_limit:  # It has overspent, and sits this round out.
                return True
            return self._run_step(step, progress)

    def _reason_to_skip(self, step: Step) -> str:
        if step.stage.name in self.plan.settings.skip:
            return LEFT_OUT
        for rule in (step.until, *step.unless):
            if rule is not None and rule.holds(self.pool):
                return rule.reason
        return ""

    def _run_step(self, step: Step, progress: _Progress) -> bool:
        """Run the stage until it ends or its turn is over. Return whether it is the latter."""
        stage = step.stage
        self._keeper.note_method(stage.method)
        if stage not in self._unfinished:
            self._unfinished.append(stage)
        self._observer.began(step)
        note = INTERRUPTED
        try:
            note = self._drive(progress, stage.name, step.until)
            if note != TURN_IS_OVER:
                self._unfinished.remove(stage)
                self._finished.add(stage)
        except clock.TimeUp:
            note = OUT_OF_TIME
            raise
        finally:
            if stage.proves:
                self._keeper.take_running_bound()
            self._observer.ended(step, note, self.pool)
        return note == TURN_IS_OVER

    def _drive(self, progress: _Progress, stage: str, until: Rule | None = None) -> str:
        """Act on each finding of a stage. Return the reason for leaving it early, or else nothing."""
        source = progress.source
        with ExitStack() as closer:
            closer.enter_context(closing(source))
            finding = next(source, _END)
            while finding is not _END:
                if isinstance(finding, findings.Work):
                    progress.work += finding.nodes
                    if progress.work >= progress.work_limit:
                        closer.pop_all()
                        return TURN_IS_OVER
                    finding = next(source, _END)
                    continue
                try:
                    answer = self._act_on(finding, stage)
                    if self._keeper.has_news:
                        self._spread_news(finding)
                        # A nested bound may close the gap before the stage has proposed that solve's better point.
                        if until is not None and not isinstance(finding, Subsolve) and self._holds(until):
                            return until.reason
                except clock.TimeUp as time_up:  # The deadline may be one that the stage has set for itself.
                    finding = _resumed(source.throw, time_up)
                else:
                    finding = _resumed(source.send, answer)
        return ""

    def _holds(self, rule: Rule) -> bool:
        with numerics():
            return rule.holds(self.pool)

    def _act_on(self, finding: Any, stage: str) -> Any:
        """Return the answer to the finding. Most have none."""
        keeper = self._keeper
        match finding:
            case Proposal():
                keeper.offer(finding, stage)
            case findings.EndOfRun():
                return keeper.judge(*finding)
            case findings.Provisional():
                keeper.hold(*finding)
                self._observer.changed(self.pool)
            case Start():
                keeper.add_start(finding)
            case findings.Spent():
                self._observer.spent(*finding)
            case findings.Spared():
                self._observer.spared(*finding)
            case Subsolve():
                return self._solve_nested(finding, stage)
            case Bound():
                keeper.add_bound(finding)
            case findings.RunningBound():
                keeper.set_running_bound(finding.bound)
            case findings.NearMiss():
                keeper.note_miss(finding, stage)
            case findings.Undecided():
                keeper.note_undecided(finding.cause)
            case findings.Infimum():
                keeper.lower_infimum(finding.value)
            case findings.FinerUnit():
                keeper.refine(finding.unit)
            case findings.RunsOff():
                keeper.mark_unbounded()
            case findings.FarOptimum():
                keeper.withdraw_unboundedness()
            case findings.GlobalCheck():
                return keeper.check_globally(finding.candidate)
            case findings.Obstacle():
                keeper.note_obstacle(finding.cause)
            case _:
                raise TypeError(f"The stage {stage!r} yielded a {type(finding).__name__}, which is no finding.")
        return None

    def _spread_news(self, finding: Any) -> None:
        """Run the watchers if the best point is new, and then tell the observer."""
        if self.pool.incumbent is not self._watched:
            self._watched = self.pool.incumbent
            self._keeper.has_news = False
            for watcher in self.plan.watchers:
                self._take_step(watcher)
        self._keeper.has_news = False
        self._observer.changed(self.pool)
        if isinstance(finding, Start):
            self._observer.finished_start(finding, self.pool)

    def _solve_nested(self, request: Subsolve, stage: str) -> Pool:
        reformulation = request.reformulation
        with numerics():
            problem = reformulation.apply()
            clock.check()
            plan = request.planner(Structure(problem), request.settings)
            nested = Loop(plan, reformulation.lift(problem, *request.start))
        self._unfinished_subsolve = reformulation, nested, stage
        try:
            if request.share < 1:
                self._run_within_share(nested, request.share)
            else:
                nested.run()
        finally:
            with numerics():
                self._keeper.count_work(nested.pool)
                if reformulation.relation != "restriction":
                    self._take_bound(nested.pool)
        self._unfinished_subsolve = None
        return nested.pool

    def _run_within_share(self, nested: "Loop", share: float) -> None:
        try:
            with clock.deadline(share * clock.remaining()):
                nested.run()
        except clock.TimeUp:
            self._keeper.note_hurry()
            nested.salvage()

    def _take_bound(self, nested: Pool) -> None:
        """Take the bound of an equivalent problem or of a relaxation, and with it what kept its gap open."""
        # Each problem leaves a constant of its own out of its objective.
        own_constant = self.pool.structure.statement.leader_objective.constant
        shift = nested.structure.statement.leader_objective.constant - own_constant
        self._keeper.add_bound(nested.strongest_bound._replace(value=nested.bound + shift))
        if nested.obstacle is not None:
            self._keeper.note_obstacle("" if nested.gap_is_closed else nested.obstacle)

    def salvage(self) -> None:
        """After a time limit or Ctrl-C, verify what the unfinished stages had reached. It takes a moment at most."""
        self._observer = Observer()  # A callback must not end this, nor hear of starts out of their order.
        with suppress(clock.TimeUp, KeyboardInterrupt), numerics():
            for stage in tuple(self._unfinished):
                self._drive(_Progress(stage.salvage(self.pool)), stage.name)
            if self._unfinished_subsolve is not None:
                self._salvage_subsolve(*self._unfinished_subsolve)

    def _salvage_subsolve(self, reformulation: Reformulation, nested: "Loop", stage: str) -> None:
        nested.salvage()
        with clock.deadline(GRACE):
            for candidate in nested.pool.ranked[:SALVAGED_POINTS]:
                if candidate.certificate.feasible:
                    x, y = reformulation.recover(candidate.x, candidate.y)
                    point = self.pool.evaluate(self.pool.whole(x), y).feasible_point
                    if point is not None:
                        self._keeper.offer(point, stage)

    def conclude(self, diagnose: bool) -> None:
        """Put the pool in its final form for a result, whether or not the plan ran to its end.

        With `diagnose`, a solve that was cut short without a point reports the one that came closest.
        """
        pool = self.pool
        if diagnose and pool.incumbent is None and self._keeper.has_near_miss:
            with suppress(clock.TimeUp, KeyboardInterrupt), clock.deadline(GRACE):
                self._keeper.adopt_closest()
        self._keeper.credit_best()
        # At a jump or among whole numbers stationarity means little, and a proof takes its place.
        is_final = pool.is_proved or pool.is_at_an_infimum
        if not self.plan.seeks_stationarity and pool.incumbent and pool.best.status.success and is_final:
            self._keeper.mark_converged()
