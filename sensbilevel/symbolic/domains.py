"""Interval arithmetic that also tells where an expression may be undefined, or may jump.

`intervals.py` encloses the values that an expression has, and passes over the points at which it has none. A proof
about every point of a box must know of those, and a mean-value form must know of steps.
"""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.symbolic.intervals import EVERYTHING, RULES, TINY
from sensbilevel.symbolic.tape import Tape, named

# The flags of an expression on a box, which are bits.
DOUBTFUL = 1  # It may be undefined or infinite at some point.
UNDEFINED = 2  # It is undefined at every point.
JUMPS = 4  # It may be discontinuous.

Flagged = tuple[Array, Any]  # An interval, and the flags of each box or one number for all.

_STEPS = named("SIGN FLOOR CEIL LT LE EQ NE NOT AND OR")
_DROP_NAN = _STEPS | named("FMAX FMIN")  # Their result may have a value although an operand has none.
_POWERS = named("POW CONSTPOW")
_DOMAINS = {ca.OP_SQRT: (0.0, np.inf), ca.OP_ASIN: (-1.0, 1.0), ca.OP_ACOS: (-1.0, 1.0)}
_LOGARITHMS = {ca.OP_LOG: 0.0, ca.OP_LOG1P: 1.0}  # what is added to the operand


def _equality(a: Array, b: Array) -> Array:
    is_certain = (a[0] == b[1]) & (a[1] == b[0])
    return 1.0 * np.array([is_certain, (a[0] <= b[1]) & (a[1] >= b[0])])


_ALL_RULES: dict[int, Callable[..., Array]] = RULES | {
    ca.OP_ASSIGN: lambda a: a,
    ca.OP_EQ: _equality,
    ca.OP_NE: lambda a, b: 1 - _equality(a, b)[::-1],
}


def has_rules(tape: Tape) -> bool:
    """Whether each operation on the tape has a rule."""
    return {step[0] for step in tape.steps} <= {*_ALL_RULES, ca.OP_INPUT, ca.OP_OUTPUT, ca.OP_CONST}


def enclose_with_domains(tape: Tape, boxes: Array, p: Array) -> tuple[Array, Array]:
    """Return what `enclose` does, and the flags of each expression on each box. The tape must have rules."""
    parts = [_constant(value) for value in tape.numbers(p).tolist()]
    found = tape.replay([(box, 0) for box in boxes], parts, _constant, _apply)
    intervals = np.empty((len(found), *boxes.shape[1:]))
    flags = np.empty((len(found), boxes.shape[2]), int)
    for place, flagged in enumerate(found):
        intervals[place], flags[place] = flagged
    return intervals, flags


def _constant(value: float) -> Flagged:
    return np.array([[value], [value]]), 0 if abs(value) < np.inf else DOUBTFUL


def _apply(operation: int, *operands: Flagged) -> Flagged:
    arguments = [interval for interval, _ in operands]
    result = _ALL_RULES[operation](*arguments)
    flags = operands[0][1] | operands[-1][1]
    if operation in _DROP_NAN:
        if np.any(flags & DOUBTFUL):
            result = np.where(flags & DOUBTFUL, EVERYTHING, result)
            flags = flags & ~UNDEFINED
        if operation in _STEPS:
            flags = flags | JUMPS * (result[0] != result[1])
    elif operation == ca.OP_IF_ELSE_ZERO:
        return _choice(result, *operands)
    elif operation in _DOMAINS:
        flags = flags | _outside(arguments[0], *_DOMAINS[operation])
    elif operation in _LOGARITHMS:
        argument = arguments[0] + _LOGARITHMS[operation]
        has_pole = ~(argument[0] >= TINY)
        result = np.where(has_pole, [np.full(result.shape[1], -np.inf), np.fmax(result[1], np.log(TINY))], result)
        flags = flags | _outside(argument, 0.0, np.inf) | DOUBTFUL * has_pole
    elif operation in (ca.OP_DIV, ca.OP_INV):
        flags = flags | DOUBTFUL * _holds_zero(arguments[-1])
    elif operation == ca.OP_TAN:
        flags = flags | DOUBTFUL * np.isinf(result[0])
    elif operation in _POWERS:
        return _power(result, flags, *arguments)
    return result, flags


def _outside(a: Array, low: float, high: float) -> Array:
    return DOUBTFUL * ~((a[0] >= low) & (a[1] <= high)) | UNDEFINED * ((a[1] < low) | (a[0] > high))


def _holds_zero(a: Array) -> Array:
    return ~((a[0] > 0) | (a[1] < 0))


def _choice(result: Array, condition: Flagged, branch: Flagged) -> Flagged:
    """A branch that is not taken has no say, even if it is undefined."""
    truth, own_flags = condition
    is_never_taken = (truth[0] == 0) & (truth[1] == 0)
    may_switch = _holds_zero(truth) & ~is_never_taken
    flags = np.where(is_never_taken, 0, branch[1]) | own_flags | JUMPS * may_switch
    result = np.where(may_switch, [np.fmin(result[0], 0.0), np.fmax(result[1], 0.0)], result)
    return np.where(own_flags & DOUBTFUL, EVERYTHING, result), np.where(may_switch, flags & ~UNDEFINED, flags)


def _power(result: Array, flags: Any, base: Array, exponent: Array) -> Flagged:
    if exponent.size > 2 or exponent[0, 0] != exponent[1, 0]:  # A negative base has values at whole exponents.
        is_doubtful = ~(base[0] >= TINY)
        return np.where(is_doubtful, EVERYTHING, result), flags | DOUBTFUL * is_doubtful
    if exponent[0, 0] % 1:
        flags = flags | _outside(base, 0.0, np.inf)
    if exponent[0, 0] < 0:
        flags = flags | DOUBTFUL * _holds_zero(base)
    return result, flags
