"""A parametric program as expressions, and the functions compiled from them, each once and on first use."""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.matrices import SMALL
from sensbilevel.solvers.interior_point import ipopt_in_any_units
from sensbilevel.solvers.ipopt import Ipopt
from sensbilevel.solvers.sparse import SparseFunctions
from sensbilevel.solvers.sqp.point import DenseFunctions
from sensbilevel.symbolic.derivatives import is_affine
from sensbilevel.symbolic.evaluation import Buffered, buffered, calls_out

DENSE_ENTRIES = 100_000  # of a Jacobian that is still kept dense
NEAR_ZERO, TRACES, POLE = 1e-3, (1e-30, 1e-60), 1e25  # from one trace to the other, a curvature of 1 / y grows by 1e30
CURVED_VARIABLES = 60  # from here on, Newton steps on an active set beat dense QPs, given curvature to rely on


class Formulation:
    """min over v of objective(v, p), with v and rows(v, p) within limits that each solve sets.

    It holds no units and no state of a solve, so the judge and the methods can share it.

    Attributes:
        convex, linear: what the caller knows of it. They only choose the engine.
        logarithmic: the variables at whose zero the objective's curvature has a pole, as for y log y.
        curved_from: the dense Hessian leaves out the curvature of the rows before this.
    """

    def __init__(
        self,
        v: Any,
        p: Any,
        objective: Any,
        rows: Any,
        convex: bool = False,
        linear: bool = False,
        curved_from: int = 0,
    ) -> None:
        self.v, self.p, self.objective, self.rows = v, p, objective, rows
        self.convex, self.linear, self._curved_from = convex, linear, curved_from
        self.n, self.k = v.numel(), rows.numel()
        self.logarithmic = np.zeros(0, int)
        curved = convex and self.n > CURVED_VARIABLES and (linear or all(ca.which_depends(objective, v, 2, False)))
        self.small = self.n <= SMALL and self.n * self.k <= DENSE_ENTRIES and not curved

    @cached_property
    def affine(self) -> bool:
        """Whether the rows are."""
        return self.linear or is_affine(self.rows, self.v)

    @cached_property
    def dense(self) -> DenseFunctions:
        return DenseFunctions(self.v, self.p, self.objective, self.rows, self.affine, self._curved_from)

    @cached_property
    def sparse(self) -> SparseFunctions:
        return SparseFunctions(self.v, self.p, self.objective, self.rows)

    @cached_property
    def iterates(self) -> bool:
        """Whether each evaluation runs a solver of its own."""
        return calls_out(self.values)

    @property
    def heavy(self) -> bool:
        """Whether its second derivatives are costly, as for a loss over dense data."""
        return self.iterates or (self.dense if self.small else self.sparse).heavy

    @cached_property
    def ipopt(self) -> Ipopt:
        dense = None if self.small or not self.sparse.symbolic.dense else self.sparse.symbolic
        return ipopt_in_any_units(self.v, self.p, self.objective, self.rows, dense)

    @cached_property
    def values(self) -> ca.Function:
        return ca.Function("values", [self.v, self.p], [ca.densify(self.objective), ca.densify(self.rows)])

    @cached_property
    def _parameter_slope(self) -> tuple[Any, Any]:
        """Multipliers as symbols, and the Lagrangian's gradient in p. Its derivatives in v and the multipliers are
        the right-hand side of (14), and it is a much smaller expression than the KKT conditions."""
        lam = type(self.v).sym("lam", self.n + self.k)
        return lam, ca.gradient(self.objective + ca.dot(lam[self.n :, 0], self.rows), self.p)

    @cached_property
    def pullback(self) -> ca.Function:
        """(v, p, multipliers, adjoint) -> adjoint' @ mixed, by one sweep whatever the size of p."""
        (lam, slope), symbol = self._parameter_slope, type(self.v)
        nu, w = symbol.sym("nu", self.n), symbol.sym("w", self.k)
        seeds = [nu, ca.vertcat(symbol(self.n, 1), w)]
        product = ca.forward([slope], [self.v, lam], [seeds])[0][0] if self.p.numel() else slope
        return ca.Function("pullback", [self.v, self.p, lam, ca.vertcat(nu, w)], [ca.densify(product)])

    @cached_property
    def mixed(self) -> Buffered:
        """(v, p, multipliers) -> the Jacobian in p of the Lagrangian's gradient, stacked on that of the rows."""
        lam, slope = self._parameter_slope
        jacobian = ca.vertcat(ca.jacobian(slope, self.v).T, ca.jacobian(self.rows, self.p))
        return buffered([self.v, self.p, lam], [ca.densify(jacobian)])

    @cached_property
    def slope_in_p(self) -> Buffered:
        lam, slope = self._parameter_slope
        return buffered([self.v, self.p, lam], [ca.densify(slope)])

    def find_logarithms(self, start: Array, p: Array, lower: Array) -> None:
        """Set `logarithmic`, from how the curvature grows as the variables that can come near zero do so."""
        near_zero = lower < NEAR_ZERO * np.maximum(np.abs(start), 1)
        direction = type(self.v).sym("direction", self.n)
        slope = ca.jtimes(ca.gradient(self.objective, self.v), self.v, direction)
        bend = buffered([self.v, self.p, direction], [ca.densify(slope)])
        spread = near_zero * (2 + np.cos(np.arange(self.n)))  # not along the point: mixing does not bend that way
        near, nearer = (np.abs(bend(np.where(near_zero, size, start), p, spread)[0]) for size in TRACES)
        self.logarithmic = np.flatnonzero(near_zero & (nearer > POLE * near) & (nearer < np.inf))
