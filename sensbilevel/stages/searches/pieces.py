"""Searches that lead a few starts on to pieces that their own descents did not touch.

A descent never leaves a saddle or a plateau, and it misses optima that exist only where the follower is indifferent.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sensbilevel.follower.piece_search import PieceMinimum
from sensbilevel.loop.findings import Findings
from sensbilevel.loop.points import Proposal, Start
from sensbilevel.loop.pool import Pool
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.tolerances import DISTINCT, IMPROVEMENT
from sensbilevel.stages.polish import piece_search, polish

PERTURBED_OPTIMA = 4  # A symmetric problem has several equal ones, of which some may be saddles.
FIRST_HIGH_POINTS = 4  # So many starts lead to a high point in any case.
MORE_HIGH_POINTS = 16  # So many more do if they failed, or if the best value is in doubt.
SPARE_FAILURES = 2  # The descents end once their failures exceed half of all by more than this.
EXPLORED_OPTIMA = 3  # The best basin may adjoin a runner-up, but each one explored costs `PATIENCE` pieces or more.
PATIENCE = 24  # So many pieces are tried around an optimum without a gain.
SHORT_PATIENCE = 4  # It is so many where each needs a global search of a large follower.
LONG_PATIENCE = 120  # It is so many around a best point that is in doubt.


def perturbation(pool: Pool) -> Findings:
    """Minimise again from beside each of the best points. A stationary point may be a saddle."""
    for candidate in pool.ranked[:PERTURBED_OPTIMA]:
        if candidate.minimum is not None and candidate.value < pool.cutoff(-IMPROVEMENT):
            yield from _proposals(pool, pool.last_start_at(candidate), piece_search(pool).perturb(candidate.minimum))


class HighPoint(NamedTuple):
    """A local minimum of F over the rows of both levels, as if the follower had no objective.

    Attributes:
        start: where the descent to it began.
        w: its x, y and multipliers, in scaled units.
        value: F there, or minus infinity if the descent reached no feasible point and so limits nothing.
    """

    start: Start
    w: Array
    value: float


def high_point_search(pool: Pool) -> Findings:
    """Look for an x that makes the leader's own choice of y, or one with the same active set, the follower's reply."""
    tried: list[Array] = []
    for start, w, value in high_points(pool):
        if -math.inf < value < pool.cutoff() and all(max_norm(w - other) > DISTINCT for other in tried):
            tried.append(w)
            yield from _proposals(pool, start, piece_search(pool).from_high_point(w))


def high_points(pool: Pool) -> Sequence[HighPoint]:
    """Return the high points that some of the starts lead to."""
    return pool.memo.once(("high points", len(pool.starts)), lambda: _descend_to_high_points(pool))


def _descend_to_high_points(pool: Pool) -> list[HighPoint]:
    starts = [start for start in pool.starts if start.candidate.has_reply]  # A start that crashed stays a failure.
    more = starts[FIRST_HIGH_POINTS:]
    if not _is_in_doubt(pool):
        more = [start for start in more if not start.candidate.certificate.feasible]

    found: list[HighPoint] = []
    for start in starts[:FIRST_HIGH_POINTS] + more[:MORE_HIGH_POINTS]:
        values = [point.value for point in found]
        first_two_agree = len(values) == 2 and abs(values[0] - values[1]) < IMPROVEMENT
        most_have_failed = values.count(-math.inf) > len(values) / 2 + SPARE_FAILURES
        if (first_two_agree and pool.structure.is_convex and not more) or most_have_failed:
            break
        solution = pool.space.pieces.high_point(*pool.scaled.from_user(start.x0, start.y0))
        found.append(HighPoint(start, solution.v, solution.value if solution.feasible else -math.inf))
    return found


def high_points_are_no_better(pool: Pool) -> bool:
    """Return whether even the leader's own choices of y agree, and are no better than the best point."""
    values = [point.value for point in high_points(pool)]
    return not values or (min(values) >= pool.cutoff() and max(values) - min(values) <= IMPROVEMENT)


def neighbouring_pieces(pool: Pool) -> Findings:
    """Flip pairs from the best few optima, also uphill, to cross plateaus and ridges."""
    search = piece_search(pool)
    most = 1 if pool.structure.has_large_nonconvex_follower else EXPLORED_OPTIMA
    explored: list[float] = []
    for candidate in pool.ranked:
        is_new = all(abs(candidate.value - value) > IMPROVEMENT for value in explored)
        if len(explored) < most and is_new and candidate.status.success and candidate.minimum is not None:
            patience = _patience(pool, is_the_best=not explored)
            explored.append(candidate.value)
            yield from _proposals(pool, pool.last_start_at(candidate), search.explore(candidate.minimum, patience))


def _patience(pool: Pool, is_the_best: bool) -> int:
    if pool.structure.has_large_nonconvex_follower:
        return SHORT_PATIENCE
    # A constraint on the reply cuts the feasible set into parts, and drags all starts into one of them.
    if is_the_best and (_is_in_doubt(pool) or (not pool.starts_cover_box and _is_held_by_the_reply(pool))):
        return LONG_PATIENCE
    return PATIENCE


def _is_in_doubt(pool: Pool) -> bool:
    """Return whether at most a third of the starts agree on the best value, and a longer search is affordable."""
    level = pool.cutoff(-IMPROVEMENT)
    agreeing = sum(start.candidate.status.success and start.candidate.value < level for start in pool.starts)
    return agreeing <= max(1, len(pool.starts) / 3) and not pool.structure.has_large_nonconvex_follower


def _is_held_by_the_reply(pool: Pool) -> bool:
    """Return whether one of the leader's rows that hold y has a multiplier at the best point."""
    multipliers = pool.best.certificate.leader_multipliers
    binding_rows = np.flatnonzero(np.append(multipliers.inequalities, multipliers.equalities))
    pattern = pool.structure.statement.pattern
    return bool(np.isin(binding_rows, pattern.rows[pattern.columns >= pool.problem.n]).any())


def _proposals(pool: Pool, start: Start, minimum: PieceMinimum | None) -> Iterator[Proposal]:
    if minimum is not None and minimum.value < pool.cutoff():
        yield from polish(pool, Proposal(*pool.scaled.to_user(minimum.x, minimum.y), minimum=minimum, start=start))
