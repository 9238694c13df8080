"""The exact reply of a follower with integer variables, linear rows and a linear or convex quadratic objective."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from sensbilevel.certify.globally import FOLLOWER_GAP
from sensbilevel.certify.site import Site
from sensbilevel.certify.units import finite
from sensbilevel.numerics.arrays import Array, rounded
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.matrices import is_semidefinite
from sensbilevel.numerics.quadratic import QuadraticProgram
from sensbilevel.numerics.tolerances import AGREEMENT, CANCELLED, EXACT, FEASIBLE, TIED
from sensbilevel.solvers.highs import MixedLinearSolver
from sensbilevel.solvers.matrix.listing import solve_by_listing
from sensbilevel.solvers.matrix.mixed import solve_mixed
from sensbilevel.solvers.matrix.parts import solve_by_parts
from sensbilevel.solvers.matrix.tilting import furthest_optimum, tie_tolerance, without_roundoff
from sensbilevel.solvers.scip import objective_unit
from sensbilevel.solvers.solution import Solution, Verdict, no_solution

MOST_SOLVES = 60  # One reply may take so many programs, if they have to be split at nearly whole integers.


def with_integers(site: Site, y: Array, limits: Limits | None = None) -> Solution:
    """Return the best reply that has the integer entries of y, in the user's units. `limits` replace the site's."""
    integer = _integers_of_y(site)
    y = rounded(y, integer)
    v = y / site.units.y
    held = (limits or site.limits).holding(np.flatnonzero(integer), v[integer])
    reply = site.program.unscaled(site.program.solve(v, site.p, held))
    reply.v[integer] = y[integer]
    return reply


def without_violation(site: Site) -> Site:
    """Return the site moved to the best reply with its integers that meets the follower's rows exactly, if one does.

    A site grants its own violation to the replies that it is compared with. Each gains another amount from that,
    which would break a true tie.
    """
    own = site.statement.of_follower
    if not (site.excess[own] > CANCELLED * site.units.entries[own]).any():
        return site
    reply = with_integers(site, site.y, site.statement.follower_limits.over(site.program.scale.entries))
    return site.moved(reply.v) if reply.optimal else site


def is_beaten(site: Site, reply: Solution) -> bool:
    """Return whether a better reply refutes y, although the two are within the tolerance of each other in f.

    Let z be the best reply with the integers of y, and e what `_excusable` allows. Then y is beaten if the reply has
    other integers and f(z) - f(reply) > e; or if the multipliers of z, times the slacks that y leaves, add up to more
    than e.
    """
    if not (reply.feasible and reply.value < site.at.f - site.objective_roundoff):
        return False
    z = with_integers(site, site.y)
    if not z.feasible:
        return False
    integer = _integers_of_y(site)
    has_other_integers = not np.array_equal(reply.v[integer], np.round(site.y[integer]))
    if has_other_integers and z.value - reply.value > _excusable(site, z, reply):
        return True
    as_given = replace(z, v=site.y)
    return z.optimal and _cost_of_slacks(site, z) > _excusable(site, as_given, z)


def _integers_of_y(site: Site) -> Array:
    return site.statement.integer[len(site.x) :]


def _excusable(site: Site, worse: Solution, better: Solution) -> float:
    """Return the difference in f between two replies that rounding, and an error of one tolerance in x, can explain."""
    program = site.program
    n = len(site.x)

    def slope_in_x(reply: Solution) -> Array:
        scaled = program.scaled(reply)
        return program.sensitivity.value_gradient(scaled.v, site.p, scaled.multipliers)

    loss_by_x = (slope_in_x(worse) - slope_in_x(better))[:n]
    lower, upper = site.statement.limits.at(slice(n))
    room = np.where(loss_by_x > 0, site.x - lower, upper - site.x)  # That direction favours the worse reply.
    error = np.clip(room, 0, site.tolerance * np.abs(site.x))
    error[site.statement.integer[:n]] = 0.0
    from_x = site.units.f * finite(loss_by_x * error / site.units.x).sum()
    differing_terms = finite(site.at.follower_slope * (worse.v - better.v)).sum()
    return float(TIED * differing_terms + from_x + site.objective_roundoff)


def _cost_of_slacks(site: Site, z: Solution) -> float:
    """Return the sum of z's multiplier times y's slack, over the slacks that the accuracy of y does not explain."""
    multipliers = site.program.scaled(z).multipliers
    _, values = site.program.values(site.v, site.p)
    slacks = np.where(multipliers > 0, site.limits.upper - values, values - site.limits.lower)
    is_missed = (multipliers != 0) & (slacks > AGREEMENT * site.tolerance)
    is_missed[: len(site.y)] &= ~_integers_of_y(site)
    return site.units.f * float(np.abs(multipliers[is_missed]) @ finite(slacks[is_missed]))


class IntegerFollower:
    """The follower's program at a site, in matrix form. An integer has the unit 1 in it, and the rest the site's."""

    def __init__(self, site: Site) -> None:
        integer = _integers_of_y(site)
        columns = np.where(integer, 1 / site.units.y, 1.0)
        self._site = site
        self._units = columns * site.units.y  # In the user's units, like the next two.
        self._objective_size = min(site.units.f, site.follower_size)
        self._objective_unit = site.units.f
        self._program: QuadraticProgram | None = None

        program = _program_at(site)
        if program is None:
            return
        program = replace(program.in_units(columns), integer=integer)
        unit = objective_unit(self._objective_size / site.units.f, program.largest_cost or 1.0)
        self._objective_unit *= unit
        program = program.objective_over(unit)
        whole_bounds = Limits(*(rounded(side, integer) for side in program.bounds))
        program = program.within(whole_bounds.followed_by(program.row_limits))
        self._program = program.with_cost(without_roundoff(program.c)).balanced()

    def reply(self) -> tuple[Solution, bool]:
        """Return the best reply in the user's units, and whether a lower bound shows that it is the best.

        Under a big M an engine's nearly whole number can buy a real gain. So its integers are rounded and the rest is
        solved again. Where that loses something, the program is split at the integer that is to blame.
        """
        site = self._site
        best = no_solution(site.y, site.limits)
        if self._program is None:
            return best, False
        engine_gap = 0.0 if self._program.is_linear else FOLLOWER_GAP
        wanted_gap = max(engine_gap, FEASIBLE) * self._objective_size + site.objective_roundoff
        accepted_gap = max(engine_gap, site.tolerance) * self._objective_size + site.objective_roundoff
        pending = [self._program]
        for _ in range(MOST_SOLVES):
            if not pending:
                return self._concluded(best)
            program = pending.pop()
            found = solve_by_parts(program, solve_mixed)
            if found.status == "infeasible":
                continue
            if found.status == "unbounded":
                return replace(best, value=-math.inf, status="unbounded"), False
            if found.status != "optimal":
                break
            reply = with_integers(site, found.v * self._units)
            if reply.feasible and reply.value < best.value:
                best = reply
            gap = best.value - found.bound * self._objective_unit
            if gap <= wanted_gap:
                continue
            halves = _split(program, found.v)
            if not (halves or gap <= accepted_gap):
                break
            pending += halves
        return best, False

    def _concluded(self, best: Solution) -> tuple[Solution, bool]:
        """Return what `reply` does once every part of the program has been solved."""
        if best.feasible:
            return best, True
        if self._site.follower_holds:  # The site's own y is feasible, so the engine is wrong.
            return replace(best, status="failed"), False
        return replace(best, status="infeasible"), False

    def furthest(self, best: Array, slope: Array, rows: tuple[Any, Limits] | None) -> tuple[Verdict, Array]:
        """Return the optimal reply with the largest slope . y, for a linear follower of which `best` is one.

        `rows` are a matrix and the limits of its product with y, which the reply must meet too. Everything is in the
        user's units.
        """
        assert self._program is not None
        program = self._program
        solver = MixedLinearSolver()

        def solve(tilted: QuadraticProgram) -> tuple[Verdict, Array]:
            found = solve_by_parts(tilted, lambda part: solve_by_listing(part) or solver.solve(part))
            return found.status, rounded(found.v, tilted.integer)

        v = best / self._units
        if rows is not None:
            A, limits = rows
            program = program.with_rows(A @ sp.diags(self._units), limits).balanced()
            status, within_rows = solve(program)
            if status != "optimal":
                return status, best
            if program.c @ (within_rows - v) > tie_tolerance(program.c, v, within_rows) + EXACT:
                return "infeasible", best
            v = within_rows
        status, v = furthest_optimum(program, v, slope * self._units, solve)
        return status, v * self._units


def _program_at(site: Site) -> QuadraticProgram | None:
    """Return the follower's continuous relaxation in the site's units, or None unless it is finite and convex."""
    point = site.program.point
    origin = np.zeros(len(site.y))
    no_multipliers = np.zeros(len(site.limits.lower))
    constant, offsets, cost = point.evaluate(origin, site.p, no_multipliers)
    # The point reuses its arrays, so each is taken before the next call.
    offsets = np.append(origin, offsets)
    cost = cost.copy()
    H, J = point.linearise(origin, site.p, no_multipliers)
    continuous = np.zeros(len(origin), bool)
    limits = site.limits.minus(offsets)
    program = QuadraticProgram(sp.csr_matrix(H), cost, sp.csr_matrix(J), limits, continuous, float(constant))
    if not (program.is_finite() and np.isfinite(offsets).all()):
        return None
    return program if program.is_linear or is_semidefinite(program.Q) else None


def _split(program: QuadraticProgram, v: Array) -> list[QuadraticProgram]:
    """Branch on the integer whose distance from a whole number weighs most in the rows. Return [] if all are whole."""
    lower, upper = program.limits
    column_sums = abs(program.A).T @ np.ones(program.A.shape[0])
    weights = np.abs(v - rounded(v, program.integer)) * (1 + column_sums)
    weights[(lower == upper)[: program.size]] = 0.0
    if not weights.any():
        return []
    index = int(weights.argmax())
    below = upper.copy()
    below[index] = min(max(math.floor(v[index]), lower[index]), upper[index] - 1)
    above = lower.copy()
    above[index] = below[index] + 1
    return [program.within(Limits(lower, below)), program.within(Limits(above, upper))]
