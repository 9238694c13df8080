"""Climb from a case to one at which the operator's level is locally highest.

The level is a minimum over the recourse. Each *branch* of it, such as one assignment of the integers or one local
minimum, has a gradient from its multipliers. Where branches cross, the level has a ridge, and a narrow gap between two
modes of operation is such a ridge. So the climb is a proximal bundle method that knows a tangent of each branch.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import FEASIBLE
from sensbilevel.robust.recourse.elastic import Response
from sensbilevel.robust.recourse.operator import Operator, lowest
from sensbilevel.robust.recourse.steps import MOST_TANGENTS, ProximalSteps, Tangent, whole_moves
from sensbilevel.robust.sets import Region

FIRST_STEP = 0.1  # In the set's units. A longer step could leap from the start's own peak to a lower one.
LEAST_RISE = 1e-13  # A step that promises less has reached the level's rounding.
RESOLVED = 1e-5  # So has one that promises less than this share of the level, whose sign is then long decided.
MOST_STEPS = 40  # A climb that has not settled by then goes on from its end in the next round.
FLATTENING = 30.0  # Where the level is not concave along a step, the next may be so many times longer.
LEAST_SHORTENING = 1.5  # A step that fails is followed by one that is shorter by at least this factor,
MOST_SHORTENING = 10.0  # and by at most this one.
MOST_BRANCHES = 6  # A climb follows so many at once.
HOPEFUL_EXCHANGES = 4  # It takes up so many new branches in the hope of a case that fails,
MOST_EXCHANGES = 16  # and so many to find the worst once it has one.
MOST_MOVES = 30  # A climb changes the integers at most so often.


class Peak(NamedTuple):
    """A case with the operator's response to it."""

    case: Array
    response: Response


class _Point(NamedTuple):
    """A case with the response on each branch."""

    case: Array
    branches: list[Response]

    @property
    def response(self) -> Response:
        return lowest(self.branches)

    @property
    def level(self) -> float:
        return self.response.level


class Ascent:
    """Climbs within one set against one operator. It tries so many `neighbours` for each change of the integers."""

    def __init__(self, operator: Operator, region: Region, steps: ProximalSteps, neighbours: int) -> None:
        self._operator = operator
        self._region = region
        self._steps = steps
        self._neighbours = neighbours

    def climb(self, start: Peak) -> Peak:
        """Return the highest case on the way, with the operator's best response.

        Where the operator does better at the end than on the known branches, the climb begins again from the
        highest case, with that branch too.
        """
        highest = Peak(start.case, self._operator.best(*start))
        point = _Point(highest.case, [highest.response])
        for exchange in range(MOST_EXCHANGES):
            if exchange == HOPEFUL_EXCHANGES and highest.response.level <= FEASIBLE:
                break
            end = self._along_branches(point)
            if end is point:
                break
            best = self._operator.best(end.case, end.response)
            if best.level > highest.response.level:
                highest = Peak(end.case, best)
            if not _rises(best.level, end.level):
                break
            point = self._moved(_Point(end.case, [best, *end.branches]), highest.case)
            point = _Point(point.case, sorted(point.branches, key=_level)[:MOST_BRANCHES])
        return highest

    def _along_branches(self, point: _Point) -> _Point:
        integer = self._region.integer
        for _ in range(MOST_MOVES):
            if not math.isfinite(point.level):
                break
            if not integer.all():
                point = self._in_continuous_entries(point)
            moved = self._with_other_integers(point) if integer.any() else None
            if moved is None:
                break
            point = moved
        return point

    def _moved(self, point: _Point, case: Array) -> _Point:
        return _Point(case, [self._operator.local(case, branch.recourse) for branch in point.branches])

    def _with_other_integers(self, point: _Point) -> _Point | None:
        """Return the first of the neighbours that is higher."""
        slope = self._operator.slope(point.case, point.response)
        for case in itertools.islice(whole_moves(self._region, point.case, slope), self._neighbours):
            moved = self._moved(point, case)
            if _rises(point.level, moved.level):
                return moved
        return None

    def _in_continuous_entries(self, point: _Point) -> _Point:
        units = self._region.units
        own = self._tangents(point)
        earlier: list[Tangent] = []
        curvature = float(np.linalg.norm(own[0].slope * units)) / FIRST_STEP
        is_untried = True
        for _ in range(MOST_STEPS):
            if not (np.linalg.norm(own[0].slope * units) > LEAST_RISE and math.isfinite(point.level)):
                break
            # Only where the level is concave does the tangent of another case lie above it.
            earlier = [tangent for tangent in earlier if _rises(point.level, tangent.at(point.case))]
            model = [*own, *earlier][:MOST_TANGENTS]
            case = self._steps.step(self._region, point.case, model, curvature)
            if case is None:
                break
            step = (case - point.case) / units
            promised = min(tangent.at(case) for tangent in model) - point.level
            if not promised > LEAST_RISE or not (is_untried or _rises(point.level, point.level + promised)):
                break

            trial = self._moved(point, case)
            there = self._tangents(trial)
            bend = 2 * (point.level + promised - trial.level) / float(step @ step)  # This curvature explains the miss.
            is_untried = trial.level > point.level and bend < curvature / FLATTENING
            if trial.level > point.level:
                earlier.insert(0, own[0])
                own = there
                point = trial
                curvature = min(max(bend, curvature / FLATTENING), MOST_SHORTENING * curvature)
            else:
                earlier.insert(0, there[0])
                # The bounds may have cut the step short, so its own length is what has to shrink.
                curvature = max(curvature, promised / float(step @ step))
                curvature = min(max(bend, LEAST_SHORTENING * curvature), MOST_SHORTENING * curvature)
        return point

    def _tangents(self, point: _Point) -> list[Tangent]:
        """Return the tangent of each branch, the lowest first."""
        is_continuous = ~self._region.integer
        branches = sorted(point.branches, key=_level)
        branches[1:] = [branch for branch in branches[1:] if math.isfinite(branch.level)]
        return [
            Tangent(point.case, one.level, self._operator.slope(point.case, one) * is_continuous) for one in branches
        ]


def _level(response: Response) -> float:
    return response.level


def _rises(level: float, other: float) -> bool:
    """Return whether the other level is higher by more than is worth resolving."""
    return other > level + LEAST_RISE + RESOLVED * min(abs(level), 1.0)
