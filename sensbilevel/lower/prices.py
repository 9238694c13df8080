"""The leader's choice among the multipliers of one reply, where it uses them as shadow prices."""

import math

import numpy as np

from sensbilevel.certify.replies import Optimality
from sensbilevel.certify.site import Site
from sensbilevel.certify.ties.base import Ties
from sensbilevel.lower.base import BEST_FOR_LEADER, WORST_FOR_LEADER, extreme_among
from sensbilevel.lower.kinds import lower_level
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array


def best_prices(problem: Problem, x: Array, y: Array, tolerance: float, pessimistic: bool = False) -> Array:
    """Return x with the multipliers of y that the leader likes best, or least. If y has none, x stays as it is."""
    multipliers = _multiplier_set(problem, x, y, tolerance)
    if multipliers is None:
        return x
    if pessimistic:
        found = multipliers.extreme(WORST_FOR_LEADER)
    else:
        found = extreme_among(multipliers, BEST_FOR_LEADER, within_rows=True)
    if found is None or not math.isfinite(found.value):
        return multipliers.site.x
    return found.point[: len(x)]


def prices_run_off(problem: Problem, x: Array, y: Array, tolerance: float) -> bool:
    """Whether the leader can gain without bound by its choice among the multipliers, as a pivotal supplier can."""
    multipliers = _multiplier_set(problem, x, y, tolerance)
    if multipliers is None:
        return False
    has_rows = multipliers.site.statement.leader_row_count > 0
    found = multipliers.extreme(BEST_FOR_LEADER, within_rows=has_rows)
    return found is not None and found.value == math.inf


def _multiplier_set(problem: Problem, x: Array, y: Array, tolerance: float) -> Ties | None:
    """Describe the multipliers of y, with y itself held. It is None if x carries no prices or y has no multipliers."""
    point = np.append(x, y)
    if not (problem._carried.size and np.isfinite(point).all()):
        return None
    lower = lower_level(problem)
    site = Site(lower.statement, point, tolerance)
    optimality = lower.optimality(site)
    if optimality.refined is None:
        return None
    priced_x = site.point_with(optimality.refined)[: len(x)]
    priced_site = Site(lower.statement, np.append(priced_x, y), tolerance)
    return lower.optimal_set(
        priced_site, Optimality(optimality.best, True, optimality.refined), isolated=True, thorough=True
    )
