"""Value-function cuts, after Mitsos, Lemonidis and Barton (2008).

For any rule z(x): wherever z(x) is feasible for the follower, an optimal reply has f(x, y) <= f(x, z(x)).
"""

from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.certify.site import Site
from sensbilevel.certify.statement import Statement
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import ACTIVE, FEASIBLE
from sensbilevel.solvers.solution import Limits, Solution

MARGINS = (
    1e-1,
    3e-2,
    1e-2,
    3e-3,
    1e-3,
    3e-4,
    1e-4,
    3e-5,
    1e-5,
)  # scaled room in a row, down to ten times SCIP's tolerance
KEPT_GAIN = 0.3  # the share of the best reply's gain that a reply with room must keep
STEEPEST = 1e3  # scaled slope of a rule


class Rival(NamedTuple):
    """The rule z(x) = reply + slope (x - at), in the user's units.

    `level` is the place of the variable u in a follower of the form min u subject to g(x, z) <= u. There the rule takes
    u from the point that it is compared with, which makes the cut max g(x, z) >= u.
    """

    at: Array
    reply: Array
    slope: Array
    level: int | None = None

    def repeats(self, other: "Rival") -> bool:
        mine, theirs = (np.append(one.reply - one.slope @ one.at, one.slope) for one in (self, other))
        return self.level == other.level and np.allclose(mine, theirs, rtol=FEASIBLE, atol=0)


def rivals(site: Site, best: Solution) -> Iterator[Rival]:
    """Rules that beat the site's y, and stay feasible around its x: a fixed reply, and one that follows its rows."""
    form, statement = site.statement.form, site.statement
    moving, curved, bent = (
        np.array(ca.which_depends(form.rows, v, order, True) if form.k and v.numel() else [False] * form.k, bool)
        for v, order in ((form.p, 1), (ca.vertcat(form.p, form.v), 2), (form.v, 2))
    )
    equality = np.isfinite(statement.follower_limits.lower[form.n :])
    flat = np.zeros((form.n, statement.n))
    if (level := _level(statement)) is not None and not (moving & equality).any():
        free = ~np.array(ca.which_depends(form.rows, form.v[level], 1, True), bool)
        if (reply := _with_room(site, best, moving & free, bent & free)) is not None:
            yield Rival(site.x, reply, flat, level)
        return
    if not (moving & equality).any() and (reply := _with_room(site, best, moving, bent)) is not None:
        yield Rival(site.x, reply, flat)
    if statement.is_qvi or not moving.any() or (moving & curved & equality).any():
        return
    slope = _slope(site, best.v, curved & equality)
    if slope.any() and (reply := _with_room(site, best, curved, bent)) is not None:
        yield Rival(site.x, reply, slope)


def _level(statement: Statement) -> int | None:
    """The one variable that the follower's objective is a multiple of, if that is in inequalities alone."""
    form = statement.form
    slope = ca.gradient(form.objective, form.v)
    (places,) = np.nonzero(ca.which_depends(form.objective, form.v, 1, False))
    if len(places) != 1 or not form.k or statement.convexity.rough or ca.depends_on(slope, ca.vertcat(form.v, form.p)):
        return None
    level, (lower, upper) = int(places[0]), statement.follower_limits
    held = np.append(np.arange(form.n) == level, ca.which_depends(form.rows, form.v[level], 1, True))
    return level if (lower < upper)[held].all() and float(ca.evalf(slope[level])) else None


def _with_room(site: Site, best: Solution, roomy: Array, bent: Array) -> Array | None:
    """A good reply with room in these inequalities, and one that is not outside the bent ones even by rounding."""
    program = site.program
    lower, upper = site.statement.follower_limits.over(program.scale.entries)
    shares = np.append(np.zeros(program.n), roomy) * np.isinf(lower)
    least = np.append(np.zeros(program.n), bent) * np.isinf(lower) * 10 * FEASIBLE
    start, wanted = best.v / site.units.y, site.at.f - KEPT_GAIN * (site.at.f - best.value)
    values = program.values(start, site.p)[1]
    for margin in MARGINS if shares.any() else (0.0,):
        limits = Limits(lower, upper - np.maximum(margin * shares, least))
        if not (values > limits.upper)[program.n :][np.isinf(lower[program.n :])].any():
            return best.v
        found = program.unscaled(program.descend(start, site.p, limits))
        if found.feasible and found.value < wanted:
            return found.v
    return None if shares.any() else best.v


def _slope(site: Site, reply: Array, rigid: Array) -> Array:
    """The least change of the reply with x that keeps its active rows and bounds as they are, to first order."""
    statement, units, n = site.statement, site.units, site.statement.n
    at, own = statement.expand(np.append(site.x, reply)), statement.of_follower
    values, (lower, upper) = at.values[own], statement.follower_limits
    active = np.minimum(values - lower, upper - values) <= ACTIVE * units.entries[own]
    rows = statement.pattern.dense(at.entries)[statement.leader_rows.numel() :]
    rows = rows * units.entries[: n + statement.m] / units.entries[own][statement.m :, None]
    free = ~active[: statement.m] & ~rows[rigid, n:].any(axis=0)
    held, slope = rows[active[statement.m :]], np.zeros((statement.m, n))
    if held.size and free.any() and np.isfinite(held).all():
        slope[free] = np.linalg.lstsq(held[:, n:][:, free], -held[:, :n], rcond=FEASIBLE)[0]
    slope *= (np.abs(slope) > FEASIBLE) & (np.abs(slope).max(initial=0) < STEEPEST)
    return slope * units.y[:, None] / units.x
