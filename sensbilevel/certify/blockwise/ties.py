"""The tied minima of independent blocks. Every combination of them is an optimal reply, so none is kept in full."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, NamedTuple

from sensbilevel.numerics.arrays import Array
from sensbilevel.runtime import clock
from sensbilevel.solvers.blocks.partition import Block
from sensbilevel.solvers.solution import Solution

MOST_COMBINATIONS = 256  # Each costs an evaluation of the leader, and so many cost about as much as the search did.
THOROUGH_COMBINATIONS = 4096  # Where a verdict depends on it, a few tenths of a second are well spent.


class Tie(NamedTuple):
    """An optimal minimum of one block, other than the site's. It is in the user's units.

    Attributes:
        excess: How far its value lies above that of the block's best minimum.
    """

    block: Block
    v: Array
    multipliers: Array
    excess: float


class BlockTies(Sequence[Solution]):
    """The replies that equal the best one except in one block. Each is written out when it is asked for."""

    def __init__(self, best: Solution, ties: Sequence[Tie]) -> None:
        self._best = best
        self._ties = ties

    def __len__(self) -> int:
        return len(self._ties)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return BlockTies(self._best, self._ties[index])
        return _changed(self._best, [self._ties[index]])

    def least(self, start: Solution, cost: Callable[[Solution], Any], thorough: bool = False) -> Solution:
        """Return the combination of ties with the least cost.

        Where they are too many to list, each tie that lowers the cost is taken in turn. That is exact if the cost is a
        sum over the blocks.
        """
        by_block: dict[int, list[Tie | None]] = {}
        for tie in self._ties:
            by_block.setdefault(int(tie.block.variables[0]), [None]).append(tie)
        if math.prod(map(len, by_block.values())) <= (THOROUGH_COMBINATIONS if thorough else MOST_COMBINATIONS):
            combinations = ([tie for tie in choice if tie is not None] for choice in product(*by_block.values()))
            return min((_changed(start, ties) for ties in combinations), key=cost)

        best = start
        least_cost = cost(start)
        for tie in self._ties:
            clock.check()
            changed = _changed(best, [tie])
            new_cost = cost(changed)
            if new_cost < least_cost:
                best = changed
                least_cost = new_cost
        return best

    def layers(self) -> list[Solution]:
        """Return a few replies that hold all the ties: one with each block's first, one with its second, and so on."""
        layers: dict[int, list[Tie]] = {}
        counts: Counter[int] = Counter()
        for tie in self._ties:
            first_variable = int(tie.block.variables[0])
            layers.setdefault(counts[first_variable], []).append(tie)
            counts[first_variable] += 1
        return [_changed(self._best, ties) for ties in layers.values()]


def _changed(reply: Solution, ties: Sequence[Tie]) -> Solution:
    """Return the reply with the ties in place of its own minima in their blocks."""
    changed = Solution(reply.v.copy(), reply.value, reply.multipliers.copy(), reply.violation, reply.status)
    for tie in ties:
        changed.v[tie.block.variables] = tie.v
        changed.multipliers[tie.block.entries] = tie.multipliers
        changed.value += tie.excess
    return changed
