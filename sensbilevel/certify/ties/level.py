"""The ties of a follower with integers or kinks. They are the level set {y feasible: f(x, y) <= min f(x, .)}."""

import math
from functools import cached_property

import casadi as ca
import numpy as np

from sensbilevel.certify.integer import IntegerFollower, is_beaten, with_integers
from sensbilevel.certify.site import Site
from sensbilevel.certify.ties.base import Extreme, Target, global_minimum
from sensbilevel.certify.ties.convex import FaceTies
from sensbilevel.certify.ties.face import Face
from sensbilevel.numerics import sizes
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.tolerances import CANCELLED, DISTINCT, EXACT, FEASIBLE, Y_RADIUS
from sensbilevel.solvers.solution import Verdict
from sensbilevel.solvers.spatial.scalars import as_scalars
from sensbilevel.symbolic.evaluation import inline

BISECTIONS = 40  # These many halvings find the edge of the level set to twelve digits.
SAME_REPLY = 10 * DISTINCT  # Around a unique minimum, a level set with a tolerance is up to this wide.
FEW_ROWS = 2  # To show that a reply has no ties takes as many solves as the search over so many rows of the leader's.


class _LevelTies(FaceTies):
    def _by_global_solver(self, target: Target, within_rows: bool) -> tuple[Verdict, Array, bool]:
        """Maximise the target over the level set with SCIP. Return the verdict, y, and whether that is exact."""
        site = self.site
        statement = self._statement
        y = statement.symbol.sym("y", statement.m)
        f, follower_rows = inline(statement.form.values, y, ca.DM(site.x))
        (leader,) = inline(statement.leader_function, ca.vertcat(ca.DM(site.x), y))
        level = self.optimality.best.value + CANCELLED * site.units.f + site.objective_roundoff
        rows = ca.vertcat(follower_rows, f)
        limits = site.rival_limits.followed_by(Limits(np.array([-math.inf]), np.array([level])))
        if within_rows:
            rows = ca.vertcat(rows, leader[1:, 0])
            limits = limits.followed_by(statement.limits.at(statement.of_leader[statement.n :]))

        objective = -target.sign * leader[target.entry]
        size = abs(self.value(target, site.point)) if target.entry else statement.leader_size(site.at.F)
        unit = min(self.unit(target), max(1.0, size))
        integer = statement.integer[statement.n :]
        program = as_scalars(y, objective, rows)  # An integer follower's ties cannot be decided in any other way.
        found, is_exact = global_minimum(*program, limits, site.units.y, unit, self._nodes, integer)
        if found is None:
            return "infeasible", site.y, is_exact
        return "optimal", found, is_exact


class IntegerTies(_LevelTies):
    """An exact engine chooses the integers, and the continuous entries then move on their face."""

    def extreme(self, target: Target, within_rows: bool = False) -> Extreme | None:
        site = self.site
        statement = self._statement
        if not statement.seen_by_leader.any():
            return self._extreme_at(target, site.point, exact=True)
        if target.entry and not within_rows and statement.leader_row_count > FEW_ROWS and self._has_one_reply:
            return self._extreme_at(target, np.append(site.x, self.optimality.best.v), exact=True)
        curved = self._curved(statement.seen_by_leader)
        is_linear = statement.form.linear and not (curved[target.entry] or (within_rows and curved[1:].any()))
        search = self._by_tilting if is_linear else self._by_global_solver
        status, y, is_exact = search(target, within_rows)
        if status == "unbounded":
            return Extreme(site.point, math.inf, is_exact)
        if status == "infeasible" and is_exact:
            return None
        point = self._with_integers_of(y, target, within_rows) if status == "optimal" else None
        if point is None:
            self.decided = False
            return None
        value = self.value(target, point)
        if not is_linear:  # If SCIP's point owed its value to a near tie, other integers may do better than these.
            is_exact &= self.value(target, np.append(site.x, y)) <= value + DISTINCT * self.unit(target)
        self.decided &= is_exact
        return Extreme(point, value, is_exact)

    @cached_property
    def _follower(self) -> IntegerFollower:
        return IntegerFollower(self.site)

    @cached_property
    def _has_one_reply(self) -> bool:
        """Whether all optimal replies of a linear follower agree in the entries that the leader sees.

        Any other reply would lie further than the best one along a random direction, or along its opposite.
        """
        statement = self._statement
        if not (statement.form.linear and self.optimality.proof):
            return False
        best = self.optimality.best.v
        is_seen = statement.seen_by_leader[statement.n :]
        units = np.where(statement.integer[statement.n :], 1.0, self.site.units.y)
        direction = is_seen * np.random.default_rng(0).uniform(1, 2, len(best)) / units
        for slope in (direction, -direction):
            status, y = self._follower.furthest(best, slope, None)
            if status != "optimal" or max_norm(is_seen * (y - best) / units) > FEASIBLE:
                return False
        return True

    def _with_integers_of(self, y: Array, target: Target, within_rows: bool) -> Array | None:
        """Return the extreme point among the ties that have the integers of y, or None if no tie has them.

        The continuous entries of y owe something to the engine's tolerance, so they are solved for again.
        """
        site = self.site
        statement = self._statement
        reply = with_integers(site, y)
        if not reply.feasible:
            return None
        point = np.append(site.x, reply.v)
        if is_beaten(Site(statement, point, CANCELLED), self.optimality.best):
            return None
        integer = statement.integer[statement.n :]
        if not reply.optimal or integer.all():
            return point
        face = Face(Site(statement, point, site.tolerance), reply, replies_move=True)
        face.hold(integer)
        found = self._on_face(face, target, within_rows)
        return point if found is None else found.point

    def _by_tilting(self, target: Target, within_rows: bool) -> tuple[Verdict, Array, bool]:
        """Maximise a linear target over a linear follower's ties, by adding a little of it to the follower's cost."""
        site = self.site
        statement = self._statement
        rows = None
        if within_rows:
            places = statement.of_leader[statement.n :]
            A = statement.pattern(site.at.entries)[: len(places), statement.n :]
            slack = statement.limits.at(places).minus(site.at.values[places])
            rows = (A, slack.minus(-(A @ site.y)))
        slope = self._slope(target, site.point)[statement.n :]
        status, y = self._follower.furthest(self.optimality.best.v, slope, rows)
        return status, y, True


class KinkedTies(_LevelTies):
    """A convex follower with kinks may be flat beside a point at which it curves, so its Hessian says nothing."""

    def extreme(self, target: Target, within_rows: bool = False) -> Extreme | None:
        site = self.site
        if not self._statement.seen_by_leader.any():
            return self._extreme_at(target, site.point, exact=True)
        if not (self._thorough or self._statement.m <= sizes.FEW_TIED_VARIABLES):
            return None
        status, found, is_exact = self._by_global_solver(target, within_rows)
        if status != "optimal":
            return None

        # SCIP's point may be a little above the level, so go only part of the way there from the best reply. The tight
        # tolerance is used unless it loses half of the way, as it does where f's own errors exceed it.
        start = self.optimality.best.v
        way = found - start
        tight_share = self._share_within_level(way, EXACT)
        loose_share = self._share_within_level(way, FEASIBLE)
        y = start + (tight_share if tight_share > loose_share / 2 else loose_share) * way
        if not max_norm((y - site.y) / site.units.y) > SAME_REPLY:
            y = site.y
        point = np.append(site.x, y)
        if not self._is_tie(point):
            return None
        came_close = loose_share > 1 / 2 or max_norm(way / site.units.y) < Y_RADIUS
        return self._extreme_at(target, point, is_exact and came_close)

    def _share_within_level(self, way: Array, tolerance: float) -> float:
        """Find how much of this way from the best reply stays in the level set. Along it, a convex f can only rise."""
        site = self.site
        best = self.optimality.best
        level = best.value + tolerance * site.units.f + site.objective_roundoff
        inside = 0.0
        outside = 2.0  # So the first trial is the whole way.
        for _ in range(BISECTIONS):
            middle = (inside + outside) / 2
            if self._statement.expand(np.append(site.x, best.v + middle * way)).f <= level:
                inside = middle
            else:
                outside = middle
            if inside == 1:
                break
        return inside
