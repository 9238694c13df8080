"""One requirement as a function of the case, and the points at which it is largest."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.model.checks import expanded
from sensbilevel.numerics.arrays import Array
from sensbilevel.robust.sets import Region
from sensbilevel.robust.sets.batches import Batched
from sensbilevel.robust.sets.description import Description
from sensbilevel.robust.sets.local import LocalProgram
from sensbilevel.symbolic.evaluation import Buffered, buffered

MOST_NODES = 20_000  # A larger expression is too slow to replay in Python, for intervals or for SCIP.


class Peak(NamedTuple):
    """A member of the set, and a row's value there. The value is inf where the row is undefined."""

    point: Array
    value: float


class Finding(NamedTuple):
    """What is known of one row at one design.

    Attributes:
        peaks: The highest points that were found, the highest first.
        bound: No member of the set has a higher value.
        obstacle: What kept the bound from being lower, with the remedy.
        wants_more_work: Whether that was only the budget.
    """

    peaks: Sequence[Peak]
    bound: float = np.inf
    obstacle: str = ""
    wants_more_work: bool = False


def highest_first(peaks: Sequence[Peak]) -> list[Peak]:
    """Return the peaks in descending order of their values."""
    return sorted(peaks, key=lambda peak: -peak.value)


def undefined_as_worst(values: Array) -> Array:
    """Return the values of a requirement with inf in place of NaN, since it does not hold where it is undefined."""
    return np.where(np.isnan(values), np.inf, values)


def heights(region: Region, points: Array, values: Array) -> Array:
    """Return the requirements' values at members of the set, with inf where one is undefined.

    A domain may end where the set does, as for sqrt(1 - u'u) on a ball. So an undefined point that is a member only by
    the tolerance gets -inf.
    """
    is_undefined = np.isnan(values)
    if not is_undefined.any():
        return values
    return np.where(is_undefined, np.where(region.meets_inequalities(points), np.inf, -np.inf)[:, None], values)


class ScalarForm(NamedTuple):
    """A requirement and the set's rows in SX. They are in the case and in p, which follows from the design."""

    case: Any
    p: Any
    row: Any
    set_rows: Any
    parameter: Buffered


class Row:
    """A requirement `expression <= 0`, in the symbols of the set's description. Each part is compiled on first use."""

    def __init__(self, description: Description, index: int, is_affine: bool) -> None:
        self.description = description
        self.index = index
        self.is_affine = is_affine
        self._programs: dict[bool, LocalProgram] = {}

    @cached_property
    def expression(self) -> Any:
        """The row's left side less its right side."""
        return ca.densify(self.description.written.requirements[self.index])

    @cached_property
    def batched(self) -> Batched:
        """The expression, for many cases."""
        return Batched(self.description.design, self.description.case, self.expression)

    def slope(self, design: Array, case: Array) -> Array:
        """Return the gradient in the case."""
        return self._gradient(design, case)[0].copy()

    @cached_property
    def _gradient(self) -> Buffered:
        case = self.description.case
        return buffered([self.description.design, case], [ca.densify(ca.gradient(self.expression, case))])

    @cached_property
    def nodes(self) -> int:
        """The number of operations in the row, which is taken to be large if it holds dense data or calls."""
        return int(ca.n_nodes(self.expression)) if isinstance(self.expression, ca.SX) else MOST_NODES

    def program(self, is_concave: bool) -> LocalProgram:
        """Return the program that maximises the row over the set. `is_concave` only chooses the engine."""
        if is_concave not in self._programs:
            self._programs[is_concave] = self.description.program(-self.expression, is_concave)
        return self._programs[is_concave]

    @cached_property
    def scalar_form(self) -> ScalarForm | None:
        """The row and the set in SX, or None if they hold dense data or calls that act on the case."""
        design = self.description.design
        case = self.description.case
        column = ca.vertcat(self.expression, self.description.rows)
        p = design
        parameter = design
        if not isinstance(case, ca.SX):
            column, symbols, parts = ca.extract_parametric(column, design) if design.numel() else (column, [], [])
            parameter = ca.densify(ca.veccat(design, *map(ca.densify, parts)))
            dense = [ca.MX.sym("part", *symbol.shape) for symbol in symbols]
            projected = [ca.project(full, symbol.sparsity()) for full, symbol in zip(dense, symbols)]
            column = ca.substitute([column], symbols, projected)[0]
            (function,) = expanded([ca.Function("scalar", [case, ca.veccat(design, *dense)], [column])])
            if not function.is_a("SXFunction"):
                return None
            case, p = function.sx_in()
            column = function(case, p)
        if ca.n_nodes(column) > MOST_NODES:
            return None
        return ScalarForm(case, p, column[0], column[1:, 0], buffered([design], [parameter]))
