"""Value-function cuts, after Mitsos, Lemonidis and Barton (2008).

For any rule z(x): wherever z(x) is feasible for the follower, an optimal reply has f(x, y) <= f(x, z(x)).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.certify.site import Site
from sensbilevel.certify.statement import Expansion, Statement
from sensbilevel.certify.ties.base import Target
from sensbilevel.certify.units import finite
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import ACTIVE, FEASIBLE
from sensbilevel.solvers.solution import Limits, Solution

MARGINS, BISECTIONS = (1e-7, 1.0), 6  # the least and the most room that is tried, in scaled units
LEAST_PACE = 1e-2  # a row that is flat in x here may not be so nearby
KEPT_GAIN = 0.3  # the share of the best reply's gain that a reply with room must keep
STEEPEST = 1e3  # scaled slope of a rule


class Rival(NamedTuple):
    """The rule z(x) = reply + slope (x - at), in the user's units.

    `level` is the place of the variable u in a follower of the form min u subject to g(x, z) <= u. There the rule takes
    u from the point that it is compared with, which makes the cut max g(x, z) >= u.

    A rival with a `target` is no better for the follower, but worse for a pessimistic leader in that respect. One that
    beats y in one independent block of the follower takes the `kept` entries, those of the others, from y as it is.
    """

    at: Array
    reply: Array
    slope: Array
    level: int | None = None
    target: Target | None = None
    kept: tuple[int, ...] = ()

    def repeats(self, other: "Rival") -> bool:
        mine, theirs = (np.append(one.reply - one.slope @ one.at, one.slope) for one in (self, other))
        return self[3:] == other[3:] and np.allclose(mine, theirs, rtol=FEASIBLE, atol=0)


def _kinds(statement: Statement) -> list[Array]:
    """Which of the follower's rows hold x, are nonlinear, are nonlinear in y, and are equalities."""
    form = statement.form
    kinds = [
        np.array(ca.which_depends(form.rows, v, order, True) if form.k and v.numel() else [False] * form.k, bool)
        for v, order in ((form.p, 1), (ca.vertcat(form.p, form.v), 2), (form.v, 2))
    ]
    return [*kinds, np.isfinite(statement.follower_limits.lower[form.n :])]


def has_curved_equality(statement: Statement) -> bool:
    """Whether one holds x, so that no linear rule stays feasible."""
    moving, curved, _, equality = _kinds(statement)
    return bool((moving & curved & equality).any())


def rivals(site: Site, best: Solution, by_block: bool = True) -> Iterator[Rival]:
    """Rules that beat the site's y, and stay feasible around its x: a fixed reply, and one that follows its rows."""
    form, statement = site.statement.form, site.statement
    moving, curved, bent, equality = _kinds(statement)
    at, units = statement.expand(np.append(site.x, best.v)), site.units
    rows = statement.pattern.dense(at.entries)[statement.leader_rows.numel() :]
    rows = rows * np.append(units.x, units.y) / np.append(units.g, units.h)[:, None]
    if statement.discrete:  # its cuts are strict, so the reply needs no room
        rival = Rival(site.x, best.v, _slope(site, at, rows, curved & equality) * ~statement.integer[: statement.n])
        yield from _by_block(site, rival) if by_block and len(statement.blocks) > 1 else [rival]
        return
    # Room in proportion to a row's slope in x keeps the reply feasible over the same distance in every row.
    pace = np.maximum(finite(rows[:, : form.p.numel()]).max(axis=1, initial=0), LEAST_PACE)
    if not (moving & equality).any():
        level = _level(statement)
        reply = _with_room(site, best, moving * pace, bent, KEPT_GAIN if level is None else 0.0)
        if reply is not None or level is not None:
            yield Rival(site.x, best.v if reply is None else reply, np.zeros((form.n, statement.n)), level)
        if level is not None:
            return
    if statement.is_qvi or not moving.any() or has_curved_equality(statement):
        return
    slope = _slope(site, at, rows, curved & equality)
    if slope.any() and (reply := _with_room(site, best, 1.0 * curved, bent, KEPT_GAIN)) is not None:
        yield Rival(site.x, reply, slope)


def _by_block(site: Site, rival: Rival) -> Iterator[Rival]:
    """Each block must be optimal by itself, and one cut for each does what a cut for every combination would."""
    for block in site.statement.blocks:
        own = np.isin(np.arange(len(site.y)), block.variables)
        if (
            not site.statement.expand(np.append(site.x, np.where(own, rival.reply, site.y))).f
            > site.at.f + site.rounding
        ):
            yield Rival(
                rival.at, rival.reply * own, rival.slope * own[:, None], kept=tuple(np.flatnonzero(~own).tolist())
            )


def _level(statement: Statement) -> int | None:
    """The one variable that the follower's objective is a multiple of, if inequalities alone hold it, as a term."""
    form = statement.form
    slope = ca.gradient(form.objective, form.v)
    (places,) = np.nonzero(ca.which_depends(form.objective, form.v, 1, False))
    if len(places) != 1 or not form.k or statement.convexity.rough or ca.depends_on(slope, ca.vertcat(form.v, form.p)):
        return None
    level, (lower, upper) = int(places[0]), statement.follower_limits
    held = np.append(np.arange(form.n) == level, ca.which_depends(form.rows, form.v[level], 1, True))
    additive = not ca.depends_on(ca.jacobian(form.rows, form.v[level]), ca.vertcat(form.v, form.p))
    return level if additive and (lower < upper)[held].all() and float(ca.evalf(slope[level])) else None


def _with_room(site: Site, best: Solution, shares: Array, bent: Array, kept: float) -> Array | None:
    """The reply with the most room in its inequalities, in these shares, that keeps so much of the best one's gain.

    It is not outside the `bent` ones even by rounding, since that can buy the square root of itself.
    """
    program, wanted = site.program, site.at.f - kept * (site.at.f - best.value)
    lower, upper = site.statement.follower_limits.over(program.scale.entries)
    shares, least = (np.append(np.zeros(program.n), one) * np.isinf(lower) for one in (shares, 10 * FEASIBLE * bent))
    start = best.v / site.units.y
    room = upper - program.values(start, site.p)[1]

    def attempt(margin: float) -> Array | None:
        needed = np.maximum(margin * shares, least)
        if (room >= needed)[needed > 0].all():
            return best.v
        found = program.unscaled(program.descend(start, site.p, Limits(lower, upper - needed)))
        return found.v if found.feasible and found.value < wanted else None

    if not shares.any():
        return best.v if (reply := attempt(0.0)) is None else reply
    (low, high), reply = MARGINS, None
    for _ in range(BISECTIONS):
        middle = math.sqrt(low * high)
        found = attempt(middle)
        low, high, reply = (low, middle, reply) if found is None else (middle, high, found)
    return reply


def _slope(site: Site, at: Expansion, rows: Array, rigid: Array) -> Array:
    """The least change of the reply with x that keeps its active rows and bounds as they are, to first order."""
    statement, units, n, own = site.statement, site.units, site.statement.n, site.statement.of_follower
    values, (lower, upper) = at.values[own], statement.follower_limits
    active = np.minimum(values - lower, upper - values) <= ACTIVE * units.entries[own]
    free = ~active[: statement.m] & ~statement.integer[n:] & ~rows[rigid, n:].any(axis=0)
    held, slope = rows[active[statement.m :]], np.zeros((statement.m, n))
    if held.size and free.any() and np.isfinite(held).all():
        slope[free] = np.linalg.lstsq(held[:, n:][:, free], -held[:, :n], rcond=FEASIBLE)[0]
    slope *= (np.abs(slope) > FEASIBLE) & (np.abs(slope).max(initial=0) < STEEPEST)
    return slope * units.y[:, None] / units.x
