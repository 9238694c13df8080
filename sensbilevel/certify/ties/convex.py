"""The extremes over a convex follower's `Face`."""

import math

import casadi as ca
import numpy as np

from sensbilevel.certify.ties.base import FEW, Extreme, Target, Ties, global_minimum
from sensbilevel.certify.ties.face import REACH, Face
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import FEASIBLE
from sensbilevel.solvers.formulation import Formulation
from sensbilevel.solvers.program import Program
from sensbilevel.solvers.solution import Limits
from sensbilevel.symbolic.derivatives import is_affine
from sensbilevel.symbolic.tape import SMOOTH, operations

CUTS = 12  # of a face that is a superset
CORNERS = 12  # pairs, to descend from where the global solver gives up


class FaceTies(Ties):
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
            best, exact = global_minimum(d, objective, rows, limits, np.ones(face.size), 1.0, self._nodes)
            starts = [
                *([] if best is None else [best]),
                *([] if exact else [*starts, *face.corners(CORNERS)]),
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
