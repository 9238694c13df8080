"""Dynamic programming over the leader's integers, for periods that see them only through a few sums.

The integers are fixed one after the other. Two partial assignments have the same future if they agree in each sum that
an unfinished period or row still needs, as two schedules do that have built the same capacity. Only the cheaper one is
kept. The states form a decision diagram, whose size is known before any LP is solved.
"""

import math
from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.runtime import clock
from sensbilevel.stages.integer.warm.valuation import Valuer

LARGEST_LAYER = 4_000_000  # The states of one layer may hold so many numbers, which take 32 MB.
SAMPLED_STATES = 500  # To estimate a count, so many states of a layer stand for all.
DIGITS = 10  # Two sums are the same if they agree to so many digits of their smallest coefficient.


class Layer(NamedTuple):
    """One integer, and what is settled once it is fixed.

    Attributes:
        entry: its place in x; None in the first layer, which only has the periods that no integer changes.
        periods: the indices of those that it completes.
        sums: the rows whose values at x make the state after it.
    """

    entry: int | None
    periods: list[int]
    sums: Array


class Cheapest(NamedTuple):
    """The best assignment, if one is feasible, and whether every worth on the way was exact."""

    x: Array | None
    value: float
    exact: bool


class _TooWide(Exception):
    """A layer has more states than the memory should hold."""


class Diagram:
    """The layers of one problem."""

    def __init__(self, valuer: Valuer) -> None:
        self._valuer = valuer
        self._is_free = valuer.box.lower < valuer.box.upper
        self._sums = [self._distinct(period.inputs) for period in valuer.periods]

    def count_assignments(self, most: float = math.inf) -> float:
        """Return how many the leader's own rows allow, or inf once that seems to be over `most`.

        Where those rows have many states, as a budget has, it is an estimate from an even sample of each layer.
        """
        states = self._valuer.box.lower[None]
        counts: Array = np.ones(1)
        try:
            for layer, is_open in self._layers(with_periods=False):
                states, parents = self._children(states, layer, is_open)
                first, classes = _classes(states, layer.sums)
                counts = np.bincount(classes, counts[parents])
                states = states[first]
                if counts.sum() > most:
                    return math.inf
                if len(states) > SAMPLED_STATES:
                    share = counts.sum() / SAMPLED_STATES
                    states = states[np.searchsorted(counts.cumsum(), share * (np.arange(SAMPLED_STATES) + 0.5))]
                    counts = np.full(SAMPLED_STATES, share)
        except _TooWide:
            return math.inf
        return float(counts.sum())

    def count_solves(self, most: float) -> float:
        """Return at most how many times `cheapest` solves a period, or inf if that is over `most`."""
        for sums in self._sums:
            is_seen_alone = (sums[np.count_nonzero(sums, axis=1) == 1] != 0).any(axis=0)
            if np.array_equal(is_seen_alone, self._is_free):  # No two assignments are alike to this period.
                return math.inf
        states = self._valuer.box.lower[None]
        solves = 0
        try:
            for layer, is_open in self._layers(with_periods=True):
                states = self._children(states, layer, is_open)[0]
                solves += sum(len(_classes(states, self._sums[index])[0]) for index in layer.periods)
                if max(solves, len(states)) > most:
                    return math.inf
                states = states[_classes(states, layer.sums)[0]]
        except _TooWide:
            return math.inf
        return solves

    def cheapest(self) -> Generator[None, None, Cheapest]:
        """Find the best assignment, with a pause after each solve. `count_solves` must have been finite."""
        valuer = self._valuer
        states = valuer.box.lower[None]
        period_values = np.zeros(1)
        exact = True
        for layer, is_open in self._layers(with_periods=True):
            states, parents = self._children(states, layer, is_open)
            period_values = period_values[parents]
            for index in layer.periods:
                first, classes = _classes(states, self._sums[index])
                worths = np.zeros(len(first))
                for place, x in enumerate(states[first]):
                    worth = valuer.worth(index, x)
                    worths[place] = worth.value
                    exact = exact and worth.exact
                    yield
                period_values = period_values + worths[classes]
            values = period_values + self._own_values(states)
            ranked = np.argsort(values, kind="stable")[: np.count_nonzero(values < math.inf)]
            kept = ranked[_classes(states[ranked], layer.sums)[0]]
            if not kept.size:
                return Cheapest(None, math.inf, exact)
            states = states[kept]
            period_values = period_values[kept]
        return Cheapest(states[0], float(period_values[0] + self._own_values(states)[0]), exact)

    def _own_values(self, states: Array) -> Array:
        """Return the leader's own cost, with the integers that are still open at their lower bounds."""
        valuer = self._valuer
        values = states @ valuer.own_cost + valuer.form.leader.constant
        if valuer.own_curvature.nnz:
            values += ((valuer.own_curvature @ states.T).T * states).sum(axis=1) / 2
        return values

    def _distinct(self, rows: Any) -> Array:
        """Return the rows that differ in the free integers by more than a factor, each with a least entry of 1."""
        sums = (rows if isinstance(rows, np.ndarray) else rows.toarray()) * self._is_free
        sums = sums[sums.any(axis=1)]
        smallest = np.where(sums != 0, np.abs(sums), np.inf).min(axis=1)
        signs = np.sign(sums[np.arange(len(sums)), (sums != 0).argmax(axis=1)])
        sums = np.round(sums / (signs * smallest)[:, None], DIGITS + 2) + 0.0
        return sums[_distinct_rows(sums)[0]]

    def _layers(self, with_periods: bool) -> Generator[tuple[Layer, Array], None, None]:
        """Yield each layer with a mask of the integers that are open after it. The nearest period is completed next."""
        period_sums = self._sums if with_periods else []
        is_open = self._is_free.copy()
        sees = np.array([sums.any(axis=0) for sums in period_sums], bool).reshape(-1, len(is_open))
        is_pending = np.ones(len(sees), bool)
        own_sums = self._distinct(self._valuer.own_rows.A)
        entry = None
        while True:
            missing = np.count_nonzero(sees & is_open, axis=1)
            completed = np.flatnonzero(is_pending & (missing == 0)).tolist()
            is_pending[completed] = False
            needed = [own_sums[own_sums[:, is_open].any(axis=1)]]
            needed += [period_sums[index] for index in np.flatnonzero(is_pending)]
            if with_periods:  # The cost of an open integer may depend on those before it.
                needed.append(self._valuer.own_curvature[is_open].toarray())
            yield Layer(entry, completed, self._distinct(np.vstack(needed) * ~is_open)), is_open
            if not is_open.any():
                return
            wanted = sees[np.where(is_pending, missing, np.inf).argmin()] if is_pending.any() else is_open
            entry = int((wanted & is_open).argmax())
            is_open[entry] = False

    def _children(self, states: Array, layer: Layer, is_open: Array) -> tuple[Array, Array]:
        """Return the states with each value of the layer's integer that the own rows leave, and the parent of each."""
        clock.check()
        lower, upper = self._valuer.box
        parents = np.arange(len(states))
        if layer.entry is not None:
            count = int(upper[layer.entry] - lower[layer.entry]) + 1
            if len(states) * count * max(len(lower), len(layer.sums)) > LARGEST_LAYER:
                raise _TooWide
            parents = np.repeat(parents, count)
            values = np.tile(lower[layer.entry] + np.arange(count), len(states))
            states = states[parents]
            states[:, layer.entry] = values
        rows = self._valuer.own_rows
        relief = np.minimum(rows.A, 0.0) @ ((upper - lower) * is_open)
        is_possible = (states @ rows.A.T + relief <= rows.limit).all(axis=1)
        return states[is_possible], parents[is_possible]


def _classes(states: Array, sums: Array) -> tuple[Array, Array]:
    """Return the first state of each class that agrees in these sums, and the class of each state."""
    return _distinct_rows(np.round(states @ sums.T, DIGITS) + 0.0)  # Adding zero removes a negative zero.


def _distinct_rows(matrix: Array) -> tuple[Array, Array]:
    """Return the first of each class of equal rows, in lexicographic order, and the class of each row."""
    order = np.lexsort(matrix.T) if matrix.size else np.arange(len(matrix))
    ordered = matrix[order]
    is_first = np.ones(len(matrix), bool)
    is_first[1:] = (ordered[1:] != ordered[:-1]).any(axis=1)
    classes = np.zeros(len(matrix), int)
    classes[order] = np.cumsum(is_first) - 1
    return order[is_first], classes
