"""After the starts: never return less than was seen, and solve again where the units proved wrong."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sensbilevel.driver.campaign import Campaign, Start
from sensbilevel.driver.starts import starting_points
from sensbilevel.driver.steps import Steps
from sensbilevel.driver.widening import MARGIN, widen
from sensbilevel.follower.scaling import revised_lengths
from sensbilevel.follower.tracking import Tracker
from sensbilevel.follower.workspace import rescaled
from sensbilevel.improve.optimistic import optimal_reply
from sensbilevel.methods.alm.method import METHOD, AlmOptions
from sensbilevel.numerics.arrays import Array
from sensbilevel.status import Status

REVISIONS = 3
SEEN = 3  # points that are looked at again


def keep_what_was_seen(campaign: Campaign, starts: Sequence[tuple[Array, Array]]) -> None:
    """The given start counts as it is. With a polish, or against `infeasible`, so do the exact replies at its x and at
    the x of the best points that were passed or refused."""
    first = min(campaign.starts, key=lambda start: start.index)
    x0, y0 = campaign.scaled.to_user(*campaign.scaled.from_user(*starts[0]))
    best = campaign.ranked()[0]
    searching = best.status == Status.INFEASIBLE or (campaign.job.polish and np.isfinite(best.y).all())
    if searching or best.status.success:  # a method alone keeps its failure, and a crash stays one
        _offer(campaign, first, x0, y0)
    if not searching:
        return
    _offer_reply(campaign, first, x0, y0)
    ceiling = _ceiling(campaign)
    seen = [(value, start, x, y) for start in campaign.starts for value, x, y in start.seen if value < ceiling]
    for value, start, x, y in sorted(seen, key=lambda entry: entry[0])[:SEEN]:
        if value < _ceiling(campaign):
            _offer_reply(campaign, start, x, y)
    for start in campaign.starts[1:] if _ceiling(campaign) == math.inf else ():
        _offer_reply(campaign, start, *starts[start.index])


def _ceiling(campaign: Campaign) -> float:
    best = campaign.ranked()[0]
    return best.value - min(MARGIN, 1e-6 * abs(best.value) + 1e-14) if best.certificate.feasible else math.inf


def _offer(campaign: Campaign, start: Start, x: Array, y: Array) -> None:
    if campaign._value(x, y) < _ceiling(campaign) and campaign._is_feasible(x, y):
        outcome = replace(start.candidate.outcome, status=Status.STALLED, message="")
        landing = campaign.steps.enter(x, y) if campaign.job.polish and campaign.steps.space.follower.light else None
        start.candidate = campaign.polished(x, y, outcome, landing and campaign.steps.descend(landing))
        if not start.candidate.certificate.feasible or start.candidate.value > campaign._value(x, y) + MARGIN:
            start.candidate = campaign._judge(x, y, outcome)
        start.joined = False


def _offer_reply(campaign: Campaign, start: Start, x: Array, y: Array) -> None:
    follower, scaled = campaign.steps.space.follower, campaign.scaled
    if not (scaled.is_qvi or follower.linear):  # the judge's reply is dear, so look first
        u, v = scaled.from_user(x, y)
        reply = Tracker(follower, v).reply(u)
        if reply is None or reply.shortfall:
            return
        value, outside = scaled.leader_values(u, reply.y)
        if not value < _ceiling(campaign) or outside.max(initial=0) > MARGIN:
            return
        y = reply.y * scaled.units.y
    answer = optimal_reply(campaign.job.problem, x, y)
    if answer.status == "optimal":
        _offer(campaign, start, x, answer.site.y)


def revise_units(campaign: Campaign, seed: int) -> None:
    """Where the best point shows that the units were far off, run `alm` again in the units of that point."""
    current = campaign
    for _ in range(REVISIONS if campaign.job.polish and not campaign.scaled.is_qvi else 0):
        best = current.ranked()[0]
        if best.status == Status.UNBOUNDED or not np.isfinite(best.y).all():
            return
        lengths = revised_lengths(
            current.scaled.statement, current.scaled.units, best.x, best.y, best.status == Status.CONVERGED
        )
        if lengths is None:
            return
        twin = rescaled(campaign.job.problem, best.x, best.y, lengths)
        current = Campaign(Steps(replace(campaign.job, problem=twin, method=METHOD, options=AlmOptions())))
        starts = starting_points(current.scaled, best.x, best.y, min(len(campaign.starts), 5), seed)
        for index, point in enumerate(starts):
            current.take(index, *point)
        widen(current, starts)
        found, old = current.ranked()[0], campaign.ranked()[0]
        gain = (
            (campaign._value(old.x, old.y) - campaign._value(found.x, found.y))
            * campaign.scaled.units.F
            / current.scaled.units.F
        )
        if found.status.success and (
            not old.status.success or gain > (MARGIN if old.status == Status.CONVERGED else -MARGIN)
        ):
            adopted = replace(
                found, value=campaign._value(found.x, found.y), landing=None, outcome=replace(old.outcome, message="")
            )
            campaign.candidates.append(adopted)
            for start in campaign.starts:
                start.candidate = adopted if start.candidate is old else start.candidate
