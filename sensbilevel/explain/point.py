"""A result as the point at which the leader's functions are evaluated."""

import numpy as np

from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.results.result import Result


def used_prices(problem: Problem, result: Result) -> Array:
    """Return those of the follower's multipliers that the leader uses as shadow prices."""
    multipliers = result.follower_multipliers
    return np.append(multipliers.inequalities, multipliers.equalities)[problem.priced]


def point_of(problem: Problem, result: Result) -> Array:
    """Return x, the shadow prices that the leader uses, and y, as one vector."""
    return np.concatenate([result.x, used_prices(problem, result), result.y])
