"""Look at one point: `verify` and `respond`."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sensbilevel.certify.certificate import Certificate
from sensbilevel.certify.feasibility import find_replies, gain
from sensbilevel.certify.multipliers import in_user_units
from sensbilevel.certify.regularity import ACTIVE, regularity
from sensbilevel.certify.verification import TOLERANCE, certify
from sensbilevel.driver.arguments import as_point
from sensbilevel.errors import OptionError
from sensbilevel.follower.equilibrium import equilibrium
from sensbilevel.follower.response import Response, reply_jacobian
from sensbilevel.follower.workspace import Workspace, workspace
from sensbilevel.improve.polish import Polisher
from sensbilevel.model.files.loading import Source, load
from sensbilevel.numerics.arrays import Array, frozen
from sensbilevel.runtime.threads import numerics
from sensbilevel.solvers.search.samples import THOROUGH
from sensbilevel.solvers.solution import Limits, Solution


def verify(
    problem: Source,
    x: ArrayLike | None,
    y: ArrayLike,
    *,
    parameters: Mapping[str, Any] | None = None,
    tolerance: float = TOLERANCE,
) -> Certificate:
    """The certificate of the point (x, y), whoever found it.

    `tolerance` bounds each violation and the follower's gap, both in the user's units and relative to the size of
    that constraint or objective.
    """
    if isinstance(tolerance, bool) or not (isinstance(tolerance, Real) and 0 < tolerance < 1):
        raise OptionError(f"tolerance must be a number between 0 and 1, not {tolerance!r}.")
    loaded = load(problem, parameters)
    x, y = as_point(x, loaded.n, "x"), as_point(y, loaded.m, "y")
    with numerics():
        return certify(loaded, x, y, float(tolerance))


def respond(problem: Source, x: ArrayLike | None, *, parameters: Mapping[str, Any] | None = None) -> Response:
    """The follower's answer at x, with dy/dx and the leader's total gradient. The follower is not regularised."""
    loaded = load(problem, parameters)
    given = as_point(x, loaded.n, "x")
    with numerics():
        space = workspace(loaded)
        scaled, follower, units, m = space.scaled, space.follower, space.scaled.units, loaded.m
        x = given / units.x
        reply = _optimistic(space, x, _equilibrium(space, x) if scaled.is_qvi else _best_reply(space, x))
        status = "optimal" if reply.usable else reply.status
        blank = 1.0 if reply.usable else math.nan
        y = reply.v * blank
        dy_dx = (
            reply_jacobian(space, x, reply)
            if reply.optimal or (reply.usable and follower.kinked)
            else np.full((m, loaded.n), np.nan)
        )
        F, outside = scaled.leader_values(x, y)
        _, _, by_x, by_y = scaled.leader(x, y, 0.0)
        f, rows = follower.program.values(y, scaled.parameter(x, y))
        values, (lower, upper) = np.concatenate([y, rows]), follower.limits
        active = np.flatnonzero(
            np.minimum(values - lower, upper - values)[: m + len(units.g)] <= 0.01 * ACTIVE
        ).tolist()
        multipliers = reply.multipliers * (1.0 if reply.optimal else math.nan)
        return Response(
            x=given,
            y=frozen(y * units.y),
            status=status,
            objective=loaded.leader_sign * F * units.F * blank,
            follower_objective=loaded.follower_sign * float(f[0]) * units.f * blank,
            leader_violation=float((outside * np.append(units.x, scaled.leader_units)).max(initial=0)) * blank,
            multipliers=in_user_units(multipliers, units.f, units.y, units.g, units.h),
            active_set=tuple(index - m for index in active if index >= m),
            active_bounds=tuple(index for index in active if index < m),
            dy_dx=dy_dx * units.y[:, None] / units.x,
            gradient=frozen(loaded.leader_sign * (by_x + by_y @ dy_dx) * units.F / units.x),
        )


def _best_reply(space: Workspace, x: Array) -> Solution:
    follower, y0 = space.follower, space.scaled.y0
    if follower.convexity.at(x) and (reply := follower.convex_reply(y0, x, follower.limits)).status != "failed":
        return reply
    minima = follower.minima(x, y0, THOROUGH)
    if not all(minima):
        return follower.program.interior_point(y0, x, follower.limits)
    return follower.optimistic(minima, x)


def _equilibrium(space: Workspace, x: Array) -> Solution:
    follower, scaled, n, m = space.follower, space.scaled, len(x), space.scaled.m
    for offset in (0.0, 0.5, -0.5, 2.0):
        w, found = equilibrium(space.pieces, x, np.clip(scaled.y0 + offset, scaled.y_lower, scaled.y_upper))
        y = np.clip(w[n : n + m], scaled.y_lower, scaled.y_upper)
        if found:
            p = scaled.parameter(x, y)
            f, rows = (array.copy() for array in follower.program.values(y, p))
            best = find_replies(follower, p, y, np.concatenate([y, rows]), f[0], 1e-7).best
            if best is not None and gain(follower, f[0], best) <= 1e-7:
                return _as_reply(space, w)
    return Solution(y, math.inf, np.zeros(space.pieces.pairs), math.inf, "failed")


def _as_reply(space: Workspace, w: Array) -> Solution:
    m, (z, R), sides = space.scaled.m, space.pieces.pair(w), space.pieces.sides(w)
    multipliers = np.concatenate([-R[:m] * (sides[:m] != 0), z[m:] * (sides[m:] == 0)])
    return Solution(np.clip(z[:m], space.scaled.y_lower, space.scaled.y_upper), math.nan, multipliers, 0.0, "optimal")


def _optimistic(space: Workspace, x: Array, reply: Solution) -> Solution:
    """Where the reply is not isolated, the optimal one that the leader likes best, if possible feasible for it."""
    follower, scaled = space.follower, space.scaled
    if not (reply.optimal and follower.program.small):
        return reply
    if not scaled.is_qvi and regularity(follower, x, reply.v, reply.multipliers).second_order_sufficient:
        return reply
    lower, upper = (side[len(x) :] for side in scaled.leader_limits)
    for rows in ((lower, upper), (lower - np.inf, upper + np.inf))[: 1 + bool(len(lower))]:
        polisher = Polisher(space, Limits(np.append(x, rows[0]), np.append(x, rows[1])), [reply.v])
        landing = polisher.enter(x, reply.v)
        landing = landing and polisher.descend(landing)
        if landing is not None and landing.solution.usable:
            return reply if np.abs(landing.y - reply.v).max() < 1e-4 else _as_reply(space, landing.solution.v)
    return reply
