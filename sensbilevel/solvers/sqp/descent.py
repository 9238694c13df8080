"""The warm path for small programs: SQP with exact Hessians, a box trust region and a line search.

The line search is on the merit f + penalty |violation|_2. The trust region only keeps the steps within the start's own
valley. Where the linearised constraints conflict, a restoration step reduces the violation alone.
"""

import math

import numpy as np

from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.tolerances import ACTIVE, EXACT, FAR, FEASIBLE, INFINITE, ROUNDING
from sensbilevel.runtime import clock
from sensbilevel.solvers.solution import Effort, Solution, Verdict
from sensbilevel.solvers.sqp.convexify import Convexified
from sensbilevel.solvers.sqp.point import DensePoint, Measures
from sensbilevel.solvers.sqp.steps import FIRM, LIGHT, Stepper

INWARD = 1e-3  # A start at which the program is undefined moves off its bounds by this share of the box.
CLOCK_PERIOD = 8  # The clock is read once in so many iterations, since that costs a fair share of a small one.
MANY_VARIABLES = 40  # With more variables than this, it is read in every iteration.

# Stopping.
SHORT = 1e-10  # A step of this relative length is negligible.
NOISY = 1e-7  # So is one of this length, once the steps have stopped shrinking.
SHRINKING = 0.9  # Steps are still shrinking while each is below this share of the last.
LARGEST_SIZE = 1e6  # Step lengths are relative to the point's size up to this, or a diverging run would seem settled.
RESIDUAL = 1e-13  # A full step leaves a relative violation or slope of this size by rounding.
TRUSTED_CURVATURE = 1e3  # Beside a barrier such as y log y the curvature is larger, but lasts only a short way.
BOTTOMLESS = -1e30  # An objective below this has found a pole.
STAGNATION_START = 10  # After so many points, a run is tested for going nowhere.
STAGNATION_WINDOW = 5  # It is going nowhere if so many feasible points in a row have one value.

# The merit function and the line search.
PENALTY_MARGIN = 2  # The merit is exact if the penalty is above the multipliers' norm, so it is this multiple of that.
PENALTY_DECAY = 0.3  # The penalty may fall to this share in one iteration, and so forgets a poor early estimate.
LEAST_PENALTY = 1e-300  # The violation must count even where the objective is constant.
PROXIMAL_DECAY = 0.03  # The proximal weight falls by this factor with each step that it has not made negligible.
BACKTRACK = 0.4  # Each trial step is this share of the one before.
BACKTRACKS = 30  # These reach a share of 1e-12.
MEMORY = 3  # With nonlinear rows, a step has to beat only the worst merit of so many points (the Maratos effect).
CORRECTIONS = 3  # For the same reason, a full step gets up to so many second-order corrections.
TOLERATED_VIOLATION = 0.5  # Further out, the objective may fall faster than any penalty grows.

# The trust region.
ON_RADIUS = 0.999  # A step of this share of the radius has been confined by it.
RADIUS_GROWTH = 4  # The radius grows by this factor after a confined step is taken whole.
RADIUS_MARGIN = 2  # After a shortened step, the radius is so many times its length.
RADIUS_SHRINKAGE = 0.1  # But it is at least this share of the step that was tried.
INTERIOR = 0.5  # Only a step within this share of the radius can show convergence.

# Multiple roots, at which Newton's steps shrink by a steady ratio of 1 - 1 / multiplicity.
LEAST_RATIO = 0.45  # A double root has a ratio of 0.5.
LARGEST_RATIO = 1.02  # An exponential's tail has a ratio of 1.
STEADY = 0.02  # Two ratios that differ by less than this are steady.
LONGEST_EXTRAPOLATION = 5  # A step is lengthened by at most this factor.
LEAP = 1e-2  # An extrapolated step is taken, whatever its merit, if it leaves only this share of the violation.
NEAR_ROOT = 1e-3  # An equality without a gradient is at its root if its linearisation puts that this near.

# Restoration.
LEAST_REDUCTION = 1e-3  # A step must promise to remove this share of the violation, unless the radius has confined it.
CONFINED = 0.99  # A restoration step of this share of the radius has been confined by it.
LEAST_RADIUS = 1e-3  # Below this length, being confined is no excuse.

# A program that calls an integrator or a rootfinder is expensive, and its values jump by that solver's error.
CALLED_SHORT = 1e-5  # So steps of this length are negligible already.
CALLED_NOISY = 3e-2  # Steps below this length are judged by the KKT residual, and not by the merit.
CALLED_BACKTRACKS = 5  # The line search gives up soon.


class DenseSQP:
    """Finds a local minimum near the start."""

    def __init__(self, point: DensePoint) -> None:
        self._point = point
        self._stepper = Stepper(point)

    def __call__(self, start: Array, p: Array, limits: Limits, lam: Array | None, effort: Effort) -> Solution:
        point = self._point
        if limits is not point.limits:
            point.set_limits(limits)
        point.set_parameter(p)
        point.lam[:] = 0.0 if lam is None else lam
        v = point.within_bounds(start)
        at = point.measure(v)
        if not math.isfinite(at.total):  # This is often a logarithm at its bound.
            lower, upper = limits.at(slice(point.n))
            margin = INWARD * np.minimum(upper - lower, 1)
            v = np.clip(v, lower + margin, upper - margin)
            at = point.measure(v)
            if not math.isfinite(at.total):
                return Solution(v, math.inf, point.lam.copy(), math.inf, "failed")

        if point.quadratic:
            solution = self._in_one_step(v, at)
            if solution is not None:
                return solution

        descent = _Descent(self._stepper, v, at, effort.radius)
        for iteration in range(1, effort.iterations + 1):
            if iteration % CLOCK_PERIOD == 0 or point.n > MANY_VARIABLES:
                clock.check()
            verdict = descent.advance()
            if verdict is not None:
                return point.solution(descent.v, descent.at, verdict)
        return point.solution(descent.v, descent.at, "failed")

    def _in_one_step(self, v: Array, at: Measures) -> Solution | None:
        """Solve a program that is itself a QP. Return None if it is not strictly convex, or the step is inexact."""
        point = self._point
        found = self._stepper.to_minimum(at)
        if found is None:
            if self._stepper.conflict and at.violation > ACTIVE:
                return point.solution(v, at, "infeasible")
            return None
        step, point.lam[:], least_curvature = found
        end = point.within_bounds(v + step)
        there = point.measure(end)
        is_feasible = max(there.violation, there.slackness) <= EXACT * (1 + there.size)
        is_stationary = there.residual <= SHORT * least_curvature + RESIDUAL * there.slope
        if is_feasible and is_stationary and there.size < FAR:
            return point.solution(end, there, "optimal")
        point.measure(v)
        return None


class _Descent:
    """The state of the iteration: the iterate `v`, and its measures `at`."""

    def __init__(self, stepper: Stepper, v: Array, at: Measures, radius: float) -> None:
        self.v = v
        self.at = at
        self._stepper = stepper
        self._point = stepper.point
        self._history = [at]
        self._radius = radius
        self._penalty = 0.0
        self._proximal_share = FIRM
        self._last_length = math.inf
        self._last_ratio = 0.0  # of the last step's length to that of the one before
        self._normals: Array | None = None  # of the rows, from the approach to a multiple root

    def advance(self) -> Verdict | None:
        """Take one iteration. A verdict ends the descent."""
        point = self._point
        at = self.at
        flat_rows = None if self._normals is None else self._restore_normals(self._normals)
        hessian = self._stepper.hessian(at.slope, self._radius, self._proximal_share)
        found = self._stepper.newton(hessian, at, self._radius)
        if found is None:
            return self._restore_feasibility()
        step, point.lam[:] = found
        if flat_rows is not None:
            point.lam[point.n :][flat_rows] = 0.0
        length = max_norm(step)
        if self._is_negligible(step, length, hessian):
            self.v = point.within_bounds(self.v + step)
            self.at = point.measure(self.v)
            return "optimal"

        if not point.affine or at.violation > FEASIBLE:
            needed = PENALTY_MARGIN * math.hypot(*point.lam[point.n :].tolist())
            self._penalty = max(needed, PENALTY_DECAY * self._penalty, ACTIVE * at.slope, LEAST_PENALTY)
        if length * self._proximal_share < RESIDUAL or len(self._history) == 1:
            self._proximal_share = FIRM
        else:
            self._proximal_share = max(PROXIMAL_DECAY * self._proximal_share, LIGHT)

        confined = length >= ON_RADIUS * self._radius
        first_share = 1.0 if confined else self._extrapolation(length)
        share = self._line_search(step, length, first_share)
        if share is None:
            return "failed"
        at = self.at
        if share >= 1 and not confined and max(at.violation, at.slackness) <= RESIDUAL * (1 + at.size):
            # The next step would be about residual / curvature long, so a negligible one need not be computed.
            curvature = min(hessian.least, TRUSTED_CURVATURE)
            if at.residual <= SHORT / 10 * curvature + ROUNDING * at.slope and at.size <= FAR:
                return "optimal"
        return self._finish_iteration(step, share, length)

    def _is_negligible(self, step: Array, length: float, hessian: Convexified) -> bool:
        """Tell whether the step shows that the iterate is a KKT point."""
        at = self.at
        if self._point.iterates:
            noise = CALLED_SHORT
        elif length < SHRINKING * self._last_length or hessian.flat:  # Proximal steps down a slope need not shrink.
            noise = SHORT
        else:
            noise = NOISY
        if length > noise * (1 + min(at.size, LARGEST_SIZE)) or length >= INTERIOR * self._radius:
            return False
        if at.violation > FEASIBLE * (1 + at.size):
            return False
        # H step is the Lagrangian's gradient. Beside a barrier it is large although the step is short.
        return length == 0 or max_norm(hessian.H @ step) <= max(NOISY, noise) * max(1, at.slope)

    def _extrapolation(self, length: float) -> float:
        """Return the multiple of the step to try first. Steps that shrink by a steady ratio r add up to 1 / (1 - r)."""
        ratio = length / self._last_length
        is_steady = LEAST_RATIO < ratio < LARGEST_RATIO and abs(ratio - self._last_ratio) < STEADY
        self._last_ratio = ratio
        if not is_steady:
            return 1.0
        self._normals = None if self._point.affine else self._point.A.copy()
        return 1 / max(1 - ratio, 1 / LONGEST_EXTRAPOLATION)

    def _restore_normals(self, normals: Array) -> Array:
        """Give each equality that has lost its gradient at a multiple root the one from the way there. Mark those."""
        point = self._point
        n = point.n
        is_equality = point.lower[n:] == point.upper[n:]
        flat = is_equality & (point.lengths[n:] < NOISY) & (np.abs(point.low[n:]) < NEAR_ROOT)
        point.A[flat] = normals[flat]
        point.low[n:][flat] = 0.0
        point.high[n:][flat] = 0.0
        return flat

    def _line_search(self, step: Array, length: float, share: float) -> float | None:
        """Shorten the step from this share of it until the merit falls, and move. Return the share taken, or None."""
        point = self._point
        at = self.at
        penalty = self._penalty
        memory = 1 if point.affine or share > 1 else MEMORY
        corrections_left = 0 if point.affine else CORRECTIONS
        reference = max([past.value + penalty * past.violation for past in self._history[-memory:]])
        reference += ROUNDING * abs(reference)

        move = step if share == 1 else share * step
        most_trials = CALLED_BACKTRACKS if point.iterates else BACKTRACKS
        for _ in range(most_trials):
            trial = point.within_bounds(self.v + move)
            there = point.measure(trial)
            if math.isfinite(there.total) and there.violation <= max(at.violation, TOLERATED_VIOLATION):
                if (
                    there.value + penalty * there.violation <= reference
                    or (share == 1 and self._is_hidden_by_noise(length, there))
                    or (share > 1 and there.violation < LEAP * at.violation)
                ):
                    self.v = trial
                    self.at = there
                    return share
                if corrections_left and share == 1 and there.violation > max(at.violation, RESIDUAL):
                    corrections_left -= 1
                    corrected = self._stepper.corrected(trial - self.v)
                    if corrected is not None and max_norm(corrected - step) < length:
                        move = corrected
                        continue
            share = 1.0 if share > 1 else BACKTRACK * share
            move = share * step
        return None

    def _is_hidden_by_noise(self, length: float, there: Measures) -> bool:
        """Tell whether a full step is good although the merit, in which its gain is lost, has not fallen."""
        at = self.at
        if self._point.iterates and length < CALLED_NOISY:
            return there.residual + there.violation < BACKTRACK * (at.residual + at.violation)
        return length < NOISY and there.value < at.value + NOISY * (1 + at.slope)

    def _restore_feasibility(self) -> Verdict | None:
        """Take an iteration that reduces the violation alone, because the SQP subproblem has no solution."""
        point = self._point
        violation = self.at.violation
        verdict_if_stuck: Verdict = "infeasible" if violation > FEASIBLE else "failed"
        if point.affine and self._stepper.conflict and violation > FEASIBLE:
            return "infeasible"
        step, predicted = self._stepper.restoring(self.at, self._radius)
        length = max_norm(step)
        is_promising = predicted < (1 - LEAST_REDUCTION) * violation
        is_confined = length > CONFINED * self._radius > LEAST_RADIUS
        if not (is_promising or is_confined):
            return verdict_if_stuck if predicted < math.inf else "failed"

        share = 1.0
        for _ in range(BACKTRACKS):
            trial = point.within_bounds(self.v + share * step)
            there = point.measure(trial)
            if math.isfinite(there.total) and there.violation < violation:
                self.v = trial
                self.at = there
                return self._finish_iteration(step, share, length)
            share *= BACKTRACK
        return verdict_if_stuck

    def _finish_iteration(self, step: Array, share: float, length: float) -> Verdict | None:
        """Update the trust region after a move by this share of the step, and test for divergence and stagnation."""
        at = self.at
        self._history.append(at)
        self._last_length = length or math.inf
        if share < 1:
            self._radius = max(RADIUS_MARGIN * share * length, RADIUS_SHRINKAGE * min(self._radius, length), FEASIBLE)
        elif length >= ON_RADIUS * self._radius:
            self._radius *= RADIUS_GROWTH

        if (at.size > FAR and not self._has_limit_ahead(step)) or at.value < BOTTOMLESS:
            return "unbounded" if at.violation <= FEASIBLE * at.size else "failed"
        if len(self._history) > STAGNATION_START:
            changes = [abs(at.value - past.value) + past.violation for past in self._history[-STAGNATION_WINDOW:]]
            if max(changes) < EXACT:  # This happens where no multipliers exist.
                return "failed"
        return None

    def _has_limit_ahead(self, step: Array) -> bool:
        """Tell whether a bound or an affine row will stop a point that is far out and moves along this step."""
        point = self._point
        count = len(point.low) if point.affine else point.n
        rates = np.concatenate([step, point.A @ step])[:count] / (max_norm(step) or 1)
        room = np.where(rates > 0, point.high[:count], -point.low[:count])
        return self.at.size < INFINITE and bool(((np.abs(rates) > ACTIVE) & (room < INFINITE)).any())
