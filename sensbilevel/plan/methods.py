"""Which method solves a problem, and which cannot."""

from typing import Any, NamedTuple

from sensbilevel.analysis.structure import Structure
from sensbilevel.errors import OptionError
from sensbilevel.loop.stage import CASE_GENERATION, POLISH, PROOF
from sensbilevel.methods.base import Method
from sensbilevel.methods.registry import (
    BRANCH_AND_CUT,
    BranchAndCut,
    built_in,
    find_method,
    is_built_in,
    make_options,
    method_names,
    methods_that_take,
)
from sensbilevel.model.prices import carrying_prices
from sensbilevel.model.problem import Problem
from sensbilevel.model.several.forms import as_solved
from sensbilevel.numerics.sizes import MANY_PAIRS
from sensbilevel.plan.proofs import parametric_form
from sensbilevel.reformulations.base import Reformulation
from sensbilevel.reformulations.epigraph import without_kinks
from sensbilevel.reformulations.same_variables import Unchanged
from sensbilevel.runtime.threads import numerics
from sensbilevel.stages.exchange.rounds import EXCHANGE
from sensbilevel.stages.integer.search import IntegerSearch

NO_METHOD = "none"
_IN_PLACE_OF_A_METHOD = (IntegerSearch.method, "exact search", EXCHANGE, CASE_GENERATION, PROOF, POLISH, NO_METHOD)
"""What `result.method` may say if no method ran."""


def named_method(method: str | Method | None) -> str | Method | None:
    """Return the method that the argument names, or None. The `method` of any result serves to repeat its solve."""
    if isinstance(method, str) and method in _IN_PLACE_OF_A_METHOD and method not in method_names():
        return None
    return method


def form_for(method: str | Method | BranchAndCut | None, problem: Problem) -> Problem:
    """Return the form in which the problem is solved. A method that takes only games gets several followers as one."""
    solved = as_solved(problem)
    if method is None:
        return solved
    accepts = find_method(method).accepts
    if isinstance(problem, accepts) and not isinstance(solved, accepts):
        return carrying_prices(problem)
    return solved


def smooth_form(method: str | Method | None, problem: Problem) -> Reformulation:
    """Return the problem without the follower's convex kinks. A third-party method gets it as the user wrote it.

    A `for_all` refers to the user's own y, so it is each of its masters that is restated.
    """
    if problem._robust or (method is not None and not is_built_in(find_method(method))):
        return Unchanged(problem)
    with numerics():
        return without_kinks(problem)


class Choice(NamedTuple):
    """The method for the starts with its options, and whether branch and cut leads the solve."""

    method: Method
    options: Any
    branch_and_cut: bool


def choose(structure: Structure, named: str | Method | BranchAndCut | None, options: Any, pessimistic: bool) -> Choice:
    """Return the method that is named or, without a name, the one that suits the problem.

    Raises:
        OptionError: the method is unknown, cannot take the problem, or has no such options.
    """
    chosen = _default(structure, options) if named is None else find_method(named)
    checked_options = make_options(chosen, options)
    check_accepts(chosen, structure, pessimistic)
    if isinstance(chosen, BranchAndCut):
        method = _for_continuous(structure)
        return Choice(method, make_options(method, None), branch_and_cut=True)
    return Choice(chosen, checked_options, branch_and_cut=False)


def _default(structure: Structure, options: Any) -> Method | BranchAndCut:
    if options not in (None, {}):  # Options without a method are those of `alm`.
        return built_in("alm")
    # Along a chain each pair depends on all earlier ones, so a tree closes late, while a pass along it is cheap.
    is_a_long_chain = structure.is_chain and not structure.has_integer_follower and structure.pair_count >= MANY_PAIRS
    if _suits_the_exact_engine(structure) and not is_a_long_chain:
        return BRANCH_AND_CUT
    return _for_continuous(structure)


def _for_continuous(structure: Structure) -> Method:
    """`alm` differentiates the solution of one program or of a chain of them, so a game needs another method."""
    if not structure.is_variational:
        return built_in("alm")
    with numerics():
        return built_in("penalty" if structure.has_pair_matrices else "kkt")


def _suits_the_exact_engine(structure: Structure) -> bool:
    if not structure.has_integers:
        return False
    with numerics():
        return (
            structure.has_integer_follower or parametric_form(structure) is not None or structure.has_linear_conditions
        )


def check_accepts(method: Method | BranchAndCut, structure: Structure, pessimistic: bool = False) -> None:
    """Raise OptionError unless the method can take the problem."""
    problem = structure.problem
    if not isinstance(problem, method.accepts):
        able = ", ".join(methods_that_take(problem))
        raise OptionError(f"The method {method.name!r} cannot take a {type(problem).__name__}. These can: {able}.")

    is_exact = isinstance(method, BranchAndCut)
    is_foreign = not is_built_in(method)
    obstacles = {
        "integer variables of the follower": structure.has_integer_follower and not is_exact,
        "integer variables": structure.has_integer_leader and is_foreign,
        "shadow prices": structure.has_prices and is_foreign,
        "a pessimistic problem": pessimistic and is_foreign,
    }
    for feature, is_an_obstacle in obstacles.items():
        if is_an_obstacle:
            raise OptionError(
                f"The method {method.name!r} cannot take {feature}. Leave the method and its options out."
            )
    if is_exact and not _suits_the_exact_engine(structure):
        raise OptionError(
            "The method 'exact' needs an integer follower, or an integer leader in a linear or quadratic problem. "
            "Leave it out; prove=True bounds the optimum of any problem."
        )
