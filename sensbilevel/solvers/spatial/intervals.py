"""Interval arithmetic on Python floats, for the operations that SCIP has. The ends of a range may be infinite."""

import math
from typing import Literal

from sensbilevel.numerics.tolerances import WHOLE

Range = tuple[float, float]  # The least and the greatest value.
Function = Literal["exp", "sin", "cos", "abs"]

INF = math.inf
EVERYTHING: Range = (-INF, INF)
OVERFLOW = 700.0  # The exponential of anything from here on is taken as infinite. Floats end at exp(709.8).


def extended_exp(value: float) -> float:
    """Return exp(value), or infinity where that would overflow."""
    return math.exp(value) if value < OVERFLOW else INF


def extended_log(value: float) -> float:
    """Return log(value), or minus infinity where the value is not positive."""
    return math.log(value) if value > 0 else -INF


def signed_power(base: float, exponent: float) -> float:
    """Return sign(base) |base|^exponent, which is infinite at a pole and on overflow."""
    try:
        return math.copysign(abs(base) ** exponent, base)
    except (OverflowError, ZeroDivisionError):
        return math.copysign(INF, base)


def magnitude(a: Range) -> float:
    """Return the largest absolute value in the range."""
    return max(abs(a[0]), abs(a[1]))


def whole_range(a: Range) -> Range:
    """Return the range from the first whole number in `a` to the last."""
    low, high = a
    if low > -INF:
        low = float(math.ceil(low - WHOLE))
    if high < INF:
        high = float(math.floor(high + WHOLE))
    return low, high


def range_product(a: Range, b: Range) -> Range:
    """Return the range of a product, in which zero times infinity is zero."""
    corners = [u * v if u and v else 0.0 for u in a for v in b]
    return min(corners), max(corners)


def range_power(a: Range, exponent: float) -> Range:
    """Return the range of a power, over the part of `a` where it is defined."""
    if exponent == 1:
        return a
    low, high = a
    if exponent % 2 == 0:
        low, high = _range_abs(a)
    elif exponent % 1:  # A fractional power needs a base that is not negative.
        low = max(0.0, low)
        high = max(0.0, high)
    if exponent > 0:
        return signed_power(low, exponent), signed_power(high, exponent)
    if low < 0 <= high:  # The range holds the pole.
        return EVERYTHING
    # Adding 0.0 turns -0.0 into 0.0, whose negative powers are +inf.
    return signed_power(high + 0.0, exponent), signed_power(low + 0.0, exponent)


def image(function: Function, a: Range) -> Range:
    """Return the range of the function's values over `a`."""
    if function == "exp":
        return extended_exp(min(a[0], OVERFLOW - 1)), extended_exp(a[1])  # The lower end must stay finite.
    if function == "abs":
        return _range_abs(a)
    return _range_wave(function, a)


def preimage(function: Function, a: Range) -> Range:
    """Return a range that holds every argument at which the function's value is in `a`."""
    if function == "exp":
        return extended_log(a[0]), extended_log(a[1])
    if function == "abs":
        return -a[1], a[1]
    return EVERYTHING


def _range_abs(a: Range) -> Range:
    low, high = a
    return max(0.0, low, -high), max(-low, high)


def _range_wave(function: Function, a: Range) -> Range:
    """The sine and the cosine are extreme at the ends of the range, or at a crest or a trough within it."""
    if not a[1] - a[0] < math.tau:
        return -1.0, 1.0
    wave = math.sin if function == "sin" else math.cos
    low, high = sorted(map(wave, a))

    # In these units crests are at the whole numbers, and troughs are halfway between them.
    first_crest = 0.25 if function == "sin" else 0.0
    first = a[0] / math.tau - first_crest
    last = a[1] / math.tau - first_crest
    if math.ceil(first - 0.5) <= last - 0.5:
        low = -1.0
    if math.ceil(first) <= last:
        high = 1.0
    return low, high
