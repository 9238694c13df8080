"""The globalised semismooth Newton method of De Luca, Facchinei and Kanzow, for one value of lambda.

With Psi = |Phi|^2 / 2, each iteration takes three steps:

    1. Stop if |Phi| < epsilon.
    2. Solve W d = -Phi. If that fails, or grad Psi . d <= -beta |d|^t does not hold, take d = -grad Psi.
    3. Shorten the step along d until Armijo's rule holds for Psi.

Two things go beyond the papers. A run that is stuck restarts from its x and y. And since the gradient of L grows with
lambda while Phi's constraint rows do not, at a large lambda Psi has flat valleys in which a constraint stays violated.
So each restart after the first begins one level of lambda lower than the last, and works back up by continuation.
"""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np

from sensbilevel.methods.base import Monitor
from sensbilevel.methods.newton.linear import DenseEquation, SparseEquation
from sensbilevel.methods.newton.options import SemismoothOptions
from sensbilevel.methods.newton.system import System
from sensbilevel.numerics.arrays import Array
from sensbilevel.status import Status

SMALLEST_STEP = 1e-16  # A shorter step is lost in rounding.
FORCED_STEP = 0.125  # After a restart, a Newton step is shortened no further than this unless Phi is undefined.
PROGRESS = 0.9  # A run is stuck when `patience` iterations do not bring the residual below this share.
CONTINUATION = 4.0  # This is the ratio of successive levels of lambda. A power of 2 scales without rounding.
FULL_RATE = 1 - 1e-6  # Along a solution of W d = -Phi, Psi falls at the rate |Phi|^2. This share allows for rounding.
INSET = 0.01  # This relative move off a bound is clear of a singularity there, and yet still the same start.

Move = Literal["start", "newton", "gradient", "restart", "continuation"]


class NewtonIterate(NamedTuple):
    """The values of |Phi| and F at an iterate, the step length and the kind of move that led to it, and its lambda."""

    residual: float
    objective: float
    step: float
    move: Move
    penalty: float


@dataclass
class NewtonRun:
    """The record of a run.

    Attributes:
        point, residual, best: the iterate of least residual at the given lambda, that residual, and its index.
        reason: why the run found no root. It is empty if it found one.
    """

    point: Array
    residual: float = math.inf
    best: int = 0
    iterates: list[NewtonIterate] = field(default_factory=list)
    evaluations: int = 0
    status: Status = Status.CONVERGED
    reason: str = ""

    def ended(self, status: Status, reason: str = "") -> "NewtonRun":
        """Note how the run ended, and return it."""
        self.status = status
        self.reason = reason
        return self


class SemismoothNewton:
    """Solves Phi = 0, starting from the system's current point and at its current lambda."""

    def __init__(self, system: System, options: SemismoothOptions, restarts: int, ends_when_stuck: bool) -> None:
        """A stuck run with no restart left goes on to the papers' stopping tests, unless it `ends_when_stuck`."""
        self._system = system
        self._options = options
        self._most_restarts = restarts
        self._ends_when_stuck = ends_when_stuck
        self._equation = DenseEquation(system) if system.dense else SparseEquation(system)

    def solve(self, monitor: Monitor) -> NewtonRun:
        """Iterate until a root is found or a stopping test is met."""
        system = self._system
        options = self._options
        penalty = float(system.penalty[0])
        run = NewtonRun(system.point.copy())
        iterate: NewtonIterate | None = self._measure(run, "start")  # It is None after a move that found no step.
        restarts = 0
        levels_below = 0  # The current lambda is so many levels below the given one.
        progress_residual = math.inf  # These two describe the last iterate that counted as progress.
        progress_index = 0

        while True:
            monitor.check()
            index = len(run.iterates)
            if iterate is not None:
                run.iterates.append(iterate)
                if levels_below == 0 and iterate.residual < run.residual:
                    run.point[:] = system.point
                    run.residual = iterate.residual
                    run.best = index
                if iterate.residual < PROGRESS * progress_residual:
                    progress_residual = iterate.residual
                    progress_index = index
                if run.residual < options.tolerance:
                    return run.ended(Status.CONVERGED)
                if index >= options.max_iterations:
                    return run.ended(Status.ITERATION_LIMIT, "the iteration limit was reached")

            blocked = iterate is None or not iterate.residual < math.inf
            stuck = blocked or index - progress_index >= options.patience
            if levels_below > 0 and (stuck or run.iterates[-1].residual < options.tolerance):
                levels_below -= 1
                system.penalty[0] = penalty * CONTINUATION**-levels_below
                iterate = self._measure(run, "continuation")
                progress_residual = math.inf
                progress_index = index
            elif stuck and restarts < self._most_restarts:
                levels_below = restarts
                restarts += 1
                system.penalty[0] = penalty * CONTINUATION**-levels_below
                iterate = self._restart(run)
                progress_residual = math.inf
                progress_index = index
            elif (run.residual == math.inf and levels_below == 0) or (blocked and not self._has_gradient()):
                return run.ended(Status.FAILED, "a function or one of its derivatives is undefined there")
            elif iterate is None or blocked:
                return run.ended(Status.STALLED, "no step lowers the residual")
            elif (stuck and self._ends_when_stuck) or self._is_stagnant(run.iterates):
                return run.ended(Status.STALLED, "the residual stopped falling")
            else:
                iterate = self._advance(run, iterate.residual**2, may_force=restarts > 0)

    def _has_gradient(self) -> bool:
        return bool(np.isfinite(self._system.gradient).all())

    def _measure(self, run: NewtonRun, move: Move) -> NewtonIterate:
        run.evaluations += 1
        squared, objective = self._system.measure()
        return NewtonIterate(math.sqrt(squared), objective, 0.0, move, float(self._system.penalty[0]))

    def _restart(self, run: NewtonRun) -> NewtonIterate:
        """Begin again from the current x and y, within their bounds, with the starting rule for the rest."""
        system = self._system
        x = np.clip(system.point[system.x], *system.x_bounds)
        y = np.clip(system.point[system.y], *system.y_bounds)
        system.start(x, y)
        system.linearise()
        if not self._has_gradient():  # This happens to a logarithm or a root at its bound.
            system.start(_inside(x, *system.x_bounds), _inside(y, *system.y_bounds))
        return self._measure(run, "restart")

    def _is_stagnant(self, iterates: list[NewtonIterate]) -> bool:
        """Apply the papers' test, which is that the variance of the last residuals is small."""
        window = self._options.stagnation_window
        limit = self._options.stagnation_variance
        if len(iterates) <= window:
            return False
        spread = iterates[-1].residual - iterates[-1 - window].residual
        if spread * spread >= 2 * (window + 1) * limit:  # The two ends alone make the variance too large.
            return False
        return bool(np.var([iterate.residual for iterate in iterates[-1 - window :]]) < limit)

    def _advance(self, run: NewtonRun, squared: float, may_force: bool) -> NewtonIterate | None:
        """Take steps 2 and 3 from a point with |Phi|^2 = `squared`. Return None if no step is acceptable.

        If it `may_force`, a Newton step of length FORCED_STEP or less is taken even though Armijo's rule fails.
        """
        system = self._system
        options = self._options
        system.linearise()
        move: Move = "newton"
        slope = self._newton_direction(squared)
        if slope is None:
            move = "gradient"
            may_force = False
            np.negative(system.gradient, out=system.direction)
            slope = -float(system.gradient @ system.gradient)
            if not -math.inf < slope < 0:
                return None

        required_slope = 2 * options.armijo * slope  # This is for |Phi|^2, which is 2 Psi.
        step = options.first_step
        while step >= SMALLEST_STEP:
            system.step[0] = step
            system.attempt()
            run.evaluations += 1
            reached, objective = system.trial_values.tolist()
            meets_armijo = reached <= squared + step * required_slope and reached < squared
            is_forced = may_force and step <= FORCED_STEP and reached < math.inf
            if (meets_armijo or is_forced) and math.isfinite(objective):
                system.point[:] = system.trial
                return NewtonIterate(math.sqrt(reached), objective, step, move, float(system.penalty[0]))
            step *= options.backtrack
        return None

    def _newton_direction(self, squared: float) -> float | None:
        """Set the direction to a solution of W d = -Phi that passes the descent test, and return Psi's slope."""
        slope = self._adopt_if_descending(self._equation.solve())
        if slope is not None or not self._has_gradient():
            return slope
        slope = self._adopt_if_descending(self._equation.solve_singular())  # A singular W may still admit solutions.
        solves_the_equation = slope is not None and slope <= -FULL_RATE * squared
        return slope if solves_the_equation else None

    def _adopt_if_descending(self, direction: Array | None) -> float | None:
        """If the direction passes the descent test, make it the system's and return Psi's slope along it."""
        if direction is None:
            return None
        options = self._options
        slope = float(self._system.gradient @ direction)
        length = math.sqrt(direction @ direction)
        # This is slope <= -beta |d|^t, in a form that cannot overflow.
        if not (slope < 0 and length <= (-slope / options.descent_factor) ** (1 / options.descent_power)):
            return None
        self._system.direction[:] = direction
        return slope


def _inside(values: Array, lower: Array, upper: Array) -> Array:
    """Return a nearby point that is strictly within the bounds, where they leave room."""
    shift = INSET * np.minimum(np.maximum(1, np.abs(values)), upper - lower)
    return np.where(values + 2 * shift <= upper, values + shift, values - shift)
