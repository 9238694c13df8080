"""Look at one point: `verify` and `respond`."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from sensbilevel.certify.certificate import Certificate
from sensbilevel.certify.feasibility import active_sides
from sensbilevel.certify.multipliers import in_user_units
from sensbilevel.certify.stability.sensitivity import reply_jacobian
from sensbilevel.certify.verification import Stance, certify
from sensbilevel.driver.arguments import Point, as_point, check_switch
from sensbilevel.driver.classes import check_class
from sensbilevel.errors import OptionError
from sensbilevel.follower.response import Response
from sensbilevel.lower.base import Reply
from sensbilevel.lower.prices import best_prices
from sensbilevel.lower.replies import optimal_reply, worst_reply
from sensbilevel.model.files.loading import Source, load
from sensbilevel.model.prices import carrying_prices, padded
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import frozen, rounded
from sensbilevel.numerics.tolerances import TOLERANCE
from sensbilevel.runtime.clock import interruptible
from sensbilevel.runtime.threads import numerics


def verify(
    problem: Source,
    x: Point,
    y: Point,
    *,
    parameters: Mapping[str, Any] | None = None,
    tolerance: float = TOLERANCE,
    prove: bool = False,
    pessimistic: bool = False,
) -> Certificate:
    """The certificate of the point (x, y), whoever found it.

    `tolerance` bounds each violation and the follower's gap, both in the user's units and relative to the size of
    that constraint or objective. With `prove`, a follower that is not convex is also solved by a global solver.
    With `pessimistic`, y must be the optimal reply that the leader likes least, and the leader's constraints must hold
    for all optimal replies. Shadow prices are chosen among the multipliers of y, as the reply is.
    """
    if isinstance(tolerance, bool) or not (isinstance(tolerance, Real) and 0 < tolerance < 1):
        raise OptionError(f"tolerance must be a number between 0 and 1, not {tolerance!r}.")
    check_switch("prove", prove)
    loaded, carrying = _loaded(problem, parameters, pessimistic)
    given, reply = padded(as_point(x, loaded, "x"), carrying), as_point(y, loaded, "y")
    with interruptible(), numerics():
        given = best_prices(carrying, given, reply, float(tolerance), bool(pessimistic))
        stance: Stance = "pessimistic" if pessimistic else "optimistic"
        return certify(carrying, given, reply, float(tolerance), prove=bool(prove), stance=stance)


def respond(
    problem: Source, x: Point, *, parameters: Mapping[str, Any] | None = None, pessimistic: bool = False
) -> Response:
    """The follower's answer at x, with dy/dx and the leader's total gradient. The follower is not regularised.

    Among several optimal replies it is the one that the leader likes best or, if `pessimistic`, least.
    """
    loaded, carrying = _loaded(problem, parameters, pessimistic)
    given = as_point(x, loaded, "x")
    for index in np.flatnonzero(np.abs(given - rounded(given, loaded.x_integer)) > TOLERANCE).tolist():
        raise OptionError(f"{loaded.labels.x[index]} is an integer, but x has {given[index]:g} for it. Round it.")
    given = rounded(given, loaded.x_integer)
    with interruptible(), numerics():
        if not pessimistic:
            return _response(loaded, optimal_reply(carrying, padded(given, carrying), loaded.y0))
        answer, worst = worst_reply(carrying, padded(given, carrying), loaded.y0)
        return _response(loaded, answer, max((one.reply.value for one in worst.breaches), default=0.0))


def _loaded(problem: Source, parameters: Mapping[str, Any] | None, pessimistic: bool) -> tuple[Problem, Problem]:
    """As the user has it, and carrying its prices."""
    check_switch("pessimistic", pessimistic)
    loaded = load(problem, parameters)
    check_class(carrying_prices(loaded), bool(pessimistic))
    return loaded, carrying_prices(loaded)


def _response(problem: Problem, answer: Reply, breach: float = 0.0) -> Response:
    status, site, replies = answer.status, answer.site, answer.optimality
    statement, units, at, n, m = site.statement, site.units, site.at, problem.n, problem.m
    blank = 1.0 if status == "optimal" else math.nan
    own = site.with_multipliers(replies.own or replies.best)
    known = status == "optimal" and replies.own is not None
    multipliers = own.multipliers * (1.0 if known else math.nan)
    slopes = np.full((len(site.point) - n, n), np.nan)  # of the prices and of y
    if known or (status == "optimal" and statement.kinked):
        dz_dx = reply_jacobian(site, own)[:, :n] / units.x[:n]
        slopes = np.vstack([dz_dx[m + statement.carried] * site.price_units[:, None], dz_dx[:m] * units.y[:, None]])
    sides = active_sides(statement, at, site.tolerance)
    active = np.flatnonzero(blank == (sides[0] | sides[1])[statement.of_follower[: m + len(units.g)]]).tolist()
    return Response(
        x=frozen(site.x[:n]),
        y=frozen(site.y * blank),
        status=status,
        objective=statement.leader_objective.for_user(at.F) * blank,
        follower_objective=statement.follower_objective.for_user(at.f) * blank,
        leader_violation=float(site.excess[statement.of_leader].max(initial=breach)) * blank,
        multipliers=in_user_units(multipliers, units.f, units.y, units.g, units.h),
        active_set=tuple(index - m for index in active if index >= m),
        active_bounds=tuple(index for index in active if index < m),
        dy_dx=slopes[len(slopes) - m :],
        gradient=frozen(problem.leader_sign * (at.leader_slope[:n] + at.leader_slope[n:] @ slopes)),
    )
