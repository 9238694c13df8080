"""The classes of problem that can be modelled but not solved. Each is refused by name, and none is relaxed."""

from sensbilevel.analysis.structure import Structure
from sensbilevel.certify.site import Site
from sensbilevel.certify.statement import Statement, statement_of
from sensbilevel.certify.ties.worst import has_one_equilibrium
from sensbilevel.errors import ModelError
from sensbilevel.model.problem import Problem
from sensbilevel.model.several.decoupled import decoupled
from sensbilevel.numerics.tolerances import TOLERANCE
from sensbilevel.runtime.threads import numerics
from sensbilevel.symbolic.derivatives import is_affine
from sensbilevel.symbolic.tape import KINKS


def check_class(structure: Structure, pessimistic: bool) -> None:
    """Raise a `ModelError` that names the remedy, if no solve could vouch for its answer to this problem."""
    if structure.has_integer_follower:
        _check_integer_follower(structure)
    if structure.has_prices:
        _check_shadow_prices(structure)
    if pessimistic and structure.is_variational:
        _check_pessimistic_game(structure)
    if pessimistic:
        _check_pessimistic_cases(structure)


def check_has_follower(problem: Problem, question: str) -> None:
    """Raise a `ModelError` if this question about the follower is put to a model that has none."""
    if not problem.m:
        raise ModelError(
            f"{question} is about the follower's reply, and this model has no follower. To see the worst cases of a "
            "for_all at some x, use verify(problem, x)."
        )


def _check_integer_follower(structure: Structure) -> None:
    """An integer follower's reply is verified by solving its program in matrix form, so it must have that form."""
    problem = decoupled(structure.problem) if structure.is_chain else structure.problem
    with numerics():
        feature = _beyond_matrix_form(statement_of(problem))
    if not feature:
        return
    if problem.labels.followers:
        raise ModelError(
            f"A follower with {feature} is not supported where any follower has integers. All their constraints must "
            "be linear in their own variables, and their objectives linear or convex quadratic. Restate that follower."
        )
    raise ModelError(
        f"An integer follower with {feature} is not supported. Its constraints must be linear in its "
        "variables, and its objective linear or convex quadratic in them. Restate it, or make them continuous."
    )


def _beyond_matrix_form(statement: Statement) -> str:
    """Return what keeps the follower from being a convex quadratic program at each x, or "" if nothing does."""
    form = statement.form
    if statement.convexity.rough:
        return "kinks, steps or calls"
    if not form.affine:
        return "nonlinear constraints"
    if not is_affine(statement.slopes[1], form.v):
        return "an objective that is not quadratic"
    if not form.convex:
        return "a nonconvex quadratic objective"
    return ""


def _check_shadow_prices(structure: Structure) -> None:
    """At a kink the follower's multipliers are not determined by the derivatives that the judge has."""
    with numerics():
        kinks = structure.statement.convexity.rough & KINKS
    if kinks:
        raise ModelError(
            "Shadow prices of a follower with abs, min or max in its variables are not supported. Give each such "
            "term a variable of its own, with inequalities."
        )


def _check_pessimistic_game(structure: Structure) -> None:
    """No search here finds the worst of several equilibria, so there must be only one."""
    with numerics():
        statement = structure.statement
        is_unique = has_one_equilibrium(Site(statement, statement.start, TOLERANCE))
    if not is_unique:
        raise ModelError(
            "A pessimistic problem over a game or a variational inequality is not supported, unless that is affine "
            "and strongly monotone with no shared constraint, and so has one equilibrium. Solve it optimistically."
        )


def _check_pessimistic_cases(structure: Structure) -> None:
    """The worst case is sought at one reply, and a pessimist's rows must hold at all optimal ones."""
    for constraint in structure.problem._robust:
        if constraint.y_places.size:
            name = structure.problem.labels.y[int(constraint.y_places[0])]
            raise ModelError(
                f"A pessimistic problem whose for_all uses a follower's variable is not supported, and "
                f"{constraint.name!r} uses {name}. Solve it optimistically, which is the same if the reply is unique."
            )
