"""Whether the requirements hold in one case with one recourse. Every verdict on a case comes down to this."""

from functools import cached_property

import casadi as ca
import numpy as np

from sensbilevel.model.for_all.constraint import RobustConstraint
from sensbilevel.numerics.arrays import Array, stretches
from sensbilevel.numerics.tolerances import CANCELLED, TOLERANCE
from sensbilevel.robust.cases import Case
from sensbilevel.robust.sets import CaseSet
from sensbilevel.symbolic.evaluation import Pattern, buffered, inline

LEAST_SIZE = 1e-9  # A row whose terms all vanish still gets this size, so that rounding is no violation.
STEEP = 10.0  # Terms in the case beyond this multiple of the others may come from a narrow peak or a loose bound.
LEAST_RECOURSE = 1e-5  # An entry of the recourse counts with at least this share of its width, up to 1.
COARSEST = 1e-3  # Rounding excuses no more than this, or this share of the smaller side. At a pole it would excuse all.


class Requirements:
    """The requirements of a robust constraint, as numbers.

    A row's *size* is the sum of its two sides and of its terms |v_i d row / d v_i|. It is capped at 1, so that a row
    holds to the tolerance both absolutely and relatively. Only the rounding of very large terms raises it above 1.

    A case or a recourse may lie at zero, where it has no term. So an entry counts with the width of its bounds, up to
    1, but only as far as the model shows it to be that large. Their integers are exact, and may carry a big M, so those
    count only by their rounding.
    """

    def __init__(self, constraint: RobustConstraint) -> None:
        design, case, recourse, _, _ = constraint.written()
        _, rows, right_sides = inline(constraint.function, design, case, recourse)
        jacobian = ca.jacobian(rows, ca.vertcat(design, case, recourse))
        self._constraint = constraint
        self._pattern = Pattern(jacobian)
        self._evaluate = buffered([design, case, recourse], [rows, right_sides, jacobian])
        self._is_equality = constraint.requirements.is_equality

        # These are laid out like the Jacobian's columns: the design, the case and the recourse.
        self._of_design, of_case, of_recourse = stretches([design.numel(), case.numel(), recourse.numel()])
        self._of_case = of_case[~np.asarray(constraint.case.integer, bool)]
        self._of_recourse = of_recourse[~np.asarray(constraint.recourse.integer, bool)]
        bounds = constraint.case.bounds.followed_by(constraint.recourse.bounds)
        self._widths = np.append(np.zeros(design.numel()), np.minimum(bounds.upper - bounds.lower, 1.0))

    def evaluate(self, design: Array, values: Array, recourse: Array) -> tuple[Array, Array]:
        """Return the value of each row, and its size."""
        rows, right_sides, slopes = self._evaluate(design, values, recourse)
        rows = rows.copy()
        sides = _finite_magnitudes(np.array([rows + right_sides, right_sides]))
        slopes = _finite_magnitudes(slopes)
        point = np.abs(np.concatenate([design, values, recourse]))
        magnitudes = np.maximum(point, self._widths)

        fixed_terms = sides.sum(axis=0) + self._terms(slopes, point, self._of_design)
        recourse_terms = self._terms(slopes, point, self._of_recourse)
        case_terms = self._terms(slopes, magnitudes, self._of_case)
        usual = STEEP * (fixed_terms + recourse_terms)
        if ((case_terms > usual) & (usual < STEEP)).any():
            case_terms = np.minimum(case_terms, usual + self._swings(design, values, recourse))
        if len(self._of_recourse):
            matching = self._matching_magnitudes(slopes, case_terms + recourse_terms)
            magnitudes = np.clip(matching, np.maximum(point, LEAST_RECOURSE * self._widths), magnitudes)
            recourse_terms = self._terms(slopes, magnitudes, self._of_recourse)
        sizes = np.clip(fixed_terms + case_terms + recourse_terms, LEAST_SIZE, 1.0)

        rounding = CANCELLED * (sides.sum(axis=0) + self._terms(slopes, point, slice(None)))
        rounding = np.minimum(rounding, COARSEST * np.maximum(sides.min(axis=0), 1.0))
        return rows, np.maximum(sizes, rounding / TOLERANCE)

    def case(self, design: Array, values: Array, recourse: Array) -> Case:
        """Return the case with this recourse, which must lie within its bounds."""
        rows, sizes = self.evaluate(design, values, recourse)
        excess = np.where(self._is_equality, np.abs(rows), rows) / sizes
        excess[np.isnan(excess)] = np.inf
        if not self._is_equality.all():  # An equality that is met would hide how much room the inequalities have.
            excess[self._is_equality & (excess <= TOLERANCE)] = -np.inf
        row = int(excess.argmax())
        return Case(values, recourse, row, float(excess[row]))

    def _terms(self, slopes: Array, magnitudes: Array, entries: Array | slice) -> Array:
        """Return each row's sum of slope times magnitude over these entries."""
        pattern = self._pattern
        chosen = np.zeros(len(magnitudes))
        chosen[entries] = magnitudes[entries]
        return np.bincount(pattern.rows, slopes * chosen[pattern.columns], pattern.shape[0]).astype(float)

    def _swings(self, design: Array, values: Array, recourse: Array) -> Array:
        """Return how far each row really moves as the case moves by its magnitude within the set's box."""
        box = self._set.at(design).box
        steps = np.where(self._constraint.case.integer, 0.0, np.maximum(np.abs(values), 1.0))
        points = [values, np.clip(values - steps, *box), np.clip(values + steps, *box)]
        here, *moved = (self._evaluate(design, point, recourse)[0].copy() for point in points)
        return _finite_magnitudes(np.array(moved) - here).max(axis=0)

    def _matching_magnitudes(self, slopes: Array, terms: Array) -> Array:
        """Return for each entry the largest value at which its term would match these terms of one of its rows."""
        pattern = self._pattern
        magnitudes = np.zeros(pattern.shape[1])
        np.maximum.at(magnitudes, pattern.columns, terms[pattern.rows] / np.where(slopes > 0, slopes, np.inf))
        return magnitudes

    @cached_property
    def _set(self) -> CaseSet:
        return CaseSet(self._constraint)


def _finite_magnitudes(values: Array) -> Array:
    return np.where(np.isfinite(values), np.abs(values), 0.0)
