"""The steps of the dense SQP, each a QP that DAQP solves."""

import math

import daqp
import numpy as np

from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.tolerances import ACTIVE, CANCELLED, FEASIBLE, ROUNDING
from sensbilevel.solvers.sqp.convexify import FLAT, Convexified, convexify, least_pivot
from sensbilevel.solvers.sqp.point import DensePoint, Measures

SOLVED, INFEASIBLE = 1, (-1, -6)  # DAQP's flags
# The proximal weight of flat directions, as a share of the gradient: firm enough to keep the QP exact, and lighter
# only while the steps show that it holds the iterates back.
FIRM, LIGHT = 1e-2, 1e-9
SLACKS = 1e-13, 1e-10  # by which a QP is loosened where rounding makes a degenerate vertex infeasible
FAINT = 1e-5  # a curvature beside the proximal weight, or a violation, that is too small to work with


def _solve_qp(H: Array, gradient: Array, A: Array, low: Array, high: Array) -> tuple[Array, Array, int]:
    count = len(low)
    step, _, flag, info = daqp.solve(
        H, gradient, A, high, low, np.zeros(count, np.intc),
        primal_tol=CANCELLED, dual_tol=ROUNDING, zero_tol=1e-20, progress_tol=-1.0, eps_prox=0.0,
        fval_bound=1e300, iter_limit=50 + 2 * count,
    )  # fmt: skip
    return step, info["lam"], flag


class Stepper:
    """Steps from the point last measured. After a step of None, `conflict` says whether its constraints clash."""

    def __init__(self, point: DensePoint) -> None:
        self.point, self.conflict = point, False
        self._identity = np.eye(point.n)
        self._constant_qp: tuple[object, float, Array, Array, Array] | None = None
        self._last_qp: tuple[Array, ...] = ()

    def whole(self, at: Measures) -> tuple[Array, Array, float] | None:
        """For a program that is a strictly convex QP: the step to its solution, the multipliers, the least pivot."""
        point, kept = self.point, self._constant_qp
        if kept is None or kept[0] is not point.limits or not point.constant:
            scale = least_pivot(point.H, 0.0)
            kept = self._constant_qp = (
                point.limits,
                scale,
                point.H / (scale or 1),
                point.A.copy(),
                scale / point.lengths,
            )
        _, scale, H, A, unscale = kept
        self.conflict = False
        if not scale > FLAT * at.slope:
            return None
        step, lam, flag = _solve_qp(H, point.gradient / scale, A, point.low, point.high)
        self.conflict = flag in INFEASIBLE
        return (step, lam * unscale, scale) if flag == SOLVED else None

    def model(self, slope: float, radius: float, proximal: float) -> Convexified:
        point = self.point
        if least := least_pivot(point.H, slope / max(radius, 1)):
            return Convexified(point.H, least)
        size = max_norm(point.H.ravel())
        # A gradient that is only rounding, as at a tie between replies, must not move the point.
        floor = proximal * slope / max(radius, 1) if max(slope, size) > ROUNDING else 1.0
        if not FAINT * floor < size < math.inf:
            return Convexified(floor * self._identity, floor, flat=True)
        if point.n == 1:
            return Convexified(size * self._identity, size)
        active = np.logical_or(point.lam, point.lower == point.upper)
        return convexify(point.H, size, np.concatenate([self._identity, point.A])[active], active, floor)

    def newton(self, model: Convexified, at: Measures, radius: float) -> tuple[Array, Array] | None:
        """The SQP step within the trust region, and its multipliers."""
        point, scale = self.point, model.least
        H, gradient, A, low, high = model.H / scale, point.gradient / scale, point.A, point.low, point.high
        step, lam, flag = _solve_qp(H, gradient, A, low, high)
        if flag != SOLVED and (flag not in INFEASIBLE or at.slope > 1e4 * scale):  # rounding may be the cause
            scale += FIRM * at.slope
            H, gradient = (model.H + FIRM * at.slope * self._identity) / scale, point.gradient / scale
            step, lam, flag = _solve_qp(H, gradient, A, low, high)
        for slack in SLACKS if flag != SOLVED and at.violation <= FEASIBLE else ():
            if flag != SOLVED:  # the point is feasible, so the conflict is rounding at a degenerate vertex
                low, high = np.minimum(low - slack, -slack), np.maximum(high + slack, slack)
                step, lam, flag = _solve_qp(H, gradient, A, low, high)
        self.conflict = flag in INFEASIBLE
        if flag == SOLVED and max_norm(step) > radius:
            confined = _solve_qp(H, gradient, A, *self._confined(low, high, radius))
            if confined[2] == SOLVED or not point.affine:
                step, lam, flag = confined
                # The trust region is no constraint of the program, so it gets no multiplier.
                lam[: point.n][np.where(lam > 0, high, -low)[: point.n] > radius] = 0.0
        if flag != SOLVED:
            return None
        lam *= scale
        if model.correction is not None and not lam[~model.active].any():
            exact = lam.copy()
            exact[model.active] += model.correction @ step
            lam = np.where((exact * lam > 0) | (point.lower == point.upper), exact, lam)
        if not point.affine:
            self._last_qp = H, gradient, A.copy(), point.lengths.copy()
        return step, lam / point.lengths

    def corrected(self, move: Array) -> Array | None:
        """The second-order correction: the last QP, with the rows' values at the trial point just measured."""
        point, (H, gradient, A, lengths) = self.point, self._last_qp
        ratio, predicted = point.lengths / lengths, np.concatenate([move, A @ move])
        low, high = point.low * ratio + predicted, point.high * ratio + predicted
        step, _, flag = _solve_qp(H, gradient, A, *self._confined(low, high, 1.1 * max_norm(move)))
        return step if flag == SOLVED else None

    def restoring(self, at: Measures, radius: float) -> tuple[Array, float]:
        """A short step that minimises the linearised violation, and the violation that it predicts."""
        point, (k, n) = self.point, self.point.A.shape
        if at.violation < FAINT:  # near a multiple root the rows are too flat for least squares to see
            step, _, flag = _solve_qp(self._identity, np.zeros(n), point.A, point.low, point.high)
            if flag == SOLVED and max_norm(step) < 0.1:
                return step, 0.0
        low, high = self._confined(point.low * point.lengths, point.high * point.lengths, radius)
        A = np.eye(n + k)
        A[n:, :n] = point.A * point.lengths[n:, None]
        step, _, flag = _solve_qp(np.diag([ACTIVE] * n + [1.0] * k), np.zeros(n + k), A, low, high)
        return (step[:n], math.hypot(*step[n:].tolist())) if flag == SOLVED else (np.zeros(n), math.inf)

    def _confined(self, low: Array, high: Array, radius: float) -> tuple[Array, Array]:
        low, high, n = low.copy(), high.copy(), self.point.n
        low[:n], high[:n] = np.maximum(low[:n], -radius), np.minimum(high[:n], radius)
        return low, high
