"""Stationarity of a bilevel-feasible point, with the sign rules of Scheel and Scholtes.

Multipliers are laid out like the limits of a piece: one for each entry of w = (x, z), then for R, G and H.
"""

from collections.abc import Sequence
from itertools import product
from typing import Literal

import numpy as np
from scipy.optimize import nnls

from sensbilevel.certify.regularity import ACTIVE
from sensbilevel.follower.workspace import Workspace
from sensbilevel.numerics.arrays import Array
from sensbilevel.solvers.solution import Solution

STATIONARY = 2e-5  # in scaled units
MAX_BIACTIVE = 8  # branches are enumerated up to this many biactive pairs
MAX_DENSE = 600

Kind = Literal["S", "B", "none"]


def stationarity(
    space: Workspace, x: Array, y: Array, own: Solution, ties: Sequence[Solution]
) -> tuple[Kind, Array | None]:
    """The kind of stationarity shown at (x, y), and multipliers that show it. `own` has y's multipliers."""
    scaled = space.scaled
    size = scaled.n + len(own.multipliers)
    if (size > 100 or not space.follower.program.small) and not scaled.is_qvi:
        multipliers = _by_adjoint(space, x, y, own)
        if multipliers is not None:
            return "S", multipliers
    if size > MAX_DENSE:
        return "none", None
    return _by_branches(space, x, y, own, ties)


def _fit(gradient: Array, normals: Array, positive: Array, negative: Array) -> Array | None:
    """Multipliers of the permitted signs with gradient + normals' @ multipliers = 0, if there are any."""
    lengths = np.sqrt((normals * normals).sum(axis=1))
    usable = (lengths > 1e-14) & (lengths < np.inf)
    up, down = np.flatnonzero(positive & usable), np.flatnonzero(negative & usable)
    multipliers = np.zeros(len(normals))
    if not np.isfinite(gradient).all():
        return None
    if (up.size or down.size) and gradient.size:
        columns = np.vstack([normals[up] / lengths[up, None], -normals[down] / lengths[down, None]]).T
        # A token price on size picks small multipliers where they are not unique, and bars absurd ones.
        priced = np.vstack([columns, 1e-9 * np.eye(columns.shape[1])])
        try:
            weights = nnls(priced, np.append(-gradient, np.zeros(columns.shape[1])), maxiter=30 * len(priced))[0]
        except RuntimeError:
            return None
        multipliers[up] += weights[: up.size] / lengths[up]
        multipliers[down] -= weights[up.size :] / lengths[down]
    residual = gradient + multipliers[usable] @ normals[usable]
    return multipliers if np.abs(residual).max(initial=0) <= STATIONARY else None


def _leader_signs(space: Workspace, x: Array, y: Array) -> tuple[Array, Array]:
    """Where the multipliers of (x, G, H) may be positive, and where negative."""
    values, (lower, upper) = np.concatenate([x, space.scaled.leader(x, y)[1]]), space.scaled.leader_limits
    return upper - values <= ACTIVE, values - lower <= ACTIVE


def _by_branches(
    space: Workspace, x: Array, y: Array, own: Solution, ties: Sequence[Solution]
) -> tuple[Kind, Array | None]:
    pieces, n = space.pieces, len(x)
    w = pieces.lift(x, y, own)
    z, R = pieces.pair(w)
    gradient, jacobian = pieces.derivatives(w)
    normals = np.vstack([np.eye(len(w)), jacobian])
    at_lower, at_upper = z - pieces.lower <= ACTIVE, pieces.upper - z <= ACTIVE
    held, balanced = at_lower | at_upper, np.abs(R) <= ACTIVE
    biactive = balanced & (at_lower != at_upper)
    leader = _leader_signs(space, x, y)

    def fit(z_free: Array, R_free: Array, normals: Array) -> Array | None:
        """At a biactive pair both multipliers have the sign of its side, unless declared free."""
        extra = len(normals) - len(w) - len(jacobian)
        signs = [
            np.concatenate([own_side[:n], z_free | side, R_free | (biactive & side), own_side[n:], [cut] * extra]) > 0
            for own_side, side, cut in ((leader[0], at_upper, True), (leader[1], at_lower, False))
        ]
        found = _fit(gradient, normals, *signs)
        return None if found is None else found[: len(w) + len(jacobian)]

    strong = fit(held & ~biactive, ~held, normals)
    if strong is not None:
        return "S", strong
    # At a minimum like that of (y - x)^4 a row of R has no gradient, but the rows beside it show its direction.
    flat = len(w) + np.flatnonzero(np.abs(jacobian[: len(y)]).max(axis=1) < 1e-9)
    if flat.size:
        beside = w + 1e-4 * np.isin(np.arange(len(w)), flat - len(w) + n)
        limit = pieces.derivatives(beside)[1][flat - len(w)]
        normals[flat] = limit * (np.abs(limit).max(axis=1, keepdims=True) < 1e-5)  # a simple root has no such limit
    # A tie with another reply z is a constraint too, f(x, y) <= f(x, z(x)), which the KKT reformulation lacks.
    for tie in ties:
        slope = pieces.value_slope(x, y, tie.v, tie.multipliers[len(y) :])[0]
        normals = np.vstack([normals, np.append(slope, np.zeros(len(w) - len(slope)))])
    if (ties or flat.size) and (found := fit(held & ~biactive, ~held, normals)) is not None:
        return "B", found
    if not 0 < biactive.sum() <= MAX_BIACTIVE:
        return "none", None
    released = np.zeros(len(z), bool)
    for branch in product((False, True), repeat=int(biactive.sum())):
        released[biactive] = branch
        if (found := fit(held & ~released, ~held | released, normals)) is None:
            return "none", None
    return "B", found


def _by_adjoint(space: Workspace, x: Array, y: Array, own: Solution) -> Array | None:
    """Equations (38)-(42), with one sparse solve for F and one for each active row of the leader."""
    scaled, follower, (n, m) = space.scaled, space.follower, (len(x), len(y))
    program, (positive, negative) = follower.program, _leader_signs(space, x, y)

    def total(weights: Array) -> tuple[Array, Array, Array]:
        _, _, by_x, by_y = scaled.leader(x, y, weights)
        through_y, adjoint = program.adjoint(own, x, follower.limits, by_y)
        return by_x + through_y, adjoint, by_y

    count, rows = len(positive) - n, np.flatnonzero((positive | negative)[n:])
    gradient = total(np.zeros(count))[0]
    normals = np.array([total(1.0 * (np.arange(count) == row))[0] - gradient for row in rows]).reshape(len(rows), n)
    free = ~(positive | negative)[:n]
    found = _fit(gradient[free], normals[:, free], positive[n + rows], negative[n + rows])
    if found is None:
        return None
    of_x = np.where(free, 0.0, -gradient - found @ normals)
    if not ((positive[:n] | (of_x <= STATIONARY)) & (negative[:n] | (of_x >= -STATIONARY))).all():
        return None
    mu = np.zeros(count)
    mu[rows] = found
    _, adjoint, by_y = total(mu)
    H, J = program.kernel.linearise(own.v, x, own.multipliers)
    nu, pi = adjoint[:m], adjoint[m:]
    of_z, of_R = np.concatenate([-(by_y + H @ nu + J.T @ pi), J @ nu * -1.0]), np.concatenate([nu, -pi])

    values, (lower, upper) = np.concatenate([y, program.values(y, x)[1]]), follower.limits
    side = (upper - values <= ACTIVE) * 1.0 - (values - lower <= ACTIVE)
    side[m:] *= -1  # an active row has its multiplier at a lower bound
    biactive = (side != 0) & (np.abs(own.multipliers) <= 1e-10)
    unmoved = program.moving(own, follower.limits)
    if np.abs(of_z[unmoved]).max(initial=0) > STATIONARY:  # the adjoint system had no solution
        return None
    if ((side * of_z < -STATIONARY) | (side * of_R < -STATIONARY))[biactive].any():
        return None
    return np.concatenate([of_x, np.where(unmoved, 0.0, of_z), of_R, mu])
