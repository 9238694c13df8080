"""The columns, labels and data that the levels of a model, and each `for_all`, are compiled from."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.errors import ModelError
from sensbilevel.model.checks import Expression
from sensbilevel.model.comparisons import Rows
from sensbilevel.model.declared import Declared
from sensbilevel.model.labels import Names
from sensbilevel.numerics.arrays import Array


class Input(NamedTuple):
    """One input of a level's function: a column of symbols, and the names of its entries."""

    symbols: Expression
    names: Names


def column(symbol: Any, matrices: Iterable[Expression]) -> Expression:
    """The entries of the matrices, column by column, as one column that may be empty."""
    return ca.vertcat(symbol(0, 1), *map(ca.vec, matrices))


def integer_flags(variables: Sequence[Declared]) -> Array:
    return np.concatenate([np.zeros(0, bool), *(declared.integer for declared in variables)])


def given_labels(blocks: Sequence[Rows]) -> dict[int, str]:
    """The user's labels by row, numbered where several rows share one."""
    labels = [block.label for block in blocks for _ in range(block.left.size1())]
    totals = Counter(labels)
    seen = Counter[str]()
    given = {}
    for row, label in enumerate(labels):
        if label is not None:
            given[row] = label if totals[label] == 1 else f"{label} [{seen[label]}]"
            seen[label] += 1
    return given


def compile_data(p: Expression, *groups: Sequence[Declared]) -> ca.Function:
    """The bounds and starts of each group of variables as a function of the parameters."""
    symbol = type(p)
    outputs = []
    for variables in groups:
        lower = [symbol(declared.lower) for declared in variables]
        upper = [symbol(declared.upper) for declared in variables]
        start = [
            ca.fmin(ca.fmax(low, 0), high) if declared.start is None else symbol(declared.start)
            for declared, low, high in zip(variables, lower, upper)
        ]
        outputs += [ca.densify(column(symbol, parts)) for parts in (lower, upper, start)]
    function = ca.Function("data", [p], outputs, {"allow_free": True})
    if function.has_free():
        stray = (function.free_sx() if symbol is ca.SX else function.free_mx())[0]
        culprit = next(
            variable.variable.name
            for variables in groups
            for variable in variables
            for value in (variable.lower, variable.upper, variable.start)
            if isinstance(value, symbol) and ca.depends_on(value, stray)
        )
        raise ModelError(
            f"A bound or the start of {culprit!r} uses {stray.name()!r}, but only numbers and this model's parameters "
            "may appear there. Write a limit that depends on a variable as a constraint, with subject_to."
        )
    return function
