"""Interdiction cuts for a follower that packs (Fischetti, Ljubić, Monaci and Sinnl, 2019).

Pack items one after another into the loose capacities. An item is *exposed* to the switches of each row in which it
ends above the tight capacity. Whatever x is, the items that are exposed to no switch that is on form a feasible reply.
So with z for the amounts, and on_k(x) for the state of switch k, every optimal reply has

    profit(y) >= sum over items j of  profit_j z_j (1 - sum of on_k(x) over the switches k to which j is exposed).

Any packing gives a valid cut, so a greedy one serves at a fractional x. The cut is *lifted* by pairs of a packed item
and a lighter one that can take its place. With profits high >= low, that place is worth at least

    low (1 - on_low) + (high - low) (1 - on_high).
"""

import math
from collections.abc import Iterator, Sequence
from typing import Self

import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.prove.linear.cases import Case
from sensbilevel.prove.linear.cuts.family import Family, Node
from sensbilevel.prove.linear.cuts.packing import Packing, Switch, packings
from sensbilevel.prove.linear.follower import LinearFollower
from sensbilevel.prove.linear.problem import LinearBilevel

MOST_PAIRED = 500  # Lifting and dominance compare all pairs of items, which takes too long for more than these.

Term = tuple[float, Sequence[int]]
"""A profit, and the numbers of the switches to which it is exposed."""


class InterdictionCuts(Family):
    """One cut for each block of the follower that packs."""

    name = "interdiction"
    everywhere = True
    root_rounds = 100
    node_rounds = 3

    def __init__(self, blocks: Sequence[Packing]) -> None:
        self._packers = [_Packer(block) for block in blocks]

    @classmethod
    def of(cls, problem: LinearBilevel, follower: LinearFollower) -> Self | None:
        blocks = packings(problem)
        return cls(blocks) if blocks else None

    def cuts(self, v: Array, node: Node) -> list[Case]:
        return [packer.greedy_cut(v) for packer in self._packers]

    def learn(self, v: Array, reply: Array) -> list[Case]:
        replied = np.append(v[: len(v) - len(reply)], reply)
        return [packer.cut_through(replied) for packer in self._packers]


class _Packer:
    """Packs one block. The loops are over lists, since a call of NumPy costs more than an item does."""

    def __init__(self, block: Packing) -> None:
        self._block = block
        switches = sorted({switch for of_row in block.switches for switch in of_row})
        numbers: dict[Switch, int] = {switch: number for number, switch in enumerate(switches)}
        self._switch_places = np.array([switch.place for switch in switches], int)
        self._switch_signs = np.array([switch.sign for switch in switches])
        self._switch_offs = np.array([switch.off for switch in switches])
        self._of_row = [[numbers[switch] for switch in of_row] for of_row in block.switches]
        items = range(len(block.places))
        self._columns = [block.column(item) for item in items]
        self._loose = block.loose.tolist()
        self._tight = block.tight.tolist()
        self._profits = block.profits.tolist()
        self._most = block.most.tolist()
        self._integer = block.integer.tolist()

        # An item's bulk is its share of the capacities that no switch changes.
        is_fixed = np.array([not of_row for of_row in block.switches]) & (block.loose > 0)
        bulk = block.weights.T @ (is_fixed / np.where(is_fixed, block.loose, 1.0))
        self._bulk = np.where(bulk > 0, bulk, bulk[bulk > 0].min(initial=1.0))
        self._touches = np.zeros((len(items), len(switches)))
        for item in items:
            for row, _ in self._columns[item]:
                self._touches[item, self._of_row[row]] = 1.0

        own = block.own_switches() if len(items) <= MOST_PAIRED else {}
        self._plain = np.array([item for item in own if block.profits[item] > 0], int)
        self._own = np.array([numbers[own[item]] for item in self._plain.tolist()], int)
        self._can_stand_in = block.can_stand_in(self._plain)

    def greedy_cut(self, v: Array) -> Case:
        """Return the cut from packing the items by their expected profit for their bulk."""
        on = self._states(v)
        order = self._greedy_order(on)
        return self._cut(on, [(item, self._most[item]) for item in order])

    def cut_through(self, v: Array) -> Case:
        """Return the cut from the reply in v, filled up with further items."""
        block = self._block
        on = self._states(v)
        amounts = block.signs * (v[block.places] - block.empty)
        wishes = [(item, float(amounts[item])) for item in np.flatnonzero(amounts > 0).tolist()]
        wishes += [(item, self._most[item]) for item in self._greedy_order(on) if not amounts[item] > 0]
        return self._cut(on, wishes)

    def _states(self, v: Array) -> Array:
        return self._switch_signs * (v[self._switch_places] - self._switch_offs)

    def _greedy_order(self, on: Array) -> list[int]:
        exposure = self._touches @ on
        expected = self._block.profits * (1 - exposure / max(exposure.max(), 1.0))
        return np.lexsort((-self._block.profits, -expected / self._bulk)).tolist()

    def _cut(self, on: Array, wishes: Sequence[tuple[int, float]]) -> Case:
        """Return the lifted cut from packing as much of each wished amount as fits."""
        block = self._block
        terms = self._pack(on.tolist(), wishes)
        lifting = list(self._lifting(on, terms))
        total = 0.0
        losses = [0.0] * len(on)
        for profit, exposed in (*terms.values(), *lifting):
            total += profit
            for switch in exposed:
                losses[switch] += profit

        # profits . amounts + losses . on >= total, in terms of v. One entry of x may be two switches.
        on_y = block.profits * block.signs
        on_switches = np.array(losses) * self._switch_signs
        least = total + on_y @ block.empty + on_switches @ self._switch_offs
        on_x = np.bincount(self._switch_places, on_switches)
        of_x = np.flatnonzero(on_x)
        return Case(np.append(of_x, block.places), np.append(on_x[of_x], on_y), float(least))

    def _pack(self, on: list[float], wishes: Sequence[tuple[int, float]]) -> dict[int, Term]:
        """Return the term of each packed item. An item is passed over if its term would be negative at this x."""
        loads = [0.0] * len(self._loose)
        terms: dict[int, Term] = {}
        for item, amount in wishes:
            column = self._columns[item]
            for row, weight in column:
                amount = min(amount, (self._loose[row] - loads[row]) / weight)
            if not 0 < amount < math.inf or self._profits[item] <= 0:
                continue
            if self._integer[item]:
                amount = math.floor(amount)
            exposed = set()
            for row, weight in column:
                if loads[row] + amount * weight > self._tight[row]:
                    exposed.update(self._of_row[row])
            if not amount or sum(on[switch] for switch in exposed) > 1:
                continue
            for row, weight in column:
                loads[row] += amount * weight
            terms[item] = (self._profits[item] * amount, tuple(exposed))
        return terms

    def _lifting(self, on: Array, terms: dict[int, Term]) -> Iterator[Term]:
        """Yield the terms to add for disjoint pairs of a packed item and its stand-in, the most gainful first."""
        is_packed = np.array([item in terms for item in self._plain.tolist()], bool)
        packed, spare = np.nonzero(self._can_stand_in & is_packed[:, None] & ~is_packed)
        profits = self._block.profits[self._plain]
        available = 1 - on[self._own]
        # The spare item adds its profit, and the two together lose the lower profit on the better item's switch.
        lower_profits = np.minimum(profits[packed], profits[spare])
        better = np.where(profits[spare] > profits[packed], spare, packed)
        other = packed + spare - better
        gains = (profits[better] - lower_profits) * available[better] + lower_profits * available[other]
        gains -= profits[packed] * available[packed]
        ranked = np.argsort(-gains, kind="stable")[: np.count_nonzero(gains > 0)]
        used: set[int] = set()
        for pair, first, second in zip(ranked.tolist(), packed[ranked].tolist(), spare[ranked].tolist()):
            if first not in used and second not in used:
                used.update((first, second))
                yield profits[second], (self._own[second],)
                yield -lower_profits[pair], (self._own[better[pair]],)
