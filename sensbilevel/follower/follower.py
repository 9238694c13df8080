"""The follower's problem in scaled units, with everything that is built once for it."""

from collections.abc import Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from sensbilevel.certify.units import finite
from sensbilevel.follower.scaled import Scaled, SymbolicScaled
from sensbilevel.follower.scaling import ASIDE, PROBES
from sensbilevel.numerics import sizes
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.sampling import latin_hypercube
from sensbilevel.solvers.blocks.whole import BlockwiseProgram
from sensbilevel.solvers.formulation import Formulation, SymbolicProgram
from sensbilevel.solvers.kinks import Rounded
from sensbilevel.solvers.program import Program
from sensbilevel.solvers.search.blockwise import GlobalSearch
from sensbilevel.solvers.solution import Solution

TIE = 1e-10  # Replies whose scaled values differ by less than this are equally good.
ELASTIC_WEIGHT = 1e3  # In the elastic follower, a unit of violation outweighs so many units of f.
ELASTIC_REGULARISATION = 1e-3  # At least this weight keeps the elastic reply unique and its QP well conditioned.
COST_SPREAD = 1e3  # If the costs differ by more, a regularisation that is small for one of them overrules another.


class ScaledFollower:
    """The program min over s of f(p, s), subject to g <= 0, h = 0 and the bounds, and its variants.

    Attributes:
        program, limits: The follower as it was stated, in scaled units.
        seems_convex: Whether it seems convex for every x. This only picks a strategy.
        kinked: Whether it has kinks that can be rounded.
    """

    def __init__(self, scaled: Scaled) -> None:
        statement = scaled.statement
        self.statement = statement
        self.scaled = scaled
        self.limits = scaled.follower_limits
        self.kinked = statement.kinked
        scale = scaled.units.of_follower(statement)
        self.program = BlockwiseProgram(statement.form, scale, lambda: statement.blocks, lambda: self._typical_slopes)
        self.seems_convex = statement.form.convex

    def convex_at(self, p: Array) -> bool:
        """Whether the follower seems convex at this scaled parameter. This only picks a strategy."""
        return self.statement.convexity.likely(p * self.program.scale.p)

    @property
    def light(self) -> bool:
        """Whether its pieces are cheap and safe to solve: it is small, with a cheap Hessian and no trace amounts."""
        return self.program.small and not (self.program.form.heavy or self.scaled.has_traces)

    @property
    def has_linear_objective(self) -> bool:
        """Whether its objective is linear."""
        return self.program.form.symbolic.affine_objective

    @property
    def fixed_feasible_set(self) -> bool:
        """Whether its constraints are the same for every x."""
        return not self.program.form.symbolic.rows_depend_on_p

    @cached_property
    def needs_regularising(self) -> bool:
        """Whether the methods should work on `regularised`.

        A linear objective calls for that, as in the paper, and so does a kink. A large or badly scaled LP is left to
        HiGHS as it is.
        """
        scaled = self.scaled
        if not self.program.form.linear:
            return self.seems_convex and (self.has_linear_objective or self.kinked)
        if scaled.m > sizes.LARGEST_REGULARISED_LP:
            return False
        x = np.clip(scaled.x0 + ASIDE, scaled.x_lower, scaled.x_upper)  # No cost happens to vanish there.
        p = scaled.parameter(x, scaled.y0)
        _, _, gradient = self.program.point.evaluate(scaled.y0, p, np.zeros(len(self.limits.lower)))
        costs = np.abs(gradient)
        return not costs.max() > COST_SPREAD * costs[costs > 0].min(initial=1.0)

    @cached_property
    def anchor(self) -> Solution | None:
        """For a large convex follower, the reply at the problem's own start. Any run is better off beginning there."""
        form = self.program.form
        scaled = self.scaled
        if form.small or not form.convex or self.needs_regularising or form.linear:
            return None
        reply = self.program.solve(scaled.y0, scaled.parameter(scaled.x0, scaled.y0), self.limits)
        return reply if reply.optimal else None

    @cached_property
    def rounded(self) -> Rounded:
        """The follower with its kinks rounded."""
        scaled = self.scaled
        return Rounded(self.program, (scaled.y0, scaled.parameter(scaled.x0, scaled.y0)))

    @cached_property
    def regularised(self) -> Program:
        """The follower with the parameter (p, weight).

        Its kinks are rounded over a width of `weight`. If its objective is linear, weight * |s - y0|^2 is added.
        """
        scaled = self.scaled
        if not self.kinked:
            symbolic = scaled.symbolic.once(_regularised, self.has_linear_objective)
            return BlockwiseProgram(Formulation.of(symbolic, scaled.coefficients, self.seems_convex))
        form = self.rounded.program.form
        if not self.has_linear_objective:
            return BlockwiseProgram(Formulation.of(form.symbolic, form.coefficients, self.seems_convex))
        symbolic = form.symbolic.once(_rounded_and_regularised)
        return BlockwiseProgram(Formulation.of(symbolic, np.append(form.coefficients, scaled.y0), self.seems_convex))

    @cached_property
    def elastic(self) -> tuple[Program, Limits]:
        """The regularised follower in (s, t), in which every row may be violated by t >= 0 at a high cost.

        It has a solution outside the follower's domain too, where t measures the distance to that domain.
        """
        return self._relaxed(np.zeros(self.program.k, int))

    @cached_property
    def elastic_by_block(self) -> tuple[Program, Limits]:
        """The elastic follower with a t for each block that has rows, so that it splits as the follower does."""
        owners = self.statement.blocks.owners[self.scaled.m :]
        return self._relaxed(np.unique(owners, return_inverse=True)[1])

    def _relaxed(self, t_of_row: Array) -> tuple[Program, Limits]:
        """The elastic follower in which each row is relaxed by this entry of t."""
        m = self.scaled.m
        regularised = self.regularised.form
        stays_linear = self.program.form.linear and not self.needs_regularising
        places = tuple(t_of_row.tolist())
        symbolic = regularised.symbolic.once(_elastic, len(self.scaled.units.g), stays_linear, places)
        t_count = symbolic.n - m
        lower = np.concatenate([self.limits.lower[:m], np.zeros(t_count), np.full(symbolic.k, -np.inf)])
        upper = np.concatenate([self.limits.upper[:m], np.full(t_count, np.inf), np.zeros(symbolic.k)])
        form = Formulation.of(symbolic, regularised.coefficients, self.seems_convex)
        program = BlockwiseProgram(form) if t_count > 1 else Program(form)
        return program, Limits(lower, upper)

    @cached_property
    def search(self) -> GlobalSearch:
        """The global search of the follower, block by block."""
        return GlobalSearch(self.program.in_blocks(self.limits), self.scaled.y0)

    @cached_property
    def _typical_slopes(self) -> Array:
        """The median size of the objective's slope in each variable, at a few points around the start."""
        scaled = self.scaled
        start = np.append(scaled.x0, scaled.y0)
        units = scaled.units.entries[: len(start)]
        lower, upper = self.statement.limits.at(slice(len(start))).over(units)
        low = np.maximum(lower, start - 1)
        high = np.minimum(upper, start + 1)
        points = low + latin_hypercube(PROBES, len(start), 0) * (high - low)
        slopes = np.median([finite(self.statement.expand(point * units).follower_slope) for point in points], axis=0)
        return slopes * scaled.units.y / scaled.units.f

    def violation(self, p: Array, y: Array) -> float:
        """The largest violation of the follower's bounds and rows, in scaled units."""
        return float(self.limits.excess(self.program.values(y, p)[1]).max())

    def optimistic(self, minima: Sequence[Sequence[Solution]], x: Array) -> Solution:
        """The best reply, from each block's minima, lowest first. Of tied minima it takes the best for the leader."""
        chosen = [of_block[0] for of_block in minima]
        y = None
        for index, of_block in enumerate(minima):
            ties = [minimum for minimum in of_block if minimum.value <= of_block[0].value + TIE]
            if len(ties) > 1:
                if y is None:
                    y = self.search.joined(chosen, x).v.copy()
                variables = self.statement.blocks[index].variables
                costs = []
                for tie in ties:
                    y[variables] = tie.v
                    costs.append(self.scaled.leader_cost(x, y))
                chosen[index] = ties[int(np.argmin(costs))]
                y[variables] = chosen[index].v
        return self.search.joined(chosen, x)


def _regularised(scaled: SymbolicScaled, has_linear_objective: bool) -> SymbolicProgram:
    """`Follower.regularised` for a follower without kinks."""
    weight = scaled.symbol.sym("weight")
    objective = scaled.f
    if has_linear_objective:
        objective = objective + weight * ca.sumsqr(scaled.s - scaled.y0)
    return SymbolicProgram(scaled.s, ca.vertcat(scaled.p, weight), objective, scaled.follower_rows, scaled.coefficients)


def _rounded_and_regularised(rounded: SymbolicProgram) -> SymbolicProgram:
    """`Follower.regularised` for a piecewise linear objective. y0 comes after the rounded program's coefficients."""
    y0 = ca.SX.sym("y0", rounded.n)
    weight = rounded.p[-1]
    objective = rounded.objective + weight * ca.sumsqr(rounded.v - y0)
    return SymbolicProgram(rounded.v, rounded.p, objective, rounded.rows, ca.vertcat(rounded.coefficients, y0))


def _elastic(
    follower: SymbolicProgram, inequality_count: int, stays_linear: bool, t_of_row: tuple[int, ...]
) -> SymbolicProgram:
    """The program min f / ELASTIC_WEIGHT + sum(t + t^2 / 2) subject to g <= t and -t <= h <= t.

    Each row has its entry of t. An LP minimises the sum of t alone.
    """
    t = type(follower.v).sym("t", 1 + max(t_of_row, default=0))
    rows = ca.vertcat(follower.rows, -follower.rows[inequality_count:, 0])
    rows -= t if t.numel() == 1 else t[list(t_of_row + t_of_row[inequality_count:])]
    objective = ca.sum1(t)
    if not stays_linear:
        objective = follower.objective / ELASTIC_WEIGHT + objective + ca.dot(t, t) / 2
    return SymbolicProgram(ca.vertcat(follower.v, t), follower.p, objective, rows, follower.coefficients, stays_linear)
