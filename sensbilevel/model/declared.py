"""What a `Model` collects: each decision maker's variables, objective and constraints."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.errors import ModelError, suggestion
from sensbilevel.model.alignment import Axes, aligned, check_same_order, variable_axes
from sensbilevel.model.arrays.declaration import in_order_of_variable
from sensbilevel.model.checks import Expression, as_expression
from sensbilevel.model.comparisons import Constraint, Rows
from sensbilevel.model.labels import Variable, entry_names
from sensbilevel.model.numbers import as_bounds, as_flags, as_start, flattened, whole_bounds
from sensbilevel.numerics.arrays import Array

VARIABLE_KEYS = ("size", "names", "lower", "upper", "start", "integer", "binary", "unit")
# How other modelling tools ask for discrete variables.
DISCRETE_KEYS = ("boolean", "bool", "int", "discrete", "domain", "type", "vtype", "cat", "within", "kind")
_OTHER_SPELLINGS = {"lb": "lower", "min": "lower", "ub": "upper", "max": "upper", "x0": "start", "init": "start"}
_OTHER_SPELLINGS |= {"initial": "start", "value": "start", "guess": "start", "shape": "size", "n": "size"}
_OTHER_SPELLINGS |= {"labels": "names", "index": "names"}


@dataclass
class Declared:
    """A variable as it was declared. Its bounds and start are columns of numbers, or of expressions of parameters."""

    variable: Variable
    symbol: Expression
    lower: Any
    upper: Any
    start: Any
    integer: Array
    test: Expression = None
    test_name: str | None = None


class Parameter(NamedTuple):
    """A parameter's symbol and first value.

    Attributes:
        axes: That value's labels, to which later values are matched.
        used_by_position: False if the expressions were written by label, as Pyomo's are.
    """

    symbol: Expression
    value: Any
    axes: Axes
    used_by_position: bool


@dataclass
class Player:
    """Everything that was declared for one decision maker."""

    name: str
    title: str
    variables: list[Declared] = field(default_factory=list)
    objective: Expression = None
    sign: float = 1.0
    operator: Expression = None
    constraints: list[Constraint] = field(default_factory=list)
    comparisons: int = 0
    residuals: Any = None  # The `Residuals` whose squares make up the objective, if it is that of a fit.

    @property
    def rows(self) -> list[Rows]:
        """The rows of all its constraints, in order."""
        return [block for constraint in self.constraints for block in constraint._blocks]

    def is_blank(self) -> bool:
        """Whether nothing was declared."""
        return not self.variables and not self.rows and self.objective is None and self.operator is None


def unknown_variable_key(key: str, known: Iterable[str]) -> str:
    """Why `key` cannot describe a variable, and what can."""
    if key.lower() in DISCRETE_KEYS:
        return f"Unknown key {key!r}. For whole numbers, set 'integer' or 'binary' to true."
    return f"Unknown key {key!r}. {suggestion(_OTHER_SPELLINGS.get(key.lower(), key), known)}"


def declare(variable: Variable, symbol: Any, data: Sequence[Any], integer: Any, binary: Any) -> Declared:
    """Check a variable's settings and make its symbol. `data` is the lower bound, the upper bound and the start."""
    name = repr(variable.name)
    count = variable.size
    entries = entry_names([variable])
    places = [f"The {key} of {name}" for key in ("lower bound", "upper bound", "start")]
    binary_place = f"The setting binary of {name}"
    integer_place = f"The setting integer of {name}"
    axes = variable_axes(variable)
    if not axes:
        check_same_order({**dict(zip(places, data)), binary_place: binary, integer_place: integer})
    data = [in_order_of_variable(aligned(value, axes, what), variable, what) for value, what in zip(data, places)]
    binary = as_flags(aligned(binary, axes, binary_place), count, binary_place)
    integer = as_flags(aligned(integer, axes, integer_place), count, integer_place) | binary

    # What depends on parameters is checked when their values are known. Until then it counts as left out.
    formulas = [_formula(value, symbol, variable, what) for value, what in zip(data, places)]
    low, high, first = (
        None if formula is not None else flattened(value, variable.shape, what, missing)
        for value, formula, what, missing in zip(data, formulas, places, (-np.inf, np.inf, np.nan))
    )
    bounds = as_bounds((low, high), entries, name)
    if binary.any():
        floor = np.where(binary, 0.0, -np.inf)
        ceiling = np.where(binary, 1.0, np.inf)
        bounds = as_bounds((np.maximum(bounds[0], floor), np.minimum(bounds[1], ceiling)), entries, name)
        if formulas[0] is not None:
            formulas[0] = ca.fmax(formulas[0], floor)
        if formulas[1] is not None:
            formulas[1] = ca.fmin(formulas[1], ceiling)
    bounds = whole_bounds(bounds, integer, entries)
    numbers = (*bounds, None if data[2] is None else as_start(first, bounds, name))
    lower, upper, start = (number if formula is None else formula for formula, number in zip(formulas, numbers))
    return Declared(variable, symbol.sym(variable.name, *(variable.shape or [count])), lower, upper, start, integer)


def _is_symbolic(value: Any) -> bool:
    return any(map(_is_symbolic, value)) if isinstance(value, list | tuple) else isinstance(value, ca.SX | ca.MX)


def _formula(value: Any, symbol: Any, variable: Variable, what: str) -> Expression:
    """A bound or start that depends on parameters, as a column with the variable's entries; None for numbers."""
    if not _is_symbolic(value):
        return None
    if variable.shape and isinstance(value, list | tuple):
        rows = [as_expression(row, symbol, what).T for row in value]
        value = ca.vertcat(*rows) if len({row.shape for row in rows}) == 1 else symbol(0, 1)
    found = ca.densify(as_expression(value, symbol, what))
    shape = variable.shape or (variable.size, 1)
    found = found.T if found.is_row() and not variable.shape else found
    if any(own not in (1, wanted) for own, wanted in zip(found.shape, shape)):
        own, wanted = (str(one[0]) if one[1] == 1 else f"{one[0]} by {one[1]}" for one in (found.shape, shape))
        raise ModelError(f"{what} has {own} entries, but the variable has {wanted}.")
    return ca.vec(ca.repmat(found, shape[0] // found.size1(), shape[1] // found.size2()))
