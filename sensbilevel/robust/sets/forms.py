"""Rows that are affine or quadratic in the case. Their coefficients may be any functions of the design."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.symbolic.evaluation import buffered, passing_jacobian
from sensbilevel.symbolic.tape import SMOOTH, Tape, named, operations_on

LEAST_PIVOT = 1e-5  # In the Cholesky factor of a matrix with unit diagonal. Below it, an inverse has under six digits.
LEAST_SHIFT = 1e-20  # A multiplier that is nearer to its least value, relative to the slope, is at that value.
BISECTIONS = 60  # These resolve the logarithm of that distance to rounding.
_NORMS = named("NORM2 NORMF")


def rough_rows(rows: Any, case: Any, design: Any) -> Array:
    """Mark the rows in which a step, a kink or a call acts on the case. Derivatives do not give those away."""
    count = rows.numel()
    if not count or operations_on(rows, case, design) <= SMOOTH:
        return np.zeros(count, bool)
    if not isinstance(case, ca.SX):
        return np.ones(count, bool)
    tape = Tape(rows, case, design)
    found = tape.replay(
        [False] * case.numel(),
        [False] * tape.parts.numel(),
        lambda value: False,
        lambda operation, *operands: operation not in SMOOTH or any(operands),
    )
    return np.array(found, bool)


def affine_rows(rows: Any, case: Any, design: Any) -> Array:
    """Mark the rows that are affine in the case."""
    if not rows.numel():
        return np.zeros(0, bool)
    is_curved = np.array(ca.which_depends(rows, case, 2, True), bool)
    return ~(is_curved | rough_rows(rows, case, design))


class AffineRows:
    """Rows of the form A(design) case + b(design)."""

    def __init__(self, rows: Any, case: Any, design: Any) -> None:
        rows = ca.densify(rows)
        self._offsets = buffered([design, case], [rows])
        self._slopes, self._pattern = passing_jacobian(rows, case, [design, case])

    def at(self, design: Array) -> tuple[Any, Array]:
        """Return the sparse matrix A and the vector b. The case stays at zero in both buffers."""
        matrix = self._pattern(self._slopes(design)[0]).tocsr()
        matrix.eliminate_zeros()
        return matrix, self._offsets(design)[0].copy()


class Ellipsoid(NamedTuple):
    """The cases whose entries u at `places` have (u - centre)' shape^-1 (u - centre) <= 1. The others are free."""

    places: Array
    centre: Array
    shape: Array

    def narrowed(self, box: Limits) -> Limits:
        """Return the part of the box that lies within the ellipsoid's own."""
        reach = np.sqrt(self.shape.diagonal())
        lower = box.lower.copy()
        upper = box.upper.copy()
        lower[self.places] = np.clip(self.centre - reach, lower[self.places], upper[self.places])
        upper[self.places] = np.clip(self.centre + reach, lower[self.places], upper[self.places])
        return Limits(lower, upper)

    def furthest(self, slopes: Array) -> Array:
        """Return the entries at `places` of the point that maximises each row of `slopes` times the case."""
        directions = slopes[:, self.places] @ self.shape
        lengths = np.sqrt((directions * slopes[:, self.places]).sum(axis=1, keepdims=True))
        return self.centre + directions / np.where(lengths > 0, lengths, 1.0)


class QuadraticRow:
    """An inequality q(case, design) <= 0 whose q is quadratic in the case."""

    def __init__(self, row: Any, gradient: Any, case: Any, design: Any) -> None:
        self._value = buffered([design, case], [ca.densify(row)])
        self._gradient = AffineRows(gradient, case, design)

    @classmethod
    def of(cls, row: Any, case: Any, design: Any) -> "QuadraticRow | None":
        """Return the row, if it is quadratic or limits a Euclidean norm."""
        row = _squared(row, case)
        if rough_rows(row, case, design).any():
            return None
        gradient = ca.gradient(row, case)
        return None if any(ca.which_depends(gradient, case, 2, True)) else cls(row, gradient, case, design)

    def ellipsoid(self, design: Array) -> Ellipsoid | None:
        """Return the set in which the row holds, or None unless that is an ellipsoid."""
        hessian, slope = self._gradient.at(design)
        places = np.flatnonzero((hessian.getnnz(axis=1) > 0) | (slope != 0))
        H = hessian[places][:, places].toarray()
        if not (len(places) and np.isfinite(H).all() and (H.diagonal() > 0).all()):
            return None
        roots = np.sqrt(H.diagonal())
        scales = np.outer(roots, roots)
        try:
            factor = np.linalg.cholesky(H / scales)
        except np.linalg.LinAlgError:
            return None
        if factor.diagonal().min() < LEAST_PIVOT:
            return None
        inverse = np.linalg.inv(H / scales) / scales
        centre = np.zeros(len(slope))
        centre[places] = -inverse @ slope[places]
        depth = -float(self._value(design, centre)[0][0])
        return Ellipsoid(places, centre[places], 2 * depth * inverse) if 0 <= depth < np.inf else None

    def maximiser(self, design: Array, ellipsoid: Ellipsoid, otherwise: Array) -> Array | None:
        """Return the case in the ellipsoid at which q is largest, or None if q depends on other entries too.

        Those entries are taken from `otherwise`.
        """
        hessian, slope = self._gradient.at(design)
        places = ellipsoid.places
        is_used = (hessian.getnnz(axis=1) > 0) | (slope != 0)
        if is_used.sum() > is_used[places].sum() or not np.isfinite(hessian.sum() + slope.sum()):
            return None
        H = hessian[places][:, places].toarray()
        axes = np.linalg.cholesky(ellipsoid.shape) if ellipsoid.shape.any() else ellipsoid.shape
        point = otherwise.copy()
        point[places] = ellipsoid.centre + axes @ _highest_in_ball(
            axes.T @ H @ axes, axes.T @ (H @ ellipsoid.centre + slope[places])
        )
        return point


def _highest_in_ball(H: Array, g: Array) -> Array:
    """Return the z in the unit ball that maximises z'Hz / 2 + g'z, which is the trust-region subproblem.

    It is (lam - H)^-1 g, for the least lam that is at least zero and every eigenvalue, and keeps z within the ball. If
    lam is then H's largest eigenvalue, that eigenvector takes z on to the boundary.
    """
    curvatures, directions = np.linalg.eigh(H)
    slopes = directions.T @ g
    gaps = max(curvatures[-1], 0.0) - curvatures
    upper = float(np.linalg.norm(slopes)) or 1.0
    lower = LEAST_SHIFT * upper
    for _ in range(BISECTIONS):
        shift = np.sqrt(lower) * np.sqrt(upper)
        if np.linalg.norm(slopes / (gaps + shift)) > 1:
            lower = shift
        else:
            upper = shift
    z = slopes / (gaps + upper)
    if curvatures[-1] > 0:
        z[-1] = np.copysign(np.sqrt(max(1 - z[:-1] @ z[:-1], 0.0)), slopes[-1])
    return directions @ z


def _squared(row: Any, case: Any) -> Any:
    """Rewrite sqrt(q) - r as q - r |r|, which has the same sign. Any other row stays as it is."""
    if row.op() != ca.OP_SUB or ca.depends_on(row.dep(1), case):
        return row
    norm = row.dep(0)
    radius = row.dep(1)
    if norm.op() == ca.OP_SQRT:
        return norm.dep(0) - radius * ca.fabs(radius)
    if norm.op() in _NORMS:
        return ca.sumsqr(norm.dep(0)) - radius * ca.fabs(radius)
    return row
