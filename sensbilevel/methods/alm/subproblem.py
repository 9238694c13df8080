"""Subproblem (28): minimise the augmented Lagrangian over the bounds on x, by L-BFGS-B.

L-BFGS-B is given the variable u = x / FIRST_STEP, because its first step has unit length, and the function
(merit - merit at the start) / FIRST_STEP, because its test for a small decrease is relative to the value.
The gradient in u of that function is the merit's gradient in x. Both are multiplied by a `_weight`, which
is 1 in the paper's algorithm.
"""

import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.optimize import fmin_l_bfgs_b

from sensbilevel.methods.alm.gains import Gains
from sensbilevel.methods.alm.kinks import sample_gradients
from sensbilevel.methods.alm.merit import FIRST_STEP, Iterate, Merit
from sensbilevel.numerics.arrays import Array, max_norm

LEAST_DECREASE = 10  # L-BFGS-B's `factr`, in machine epsilons. It is so small that the gradient test ends a smooth run.
REMEMBERED = 10  # The last so many trial points lend their gradients to gradient sampling.
MOST_TINY_STEPS = 2  # One more in a row shows that the line search has closed in on a kink.
JAMMED_SHARE = 0.25  # A run whose rejected trials at kinks are fewer than this share of all is still making progress.
LEAST_REJECTED = 4  # A smooth function too rejects a few trials, until its curvature is known.
LEAST_SLOPE = 0.3  # A flatter merit is magnified to this slope, or its first step would be lost in the reply's error.


class _StopMinimising(Exception):
    """This leaves L-BFGS-B from inside its line search."""


class Subproblem:
    """One minimisation of the merit function, with its multipliers and penalty fixed.

    Attributes:
        best: the lowest point seen, which at a kink is often not the last.
        jammed: whether the minimisation gave up at a kink.
    """

    _pairs = 10  # L-BFGS-B models the curvature by so many of its last steps.
    _weight = 1.0

    def __init__(
        self, merit: Merit, start: Iterate, visit: Callable[[Iterate], None], resolution: float, patience: float
    ) -> None:
        """Set up a minimisation that calls `visit` with each new best point.

        A step shorter than `resolution` counts as tiny. The run may jam once `patience` trial points beyond a kink
        have been rejected.
        """
        self.best = start
        self.jammed = False
        self._merit = merit
        self._start = start
        self._visit = visit
        self._resolution = resolution
        self._patience = patience
        self._trials = 0
        self._rejected_at_kinks = 0
        self._tiny_steps = 0
        self._recent = deque([start], REMEMBERED)
        self._gradient = start.gradient

    def solve(self, tolerance: float, max_evaluations: int) -> Iterate:
        """Descend until the projected gradient is within `tolerance`, or no progress is made. Return the best point."""
        merit = self._merit
        if merit.stationarity(self._start) > tolerance:
            with suppress(_StopMinimising):
                self._run_lbfgsb(tolerance, max_evaluations)
            if not (self.jammed or self.best.diverged) and merit.stationarity(self.best) > tolerance:
                self.best = sample_gradients(merit, self.best, self._recent, self._visit)
        return self.best

    def _run_lbfgsb(self, tolerance: float, max_evaluations: int) -> None:
        lower = self._merit.scaled.x_lower / FIRST_STEP
        upper = self._merit.scaled.x_upper / FIRST_STEP
        fmin_l_bfgs_b(
            self._value,
            self._start.x / FIRST_STEP,
            lambda u: self._weight * self._gradient,
            bounds=list(zip(lower.tolist(), upper.tolist())),
            m=self._pairs,
            factr=LEAST_DECREASE,
            pgtol=tolerance,
            maxfun=max_evaluations,
            maxiter=max_evaluations,
        )

    def _value(self, u: Array) -> float:
        """Return L-BFGS-B's function at u, and store its gradient. SciPy's wrapper for returning both is slower."""
        value = self._start.merit  # The first call is at the start, which has been evaluated already.
        if self._trials:
            value, self._gradient = self._try(u * FIRST_STEP)
        self._trials += 1
        return self._weight * (value - self._start.merit) / FIRST_STEP

    def _try(self, x: Array) -> tuple[float, Array]:
        """Return the merit and its gradient at a trial point, or stop the minimisation."""
        best = self.best
        decisions = self._merit.decisions
        x[decisions:] = best.x[decisions:]  # Shadow prices are not for L-BFGS-B to move.
        distance = max_norm(x - best.x)
        self._tiny_steps = self._tiny_steps + 1 if distance < self._resolution else 0
        if self._tiny_steps > MOST_TINY_STEPS or distance == 0:
            raise _StopMinimising

        iterate = self._merit(x)
        if iterate is None:
            self._reject_at_kink()
            return _cone(best, x)
        self._recent.append(iterate)
        if iterate.merit < best.merit:
            self.best = iterate
            self._visit(iterate)
            if iterate.diverged:
                raise _StopMinimising
        elif self._merit.tracker.may_kink(best.reply, iterate.reply):
            self._reject_at_kink()
        return iterate.merit, iterate.gradient

    def _reject_at_kink(self) -> None:
        self._rejected_at_kinks += 1
        self.jammed = self._rejected_at_kinks >= max(self._patience, JAMMED_SHARE * self._trials)
        if self.jammed:
            raise _StopMinimising


class GainingSubproblem(Subproblem):
    """A minimisation that goes on for as long as it gains, whatever the size of its gradient, and no longer.

    Attributes:
        is_level: whether it ended because its last evaluations had gained little.
    """

    _pairs = 30  # Its evaluations are expensive, so a better model is worth its algebra.

    def __init__(
        self, merit: Merit, start: Iterate, visit: Callable[[Iterate], None], resolution: float, gains: Gains
    ) -> None:
        super().__init__(merit, start, self._note, resolution, math.inf)
        self.is_level = False
        self._report = visit
        self._gains = gains
        self._tolerance = 0.0
        gains.restart(start)

    @property
    def was_hindered(self) -> bool:
        """Whether kinks have turned back a large share of its trials."""
        return self._rejected_at_kinks >= max(LEAST_REJECTED, JAMMED_SHARE * self._trials)

    def magnify(self) -> None:
        """See that the first step is not tiny. That suits a start that may be far from a minimum."""
        slope = self._merit.stationarity(self._start)
        if 0 < slope < LEAST_SLOPE:
            self._weight = LEAST_SLOPE / slope

    def solve(self, tolerance: float, max_evaluations: int) -> Iterate:
        """Descend until the gains level off, or the gradient is within `tolerance` and promises little."""
        self._tolerance = tolerance
        with suppress(_StopMinimising):
            self._stop_if_done()
            self._run_lbfgsb(0.0, max_evaluations)
        is_stuck = not (self.is_level or self.best.diverged) and self._merit.stationarity(self.best) > tolerance
        if is_stuck:
            self.best = sample_gradients(self._merit, self.best, self._recent, self._note, self._has_levelled_off)
        return self.best

    def _note(self, best: Iterate) -> None:
        self._gains.note(best)
        self._report(best)

    def _try(self, x: Array) -> tuple[float, Array]:
        found = super()._try(x)
        if self._is_at_a_wall():
            self._gains.discount_last_evaluation()
        self._stop_if_done()
        return found

    def _is_at_a_wall(self) -> bool:
        """Whether a line search is closing in on where the penalty of a row sets in. That takes many trials."""
        penalised = self.best.multipliers != 0
        last_two = list(self._recent)[-2:]
        return any((trial.multipliers != 0)[~penalised].any() for trial in last_two)

    def _stop_if_done(self) -> None:
        best = self.best
        is_flat = self._merit.stationarity(best) <= self._tolerance
        if (is_flat and self._gains.linearised_gain(best) <= self._gains.small_gain(best)) or self._has_levelled_off(
            best
        ):
            raise _StopMinimising

    def _has_levelled_off(self, best: Iterate) -> bool:
        self.is_level = self._gains.have_levelled_off(best)
        return self.is_level


def _cone(apex: Iterate, x: Array) -> tuple[float, Array]:
    """Return the value and the gradient at x of a cone that rises from `apex` more steeply than the merit does.

    It stands in where the merit is undefined, because L-BFGS-B mistakes an infinite value for convergence.
    """
    slope = 1 + float(np.abs(apex.gradient).max())
    distance = float(np.linalg.norm(x - apex.x))
    return apex.merit + slope * distance, slope * (x - apex.x) / distance
