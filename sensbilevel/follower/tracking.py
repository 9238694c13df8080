"""Follow the follower's reply as x moves, with warm starts."""

from dataclasses import dataclass

import numpy as np

from sensbilevel.follower.follower import ELASTIC_REGULARISATION, Follower
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.tolerances import EXACT
from sensbilevel.solvers.kinks import NARROW
from sensbilevel.solvers.program import Program
from sensbilevel.solvers.search.samples import QUICK, distinct
from sensbilevel.solvers.solution import Effort, Limits, Solution

FOLLOWING = Effort(radius=4.0)
BRANCHES = 3  # local minima followed per nonconvex block
SLOPE = 4.0  # a bound on the slope in x of the gap between two minima, in scaled units
DISTANT = 30.0  # from y0, where the regularisation is no small change
OUTSIDE = 1e-3  # a shortfall that is clearly outside the domain
RESAMPLE = 1e-2  # how far x moves between looks at the samples


@dataclass(slots=True, eq=False)
class _Branch:
    """A local minimum at x, and by how much it trailed the best there."""

    solution: Solution
    x: Array
    lag: float


@dataclass(slots=True)
class Sensitivity:
    """System (14) at a solution of the follower or, where `shortfall` > 0, of the elastic follower."""

    y: Array
    shortfall: float
    solution: Solution
    program: Program
    p: Array
    limits: Limits

    @property
    def elastic(self) -> bool:
        return self.program.n > len(self.y)

    def prices(self, rows: Array) -> Array:
        """The multipliers of these rows. Outside the follower's domain there are none."""
        return np.zeros(len(rows)) if self.elastic else self.solution.multipliers[len(self.y) + rows]

    def pull_back(self, y_gradient: Array, shortfall_weight: float, n: int) -> Array:
        """The gradient in x of y_gradient . y(x) + shortfall_weight * shortfall(x)."""
        if self.elastic:
            y_gradient = np.append(y_gradient, shortfall_weight)
        return self.program.adjoint(self.solution, self.p, self.limits, y_gradient)[0][:n]


class Tracker:
    """y(x) for one run of a method. `weight` regularises the follower."""

    def __init__(self, follower: Follower, y: Array, warm_path: bool = True) -> None:
        self.follower, self.weight, self._warm_path = follower, 0.0, warm_path
        self.unbounded = self._was_outside = False
        self._y = y
        self._multipliers: Array | None = None
        if warm_path and follower.anchor is not None:
            self._y, self._multipliers = follower.anchor.v, follower.anchor.multipliers
        self._elastic_multipliers: Array | None = None
        self._branches: list[list[_Branch]] = []
        self._sampled_at = self._searched_at = np.full(follower.scaled.n, np.inf)

    def reply(self, x: Array, search: bool = False) -> Sensitivity | None:
        """The reply at x, or None where the follower is unbounded or undefined. `search` looks for new minima."""
        follower = self.follower
        program, p = follower.program, x
        # Proving curved constraints infeasible is slow, so after a point outside the domain ask the elastic first.
        if (
            self._was_outside
            and follower.seems_convex
            and (outside := self._outside(x))
            and outside.shortfall > OUTSIDE
        ):
            return outside
        if not follower.seems_convex:
            solution = self._global(x, search)
        else:
            if self.weight:
                program, p = follower.regularised, np.concatenate([x, [self.weight]])
            solution = self._local(program, self._y, p, follower.limits, self._multipliers)
            if (
                solution.value == np.inf
                and self._multipliers is None
                and (defined := self._defined_start(x)) is not None
            ):
                solution = self._local(program, defined, p, follower.limits, None)
            if follower.kinked and not solution.optimal:
                solution = follower.rounded.at_width(self._y, x, follower.limits, self.weight or NARROW)
            if (
                self.weight
                and not follower.kinked
                and solution.feasible
                and max_norm(solution.v - follower.scaled.y0) > DISTANT
            ):
                # So far out the weight is no small change, and it may hide a ray.
                program, p = follower.program, x
                solution = program.descend(solution.v, x, follower.limits)
        self.unbounded = solution is not None and solution.status == "unbounded"
        if self.unbounded:
            return None
        if solution is None or not solution.feasible:
            outside = self._outside(x) if program.k else None
            if outside is not None and outside.shortfall > 0:
                return outside
            solution = program.solve(self._y if outside is None else outside.y, p, follower.limits)
            if not solution.feasible:
                return outside
        self._y, self._multipliers = solution.v, solution.multipliers
        return Sensitivity(solution.v, 0.0, solution, program, p, follower.limits)

    def may_kink(self, one: Sensitivity, other: Sensitivity) -> bool:
        """Whether y(x) may fail to be smooth between two replies."""
        if not self.follower.seems_convex or one.program is not other.program:
            return True
        return np.sign(one.solution.multipliers).tolist() != np.sign(other.solution.multipliers).tolist()

    def move_to(self, y: Array) -> None:
        """Start the next solve from y, which is feasible for it."""
        self._y, self._was_outside, self._branches = y, False, []

    def _defined_start(self, x: Array) -> Array | None:
        """A y at which the follower is defined, for a start that is outside the domain of a logarithm."""
        y = self._y.copy()
        for block, search in self.follower.search.parts:
            if not (starts := search.starts(x, QUICK)):
                return None
            y[block.variables] = starts[0]
        return y

    def _local(self, program: Program, start: Array, p: Array, limits: Limits, lam: Array | None) -> Solution:
        if self._warm_path:
            # With affine rows multipliers exist, so a failure is the engine's, and its last point is no reply.
            solve = program.solve if program.form.affine and not self.follower.kinked else program.descend
            return solve(start, p, limits, lam, FOLLOWING)
        return program.interior_point(start, p, limits)

    def _global(self, x: Array, search: bool) -> Solution | None:
        follower, found, kept = self.follower, [], []
        search = search and not np.array_equal(x, self._searched_at)
        sample = search or max_norm(x - self._sampled_at) > RESAMPLE
        for index, (block, finder) in enumerate(follower.search.parts):
            branches = self._branches[index] if self._branches else []
            # A minimum that trailed by more than x has moved since cannot have overtaken the best.
            resting = [branch for branch in branches if branch.lag > SLOPE * max_norm(x - branch.x) and not search]
            moving = [branch.solution for branch in branches if branch not in resting]
            minima = finder.minima(x, moving or [self._y[block.variables]])
            final = bool(sample and minima) and follower.search.is_final(block, minima[0], x, QUICK)
            if (search and not final) or not minima:
                minima = distinct(minima + finder.minima(x, finder.starts(x, QUICK)))
            elif sample and not final and (better := finder.better_sample(x, minima[0].value)) is not None:
                minima = distinct(minima + finder.minima(x, [better]))
            if not minima:
                return None
            found.append(minima)
            updated = [
                _Branch(one, x, one.value - minima[0].value) for one in minima if one is minima[0] or one.optimal
            ]
            kept.append((updated + resting)[:BRANCHES])
        self._branches = kept
        self._sampled_at, self._searched_at = x if sample else self._sampled_at, x if search else self._searched_at
        best = follower.optimistic(found, x)
        if not self._warm_path and best.feasible:
            confirmed = follower.program.interior_point(best.v, x, follower.limits)
            return confirmed if confirmed.optimal and confirmed.value <= best.value + EXACT else best
        return best

    def _outside(self, x: Array) -> Sensitivity | None:
        program, limits = self.follower.elastic
        p = np.concatenate([x, [max(self.weight, ELASTIC_REGULARISATION)]])
        solution = self._local(program, np.append(self._y, 0.0), p, limits, self._elastic_multipliers)
        if not solution.feasible:
            return None
        self._elastic_multipliers, self._was_outside = solution.multipliers, solution.v[-1] > OUTSIDE
        return Sensitivity(solution.v[:-1], float(solution.v[-1]), solution, program, p, limits)
