"""The extremes of the leader's functions over a convex follower's `Face`."""

import math

import casadi as ca
import numpy as np

from sensbilevel.certify.ties.base import Extreme, Target, Ties, global_minimum
from sensbilevel.certify.ties.face import REACH, Face
from sensbilevel.numerics import sizes
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.sizes import LARGE_FACE
from sensbilevel.numerics.tolerances import FEASIBLE, GAIN
from sensbilevel.solvers.formulation import Formulation
from sensbilevel.solvers.program import Program
from sensbilevel.symbolic.derivatives import is_affine
from sensbilevel.symbolic.tape import SMOOTH, operations

CUTS = 12  # A face that is a superset of the ties loses a dimension with each cut, and gets this many.
CORNER_PAIRS = 12  # Where the global solver gives up, descents start from so many pairs of opposite corners.
QUICK_CLIMB = 5  # A convex target stops rising after about so many vertices.
THOROUGH_CLIMB = 200  # A concave one converges slowly, and gets so many steps where a verdict depends on it.
SHARES = 0.5 ** np.arange(12)  # These shares of the way to a vertex are tried.


class FaceTies(Ties):
    """The base of the searches that work on a face, wholly or in part."""

    def _on_face(self, face: Face, target: Target, within_rows: bool) -> Extreme | None:
        """Maximise the target on the face. The result is None if the face is a superset that could not be cut down."""
        for _ in range(CUTS):
            varies, corners = face.extent
            if not varies.any():
                return self._extreme_at(target, face.origin, exact=True)
            is_polyhedron = self._statement.form.affine and not within_rows
            if is_polyhedron and not self._curved(varies)[target.entry]:
                found = self._by_simplex(face, target)
            elif is_polyhedron and face.size > LARGE_FACE:
                found = self._by_vertices(face, target, corners)
            else:
                found = self._by_descents(face, target, corners, within_rows)
            if found is None or self._is_tie(found.point):
                return found
            if not face.exclude(found.point[len(self.site.x) :]):
                break
        return None

    def _by_simplex(self, face: Face, target: Target) -> Extreme | None:
        """Maximise a target that is affine on the face."""
        slope = self._slope(target, face.origin)
        found = face.vertex(slope)
        if found.status == "unbounded":
            return _along_ray(face, slope, exact=True)
        return self._extreme_at(target, face.point(found.v), exact=True) if found.optimal else None

    def _by_vertices(self, face: Face, target: Target, corners: list[Array]) -> Extreme:
        """Climb a curved target by the steps of Frank and Wolfe, each of which is one warm LP."""
        origin = np.zeros(face.size)
        steps = [origin, *corners]
        if self._thorough:
            steps += face.corners(CORNER_PAIRS)

        def value(d: Array) -> float:
            return self.value(target, face.point(d))

        best = max(steps, key=value)
        for _ in range(THOROUGH_CLIMB if self._thorough else QUICK_CLIMB):
            vertex = face.vertex(self._slope(target, face.point(best)), REACH)
            if not vertex.optimal:
                break
            higher = max((best + share * (vertex.v - best) for share in SHARES), key=value)
            if not value(higher) > value(best) + GAIN * self.unit(target):
                break
            best = higher
        return self._extreme_at(target, face.point(best), exact=False)

    def _by_descents(self, face: Face, target: Target, corners: list[Array], within_rows: bool) -> Extreme | None:
        """Maximise any target, by local solves from the global solver's point or else from corners of the face."""
        statement = self._statement
        d, leader, rows, limits = face.symbolic()
        objective = -target.sign * leader[target.entry] / self.unit(target)
        if within_rows:
            places = statement.of_leader[statement.n :]
            rows = ca.vertcat(rows, leader[1:, 0] / ca.DM(self.site.units.entries[places]))
            limits = limits.followed_by(statement.limits.at(places))

        is_linear = is_affine(ca.vertcat(objective, rows), d) and operations(statement.leader_function) <= SMOOTH
        is_exact = is_linear
        starts = [np.zeros(face.size)]
        if not is_linear:
            starts += corners
        if not is_linear and (self._thorough or face.size <= sizes.FEW_TIED_VARIABLES):
            best, is_exact = global_minimum(d, objective, rows, limits, np.ones(face.size), 1.0, self._nodes)
            starts = [] if is_exact else [*starts, *face.corners(CORNER_PAIRS)]
            if best is not None:
                starts.insert(0, best)

        program = Program(Formulation(d, statement.symbol(0, 1), objective, rows, linear=is_linear))
        no_parameter = np.zeros(0)
        steps = [start for start in starts if limits.excess(program.values(start, no_parameter)[1]).max() <= FEASIBLE]
        for start in starts:
            found = program.solve(start, no_parameter, limits)
            if found.status == "unbounded":
                far_out = face.point(np.clip(found.v, -REACH, REACH))
                return _along_ray(face, self._slope(target, far_out), is_exact)
            if found.feasible:
                steps.append(found.v)
        candidates = [self._extreme_at(target, face.point(step), is_exact) for step in steps]
        return max(candidates, key=lambda candidate: candidate.value, default=None)


def _along_ray(face: Face, slope: Array, exact: bool) -> Extreme | None:
    """Represent a target without bound by a point far up its slope."""
    far = face.vertex(slope, REACH)
    return Extreme(face.point(far.v), math.inf, exact) if far.optimal else None
