"""Tell the caller how a solve is going: by the progress bar, and by the callback."""

import math
from collections.abc import Callable
from typing import Any

from sensbilevel.driver.journal import Journal
from sensbilevel.loop.plans import Plan, Step
from sensbilevel.loop.points import Candidate, Start
from sensbilevel.loop.pool import Pool
from sensbilevel.numerics.tolerances import IMPROVEMENT
from sensbilevel.runtime.progress import Report
from sensbilevel.stages.starts.stage import Starts
from sensbilevel.tables import number

Listener = Callable[[Candidate, Pool], Any]
"""Hears of a point. A true answer ends the solve."""


class Stopped(Exception):
    """The callback has asked to end the solve."""


class Audience(Journal):
    """A journal that also reports.

    The listener hears of each finished start, and of each better point that another stage finds. So a start is told
    once, with its polished point.
    """

    def __init__(self, plan: Plan, report: Report, listener: Listener | None) -> None:
        super().__init__(plan)
        self._report = report
        self._listener = listener
        self._has_starts = any(isinstance(step.stage, Starts) for step in plan.steps)
        self._is_in_the_starts = False
        self.has_seen_a_start = False
        self._told: Candidate | None = None

    def began(self, step: Step) -> None:
        super().began(step)
        self._is_in_the_starts |= isinstance(step.stage, Starts)

    def ended(self, step: Step, note: str, pool: Pool) -> None:
        super().ended(step, note, pool)
        self._is_in_the_starts &= not isinstance(step.stage, Starts)

    def finished_start(self, start: Start, pool: Pool) -> None:
        self.has_seen_a_start = True
        self._told = pool.incumbent
        self._report(len(pool.starts))
        self._tell(start.candidate, pool)

    def changed(self, pool: Pool) -> None:
        super().changed(pool)
        self._report.note(lambda: _standing(pool))
        if not self._is_in_the_starts and self._has_a_better_point(pool):
            self._told = pool.best
            self._tell(pool.best, pool)

    def _has_a_better_point(self, pool: Pool) -> bool:
        """Return whether the best point is news. Where starts are counted, a gain within rounding is none."""
        told = self._told
        if pool.incumbent is None or pool.best is told:
            return False
        if not self._has_starts:
            return True
        if told is None or not told.certificate.feasible:
            return pool.has_verified_point
        return pool.cutoff(-IMPROVEMENT) < told.value

    def _tell(self, candidate: Candidate, pool: Pool) -> None:
        if self._listener is not None and self._listener(candidate, pool):
            raise Stopped


def _standing(pool: Pool) -> str:
    """Return the best objective, the bound and the gap, as far as they are known."""
    for_user = pool.structure.statement.leader_objective.for_user
    objective = pool.objective
    running = -math.inf if pool.refutes(pool.running_bound) else pool.running_bound
    bound = min(max(pool.bound, running), objective)
    gap = (objective - bound) / max(1.0, abs(for_user(objective)))
    figures = (("best", for_user(objective), 7), ("bound", for_user(bound), 7), ("gap", gap, 2))
    return ", ".join(f"{word} {number(figure, digits)}" for word, figure, digits in figures if math.isfinite(figure))
