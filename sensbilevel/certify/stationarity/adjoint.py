"""Strong stationarity by equations (38) to (42) of the sensitivity paper; see `solvers/sensitivity.py`.

The test takes one sparse solve for F and one for each active row of the leader, so it suits a follower of any size. It
looks at one active set, and so it cannot show B-stationarity.
"""

import numpy as np

from sensbilevel.certify.site import Site
from sensbilevel.certify.stationarity.fit import (
    STATIONARY,
    LinearisedLeader,
    Stationarity,
    fit_multipliers,
    linearise_leader,
    suitable_fit,
)
from sensbilevel.numerics import sizes
from sensbilevel.numerics.arrays import Array
from sensbilevel.solvers.solution import Solution


def suits_adjoint(site: Site) -> bool:
    """Whether to try this test first: the problem is large, or trace amounts would spoil a dense fit."""
    program = site.program
    unknowns = site.statement.n + program.n + program.k
    return unknowns > sizes.FEW_KKT_UNKNOWNS or not program.small or bool(site.statement.form.logarithmic.size)


def by_adjoint(site: Site, kkt_point: Solution, leader: LinearisedLeader | None = None) -> Stationarity:
    """Test for strong stationarity, on the follower's active set at this KKT point. `leader` replaces the site's."""
    program = site.program
    n = len(site.x)
    m = len(site.y)
    leader = leader or linearise_leader(site)
    found = _implicit_multipliers(site, kkt_point, leader)
    if found is None:
        return Stationarity()
    of_x, of_active_rows = found
    mu = np.zeros(len(leader.active) - n)
    mu[leader.active[n:]] = of_active_rows

    # The gradient of the leader's Lagrangian F + mu' G in z is the right-hand side of (39).
    in_z = (leader.gradient + of_active_rows @ leader.jacobian)[n:]
    in_z = np.pad(in_z, (0, m + program.k - len(in_z)))
    nu, pi, xi, of_y = program.sensitivity.kkt_multipliers(kkt_point, site.p, site.limits, in_z)
    of_z = np.concatenate([of_y, -xi])
    of_R = np.concatenate([nu, -pi])

    # Where K is singular, (39) may have no solution. That leaves a multiplier on an unknown that no bound holds.
    unknowns = program.sensitivity.unknowns(kkt_point.multipliers, site.limits)
    scales = np.append(np.maximum(np.abs(in_z[:m]), 1), np.ones(program.k))
    if (np.abs(of_z) > STATIONARY * scales)[unknowns].any():
        return Stationarity()
    if not _has_strong_signs(site, kkt_point, of_z, of_R):
        return Stationarity()
    return Stationarity("S", np.concatenate([of_x, np.where(unknowns, 0.0, of_z), of_R, mu]))


def _implicit_multipliers(site: Site, kkt_point: Solution, leader: LinearisedLeader) -> tuple[Array, Array] | None:
    """Solve (38), the stationarity of F(x, y(x)), for the multipliers of the bounds on x and of the active rows."""
    n = len(site.x)
    is_continuous = ~site.statement.integer[:n]

    def total_derivative(partial: Array) -> Array:
        through_reply = site.program.sensitivity.adjoint(kkt_point, site.p, site.limits, partial[n:])
        return (partial[:n] + through_reply[:n]) * is_continuous

    rows = n + np.flatnonzero(leader.active[n:])
    gradient = total_derivative(leader.gradient)
    normals = np.array([total_derivative(row) for row in leader.jacobian]).reshape(len(rows), n)

    # Active bounds join the fit if rows compete with them and it stays small. Otherwise their entries are left out.
    is_free = ~leader.active[:n]
    fit = suitable_fit(len(rows))
    if len(rows) and n <= sizes.LARGEST_DENSE_FIT:
        bounds = np.flatnonzero(~is_free)
        fitted_normals = np.vstack([normals, np.eye(n)[bounds]])
        places = np.append(rows, bounds)
        found = fit_multipliers(site, gradient, fitted_normals, leader.at_upper[places], leader.at_lower[places], fit)
    else:
        found = fit_multipliers(
            site, gradient[is_free], normals[:, is_free], leader.at_upper[rows], leader.at_lower[rows], fit
        )
    if found is None:
        return None

    of_rows = found[: len(rows)]
    of_x = np.where(is_free, 0.0, -gradient - of_rows @ normals)
    signs_hold = (leader.at_upper[:n] | (of_x <= STATIONARY)) & (leader.at_lower[:n] | (of_x >= -STATIONARY))
    return (of_x, of_rows) if signs_hold.all() else None


def _has_strong_signs(site: Site, kkt_point: Solution, of_z: Array, of_R: Array) -> bool:
    """Whether, at each biactive pair, both multipliers have the sign of the side that the pair rests on."""
    at_lower, at_upper = site.active_among(site.statement.of_follower)
    side = at_upper * 1.0 - at_lower
    side[len(site.y) :] *= -1  # A weakly active row has its multiplier at a lower bound.
    is_biactive = (side != 0) & ~site.significant(kkt_point.v, kkt_point.multipliers)
    has_wrong_sign = (side * of_z < -STATIONARY) | (side * of_R < -STATIONARY)
    return not has_wrong_sign[is_biactive].any()
