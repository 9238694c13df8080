"""Stationarity of a bilevel-feasible point, with the sign rules of Scheel and Scholtes.

Multipliers are laid out like the limits of a piece: one for each entry of w = (x, z), then for R, G and H.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import Literal

import numpy as np
from scipy.optimize import nnls

from sensbilevel.certify.conditions import Conditions
from sensbilevel.certify.site import Site
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import FEASIBLE, ROUNDING, TOLERANCE
from sensbilevel.solvers.solution import Solution

STATIONARY = 1e-4  # in the units of the point: a few times what a gradient method leaves in those of the box
MAX_BIACTIVE = 8  # branches are enumerated up to this many biactive pairs
MAX_DIRECT, MAX_DENSE = 100, 600  # unknowns, up to which the dense fit is tried first, and at all
MAX_TIES = 16

Kind = Literal["S", "B", "none"]
BESIDE = 1e-4  # a step off a flat minimum, to where its direction shows


def stationarity(site: Site, own: Solution, ties: Sequence[Solution]) -> tuple[Kind, Array | None]:
    """The kind of stationarity shown, and multipliers that show it; all in the site's units."""
    statement = site.statement
    size = statement.n + len(own.multipliers)
    if not statement.is_qvi and (size > MAX_DIRECT or not site.program.small or statement.form.logarithmic.size):
        multipliers = _by_adjoint(site, own)
        if multipliers is not None:
            return "S", multipliers
    if size > MAX_DENSE:
        return "none", None
    return _by_branches(site, own, ties[:MAX_TIES])


def _tolerance(site: Site) -> float:
    """A residual r promises a gain of about r^2 units of F. Where that unit is huge, the gain must still be small."""
    return min(STATIONARY, math.sqrt(TOLERANCE * max(1.0, site.statement.leader_size(site.at.F)) / site.units.F))


def _fit(site: Site, gradient: Array, normals: Array, positive: Array, negative: Array) -> Array | None:
    """Multipliers of the permitted signs with gradient + normals' @ multipliers = 0, if there are any."""
    lengths = np.sqrt((normals * normals).sum(axis=1))
    usable = (lengths > ROUNDING) & (lengths < np.inf)
    up, down = np.flatnonzero(positive & usable), np.flatnonzero(negative & usable)
    multipliers = np.zeros(len(normals))
    if not np.isfinite(gradient).all():
        return None
    if (up.size or down.size) and gradient.size:
        columns = np.vstack([normals[up] / lengths[up, None], -normals[down] / lengths[down, None]]).T
        # A token price on size picks small multipliers where they are not unique, and bars absurd ones.
        priced = np.vstack([columns, FEASIBLE * np.eye(columns.shape[1])])
        try:
            weights = nnls(priced, np.append(-gradient, np.zeros(columns.shape[1])), maxiter=30 * len(priced))[0]
        except RuntimeError:
            return None
        multipliers[up] += weights[: up.size] / lengths[up]
        multipliers[down] -= weights[up.size :] / lengths[down]
    residual, n = np.abs(gradient + multipliers[usable] @ normals[usable]), len(site.x)
    # A step in one entry of x moves all of the follower's unknowns at once.
    return multipliers if residual[:n].max(initial=0) + residual[n:].sum() <= _tolerance(site) else None


def _leader(site: Site) -> tuple[Array, Array, Array, Array]:
    """F's gradient and the active rows' Jacobian in (x, y), and where multipliers of (x, G, H) may be positive and
    where negative. The rows that are not active are left out of the Jacobian. Slopes in a price follow those in y, as
    slopes in the follower's multipliers."""
    statement, pattern, size = site.statement, site.statement.pattern, len(site.point)
    units, (negative, positive) = site.units.entries, (side[statement.of_leader] for side in site.sides)
    rows = np.flatnonzero((positive | negative)[statement.n :])
    jacobian, chosen = np.zeros((len(rows), size)), np.isin(pattern.rows, rows)
    jacobian[np.searchsorted(rows, pattern.rows[chosen]), pattern.columns[chosen]] = site.at.entries[chosen]
    gradient = site.at.leader_slope * units[:size] / site.units.F
    slopes = np.vstack([gradient, jacobian * units[:size] / units[size + rows, None]])
    if statement.carried.size:
        prices, slopes = slice(statement.decisions, statement.n), np.pad(slopes, ((0, 0), (0, statement.form.k)))
        slopes[:, size + statement.carried], slopes[:, prices] = (
            slopes[:, prices] * site.price_units / units[prices],
            0.0,
        )
    return slopes[0], slopes[1:], positive, negative


def _by_branches(site: Site, own: Solution, ties: Sequence[Solution]) -> tuple[Kind, Array | None]:
    statement, program, n, m = site.statement, site.program, len(site.x), len(site.y)
    conditions = Conditions(statement, site.units, program)
    w = conditions.lift(site.x / site.units.x, site.v, own)
    slope, active_rows, *leader = _leader(site)
    gradient, jacobian = np.zeros(len(w)), np.zeros((conditions.pairs + len(leader[0]) - n, len(w)))
    gradient[: len(slope)], jacobian[: conditions.pairs] = slope, conditions.jacobian(w)
    jacobian[conditions.pairs :][(leader[0] | leader[1])[n:], : len(slope)] = active_rows
    normals = np.vstack([np.eye(len(w)), jacobian])
    gradient[:n][statement.integer[:n]] = normals[:, :n][:, statement.integer[:n]] = 0.0  # they are held
    at_lower, at_upper = (side[statement.of_follower] for side in site.sides)
    balanced = ~site.significant(own.v, own.multipliers)
    # A row's pair has the roles exchanged: its multiplier is what rests on a bound.
    at_lower[m:], balanced[m:], at_upper[m:] = balanced[m:] & (conditions.lower[m:] == 0), at_upper[m:].copy(), False
    held, biactive = at_lower | at_upper, balanced & (at_lower != at_upper)

    def fit(z_free: Array, R_free: Array, normals: Array) -> Array | None:
        """At a biactive pair both multipliers have the sign of its side, unless declared free."""
        extra = len(normals) - len(w) - len(jacobian)
        signs = [
            np.concatenate([own_side[:n], z_free | side, R_free | (biactive & side), own_side[n:], [cut] * extra]) > 0
            for own_side, side, cut in ((leader[0], at_upper, True), (leader[1], at_lower, False))
        ]
        found = _fit(site, gradient, normals, *signs)
        return None if found is None else found[: len(w) + len(jacobian)]

    strong = fit(held & ~biactive, ~held, normals)
    if strong is not None:
        return "S", strong
    # At a minimum like that of (y - x)^4 a row of R has no gradient, but the rows beside it show its direction.
    flat = len(w) + np.flatnonzero(np.abs(jacobian[:m]).max(axis=1) < FEASIBLE)
    if flat.size:
        beside = w + BESIDE * np.isin(np.arange(len(w)), flat - len(w) + n)
        limit = conditions.jacobian(beside)[flat - len(w)]
        normals[flat] = limit * (
            np.abs(limit).max(axis=1, keepdims=True) < BESIDE / 10
        )  # a simple root has no such limit
    # A tie with another reply z is a constraint too, f(x, y) <= f(x, z(x)), which the KKT reformulation lacks.
    for tie in ties:
        cut, idle = np.zeros(len(w)), np.zeros(conditions.pairs)
        cut[n : n + m] = site.at.follower_slope * site.units.y / site.units.f
        cut[: len(site.p)] += program.slope_in_p(site.v, site.p, idle) - program.slope_in_p(
            tie.v, site.p, tie.multipliers
        )
        normals = np.vstack([normals, cut])
    if (ties or flat.size) and (found := fit(held & ~biactive, ~held, normals)) is not None:
        return "B", found
    if not 0 < biactive.sum() <= MAX_BIACTIVE:
        return "none", None
    released = np.zeros(conditions.pairs, bool)
    for branch in product((False, True), repeat=int(biactive.sum())):
        released[biactive] = branch
        if (found := fit(held & ~released, ~held | released, normals)) is None:
            return "none", None
    return "B", found


def _by_adjoint(site: Site, own: Solution) -> Array | None:
    """Equations (38)-(42), with one sparse solve for F and one for each active row of the leader."""
    program, p, limits, n, m = site.program, site.p, site.limits, len(site.x), len(site.y)
    slope, jacobian, positive, negative = _leader(site)

    def total(gradient: Array) -> Array:
        return (gradient[:n] + program.adjoint(own, p, limits, gradient[n:])[0]) * ~site.statement.integer[:n]

    rows, free = np.flatnonzero((positive | negative)[n:]), ~(positive | negative)[:n]
    gradient, normals = total(slope), np.array([total(row) for row in jacobian]).reshape(len(rows), n)
    bounds = np.eye(n)[~free] if len(rows) and n <= MAX_DENSE else np.zeros((0, n))
    signs = (np.append(side[n + rows], side[:n][~free][: len(bounds)]) for side in (positive, negative))
    kept = free | bool(len(bounds))
    found = _fit(site, gradient[kept], np.vstack([normals, bounds])[:, kept], *signs)
    if found is None:
        return None
    mu = np.zeros(len(positive) - n)
    mu[rows] = found[: len(rows)]
    of_x = np.where(free, 0.0, -gradient - mu[rows] @ normals)
    if not ((positive[:n] | (of_x <= STATIONARY)) & (negative[:n] | (of_x >= -STATIONARY))).all():
        return None
    by_z = np.pad((slope + mu[rows] @ jacobian)[n:], (0, n + m + program.k - len(slope)))
    by_y, (nu, pi) = by_z[:m], np.split(program.adjoint(own, p, limits, by_z)[1], [m])
    H, J = program.point.linearise(own.v, p, own.multipliers)
    of_z, of_R = np.concatenate([-(by_y + H @ nu + J.T @ pi), -(by_z[m:] + J @ nu)]), np.concatenate([nu, -pi])

    at_lower, at_upper = (side[site.statement.of_follower] for side in site.sides)
    side = at_upper * 1.0 - at_lower
    side[m:] *= -1  # an active row has its multiplier at a lower bound
    biactive = (side != 0) & ~site.significant(own.v, own.multipliers)
    moving = program.moving(own, limits)
    if (np.abs(of_z) > STATIONARY * np.append(np.maximum(np.abs(by_y), 1), np.ones(program.k)))[moving].any():
        return None  # the adjoint system had no solution
    if ((side * of_z < -STATIONARY) | (side * of_R < -STATIONARY))[biactive].any():
        return None
    return np.concatenate([of_x, np.where(moving, 0.0, of_z), of_R, mu])
