"""A proof from the vertices of a polytope of cases.

If the rows are convex in the case and the recourse together, the cases that have a recourse form a convex set. That
holds the polytope if it holds the vertices. With integers in the recourse there is such a set for each assignment. The
polytope is then cut along their faces, until one assignment serves all vertices of each part.
"""

from collections.abc import Iterator

import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import QuadraticProgram
from sensbilevel.numerics.tolerances import CANCELLED
from sensbilevel.robust.recourse.elastic import Response
from sensbilevel.robust.recourse.inquiry import Inquiry
from sensbilevel.robust.recourse.proofs.listing import Outcome, by_listing
from sensbilevel.robust.sets import listing
from sensbilevel.symbolic.convexity import Convexity

PART_COST = 20  # To list the vertices of a part and to choose its integers costs as much as so many solves.
TOO_MANY = Outcome(obstacle="its set has too many vertices", wants_more_work=True)
NOT_CONVEX = Outcome(obstacle="its requirements are not proved convex in the case and the recourse together")


class VertexProof:
    """One attempt, within so many solves of the recourse. The set must be a polyhedron within a closed box."""

    def __init__(self, inquiry: Inquiry, tolerance: float, solves: int) -> None:
        rows = inquiry.rows
        self._inquiry = inquiry
        self._tolerance = tolerance
        self._solves_left = solves
        self._integer = np.append(inquiry.region.integer, rows.integer)
        self._convexity = Convexity(
            rows.joint_convexity, inquiry.region.box.followed_by(rows.bounds).at(~self._integer)
        )

    def run(self) -> Outcome:
        """Return the outcome for the whole set."""
        polytopes = self._for_each_assignment()
        if polytopes is None:
            return TOO_MANY
        for polytope in polytopes:
            outcome = self._in_parts(polytope) if self._inquiry.rows.integer.any() else self._at_once(polytope)
            if not outcome.is_proof:
                return outcome
        return Outcome()

    def _for_each_assignment(self) -> Iterator[QuadraticProgram] | None:
        """Return the set with each assignment of the case's integers, or None if those are too many."""
        region = self._inquiry.region
        polyhedron = region.polyhedron
        assert polyhedron is not None
        box = region.box
        places = np.flatnonzero(region.integer)
        polytope = polyhedron.within(box.followed_by(polyhedron.row_limits))
        integers_first = polytope.part(np.argsort(~region.integer, kind="stable"), slice(None))
        assignments = listing.whole_points(integers_first, box.at(places), self._solves_left // PART_COST)
        if assignments is None or len(assignments) * PART_COST > self._solves_left:
            return None
        held = (polytope.within(polytope.limits.holding(places, assignment)) for assignment in assignments)
        return map(_with_rows_as_bounds, held) if region.has_switches else held

    def _vertices(self, polytope: QuadraticProgram) -> Array | None:
        """Return the vertices, and charge for them. None if they are more than can be solved."""
        self._solves_left -= PART_COST
        if self._solves_left <= 0:
            return None
        A = polytope.A.toarray()
        lower, upper = polytope.bounds
        is_constant = ~(A * (upper - lower)).any(axis=1)
        misses = polytope.row_limits.excess(A @ lower) > CANCELLED * (np.abs(A) @ np.abs(lower))
        if (is_constant & misses).any():
            return np.zeros((0, polytope.size))
        vertices = listing.vertices(A, polytope.row_limits, polytope.bounds, self._solves_left)
        self._solves_left -= 0 if vertices is None else len(vertices)
        return vertices

    def _is_convex(self, case: Array, recourse: Array) -> bool:
        return self._convexity.at(np.append(self._inquiry.design, np.append(case, recourse)[self._integer]))

    def _at_once(self, polytope: QuadraticProgram) -> Outcome:
        if not self._is_convex(polytope.bounds.lower, self._inquiry.rows.start):
            return NOT_CONVEX
        vertices = self._vertices(polytope)
        if vertices is None:
            return TOO_MANY
        if not (len(vertices) or self._inquiry.region.integer.any()):  # The set has a member, and so a vertex.
            return Outcome(obstacle="its vertices are lost in rounding")
        return by_listing(self._inquiry, vertices, self._tolerance)

    def _in_parts(self, polytope: QuadraticProgram) -> Outcome:
        inquiry = self._inquiry
        parts: list[tuple[QuadraticProgram, Array | None]] = [(polytope, None)]
        while parts:
            part, recourse = parts.pop()
            vertices = self._vertices(part)
            if vertices is None:
                return Outcome(obstacle="its set would have to be cut into more parts", wants_more_work=True)
            if not len(vertices):
                continue
            if recourse is None:
                centre = np.clip(vertices.mean(axis=0), *part.bounds)
                judged = inquiry.confirmed(inquiry.judged(centre, inquiry.respond(centre)), self._tolerance)
                if judged.excess > self._tolerance:
                    return Outcome(judged)
                recourse = judged.recourse
            if not self._is_convex(vertices[0], recourse):
                return NOT_CONVEX

            unserved = self._furthest_unserved(vertices, recourse)
            if unserved is None:
                continue
            vertex, response = unserved
            outcome = by_listing(inquiry, vertex[None], self._tolerance)
            if outcome.failing is not None:
                return outcome
            slope = inquiry.operator.slope(vertex, response) * ~inquiry.region.integer
            side = slope @ vertex - response.own_level
            if not np.isfinite(side):
                return Outcome(obstacle="a requirement is undefined for some of its recourse")
            # Whatever the cut, its two sides make up the part. So the proof does not rest on the multipliers.
            beyond = part.with_rows(slope[None], Limits(np.array([side]), np.array([np.inf])))
            within = part.with_rows(slope[None], Limits(np.array([-np.inf]), np.array([side])))
            parts += [(within, recourse), (beyond, None)]
        return Outcome()

    def _furthest_unserved(self, vertices: Array, recourse: Array) -> tuple[Array, Response] | None:
        """Return the highest of the vertices that fail with the integers of this recourse, and the response there."""
        inquiry = self._inquiry
        unserved = []
        for vertex in vertices:
            response = inquiry.operator.local(vertex, recourse)
            if inquiry.judged(vertex, response, keeps_integers=True).excess > self._tolerance:
                unserved.append((vertex, response))
        return max(unserved, key=lambda pair: pair[1].level, default=None)


def _with_rows_as_bounds(polytope: QuadraticProgram) -> QuadraticProgram:
    """Turn each row that has one free variable into its bounds, so that an entry that is switched off is fixed.

    Bounds that would cross meet instead, and their rows stay to decide whether the polytope is empty.
    """
    A = polytope.A.toarray()
    lower, upper = np.array(polytope.bounds)
    is_free = lower < upper
    limits = polytope.row_limits.minus(A @ np.where(is_free, 0.0, lower))
    free_part = A * is_free
    is_single = np.count_nonzero(free_part, axis=1) == 1
    rows, places = np.nonzero(free_part * is_single[:, None])
    sides = np.sort(np.array(limits.at(rows)) / A[rows, places], axis=0)
    np.maximum.at(lower, places, sides[0])
    np.minimum.at(upper, places, sides[1])
    is_kept = ~is_single
    is_kept[rows] = (lower > upper)[places]
    bounds = Limits(*np.clip([np.minimum(lower, upper), upper], *polytope.bounds))
    return polytope.within(bounds.followed_by(polytope.row_limits)).part(slice(None), is_kept)
