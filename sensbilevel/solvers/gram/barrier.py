"""Mehrotra's interior-point method, for a convex program over dense data that has rows.

It takes some twenty steps from any start, however many constraints change sides. IPOPT takes as many, but its sparse
factorisation is a hundred times slower on dense rows. There is no line search, so IPOPT remains the last resort.

Let c hold the variables and then the rows. Each finite limit b that is no equality has a `side` of 1 or -1, a slack
s = side (b - c) and a multiplier z. The method follows the path on which all s z are equal, down to zero.
"""

import math
from typing import NamedTuple

import numpy as np

from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.tolerances import FAR, FEASIBLE
from sensbilevel.solvers.gram.normal import RIGID, Solver
from sensbilevel.solvers.gram.point import GramPoint
from sensbilevel.solvers.solution import Effort, Solution, no_solution

MOST_STEPS = 60  # A program that has a solution needs less than half as many.
CLOSED = 1e-12  # At this mean of s z, the smaller of the two shows the active set.
INWARD = 0.1  # The start is at least this far from each bound, or this share of the way to the other one.
TO_BOUNDARY = 0.995  # A step takes at most this share of the way to a zero slack or multiplier.
REGULARISATION = 1e-11  # This keeps the system regular where equalities are dependent, or variables have no curvature.


class PredictorCorrector:
    """Finds a minimum and its multipliers, accurately enough to show the active set. It has no use for `lam`."""

    def __init__(self, point: GramPoint) -> None:
        self._point = point

    def __call__(self, start: Array, p: Array, limits: Limits, lam: Array | None, effort: Effort) -> Solution:
        point = self._point
        path = _Path(point, start, p, limits)
        for _ in range(MOST_STEPS):
            path.evaluate()
            if not (math.isfinite(path.residual) and max_norm(path.v) < FAR):
                break
            if path.residual <= FEASIBLE and path.gap <= CLOSED:
                return path.solution()
            H, _ = point.linearise(path.v, p, path.lam)
            equations = point.normal_equations()
            solve = equations.factorise(H, *path.diagonals()) if equations.fits else None
            if solve is None:
                break
            path.advance(solve)
        return no_solution(np.clip(start, *limits.at(slice(point.n))), limits)


class _BarrierStep(NamedTuple):
    """The changes in v, in the rows' multipliers, in the slacks, and in the multipliers of those."""

    v: Array
    of_rows: Array
    s: Array
    z: Array


class _Path:
    """The iterate of one solve."""

    def __init__(self, point: GramPoint, start: Array, p: Array, limits: Limits) -> None:
        self._point = point
        self._p = p
        self._limits = limits
        self._is_equality = limits.lower == limits.upper
        of_upper = np.flatnonzero(np.isfinite(limits.upper) & ~self._is_equality)
        of_lower = np.flatnonzero(np.isfinite(limits.lower) & ~self._is_equality)
        self._entries = np.append(of_upper, of_lower)
        self._sides = np.repeat([1.0, -1.0], [len(of_upper), len(of_lower)])
        self._ends = np.append(limits.upper[of_upper], limits.lower[of_lower])

        lower, upper = limits.at(slice(point.n))
        margin = INWARD * np.minimum(upper - lower, 1)
        self.v = np.clip(start, lower + margin, upper - margin)
        self._of_equalities = np.zeros(len(limits.lower))
        _, rows, _ = point.evaluate(self.v, p, self._of_equalities)
        slacks = self._sides * (self._ends - np.append(self.v, rows)[self._entries])
        # The slacks of the bounds are true from the start, so that v stays where the functions are defined.
        self._s = np.where(self._entries < point.n, slacks, np.maximum(np.abs(slacks), 1))
        self._z = 1 / np.maximum(self._s, 1)

    def _by_entry(self, of_limits: Array) -> Array:
        """Add up the numbers of each entry's two limits."""
        return np.bincount(self._entries, of_limits, len(self._is_equality)).astype(float)

    @property
    def gap(self) -> float:
        """The mean of s z."""
        return float(self._s @ self._z) / max(len(self._s), 1)

    def evaluate(self) -> None:
        """Set `lam` and the residuals at the iterate."""
        n = self._point.n
        self.lam = self._by_entry(self._sides * self._z) + self._of_equalities
        self._value, rows, dual = self._point.evaluate(self.v, self._p, self.lam)
        self._values = np.append(self.v, rows)
        self.lam[:n] = np.where(self._is_equality[:n], -dual, self.lam[:n])
        self._dual_residual = dual + self.lam[:n]
        self._slack_residual = self._s - self._sides * (self._ends - self._values[self._entries])
        self._equality_residual = np.where(self._is_equality, self._values - self._limits.lower, 0.0)
        self.residual = max_norm(np.concatenate([self._dual_residual, self._slack_residual, self._equality_residual]))

    def diagonals(self) -> tuple[Array, Array]:
        """The vectors theta and d of `NormalEquations`."""
        n = self._point.n
        stiffness = self._by_entry(self._z / self._s)
        theta = np.where(self._is_equality[:n], RIGID, stiffness[:n] + REGULARISATION)
        d = REGULARISATION + np.where(self._is_equality[n:], 0.0, 1 / (stiffness[n:] + 1 / RIGID))
        return theta, d

    def advance(self, solve: Solver) -> None:
        """Aim at s z = 0, and then again at a point of the path that is as near to it as that step would have come."""
        predictor = self._direction(solve, np.zeros(len(self._s)))
        share = min(self._longest(predictor), 1.0)
        reached = (self._s + share * predictor.s) @ (self._z + share * predictor.z) / max(len(self._s), 1)
        # The gap must not close long before the residuals do, or the system would be singular too early.
        target = max(reached**3 / max(self.gap, CLOSED) ** 2, CLOSED / 10)
        step = self._direction(solve, target - share * predictor.s * predictor.z)

        share = min(TO_BOUNDARY * self._longest(step), 1.0)
        n = self._point.n
        self.v = np.clip(self.v + share * step.v, *self._limits.at(slice(n)))
        self._of_equalities[n:] += share * step.of_rows * self._is_equality[n:]
        self._s = self._s + share * step.s
        self._z = self._z + share * step.z

    def _direction(self, solve: Solver, products: Array) -> _BarrierStep:
        """Newton's step towards these values of s z."""
        n = self._point.n
        s = self._s
        z = self._z
        pushes = self._by_entry(self._sides * ((products + z * self._slack_residual) / s - z))
        stiffness = self._by_entry(z / s) + 1 / RIGID
        moves = -self._equality_residual - pushes / stiffness
        dv, of_rows = solve(-self._dual_residual - pushes[:n], moves[n:])
        ds = -self._slack_residual - self._sides * np.append(dv, self._point.J @ dv)[self._entries]
        dz = (products - z * ds) / s - z
        # At an active row that quotient has lost its digits, so the change in the row's multiplier corrects it.
        errors = np.append(np.zeros(n), of_rows - self._by_entry(self._sides * dz)[n:])
        dz += self._sides * (errors / stiffness)[self._entries] * z / s
        ds = np.where(z > s, (products - s * dz) / z - s, ds)
        return _BarrierStep(dv, of_rows, ds, dz)

    def _longest(self, step: _BarrierStep) -> float:
        """The share of a step at which a slack or a multiplier reaches zero."""
        fastest = np.append(-step.s / self._s, -step.z / self._z).max(initial=0)
        return float(1 / fastest) if fastest > 0 else math.inf

    def solution(self) -> Solution:
        """The iterate, without the multipliers of the limits that are not active."""
        is_active = self._is_equality | (self._by_entry(self._z > self._s) > 0)
        violation = float(self._limits.excess(self._values).max())
        return Solution(self.v, self._value, self.lam * is_active, violation, "optimal")
