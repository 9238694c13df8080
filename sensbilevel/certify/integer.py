"""The exact reply of a follower with integer variables, linear rows and a linear or convex quadratic objective."""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from sensbilevel.certify.globally import FOLLOWER_GAP
from sensbilevel.certify.site import Site
from sensbilevel.numerics.arrays import Array, max_norm, rounded
from sensbilevel.numerics.matrices import is_semidefinite
from sensbilevel.solvers.mixed import MixedProgram
from sensbilevel.solvers.scip import objective_unit
from sensbilevel.solvers.solution import Limits, Solution, no_solution

SPLITS = 60  # of a program whose solution owes something to an integer that is nearly whole


def with_integers(site: Site, y: Array) -> Solution:
    """The best reply that has the integer entries of y, in the user's units."""
    program, integer = site.program, site.statement.integer[len(site.x) :]
    y = rounded(y, integer)
    v, (lower, upper) = y / site.units.y, (side.copy() for side in site.limits)
    lower[: len(v)][integer] = upper[: len(v)][integer] = v[integer]
    reply = program.unscaled(program.solve(v, site.p, Limits(lower, upper)))
    reply.v[integer] = y[integer]
    return reply


def integer_reply(site: Site) -> tuple[Solution, bool]:
    """The best reply in the user's units, and whether a lower bound shows that it is.

    Under a big M an engine's nearly whole number can buy a real gain. So its integers are rounded, the rest is solved
    again, and where that loses something the program is split at the culprit.
    """
    program, m, integer = site.program, len(site.y), site.statement.integer[len(site.x) :]
    origin, idle = np.zeros(m), np.zeros(m + program.k)
    constant, offsets, cost = (np.copy(part) for part in program.point.evaluate(origin, site.p, idle))
    H, J = map(sp.csr_matrix, program.point.linearise(origin, site.p, idle))
    best = no_solution(site.y, site.limits)
    if not (np.isfinite(constant + offsets.sum() + cost.sum() + J.sum() + H.sum()) and is_semidefinite(H)):
        return best, False
    scale = min(site.units.f, max(1.0, abs(site.at.f)))
    gap = max(FOLLOWER_GAP * bool(H.count_nonzero()), site.tolerance) * scale + site.rounding
    columns = np.where(integer, 1 / site.units.y, 1.0)  # an integer's unit is 1
    D = sp.diags(columns)
    unit = objective_unit(scale / site.units.f, max(max_norm(cost * columns), abs(D @ H @ D).max()) or 1.0)
    shift, units = np.append(origin, offsets), np.append(columns, np.ones(program.k))
    limits = Limits(*((side - shift) / units for side in site.limits))
    for side in limits:
        side[:m] = rounded(side[:m], integer)

    pending = [MixedProgram(D @ H @ D / unit, cost * columns / unit, J @ D, limits, integer).balanced()]
    for _ in range(SPLITS):
        if not pending:
            return (best, True) if best.feasible else (replace(best, status="infeasible"), False)
        found = (part := pending.pop()).solve()
        if found.status == "infeasible":
            continue
        if found.status != "optimal":
            return replace(best, value=-math.inf, status="unbounded") if found.status == "unbounded" else best, False
        reply = with_integers(site, found.v * columns * site.units.y)
        best = reply if reply.feasible and reply.value < best.value else best
        if not best.value - (found.bound * unit + constant) * site.units.f <= gap:
            if not (halves := _split(part, found.v)):
                break
            pending += halves
    return best, False


def _split(program: MixedProgram, v: Array) -> list[MixedProgram]:
    """At the integer whose distance from a whole number weighs most in a row; nothing if all are whole."""
    weights = np.abs(v - rounded(v, program.integer)) * (1 + abs(program.A).T @ np.ones(program.A.shape[0]))
    weights[(program.limits.lower == program.limits.upper)[: len(v)]] = 0.0
    if not weights.any():
        return []
    index, (lower, upper) = int(weights.argmax()), program.limits
    below, above = upper.copy(), lower.copy()
    below[index] = min(max(math.floor(v[index]), lower[index]), upper[index] - 1)
    above[index] = below[index] + 1
    return [replace(program, limits=limits) for limits in (Limits(lower, below), Limits(above, upper))]
