"""What every reformulation has."""

from collections.abc import Callable
from typing import Literal

from sensbilevel.certify.certificate import Certificate
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array

Relation = Literal["equivalent", "relaxation", "restriction"]
"""How the optimum of a reformulated problem lies to the original's: it is the same, no higher, or perhaps higher.

A lower bound carries over from the first two only. A point never carries over unverified.
"""


class Reformulation:
    """A problem that stands in for the `original`, with the maps between their points.

    Unless a subclass says otherwise, both have the same variables.
    """

    relation: Relation

    def __init__(self, original: Problem) -> None:
        self.original = original

    def apply(self) -> Problem:
        """Return the reformulated problem."""
        raise NotImplementedError

    def lift(self, reformulated: Problem, x: Array, y: Array) -> tuple[Array, Array]:
        """Return a start for the reformulated problem, from a point of the original."""
        return x, y

    def recover(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Return the point of the original that a point of the reformulated problem stands for."""
        return x, y

    def recover_certificate(self, certificate: Certificate) -> Certificate:
        """Return the evidence about such a point in the original's terms, if the two have the same feasible points."""
        return certificate


class InSuccession(Reformulation):
    """A reformulation of a reformulation. The `second` must be equivalent to the problem that it is made of."""

    def __init__(self, first: Reformulation, reformulate: Callable[[Problem], Reformulation]) -> None:
        super().__init__(first.original)
        self.relation = first.relation
        self._first = first
        self.second = reformulate(first.apply())

    def apply(self) -> Problem:
        return self.second.apply()

    def lift(self, reformulated: Problem, x: Array, y: Array) -> tuple[Array, Array]:
        return self.second.lift(reformulated, *self._first.lift(self.second.original, x, y))

    def recover(self, x: Array, y: Array) -> tuple[Array, Array]:
        return self._first.recover(*self.second.recover(x, y))
