"""The scalar form of a problem that is stated by matrix products. The spatial solver reads it term by term."""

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
