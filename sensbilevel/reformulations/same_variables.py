"""Reformulations that keep the variables, and change their units or their ranges. They share the original's set-up."""

import numpy as np

from sensbilevel.follower.workspace import rescaled, restricted, with_integers_held
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.reformulations.base import Reformulation


class Unchanged(Reformulation):
    """The problem itself, for a solve that keeps its own starts apart."""

    relation = "equivalent"

    def apply(self) -> Problem:
        return self.original


class InOtherUnits(Reformulation):
    """The problem started at (x, y), and scaled so that its variables have these `lengths` as their units."""

    relation = "equivalent"

    def __init__(self, original: Problem, x: Array, y: Array, lengths: Array) -> None:
        super().__init__(original)
        self._x = x
        self._y = y
        self._lengths = lengths

    def apply(self) -> Problem:
        return rescaled(self.original, self._x, self._y, self._lengths)


class _InNarrowerBounds(Reformulation):
    relation = "restriction"

    def lift(self, reformulated: Problem, x: Array, y: Array) -> tuple[Array, Array]:
        return np.clip(x, *reformulated.x_bounds), y


class IntegersHeld(_InNarrowerBounds):
    """The continuous problem in which the integers of both levels keep their values at (x, y)."""

    def __init__(self, original: Problem, x: Array, y: Array) -> None:
        super().__init__(original)
        self._x = x
        self._y = y

    def apply(self) -> Problem:
        return with_integers_held(self.original, self._x, self._y)


class ContinuousNode(_InNarrowerBounds):
    """A node of branch and bound: x is kept within a box, and the leader's integers may take any value in it.

    It relaxes the node. But the box leaves out other points of the problem, so it gives no bound on the whole.
    """

    def __init__(self, original: Problem, lower: Array, upper: Array) -> None:
        super().__init__(original)
        self._lower = lower
        self._upper = upper

    def apply(self) -> Problem:
        return restricted(self.original, self._lower, self._upper)
