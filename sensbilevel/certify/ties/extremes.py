"""Among the follower's optimal replies and their prices, the one at which a function of the leader's is largest."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.certify.integer import IntegerFollower, is_beaten, with_integers
from sensbilevel.certify.replies import Optimality
from sensbilevel.certify.site import Site
from sensbilevel.certify.ties.face import REACH, Face
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.sampling import latin_hypercube, spread
from sensbilevel.numerics.tolerances import CANCELLED, DISTINCT, EXACT, FEASIBLE, INFINITE, TOLERANCE, Y_RADIUS
from sensbilevel.solvers.formulation import Formulation
from sensbilevel.solvers.program import Program
from sensbilevel.solvers.search.samples import CAUTIOUS
from sensbilevel.solvers.solution import Limits, Solution, Verdict
from sensbilevel.symbolic.derivatives import is_affine
from sensbilevel.symbolic.evaluation import inline
from sensbilevel.symbolic.tape import SMOOTH, operations

TILT = 1e-3  # of the follower's objective: far above a solver's tolerance, and too little to leave a valley
SAMPLES, SAMPLE_REACH = 3, 4.0  # starts for a tilted follower, four times as many in a thorough search
FEW = 30  # variables, for which the global solver is quick enough to be asked in any case
NODES = 20_000  # of the global solver, in a thorough search
BISECTIONS = 40
CUTS = 12  # of a face that is a superset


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
        """None if it cannot be determined. With `within_rows`, only points that meet the leader's rows count."""
        if self._statement.discrete:
            return self._among_integers(target, within_rows)
        convex = self.replies.proof and self.replies.own is not None
        if self.replies.proof and self._statement.kinked and not within_rows:
            return (
                self._across_kinks(target)
                if self._statement.felt.any()
                else Extreme(self.site.point, self.value(target, self.site.point), True)
            )
        if convex and (found := self._on_face(self._face, target, within_rows)):
            return found
        reply = self._by_search(target)
        found = Extreme(point := self.site.priced(reply), self.value(target, point), False)
        if self._statement.carried.size and reply.optimal:
            face = Face(Site(self._statement, point, self.site.tolerance), reply, replies_move=False)
            found = (self._on_face(face, target, within_rows) or found)._replace(exact=False)
        return found

    @cached_property
    def _face(self) -> Face:
        return Face(self.site, self._own, replies_move=not (self._isolated or self._statement.is_qvi))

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

    def _on_face(self, face: Face, target: Target, within_rows: bool) -> Extreme | None:
        """None if the face is a superset that could not be cut down."""
        for _ in range(CUTS):
            moving, corners = face.moving
            if not moving.any():
                return Extreme(face.origin, self.value(target, face.origin), True)
            if (key := moving.tobytes()) not in self._curvatures:
                self._curvatures[key] = self._curved(moving)
            linear = self._statement.form.affine and not (self._curvatures[key][target.entry] or within_rows)
            found = self._linear(face, target) if linear else self._nonlinear(face, target, corners, within_rows)
            if found is None or self._is_optimal(found.point):
                return found
            if not face.exclude(found.point[len(self.site.x) :]):
                break
        return None

    def _linear(self, face: Face, target: Target) -> Extreme | None:
        found = face.vertex(slope := self._slope(target, face.origin))
        if ray := found.status == "unbounded":
            found = face.vertex(slope, REACH)
        if not found.optimal:
            return None
        return Extreme(point := face.point(found.v), math.inf if ray else self.value(target, point), True)

    def _nonlinear(self, face: Face, target: Target, corners: list[Array], within_rows: bool) -> Extreme | None:
        """Descents from the site and from corners of the face, and from the global solver's point."""
        statement, (d, leader, rows, limits) = self._statement, face.symbolic()
        objective = -target.sign * leader[target.entry] / self.unit(target)
        if within_rows:
            places, units = statement.of_leader[statement.n :], self.site.units.entries
            rows = ca.vertcat(rows, leader[1:, 0] / ca.DM(units[places]))
            limits = Limits(*map(np.append, limits, statement.limits.at(places)))
        starts, exact = [np.zeros(face.size), *corners], False
        linear = is_affine(ca.vertcat(objective, rows), d) and operations(statement.leader_function) <= SMOOTH
        if linear:
            starts, exact = starts[:1], True
        elif self._thorough or face.size <= FEW:
            best, exact = _global_minimum(d, objective, rows, limits, np.ones(face.size), 1.0, self._nodes)
            starts = [
                *([] if best is None else [best]),
                *([] if exact else [*starts, *face.corners(4 * SAMPLES)]),
            ]
        program, none = Program(Formulation(d, statement.symbol(0, 1), objective, rows, linear=linear)), np.zeros(0)
        steps = [start for start in starts if limits.excess(program.values(start, none)[1]).max() <= FEASIBLE]
        for start in starts:
            found = program.solve(start, none, limits)
            if found.status == "unbounded":
                far = face.vertex(self._slope(target, face.point(np.clip(found.v, -REACH, REACH))), REACH)
                return Extreme(face.point(far.v), math.inf, exact) if far.optimal else None
            steps += [found.v] * found.feasible
        points = [Extreme(point, self.value(target, point), exact) for point in map(face.point, steps)]
        return max(points, key=lambda one: one.value, default=None)

    def _by_search(self, target: Target) -> Solution:
        """The other global minima that the follower's search has found; and where a minimum may lie in a valley of
        them, the ends of that."""
        site, best = self.site, self._own

        def value(reply: Solution) -> float:
            return self.value(target, site.priced(reply))

        for tie in self.replies.ties:  # each differs from the best reply in one block
            differs = np.abs(tie.v - self.replies.best.v) > DISTINCT * site.units.y
            mixed = (
                []
                if self._statement.carried.size
                else [Solution(np.where(differs, tie.v, best.v), tie.value, tie.multipliers, 0.0, "failed")]
            )
            best = max([best, tie, *mixed], key=value)
        if self._isolated and not (self._thorough and self.replies.ties):
            return best
        return max([best, *self._tilted(target, [best.v, *(tie.v for tie in self.replies.ties)])], key=value)

    def _tilted(self, target: Target, known: Sequence[Array]) -> Iterator[Solution]:
        """Optimal replies that are reached when the follower likes the target a little, and then no longer."""
        site, m, size = self.site, len(self.site.y), 1 + self._statement.leader_rows.numel()
        scale = site.program.scale
        program = Program(self._statement.tilted, scale._replace(p=np.append(scale.p, np.ones(size))))
        p = np.append(site.p, np.eye(1, size, target.entry) * target.sign * TILT * site.units.f / self.unit(target))
        count = SAMPLES * (1 + 3 * self._thorough) * (site.program.small and not self._isolated)
        samples = spread(latin_hypercube(count, m, 0), *site.limits.at(slice(m)), site.v, SAMPLE_REACH)
        for start in (*(y / site.units.y for y in known), *samples):
            leaning = program.descend(start, p, site.limits)
            if not (leaning.feasible and max_norm(leaning.v) < INFINITE):
                continue
            reply = site.program.descend(leaning.v, site.p, site.limits, leaning.multipliers, CAUTIOUS)
            # On the way back into a flat minimum a solver stops short, which is no second reply.
            apart = all(max_norm(reply.v - y / site.units.y) > Y_RADIUS for y in known)
            if reply.feasible and apart and self._is_optimal(site.priced(reply := site.program.unscaled(reply))):
                yield reply

    def _among_integers(self, target: Target, within_rows: bool) -> Extreme | None:
        site, statement, n = self.site, self._statement, len(self.site.x)
        if not statement.felt.any():
            return Extreme(site.point, self.value(target, site.point), True)
        curved = self._curved(statement.felt)
        linear = statement.form.linear and not (curved[target.entry] or (within_rows and curved[1:].any()))
        status, found, exact = (self._by_tilting if linear else self._under_a_level)(target, within_rows)
        if status == "unbounded":
            return Extreme(site.point, math.inf, exact)
        # The continuous entries owe something to the engine's tolerance, so they are solved for again.
        if status != "optimal" or not (reply := with_integers(site, found)).feasible:
            self.decided &= status == "infeasible" and exact
            return None
        point, integer = np.append(site.x, reply.v), statement.integer[n:]
        there = Site(statement, point, CANCELLED)
        if is_beaten(there, self.replies.best):
            self.decided = False
            return None
        if reply.optimal and not integer.all():
            face = Face(Site(statement, point, site.tolerance), reply, replies_move=True)
            face.limits.lower[: statement.m][integer] = face.limits.upper[: statement.m][integer] = 0.0
            point = (self._on_face(face, target, within_rows) or Extreme(point, 0.0, False)).point
        self.decided &= exact
        return Extreme(point, self.value(target, point), exact)

    def _by_tilting(self, target: Target, within_rows: bool) -> tuple[Verdict, Array, bool]:
        site, statement, rows = self.site, self._statement, None
        if within_rows:
            n, places = statement.n, statement.of_leader[statement.n :]
            A = statement.pattern(site.at.entries)[: len(places), n:]
            rows = A, Limits(*(side - site.at.values[places] + A @ site.y for side in statement.limits.at(places)))
        slope = self._slope(target, site.point)[statement.n :]
        return *IntegerFollower(site).furthest(self.replies.best.v, slope, rows), True

    def _under_a_level(self, target: Target, within_rows: bool) -> tuple[Verdict, Array, bool]:
        site, statement, n = self.site, self._statement, len(self.site.x)
        y, places = statement.symbol.sym("y", statement.m), statement.of_leader[n:]
        f, rows = inline(statement.form.values, y, ca.DM(site.x))
        (leader,) = inline(statement.leader_function, ca.vertcat(ca.DM(site.x), y))
        level = self.replies.best.value + CANCELLED * site.units.f + site.rounding
        rows, limits = ca.vertcat(rows, f), Limits(*map(np.append, site.granted, (-math.inf, level)))
        if within_rows:
            rows, limits = ca.vertcat(rows, leader[1:, 0]), Limits(*map(np.append, limits, statement.limits.at(places)))
        objective, unit = (
            -target.sign * leader[target.entry],
            min(self.unit(target), max(1.0, abs(self.value(target, site.point)))),
        )
        found, exact = _global_minimum(
            y, objective, rows, limits, site.units.y, unit, self._nodes, statement.integer[n:]
        )
        return ("infeasible", site.y, exact) if found is None else ("optimal", found, exact)

    def _across_kinks(self, target: Target) -> Extreme | None:
        """A convex follower with kinks may be flat beside a point at which it curves, so its Hessian says nothing."""
        site, statement = self.site, self._statement
        if not (self._thorough or statement.m <= FEW):
            return None
        status, found, exact = self._under_a_level(target, within_rows=False)
        if status != "optimal":
            return None
        best, ends = self.replies.best, []
        # SCIP's point may be a little above the level. On the way there f can only rise, so bisection finds the edge.
        for slack in (EXACT, FEASIBLE):
            low, high = 0.0, 2.0
            for _ in range(BISECTIONS):
                value = statement.expand(np.append(site.x, best.v + (middle := (low + high) / 2) * (found - best.v))).f
                low, high = (
                    (middle, high) if value <= best.value + slack * site.units.f + site.rounding else (low, middle)
                )
                if low == 1:
                    break
            ends.append(low)
        y = best.v + (ends[0] if ends[0] > ends[1] / 2 else ends[1]) * (found - best.v)
        point = np.append(site.x, y if max_norm((y - site.y) / site.units.y) > 10 * DISTINCT else site.y)
        settled = exact and (ends[1] > 1 / 2 or max_norm((found - best.v) / site.units.y) < Y_RADIUS)
        return Extreme(point, self.value(target, point), settled) if self._is_optimal(point) else None


def _global_minimum(*arguments: Any) -> tuple[Array | None, bool]:
    from sensbilevel.solvers.spatial.minimum import global_minimum  # most results do without

    return global_minimum(*arguments)
