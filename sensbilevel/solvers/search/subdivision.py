"""Find the wells and feasible islands that are too narrow or too far away for any sample to hit.

A box that holds one has a low interval bound, however large the box is. So the boxes with the most promising bounds
are cut up again and again, and the others dropped: a beam search, whose cost is fixed.
"""

from functools import cached_property, lru_cache

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array, longest
from sensbilevel.numerics.sampling import WIDE, spread
from sensbilevel.runtime import clock
from sensbilevel.solvers.search.samples import Search, value_to_beat
from sensbilevel.solvers.solution import Limits, Solution
from sensbilevel.symbolic.curvature import shapes
from sensbilevel.symbolic.intervals import Enclosure

MAX_VARIABLES, MAX_OPERATIONS = 8, 2000
REACH = 1e6  # on an open side, in scaled units
HALVINGS, OPEN_HALVINGS = 24, 32  # of each axis
FIRST_CUTS, CUTS = 9, 4  # halvings per round
TAME_DEGREE = 6
BEAM = 16  # boxes kept by each ranking
STARTS, APART = 3, 1e-3


@lru_cache(maxsize=32)
def _rounds(halvings: tuple[int, ...]) -> list[tuple[Array, Array]]:
    """For each round, the children's offsets from their parent's corner, and their width, in the unit cube."""
    axes = [axis for level in range(max(halvings)) for axis, count in enumerate(halvings) if level < count]
    rounds, width = [], np.ones(len(halvings))
    for cut in np.split(axes, range(FIRST_CUTS, len(axes), CUTS)):
        pieces = 2 ** np.bincount(cut, minlength=len(halvings))
        width = width / pieces
        rounds.append((np.indices(pieces.tolist()).reshape(len(pieces), -1).T * width, width))
    return rounds


class Subdivision:
    """Proposes starts for the program of `search`."""

    def __init__(self, search: Search) -> None:
        self._search, self._program = search, search.program
        self._open = search.bounds.upper - search.bounds.lower > WIDE

    @cached_property
    def _enclosure(self) -> Enclosure | None:
        program = self._program
        if program.n > MAX_VARIABLES or not isinstance(program.v, ca.SX):
            return None
        expressions = ca.vertcat(program.objective, program.rows)
        if ca.n_nodes(expressions) > MAX_OPERATIONS or self._is_tame():
            return None
        if ca.Function("calls", [program.v, program.p], [expressions]).find_functions():
            return None
        if program.objective.is_smooth():
            expressions = ca.vertcat(expressions, ca.gradient(program.objective, program.v))
        return Enclosure(expressions, program.v, program.p)

    def _is_tame(self) -> bool:
        """By Markov's inequality, a polynomial of low degree has no narrow well in a closed box."""
        program = self._program
        if self._open.any():
            return False
        anywhere = np.full(program.p.numel(), np.inf)
        expressions = ca.vertcat(program.objective, program.rows)
        objective, *rows = shapes(expressions, program.v, program.p, self._search.bounds, (-anywhere, anywhere))
        one_sided = np.isinf(self._search.limits.lower[program.n :])
        convex = all(row.convex if inequality else row.affine for row, inequality in zip(rows, one_sided))
        return convex and objective.degree <= TAME_DEGREE

    def starts(self, p: Array, minima: list[Solution], limits: Limits) -> list[Array]:
        """Points that may lead below the first of `minima`."""
        if self._enclosure is None or (minima and minima[0].status == "unbounded"):
            return []
        n, ceiling = self._program.n, value_to_beat(minima)
        lower, upper = (side[n:, None] for side in limits)
        corners = np.zeros((1, n))
        for offsets, width in _rounds(tuple(np.where(self._open, OPEN_HALVINGS, HALVINGS).tolist())):
            clock.check()
            corners = (corners[:, None] + offsets).reshape(-1, n)
            boxes = self._placed(np.array([corners, corners + width]))
            bounds = self._enclosure(np.ascontiguousarray(boxes.transpose(2, 0, 1)), p)
            (low, high), rows, slopes = bounds[0], bounds[1 : 1 + len(lower)], bounds[1 + len(lower) :]
            if len(slopes):  # the mean-value form, whose excess shrinks with the square of the width
                middle = self._search.measure(p, boxes.mean(axis=0))[0]
                change = (np.abs(slopes).max(axis=1) * (boxes[1] - boxes[0]).T).sum(axis=0) / 2
                change[~np.isfinite(middle)] = np.nan
                low, high = np.fmax(low, middle - change), np.fmin(high, middle + change)
            possible = (low < ceiling) & ((rows[:, 0] <= upper) & (rows[:, 1] >= lower)).all(axis=0)
            if not possible.any():
                return []
            corners = corners[possible][_promising(low[possible], high[possible], ceiling)]
        return self._apart(p, self._placed(corners + width / 2), [best.v for best in minima[:1]], ceiling)

    def _apart(self, p: Array, points: Array, known: list[Array], ceiling: float) -> list[Array]:
        """The best few points that are far from each other, and either far from the known ones or better."""
        values, violations = self._search.measure(p, points)
        better = (values < ceiling) & (violations == 0)
        starts: list[Array] = []
        for i in np.lexsort((values, ~better)):
            if all(longest(points[i] - other) > APART for other in starts + ([] if better[i] else known)):
                starts.append(points[i])
        return starts[:STARTS]

    def _placed(self, unit: Array) -> Array:
        return spread(unit, *self._search.bounds, self._search.centre, REACH)


def _promising(low: Array, high: Array, ceiling: float) -> Array:
    """The boxes with the lowest bounds, and those with the largest share of their enclosure below the ceiling."""
    bounded = np.isfinite(low)
    lowest = np.argsort(np.where(bounded, low, np.inf))[:BEAM]
    share = np.argsort(np.where(bounded, (low - ceiling) / (high - low), np.inf))[:BEAM]
    return np.unique(np.concatenate([lowest, share, np.flatnonzero(~bounded)[: BEAM // 4]]))
