"""The polish: from a point near a solution to the exact minimum on the pieces there."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from sensbilevel.follower.penalty import Penalty
from sensbilevel.improve.keeper import Keeper, Proposal
from sensbilevel.improve.pieces import PieceMinimum, PieceSearch
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import DISTINCT
from sensbilevel.status import Status

RETRIES = 3  # polishes of one point, each told of the better reply that refuted the last
POLE = 1e6  # a scaled gap that only a pole of f explains, where the better reply is no reply either


def nearest_minimum(keeper: Keeper, x: Array, y: Array, rivals: Sequence[Array] = ()) -> PieceMinimum | None:
    """The first half of the polish: the minimum on the piece nearest to a point in the user's units."""
    key = "enter", np.concatenate([x, y, *rivals]).tobytes()
    return keeper.once(key, lambda: _search(keeper, rivals).enter(*keeper.scaled.from_user(x, y)))


def _search(keeper: Keeper, rivals: Sequence[Array]) -> PieceSearch:
    return PieceSearch(keeper.space, replies=[rival / keeper.scaled.units.y for rival in rivals])


def _descended(keeper: Keeper, minimum: PieceMinimum, rivals: Sequence[Array]) -> PieceMinimum:
    key = "descend", minimum.sides.tobytes(), np.concatenate([minimum.solution.v, *rivals]).tobytes()
    return keeper.once(key, lambda: _search(keeper, rivals).descend(minimum))


def is_stationary(keeper: Keeper, x: Array, y: Array) -> bool:
    """For a large or dense follower the polish costs more than the method, and a stationary point does not need it."""
    follower, scaled = keeper.space.follower, keeper.scaled
    amounts = (y / scaled.units.y)[scaled.statement.form.logarithmic]
    cheap = follower.light or (follower.program.small and not follower.program.form.heavy and amounts.min() > DISTINCT)
    return not cheap and keeper.certify(x, y).stationarity != "none"


def polish(keeper: Keeper, point: Proposal) -> Iterator[Proposal]:
    """The polished point. Where that fails or is worse: the point itself, and the reply that refutes it.

    A point that is the minimum on a piece already is only descended from.
    """
    x, y = point.x, point.y
    if keeper.space.combinatorial and not (keeper.space.gradients_first and is_stationary(keeper, x, y)):
        yield from _by_matrices(keeper, point)
        return
    rivals: list[Array] = []
    minimum = point.minimum or (None if is_stationary(keeper, x, y) else nearest_minimum(keeper, x, y))
    while minimum is not None:
        minimum = _descended(keeper, minimum, rivals)
        polished = keeper.scaled.to_user(minimum.x, minimum.y)
        if keeper.known(*polished) or (certificate := keeper.certify(*polished)).feasible:
            claim = Status.UNBOUNDED if minimum.solution.status == "unbounded" else Status.CONVERGED
            yield Proposal(*polished, claim, minimum, point.start)
            # The polish may avoid a well that is too steep for it, although the leader is better off there.
            if not (rivals or keeper.value(x, y) < minimum.value - DISTINCT):
                return
            point = point._replace(claim=Status.STALLED)
            break
        if certificate.better_reply is None or len(rivals) == RETRIES - 1:
            minimum = None
        else:
            rivals.append(certificate.better_reply)
            minimum = nearest_minimum(keeper, x, y, rivals)
    if minimum is None or keeper.passes(x, y):
        yield point._replace(minimum=None)
    if (minimum is None or rivals) and not keeper.scaled.is_qvi:
        certificate = keeper.certify(x, y)
        reply = certificate.better_reply
        if reply is not None and certificate.follower_gap < POLE * keeper.scaled.units.f and keeper.passes(x, reply):
            yield Proposal(x, reply, start=point.start)


def _by_matrices(keeper: Keeper, point: Proposal) -> Iterator[Proposal]:
    """The same descent by warm LPs or QPs, which takes many pairs in its stride."""
    x, y = point.x, point.y
    polished = keeper.once(("matrices", x.tobytes(), y.tobytes()), lambda: _descend_by_matrices(keeper, x, y))
    if verified := polished is not None and bool(keeper.known(*polished) or keeper.passes(*polished)):
        yield point._replace(x=polished[0], y=polished[1], claim=Status.STALLED)
    if not verified or (keeper.value(x, y) < keeper.value(*polished) - DISTINCT and keeper.passes(x, y)):
        yield point


def _descend_by_matrices(keeper: Keeper, x: Array, y: Array) -> Any:
    space, scaled = keeper.space, keeper.scaled
    found = Penalty(space).minimum_from(*scaled.from_user(x, y))
    return found and scaled.point_of(found.v)
