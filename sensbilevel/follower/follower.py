"""The follower's problem in scaled units, with everything that is built once for it."""

from collections.abc import Sequence
from functools import cached_property

import casadi as ca
import numpy as np

from sensbilevel.follower.scaled import Scaled
from sensbilevel.numerics.arrays import Array
from sensbilevel.solvers.formulation import Formulation
from sensbilevel.solvers.kinks import Rounded
from sensbilevel.solvers.program import Program
from sensbilevel.solvers.search.blockwise import GlobalSearch
from sensbilevel.solvers.solution import Limits, Solution
from sensbilevel.symbolic.derivatives import is_affine

TIE = 1e-10  # replies whose scaled values differ by less are equally good
ELASTIC_WEIGHT = 1e3  # of the shortfall against f
ELASTIC_REGULARISATION = 1e-3  # at least: it keeps the relaxed reply unique and its QP well conditioned
REGULARISED_VARIABLES = 30  # up to here a dense QP is solved faster than HiGHS can be called
COST_SPREAD = 1e3  # beyond this, a weight that is small for one cost overrules another


class Follower:
    """min over s of f(p, s) subject to g <= 0, h = 0 and the bounds."""

    def __init__(self, scaled: Scaled) -> None:
        statement = self.statement = scaled.statement
        self.scaled, self.limits, self.kinked = scaled, scaled.follower_limits, statement.kinked
        self.program = Program(statement.form, scaled.units.of_follower(statement))
        self.seems_convex = statement.form.convex

    def convex_at(self, p: Array) -> bool:
        """This only picks a strategy."""
        return self.statement.convexity.likely(p * self.program.scale.p)

    @property
    def light(self) -> bool:
        """Whether its pieces are cheap and safe to solve: it is small, with a cheap Hessian and no trace amounts."""
        return self.program.small and not (self.program.form.heavy or self.scaled.has_traces)

    @cached_property
    def linear(self) -> bool:
        """Whether its objective is."""
        form = self.program.form
        return form.linear or is_affine(form.objective, form.v)

    @cached_property
    def needs_regularising(self) -> bool:
        """A linear objective or a kink does, as in the paper; but a large or badly scaled LP is left to HiGHS."""
        if not self.program.form.linear:
            return self.seems_convex and (self.linear or self.kinked)
        if self.scaled.m > REGULARISED_VARIABLES:
            return False
        x = np.clip(self.scaled.x0 + 0.37, self.scaled.x_lower, self.scaled.x_upper)  # where no cost happens to vanish
        costs = np.abs(self.program.point.evaluate(self.scaled.y0, x, np.zeros(len(self.limits.lower)))[2])
        return not costs.max() > COST_SPREAD * min(costs[costs > 0].min(initial=1.0), 1.0)

    @cached_property
    def anchor(self) -> Solution | None:
        """For a large convex follower, the reply at the problem's own start. Any run is better off beginning there."""
        form, scaled = self.program.form, self.scaled
        if form.small or not form.convex or self.needs_regularising or form.linear:
            return None
        reply = self.program.solve(scaled.y0, scaled.parameter(scaled.x0, scaled.y0), self.limits)
        return reply if reply.optimal else None

    @cached_property
    def fixed_feasible_set(self) -> bool:
        form = self.program.form
        return not (form.k and ca.depends_on(form.rows, form.p))

    @cached_property
    def rounded(self) -> Rounded:
        return Rounded(self.program, (self.scaled.y0, self.scaled.parameter(self.scaled.x0, self.scaled.y0)))

    @cached_property
    def regularised(self) -> Program:
        """The follower with parameter (p, weight): kinks are rounded over the weight, and if the follower is
        linear, weight * |s - y0|^2 is added."""
        scaled = self.scaled
        if self.kinked:
            form = self.rounded.program.form
            v, p, objective, rows = form.v, form.p, form.objective, form.rows
        else:
            v, p, objective, rows = (
                scaled.s,
                ca.vertcat(scaled.p, scaled.symbol.sym("weight")),
                scaled.f,
                scaled.follower_rows,
            )
        objective = objective + p[-1] * ca.sumsqr(v - ca.DM(scaled.y0)) if self.linear else objective
        return Program(Formulation(v, p, objective, rows, self.seems_convex))

    @cached_property
    def elastic(self) -> tuple[Program, Limits]:
        """The follower in (s, t) with every row relaxed by t >= 0 at a high price; its parameter is (p, weight).

        It has a solution outside the follower's domain, where t measures the distance to that domain.
        """
        scaled, m, soft = self.scaled, self.scaled.m, self.regularised.form
        t, simplex = scaled.symbol.sym("t"), self.program.form.linear and not self.needs_regularising
        rows = ca.vertcat(soft.rows, -soft.rows[len(scaled.units.g) :, 0]) - t
        objective = t if simplex else soft.objective / ELASTIC_WEIGHT + t + t * t / 2
        lower = np.concatenate([self.limits.lower[:m], [0.0], np.full(rows.numel(), -np.inf)])
        upper = np.concatenate([self.limits.upper[:m], [np.inf], np.zeros(rows.numel())])
        form = Formulation(ca.vertcat(soft.v, t), soft.p, objective, rows, self.seems_convex, simplex)
        return Program(form), Limits(lower, upper)

    @cached_property
    def search(self) -> GlobalSearch:
        return GlobalSearch(self.program, self.statement.blocks, self.limits, self.scaled.y0)

    def violation(self, p: Array, y: Array) -> float:
        return float(self.limits.excess(self.program.values(y, p)[1]).max())

    def optimistic(self, minima: Sequence[Sequence[Solution]], x: Array) -> Solution:
        """The best reply; among ties, block by block, the one that the leader likes best."""
        parts = [options[0] for options in minima]
        for index, options in enumerate(minima):
            ties = [option for option in options if option.value <= options[0].value + TIE]
            if len(ties) > 1:
                v = self.search.joined(parts, x).v.copy()
                costs = []
                for tie in ties:
                    v[self.search.parts[index].block.variables] = tie.v
                    costs.append(self.scaled.leader_cost(x, v))
                parts[index] = ties[int(np.argmin(costs))]
        return self.search.joined(parts, x)
