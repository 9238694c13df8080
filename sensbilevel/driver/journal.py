"""The record of a solve's stages, for `result.stages` and for the log."""

import logging
import math
import time
from dataclasses import dataclass
from typing import Any

from sensbilevel.loop.observer import Observer
from sensbilevel.loop.plans import Plan, Step
from sensbilevel.loop.points import Candidate
from sensbilevel.loop.pool import Pool
from sensbilevel.loop.run import LEFT_OUT
from sensbilevel.runtime.log import logger
from sensbilevel.tables import number

NOT_REACHED = "the solve ended before its turn"
SHARE_RAN_OUT = "the share of the time for it ran out before its turn"
NOT_NEEDED = "no point called for it"


@dataclass
class StageRow:
    """One row of `result.stages`. The objective and the bound are the best after the stage, in the user's sense."""

    stage: str
    ran: bool = False
    seconds: float = 0.0
    objective: float = math.nan
    bound: float = math.nan
    note: str = NOT_REACHED


def objective_for_user(pool: Pool) -> float:
    """Return the objective at the best verified point, with its constant and its sign; or NaN."""
    return pool.best.certificate.objective if pool.has_verified_point else math.nan


def bound_for_user(pool: Pool) -> float:
    """Return the bound on the objective, with its constant and its sign. It is never beyond the objective."""
    sign = pool.problem.leader_sign
    bound = pool.bound + pool.structure.statement.leader_objective.constant
    if pool.has_verified_point:  # The certificate's objective differs from the pool's by rounding.
        objective = sign * objective_for_user(pool)
        bound = objective if pool.bound == pool.objective else min(bound, objective)
    return float(sign * bound + 0.0)


def _log(row: StageRow) -> None:
    if not row.ran:
        logger.info("Skipped %s: %s.", row.stage, row.note)
    elif row.note:
        logger.info("Ran %s in %.3f s, until %s.", row.stage, row.seconds, row.note)
    else:
        logger.info("Ran %s in %.3f s.", row.stage, row.seconds)


def _without_idle_repeats(rows: list[StageRow]) -> list[StageRow]:
    """A plan may come back to a stage. Keep a row for each time that it ran or, if it never did, its first row."""
    listed = {row.stage for row in rows if row.ran}
    kept = []
    for row in rows:
        if row.ran or row.stage not in listed:
            kept.append(row)
            listed.add(row.stage)
    return kept


class Journal(Observer):
    """Keeps a row for each step of a plan, followed by one for each part of that step's stage."""

    def __init__(self, plan: Plan) -> None:
        self._plan = plan
        self._rows = {step: self._new_rows(step) for step in plan.steps}
        self._running: list[Step] = []  # A watcher is on top of the step that it interrupts.
        self._since = time.perf_counter()
        self._last_step: Step | None = None  # The last one, other than a watcher, whose turn has come.
        self._logged_point: Candidate | None = None
        self._logged_bound = -math.inf
        if logger.isEnabledFor(logging.INFO):
            logger.info("%s: %s", plan.structure.problem.name, plan.structure.describe())
            logger.info("The plan: %s.", ", ".join(dict.fromkeys(row.stage for row in self._all_rows())))

    def _all_rows(self) -> list[StageRow]:
        return [row for rows in self._rows.values() for row in rows]

    def _new_rows(self, step: Step) -> list[StageRow]:
        # A part that has become a stage of its own, as the polish does without a method, has its row there.
        own_stages = {other.stage.name for other in self._plan.steps} if step.stage.parts else set()
        return [StageRow(step.stage.name), *(StageRow(part) for part in step.stage.parts if part not in own_stages)]

    def skipped(self, step: Step, reason: str, pool: Pool) -> None:
        rows = self._rows[step]
        if not rows[0].ran:  # A watcher that has run once has run.
            for row in rows:
                row.note = reason
        if step not in self._plan.watchers:
            self._write_figures(step, pool)
            _log(rows[0])

    def began(self, step: Step) -> None:
        self._charge_time()
        self._running.append(step)
        own, *parts = self._rows[step]
        own.ran = True
        for row in parts:
            row.note = NOT_NEEDED if self._is_wanted(row.stage) else LEFT_OUT

    def _is_wanted(self, part: str) -> bool:
        settings = self._plan.settings
        return settings.searches and part not in settings.skip

    def ended(self, step: Step, note: str, pool: Pool) -> None:
        self._charge_time()
        self._running.pop()
        own = self._rows[step][0]
        own.note = note
        if step in self._plan.watchers:
            return
        self._write_figures(step, pool)
        for row in self._rows[step]:
            _log(row)

    def spent(self, part: str, seconds: float) -> None:
        own, *parts = self._rows[self._running[-1]]
        for row in parts:
            if row.stage == part:
                row.ran = True
                row.note = ""
                row.seconds += seconds
                own.seconds -= seconds

    def spared(self, part: str, reason: str) -> None:
        for row in self._rows[self._running[-1]][1:]:
            if row.stage == part and not row.ran:
                row.note = reason

    def changed(self, pool: Pool) -> None:
        if not logger.isEnabledFor(logging.INFO):
            return
        if pool.has_verified_point and pool.best is not self._logged_point:
            self._logged_point = pool.best
            logger.info("Better point from %s: objective %s.", pool.best.stage, number(objective_for_user(pool)))
        strongest = pool.strongest_bound
        if strongest.value > self._logged_bound and not math.isclose(strongest.value, self._logged_bound):
            self._logged_bound = strongest.value
            logger.info("Better bound from the %s: %s.", strongest.source, number(bound_for_user(pool)))

    def _charge_time(self) -> None:
        now = time.perf_counter()
        if self._running:
            self._rows[self._running[-1]][0].seconds += now - self._since
        self._since = now

    def _write_figures(self, step: Step, pool: Pool) -> None:
        """Write the figures after this step. Any step before it that had no turn lost that to a share of the time."""
        objective = objective_for_user(pool)
        bound = bound_for_user(pool)
        for earlier, rows in self._rows.items():
            for row in rows:
                if earlier is step or math.isnan(row.bound):  # A stage that takes turns shows its last.
                    row.objective = objective
                    row.bound = bound
                    if row.note == NOT_REACHED:
                        row.note = SHARE_RAN_OUT
            if earlier is step:
                break
        self._last_step = step

    def close(self, pool: Pool) -> list[dict[str, Any]]:
        """End the record, and return the table. The last step that had its turn gets the final figures."""
        objective = objective_for_user(pool)
        bound = bound_for_user(pool)
        is_final = self._last_step is None
        for step, rows in self._rows.items():
            is_final |= step is self._last_step
            if is_final:
                for row in rows:
                    row.objective = objective
                    row.bound = bound
        for watcher in self._plan.watchers:
            own = self._rows[watcher][0]
            if own.note == NOT_REACHED:
                own.note = NOT_NEEDED
            _log(own)
        table = _without_idle_repeats(self._all_rows())
        table[-1].objective = objective
        table[-1].bound = bound
        return [dict(vars(row)) for row in table]
