"""The set of cases at one design."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from sensbilevel.numerics.arrays import Array, rounded
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import QuadraticProgram, linear_program
from sensbilevel.numerics.tolerances import EXACT, FEASIBLE, ROUNDING
from sensbilevel.robust.sets import boxes, listing, samples
from sensbilevel.robust.sets.description import Description
from sensbilevel.robust.sets.extremes import Extremes
from sensbilevel.robust.sets.forms import Ellipsoid
from sensbilevel.runtime import clock
from sensbilevel.solvers.scip import optimise
from sensbilevel.solvers.spatial.model import SpatialModel
from sensbilevel.solvers.spatial.program import SpatialProgram

MEMBERSHIP = FEASIBLE  # A member may miss a row of the set by this share of the row's terms.
STEEPEST = 1e3  # Beside a pole, a row's terms count only up to this multiple of their usual size.
TYPICAL_POINTS = 9  # That size is the median over so many points of the box.
MOST_SIDES_BY_LP = 30  # With more variables than this, only the open sides of the box are found by LPs.
ENOUGH = 0.25  # If a smaller share of the samples of the box is in the set, members are sought by other means.
SOUGHT_MEMBERS = 8  # An engine then finds so many, and one more for each `SAMPLES_PER_SOUGHT` samples that are wanted.
SAMPLES_PER_SOUGHT = 64  # An engine takes about as long for one member as so many samples do.
MOST_SOUGHT = 128  # But it is never asked for more than these.
FEASIBILITY_NODES = 2000  # SCIP gets so many nodes to find a member or to show that there is none.


class Region:
    """The cases within their bounds that meet the set's rows at this design. Each fact is found once, on first use.

    A case at which a row of the set is undefined is no member. Arrays of points have a row for each.
    """

    def __init__(self, description: Description, design: Array) -> None:
        self.description = description
        self.design = design
        self.integer = description.integer
        self._samples: dict[int, Array] = {}
        self._vertices: dict[int, Array | None] = {}
        self._whole_points: dict[int, Array | None] = {}

    # Membership

    def contains(self, values: Array) -> bool:
        """Whether this case is in the set."""
        return bool(self.members(values[None])[0])

    def members(self, points: Array) -> Array:
        """Mark the points that are in the set. Bounds and integrality must hold exactly, and rows to `MEMBERSHIP`."""
        description = self.description
        lower, upper = description.bounds
        is_member = ((points >= lower) & (points <= upper) & np.isfinite(points)).all(axis=1)
        is_member &= (points[:, self.integer] % 1 == 0).all(axis=1)
        if description.row_count:
            places = np.flatnonzero(is_member)
            excess = description.values(self.design, points[places])
            excess[:, description.inequality_count :] = np.abs(excess[:, description.inequality_count :])
            misses = ~(excess <= 0).all(axis=1)
            if misses.any():
                places = places[misses]
                is_member[places] = (excess[misses] <= self.play(points[places])).all(axis=1)
        return is_member

    def meets_inequalities(self, points: Array) -> Array:
        """Mark the points at which the set's inequalities hold with no tolerance at all."""
        inequalities = self.description.values(self.design, points)[:, : self.description.inequality_count]
        return np.asarray((inequalities <= 0).all(axis=1))

    def play(self, points: Array) -> Array:
        """Return by how much each row may be missed at each point.

        The design and the integers are exact, so their terms, which may hold a big M, count only by their rounding. An
        entry at zero has no term, but an engine leaves it a rounding error of its box.
        """
        return np.fmin(self._uncapped_play(points), self._largest_play)

    def _uncapped_play(self, points: Array) -> Array:
        widths = np.minimum(self.outer_box.upper - self.outer_box.lower, 1.0)
        terms = np.nan_to_num(self.description.terms(np.append(self.design, widths), points), posinf=0.0)
        continuous, exact, slopes = np.split(terms, 3, axis=1)
        return MEMBERSHIP * continuous + EXACT * slopes + ROUNDING * exact

    @cached_property
    def _largest_play(self) -> Array:
        description = self.description
        largest = np.full(description.row_count, np.inf)
        if not description.is_affine.all():
            points = samples.in_box(self.outer_box, self.integer, self.anchor, TYPICAL_POINTS)
            usual = self._uncapped_play(points) + MEMBERSHIP * np.abs(description.values(self.design, points))
            typical = np.median(np.nan_to_num(usual, nan=MEMBERSHIP), axis=0)
            largest = np.where(description.is_affine | (typical == 0), np.inf, STEEPEST * typical)
        return largest

    # Matrix forms

    @cached_property
    def relaxation(self) -> QuadraticProgram:
        """A polyhedron that contains the set. Its variables are the case, followed by auxiliaries for any kinks."""
        description = self.description
        linear = description.linear
        A, offsets = self._coefficients
        is_defined = self._is_defined
        limits = description.bounds.followed_by(linear.bounds).followed_by(linear.limits.minus(offsets).at(is_defined))
        integer = np.append(self.integer, np.zeros(len(linear.bounds.lower), bool))
        return linear_program(np.zeros(len(integer)), A if is_defined.all() else A[is_defined], limits, integer)

    @cached_property
    def _coefficients(self) -> tuple[Any, Array]:
        return self.description.linear.rows.at(self.design)

    @cached_property
    def _is_defined(self) -> Array:
        """Which of the linear rows have finite coefficients at this design."""
        A, offsets = self._coefficients
        return np.isfinite(offsets + A @ np.ones(A.shape[1]))

    @property
    def is_polyhedral(self) -> bool:
        """Whether the `relaxation` is the set itself."""
        return self.description.linear.is_exact and bool(self._is_defined.all())

    @property
    def polyhedron(self) -> QuadraticProgram | None:
        """The set as a program in the case alone, with zero cost, or None unless all its rows are affine."""
        return self.relaxation if self.is_polyhedral and self.relaxation.size == self.description.size else None

    @cached_property
    def is_box(self) -> bool:
        """Whether no row couples two entries, so that the set, unless it is empty, is its box."""
        return self.polyhedron is not None and bool((np.diff(self.relaxation.A.indptr) <= 1).all())

    @cached_property
    def ellipsoids(self) -> list[Ellipsoid]:
        """The ellipsoids that single rows describe. Each contains the set."""
        if self.is_polyhedral:
            return []
        found = (row.ellipsoid(self.design) for row in self.description.quadratic_rows)
        return [ellipsoid for ellipsoid in found if ellipsoid is not None]

    def extremes(self) -> Extremes:
        """Return a new solver for linear functions over the `relaxation`."""
        return Extremes(self.relaxation, self.outer_box)

    @cached_property
    def has_switches(self) -> bool:
        """Whether a linear row ties continuous entries to integers, as one with a big M does.

        A move of the integers alone then leaves the set or gains nothing, and a move of the others stays confined.
        """
        if self.integer.all() or not self.integer.any():
            return False
        magnitudes = abs(self.relaxation.A)
        integer = self.relaxation.integer
        return bool(((magnitudes @ integer > 0) & (magnitudes @ ~integer > 0)).any())

    def furthest(self, slope: Array) -> Array | None:
        """Return a member at or near the point of the `relaxation` that lies furthest along this slope, or None."""
        if not (np.isfinite(slope).all() and slope.any()):
            return None
        extreme = self.extremes().furthest(slope)
        return self.nearest(extreme.point) if extreme.status == "optimal" else None

    # Boxes

    @cached_property
    def _propagated(self) -> Limits:
        return boxes.propagated(self.relaxation).at(slice(self.description.size))

    @cached_property
    def outer_box(self) -> Limits:
        """A box around the set that costs little. Its sides never cross, even if the set is empty."""
        bounds = boxes.whole_box(self.description.bounds, self.integer)
        lower, upper = self._propagated
        box = Limits(np.clip(np.minimum(lower, upper), *bounds), np.clip(np.maximum(lower, upper), *bounds))
        for ellipsoid in self.ellipsoids:
            box = ellipsoid.narrowed(box)
        return self._whole(box)

    @cached_property
    def box(self) -> Limits:
        """A tight box around the set. A side is infinite if the set is open there, or if nothing showed it closed."""
        box = self.outer_box
        description = self.description
        if self.is_box:
            return box
        if self.relaxation.A.nnz:
            is_wanted = np.isinf(box.upper - box.lower) | (description.size <= MOST_SIDES_BY_LP)
            whole = box.followed_by(self.relaxation.bounds.at(slice(description.size, None)))
            box = boxes.by_linear_programs(self.relaxation, whole, np.flatnonzero(is_wanted)).at(
                slice(description.size)
            )
        is_explained = self.is_polyhedral or len(self.ellipsoids) == np.count_nonzero(~description.is_affine)
        if not is_explained and description.tape is not None:
            sides = np.array(self._spatial_program(box).box).T
            sides += EXACT * np.abs(sides) * [[-1], [1]]  # Its change of units rounds even the sides that it keeps.
            box = Limits(*np.clip(sides, *box))
        return self._whole(box)

    def _whole(self, box: Limits) -> Limits:
        lower, upper = boxes.whole_box(box, self.integer)
        return Limits(np.minimum(lower, upper), upper)

    @cached_property
    def anchor(self) -> Array:
        """The point of the `outer_box` that is nearest to the start of the case. It need not be a member."""
        return np.clip(rounded(self.description.start, self.integer), *self.outer_box)

    @cached_property
    def units(self) -> Array:
        """A positive length for each entry: the width of the box or, if that is open or nil, the anchor's size."""
        widths = self.box.upper - self.box.lower
        return np.where(np.isfinite(widths) & (widths > 0), widths, np.where(self.anchor, np.abs(self.anchor), 1.0))

    def _spatial_program(self, box: Limits) -> SpatialProgram:
        description = self.description
        assert description.tape is not None
        limits = box.followed_by(description.limits)
        units = boxes.engine_units(box, self.integer)
        return SpatialProgram(description.tape, self.design, limits, units, math.inf, integer=self.integer)

    # Lists of members

    def whole_points(self, most: int) -> Array | None:
        """Return all members, or None unless each entry is an integer or fixed and there are at most so many."""
        if most not in self._whole_points:
            box = self.outer_box
            points = None
            if (self.integer | (box.lower == box.upper)).all():
                points = listing.whole_points(self.relaxation, box if np.isfinite(box).all() else self.box, most)
            if points is not None:
                points = points[self.members(points)]
            self._whole_points[most] = points if points is not None and len(points) <= most else None
        return self._whole_points[most]

    def vertices(self, most: int) -> Array | None:
        """Return all vertices, or None unless the set is a bounded polyhedron without integers that has few."""
        if most not in self._vertices:
            self._vertices[most] = self._listed_vertices(most)
        return self._vertices[most]

    def _listed_vertices(self, most: int) -> Array | None:
        polyhedron = self.polyhedron
        if polyhedron is None or self.integer.any():
            return None
        box = self.outer_box
        if self.is_box:
            points = listing.corners(box, most) if np.isfinite(box).all() else None
            return None if points is None else points[self.members(points)]
        if not np.isfinite(self.box).all():
            return None
        # A side that only repeats what the rows imply would split a vertex in two. So it is moved well out.
        widths = self.box.upper - self.box.lower
        bounds = self.description.bounds
        wider = Limits(*np.clip([self.box.lower - widths, self.box.upper + widths], *bounds))
        coupling = np.diff(polyhedron.A.indptr) > 1
        single = boxes.propagated(polyhedron.part(slice(None), ~coupling))
        wider = Limits(np.maximum(wider.lower, single.lower), np.minimum(wider.upper, single.upper))
        points = listing.vertices(polyhedron.A[coupling].toarray(), polyhedron.row_limits.at(coupling), wider, most)
        return points if points is not None and len(points) and self.members(points).all() else None

    def samples(self, count: int) -> Array:
        """Return about so many seeded members, which cover the set and its boundary. There may be none."""
        if count not in self._samples:
            points = self.whole_points(count)
            self._samples[count] = self._drawn(count) if points is None else points
        return self._samples[count]

    def _drawn(self, count: int) -> Array:
        points = samples.in_box(self.box, self.integer, self.anchor, count)
        is_member = self.members(points)
        members = points[is_member]
        outside = points[~is_member]
        if not len(outside):
            return samples.distinct(members)
        if self.has_switches:
            members = np.vstack([members, *self._ends_of_axes(count)])
        if len(members) < ENOUGH * count:
            wanted = min(SOUGHT_MEMBERS + count // SAMPLES_PER_SOUGHT, MOST_SOUGHT)
            members = samples.distinct(np.vstack([members, self._sought(outside, wanted)]))
            if not len(members):
                return members
            members = samples.walked(members, self.integer, self.members, count // 2)
        if self.description.inequality_count == self.description.row_count:
            outside = outside[: count // 4]
            members = np.vstack([members, samples.towards_boundary(members, outside, self.integer, self.members)])
        return samples.distinct(members)

    def _ends_of_axes(self, count: int) -> list[Array]:
        """Return the members at which a continuous entry is least or greatest, with the integers that this takes."""
        places = np.flatnonzero(~self.integer)
        axes = np.eye(len(self.integer))[places[: min(count, MOST_SOUGHT) // 2]]
        ends = [self.furthest(sign * axis) for axis in axes for sign in (1, -1)]
        return [end for end in ends if end is not None]

    def _sought(self, outside: Array, count: int) -> Array:
        """Return members that engines find: extreme points of a polyhedron, or else those nearest to these points."""
        size = self.description.size
        generator = np.random.default_rng(3)
        slopes = generator.standard_normal((count, size)) / self.units
        found = [self.anchor]
        for ellipsoid in self.ellipsoids:
            points = np.tile(self.anchor, (count + 1, 1))
            points[:, ellipsoid.places] = ellipsoid.furthest(np.vstack([slopes, np.zeros(size)]))
            found += list(np.clip(rounded(points, self.integer), *self.box))
        if self.is_polyhedral or (self.integer.any() and self.relaxation.A.nnz):
            extremes = self.extremes()
            for slope in [np.zeros(size), *slopes]:
                extreme = extremes.furthest(slope)
                if extreme.status == "infeasible":
                    return np.zeros((0, size))
                if extreme.status == "optimal":
                    found.append(extreme.point)
            outside = np.vstack([found, outside])
        points = np.array(found)
        points = points[self.members(points)]
        if len(points) < count // 2:
            spaced = outside[np.linspace(0, len(outside) - 1, count).astype(int)]
            nearest = [self.nearest(point) for point in spaced]
            points = np.vstack([points, *(point for point in nearest if point is not None)])
        if not len(points) and self._by_scip[0] is not None:
            points = self._by_scip[0][None]
        return points

    def nearest(self, values: Array) -> Array | None:
        """Return this point if it is a member. Otherwise return a member near it with its integers, or None."""
        start = np.clip(rounded(values, self.integer), *self.box)
        if self.contains(start):
            return start
        if self.integer.all() or self.is_box:
            return None
        for end in self.description.projection.ends(self.design, start, self.units, self.with_integers_of(start)):
            if self.contains(end.point):
                return end.point
        return None

    def with_integers_of(self, values: Array) -> Limits:
        """Return the bounds of the case with its integers held at these values."""
        places = np.flatnonzero(self.integer)
        return self.description.bounds.holding(places, values[places])

    # Emptiness

    @cached_property
    def member(self) -> Array | None:
        """One member, or None if none was found."""
        if self.contains(self.anchor):
            return self.anchor
        found = self.samples(SAMPLES_PER_SOUGHT)
        return found[0] if len(found) else None

    @cached_property
    def is_empty(self) -> bool:
        """Whether the set is proved to be empty. A set with no `member` and no such proof is undecided."""
        if self.member is not None or self._is_undefined:
            return False
        if (self._propagated.lower > self._propagated.upper).any() or self.whole_points(SAMPLES_PER_SOUGHT) is not None:
            return True
        if self.relaxation.A.nnz and self.extremes().furthest(np.zeros(self.description.size)).status == "infeasible":
            return True
        return self._by_scip[1]

    @cached_property
    def _is_undefined(self) -> bool:
        """Whether a row seems undefined at this design whatever the case, which is a fault and no emptiness."""
        points = samples.in_box(self.outer_box, self.integer, self.anchor, SAMPLES_PER_SOUGHT)
        return bool(np.isnan(self.description.values(self.design, points)).all(axis=0).any())

    @cached_property
    def _by_scip(self) -> tuple[Array | None, bool]:
        """A member that SCIP finds, or None, and whether it shows that there is none."""
        if self.description.tape is None or self.is_polyhedral or self._is_undefined:
            return None, False
        program = self._spatial_program(self.box)
        model = SpatialModel(program.algebra, program.variables, program.objective, 1.0, program.rows)
        model.scip.setParams({"limits/totalnodes": FEASIBILITY_NODES, "limits/solutions": 1})
        run = optimise(model.scip)
        clock.check()
        point = model.new_point(math.inf)
        return (None, run.ending == "infeasible") if point is None else (self.nearest(point), False)
