"""What the engines take and return."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.tolerances import FEASIBLE

Verdict = Literal["optimal", "infeasible", "unbounded", "failed"]


class Scale(NamedTuple):
    """The units in which a program is solved.

    Attributes:
        entries: The unit of each variable and each row, laid out like `Limits`.
        objective: The unit of the objective.
        p: The unit of each entry of the parameter.
    """

    entries: Array
    objective: float
    p: Array


@dataclass(slots=True)
class Solution:
    """The last point of an engine, and its verdict.

    Attributes:
        v: The point.
        value: The objective there.
        multipliers: One for each variable and each row, laid out like `Limits`. They are positive at an upper limit.
        violation: The largest amount by which the point misses a limit.
        status: The verdict, which is "failed" if the engine has shown nothing.
    """

    v: Array
    value: float
    multipliers: Array
    violation: float
    status: Verdict

    @property
    def optimal(self) -> bool:
        """Whether the engine has found a minimum, which may be a local one."""
        return self.status == "optimal"

    @property
    def feasible(self) -> bool:
        """Whether the point is optimal or at least within the limits, as where no multipliers exist."""
        return self.status == "optimal" or (self.status == "failed" and self.violation <= FEASIBLE)


def no_solution(v: Array, limits: Limits, status: Verdict = "failed") -> Solution:
    """Return what an engine answers when it has no feasible point. v is only a placeholder."""
    return Solution(v, np.inf, np.zeros(len(limits.lower)), np.inf, status)


class Effort(NamedTuple):
    """The first trust radius and the iteration limit, for the engines that have them."""

    radius: float = 1.0
    iterations: int = 80


class Engine(Protocol):
    """An engine solves one program, in its units. `lam` guesses the multipliers, and with them the active set."""

    def __call__(self, start: Array, p: Array, limits: Limits, lam: Array | None, effort: Effort) -> Solution: ...
