"""The follower of a `LinearBilevel`: its replies, and decision rules that carry a reply to other values of x."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sensbilevel.numerics import sizes
from sensbilevel.numerics.arrays import Array, max_norm, rounded
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import QuadraticProgram
from sensbilevel.numerics.tolerances import CANCELLED, FEASIBLE, WHOLE
from sensbilevel.prove.decision_rule import DecisionRule, slope_along_rows
from sensbilevel.prove.linear.problem import LinearBilevel
from sensbilevel.solvers.highs import LinearSolver, MixedLinearSolver, MixedSolution
from sensbilevel.solvers.matrix.listing import solve_by_listing
from sensbilevel.solvers.matrix.parts import solve_by_parts
from sensbilevel.solvers.matrix.tilting import furthest_optimum
from sensbilevel.solvers.solution import Verdict

GRANTED = 10 * WHOLE  # Relative above 1. SCIP's tolerance explains a violation of this size.


class Switches(NamedTuple):
    """The constraints that hold just one entry of y and one binary linking entry of x, and the places of those."""

    rows: Array
    y: Array
    x: Array


class LinearFollower:
    """The follower minimises its cost with `by_y @ y + by_x @ x` within `limits`, which begin with the bounds on y.

    Throughout this class x stands for the linking entries alone.

    Attributes:
        integer: A mask of the integer entries of y.
        work: The cost of all solves so far, in nodes of a branch and bound.
    """

    def __init__(self, problem: LinearBilevel) -> None:
        program = problem.follower_program()
        of_x = problem.program.A[problem.leader_rows :][:, problem.linking]
        self.by_y = sp.vstack([sp.identity(program.size), program.A], "csr")
        self.by_x = sp.vstack([sp.csr_matrix((program.size, len(problem.linking))), of_x], "csr")
        self.limits = program.limits
        self.integer = program.integer
        self.work = 0.0
        self._problem = problem
        self._program = program
        self._solver = MixedLinearSolver()
        self._has_parts = np.count_nonzero(np.bincount(problem.blocks) > 1) > 1
        self._replies: dict[bytes, tuple[Verdict, Array]] = {}

    def optimum_at(self, x: Array) -> tuple[Verdict, Array]:
        """Return the verdict on the follower's program at x, and its minimiser. Each x is solved once."""
        key = (x + 0.0).tobytes()  # The sum turns -0.0 into 0.0.
        if key not in self._replies:
            self._replies[key] = self._solve(self._program.within(self.limits.minus(self.by_x @ x)))
        return self._replies[key]

    def reply(self, x: Array, y: Array) -> tuple[Verdict, Array]:
        """Return `optimum_at` x, for a node's point (x, y).

        y is feasible to SCIP's tolerance, but perhaps not whole. If the program has no solution, it is solved again
        with y's violation.
        """
        status, best = self.optimum_at(x)
        if status in ("optimal", "unbounded"):
            return status, best
        if status == "infeasible" and self.limits.excess(self.by_y @ y + self.by_x @ x).max() <= CANCELLED:
            return status, best  # There is no violation to grant.
        return self._solve(self._admitting(x, y))

    def furthest(self, x: Array, best: Array, slope: Array) -> tuple[Verdict, Array]:
        """Return the verdict, and the reply with the largest slope . y among those that are as good as the best."""
        return furthest_optimum(self._admitting(x, best), best, slope, self._solve)

    def basis_rule(self, x: Array, reply: Array, cost: Array) -> DecisionRule:
        """Return the rule by which the reply's continuous entries follow x on the basis that is optimal for this cost.

        The rule does not respond to the binary entries of x.
        """
        is_followed = ~self._problem.binary
        if not is_followed.any() or not 0 < (~self.integer).sum() <= sizes.LARGEST_BASIS_RULE:
            return DecisionRule(x, reply)
        is_active = self._active_set(x, reply, cost)
        is_free = ~is_active[: len(reply)] & ~self.integer
        is_active[: len(reply)] = False
        by_x = self.by_x[is_active].toarray() * is_followed
        slope = slope_along_rows(by_x, self.by_y[is_active].toarray(), is_free)
        return DecisionRule(x, reply, sp.csr_matrix(slope))

    @cached_property
    def allows_interdiction(self) -> bool:
        """Whether x switches entries of y off, and no equality stops the follower from doing without them."""
        lower, upper = self._program.row_limits
        return bool(self._switches.rows.size) and not (lower == upper).any()

    def interdiction_rule(self, x: Array, reply: Array) -> DecisionRule:
        """Return the rule that does without whatever a switch takes from the reply, and changes nothing else.

        Its value-function cut is the interdiction cut of Fischetti et al. (2019).
        """
        rows, of_y, of_x = self._switches
        lower, upper = self._problem.program.limits.at(self._problem.linking[of_x])
        flips = lower + upper - 2 * x[of_x]  # The step to each switch's other value.
        y_weights = self.by_y.data[self.by_y.indptr[rows]]
        x_weights = self.by_x.data[self.by_x.indptr[rows]]
        flipped = (self.by_y @ reply + self.by_x @ x)[rows] + flips * x_weights
        changes = (np.clip(flipped, *self.limits.at(rows)) - flipped) / y_weights
        whole_changes = np.sign(changes) * np.ceil(np.abs(changes) - FEASIBLE)
        changes = np.where(self.integer[of_y], whole_changes, changes)
        return DecisionRule(x, reply, sp.csr_matrix((changes * flips, (of_y, of_x)), (len(reply), len(x))))

    @cached_property
    def _switches(self) -> Switches:
        rows = np.flatnonzero((np.diff(self.by_y.indptr) == 1) & (np.diff(self.by_x.indptr) == 1))
        of_y = self.by_y.indices[self.by_y.indptr[rows]]
        of_x = self.by_x.indices[self.by_x.indptr[rows]]
        is_binary = self._problem.binary[of_x]
        return Switches(rows[is_binary], of_y[is_binary], of_x[is_binary])

    def _solve(self, program: QuadraticProgram) -> tuple[Verdict, Array]:
        found = solve_by_parts(program, self._solve_part) if self._has_parts else self._solve_part(program)
        return found.status, rounded(found.v, self.integer)

    def _solve_part(self, program: QuadraticProgram) -> MixedSolution:
        found = solve_by_listing(program)
        if found is not None:
            self.work += 1
            return found
        found = self._solver.solve(program)
        self.work += self._solver.work
        return found

    def _admitting(self, x: Array, y: Array) -> QuadraticProgram:
        """Return the program at x, with each limit that y misses by no more than SCIP's tolerance widened to hold y."""
        of_x = self.by_x @ x
        of_y = self.by_y @ y
        lower, upper = self.limits.minus(of_x)
        is_granted = self.limits.excess(of_y + of_x) <= GRANTED * (1 + np.abs(of_y) + np.abs(of_x))
        admitted = np.where(is_granted, of_y, np.clip(of_y, lower, upper))
        return self._program.within(Limits(np.minimum(lower, admitted), np.maximum(upper, admitted)))

    def _active_set(self, x: Array, reply: Array, cost: Array) -> Array:
        """Return a mask of the nonbasic constraints at the reply, or of all tight ones if no basis gives the reply."""
        limits = self._admitting(x, reply).limits.holding(np.flatnonzero(self.integer), reply[self.integer])
        vertex = LinearSolver().solve(self._program.within(limits).with_cost(cost / (max_norm(cost) or 1.0)))
        if vertex.optimal and np.allclose(vertex.v, reply, rtol=FEASIBLE, atol=FEASIBLE):
            return (vertex.multipliers != 0) | (limits.lower == limits.upper)
        values = self.by_y @ reply
        return np.minimum(values - limits.lower, limits.upper - values) <= FEASIBLE * (1 + np.abs(values))
