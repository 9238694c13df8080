"""The globalised semismooth Newton method of De Luca, Facchinei and Kanzow, for one value of lambda."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from sensbilevel.methods.base import Monitor
from sensbilevel.methods.newton.linear import DenseEquation, SparseEquation
from sensbilevel.methods.newton.options import SemismoothOptions
from sensbilevel.methods.newton.system import System
from sensbilevel.numerics.arrays import Array
from sensbilevel.status import Status

SMALLEST_STEP = 1e-16  # a shorter step is lost in rounding
FORCED_STEP = 0.125  # after a restart, a Newton step is shortened no further than this unless Phi is undefined
PROGRESS = 0.9  # a run is stuck when `patience` iterations do not bring the residual below this share
CONTINUATION = 4.0  # the ratio of successive lambdas on the way back up; a power of 2 scales without rounding
SOLVES = 1 - 1e-6  # along a solution of W d = -Phi, Psi falls at the rate |Phi|^2; this share allows for rounding
INSET = 0.01  # the relative move off a bound: clear of a singularity there, yet still the same start


class Iterate(NamedTuple):
    """One iterate and the move that led to it: "start", "newton", "gradient", "restart" or "continuation"."""

    residual: float
    objective: float
    step: float
    move: str
    penalty: float


@dataclass
class Run:
    """A finished run. `point` is its iterate of least residual at the given lambda, and `best` that iterate's index."""

    point: Array
    best: int = 0
    iterates: list[Iterate] = field(default_factory=list)
    evaluations: int = 0
    status: Status = Status.CONVERGED
    reason: str = ""


class Newton:
    """Solves Phi = 0 from the system's current point. `impatient` ends a stuck run that has no restart left.

    The gradient of L grows with lambda and Phi's constraint rows do not, so at a large lambda Psi has flat valleys in
    which a constraint stays violated. Each restart after the first therefore begins one level of lambda lower than
    the last, and works back up by continuation.
    """

    def __init__(self, system: System, options: SemismoothOptions, restarts: int, impatient: bool) -> None:
        self.system, self.options, self.restarts, self.impatient = system, options, restarts, impatient
        self._equation = DenseEquation(system) if system.dense else SparseEquation(system)

    def solve(self, monitor: Monitor) -> Run:
        system, options = self.system, self.options
        run = Run(system.point.copy())
        iterates = run.iterates
        iterate: Iterate | None = self._measure(run, "start")
        least = mark = math.inf
        marked = restarted = depth = 0  # depth: the levels of lambda still to climb
        penalty = float(system.penalty[0])

        def end(status: Status, reason: str = "") -> Run:
            run.status, run.reason = status, reason
            return run

        while True:
            monitor.check()
            count = len(iterates)
            if iterate is not None:
                iterates.append(iterate)
                if depth == 0 and iterate.residual < least:
                    least, run.best, run.point[:] = iterate.residual, count, system.point
                if iterate.residual < PROGRESS * mark:
                    mark, marked = iterate.residual, count
                if least < options.tolerance:
                    return end(Status.CONVERGED)
                if count >= options.max_iterations:
                    return end(Status.ITERATION_LIMIT, "the iteration limit was reached")

            blocked = iterate is None or not iterate.residual < math.inf
            stuck = blocked or count - marked >= options.patience
            if depth > 0 and (stuck or iterates[-1].residual < options.tolerance):
                depth -= 1
                system.penalty[0] = penalty * CONTINUATION**-depth
                iterate, mark, marked = self._measure(run, "continuation"), math.inf, count
            elif stuck and restarted < self.restarts:
                depth = restarted
                system.penalty[0] = penalty * CONTINUATION**-depth
                iterate, mark, marked, restarted = self._restart(run), math.inf, count, restarted + 1
            elif (least == math.inf and depth == 0) or (blocked and not np.isfinite(system.gradient).all()):
                return end(Status.FAILED, "a function or one of its derivatives is undefined there")
            elif iterate is None or blocked:
                return end(Status.STALLED, "no step lowers the residual")
            elif (stuck and self.impatient) or self._stagnant(iterates):
                return end(Status.STALLED, "the residual stopped falling")
            else:
                iterate = self._advance(run, iterate.residual**2, forced=restarted > 0)

    def _measure(self, run: Run, move: str) -> Iterate:
        run.evaluations += 1
        squared, objective = self.system.measure()
        return Iterate(math.sqrt(squared), objective, 0.0, move, float(self.system.penalty[0]))

    def _restart(self, run: Run) -> Iterate:
        """Begin again from the current x and y, within their bounds, with the starting rule for the rest."""
        system = self.system
        x_bounds, y_bounds = system.x_bounds, system.y_bounds
        x, y = np.clip(system.point[system.x], *x_bounds), np.clip(system.point[system.y], *y_bounds)
        system.start(x, y)
        system.linearise()
        if not np.isfinite(system.gradient).all():  # as for a logarithm or a root at its bound
            system.start(_inside(x, *x_bounds), _inside(y, *y_bounds))
        return self._measure(run, "restart")

    def _stagnant(self, iterates: list[Iterate]) -> bool:
        """The papers' test: the variance of the last residuals is small."""
        window, limit = self.options.stagnation_window, self.options.stagnation_variance
        if len(iterates) <= window:
            return False
        spread = iterates[-1].residual - iterates[-1 - window].residual
        if spread * spread >= 2 * (window + 1) * limit:  # the two ends alone make the variance larger
            return False
        return bool(np.var([iterate.residual for iterate in iterates[-1 - window :]]) < limit)

    def _advance(self, run: Run, squared: float, forced: bool) -> Iterate | None:
        """Steps 2 and 3: a direction and Armijo's search along it. None if there is no acceptable step."""
        system, options = self.system, self.options
        system.linearise()
        slope, move = self._newton_direction(squared), "newton"
        if slope is None:
            np.negative(system.gradient, out=system.direction)
            slope, move, forced = -float(system.gradient @ system.gradient), "gradient", False
            if not -math.inf < slope < 0:
                return None
        step, decrease = options.first_step, 2 * options.armijo * slope  # |Phi|^2 is 2 Psi
        while step >= SMALLEST_STEP:
            system.step[0] = step
            system.attempt()
            run.evaluations += 1
            reached, objective = system.trial_values.tolist()
            accepted = reached <= squared + step * decrease and reached < squared
            if (accepted or (forced and step <= FORCED_STEP and reached < math.inf)) and math.isfinite(objective):
                system.point[:] = system.trial
                return Iterate(math.sqrt(reached), objective, step, move, float(system.penalty[0]))
            step *= options.backtrack
        return None

    def _newton_direction(self, squared: float) -> float | None:
        """Set the direction to a solution of W d = -Phi that passes the descent test, and return Psi's slope."""
        if (slope := self._descends(self._equation.solve())) is not None:
            return slope
        if not np.isfinite(self.system.gradient).all():
            return None
        slope = self._descends(self._equation.solve_singular())  # a singular W may still admit solutions
        return slope if slope is not None and slope <= -SOLVES * squared else None

    def _descends(self, direction: Array | None) -> float | None:
        if direction is None:
            return None
        slope, length = float(self.system.gradient @ direction), math.sqrt(direction @ direction)
        # slope <= -beta |d|^t, in a form that cannot overflow
        if not (slope < 0 and length <= (-slope / self.options.descent_factor) ** (1 / self.options.descent_power)):
            return None
        self.system.direction[:] = direction
        return slope


def _inside(values: Array, lower: Array, upper: Array) -> Array:
    """A nearby point strictly within the bounds, where they leave room."""
    shift = INSET * np.minimum(np.maximum(1, np.abs(values)), upper - lower)
    return np.where(values + 2 * shift <= upper, values + shift, values - shift)
