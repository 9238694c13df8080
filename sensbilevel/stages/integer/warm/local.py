"""A local search over the leader's integers, for where the assignments are too many to list."""

import heapq
import math
from collections import defaultdict
from collections.abc import Generator, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from sensbilevel.loop.pool import Pool
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import GAIN
from sensbilevel.stages.integer.warm.tree import Note, Tree
from sensbilevel.stages.integer.warm.valuation import Valuer
from sensbilevel.stages.integer.warm.walk import Steps, Walk, best_assignment

MOST_PAIRS = 2000  # A look at the moves of two integers takes at most so many, drawn at random.
IDLE_LOOKS = 150  # The search ends once it has looked around so many assignments without a gain.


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
        valuer = self._valuer
        frontier = _Frontier(valuer, self.note, pool.settings.seed)
        descended = None
        idle_looks = 0
        while idle_looks < IDLE_LOOKS:
            frontier.visit(best_assignment(pool, valuer))  # Another stage may have found a better one.
            if descended is not frontier.best:
                yield from frontier.descend()
                descended = frontier.best
                idle_looks = 0
            centres = 0
            for x in islice(frontier.sweep(), IDLE_LOOKS):
                yield from frontier.look_around(x)
                centres += 1
            if not centres:
                return
            idle_looks += centres


class _Frontier:
    """The assignments that have been visited. Each waits for its turn among those at its distance from the corner."""

    def __init__(self, valuer: Valuer, note: Note, seed: int) -> None:
        self._valuer = valuer
        self._note = note
        self._random = np.random.default_rng(seed)
        self._corner = Tree(valuer).root.x
        self._visited: set[bytes] = set()
        self._waiting: dict[float, list[tuple[Rank, int, bytes]]] = defaultdict(list)
        self.best = self._corner
        self._best_rank = Rank(math.inf, 0, 0.0)
        self.visit(self._corner)

    def visit(self, x: Array) -> None:
        """Rank x, unless that has been done."""
        offsets = x - self._corner
        entries = np.flatnonzero(offsets)
        key = np.append(entries, offsets[entries]).tobytes()
        if key in self._visited:
            return
        self._visited.add(key)
        rank = Rank(float(self._valuer.own_rows.excess(x)), 0, 0.0)
        if not rank.excess:
            appraisal = self._valuer.appraise(x)
            rank = Rank(0.0, appraisal.failures, appraisal.partial_value)
            self._note(x, appraisal.value)
        heapq.heappush(self._waiting[np.abs(offsets).sum()], (rank, len(self._visited), key))
        if rank.beats(self._best_rank):
            self.best = x
            self._best_rank = rank

    def sweep(self) -> Iterator[Array]:
        """Yield the best waiting assignment at each distance, up to one beyond that of the best of all."""
        distance = -1.0
        while True:
            reach = np.abs(self.best - self._corner).sum() + 1
            distance = min((key for key, heap in self._waiting.items() if heap and key > distance), default=math.inf)
            if distance > reach:
                return
            entries, offsets = np.frombuffer(heapq.heappop(self._waiting[distance])[2]).reshape(2, -1)
            yield self._corner + np.bincount(entries.astype(int), offsets, len(self._corner))

    def look_around(self, x: Array) -> Generator[None, None, None]:
        """Visit each move of one integer by one."""
        entries, signs = self._moves(x)
        for neighbour in self._allowed(x, entries[:, None], signs[:, None]):
            self.visit(neighbour)
            yield

    def descend(self) -> Generator[None, None, None]:
        """From the best assignment take the best move of one integer, or else the first of two, until none gains."""
        x = None
        while self.best is not x:
            x = self.best
            yield from self.look_around(x)
            if self.best is x:
                for neighbour in self._pairs(x):
                    self.visit(neighbour)
                    yield
                    if self.best is not x:
                        break
            yield from self._go_on(self.best - x)

    def _go_on(self, step: Array) -> Generator[None, None, None]:
        """Repeat a step at twice the length for as long as that gains, to cross a wide range."""
        x = None
        while self.best is not x:
            x = self.best
            step = 2 * step
            self.visit(np.clip(x + step, *self._valuer.box))
            yield

    def _moves(self, x: Array) -> tuple[Array, Array]:
        """Return the entries and the signs of the steps by one that stay in the box."""
        rising = np.flatnonzero(x < self._valuer.box.upper)
        falling = np.flatnonzero(x > self._valuer.box.lower)
        return np.append(rising, falling), np.repeat([1.0, -1.0], [len(rising), len(falling)])

    def _pairs(self, x: Array) -> Iterator[Array]:
        """Yield the neighbours in which one integer moves back towards the corner, and another one moves too."""
        entries, signs = self._moves(x)
        back = np.flatnonzero(signs * (x - self._corner)[entries] < 0)
        count = len(back) * len(entries)
        drawn = self._random.choice(count, min(count, MOST_PAIRS), replace=False)
        pairs = np.column_stack([back[drawn // len(entries)], drawn % len(entries)])
        pairs = pairs[entries[pairs[:, 0]] != entries[pairs[:, 1]]]
        return self._allowed(x, entries[pairs], signs[pairs])

    def _allowed(self, x: Array, entries: Array, signs: Array) -> Iterator[Array]:
        """Yield x after each row of these moves, unless that takes it further from meeting the own rows."""
        rows = self._valuer.own_rows
        beyond = rows.A @ x - rows.limit
        excesses = np.maximum(beyond[:, None] + (rows.A[:, entries] * signs).sum(axis=2), 0.0).sum(axis=0)
        for move in np.flatnonzero(excesses <= np.maximum(beyond, 0.0).sum()):
            neighbour = x.copy()
            neighbour[entries[move]] += signs[move]
            yield neighbour
