"""What the ways to search among ties share: the leader's functions there, and the test of a tie."""

import math
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.certify.replies import Optimality
from sensbilevel.certify.site import Site
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import TOLERANCE
from sensbilevel.symbolic.evaluation import inline
from sensbilevel.symbolic.tape import SMOOTH, operations

FEW = 30  # variables, for which the global solver is quick enough to be asked in any case
NODES = 20_000  # of the global solver, in a thorough search


class Target(NamedTuple):
    """`sign` times an entry of (F, G, H)."""

    entry: int
    sign: float = 1.0


class Extreme(NamedTuple):
    """The point (x, y) and the target's value there, which is inf along a ray; and whether a bound backs it."""

    point: Array
    value: float
    exact: bool


class Ties:
    """The optimal replies at a site whose y is one of them.

    `isolated` says that y is a strict local minimum. A `thorough` search calls on the global solver at any size.
    """

    def __init__(self, site: Site, replies: Optimality, isolated: bool, thorough: bool) -> None:
        self.site, self.replies, self._isolated, self._thorough = site, replies, isolated, thorough
        self._statement, self._own = site.statement, replies.own or replies.best
        self._nodes = NODES if thorough else NODES // 40
        self.decided = True  # whether each answer for an integer follower was exact, None included
        self._curvatures: dict[bytes, Array] = {}

    def value(self, target: Target, point: Array) -> float:
        at = self._statement.expand(point)
        value = target.sign * float(at.values[len(point) + target.entry - 1] if target.entry else at.F)
        return value if value == value else math.inf

    def unit(self, target: Target) -> float:
        units = self.site.units
        return float(units.entries[len(self.site.point) + target.entry - 1]) if target.entry else units.F

    def extreme(self, target: Target, within_rows: bool = False) -> Extreme | None:
        """Where the target is largest; None if that cannot be determined. With `within_rows`, only points that meet
        the leader's rows count."""
        raise NotImplementedError

    def _is_optimal(self, point: Array) -> bool:
        site = self.site
        if np.array_equal(y := point[len(site.x) :], site.y):
            return True
        other = Site(self._statement, np.append(site.x, y), max(site.tolerance, TOLERANCE))
        slack = min(site.ceiling, site.tolerance * site.units.f) + site.rounding + other.rounding
        return other.follower_holds and other.at.f <= max(self.replies.best.value, site.at.f) + slack

    def _slope(self, target: Target, point: Array) -> Array:
        at, pattern = self._statement.expand(point), self._statement.pattern
        if not target.entry:
            return target.sign * at.leader_slope
        own = pattern.rows == target.entry - 1
        return target.sign * np.bincount(pattern.columns[own], at.entries[own], len(point))

    def _curved(self, moving: Array) -> Array:
        """Which entries of (F, G, H) are not affine in these entries of (x, y)."""
        statement, places = self._statement, np.flatnonzero(moving).tolist()
        d = statement.symbol.sym("d", len(places))
        placed = ca.mtimes(ca.DM.eye(len(moving))[:, places], d)
        (values,) = inline(statement.leader_function, ca.DM(self.site.point) + placed)
        curved = np.array(ca.which_depends(values, d, 2, True), bool)
        return curved | (not operations(ca.Function("leader", [d], [values])) <= SMOOTH)


def global_minimum(*arguments: Any) -> tuple[Array | None, bool]:
    from sensbilevel.solvers.spatial import minimum  # most results do without

    return minimum.global_minimum(*arguments)
