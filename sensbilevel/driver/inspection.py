"""Look at one point: `verify` and `respond`."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from sensbilevel.analysis.structure import Structure
from sensbilevel.certify.certificate import Certificate
from sensbilevel.certify.feasibility import active_sides
from sensbilevel.certify.verification import Stance, follower_multipliers
from sensbilevel.driver.arguments import Point, as_point, check_switch
from sensbilevel.driver.idle import certificate_for
from sensbilevel.errors import OptionError
from sensbilevel.follower.response import Response
from sensbilevel.lower.base import Reply
from sensbilevel.lower.kinds import lower_level
from sensbilevel.lower.prices import best_prices
from sensbilevel.lower.replies import optimal_reply, worst_reply
from sensbilevel.lower.verification import certify
from sensbilevel.model.files.loading import Source, load
from sensbilevel.model.prices import padded
from sensbilevel.model.problem import Problem
from sensbilevel.model.several.forms import as_solved
from sensbilevel.numerics.arrays import Array, frozen, rounded
from sensbilevel.numerics.tolerances import TOLERANCE
from sensbilevel.plan.plans import scrutinies
from sensbilevel.plan.refusals import check_class, check_has_follower
from sensbilevel.results.result import Result
from sensbilevel.runtime.clock import interruptible
from sensbilevel.runtime.threads import numerics


def verify(
    problem: Source,
    x: Point | Result,
    y: Point | Result = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    tolerance: float = TOLERANCE,
    prove: bool = False,
    pessimistic: bool = False,
) -> Certificate:
    """Judge the point (x, y), whoever found it, and return its certificate.

    Shadow prices are chosen among the multipliers of y, as the reply is. Each `for_all` gets a search for its worst
    case.

    Args:
        problem: whatever `solve` takes.
        x, y: the variables of the leader and of the follower: all entries in order, or a mapping by name. A model
            without a follower needs no `y`. Nor does a `Result`, which gives both by name.
        parameters: values for the model's parameters.
        tolerance: the bound on each violation and on the follower's gap, both in the user's units and relative to the
            size of that constraint or objective.
        prove: also solve a follower that is not convex by a global solver, and spend more on the proof of each
            `for_all`.
        pessimistic: y must be the optimal reply that the leader likes least, and the leader's constraints must hold
            for all optimal replies.

    Raises:
        ModelError, OptionError: the problem or an argument is faulty. A point that is not feasible raises nothing.
    """
    if isinstance(tolerance, bool) or not (isinstance(tolerance, Real) and 0 < tolerance < 1):
        raise OptionError(f"tolerance must be a number between 0 and 1, not {tolerance!r}.")
    check_switch("prove", prove)
    loaded, carrying = _loaded(problem, parameters, pessimistic)
    if isinstance(x, Result) and y is None:
        y = x
    x = padded(as_point(x, loaded, "x"), carrying)
    y = as_point(y, loaded, "y")
    if not loaded.m:
        y = carrying.y0
    stance: Stance = "pessimistic" if pessimistic else "optimistic"
    with interruptible(), numerics():
        priced_x = best_prices(carrying, x, y, float(tolerance), bool(pessimistic))
        certificate = certify(carrying, priced_x, y, float(tolerance), prove=bool(prove), stance=stance)
        for scrutiny in scrutinies(Structure(carrying), stance, float(tolerance)):
            certificate = scrutiny(certificate, priced_x, y, bool(prove))
    return certificate_for(loaded, certificate)


def respond(
    problem: Source, x: Point, *, parameters: Mapping[str, Any] | None = None, pessimistic: bool = False
) -> Response:
    """Solve the follower at x, and return its reply with dy/dx and the leader's total gradient.

    The follower is not regularised. No `for_all` is looked at; `verify` does that.

    Args:
        problem: whatever `solve` takes.
        x: the leader's variables: all entries in order, or a mapping by name.
        parameters: values for the model's parameters.
        pessimistic: among several optimal replies, take the one that the leader likes least, and not best.

    Raises:
        ModelError, OptionError: the problem or an argument is faulty. If there is no reply, `status` says why.
    """
    loaded, carrying = _loaded(problem, parameters, pessimistic)
    check_has_follower(loaded, "respond")
    x = padded(_with_whole_integers(as_point(x, loaded, "x"), loaded), carrying)
    with interruptible(), numerics():
        if not pessimistic:
            return _response(carrying, optimal_reply(carrying, x, loaded.y0), 0.0)
        reply, worst = worst_reply(carrying, x, loaded.y0)
        return _response(carrying, reply, max((breach.reply.value for breach in worst.breaches), default=0.0))


def _loaded(problem: Source, parameters: Mapping[str, Any] | None, pessimistic: bool) -> tuple[Problem, Problem]:
    """Return the problem as the user has it, and as it is solved, with its shadow prices as further entries of x."""
    check_switch("pessimistic", pessimistic)
    loaded = load(problem, parameters)
    carrying = as_solved(loaded)
    check_class(Structure(carrying), bool(pessimistic))
    return loaded, carrying


def _with_whole_integers(x: Array, problem: Problem) -> Array:
    """Round the leader's integers, which must be whole to within the tolerance."""
    whole = rounded(x, problem.x_integer)
    fractional = np.flatnonzero(np.abs(x - whole) > TOLERANCE)
    if fractional.size:
        index = int(fractional[0])
        raise OptionError(f"{problem.labels.x[index]} is an integer, but x has {x[index]:g} for it. Round it.")
    return whole


def _response(problem: Problem, reply: Reply, violation_at_ties: float) -> Response:
    """Describe a reply for the user. `violation_at_ties` is that of the leader's rows at other optimal replies."""
    site = reply.site
    statement = site.statement
    n = statement.decisions
    m = statement.m
    if not reply.optimal:
        return Response(
            x=frozen(site.x[:n]),
            y=frozen(np.full(m, math.nan)),
            status=reply.status,
            objective=math.nan,
            follower_objective=math.nan,
            leader_violation=math.nan,
            multipliers=follower_multipliers(None, site.units),
            active_set=(),
            active_bounds=(),
            dy_dx=np.full((m, n), math.nan),
            gradient=frozen(np.full(n, math.nan)),
        )

    jacobian = lower_level(problem).jacobian(reply)  # Its first rows are those of the prices.
    gradient = site.at.leader_slope[:n] + site.at.leader_slope[n:] @ jacobian
    at_lower, at_upper = active_sides(statement, site.at, site.tolerance)
    is_active = (at_lower | at_upper)[statement.of_follower]
    return Response(
        x=frozen(site.x[:n]),
        y=frozen(site.y),
        status=reply.status,
        objective=statement.leader_objective.for_user(site.at.F),
        follower_objective=statement.follower_objective.for_user(site.at.f),
        leader_violation=float(site.excess[statement.of_leader].max(initial=violation_at_ties)),
        multipliers=follower_multipliers(reply.kkt_point(), site.units),
        active_set=tuple(np.flatnonzero(is_active[m : m + len(site.units.g)]).tolist()),
        active_bounds=tuple(np.flatnonzero(is_active[:m]).tolist()),
        dy_dx=jacobian[len(statement.priced_rows) :],
        gradient=frozen(problem.leader_sign * gradient),
    )
