"""Two ways to a continuous follower's best reply: a convex solve with a lower bound, and a global search."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from sensbilevel.certify.bound import cutting_plane_bound, lagrangian_bound
from sensbilevel.certify.site import Site
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.saddle import sparse_solver
from sensbilevel.numerics.tolerances import ACTIVE, DISTINCT, INFINITE
from sensbilevel.solvers.blocks.programs import BlockPrograms
from sensbilevel.solvers.kinks import Rounded
from sensbilevel.solvers.program import FINISHING, Program
from sensbilevel.solvers.search.blockwise import GlobalSearch
from sensbilevel.solvers.search.zoom import Minima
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
        proved_blocks: Without a `proof`, the indices of the blocks that have one of their own.
    """

    best: Solution
    proof: bool = False
    refined: Solution | None = None
    ties: Sequence[Solution] = ()
    proved_blocks: frozenset[int] = frozenset()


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
            solution, bound = sharpened(program, p, scaled_limits, solution, frame.slopes)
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


def sharpened(program: Program, p: Array, limits: Limits, solution: Solution, slopes: Array) -> tuple[Solution, float]:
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
    """Search the whole box of a follower that is one block for its best reply. The outcome is evidence, and no proof.

    The `known` replies compete with those that the search finds, and only an admissible one can win.
    """
    statement = site.statement
    wide = Site(statement, site.point, site.tolerance, whole_box=True)
    program = wide.program
    search = GlobalSearch(BlockPrograms(program, statement.blocks, wide.limits, wide.slopes), wide.v)
    negligible = np.array([site.negligible_gap / wide.units.f])
    is_convex = np.array([statement.convexity.at(statement.parameter(site.point))])
    minima = search.at_every_scale(wide.p, negligible, is_convex, chosen=np.ones(1, bool))[0]
    if not minima.solutions:
        last_resort = program.unscaled(program.interior_point(wide.v, wide.p, wide.limits))
        return Optimality(max([last_resort, *known], key=lambda reply: reply.feasible))

    # The lowest minimum may owe its value to a violation, and must not hide one that does not.
    best = best_rival(site, [*map(program.unscaled, minima.solutions), *known], is_admissible)
    if not site.follower_holds or site.refutes(best):
        return Optimality(best)

    tokens = site.program.active_at(site.v, site.p, site.limits)
    nearest = with_exact_traces(site, site.program.descend(site.v, site.p, site.limits, tokens, NEARBY))
    if nearest.feasible and site.refutes(nearest):
        return Optimality(nearest)
    allowed_gap = min(site.largest_gap / wide.units.f, site.tolerance) + site.objective_roundoff / wide.units.f
    ties = [program.unscaled(tie) for tie in other_minima(minima, wide.v, allowed_gap)]
    return Optimality(best, refined=nearest if nearest.optimal else None, ties=ties)


def best_rival(site: Site, rivals: Sequence[Solution], is_admissible: Callable[[Site, Solution], bool]) -> Solution:
    """Return the admissible rival that gains most or, if there is none, the one that gains least."""
    rivals = sorted(rivals, key=site.gain, reverse=True)
    return _pursued(site, next((rival for rival in rivals if is_admissible(site, rival)), rivals[-1]))


def with_exact_traces(site: Site, minimum: Solution) -> Solution:
    """Convert a local minimum from the site's units to the user's. Newton's method first resolves any trace amounts."""
    program = site.program
    if site.statement.form.logarithmic.size and minimum.feasible:
        sharper = program.newton(minimum.v, site.p, site.limits, minimum.multipliers, FINISHING)
        if sharper.optimal and max_norm(sharper.v - minimum.v) < DISTINCT:
            minimum = sharper
    return program.unscaled(minimum)


def other_minima(minima: Minima, v: Array, allowed_gap: float) -> list[Solution]:
    """List the converged minima that are within the gap of the best one, and differ from v."""
    level = minima.solutions[0].value + allowed_gap
    return [
        minimum
        for minimum in minima.solutions
        if minimum.optimal and minimum.value <= level and max_norm((minimum.v - v) / minima.resolution) > 1
    ]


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
