"""The follower's KKT conditions as numbers, in the units of a program.

They pair each entry of z = (y, the multipliers of g and h) with one of R = (grad_y L, -g, -h). An entry of z is at its
lower bound with R >= 0 (side -1), at its upper bound with R <= 0 (side 1), or has R = 0 (side 0). A choice of sides for
all pairs is a piece.
"""

import numpy as np

from sensbilevel.certify.statement import Statement
from sensbilevel.certify.units import Units
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.matrices import dense
from sensbilevel.solvers.program import Program
from sensbilevel.solvers.solution import Solution


class Conditions:
    """Evaluates the conditions at points w = (x, z).

    Attributes:
        n, m, pairs: The lengths of x, y and z.
        lower, upper: The bounds on z.
    """

    def __init__(self, statement: Statement, units: Units, follower: Program) -> None:
        self.statement = statement
        self.units = units
        self.follower = follower
        self.n = statement.n
        self.m = statement.m
        self.pairs = follower.n + follower.k
        lower, upper = statement.follower_limits.over(follower.scale.entries)
        is_inequality = lower[self.m :] < 0
        self.lower = np.append(lower[: self.m], np.where(is_inequality, 0.0, -np.inf))
        self.upper = np.append(upper[: self.m], np.full(follower.k, np.inf))

    def lift(self, x: Array, y: Array, reply: Solution) -> Array:
        """Make the point w that has the multipliers of a solution of the follower, or of the elastic follower."""
        of_rows = reply.multipliers[len(reply.v) :]
        return np.concatenate([x, y, of_rows[: self.pairs - self.m]])

    def pair(self, w: Array) -> tuple[Array, Array]:
        """Return z and R."""
        _, rows, lagrangian_gradient = self.follower.point.evaluate(*self._arguments(w))
        return w[self.n :], np.concatenate([lagrangian_gradient, -rows])

    def sides(self, w: Array) -> Array:
        """Find the piece nearest to w: of each slack and its multiplier, the smaller one is taken to vanish."""
        z, R = self.pair(w)
        return np.where(z - R <= self.lower, -1, np.where(z - R >= self.upper, 1, 0)).astype(np.int8)

    def jacobian(self, w: Array) -> Array:
        """Return the dense Jacobian of R in w."""
        n = self.n
        m = self.m
        arguments = self._arguments(w)
        H, J = map(dense, self.follower.point.linearise(*arguments))
        in_parameter = self.follower.sensitivity.parameter_jacobian(*arguments)
        jacobian = np.zeros((self.pairs, n + self.pairs))
        jacobian[:m, n : n + m] = H
        jacobian[m:, n : n + m] = J
        jacobian[:m, n + m :] = J.T
        # The parameter is x or, for a variational inequality, (x, y). Either way it is the first part of w.
        jacobian[:, : in_parameter.shape[1]] += in_parameter
        jacobian[m:] *= -1
        return jacobian

    def reply(self, w: Array) -> Solution:
        """Return the follower's solution that a root w of the conditions stands for."""
        m = self.m
        z, R = self.pair(w)
        sides = self.sides(w)
        multipliers = np.concatenate([-R[:m] * (sides[:m] != 0), z[m:] * (sides[m:] == 0)])
        return Solution(np.clip(z[:m], self.lower[:m], self.upper[:m]), np.nan, multipliers, 0.0, "optimal")

    def _arguments(self, w: Array) -> tuple[Array, Array, Array]:
        """Split off the follower's variable, parameter and multipliers.

        z serves as the multipliers, with y in the places of those of the bounds, which no evaluation reads.
        """
        size = self.n + self.m
        return w[self.n : size], self.statement.parameter(w[:size]), w[self.n :]
