"""The follower's answer at one x, with its derivatives."""

from dataclasses import dataclass, replace

import numpy as np

from sensbilevel.certify.multipliers import Multipliers
from sensbilevel.follower.workspace import Workspace
from sensbilevel.numerics.arrays import Array
from sensbilevel.solvers.solution import Solution, Verdict


@dataclass(frozen=True, eq=False, kw_only=True)
class Response:
    """The follower's answer at x, in the user's units and sense. Numbers are NaN where there is no answer.

    Attributes:
        x, y: the leader's choice and the reply; among several optimal replies, the one the leader likes best.
        status: "optimal", or why there is no reply: "infeasible", "unbounded" or "failed".
        objective, follower_objective: both objectives at (x, y).
        leader_violation: the largest violation of the leader's constraints and bounds.
        multipliers: the follower's.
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


def reply_jacobian(space: Workspace, x: Array, reply: Solution) -> Array:
    """dy/dx in scaled units, from system (14) on the reply's active set."""
    follower, n, m = space.follower, len(x), len(reply.v)
    program, p, limits = follower.program, x, follower.limits
    if follower.kinked and not space.scaled.is_qvi and follower.convexity.at(x):
        program, p, reply = follower.regularised, np.append(x, 1e-8), follower.rounded(reply.v, x, limits, 1e-8)
    moving = program.moving(reply, limits)
    if not space.scaled.is_qvi:
        v = program.linearise(reply, p)
        right = -program.mixed(v, p, reply.multipliers)[0].reshape(len(p), len(moving)).T[:, :n]
        # Every constraint that holds with equality is kept so, unless they cannot all move together.
        tight = program.moving(
            replace(reply, multipliers=reply.multipliers + program.active_at(reply.v, p, limits)), limits
        )
        dy_dx = program.kernel.back_solve(tight, right)[:m]
        if np.allclose((program.kernel.J @ dy_dx)[tight[m:]], right[m:][tight[m:]], atol=1e-8):
            return dy_dx
        return program.kernel.back_solve(moving, right)[:m]
    pieces = space.pieces
    J = pieces.derivatives(pieces.lift(x, reply.v, reply))[1][: pieces.pairs][moving]
    dz_dx = np.zeros((pieces.pairs, n))
    dz_dx[moving] = np.linalg.lstsq(J[:, n:][:, moving], -J[:, :n], rcond=1e-11)[0]
    return dz_dx[:m]
