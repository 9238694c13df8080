"""Newton steps on the KKT conditions with a primal-dual active set: the warm path for large programs and entropies."""

import math

import numpy as np

from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.runtime import clock
from sensbilevel.solvers.solution import Effort, Limits, Solution, no_solution
from sensbilevel.solvers.sparse import SparsePoint
from sensbilevel.solvers.sqp.point import DensePoint

SWITCH = 1e-12  # a constraint enters or leaves the active set when it is wrong by this
SOLVED = 1e-11  # the residual at which the next step would be rounding
STALLED = 1e-9  # the residual that still counts as solved once steps no longer reduce it
LARGE_PRICE = 1e3  # a multiplier whose rounding reaches the residual
SINGULAR = 1e5  # a relative step that only a system without a solution gives
MAX_ACTIVE_SETS, PATIENCE = 25, 6  # in all, and without fewer switches: it finds the right one soon or never
# The step control of Gordon and McBride (NASA RP-1311, section 3.3): a major amount changes by at most e^2, and a trace
# may rise only to a minor amount.
TRACE, MINOR, LOG_STEP = 1e-8, 1e-4, 2.0
SMALLEST = 1e-200  # an amount whose inverse is still far from overflow


class ActiveSetNewton:
    """Finds a KKT point near the start. Variables that are `logarithmic` move by factors, so that a trace amount
    gets the same relative accuracy as a major one."""

    def __init__(self, point: DensePoint | SparsePoint, logarithmic: Array) -> None:
        self._point, self._logarithmic = point, logarithmic

    def __call__(self, start: Array, p: Array, limits: Limits, lam: Array | None, effort: Effort) -> Solution:
        point, n, logs = self._point, len(start), self._logarithmic
        lower, upper = limits.lower.copy(), limits.upper
        lower[logs] = np.minimum(np.maximum(lower[logs], SMALLEST), upper[logs])
        v = start.copy()
        v[logs] = np.where(v[logs] > 0, v[logs], MINOR)
        v = np.clip(v, lower[:n], upper[:n])
        lam = np.zeros(len(lower)) if lam is None else lam.copy()
        fixed, side = lower == upper, np.sign(lam)
        side[logs] *= (v[logs] == lower[logs]) | (v[logs] == upper[logs])
        seen: dict[bytes, float] = {}
        share, switches = 1.0, list[int]()
        for iteration in range(effort.iterations):
            clock.check()
            value, rows, dual = point.evaluate(v, p, lam)
            if not math.isfinite(value + rows.sum() + dual.sum()):
                break
            values = np.concatenate([v, rows])
            held, before = fixed | (side != 0), side.copy()
            lam[:n] = np.where(held[:n], -dual, 0.0)
            if iteration:  # the first step keeps the active set it was given
                side = np.where(side * lam < -SWITCH, 0.0, side)
            side[~held & (values > upper + SWITCH)] = 1
            side[~held & (values < lower - SWITCH)] = -1
            side[logs[~held[logs] & (v[logs] <= lower[logs]) & (dual[logs] > 0) & (iteration > 0)]] = -1
            side[~np.isfinite(np.where(side > 0, upper, lower))] = 0
            held = fixed | (side != 0)
            gaps = np.where(held, np.where(side > 0, upper, lower) - values, 0.0)
            lam[logs] = np.where(held[logs], -dual[logs], 0.0)
            error = max(max_norm(gaps), max(max_norm(dual[~held[:n]]), max_norm(lam[~held])) / self._price(lam[n:]))
            key = side.tobytes()
            stuck = share == 1 and error > 0.9 * seen.get(key, math.inf)  # a cycle, or no progress on this active set
            if iteration and error <= (STALLED if stuck else SOLVED):
                violation = float(limits.excess(values).max())
                return Solution(np.clip(v, lower[:n], upper[:n]), value, lam, violation, "optimal")
            if key not in seen:
                switches.append(int(np.count_nonzero(side != before)) if iteration else len(side))
            wandering = len(seen) > MAX_ACTIVE_SETS or len(switches) - np.argmin(switches) > PATIENCE
            if (stuck and not (logs.size and error > MINOR)) or (wandering and not logs.size):
                break
            seen[key] = error

            H, J = point.linearise(v, p, lam)
            dropped = np.where(held[n:], 0.0, lam[n:])
            right = np.concatenate([-dual - H @ gaps[:n] + J.T @ dropped, gaps[n:] - J @ gaps[:n]])
            step = point.back_solve(np.concatenate([~held[:n], held[n:]]), right)
            if not logs.size and max_norm(step[:n]) > SINGULAR * (1 + max_norm(v)):
                break
            v, share = self._moved(v, gaps[:n] + step[:n], lower)
            lam[n:] += step[n:] - dropped
        return no_solution(np.clip(start, limits.lower[:n], upper[:n]), limits)

    @staticmethod
    def _price(multipliers: Array) -> float:
        """Large multipliers leave a residual of their own rounding."""
        return max(1.0, max_norm(multipliers) / LARGE_PRICE)

    def _moved(self, v: Array, step: Array, lower: Array) -> tuple[Array, float]:
        """The next point, and the share of the step that it took."""
        logs = self._logarithmic
        if not logs.size:
            return v + step, 1.0
        amounts, rates = v[logs], step[logs] / v[logs]
        room = np.where(amounts > TRACE, LOG_STEP, np.where(rates > 0, np.log(MINOR / amounts), np.inf))
        share = 1 / max(1.0, max_norm(rates / room))
        moved = v + share * step
        moved[logs] = np.maximum(amounts * np.exp(share * rates), lower[logs])
        return moved, share
