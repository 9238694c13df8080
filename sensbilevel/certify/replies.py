"""The one ladder to the follower's best reply: a convex solve with a lower bound, or else a global search."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from sensbilevel.certify.bound import cutting_plane_bound, lagrangian_bound
from sensbilevel.certify.feasibility import allowances
from sensbilevel.certify.integer import IntegerFollower
from sensbilevel.certify.site import Site
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.saddle import sparse_solver
from sensbilevel.numerics.tolerances import ACTIVE, DISTINCT, INFINITE, TOLERANCE
from sensbilevel.solvers.kinks import Rounded
from sensbilevel.solvers.program import FINISHING, Program
from sensbilevel.solvers.search.blockwise import GlobalSearch
from sensbilevel.solvers.solution import Effort, Limits, Solution

ATTEMPTS = 4  # at a convex solve, each in the units of the last one's answer
NEAR = Effort(radius=1e-3)
REMOTE = 1e3  # units, over which rounding in a VI's operator outgrows the tolerance


@dataclass
class Optimality:
    """What the follower could do instead of y, in the user's units.

    Attributes:
        best: the best reply found or, where none is feasible, the engine's verdict.
        proof: whether a lower bound shows that no reply is better than `best`.
        own: the accurate solution that y stands for, with its multipliers.
        ties: other local minima that are as good as the best, each different from it in one block.
    """

    best: Solution
    proof: bool = False
    own: Solution | None = None
    ties: list[Solution] = field(default_factory=list)


def check_optimality(site: Site) -> Optimality:
    """No multiplier needs to exist."""
    statement = site.statement
    if statement.discrete:
        return Optimality(*IntegerFollower(site).reply())
    if not statement.convexity.at(statement.parameter(site.point)):
        return searched_reply(site, [], _admissible)
    replies = convex_reply(site)
    best = replies.best
    remote = best.status == "unbounded" or max_norm(best.v / site.units.y - site.v) > REMOTE
    if remote and statement.is_qvi and statement.form.linear and site.follower_holds:
        # On an open set any rounding in the operator makes the gap infinite, so judge it within one unit of y.
        reach = np.append(site.units.y, np.full(statement.form.k, np.inf))
        values, (lower, upper) = site.at.values[statement.of_follower], site.granted
        confined = convex_reply(site, Limits(np.maximum(lower, values - reach), np.minimum(upper, values + reach)))
        return confined if confined.proof and not site.refutes(confined.best) else replies
    if replies.proof or best.status == "unbounded" or (best.status == "infeasible" and not site.follower_holds):
        return replies
    return searched_reply(site, [best] * best.feasible, _admissible)


def convex_reply(site: Site, granted: Limits | None = None) -> Optimality:
    """For a follower that is convex at the site. `granted` replaces its limits."""
    statement, p, granted = site.statement, site.statement.parameter(site.point), granted or site.granted
    frame, reply, lam = site, None, None
    for attempt in range(ATTEMPTS):
        program, limits, q = frame.program, granted.over(frame.program.scale.entries), p / frame.program.scale.p
        lam = program.active_at(frame.v, q, limits) if reply is None else program.scaled(reply).multipliers
        if statement.kinked:
            solution = Rounded(program, (frame.v, q)).solve(frame.v, q, limits, lam)
        else:
            solution = program.solve(frame.v, q, limits, lam)
        moved = max_norm(solution.v - frame.v)
        if solution.feasible:
            solution, bound = _sharpened(program, q, limits, solution, frame.slopes)
        reply = program.unscaled(solution)
        if solution.feasible and (moved < 1 or statement.form.linear or attempt == ATTEMPTS - 1):
            slack = min(site.ceiling, site.tolerance * frame.units.f) + max(site.rounding, frame.rounding)
            target = solution.value - slack / frame.units.f
            if bound >= target or cutting_plane_bound(program, q, limits, solution.v, target) >= target:
                return Optimality(reply, True, reply if solution.optimal else None)
        final = statement.form.linear and solution.status in ("unbounded", "infeasible")
        if final or (attempt and moved < DISTINCT) or not max_norm(reply.v) < INFINITE:
            break
        frame = site.moved(reply.v)
    assert reply is not None
    return Optimality(reply)


def _sharpened(program: Program, p: Array, limits: Limits, solution: Solution, slopes: Array) -> tuple[Solution, float]:
    """The solution to full precision in every variable, if Newton's method gets there, and the bound that it gives."""
    bound = lagrangian_bound(program, p, limits, solution, slopes)
    if not (bound.stationary or program.form.linear):
        exact = program.newton(solution.v, p, limits, solution.multipliers, FINISHING)
        if exact.optimal and (better := lagrangian_bound(program, p, limits, exact, slopes)).value >= bound.value:
            return exact, better.value
    return solution, bound.value


def searched_reply(site: Site, known: list[Solution], counts: Callable[[Site, Solution], bool]) -> Optimality:
    statement = site.statement
    wide = Site(statement, site.point, site.tolerance, whole_box=True)
    program, p = wide.program, wide.p
    search = GlobalSearch(program, statement.blocks, wide.limits, wide.v)
    negligible = min(site.ceiling, site.tolerance * site.units.f) + site.rounding
    minima, resolutions = zip(*search.at_every_scale(p, wide.v, negligible / wide.units.f))
    if not all(minima):
        return Optimality(
            max([program.unscaled(program.interior_point(wide.v, p, wide.limits)), *known], key=_is_feasible)
        )
    leaders = [options[0] for options in minima]
    # The lowest may owe its value to a violation, and must not hide one that does not.
    found = minima[0] if len(minima) == 1 else [search.joined(leaders, p)]
    rivals = sorted([*map(program.unscaled, found), *known], key=site.gain, reverse=True)
    replies = Optimality(_pursued(site, next((one for one in rivals if counts(site, one)), rivals[-1])))
    if not site.follower_holds or site.refutes(replies.best):
        return replies
    own = site.program.descend(site.v, site.p, site.limits, site.program.active_at(site.v, site.p, site.limits), NEAR)
    if statement.form.logarithmic.size and own.feasible:
        exact = site.program.newton(own.v, site.p, site.limits, own.multipliers, FINISHING)
        own = exact if exact.optimal and max_norm(exact.v - own.v) < DISTINCT else own
    own = site.program.unscaled(own)
    if own.feasible and site.refutes(own):
        return Optimality(own)
    replies.own = own if own.optimal else None
    for index, ((block, _), options) in enumerate(zip(search.parts, minima)):
        level = options[0].value + min(site.ceiling / wide.units.f, site.tolerance) + site.rounding / wide.units.f
        for option in options:
            is_another = max_norm((option.v - wide.v[block.variables]) / resolutions[index]) > 1
            if option.optimal and option.value <= level and is_another:
                tie = search.joined([*leaders[:index], option, *leaders[index + 1 :]], p)
                replies.ties.append(program.unscaled(tie))
    return replies


def _pursued(site: Site, reply: Solution) -> Solution:
    """An engine calls a descent unbounded once it is far out. Go on in the units there, where it may yet end."""
    for _ in range(ATTEMPTS):
        if reply.status != "unbounded" or not max_norm(reply.v) < INFINITE or not math.isfinite(reply.value):
            break
        frame = site.moved(reply.v)
        program = frame.program
        p = site.statement.parameter(site.point) / program.scale.p
        further = program.unscaled(program.solve(frame.v, p, site.granted.over(program.scale.entries)))
        if not ((further.optimal or further.status == "unbounded") and further.value < reply.value):
            break
        reply = further
    return reply


def _is_feasible(reply: Solution) -> bool:
    return reply.feasible


def _admissible(site: Site, reply: Solution) -> bool:
    """A better reply counts only if it is feasible by the same test as the point."""
    statement = site.statement
    if statement.is_qvi or reply.status == "unbounded" or not site.gain(reply) > 0:
        return True
    at = statement.expand(np.concatenate([site.x, reply.v]))
    allowed = allowances(statement, at, max(site.tolerance, TOLERANCE))[statement.of_follower]
    return bool((site.granted.excess(at.values[statement.of_follower]) <= allowed).all())


def nearest_reply(site: Site, own: Solution) -> Array:
    """The optimal reply nearest to y: the accurate solution, plus the part of the way to y that costs nothing.

    That part lies in the null space of the KKT matrix. Where the reply is unique, there is none.
    """
    program, own, (lower, upper) = site.program, site.program.scaled(own), site.limits
    held = site.significant(own.v, own.multipliers) | (lower == upper)
    H, J = map(sp.csc_matrix, program.point.linearise(own.v, site.p, own.multipliers))
    curved = sp.diags(1.0 * (np.abs(H.diagonal()) > max(site.tolerance, ACTIVE) * site.slopes))
    free = ~held[: program.n]
    H, A, way = (curved @ H @ curved)[:, free][free], J[:, free][held[program.n :]], (site.v - own.v)[free]
    costly = sparse_solver(H, A)(np.concatenate([H @ way, A @ way]))[: len(way)] if free.any() else way
    if not math.isfinite(costly.sum()):
        return site.y
    v = own.v.copy()
    v[free] += np.where(np.abs(way - costly) > DISTINCT * np.abs(way), way - costly, 0.0)
    return v * site.units.y
