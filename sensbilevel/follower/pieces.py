"""The bilevel problem on one active set of the follower: a smooth program in x, y and the multipliers."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.certify.conditions import Conditions
from sensbilevel.follower.scaled import Scaled
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import ACTIVE
from sensbilevel.solvers.formulation import Formulation, SymbolicProgram
from sensbilevel.solvers.program import Program
from sensbilevel.solvers.solution import Effort, Limits, Solution
from sensbilevel.symbolic.evaluation import inline, swept

ON_A_PIECE, BEFORE_IPOPT = Effort(0.25, 60), Effort(0.25, 8)
CHEAP_PIECE = 60  # variables and multipliers, beyond which a dense step costs more than several of IPOPT's
RIVALS = 4
RIVAL_SLACK = 1e-13  # a rival that is y itself must not cut y off by rounding


class Pieces(Conditions):
    """Variables w = (x, z); rows (R, links, G, H), and then one row per rival reply.

    The leader's functions hold the multipliers themselves. Each link copies one of them into its entry of x.
    """

    def __init__(self, scaled: Scaled, follower: Program) -> None:
        super().__init__(scaled.statement, scaled.units, follower)
        self.scaled, multipliers = scaled, scaled.symbol.sym("multipliers", follower.k)
        lagrangian = scaled.f + ca.dot(multipliers, scaled.follower_rows)
        R = ca.vertcat(ca.gradient(lagrangian, scaled.s), -scaled.follower_rows)
        self._lagrangian = ca.Function("lagrangian", [scaled.p, scaled.s, multipliers], [lagrangian])
        self.w = ca.vertcat(scaled.x, scaled.y, multipliers)
        self.cheap = self.w.numel() <= CHEAP_PIECE
        self.F, leader_rows, self.links = scaled.F, scaled.leader_rows, len(carried := scaled.statement.carried)
        if self.links:
            prices, first = ca.DM(scaled.price_factors) * multipliers[carried.tolist()], scaled.statement.decisions
            leader = ca.Function("leader", [scaled.x, scaled.y], [scaled.F, scaled.leader_rows])
            self.F, leader_rows = inline(leader, ca.vertcat(scaled.x[:first, 0], prices), scaled.y)
            leader_rows = ca.vertcat(scaled.x[first:, 0] - prices, leader_rows)
        self.rows = ca.vertcat(ca.substitute(R, scaled.s, scaled.y) if scaled.is_qvi else R, leader_rows)

        # The curvature of grad_y L takes third derivatives, for which CasADi's splines overrun their memory.
        self._curved_from = scaled.m if self._lagrangian.find_functions() else 0

    @cached_property
    def program(self) -> Program:
        """Its parameter (share, point) blends F with the distance to a point (x, y)."""
        scaled = self.scaled
        share, point = scaled.symbol.sym("share"), scaled.symbol.sym("point", self.n + self.m)
        distance = ca.sumsqr(ca.vertcat(scaled.x, scaled.y) - point)
        objective = share * self.F + (1 - share) * distance
        return self._program(ca.vertcat(share, point), objective, self.rows)

    def within(self, scaled: Scaled) -> "Pieces":
        """With the same program, for other bounds on x."""
        twin = copy.copy(self)
        twin.scaled, twin.statement, twin.program = scaled, scaled.statement, self.program
        vars(twin).pop("relaxed", None)
        return twin

    def _program(self, p: Any, objective: Any, rows: Any) -> Program:
        w = self.w
        if self.follower.form.heavy:  # its third derivatives would fill the memory if they were written out
            (w, p), (objective, rows) = swept([w, p], [objective, rows])
        return Program(
            Formulation.of(SymbolicProgram(w, p, objective, rows, type(w)(0, 1), False, self._curved_from), np.zeros(0))
        )

    @cached_property
    def _contested(self) -> Program:
        """With f(x, y) <= L(x, z, lambda) for each rival (z, lambda), its parameter.

        By the envelope theorem L has the value and the slope in x of the rival's own optimal value, so updating
        the rivals between solves converges to the problem in which they move with x.
        """
        scaled, m = self.scaled, self.m
        rivals = [scaled.symbol.sym("rival", self.pairs) for _ in range(RIVALS)]
        own = self._lagrangian(scaled.p, scaled.y, 0)
        cuts = [own - self._lagrangian(scaled.p, rival[:m], rival[m:, 0]) for rival in rivals]
        return self._program(ca.vertcat(*rivals), self.F, ca.vertcat(self.rows, *cuts))

    @cached_property
    def relaxed(self) -> tuple[Program, Limits]:
        """The KKT conditions with each slack times its multiplier at most the parameter, after Scholtes."""
        (lower, upper), n, fixed = (self.lower, self.upper), self.n, self.lower == self.upper
        product, below, above = type(self.w).sym("product"), np.isfinite(lower) & ~fixed, np.isfinite(upper) & ~fixed
        places = [np.flatnonzero(side).tolist() for side in (below, above)]
        products = [
            (self.w[n:][at, 0] - ca.DM(end[at])) * self.rows[at, 0] - product for at, end in zip(places, (lower, upper))
        ]
        low, high = self.limits(np.zeros(self.pairs, int))
        low[n + self.pairs :][: self.pairs][above], high[n + self.pairs :][: self.pairs][below] = -np.inf, np.inf
        count = below.sum() + above.sum()
        limits = Limits(np.append(low, np.full(count, -np.inf)), np.append(high, np.zeros(count)))
        return self._program(product, self.F, ca.vertcat(self.rows, *products)), limits

    def entry(self, x: Array, y: Array, reply: Solution) -> tuple[Array, Array]:
        """w and its piece. For a solution of the elastic follower, that is the edge of the follower's domain."""
        w, m = self.lift(x, y, reply), self.m
        if len(reply.v) == m:
            return w, self.sides(w)
        held = np.concatenate([np.sign(reply.multipliers[:m]), (w[self.n + m :] > 0) - 1])
        return w, np.where(np.isfinite(np.where(held > 0, self.upper, self.lower)), held, 0).astype(np.int8)

    def limits(self, sides: Array, leader: Limits | None = None) -> Limits:
        n, leader, fixed = self.n, leader or self.scaled.leader_limits, self.lower == self.upper
        low_z, high_z = np.where(sides > 0, self.upper, self.lower), np.where(sides < 0, self.lower, self.upper)
        low_R, high_R = np.where((sides > 0) | fixed, -np.inf, 0.0), np.where((sides < 0) | fixed, np.inf, 0.0)
        return Limits(
            np.concatenate([leader.lower[:n], low_z, low_R, np.zeros(self.links), leader.lower[n:]]),
            np.concatenate([leader.upper[:n], high_z, high_R, np.zeros(self.links), leader.upper[n:]]),
        )

    def minimise(self, w: Array, sides: Array, rivals: Sequence[Solution], leader: Limits | None = None) -> Solution:
        """A local minimum of F on the piece, where no rival is better for the follower."""
        limits = self.limits(sides, leader)
        if not rivals:
            p = np.concatenate([[1.0], w[: self.n + self.m]])
            program, idle = self.program, np.zeros(len(limits.lower))
            if self.cheap or not program.small or program.form.heavy:
                return program.descend(w, p, limits, idle, ON_A_PIECE)
            return program.solve(w, p, limits, idle, BEFORE_IPOPT)
        padded = [*rivals, *[rivals[0]] * RIVALS][:RIVALS]
        p = np.concatenate([part for rival in padded for part in (rival.v, rival.multipliers[self.m :])])
        ceilings = np.where(np.arange(RIVALS) < len(rivals), RIVAL_SLACK, np.inf)
        limits = Limits(np.append(limits.lower, np.full(RIVALS, -np.inf)), np.append(limits.upper, ceilings))
        return self._contested.descend(w, p, limits, None, ON_A_PIECE)

    def high_point(self, x: Array, y: Array) -> Solution:
        """A local minimum of F over both levels' constraints, as if the follower had no objective."""
        return self._without_optimality(x, y, 1.0, self.scaled.leader_limits)

    def nearest_in_domain(self, x: Array, y: Array, suiting_leader: bool = False) -> Solution:
        """The nearest point at which the follower's constraints and the bounds on x hold, or the leader's rows too."""
        lower, upper = (side.copy() for side in self.scaled.leader_limits)
        if not suiting_leader:
            lower[self.n :], upper[self.n :] = -np.inf, np.inf
        return self._without_optimality(x, y, 0.0, Limits(lower, upper))

    def _without_optimality(self, x: Array, y: Array, share: float, leader: Limits) -> Solution:
        n, m, count = self.n, self.m, self.pairs
        lower, upper = limits = self.limits(-1 * ((self.lower == 0) & (np.arange(count) >= m)), leader)
        lower[n + m : n + count] = upper[n + m : n + count] = 0.0
        lower[n + count :][:m], upper[n + count :][:m] = -np.inf, np.inf
        w = np.concatenate([x, y, np.zeros(count - m)])
        return self.program.descend(w, np.concatenate([[share], x, y]), limits, None, Effort(1.0 - 0.75 * share, 20))

    def primal_sides(self, w: Array) -> Array:
        """The piece on which every constraint that is active at w stays active."""
        (z, R), m = self.pair(w), self.m
        bounds = (self.upper[:m] - z[:m] <= ACTIVE) * 1 - (z[:m] - self.lower[:m] <= ACTIVE)
        return np.concatenate([bounds, -1 * ((R[m:] > ACTIVE) & (self.lower[m:] == 0))]).astype(np.int8)

    def project(self, w: Array, sides: Array, binding: Array) -> Solution:
        """The nearest point of the piece at which the leader's `binding` rows hold with equality."""
        limits = self.limits(sides)
        limits.lower[len(limits.lower) - len(binding) :][binding] = 0.0
        p = np.concatenate([[0.0], w[: self.n + self.m]])
        return self.program.descend(w, p, limits, np.zeros(len(limits.lower)), Effort(1.0, 30))
