"""How the follower's reply moves with x."""

from dataclasses import replace

import numpy as np

from sensbilevel.certify.conditions import Conditions
from sensbilevel.certify.site import Site
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import CANCELLED, POLISHED_TOLERANCE
from sensbilevel.solvers.kinks import Rounded
from sensbilevel.solvers.solution import Solution

WIDTH = 1e-8  # over which a kink is rounded: narrow, but with a curvature that double precision can still invert


def reply_jacobian(site: Site, reply: Solution) -> Array:
    """dy/dx in the site's units, from system (14) on the active set of a reply in those units. The rows
    after the first m are those of the multipliers."""
    statement, program, p, limits = site.statement, site.program, site.p, site.limits
    n, m = statement.n, statement.m
    if statement.is_qvi:
        conditions, moving = Conditions(statement, site.units, program), program.moving(reply, limits)
        J = conditions.jacobian(conditions.lift(p[:n], reply.v, reply))[moving]
        dz_dx = np.zeros((conditions.pairs, n))
        dz_dx[moving] = np.linalg.lstsq(J[:, n:][:, moving], -J[:, :n], rcond=CANCELLED)[0]
        return dz_dx
    if statement.kinked and statement.convexity.at(site.x):
        rounded = Rounded(program, (site.v, p))
        program, p, reply = rounded.program, np.append(p, WIDTH), rounded.at_width(reply.v, p, limits, WIDTH)
    active = program.active_at(reply.v, p, limits)
    active[statement.form.logarithmic] = 0.0  # a trace amount is near its bound, not on it
    right = -program.mixed(program.linearise(reply, p), p, reply.multipliers)[:, :n]
    # Every constraint that holds with equality is kept so, unless they cannot all move together.
    tight = program.moving(replace(reply, multipliers=reply.multipliers + active), limits)
    dz_dx = program.point.back_solve(tight, right)
    if np.allclose((program.point.J @ dz_dx[:m])[tight[m:]], right[m:][tight[m:]], atol=POLISHED_TOLERANCE):
        return dz_dx
    return program.point.back_solve(program.moving(reply, limits), right)
