"""Reformulations of a chain of followers. That with one follower is described in `model/several/decoupled.py`."""

from dataclasses import replace

import casadi as ca
import numpy as np

from sensbilevel.model.problem import Problem
from sensbilevel.model.several.decoupled import decoupled, passed_on
from sensbilevel.model.several.links import Fragment, Links
from sensbilevel.numerics.arrays import Array
from sensbilevel.reformulations.base import Reformulation, Relation
from sensbilevel.symbolic.evaluation import inline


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


def with_longer_x(links: Links, in_front: int = 0, behind: int = 0) -> Links:
    """Return the links of a chain whose x has so many new entries, which no follower uses."""
    source = links.source.fragment
    parameters, x = source.new_symbols()
    extended = type(x).sym("own", in_front + x.numel() + behind)
    own = extended[in_front : in_front + x.numel(), 0]
    function = ca.Function("source", [parameters, extended], inline(source.function, parameters, own))
    return replace(links, source=links.source._replace(fragment=Fragment(function)))
