"""Functions of one variable, which are convex if interval arithmetic finds no negative second derivative.

The variable may be any affine expression. The terms of a sum that depend on it alone make up its curve. Curves that
differ only in their numbers, such as the costs of a network's links, are tested together.
"""

from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.symbolic.curvature import Shape
from sensbilevel.symbolic.intervals import enclose
from sensbilevel.symbolic.tape import SMOOTH, Tape, operations

MOST_STEPS = 150  # The intervals of a longer formula are too wide to prove anything.
SUBINTERVALS = 128  # The excess width of an interval shrinks with the subinterval on which it is taken.
ORDERS = 14.0  # The subintervals of an open range grow until they are e to this power, or a million, from its end.

_ENTIRE = frozenset({ca.OP_EXP, ca.OP_SIN, ca.OP_COS, ca.OP_SINH, ca.OP_COSH, ca.OP_TANH, ca.OP_ATAN, ca.OP_ERF})

Formula = tuple[Any, ...]  # an operation, followed by its operands' formulas and, for a power, by the exponent


class _NoCurve(Exception):
    """The terms are too long, or may have a kink or a pole inside the argument's range."""


def without_convex_curves(terms: dict[Shape, float]) -> dict[Shape, float]:
    """A sum without those curves that are proved convex here, and not by the composition rules already."""
    curves: dict[Shape, dict[Shape, float]] = {}
    for atom, weight in terms.items():
        if atom.inner is not None and atom.operation not in (ca.OP_FABS, ca.OP_FMAX):
            curves.setdefault(atom.inner, {})[atom] = weight

    alike: dict[Formula, list[tuple[Shape, list[float]]]] = {}
    for argument, curve in curves.items():
        is_quadratic = all(atom.degree == 2 for atom in curve)
        if is_quadratic or all(atom.is_convex_times(weight) for atom, weight in curve.items()):
            continue
        reader = _Reader(argument)
        try:
            alike.setdefault(reader.of_sum(curve), []).append((argument, reader.numbers))
        except _NoCurve:
            continue

    proved: set[Shape] = set()
    for formula, members in alike.items():
        table = np.array([[argument.low, argument.high, *numbers] for argument, numbers in members]).T
        for (argument, _), is_convex in zip(members, _are_convex(formula, table[0], table[1], table[2:])):
            if is_convex:
                proved.update(curves[argument])
    return {atom: weight for atom, weight in terms.items() if atom not in proved}


class _Reader:
    """Splits a curve into its formula and the `numbers` in it, in the order of their appearance."""

    def __init__(self, argument: Shape) -> None:
        self._argument = argument
        self._steps = 0
        self.numbers: list[float] = []

    def of_sum(self, terms: dict[Shape, float]) -> Formula:
        return (ca.OP_ADD, *((ca.OP_MUL, self._number(weight), self._of(atom)) for atom, weight in terms.items()))

    def _number(self, value: float) -> Formula:
        self.numbers.append(value)
        return (ca.OP_CONST,)

    def _of(self, shape: Shape) -> Formula:
        self._steps += 1
        if self._steps > MOST_STEPS:
            raise _NoCurve
        if shape is self._argument:
            return (ca.OP_INPUT,)
        if shape.degree == 0:
            return self._number(shape.low)
        if shape.terms:
            return (ca.OP_ADD, *((ca.OP_MUL, self._number(weight), self._of(term)) for weight, term in shape.terms))
        if len(shape.factors) == 2:
            return (ca.OP_MUL, *(self._of(factor) for _, factor in shape.factors))
        if shape.factors:
            ((exponent, base),) = shape.factors
            is_whole = exponent % 1 == 0
            if (is_whole and (exponent >= 0 or _is_negative(base))) or _is_positive(base):
                return (ca.OP_POW, self._of(base), exponent)
        elif shape.operation in _ENTIRE or (shape.operation == ca.OP_LOG and _is_positive(shape.operands[0])):
            return (shape.operation, self._of(shape.operands[0]))
        raise _NoCurve


def _is_positive(shape: Shape) -> bool:
    """Whether the shape is positive, except perhaps at an end of its argument's range."""
    return shape.low > 0 or (shape.affine and shape.low == 0 < shape.high)


def _is_negative(shape: Shape) -> bool:
    """Whether the shape is negative, except perhaps at an end of its argument's range."""
    return shape.high < 0 or (shape.affine and shape.high == 0 > shape.low)


@lru_cache(maxsize=64)
def _second_derivative(formula: Formula) -> Tape | None:
    """The formula's second derivative, with the argument and then the numbers as its variables."""
    symbols = [ca.SX.sym("argument")]

    def expression(operation: int, *operands: Any) -> Any:
        if operation == ca.OP_INPUT:
            return symbols[0]
        if operation == ca.OP_CONST:
            symbols.append(ca.SX.sym("number"))
            return symbols[-1]
        if operation == ca.OP_POW:
            return expression(*operands[0]) ** operands[1]
        values = [expression(*operand) for operand in operands]
        if operation == ca.OP_ADD:
            return sum(values)
        return values[0] * values[1] if operation == ca.OP_MUL else ca.SX.unary(operation, values[0])

    curve = expression(*formula)
    if not operations(ca.Function("curve", symbols, [curve])) <= SMOOTH:  # CasADi writes sqrt(a^2) as |a|.
        return None
    return Tape(ca.hessian(curve, symbols[0])[0], ca.vcat(symbols), ca.SX(0, 1))


def _are_convex(formula: Formula, low: Array, high: Array, numbers: Array) -> Array:
    """For each of the curves with this formula, whether it is convex between `low` and `high`."""
    tape = _second_derivative(formula)
    if tape is None:
        return np.zeros(len(low), bool)
    is_convex = _bends_up(tape, np.array([low, high]).T, numbers)
    in_doubt = ~is_convex
    if in_doubt.any():
        is_convex[in_doubt] = _bends_up(tape, _breakpoints(low[in_doubt], high[in_doubt]), numbers[:, in_doubt])
    return is_convex


def _bends_up(tape: Tape, breakpoints: Array, numbers: Array) -> Array:
    """For each row of breakpoints, whether the second derivative is nonnegative on all subintervals between them."""
    curve_count = len(breakpoints)
    subintervals = np.array([breakpoints[:, :-1].ravel(), breakpoints[:, 1:].ravel()])
    repeated = np.repeat(numbers, breakpoints.shape[1] - 1, axis=1)
    boxes = np.concatenate([subintervals[None], np.stack([repeated, repeated], axis=1)])
    with np.errstate(all="ignore"):
        ((least, greatest),) = enclose(tape, boxes, np.zeros(0))
    return ((least >= 0) & (greatest >= 0)).reshape(curve_count, -1).all(axis=1)


def _breakpoints(low: Array, high: Array) -> Array:
    """For each range, a row of points from its one end to the other. They are even, or spread out on an open side."""
    share = np.linspace(0, 1, SUBINTERVALS + 1)
    outwards = np.expm1(ORDERS * share)
    has_low = np.isfinite(low)[:, None]
    has_high = np.isfinite(high)[:, None]
    first = np.where(has_low, low[:, None], 0.0)
    last = np.where(has_high, high[:, None], 0.0)
    breakpoints = np.select(
        [has_low & has_high, has_low, has_high],
        [first + share * (last - first), first + outwards, last - outwards[::-1]],
        np.sinh(ORDERS * (2 * share - 1)),
    )
    breakpoints[:, 0] = low
    breakpoints[:, -1] = high
    return breakpoints
