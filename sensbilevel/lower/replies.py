"""The reply that an optimist expects of the follower, and the one that a pessimist fears."""

import math
from dataclasses import replace

from sensbilevel.certify.ties.worst import Worst
from sensbilevel.lower.base import Reply
from sensbilevel.lower.kinds import lower_level
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import POLISHED_TOLERANCE


def optimal_reply(problem: Problem, x: Array, y: Array) -> Reply:
    """Find the optimal reply at x, and its prices, that the leader likes best. The search starts from y."""
    lower = lower_level(problem)
    reply = lower.solve(x, y)
    if not reply.optimal:
        return reply
    return lower.favourite(reply)


def worst_reply(problem: Problem, x: Array, y: Array, tolerance: float = POLISHED_TOLERANCE) -> tuple[Reply, Worst]:
    """Find the optimal reply at x with the largest F, and the leader's rows that fail at some optimal reply.

    The status is also "unbounded" where F has no upper bound over the optimal replies.
    """
    lower = lower_level(problem)
    reply = lower.solve(x, y, tolerance)
    if not reply.optimal:
        return reply, Worst()
    worst = lower.worst_case(reply.site, reply.optimality, lower.regularity_of(reply), thorough=True)
    if worst.reply is None:
        return replace(reply, status="failed", undecided=True), worst
    if worst.reply.value == math.inf:
        return replace(reply, status="unbounded"), worst
    return lower.moved_to(reply, worst.reply.point), worst
