"""The labels of a variable's or a parameter's symbol, and of the expressions that are given as its bounds."""

from typing import Any

import casadi as ca

from sensbilevel.errors import ModelError
from sensbilevel.model.alignment import axes_of, is_pandas_data, variable_axes
from sensbilevel.model.arrays.axis import Axis, LabelSource
from sensbilevel.model.arrays.index import Index, describe_index, level_texts
from sensbilevel.model.arrays.operands import Dimensions, Labelled, Operand, plain
from sensbilevel.model.arrays.operations import matched
from sensbilevel.model.labels import Variable


def variable_dimensions(variable: Variable, misuses: list[str]) -> Dimensions:
    """The labels of a variable's rows and columns. `misuses` is the model's record."""
    if variable.scalar:
        return None
    axes: list[Axis | None] = [None, None]
    for dimension, names in enumerate(variable_axes(variable)):
        index = variable._indexes[dimension] if variable._indexes else ()
        axes[dimension] = Axis(names, LabelSource.VARIABLE, _levels(index), misuses=misuses)
    return axes[0], axes[1]


def parameter_dimensions(shape: tuple[int, ...], value: Any, misuses: list[str]) -> Dimensions:
    """The labels of the rows and columns of a parameter that has this shape, and was first given this value."""
    if not shape:
        return None
    axes: list[Axis | None] = [None, None]
    for dimension, names in enumerate(axes_of(value)):
        if names:
            index = describe_index(value.axes[dimension], ()) if is_pandas_data(value) else ()
            axes[dimension] = Axis(names, LabelSource.DATA, _levels(index), misuses=misuses)
    return axes[0], axes[1]


def _levels(index: Index) -> list[list[str]]:
    return list(map(level_texts, index)) if len(index) > 1 else []


def in_order_of_variable(value: Any, variable: Variable, what: str) -> Any:
    """A bound or a start. If it is an expression with labels, its entries come in the order of the variable's names."""
    if not (isinstance(value, Labelled) and any(value._axes or ()) and variable.names):
        return plain(value)
    own = Operand(ca.DM(*(variable.shape or (variable.size, 1))), variable_dimensions(variable, []))
    given = Operand(value._plain, value._axes)
    if given.value.is_row() and not variable.shape:
        given = given.T
    try:
        return matched(own, given)[1].value
    except ModelError as error:
        raise ModelError(f"{what} does not fit. {error}") from None
