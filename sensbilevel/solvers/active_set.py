"""The primal-dual active-set method, which is the warm path for large programs and for entropies.

Each iteration guesses the active constraints from the signs of the multipliers and from the violations, and takes one
Newton step on the KKT equations with those constraints held as equalities. There is no line search, so the method
needs a good start. From one, it takes a few iterations, and otherwise it gives up soon.
"""

import math

import numpy as np

from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.limits import Limits
from sensbilevel.runtime import clock
from sensbilevel.solvers.gram.point import derivatives_at
from sensbilevel.solvers.solution import Effort, Solution, no_solution
from sensbilevel.solvers.sparse import SparsePoint
from sensbilevel.solvers.sqp.point import DensePoint

SWITCH = 1e-12  # A constraint enters or leaves the active set when its slack or its multiplier is wrong by this.
SOLVED = 1e-11  # At this residual, the next step would be rounding.
STALLED = 1e-9  # This residual still counts as solved once steps no longer reduce it.
PROGRESS = 0.9  # A return to an active set must find the residual below this share of what it was there.
LARGE_MULTIPLIER = 1e3  # From this size on, the rounding of a multiplier reaches the residual.
SINGULAR = 1e5  # Only a system without a solution gives a step of so many times the point's size.
MOST_ACTIVE_SETS = 25  # The method finds the right active set soon or never.
PATIENCE = 6  # It also gives up after so many new active sets in a row that did not differ by fewer switches.

# The step control for amounts is that of Gordon and McBride (NASA RP-1311, section 3.3).
TRACE = 1e-8  # An amount up to this is a trace, which may fall by any factor.
MINOR = 1e-4  # A trace may rise no further than this in one step.
LOG_STEP = 2.0  # The logarithm of a larger amount may change by this in one step.
SMALLEST = 1e-200  # The inverse of this amount is still far from overflow.


class ActiveSetNewton:
    """Finds a KKT point near the start.

    The `logarithmic` variables are amounts, such as those in an entropy. They move by factors, so that a trace gets
    the same relative accuracy as a major amount.
    """

    def __init__(self, point: DensePoint | SparsePoint, logarithmic: Array) -> None:
        self._point = point
        self._amounts = logarithmic

    def __call__(self, start: Array, p: Array, limits: Limits, lam: Array | None, effort: Effort) -> Solution:
        point = self._point
        amounts = self._amounts
        n = len(start)
        lower = limits.lower.copy()
        upper = limits.upper
        lower[amounts] = np.minimum(np.maximum(lower[amounts], SMALLEST), upper[amounts])
        fixed = lower == upper
        v = start.copy()
        v[amounts] = np.where(v[amounts] > 0, v[amounts], MINOR)
        v = np.clip(v, lower[:n], upper[:n])
        lam = np.zeros(len(lower)) if lam is None else lam.copy()

        # The active set: `side` is 1 for an entry held at its upper limit, -1 at its lower limit, and 0 if it is free.
        side = np.sign(lam)
        side[amounts] *= (v[amounts] == lower[amounts]) | (v[amounts] == upper[amounts])
        last_residuals: dict[bytes, float] = {}  # by active set
        switch_counts: list[int] = []  # of the change that led to each new active set
        step_share = 1.0
        moved_by = math.inf

        for iteration in range(effort.iterations):
            clock.check()
            value, rows, dual = point.evaluate(v, p, lam)
            if not math.isfinite(value + rows.sum() + dual.sum()):
                break
            values = np.concatenate([v, rows])

            # Release the constraints whose multipliers have the wrong sign, and hold those that are violated.
            previous_side = side.copy()
            held = fixed | (side != 0)
            lam[:n] = np.where(held[:n], -dual, 0.0)
            if iteration > 0:  # The first step keeps the active set that it was given.
                side = np.where(side * lam < -SWITCH, 0.0, side)
            side[~held & (values > upper + SWITCH)] = 1
            side[~held & (values < lower - SWITCH)] = -1
            if iteration > 0:  # An amount never crosses its bound, so it is held once it is pressed against that.
                side[amounts[~held[amounts] & (v[amounts] <= lower[amounts]) & (dual[amounts] > 0)]] = -1
            side[~np.isfinite(np.where(side > 0, upper, lower))] = 0
            held = fixed | (side != 0)
            lam[amounts] = np.where(held[amounts], -dual[amounts], 0.0)

            # Test for convergence, and for a cycle or a lack of progress.
            gaps = np.where(held, np.where(side > 0, upper, lower) - values, 0.0)
            dual_residual = max(max_norm(dual[~held[:n]]), max_norm(lam[~held]))
            residual = max(max_norm(gaps), dual_residual / max(1.0, max_norm(lam[n:]) / LARGE_MULTIPLIER))
            active_set = side.tobytes()
            stuck = step_share == 1 and residual > PROGRESS * last_residuals.get(active_set, math.inf)
            tolerance = STALLED if stuck else SOLVED
            if iteration > 0 and residual <= tolerance:
                violation = float(limits.excess(values).max())
                return Solution(np.clip(v, lower[:n], upper[:n]), value, lam, violation, "optimal")
            if active_set not in last_residuals:
                switches = int(np.count_nonzero(side != previous_side)) if iteration > 0 else len(side)
                switch_counts.append(switches)
            if amounts.size:  # Far from the solution, amounts may need many steps that do not lower the residual.
                gives_up = stuck and not residual > MINOR
            else:
                since_fewest_switches = len(switch_counts) - int(np.argmin(switch_counts))
                is_stuck_for_good = stuck and iteration > 1  # The first step may well raise a small residual.
                gives_up = (
                    is_stuck_for_good or len(last_residuals) > MOST_ACTIVE_SETS or since_fewest_switches > PATIENCE
                )
            if gives_up:
                break
            last_residuals[active_set] = residual

            # The Newton step takes the held entries to their limits, and the free rows' multipliers to zero.
            # After a short one, the old matrices and their factors are accurate enough to finish with.
            is_last_step = moved_by * residual < SOLVED / 10 and np.array_equal(side, previous_side) and not stuck
            if amounts.size or not is_last_step:
                H, J = derivatives_at(point, v, p, lam)
            released = np.where(held[n:], 0.0, lam[n:])
            right = np.concatenate([-dual - H @ gaps[:n] + J.T @ released, gaps[n:] - J @ gaps[:n]])
            step = point.back_solve(np.concatenate([~held[:n], held[n:]]), right)
            if not amounts.size and max_norm(step[:n]) > SINGULAR * (1 + max_norm(v)):
                break
            v, step_share = self._moved(v, gaps[:n] + step[:n], lower)
            lam[n:] += step[n:] - released
            moved_by = math.inf if is_last_step else max(max_norm(step), max_norm(gaps))
        return no_solution(np.clip(start, limits.lower[:n], upper[:n]), limits)

    def _moved(self, v: Array, step: Array, lower: Array) -> tuple[Array, float]:
        """Return the next point, and the share of the step that it took. An amount a moves to a exp(share step / a)."""
        places = self._amounts
        if not places.size:
            return v + step, 1.0
        amounts = v[places]
        log_steps = step[places] / amounts
        allowed_for_traces = np.where(log_steps > 0, np.log(MINOR / amounts), np.inf)
        allowed = np.where(amounts > TRACE, LOG_STEP, allowed_for_traces)
        share = 1 / max(1.0, max_norm(log_steps / allowed))
        moved = v + share * step
        moved[places] = np.maximum(amounts * np.exp(share * log_steps), lower[places])
        return moved, share
