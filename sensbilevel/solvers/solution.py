"""What the solvers of a nonlinear program take and return."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from sensbilevel.numerics.arrays import Array

FEASIBLE = 1e-9
FAR = 1e8  # in scaled units, a point beyond this counts as infinitely far

Verdict = Literal["optimal", "infeasible", "unbounded", "failed"]


class Limits(NamedTuple):
    """Bounds on the variables, followed by bounds on the rows."""

    lower: Array
    upper: Array


@dataclass(slots=True)
class Solution:
    """A solver's last point. `multipliers` is laid out like `Limits`, and is positive at an upper limit."""

    v: Array
    value: float
    multipliers: Array
    violation: float
    status: Verdict

    @property
    def optimal(self) -> bool:
        return self.status == "optimal"

    @property
    def usable(self) -> bool:
        """Optimal, or at least a feasible point, as where multipliers or derivatives do not exist."""
        return self.status == "optimal" or (self.status == "failed" and self.violation <= FEASIBLE)
