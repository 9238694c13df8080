"""Two ways to a continuous follower's best reply: a convex solve with a lower bound, and a global search."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from sensbilevel.certify.bound import cutting_plane_bound, lagrangian_bound
from sensbilevel.certify.site import Site
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.saddle import sparse_solver
from sensbilevel.numerics.tolerances import ACTIVE, DISTINCT, INFINITE
from sensbilevel.solvers.kinks import Rounded
from sensbilevel.solvers.program import FINISHING, Program
from sensbilevel.solvers.search.blockwise import GlobalSearch
from sensbilevel.solvers.solution import Effort, Solution

ATTEMPTS = 4  # A solve that ends far away is repeated in the units there, up to so many times.
NEARBY = Effort(radius=1e-3)  # A small trust region keeps a descent in the basin of its start.


@dataclass
class Optimality:
    """What the follower could do instead of y, in the user's units.

    Attributes:
        best: The best reply found or, where none is feasible, the engine's verdict.
        proof: Whether a lower bound shows that no reply is better than `best`.
        refined: The accurate solution that y stands for, with its multipliers, if one was found.
        ties: Other local minima that are as good as the best. Each differs from it in one block.
    """

    best: Solution
    proof: bool = False
    refined: Solution | None = None
    ties: list[Solution] = field(default_factory=list)


def convex_reply(site: Site, limits: Limits | None = None) -> Optimality:
    """Solve a follower that is convex at the site, and try to prove the solution optimal by a lower bound.

    `limits`, in the user's units, replace the site's own.
    """
    statement = site.statement
    if limits is None:
        limits = site.rival_limits
    frame = site  # The site whose units and y the next attempt uses.
    reply = None
    for attempt in range(ATTEMPTS):
        program = frame.program
        p = statement.parameter(site.point) / program.scale.p
        scaled_limits = limits.over(program.scale.entries)
        solution = _solve_from(frame, p, scaled_limits, reply)
        distance = max_norm(solution.v - frame.v)
        if solution.feasible:
            solution, bound = _sharpened(program, p, scaled_limits, solution, frame.slopes)
        reply = program.unscaled(solution)

        units_fit = distance < 1 or statement.form.linear
        if solution.feasible and (units_fit or attempt == ATTEMPTS - 1):
            roundoff = max(site.objective_roundoff, frame.objective_roundoff)
            allowed_gap = min(site.largest_gap, site.tolerance * frame.units.f) + roundoff
            target = solution.value - allowed_gap / frame.units.f
            if bound >= target or cutting_plane_bound(program, p, scaled_limits, solution.v, target) >= target:
                return Optimality(reply, True, reply if solution.optimal else None)

        has_verdict = statement.form.linear and solution.status in ("unbounded", "infeasible")
        has_stalled = attempt > 0 and distance < DISTINCT
        if has_verdict or has_stalled or not max_norm(reply.v) < INFINITE:
            break
        frame = site.moved(reply.v)
    assert reply is not None
    return Optimality(reply)


def _solve_from(frame: Site, p: Array, limits: Limits, last: Solution | None) -> Solution:
    """Solve a convex follower from this site's y, with the multipliers of the last attempt if there was one."""
    program = frame.program
    lam = program.active_at(frame.v, p, limits) if last is None else program.scaled(last).multipliers
    if frame.statement.kinked:
        return Rounded(program, (frame.v, p)).solve(frame.v, p, limits, lam)
    return program.solve(frame.v, p, limits, lam)


def _sharpened(program: Program, p: Array, limits: Limits, solution: Solution, slopes: Array) -> tuple[Solution, float]:
    """Return the solution, to full precision if Newton's method gets there, and the lower bound that it gives."""
    bound = lagrangian_bound(program, p, limits, solution, slopes)
    if bound.stationary or program.form.linear:
        return solution, bound.value
    sharper = program.newton(solution.v, p, limits, solution.multipliers, FINISHING)
    if sharper.optimal:
        sharper_bound = lagrangian_bound(program, p, limits, sharper, slopes)
        if sharper_bound.value >= bound.value:
            return sharper, sharper_bound.value
    return solution, bound.value


def searched_reply(site: Site, known: list[Solution], is_admissible: Callable[[Site, Solution], bool]) -> Optimality:
    """Search the follower's whole box for its best reply, block by block. The outcome is evidence, and no proof.

    The `known` replies compete with those that the search finds, and only an admissible one can win.
    """
    wide = Site(site.statement, site.point, site.tolerance, whole_box=True)
    program = wide.program
    search = GlobalSearch(program, site.statement.blocks, wide.limits, wide.v)
    minima, resolutions = zip(*search.at_every_scale(wide.p, wide.v, site.negligible_gap / wide.units.f))
    if not all(minima):
        last_resort = program.unscaled(program.interior_point(wide.v, wide.p, wide.limits))
        return Optimality(max([last_resort, *known], key=lambda reply: reply.feasible))

    # The lowest minimum may owe its value to a violation, and must not hide one that does not.
    found = minima[0] if len(minima) == 1 else [search.joined([of_block[0] for of_block in minima], wide.p)]
    rivals = sorted([*map(program.unscaled, found), *known], key=site.gain, reverse=True)
    best = next((rival for rival in rivals if is_admissible(site, rival)), rivals[-1])
    best = _pursued(site, best)
    if not site.follower_holds or site.refutes(best):
        return Optimality(best)

    nearest = _local_minimum(site)
    if nearest.feasible and site.refutes(nearest):
        return Optimality(nearest)
    ties = _tied_minima(site, wide, search, minima, resolutions)
    return Optimality(best, refined=nearest if nearest.optimal else None, ties=ties)


def _local_minimum(site: Site) -> Solution:
    """Descend to the local minimum next to y, and return it in the user's units."""
    program = site.program
    minimum = program.descend(site.v, site.p, site.limits, program.active_at(site.v, site.p, site.limits), NEARBY)
    if site.statement.form.logarithmic.size and minimum.feasible:
        sharper = program.newton(minimum.v, site.p, site.limits, minimum.multipliers, FINISHING)
        if sharper.optimal and max_norm(sharper.v - minimum.v) < DISTINCT:
            minimum = sharper
    return program.unscaled(minimum)


def _tied_minima(
    site: Site, wide: Site, search: GlobalSearch, minima: Sequence[Sequence[Solution]], resolutions: Sequence[Array]
) -> list[Solution]:
    """List the replies that equal the best one except in one block, where they take a tied minimum other than y.

    `minima` holds each block's local minima, the best first, and `resolutions` the distances that tell two apart.
    """
    allowed_gap = min(site.largest_gap / wide.units.f, site.tolerance)
    best_parts = [of_block[0] for of_block in minima]
    ties = []
    for index, (block, _) in enumerate(search.parts):
        level = best_parts[index].value + allowed_gap + site.objective_roundoff / wide.units.f
        for minimum in minima[index]:
            differs_from_y = max_norm((minimum.v - wide.v[block.variables]) / resolutions[index]) > 1
            if minimum.optimal and minimum.value <= level and differs_from_y:
                parts = [*best_parts[:index], minimum, *best_parts[index + 1 :]]
                ties.append(wide.program.unscaled(search.joined(parts, wide.p)))
    return ties


def _pursued(site: Site, reply: Solution) -> Solution:
    """An engine calls a descent unbounded once it is far out. Go on in the units there, where it may yet end."""
    for _ in range(ATTEMPTS):
        if reply.status != "unbounded" or not max_norm(reply.v) < INFINITE or not math.isfinite(reply.value):
            break
        frame = site.moved(reply.v)
        p, limits = site.posed_in(frame.program)
        further = frame.program.unscaled(frame.program.solve(frame.v, p, limits))
        if not (further.status in ("optimal", "unbounded") and further.value < reply.value):
            break
        reply = further
    return reply


def nearest_reply(site: Site, refined: Solution) -> Array:
    """Return the optimal reply nearest to y: the accurate solution, plus the part of the way to y that costs nothing.

    That part lies in the null space of the KKT matrix. Where the reply is unique, there is none.
    """
    program = site.program
    optimum = program.scaled(refined)
    is_held = site.significant(optimum.v, optimum.multipliers) | (site.limits.lower == site.limits.upper)
    is_free = ~is_held[: program.n]
    H, J = map(sp.csc_matrix, program.point.linearise(optimum.v, site.p, optimum.multipliers))
    curved = sp.diags(1.0 * (np.abs(H.diagonal()) > max(site.tolerance, ACTIVE) * site.slopes))
    H = (curved @ H @ curved)[:, is_free][is_free]
    A = J[:, is_free][is_held[program.n :]]

    way = (site.v - optimum.v)[is_free]
    costly_part = way
    if is_free.any():
        costly_part = sparse_solver(H, A)(np.concatenate([H @ way, A @ way]))[: len(way)]
    if not math.isfinite(costly_part.sum()):
        return site.y
    free_part = way - costly_part
    v = optimum.v.copy()
    v[is_free] += np.where(np.abs(free_part) > DISTINCT * np.abs(way), free_part, 0.0)
    return v * site.units.y
