"""The user's own symbols: how shadow prices stand for multipliers, and the value of an expression at a result."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.errors import OptionError
from sensbilevel.model.arrays.operands import plain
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
        rows = np.zeros(self.constraint._count, int)
        factors = np.zeros(self.constraint._count)
        next_row = {False: self.inequality, True: self.equality}  # by whether a block is one of equalities
        for block in self.constraint._blocks:
            size = block.left.size1()
            entries = slice(block.first, block.first + size)
            rows[entries] = next_row[block.equality] + np.arange(size)
            factors[entries] = -self.sign if block.equality else 1.0
            next_row[block.equality] += size
        return rows, factors


class Prices(NamedTuple):
    """The shadow prices that have been asked for, as one column, with each entry's row and factor."""

    symbols: Expression
    rows: Array
    factors: Array


def price_values(rows: Array, factors: Array, multipliers: Array) -> Array:
    """The shadow prices with these rows and factors, from the multipliers of g and h."""
    padded = np.append(multipliers, 0.0)  # An entry without a row points to the first, which may not exist.
    return np.where(factors == 0, 0.0, factors * padded[rows])


def placed_constraints(followers: Sequence[Player]) -> list[Placed]:
    """All followers' constraints. The rows are counted through everyone's inequalities, and then their equalities."""
    blocks = [block for follower in followers for block in follower.rows]
    next_row = {False: 0, True: sum(block.left.size1() for block in blocks if not block.equality)}
    placed = []
    for follower in followers:
        for constraint in follower.constraints:
            placed.append(Placed(constraint, follower.sign, next_row[False], next_row[True]))
            for block in constraint._blocks:
                next_row[block.equality] += block.left.size1()
    return placed


def price_symbols(constraints: Sequence[Placed], symbol: Any) -> Prices:
    """The shadow prices of these constraints that the user has asked for."""
    symbols = [symbol(0, 1)]
    rows = [np.zeros(0, int)]
    factors = [np.zeros(0)]
    for placed in constraints:
        if placed.constraint._price is not None:
            own_rows, own_factors = placed.prices()
            symbols.append(ca.vec(placed.constraint._price))
            rows.append(own_rows)
            factors.append(own_factors)
    return Prices(ca.vertcat(*symbols), np.concatenate(rows), np.concatenate(factors))


def price_names(constraints: Sequence[Placed]) -> Names:
    """The names of the entries of `price_symbols`."""
    variables = []
    for constraint, *_ in constraints:
        if constraint._price is not None:
            shape = () if constraint._count == 1 else (constraint._count,)
            variables.append(of_shape(f"shadow_price({constraint._name or ''})", shape))
    return entry_names(consecutive(variables))


def in_multipliers(leader: ca.Function, rows: Array, factors: Array) -> tuple[ca.Function, Array]:
    """The leader's function with the multipliers that it needs in place of all prices, and their rows."""
    if not rows.size:
        return leader, rows
    symbol = ca.SX if leader.is_a("SXFunction") else ca.MX
    x, y, prices, p = (symbol.sym("input", leader.size1_in(i)) for i in range(4))
    parts = ca.vertcat(*leader.call([x, y, prices, p], True))
    (used,) = np.nonzero(np.array(ca.which_depends(parts, prices, 1, False)) & (factors != 0))
    multipliers = symbol.sym("multipliers", len(used))
    to_prices = ca.DM.triplet(used.tolist(), list(range(len(used))), ca.DM(factors[used]), len(rows), len(used))
    outputs = leader.call([x, y, ca.densify(ca.mtimes(to_prices, multipliers)), p], True)
    return ca.Function("level", [x, y, multipliers, p], outputs), rows[used]


@dataclass(frozen=True)
class Symbols:
    """Columns of the variables and of the parameters, with the parameters' values. A pickle leaves them behind."""

    x: Expression = None
    y: Expression = None
    p: Expression = None
    values: Any = ()
    constraints: Sequence[Placed] = ()
    misuses: list[str] = field(default_factory=list)  # The model's record; see `arrays/callers.py`.

    def __reduce__(self) -> Any:
        return Symbols, ()

    def evaluate(self, expression: Expression, x: Array, y: Array, multipliers: Array) -> Any:
        """The expression's value, as a float, a vector or a matrix. `multipliers` are those of g and h."""
        if self.y is None:
            raise OptionError(
                "This result has been saved or pickled, which leaves the model's symbols behind. Ask by name, as in "
                "result['x']."
            )
        if self.misuses:
            raise OptionError(self.misuses.pop())
        expression = plain(expression)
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
        # Adding zero turns -0.0 into 0.0.
        found = function(x, y, np.array(self.values), price_values(rows, factors, multipliers)).full() + 0.0
        if found.size == 1:
            return found.item()
        return found.ravel() if found.shape[1] == 1 else found

    @staticmethod
    def _strays(expression: Expression, inputs: Sequence[Expression]) -> list[Expression]:
        """The expression's symbols that are not among the inputs."""
        own = {hash(one) for part in inputs for one in ca.symvar(part)}
        return [one for one in ca.symvar(expression) if hash(one) not in own]
