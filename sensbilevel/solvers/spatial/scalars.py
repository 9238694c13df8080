"""The scalar form of what is stated by matrix products. The spatial solver reads it term by term."""

from typing import Any

import casadi as ca

from sensbilevel.model.checks import expanded
from sensbilevel.model.problem import Problem


def in_scalar_form(problem: Problem) -> Problem:
    """Return the same problem with SX functions, or the problem itself if it has them or cannot get them.

    It cannot if it calls what SX does not hold, or if its products are too large to be written out.
    """
    if problem.symbol is ca.SX:
        return problem
    leader, follower = expanded([problem.leader, problem.follower])
    if not leader.is_a("SXFunction"):
        return problem
    return problem._replace(leader=leader, follower=follower)


def as_scalars(v: Any, objective: Any, rows: Any) -> tuple[Any, Any, Any]:
    """Return a program's variables, objective and rows in SX, however large. They stay MX if SX cannot hold them."""
    if isinstance(v, ca.SX):
        return v, objective, rows
    try:
        function = ca.Function("program", [v], [objective, rows]).expand()
    except RuntimeError:
        return v, objective, rows
    scalars = ca.SX.sym("v", v.numel())
    return scalars, *function(scalars)
