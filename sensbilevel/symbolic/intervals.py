"""Enclose the values of SX expressions over many boxes at once, by interval arithmetic.

An interval is an array whose two rows are the lower and the upper ends, with a column per box. NaN marks a box on which
the expression is nowhere defined. Rounding is not directed, so the bounds hold only up to rounding. That is enough for
a search, and for the sign of a second derivative: a function whose curvature is below zero by a rounding error is
convex to within a rounding error.
"""

from collections.abc import Callable

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.symbolic.tape import Tape

TINY = 1e-300  # A logarithm's argument is kept above this, so that y log y has a bound that shrinks with the box.
EVERYTHING = np.array([[-np.inf], [np.inf]])


def _hull(values: Array) -> Array:
    """For each column, the least interval that holds all its defined values."""
    return np.array([np.fmin.reduce(values), np.fmax.reduce(values)])


def _is_number(a: Array) -> bool:
    """Whether the interval is one number, the same for all boxes."""
    return a.size == 2 and bool(a[0, 0] == a[1, 0])


def _product(a: Array, b: Array) -> Array:
    for number, other in ((a, b), (b, a)):
        if _is_number(number):
            factor = number[0, 0]
            if factor > 0:
                return factor * other
            return factor * other[::-1] if factor < 0 else number
    return _hull((a[:, None] * b).reshape(4, -1))


def _inverse(a: Array) -> Array:
    ends = np.array([np.where(a[1] == 0, -np.inf, 1 / a[1]), np.where(a[0] == 0, np.inf, 1 / a[0])])
    return np.where((a[0] < 0) & (a[1] > 0), EVERYTHING, ends)


def _magnitude(a: Array) -> Array:
    return np.array([np.maximum(np.maximum(a[0], -a[1]), 0), np.maximum(-a[0], a[1])])


def _within(a: Array, low: float, high: float = np.inf) -> Array:
    """The part of a in a function's domain."""
    return np.where((a[1] < low) | (a[0] > high), np.nan, np.minimum(np.maximum(a, low), high))


def _logarithm(a: Array) -> Array:
    return np.log(_within(a, TINY))


def _power(a: Array, b: Array) -> Array:
    if not _is_number(b):
        return np.exp(_product(b, _logarithm(a)))
    exponent = b[0, 0]
    if exponent % 2 == 0:
        base = _magnitude(a)
    elif exponent % 2 == 1:
        base = a
    else:  # A fractional power is undefined below zero.
        base = _within(a, 0)
    return base**exponent if exponent >= 0 else _inverse(base**-exponent)


def _cosine(a: Array) -> Array:
    low, high = np.sort(np.cos(a), axis=0)
    turns = a / (2 * np.pi)
    has_trough = np.ceil(turns[0] - 0.5) <= turns[1] - 0.5
    has_crest = np.ceil(turns[0]) <= turns[1]
    return np.array([np.where(has_trough, -1.0, low), np.where(has_crest, 1.0, high)])


def _tangent(a: Array) -> Array:
    branch = np.floor(a / np.pi + 0.5)
    return np.where(branch[0] < branch[1], EVERYTHING, np.tan(a))


def _truth(a: Array) -> Array:
    """The interval as a condition: [0, 0] if it is false throughout, [1, 1] if true, and otherwise [0, 1]."""
    return np.sign(_magnitude(a))


def _error_function(a: Array) -> Array:
    from scipy.special import erf

    return erf(a)


RULES: dict[int, Callable[..., Array]] = {
    ca.OP_ADD: np.add,
    ca.OP_SUB: lambda a, b: a - b[::-1],
    ca.OP_NEG: lambda a: -a[::-1],
    ca.OP_TWICE: lambda a: 2 * a,
    ca.OP_MUL: _product,
    ca.OP_DIV: lambda a, b: _product(a, 1 / b if _is_number(b) else _inverse(b)),
    ca.OP_INV: _inverse,
    ca.OP_SQ: lambda a: np.square(_magnitude(a)),
    ca.OP_SQRT: lambda a: np.sqrt(_within(a, 0)),
    ca.OP_POW: _power,
    ca.OP_CONSTPOW: _power,
    ca.OP_HYPOT: lambda a, b: np.hypot(_magnitude(a), _magnitude(b)),
    ca.OP_EXP: np.exp,
    ca.OP_EXPM1: np.expm1,
    ca.OP_LOG: _logarithm,
    ca.OP_LOG1P: lambda a: _logarithm(1 + a),
    ca.OP_FABS: _magnitude,
    ca.OP_FMAX: np.fmax,
    ca.OP_FMIN: np.fmin,
    ca.OP_COS: _cosine,
    ca.OP_SIN: lambda a: _cosine(a - np.pi / 2),
    ca.OP_TAN: _tangent,
    ca.OP_ASIN: lambda a: np.arcsin(_within(a, -1, 1)),
    ca.OP_ACOS: lambda a: np.arccos(_within(a, -1, 1))[::-1],
    ca.OP_ATAN: np.arctan,
    ca.OP_SINH: np.sinh,
    ca.OP_COSH: lambda a: np.cosh(_magnitude(a)),
    ca.OP_TANH: np.tanh,
    ca.OP_ASINH: np.arcsinh,
    ca.OP_ERF: _error_function,
    ca.OP_SIGN: np.sign,
    ca.OP_FLOOR: np.floor,
    ca.OP_CEIL: np.ceil,
    ca.OP_LT: lambda a, b: 1.0 * (a[::-1] < b),
    ca.OP_LE: lambda a, b: 1.0 * (a[::-1] <= b),
    ca.OP_NOT: lambda a: 1 - _truth(a)[::-1],
    ca.OP_AND: lambda a, b: np.minimum(_truth(a), _truth(b)),
    ca.OP_OR: lambda a, b: np.maximum(_truth(a), _truth(b)),
    ca.OP_IF_ELSE_ZERO: lambda a, b: np.where(_truth(a)[1] == 0, 0.0, _product(_truth(a), b)),
}


def _apply(operation: int, *arguments: Array) -> Array:
    return RULES[operation](*arguments) if operation in RULES else EVERYTHING


def enclose(tape: Tape, boxes: Array, p: Array) -> Array:
    """An interval for each of the tape's expressions at this p, from one for each variable in `boxes`."""
    parts = list(np.repeat(tape.numbers(p)[:, None, None], 2, axis=1))
    found = tape.replay(list(boxes), parts, lambda value: np.array([[value], [value]]), _apply)
    return np.array(np.broadcast_arrays(boxes[0], *found)[1:])
