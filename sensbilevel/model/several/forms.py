"""The forms in which the solvers take a model with several followers.

The user's problem is a `QVIProblem` in every case, which is correct but knows nothing of who depends on whom.
Independent followers become one follower that minimises the sum of their objectives, since no term of the sum affects
the minimiser of another. A chain stays as it is, but gets a class of its own. Only a cycle is solved as a game.
"""

from weakref import WeakKeyDictionary

from sensbilevel.model.compiled.levels import Levels
from sensbilevel.model.for_all.idle import with_idle_follower
from sensbilevel.model.prices import carrying_prices
from sensbilevel.model.problem import BilevelProblem, Problem
from sensbilevel.model.qvi import QVIProblem
from sensbilevel.model.several.links import Links
from sensbilevel.symbolic.coefficients import compiled

_arranged: WeakKeyDictionary[Problem, Problem] = WeakKeyDictionary()


class ChainProblem(QVIProblem):
    """Followers that can reply one after the other, each taking the earlier replies as given."""

    _links: Links


def as_solved(problem: Problem) -> Problem:
    """Return the problem as the solvers work on it: `arranged`, and with any shadow prices as entries of x."""
    return carrying_prices(arranged(with_idle_follower(problem)))


def arranged(problem: Problem) -> Problem:
    """Return the problem in the form that suits its followers. It has the same variables and rows."""
    if type(problem) is not QVIProblem or not problem._is_acyclic:
        return problem
    if problem not in _arranged:
        if problem._links is None:
            summed = problem._replace(_levels=problem._levels.once(_as_one_follower))
            _arranged[problem] = recast(summed, BilevelProblem)
        else:
            _arranged[problem] = recast(problem, ChainProblem)
    return _arranged[problem]


def recast(problem: Problem, kind: type[Problem]) -> Problem:
    """Return a problem of this class with the same attributes. It takes no other values of the parameters."""
    copy = object.__new__(kind)
    vars(copy).update(vars(problem), _recipe=None)
    return copy


def _as_one_follower(levels: Levels) -> Levels:
    """No independent follower's expressions hold y, so the test point can take its place."""
    _, (x, y, _), coefficients = levels.new_symbols()
    follower = compiled("follower", [x, y], levels.follower_at([x, y, y], coefficients), coefficients)
    return Levels(levels.leader, follower, levels.coefficient_count, levels.is_reused)
