"""The proximal method of multipliers (Rockafellar, 1976), the last warm path for a large convex program.

It takes those on which Newton's active sets cycle, and which have curved rows or too many superbasics for the
reduced-space method. With c(v) for the variables followed by the rows, it minimises

    f(v) + rho dist^2(c(v) + lam / rho, limits) / 2 + |v - centre|^2 / (2 rho)

and then moves the centre to v and updates lam. Every such subproblem is strictly convex, so semismooth Newton steps
with a line search solve it from any start.
"""

import math

import numpy as np
import scipy.sparse as sp

from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.saddle import quasidefinite_solver
from sensbilevel.numerics.tolerances import CANCELLED
from sensbilevel.runtime import clock
from sensbilevel.solvers.solution import Effort, Solution, no_solution
from sensbilevel.solvers.sparse import SparsePoint

FIRST_PENALTY = 10.0  # A small rho makes the first subproblems easy.
LAST_PENALTY = 1e5  # Beyond this, rounding in the rows spoils the multipliers.
PENALTY_GROWTH = 10.0  # The outer iteration converges superlinearly while rho grows.
SOLVED = 1e-8  # From this residual on, the active set is the right one.
INEXACT = 0.1  # A subproblem may keep a gradient of this share of the outer residual.
MOST_STEPS = 120  # Newton's steps and outer updates together, after which IPOPT is the better choice.
MOST_BISECTIONS = 30  # These resolve a step of 1e-9.
NEARLY_FULL = 0.999  # A step that still descends at this share of its length is taken whole.
STEP_ACCURACY = 0.01  # The line search finds the step's length to this share.


class ProximalNewton:
    """Finds a minimum and its multipliers, accurately enough to show the active set."""

    def __init__(self, point: SparsePoint) -> None:
        self._point = point

    def __call__(self, start: Array, p: Array, limits: Limits, lam: Array | None, effort: Effort) -> Solution:
        point = self._point
        n = len(start)
        no_multipliers = np.zeros(len(limits.lower))
        _, _, objective_gradient = point.evaluate(start, p, no_multipliers)
        unit = max_norm(objective_gradient) or 1.0  # The objective and the multipliers are divided by this.
        lam = no_multipliers if lam is None else lam / unit
        v = start
        centre = start
        rho = FIRST_PENALTY

        for _ in range(MOST_STEPS):
            clock.check()
            _, rows, _ = point.evaluate(v, p, no_multipliers)
            values = np.append(v, rows)
            updated = _updated_multipliers(values, lam, rho, limits)
            value, _, dual = point.evaluate(v, p, unit * updated)
            gradient = dual / unit + updated[:n] + (v - centre) / rho
            if not math.isfinite(value + gradient.sum()):
                break

            residual = max(max_norm(updated - lam), max_norm(v - centre)) / rho
            if max_norm(gradient) <= max(INEXACT * residual, CANCELLED * rho):  # The subproblem is solved.
                if residual <= SOLVED:
                    violation = float(limits.excess(values).max())
                    return Solution(np.clip(v, *limits.at(slice(n))), value, unit * updated, violation, "optimal")
                centre = v
                lam = updated
                rho = min(PENALTY_GROWTH * rho, LAST_PENALTY)
                continue

            # The Newton matrix H + I / rho + rho A'A, with A for the active entries of c, is solved in its saddle form.
            H, J = point.linearise(v, p, unit * updated)
            H = H / unit
            active = (updated != 0) | (limits.lower == limits.upper)
            solve = quasidefinite_solver(H + sp.diags(1 / rho + rho * active[:n]), J[active[n:]], 1 / rho)
            step = solve(np.append(-gradient, np.zeros(active[n:].sum())))[:n]
            rates = np.append(step, J @ step)
            curvature = step @ (H @ step + step / rho)
            v = v + step * _step_length(gradient @ step, curvature, values, rates, lam, rho, limits)
        return no_solution(start, limits)


def _updated_multipliers(values: Array, lam: Array, rho: float, limits: Limits) -> Array:
    """Return the gradient of the penalty term in c. It is positive at an upper limit, and negative at a lower one."""
    at_upper = np.maximum(lam + rho * (values - limits.upper), 0)
    at_lower = np.minimum(lam + rho * (values - limits.lower), 0)
    return at_upper + at_lower


def _step_length(
    slope: float, curvature: float, values: Array, rates: Array, lam: Array, rho: float, limits: Limits
) -> float:
    """Minimise the piecewise quadratic model along a step, by bisection on its derivative in [0, 1].

    `slope` is that derivative at 0, and `curvature` is that of the smooth terms. c is `values` + length * `rates`.
    """
    at_start = _updated_multipliers(values, lam, rho, limits)

    def rises_at(length: float) -> bool:
        change = _updated_multipliers(values + length * rates, lam, rho, limits) - at_start
        return slope + length * curvature + rates @ change > 0

    if not rises_at(NEARLY_FULL):
        return 1.0
    low = 0.0
    high = 1.0
    for _ in range(MOST_BISECTIONS):
        middle = (low + high) / 2
        if rises_at(middle):
            high = middle
        else:
            low = middle
        if high - low < STEP_ACCURACY * high:
            break
    return high
