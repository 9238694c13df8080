"""Nested optimistic solves, whose optima are then tried against the follower's worst reply."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from sensbilevel.certify.ties.base import Target
from sensbilevel.loop.findings import Findings, Finds
from sensbilevel.loop.plans import Planner
from sensbilevel.loop.pool import Pool
from sensbilevel.loop.stage import Stage
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.tolerances import TOLERANCE
from sensbilevel.reformulations.base import Reformulation
from sensbilevel.reformulations.pessimistic import Optimistic, Tilted, WithWitness
from sensbilevel.runtime.threads import numerics
from sensbilevel.stages.nested import optima_to_try, subsolve
from sensbilevel.stages.pessimistic.trials import Trials
from sensbilevel.stages.searches.direct import towards
from sensbilevel.stages.searches.rays import along_a_ray

SHARE = 0.4  # One solve may take this share of the time that is left.
TILTS = (1e-2, 1e-3, 1e-4, 1e-5)  # Relative to the follower's objective. Its solvers do not feel a smaller one.
NEAR = 0.05  # In scaled units. Two points that are so close are taken for steps towards one limit.


class _NestedSolves(Stage):
    locks_itself = True  # The nested starts may run on workers.

    def __init__(self, trials: Trials, planner: Planner) -> None:
        self._trials = trials
        self._planner = planner

    def _solve(self, pool: Pool, reformulation: Reformulation, start: tuple[Array, Array]) -> Finds[Pool]:
        """Solve the reformulation, and try its optima."""
        nested = yield subsolve(pool, reformulation, self._planner, start, SHARE)
        with numerics():
            for optimum in optima_to_try(nested):
                x, y = reformulation.recover(optimum.x, optimum.y)
                yield from self._trials.try_point(pool, x, y)
                if optimum.runs_off:
                    yield from self._follow(pool, x)
        return nested

    def _follow(self, pool: Pool, far: Array) -> Findings:
        """An optimist has run off to this x. A pessimist may not, so it goes that way from its start by itself."""
        yield from self._trials.given_start(pool)
        step = far - pool.start[0]
        if pool.incumbent is None or not step.any():
            return
        if not np.array_equal(pool.best.x, far):
            step = step / max_norm(step / pool.scaled.units.x)
        yield from along_a_ray(pool, np.append(step, np.zeros(pool.problem.m)))

    def _solve_for_all_targets(
        self, pool: Pool, reformulate: Callable[[Sequence[Target]], Reformulation]
    ) -> Finds[Array | None]:
        """Solve, and solve again while the trials turn up new targets. Return the x of the last solve's best point."""
        targets = self._trials.targets
        covered = 0
        x = None
        while covered < len(targets) and not self._is_over(pool):
            covered = len(targets)
            reformulation = reformulate(targets)
            start = pool.start if pool.incumbent is None else (pool.best.x, pool.best.y)
            nested = yield from self._solve(pool, reformulation, start)
            optima = optima_to_try(nested)
            x = reformulation.recover(optima[0].x, optima[0].y)[0] if optima else None
        return x

    def _is_over(self, pool: Pool) -> bool:
        with numerics():
            return self._trials.are_over(pool)


class OptimisticSolve(_NestedSolves):
    """Solve the optimistic problem. Any bound on it holds for a pessimist, and so does a point with only one reply."""

    name = "optimistic solve"

    def run(self, pool: Pool) -> Findings:
        nested = yield from self._solve(pool, Optimistic(pool.problem), pool.start)
        if nested.has_verified_point and not nested.best.runs_off:
            self._trials.optimistic_point = np.append(nested.best.x, nested.best.y)
            if not pool.was_hurried:  # An unfinished solve says nothing of what can be reached.
                self._trials.optimistic_objective = nested.objective


class WitnessSolve(_NestedSolves):
    """Solve the relaxation `WithWitness`, which is exact once it has every target."""

    name = "witness"

    def run(self, pool: Pool) -> Findings:
        yield from self._solve_for_all_targets(pool, partial(WithWitness, pool.problem))


class TiltedSolves(_NestedSolves):
    """Solve `Tilted` problems as the tilt falls, and extrapolate their solutions to no tilt at all.

    If the pieces are linear, the solutions run to that limit along a line. Otherwise they nearly do.
    """

    name = "tilt"

    def run(self, pool: Pool) -> Findings:
        near = self._trials.optimistic_point
        if near is None:
            near = np.append(*pool.start)
        optimistic_x = near[: pool.problem.n]
        last: tuple[Array, float] | None = None  # The last solution, and its tilt.
        for tilt in TILTS:
            if self._is_over(pool):
                return
            before = pool.objective
            x = yield from self._solve_for_all_targets(pool, partial(Tilted, pool.problem, tilt=tilt, near=near))
            if x is None or pool.incumbent is None:
                continue
            with numerics():
                if last is not None:
                    last_x, last_tilt = last
                    yield from self._approach(pool, x + (x - last_x) * tilt / (last_tilt - tilt))
                yield from self._approach(pool, optimistic_x)
                has_gained = pool.objective <= before - TOLERANCE * pool.objective_scale
            if last is not None and _are_near(pool, x, last[0]) and not has_gained and tilt < TILTS[1]:
                return
            last = x, tilt
            if _are_near(pool, x, pool.best.x):
                near = np.append(pool.best.x, pool.best.y)

    def _approach(self, pool: Pool, limit: Array) -> Findings:
        """Try a likely limit that is near the best point. The value may jump there, so also go to just before it."""
        if _are_near(pool, limit, pool.best.x) and not self._is_over(pool):
            yield from self._trials.try_point(pool, limit, pool.best.y)
            yield from towards(pool, limit + (limit - pool.best.x) / 2)


def _are_near(pool: Pool, x: Array, other: Array) -> bool:
    decisions = slice(pool.structure.statement.decisions)
    return max_norm(((x - other) / pool.scaled.units.x)[decisions]) < NEAR
