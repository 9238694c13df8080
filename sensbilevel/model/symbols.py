"""The user's own symbols: how shadow prices stand for multipliers, and the value of an expression at a result."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.errors import OptionError
from sensbilevel.model.checks import Expression
from sensbilevel.model.comparisons import Constraint
from sensbilevel.model.declared import Player
from sensbilevel.model.labels import Names, consecutive, entry_names, of_shape
from sensbilevel.numerics.arrays import Array


class Placed(NamedTuple):
    """A follower's constraint, that follower's sense, and where the constraint's rows begin among g and h."""

    constraint: Constraint
    sign: float
    inequality: int
    equality: int

    def prices(self) -> tuple[Array, Array]:
        """For each entry of its shadow price: the row, and the factor on that row's multiplier.

        The Lagrangian has nu (a - b) for a == b, so a minimum falls with b at the rate nu. An entry that is always true
        has no row, and the factor 0.
        """
        rows, factors = np.zeros(self.constraint._count, int), np.zeros(self.constraint._count)
        following = [self.inequality, self.equality]
        for block in self.constraint._blocks:
            entries = slice(block.first, block.first + (size := block.left.size1()))
            rows[entries] = following[block.equality] + np.arange(size)
            factors[entries] = -self.sign if block.equality else 1.0
            following[block.equality] += size
        return rows, factors


def placed_constraints(followers: Sequence[Player]) -> list[Placed]:
    placed, following = (
        [],
        [0, sum(one.left.size1() for follower in followers for one in follower.rows if not one.equality)],
    )
    for follower in followers:
        for constraint in follower.constraints:
            placed.append(Placed(constraint, follower.sign, *following))
            for block in constraint._blocks:
                following[block.equality] += block.left.size1()
    return placed


def price_names(placed: Sequence[Placed]) -> Names:
    asked = [one.constraint for one in placed if one.constraint._price is not None]
    shapes = [() if one._count == 1 else (one._count,) for one in asked]
    return entry_names(consecutive(map(of_shape, (f"shadow_price({one._name or ''})" for one in asked), shapes)))


def in_multipliers(leader: ca.Function, rows: Array, factors: Array) -> tuple[ca.Function, Array]:
    """The leader's function with the multipliers that it needs in place of all prices, and their rows."""
    if not rows.size:
        return leader, rows
    symbol = ca.SX if leader.is_a("SXFunction") else ca.MX
    x, y, prices, p = (symbol.sym("input", leader.size1_in(i)) for i in range(4))
    parts = ca.vertcat(*leader.call([x, y, prices, p], True))
    (used,) = np.nonzero(np.array(ca.which_depends(parts, prices, 1, False)) & (factors != 0))
    multipliers = symbol.sym("multipliers", len(used))
    spread = ca.DM.triplet(used.tolist(), list(range(len(used))), ca.DM(factors[used]), len(rows), len(used))
    outputs = leader.call([x, y, ca.densify(ca.mtimes(spread, multipliers)), p], True)
    return ca.Function("level", [x, y, multipliers, p], outputs), rows[used]


def price_symbols(constraints: Sequence[Placed], symbol: Any) -> tuple[Expression, Array, Array]:
    """One column of the shadow prices that have been asked for, with `Placed.prices` for it."""
    asked = [one for one in constraints if one.constraint._price is not None]
    rows, factors = zip((np.zeros(0, int), np.zeros(0)), *(one.prices() for one in asked))
    column = ca.vertcat(symbol(0, 1), *(ca.vec(one.constraint._price) for one in asked))
    return column, np.concatenate(rows), np.concatenate(factors)


@dataclass(frozen=True)
class Symbols:
    """Columns of the variables and of the parameters, with the parameters' values. A pickle leaves them behind."""

    x: Expression = None
    y: Expression = None
    p: Expression = None
    values: Any = ()
    constraints: Sequence[Placed] = ()

    def __reduce__(self) -> Any:
        return Symbols, ()

    def evaluate(self, expression: Expression, x: Array, y: Array, multipliers: Array) -> Any:
        """A float, a vector or a matrix. `multipliers` are those of g and h."""
        if self.y is None:
            raise OptionError(
                "This result has been saved or pickled, which leaves the model's symbols behind. Ask by name, as in "
                "result['x']."
            )
        symbol = type(self.y)
        prices, rows, factors = price_symbols(self.constraints, symbol)
        inputs = [self.x, self.y, symbol(0, 1) if self.p is None else self.p, prices]
        function = None
        if isinstance(expression, symbol):
            function = ca.Function("value", inputs, [expression], {"allow_free": True})
        if function is None or function.has_free():
            stray = "".join(f" {one.name()!r}" for one in self._strays(expression, inputs)[:1])
            raise OptionError(
                f"The symbol{stray} is not a variable, a parameter or a shadow price of the model that was solved. "
                "Use that model's own symbols, or ask by name."
            )
        values = np.where(factors == 0, 0.0, factors * np.append(multipliers, 0.0)[rows])
        found = function(x, y, np.array(self.values), values).full() + 0.0
        return found.item() if found.size == 1 else found.ravel() if found.shape[1] == 1 else found

    @staticmethod
    def _strays(expression: Expression, inputs: Sequence[Expression]) -> list[Expression]:
        own = {hash(one) for part in inputs for one in ca.symvar(part)}
        return [one for one in ca.symvar(expression) if hash(one) not in own]
