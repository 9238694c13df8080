"""Solve a convex program with abs, max or min in it, through versions whose kinks are rounded ever less."""

from dataclasses import replace

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.solvers.formulation import Formulation
from sensbilevel.solvers.program import Program
from sensbilevel.solvers.solution import Effort, Limits, Solution
from sensbilevel.symbolic.smoothing import smoothed

WIDEST, NARROW, NARROWEST = 0.1, 1e-7, 1e-11  # below NARROW, a failure is rounding


class Rounded:
    """`program` is the rounded one, whose parameter is (p, width). `start` is a typical (v, p)."""

    def __init__(self, kinked: Program, start: tuple[Array, Array]) -> None:
        v, p, objective, rows = kinked.expressions()
        width = ca.SX.sym("width")
        parts = smoothed(ca.vertcat(objective, rows), v, p, width, start)
        self._kinked = kinked
        self.program = Program(Formulation(v, ca.vertcat(p, width), parts[0], parts[1:, 0], convex=True))

    def at_width(self, start: Array, p: Array, limits: Limits, width: float) -> Solution:
        solution = self.program.solve(start, np.append(p, WIDEST), limits)
        for narrower in np.geomspace(WIDEST, width, 2 + round(np.log10(WIDEST / width)))[1:]:
            found = self.program.descend(solution.v, np.append(p, narrower), limits, solution.multipliers)
            if not found.optimal and narrower < NARROW:
                break
            solution = found
        return solution

    def solve(self, start: Array, p: Array, limits: Limits, lam: Array | None = None) -> Solution:
        """The solution of the kinked program itself."""
        if (solution := self._kinked.descend(start, p, limits, lam, Effort(iterations=8))).optimal:
            return solution
        solution = self.at_width(start, p, limits, NARROWEST)
        value, values = self._kinked.values(solution.v, p)
        return replace(solution, value=value, violation=float(limits.excess(values).max()))
