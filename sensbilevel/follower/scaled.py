"""A problem in scaled units: what the follower, the augmented Lagrangian and the polish work on.

The leader has F, G and H in (x, y). The follower has f, g and h in its variable s and its parameter p, which are as in
`certify/statement.py`. Each variable, row and objective is divided by its unit.
"""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.certify.statement import Statement, SymbolicStatement
from sensbilevel.certify.units import Units
from sensbilevel.follower.scaling import Scaling
from sensbilevel.numerics.arrays import Array, rounded
from sensbilevel.symbolic.coefficients import NO_VALUES, Shared, compiled, with_values, written_in
from sensbilevel.symbolic.evaluation import Buffered

VIOLATION_WEIGHT = 1e3  # Among tied replies, a unit of the leader's violation outweighs so many units of F.


class SymbolicScaled(Shared):
    """Both levels as expressions in the scaled variables.

    The units and the start of y follow from the values of the model's parameters. If the problem's levels serve
    several such values, these numbers are therefore coefficients too, after the statement's own.

    Attributes:
        x_units, follower_units, f_unit: The units of x, of the follower's rows and of its objective.
        y0: The scaled start of y.
    """

    def __init__(self, statement: SymbolicStatement, steep_rows: tuple[int, ...], numbers: Array | None = None) -> None:
        """`numbers` are written in if they are given. They are laid out as `_numbers` has them."""
        super().__init__()
        symbol = self.symbol = statement.symbol
        n = statement.x.numel()
        m = statement.y.numel()
        self.is_qvi = statement.is_qvi
        self.x = symbol.sym("x", n)
        self.y = symbol.sym("y", m)
        self.s = symbol.sym("s", m) if self.is_qvi else self.y
        self.p = ca.vertcat(self.x, self.y) if self.is_qvi else self.x

        ends = np.cumsum([0, n, m, statement.leader_rows.numel(), statement.follower.k, 1, 1, m]).tolist()
        if numbers is None:
            data = symbol.sym("units", ends[-1])
            self.coefficients = ca.vertcat(statement.coefficients, data)
        else:
            data = ca.DM(numbers)
            self.coefficients = statement.coefficients
        self.x_units, y_units, leader_units, self.follower_units, F_unit, self.f_unit, self.y0 = ca.vertsplit(
            data, ends
        )

        self._statement = statement
        self._y_units = y_units
        self._point = [self.x * self.x_units, self.y * y_units]
        F, G, H = statement.levels.leader_at(self._point, statement.coefficients)
        self.F = F / F_unit
        self.leader_rows = ca.vertcat(G, H) / leader_units
        if steep_rows:  # asinh keeps a row's zeros and its slopes there, but leaves no growth for a penalty to square.
            self.leader_rows[list(steep_rows)] = ca.asinh(self.leader_rows[list(steep_rows)])

    @cached_property
    def _follower(self) -> tuple[Any, Any]:
        """A method that only follows the reply never needs these."""
        test_point = [self.s * self._y_units] if self.is_qvi else []
        f, g, h = self._statement.levels.follower_at(self._point + test_point, self._statement.coefficients)
        return f / self.f_unit, ca.vertcat(g, h) / self.follower_units

    @property
    def f(self) -> Any:
        """The follower's objective."""
        return self._follower[0]

    @property
    def follower_rows(self) -> Any:
        """The column (g, h)."""
        return self._follower[1]

    def at_the_reply(self, expression: Any) -> Any:
        """Return an expression in the follower's variable s, taken at s = y."""
        return ca.substitute(expression, self.s, self.y) if self.is_qvi else expression

    @cached_property
    def leader(self) -> ca.Function:
        """See `Scaled.leader`."""
        weights = self.symbol.sym("weights", self.leader_rows.numel())
        lagrangian = self.F + ca.dot(weights, self.leader_rows)
        outputs = [self.F, self.leader_rows, ca.gradient(lagrangian, self.x), ca.gradient(lagrangian, self.y)]
        return compiled("leader", [self.x, self.y, weights], list(map(ca.densify, outputs)), self.coefficients)


def _numbers(units: Units, y0: Array) -> Array:
    return np.concatenate([units.entries, [units.F, units.f], y0])


class Scaled:
    """One problem in scaled units. It holds no reference to the problem, so caching it does not keep that alive.

    Attributes:
        symbolic, coefficients: The expressions that it may share with other problems, and its own values for them.
        x0, y0: The start.
        leader_limits, follower_limits: Those of each level's variables, followed by those of its rows.
        leader_units, follower_units: The units of each level's rows.
        has_traces: Whether the follower is an equilibrium, in which some amounts may be minute.
        price_factors: What a multiplier of the scaled follower is worth in the unit of the entry of x that carries it.
    """

    def __init__(self, statement: Statement, scaling: Scaling, wider: "Scaled | None" = None) -> None:
        """`wider` is the same problem in the same scaling, within wider bounds on x. Its functions are taken over."""
        units = scaling.units
        self.statement = statement
        self.scaling = scaling
        self.units = units
        self.n = statement.n
        self.m = statement.m
        self.symbol = statement.symbol
        self.is_qvi = statement.is_qvi
        self.has_traces = statement.has_traces
        self.leader_units = np.append(units.G, units.H)
        self.follower_units = np.append(units.g, units.h)
        self.price_factors = units.f / self.follower_units[statement.priced_rows] / units.x[statement.decisions :]

        limits = statement.limits.over(units.entries)
        self.leader_limits = limits.at(statement.of_leader)
        self.follower_limits = limits.at(statement.of_follower)
        self.x_lower, self.x_upper = self.leader_limits.at(slice(self.n))
        self.y_lower, self.y_upper = self.follower_limits.at(slice(self.m))
        self.x0, self.y0 = self.from_user(scaling.x0, scaling.y0)

        if wider is not None:
            self.symbolic: SymbolicScaled = wider.symbolic
            self.coefficients: Array = wider.coefficients
        elif statement.symbolic.levels.is_reused:
            self.symbolic = statement.symbolic.once(SymbolicScaled, scaling.steep_rows)
            self.coefficients = np.append(statement.coefficients, _numbers(units, self.y0))
        else:
            self.symbolic = SymbolicScaled(statement.symbolic, scaling.steep_rows, _numbers(units, self.y0))
            self.coefficients = NO_VALUES
        self.x = self.symbolic.x
        self.y = self.symbolic.y
        self.s = self.symbolic.s
        self.p = self.symbolic.p

    @cached_property
    def _with_numbers(self) -> list[Any]:
        symbolic = self.symbolic
        expressions = [symbolic.F, symbolic.leader_rows, symbolic.f, symbolic.follower_rows]
        return written_in(expressions, symbolic.coefficients, self.coefficients)

    @property
    def F(self) -> Any:
        """The leader's objective, as an expression in x and y."""
        return self._with_numbers[0]

    @property
    def leader_rows(self) -> Any:
        """The column (G, H), as an expression in x and y."""
        return self._with_numbers[1]

    @property
    def f(self) -> Any:
        """The follower's objective, as an expression in s and p."""
        return self._with_numbers[2]

    @property
    def follower_rows(self) -> Any:
        """The column (g, h), as an expression in s and p."""
        return self._with_numbers[3]

    def from_user(self, x: Array, y: Array) -> tuple[Array, Array]:
        """A point of the user's in scaled units, moved into its bounds."""
        x = np.minimum(np.maximum(x / self.units.x, self.x_lower), self.x_upper)
        y = np.minimum(np.maximum(y / self.units.y, self.y_lower), self.y_upper)
        return x, y

    def to_user(self, x: Array, y: Array) -> tuple[Array, Array]:
        """A scaled point in the user's units."""
        return x * self.units.x, y * self.units.y

    def point_of(self, w: Array) -> tuple[Array, Array]:
        """The x and y that a longer scaled vector begins with, in the user's units and within the bounds."""
        x = np.clip(w[: self.n], self.x_lower, self.x_upper)
        y = np.clip(w[self.n : self.n + self.m], self.y_lower, self.y_upper)
        x, y = self.to_user(x, y)
        return rounded(x, self.statement.integer[: self.n]), y

    def parameter(self, x: Array, y: Array) -> Array:
        """The follower's parameter p at this point."""
        return np.concatenate([x, y]) if self.is_qvi else x

    @cached_property
    def leader(self) -> Buffered:
        """The function (x, y, weights) -> F, the rows (G, H), and the gradients in x and y of F + weights . rows."""
        return with_values(self.symbolic.leader, self.coefficients)

    def leader_values(self, x: Array, y: Array) -> tuple[float, Array]:
        """F, and by how much each bound on x and each of the leader's rows is violated."""
        F, rows, *_ = self.leader(x, y)
        return float(F[0]), self.leader_limits.excess(np.concatenate([x, rows]))

    def leader_cost(self, x: Array, y: Array) -> float:
        """What the leader minimises when the follower leaves it a choice: F plus a penalty on its violations."""
        F, violations = self.leader_values(x, y)
        return F + VIOLATION_WEIGHT * float(violations.sum())
