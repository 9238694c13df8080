"""A small program's values and derivatives at one point, as dense arrays.

Call overhead bounds the speed of small programs, so one CasADi call returns the whole QP and every measure of
progress.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.saddle import dense_solve
from sensbilevel.solvers.solution import Limits, Scale, Solution, Verdict
from sensbilevel.symbolic.evaluation import Buffered, calls_out, fills_in

MARGIN = 1e-15  # a row within this of its limit meets it


class Measures(NamedTuple):
    value: float
    violation: float
    slope: float  # of the objective
    residual: float  # of stationarity
    slackness: float  # of complementarity
    size: float  # of the point
    total: float  # finite only if everything is


@lru_cache(maxsize=64)
def _assembly(n: int, k: int, pattern: bytes) -> ca.Function:
    """From a program's raw values to the outputs of `DensePoint`; the same for all with this Jacobian pattern."""
    J = ca.SX.sym("J", ca.Sparsity.compressed(np.frombuffer(pattern, int).tolist()))
    objective, gradient, dual = ca.SX.sym("objective"), ca.SX.sym("gradient", n), ca.SX.sym("dual", n)
    values, lam, lower, upper = (ca.SX.sym(name, n + k) for name in ("values", "lam", "lower", "upper"))
    units, unit = ca.SX.sym("units", n + k), ca.SX.sym("unit")
    inputs = [objective, gradient, dual, J, values, lam, lower, upper, units, unit]
    slope = units[:n] / unit
    objective, gradient, dual, values = objective / unit, gradient * slope, dual * slope, values / units
    J = ca.diag(1 / units[n:]) @ J @ ca.diag(units[:n]) if k else J
    low, high, movable = lower - values, upper - values, (lower < upper)[:n]
    # Rows enter the QP without the fixed variables and with unit length, so its tolerances mean the same for all.
    A, lengths = J, ca.SX.ones(n)
    if k:
        A = J @ ca.diag(movable)
        row_lengths = ca.sqrt(ca.sum2(A * A) + 1e-16)
        A, lengths = ca.diag(1 / row_lengths) @ A, ca.vertcat(lengths, row_lengths)
    measures = Measures(
        value=objective,
        violation=ca.norm_2(ca.fmax(ca.fmax(low, -high), 0)),
        slope=ca.norm_inf(gradient),
        residual=ca.norm_inf(movable * (dual + lam[:n])),
        slackness=ca.mmax(ca.fmax(ca.fmin(lam, high), ca.fmin(-lam, -low))),
        size=ca.norm_inf(values[:n]),
        total=ca.sum1(ca.vertcat(objective, dual, values)),
    )
    margin = ca.DM([0.0] * n + [MARGIN] * k)
    outputs = [
        ca.vertcat(*measures),
        (low - margin) / lengths,
        (high + margin) / lengths,
        lengths,
        gradient,
        dual,
        A.T,
        J.T,
        values,
    ]
    return ca.Function("assembly", inputs, [ca.densify(output) for output in outputs])


class DenseFunctions:
    """What is compiled once for a program, whatever its units."""

    def __init__(self, v: Any, p: Any, objective: Any, rows: Any, affine: bool, curved_from: int) -> None:
        symbol, n, k = type(v), v.numel(), rows.numel()
        lam, lower, upper, units, unit = (symbol.sym("input", size) for size in (n + k,) * 4 + (1,))
        gradient, J, prices = ca.gradient(objective, v), ca.jacobian(rows, v), lam * unit / units
        dual = gradient + J.T @ prices[n:, 0] if k else gradient
        H = ca.jacobian(gradient + J[curved_from:, :].T @ prices[n + curved_from :, 0] if curved_from else dual, v)
        assembly = _assembly(n, k, np.array(J.sparsity().compress(), int).tobytes())
        outputs = assembly.call([objective, gradient, dual, J, ca.vertcat(v, rows), lam, lower, upper, units, unit])
        self.function = ca.Function("point", [v, p, lam, lower, upper, units, unit], [*outputs, ca.densify(H)])
        self.n, self.k, self.affine, self.heavy = n, k, affine, fills_in(H, dual)
        self.iterates = calls_out(self.function)
        self.quadratic = affine and not ca.depends_on(H, v)
        self.constant = self.quadratic and symbol is ca.SX and H.is_constant() and J.is_constant()


class DensePoint:
    """The program at the point last measured.

    A step d is feasible to first order if low <= (d, A d) <= high. `lengths` are what A's rows were divided by.
    """

    def __init__(self, functions: DenseFunctions, scale: Scale, scaled: bool) -> None:
        n, k, evaluate = functions.n, functions.k, Buffered(functions.function)
        self._run, self._buffers = evaluate.run, evaluate
        self._v, self._p, self.lam, self.lower, self.upper, units, unit = evaluate.inputs
        units[:], unit[:], self._p_units = scale
        self._measures, self.low, self.high, self.lengths, self.gradient, self._dual = evaluate.outputs[:6]
        self.A, self.J, self.H = (evaluate.outputs[i].reshape(-1, n) for i in (6, 7, 9))
        self._values, self._units = evaluate.outputs[8], units[:n]
        self._curvature_units = np.outer(self._units, self._units / unit) if scaled else None

        self.n, self.affine, self.iterates = n, functions.affine, functions.iterates
        self.quadratic, self.constant = functions.quadratic, functions.constant
        self.limits: Limits | None = None
        self._floor, self._ceiling, self._fixed = self.lower[:n], self.upper[:n], np.zeros(0, int)
        self._system, self._assembled = np.zeros((n + k, n + k)), False

    def set_parameter(self, p: Array) -> None:
        np.multiply(p, self._p_units, self._p)

    def set_limits(self, limits: Limits) -> None:
        self.lower[:], self.upper[:] = self.limits = limits
        self._fixed = (self._floor == self._ceiling).nonzero()[0]

    def within_bounds(self, v: Array) -> Array:
        return np.minimum(np.maximum(v, self._floor), self._ceiling)

    def measure(self, v: Array) -> Measures:
        np.multiply(v, self._units, self._v)
        self._run()
        if self._curvature_units is not None:
            self.H *= self._curvature_units
        return tuple.__new__(Measures, self._measures.tolist())

    def solution(self, v: Array, at: Measures, status: Verdict) -> Solution:
        lam = self.lam.copy()
        if self._fixed.size:  # the QP did not see their part in the rows
            lam[self._fixed] = -self._dual[self._fixed]
        return Solution(v, at.value, lam, at.violation, status)

    def evaluate(self, v: Array, p: Array, lam: Array) -> tuple[float, Array, Array]:
        """The objective, the rows, and the gradient of the objective plus the rows times their multipliers."""
        self.linearise(v, p, lam)
        return float(self._measures[0]), self._values[self.n :].copy(), self._dual.copy()

    def linearise(self, v: Array, p: Array, lam: Array) -> tuple[Array, Array]:
        """The Lagrangian's Hessian and the rows' Jacobian; the next call overwrites both."""
        self.set_parameter(p)
        self.lam[:] = lam
        self.measure(v)
        return self.H, self.J

    def back_solve(self, free: Array, right: Array) -> Array:
        """Solve the KKT system of the last linearisation on the `free` variables and rows; the rest is zero."""
        n, K = self.n, self._system
        if not (self.constant and self._assembled):
            K[:n, :n], K[n:, :n], K[:n, n:] = self.H, self.J, self.J.T
            self._assembled = True
        index = free.nonzero()[0]
        answer = np.zeros(right.shape)
        if index.size:
            answer[index] = dense_solve(K.take(index, 0).take(index, 1), right[index], index < n)
        return answer
