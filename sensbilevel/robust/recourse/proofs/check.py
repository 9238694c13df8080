"""Whether an affine rule for the recourse meets the requirements in a whole box of cases.

The recourse is r = r0 + K (u - c) + Y s for the case u in a box with centre c. Y is a right inverse of the equalities'
Jacobian, and s lies in a small box that the map s -> s - h(u, r) takes into itself. By Brouwer's theorem some s then
solves the equalities h = 0, which is Krawczyk's test. Affine arithmetic bounds that map and the inequalities.
"""

from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import CANCELLED, EXACT, ROUNDING, TOLERANCE
from sensbilevel.robust.recourse.inquiry import Inquiry
from sensbilevel.robust.recourse.proofs.affine import CONTINUOUS, MAY_BE_UNDEFINED, Form
from sensbilevel.robust.recourse.proofs.enclosures import Enclosures, Linearised

SLACK = 2.0  # A proof allows so many tolerances, since the design may use up one.
INFLATION = 2.0  # The box of s is so many times the residual of the equalities, which leaves room for their curvature.
LEAST_ROOM = 1e-4  # In its unit. A variable at its bound takes part in a correction as if it had this much room.
DEPENDENT = 1e-10  # A singular value below this share of the largest marks equalities that depend on the others.
NEWTON_STEPS = 2  # These bring an inherited rule back onto the equalities.
LARGEST_CORRECTION = 1e3  # In a row's unit. A larger one has no hope, and could overflow.
ADRIFT = 0.1  # A rule has lost the equalities if it misses them at the centre by this share of their variation.
FAR_OFF = 1e100  # This stands for an infinite error, so that its product with zero is zero.


@dataclass
class Boxes:
    """Boxes of cases, each with a rule. All is in the user's units, and the first axis counts the boxes.

    Attributes:
        recourse, gains: r0 and K.
        multipliers: For each of the `Check.linearised` inequalities, those of the set's rows.
        allowed: By how much each of the `linearised` rows may be violated.
        priority: How far the parent's bound was from a proof.
    """

    lower: Array
    upper: Array
    recourse: Array
    gains: Array
    multipliers: Array
    allowed: Array
    priority: Array

    def __len__(self) -> int:
        return len(self.lower)

    @property
    def centres(self) -> Array:
        """The middle of each box."""
        return (self.lower + self.upper) / 2

    @property
    def radii(self) -> Array:
        """Half the width of each box."""
        return (self.upper - self.lower) / 2

    def at(self, places: Array) -> "Boxes":
        """Return a copy of these boxes."""
        return Boxes(*(getattr(self, field.name)[places] for field in fields(self)))

    def followed_by(self, other: "Boxes") -> "Boxes":
        """Return these boxes and the others."""
        return Boxes(*(np.concatenate([getattr(self, one.name), getattr(other, one.name)]) for one in fields(self)))


class Finding(NamedTuple):
    """What the check shows of each box. The rows are the inequalities and the bounds of the recourse, in their units.

    Attributes:
        is_covered: Whether every member of the set in the box has a recourse.
        linear: How far each row's linear model under the rule goes beyond the tolerance, if the row fails.
        remainder: What the row's curvature and the equalities add to that.
        unsolved: How far the equalities may be from holding, if the corrections fail to solve them.
        is_adrift: Whether the rule has lost the equalities.
        blame: How much each entry of the case adds to the bounds that fail.
    """

    is_covered: Array
    linear: Array
    remainder: Array
    unsolved: Array
    is_adrift: Array
    blame: Array


class Check:
    """The check at one design.

    Attributes:
        inequalities, equalities, set_rows: Where each kind stands among the `linearised` rows. The finite bounds of the
            recourse count as inequalities.
        units: The unit of each of those rows.
        bounded: The variable of each such bound.
        is_free: Which entries of the recourse a rule may move.
    """

    def __init__(self, inquiry: Inquiry, enclosures: Enclosures, tolerance: float) -> None:
        rows = inquiry.rows
        constraint = rows.constraint
        self._rows = rows
        self._design = inquiry.design
        self._requirements = inquiry.requirements
        self._enclosures = enclosures
        self._tolerance = tolerance
        self._bounds = rows.bounds
        self._all_bounds = inquiry.region.box.followed_by(rows.bounds)
        self._size = constraint.case.size
        self._recourse_units = inquiry.units.recourse
        self._is_set_equality = constraint.set_rows.is_equality
        self.is_free = ~rows.integer & (rows.bounds.lower < rows.bounds.upper)

        sides = np.append(-rows.bounds.lower, rows.bounds.upper)
        closed = np.flatnonzero(np.isfinite(sides) & np.tile(self.is_free, 2))
        count = len(self.is_free)
        self.bounded = closed % count
        self._sides = sides[closed]
        self._normals = np.zeros((len(closed), self._size + count))
        self._normals[np.arange(len(closed)), self._size + self.bounded] = np.where(closed < count, -1.0, 1.0)

        first_bound = rows.count + constraint.set_rows.size
        self.inequalities = np.append(np.flatnonzero(~rows.is_equality), first_bound + np.arange(len(closed)))
        self.equalities = np.flatnonzero(rows.is_equality)
        self.set_rows = np.arange(rows.count, first_bound)
        self.units = np.concatenate(
            [inquiry.units.rows, np.ones(len(self.set_rows)), self._recourse_units[self.bounded]]
        )

    def linearised(self, cases: Array, recourse: Array) -> Linearised:
        """Return the requirements, the set's rows and the bounds of the recourse at these points."""
        points = np.hstack([cases, recourse])
        values, slopes = self._enclosures.at(self._design, points)
        count = len(points)
        return Linearised(
            np.hstack([values, points @ self._normals.T - self._sides]),
            np.concatenate([slopes, np.broadcast_to(self._normals, (count, *self._normals.shape))], axis=1),
        )

    def allowed(self, case: Array, recourse: Array) -> Array:
        """Return by how much each row may be violated around this point.

        A bound's size is found like a row's. It is less where a steep row would turn its excess into a violation.
        """
        _, sizes = self._requirements.evaluate(self._design, case, recourse)
        terms = np.maximum(np.abs(self._sides), self._recourse_units[self.bounded])
        of_bounds = np.maximum(np.minimum(terms, 1.0), terms * CANCELLED / TOLERANCE)
        slopes = self._rows.in_recourse(self._design, case, recourse).tocoo()
        steepest = np.zeros(len(recourse))
        np.fmax.at(steepest, slopes.col, np.abs(slopes.data) / sizes[slopes.row])
        of_bounds /= np.clip(steepest[self.bounded] * of_bounds, 1.0, FAR_OFF)
        return SLACK * self._tolerance * np.concatenate([sizes, np.zeros(len(self.set_rows)), of_bounds])

    def follow_equalities(self, boxes: Boxes) -> None:
        """Change each rule as little as makes it meet the equalities at the centre, to first order."""
        for _ in range(NEWTON_STEPS if len(self.equalities) else 0):
            values, slopes = self.linearised(boxes.centres, boxes.recourse)
            values = np.nan_to_num(values[:, self.equalities], posinf=0.0, neginf=0.0)
            slopes = np.nan_to_num(slopes[:, self.equalities], posinf=0.0, neginf=0.0)
            mixing, inverse = self._right_inverse(boxes, slopes)
            drift = slopes[:, :, : self._size] + slopes[:, :, self._size :] @ boxes.gains
            boxes.recourse = boxes.recourse - _times(inverse @ mixing, values)
            boxes.gains = boxes.gains - inverse @ mixing @ drift

    def __call__(self, boxes: Boxes) -> Finding:
        at_centre = self.linearised(boxes.centres, boxes.recourse)
        allowed = boxes.allowed
        rows, equalities_hold, blame = self._with_equalities_solved(boxes, at_centre, allowed)

        # Within the set, each inequality is at most itself less a multiple of the set's rows.
        places = self.inequalities
        allowed = allowed[:, places]
        units = self.units[places]
        multipliers = boxes.multipliers
        rises = np.abs(self._less_set_rows(multipliers, rows.slopes))
        errors = rows.errors[:, places] + np.abs(multipliers) @ rows.errors[:, self.set_rows]
        centres = self._less_set_rows(multipliers, rows.centre[:, :, None])[:, :, 0]
        bound = np.fmin(centres + (rises + errors).sum(axis=2), rows.highest[:, places])
        bound[rows.flaw[:, places] == MAY_BE_UNDEFINED] = FAR_OFF
        holds = bound <= allowed

        size = self._size
        slopes = self._less_set_rows(multipliers, at_centre.slopes)
        linear_rises = np.abs(slopes[:, :, :size] + slopes[:, :, size:] @ boxes.gains) * boxes.radii[:, None]
        linear = self._less_set_rows(multipliers, at_centre.values[:, :, None])[:, :, 0] + linear_rises.sum(axis=2)
        # A rule trades one row against another. So where it falls short, each row with little room shares the blame.
        excess = (linear - allowed) / units
        shortfall = np.where(holds, 0.0, excess).max(axis=1, initial=0.0, keepdims=True)
        shares = np.nan_to_num(shortfall / np.maximum(shortfall, shortfall - excess)) ** 2
        of_rows = errors[:, :, :size] * ~holds[:, :, None] + linear_rises * shares[:, :, None]
        unsolved = np.where(equalities_hold, 0.0, blame.sum(axis=1))
        residuals = np.abs(at_centre.values / self.units)[:, self.equalities].sum(axis=1)
        return Finding(
            is_covered=self._is_outside(rows) | (holds.all(axis=1) & equalities_hold),
            linear=np.where(holds, 0.0, excess),
            remainder=np.fmin(np.maximum(bound - linear, 0.0) / units, FAR_OFF),
            unsolved=unsolved,
            is_adrift=~equalities_hold & ~(residuals <= ADRIFT * unsolved),
            blame=blame + (of_rows / units[:, None]).sum(axis=1),
        )

    def _with_equalities_solved(self, boxes: Boxes, at_centre: Linearised, allowed: Array) -> tuple[Form, Array, Array]:
        """Return the rows over each box with its corrections, whether those solve the equalities, and the blame."""
        places = self.equalities
        size = self._size
        mixing, inverse = self._right_inverse(boxes, at_centre.slopes[:, places])
        is_solved = inverse.any(axis=1)

        def residuals(rows: Form, corrections: Array) -> Array:
            """Return a bound on |M h - s|."""
            slopes = mixing @ rows.slopes[:, places]
            slopes[:, :, size:] -= corrections[:, None] * np.eye(len(places))
            spreads = np.abs(slopes) + np.abs(mixing) @ rows.errors[:, places]
            return np.abs(_times(mixing, rows.centre[:, places])) + spreads.sum(axis=2)

        corrections = np.zeros(is_solved.shape)
        rows = self._enclosed(boxes, 0 * inverse)
        if len(places):
            corrections = is_solved * (INFLATION * np.fmin(residuals(rows, corrections), LARGEST_CORRECTION) + EXACT)
            rows = self._enclosed(boxes, inverse * corrections[:, None])
        least_allowed = (allowed / self.units)[:, places].min(axis=1, initial=np.inf, keepdims=True)
        holds = residuals(rows, corrections) <= np.where(is_solved, corrections, least_allowed)
        holds &= rows.flaw[:, places] == CONTINUOUS
        spreads = (np.abs(rows.slopes) + rows.errors)[:, places, :size] / self.units[places, None]
        return rows, np.asarray(holds.all(axis=1)), spreads.sum(axis=1)

    def _less_set_rows(self, multipliers: Array, matrices: Array) -> Array:
        of_set = np.nan_to_num(matrices[:, self.set_rows], posinf=0.0, neginf=0.0)
        return matrices[:, self.inequalities] - multipliers @ of_set

    def _is_outside(self, rows: Form) -> Array:
        """Mark the boxes in which some row of the set holds nowhere."""
        places = self.set_rows
        rounding = ROUNDING * np.abs(rows.slopes[:, places]).sum(axis=2)
        is_above = rows.lowest[:, places] > rounding
        is_below = self._is_set_equality & (rows.highest[:, places] < -rounding)
        return (is_above | is_below).any(axis=1)

    def _enclosed(self, boxes: Boxes, corrections: Array) -> Form:
        """Return the `linearised` rows over the boxes. Their e is the offsets of the case, followed by those of s.

        The recourse need be followed only within its bounds, since a rule that leaves them fails on their own rows.
        """
        radii = boxes.radii[:, None]
        of_case = np.dstack([radii * np.eye(self._size), np.zeros((len(boxes), self._size, corrections.shape[2]))])
        slopes = np.hstack([of_case, np.dstack([boxes.gains * radii, corrections])])
        centres = np.hstack([boxes.centres, boxes.recourse])
        rows = self._enclosures.over(self._design, centres, slopes, self._all_bounds)

        centre = centres @ self._normals.T - self._sides
        of_bounds = self._normals @ slopes
        unknown = np.full(centre.shape, np.inf)
        bounds = Form(centre, of_bounds, 0 * of_bounds, -unknown, unknown, np.full(centre.shape, CONTINUOUS))
        errors = np.fmin(rows.errors, FAR_OFF)
        errors[:, self.set_rows] += FAR_OFF * (rows.flaw[:, self.set_rows, None] == MAY_BE_UNDEFINED)
        return Form(*(np.hstack(parts) for parts in zip(rows._replace(errors=errors), bounds)))

    def _right_inverse(self, boxes: Boxes, slopes: Array) -> tuple[Array, Array]:
        """Return the matrices M and Y with which M J Y is the identity, but for the equalities that depend on others.

        M scales the equalities, and rotates them only to set the dependent ones apart. Y has zeros for those. It moves
        each variable in proportion to its room.
        """
        count = len(self.equalities)
        units = self._recourse_units
        room = np.minimum(boxes.recourse - self._bounds.lower, self._bounds.upper - boxes.recourse) / units
        weights = np.clip(np.nan_to_num(room), LEAST_ROOM, 1.0) * units * self.is_free
        scaling = np.diag(1 / self.units[self.equalities])
        jacobians = np.nan_to_num(scaling @ slopes[:, :, self._size :] * weights[:, None], posinf=0.0, neginf=0.0)
        if not count:
            return np.zeros((len(boxes), 0, 0)), np.zeros((len(boxes), len(units), 0))
        rotations, singular_values, _ = np.linalg.svd(jacobians)
        is_independent = np.zeros((len(boxes), count), bool)
        is_independent[:, : singular_values.shape[1]] = singular_values > DEPENDENT * singular_values[:, :1]
        has_full_rank = np.reshape(is_independent.all(axis=1), (-1, 1, 1))
        rotations = np.where(has_full_rank, np.eye(count), rotations.transpose(0, 2, 1))
        inverse = np.linalg.pinv(rotations @ jacobians * is_independent[:, :, None], DEPENDENT)
        return rotations @ scaling, weights[:, :, None] * inverse * is_independent[:, None]


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("bij,bj->bi", matrices, vectors)
