"""What ties mean for the verdict on a point: whether its prices are multipliers, and whether a pessimist accepts it."""

import math

import numpy as np

from sensbilevel.certify.replies import Optimality
from sensbilevel.certify.site import Site
from sensbilevel.certify.ties.base import Extreme
from sensbilevel.certify.ties.face import Face
from sensbilevel.certify.ties.worst import Worst
from sensbilevel.model.labels import entry_name
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.tolerances import AGREEMENT, ROUNDING, TOLERANCE
from sensbilevel.tables import number, vector


def match_prices(problem: Problem, site: Site, optimality: Optimality) -> list[str]:
    """Give `optimality.refined` multipliers that agree with the prices in x, or list the reason why there are none."""
    if optimality.refined is None:
        return ["no multipliers were found for the follower's reply, so it has no shadow prices"]
    prices = slice(site.statement.decisions, len(site.x))
    face = Face(site, optimality.refined, replies_move=False)
    matched = face.with_prices(site.x[prices], min(AGREEMENT * site.tolerance, 1 / AGREEMENT))
    if matched is not None:
        optimality.refined = matched
        return []
    errors = np.abs((face.origin - site.point)[prices] / site.price_units)
    return [f"{problem.labels.x[prices.start + int(errors.argmax())]} is no multiplier of the follower's reply"]


def worst_value(site: Site, worst: Worst) -> float:
    """Return F at the worst reply. It is exactly F at the site if the two differ by no more than the tolerance."""
    if worst.reply is None:
        return math.nan
    size = max(min(site.units.F, 1.0), site.statement.leader_size(site.at.F))
    allowed = max(site.tolerance, TOLERANCE) * size + ROUNDING * AGREEMENT * (site.units.F + abs(site.at.F))
    return site.at.F if worst.reply.value <= site.at.F + allowed else worst.reply.value


def against_the_worst(problem: Problem, site: Site, worst: Worst, worst_objective: float) -> list[str]:
    """List the reasons why a pessimist would not accept the point."""
    if worst.reply is None:
        return ["the follower's least favourable optimal reply could not be determined"]
    reasons = []
    if worst.breaches:
        breach = worst.breaches[0]
        name = entry_name(problem.labels, breach.place)
        reasons.append(f"{_where(site, breach.reply)}, {name} is violated by {number(breach.reply.value)}")
    if worst_objective == math.inf:
        reasons.append("the leader's objective has no bound over the follower's equally good replies")
    elif worst_objective > site.at.F:
        shown = number(site.statement.leader_objective.for_user(worst_objective))
        reasons.append(f"{_where(site, worst.reply)}, the leader's objective is {shown}")
    return reasons


def _where(site: Site, tie: Extreme) -> str:
    y = tie.point[len(site.x) :]
    if np.allclose(y, site.y, atol=0):
        return "at other prices of this reply"
    return f"at the equally good reply {vector(y)}"
