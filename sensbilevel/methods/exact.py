"""`exact`: branch and cut over the integers. The driver runs that; here is what it uses once they are fixed."""

from sensbilevel.follower.workspace import workspace
from sensbilevel.methods import kkt, penalty
from sensbilevel.methods.alm import method as alm
from sensbilevel.methods.base import Method, Runner
from sensbilevel.model.problem import BilevelProblem, Problem
from sensbilevel.runtime.threads import numerics


def serves(problem: Problem) -> bool:
    """Whether the follower has integers, or the leader has them in a problem whose KKT conditions are linear."""
    with numerics():
        return bool(problem.y_integer.any() or (problem.x_integer.any() and workspace(problem).complementarity))


def continuous_method(problem: Problem) -> Method:
    if isinstance(problem, BilevelProblem):
        return alm.METHOD
    with numerics():
        return penalty.METHOD if penalty.serves(problem) else kkt.METHOD


def _prepare(problem: Problem, options: None) -> Runner:
    method = continuous_method(problem)
    return method.prepare(problem, method.options and method.options())


METHOD = Method("exact", _prepare, None, (Problem,))
