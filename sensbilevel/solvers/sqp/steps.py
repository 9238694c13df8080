"""The steps of the dense SQP. Each is the solution d of a QP, which DAQP finds:

    minimise gradient . d + d'H d / 2   subject to   low <= (d, A d) <= high.

DAQP's tolerances are absolute, so the objective is divided by the least pivot of H.
"""

import math
from typing import NamedTuple

import daqp
import numpy as np

from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.tolerances import ACTIVE, CANCELLED, FEASIBLE, ROUNDING
from sensbilevel.solvers.daqp_codes import INFEASIBLE, NO_CUTOFF, SOLVED, ZERO_TOLERANCE
from sensbilevel.solvers.sqp.convexify import FLAT, Convexified, convexify, least_pivot
from sensbilevel.solvers.sqp.point import DensePoint, Measures

FIRM = 1e-2  # The usual proximal weight of flat directions, as a share of the gradient. It keeps the QP exact.
LIGHT = 1e-9  # The weight falls towards this share while the steps show that it holds the iterates back.
FAINT_CURVATURE = 1e-5  # A Hessian below this share of the proximal weight is ignored.
ILL_SCALED = 1e4  # With a gradient of so many times the least pivot, a verdict of infeasibility may be rounding.
LOOSENINGS = (1e-13, 1e-10)  # A QP is loosened by these in turn where rounding makes a degenerate vertex infeasible.
CORRECTION_RADIUS = 1.1  # A corrected step may be so many times as long as the one that it corrects.
FAINT_VIOLATION = 1e-5  # Below this violation, the rows may be too flat for least squares to see.
SHORT_RESTORATION = 0.1  # An exact step onto such flat rows is trusted only up to this length.


def _solve_qp(H: Array, gradient: Array, A: Array, low: Array, high: Array) -> tuple[Array, Array, int]:
    """Return the step, its multipliers and DAQP's flag. DAQP's early exits and its own proximal term are off."""
    count = len(low)
    step, _, flag, info = daqp.solve(
        H, gradient, A, high, low, np.zeros(count, np.intc),
        primal_tol=CANCELLED, dual_tol=ROUNDING, zero_tol=ZERO_TOLERANCE, progress_tol=-1.0, eps_prox=0.0,
        fval_bound=NO_CUTOFF, iter_limit=50 + 2 * count,
    )  # fmt: skip
    return step, info["lam"], flag


class _ScaledQP(NamedTuple):
    """The matrices of a program that is itself a QP. They last while they are constant and its limits are the same."""

    limits: object
    scale: float
    H: Array
    A: Array
    multiplier_units: Array


class Stepper:
    """Finds steps from the point that was last measured.

    Attributes:
        conflict: after a step of None, whether the reason is that the linearised constraints have no solution.
    """

    def __init__(self, point: DensePoint) -> None:
        self.point = point
        self.conflict = False
        self._identity = np.eye(point.n)
        self._scaled_qp: _ScaledQP | None = None
        self._last_qp: tuple[Array, ...] = ()

    def to_minimum(self, at: Measures) -> tuple[Array, Array, float] | None:
        """For a program that is a strictly convex QP, return the step to its minimum, the multipliers and the scale."""
        point = self.point
        qp = self._scaled_qp
        if qp is None or qp.limits is not point.limits or not point.constant:
            scale = least_pivot(point.H, 0.0)
            qp = _ScaledQP(point.limits, scale, point.H / (scale or 1), point.A.copy(), scale / point.lengths)
            self._scaled_qp = qp
        self.conflict = False
        if not qp.scale > FLAT * at.slope:
            return None
        step, lam, flag = _solve_qp(qp.H, point.gradient / qp.scale, qp.A, point.low, point.high)
        self.conflict = flag in INFEASIBLE
        if flag != SOLVED:
            return None
        return step, lam * qp.multiplier_units, qp.scale

    def hessian(self, slope: float, radius: float, proximal_share: float) -> Convexified:
        """Return the Lagrangian's Hessian, or a positive definite stand-in for it."""
        point = self.point
        least = least_pivot(point.H, slope / max(radius, 1))
        if least:
            return Convexified(point.H, least)
        size = max_norm(point.H.ravel())
        # A gradient that is only rounding, as at a tie between replies, must not move the point.
        weight = proximal_share * slope / max(radius, 1) if max(slope, size) > ROUNDING else 1.0
        if not FAINT_CURVATURE * weight < size < math.inf:
            return Convexified(weight * self._identity, weight, flat=True)
        if point.n == 1:
            return Convexified(size * self._identity, size)
        active = np.logical_or(point.lam, point.lower == point.upper)
        normals = np.concatenate([self._identity, point.A])[active]
        return convexify(point.H, size, normals, active, weight)

    def newton(self, hessian: Convexified, at: Measures, radius: float) -> tuple[Array, Array] | None:
        """Return the SQP step within the trust region, and its multipliers."""
        point = self.point
        scale = hessian.least
        H = hessian.H / scale
        gradient = point.gradient / scale
        A = point.A
        low = point.low
        high = point.high
        step, lam, flag = _solve_qp(H, gradient, A, low, high)

        # A failure may be due to rounding. First try a better conditioned objective, and then looser constraints.
        if flag != SOLVED and (flag not in INFEASIBLE or at.slope > ILL_SCALED * scale):
            scale += FIRM * at.slope
            H = (hessian.H + FIRM * at.slope * self._identity) / scale
            gradient = point.gradient / scale
            step, lam, flag = _solve_qp(H, gradient, A, low, high)
        if flag != SOLVED and at.violation <= FEASIBLE:
            for slack in LOOSENINGS:
                low = np.minimum(low - slack, -slack)
                high = np.maximum(high + slack, slack)
                step, lam, flag = _solve_qp(H, gradient, A, low, high)
                if flag == SOLVED:
                    break
        self.conflict = flag in INFEASIBLE
        if flag != SOLVED:
            return None

        if max_norm(step) > radius:
            confined_step, confined_lam, flag = _solve_qp(H, gradient, A, *self._confined(low, high, radius))
            if flag == SOLVED:
                step = confined_step
                lam = confined_lam
                # The trust region is no constraint of the program, so it gets no multiplier.
                distances_to_bounds = np.where(lam > 0, high, -low)[: point.n]
                lam[: point.n][distances_to_bounds > radius] = 0.0
            elif not point.affine:  # Affine rows are exact at any distance, so they may take the long step.
                return None

        lam *= scale
        if hessian.correction is not None and not lam[~hessian.active].any():
            corrected = lam.copy()
            corrected[hessian.active] += hessian.correction @ step
            keeps_sign = corrected * lam > 0
            lam = np.where(keeps_sign | (point.lower == point.upper), corrected, lam)
        if not point.affine:
            self._last_qp = (H, gradient, A.copy(), point.lengths.copy())
        return step, lam / point.lengths

    def corrected(self, move: Array) -> Array | None:
        """Return the second-order correction of a move to the trial point that was just measured.

        It solves the last QP again, with the rows' true values at that point in place of their predicted ones.
        """
        point = self.point
        H, gradient, A, lengths = self._last_qp
        rescaling = point.lengths / lengths
        predicted = np.concatenate([move, A @ move])
        low = point.low * rescaling + predicted
        high = point.high * rescaling + predicted
        step, _, flag = _solve_qp(H, gradient, A, *self._confined(low, high, CORRECTION_RADIUS * max_norm(move)))
        return step if flag == SOLVED else None

    def restoring(self, at: Measures, radius: float) -> tuple[Array, float]:
        """Return a short step that minimises the linearised violation, and the violation that it predicts."""
        point = self.point
        k, n = point.A.shape
        if at.violation < FAINT_VIOLATION:  # This may be a multiple root.
            step, _, flag = _solve_qp(self._identity, np.zeros(n), point.A, point.low, point.high)
            if flag == SOLVED and max_norm(step) < SHORT_RESTORATION:
                return step, 0.0

        # Minimise |slacks|^2, and with a tiny weight |d|^2, subject to low <= J d + slacks <= high.
        low, high = self._confined(point.low * point.lengths, point.high * point.lengths, radius)
        A = np.eye(n + k)
        A[n:, :n] = point.A * point.lengths[n:, None]
        solution, _, flag = _solve_qp(np.diag([ACTIVE] * n + [1.0] * k), np.zeros(n + k), A, low, high)
        if flag != SOLVED:
            return np.zeros(n), math.inf
        return solution[:n], math.hypot(*solution[n:].tolist())

    def _confined(self, low: Array, high: Array, radius: float) -> tuple[Array, Array]:
        """Intersect the step's limits with the trust region, which is a box."""
        n = self.point.n
        low = low.copy()
        high = high.copy()
        low[:n] = np.maximum(low[:n], -radius)
        high[:n] = np.minimum(high[:n], radius)
        return low, high
