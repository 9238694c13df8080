"""A small program's values and derivatives at one point, as dense arrays.

Call overhead bounds the speed of small programs, so one CasADi call returns the whole QP and every measure of
progress.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.saddle import dense_solve
from sensbilevel.solvers.solution import Scale, Solution, Verdict
from sensbilevel.symbolic.coefficients import compiled, with_values
from sensbilevel.symbolic.evaluation import calls_out, fills_in

MARGIN = 1e-15  # A row within this of its limit meets it.
LEAST_SQUARED_LENGTH = 1e-16  # This keeps a row without a slope from being divided by zero.


class Measures(NamedTuple):
    """How good a point and its multipliers are, in scaled units."""

    value: float  # the objective
    violation: float  # the 2-norm of the violations of the bounds and rows
    slope: float  # the largest entry of the objective's gradient
    residual: float  # the largest entry of the Lagrangian's gradient
    slackness: float  # the largest violation of complementarity
    size: float  # the largest entry of the point
    total: float  # a sum that is finite only if every value and slope is


@lru_cache(maxsize=64)
def _assembly(n: int, k: int, pattern: bytes) -> ca.Function:
    """The function from a program's raw values to the scaled outputs of `DensePoint`.

    It is the same for all programs with this Jacobian pattern.
    """
    J = ca.SX.sym("J", ca.Sparsity.compressed(np.frombuffer(pattern, int).tolist()))
    objective = ca.SX.sym("objective")
    objective_unit = ca.SX.sym("objective_unit")
    gradient, dual = (ca.SX.sym(name, n) for name in ("gradient", "dual"))
    values, lam, lower, upper, units = (ca.SX.sym(name, n + k) for name in ("values", "lam", "lower", "upper", "units"))
    inputs = [objective, gradient, dual, J, values, lam, lower, upper, units, objective_unit]

    slope_factors = units[:n] / objective_unit
    objective = objective / objective_unit
    gradient = gradient * slope_factors
    dual = dual * slope_factors
    values = values / units
    low = lower - values
    high = upper - values
    movable = (lower < upper)[:n]

    # Rows enter the QP without the fixed variables and with unit length, so its tolerances mean the same for all.
    A = J
    lengths = ca.SX.ones(n)
    if k:
        J = ca.diag(1 / units[n:]) @ J @ ca.diag(units[:n])
        A = J @ ca.diag(movable)
        row_lengths = ca.sqrt(ca.sum2(A * A) + LEAST_SQUARED_LENGTH)
        A = ca.diag(1 / row_lengths) @ A
        lengths = ca.vertcat(lengths, row_lengths)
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
    """What is compiled once for a program, whatever its units and the values of its coefficients.

    Attributes:
        function: From (v, p, lam, lower, upper, units, objective's unit) to the outputs of `_assembly` and the Hessian.
        affine, quadratic: Whether the rows are affine in v, and whether the Hessian is also free of v.
        constant: Whether the Hessian and the Jacobian are free of p too.
        heavy: Whether the Hessian is expensive.
        iterates: Whether each evaluation runs a solver of its own.
    """

    def __init__(
        self, v: Any, p: Any, objective: Any, rows: Any, coefficients: Any, affine: bool, curved_from: int
    ) -> None:
        symbol = type(v)
        n = self.n = v.numel()
        k = self.k = rows.numel()
        lam, lower, upper, units = (symbol.sym(name, n + k) for name in ("lam", "lower", "upper", "units"))
        objective_unit = symbol.sym("objective_unit")

        gradient = ca.gradient(objective, v)
        J = ca.jacobian(rows, v)
        multipliers = lam * objective_unit / units  # in the units of the expressions
        dual = gradient + J.T @ multipliers[n:, 0] if k else gradient
        if curved_from:
            H = ca.jacobian(gradient + J[curved_from:, :].T @ multipliers[n + curved_from :, 0], v)
        else:
            H = ca.jacobian(dual, v)

        settings = [lam, lower, upper, units, objective_unit]
        assembly = _assembly(n, k, np.array(J.sparsity().compress(), int).tobytes())
        outputs = assembly.call([objective, gradient, dual, J, ca.vertcat(v, rows), *settings])
        self.function = compiled("point", [v, p, *settings], [*outputs, ca.densify(H)], coefficients)

        self.affine = affine
        self.heavy = fills_in(H, dual)
        self.iterates = calls_out(self.function)
        self.quadratic = affine and not ca.depends_on(H, v)
        self.constant = self.quadratic and symbol is ca.SX and H.is_constant() and J.is_constant()
        if self.quadratic and symbol is ca.SX and coefficients.numel():
            self.constant = not ca.depends_on(ca.veccat(H, J), ca.vertcat(v, p, *settings))


class BoundDense(NamedTuple):
    """A program's functions, and one problem's values of their coefficients."""

    functions: DenseFunctions
    coefficients: Array


class DensePoint:
    """The program at the point last measured, in given units. Its arrays are the buffers of the compiled function.

    A step d is feasible to first order if low <= (d, A d) <= high. `lengths` are what A's rows were divided by.
    """

    def __init__(self, program: BoundDense, scale: Scale, scaled: bool) -> None:
        functions = program.functions
        n = self.n = functions.n
        size = n + functions.k
        self._buffers = with_values(functions.function, program.coefficients)
        self._run = self._buffers.run

        self._v, self._p, self.lam, self.lower, self.upper, units, objective_unit = self._buffers.inputs[:7]
        units[:] = scale.entries
        objective_unit[:] = scale.objective
        self._units = units[:n]
        self._p_units = scale.p
        self._curvature_units = np.outer(self._units, self._units / objective_unit) if scaled else None

        self._measures, self.low, self.high, self.lengths, self.gradient, self._dual, A, J, self._values, H = (
            self._buffers.outputs
        )
        self.A = A.reshape(-1, n)
        self.J = J.reshape(-1, n)
        self.H = H.reshape(-1, n)

        self.affine = functions.affine
        self.iterates = functions.iterates
        self.quadratic = functions.quadratic
        self.constant = functions.constant

        self.limits: Limits | None = None
        self._floor = self.lower[:n]
        self._ceiling = self.upper[:n]
        self._fixed = np.zeros(0, int)
        self._system = np.zeros((size, size))
        self._assembled = False

    def set_parameter(self, p: Array) -> None:
        """Take this p for the measurements that follow."""
        np.multiply(p, self._p_units, self._p)

    def set_limits(self, limits: Limits) -> None:
        """Take these limits for the measurements that follow."""
        self.limits = limits
        self.lower[:], self.upper[:] = limits
        self._fixed = (self._floor == self._ceiling).nonzero()[0]

    def within_bounds(self, v: Array) -> Array:
        """The point within the bounds that is nearest to v."""
        return np.minimum(np.maximum(v, self._floor), self._ceiling)

    def measure(self, v: Array) -> Measures:
        """Evaluate everything at v, with the multipliers that `lam` holds."""
        np.multiply(v, self._units, self._v)
        self._run()
        if self._curvature_units is not None:
            self.H *= self._curvature_units
        return tuple.__new__(Measures, self._measures.tolist())  # faster than the constructor

    def solution(self, v: Array, at: Measures, status: Verdict) -> Solution:
        """The solution at v, which must be the point last measured."""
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
        n = self.n
        K = self._system
        if not (self.constant and self._assembled):
            K[:n, :n] = self.H
            K[n:, :n] = self.J
            K[:n, n:] = self.J.T
            self._assembled = True
        index = free.nonzero()[0]
        answer = np.zeros(right.shape)
        if index.size:
            answer[index] = dense_solve(K.take(index, 0).take(index, 1), right[index], index < n)
        return answer
