"""A local search over the leader's integers, for where the assignments are too many to list."""

import heapq
from collections import defaultdict
from collections.abc import Generator, Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from sensbilevel.loop.pool import Pool
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import GAIN
from sensbilevel.stages.integer.warm.tree import Tree
from sensbilevel.stages.integer.warm.walk import Steps, Walk, best_assignment

MOST_PAIRS = 2000  # A look at the moves of two integers takes at most so many, drawn at random.
IDLE_SWEEPS = 30  # The search ends after so many sweeps without a gain.


class Rank(NamedTuple):
    """The lower is the better: by how much the own rows fail, in how many periods the reply does, and the value."""

    excess: float
    failures: int
    value: float

    def beats(self, other: "Rank") -> bool:
        """Return whether this one is better by more than rounding."""
        return self < (other.excess, other.failures, other.value - GAIN * abs(other.value))


class LocalSearch(Walk):
    """Descend by moves of one and of two integers, and then spread out best first.

    A move of two is a swap, or a shift of an investment in time. To spread out, each sweep takes the best assignment
    not yet looked around at each distance from the corner of doing nothing. So a sweep builds new combinations from
    their best parts, where the best of all would only vary one.
    """

    name = "local search"

    def steps(self, pool: Pool) -> Steps:
        """Search from the best point so far, and from the corner."""
        self._random = np.random.default_rng(pool.settings.seed)
        self._corner = Tree(self._valuer).root.x
        self._ranks: dict[bytes, Rank] = {}
        self._waiting: dict[float, list[tuple[Rank, int, bytes]]] = defaultdict(list)
        self._age = count()
        self._leader = best_assignment(pool, self._valuer)
        self._rank(self._corner)
        descended = None
        idle_sweeps = 0
        while idle_sweeps < IDLE_SWEEPS and any(self._waiting.values()):
            self._rank(best_assignment(pool, self._valuer))  # Another stage may have found a better one.
            if descended is not self._leader:
                yield from self._descend()
                descended = self._leader
                idle_sweeps = 0
            yield from self._sweep()
            idle_sweeps += 1

    def _rank(self, x: Array) -> Rank:
        """Return the rank of x. A new one waits for its turn, and leads if it is the best."""
        key = (x + 0.0).tobytes()
        if key in self._ranks:
            return self._ranks[key]
        excess = float(self._valuer.own_rows.excess(x))
        if excess:
            rank = Rank(excess, 0, 0.0)
        else:
            appraisal = self._valuer.appraise(x)
            rank = Rank(0.0, appraisal.failures, appraisal.partial_value)
            self.note(x, appraisal.value)
        self._ranks[key] = rank
        heapq.heappush(self._waiting[self._distance(x)], (rank, next(self._age), key))
        if rank.beats(self._rank(self._leader)):
            self._leader = x
        return rank

    def _distance(self, x: Array) -> float:
        return float(np.abs(x - self._corner).sum())

    def _descend(self) -> Generator[None, None, None]:
        """Take the best move of one integer, or else the first of two that gains, until none does."""
        while True:
            x = self._leader
            yield from self._look_around(x)
            if self._leader is not x:
                continue
            for neighbour in self._pairs(x):
                self._rank(neighbour)
                yield
                if self._leader is not x:
                    break
            else:
                return

    def _sweep(self) -> Generator[None, None, None]:
        for distance in range(int(self._distance(self._leader)) + 2):
            if self._waiting[distance]:
                key = heapq.heappop(self._waiting[distance])[2]
                yield from self._look_around(np.frombuffer(key))

    def _look_around(self, x: Array) -> Generator[None, None, None]:
        for neighbour in self._allowed(x, x + self._moves(x)):
            self._rank(neighbour)
            yield

    def _moves(self, x: Array) -> Array:
        """Return the steps of one integer by one that stay in the box, as rows."""
        lower, upper = self._valuer.box
        identity = np.eye(len(x))
        return np.vstack([identity[x < upper], -identity[x > lower]])

    def _pairs(self, x: Array) -> Iterator[Array]:
        """Yield the neighbours in which one integer moves back towards the corner, and another one moves too."""
        moves = self._moves(x)
        back = np.flatnonzero(moves @ (x - self._corner) < 0)
        drawn = self._random.permutation(len(back) * len(moves))[:MOST_PAIRS]
        first = moves[back[drawn // len(moves)]]
        second = moves[drawn % len(moves)]
        yield from self._allowed(x, (x + first + second)[(first * second).sum(axis=1) == 0])

    def _allowed(self, x: Array, neighbours: Array) -> Array:
        """Return the neighbours that are no further from meeting the own rows than x is."""
        rows = self._valuer.own_rows
        return neighbours[rows.excess(neighbours) <= rows.excess(x)]
