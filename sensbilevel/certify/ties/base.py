"""What the ways to search among ties share: the leader's functions there, and the test of a tie."""

import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.certify.replies import Optimality
from sensbilevel.certify.site import Site
from sensbilevel.certify.statement import SymbolicStatement
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import TOLERANCE
from sensbilevel.symbolic.derivatives import is_affine
from sensbilevel.symbolic.evaluation import inline
from sensbilevel.symbolic.tape import SMOOTH, operations

THOROUGH_NODES = 20_000  # A verdict depends on a thorough search, so the global solver may take this many nodes.
QUICK_NODES = 500  # Any other search only adds a remark to a certificate.


class Target(NamedTuple):
    """A function to maximise over the ties: `sign` times this entry of the leader's (F, G, H)."""

    entry: int
    sign: float = 1.0


class Extreme(NamedTuple):
    """Where a target is largest among the ties.

    Attributes:
        point: The point (x, y), in which x has the prices of that reply.
        value: The target's value. If it has no bound, this is inf and the point lies on a ray.
        exact: Whether a bound shows that no tie has a larger value.
    """

    point: Array
    value: float
    exact: bool


class Ties(ABC):
    """The optimal replies and their multipliers, at a site whose y is one of those replies.

    `isolated` says that y is a strict local minimum. A `thorough` search calls on the global solver at any size.

    Attributes:
        decided: Whether every search so far that found no point has shown that there is none, and, for an integer
            follower, whether every other one was exact.
    """

    def __init__(self, site: Site, optimality: Optimality, isolated: bool, thorough: bool) -> None:
        self.site = site
        self.optimality = optimality
        self.decided = True
        self._statement = site.statement
        self._isolated = isolated
        self._thorough = thorough
        self._nodes = THOROUGH_NODES if thorough else QUICK_NODES
        self._curvatures: dict[bytes, Array] = {}

    @abstractmethod
    def extreme(self, target: Target, within_rows: bool = False) -> Extreme | None:
        """Maximise the target, or return None if its maximum cannot be determined.

        With `within_rows`, only the points that meet the leader's rows count.
        """

    def value(self, target: Target, point: Array) -> float:
        """Evaluate the target at a point (x, y). Where it is undefined, the value is inf."""
        at = self._statement.expand(point)
        value = target.sign * float(at.values[len(point) + target.entry - 1] if target.entry else at.F)
        return math.inf if math.isnan(value) else value

    def unit(self, target: Target) -> float:
        """Return the target's unit at the site."""
        units = self.site.units
        return float(units.entries[len(self.site.point) + target.entry - 1]) if target.entry else units.F

    def _extreme_at(self, target: Target, point: Array, exact: bool) -> Extreme:
        return Extreme(point, self.value(target, point), exact)

    def _is_tie(self, point: Array) -> bool:
        """Whether the point's y is feasible for the follower, and as good as its best reply."""
        site = self.site
        y = point[len(site.x) :]
        if np.array_equal(y, site.y):
            return True
        other = Site(self._statement, np.append(site.x, y), max(site.tolerance, TOLERANCE))
        allowed_gap = site.negligible_gap + other.objective_roundoff
        return other.follower_holds and other.at.f <= max(self.optimality.best.value, site.at.f) + allowed_gap

    def _slope(self, target: Target, point: Array) -> Array:
        """Return the target's gradient in (x, y)."""
        at = self._statement.expand(point)
        if not target.entry:
            return target.sign * at.leader_slope
        pattern = self._statement.pattern
        in_row = pattern.rows == target.entry - 1
        return target.sign * np.bincount(pattern.columns[in_row], at.entries[in_row], len(point))

    def _curved(self, moving: Array) -> Array:
        """Mark the entries of (F, G, H) that are not affine in the `moving` entries of (x, y)."""
        statement = self._statement
        if statement.symbolic.once(_is_affine_in_replies, statement.decisions):
            return np.zeros(1 + statement.leader_row_count, bool)
        key = moving.tobytes()
        if key not in self._curvatures:
            places = np.flatnonzero(moving).tolist()
            step = self._statement.symbol.sym("step", len(places))
            point = ca.DM(self.site.point) + ca.mtimes(ca.DM.eye(len(moving))[:, places], step)
            (values,) = inline(self._statement.leader_function, point)
            is_smooth = operations(ca.Function("leader", [step], [values])) <= SMOOTH
            self._curvatures[key] = np.array(ca.which_depends(values, step, 2, True), bool) | (not is_smooth)
        return self._curvatures[key]


def _is_affine_in_replies(statement: SymbolicStatement, decisions: int) -> bool:
    """Whether (F, G, H) is affine in the prices and y together, at every x."""
    if not operations(statement.leader_function) <= SMOOTH:
        return False
    values = ca.vertcat(statement.F, statement.leader_rows)
    has_prices = decisions < statement.x.numel()
    return is_affine(values, statement.point if has_prices else statement.y)


def global_minimum(*arguments: Any) -> tuple[Array | None, bool]:
    """Call `solvers.spatial.minimum.global_minimum`, which is loaded late because most results do without it."""
    from sensbilevel.solvers.spatial import minimum

    return minimum.global_minimum(*arguments)
