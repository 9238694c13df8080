"""The table of the kinds of follower, and the one place that chooses among them."""

from weakref import WeakKeyDictionary

from sensbilevel.certify.statement import Statement, statement_of
from sensbilevel.lower.base import LowerLevel
from sensbilevel.lower.epigraph import epigraph_form
from sensbilevel.lower.idle import Idle
from sensbilevel.lower.integer import Integer
from sensbilevel.lower.kinked import ConvexKinks
from sensbilevel.lower.nonlinear import Nonlinear
from sensbilevel.lower.nonsmooth import Nonsmooth
from sensbilevel.lower.quadratic import Quadratic
from sensbilevel.lower.variational import Variational
from sensbilevel.model.for_all.idle import SingleLevelProblem
from sensbilevel.model.problem import Problem
from sensbilevel.model.several.forms import ChainProblem
from sensbilevel.symbolic.kinks.nodes import ALL_KINKS

KINDS: tuple[type[LowerLevel], ...] = (Integer, Variational, Nonsmooth, Quadratic, Nonlinear)
"""The first kind that accepts a statement stands for its follower. The last one accepts all."""

_chosen: WeakKeyDictionary[Statement, type[LowerLevel]] = WeakKeyDictionary()


def lower_level(problem: Problem) -> LowerLevel:
    """Return the problem's follower. Its kind is chosen once, and the object itself costs nothing to make.

    A chain is made of steps, each of which is of a kind in the table. So is the epigraph form of convex kinks.
    """
    if isinstance(problem, ChainProblem):
        from sensbilevel.lower.chain.kinds import Chain, IntegerChain
        from sensbilevel.lower.chain.kinked import KinkedChain

        if problem.y_integer.any():
            return IntegerChain(problem, lower_level)
        chain = KinkedChain if statement_of(problem).convexity.rough & ALL_KINKS else Chain
        return chain(problem, lower_level)
    if isinstance(problem, SingleLevelProblem):
        return Idle(problem)
    form = epigraph_form(problem)
    if form is not None:
        return ConvexKinks(problem, form, lower_level(form.problem))
    statement = statement_of(problem)
    if statement not in _chosen:
        _chosen[statement] = next(kind for kind in KINDS if kind.accepts(statement))
    return _chosen[statement](problem)
