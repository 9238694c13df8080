"""The proximal method of multipliers (Rockafellar, 1976): the warm path for large, degenerate convex programs.

Where flows or prices are not unique, the KKT matrix is singular and Newton's active sets cycle. The proximal terms
make every subproblem strictly convex, so semismooth Newton steps with a line search solve it from any start.
"""

import math

import numpy as np
import scipy.sparse as sp

from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.saddle import quasidefinite_solver
from sensbilevel.numerics.tolerances import CANCELLED
from sensbilevel.runtime import clock
from sensbilevel.solvers.solution import Effort, Limits, Solution, no_solution
from sensbilevel.solvers.sparse import SparsePoint

FIRST_PENALTY, LAST_PENALTY, GROWTH = 10.0, 1e5, 10.0  # beyond the last, rounding in the rows spoils the multipliers
SOLVED = 1e-8  # the residual from which on the active set is the right one
INEXACT = 0.1  # of the outer step: the residual that a subproblem may keep
STEPS, BISECTIONS = 120, 30


class ProximalNewton:
    """Minimises f + rho dist^2((v, rows) + lam / rho, limits) / 2 + |v - centre|^2 / (2 rho), and moves both on."""

    def __init__(self, point: SparsePoint) -> None:
        self._point = point

    def __call__(self, start: Array, p: Array, limits: Limits, lam: Array | None, effort: Effort) -> Solution:
        point, n, idle = self._point, len(start), np.zeros(len(limits.lower))
        unit = max_norm(point.evaluate(start, p, idle)[2]) or 1.0  # of the objective, here
        v, centre, lam, rho = start, start, idle if lam is None else lam / unit, FIRST_PENALTY
        for _ in range(STEPS):
            clock.check()
            values = np.append(v, point.evaluate(v, p, idle)[1])
            prices = _prices(values, lam, rho, limits)
            value, _, dual = point.evaluate(v, p, unit * prices)
            gradient = dual / unit + prices[:n] + (v - centre) / rho
            if not math.isfinite(value + gradient.sum()):
                break
            residual = max(max_norm(prices - lam), max_norm(v - centre)) / rho
            if max_norm(gradient) <= max(INEXACT * residual, CANCELLED * rho):
                if residual <= SOLVED:
                    violation = float(limits.excess(values).max())
                    return Solution(np.clip(v, *limits.at(slice(n))), value, unit * prices, violation, "optimal")
                centre, lam, rho = v, prices, min(GROWTH * rho, LAST_PENALTY)
                continue
            H, J = point.linearise(v, p, unit * prices)
            H, held = H / unit, (prices != 0) | (limits.lower == limits.upper)
            solve = quasidefinite_solver(H + sp.diags(1 / rho + rho * held[:n]), J[held[n:]], 1 / rho)
            step = solve(np.append(-gradient, np.zeros(held[n:].sum())))[:n]
            rates, curvature = np.append(step, J @ step), step @ (H @ step + step / rho)
            v = v + step * _line_minimum(gradient @ step, curvature, values, rates, lam, rho, limits)
        return no_solution(start, limits)


def _prices(values: Array, lam: Array, rho: float, limits: Limits) -> Array:
    return np.maximum(lam + rho * (values - limits.upper), 0) + np.minimum(lam + rho * (values - limits.lower), 0)


def _line_minimum(
    slope: float, curvature: float, values: Array, rates: Array, lam: Array, rho: float, limits: Limits
) -> float:
    """Of the piecewise quadratic model along the step."""
    before = _prices(values, lam, rho, limits)

    def rises(share: float) -> bool:
        return slope + share * curvature + rates @ (_prices(values + share * rates, lam, rho, limits) - before) > 0

    low, high = 0.0, 1.0
    for _ in range(BISECTIONS if rises(0.999) else 0):
        low, high = (low, middle) if rises(middle := (low + high) / 2) else (middle, high)
        if high - low < 0.01 * high:
            break
    return high
