"""The requirements as functions of the case and the recourse, and what their structure shows."""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.model.for_all.constraint import RobustConstraint
from sensbilevel.numerics.arrays import Array, rounded
from sensbilevel.robust.sets.batches import Batched
from sensbilevel.solvers.formulation import Formulation
from sensbilevel.symbolic.convexity import Convexity, SymbolicConvexity
from sensbilevel.symbolic.evaluation import Pattern, buffered, calls_out, inline


class RecourseRows:
    """The rows g(design, case, recourse) of one robust constraint, compiled once for all designs.

    Attributes:
        written: The rows in symbols.
        count, is_equality: Their number, and which of them are equalities.
        bounds, integer, start: Those of the recourse.
        is_linear: Whether the rows are affine in the recourse.
        iterates: Whether each evaluation runs a solver of its own, such as an integrator.
        matrix_moves: Whether their slopes in the recourse depend on the case.
    """

    def __init__(self, constraint: RobustConstraint) -> None:
        self.constraint = constraint
        self.written = constraint.written()
        self.count = constraint.requirements.size
        self.is_equality = constraint.requirements.is_equality
        self.bounds = constraint.recourse.bounds.with_infinities()
        self.integer = constraint.recourse.integer
        self.start = self.admissible(constraint.recourse.start)

        design, case, recourse, _, rows = self.written
        inputs = [design, case, recourse]
        in_case = ca.jacobian(rows, case)
        in_recourse = ca.jacobian(rows, recourse)
        self._values = buffered(inputs, [rows])
        self._in_case = buffered(inputs, [in_case])
        self._in_recourse = buffered(inputs, [in_recourse])
        self._case_pattern = Pattern(in_case)
        self._recourse_pattern = Pattern(in_recourse)
        self._convexity = Convexity(self._test_of(rows, recourse, ca.vertcat(design, case)), self.bounds)
        self.is_linear = self._convexity.linear
        self.iterates = calls_out(constraint.function)
        self.matrix_moves = bool(ca.depends_on(in_recourse, case))

    def admissible(self, recourse: Array) -> Array:
        """Return the nearest recourse within the bounds whose integers are whole."""
        return np.clip(rounded(recourse, self.integer), *self.bounds)

    def values(self, design: Array, case: Array, recourse: Array) -> Array:
        """Return the value of each row."""
        return self._values(design, case, recourse)[0].copy()

    def values_for(self, design: Array, case: Array, recourses: Array) -> Array:
        """Return the rows for each of many recourses."""
        return self._batched(np.append(design, case), recourses)

    @cached_property
    def _batched(self) -> Batched:
        design, case, recourse, _, rows = self.written
        return Batched(ca.vertcat(design, case), recourse, rows)

    def in_case(self, design: Array, case: Array, recourse: Array) -> Any:
        """Return the sparse Jacobian in the case."""
        return self._case_pattern(self._in_case(design, case, recourse)[0])

    def in_recourse(self, design: Array, case: Array, recourse: Array) -> Any:
        """Return the sparse Jacobian in the recourse."""
        return self._recourse_pattern(self._in_recourse(design, case, recourse)[0])

    def weighted_slope(self, design: Array, case: Array, recourse: Array, weights: Array) -> Array:
        """Return the gradient in the case of the weighted sum of the rows. An entry that is not finite becomes zero."""
        pattern = self._case_pattern
        terms = self._in_case(design, case, recourse)[0] * weights[pattern.rows]
        return np.bincount(pattern.columns, np.where(np.isfinite(terms), terms, 0.0), len(case))

    def is_convex_at(self, design: Array, case: Array) -> bool:
        """Return whether the rows are proved convex in the recourse, so that a local solve is a global one."""
        return self.is_linear or self._convexity.at(np.append(design, case))

    @cached_property
    def is_jointly_linear(self) -> bool:
        """Whether the rows are affine in the case and the recourse together."""
        design, case, recourse, _, rows = self.written
        return (
            self.is_linear and not self.matrix_moves and self._test_of(rows, case, ca.vertcat(design, recourse)).linear
        )

    @cached_property
    def joint_convexity(self) -> SymbolicConvexity:
        """The test for convexity in the continuous entries of the case and of the recourse together.

        Its parameter is the design, followed by the integers of the case and those of the recourse.
        """
        constraint = self.constraint
        integer = np.append(constraint.case.integer, self.integer)
        design = self.written.design
        continuous = constraint.symbol.sym("continuous", np.count_nonzero(~integer))
        whole = constraint.symbol.sym("whole", np.count_nonzero(integer))
        entries = ca.vertcat(continuous, whole)[np.argsort(np.argsort(integer, kind="stable")).tolist(), 0]
        size = constraint.case.size
        rows = inline(constraint.function, design, entries[:size, 0], entries[size:, 0])[1]
        return self._test_of(rows, continuous, ca.vertcat(design, whole))

    def _test_of(self, rows: Any, v: Any, p: Any) -> SymbolicConvexity:
        symbol = self.constraint.symbol
        return SymbolicConvexity(v, p, symbol(0), rows, self.constraint.requirements.inequality_count, symbol(0, 1))

    def depend_on(self, of_case: Array, of_recourse: Array) -> Array:
        """Mark the rows that hold one of the marked entries of the case or of the recourse."""
        in_case = np.bincount(self._case_pattern.rows, of_case[self._case_pattern.columns], self.count)
        in_recourse = np.bincount(self._recourse_pattern.rows, of_recourse[self._recourse_pattern.columns], self.count)
        return in_case + in_recourse > 0

    @cached_property
    def states(self) -> Array:
        """The places of the continuous recourse variables that an equality holds, and that have a finite bound."""
        pattern = self._recourse_pattern
        in_equality = np.bincount(pattern.columns, self.is_equality[pattern.rows], len(self.integer)) > 0
        has_bound = np.isfinite(self.bounds.lower) | np.isfinite(self.bounds.upper)
        return np.flatnonzero(in_equality & has_bound & ~self.integer & (self.bounds.lower < self.bounds.upper))

    @cached_property
    def elastic_form(self) -> Formulation:
        """The program in (recourse, level) that minimises the level, with the parameter (design, case, gives).

        Its rows are g - give * level, then -g - give * level for the equalities, and then for each state its value
        less and plus a last `give` times the level. The states' rows let their bounds count as requirements.
        """
        design, case, recourse, _, rows = self.written
        symbol = self.constraint.symbol
        level = symbol.sym("level")
        gives = symbol.sym("gives", self.count)
        state_gives = symbol.sym("state_gives", len(self.states))
        equalities = np.flatnonzero(self.is_equality).tolist()
        states = recourse[self.states.tolist(), 0]
        elastic = ca.vertcat(
            rows - gives * level,
            -rows[equalities, 0] - gives[equalities, 0] * level,
            states - state_gives * level,
            states + state_gives * level,
        )
        return Formulation(ca.vertcat(recourse, level), ca.vertcat(design, case, gives, state_gives), level, elastic)
