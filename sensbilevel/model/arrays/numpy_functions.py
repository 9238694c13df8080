"""NumPy's functions on expressions."""

import operator
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.errors import ModelError
from sensbilevel.model.alignment import axes_of
from sensbilevel.model.arrays.operands import UNLABELLED, Labelled, Operand, plain
from sensbilevel.model.arrays.operations import mean, product, total

UNARY: dict[Any, Callable[[Any], Any]] = {
    **{getattr(np, name): getattr(ca, name) for name in ("exp", "expm1", "log", "log10", "log1p", "sqrt", "fabs")},
    **{getattr(np, name): getattr(ca, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "sign")},
    **{getattr(np, f"arc{name}"): getattr(ca, f"a{name}") for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    np.absolute: ca.fabs,
    np.floor: ca.floor,
    np.ceil: ca.ceil,
    np.log2: lambda value: ca.log(value) / np.log(2),
    np.reciprocal: lambda value: 1 / value,
    np.negative: operator.neg,
    np.square: lambda value: value**2,
}
BINARY: dict[Any, Callable[[Any, Any], Any]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.power: operator.pow,
    np.less: operator.lt,
    np.less_equal: operator.le,
    np.greater: operator.gt,
    np.greater_equal: operator.ge,
    np.equal: operator.eq,
    np.not_equal: operator.ne,
    np.matmul: operator.matmul,
    np.maximum: ca.fmax,
    np.fmax: ca.fmax,
    np.minimum: ca.fmin,
    np.fmin: ca.fmin,
}


def _sum(operand: Operand, axis: Any = None) -> Operand:
    """The sums down the columns form a row, as they do when NumPy is given CasADi's own matrices."""
    summed = total(operand, axis)
    return summed.T if axis == 0 else summed


# For each function, what computes it, how many operands that takes, and which settings may follow them.
FUNCTIONS: dict[Any, tuple[Callable[..., Operand], int, tuple[str, ...]]] = {
    np.dot: (product, 2, ()),
    np.sum: (_sum, 1, ("axis",)),
    np.mean: (mean, 1, ("axis",)),
    np.transpose: (operator.attrgetter("T"), 1, ()),
}


def left_to_casadi(function: Any, name: str, expression: Labelled, arguments: Any, settings: dict[str, Any]) -> Any:
    """Call one of NumPy's other functions on CasADi's own objects. An expression comes back as an `Operand`."""
    labels = expression._axes or UNLABELLED
    if any(labels) and any(any(axes_of(argument)) for argument in (*arguments, *settings.values())):
        raise ModelError(
            f"numpy.{name} would pair pandas data with named entries by position. Put the data in the order of the "
            "names, as in series[names].to_numpy()."
        )
    try:
        result = function(*_unwrapped(arguments), **{key: _unwrapped(value) for key, value in settings.items()})
    except Warning:
        raise
    except Exception as error:  # CasADi raises a bare Exception when NumPy meets one of its vectors.
        raise ModelError(
            f"numpy.{name} does not take these expressions. Use CasADi's function for it, such as casadi.vertcat, "
            "casadi.cumsum, casadi.if_else or casadi.norm_2."
        ) from error
    if not isinstance(result, ca.SX | ca.MX):
        return result
    if result.shape != expression._plain.shape:
        return Operand(result, None if result.is_scalar() else UNLABELLED)
    rows, columns = (axis and axis.loosened() for axis in labels)
    return Operand(result, expression._axes and (rows, columns))


def _unwrapped(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_unwrapped, value))
    return plain(value)
