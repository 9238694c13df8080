"""The follower's KKT conditions as numbers, in the units of a program.

They pair each entry of z = (y, lambda, nu) with one of R = (grad_y L, -g, -h). An entry is at its lower bound with
R >= 0 (side -1), at its upper bound with R <= 0 (side 1), or has R = 0 (side 0). A choice of sides is a piece.
"""

import numpy as np

from sensbilevel.certify.statement import Statement
from sensbilevel.certify.units import Units
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.matrices import dense
from sensbilevel.solvers.program import Program
from sensbilevel.solvers.solution import Solution


class Conditions:
    """Points are w = (x, z). `lower` and `upper` are the bounds on z."""

    def __init__(self, statement: Statement, units: Units, follower: Program) -> None:
        self.statement, self.units, self.follower = statement, units, follower
        self.n, self.m, self.pairs = statement.n, statement.m, follower.n + follower.k
        lower, upper = statement.follower_limits.over(follower.scale.entries)
        self.lower = np.append(lower[: self.m], np.where(lower[self.m :] < 0, 0.0, -np.inf))
        self.upper = np.append(upper[: self.m], np.full(follower.k, np.inf))

    def _arguments(self, w: Array) -> tuple[Array, Array, Array]:
        """The follower's variable, parameter and multipliers; no evaluation reads those of the bounds."""
        size = self.n + self.m
        return w[self.n : size], self.statement.parameter(w[:size]), w[self.n :]

    def lift(self, x: Array, y: Array, reply: Solution) -> Array:
        """The point w with the multipliers of a solution of the follower, or of the elastic follower."""
        return np.concatenate([x, y, reply.multipliers[len(reply.v) :][: self.pairs - self.m]])

    def pair(self, w: Array) -> tuple[Array, Array]:
        """z and R."""
        _, rows, dual = self.follower.point.evaluate(*self._arguments(w))
        return w[self.n :], np.concatenate([dual, -rows])

    def sides(self, w: Array) -> Array:
        """The piece nearest to w: of each slack and its multiplier, the smaller one is taken to vanish."""
        z, R = self.pair(w)
        return np.where(z - R <= self.lower, -1, np.where(z - R >= self.upper, 1, 0)).astype(np.int8)

    def jacobian(self, w: Array) -> Array:
        """Of R in w, dense."""
        n, m, arguments = self.n, self.m, self._arguments(w)
        H, J = map(dense, self.follower.point.linearise(*arguments))
        jacobian, by_p = np.zeros((self.pairs, n + self.pairs)), self.follower.mixed(*arguments)
        jacobian[:m, n : n + m], jacobian[m:, n : n + m], jacobian[:m, n + m :] = H, J, J.T
        jacobian[:, : by_p.shape[1]] += by_p
        jacobian[m:] *= -1
        return jacobian

    def reply(self, w: Array) -> Solution:
        """The follower's solution that a root w stands for."""
        m, (z, R), sides = self.m, self.pair(w), self.sides(w)
        multipliers = np.concatenate([-R[:m] * (sides[:m] != 0), z[m:] * (sides[m:] == 0)])
        return Solution(np.clip(z[:m], self.lower[:m], self.upper[:m]), np.nan, multipliers, 0.0, "optimal")
