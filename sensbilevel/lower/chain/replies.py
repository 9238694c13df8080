"""Solve the steps of a chain in order, each by its own kind."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from sensbilevel.certify.site import Site
from sensbilevel.follower.chain.steps import steps_of
from sensbilevel.lower.base import LowerLevel, Reply
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.runtime import clock

KindOf = Callable[[Problem], LowerLevel]


class Course(NamedTuple):
    """The replies of the first `length` steps. If a step has no optimal one, its `failure` ends the course there."""

    y: Array
    length: int
    failure: Reply | None = None


def in_order(
    problem: Problem, kind_of: KindOf, x: Array, y: Array, tolerance: float, keeps_replies: bool = False
) -> Course:
    """Solve each step from its part of y. With `keeps_replies`, a step keeps that part if it is optimal as it is."""
    chain = steps_of(problem)
    passes = chain.passes
    y = y.copy()
    registers = passes.begin(x)
    for position, (step, own_problem) in enumerate(zip(passes.steps, chain.problems)):
        clock.check()
        lower = kind_of(own_problem)
        inputs = registers[step.reads]
        own = y[step.variables]
        reply = None
        if keeps_replies:
            reply = lower.judged(Site(lower.statement, np.append(inputs, own), tolerance))
        if reply is None or not reply.optimal:
            reply = lower.solve(inputs, own, tolerance)
        if not reply.optimal:
            return Course(y, position, reply)
        y[step.variables] = reply.site.y
        passes.advance(step, reply.site.y, registers)
    return Course(y, len(passes.steps))
