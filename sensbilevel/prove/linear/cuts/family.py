"""What a family of cuts is."""

from abc import ABC, abstractmethod
from typing import ClassVar, Protocol, Self

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.prove.linear.cases import Case
from sensbilevel.prove.linear.follower import LinearFollower
from sensbilevel.prove.linear.problem import LinearBilevel
from sensbilevel.prove.linear.tree import Cone


class Node(Protocol):
    """What a family may ask of the node at which it separates."""

    def box(self) -> Limits:
        """Return the bounds on v."""

    def cone(self) -> Cone | None:
        """Return the cone of the LP's basis, if there is one."""


class Family(ABC):
    """Inequalities that hold wherever y is an optimal reply to x, and so for optimists and pessimists alike.

    Attributes:
        everywhere: Whether its cuts also hold outside the node at which they are found.
        root_rounds, node_rounds: How often it is asked at the root, and at any other node.
    """

    name: ClassVar[str]
    everywhere: ClassVar[bool]
    root_rounds: ClassVar[int]
    node_rounds: ClassVar[int]

    @classmethod
    @abstractmethod
    def of(cls, problem: LinearBilevel, follower: LinearFollower) -> Self | None:
        """Return the family for this problem, or None unless the problem meets its conditions."""

    @abstractmethod
    def cuts(self, v: Array, node: Node) -> list[Case]:
        """Return cuts that v, the optimum of the node's LP, is likely to violate."""

    @abstractmethod
    def learn(self, v: Array, reply: Array) -> list[Case]:
        """Take note of a reply that is better than the y of v. Return the cuts from it that hold everywhere."""
