"""A chain of followers as a problem with one follower; see `model/several/decoupled.py`."""

import numpy as np

from sensbilevel.model.problem import Problem
from sensbilevel.model.several.decoupled import decoupled, passed_on
from sensbilevel.numerics.arrays import Array
from sensbilevel.reformulations.base import Reformulation, Relation


class WithCopies(Reformulation):
    """The leader holds a copy of each variable that is passed on, and must keep it equal to that variable."""

    relation: Relation = "equivalent"

    def apply(self) -> Problem:
        return decoupled(self.original)

    def lift(self, reformulated: Problem, x: Array, y: Array) -> tuple[Array, Array]:
        return np.append(y[passed_on(self.original)], x), y

    def recover(self, x: Array, y: Array) -> tuple[Array, Array]:
        return x[len(x) - self.original.n :], y


class WithCopiesForAPessimist(WithCopies):
    """A pessimist's equalities must hold for all optimal replies. That leaves out each x at which the chain forks."""

    relation = "restriction"
