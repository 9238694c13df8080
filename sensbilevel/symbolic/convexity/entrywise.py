"""The composition rules of `curvature.py`, for all nonzeros of an MX matrix at once.

These are the rules that losses over data need. What they cannot prove is left to the rules for scalars.
A change to a rule must be weighed in both files, and `tests/symbolic/test_composition_rules.py` compares them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array

INF = np.inf
NO_POLYNOMIAL = 3.0  # Any degree above two is recorded as this.

ENTRYWISE = ("degree", "low", "high", "convex", "concave", "partial", "log_convex", "log_concave", "root_convex")


@dataclass(eq=False)
class EntrywiseCurvature:
    """What is known of each nonzero of a matrix. The arrays mean what the attributes of a `Shape` do.

    Attributes:
        multiple_of: The matrix is these numbers times that one, entry by entry.
        one_plus: The matrix is 1 plus that one.
        logistic: The matrix is 1 / (1 + exp(z)) with an affine z, so 1 minus it is log-concave too.
    """

    degree: Array
    low: Array
    high: Array
    convex: Array
    concave: Array
    partial: Array
    log_convex: Array
    log_concave: Array
    root_convex: Array
    multiple_of: "tuple[Array, EntrywiseCurvature] | None" = None
    one_plus: "EntrywiseCurvature | None" = None
    logistic: bool = False

    @property
    def affine(self) -> Array:
        """Which entries are polynomials of degree at most 1."""
        return self.degree <= 1

    def is_number(self, value: float) -> bool:
        """Whether every entry is this number."""
        return bool(((self.degree == 0) & (self.low == value)).all())

    def at(self, places: Array) -> "EntrywiseCurvature":
        """The shapes of these entries."""
        return EntrywiseCurvature(**{name: getattr(self, name)[places] for name in ENTRYWISE})


def curved(low: Array, high: Array, convex: Array | bool = False, concave: Array | bool = False) -> EntrywiseCurvature:
    """Entries that are no polynomials, and of which only this is known."""
    no = np.zeros(len(low), bool)
    return EntrywiseCurvature(np.full(len(low), NO_POLYNOMIAL), low, high, no | convex, no | concave, no, no, no, no)


def unknown(count: int) -> EntrywiseCurvature:
    """Entries of which nothing is known."""
    return curved(np.full(count, -INF), np.full(count, INF))


def variables(low: Array, high: Array) -> EntrywiseCurvature:
    """Affine entries within these bounds."""
    shapes = curved(low, high, convex=True, concave=True)
    shapes.degree = np.ones(len(low))
    return shapes


def numbers(values: Array) -> EntrywiseCurvature:
    """Constant entries. Nothing is known of one that is not finite."""
    finite = np.isfinite(values)
    shapes = curved(np.where(finite, values, -INF), np.where(finite, values, INF), finite, finite)
    shapes.degree[finite] = 0
    shapes.partial = ~finite
    shapes.log_convex = shapes.log_concave = shapes.root_convex = shapes.low >= 0
    return shapes


def joined(parts: list[EntrywiseCurvature]) -> EntrywiseCurvature:
    """The entries of these matrices, one after another."""
    fields: dict[str, Any] = {name: np.concatenate([getattr(part, name) for part in parts]) for name in ENTRYWISE}
    return EntrywiseCurvature(**fields)


def _filled(value: float, like: EntrywiseCurvature) -> EntrywiseCurvature:
    return numbers(np.full(len(like.low), value))


def _chosen(condition: Array, a: EntrywiseCurvature, b: EntrywiseCurvature) -> EntrywiseCurvature:
    """The entries of a where the condition holds, and those of b elsewhere."""
    return EntrywiseCurvature(**{name: np.where(condition, getattr(a, name), getattr(b, name)) for name in ENTRYWISE})


def _times(a: Array, b: Array) -> Array:
    """The product of two ends of intervals. Zero times an infinite end is zero."""
    return np.where((a == 0) | (b == 0), 0.0, a * b)


def _is_log_concave(a: EntrywiseCurvature) -> Array:
    return a.log_concave | (a.concave & (a.low >= 0))


def multiple(factors: Array, a: EntrywiseCurvature) -> EntrywiseCurvature:
    """The entries of a, each times its own finite number."""
    rises = factors > 0
    falls = factors < 0
    ends = _times(factors, a.low), _times(factors, a.high)
    inner_factors, base = a.multiple_of or (1.0, a)
    return EntrywiseCurvature(
        a.degree,
        np.minimum(*ends),
        np.maximum(*ends),
        convex=(a.convex | ~rises) & (a.concave | ~falls),
        concave=(a.concave | ~rises) & (a.convex | ~falls),
        partial=a.partial,
        log_convex=a.log_convex & ~falls,
        log_concave=a.log_concave & ~falls,
        root_convex=a.root_convex & ~falls,
        multiple_of=(factors * inner_factors, base),
    )


def _scaled(factor: float, a: EntrywiseCurvature) -> EntrywiseCurvature:
    return multiple(np.full(len(a.low), factor), a)


def add(a: EntrywiseCurvature, b: EntrywiseCurvature) -> EntrywiseCurvature:
    """The sum, entry by entry."""
    shapes = curved(a.low + b.low, a.high + b.high, a.convex & b.convex, a.concave & b.concave)
    shapes.degree = np.maximum(a.degree, b.degree)
    shapes.partial = a.partial | b.partial
    shapes.log_convex = a.log_convex & b.log_convex
    shapes.root_convex = a.root_convex & b.root_convex
    if a.is_number(1):
        shapes.one_plus = b
    elif b.is_number(1):
        shapes.one_plus = a
    return shapes


def _difference(a: EntrywiseCurvature, b: EntrywiseCurvature) -> EntrywiseCurvature:
    if b.logistic and a.is_number(1):
        return _logistic(len(a.low))  # 1 - 1 / (1 + exp(z)) is 1 / (1 + exp(-z)).
    return add(a, _scaled(-1.0, b))


def product(a: EntrywiseCurvature, b: EntrywiseCurvature) -> EntrywiseCurvature:
    """The product, entry by entry."""
    a_is_number = a.degree == 0
    b_is_number = b.degree == 0
    if a_is_number.all():
        return multiple(a.low, b)
    if b_is_number.all():
        return multiple(b.low, a)
    a_factors, a_base = a.multiple_of or (np.ones(len(a.low)), a)
    b_factors, b_base = b.multiple_of or (np.ones(len(b.low)), b)
    if a_base is b_base:
        return multiple(a_factors * b_factors, power(a_base, 2))

    corners = [_times(u, v) for u in (a.low, a.high) for v in (b.low, b.high)]
    is_log_convex = a.log_convex & b.log_convex
    shapes = curved(np.min(corners, axis=0), np.max(corners, axis=0), convex=is_log_convex)
    shapes.degree = np.minimum(a.degree + b.degree, NO_POLYNOMIAL)
    shapes.log_convex = is_log_convex
    shapes.log_concave = _is_log_concave(a) & _is_log_concave(b)
    for is_number, number, other in ((a_is_number, a, b), (b_is_number, b, a)):
        if is_number.any():
            shapes = _chosen(is_number, multiple(number.low, other), shapes)
    return shapes


def _quotient(a: EntrywiseCurvature, b: EntrywiseCurvature) -> EntrywiseCurvature:
    if _is_one_plus_exponential(b) and (a is b.one_plus or a.is_number(1)):
        return _logistic(len(a.low))
    return product(a, power(b, -1))


def _inverse(a: EntrywiseCurvature) -> EntrywiseCurvature:
    return _logistic(len(a.low)) if _is_one_plus_exponential(a) else power(a, -1)


def _is_one_plus_exponential(a: EntrywiseCurvature) -> bool:
    return a.one_plus is not None and bool((a.one_plus.log_convex & a.one_plus.log_concave).all())


def _logistic(count: int) -> EntrywiseCurvature:
    shapes = curved(np.zeros(count), np.ones(count))
    shapes.log_concave = np.ones(count, bool)
    shapes.logistic = True
    return shapes


def _even(a: EntrywiseCurvature, function: Callable[[Array], Array]) -> EntrywiseCurvature:
    """h(a) for a convex h that is the same at a and -a."""
    nearest = np.maximum(np.maximum(a.low, -a.high), 0)
    farthest = np.maximum(-a.low, a.high)
    is_convex = a.affine | (a.convex & (a.low >= 0)) | (a.concave & (a.high <= 0))
    return curved(function(nearest), function(farthest), is_convex)


def magnitude(a: EntrywiseCurvature) -> EntrywiseCurvature:
    """The absolute value, entry by entry."""
    return _even(a, np.abs)


def power(a: EntrywiseCurvature, exponent: float) -> EntrywiseCurvature:
    """Each entry to this power."""
    if exponent == 1:
        return a
    # The inverse of a zero is infinite, with the sign of that zero.
    is_nonnegative = (a.low >= 0) & ((a.high > 0) | (exponent > 0))
    if exponent > 0 and exponent % 2 == 0:
        shapes = _even(a, lambda end: end**exponent)
        shapes.root_convex = shapes.convex
    else:
        is_root = 0 < exponent < 1
        has_rule = is_nonnegative | is_root  # A root is undefined below zero.
        ends = np.abs(np.maximum([a.low, a.high], 0)) ** exponent
        shapes = curved(np.where(has_rule, ends.min(axis=0), -INF), np.where(has_rule, ends.max(axis=0), INF))
        if is_root:
            shapes.concave = a.concave
            shapes.convex = a.root_convex & (exponent >= 0.5)
        else:
            shapes.convex = is_nonnegative & (a.convex if exponent > 0 else a.concave)
        shapes.partial = ~is_nonnegative & ((exponent % 1 != 0) | (a.low == a.high))
    shapes.log_convex = is_nonnegative & (a.log_convex if exponent > 0 else _is_log_concave(a))
    shapes.log_concave = is_nonnegative & (_is_log_concave(a) if exponent > 0 else a.log_convex)
    shapes.convex = shapes.convex | shapes.log_convex
    if exponent == 2:
        shapes.degree = np.minimum(2 * a.degree, NO_POLYNOMIAL)
    is_number = a.degree == 0
    return _chosen(is_number, numbers(a.low**exponent), shapes) if is_number.any() else shapes


def _general_power(a: EntrywiseCurvature, b: EntrywiseCurvature) -> EntrywiseCurvature:
    if b.is_number(b.low[0]):
        return power(a, float(b.low[0]))
    if ((a.degree == 0) & (a.low > 0)).all():
        return exponential(multiple(np.log(a.low), b))
    return unknown(len(a.low))


def exponential(a: EntrywiseCurvature) -> EntrywiseCurvature:
    """The exponential, entry by entry."""
    shapes = curved(np.exp(np.minimum(a.low, np.log(np.finfo(float).max) - 1)), np.exp(a.high), a.convex)
    shapes.log_convex = shapes.root_convex = a.convex
    shapes.log_concave = a.concave
    return shapes


def logarithm(a: EntrywiseCurvature) -> EntrywiseCurvature:
    """The logarithm, entry by entry."""
    low, high = np.log(np.maximum([a.low, a.high], 0))
    shapes = curved(low, high, convex=a.log_convex, concave=a.concave | a.log_concave)
    shapes.partial = a.low < 0
    return shapes


def _hyperbolic_cosine(a: EntrywiseCurvature) -> EntrywiseCurvature:
    shapes = _even(a, np.cosh)
    shapes.log_convex = a.affine
    return shapes


def _maximum(a: EntrywiseCurvature, b: EntrywiseCurvature) -> EntrywiseCurvature:
    shapes = curved(np.maximum(a.low, b.low), np.maximum(a.high, b.high), a.convex & b.convex)
    return _chosen(a.partial | b.partial, unknown(len(a.low)), shapes)  # fmax drops a NaN, and so jumps.


RULES: dict[int, Callable[..., EntrywiseCurvature]] = {
    ca.OP_ADD: add,
    ca.OP_SUB: _difference,
    ca.OP_NEG: lambda a: _scaled(-1.0, a),
    ca.OP_TWICE: lambda a: _scaled(2.0, a),
    ca.OP_MUL: product,
    ca.OP_DIV: _quotient,
    ca.OP_INV: _inverse,
    ca.OP_SQ: lambda a: power(a, 2),
    ca.OP_SQRT: lambda a: power(a, 0.5),
    ca.OP_POW: _general_power,
    ca.OP_CONSTPOW: _general_power,
    ca.OP_HYPOT: lambda a, b: power(add(power(a, 2), power(b, 2)), 0.5),
    ca.OP_EXP: exponential,
    ca.OP_EXPM1: lambda a: add(exponential(a), _filled(-1.0, a)),
    ca.OP_COSH: _hyperbolic_cosine,
    ca.OP_LOG: logarithm,
    ca.OP_LOG1P: lambda a: logarithm(add(_filled(1.0, a), a)),
    ca.OP_FABS: magnitude,
    ca.OP_FMAX: _maximum,
    ca.OP_FMIN: lambda a, b: _scaled(-1.0, _maximum(_scaled(-1.0, a), _scaled(-1.0, b))),
}


def linear_image(
    a: EntrywiseCurvature, of_positive: Callable[[Array], Array], of_negative: Callable[[Array], Array]
) -> EntrywiseCurvature:
    """The shapes of (P - N) a. The two functions multiply a vector by P and by N, which have no negative entry."""
    count = len(of_positive(np.zeros(len(a.low))))

    def reached(by_positive: Array, by_negative: Array) -> Array:
        """Which results have a positive weight on one of the first entries, or a negative one on one of the second."""
        found = np.zeros(count, bool)
        for times, entries in ((of_positive, by_positive), (of_negative, by_negative)):
            if entries.any():
                found |= times(1.0 * entries) > 0
        return found

    def end(own: Array, opposite: Array, infinity: float) -> Array:
        finite_part = of_positive(np.where(np.isfinite(own), own, 0.0))
        finite_part = finite_part - of_negative(np.where(np.isfinite(opposite), opposite, 0.0))
        return np.where(reached(~np.isfinite(own), ~np.isfinite(opposite)), infinity, finite_part)

    everywhere = np.ones(len(a.low), bool)
    shapes = curved(end(a.low, a.high, -INF), end(a.high, a.low, INF))
    shapes.convex = ~reached(~a.convex, ~a.concave)
    shapes.concave = ~reached(~a.concave, ~a.convex)
    shapes.degree = 1.0 + reached(a.degree > 1, a.degree > 1) + reached(a.degree > 2, a.degree > 2)
    shapes.partial = np.full(count, a.partial.any())  # Even a weight of zero passes a NaN on.
    if a.log_convex.any():
        shapes.log_convex = ~reached(~a.log_convex, everywhere)
    if a.root_convex.any():
        shapes.root_convex = ~reached(~a.root_convex, everywhere)
    return shapes


def total(a: EntrywiseCurvature) -> EntrywiseCurvature:
    """The sum of all entries."""
    return linear_image(a, lambda entries: entries.sum(keepdims=True), lambda entries: np.zeros(1))


def largest(a: EntrywiseCurvature) -> EntrywiseCurvature:
    """The largest of all entries."""
    if a.partial.any():
        return unknown(1)
    return curved(a.low.max(keepdims=True), a.high.max(keepdims=True), convex=bool(a.convex.all()))


def smallest(a: EntrywiseCurvature) -> EntrywiseCurvature:
    """The smallest of all entries."""
    return _scaled(-1.0, largest(_scaled(-1.0, a)))


def _largest_magnitude(a: EntrywiseCurvature) -> EntrywiseCurvature:
    return unknown(1) if a.partial.any() else largest(magnitude(a))


REDUCTIONS: dict[int, Callable[[EntrywiseCurvature], EntrywiseCurvature]] = {
    ca.OP_LOGSUMEXP: lambda a: logarithm(total(exponential(a))),
    ca.OP_NORMF: lambda a: power(total(power(a, 2)), 0.5),
    ca.OP_NORM1: lambda a: total(magnitude(a)),
    ca.OP_NORMINF: _largest_magnitude,
    ca.OP_MMAX: largest,
    ca.OP_MMIN: smallest,
}
