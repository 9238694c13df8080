"""The classes of problem that can be modelled and not solved. Each is refused by name, and none is relaxed."""

import casadi as ca

from sensbilevel.certify.site import Site
from sensbilevel.certify.statement import Statement, statement_of
from sensbilevel.certify.ties.worst import has_one_equilibrium
from sensbilevel.errors import ModelError
from sensbilevel.model.problem import BilevelProblem, Problem
from sensbilevel.numerics.tolerances import TOLERANCE
from sensbilevel.runtime.threads import numerics
from sensbilevel.symbolic.derivatives import is_affine
from sensbilevel.symbolic.tape import KINKS


def check_class(problem: Problem, pessimistic: bool) -> None:
    if problem.y_integer.any():
        with numerics():
            feature = _beyond_quadratic(statement_of(problem))
        if feature:
            raise ModelError(
                f"An integer follower with {feature} is not supported. Its constraints must be linear in its "
                "variables, and its objective linear or convex quadratic in them. Restate it, or make them continuous."
            )
    if problem._carried.size:
        with numerics():
            rough = statement_of(problem).convexity.rough & KINKS
        if rough:
            raise ModelError(
                "Shadow prices of a follower with abs, min or max in its variables are not supported. Give each such "
                "term a variable of its own, with inequalities."
            )
    if pessimistic and not isinstance(problem, BilevelProblem):
        with numerics():
            statement = statement_of(problem)
            unique = has_one_equilibrium(Site(statement, statement.start, TOLERANCE))
        if not unique:
            raise ModelError(
                "A pessimistic problem over a game or a variational inequality is not supported, unless that is affine "
                "and strongly monotone with no shared constraint, and so has one equilibrium. Solve it optimistically."
            )


def _beyond_quadratic(statement: Statement) -> str:
    form = statement.form
    if statement.symbol is not ca.SX:
        return "MX expressions that cannot be expanded to SX"
    if statement.convexity.rough:
        return "kinks, steps or calls"
    if not form.affine:
        return "nonlinear constraints"
    if not is_affine(statement.slopes[1], form.v):
        return "an objective that is not quadratic"
    return "" if form.convex else "a nonconvex quadratic objective"
