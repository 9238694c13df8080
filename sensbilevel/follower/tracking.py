"""Follow the follower's reply y(x) as a method moves x, with warm starts. Everything is in scaled units."""

from dataclasses import dataclass

import numpy as np

from sensbilevel.follower.branches import BRANCHES, Branches
from sensbilevel.follower.follower import ELASTIC_REGULARISATION, ScaledFollower
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.tolerances import EXACT
from sensbilevel.solvers.blocks.whole import MANY_BLOCKS
from sensbilevel.solvers.kinks import NARROW
from sensbilevel.solvers.program import Program
from sensbilevel.solvers.search.samples import QUICK, distinct
from sensbilevel.solvers.search.searcher import is_final
from sensbilevel.solvers.solution import Effort, Solution

FOLLOWING = Effort(radius=4.0)  # A wide first trust region lets a warm solve take a full Newton step.
LAG_SLOPE = 4.0  # The gap between two local minima is taken to change by at most this for a unit step in x.
DISTANT = 30.0  # At this distance from y0, the regularisation is no longer a small change.
CLEARLY_OUTSIDE = 1e-3  # A shortfall above this shows that x is outside the follower's domain.
RESAMPLING_STEP = 1e-2  # The samples are looked at again each time that x has moved this far.


@dataclass(slots=True)
class Sensitivity:
    """A reply, with all that its derivatives in x need.

    Attributes:
        y: The reply.
        shortfall: The least violation of the follower's rows at this x, which is zero inside its domain.
        solution, program, p, limits: The solve that gave y. Outside the domain it is that of the elastic follower,
            whose further variables sum to the shortfall.
    """

    y: Array
    shortfall: float
    solution: Solution
    program: Program
    p: Array
    limits: Limits

    @property
    def elastic(self) -> bool:
        """Whether the reply is that of the elastic follower."""
        return self.program.n > len(self.y)

    def prices(self, rows: Array) -> Array:
        """Return the multipliers of these rows. Outside the follower's domain they are zero."""
        if self.elastic:
            return np.zeros(len(rows))
        return self.solution.multipliers[len(self.y) + rows]

    def pull_back(self, y_gradient: Array, shortfall_weight: float, n: int) -> Array:
        """Return the gradient of y_gradient . y(x) + shortfall_weight * shortfall(x) in the n entries of x."""
        if self.elastic:
            y_gradient = np.append(y_gradient, np.full(self.program.n - len(self.y), shortfall_weight))
        return self.program.sensitivity.adjoint(self.solution, self.p, self.limits, y_gradient)[:n]


@dataclass(slots=True, eq=False)
class _Branch:
    """A local minimum of one block, the x at which it was last solved for, and its lag behind the best one there."""

    solution: Solution
    x: Array
    lag: float


class Tracker:
    """The function y(x) for one run of a method. Each solve starts from the last reply.

    Without `warm_path`, IPOPT solves each problem afresh, as in the paper.

    Attributes:
        weight: The weight of the follower's regularisation, which the method sets.
        unbounded: Whether the follower was unbounded at the last x.
    """

    def __init__(self, follower: ScaledFollower, y: Array, warm_path: bool = True) -> None:
        self.follower = follower
        self.weight = 0.0
        self.unbounded = False
        self._warm_path = warm_path
        self._program = follower.program.for_one_run()
        self._y = y
        self._multipliers: Array | None = None
        if warm_path and follower.anchor is not None:
            self._y = follower.anchor.v
            self._multipliers = follower.anchor.multipliers
        self._was_outside = False
        self._elastic_multipliers: Array | None = None
        self._branches: list[list[_Branch]] = []
        self._many_branches: Branches | None = None  # in place of those, for many blocks
        self._sampled_at = np.full(follower.scaled.n, np.inf)
        self._searched_at = self._sampled_at

    def reply(self, x: Array, search: bool = False) -> Sensitivity | None:
        """Find the reply at x, or return None where the follower is unbounded or undefined.

        With `search`, a nonconvex follower is searched for new minima, and not only followed from the last x.
        """
        follower = self.follower
        solution: Solution | None
        if follower.seems_convex:
            # Proving curved constraints infeasible is slow, so after a point outside the domain try the elastic first.
            outside = self._elastic_reply(x) if self._was_outside else None
            if outside is not None and outside.shortfall > CLEARLY_OUTSIDE:
                return outside
            solution, program, p = self._convex_solution(x)
        else:
            solution = self._global_solution(x, search)
            program = follower.program
            p = x

        self.unbounded = solution is not None and solution.status == "unbounded"
        if self.unbounded:
            return None
        if solution is None or not solution.feasible:
            outside = self._elastic_reply(x) if program.k else None
            if outside is not None and outside.shortfall > 0:
                return outside
            solution = program.solve(self._y if outside is None else outside.y, p, follower.limits)
            if not solution.feasible:
                return outside
        self._y = solution.v
        self._multipliers = solution.multipliers
        return Sensitivity(solution.v, 0.0, solution, program, p, follower.limits)

    def may_kink(self, one: Sensitivity, other: Sensitivity) -> bool:
        """Whether y(x) may fail to be smooth between two replies, as where their active sets differ."""
        if not self.follower.seems_convex or one.program is not other.program:
            return True
        return np.sign(one.solution.multipliers).tolist() != np.sign(other.solution.multipliers).tolist()

    def without_rounding(self, x: Array, y: Array) -> Array:
        """Return the exact reply of a follower with kinks, from the reply y that the weight has rounded."""
        return self.follower.rounded.solve(y, x, self.follower.limits).v

    def move_to(self, y: Array) -> None:
        """Start the next solve from y, which must be feasible for it."""
        self._y = y
        self._was_outside = False
        self._branches = []
        if self._many_branches is not None:
            self._many_branches.forget()

    def _convex_solution(self, x: Array) -> tuple[Solution, Program, Array]:
        """Solve a convex follower, and also return the program that was solved and its parameter."""
        follower = self.follower
        program = self._program
        p = x
        if self.weight:
            program = follower.regularised
            p = np.concatenate([x, [self.weight]])
        solution = self._local_solution(program, self._y, p, follower.limits, self._multipliers)
        if solution.value == np.inf and self._multipliers is None:
            start = self._defined_start(x)
            if start is not None:
                solution = self._local_solution(program, start, p, follower.limits, None)
        if follower.kinked:
            if not solution.optimal:
                solution = follower.rounded.at_width(self._y, x, follower.limits, self.weight or NARROW)
        elif self.weight and solution.feasible and max_norm(solution.v - follower.scaled.y0) > DISTANT:
            # So far out, the regularisation may hide a ray.
            return follower.program.descend(solution.v, x, follower.limits), follower.program, x
        return solution, program, p

    def _defined_start(self, x: Array) -> Array | None:
        """Find a y at which the follower is defined, for a start that is outside the domain of a logarithm."""
        y = self._y.copy()
        search = self.follower.search
        for (block, finder), p in zip(search.parts, search.programs.parameters(x)):
            starts = finder.starts(p, QUICK)
            if not starts:
                return None
            y[block.variables] = starts[0]
        return y

    def _local_solution(self, program: Program, start: Array, p: Array, limits: Limits, lam: Array | None) -> Solution:
        if not self._warm_path:
            return program.interior_point(start, p, limits)
        if program.form.affine and not self.follower.kinked:
            # With affine rows multipliers exist, so a failure is the engine's, and its last point is no reply.
            return program.solve(start, p, limits, lam, FOLLOWING)
        return program.descend(start, p, limits, lam, FOLLOWING)

    def _global_solution(self, x: Array, search: bool) -> Solution | None:
        """Solve a nonconvex follower, by following a few local minima of each block and taking the best."""
        follower = self.follower
        search = search and not np.array_equal(x, self._searched_at)
        sample = search or max_norm(x - self._sampled_at) > RESAMPLING_STEP
        if len(follower.statement.blocks) < MANY_BLOCKS:
            best = self._follow_each_block(x, search, sample)
        else:
            if self._many_branches is None:
                self._many_branches = Branches(follower)
            best = self._many_branches.solution(x, self._y, search, sample)
        if best is None:
            return None
        if sample:
            self._sampled_at = x
        if search:
            self._searched_at = x

        if not self._warm_path and best.feasible:
            confirmed = follower.program.interior_point(best.v, x, follower.limits)
            if confirmed.optimal and confirmed.value <= best.value + EXACT:
                return confirmed
        return best

    def _follow_each_block(self, x: Array, search: bool, sample: bool) -> Solution | None:
        """Return the best reply among the blocks' minima, or None if a block has none."""
        minima_of_blocks = []
        branches_of_blocks = []
        for index, p in enumerate(self.follower.search.programs.parameters(x)):
            minima, branches = self._follow_block(index, x, p, search, sample)
            if not minima:
                return None
            minima_of_blocks.append(minima)
            branches_of_blocks.append(branches)
        self._branches = branches_of_blocks
        return self.follower.optimistic(minima_of_blocks, x)

    def _follow_block(
        self, index: int, x: Array, p: Array, search: bool, sample: bool
    ) -> tuple[list[Solution], list[_Branch]]:
        """Return one block's local minima at x, the best first, and the branches to follow. p is its own parameter.

        With `search`, new descents start from the best samples. With `sample`, one does if a sample beats the minima.
        """
        block, finder = self.follower.search.parts[index]
        branches = self._branches[index] if self._branches else []
        # A minimum that lagged by more than x has moved since cannot have overtaken the best.
        resting = [branch for branch in branches if not search and branch.lag > LAG_SLOPE * max_norm(x - branch.x)]
        moving = [branch.solution for branch in branches if branch not in resting]
        minima = finder.minima(p, moving or [self._y[block.variables]])

        is_global = sample and is_final(minima, self.follower.search.seems_convex(index, p))
        if not minima or (search and not is_global):
            minima = distinct(minima + finder.minima(p, finder.starts(p, QUICK)))
        elif sample and not is_global:
            better = finder.better_sample(p, minima[0].value)
            if better is not None:
                minima = distinct(minima + finder.minima(p, [better]))
        followed = [_Branch(one, x, one.value - minima[0].value) for one in minima if one is minima[0] or one.optimal]
        return minima, (followed + resting)[:BRANCHES]

    def _elastic_reply(self, x: Array) -> Sensitivity | None:
        """Solve the follower with its rows relaxed, which measures how far x is outside its domain."""
        follower = self.follower
        m = len(self._y)
        splits = self._warm_path and follower.program.goes_by_blocks(follower.limits)
        program, limits = follower.elastic_by_block if splits else follower.elastic
        p = np.concatenate([x, [max(self.weight, ELASTIC_REGULARISATION)]])
        start = np.append(self._y, np.zeros(program.n - m))
        solution = self._local_solution(program, start, p, limits, self._elastic_multipliers)
        if not solution.feasible:
            return None
        shortfall = float(solution.v[m:].sum())
        self._elastic_multipliers = solution.multipliers
        self._was_outside = shortfall > CLEARLY_OUTSIDE
        return Sensitivity(solution.v[:m], shortfall, solution, program, p, limits)
