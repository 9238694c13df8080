"""Never return less than was seen: verify the given start, and the best points that runs passed or had refused."""

from collections.abc import Iterator

import numpy as np

from sensbilevel.follower.piece_search import PieceSearch
from sensbilevel.loop.budget import joint_solves
from sensbilevel.loop.findings import Findings
from sensbilevel.loop.points import Proposal, Start
from sensbilevel.loop.pool import Pool
from sensbilevel.lower.replies import optimal_reply
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.tolerances import ACTIVE, CANCELLED, TOLERANCE
from sensbilevel.stages.polish import polish
from sensbilevel.status import Status

REVISITED_ITERATES = 3  # So many of the runs' best get their exact reply.
PROBED_BOUNDS = 8  # A step off its bound is tried for so many entries of x.
OFF_A_BOUND = 1e-5  # In scaled units. So long a step makes a bound inactive, and seldom passes a kink.
RADII = (0.03, 0.1, 0.3)  # Of the boxes around an infeasible start, in scaled units.


def points_seen(pool: Pool) -> Findings:
    """Look again at the starts and the best iterates.

    Without a polish a method keeps its failure, unless that is `infeasible`. A crash always stays one.
    """
    first = min(pool.starts, key=lambda start: start.index)
    best = pool.best
    x0, y0 = _within_bounds(pool, first.x0, first.y0)
    may_overrule = best.status == Status.INFEASIBLE or (pool.settings.searches and best.has_reply)
    if may_overrule or best.status.success:
        yield from _if_verified(pool, x0, y0, first)
    if not may_overrule:
        return

    if best.status == Status.REJECTED:
        yield from with_optimal_reply(pool, best.x, best.y, pool.last_start_at(best))
    yield from with_optimal_reply(pool, x0, y0, first)
    if not pool.has_verified_point:
        yield from _around_the_start(pool, x0, y0, first)
    seen = [(iterate, start) for start in pool.starts for iterate in start.seen]
    seen.sort(key=lambda entry: entry[0].value)
    for iterate, start in seen[:REVISITED_ITERATES]:
        if iterate.value < pool.cutoff():
            yield from with_optimal_reply(pool, iterate.x, iterate.y, start)
    for start in pool.starts[1:]:
        if not pool.has_verified_point:
            yield from with_optimal_reply(pool, start.x0, start.y0, start)


def _around_the_start(pool: Pool, x: Array, y: Array, start: Start) -> Iterator[Proposal]:
    """Before a problem is called infeasible, try the given x with its exact reply, and minima in boxes around it.

    In a small box a nonconvex follower is unlikely to change wells, so a point that meets the KKT conditions passes.
    """
    reply = optimal_reply(pool.problem, x, y)
    if not reply.optimal:
        return
    yield Proposal(reply.site.x, reply.site.y, start=start)
    if not _polishes_cheaply(pool):
        return
    scaled = pool.scaled
    centre, reply_there = scaled.from_user(reply.site.x, reply.site.y)
    for radius in RADII:
        box = Limits(*(side.copy() for side in scaled.leader_limits))
        box.lower[: scaled.n] = np.maximum(scaled.x_lower, centre - radius)
        box.upper[: scaled.n] = np.minimum(scaled.x_upper, centre + radius)
        minimum = PieceSearch(pool.space, box).enter(centre, reply_there)
        if minimum is not None and minimum.solution.feasible:
            yield from _if_verified(pool, *scaled.to_user(minimum.x, minimum.y), start)


def off_the_bounds(pool: Pool) -> Findings:
    """Where the best point has many replies, try the replies just inside the bounds that x rests on.

    A weight of zero leaves the variables that it prices undetermined. The point can then be stationary only because
    they would have to jump for the weight to rise, although F(x, y(x)) falls at once.
    """
    best = pool.best
    scaled = pool.scaled
    if not best.status.success or best.certificate.second_order_sufficient or not pool.structure.is_convex:
        return
    if pool.space.follower.has_linear_objective:  # Its replies nearly always tie, and the pair searches see to that.
        return
    x, _ = scaled.from_user(best.x, best.y)
    inward = 1.0 * (x <= scaled.x_lower + ACTIVE) - (x >= scaled.x_upper - ACTIVE)
    inward[pool.structure.statement.integer[: len(x)]] = 0.0
    for entry in np.flatnonzero(inward)[:PROBED_BOUNDS]:
        inside = best.x.copy()
        inside[entry] += OFF_A_BOUND * inward[entry] * scaled.units.x[entry]
        yield from with_optimal_reply(pool, *_within_bounds(pool, inside, best.y))
        if pool.best is not best:
            return


def first_reply(pool: Pool) -> Findings:
    """Let the judge solve the follower at each start. It succeeds where the runs cannot, as at the apex of a cone."""
    for start in pool.starts:
        yield from _with_verified_reply(pool, *_within_bounds(pool, start.x0, start.y0), start)


def given_start(pool: Pool) -> Findings:
    """Verify the given x with its reply, so that there is a point to return should the time run out."""
    yield from with_optimal_reply(pool, *_within_bounds(pool, *pool.start))


def with_optimal_reply(pool: Pool, x: Array, y: Array, start: Start | None = None) -> Iterator[Proposal]:
    """Propose x with the optimal reply that the leader likes best. The exact reply is expensive, so look first."""
    structure = pool.structure
    follower = pool.space.follower
    # A local solve says nothing where the leader has a wide choice of replies or prices, nor does it solve a game.
    has_a_choice = structure.has_prices or (follower.has_linear_objective and structure.is_convex)
    if not structure.is_variational and not has_a_choice:
        local = _promising_local_reply(pool, x, y)
        if local is None:
            return
        y = local
        is_exact_reply_cheap = structure.has_light_follower and structure.is_convex
        if not is_exact_reply_cheap and pool.verifier.passes(x, y):
            yield from _if_verified(pool, x, y, start)
            return
    yield from _with_verified_reply(pool, x, y, start)


def _promising_local_reply(pool: Pool, x: Array, y: Array) -> Array | None:
    """Return the reply that a local solve reaches from y, if it suits the leader and would give the best point."""
    scaled = pool.scaled
    scaled_x, scaled_y = scaled.from_user(x, y)
    reply = pool.structure.kind.tracker(scaled_y).reply(scaled_x)
    if reply is None or reply.shortfall > TOLERANCE:
        return None
    value, violations = scaled.leader_values(scaled_x, reply.y)
    if not value < pool.cutoff(CANCELLED) or violations.max(initial=0) > TOLERANCE:
        return None
    return reply.y * scaled.units.y


def _with_verified_reply(pool: Pool, x: Array, y: Array, start: Start | None) -> Iterator[Proposal]:
    reply = optimal_reply(pool.problem, x, y)
    if reply.optimal:
        yield from _if_verified(pool, reply.site.x, reply.site.y, start)


def _if_verified(pool: Pool, x: Array, y: Array, start: Start | None) -> Iterator[Proposal]:
    """Propose a point that is verified and the best, after its polish where that is cheap."""
    if pool.value(x, y) < pool.cutoff(CANCELLED) and pool.verifier.passes(x, y):
        point = Proposal(x, y, start=start)
        if _polishes_cheaply(pool):
            yield from polish(pool, point)
        yield point


def _polishes_cheaply(pool: Pool) -> bool:
    return pool.settings.polish and joint_solves(pool) > 0 and pool.structure.has_light_follower


def _within_bounds(pool: Pool, x: Array, y: Array) -> tuple[Array, Array]:
    return pool.scaled.to_user(*pool.scaled.from_user(x, y))
