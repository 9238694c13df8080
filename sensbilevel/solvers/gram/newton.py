"""Newton's method with projections, for a convex program over dense data that has bounds but no rows.

Each step minimises the quadratic model on a face of the box. A variable leaves its bound only once it is pulled harder
than any free variable is (Dostál's proportioning). So the two parts of a split variable, as in a lasso, are not freed
together, and a face stays regular although the whole Hessian is singular. The objective falls at every step, so the
method needs no good start.
"""

import math
from typing import NamedTuple

import numpy as np

from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.tolerances import FAR, ROUNDING
from sensbilevel.runtime import clock
from sensbilevel.solvers.gram.matrices import GramHessian
from sensbilevel.solvers.gram.point import GramPoint
from sensbilevel.solvers.solution import Effort, Solution, no_solution

SOLVED = 1e-11  # At this residual, the next step would be rounding.
STALLED = 1e-9  # This residual still counts as solved once steps no longer reduce it.
MOST_STEPS = 200  # A face may gain or lose only a few variables in a step, so far more are allowed than Newton needs.
MOST_REFITS = 10  # A step that leaves the box is solved for again, on a smaller face, at most so many times.
ROUGHEST = 1e-2  # Conjugate gradients reduce the residual of a step at least by this factor.
MOST_DAMPING = 1e-4  # A singular Hessian is damped in proportion to the residual, up to this share of its diagonal.
SUFFICIENT = 1e-4  # A step must gain this share of what its slope promises (Armijo).
UNSEEN = 1e-8  # A gain below this share of the objective may be lost in its rounding, so slopes measure it instead.
BACKTRACK = 0.4  # Each trial step is this share of the one before.
MOST_BACKTRACKS = 40  # These shorten even the step of a damped, singular Hessian to a short one.


class _Iterate(NamedTuple):
    """A point within the bounds.

    Attributes:
        is_inside: Which variables are off their bounds.
        slopes: The magnitude of the gradient, but zero where it presses a variable against its bound.
        residual: The largest of those.
    """

    v: Array
    value: float
    gradient: Array
    is_inside: Array
    slopes: Array
    residual: float


class ProjectedNewton:
    """Finds the minimum. It has no use for a guess of the multipliers, since the start shows the face."""

    def __init__(self, point: GramPoint) -> None:
        self._point = point

    def __call__(self, start: Array, p: Array, limits: Limits, lam: Array | None, effort: Effort) -> Solution:
        return _Descent(self._point, p, limits).minimise(start)


class _Descent:
    """One solve."""

    def __init__(self, point: GramPoint, p: Array, bounds: Limits) -> None:
        self._point = point
        self._p = p
        self._bounds = bounds
        self._no_multipliers = np.zeros(point.n)

    def minimise(self, start: Array) -> Solution:
        at = self._evaluate(start)
        for _ in range(MOST_STEPS):
            clock.check()
            if not (math.isfinite(at.value + at.residual) and max_norm(at.v) < FAR):
                break
            there = self._next(at) if at.residual else None
            has_stalled = there is None or not there.residual < at.residual
            if has_stalled and self._is_rounding(at):
                return self._solution(at)
            if there is None:
                break
            at = there
            if at.residual <= SOLVED:
                return self._solution(at)
        return no_solution(np.clip(start, *self._bounds), self._bounds)

    def _is_rounding(self, at: _Iterate) -> bool:
        """Whether rounding, which grows with the largest term of A v, explains the residual at the last Hessian."""
        if at.residual <= STALLED:
            return True
        roots = np.sqrt(np.abs(self._point.hessian.rough_diagonal))
        return bool((at.slopes <= STALLED + ROUNDING * roots * max_norm(roots * at.v)).all())

    def _solution(self, at: _Iterate) -> Solution:
        multipliers = np.where(at.is_inside | (at.slopes > 0), 0.0, -at.gradient)
        return Solution(at.v, at.value, multipliers, 0.0, "optimal")

    def _evaluate(self, v: Array) -> _Iterate:
        """Evaluate the program at the projection of v on the box."""
        lower, upper = self._bounds
        v = np.minimum(np.maximum(v, lower), upper)
        value, _, gradient = self._point.evaluate(v, self._p, self._no_multipliers)
        is_pressed = np.where(gradient > 0, v <= lower, v >= upper)
        slopes = np.abs(gradient) * ~is_pressed
        return _Iterate(v, value, gradient, (v > lower) & (v < upper), slopes, float(slopes.max()))

    def _next(self, at: _Iterate) -> _Iterate | None:
        """Take one step, or return None if none gains anything."""
        hessian, _ = self._point.differentiate(at.v, self._p, self._no_multipliers)
        free = self._free_variables(at, hessian)
        step = self._solve(at, hessian, free, -at.gradient)
        if step is None:
            return None
        within_box = self._refitted(at, hessian, free, step)
        if within_box is not None:
            there = self._evaluate(within_box)
            if _gains(at, there):
                return there
        return self._search(at, step)

    def _free_variables(self, at: _Iterate, hessian: GramHessian) -> Array:
        """Mark the variables that are inside, and those that are pulled off their bounds harder than any of these."""
        if not at.slopes[~at.is_inside].any():
            return at.is_inside
        curvatures = hessian.rough_diagonal
        pulls = at.slopes / np.sqrt(np.where(curvatures > 0, curvatures, 1.0))  # They do not depend on the units.
        is_face_solved = max_norm(at.slopes[at.is_inside]) <= SOLVED
        return at.is_inside | (pulls > (0.0 if is_face_solved else max_norm(pulls[at.is_inside])))

    def _solve(self, at: _Iterate, hessian: GramHessian, free: Array, right: Array) -> Array | None:
        """Solve Newton's system, as accurately as quadratic convergence needs and the tolerance makes worthwhile."""
        accuracy = min(max(at.residual, SOLVED / 10 / at.residual), ROUGHEST)
        return self._point.systems.solve(hessian, free, right, accuracy, min(at.residual, MOST_DAMPING))

    def _refitted(self, at: _Iterate, hessian: GramHessian, free: Array, step: Array) -> Array | None:
        """Hold the variables that a step takes out of the box at their bounds, and solve again for the others.

        Returns the end of the last step, or None if the first one stayed within the box.
        """
        end = at.v + step
        for refit in range(MOST_REFITS):
            projected = np.clip(end, *self._bounds)
            leaves = projected != end
            if not leaves.any():
                return end if refit else None
            free = free & ~leaves
            held = np.where(free, at.v, projected)
            rest = self._solve(at, hessian, free, -at.gradient - hessian @ (held - at.v))
            if rest is None:
                return None
            end = held + rest
        return end

    def _search(self, at: _Iterate, step: Array) -> _Iterate | None:
        """Backtrack along the projection of the step. The point where it first meets a bound is among the trials."""
        ahead = np.where(step > 0, self._bounds.upper, self._bounds.lower)
        moves = (step != 0) & (ahead != at.v)
        shares = np.full(len(step), np.inf)
        shares[moves] = (ahead - at.v)[moves] / step[moves]
        first_share = shares.min()
        share = 1.0
        for _ in range(MOST_BACKTRACKS):
            there = self._evaluate(np.where(shares <= share, ahead, at.v + share * step))
            if _gains(at, there):
                return there
            if share <= first_share and self._is_rounding(at):
                return None
            share = max(BACKTRACK * share, first_share) if share > first_share else BACKTRACK * share
        return None


def _gains(at: _Iterate, there: _Iterate) -> bool:
    """Whether the objective has fallen enough from one point to the other."""
    move = there.v - at.v
    slope = at.gradient @ move
    change = there.value - at.value
    if abs(change) <= UNSEEN * (1 + abs(at.value)):
        change = (slope + there.gradient @ move) / 2
    return bool(slope < 0 and change <= SUFFICIENT * slope and math.isfinite(there.residual))
