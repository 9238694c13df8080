"""A solver knows no strict inequality. These are the forms that can stand in for w . v > b.

exact     w . v >= the next multiple above b    v is whole, and the weights have a common divisor
closed    w . v >= b                            always true, but it keeps the points at which w . v = b
sliver    w . v >= b + a small margin           it leaves out the points within that margin, the sliver
"""

import math
from collections.abc import Iterable, Sequence
from fractions import Fraction
from functools import lru_cache

from sensbilevel.numerics.tolerances import FEASIBLE, ROUNDING

FINE_TOLERANCE = 1e-7  # SCIP's tolerance in a model with slivers. Below it, the LP solver prints warnings.
SLIVER = 3 * FINE_TOLERANCE  # Relative to the size of the row. SCIP could pass over a thinner one.
OVERLAP = 0.1  # Of a sliver. A closed inequality stops so far short of a jump, where rounding would decide the reply.
SHARP = 2e-3  # A sliver may be this share of the smallest term of its row. A wider one hides real decisions.
LARGEST_DENOMINATOR = 100_000  # Two weights have a common divisor if their ratio needs no larger denominator.
BIG_M_RATIO = 100  # An integer's term that is so many times another in its row is a big M, and the integer a switch.

THIN_REGIONS = f"any region of feasible points that is thinner than {SLIVER:.0e} of a constraint's size"


def next_multiple(limit: float, weights: Sequence[float]) -> float | None:
    """Return the least value above the limit that w . v can take for whole v, or None if w has no common divisor."""
    step = common_divisor(weights)
    if not step:
        return None
    rounding = FEASIBLE * min(step, 1.0) + ROUNDING * abs(limit)
    return step * (math.floor((limit + rounding) / step) + 1)


def common_divisor(weights: Sequence[float]) -> float:
    """Return the greatest number of which these nonzero weights are whole multiples, or 0 if there is none."""
    return _common_divisor(tuple(sorted(set(map(abs, weights)))))


def sliver_width(limit: float, weights: Iterable[float]) -> float:
    """Return the least excess of w . v over the limit that SCIP is sure to tell from none."""
    return SLIVER * max(abs(limit), *map(abs, weights))


def is_sharp(width: float, weights: Iterable[float]) -> bool:
    """Return whether a sliver is small beside each of these terms. Beside a big M or a penalty it is not."""
    return width <= SHARP * min(map(abs, weights))


@lru_cache(maxsize=4096)
def _common_divisor(sizes: tuple[float, ...]) -> float:
    """Return the greatest common divisor of positive numbers in ascending order, or 0 if they have none."""
    ratios = [Fraction(size / sizes[0]).limit_denominator(LARGEST_DENOMINATOR) for size in sizes]
    # An error of a few last digits is the rounding of a decimal. Any more, and the fraction only happens to be near.
    if any(abs(ratio * sizes[0] - size) > ROUNDING * size for ratio, size in zip(ratios, sizes)):
        return 0.0
    common = math.lcm(*(ratio.denominator for ratio in ratios))
    return sizes[0] / common if common <= LARGEST_DENOMINATOR**2 else 0.0
