"""Global search over one nonconvex program: sample, then descend from the samples that beat their neighbours."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array, longest
from sensbilevel.numerics.sampling import latin_hypercube, spread
from sensbilevel.runtime import clock
from sensbilevel.solvers.program import Program
from sensbilevel.solvers.solution import Limits, Solution
from sensbilevel.symbolic.evaluation import Buffered

BATCH = 128
DISTINCT = 1e-4  # scaled distance between two minima
NOISY = 30.0  # scaled distance from the start, beyond which values are checked for rounding


class Effort(NamedTuple):
    """Samples and descents per dimension, up to four dimensions, and the reach on an open side."""

    samples: int
    descents: int
    reach: float


QUICK, THOROUGH = Effort(32, 3, 8.0), Effort(512, 8, 200.0)


@lru_cache(maxsize=32)
def _design(count: int, dimension: int) -> tuple[Array, Array]:
    """Points of the unit cube, some on its faces and corners, and each one's nearest neighbours."""
    from scipy.spatial import cKDTree

    points = latin_hypercube(count, dimension, 1)
    if dimension == 1:
        points = np.sort(points, axis=0)
        points[0], points[-1] = 0.0, 1.0
        return points, np.clip(np.arange(count)[:, None] + [-1, 1], 0, count - 1)
    points = np.clip(1.2 * points - 0.1, 0, 1)
    points[: count // 16] = np.round(points[: count // 16])
    points = np.unique(points, axis=0)
    return points, cKDTree(points).query(points, min(2 * dimension + 3, 12, len(points)))[1][:, 1:]


class Search:
    """Finds the local minima of `program` within `limits`. `unit` is the user's unit length in scaled units."""

    def __init__(self, program: Program, limits: Limits, centre: Array, unit: Array) -> None:
        self.program, self.limits, self.centre, self.unit = program, limits, centre, unit
        self.bounds = Limits(*(side[: program.n] for side in limits))
        self._clouds: dict[Effort, tuple[Array, Array, Buffered]] = {}

    @cached_property
    def _measure(self) -> ca.Function:
        program, (lower, upper) = self.program, (ca.DM(side[self.program.n :]) for side in self.limits)
        violation = ca.sum1(ca.fmax(ca.fmax(lower - program.rows, program.rows - upper), 0))
        undefined = ca.sum1(program.rows) * 1e-300  # fmax would hide a NaN
        outputs = [ca.densify(program.objective + undefined), ca.densify(violation)]
        return ca.Function("measure", [program.v, program.p], outputs)

    def _cloud(self, effort: Effort) -> tuple[Array, Array, Buffered]:
        if effort not in self._clouds:
            n = self.program.n
            unit, neighbours = _design(effort.samples * min(n, 4) if self.program.small else 8, n)
            points = spread(unit, *self.bounds, self.centre, effort.reach)
            mapped = self._measure.map("cloud", "serial", len(points), [1], [])
            self._clouds[effort] = points, neighbours, Buffered(mapped, {0: points.ravel()})
        return self._clouds[effort]

    def _sample(self, p: Array, effort: Effort) -> tuple[Array, Array, Array, Array]:
        points, neighbours, evaluate = self._cloud(effort)
        evaluate.inputs[1][:] = p
        evaluate.run()
        return points, neighbours, *evaluate.outputs  # type: ignore[return-value]

    def better_sample(self, p: Array, value: float) -> Array | None:
        """The best feasible sample, if it beats `value`: a check that is cheap enough for every x."""
        points, _, values, violations = self._sample(p, QUICK)
        (better,) = ((values < value - 1e-9) & (violations == 0)).nonzero()
        return points[better[values[better].argmin()]] if better.size else None

    def starts(self, p: Array, effort: Effort) -> list[Array]:
        """Samples to descend from, the best first."""
        points, neighbours, values, violations = self._sample(p, effort)
        values, violations = (np.where(np.isfinite(values), array, np.inf) for array in (values, violations))
        count = effort.descents * min(self.program.n, 4) if self.program.small else 2
        order = np.lexsort((values, violations))
        chosen = _valley_floors(order, neighbours, values)[:count]
        if effort is THOROUGH:
            if self.program.k:  # a thin feasible set holds few samples, so let promising infeasible ones compete
                chosen += _valley_floors(np.argsort(values + 3 * violations), neighbours, values)[: count // 2]
            if self.program.n > 1:
                chosen += order[np.linspace(0, len(points) // 2, count // 2).astype(int)].tolist()
        return [points[i] for i in dict.fromkeys(chosen)]

    @cached_property
    def _batch(self) -> Buffered:
        return Buffered(self._measure.map("batch", "serial", BATCH, [1], []))

    def measure(self, p: Array, points: Array) -> tuple[Array, Array]:
        """The objective and the violation at each point; both are inf where the point is undefined."""
        padded, found = np.resize(points, (-(-len(points) // BATCH), BATCH * self.program.n)), []
        for batch in padded:
            clock.check()
            found.append(np.array(self._batch(batch, p)))
        values, violations = measured = np.concatenate(found, axis=1)[:, : len(points)]
        measured[:, np.isnan(values) | np.isnan(violations)] = np.inf
        return values, violations

    def minima(self, p: Array, starts: Iterable[Array | Solution], limits: Limits | None = None) -> list[Solution]:
        """The distinct feasible ends of descents from points or earlier solutions, lowest first."""
        ends = []
        for start in starts:
            clock.check()
            v, lam = (start.v, start.multipliers) if isinstance(start, Solution) else (start, None)
            ends.append(self.denoised(p, self.program.descend(v, p, limits or self.limits, lam, 0.125, 50)))
        return distinct(ends)

    def denoised(self, p: Array, solution: Solution) -> Solution:
        """Far out, large terms cancel and a search picks the luckiest rounding. So take the worst value close by."""
        if solution.status == "unbounded" or not longest(solution.v - self.centre) > NOISY:
            return solution
        jitter = 1 + 1e-14 * (2 * latin_hypercube(16, self.program.n, 0) - 1)
        values = self.measure(p, solution.v * jitter)[0]
        values = values[np.isfinite(values)]
        return replace(solution, value=float(values.max() + np.ptp(values))) if values.size else solution


def value_to_beat(minima: list[Solution]) -> float:
    """What a point must stay below to improve on `minima`, lowest first."""
    return minima[0].value - 1e-9 if minima else np.inf


def distinct(solutions: Iterable[Solution]) -> list[Solution]:
    """The feasible solutions without repeats, lowest first."""
    kept: list[Solution] = []
    feasible = (solution for solution in solutions if solution.usable or solution.status == "unbounded")
    for solution in sorted(feasible, key=lambda solution: solution.value - 1e-13 * solution.optimal):
        if all(longest(solution.v - other.v) > DISTINCT for other in kept):
            kept.append(solution)
    return kept


def _valley_floors(order: Array, neighbours: Array, values: Array) -> list[int]:
    """The samples that come before all their neighbours in `order` (topographical search, after Törn and Viitanen)."""
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    floors = (rank <= rank[neighbours].min(axis=1)) & np.isfinite(values)
    return order[floors[order]].tolist()
