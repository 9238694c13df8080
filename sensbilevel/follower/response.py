"""The follower's answer at one x, with its derivatives."""

from dataclasses import dataclass

from sensbilevel.certify.multipliers import Multipliers
from sensbilevel.numerics.arrays import Array
from sensbilevel.solvers.solution import Verdict


@dataclass(frozen=True, eq=False, kw_only=True)
class Response:
    """The follower's answer at x, in the user's units and sense. Numbers are NaN where there is no answer.

    Attributes:
        x, y: the leader's choice and the reply; among several optimal replies, the one that the leader likes best or,
            for a pessimist, least.
        status: "optimal", or why there is no reply: "infeasible", "unbounded" or "failed".
        objective, follower_objective: both objectives at (x, y).
        leader_violation: the largest violation of the leader's constraints and bounds.
        multipliers: those of the follower's constraints and bounds.
        active_set: indices of the inequalities g that hold with equality.
        active_bounds: indices of the entries of y that are at a bound.
        dy_dx: the m-by-n Jacobian of the reply. At a kink it is that of one adjoining piece.
        gradient: the total derivative of the leader's objective along the reply.
    """

    x: Array
    y: Array
    status: Verdict
    objective: float
    follower_objective: float
    leader_violation: float
    multipliers: Multipliers
    active_set: tuple[int, ...]
    active_bounds: tuple[int, ...]
    dy_dx: Array
    gradient: Array

    @property
    def success(self) -> bool:
        """Whether the follower has an optimal reply at x."""
        return self.status == "optimal"
