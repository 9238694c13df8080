"""What the searches over assignments share: they count their work, and propose only their best points."""

import math
from collections.abc import Iterator

import numpy as np

from sensbilevel.loop.bounds import Bound
from sensbilevel.loop.findings import Findings, Work
from sensbilevel.loop.pool import Pool
from sensbilevel.loop.stage import GRACE, Stage
from sensbilevel.numerics.arrays import Array
from sensbilevel.runtime import clock
from sensbilevel.stages.integer.warm.valuation import Valuer

PATIENCE = 60  # A verification takes as long as so many nodes do. So a better point waits for a still better one.

Steps = Iterator[Bound | None]
"""A walk yields None after each valuation, and a bound at its end if it has one."""


class Walk(Stage):
    """A stage that values one assignment after the other.

    Args:
        budget: the work, in nodes, after which it gives up.
    """

    def __init__(self, valuer: Valuer, budget: float = math.inf) -> None:
        self._valuer = valuer
        self._budget = budget
        self._best_value = math.inf
        self._best: Array | None = None

    def steps(self, pool: Pool) -> Steps:
        """Do the whole search, and `note` each feasible assignment."""
        raise NotImplementedError

    def note(self, x: Array, value: float) -> None:
        """Keep this assignment if it is the best since the last proposal."""
        if value < self._best_value:
            self._best_value = value
            self._best = x

    def run(self, pool: Pool) -> Findings:
        valuer = self._valuer
        spent = 0.0
        counted = valuer.work
        for bound in self.steps(pool):
            clock.check()
            work = valuer.work - counted
            if bound is not None:
                yield from self._propose(pool)
                yield bound
            elif work >= PATIENCE:
                yield from self._propose(pool)
                yield Work(work)
                counted = valuer.work  # Other stages may have used the valuer meanwhile.
                spent += work
                if spent >= self._budget:
                    return
        yield from self._propose(pool)

    def salvage(self, pool: Pool) -> Findings:
        with clock.deadline(GRACE):
            yield from self._propose(pool)

    def _propose(self, pool: Pool) -> Findings:
        x = self._best
        is_better = self._best_value < pool.cutoff() * pool.scaled.units.F
        self._best = None
        self._best_value = math.inf
        if x is None or not is_better:
            return
        point = self._valuer.respond(x)[1]
        if point is None:
            return
        before = pool.objective
        yield point
        if pool.objective == before:  # Verification resolves a near tie more finely, and may take another reply.
            judged = pool.evaluate(point.x, point.y).feasible_point
            if judged is not None:
                yield judged


def best_assignment(pool: Pool, valuer: Valuer) -> Array:
    """Return the decisions of the best verified point, or else those of the given start."""
    x = pool.best.x if pool.has_verified_point else pool.whole(pool.start[0])
    return np.clip(x[: valuer.form.decisions], *valuer.box)
