"""The lower bounds on the leader's objective that one solve has found, and those that a verified point refutes."""

import math
from collections.abc import Callable
from typing import NamedTuple

from sensbilevel.runtime.log import logger


class Bound(NamedTuple):
    """No bilevel-feasible point has an objective below `value`, which is inf if no point is feasible.

    Attributes:
        source: the engine that derived it from an equivalent problem or from a relaxation.
        omissions: the points that it does not cover, in words for the user. As a rule there are none.
    """

    value: float
    source: str
    omissions: tuple[str, ...] = ()


NO_BOUND = Bound(-math.inf, "")


class Bounds:
    """The bounds that stand, and in `refuted` those that have turned out to be wrong."""

    def __init__(self) -> None:
        self._standing: list[Bound] = []
        self.refuted: list[Bound] = []

    def __bool__(self) -> bool:
        return bool(self._standing)

    def add(self, bound: Bound) -> None:
        """Keep a bound. One of minus infinity says nothing."""
        if bound.value > -math.inf:
            self._standing.append(bound)

    def withdraw(self, is_refuted: Callable[[float], bool], objective: float) -> None:
        """Withdraw each bound that the verified point with this objective refutes.

        That is a fault of this package or of a solver under it, so it is recorded and logged. The other bounds of the
        same source rest on the same model, and are withdrawn too.
        """
        if not is_refuted(self.strongest().value):
            return
        wrong = [bound for bound in self._standing if is_refuted(bound.value)]
        for bound in wrong:
            logger.error(
                "A verified point refutes a bound of the %s by %.6g. The bound is withdrawn.",
                bound.source,
                bound.value - objective,
                extra={"refuted_bound": bound},
            )
        self.refuted += wrong
        discredited = {bound.source for bound in wrong}
        self._standing = [bound for bound in self._standing if bound.source not in discredited]

    def strongest(self, enough: float = math.inf) -> Bound:
        """The highest bound, except that one with no omissions is preferred if it reaches `enough`."""
        complete = [bound for bound in self._standing if bound.value >= enough and not bound.omissions]
        return max(complete or self._standing, key=lambda bound: bound.value, default=NO_BOUND)
