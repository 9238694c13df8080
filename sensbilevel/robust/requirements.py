"""Whether the requirements hold in one case with one recourse. Every verdict on a case comes down to this."""

import casadi as ca
import numpy as np

from sensbilevel.model.for_all.constraint import RobustConstraint
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import CANCELLED, TOLERANCE
from sensbilevel.robust.cases import Case
from sensbilevel.symbolic.evaluation import Pattern, buffered, inline

LEAST_SIZE = 1e-9  # A row whose terms all vanish still gets this size, so that rounding is no violation.


class Requirements:
    """The requirements of a robust constraint, as numbers.

    A row's *size* is the sum of its terms |v_i d row / d v_i| and of its two sides. An entry of the case or of the
    recourse counts with at least the width of its bounds, up to 1. The size is capped at 1, so that a row holds to the
    tolerance both absolutely and relatively. Only the error of a linear solve in very large terms raises it above 1.
    """

    def __init__(self, constraint: RobustConstraint) -> None:
        design, case, recourse, _, _ = constraint.written()
        _, rows, right_sides = inline(constraint.function, design, case, recourse)
        jacobian = ca.jacobian(rows, ca.vertcat(design, case, recourse))
        self._pattern = Pattern(jacobian)
        self._evaluate = buffered([design, case, recourse], [rows, right_sides, jacobian])
        self._is_equality = constraint.requirements.is_equality
        bounds = constraint.case.bounds.followed_by(constraint.recourse.bounds)
        self._least_magnitudes = np.append(np.zeros(design.numel()), np.minimum(bounds.upper - bounds.lower, 1.0))

    def evaluate(self, design: Array, values: Array, recourse: Array) -> tuple[Array, Array]:
        """Return the value of each row, and its size."""
        rows, right_sides, slopes = self._evaluate(design, values, recourse)
        magnitudes = np.maximum(np.abs(np.concatenate([design, values, recourse])), self._least_magnitudes)
        terms = self._pattern(_finite_magnitudes(slopes)) @ magnitudes
        terms += _finite_magnitudes(right_sides) + _finite_magnitudes(rows + right_sides)
        sizes = np.maximum(np.clip(terms, LEAST_SIZE, 1.0), terms * CANCELLED / TOLERANCE)
        return rows.copy(), sizes

    def case(self, design: Array, values: Array, recourse: Array) -> Case:
        """Return the case with this recourse, which must lie within its bounds."""
        rows, sizes = self.evaluate(design, values, recourse)
        excess = np.where(self._is_equality, np.abs(rows), rows) / sizes
        excess[np.isnan(excess)] = np.inf
        if not self._is_equality.all():  # An equality that is met would hide how much room the inequalities have.
            excess[self._is_equality & (excess <= TOLERANCE)] = -np.inf
        row = int(excess.argmax())
        return Case(values, recourse, row, float(excess[row]))


def _finite_magnitudes(values: Array) -> Array:
    return np.nan_to_num(np.abs(values), posinf=0.0)
