"""The curvature of SX expressions by composition rules, with signs from interval arithmetic.

An operation without a rule gives a shape of which nothing is known.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca

from sensbilevel.numerics.arrays import Array
from sensbilevel.symbolic.tape import Tape

INF = math.inf


@dataclass(slots=True, eq=False)
class Shape:
    """What is known of an expression as a function of the variables, over their box."""

    degree: float = INF  # as a polynomial; a shape of degree 0 is the number `low`
    convex: bool = False
    concave: bool = False
    low: float = -INF
    high: float = INF
    partial: bool = False  # it may be NaN on a part of the box; where it is curved, the rest is convex
    log_convex: bool = False  # its logarithm is convex, as for a sum of exponentials
    root_convex: bool = False  # its square root is convex, as for a sum of squares
    terms: tuple[tuple[float, "Shape"], ...] = ()  # it is the sum of these multiples
    factors: tuple[tuple[float, "Shape"], ...] = ()  # it is the product of these powers
    logarithm_of: "Shape | None" = None

    @property
    def affine(self) -> bool:
        return self.degree <= 1


ONE = Shape(0, True, True, 1.0, 1.0)


def expansion(shape: Shape) -> dict[Shape, float]:
    """The shape as a sum of multiples of `ONE`, of variables and of shapes that are no sums."""
    order, seen, pending = [], set(), [(shape, False)]
    while pending:
        node, finished = pending.pop()
        if finished:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            pending += [(node, True), *((term, False) for _, term in node.terms)]
    weights = {shape: 1.0}
    for node in reversed(order):  # every sum comes before its terms
        if node.terms or (node.degree == 0 and node is not ONE):
            weight = weights.pop(node)
            for factor, term in node.terms or ((node.low, ONE),):
                weights[term] = weights.get(term, 0.0) + weight * factor
    return {atom: weight for atom, weight in weights.items() if weight}


def _constant(value: float) -> Shape:
    return Shape(0, True, True, value, value, False, value >= 0, value >= 0) if math.isfinite(value) else Shape()


def _multiple(factor: float, a: Shape) -> Shape:
    ends = sorted((factor * a.low, factor * a.high)) if factor else [0.0, 0.0]
    shape = Shape(a.degree, *((a.convex, a.concave) if factor >= 0 else (a.concave, a.convex)), terms=((factor, a),))
    shape.low, shape.high = ends
    shape.log_convex, shape.root_convex = factor > 0 and a.log_convex, factor >= 0 and a.root_convex
    return shape


def _sum(a: Shape, b: Shape) -> Shape:
    total = Shape(
        max(a.degree, b.degree), a.convex and b.convex, a.concave and b.concave, a.low + b.low, a.high + b.high
    )
    total.log_convex, total.root_convex = a.log_convex and b.log_convex, a.root_convex and b.root_convex
    total.terms = (1.0, a), (1.0, b)
    return total


def _as_power(a: Shape) -> tuple[float, Shape, float]:
    """a as factor * base ** exponent, with a whole positive exponent."""
    if len(a.terms) == 1:
        factor, base, exponent = _as_power(a.terms[0][1])
        return a.terms[0][0] * factor, base, exponent
    if len(a.factors) == 1 and a.degree < INF:
        factor, base, exponent = _as_power(a.factors[0][1])
        return _raised(factor, a.factors[0][0]), base, exponent * a.factors[0][0]
    return 1.0, a, 1.0


def _product(a: Shape, b: Shape) -> Shape:
    if a.degree == 0 or b.degree == 0:
        return _multiple(a.low, b) if a.degree == 0 else _multiple(b.low, a)
    (one, base, first), (other, same, second) = _as_power(a), _as_power(b)
    if base is same:
        return _multiple(one * other, _power(base, first + second))
    corners = [u * v if u and v else 0.0 for u in (a.low, a.high) for v in (b.low, b.high)]
    product = Shape(a.degree + b.degree, False, False, min(corners), max(corners), factors=((1, a), (1, b)))
    product.convex = product.log_convex = a.log_convex and b.log_convex
    return product


def _compose(a: Shape, bend: int, trend: int, low: float, high: float) -> Shape:
    """h(a) for h convex (bend 1) or concave (-1), and rising (trend 1), falling (-1) or neither (0)."""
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
    if a.degree == 0:
        return _constant(_raised(a.low, exponent)) if a.low >= 0 or exponent % 1 == 0 else Shape()
    if exponent == 1:
        return a
    if exponent > 0 and exponent % 2 == 0:
        ends = sorted(_raised(abs(end), exponent) for end in (a.low, a.high))
        shape = _compose(a, 1, _trend(a), ends[0] if _trend(a) else 0.0, ends[1])
        shape.root_convex = shape.convex
    elif a.low >= 0 or 0 < exponent < 1:  # a root is undefined below zero
        ends = sorted(_raised(max(end, 0.0), exponent) for end in (a.low, a.high))
        shape = _compose(a, -1 if 0 < exponent < 1 else 1, 1 if exponent > 0 else -1, *ends)
        shape.convex |= a.root_convex and exponent >= 0.5
        shape.partial = a.low < 0
    else:
        shape = Shape(partial=exponent % 1 != 0)
    if exponent > 0 and exponent % 1 == 0:
        shape.degree = a.degree * exponent
    shape.factors = ((exponent, a),)
    return shape


def _exponential(a: Shape) -> Shape:
    shape = _compose(a, 1, 1, _raised(math.e, a.low) if a.low < INF else 0.0, _raised(math.e, a.high))
    shape.log_convex = shape.root_convex = a.convex
    return shape


def _general_power(a: Shape, b: Shape) -> Shape:
    if b.degree == 0:
        return _power(a, b.low)
    return _exponential(_multiple(math.log(a.low), b)) if a.degree == 0 and a.low > 0 else Shape()


def _logarithm(a: Shape) -> Shape:
    shape = _compose(a, -1, 1, *(math.log(end) if end > 0 else -INF for end in (a.low, a.high)))
    shape.convex, shape.partial, shape.logarithm_of = a.log_convex, a.low < 0, a
    return shape


def _maximum(a: Shape, b: Shape) -> Shape:
    if a.partial or b.partial:  # fmax drops a NaN, and so jumps at the edge of the domain
        return Shape()
    return Shape(INF, a.convex and b.convex, False, max(a.low, b.low), max(a.high, b.high))


def _negative(a: Shape) -> Shape:
    return _multiple(-1.0, a)


_RULES: dict[int, Callable[..., Shape]] = {
    ca.OP_ADD: _sum,
    ca.OP_SUB: lambda a, b: _sum(a, _negative(b)),
    ca.OP_NEG: _negative,
    ca.OP_TWICE: lambda a: _multiple(2.0, a),
    ca.OP_MUL: _product,
    ca.OP_DIV: lambda a, b: _product(a, _power(b, -1)),
    ca.OP_INV: lambda a: _power(a, -1),
    ca.OP_SQ: lambda a: _power(a, 2),
    ca.OP_SQRT: lambda a: _power(a, 0.5),
    ca.OP_POW: _general_power,
    ca.OP_CONSTPOW: _general_power,
    ca.OP_HYPOT: lambda a, b: _power(_sum(_power(a, 2), _power(b, 2)), 0.5),
    ca.OP_EXP: _exponential,
    ca.OP_EXPM1: lambda a: _sum(_exponential(a), _constant(-1.0)),
    ca.OP_COSH: lambda a: _compose(a, 1, _trend(a), 1.0, INF),
    ca.OP_LOG: _logarithm,
    ca.OP_LOG1P: lambda a: _logarithm(_sum(_constant(1.0), a)),
    ca.OP_FABS: lambda a: _compose(a, 1, _trend(a), 0.0, max(abs(a.low), abs(a.high))),
    ca.OP_FMAX: _maximum,
    ca.OP_FMIN: lambda a, b: _negative(_maximum(_negative(a), _negative(b))),
}


def _apply(operation: int, *arguments: Shape) -> Shape:
    shape = _RULES[operation](*arguments) if operation in _RULES else Shape()
    shape.partial |= arguments[0].partial or arguments[-1].partial if arguments else False
    return shape


def shapes(tape: Tape, p: Array, lower: Array, upper: Array) -> list[Shape]:
    """The shape of each expression on the tape at this p, over the box."""
    variables = [Shape(1, True, True, low, high) for low, high in zip(lower.tolist(), upper.tolist())]
    return tape.replay(variables, list(map(_constant, tape.numbers(p).tolist())), _constant, _apply)
