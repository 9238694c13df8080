"""A parametric program in chosen units, and the rule that picks the engines that solve it."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.tolerances import CANCELLED, TOKEN
from sensbilevel.solvers.active_set import ActiveSetNewton
from sensbilevel.solvers.degenerate.proximal import ProximalNewton
from sensbilevel.solvers.degenerate.reduced import ReducedNewton
from sensbilevel.solvers.formulation import Formulation
from sensbilevel.solvers.gram.engines import gram_engine
from sensbilevel.solvers.gram.point import GramPoint
from sensbilevel.solvers.highs import Simplex
from sensbilevel.solvers.interior_point import NEARLY_FEASIBLE, InteriorPoint
from sensbilevel.solvers.sensitivity import SensitivitySystem
from sensbilevel.solvers.solution import Effort, Engine, Scale, Solution, no_solution
from sensbilevel.solvers.sparse import SparsePoint
from sensbilevel.solvers.sqp.descent import DenseSQP
from sensbilevel.solvers.sqp.point import DensePoint
from sensbilevel.symbolic.evaluation import Buffered

USUAL = Effort()
FINISHING = Effort(radius=0.1, iterations=40)  # This is for a start that is already next to the solution.
STALLED_VIOLATION = 1e-3  # An SQP that trace amounts keep from ending stops within this of feasibility.


class Program:
    """A formulation in some units, with engines and buffers of its own.

    Every argument and result is in those units. `limits` bound the variables and then the rows, and `lam` is a guess
    of their multipliers, which tells an engine the active set to start from.

    Attributes:
        n, k: The numbers of variables and of rows.
        small: Whether dense linear algebra is used.
    """

    def __init__(self, form: Formulation, scale: Scale | None = None) -> None:
        self.form = form
        self.n = form.n
        self.k = form.k
        self.small = form.small
        self._is_scaled = scale is not None
        self.scale = scale or Scale(np.ones(form.n + form.k), 1.0, np.ones(form.p.numel()))
        self._units = self.scale.entries[: form.n]

    @cached_property
    def point(self) -> DensePoint | SparsePoint:
        """The object that evaluates and linearises the program, and solves its KKT system."""
        if self.small:
            return DensePoint(self.form.dense, self.scale, self._is_scaled)
        if self.form.gram is not None:
            return GramPoint(self.form.gram, self.scale)
        return SparsePoint(self.form.sparse, self.scale)

    def for_one_run(self) -> "Program":
        """Return the program for a sequence of nearby solves, which no other solves may come between.

        Over dense data that is a new one, which keeps the factors of one solve as the preconditioner of the next.
        """
        if self.form.gram is None:
            return self
        program = Program(self.form, self.scale)
        program.point = GramPoint(self.form.gram, self.scale, remembers=True)
        return program

    @cached_property
    def sensitivity(self) -> SensitivitySystem:
        """The derivatives of a solution in the parameter."""
        return SensitivitySystem(self.form, self.point, self.scale)

    @cached_property
    def newton(self) -> Engine:
        if isinstance(self.point, GramPoint):
            return gram_engine(self.form, self.point)
        return ActiveSetNewton(self.point, self.form.logarithmic)

    @cached_property
    def reduced(self) -> ReducedNewton | None:
        """The reduced-space method, if the program is large, sparse and convex, with affine rows."""
        form = self.form
        if form.small or form.gram is not None or form.linear or form.logarithmic.size:
            return None
        assert isinstance(self.point, SparsePoint)
        return ReducedNewton(self.point, len(self.scale.p), self.k) if form.convex and self.k and form.affine else None

    @cached_property
    def ipopt(self) -> Engine:
        return InteriorPoint(self.form.ipopt, self.scale)

    @cached_property
    def engine(self) -> Engine:
        """The first choice: the simplex method for an LP, SQP for a small program, and otherwise Newton's method.

        Newton's method also takes a small convex program with logarithms, because it can resolve trace amounts.
        """
        if self.form.linear:
            return Simplex(self.point)
        if isinstance(self.point, DensePoint) and not (self.form.convex and self.form.logarithmic.size):
            return DenseSQP(self.point)
        return self.newton

    def solve(
        self, start: Array, p: Array, limits: Limits, lam: Array | None = None, effort: Effort = USUAL
    ) -> Solution:
        """Solve with the chosen engine, and with IPOPT where that reaches no verdict."""
        solution = self.descend(start, p, limits, lam, effort)
        if solution.status == "failed" and self.engine is not self.newton:
            second = self.interior_point(start, p, limits)
            if not solution.feasible or (second.feasible and second.value <= solution.value + CANCELLED):
                return second
        return solution

    def descend(
        self, start: Array, p: Array, limits: Limits, lam: Array | None = None, effort: Effort = USUAL
    ) -> Solution:
        """Find a local solution near the start. An SQP that fails has still descended, so it gives its last point."""
        if self.engine is self.newton:
            # Newton's method finds any KKT point, so it needs convexity or a guess of the active set.
            if self.form.convex or lam is not None:
                solution = self._warm_solve(start, p, limits, lam, effort)
                if solution.status != "failed":
                    return solution
            return self.interior_point(start, p, limits)
        solution = self.engine(start, p, limits, lam, effort)
        if solution.status == "failed" and self.form.logarithmic.size and solution.violation < STALLED_VIOLATION:
            finished = self.newton(solution.v, p, limits, solution.multipliers, FINISHING)
            if finished.optimal and finished.value <= solution.value + NEARLY_FEASIBLE:
                return finished
        return solution

    def interior_point(self, start: Array, p: Array, limits: Limits) -> Solution:
        """Solve with IPOPT, and then step onto the active set, which an interior point only approaches."""
        solution = self.ipopt(start, p, limits, None, USUAL)
        if solution.status == "unbounded":
            # IPOPT's iterates also diverge uphill, as where it cannot settle on a kink.
            halfway_value, _ = self.values((start + solution.v) / 2, p)
            if not solution.value < halfway_value:
                return no_solution(start, limits)
        if solution.optimal or (solution.feasible and self.form.logarithmic.size):
            finished = self._warm_solve(solution.v, p, limits, solution.multipliers, FINISHING)
            if finished.optimal and finished.value <= solution.value + NEARLY_FEASIBLE * (1 + abs(solution.value)):
                return finished
        return solution

    def _warm_solve(self, start: Array, p: Array, limits: Limits, lam: Array | None, effort: Effort) -> Solution:
        """Try the engines that can use a start, until one of them reaches a verdict."""
        if self.engine is not self.newton:
            return self.engine(start, p, limits, lam, effort)
        for engine in self._warm_engines(limits, lam):
            solution = engine(start, p, limits, lam, effort)
            if solution.status != "failed":
                break
        return solution

    def _warm_engines(self, limits: Limits, lam: Array | None) -> Iterator[Engine]:
        """Yield Newton's method and those for degenerate programs, in the order in which they promise most."""
        reduced = self.reduced
        has_multipliers = lam is not None and max_norm(lam) > TOKEN
        if reduced is None or not reduced.suits(limits, lam):
            yield self.newton
        elif reduced.is_warm_for(lam) or (not has_multipliers and reduced.seems_needed(limits, lam)):
            yield reduced
            yield self.newton
        else:
            yield self.newton
            yield reduced
        if has_multipliers and self.form.convex and not (self.small or self.form.logarithmic.size):
            yield self._proximal

    def _proximal(self, start: Array, p: Array, limits: Limits, lam: Array | None, effort: Effort) -> Solution:
        """Find the active set by proximal steps, and finish on it with Newton's method."""
        assert isinstance(self.point, SparsePoint)
        rough = ProximalNewton(self.point)(start, p, limits, lam, effort)
        if not rough.optimal:
            return rough
        return self.newton(rough.v, p, limits, rough.multipliers, FINISHING)

    def values(self, v: Array, p: Array) -> tuple[float, Array]:
        """Evaluate the objective, and the vector of v and the rows that `Limits` bound."""
        scale = self.scale
        objective, rows = self._values(v * self._units, p * scale.p)
        return float(objective[0]) / scale.objective, np.concatenate([v, rows / scale.entries[self.n :]])

    def active_at(self, v: Array, p: Array, limits: Limits) -> Array:
        """Return token multipliers, which start a solve on the constraints that are active at v."""
        _, values = self.values(v, p)
        at_upper = values >= limits.upper - CANCELLED
        at_lower = values <= limits.lower + CANCELLED
        return TOKEN * (at_upper * 1.0 - at_lower)

    def unscaled(self, solution: Solution) -> Solution:
        """Convert a solution to the formulation's units. Its violation stays as it is."""
        v = solution.v * self._units
        multipliers = solution.multipliers * self._multiplier_units
        return Solution(v, solution.value * self.scale.objective, multipliers, solution.violation, solution.status)

    def scaled(self, solution: Solution) -> Solution:
        """Convert a solution from the formulation's units. Its violation stays as it is."""
        v = solution.v / self._units
        multipliers = solution.multipliers / self._multiplier_units
        return Solution(v, solution.value / self.scale.objective, multipliers, solution.violation, solution.status)

    @cached_property
    def _values(self) -> Buffered:
        return self.form.evaluate

    @cached_property
    def _multiplier_units(self) -> Array:
        return self.scale.objective / self.scale.entries
