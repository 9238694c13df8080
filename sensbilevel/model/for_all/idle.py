"""A problem with no follower, in the form that the solvers work on: with a follower who has nothing to decide."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from sensbilevel.model.compiled.levels import Levels
from sensbilevel.model.problem import BilevelProblem, Problem
from sensbilevel.numerics.arrays import frozen
from sensbilevel.symbolic.coefficients import compiled

_made: WeakKeyDictionary[Problem, Problem] = WeakKeyDictionary()


class SingleLevelProblem(BilevelProblem):
    """Its follower has one variable, which no function of the leader uses, and always replies with zero."""


def with_idle_follower(problem: Problem) -> Problem:
    """Return the problem as it is if it has a follower, and otherwise as a `SingleLevelProblem`."""
    if problem.m:
        return problem
    if problem not in _made:
        idle = problem._replace(
            m=1,
            y_bounds=(frozen([-1.0]), frozen([1.0])),
            y0=frozen([0.0]),
            y_integer=np.zeros(1, bool),
            labels=replace(problem.labels, y=["an unused variable"]),
            _levels=problem._levels.once(_with_idle_follower),
            _recipe=None,
        )
        _made[problem] = object.__new__(SingleLevelProblem)
        vars(_made[problem]).update(vars(idle))
    return _made[problem]


def _with_idle_follower(levels: Levels) -> Levels:
    (x, nothing), _, coefficients = levels.new_symbols()
    y = levels.symbol.sym("y")
    leader = levels.leader_at([x, levels.symbol(0, 1)], coefficients)
    return Levels(
        compiled("leader", [x, y], leader, coefficients),
        compiled("follower", [x, y], [y**2, nothing, nothing], coefficients),
        levels.coefficient_count,
        levels.is_reused,
    )
