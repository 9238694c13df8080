"""Subproblem (28): minimise the augmented Lagrangian over the bounds on x, by L-BFGS-B."""

from collections import deque
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy.optimize import fmin_l_bfgs_b

from sensbilevel.methods.alm.kinks import slide
from sensbilevel.methods.alm.merit import FIRST_STEP, Iterate, Merit
from sensbilevel.numerics.arrays import Array, max_norm


class _Finished(Exception):
    """Leaves L-BFGS-B from inside its line search."""


class Subproblem:
    """Keeps the `best` point seen, which at a kink is often not the last.

    It ends once trial points are within `resolution` of the best, or when it is `jammed`: `patience` trial points
    beyond a kink were rejected, and they are a quarter of all.
    """

    def __init__(
        self, merit: Merit, start: Iterate, visit: Callable[[Iterate], None], resolution: float, patience: float
    ) -> None:
        self._merit, self._start, self._visit = merit, start, visit
        self._resolution, self._patience = resolution, patience
        self._trials = self._rejected = self._tiny_steps = 0
        self._seen, self._gradient = deque([start], 10), start.gradient
        self.best, self.jammed = start, False

    def solve(self, tolerance: float, budget: int) -> Iterate:
        scaled = self._merit.scaled
        if self._merit.stationarity(self._start) > tolerance:
            bounds = list(zip((scaled.x_lower / FIRST_STEP).tolist(), (scaled.x_upper / FIRST_STEP).tolist()))
            limits = {"factr": 10, "pgtol": tolerance, "maxfun": budget, "maxiter": budget}
            with suppress(_Finished):
                fmin_l_bfgs_b(
                    self._evaluate, self._start.x / FIRST_STEP, lambda u: self._gradient, bounds=bounds, **limits
                )
            if not (self.jammed or self.best.far) and self._merit.stationarity(self.best) > tolerance:
                self.best = slide(self._merit, self.best, self._seen, self._visit)
        return self.best

    def _evaluate(self, u: Array) -> float:
        """Leaves the gradient for L-BFGS-B to collect, which spares SciPy's slower wrapper for returning both."""
        value = self._start.merit
        if self._trials:
            value, self._gradient = self._trial(u * FIRST_STEP)
        self._trials += 1
        return (value - self._start.merit) / FIRST_STEP  # L-BFGS-B's ftol is relative to the value

    def _trial(self, x: Array) -> tuple[float, Array]:
        best, decisions = self.best, self._merit.decisions
        x[decisions:] = best.x[decisions:]  # the prices are not for L-BFGS-B to move
        distance = max_norm(x - best.x)
        self._tiny_steps = self._tiny_steps + 1 if distance < self._resolution else 0
        if self._tiny_steps > 2 or distance == 0:
            raise _Finished
        iterate = self._merit(x)
        if iterate is not None:
            self._seen.append(iterate)
        if iterate is not None and iterate.merit < best.merit:
            self.best = iterate
            self._visit(iterate)
            if iterate.far:
                raise _Finished
        elif iterate is None or self._merit.tracker.may_kink(best.reply, iterate.reply):
            self._rejected += 1
            self.jammed = self._rejected >= max(self._patience, self._trials / 4)
            if self.jammed:
                raise _Finished
        if iterate is None:  # a finite cone around the best point: L-BFGS-B mistakes inf for convergence
            slope, length = 1 + float(np.abs(best.gradient).max()), float(np.linalg.norm(x - best.x))
            return best.merit + slope * length, slope * (x - best.x) / length
        return iterate.merit, iterate.gradient
