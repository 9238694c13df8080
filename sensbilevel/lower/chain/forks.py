"""Find where a chain forks: at a step whose optimal replies differ in a variable that is passed on."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sensbilevel.certify.site import Site
from sensbilevel.certify.ties.base import Target
from sensbilevel.follower.chain.steps import Steps
from sensbilevel.lower.chain.replies import KindOf
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import TOLERANCE
from sensbilevel.runtime import clock


class Fork(NamedTuple):
    """The replies of a course, in which the step at this position has another optimal one than it had."""

    position: int
    y: Array


class Forks:
    """A search for forks.

    Attributes:
        is_exact: Whether bounds have shown, for every step so far, that no reply goes beyond the forks found.
        has_failed: Whether the ties of some step could not be determined at all.
    """

    def __init__(self, chain: Steps, kind_of: KindOf, thorough: bool) -> None:
        self.is_exact = True
        self.has_failed = False
        self._chain = chain
        self._kind_of = kind_of
        self._thorough = thorough

    def along(self, x: Array, y: Array, before: int | None = None) -> Iterator[Fork]:
        """Yield each extreme of a variable that is passed on, where it differs from y, in the steps `before` that."""
        passes = self._chain.passes
        registers = passes.begin(x)
        for position, step in enumerate(passes.steps[:before]):
            own = y[step.variables]
            if step.passed_on:
                clock.check()
                for other in self._other_replies(position, registers[step.reads], own):
                    forked = y.copy()
                    forked[step.variables] = other
                    yield Fork(position, forked)
            passes.advance(step, own, registers)

    def _other_replies(self, position: int, inputs: Array, own: Array) -> Iterator[Array]:
        lower = self._kind_of(self._chain.problems[position])
        reply = lower.judged(Site(lower.statement, np.append(inputs, own), TOLERANCE))
        if not reply.optimal:
            self.has_failed = True
            return
        is_isolated = lower.is_isolated(lower.regularity_of(reply))
        if is_isolated and not reply.optimality.ties:
            self.is_exact &= reply.optimality.proof
            return

        ties = lower.optimal_set(reply.site, reply.optimality, is_isolated, self._thorough)
        for row, place in enumerate(self._chain.passes.steps[position].passed_on):
            for sign in (1.0, -1.0):
                found = ties.extreme(Target(1 + row, sign))
                if found is None:
                    self.has_failed = True
                    return
                self.is_exact &= found.exact and ties.decided
                other = found.point[len(inputs) :]
                if abs(other[place] - own[place]) > TOLERANCE * reply.site.units.y[place]:
                    yield other
