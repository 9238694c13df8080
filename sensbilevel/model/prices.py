"""A problem whose leader uses shadow prices, in the form that the solvers work on.

Where the multipliers are not unique the leader picks among them, so they are entries of x, after the user's own. That
they belong to the reply is one more condition of feasibility, beside the reply's optimality.
"""

from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from sensbilevel.model.labels import Labels, Names
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array, frozen
from sensbilevel.symbolic.evaluation import inline

_carrying: WeakKeyDictionary[Problem, Problem] = WeakKeyDictionary()


def carrying_prices(problem: Problem) -> Problem:
    """The problem itself, unless it has prices."""
    if not problem.priced.size:
        return problem
    if problem not in _carrying:
        _carrying[problem] = _extended(problem)
    return _carrying[problem]


def without_prices(problem: Problem) -> Problem:
    """For questions about the follower alone: the leader sees zero for each price."""
    if not problem.priced.size:
        return problem
    x, y = problem.symbol.sym("x", problem.n), problem.symbol.sym("y", problem.m)
    leader = inline(problem.leader, x, y, problem.symbol.zeros(len(problem.priced)))
    return problem._replace(leader=ca.Function("leader", [x, y], leader), priced=problem.priced[:0])


def padded(x: Array, problem: Problem) -> Array:
    """The user's x, with zero for each multiplier that the problem carries."""
    return np.append(x, np.zeros(problem.n - len(x)))


def _extended(problem: Problem) -> Problem:
    symbol, n, rows = problem.symbol, problem.n, problem.priced
    x, replies = symbol.sym("x", n + len(rows)), [symbol.sym(name, problem.m) for name in "ys"]
    replies = replies[: problem.follower.n_in() - 1]
    return problem._replace(
        n=x.numel(),
        x_bounds=(
            frozen(np.append(problem.x_bounds[0], np.full(len(rows), -np.inf))),
            frozen(np.append(problem.x_bounds[1], np.full(len(rows), np.inf))),
        ),
        x0=frozen(np.append(problem.x0, np.zeros(len(rows)))),
        x_integer=np.append(problem.x_integer, np.zeros(len(rows), bool)),
        leader=ca.Function("leader", [x, replies[0]], inline(problem.leader, x[:n, 0], replies[0], x[n:, 0])),
        follower=ca.Function("follower", [x, *replies], inline(problem.follower, x[:n, 0], *replies)),
        labels=replace(problem.labels, x=Names(x.numel(), partial(_name, problem.labels, rows))),
        priced=rows[:0],
        _carried=rows,
        _recipe=None,
    )


def _name(labels: Labels, rows: Array, index: int) -> str:
    if index < len(labels.x):
        return labels.x[index]
    row = int(rows[index - len(labels.x)])
    return f"the shadow price of {labels.g[row] if row < len(labels.g) else labels.h[row - len(labels.g)]}"
