"""Topographical search (Törn and Viitanen): sample the box, and descend from each sample that beats its neighbours."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.numerics import sizes
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.sampling import latin_hypercube, spread
from sensbilevel.numerics.tolerances import DISTINCT, GAIN, ROUNDING
from sensbilevel.runtime import clock
from sensbilevel.solvers.formulation import Formulation, SymbolicProgram
from sensbilevel.solvers.program import Program
from sensbilevel.solvers.solution import Effort, Scale, Solution
from sensbilevel.symbolic.evaluation import Buffered, calls_out

BATCH = 128  # So many points are evaluated in one call, which makes its overhead negligible.
VANISHING = 1e-300  # A row times this adds nothing to the objective, unless the row is undefined.

MOST_DIMENSIONS = 4  # The effort grows with the dimension up to this. No affordable number of samples fills more.
SPARING = 8  # The effort is so many times less where each evaluation runs an integrator or a rootfinder.
FEWEST_SAMPLES = 8  # Every program gets so many samples, and a large one gets no more.
FEWEST_DESCENTS = 2  # The same holds for descents.
UNANIMOUS = 12  # Expensive descents end if the first so many have all found the same minimum.

MARGIN = 0.1  # Samples are drawn so far beyond the unit cube, and clipped, because minima often lie on its faces.
CORNER_SPACING = 16  # One in so many samples is moved to a corner.
MOST_NEIGHBOURS = 11  # With more, too few samples would beat all of theirs.
VIOLATION_WEIGHT = 3  # This mild penalty lets a low sample just outside the feasible set compete.
CAUTIOUS = Effort(0.125, 50)  # A short first step stays in the start's own valley.

NOISY = 30.0  # Beyond this scaled distance from the centre, values are checked for rounding.
NOISE_PROBES = 16  # So many points, within rounding of a minimum, show how its value scatters.


class Coverage(NamedTuple):
    """How thorough a search is: its samples and descents for each dimension, and how far it reaches on an open side."""

    samples: int
    descents: int
    reach: float


QUICK = Coverage(32, 3, 8.0)  # This is cheap enough to run while a method iterates.
THOROUGH = Coverage(512, 8, 200.0)  # This is for verifying a point.


@lru_cache(maxsize=32)
def _design(count: int, dimension: int) -> tuple[Array, Array]:
    """Return points of the unit cube, some on its faces and corners, and the indices of each one's neighbours."""
    from scipy.spatial import cKDTree

    points = latin_hypercube(count, dimension, 1)
    if dimension == 1:
        points = np.sort(points, axis=0)
        points[0] = 0.0
        points[-1] = 1.0
        return points, np.clip(np.arange(count)[:, None] + [-1, 1], 0, count - 1)
    points = np.clip((1 + 2 * MARGIN) * points - MARGIN, 0, 1)
    corners = count // CORNER_SPACING
    points[:corners] = np.round(points[:corners])
    points = np.unique(points, axis=0)
    neighbour_count = min(2 * dimension + 2, MOST_NEIGHBOURS, len(points) - 1)
    _, nearest = cKDTree(points).query(points, 1 + neighbour_count)
    return points, nearest[:, 1:]  # The nearest point to each is itself.


def _batch_function(program: SymbolicProgram, lower: tuple[float, ...], upper: tuple[float, ...]) -> ca.Function:
    """Compile the objective and the total violation of these row limits, for a batch of points.

    The second input is common to the batch. It holds p, the units of the entries and of the objective, and the
    program's coefficients.
    """
    symbol = type(program.v)
    units = symbol.sym("units", program.n + program.k)
    objective_unit = symbol.sym("unit")
    excess = ca.fmax(ca.fmax(ca.DM(np.array(lower)) - program.rows, program.rows - ca.DM(np.array(upper))), 0)
    violation = ca.sum1(excess / units[program.n :, 0])
    value = program.objective / objective_unit + ca.sum1(program.rows) * VANISHING  # fmax would hide a NaN.
    common = ca.vertcat(program.p, units, objective_unit, program.coefficients)
    function = ca.Function("measure", [program.v, common], [ca.densify(value), ca.densify(violation)])
    # One failed call to a solver would cost a whole batch its values.
    batch_size = 1 if calls_out(function) else BATCH
    return function.map("batch", "serial", batch_size, [1], [])


class Sampler:
    """Evaluates a formulation's objective and the sum of its rows' violations at many points, in any units."""

    def __init__(self, form: Formulation, row_limits: Limits) -> None:
        lower = tuple(row_limits.lower.tolist())
        upper = tuple(row_limits.upper.tolist())
        function = form.symbolic.once(_batch_function, lower, upper)
        self._batch = Buffered(function)
        self._batch_size = function.size2_in(0)
        self._coefficients = form.coefficients

    def __call__(self, points: Array, p: Array, scale: Scale) -> Array:
        """Return a row of values and a row of violations. Both are inf where the point is undefined."""
        count, n = points.shape
        batch_count = math.ceil(count / self._batch_size)
        batches = np.resize(points * scale.entries[:n], (batch_count, self._batch_size * n))  # It pads by repeating.
        found = np.empty((2, batch_count, self._batch_size))
        self._batch.inputs[1][:] = np.concatenate([p * scale.p, scale.entries, [scale.objective], self._coefficients])
        for index, batch in enumerate(batches):
            clock.check()
            found[:, index] = self._batch(batch)
        found = found.reshape(2, -1)[:, :count]
        found[:, np.isnan(found).any(axis=0)] = np.inf
        return found


class BlockSearch:
    """Finds the local minima of `program` within `limits`. On an open side it samples around `centre`.

    Attributes:
        bounds: the limits of the variables alone.
        user_unit: the length of one of the user's units along each variable.
        thinning: by what factor samples and descents are reduced because the program is expensive to evaluate.
        least_gain: a point that is better by less than this is not looked for.
    """

    def __init__(self, program: Program, sampler: Sampler, limits: Limits, centre: Array) -> None:
        self.program = program
        self.limits = limits
        self.centre = centre
        self.bounds = limits.at(slice(program.n))
        self.user_unit = 1 / program.scale.entries[: program.n]
        self.least_gain = GAIN
        self._sampler = sampler
        self._designs: dict[Coverage, tuple[Array, Array]] = {}

    @property
    def thinning(self) -> int:
        return SPARING if self.program.form.iterates else 1

    def within(self, program: Program, limits: Limits, centre: Array) -> "BlockSearch":
        """Return the search of the same formulation in other units, and within other limits."""
        return BlockSearch(program, self._sampler, limits, centre)

    def measure(self, p: Array, points: Array) -> Array:
        """Return a row of the points' values and a row of their violations."""
        return self._sampler(points, p, self.program.scale)

    def samples(self, coverage: Coverage) -> tuple[Array, Array]:
        """Return the sample points, which are the same for every p, and the indices of each one's neighbours."""
        if coverage not in self._designs:
            n = self.program.n
            count = FEWEST_SAMPLES
            if self.program.small:
                count = max(count, coverage.samples * min(n, MOST_DIMENSIONS) // self.thinning)
            in_unit_cube, neighbours = _design(count, n)
            self._designs[coverage] = (spread(in_unit_cube, *self.bounds, self.centre, coverage.reach), neighbours)
        return self._designs[coverage]

    def better_sample(self, p: Array, value: float) -> Array | None:
        """Return the best feasible sample, if it beats the value. This check is cheap enough for every p."""
        points, _ = self.samples(QUICK)
        values, violations = self.measure(p, points)
        (better,) = ((values < value - GAIN) & (violations == 0)).nonzero()
        return points[better[values[better].argmin()]] if better.size else None

    def starts(self, p: Array, coverage: Coverage) -> list[Array]:
        """Return the samples to descend from, the best first."""
        points, neighbours = self.samples(coverage)
        values, violations = self.measure(p, points)
        undefined = ~np.isfinite(values)
        values[undefined] = np.inf
        violations[undefined] = np.inf
        count = FEWEST_DESCENTS
        if self.program.small:
            count = max(count, coverage.descents * min(self.program.n, MOST_DIMENSIONS) // self.thinning)

        feasible_first = np.lexsort((values, violations))
        chosen = _valley_floors(feasible_first, neighbours, values)[:count]
        if coverage is THOROUGH:
            if self.program.k:  # A thin feasible set holds few samples, so promising infeasible ones compete too.
                by_penalty = np.argsort(values + VIOLATION_WEIGHT * violations)
                chosen += _valley_floors(by_penalty, neighbours, values)[: count // 2]
            if self.program.n > 1:  # A valley may hold no floor, so some of the better half are taken as they come.
                chosen += feasible_first[np.linspace(0, len(points) // 2, count // 2).astype(int)].tolist()
        return [points[index] for index in dict.fromkeys(chosen)]

    def minima(self, p: Array, starts: Iterable[Array | Solution]) -> list[Solution]:
        """Descend from points or from earlier solutions. Return the distinct feasible ends, lowest first."""
        ends = []
        for start in starts:
            clock.check()
            if isinstance(start, Solution):
                end = self.program.descend(start.v, p, self.limits, start.multipliers, CAUTIOUS)
            else:
                end = self.program.descend(start, p, self.limits, None, CAUTIOUS)
            ends.append(self.denoised(p, end))
            if end.status == "unbounded" or (self.program.n > sizes.EXPENSIVE_DESCENT and _are_unanimous(ends)):
                break
        return distinct(ends)

    def value_to_beat(self, minima: list[Solution]) -> float:
        """Return what a point must stay below to improve on the minima, which are given lowest first."""
        return minima[0].value - self.least_gain if minima else np.inf

    def denoised(self, p: Array, solution: Solution) -> Solution:
        """Give a solution that is far out a value that does not profit from rounding.

        There, large terms cancel, and a search would pick the luckiest error.
        """
        if solution.status == "unbounded" or not max_norm(solution.v - self.centre) > NOISY:
            return solution
        jitter = 1 + ROUNDING * (2 * latin_hypercube(NOISE_PROBES, self.program.n, 0) - 1)
        values, _ = self.measure(p, solution.v * jitter)
        values = values[np.isfinite(values)]
        if not values.size:
            return solution
        return replace(solution, value=float(values.max() + np.ptp(values)))


def distinct(solutions: Iterable[Solution]) -> list[Solution]:
    """Return the feasible or unbounded solutions without repeats, lowest first."""
    usable = [solution for solution in solutions if solution.feasible or solution.status == "unbounded"]
    kept: list[Solution] = []
    for solution in sorted(usable, key=_rank):
        if all(max_norm(solution.v - other.v) > DISTINCT for other in kept):
            kept.append(solution)
    return kept


def _rank(solution: Solution) -> float:
    """Of two values that differ by rounding, that of a converged descent comes first."""
    return solution.value - 10 * ROUNDING if solution.optimal else solution.value


def _are_unanimous(ends: list[Solution]) -> bool:
    return len(ends) == UNANIMOUS and all(end.optimal for end in ends) and len(distinct(ends)) == 1


def _valley_floors(order: Array, neighbours: Array, values: Array) -> list[int]:
    """Return, in this order, the samples with finite values that come before all their neighbours in it."""
    rank = np.empty_like(order)
    rank[order] = np.arange(len(order))
    is_floor = (rank <= rank[neighbours].min(axis=1)) & np.isfinite(values)
    return order[is_floor[order]].tolist()
