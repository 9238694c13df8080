"""A solver knows no strict inequality. This is the one that stands in for it."""

import math
from collections.abc import Sequence
from fractions import Fraction
from functools import lru_cache

from sensbilevel.numerics.tolerances import EXACT, FEASIBLE, ROUNDING

SLIVER = 5e-6  # relative to the row: five times SCIP's tolerance
SHARP = 2e-3  # of the smallest term
DENOMINATOR = 100_000


def least_above(limit: float, weights: Sequence[float], whole: bool) -> float:
    """The least value of a weighted sum that counts as more than the limit.

    If its terms are `whole` numbers and the weights have a common divisor, that is the next multiple, and nothing is
    lost. Otherwise a sliver is.
    """
    if whole and (step := _step(limit, weights)):
        return step * (math.floor((limit + FEASIBLE * min(step, 1.0) + ROUNDING * abs(limit)) / step) + 1)
    return limit + _sliver(limit, weights)


def has_steps(limit: float, weights: Sequence[float]) -> bool:
    """Whether `least_above` loses nothing on whole numbers."""
    return _step(limit, weights) > 0


def is_sharp(limit: float, weights: Sequence[float], whole: bool) -> bool:
    """Whether what `least_above` loses is small beside every term. Beside a penalty it is not, and then a bound that
    rests on it proves nothing."""
    return _sliver(limit, weights) <= SHARP * min(map(abs, weights)) or (whole and has_steps(limit, weights))


def _sliver(limit: float, weights: Sequence[float]) -> float:
    return SLIVER * max(*map(abs, weights), abs(limit))


def _step(limit: float, weights: Sequence[float]) -> float:
    """The weights' common divisor if it is wider than the sliver, and otherwise 0."""
    step = _divisor(tuple(sorted(set(map(abs, weights)))))
    return step if step > _sliver(limit, weights) else 0.0


@lru_cache(maxsize=4096)
def _divisor(sizes: tuple[float, ...]) -> float:
    """The greatest common one, or 0."""
    ratios = [Fraction(size / sizes[0]).limit_denominator(DENOMINATOR) for size in sizes]
    if any(abs(ratio * sizes[0] - size) > EXACT * size for ratio, size in zip(ratios, sizes)):
        return 0.0
    common = math.lcm(*(ratio.denominator for ratio in ratios))
    return sizes[0] / common if common <= DENOMINATOR**2 else 0.0
