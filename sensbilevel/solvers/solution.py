"""What the engines take and return."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import FEASIBLE

Verdict = Literal["optimal", "infeasible", "unbounded", "failed"]


class Limits(NamedTuple):
    """Bounds on the variables, followed by bounds on the rows."""

    lower: Array
    upper: Array

    def excess(self, values: Array) -> Array:
        """How far each value is outside its limits; inf where it is undefined."""
        outside = np.maximum(np.maximum(self.lower - values, values - self.upper), 0.0)
        outside[~np.isfinite(values)] = np.inf
        return outside

    def at(self, entries: Array | slice) -> "Limits":
        return Limits(self.lower[entries], self.upper[entries])

    def over(self, units: Array) -> "Limits":
        return Limits(self.lower / units, self.upper / units)


class Scale(NamedTuple):
    """The size of one unit of a program's variables and rows (laid out like `Limits`), objective and parameter."""

    entries: Array
    objective: float
    p: Array


@dataclass(slots=True)
class Solution:
    """An engine's last point. `multipliers` is laid out like `Limits`, and is positive at an upper limit."""

    v: Array
    value: float
    multipliers: Array
    violation: float
    status: Verdict

    @property
    def optimal(self) -> bool:
        return self.status == "optimal"

    @property
    def feasible(self) -> bool:
        """Optimal, or at least within the limits, as where multipliers or derivatives do not exist."""
        return self.status == "optimal" or (self.status == "failed" and self.violation <= FEASIBLE)


def no_solution(v: Array, limits: Limits, status: Verdict = "failed") -> Solution:
    return Solution(v, np.inf, np.zeros(len(limits.lower)), np.inf, status)


class Effort(NamedTuple):
    """The first trust radius and the iteration limit, for the engines that have them."""

    radius: float = 1.0
    iterations: int = 80


class Engine(Protocol):
    """Solves one program, in its units. `lam` guesses the multipliers, and with them the active set."""

    def __call__(self, start: Array, p: Array, limits: Limits, lam: Array | None, effort: Effort) -> Solution: ...
