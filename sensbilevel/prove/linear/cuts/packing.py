"""Recognise the blocks of a follower that pack items, whatever the order, the signs and the scales of their rows.

A block *packs* if each of its variables loosens all its rows as it moves towards one of its bounds. The distance from
that bound is the *amount* of an item, so any smaller amounts of a feasible reply are feasible too. A *switch* is a
binary of the leader's. It is *on*, for a row, at the value that takes capacity from that row.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import CANCELLED, FEASIBLE, INFINITE
from sensbilevel.prove.linear.problem import LinearBilevel, tightening_directions

CLEARLY_LESS = 1e-3  # A capacity that is this share below an item's weight holds the item under no tolerance.


class Switch(NamedTuple):
    """The function sign * (v[place] - off), which is 1 if the switch is on and 0 if it is off."""

    place: int
    sign: float
    off: float


@dataclass(frozen=True, eq=False)
class Packing:
    """A block that maximises profits . amounts, with 0 <= amounts <= most and weights @ amounts within the capacities.

    Attributes:
        places, signs, empty: The amounts are signs * (v[places] - empty).
        integer: A mask of the items that come in whole amounts.
        weights: A sparse matrix in CSC form, with positive entries.
        loose, tight: The capacity of each row with all its switches off, and with all of them on.
        switches: Those of each row. A row has several only if it holds one item.
    """

    places: Array
    signs: Array
    empty: Array
    most: Array
    integer: Array
    profits: Array
    weights: Any
    loose: Array
    tight: Array
    switches: list[tuple[Switch, ...]]

    def column(self, item: int) -> list[tuple[int, float]]:
        """Return the rows of an item, each with the item's weight in it."""
        entries = slice(self.weights.indptr[item], self.weights.indptr[item + 1])
        return list(zip(self.weights.indices[entries].tolist(), self.weights.data[entries].tolist()))

    def own_switches(self) -> dict[int, Switch]:
        """Return the switch of each plain item: a binary one that one switch takes away, by a row of its own."""
        lengths = np.bincount(self.weights.indices, minlength=len(self.loose))
        own = {}
        for item in np.flatnonzero(self.integer & (self.most == 1)).tolist():
            switched = [(row, weight) for row, weight in self.column(item) if self.switches[row]]
            if len(switched) != 1:
                continue
            row, weight = switched[0]
            is_taken_away = 0 <= self.tight[row] < weight * (1 - CLEARLY_LESS) and weight <= self.loose[row]
            if lengths[row] == 1 and len(self.switches[row]) == 1 and is_taken_away:
                own[item] = self.switches[row][0]
        return own

    def can_stand_in(self, items: Array) -> Array:
        """Return a matrix whose entry (a, b) says that items[b] is no heavier than items[a] in any unswitched row."""
        is_fixed = np.array([not switches for switches in self.switches], bool)
        is_lighter = np.ones((len(items), len(items)), bool)
        for row in self.weights[:, items].tocsr()[is_fixed].toarray():
            is_lighter &= row[None, :] <= row[:, None]
        return is_lighter


def packings(problem: LinearBilevel) -> list[Packing]:
    """Return the blocks of the follower that pack, and whose rows hold switches but no other entry of x."""
    own = problem.follower_program()
    lower, upper = own.bounds.with_infinities()
    by_rising, by_falling = tightening_directions(own.A, own.row_limits)
    is_free = lower < upper
    counts_down = by_falling | (~by_rising & (own.c > 0))
    signs = np.where(counts_down, -1.0, 1.0)
    empty = np.where(counts_down, upper, lower)
    is_whole = ~own.integer | (empty == np.round(empty))
    is_item = ~(by_rising & by_falling) & np.isfinite(empty) & is_whole
    empty = np.where(np.isfinite(empty), empty, 0.0)

    # Each closed side of a row becomes by_x @ x + weights @ amounts <= capacity.
    rows = problem.program.A[problem.leader_rows :]
    has_upper = own.row_limits.upper < INFINITE
    has_lower = own.row_limits.lower > -INFINITE
    rows = sp.vstack([rows[has_upper], -rows[has_lower]], "csr")
    rows.eliminate_zeros()
    capacities = np.append(own.row_limits.upper[has_upper], -own.row_limits.lower[has_lower])
    capacities -= rows[:, problem.n :] @ empty
    weights = sp.csc_matrix(rows[:, problem.n :] @ sp.diags(signs * is_free))
    weights.eliminate_zeros()

    by_x = rows[:, : problem.n]
    is_other = np.ones(problem.n)
    is_other[problem.linking[problem.binary]] = 0.0
    switch_counts = np.diff(by_x.indptr)
    item_counts = np.bincount(weights.indices, minlength=len(capacities))
    is_unfit = (abs(by_x) @ is_other > 0) | ((switch_counts > 1) & (item_counts > 1))
    is_item &= abs(weights).T @ is_unfit == 0
    is_switched = abs(weights).T @ switch_counts > 0

    found = []
    blocks = problem.blocks
    for block in np.setdiff1d(blocks[is_switched], blocks[is_free & ~is_item]).tolist():
        items = np.flatnonzero((blocks == block) & is_free)
        columns = weights[:, items]
        used = np.unique(columns.indices)
        loose, tight, switches = _capacities(problem, by_x[used], capacities[used])
        found.append(
            Packing(
                places=problem.n + items,
                signs=signs[items],
                empty=empty[items],
                most=(upper - lower)[items],
                integer=own.integer[items],
                profits=-(signs * own.c)[items],
                weights=columns[used],
                loose=loose,
                tight=tight,
                switches=switches,
            )
        )
    return found


def _capacities(problem: LinearBilevel, by_x: Any, sides: Array) -> tuple[Array, Array, list[tuple[Switch, ...]]]:
    """Return the loose and the tight capacities of rows by_x @ x + load <= sides, and their switches."""
    lower, upper = problem.program.limits.at(by_x.indices)
    is_positive = by_x.data > 0
    off = np.where(is_positive, lower, upper)
    on = np.where(is_positive, upper, lower)
    rows = np.repeat(np.arange(len(sides)), np.diff(by_x.indptr))
    loose = sides - np.bincount(rows, by_x.data * off, len(sides))
    tight = sides - np.bincount(rows, by_x.data * on, len(sides))
    switches: list[tuple[Switch, ...]] = [() for _ in sides]
    for row, place, sign, value in zip(rows.tolist(), by_x.indices.tolist(), (on - off).tolist(), off.tolist()):
        if sign:  # Otherwise its bounds fix it.
            switches[row] += (Switch(place, sign, value),)
    rounding = np.minimum(CANCELLED * np.maximum(np.abs(loose), 1.0), FEASIBLE / 2)  # So that 0.1 + 0.2 fits into 0.3.
    return loose + rounding, tight + rounding, switches
