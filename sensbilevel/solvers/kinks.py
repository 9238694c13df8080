"""Solve a convex program with abs, max or min in it, through versions whose kinks are rounded ever less."""

from dataclasses import replace

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.solvers.formulation import Formulation, SymbolicProgram
from sensbilevel.solvers.program import Program
from sensbilevel.solvers.solution import Effort, Solution
from sensbilevel.symbolic.evaluation import inline
from sensbilevel.symbolic.smoothing import Smoothed

WIDEST = 0.1  # The first width, in scaled units. Newton's method converges from afar on so round a kink.
NARROW = 1e-7  # Below this width a failed solve is due to rounding, and the last solution stands.
NARROWEST = 1e-11  # At this width the solution is that of the kinked program, to the tolerances.
AWAY_FROM_KINKS = Effort(iterations=8)  # This is enough if the solution lies on no kink.


class Rounded:
    """A kinked program, and its rounded version `program`, whose parameter is (p, width)."""

    def __init__(self, kinked: Program, typical: tuple[Array, Array]) -> None:
        """Each kink's width is in proportion to the slope of its argument at the typical point (v, p)."""
        smoothed, symbolic = kinked.form.symbolic.once(_rounded_in_any_units)
        scale = kinked.scale
        numbers = np.concatenate([kinked.form.coefficients, scale.entries, [scale.objective], scale.p])
        v, p = typical
        factors = smoothed.factors_at(v, np.append(p, numbers))
        self._kinked = kinked
        self.program = Program(Formulation.of(symbolic, np.append(numbers, factors), convex=True))

    def at_width(self, start: Array, p: Array, limits: Limits, width: float) -> Solution:
        """The solution at this width, which is reached from `WIDEST` in steps of about a factor of ten."""
        solution = self.program.solve(start, np.append(p, WIDEST), limits)
        count = 2 + round(np.log10(WIDEST / width))
        for narrower in np.geomspace(WIDEST, width, count)[1:]:
            found = self.program.descend(solution.v, np.append(p, narrower), limits, solution.multipliers)
            if not found.optimal and narrower < NARROW:
                break
            solution = found
        return solution

    def solve(self, start: Array, p: Array, limits: Limits, lam: Array | None = None) -> Solution:
        """The solution of the kinked program itself."""
        solution = self._kinked.descend(start, p, limits, lam, AWAY_FROM_KINKS)
        if solution.optimal:
            return solution
        solution = self.at_width(start, p, limits, NARROWEST)
        value, values = self._kinked.values(solution.v, p)
        return replace(solution, value=value, violation=float(limits.excess(values).max()))


def _rounded_in_any_units(kinked: SymbolicProgram) -> tuple[Smoothed, SymbolicProgram]:
    """The rounded program in scaled variables.

    Its coefficients are those of the kinked program, the units as a `Scale` lists them, and the kinks' factors.
    """
    v = ca.SX.sym("v", kinked.n)
    p = ca.SX.sym("p", kinked.p.numel())
    v_units = ca.SX.sym("v_units", kinked.n)
    row_units = ca.SX.sym("row_units", kinked.k)
    objective_unit = ca.SX.sym("objective_unit")
    p_units = ca.SX.sym("p_units", p.numel())
    numbers = ca.vertcat(kinked.coefficients, v_units, row_units, objective_unit, p_units)

    unscaled = ca.Function("kinked", [kinked.v, kinked.p, kinked.coefficients], [kinked.objective, kinked.rows])
    objective, rows = inline(unscaled, v * v_units, p * p_units, kinked.coefficients)
    width = ca.SX.sym("width")
    smoothed = Smoothed(ca.vertcat(objective / objective_unit, rows / row_units), v, ca.vertcat(p, numbers), width)
    rounded = smoothed.expressions
    coefficients = ca.vertcat(numbers, smoothed.factors)
    return smoothed, SymbolicProgram(v, ca.vertcat(p, width), rounded[0], rounded[1:, 0], coefficients)
