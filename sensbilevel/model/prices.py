"""A problem whose leader uses shadow prices, in the form that the solvers work on.

Where the multipliers are not unique the leader picks among them, so they are entries of x, after the user's own. That
they belong to the reply is one more condition of feasibility, beside the reply's optimality.
"""

from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np

from sensbilevel.model.compiled.levels import Levels
from sensbilevel.model.labels import Labels, Names
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array, frozen
from sensbilevel.symbolic.coefficients import compiled

_carrying: WeakKeyDictionary[Problem, Problem] = WeakKeyDictionary()


def carrying_prices(problem: Problem) -> Problem:
    """The problem in which x ends with the multipliers that the leader uses. Without prices it is the same one."""
    if not problem.priced.size:
        return problem
    if problem not in _carrying:
        _carrying[problem] = _extended(problem)
    return _carrying[problem]


def without_prices(problem: Problem) -> Problem:
    """For questions about the follower alone: the leader sees zero for each price."""
    if not problem.priced.size:
        return problem
    return problem._replace(_levels=problem._levels.once(_with_zero_multipliers), priced=problem.priced[:0])


def padded(x: Array, problem: Problem) -> Array:
    """The user's x, with zero for each multiplier that the problem carries."""
    return np.append(x, np.zeros(problem.n - len(x)))


def _extended(problem: Problem) -> Problem:
    rows = problem.priced
    count = len(rows)
    lower, upper = problem.x_bounds
    return problem._replace(
        n=problem.n + count,
        x_bounds=(frozen(np.append(lower, np.full(count, -np.inf))), frozen(np.append(upper, np.full(count, np.inf)))),
        x0=frozen(np.append(problem.x0, np.zeros(count))),
        x_integer=np.append(problem.x_integer, np.zeros(count, bool)),
        labels=replace(problem.labels, x=Names(problem.n + count, partial(_name, problem.labels, rows))),
        priced=rows[:0],
        _levels=problem._levels.once(_with_multipliers_in_x),
        _carried=rows,
        _recipe=None,
    )


def _with_multipliers_in_x(levels: Levels) -> Levels:
    (own, y, multipliers), of_follower, coefficients = levels.new_symbols()
    n = own.numel()
    x = levels.symbol.sym("x", n + multipliers.numel())
    replies = of_follower[1:]  # y, and the test point of a QVI
    leader = levels.leader_at([x[:n, 0], y, x[n:, 0]], coefficients)
    follower = levels.follower_at([x[:n, 0], *replies], coefficients)
    return Levels(
        compiled("leader", [x, y], leader, coefficients),
        compiled("follower", [x, *replies], follower, coefficients),
        levels.coefficient_count,
        levels.is_reused,
    )


def _with_zero_multipliers(levels: Levels) -> Levels:
    (x, y, multipliers), _, coefficients = levels.new_symbols()
    parts = levels.leader_at([x, y, levels.symbol.zeros(multipliers.numel())], coefficients)
    leader = compiled("leader", [x, y], parts, coefficients)
    return Levels(leader, levels.follower, levels.coefficient_count, levels.is_reused)


def _name(labels: Labels, rows: Array, index: int) -> str:
    """The name of an entry of the extended x."""
    if index < len(labels.x):
        return labels.x[index]
    row = int(rows[index - len(labels.x)])
    return f"the shadow price of {labels.g[row] if row < len(labels.g) else labels.h[row - len(labels.g)]}"
