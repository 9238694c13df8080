"""Read the matrices off a linear bilevel problem, or say what keeps it from being one."""

from bisect import bisect_left
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from sensbilevel.errors import ModelError
from sensbilevel.model.files.mps.entries import NamedProgram
from sensbilevel.model.files.mps.levels import Instance
from sensbilevel.model.numbers import OPEN
from sensbilevel.model.problem import Problem
from sensbilevel.model.qvi import QVIProblem
from sensbilevel.model.several.forms import ChainProblem, arranged
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import QuadraticProgram, linear_program
from sensbilevel.symbolic.evaluation import inline
from sensbilevel.symbolic.quadratic import read_program

_OBJECTIVES = ("the leader's objective", "the follower's objective")


def as_instance(problem: Problem) -> Instance:
    """Return the problem with both levels minimising. The columns are x and then y, and the rows G, H, g and h.

    The follower's objective loses its constant and its terms in x, which do not change the reply.
    """
    problem = arranged(problem)
    _check_kind(problem)
    labels = problem.labels
    v = problem.symbol.sym("v", problem.n + problem.m)
    x, y = ca.vertsplit(v, [0, problem.n, v.numel()])
    F, G, H = inline(problem.leader, x, y)
    f, g, h = inline(problem.follower, x, y)
    names = [*labels.G, *labels.H, *labels.g, *labels.h]
    is_follower_row = np.arange(len(names)) >= G.numel() + H.numel()
    is_equality = np.repeat([False, True, False, True], [rows.numel() for rows in (G, H, g, h)])

    def title(index: int) -> str:
        if index < len(_OBJECTIVES):
            return _OBJECTIVES[index]
        row = index - len(_OBJECTIVES)
        return f"the {'follower' if is_follower_row[row] else 'leader'}'s constraint {names[row]}"

    expressions = ca.densify(ca.veccat(F, f, G, H, g, h))
    affine = _affine(expressions, v)
    if affine is None:  # In MX a call hides what it computes, and one entry keeps the operations of its whole vector.
        expressions, v = _expanded(expressions, v)
        affine = _affine(expressions, v)
    if affine is None:
        culprit = title(_first_not_affine(expressions, v))
        raise _refusal(problem, f"{culprit} is not linear")
    offsets = -affine.row_limits.upper
    too_large = np.maximum(affine.coefficient_ranges()[1], np.abs(offsets)) >= OPEN
    if too_large.any():
        culprit = title(int(too_large.argmax()))
        raise _refusal(problem, f"{culprit} holds a number of {OPEN:g} or more", "Scale the model.")

    upper = -offsets[len(_OBJECTIVES) :]
    row_limits = Limits(np.where(is_equality, upper, -np.inf), upper)
    costs = sp.csr_matrix(affine.A[: len(_OBJECTIVES)]).toarray()
    program = linear_program(
        c=costs[0],
        A=affine.A[len(_OBJECTIVES) :],
        limits=Limits(*problem.x_bounds).followed_by(Limits(*problem.y_bounds)).followed_by(row_limits),
        integer=np.append(problem.x_integer, problem.y_integer),
        constant=offsets[0],
    )
    is_follower_column = np.arange(v.numel()) >= problem.n
    whole = NamedProgram(program, [*labels.x, *labels.y], names)
    return Instance(whole, is_follower_column, is_follower_row, costs[1] * is_follower_column, 1.0)


def _check_kind(problem: Problem) -> None:
    if problem._robust:
        raise _refusal(problem, "it has a for_all", "Write out its cases as the leader's constraints.")
    if len(problem.priced):
        raise _refusal(problem, "the leader uses a shadow price", "Add the follower's dual to the model instead.")
    if isinstance(problem, ChainProblem) or (isinstance(problem, QVIProblem) and problem.labels.followers):
        raise _refusal(problem, "its followers use each other's variables", "Only independent ones make one follower.")
    if isinstance(problem, QVIProblem):
        raise _refusal(problem, "its follower is a variational inequality", "Give the follower a linear objective.")


def _refusal(
    problem: Problem, reason: str, remedy: str = "Make it linear in the variables of both levels together."
) -> ModelError:
    return ModelError(f"{problem.name} cannot be written as MPS and AUX files: {reason}. {remedy}")


def _affine(expressions: Any, v: Any) -> QuadraticProgram | None:
    """Return a program whose rows are the expressions held at zero, or None unless they are all affine."""
    zeros = np.zeros(v.numel() + expressions.numel())
    return read_program(v, type(v)(0), expressions, Limits(zeros, zeros))


def _expanded(expressions: Any, v: Any) -> tuple[Any, Any]:
    """Return the expressions and their symbols in SX, if they can be had so."""
    try:
        function = ca.Function("rows", [v], [expressions]).expand()
    except RuntimeError:
        return expressions, v
    scalars = ca.SX.sym("v", v.numel())
    return function(scalars), scalars


def _first_not_affine(expressions: Any, v: Any) -> int:
    """Return the index of the first expression that is not affine, found by bisection."""
    indices = range(expressions.numel())
    return bisect_left(indices, True, key=lambda index: _affine(expressions[: index + 1], v) is None)
