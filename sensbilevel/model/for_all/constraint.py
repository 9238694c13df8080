"""One `for_all` of a problem, compiled."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.model.checks import Expression, expanded
from sensbilevel.model.labels import Variable
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.symbolic.evaluation import inline


class Unknowns(NamedTuple):
    """The variables of the case, or those of the recourse, as one column."""

    variables: tuple[Variable, ...]
    names: Sequence[str]
    bounds: Limits
    start: Array
    integer: Array

    @property
    def size(self) -> int:
        """The number of entries."""
        return len(self.start)


class RowNames(NamedTuple):
    """The names of a column of rows. The first `inequality_count` stand for row <= 0, and the others for row = 0."""

    names: Sequence[str]
    inequality_count: int

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.names)

    @property
    def is_equality(self) -> Array:
        """Which rows are equalities."""
        return np.arange(self.size) >= self.inequality_count

    @property
    def limits(self) -> Limits:
        """The limits within which the rows hold."""
        return Limits(np.where(self.is_equality, 0.0, -np.inf), np.zeros(self.size))


class Written(NamedTuple):
    """A robust constraint as expressions in new symbols."""

    design: Expression
    case: Expression
    recourse: Expression
    set_rows: Expression
    requirements: Expression


@dataclass(frozen=True, eq=False)
class RobustConstraint:
    """For every case within its bounds that meets the set's rows, some recourse within its own meets the requirements.

    Attributes:
        set_rows, requirements: The names and the senses of the rows.
        x_places, y_places: The design is these entries of x, followed by these of y.
        parametric: The function (design, case, recourse, parameters) -> (set rows, requirements, right sides). A row
            is its left side less its right side, and the last output has the right sides of the requirements.
        parameters: The values of all entries of the model's parameters.
    """

    name: str
    case: Unknowns
    recourse: Unknowns
    set_rows: RowNames
    requirements: RowNames
    x_places: Array
    y_places: Array
    parametric: ca.Function
    parameters: Array

    @cached_property
    def function(self) -> ca.Function:
        """`parametric` with the values of the parameters written in. It is SX unless it holds dense data or calls."""
        symbol = ca.SX if self.parametric.is_a("SXFunction") else ca.MX
        inputs = _input_symbols(self.parametric, symbol)
        outputs = self.parametric.call([*inputs, symbol(ca.DM(self.parameters))], True)
        written = ca.Function("for_all", inputs, list(map(ca.densify, outputs)))
        return expanded([written])[0]

    @property
    def symbol(self) -> Any:
        """The kind of symbol that `function` is made of."""
        return ca.SX if self.function.is_a("SXFunction") else ca.MX

    def written(self) -> Written:
        """Return the set's rows and the requirements in new symbols."""
        inputs = _input_symbols(self.function, self.symbol)
        set_rows, requirements, _ = inline(self.function, *inputs)
        return Written(*inputs, set_rows, requirements)  # type: ignore[call-arg]

    @cached_property
    def set_moves(self) -> bool:
        """Whether the set depends on the design."""
        return bool(self.function.jac_sparsity(0, 0).nnz())

    @cached_property
    def walls(self) -> ca.Function:
        """The function (design, case) -> a column that is at most zero exactly where the case is in the set.

        It holds the set's rows, its equalities again with the other sign, and the finite upper and lower bounds.
        """
        design, case, recourse = _input_symbols(self.function, self.symbol)
        rows, _, _ = inline(self.function, design, case, self.symbol.zeros(recourse.numel()))
        lower, upper = self.case.bounds.with_infinities()
        above = np.flatnonzero(np.isfinite(upper)).tolist()
        below = np.flatnonzero(np.isfinite(lower)).tolist()
        equalities = rows[self.set_rows.inequality_count :, 0]
        walls = ca.vertcat(rows, -equalities, case[above, 0] - upper[above], lower[below] - case[below, 0])
        return ca.Function("walls", [design, case], [ca.densify(walls)])

    def design(self, x: Array, y: Array) -> Array:
        """Return the design at the point (x, y)."""
        return np.concatenate([x[self.x_places], y[self.y_places]])


def _input_symbols(function: ca.Function, symbol: Any) -> list[Expression]:
    return [symbol.sym(name, function.size1_in(place)) for place, name in enumerate(("design", "case", "recourse"))]
