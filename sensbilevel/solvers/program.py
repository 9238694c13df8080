"""A parametric nonlinear program with its solvers, each built once and on first use."""

import math
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array, longest
from sensbilevel.solvers.active_set import SparseNewton
from sensbilevel.solvers.ipopt import Ipopt
from sensbilevel.solvers.solution import FAR, Limits, Solution, Verdict
from sensbilevel.solvers.sqp.descent import sqp
from sensbilevel.solvers.sqp.point import DensePoint
from sensbilevel.solvers.sqp.steps import Stepper
from sensbilevel.symbolic.evaluation import Buffered, buffered

DENSE_VARIABLES, DENSE_ENTRIES, CURVED_VARIABLES = 200, 100_000, 60


def is_affine(expression: Any, v: Any) -> bool:
    return not expression.numel() or not any(ca.which_depends(expression, v, 2, True))


class Program:
    """min over v of objective(v, p), with v and rows(v, p) within limits that each solve sets.

    The dense path leaves the curvature of the rows before `curved_from` out of its Hessian.
    """

    def __init__(self, v: Any, p: Any, objective: Any, rows: Any, convex: bool = False, curved_from: int = 0) -> None:
        self._curved_from = curved_from
        self.v, self.p, self.objective, self.rows, self.convex = v, p, objective, rows, convex
        self.n, self.k = v.numel(), rows.numel()
        self._right = np.zeros(self.n + self.k)
        self._is_variable = np.arange(self.n + self.k) < self.n
        # Newton steps on an active set are faster from a modest size on, but they need curvature to be reliable.
        curved = convex and self.n > CURVED_VARIABLES and all(ca.which_depends(objective, v, 2, False))
        self.small = self.n <= DENSE_VARIABLES and self.n * self.k <= DENSE_ENTRIES and not curved

    @cached_property
    def affine(self) -> bool:
        return is_affine(self.rows, self.v)

    @cached_property
    def _stepper(self) -> Stepper:
        return Stepper(DensePoint(self.v, self.p, self.objective, self.rows, self.affine, self._curved_from))

    @cached_property
    def _newton(self) -> SparseNewton:
        return SparseNewton(self.v, self.p, self.objective, self.rows)

    @cached_property
    def kernel(self) -> DensePoint | SparseNewton:
        """What linearises the program and solves its KKT system."""
        return self._stepper.point if self.small else self._newton

    @property
    def light(self) -> bool:
        """Small, and with second derivatives that are cheap to evaluate."""
        return self.small and not self.kernel.heavy

    @cached_property
    def _ipopt(self) -> Ipopt:
        options = {"tol": 1e-9, "max_iter": 300, "diverging_iterates_tol": FAR, "mu_strategy": "adaptive"}
        nlp = {"x": self.v, "p": self.p, "f": self.objective, "g": self.rows}
        derivatives = {} if self.small else self._newton.symbolic.ipopt_options()
        return Ipopt(nlp, {**derivatives, **{f"ipopt.{key}": value for key, value in options.items()}})

    @cached_property
    def values(self) -> Buffered:
        """(v, p) -> objective, rows."""
        return buffered([self.v, self.p], [ca.densify(self.objective), ca.densify(self.rows)])

    @cached_property
    def _parameter_slope(self) -> tuple[Any, Any]:
        """Multipliers as symbols, and the Lagrangian's gradient in p. Its derivatives in v and the multipliers are
        the right-hand side of (14), and it is a much smaller expression than the KKT conditions."""
        lam = type(self.v).sym("lam", self.n + self.k)
        return lam, ca.gradient(self.objective + ca.dot(lam[self.n :, 0], self.rows), self.p)

    @cached_property
    def pullback(self) -> Buffered:
        """(v, p, multipliers, adjoint) -> adjoint' @ mixed, by one sweep whatever the size of p."""
        (lam, slope), symbol = self._parameter_slope, type(self.v)
        nu, w = symbol.sym("nu", self.n), symbol.sym("w", self.k)
        seeds = [nu, ca.vertcat(symbol(self.n, 1), w)]
        product = ca.forward([slope], [self.v, lam], [seeds])[0][0] if self.p.numel() else slope
        return buffered([self.v, self.p, lam, ca.vertcat(nu, w)], [ca.densify(product)])

    @cached_property
    def mixed(self) -> Buffered:
        """(v, p, multipliers) -> the Jacobian in p of the Lagrangian's gradient, stacked on that of the rows."""
        lam, slope = self._parameter_slope
        jacobian = ca.vertcat(ca.jacobian(slope, self.v).T, ca.jacobian(self.rows, self.p))
        return buffered([self.v, self.p, lam], [ca.densify(jacobian)])

    def active_at(self, v: Array, p: Array, limits: Limits) -> Array:
        """Token multipliers that start a solve on the constraints that are active at v."""
        values = np.concatenate([v, self.values(v, p)[1]])
        return 1e-200 * ((values >= limits.upper - 1e-11) * 1.0 - (values <= limits.lower + 1e-11))

    def descend(
        self, start: Array, p: Array, limits: Limits, lam: Array | None = None, radius: float = 1.0, budget: int = 80
    ) -> Solution:
        """The warm path alone. For a large program it needs convexity or `lam`, and falls back on IPOPT."""
        if self.small:
            return sqp(self._stepper, start, p, limits, lam, radius, budget)
        if self.convex or lam is not None:
            solution = self._newton.solve(start, p, limits, lam, 25)
            if solution.optimal:
                return solution
        return self.interior_point(start, p, limits)

    def solve(self, start: Array, p: Array, limits: Limits, lam: Array | None = None, radius: float = 1.0) -> Solution:
        """The warm path, and IPOPT where that reaches no verdict."""
        solution = self.descend(start, p, limits, lam, radius)
        if solution.status == "failed" and self.small:
            second = self.interior_point(start, p, limits)
            if not solution.usable or (second.usable and second.value <= solution.value + 1e-12):
                return second
        return solution

    def interior_point(self, start: Array, p: Array, limits: Limits) -> Solution:
        """IPOPT, then a step onto the active set, which an interior point only approaches."""
        n, (lower, upper) = self.n, limits
        run = self._ipopt(x0=start, p=p, lbx=lower[:n], ubx=upper[:n], lbg=lower[n:], ubg=upper[n:])
        value, rows = self.values(run.x, p)
        values, lam = np.concatenate([run.x, rows]), np.concatenate([run.lam_x, run.lam_g])
        # Slack times multiplier is tiny for every constraint: the smaller of the two is the one that vanishes.
        slack = np.where(lam > 0, upper - values, values - lower)
        lam[(np.abs(lam) < slack) & (lower < upper)] = 0.0
        violation = float(np.maximum(lower - values, values - upper).max(initial=0))
        if not math.isfinite(value[0] + violation):
            return Solution(run.x, math.inf, lam, math.inf, "failed")
        status: Verdict = "failed"
        if run.success and violation <= 1e-7:
            status = "optimal"
        elif run.status == "Infeasible_Problem_Detected":
            status = "infeasible"
        elif run.status == "Diverging_Iterates" and violation <= 1e-9 * FAR:
            status = "unbounded"
        solution = Solution(run.x, float(value[0]), lam, violation, status)
        if run.success:
            if self.small:
                exact = sqp(self._stepper, run.x, p, limits, lam, 0.1, 40)
            else:
                exact = self._newton.solve(run.x, p, limits, lam, 10)
            if exact.optimal and exact.value <= solution.value + 1e-7 * (1 + abs(solution.value)):
                return exact
        return solution

    def adjoint(self, solution: Solution, p: Array, limits: Limits, gradient: Array) -> tuple[Array, Array]:
        """For a function of the solution with this `gradient` in v: its gradient in p, and the adjoint.

        One solve with the symmetric form of the sensitivity system (14), as in (39) and (40).
        """
        v = self.linearise(solution, p)
        right = self._right
        np.negative(gradient, out=right[: self.n])
        adjoint = self.kernel.back_solve(self.moving(solution, limits), right)
        return self.pullback(v, p, solution.multipliers, adjoint)[0], adjoint

    def linearise(self, solution: Solution, p: Array) -> Array:
        """Make the kernel hold the matrix of (14) at the solution; returns the point it was taken at."""
        H, _ = self.kernel.linearise(solution.v, p, solution.multipliers)
        if not self.small or not longest(H.diagonal()) < 1e-18:
            return solution.v
        # At a minimum like that of (y - x)^4 both sides of (14) vanish, but their ratio has a limit.
        beside = solution.v + 1e-7 * (solution.multipliers[: self.n] == 0)
        self.kernel.linearise(beside, p, solution.multipliers)
        return beside

    def moving(self, solution: Solution, limits: Limits) -> Array:
        """The unknowns of (14): variables off their bounds, and multipliers of active rows."""
        return np.logical_or(solution.multipliers, limits.lower == limits.upper) ^ self._is_variable
