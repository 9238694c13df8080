"""Test a point of a linear problem for bilevel feasibility, and find the improving solution that refutes it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sensbilevel.numerics.arrays import Array, max_norm, rounded
from sensbilevel.numerics.tolerances import INFINITE, WHOLE
from sensbilevel.prove.linear.follower import LinearFollower
from sensbilevel.prove.linear.problem import LinearBilevel
from sensbilevel.solvers.solution import Verdict

LEAST_VIOLATION = 2 * WHOLE  # Relative above 1. A cut that is violated by less might not move SCIP's point.


class SubproblemFailed(Exception):
    """An engine has failed on a subproblem of a node."""


class NoReply(SubproblemFailed):
    """The follower has no feasible point at this x. That is an answer if the node's y is fractional."""


class LeaderTarget(NamedTuple):
    """A linear function weights . v that a pessimist fears: F if the limit is None, or else one side of its rows."""

    weights: Array
    limit: float | None


class ImprovingSolution(NamedTuple):
    """A reply which shows that a point (x, y) is not bilevel-feasible.

    Attributes:
        x: The linking entries of the point.
        reply: It is better than y for the follower. It is None if the follower's cost, or the target, has no bound.
        target: If there is one, the reply is only as good as y for the follower, but worse for a pessimistic leader.
            It takes the target above its limit, or F above its value at y.
        block: A mask of the entries of y in which the reply is better, if they share no row with the others.
    """

    x: Array
    reply: Array | None
    target: LeaderTarget | None = None
    block: Array | None = None


class FeasibilityTest:
    """The test of points v = (x, y), in the units of one problem."""

    def __init__(self, problem: LinearBilevel, follower: LinearFollower, pessimistic: bool) -> None:
        self._problem = problem
        self._follower = follower
        self._targets = list(_leader_targets(problem)) if pessimistic else []

    def improving_solution(self, v: Array) -> ImprovingSolution | None:
        """Return the reply that refutes v, or None if there is none. Of its integers, the linking ones must be whole.

        Raises:
            NoReply: If the follower has no feasible point.
            SubproblemFailed: If it could not be solved.
        """
        x = v[self._problem.linking]
        y = v[self._problem.n :]
        status, reply = self._follower.reply(x, y)
        if status == "infeasible":
            raise NoReply
        best = _reply_or_none(status, reply)
        if best is None:  # The follower's rays do not depend on x, so no x has a reply.
            return ImprovingSolution(x, None)
        cost = self._problem.follower_cost
        value = float(cost @ best)
        if cost @ y > value + LEAST_VIOLATION * max(1.0, abs(value)):
            return ImprovingSolution(x, best, block=self._losing_block(y, best))
        # A fractional y can be better than any reply, and then no pessimistic case would remove it.
        if np.array_equal(y, rounded(y, self._follower.integer)):
            return self._worse_for_the_leader(v, best)
        return None

    def _losing_block(self, y: Array, best: Array) -> Array | None:
        """Return the independent block in which y loses most, if it is not all of y and its loss alone refutes y."""
        cost = self._problem.follower_cost
        losses = np.bincount(self._problem.blocks, cost * (y - best))
        block = self._problem.blocks == losses.argmax()
        is_enough = losses.max() > LEAST_VIOLATION * max(1.0, abs(cost[block] @ best[block]))
        return block if is_enough and not block.all() else None

    def _worse_for_the_leader(self, v: Array, best: Array) -> ImprovingSolution | None:
        """Return an optimal reply that gives a pessimistic leader a higher F than y does, or breaks one of its rows."""
        n = self._problem.n
        x = v[self._problem.linking]
        for target in self._targets:
            weights, limit = target
            worst = _reply_or_none(*self._follower.furthest(x, best, weights[n:]))
            level = weights[n:] @ v[n:] if limit is None else limit - weights[:n] @ v[:n]
            tolerance = LEAST_VIOLATION * max(1.0, abs(level), abs(limit or 0.0))
            if worst is None or weights[n:] @ worst > level + tolerance:
                return ImprovingSolution(x, worst, target)
        return None


def _leader_targets(problem: LinearBilevel) -> Iterator[LeaderTarget]:
    """Yield F and each closed side of the leader's rows, as far as they hold y."""
    program = problem.program
    n = problem.n
    if program.c[n:].any():
        yield LeaderTarget(program.c / max_norm(program.c[n:]), None)
    for row, lower, upper in zip(program.A[: problem.leader_rows], *program.row_limits):
        weights = row.toarray().ravel()
        if not weights[n:].any():
            continue
        if upper < INFINITE:
            yield LeaderTarget(weights, upper)
        if lower > -INFINITE:
            yield LeaderTarget(-weights, -lower)


def _reply_or_none(status: Verdict, reply: Array) -> Array | None:
    """Return the reply if it is optimal, and None if the program is unbounded."""
    if status not in ("optimal", "unbounded"):
        raise SubproblemFailed
    return reply if status == "optimal" else None
