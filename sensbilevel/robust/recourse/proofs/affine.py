"""Affine arithmetic over many boxes at once (Comba and Stolfi).

A value is centre + slopes . e, to within an error, where each entry of e lies between -1 and 1. Unlike an interval it
keeps how terms move together, so the error shrinks with the square of the box. Rounding is not directed.
"""

from collections.abc import Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.symbolic.intervals import enclose
from sensbilevel.symbolic.tape import SMOOTH, Tape

CONTINUOUS = 0
MAY_JUMP = 1
MAY_BE_UNDEFINED = 2
_NO_PARAMETER = np.zeros(0)


class Form(NamedTuple):
    """The last axis counts the boxes, and may have length 1 for all of them.

    Attributes:
        slopes: A row for each entry of e.
        errors: The error, split among the entries of e that cause it.
        lowest, highest: The ends of the value. They are often closer than the others imply.
        flaw: `CONTINUOUS`, `MAY_JUMP` or `MAY_BE_UNDEFINED`.
    """

    centre: Array
    slopes: Array
    errors: Array
    lowest: Array
    highest: Array
    flaw: Array

    @property
    def spreads(self) -> Array:
        """How far each entry of e can move the value."""
        return np.abs(self.slopes) + self.errors

    @property
    def is_number(self) -> bool:
        """Whether it is one finite number for all boxes."""
        return self.slopes.size == 1 and bool(self.lowest[0] == self.highest[0]) and not self.flaw[0]


def number(value: float) -> Form:
    """Return the form of a constant."""
    centre = np.array([value])
    flaw = np.array([MAY_BE_UNDEFINED if np.isnan(value) else CONTINUOUS])
    return Form(centre, np.zeros((1, 1)), np.zeros((1, 1)), centre, centre, flaw)


def evaluate(tape: Tape, variables: Sequence[Form], p: Array) -> list[Form]:
    """Return the form of each of the tape's expressions at this p."""
    return tape.replay(variables, list(map(number, tape.numbers(p).tolist())), number, _apply)


def _apply(operation: int, a: Form, b: Form | None = None) -> Form:
    if b is None:
        return _unary(operation, a)
    if operation == ca.OP_ADD:
        return _sum(a, b)
    if operation == ca.OP_SUB:
        return _sum(a, _multiple(-1.0, b))
    if operation == ca.OP_MUL:
        return _product(a, b)
    if operation == ca.OP_DIV:
        return _product(a, number(1 / b.lowest[0]) if b.is_number else _unary(ca.OP_INV, b))
    if operation in (ca.OP_POW, ca.OP_CONSTPOW):
        if b.is_number:
            return _curve(ca.OP_POW, a, float(b.lowest[0]))
        return _curve(ca.OP_EXP, _product(b, _curve(ca.OP_LOG, a)))
    if operation == ca.OP_HYPOT:
        return _curve(ca.OP_SQRT, _sum(_curve(ca.OP_SQ, a), _curve(ca.OP_SQ, b)))
    if operation == ca.OP_FMAX:
        return _maximum(a, b)
    if operation == ca.OP_FMIN:
        return _multiple(-1.0, _maximum(_multiple(-1.0, a), _multiple(-1.0, b)))
    if operation == ca.OP_IF_ELSE_ZERO:
        return _choice(a, b)
    return _step(operation, a, b)


def _unary(operation: int, a: Form) -> Form:
    if operation == ca.OP_NEG:
        return _multiple(-1.0, a)
    if operation == ca.OP_TWICE:
        return _multiple(2.0, a)
    if operation == ca.OP_FABS:
        return _maximum(a, _multiple(-1.0, a))
    return _curve(operation, a) if operation in SMOOTH else _step(operation, a)


def _multiple(factor: float, a: Form) -> Form:
    ends = (a.lowest, a.highest) if factor > 0 else (a.highest, a.lowest)
    return Form(
        factor * a.centre, factor * a.slopes, abs(factor) * a.errors, factor * ends[0], factor * ends[1], a.flaw
    )


def _sum(a: Form, b: Form) -> Form:
    flaw = np.maximum(a.flaw, b.flaw)
    plain = Form(
        a.centre + b.centre, a.slopes + b.slopes, a.errors + b.errors, a.lowest + b.lowest, a.highest + b.highest, flaw
    )
    return plain if a.is_number or b.is_number else _tightened(plain, plain.spreads)


def _product(a: Form, b: Form) -> Form:
    if a.is_number or b.is_number:
        factor, other = (a, b) if a.is_number else (b, a)
        return _multiple(factor.lowest[0], other)
    of_a = a.spreads
    of_b = b.spreads
    cross = (of_a * of_b.sum(axis=0) + of_b * of_a.sum(axis=0)) / 2
    errors = np.abs(a.centre) * b.errors + np.abs(b.centre) * a.errors + cross
    corners = [end * other for end in (a.lowest, a.highest) for other in (b.lowest, b.highest)]
    lowest = np.fmin.reduce(corners)  # These skip the NaN of zero times infinity.
    highest = np.fmax.reduce(corners)
    slopes = a.centre * b.slopes + b.centre * a.slopes
    plain = Form(a.centre * b.centre, slopes, errors, lowest, highest, np.maximum(a.flaw, b.flaw))
    return _tightened(plain, _shares(of_a) + _shares(of_b))


def _maximum(a: Form, b: Form) -> Form:
    """Where the two cross, the maximum is b plus the positive part of a - b, which lies just below its secant."""
    difference = _sum(a, _multiple(-1.0, b))
    low = np.minimum(difference.lowest, 0.0)
    high = np.maximum(difference.highest, 0.0)
    weight = np.where(low == 0, 1.0, high / (high - low))
    gap = np.where((low == 0) | (high == 0), 0.0, -weight * low / 2)
    errors = weight * a.errors + (1 - weight) * b.errors + gap * _shares(difference.spreads)
    plain = Form(
        centre=weight * a.centre + (1 - weight) * b.centre + gap,
        slopes=weight * a.slopes + (1 - weight) * b.slopes,
        errors=errors,
        lowest=np.maximum(a.lowest, b.lowest),
        highest=np.maximum(a.highest, b.highest),
        flaw=difference.flaw,
    )
    return _tightened(plain, difference.spreads)


def _curve(operation: int, a: Form, exponent: float | None = None) -> Form:
    """Apply a smooth function of one variable, by Taylor's theorem with an interval for the second derivative."""
    point = np.clip(np.nan_to_num(a.centre), a.lowest, a.highest)
    arguments = np.array([[point, a.lowest, a.highest, a.lowest], [point, a.lowest, a.highest, a.highest]])
    values, slopes, curvatures = enclose(_curve_tape(operation, exponent), arguments.reshape(1, 2, -1), _NO_PARAMETER)
    at_point, at_lowest, at_highest, over = values.reshape(2, 4, -1).transpose(1, 0, 2)
    slope = slopes[0, : len(point)]
    reach = np.maximum(a.highest - point, point - a.lowest)
    bends = curvatures[:, -len(point) :] * reach**2 / 2
    below = np.minimum(bends[0], 0.0)
    above = np.maximum(bends[1], 0.0)

    # Each function's domain is an interval, but for the poles of a tangent and of a negative power.
    flaw = np.where(np.isnan(at_lowest[0] + 0 * np.sign(at_highest[0])), MAY_BE_UNDEFINED, a.flaw)
    may_have_pole = operation in (ca.OP_INV, ca.OP_TAN) or (exponent is not None and exponent < 0)
    if may_have_pole:
        flaw = np.maximum(flaw, np.isinf(over).any(axis=0) * MAY_JUMP)
    spreads = a.spreads
    errors = np.abs(slope) * a.errors + (above - below) / 2 * _shares(spreads)
    centre = at_point[0] + slope * (a.centre - point) + (above + below) / 2
    return _tightened(Form(centre, slope * a.slopes, errors, over[0], over[1], flaw), spreads)


def _step(operation: int, *operands: Form) -> Form:
    """Apply an operation of which only an interval is known. It may jump unless that is one number."""
    ends = np.array(np.broadcast_arrays(*(end for one in operands for end in (one.lowest, one.highest))))
    ((lowest, highest),) = enclose(
        _step_tape(operation, len(operands)), ends.reshape(len(operands), 2, -1), _NO_PARAMETER
    )
    is_undefined = sum(one.flaw == MAY_BE_UNDEFINED for one in operands) > 0
    flaw = np.where(is_undefined, MAY_BE_UNDEFINED, (lowest != highest) * MAY_JUMP)
    spreads = reduce(np.add, (_shares(one.spreads) for one in operands))
    return _tightened(Form(lowest, 0 * spreads, np.inf + spreads, lowest, highest, flaw), spreads)


def _choice(condition: Form, b: Form) -> Form:
    """Return b where the condition holds, and zero where it fails, even if b is undefined there."""
    fails = (condition.lowest == 0) & (condition.highest == 0) & (condition.flaw == CONTINUOUS)
    product = _product(_step(ca.OP_NOT, _step(ca.OP_NOT, condition)), b)
    return Form(*(np.where(fails, 0, part) for part in product))


def _shares(spreads: Array) -> Array:
    """Return weights that add up to 1, in proportion to the spreads as far as those are finite."""
    weights = np.fmin(spreads, 1e300 / len(spreads)) + 1e-300
    return weights / weights.sum(axis=0)


def _tightened(a: Form, causes: Array) -> Form:
    """Narrow the ends by the affine part. Where the error alone is wider than they are, keep only the ends."""
    error = a.errors.sum(axis=0)
    radius = np.abs(a.slopes).sum(axis=0) + error
    lowest = np.fmax(np.fmax(a.lowest, -np.inf), a.centre - radius)
    highest = np.fmin(np.fmin(a.highest, np.inf), a.centre + radius)
    lowest, highest = np.minimum(lowest, highest), np.maximum(lowest, highest)  # Rounding may have crossed them.
    is_lost = ~((error <= (highest - lowest) / 2) & np.isfinite(a.centre + radius))
    if not is_lost.any():
        return a._replace(lowest=lowest, highest=highest)
    is_closed = np.isfinite(highest - lowest)
    centre = np.where(is_closed, (lowest + highest) / 2, 0.0)
    errors = np.where(is_closed, (highest - lowest) / 2, np.inf) * _shares(causes)
    return Form(
        centre=np.where(is_lost, centre, a.centre),
        slopes=np.where(is_lost, 0.0, a.slopes),
        errors=np.where(is_lost, errors, a.errors),
        lowest=lowest,
        highest=highest,
        flaw=a.flaw,
    )


@lru_cache(maxsize=64)
def _curve_tape(operation: int, exponent: float | None) -> Tape:
    """Return the function with its first two derivatives."""
    x = ca.SX.sym("x")
    value = ca.SX.unary(operation, x) if exponent is None else x**exponent
    slope = ca.jacobian(value, x)
    return Tape(ca.vertcat(value, slope, ca.jacobian(slope, x)), x, ca.SX(0, 1))


@lru_cache(maxsize=64)
def _step_tape(operation: int, count: int) -> Tape:
    x = ca.SX.sym("x", count)
    return Tape(ca.SX.unary(operation, x) if count == 1 else ca.SX.binary(operation, x[0], x[1]), x, ca.SX(0, 1))
