"""The two stages of a problem with robust constraints: the search for its optimum, and the proof."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sensbilevel.loop.findings import Findings, Finds, GlobalCheck, Obstacle
from sensbilevel.loop.plans import Planner
from sensbilevel.loop.pool import Pool
from sensbilevel.loop.stage import CASE_GENERATION, PROOF, Stage
from sensbilevel.numerics.arrays import Array
from sensbilevel.runtime.threads import numerics
from sensbilevel.stages.cases.bisection import last_point_that_holds
from sensbilevel.stages.cases.casebook import Casebook
from sensbilevel.stages.cases.descent import FINER_AIM, Descents
from sensbilevel.stages.cases.master import MasterSolution, for_a_search, submit
from sensbilevel.stages.cases.rounds import Rounds
from sensbilevel.stages.integer.rounding import whole_starts
from sensbilevel.status import Status

SAMPLED_DESIGNS = 8  # A descent costs about as much as one master with exits.


class _OverCases(Stage):
    """A stage that takes rounds. Its planners plan a master: with all starts and searches, and from one start."""

    locks_itself = True  # A master's starts may run on workers.

    def __init__(self, casebook: Casebook, planner: Planner, local_planner: Planner) -> None:
        self._casebook = casebook
        self._planner = planner
        self._local_planner = local_planner


class CaseGeneration(_OverCases):
    """Take rounds from the given start, and then look for what the masters' local solves may have missed."""

    name = method = CASE_GENERATION

    def run(self, pool: Pool) -> Findings:
        descents = Descents(pool, self._casebook, self._local_planner)
        with numerics():
            x = pool.whole(pool.start[0])
            y = np.clip(pool.start[1], *pool.problem.y_bounds)
            found = self._casebook.search(x, y)
            self._casebook.keep_first(found)
        # Exits make a master combinatorial, so a moving set gets a local optimum first.
        if any(one.opponent.constraint.set_moves for one in found):
            yield from descents.to_an_optimum(x, y, found)
        failed = yield from self._take_rounds(pool, descents, x, y)
        yield from self._change_valleys(pool, descents)
        if any(case.exits is not None for case in self._casebook.cases) and pool.settings.searches:
            yield from self._descend_from_samples(pool, descents)
        if pool.has_verified_point and pool.best.status == Status.STALLED:
            yield from self._close_in(pool, descents, failed)

    def _take_rounds(self, pool: Pool, descents: Descents, x: Array, y: Array) -> Finds[list[MasterSolution]]:
        rounds = Rounds(pool, self._casebook, descents, self._planner, for_a_search(pool.settings))
        yield from rounds.run(x, y)
        return rounds.failed

    def _change_valleys(self, pool: Pool, descents: Descents) -> Findings:
        """A local solve keeps each copy of a nonconvex recourse in its valley. Go on from others while that gains."""
        before = math.inf
        while pool.objective < before - FINER_AIM * pool.absolute_gap and not pool.gap_is_closed:
            before = pool.objective
            with numerics():
                if not self._casebook.find_other_valleys(pool.best.x, pool.best.y):
                    return
            yield from self._take_rounds(pool, descents, pool.best.x, pool.best.y)

    def _descend_from_samples(self, pool: Pool, descents: Descents) -> Findings:
        """A master's local solves seldom cross the walls of its cases, so the designs beyond them are sampled."""
        for x, y in whole_starts(pool, 1 + max(pool.settings.multistart, SAMPLED_DESIGNS))[1:]:
            if pool.gap_is_closed:
                return
            with numerics():
                found = self._casebook.search(x, y)
                self._casebook.keep_first(found)
            yield from descents.to_an_optimum(x, y, found)

    def _close_in(self, pool: Pool, descents: Descents, failed: Sequence[MasterSolution]) -> Findings:
        """Go from a best point that is not stationary towards the last better solution of a master."""
        better = [solution for solution in failed if solution.objective < descents.target]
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
        yield from descents.to_an_optimum(point.x, point.y, found)


class ProofOverCases(_OverCases):
    """Prove that the best point holds in every case, and take rounds in which each master is solved globally."""

    name = method = PROOF
    proves = True

    def run(self, pool: Pool) -> Findings:
        yield Obstacle("")
        descents = Descents(pool, self._casebook, self._local_planner)
        settings = replace(pool.settings, gap=pool.settings.gap / 2)  # The other half is for the cases.
        yield from self._confirm(pool)
        while not pool.gap_is_closed:
            start = (pool.best.x, pool.best.y) if pool.has_verified_point else pool.start
            yield from Rounds(pool, self._casebook, descents, self._planner, settings).run(*start)
            has_new_cases = yield from self._confirm(pool)
            if not has_new_cases:
                return

    def _confirm(self, pool: Pool) -> Finds[bool]:
        """Try to prove the verdict on the best point, until one stands. Return whether that has brought new cases."""
        has_new_cases = False
        with numerics():
            while pool.has_verified_point and pool.best.certificate._rests_on_a_search:
                best = pool.best
                certificate = yield GlobalCheck(best)
                if certificate.feasible:
                    break
                has_new_cases |= self._casebook.keep(self._casebook.objections(best.x, best.y))
        return has_new_cases
