"""The curvature of SX expressions by composition rules, with signs from interval arithmetic.

An operation without a rule gives a shape of which nothing is known. `convexity/entrywise.py` has most of these rules
again, for whole MX matrices.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca

from sensbilevel.numerics.arrays import Array
from sensbilevel.symbolic.tape import Replay, Tape

INF = math.inf


@dataclass(slots=True, eq=False)
class Shape:
    """What is known of an expression as a function of the variables, over their box.

    Attributes:
        degree: Its degree as a polynomial. A shape of degree 0 is the number `low`.
        low, high: Bounds on its values.
        partial: It may be NaN on a part of the box. If it is marked convex or concave, its domain within the box
            is a convex set.
        log_convex: Its logarithm is convex, as for a sum of exponentials.
        log_concave: It is nonnegative and its logarithm is concave, as for a logistic function.
        root_convex: Its square root is convex, as for a sum of squares.
        terms: It is the sum of these multiples (factor, shape).
        factors: It is the product of these powers (exponent, shape).
        operation, operands: If it is neither a sum nor a product, it is this operation on these shapes.
        inner: It is a function of this one affine shape. See `argument`.
        trend: As a function of its `argument`, it never falls (1), never rises (-1), or may do both (0).
        place: It is the variable with this index.
    """

    degree: float = INF
    convex: bool = False
    concave: bool = False
    low: float = -INF
    high: float = INF
    partial: bool = False
    log_convex: bool = False
    log_concave: bool = False
    root_convex: bool = False
    terms: tuple[tuple[float, "Shape"], ...] = ()
    factors: tuple[tuple[float, "Shape"], ...] = ()
    operation: int | None = None
    operands: tuple["Shape", ...] = ()
    inner: "Shape | None" = None
    trend: int = 1
    place: int | None = None

    @property
    def affine(self) -> bool:
        """Whether it is a polynomial of degree at most 1."""
        return self.degree <= 1

    @property
    def argument(self) -> "Shape | None":
        """The one affine shape through which it depends on the variables, if there is one. That may be itself."""
        if self.inner is None and self.degree == 1:
            return self
        return self.inner

    def is_convex_times(self, weight: float) -> bool:
        """Whether the rules show this nonzero multiple of it to be convex."""
        return self.convex if weight > 0 else self.concave


ONE = Shape(0, convex=True, concave=True, low=1.0, high=1.0)


def expansion(shape: Shape) -> dict[Shape, float]:
    """The shape as a sum of multiples of `ONE`, of variables and of shapes that are no sums."""
    order = []  # Every sum comes after its terms.
    seen = set()
    pending = [(shape, False)]
    while pending:
        node, finished = pending.pop()
        if finished:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            pending += [(node, True), *((term, False) for _, term in node.terms)]
    weights = {shape: 1.0}
    for node in reversed(order):
        if node.terms or (node.degree == 0 and node is not ONE):
            weight = weights.pop(node)
            for factor, term in node.terms or ((node.low, ONE),):
                weights[term] = weights.get(term, 0.0) + weight * factor
    return {atom: weight for atom, weight in weights.items() if weight}


def _constant(value: float) -> Shape:
    if not math.isfinite(value):
        return Shape(partial=True)
    shape = Shape(0, convex=True, concave=True, low=value, high=value)
    shape.log_convex = shape.log_concave = shape.root_convex = value >= 0
    return shape


def _shared_argument(a: Shape, b: Shape) -> Shape | None:
    """The one affine shape of which both are functions, if there is one."""
    if a.degree == 0:
        return b.argument
    argument = a.argument
    return argument if b.degree == 0 or argument is b.argument else None


def _shared_trend(a: Shape, b: Shape) -> int:
    """The trend that two functions of one argument have in common."""
    if a.degree == 0:
        return b.trend
    return a.trend if b.degree == 0 or a.trend == b.trend else 0


def _is_log_concave(a: Shape) -> bool:
    return a.log_concave or (a.concave and a.low >= 0)


def _multiple(factor: float, a: Shape) -> Shape:
    low, high = sorted((factor * a.low, factor * a.high)) if factor else (0.0, 0.0)
    return Shape(
        a.degree,
        convex=a.convex if factor >= 0 else a.concave,
        concave=a.concave if factor >= 0 else a.convex,
        low=low,
        high=high,
        partial=a.partial,
        log_convex=factor > 0 and a.log_convex,
        log_concave=factor > 0 and a.log_concave,
        root_convex=factor >= 0 and a.root_convex,
        terms=((factor, a),),
        inner=a.argument,
        trend=a.trend if factor >= 0 else -a.trend,
    )


def _sum(a: Shape, b: Shape) -> Shape:
    argument = _shared_argument(a, b)
    return Shape(
        max(a.degree, b.degree),
        convex=a.convex and b.convex,
        concave=a.concave and b.concave,
        low=a.low + b.low,
        high=a.high + b.high,
        log_convex=a.log_convex and b.log_convex,
        root_convex=a.root_convex and b.root_convex,
        terms=((1.0, a), (1.0, b)),
        inner=argument,
        trend=1 if argument is None else _shared_trend(a, b),
    )


def _as_power(a: Shape) -> tuple[float, Shape, float]:
    """The shape as factor * base ** exponent, with a whole positive exponent unless the base is nonnegative."""
    if len(a.terms) == 1:
        factor, base, exponent = _as_power(a.terms[0][1])
        return a.terms[0][0] * factor, base, exponent
    if len(a.factors) == 1:
        ((outer, inner),) = a.factors
        factor, base, exponent = _as_power(inner)
        if a.degree < INF or (factor > 0 and base.low >= 0):
            return _raised(factor, outer), base, exponent * outer
    return 1.0, a, 1.0


def _product(a: Shape, b: Shape) -> Shape:
    if a.degree == 0 or b.degree == 0:
        return _multiple(a.low, b) if a.degree == 0 else _multiple(b.low, a)
    a_factor, a_base, a_exponent = _as_power(a)
    b_factor, b_base, b_exponent = _as_power(b)
    if a_base is b_base:
        return _multiple(a_factor * b_factor, _power(a_base, a_exponent + b_exponent))
    # Zero times an infinite end is zero.
    corners = [u * v if u and v else 0.0 for u in (a.low, a.high) for v in (b.low, b.high)]
    is_log_convex = a.log_convex and b.log_convex
    argument = _shared_argument(a, b)
    trend = _shared_trend(a, b) if argument is not None and a.low >= 0 and b.low >= 0 else 0
    return Shape(
        a.degree + b.degree,
        convex=is_log_convex or (trend != 0 and a.convex and b.convex),  # No term of a''b + 2a'b' + ab'' is negative.
        low=min(corners),
        high=max(corners),
        log_convex=is_log_convex,
        log_concave=_is_log_concave(a) and _is_log_concave(b),
        factors=((1, a), (1, b)),
        inner=argument,
        trend=trend,
    )


def _quotient(a: Shape, b: Shape) -> Shape:
    """a / b. If both are affine in one argument, as in y / (K + y), that is a number plus a multiple of 1 / b."""
    inverse = _power(b, -1)
    plain = _product(a, inverse)
    if not (a.degree == b.degree == 1 and a.argument is b.argument):
        return plain
    numerator = expansion(a)
    denominator = expansion(b)
    variable = next((atom for atom in denominator if atom is not ONE), None)
    if variable is None:
        return plain
    ratio = numerator.get(variable, 0.0) / denominator[variable]
    remainder = numerator.get(ONE, 0.0) - ratio * denominator.get(ONE, 0.0)
    bend = _multiple(remainder, inverse)
    plain.convex = bend.convex
    plain.concave = bend.concave
    plain.trend = bend.trend
    return plain


def _compose(a: Shape, bend: int, trend: int, low: float, high: float) -> Shape:
    """The shape of h(a), whose values lie between `low` and `high`.

    h is convex (bend 1) or concave (-1), and it is rising (trend 1), falling (-1) or neither (0). The composition
    bends as h does if a is affine, if h rises and a bends as h does, or if h falls and a bends the other way.
    """
    holds = a.affine or (trend != 0 and (a.convex if bend == trend else a.concave))
    return Shape(INF, holds and bend > 0, holds and bend < 0, low, high, inner=a.argument, trend=trend * a.trend)


def _trend(a: Shape) -> int:
    """The trend of an even convex function, such as a square, over the values of a."""
    if a.low >= 0:
        return 1
    return -1 if a.high <= 0 else 0


def _raised(value: float, exponent: float) -> float:
    """The power, which is infinite where Python would raise."""
    try:
        return float(value**exponent)
    except (OverflowError, ZeroDivisionError):
        return INF


def _power(a: Shape, exponent: float) -> Shape:
    if a.degree == 0:
        return _constant(_raised(a.low, exponent)) if a.low >= 0 or exponent % 1 == 0 else Shape(partial=True)
    if exponent == 1:
        return a
    if exponent < 0 and a.low == a.high == 0:  # A zero of either sign has an infinite inverse of that sign.
        return Shape(partial=True)
    if exponent > 0 and exponent % 2 == 0:
        ends = sorted(_raised(abs(end), exponent) for end in (a.low, a.high))
        shape = _compose(a, 1, _trend(a), ends[0] if _trend(a) else 0.0, ends[1])
        shape.root_convex = shape.convex
    elif a.low >= 0 or 0 < exponent < 1:  # a root is undefined below zero
        ends = sorted(_raised(max(end, 0.0), exponent) for end in (a.low, a.high))
        bend = -1 if 0 < exponent < 1 else 1
        trend = 1 if exponent > 0 else -1
        shape = _compose(a, bend, trend, *ends)
        shape.convex |= a.root_convex and exponent >= 0.5
        shape.partial = a.low < 0
    else:
        shape = Shape(partial=exponent % 1 != 0, inner=a.argument, trend=0)
    if a.low >= 0:  # The logarithm of the power is a multiple of that of a.
        shape.log_convex = a.log_convex if exponent > 0 else _is_log_concave(a)
        shape.log_concave = _is_log_concave(a) if exponent > 0 else a.log_convex
        shape.convex |= shape.log_convex
    if exponent > 0 and exponent % 1 == 0:
        shape.degree = a.degree * exponent
    shape.factors = ((exponent, a),)
    return shape


def _exponential(a: Shape) -> Shape:
    shape = _compose(a, 1, 1, _raised(math.e, a.low) if a.low < INF else 0.0, _raised(math.e, a.high))
    shape.log_convex = shape.root_convex = a.convex
    shape.log_concave = a.concave
    shape.operation = ca.OP_EXP
    shape.operands = (a,)
    return shape


def _hyperbolic_cosine(a: Shape) -> Shape:
    shape = _compose(a, 1, _trend(a), 1.0, INF)
    shape.log_convex = a.affine
    return shape


def _general_power(a: Shape, b: Shape) -> Shape:
    if b.degree == 0:
        return _power(a, b.low)
    return _exponential(_multiple(math.log(a.low), b)) if a.degree == 0 and a.low > 0 else Shape()


def _logarithm(a: Shape) -> Shape:
    shape = _compose(a, -1, 1, *(math.log(end) if end > 0 else -INF for end in (a.low, a.high)))
    shape.convex = a.log_convex
    shape.concave = shape.concave or a.log_concave or _is_complement(a)
    shape.partial = a.low < 0
    shape.operation = ca.OP_LOG
    shape.operands = (a,)
    return shape


def _is_complement(a: Shape) -> bool:
    """Whether a = c + w n / d is log-concave because c d + w n cancels to one term, as in 1 - 1 / (1 + exp(z))."""
    if len(a.terms) != 2 or all(term.degree for _, term in a.terms):
        return False
    weights = expansion(a)
    offset = weights.pop(ONE, 0.0)
    if len(weights) != 1:
        return False
    ((fraction, weight),) = weights.items()
    numerator = ONE
    if len(fraction.factors) == 2:
        numerator = fraction.factors[0][1]
        fraction = fraction.factors[1][1]
    if [exponent for exponent, _ in fraction.factors] != [-1]:
        return False
    denominator = fraction.factors[0][1]
    combined = expansion(Shape(terms=((offset, denominator), (weight, numerator))))
    if len(combined) != 1 or not denominator.log_convex:
        return False
    ((atom, share),) = combined.items()
    return share > 0 and _is_log_concave(atom)


def _maximum(a: Shape, b: Shape) -> Shape:
    if a.partial or b.partial:  # fmax drops a NaN, and so jumps at the edge of the domain
        return Shape()
    shape = Shape(INF, a.convex and b.convex, False, max(a.low, b.low), max(a.high, b.high))
    shape.operation = ca.OP_FMAX
    shape.operands = (a, b)
    shape.inner = _shared_argument(a, b)
    shape.trend = _shared_trend(a, b)
    return shape


def _negative(a: Shape) -> Shape:
    return _multiple(-1.0, a)


_RULES: dict[int, Callable[..., Shape]] = {
    ca.OP_ADD: _sum,
    ca.OP_SUB: lambda a, b: _sum(a, _negative(b)),
    ca.OP_NEG: _negative,
    ca.OP_TWICE: lambda a: _multiple(2.0, a),
    ca.OP_MUL: _product,
    ca.OP_DIV: _quotient,
    ca.OP_INV: lambda a: _power(a, -1),
    ca.OP_SQ: lambda a: _power(a, 2),
    ca.OP_SQRT: lambda a: _power(a, 0.5),
    ca.OP_POW: _general_power,
    ca.OP_CONSTPOW: _general_power,
    ca.OP_HYPOT: lambda a, b: _power(_sum(_power(a, 2), _power(b, 2)), 0.5),
    ca.OP_EXP: _exponential,
    ca.OP_EXPM1: lambda a: _sum(_exponential(a), _constant(-1.0)),
    ca.OP_COSH: _hyperbolic_cosine,
    ca.OP_LOG: _logarithm,
    ca.OP_LOG1P: lambda a: _logarithm(_sum(_constant(1.0), a)),
    ca.OP_FABS: lambda a: _compose(a, 1, _trend(a), 0.0, max(abs(a.low), abs(a.high))),
    ca.OP_FMAX: _maximum,
    ca.OP_FMIN: lambda a, b: _negative(_maximum(_negative(a), _negative(b))),
}


def _apply(operation: int, *operands: Shape) -> Shape:
    if not operands:
        return Shape()
    if operation in _RULES:
        shape = _RULES[operation](*operands)
    else:
        shape = Shape(inner=operands[0].argument if len(operands) == 1 else None, trend=0)
    if not (shape.affine or shape.terms or shape.factors or shape.operands):
        shape.operation = operation
        shape.operands = operands
    shape.partial |= operands[0].partial or operands[-1].partial
    return shape


def shapes_over(tape: Tape, lower: Array, upper: Array) -> Replay[Shape]:
    """The function from p to the shape of each expression on the tape, over this box."""

    def variable(place: int) -> Shape:
        return Shape(1, convex=True, concave=True, low=float(lower[place]), high=float(upper[place]), place=place)

    return Replay(tape, variable, _constant, _apply)


def shapes(tape: Tape, p: Array, lower: Array, upper: Array) -> list[Shape]:
    """The shape of each expression on the tape at this p, over the box."""
    return shapes_over(tape, lower, upper)(p)
