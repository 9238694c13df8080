"""The search over the leader's integers."""

import heapq
import math
from collections.abc import Callable, Iterator
from itertools import count

import numpy as np

from sensbilevel.loop.bounds import Bound
from sensbilevel.loop.findings import Findings, Finds, RunsOff, Work
from sensbilevel.loop.pool import Pool
from sensbilevel.loop.stage import Stage
from sensbilevel.numerics.arrays import Array, rounded
from sensbilevel.numerics.tolerances import FEASIBLE, IMPROVEMENT, WHOLE
from sensbilevel.reformulations.same_variables import ContinuousNode
from sensbilevel.runtime import clock
from sensbilevel.stages.integer.assignments import Assignments
from sensbilevel.stages.integer.rounding import whole_starts
from sensbilevel.stages.integer.scoring import LARGEST_EXCESS, ContinuousSolves, Score, Trial
from sensbilevel.stages.searches.rays import runs_off

RELAXED_NODES = 40  # The relaxations that branch and bound may solve.
FINALISTS = 6  # So many of the best assignments are solved again, with all starts and searches.
REPLY_WORK = 20  # A judged reply takes as long as so many nodes of a small tree.
SOLVE_WORK = 200  # This is the same for a continuous solve.

Scorer = Callable[[Pool, Array, Array], Finds[Trial]]


class IntegerSearch(Stage):
    """Try every assignment if they are few. Among many, let relaxations lead the way, and improve by steps of one.

    Args:
        scorer: tries one assignment.
        list_is_a_proof: whether an assignment is all that the leader decides, and its reply is found exactly.
        relaxations: solves the nodes of branch and bound; None if the follower has no continuous relaxation.
        finals: solves the best assignments again; None if the scorer leaves nothing to improve.
    """

    name = "integer search"
    method = name

    def __init__(
        self,
        assignments: Assignments,
        scorer: Scorer,
        list_is_a_proof: bool,
        relaxations: ContinuousSolves | None,
        finals: ContinuousSolves | None,
    ) -> None:
        self._assignments = assignments
        self._scorer = scorer
        self._list_is_a_proof = list_is_a_proof
        self._relaxations = relaxations
        self._finals = finals
        self._trials: dict[bytes, Trial] = {}
        self._has_run_off = False

    def run(self, pool: Pool) -> Findings:
        x0, y0 = pool.start
        yield from self._try(pool, x0, y0)
        if self._assignments.listed is None:
            yield from self._search_locally(pool)
        else:
            yield from self._try_all(pool, self._assignments.listed)
        if self._finals is not None and not self._has_run_off:
            for trial in sorted(self._trials.values(), key=lambda trial: trial.score)[:FINALISTS]:
                yield from self._finals.with_integers_held(pool, trial.x, trial.y, thorough=True)
                yield Work(SOLVE_WORK)

    def _try(self, pool: Pool, x: Array, y: Array) -> Finds[Trial]:
        """Return the trial of the assignment that is nearest to x. None is tried twice."""
        x = pool.whole(x)
        key = x[pool.problem.x_integer].tobytes()
        if key not in self._trials:
            clock.check()
            excess = self._assignments.excess(x)
            if excess > FEASIBLE:
                return Trial(Score(LARGEST_EXCESS + excess, math.inf), x, y)
            self._trials[key] = yield from self._scorer(pool, x, y)
            yield Work(REPLY_WORK if self._finals is None else SOLVE_WORK)
        return self._trials[key]

    def _try_all(self, pool: Pool, listed: list[tuple[int, ...]]) -> Findings:
        x0, y0 = pool.start
        for values in listed:
            x = x0.copy()
            x[pool.problem.x_integer] = values
            yield from self._try(pool, x, pool.best.y if pool.incumbent else y0)
        trials = self._trials.values()
        if self._list_is_a_proof and all(trial.exact for trial in trials):
            least = min((trial.score.value for trial in trials if not trial.score.excess), default=math.inf)
            yield Bound(least * pool.scaled.units.F, "list of assignments")

    def _search_locally(self, pool: Pool) -> Findings:
        if self._relaxations is not None:
            yield from self._branch_and_bound(pool, self._relaxations)
        if pool.incumbent is not None:
            yield from self._descend(pool, pool.best.x, pool.best.y)
        elif self._trials:
            closest = min(self._trials.values(), key=lambda trial: trial.score)
            yield from self._descend(pool, closest.x, closest.y)
        for x, y in whole_starts(pool, pool.settings.multistart):
            yield from self._descend(pool, x, y)

    def _branch_and_bound(self, pool: Pool, relaxations: ContinuousSolves) -> Findings:
        """Branch best first, with a local solve in place of each node's bound. So it proves nothing."""
        problem = pool.problem
        x0, y0 = pool.start
        age = count()  # Among nodes of equal value, the newest comes first.
        nodes = [(-math.inf, 0, *problem.x_bounds, pool.whole(x0), y0)]
        for _ in range(RELAXED_NODES):
            if not nodes or nodes[0][0] >= pool.cutoff():
                return
            _, _, lower, upper, x, y = heapq.heappop(nodes)
            found = yield from relaxations.best_point(pool, ContinuousNode(problem, lower, upper), x, y)
            yield Work(SOLVE_WORK)
            if not found.certificate.feasible or found.value >= pool.cutoff():
                continue
            yield from self._try(pool, found.x, found.y)
            fractions = np.abs(found.x - rounded(found.x, problem.x_integer))
            entry = int(fractions.argmax())
            if fractions[entry] > WHOLE:
                rounded_down = upper.copy()
                rounded_down[entry] = math.floor(found.x[entry])
                rounded_up = lower.copy()
                rounded_up[entry] = math.ceil(found.x[entry])
                for box in ((lower, rounded_down), (rounded_up, upper)):
                    heapq.heappush(nodes, (found.value, -next(age), *box, found.x, found.y))

    @property
    def _can_go_on(self) -> bool:
        return len(self._trials) < self._assignments.budget and not self._has_run_off

    def _descend(self, pool: Pool, x: Array, y: Array) -> Findings:
        """Take the first step that helps, until none does."""
        first = yield from self._try(pool, x, y)
        current = Trial(first.score, pool.whole(x), y)
        while self._can_go_on:
            for step in self._steps(pool, current.x):
                reached = yield from self._along(pool, current, step)
                if reached is not current or not self._can_go_on:
                    break
            else:
                return
            current = reached

    def _along(self, pool: Pool, current: Trial, step: Array) -> Finds[Trial]:
        """Return where this step leads, if it is repeated at twice the length for as long as that helps."""
        while self._can_go_on:
            trial = yield from self._try(pool, current.x + step, current.y)
            if not trial.score < (current.score.excess, current.score.value - IMPROVEMENT):
                break
            is_best = pool.incumbent is not None and np.array_equal(pool.best.x, trial.x)
            before = np.append(current.x, current.y)
            if is_best and runs_off(pool.structure.statement, before, np.append(trial.x, trial.y)):
                self._has_run_off = True
                yield RunsOff()
            current = trial
            step = 2 * step
        return current

    def _steps(self, pool: Pool, x: Array) -> Iterator[Array]:
        """Yield the steps of one integer by one, and then those of two, which can keep a count or a budget."""
        lower, upper = pool.problem.x_bounds
        entries = np.flatnonzero(pool.problem.x_integer).tolist()
        moves = [
            (entry, sign) for entry in entries for sign in (1, -1) if lower[entry] <= x[entry] + sign <= upper[entry]
        ]
        random = np.random.default_rng([pool.settings.seed, len(self._trials)])
        moves = [moves[place] for place in random.permutation(len(moves))]

        def step_of(*chosen: tuple[int, int]) -> Array:
            step = np.zeros(len(x))
            for entry, sign in chosen:
                step[entry] = sign
            return step

        for move in moves:
            yield step_of(move)
        for place, move in enumerate(moves):
            for other in moves[:place]:
                if move[0] != other[0]:
                    yield step_of(move, other)
