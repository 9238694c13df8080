"""How far one specification must give for all the others to hold."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from sensbilevel.explain.conflict.reformulations import elastic_problems
from sensbilevel.explain.conflict.specifications import Specification, violations
from sensbilevel.explain.conflict.trials import Trials, is_proved
from sensbilevel.results.result import Result

UNITS_PER_ESTIMATE = 1024  # A gap is relative only above 1, so the unit of a violation is far below its estimate.
MOST_UNITS_TRIED = 3  # A violation that falls below so many units in turn is rounding error.


class Loosening(NamedTuple):
    """The least violation of one specification that was found among the points that meet all others.

    Attributes:
        amount: In the specification's own units. It is inf if there is no such point, and NaN if nothing is known.
        is_proved: Whether a bound shows that no less will do.
        result: The point.
    """

    amount: float
    is_proved: bool = False
    result: Result | None = None


UNKNOWN = Loosening(math.nan)


def least_loosening(
    trials: Trials, everything: Sequence[Specification], elastic: Specification, start: Result
) -> Loosening:
    """Minimise the violation of `elastic` under all other specifications. `start` is a point that violates it."""
    others = [one for one in everything if one != elastic]
    estimate = abs(violations(trials.problem, start, [elastic])[elastic].amount) or 1.0
    found = UNKNOWN
    for _ in range(MOST_UNITS_TRIED):
        unit = estimate / UNITS_PER_ESTIMATE
        latest = _minimised(trials, others, elastic, unit, start)
        if found.result is not None and latest.result is None:  # The point that is known stands, without a bound.
            return found._replace(is_proved=False)
        found = latest
        if found.result is None or not 0 < found.amount < unit:
            return found
        estimate = found.amount
        start = found.result
    return found._replace(is_proved=False)


def _minimised(
    trials: Trials, others: Sequence[Specification], elastic: Specification, unit: float, start: Result
) -> Loosening:
    least = Loosening(math.inf)
    has_bounds = True
    for problem in elastic_problems(trials.problem, others, elastic, unit, trials.pessimistic):
        result = trials.solve_if_supported(problem, enough=0.0, start=start)
        if result is None:
            return UNKNOWN
        has_bounds &= is_proved(result)
        if result.certificate.feasible and result.objective * unit < least.amount:
            least = Loosening(max(result.objective * unit, 0.0), result=result)
    return least._replace(is_proved=has_bounds)
