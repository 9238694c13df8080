"""The polish: from a point near a solution to the exact minimum on the pieces there.

A piece is one active set of the follower. On it the bilevel problem is a smooth program in x, y and the multipliers.
All points here are in the user's units. Each expensive step is kept in the pool's memo, since workers compute it ahead.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from sensbilevel.follower.penalty import Penalty
from sensbilevel.follower.piece_search import PieceMinimum, PieceSearch
from sensbilevel.loop.budget import joint_solves
from sensbilevel.loop.points import Proposal
from sensbilevel.loop.pool import Pool
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import DISTINCT
from sensbilevel.status import Status

MOST_RIVALS = 2  # A polish that a better reply refutes is repeated so often, each time told of that reply.
POLE = 1e6  # Only a pole of f explains a scaled gap of this size, and then the better reply is no reply either.
MOVES_PER_SOLVE = 4  # A move to an adjoining piece starts warm, so several cost as much as one cold solve.
LEAST_MOVES = 4  # Once a piece has been paid for, so many moves add little.


def polish(pool: Pool, point: Proposal) -> Iterator[Proposal]:
    """Yield the polished point. Where that fails or is worse, yield the point itself and the reply that refutes it."""
    structure = pool.structure
    if structure.is_combinatorial and not (structure.favours_gradients and needs_no_polish(pool, point.x, point.y)):
        return _by_warm_programs(pool, point)
    return _by_pieces(pool, point)


def piece_search(pool: Pool, rivals: Sequence[Array] = ()) -> PieceSearch:
    """Return a search over the pieces that keeps within the budget of one stage."""
    replies = [rival / pool.scaled.units.y for rival in rivals]
    return PieceSearch(pool.space, replies=replies, most_moves=_most_moves(pool))


def _most_moves(pool: Pool) -> float:
    return max(LEAST_MOVES, MOVES_PER_SOLVE * joint_solves(pool))


def is_too_expensive(pool: Pool, x: Array, y: Array, evaluations: int = 0) -> bool:
    """Return whether the polish of this point would pass its budget, which is larger if the point is not verified.

    `evaluations` are those of the run that has just ended there.
    """
    if joint_solves(pool, evaluations) or pool.structure.is_combinatorial:
        return False
    return pool.verifier.passes(x, y) or not joint_solves(pool, evaluations, is_a_rescue=True)


def needs_no_polish(pool: Pool, x: Array, y: Array) -> bool:
    """Return whether the point is stationary already, and its polish would cost more than the method did."""
    if pool.structure.has_light_follower:
        return False
    form = pool.structure.statement.form
    if pool.structure.has_small_follower and not form.heavy:
        amounts = (y / pool.scaled.units.y)[form.logarithmic]
        if amounts.min() > DISTINCT:  # None of its logarithms is at a trace here.
            return False
    return pool.verifier.certificate(x, y).stationarity != "none"


def nearest_minimum(pool: Pool, x: Array, y: Array, rivals: Sequence[Array] = ()) -> PieceMinimum | None:
    """Return the minimum on the piece that is nearest to a point. That is the first half of the polish.

    `rivals` are other replies, which the minimum must not be worse than for the follower.
    """
    key = "nearest minimum", np.concatenate([x, y, *rivals]).tobytes()
    return pool.memo.once(key, lambda: piece_search(pool, rivals).enter(*pool.scaled.from_user(x, y)))


def _descended(pool: Pool, minimum: PieceMinimum, rivals: Sequence[Array]) -> PieceMinimum:
    """Cross to adjoining pieces for as long as that lowers F. That is the second half."""
    start = np.concatenate([minimum.solution.v, *rivals])
    key = "descent", minimum.sides.tobytes(), start.tobytes(), _most_moves(pool)
    return pool.memo.once(key, lambda: piece_search(pool, rivals).descend(minimum))


def _by_pieces(pool: Pool, point: Proposal) -> Iterator[Proposal]:
    x = point.x
    y = point.y
    rivals: list[Array] = []
    minimum = _verified_minimum(pool, point, rivals)
    if minimum is None:
        yield point._replace(minimum=None)
        yield from _with_better_reply(pool, point)
        return

    claim = Status.UNBOUNDED if minimum.solution.status == "unbounded" else Status.CONVERGED
    yield Proposal(*pool.scaled.to_user(minimum.x, minimum.y), claim, minimum, point.start)
    # The polish may avoid a well that is too steep for it, although the leader is better off there.
    may_be_better = bool(rivals) or pool.value(x, y) < minimum.value - DISTINCT
    if may_be_better and pool.verifier.passes(x, y):
        yield point._replace(claim=Status.STALLED, minimum=None)
    if rivals:
        yield from _with_better_reply(pool, point)


def _verified_minimum(pool: Pool, point: Proposal, rivals: list[Array]) -> PieceMinimum | None:
    """Return the verified minimum that the point leads to. Each reply that refutes an attempt is added to `rivals`."""
    minimum = point.minimum
    if minimum is None and not needs_no_polish(pool, point.x, point.y):
        minimum = nearest_minimum(pool, point.x, point.y)
    while minimum is not None:
        minimum = _descended(pool, minimum, rivals)
        polished = pool.scaled.to_user(minimum.x, minimum.y)
        if pool.known(*polished):
            return minimum
        certificate = pool.verifier.certificate(*polished)
        if certificate.feasible:
            return minimum
        if certificate.better_reply is None or len(rivals) == MOST_RIVALS:
            return None
        rivals.append(certificate.better_reply)
        minimum = nearest_minimum(pool, point.x, point.y, rivals)
    return None


def _with_better_reply(pool: Pool, point: Proposal) -> Iterator[Proposal]:
    """Yield x with the reply that refutes y, if that is verified. In a game, a best response is no equilibrium."""
    if not pool.structure.kind.minimises:
        return
    certificate = pool.verifier.certificate(point.x, point.y)
    reply = certificate.better_reply
    if reply is None or not certificate.follower_gap < POLE * pool.scaled.units.f:
        return
    if pool.verifier.passes(point.x, reply):
        yield Proposal(point.x, reply, start=point.start)


def _by_warm_programs(pool: Pool, point: Proposal) -> Iterator[Proposal]:
    """Make the same descent by a sequence of warm LPs or QPs, whose cost hardly grows with the number of pairs."""
    x = point.x
    y = point.y

    def descend() -> tuple[Array, Array] | None:
        found = Penalty(pool.space).minimum_from(*pool.scaled.from_user(x, y))
        return None if found is None else pool.scaled.point_of(found.v)

    polished = pool.memo.once(("warm descent", x.tobytes(), y.tobytes()), descend)
    if polished is None or not (pool.known(*polished) or pool.verifier.passes(*polished)):
        yield point
        return
    yield point._replace(x=polished[0], y=polished[1], claim=Status.STALLED)
    if pool.value(x, y) < pool.value(*polished) - DISTINCT and pool.verifier.passes(x, y):
        yield point
