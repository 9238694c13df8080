"""The operator: it chooses the recourse once the case is known."""

import itertools
import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.sampling import latin_hypercube, spread
from sensbilevel.numerics.tolerances import EXACT, FEASIBLE, GAIN
from sensbilevel.robust.recourse.elastic import (
    NEARLY_HELD,
    Elastic,
    Gives,
    LinearElastic,
    Response,
    elastic_programs,
)
from sensbilevel.robust.recourse.rows import RecourseRows
from sensbilevel.robust.recourse.units import Units
from sensbilevel.runtime import clock
from sensbilevel.solvers.spatial.minimum import global_minimum

ROOMY = 1e-3  # A recourse whose level is this far below zero neither fails nor binds, so no better one is sought.
OTHER_STARTS = 12  # Any other stands only after local solves from so many more starts.
EXPENSIVE_STARTS = 2  # Rows that call an integrator get only so many, until a verdict rests on them.
CONVEX_STARTS = 2  # A convex program needs other starts only where its engine has failed.
SAMPLED_ENTRIES = 1024  # Starts are chosen among so many samples of one variable, and fewer of several.
BEST_SAMPLES = 3  # So many of the starts are the best of them.
START_REACH = 30.0  # Starts lie within so many units of the first along an open side.
LISTED_ASSIGNMENTS = 32  # The integers of a nonlinear recourse are listed if they have at most so many assignments.
MOST_MOVES = 200  # Otherwise a search by steps of one tries at most so many.


class Operator:
    """Minimises the level of one case after another, at one design.

    It first holds the rows that have no give. Where those cannot be met, every row gives.
    """

    def __init__(self, rows: RecourseRows, design: Array, units: Units, gives: Gives) -> None:
        self.rows = rows
        self.design = design
        self.units = units
        self.gives = gives
        self.holding = elastic_programs(rows, design, units, gives)

    @cached_property
    def _giving(self) -> Elastic:
        return elastic_programs(self.rows, self.design, self.units, Gives(np.ones(self.rows.count)))

    def local(self, case: Array, start: Array) -> Response:
        """Return the response near this recourse, with its integers. The level is inf where the rows are undefined."""
        clock.check()
        start = self.rows.admissible(start)
        bounds = self.bounds_with_integers_of(start)
        response = self.holding.solve(case, start, bounds)
        if response is not None:
            return response
        response = self._giving.solve(case, start, bounds)
        if response is None:
            return Response(start, math.inf, np.zeros(self.rows.count))
        if response.own_level > NEARLY_HELD:
            return response._replace(is_held=False)
        return self.holding.solve(case, response.recourse, bounds) or response

    def best(self, case: Array, known: Response) -> Response:
        """Return the known response to this case, or a better one with other integers or from other starts.

        For a linear recourse it is the best that there is.
        """
        rows = self.rows
        if rows.is_linear:
            return self._in_linear_integers(case, known) if rows.integer.any() else known
        best = self._in_nonlinear_integers(case, known) if rows.integer.any() else known
        if rows.is_convex_at(self.design, case):
            count = CONVEX_STARTS if best.level > FEASIBLE else 0
        else:
            count = EXPENSIVE_STARTS if rows.iterates else OTHER_STARTS
            count = count if best.level > -ROOMY else 0
        return self._from_other_starts(case, best, count)

    def _from_other_starts(self, case: Array, known: Response, count: int) -> Response:
        starts = itertools.islice(self._starts(case, known.recourse), count)
        return lowest([known, *(self.local(case, start) for start in starts)])

    def globally(self, case: Array, known: Response, nodes: int) -> Response:
        """Return the known response, or a better one that a spatial branch and bound finds within so many nodes."""
        rows = self.rows
        if rows.iterates:
            return self._from_other_starts(case, known, OTHER_STARTS)
        if rows.constraint.symbol is not ca.SX:
            return known
        recourse = rows.written.recourse
        level = ca.SX.sym("level")
        scaled = rows.constraint.function(self.design, case, recourse)[1] / self.units.rows
        elastic = ca.vertcat(scaled, -scaled[np.flatnonzero(rows.is_equality).tolist(), 0]) - level
        count = elastic.numel()
        limits = rows.bounds.followed_by(Limits(np.zeros(1), np.full(1, np.inf)))
        limits = limits.followed_by(Limits(np.full(count, -np.inf), np.zeros(count)))
        units = np.append(self.units.recourse, 1.0)
        integer = np.append(rows.integer, False)
        point, _ = global_minimum(ca.vertcat(recourse, level), level, elastic, limits, units, 1.0, nodes, integer)
        return known if point is None else lowest([known, self.local(case, rows.admissible(point[:-1]))])

    def slope(self, case: Array, response: Response) -> Array:
        """Return the gradient of the response's level in the case."""
        return self.rows.weighted_slope(self.design, case, response.recourse, response.multipliers)

    def bounds_with_integers_of(self, recourse: Array) -> Limits:
        """Return the bounds of the recourse, with its integers held at these values."""
        integer = self.rows.integer
        return self.rows.bounds.holding(integer, recourse[integer]) if integer.any() else self.rows.bounds

    def _starts(self, case: Array, known: Array) -> Iterator[Array]:
        """Yield the user's start, the samples that violate the rows least, and then samples as they come."""
        rows = self.rows
        units = self.units.recourse
        start = rows.start
        yield np.where(rows.integer, known, start)
        count = OTHER_STARTS if rows.iterates else max(SAMPLED_ENTRIES // len(start), OTHER_STARTS)
        cube = latin_hypercube(count, len(start), seed=0)
        samples = rows.admissible(spread(cube, *rows.bounds.over(units), start / units, START_REACH) * units)
        samples[::2] = np.where(rows.integer, known, samples[::2])
        values = rows.values_for(self.design, case, samples) / self.units.rows
        levels = np.where(rows.is_equality, np.abs(values), values).max(axis=1)
        order = np.argsort(levels, kind="stable")
        yield from samples[order[:BEST_SAMPLES]]
        yield from samples[np.sort(order[BEST_SAMPLES:])]

    def _in_linear_integers(self, case: Array, known: Response) -> Response:
        recourse = None
        if isinstance(self.holding, LinearElastic):
            recourse = self.holding.solve_in_integers(case)
        if recourse is None:
            assert isinstance(self._giving, LinearElastic)
            recourse = self._giving.solve_in_integers(case)
        return known if recourse is None else lowest([known, self.local(case, recourse)])

    def _in_nonlinear_integers(self, case: Array, known: Response) -> Response:
        """List the assignments if they are few. Otherwise round the relaxation, and then take steps of one."""
        rows = self.rows
        places = np.flatnonzero(rows.integer)
        lower, upper = rows.bounds.at(places)
        if np.log2(upper - lower + 1).sum() <= math.log2(LISTED_ASSIGNMENTS):
            assignments = itertools.product(*map(np.arange, lower, upper + 1))
            return lowest([known, *(self.local(case, _with(known.recourse, places, one)) for one in assignments)])

        best = known
        relaxed = self.holding.solve(case, known.recourse, rows.bounds)
        if relaxed is not None:
            best = lowest([best, self.local(case, rows.admissible(relaxed.recourse))])
        moves = [(place, step) for place in places for step in (1, -1)]
        without_gain = 0
        for place, step in itertools.islice(itertools.cycle(moves), MOST_MOVES):
            if best.level <= FEASIBLE or without_gain == len(moves):
                break
            without_gain += 1
            value = best.recourse[place] + step
            if rows.bounds.lower[place] <= value <= rows.bounds.upper[place]:
                moved = self.local(case, _with(best.recourse, place, value))
                if moved.level < best.level - GAIN:
                    best = moved
                    without_gain = 0
        return best


def lowest(responses: Iterable[Response]) -> Response:
    """Return the first of the responses with the lowest level, up to rounding."""
    best, *others = responses
    for other in others:
        if other.level < best.level - EXACT:
            best = other
    return best


def _with(recourse: Array, places: Any, values: Any) -> Array:
    changed = recourse.copy()
    changed[places] = values
    return changed
