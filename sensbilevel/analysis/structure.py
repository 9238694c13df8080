"""The facts about a problem that decide how it is solved."""

from functools import cached_property

import casadi as ca
import numpy as np

from sensbilevel.certify.statement import Statement, statement_of
from sensbilevel.follower.costs import LEAST_WORK, dense_path_work
from sensbilevel.follower.workspace import Workspace, workspace
from sensbilevel.lower.kinds import LowerLevel, lower_level
from sensbilevel.model.for_all.idle import SingleLevelProblem
from sensbilevel.model.problem import BilevelProblem, Problem
from sensbilevel.model.several.forms import ChainProblem
from sensbilevel.numerics import sizes
from sensbilevel.tables import counted

VERY_MANY_PAIRS = 1000
"""Beyond so many pairs, a turn of the neighbourhood search holds only a few moves, and seldom gains."""


class Structure:
    """The one analysis of a problem. The plan asks it which stages to run, and a stage asks it how to spend its work.

    Each fact is found once, and only when it is first asked for, since some cost more than a small solve does.
    The sizes that they refer to are in `numerics/sizes.py`.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @cached_property
    def statement(self) -> Statement:
        """The problem's compiled expressions."""
        return statement_of(self.problem)

    @cached_property
    def workspace(self) -> Workspace:
        """The problem in scaled units, with its solvers."""
        return workspace(self.problem)

    @cached_property
    def kind(self) -> LowerLevel:
        """The kind of follower."""
        return lower_level(self.problem)

    @cached_property
    def scalar_problem(self) -> Problem:
        """The problem in SX, as the spatial engine needs it; or as it is, if it cannot be expanded."""
        from sensbilevel.solvers.spatial.scalars import in_scalar_form

        return in_scalar_form(self.problem)

    # What the model declares

    @property
    def is_variational(self) -> bool:
        """Whether the follower is a game or a variational inequality, and so has no objective of its own."""
        return not isinstance(self.problem, BilevelProblem | ChainProblem)

    @property
    def is_chain(self) -> bool:
        """Whether several followers reply one after the other, each taking the earlier replies as given."""
        return isinstance(self.problem, ChainProblem)

    @property
    def has_robust_constraints(self) -> bool:
        """Whether the model has a `for_all`."""
        return bool(self.problem._robust)

    @property
    def has_idle_follower(self) -> bool:
        """Whether the model has no follower, so that the problem's has nothing to decide."""
        return isinstance(self.problem, SingleLevelProblem)

    @cached_property
    def has_integer_leader(self) -> bool:
        """Whether any of the leader's variables takes whole numbers only."""
        return bool(self.problem.x_integer.any())

    @cached_property
    def has_integer_follower(self) -> bool:
        """Whether any of the follower's variables takes whole numbers only."""
        return bool(self.problem.y_integer.any())

    @property
    def has_integers(self) -> bool:
        """Whether either level has an integer variable."""
        return self.has_integer_leader or self.has_integer_follower

    @property
    def has_prices(self) -> bool:
        """Whether the leader's functions hold shadow prices of the follower."""
        return bool(self.problem._carried.size)

    @cached_property
    def continuous_decisions(self) -> list[int]:
        """The leader's continuous variables that are not fixed, as places in x."""
        return self.statement.continuous_decisions

    # The shape of the follower

    @property
    def is_convex(self) -> bool:
        """Whether the follower was convex at each x that was sampled. A verdict asks again at its own point."""
        return self.statement.form.convex

    @property
    def has_linear_conditions(self) -> bool:
        """Whether the KKT reformulation is an LP or a QP, but for its complementarity."""
        return self.workspace.complementarity is not None

    @property
    def has_pair_matrices(self) -> bool:
        """Whether the conditions are linear, and of a size for a long sequence of warm LPs or QPs."""
        return self.workspace.matrices is not None

    @property
    def list_is_a_proof(self) -> bool:
        """Whether the leader decides nothing but integers, and an exact engine finds the reply to each assignment."""
        return self.has_integer_follower and not self.continuous_decisions

    @property
    def follower_iterates(self) -> bool:
        """Whether each evaluation of the follower runs an integrator or a rootfinder."""
        return self.statement.form.iterates

    def reply_may_jump(self, through_costs: bool) -> bool:
        """Whether a continuous x can take a reply away from an integer follower.

        With `through_costs`, it also counts that x can make or break a tie between two replies.
        """
        if not (self.has_integer_follower and self.continuous_decisions):
            return False
        statement = self.statement
        decisive = statement.form.rows
        if through_costs:
            decisive = ca.vertcat(decisive, statement.slopes[1])
        held = ca.jacobian_sparsity(decisive, statement.x).get_col()
        return bool(np.isin(held, self.continuous_decisions).any())

    # Sizes and costs

    @cached_property
    def pair_count(self) -> int:
        """The number of the follower's inequalities and finite bounds, each of which has a multiplier."""
        lower, upper = self.statement.follower_limits
        is_inequality = lower < upper
        return int(np.isfinite(lower[is_inequality]).sum() + np.isfinite(upper[is_inequality]).sum())

    @property
    def follower_size(self) -> int:
        """The number of the follower's variables and rows."""
        return self.statement.form.n + self.statement.form.k

    @property
    def has_small_follower(self) -> bool:
        """Whether the follower is solved with dense matrices.

        That holds up to `LARGEST_DENSE_MATRIX` variables; or only up to `CURVED_VARIABLES` if it is an LP or strictly
        convex, since sparse engines are then reliable and faster.
        """
        return self.statement.form.small

    @property
    def has_few_leader_variables(self) -> bool:
        """Whether starts of a gradient method cover the leader's box well."""
        return self.problem.n <= sizes.FEW_LEADER_VARIABLES and not self.is_variational

    @cached_property
    def has_many_linear_pairs(self) -> bool:
        """Whether warm LPs or QPs can search the pieces, and those are more than the starts would cover."""
        if self.pair_count < sizes.MANY_PAIRS:
            return False
        gradients_serve = self.has_few_leader_variables and self.has_small_follower
        return not gradients_serve and self.has_pair_matrices

    @cached_property
    def is_combinatorial(self) -> bool:
        """Whether the pieces are many, and best left to warm LPs or QPs. Large dense QPs lose to the reply's slope."""
        if not self.has_many_linear_pairs:
            return False
        has_slopes = not (self.is_variational or self.statement.form.symbolic.affine_objective)
        return not (has_slopes and self.dense_path_work > LEAST_WORK)

    @property
    def dense_path_work(self) -> float:
        """The work of a penalty path whose steps are dense QPs. It is zero if there is no such path."""
        conditions = self.workspace.matrices
        if conditions is None or conditions.program.is_linear:
            return 0.0
        return dense_path_work(conditions.program.size)

    @property
    def has_very_many_pairs(self) -> bool:
        """Whether a search over the pairs takes seconds, even where it gains nothing."""
        return self.pair_count > VERY_MANY_PAIRS

    @property
    def favours_gradients(self) -> bool:
        """Whether few variables of the leader steer a large, curved follower, so that every search is expensive."""
        is_large = self.follower_size > sizes.LARGE_CURVED_FOLLOWER
        return self.has_few_leader_variables and is_large and not self.statement.form.linear

    @cached_property
    def has_light_follower(self) -> bool:
        """Whether a piece is cheap and safe to solve.

        The follower must be small, with no costly Hessian, and with no logarithm of an amount that may be near zero.
        """
        return self.workspace.follower.light

    @property
    def has_small_pieces(self) -> bool:
        """Whether the follower, and the program on one of its pieces, are both solved with dense matrices."""
        return self.has_small_follower and self.workspace.pieces.program.small

    @property
    def suits_kkt_relaxation(self) -> bool:
        """Whether IPOPT can take the KKT reformulation, which holds third derivatives, at the cost of some starts."""
        statement = self.statement
        return self.follower_size <= sizes.LARGEST_KKT_RELAXATION and not (statement.form.heavy or statement.has_traces)

    @property
    def has_cheap_smooth_replies(self) -> bool:
        """Whether a reply costs little, and is accurate enough for differences."""
        return self.has_small_follower and not (self.follower_iterates or self.statement.kinked)

    @property
    def suits_a_whole_tree(self) -> bool:
        """Whether the conditions are linear, with so few pairs that branching on all of them may soon end."""
        conditions = self.workspace.matrices
        if conditions is None:
            return False
        if conditions.program.is_linear:
            return conditions.pair_count <= sizes.MOST_PAIRS_FOR_AN_LP_TREE
        return conditions.pair_count <= sizes.MOST_PAIRS_FOR_A_QP_TREE

    @property
    def has_tiny_pieces(self) -> bool:
        """Whether a piece has so few variables that a dense step on it costs less than one of IPOPT's."""
        return self.workspace.pieces.cheap

    @property
    def has_large_nonconvex_follower(self) -> bool:
        """Whether each piece needs a global search over many variables of the follower."""
        return self.problem.m > sizes.LARGE_NONCONVEX_FOLLOWER and not self.is_convex

    @property
    def has_dense_follower(self) -> bool:
        """Whether the follower is large, and its derivatives have many nonzeros."""
        if self.has_small_follower:
            return False
        if self.statement.form.gram is not None:
            return True
        nonzeros = sum(len(pattern.rows) for pattern in self.statement.form.sparse.patterns)
        return nonzeros > sizes.DENSE_FOLLOWER * self.follower_size

    @cached_property
    def compared_entries(self) -> slice:
        """The entries of y that tell points apart. The ties of a large convex follower, as between routes, do not."""
        if self.is_convex and not self.has_small_follower and not self.is_variational:
            return slice(0)
        m = self.problem.m
        return slice(0, m, 1 + m // sizes.MOST_COMPARED_ENTRIES)

    def describe(self) -> str:
        """Return what was recognised, in a sentence for the log."""
        problem = self.problem
        leader = counted(self.statement.decisions, "variable")
        if self.has_integer_leader:
            leader += f", {problem.x_integer.sum()} of them integer"
        if self.has_prices:
            leader += f", and uses {counted(len(problem._carried), 'shadow price')}"
        for constraint in problem._robust:
            sizes_of_case = f"{counted(constraint.case.size, 'variable')} and {constraint.recourse.size} of recourse"
            leader += f", and must meet for_all {constraint.name!r}, which has {sizes_of_case}"
        if self.has_idle_follower:
            return f"The leader has {leader}. There is no follower."
        if self.has_integer_follower:
            size = f"{counted(problem.m, 'variable')}, {problem.y_integer.sum()} of them integer"
            return f"The leader has {leader}. The follower is a {self.kind.name} with {size}."
        size = f"{counted(problem.m, 'variable')} and {counted(self.pair_count, 'complementarity pair')}"
        return f"The leader has {leader}. The follower is a {self.kind.name} with {size}. {self._describe_convexity()}"

    def _describe_convexity(self) -> str:
        if self.is_convex:
            return "It seems convex."
        statement = self.statement
        obstacle = statement.convexity.explain(statement.parameter(statement.start), self.problem.labels.y)
        return f"It is not known to be convex: {obstacle or 'the proof holds at the start, but not at every x'}."
