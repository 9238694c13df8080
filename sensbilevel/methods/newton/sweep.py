"""Run the semismooth Newton method at a fixed lambda, or along a warm-started list of them."""

import numpy as np

from sensbilevel.methods.base import Monitor, Outcome
from sensbilevel.methods.newton.options import SemismoothOptions
from sensbilevel.methods.newton.report import CLOSE, distance, outcome
from sensbilevel.methods.newton.semismooth import Newton, Run
from sensbilevel.methods.newton.system import System
from sensbilevel.numerics.arrays import Array
from sensbilevel.status import Status

RESTARTS_WHEN_FIXED, RESTARTS_IN_SWEEP = 10, 1  # in a sweep, the next lambda is itself a fresh attempt


class Sweep:
    """The runner of both Newton methods: one outcome per lambda, for verification to choose among."""

    def __init__(self, system: System, options: SemismoothOptions) -> None:
        self._system = system
        self._penalties = options.penalties if options.penalty is None else (options.penalty,)
        sweeping = options.penalty is None
        restarts = RESTARTS_IN_SWEEP if sweeping else RESTARTS_WHEN_FIXED
        self._newton = Newton(system, options, restarts if options.restarts is None else options.restarts, sweeping)

    def __call__(self, x0: Array, y0: Array, monitor: Monitor) -> list[Outcome]:
        system, outcomes = self._system, []
        root: tuple[Run, float] | None = None
        with np.errstate(all="ignore"):
            for penalty in self._penalties:
                system.penalty[0] = penalty
                if root is None:
                    system.start(x0 / system.units.x, y0 / system.units.y)
                else:
                    self._continue_from(root[0].point, penalty - root[1])
                run = self._newton.solve(monitor)
                root = (run, penalty) if run.status == Status.CONVERGED else None
                outcomes.append(outcome(system, penalty, run))
        # Roots first: where several outcomes lead to one point, the first one's reports are kept.
        return sorted(outcomes, key=lambda one: one.status != Status.CONVERGED)

    def _continue_from(self, root: Array, increase: float) -> None:
        """Start at the last root. Where y = z, only v - lambda w enters Phi, so moving v keeps it a root."""
        system = self._system
        system.point[:] = root
        if distance(root[system.y], root[system.z]) < CLOSE:
            system.point[system.v] += increase * root[system.w]
