"""Run the semismooth Newton method at a fixed lambda, or along a warm-started list of them."""

import numpy as np

from sensbilevel.methods.base import Monitor, Outcome
from sensbilevel.methods.newton.options import SemismoothOptions
from sensbilevel.methods.newton.report import nearly_equal, outcome
from sensbilevel.methods.newton.semismooth import SemismoothNewton
from sensbilevel.methods.newton.system import System
from sensbilevel.numerics.arrays import Array
from sensbilevel.status import Status

RESTARTS_WHEN_FIXED = 10  # At a fixed lambda, restarts are the only way out of a valley that holds no root.
RESTARTS_IN_SWEEP = 1  # In a sweep, the next lambda is itself a fresh attempt.


class Sweep:
    """The runner of both Newton methods. It gives one outcome for each lambda, for verification to choose among."""

    def __init__(self, system: System, options: SemismoothOptions) -> None:
        self._system = system
        if options.penalty is None:
            self._penalties = options.penalties
            restarts = RESTARTS_IN_SWEEP
        else:
            self._penalties = (options.penalty,)
            restarts = RESTARTS_WHEN_FIXED
        if options.restarts is not None:
            restarts = options.restarts
        self._newton = SemismoothNewton(system, options, restarts, ends_when_stuck=options.penalty is None)

    def __call__(self, x0: Array, y0: Array, monitor: Monitor) -> list[Outcome]:
        system = self._system
        outcomes = []
        previous_root = None
        previous_penalty = 0.0
        with np.errstate(all="ignore"):
            for penalty in self._penalties:
                system.penalty[0] = penalty
                if previous_root is None:
                    system.start(x0 / system.units.x, y0 / system.units.y)
                else:
                    self._continue_from(previous_root, penalty - previous_penalty)
                run = self._newton.solve(monitor)
                outcomes.append(outcome(system, penalty, run))
                previous_root = run.point if run.status == Status.CONVERGED else None
                previous_penalty = penalty
        # Roots come first, because the first outcome's reports are kept where several lead to one point.
        return sorted(outcomes, key=lambda one: one.status != Status.CONVERGED)

    def _continue_from(self, root: Array, increase: float) -> None:
        """Start at the last root. Where y = z, only v - lambda w enters Phi, so moving v keeps it a root."""
        system = self._system
        system.point[:] = root
        if nearly_equal(root[system.y], root[system.z]):
            system.point[system.v] += increase * root[system.w]
