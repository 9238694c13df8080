"""The follower's problem in scaled units, with everything that is built once for it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.follower.scaled import Scaled, excess
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.sampling import latin_hypercube, spread
from sensbilevel.solvers.program import Program, is_affine
from sensbilevel.solvers.search.hopping import descend, hop
from sensbilevel.solvers.search.samples import THOROUGH, Effort, Search, distinct
from sensbilevel.solvers.search.subdivision import Subdivision
from sensbilevel.solvers.solution import Limits, Solution
from sensbilevel.symbolic.blocks import independent_parts
from sensbilevel.symbolic.convexity import Convexity
from sensbilevel.symbolic.smoothing import smoothed

TIE = 1e-10  # replies whose scaled values differ by less are equally good
ELASTIC_WEIGHT = 1e3


@dataclass(frozen=True)
class Block:
    """An independent part of the follower. `entries` locates its variables and rows in the whole's limits."""

    variables: Array
    entries: Array
    search: Search
    subdivision: Subdivision
    convexity: Convexity


class Follower:
    """min over s of f(p, s) subject to g <= 0, h = 0 and the bounds."""

    def __init__(self, scaled: Scaled) -> None:
        self.scaled, self.limits = scaled, scaled.follower_limits
        self.convexity = self._convexity(scaled.s, scaled.f, scaled.follower_rows, self.limits)
        self.program = Program(scaled.s, scaled.p, scaled.f, scaled.follower_rows, self.seems_convex)

    def _convexity(self, v: Any, objective: Any, rows: Any, limits: Limits) -> Convexity:
        scaled, size = self.scaled, v.numel()
        inequalities = int(np.isinf(limits.lower[size:]).sum())
        g, h = ca.vertsplit(rows, [0, inequalities, rows.numel()])
        p_box = scaled.parameter(scaled.x_lower, scaled.y_lower), scaled.parameter(scaled.x_upper, scaled.y_upper)
        return Convexity(v, scaled.p, objective, g, h, ((limits.lower[:size], limits.upper[:size]), p_box))

    @cached_property
    def seems_convex(self) -> bool:
        """Convex at a few spread values of x. This only picks a strategy: verification asks at the point itself."""
        scaled = self.scaled
        if not self.convexity.at(scaled.parameter(scaled.x0, scaled.y0)):
            return False
        points = spread(latin_hypercube(6, scaled.n, 0), scaled.x_lower, scaled.x_upper, scaled.x0, 4.0)
        return all(self.convexity.at(scaled.parameter(x, scaled.y0)) for x in points)

    @cached_property
    def linear(self) -> bool:
        return is_affine(self.scaled.f, self.scaled.s)

    @cached_property
    def fixed_feasible_set(self) -> bool:
        return not (self.program.k and ca.depends_on(self.scaled.follower_rows, self.scaled.p))

    @cached_property
    def _smoothed(self) -> tuple[Any, Any] | None:
        """A symbol for the width, and (f, g, h) with their kinks in s rounded over it; None if there are none."""
        scaled, width = self.scaled, self.scaled.symbol.sym("width")
        start = scaled.y0, scaled.parameter(scaled.x0, scaled.y0)
        found = smoothed(ca.vertcat(scaled.f, scaled.follower_rows), scaled.s, scaled.p, width, start)
        return None if found is None else (width, found)

    @property
    def kinked(self) -> bool:
        return self._smoothed is not None

    @cached_property
    def regularised(self) -> Program:
        """The follower with parameter (p, weight): kinks are rounded over the weight, and if the follower is
        linear, weight * |s - y0|^2 is added."""
        scaled = self.scaled
        weight, parts = self._smoothed or (scaled.symbol.sym("weight"), ca.vertcat(scaled.f, scaled.follower_rows))
        objective = parts[0] + weight * ca.sumsqr(scaled.s - ca.DM(scaled.y0)) if self.linear else parts[0]
        return Program(scaled.s, ca.vertcat(scaled.p, weight), objective, parts[1:, 0], self.seems_convex)

    def rounded(self, start: Array, p: Array, limits: Limits, width: float) -> Solution:
        """A kinked follower's solution at a small width, reached through larger ones."""
        solution = self.regularised.solve(start, np.append(p, 0.1), limits)
        for weight in np.geomspace(0.1, width, 2 + round(np.log10(0.1 / width)))[1:]:
            found = self.regularised.descend(solution.v, np.append(p, weight), limits, solution.multipliers)
            if not found.optimal and weight < 1e-7:
                break  # rounding has taken over, and the last width was small enough
            solution = found
        return solution

    def convex_reply(self, start: Array, p: Array, limits: Limits, lam: Array | None = None) -> Solution:
        """The solution of a follower that is convex at p."""
        if not self.kinked:
            return self.program.solve(start, p, limits, lam)
        reply = self.program.descend(start, p, limits, lam, budget=8)
        if reply.optimal:
            return reply
        reply = self.rounded(start, p, limits, 1e-11)
        value, rows = self.program.values(reply.v, p)
        violation = float(excess(np.concatenate([reply.v, rows]), limits).max())
        return replace(reply, value=float(value[0]), violation=violation)

    @cached_property
    def elastic(self) -> tuple[Program, Limits]:
        """The follower in (s, t) with every row relaxed by t >= 0 at a high price; its parameter is (p, weight).

        It has a solution outside the follower's domain, where t measures the distance to that domain.
        """
        scaled, m, soft = self.scaled, self.scaled.m, self.regularised
        t, rows = scaled.symbol.sym("t"), soft.rows
        rows = ca.vertcat(rows, -rows[len(scaled.units.g) :, 0]) - t
        objective = soft.objective / ELASTIC_WEIGHT + t + t * t / 2
        count = rows.numel()
        lower = np.concatenate([self.limits.lower[:m], [0.0], np.full(count, -np.inf)])
        upper = np.concatenate([self.limits.upper[:m], [np.inf], np.zeros(count)])
        return Program(ca.vertcat(scaled.s, t), soft.p, objective, rows, self.seems_convex), Limits(lower, upper)

    @cached_property
    def blocks(self) -> list[Block]:
        scaled = self.scaled
        parts = independent_parts(scaled.s, scaled.f, scaled.follower_rows)
        blocks = []
        for variables, rows, objective in parts:
            entries = np.concatenate([variables, scaled.m + rows])
            limits = Limits(self.limits.lower[entries], self.limits.upper[entries])
            program, convexity = self.program, self.convexity
            if len(parts) > 1:
                v, own_rows = scaled.s[variables.tolist()], scaled.follower_rows[rows.tolist(), 0]
                program, convexity = (
                    Program(v, scaled.p, objective, own_rows),
                    self._convexity(v, objective, own_rows, limits),
                )
            search = Search(program, limits, scaled.y0[variables], 1 / scaled.units.y[variables])
            blocks.append(Block(variables, entries, search, Subdivision(search), convexity))
        return blocks

    def violation(self, p: Array, y: Array) -> float:
        return float(excess(np.concatenate([y, self.program.values(y, p)[1]]), self.limits).max())

    def minima(
        self, p: Array, y: Array, effort: Effort, also: Sequence[Array] = (), limits: Limits | None = None
    ) -> list[list[Solution]]:
        """Each block's local minima, lowest first, from y, the points `also` and a global search."""
        found = []
        for block in self.blocks:
            own = Limits(*(side[block.entries] for side in limits or self.limits))
            near = y[block.variables]
            starts = [near, *(point[block.variables] for point in also)]
            minima = block.search.minima(p, starts, own)
            if not (minima and minima[0].optimal and block.convexity.at(p)):
                starts = block.search.starts(p, effort)
                if effort is THOROUGH:
                    minima = distinct(minima + descend(block.search, p, starts, own))
                    hidden = block.subdivision.starts(p, minima, own)
                    minima = distinct(minima + descend(block.search, p, hidden, own))
                    minima = minima and hop(block.search, p, minima, own)
                else:
                    minima = distinct(minima + block.search.minima(p, starts, own))
            found.append(minima)
        return found

    def joined(self, parts: Sequence[Solution], p: Array) -> Solution:
        """The whole follower's solution from one solution per block."""
        if len(parts) == 1:
            return parts[0]
        v, multipliers = np.empty(self.scaled.m), np.empty(len(self.limits.lower))
        for block, part in zip(self.blocks, parts):
            v[block.variables], multipliers[block.entries] = part.v, part.multipliers
        statuses = {part.status for part in parts}
        status = next(word for word in ("unbounded", "failed", "optimal") if word in statuses)
        value = float(self.program.values(v, p)[0][0])
        return Solution(v, value, multipliers, max(part.violation for part in parts), status)

    def optimistic(self, minima: Sequence[Sequence[Solution]], x: Array) -> Solution:
        """The best reply; among ties, block by block, the one that the leader likes best."""
        parts = [options[0] for options in minima]
        for index, options in enumerate(minima):
            ties = [option for option in options if option.value <= options[0].value + TIE]
            if len(ties) > 1:
                v = self.joined(parts, x).v.copy()
                costs = []
                for tie in ties:
                    v[self.blocks[index].variables] = tie.v
                    costs.append(self.scaled.leader_cost(x, v))
                parts[index] = ties[int(np.argmin(costs))]
        return self.joined(parts, x)
