"""Take one start through the method and the polish, and try it again if that went badly."""

import math
import time
from dataclasses import replace
from functools import partial

import numpy as np

from sensbilevel.follower.piece_search import PieceMinimum
from sensbilevel.loop.budget import joint_solves
from sensbilevel.loop.findings import EndOfRun, Findings, Finds, Provisional, Spared, Spent
from sensbilevel.loop.points import FINISHED, Candidate, PassedPoint, Proposal, Start
from sensbilevel.loop.pool import Pool
from sensbilevel.loop.stage import METHOD, POLISH
from sensbilevel.lower.prices import best_prices
from sensbilevel.methods.base import Outcome, Policy
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import DISTINCT, IMPROVEMENT
from sensbilevel.stages.polish import is_too_expensive, nearest_minimum, needs_no_polish, polish
from sensbilevel.stages.starts.basins import Basins
from sensbilevel.stages.starts.runs import FIRST_TRY, ONLY_TRY, SECOND_TRY, Runs, Trajectory
from sensbilevel.status import Status

UNCONVERGED_OUTCOMES = 2  # So many of one run's are worth a polish although the method does not vouch for them.
FULL_POLISHES = 3  # Where the polish is expensive, so many starts get all of it, and the later ones only in the lead.
TOO_EXPENSIVE = "its set-up alone would cost more than the method did"


def _policies(pool: Pool) -> list[Policy]:
    """Return those of the runs that one start may get, in order."""
    if not pool.settings.polish:
        return [ONLY_TRY]
    structure = pool.structure
    tries = [FIRST_TRY, SECOND_TRY]
    has_cheap_polish = _has_cheap_polish(pool)
    if (has_cheap_polish and not structure.statement.kinked) or structure.is_combinatorial:
        return tries
    return [policy._replace(kink_patience=math.inf, follows_gains=not has_cheap_polish) for policy in tries]


def _has_cheap_polish(pool: Pool) -> bool:
    return joint_solves(pool) > 0 and pool.structure.has_light_follower


class Multistart:
    """The starts of one solve, which share what is known of the basins.

    In a worker, a basin's owner is None if the worker was only told where that basin is.
    """

    def __init__(self, pool: Pool, runs: Runs) -> None:
        self._pool = pool
        self.runs = runs
        self.basins: Basins[Candidate | None] = Basins(pool.structure)
        self._policies = _policies(pool)

    def take(self, index: int, x0: Array, y0: Array) -> Finds[Start | None]:
        """Return what became of this start. It is None only in a worker, for a start that joined a foreign basin."""
        runs: list[Trajectory] = []
        ends: list[tuple[Candidate, bool]] = []  # Each with whether its run joined a known basin.
        for policy in self._policies:
            run = self._run(index, x0, y0, policy)
            runs.append(run)
            end = yield from self._end_of(run)
            if end is None:
                break
            ends.append((end, not run.outcomes))
            if not self._may_have_cut_corners(run, end):
                break
            direct = yield from self._from_the_start_itself(x0, y0, end)
            if direct is not None:
                ends.append((direct, False))
            if any(one.minimum or one.status == Status.CONVERGED for one, _ in ends):
                break

        if not ends:
            return None
        best, joined = min(ends, key=lambda entry: entry[0].rank)
        iterations = sum(run.iterations for run in runs)
        evaluations = sum(run.evaluations for run in runs)
        seen = [iterate for run in runs for iterate in self._best_iterates(run)]
        return Start(index, x0, y0, best, iterations, evaluations, joined, seen)

    def end_at(self, index: int, x0: Array, y0: Array, outcome: Outcome) -> Finds[Start]:
        """Return a start that ended without the method's word, because its worker died or it was cut short."""
        found = yield EndOfRun(Proposal(outcome.x, outcome.y, outcome.status), METHOD, outcome)
        return Start(index, x0, y0, found)

    def has_run(self, index: int) -> bool:
        """Return whether the memo holds the first run from this start."""
        return ("run", index, self._policies[0]) in self._pool.memo

    def forget(self, index: int) -> None:
        """Free the trajectories of a finished start."""
        for policy in self._policies:
            self._pool.memo.pop(("run", index, policy), None)

    def _run(self, index: int, x0: Array, y0: Array, policy: Policy) -> Trajectory:
        """Run the method, unless a worker's run shows what that would give."""
        memo = self._pool.memo
        key = "run", index, policy
        if key in memo:
            replayed = memo.pop(key).replayed(self.basins)
            if replayed is not None:
                memo[key] = replayed
        return memo.once(key, partial(self.runs, x0, y0, self.basins, policy))

    def _best_iterates(self, run: Trajectory) -> list[PassedPoint]:
        if not run.outcomes:
            return []
        iterates = [] if run.best is None else [run.best]
        for outcome in run.outcomes:
            if outcome.status.success:
                iterates.append(PassedPoint(self._pool.value(outcome.x, outcome.y), outcome.x, outcome.y))
        return iterates

    def _end_of(self, run: Trajectory) -> Finds[Candidate | None]:
        """Return the best point that the run leads to, and mark its way there for later runs."""
        ends = []
        if not run.outcomes:
            ends.append(self.basins.owners[run.basin or 0])
        converged = [outcome for outcome in run.outcomes if outcome.status == Status.CONVERGED]
        doubtful = [outcome for outcome in run.outcomes if outcome.status != Status.CONVERGED]
        for outcome in converged + doubtful[:UNCONVERGED_OUTCOMES]:
            ends.append((yield from self._settle(outcome)))
        best = min(filter(None, ends), key=lambda one: one.rank, default=None)
        for visit in run.visits:
            if visit.settled:
                self.basins.add(visit.mark, best)
        return best

    def _may_have_cut_corners(self, run: Trajectory, end: Candidate) -> bool:
        """Return whether a second try could end better. A run leaves work to the polish only where that is cheap."""
        structure = self._pool.structure
        if not run.provisional or structure.is_combinatorial:
            return False
        return _has_cheap_polish(self._pool) or not end.status.success

    def _from_the_start_itself(self, x0: Array, y0: Array, end: Candidate) -> Finds[Candidate | None]:
        """A weak penalty draws the method away from its start, whose own piece may hold a feasible point."""
        pool = self._pool
        if end.certificate.feasible or not _has_cheap_polish(pool) or not nearest_minimum(pool, x0, y0):
            return None
        return (yield from self._settle(replace(end.outcome, x=x0, y=y0, status=Status.STALLED)))

    def _settle(self, outcome: Outcome) -> Finds[Candidate | None]:
        """Return the judged point that a run's outcome leads to. No polish begins where its end is already known."""
        pool = self._pool
        x = best_prices(pool.problem, outcome.x, outcome.y, pool.verifier.tolerance)
        point = Proposal(x, outcome.y, outcome.status)
        mark = self.basins.mark(x, outcome.y)[0]
        if not pool.settings.polish or not np.isfinite(mark).all() or outcome.status == Status.UNBOUNDED:
            return (yield EndOfRun(point, METHOD, outcome))
        basin = self.basins.find(mark)
        if basin is not None:
            return self.basins.owners[basin]

        marks = [mark]
        if self._is_not_worth_a_polish(point):
            end = yield EndOfRun(point, METHOD, outcome)
        elif is_too_expensive(pool, point.x, point.y, outcome.evaluations):
            yield Spared(POLISH, TOO_EXPENSIVE)
            end = yield EndOfRun(point, METHOD, outcome)
        else:
            if not pool.has_verified_point and joint_solves(pool) < math.inf:
                yield Provisional(point, METHOD, outcome)
            end = yield from self._timed_polish(point, outcome, marks)
        for mark in marks:
            self.basins.add(mark, end)
        return end

    def _is_not_worth_a_polish(self, point: Proposal) -> bool:
        """Return whether the follower is large, and the point no better than the best."""
        pool = self._pool
        if pool.structure.has_small_follower or not pool.value(point.x, point.y) >= pool.cutoff():
            return False
        return len(pool.starts) >= FULL_POLISHES or pool.verifier.passes(point.x, point.y)

    def _timed_polish(self, point: Proposal, outcome: Outcome, marks: list[Array]) -> Finds[Candidate | None]:
        began = time.perf_counter()
        yield Spent(POLISH, 0.0)  # It has run, even if a time limit ends it.
        end = yield from self._polished(point, outcome, marks)
        yield Spent(POLISH, time.perf_counter() - began)
        return end

    def _polished(self, point: Proposal, outcome: Outcome, marks: list[Array]) -> Finds[Candidate | None]:
        """Return the end of the polish. The marks of the points on the way there are added to `marks`."""
        pool = self._pool
        minimum = None
        if not (pool.structure.is_combinatorial or needs_no_polish(pool, point.x, point.y)):
            minimum = nearest_minimum(pool, point.x, point.y)

        basin = None
        if minimum is not None and not self._beats(point, minimum):
            marks.append(self.basins.mark(*pool.scaled.to_user(minimum.x, minimum.y))[0])
            basin = self.basins.find(marks[-1])
        if minimum is not None and basin is not None:
            owner = self.basins.owners[basin]
            if owner is None or owner.rank <= (FINISHED, minimum.value + IMPROVEMENT):
                return owner
        elif minimum is not None and self._trails(minimum):
            on_its_piece = Proposal(*pool.scaled.to_user(minimum.x, minimum.y), minimum=minimum)
            return (yield EndOfRun(on_its_piece, POLISH, outcome))

        ends = []
        for polished in polish(pool, point):
            ends.append((yield EndOfRun(polished, METHOD if polished.y is point.y else POLISH, outcome)))
        best = min(ends, key=lambda one: one.rank)
        marks.append(self.basins.mark(best.x, best.y)[0])
        return best

    def _beats(self, point: Proposal, minimum: PieceMinimum) -> bool:
        """Return whether the point is verified, and clearly better than the minimum that it was polished to."""
        pool = self._pool
        return minimum.value > pool.value(point.x, point.y) + DISTINCT and pool.verifier.passes(point.x, point.y)

    def _trails(self, minimum: PieceMinimum) -> bool:
        """Return whether pieces are expensive, and this late start's first minimum is verified and not in the lead."""
        pool = self._pool
        if pool.structure.has_tiny_pieces or len(pool.starts) < FULL_POLISHES or not minimum.value >= pool.cutoff():
            return False
        return pool.verifier.passes(*pool.scaled.to_user(minimum.x, minimum.y))


def take_each(multistart: Multistart, starts: list[tuple[int, Array, Array]]) -> Findings:
    """Take these starts, each given by its index, x0 and y0."""
    for index, x0, y0 in starts:
        start = yield from multistart.take(index, x0, y0)
        if start is not None:
            yield start
