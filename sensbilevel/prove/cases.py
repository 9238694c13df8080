"""Why a point of a linear problem is not bilevel-feasible, as cases of which every feasible point meets one.

Where y is beaten by a reply z, either z breaks a row of the follower, or f(y) <= f(z): the branching of Xu and Wang
(2014). z may move with x, which for a knapsack gives the interdiction cuts of Fischetti et al. (2019).
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sensbilevel.numerics.arrays import Array, max_norm, rounded
from sensbilevel.numerics.tolerances import FEASIBLE, INFINITE, WHOLE
from sensbilevel.prove.linear import LinearBilevel, LinearFollower
from sensbilevel.prove.margins import is_sharp, least_above
from sensbilevel.solvers.solution import Limits

SLACK = 2 * WHOLE  # relative above 1: a cut that is violated by less might not move SCIP's point


class Case(NamedTuple):
    """weights . v[places] >= least. Where it does not hold, that sum is at most `otherwise`."""

    places: Array
    weights: Array
    least: float
    otherwise: float = math.inf


class Unsolved(Exception):
    """An engine has failed."""


class Objection(NamedTuple):
    """A reply at these linking entries of x that beats y; None if the follower or the leader's loss has no bound.

    With `weights`, it is as good as y for the follower, and takes weights . v above the `limit`, or without one above
    its value at y. With a `block`, it beats y in those entries, which share no row with the others.
    """

    x: Array
    reply: Array | None
    weights: Array | None = None
    limit: float | None = None
    block: Array | None = None


class Cases:
    def __init__(self, problem: LinearBilevel, pessimistic: bool) -> None:
        self._problem, self.follower, self._n = problem, LinearFollower(problem), problem.n
        self._targets = list(self._leader_slopes()) if pessimistic else []
        self.sound = True

    def _leader_slopes(self) -> Iterator[tuple[Array, float | None]]:
        """F, and each side of each leader's row that holds y, as weights on v with their upper limit."""
        program, size = self._problem.program, len(self._problem.units)
        if program.c[self._n :].any():
            yield program.c / max_norm(program.c[self._n :]), None
        for row, lower, upper in zip(program.A[: self._problem.first], *program.limits.at(slice(size, None))):
            weights = row.toarray().ravel()
            for sign, limit in ((1, upper), (-1, -lower)):
                if limit < INFINITE and weights[self._n :].any():
                    yield sign * weights, limit

    def objection(self, v: Array) -> Objection | None:
        """For a point whose linking entries are whole. The others need not be."""
        n, cost = self._n, self._problem.cost
        x, y = v[self._problem.linking], v[n:]
        if (best := _solved(*self.follower.reply(x, y))) is None:  # then it is so wherever it is feasible
            return Objection(x, None)
        value = float(cost @ best)
        if cost @ y > value + SLACK * max(1.0, abs(value)):
            losses = np.bincount(self.follower.blocks, cost * (y - best))
            block = self.follower.blocks == losses.argmax()
            apart = losses.max() > SLACK * max(1.0, abs(cost[block] @ best[block]))
            return Objection(x, best, block=block if apart and not block.all() else None)
        # A fractional y can be better than any reply, and then none of the cases below would remove it.
        for weights, limit in self._targets if np.array_equal(y, rounded(y, self.follower.integer)) else ():
            worst = _solved(*self.follower.furthest(x, best, weights[n:]))
            level = weights[n:] @ y if limit is None else limit - weights[:n] @ v[:n]
            if worst is None or weights[n:] @ worst > level + SLACK * max(1.0, abs(level), abs(limit or 0.0)):
                return Objection(x, worst, weights, limit)
        return None

    def of(self, objection: Objection, box: Limits) -> tuple[list[Case], bool]:
        """The cases within this box for the linking entries, and whether they hold outside it too."""
        (x, reply, weights, _, block), follower, cost = objection, self.follower, self._problem.cost
        if reply is None:
            return [], False
        move = follower.giving_up(x, reply) if follower.packs else None
        whole_box = self._problem.program.limits.at(self._problem.linking)
        if move is not None and move.nnz and not self._breaches(x, reply, move, whole_box, block):
            return self._if_feasible(objection, reply, move), True
        if weights is not None:  # the basis of the worst reply
            cost = cost - WHOLE * max_norm(cost) * weights[self._n :] / max_norm(weights[self._n :])
        move = follower.following(x, reply, cost)
        return self._breaches(x, reply, move, box, block) + self._if_feasible(objection, reply, move), False

    def _if_feasible(self, objection: Objection, reply: Array, move: Any) -> list[Case]:
        """y is no worse for the follower. For a pessimist: y is better, or else the leader must bear that reply."""
        (x, _, weights, limit, block), n = objection, self._n
        cost = self._problem.cost if block is None else self._problem.cost * block
        cases = [self._no_worse(x, reply, move, cost, strictly=weights is not None)]
        if weights is not None and limit is None:
            cases.append(self._no_worse(x, reply, move, -weights[n:]))
        elif weights is not None and limit is not None:
            by_x = np.zeros(len(x)) if move is None else move.T @ weights[n:]
            own = -weights[:n] - np.bincount(self._problem.linking, by_x, n)
            cases.append(Case(own.nonzero()[0], own[own != 0], float(weights[n:] @ reply - by_x @ x - limit)))
        return [case for case in cases if case.places.size]

    def _no_worse(self, x: Array, reply: Array, move: Any, cost: Array, strictly: bool = False) -> Case:
        """cost . y <= cost . z(x), for the rule z = reply + move (x - this x)."""
        problem = self._problem
        by_x = np.zeros(len(x)) if move is None else move.T @ cost
        places, weights = np.append(problem.linking, self._n + np.arange(len(cost))), np.append(by_x, -cost)
        used, least = np.abs(weights) > FEASIBLE * max_norm(weights), float(by_x @ x - cost @ reply)
        case = Case(places[used], weights[used], least)
        if not (strictly and used.any()):
            return case
        row = least, case.weights.tolist(), bool(problem.program.integer[case.places].all())
        above, self.sound = least_above(*row), self.sound and is_sharp(*row)
        return case._replace(least=above, otherwise=least)

    def _breaches(self, x: Array, reply: Array, move: Any, box: Limits, block: Array | None) -> list[Case]:
        """One case for each side of a row that the rule can break, within this box."""
        follower, problem = self.follower, self._problem
        slopes, values = follower.by_x, follower.by_y @ reply + follower.by_x @ x
        if move is not None:
            slopes = sp.csr_matrix(slopes + follower.by_y @ move)
            slopes.data[np.abs(slopes.data) < FEASIBLE] = 0.0
            slopes.eliminate_zeros()
        rows = np.repeat(np.arange(len(values)), np.diff(slopes.indptr))
        ways = [slopes.data * (np.clip(side, -INFINITE, INFINITE) - x)[slopes.indices] for side in box]
        found, own_rows = [], True if block is None else abs(follower.by_y) @ block > 0
        for sign, room, reach in (
            (1, follower.limits.upper - values, np.maximum(*ways)),
            (-1, values - follower.limits.lower, -np.minimum(*ways)),
        ):
            room, reach = np.maximum(room, 0), np.bincount(rows, reach, len(values))
            for row in np.flatnonzero((reach > room + FEASIBLE) & own_rows).tolist():
                own = slice(slopes.indptr[row], slopes.indptr[row + 1])
                places, weights = problem.linking[slopes.indices[own]], sign * slopes.data[own]
                now = float(weights @ x[slopes.indices[own]])
                least = least_above(now + room[row], weights.tolist(), problem.program.integer[places].all())
                if least <= now + reach[row] + FEASIBLE:
                    found.append(Case(places, weights, least, now + room[row]))
        return found


def _solved(status: str, reply: Array) -> Array | None:
    if status not in ("optimal", "unbounded"):
        raise Unsolved
    return reply if status == "optimal" else None
