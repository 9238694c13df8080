"""The warm path for small programs: SQP with exact Hessians, a box trust region and a line search."""

import math

import numpy as np

from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.tolerances import ACTIVE, EXACT, FAR, FEASIBLE, INFINITE, ROUNDING
from sensbilevel.runtime import clock
from sensbilevel.solvers.solution import Effort, Limits, Solution, Verdict
from sensbilevel.solvers.sqp.convexify import Convexified
from sensbilevel.solvers.sqp.point import DensePoint, Measures
from sensbilevel.solvers.sqp.steps import FIRM, LIGHT, Stepper

INWARD = 1e-3  # of the box: a step off a bound at which the program is undefined
SHORT, NOISY = 1e-10, 1e-7  # a step that is negligible, and one that is so once steps stop shrinking
RESIDUAL = 1e-13  # relative: a violation or a slope that a full step leaves
ON_RADIUS = 0.999  # of the trust radius: a step that it has confined
LEAP = 1e-2  # the share of the violation that an extrapolated step may leave
BACKTRACK, BACKTRACKS = 0.4, 30
# Where an integrator or a rootfinder is called, each point is dear and values jump by its error. So Newton's steps end
# while they are longer, short ones are judged by the residual, and a line search gives up soon.
CALLED_SHORT, CALLED_NOISY, CALLED_BACKTRACKS = 1e-5, 3e-2, 5
BOTTOMLESS = -1e30  # an objective that has found a pole


class DenseSQP:
    """Finds a local minimum near the start."""

    def __init__(self, point: DensePoint) -> None:
        self._stepper = Stepper(point)

    def __call__(self, start: Array, p: Array, limits: Limits, lam: Array | None, effort: Effort) -> Solution:
        stepper, point = self._stepper, self._stepper.point
        if limits is not point.limits:
            point.set_limits(limits)
        point.set_parameter(p)
        point.lam[:] = 0.0 if lam is None else lam
        v = point.within_bounds(start)
        at = point.measure(v)
        if not math.isfinite(at.total):  # often a logarithm at its bound
            lower, upper = (side[: point.n] for side in limits)
            margin = INWARD * np.minimum(upper - lower, 1)
            at = point.measure(v := np.clip(v, lower + margin, upper - margin))
            if not math.isfinite(at.total):
                return Solution(v, math.inf, point.lam.copy(), math.inf, "failed")

        if point.quadratic:
            if (found := stepper.whole(at)) is not None:
                step, point.lam[:], least = found
                there = point.measure(end := point.within_bounds(v + step))
                exact = max(there.violation, there.slackness) <= EXACT * (1 + there.size)
                if exact and there.residual <= SHORT * least + RESIDUAL * there.slope and there.size < FAR:
                    return point.solution(end, there, "optimal")
                point.measure(v)
            elif stepper.conflict and at.violation > ACTIVE:
                return point.solution(v, at, "infeasible")

        descent = _Descent(stepper, v, at, effort.radius)
        for iteration in range(effort.iterations):
            if iteration & 7 == 7 or point.n > 40:
                clock.check()
            if (status := descent.advance()) is not None:
                return point.solution(descent.v, descent.at, status)
        return point.solution(descent.v, descent.at, "failed")


class _Descent:
    """The iteration's state. The merit is the objective plus `penalty` times the violation."""

    def __init__(self, stepper: Stepper, v: Array, at: Measures, radius: float) -> None:
        self.stepper, self.point = stepper, stepper.point
        self.v, self.at, self.radius, self.recent = v, at, radius, [at]
        self.penalty, self.proximal = 0.0, FIRM
        self.length, self.ratio = math.inf, 0.0  # of the last step, and to the one before
        self.normals: Array | None = None

    def advance(self) -> Verdict | None:
        """One iteration; a verdict ends the descent."""
        point, at = self.point, self.at
        flat = None if self.normals is None else self._keep_normals(self.normals)
        model = self.stepper.model(at.slope, self.radius, self.proximal)
        if (found := self.stepper.newton(model, at, self.radius)) is None:
            return self._restore()
        step, point.lam[:] = found
        if flat is not None:
            point.lam[point.n :][flat] = 0.0
        length = max_norm(step)
        if self._negligible(step, length, model):
            self.v = point.within_bounds(self.v + step)
            self.at = point.measure(self.v)
            return "optimal"
        if not point.affine or at.violation > FEASIBLE:
            price = 2 * math.hypot(*point.lam[point.n :].tolist())
            self.penalty = max(price, 0.3 * self.penalty, ACTIVE * at.slope, 1e-300)
        self.proximal = (
            FIRM if length * self.proximal < RESIDUAL or len(self.recent) == 1 else max(0.03 * self.proximal, LIGHT)
        )

        confined = length >= ON_RADIUS * self.radius
        share = self._search(step, length, 1.0 if confined else self._extrapolation(length))
        if share is None:
            return "failed"
        at = self.at
        exact = share >= 1 and not confined and max(at.violation, at.slackness) <= RESIDUAL * (1 + at.size)
        # Beside a barrier such as y log y the curvature is huge, and a short step says nothing of the gain to come.
        if exact and at.residual <= SHORT / 10 * min(model.least, 1e3) + ROUNDING * at.slope and at.size <= FAR:
            return "optimal"
        return self._conclude(step, share, length)

    def _negligible(self, step: Array, length: float, model: Convexified) -> bool:
        at = self.at
        # Steps that stop shrinking are rounding, unless they are proximal steps down a gentle slope.
        noise = SHORT if length < 0.9 * self.length or model.flat else NOISY
        noise = CALLED_SHORT if self.point.iterates else noise
        if (
            length > noise * (1 + min(at.size, 1e6))
            or length >= 0.5 * self.radius
            or at.violation > FEASIBLE * (1 + at.size)
        ):
            return False
        return length == 0 or max_norm(model.H @ step) <= max(NOISY, noise) * max(1, at.slope)  # unlike at a barrier

    def _extrapolation(self, length: float) -> float:
        """At a multiple root Newton's steps shrink by a steady ratio r, and their sum is step / (1 - r)."""
        before, self.ratio = self.ratio, length / self.length
        if not (0.45 < self.ratio < 1.02 and abs(self.ratio - before) < 0.02):
            return 1.0
        self.normals = None if self.point.affine else self.point.A.copy()
        return 1 / max(1 - self.ratio, 0.2)

    def _keep_normals(self, normals: Array) -> Array:
        """At its multiple root an equality has no gradient, so keep the direction that it had on the way there."""
        point, n = self.point, self.point.n
        flat = (point.lengths[n:] < NOISY) & (point.lower[n:] == point.upper[n:]) & (np.abs(point.low[n:]) < INWARD)
        point.A[flat], point.low[n:][flat], point.high[n:][flat] = normals[flat], 0.0, 0.0
        return flat

    def _search(self, step: Array, length: float, share: float) -> float | None:
        """Move along the step until the merit falls, and return the share of it that was taken."""
        point, penalty, violation = self.point, self.penalty, self.at.violation
        # With curved rows the reference is nonmonotone and steps are corrected, against the Maratos effect.
        memory, corrections = (1, 0) if point.affine else (1 if share > 1 else 3, 3)
        reference = max([past.value + penalty * past.violation for past in self.recent[-memory:]])
        reference += ROUNDING * abs(reference)
        move = step if share == 1 else share * step
        for _ in range(CALLED_BACKTRACKS if point.iterates else BACKTRACKS):
            there = point.measure(trial := point.within_bounds(self.v + move))
            # Far from the feasible set the objective may fall faster than any penalty grows.
            if math.isfinite(there.total) and there.violation <= max(violation, 0.5):
                lower = there.value + penalty * there.violation <= reference
                noise = share == 1 and length < NOISY and there.value < self.at.value + NOISY * (1 + self.at.slope)
                if point.iterates and share == 1 and length < CALLED_NOISY:
                    noise = there.residual + there.violation < BACKTRACK * (self.at.residual + violation)
                if lower or noise or (share > 1 and there.violation < LEAP * violation):
                    self.v, self.at = trial, there
                    return share
                if corrections and share == 1 and there.violation > max(violation, RESIDUAL):
                    corrections -= 1
                    corrected = self.stepper.corrected(trial - self.v)
                    if corrected is not None and max_norm(corrected - step) < length:
                        move = corrected
                        continue
            share = 1.0 if share > 1 else BACKTRACK * share
            move = share * step
        return None

    def _restore(self) -> Verdict | None:
        """Where the linearised constraints clash, reduce the violation alone."""
        point, violation = self.point, self.at.violation
        stuck: Verdict = "infeasible" if violation > FEASIBLE else "failed"
        if point.affine and self.stepper.conflict and violation > FEASIBLE:
            return stuck
        step, reachable = self.stepper.restoring(self.at, self.radius)
        length, share = max_norm(step), 1.0
        if not reachable < (1 - INWARD) * violation and not length > 0.99 * self.radius > INWARD:
            return stuck if reachable < math.inf else "failed"
        for _ in range(BACKTRACKS):
            there = point.measure(trial := point.within_bounds(self.v + share * step))
            if math.isfinite(there.total) and there.violation < violation:
                self.v, self.at = trial, there
                return self._conclude(step, share, length)
            share *= BACKTRACK
        return stuck

    def _conclude(self, step: Array, share: float, length: float) -> Verdict | None:
        at, recent = self.at, self.recent
        recent.append(at)
        self.length = length or math.inf
        if share < 1:
            self.radius = max(2 * share * length, 0.1 * min(self.radius, length), FEASIBLE)
        elif length >= ON_RADIUS * self.radius:
            self.radius *= 4
        if (at.size > FAR and not self._limit_ahead(step)) or at.value < BOTTOMLESS:
            return "unbounded" if at.violation <= FEASIBLE * at.size else "failed"
        if len(recent) > 10 and max([abs(at.value - past.value) + past.violation for past in recent[-5:]]) < EXACT:
            return "failed"  # feasible and going nowhere, as where no multipliers exist
        return None

    def _limit_ahead(self, step: Array) -> bool:
        """Whether a bound or an affine row will stop a point that is far out."""
        point, count = self.point, len(self.point.low) if self.point.affine else self.point.n
        rates = np.concatenate([step, point.A @ step])[:count] / (max_norm(step) or 1)
        room = np.where(rates > 0, point.high[:count], -point.low[:count])
        return self.at.size < INFINITE and bool(((np.abs(rates) > ACTIVE) & (room < INFINITE)).any())
