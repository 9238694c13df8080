"""Prove convexity of SX expressions by composition rules, with signs from interval arithmetic."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import casadi as ca

from sensbilevel.numerics.arrays import Array

INF = math.inf


@dataclass(slots=True)
class Shape:
    """What is known of an expression as a function of the variables, for every parameter value in its box."""

    degree: float = INF  # as a polynomial in the variables
    convex: bool = False
    concave: bool = False
    low: float = -INF
    high: float = INF
    power_of: tuple["Shape", float] | None = None  # this is base ** exponent
    ratio_of: "Shape | None" = None  # this is a / (positive and affine)
    logarithm_of: "Shape | None" = None  # this is log(a) or the log of such a ratio, plus a constant
    log_convex: bool = False  # its logarithm is convex, as for a sum of exponentials
    root_convex: bool = False  # its square root is convex, as for a sum of squares

    @property
    def affine(self) -> bool:
        return self.convex and self.concave


def _constant(low: float = -INF, high: float = INF) -> Shape:
    return Shape(0, True, True, low, high, log_convex=low >= 0, root_convex=low >= 0)


def _negative(a: Shape) -> Shape:
    return Shape(a.degree, a.concave, a.convex, -a.high, -a.low)


def _sum(a: Shape, b: Shape) -> Shape:
    total = Shape(
        max(a.degree, b.degree), a.convex and b.convex, a.concave and b.concave, a.low + b.low, a.high + b.high
    )
    total.logarithm_of = a.logarithm_of if b.degree == 0 else b.logarithm_of if a.degree == 0 else None
    total.log_convex, total.root_convex = a.log_convex and b.log_convex, a.root_convex and b.root_convex
    return total


def _product(a: Shape, b: Shape) -> Shape:
    (base, first), (other, second) = a.power_of or (a, 1), b.power_of or (b, 1)
    if base is other:
        return _power(base, first + second)
    corners = [u * v if u and v else 0.0 for u in (a.low, a.high) for v in (b.low, b.high)]
    product = Shape(a.degree + b.degree, False, False, min(corners), max(corners))
    product.log_convex = a.log_convex and b.log_convex
    for factor, term in ((a, b), (b, a)):
        if factor.degree == 0:
            product.root_convex = factor.root_convex and term.root_convex
            product.convex = term.affine or (term.convex and factor.low >= 0) or (term.concave and factor.high <= 0)
            product.concave = term.affine or (term.concave and factor.low >= 0) or (term.convex and factor.high <= 0)
            break
        if term.logarithm_of is factor and factor.affine and factor.low >= 0:  # (relative) entropy
            product.convex = True
    return product


def _quotient(a: Shape, b: Shape) -> Shape:
    quotient = _product(a, _power(b, -1))
    return replace(quotient, ratio_of=a) if b.affine and b.low >= 0 else quotient


def _compose(a: Shape, bend: int, trend: int, low: float, high: float) -> Shape:
    """h(a) for h convex (bend 1) or concave (-1), and rising (trend 1), falling (-1) or neither (0)."""
    if a.degree == 0:
        return _constant(low, high)
    holds = a.affine or (trend != 0 and (a.convex if bend == trend else a.concave))
    return Shape(INF, holds and bend > 0, holds and bend < 0, low, high)


def _trend(a: Shape) -> int:
    return 1 if a.low >= 0 else -1 if a.high <= 0 else 0


def _raised(value: float, exponent: float) -> float:
    try:
        return float(value**exponent)
    except (OverflowError, ZeroDivisionError):
        return INF


def _power(a: Shape, exponent: float) -> Shape:
    if exponent > 0 and exponent % 2 == 0:
        ends = sorted(_raised(abs(end), exponent) for end in (a.low, a.high))
        shape = _compose(a, 1, _trend(a), ends[0] if _trend(a) else 0.0, ends[1])
        shape.root_convex = shape.convex
    elif a.low >= 0:
        ends = sorted(_raised(end, exponent) for end in (a.low, a.high))
        shape = _compose(a, -1 if 0 < exponent < 1 else 1, 1 if exponent > 0 else -1, *ends)
        shape.convex |= a.root_convex and exponent >= 0.5
    else:
        shape = _constant() if a.degree == 0 else Shape()
    if exponent > 0 and exponent % 1 == 0:
        shape.degree, shape.power_of = a.degree * exponent, (a, exponent)
    return shape


def _general_power(a: Shape, b: Shape) -> Shape:
    if b.degree == 0 and b.low == b.high:
        return _power(a, b.low)
    return _constant() if a.degree == b.degree == 0 else Shape()


def _logarithm(a: Shape) -> Shape:
    shape = _compose(a, -1, 1, -INF, INF)
    return replace(shape, convex=shape.convex or a.log_convex, logarithm_of=a.ratio_of or a)


def _maximum(a: Shape, b: Shape) -> Shape:
    low, high = max(a.low, b.low), max(a.high, b.high)
    return _constant(low, high) if a.degree == b.degree == 0 else Shape(INF, a.convex and b.convex, False, low, high)


_RULES: dict[int, Callable[..., Shape]] = {
    ca.OP_ADD: _sum,
    ca.OP_SUB: lambda a, b: _sum(a, _negative(b)),
    ca.OP_NEG: _negative,
    ca.OP_TWICE: lambda a: _product(_constant(2, 2), a),
    ca.OP_MUL: _product,
    ca.OP_DIV: _quotient,
    ca.OP_INV: lambda a: _power(a, -1),
    ca.OP_SQ: lambda a: _product(a, a),
    ca.OP_SQRT: lambda a: _power(a, 0.5),
    ca.OP_POW: _general_power,
    ca.OP_CONSTPOW: _general_power,
    ca.OP_EXP: lambda a: replace(_compose(a, 1, 1, 0.0, INF), log_convex=a.convex),
    ca.OP_LOG: _logarithm,
    ca.OP_LOG1P: lambda a: _logarithm(_sum(_constant(1, 1), a)),
    ca.OP_FABS: lambda a: _compose(a, 1, _trend(a), 0.0, max(abs(a.low), abs(a.high))),
    ca.OP_FMAX: _maximum,
    ca.OP_FMIN: lambda a, b: _negative(_maximum(_negative(a), _negative(b))),
}


def shapes(expressions: Any, v: Any, p: Any, v_box: tuple[Array, Array], p_box: tuple[Array, Array]) -> list[Shape]:
    """The shape in v of each entry of an SX column."""
    function = ca.Function("shapes", [v, p], [ca.densify(expressions)])
    found = [Shape()] * expressions.numel()
    if any(function.instruction_id(k) == ca.OP_CALL for k in range(function.n_instructions())):
        return found
    work: dict[int, Shape] = {}
    for k in range(function.n_instructions()):
        operation, inputs, outputs = (
            function.instruction_id(k),
            function.instruction_input(k),
            function.instruction_output(k),
        )
        if operation == ca.OP_OUTPUT:
            found[outputs[1]] = work[inputs[0]]
            continue
        if operation == ca.OP_CONST:
            shape = _constant(*[function.instruction_constant(k)] * 2)
        elif operation == ca.OP_INPUT:
            low, high = (float(side[inputs[1]]) for side in (v_box, p_box)[inputs[0]])
            shape = _constant(low, high) if inputs[0] else Shape(1, True, True, low, high)
        elif operation in _RULES:
            shape = _RULES[operation](*(work[i] for i in inputs))
        else:
            shape = _constant() if all(work[i].degree == 0 for i in inputs) else Shape()
        work[outputs[0]] = shape
    return found
