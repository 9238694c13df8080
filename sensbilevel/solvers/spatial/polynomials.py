"""Sums of products of powers, over numbered atoms; and the arithmetic of their ranges."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from sensbilevel.numerics.tolerances import EXACT, WHOLE

Monomial = tuple[tuple[int, float], ...]  # atoms with their exponents, in order; () is the number 1
Sum = dict[Monomial, float]  # never changed once it is made
Range = tuple[float, float]
Label = int | str  # of a row: its place in the problem, or words for it; "" if it has neither

INF = math.inf
EVERYTHING: Range = (-INF, INF)


class Row(NamedTuple):
    """lower <= body <= upper. `label` is for messages."""

    body: Sum
    lower: float
    upper: float
    label: Label = ""


def constant(value: float) -> Sum:
    return {(): value} if value else {}


def single(atom: int, exponent: float = 1.0) -> Sum:
    return {((atom, exponent),): 1.0}


def is_constant(a: Sum) -> bool:
    return len(a) == (() in a)


def is_linear(monomial: Monomial) -> bool:
    return len(monomial) == 1 and monomial[0][1] == 1


def atoms_in(a: Sum) -> set[int]:
    return {atom for monomial in a for atom, _ in monomial}


def size_of(a: Sum) -> float:
    """The largest coefficient, which is the size of the largest term if the atoms are of order one."""
    return max(map(abs, a.values()), default=0.0)


def multiple(factor: float, a: Sum) -> Sum:
    return {monomial: factor * weight for monomial, weight in a.items()} if factor else {}


def total(terms: Iterable[tuple[float, Sum]], start: Sum | None = None) -> Sum:
    """The sum of multiples. What rounding leaves of terms that cancel is dropped."""
    found = dict(start or {})
    for factor, a in terms:
        for monomial, weight in a.items():
            new = found.get(monomial, 0.0) + factor * weight
            if abs(new) <= EXACT * abs(factor * weight) < INF:
                found.pop(monomial, None)
            else:
                found[monomial] = new
    return found


def plus(a: Sum, b: Sum, factor: float = 1.0) -> Sum:
    return total([(factor, b)], a)


def _joined(first: Monomial, second: Monomial) -> Monomial:
    exponents = dict(first)
    for atom, exponent in second:
        exponents[atom] = exponents.get(atom, 0.0) + exponent
    return tuple(sorted(factor for factor in exponents.items() if factor[1]))


def expanded(a: Sum, b: Sum) -> Sum:
    """The product, multiplied out."""
    return total((weight, {_joined(one, other): value for other, value in b.items()}) for one, weight in a.items())


def whole_range(a: Range) -> Range:
    """From the first whole number in it to the last."""
    low, high = a
    return float(math.ceil(low - WHOLE)) if low > -INF else low, float(math.floor(high + WHOLE)) if high < INF else high


def range_product(a: Range, b: Range) -> Range:
    corners = [u * v if u and v else 0.0 for u in a for v in b]
    return min(corners), max(corners)


def raised(base: float, exponent: float) -> float:
    """The power of |base|, with the sign of base."""
    try:
        return math.copysign(abs(base) ** exponent, base)
    except (OverflowError, ZeroDivisionError):
        return math.copysign(INF, base)


def range_power(a: Range, exponent: float) -> Range:
    """Over the part of the range where the power is defined."""
    if exponent == 1:
        return a
    low, high = a
    if exponent % 2 == 0:
        low, high = max(0.0, low, -high), max(-low, high)
    elif exponent % 1:
        low, high = max(0.0, low), max(0.0, high)
    if exponent > 0:
        return raised(low, exponent), raised(high, exponent)
    return EVERYTHING if low < 0 <= high else (raised(high + 0.0, exponent), raised(low + 0.0, exponent))
