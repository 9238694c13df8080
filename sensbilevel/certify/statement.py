"""A problem as the user stated it, compiled. It has no units of its own and keeps nothing from a solve.

The follower has the variable s and the parameter p. In a bilevel problem s = y and p = x. In a QVI, s is the test point
and p = (x, y). The objectives F and f lack their constants; see `symbolic/objective.py`.

`SymbolicStatement` is what all problems with the same `Levels` share: expressions, derivatives and sparsity.
`Statement` adds one problem's numbers: its coefficients, bounds and start, and the verdicts that depend on them.
"""

from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from sensbilevel.model.compiled.levels import Levels
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.sampling import latin_hypercube, spread
from sensbilevel.numerics.sizes import LARGEST_DENSE_MATRIX
from sensbilevel.solvers.blocks.partition import Partition
from sensbilevel.solvers.formulation import Formulation, SymbolicProgram
from sensbilevel.symbolic.coefficients import Shared, compiled, function_with_numbers, with_values, written_in
from sensbilevel.symbolic.convexity import Convexity, SymbolicConvexity
from sensbilevel.symbolic.derivatives import lean_jacobian
from sensbilevel.symbolic.evaluation import Buffered, Pattern
from sensbilevel.symbolic.objective import Objective, SymbolicObjective
from sensbilevel.symbolic.smoothing import can_smooth
from sensbilevel.symbolic.tape import SMOOTH, operations

CONVEXITY_PROBES = 6  # At so many values of x the follower must seem convex, to be solved as such.
OPEN_REACH = 4  # On an open side, those values lie within so many times the size of the start.


class Expansion(NamedTuple):
    """Both levels to first order at a point."""

    F: float
    f: float
    values: Array  # the point (x, y), followed by the rows (G, H, g, h)
    leader_slope: Array  # the gradient of F in (x, y)
    follower_slope: Array  # the gradient of f in the follower's own variable
    entries: Array  # the nonzeros of the rows' Jacobian in (x, y)


class SymbolicStatement(Shared):
    """Both levels as expressions in `point` = (x, y) and the coefficients.

    Attributes:
        levels: The problem's functions, without the objectives' constants.
        leader_rows, rows: The columns (G, H) and (G, H, g, h). A QVI's rows are taken at s = y.
        counts: The numbers of rows in G, H, g and h.
        slopes: The gradient of F in the point, and that of f in the follower's variable.
        follower, convexity: The follower's program in s and p, and its test of convexity.
        expansion, pattern: The function from the point to an `Expansion`, and the sparsity of the rows' Jacobian.
        of_leader, of_follower: The places of each level's variables and rows in `Expansion.values`.
    """

    def __init__(self, levels: Levels) -> None:
        super().__init__()
        (x, y), follower_arguments, coefficients = levels.new_symbols()
        self.x = x
        self.y = y
        self.point = ca.vertcat(x, y)
        self.coefficients = coefficients
        self.symbol = levels.symbol
        self.is_qvi = levels.is_qvi
        s = follower_arguments[-1]
        p = self.point if self.is_qvi else x

        F, G, H = levels.leader_at([x, y], coefficients)
        f, g, h = levels.follower_at(follower_arguments, coefficients)
        self.leader_objective = SymbolicObjective(F, self.point, self.symbol(0, 1), coefficients)
        self.follower_objective = SymbolicObjective(f, s, p, coefficients)
        self.F = self.leader_objective.expression
        f = self.follower_objective.expression
        leader = levels.leader
        if self.leader_objective.has_constant:
            leader = compiled("leader", [x, y], [self.F, G, H], coefficients)
        follower = levels.follower
        if self.follower_objective.has_constant:
            follower = compiled("follower", follower_arguments, [f, g, h], coefficients)
        self.levels = Levels(leader, follower, levels.coefficient_count, levels.is_reused)

        self.counts = [part.numel() for part in (G, H, g, h)]
        self.leader_rows = ca.vertcat(G, H)
        follower_rows = ca.vertcat(g, h)
        self.convexity = SymbolicConvexity(s, p, f, follower_rows, g.numel(), coefficients, levels.follower)
        self.follower = SymbolicProgram(s, p, f, follower_rows, coefficients, self.convexity.linear)

        if not self.convexity.rough:  # The test of convexity has found these two already.
            curved = self.convexity.for_rules
            self.follower.affine = not any(curved)
            self.follower.affine_objective = 0 not in curved and self.convexity.objective_hessian is None

        follower_slope = self.convexity.objective_gradient
        self.follower.gradient = follower_slope
        if self.is_qvi:
            jacobian = self._jacobian_with_test_point(follower_rows)
            at_the_reply = ca.substitute([f, follower_slope, follower_rows, jacobian], [s], [y])
            f, follower_slope, follower_rows, jacobian = at_the_reply
        self.rows = ca.vertcat(self.leader_rows, follower_rows)
        if not self.is_qvi:
            jacobian = self._jacobian()
        self.slopes = ca.gradient(self.F, self.point), follower_slope
        self.pattern = Pattern(jacobian)
        vectors = [self.F, f, ca.vertcat(self.point, self.rows), *self.slopes]
        self.expansion = compiled("expansion", [self.point], [*map(ca.densify, vectors), jacobian], coefficients)

        sizes = [x.numel(), y.numel(), self.leader_rows.numel(), follower_rows.numel()]
        is_leaders = np.repeat([True, False, True, False], sizes)
        self.of_leader = np.flatnonzero(is_leaders)
        self.of_follower = np.flatnonzero(~is_leaders)

    def _jacobian(self) -> Any:
        """The Jacobian of the rows in (x, y). A large follower's own part is shared with its engines."""
        if self.y.numel() <= LARGEST_DENSE_MATRIX:
            return lean_jacobian(self.rows, self.point, self.coefficients)
        follower = self.follower
        in_x = type(self.x)(follower.k, self.x.numel())
        if follower.rows_depend_on_p:
            in_x = lean_jacobian(follower.rows, self.x, ca.vertcat(self.y, self.coefficients))
        of_leader = lean_jacobian(self.leader_rows, self.point, self.coefficients)
        return ca.vertcat(of_leader, ca.horzcat(in_x, follower.jacobian))

    def _jacobian_with_test_point(self, follower_rows: Any) -> Any:
        """The Jacobian of a QVI's rows in (x, y), where s moves with y.

        In a chain a few rows depend on all earlier replies, and take a sweep each. They are differentiated apart, so
        that those sweeps do not pass through all the other rows too.
        """
        coupled = np.flatnonzero(ca.which_depends(follower_rows, self.y, 1, True)).tolist()
        selection = ca.DM.eye(follower_rows.numel())[:, coupled]
        in_y = ca.mtimes(selection, ca.jacobian(follower_rows[coupled, 0], self.y))
        of_follower = ca.horzcat(ca.jacobian(follower_rows, self.x), in_y + self.follower.jacobian)
        return ca.vertcat(ca.jacobian(self.leader_rows, self.point), of_follower)

    @cached_property
    def leader_function(self) -> ca.Function:
        """The function from the point to the column (F, G, H)."""
        return compiled("leader", [self.point], [ca.vertcat(self.F, self.leader_rows)], self.coefficients)

    @cached_property
    def in_leader(self) -> Array:
        """For each entry of the point, whether F or one of the leader's rows may depend on it."""
        if not operations(self.leader_function) <= SMOOTH:  # A step has no derivative to show the dependence.
            return np.ones(self.point.numel(), bool)
        depends = np.zeros(self.point.numel(), bool)
        depends[np.array(self.leader_function.jac_sparsity(0, 0).get_col(), int)] = True
        return depends

    @cached_property
    def leader_choice(self) -> SymbolicProgram:
        """See `Statement.leader_choice`."""
        rows = ca.vertcat(self.follower.rows, self.leader_rows)
        convexity = SymbolicConvexity(self.y, self.x, self.F, rows, rows.numel(), self.coefficients)
        return SymbolicProgram(self.y, self.x, self.F, rows, self.coefficients, convexity.linear)

    @cached_property
    def tilted(self) -> SymbolicProgram:
        """See `Statement.tilted`."""
        weights = self.symbol.sym("weights", 1 + self.leader_rows.numel())
        objective = self.follower.objective - ca.dot(weights, ca.vertcat(self.F, self.leader_rows))
        return SymbolicProgram(self.y, ca.vertcat(self.x, weights), objective, self.follower.rows, self.coefficients)

    @cached_property
    def relaxation(self) -> tuple[SymbolicProgram, SymbolicConvexity]:
        """The leader's problem under both levels' rows, and its test of convexity in x and y together."""
        no_parameter = self.symbol(0, 1)
        is_inequality = np.repeat([True, False, True, False], self.counts)
        inequalities = self.rows[np.flatnonzero(is_inequality).tolist(), 0]
        equalities = self.rows[np.flatnonzero(~is_inequality).tolist(), 0]
        in_order = ca.vertcat(inequalities, equalities)
        convexity = SymbolicConvexity(
            self.point, no_parameter, self.F, in_order, inequalities.numel(), self.coefficients
        )
        program = SymbolicProgram(self.point, no_parameter, self.F, self.rows, self.coefficients, convexity.linear)
        return program, convexity


class Statement:
    """One problem, compiled. It holds no reference to the problem, so caching it does not keep that alive.

    The expressions and functions that it gives out have the problem's numbers written in.

    Attributes:
        symbolic, coefficients: What it shares with other problems, and its own values of the coefficients.
        x, y, point, counts, pattern, of_leader, of_follower: As for `SymbolicStatement`.
        leader_row_count: The number of rows in G and H.
        leader_objective, follower_objective: What was left out of F and f, and the sizes of their values.
        limits, follower_limits: Those of `Expansion.values`, and the follower's part of them.
        widths: The distance between the bounds of each entry of the point.
        integer, has_integer_follower: Which entries of the point are whole numbers, and whether any of y is.
        decisions, priced_rows: x holds so many of the user's variables, and then the multipliers of these rows.
        form, convexity: The follower's program, and its test of convexity.
        kinked: Whether the follower has kinks that can be rounded.
    """

    def __init__(self, problem: Problem, wider: "Statement | None" = None) -> None:
        """`wider` is the statement of the same problem within wider bounds on x, whose follower is taken over."""
        symbolic = problem._levels.once(SymbolicStatement)
        self.symbolic = symbolic
        self.coefficients = problem._coefficients
        self._wider = wider

        self.n = problem.n
        self.m = problem.m
        self.symbol = symbolic.symbol
        self.is_qvi = symbolic.is_qvi
        self.x = symbolic.x
        self.y = symbolic.y
        self.point = symbolic.point
        self.counts = symbolic.counts
        self.leader_row_count = sum(self.counts[:2])
        self.pattern = symbolic.pattern
        self.of_leader = symbolic.of_leader
        self.of_follower = symbolic.of_follower
        self.kinked = can_smooth(symbolic.y, symbolic.convexity.rough)

        self.integer = np.append(problem.x_integer, problem.y_integer)
        self.has_integer_follower = bool(problem.y_integer.any())
        self.priced_rows = problem._carried
        self.decisions = self.n - len(self.priced_rows)
        lower = np.append(problem.x_bounds[0], problem.y_bounds[0])
        upper = np.append(problem.x_bounds[1], problem.y_bounds[1])
        row_floors = np.repeat([-np.inf, 0.0, -np.inf, 0.0], self.counts)
        self.limits = Limits(np.append(lower, row_floors), np.append(upper, np.zeros(len(row_floors))))
        self.follower_limits = self.limits.at(self.of_follower)
        self.widths = upper - lower

        if wider is None:
            self._analyse(problem, lower, upper)
        else:
            self.start: Array = wider.start
            self.leader_objective: Objective = wider.leader_objective
            self.follower_objective: Objective = wider.follower_objective
            self.convexity: Convexity = wider.convexity
            self.form: Formulation = wider.form
            self._expand: Buffered = wider._expand

    def _analyse(self, problem: Problem, lower: Array, upper: Array) -> None:
        """Find what depends on the numbers: the objectives' constants, and the follower's convexity and poles."""
        symbolic = self.symbolic
        coefficients = self.coefficients
        n = self.n
        self.start = np.clip(np.append(problem.x0, problem.y0), lower, upper)
        fixed = np.where(lower == upper, lower, np.nan)
        self.leader_objective = Objective(symbolic.leader_objective, problem.leader_sign, fixed, coefficients)
        self.follower_objective = Objective(symbolic.follower_objective, problem.follower_sign, fixed[n:], coefficients)
        self.convexity = Convexity(symbolic.convexity, (lower[n:], upper[n:]), coefficients)
        self.form = Formulation.of(symbolic.follower, coefficients, self._seems_convex())
        if ca.OP_LOG in self.convexity.operations:
            self.form.find_logarithms(self.start[n:], self.parameter(self.start), lower[n:])
        self._expand = with_values(symbolic.expansion, coefficients)

    def _seems_convex(self) -> bool:
        """Whether the follower seems convex at a few spread values of x. A verdict asks at the point itself."""
        if not self.convexity.likely(self.parameter(self.start)):
            return False
        bounds = self.limits.at(slice(self.n + self.m))
        reach = np.where(self.widths < np.inf, self.widths, OPEN_REACH * np.maximum(1, np.abs(self.start)))
        points = spread(latin_hypercube(CONVEXITY_PROBES, len(reach), 0), *bounds, self.start, reach)
        return all(self.convexity.likely(self.parameter(point)) for point in points)

    def parameter(self, point: Array) -> Array:
        """The follower's parameter p at this point."""
        return point if self.is_qvi else point[: self.n]

    def expand(self, point: Array) -> Expansion:
        """The values and first derivatives of both levels at this point."""
        F, f, *arrays = self._expand(point)
        return Expansion(float(F[0]), float(f[0]), *(array.copy() for array in arrays))

    @property
    def continuous_decisions(self) -> list[int]:
        """The leader's continuous variables that are not fixed, as places in x."""
        is_free = ~self.integer & (self.widths > 0)
        return np.flatnonzero(is_free[: self.decisions]).tolist()

    @property
    def has_traces(self) -> bool:
        """Whether the follower is a chemical equilibrium, whose amounts can be far below the tolerances of an SQP."""
        return bool(self.form.logarithmic.size) and self.form.convex and not self.is_qvi

    @property
    def leader_has_slopes(self) -> bool:
        """Whether stationarity means anything: it does not for a leader that has integers alone."""
        return not self.integer.any() or bool(self.continuous_decisions)

    def leader_size(self, F: float) -> float:
        """The magnitude of this value of F that a relative tolerance may use."""
        return self.leader_objective.size(F, np.zeros(0))

    def row_sums(self, entries: Array) -> Array:
        """For each row, the sum of its numbers among these, which are laid out like `Expansion.entries`."""
        return np.bincount(self.pattern.rows, entries, self.pattern.shape[0])

    @cached_property
    def seen_by_leader(self) -> Array:
        """Which entries of the point the follower sets and the leader's functions depend on."""
        seen_by_leader = self.symbolic.in_leader.copy()
        seen_by_leader[: self.decisions] = False
        return seen_by_leader

    @cached_property
    def leader_choice(self) -> Formulation:
        """The leader's choice of y at a given x, under the rows of the follower and then its own."""
        return Formulation.of(self.symbolic.leader_choice, self.coefficients)

    @cached_property
    def tilted(self) -> Formulation:
        """The follower with the objective f - weights . (F, G, H), and the parameter (x, weights)."""
        return Formulation.of(self.symbolic.tilted, self.coefficients)

    @cached_property
    def convex_relaxation(self) -> Formulation | None:
        """The leader's problem under both levels' rows, if that is convex in x and y together."""
        program, symbolic_convexity = self.symbolic.relaxation
        convexity = Convexity(symbolic_convexity, self.limits.at(slice(self.n + self.m)), self.coefficients)
        if not convexity.at(np.zeros(0)):
            return None
        return Formulation.of(program, self.coefficients, convex=True)

    @cached_property
    def blocks(self) -> Partition:
        """The parts of the follower's program that share no variable."""
        if self._wider is not None:
            return self._wider.blocks
        return Partition(self.form, self.follower_limits, self.convexity)

    @cached_property
    def _with_numbers(self) -> list[Any]:
        if self._wider is not None:
            return self._wider._with_numbers
        symbolic = self.symbolic
        expressions = [symbolic.F, symbolic.leader_rows, symbolic.rows, *symbolic.slopes]
        return written_in(expressions, symbolic.coefficients, self.coefficients)

    @property
    def F(self) -> Any:
        """The leader's objective, as an expression in the point."""
        return self._with_numbers[0]

    @property
    def leader_rows(self) -> Any:
        """The column (G, H), as an expression in the point."""
        return self._with_numbers[1]

    @property
    def rows(self) -> Any:
        """The column (G, H, g, h), as an expression in the point."""
        return self._with_numbers[2]

    @property
    def slopes(self) -> list[Any]:
        """The gradient of F in the point, and that of f in the follower's variable."""
        return self._with_numbers[3:]

    @cached_property
    def leader(self) -> ca.Function:
        """The problem's `leader`, without the objective's constant."""
        return function_with_numbers(self.symbolic.levels.leader, self.coefficients)

    @cached_property
    def follower(self) -> ca.Function:
        """The problem's `follower`, without the objective's constant."""
        return function_with_numbers(self.symbolic.levels.follower, self.coefficients)

    @cached_property
    def leader_function(self) -> ca.Function:
        """The function from the point to the column (F, G, H)."""
        if self._wider is not None:
            return self._wider.leader_function
        return function_with_numbers(self.symbolic.leader_function, self.coefficients)


_statements: WeakKeyDictionary[Problem, Statement] = WeakKeyDictionary()


def statement_of(problem: Problem) -> Statement:
    """The problem's statement, which is made on first use and lives as long as the problem does."""
    if problem not in _statements:
        origin = problem._origin
        if origin is None:
            _statements[problem] = Statement(problem)
        elif origin.lengths is None:
            _statements[problem] = Statement(problem, statement_of(origin.problem))
        else:  # A statement has no units.
            _statements[problem] = statement_of(origin.problem)
    return _statements[problem]
