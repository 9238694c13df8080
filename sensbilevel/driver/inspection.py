"""Look at one point: `verify` and `respond`."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sensbilevel.certify.certificate import Certificate
from sensbilevel.certify.feasibility import active_sides
from sensbilevel.certify.multipliers import in_user_units
from sensbilevel.certify.sensitivity import reply_jacobian
from sensbilevel.certify.verification import certify
from sensbilevel.driver.arguments import as_point, check_switch
from sensbilevel.errors import OptionError
from sensbilevel.follower.response import Response
from sensbilevel.improve.optimistic import optimal_reply
from sensbilevel.model.files.loading import Source, load
from sensbilevel.numerics.arrays import frozen
from sensbilevel.numerics.tolerances import TOLERANCE
from sensbilevel.runtime.clock import interruptible
from sensbilevel.runtime.threads import numerics


def verify(
    problem: Source,
    x: ArrayLike | None,
    y: ArrayLike,
    *,
    parameters: Mapping[str, Any] | None = None,
    tolerance: float = TOLERANCE,
    prove: bool = False,
) -> Certificate:
    """The certificate of the point (x, y), whoever found it.

    `tolerance` bounds each violation and the follower's gap, both in the user's units and relative to the size of
    that constraint or objective. With `prove`, a follower that is not convex is also solved by a global solver.
    """
    if isinstance(tolerance, bool) or not (isinstance(tolerance, Real) and 0 < tolerance < 1):
        raise OptionError(f"tolerance must be a number between 0 and 1, not {tolerance!r}.")
    check_switch("prove", prove)
    loaded = load(problem, parameters)
    x, y = as_point(x, loaded.n, "x"), as_point(y, loaded.m, "y")
    with interruptible(), numerics():
        return certify(loaded, x, y, float(tolerance), prove=bool(prove))


def respond(problem: Source, x: ArrayLike | None, *, parameters: Mapping[str, Any] | None = None) -> Response:
    """The follower's answer at x, with dy/dx and the leader's total gradient. The follower is not regularised."""
    loaded = load(problem, parameters)
    given = as_point(x, loaded.n, "x")
    with numerics():
        status, site, replies = optimal_reply(loaded, given, loaded.y0)
        statement, units, at, m = site.statement, site.units, site.at, loaded.m
        blank = 1.0 if status == "optimal" else math.nan
        own = site.with_multipliers(replies.own or replies.best)
        known = status == "optimal" and replies.own is not None
        multipliers = own.multipliers * (1.0 if known else math.nan)
        dy_dx = np.full((m, loaded.n), np.nan)
        if known or (status == "optimal" and statement.kinked):
            dy_dx = reply_jacobian(site, own) * units.y[:, None] / units.x
        sides = active_sides(statement, at, site.tolerance)
        active = np.flatnonzero(blank == (sides[0] | sides[1])[statement.of_follower[: m + len(units.g)]]).tolist()
        return Response(
            x=given,
            y=frozen(site.y * blank),
            status=status,
            objective=loaded.leader_sign * at.F * blank,
            follower_objective=loaded.follower_sign * at.f * blank,
            leader_violation=float(site.excess[statement.of_leader].max(initial=0)) * blank,
            multipliers=in_user_units(multipliers, units.f, units.y, units.g, units.h),
            active_set=tuple(index - m for index in active if index >= m),
            active_bounds=tuple(index for index in active if index < m),
            dy_dx=dy_dx,
            gradient=frozen(loaded.leader_sign * (at.leader_slope[: loaded.n] + at.leader_slope[loaded.n :] @ dy_dx)),
        )
