"""Searches that continue a few starts onto pieces that their own descents did not touch.

Descent never leaves a saddle or a plateau, and misses optima that exist only where the follower is indifferent.
"""

import math
from collections.abc import Iterator

import numpy as np

from sensbilevel.follower.tracking import Tracker
from sensbilevel.improve.keeper import Keeper, Proposal, Start
from sensbilevel.improve.pieces import OFFSET, PieceMinimum, PieceSearch
from sensbilevel.improve.polish import polish
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.tolerances import DISTINCT, GAIN, IMPROVEMENT
from sensbilevel.status import Status

HIGH_POINTS, EXPLORATIONS, PERTURBATIONS = 4, 3, 4  # starts or optima that each search goes on from
PROBED = 16  # entries of x, along which a plateau is looked for
COSTLY = 12  # variables, from which on the global searches of a nonconvex follower make each piece dear
SHORT_PATIENCE, PATIENCE, LONG_PATIENCE = 4, 24, 120  # pieces tried without a gain


def _worthwhile(keeper: Keeper) -> bool:
    space, best = keeper.space, keeper.best
    if space.combinatorial:
        return False  # the combinatorial searches do all this, and faster
    if (best.status == Status.CONVERGED and not space.follower.light) or space.statement.form.iterates:
        return False  # one piece would cost more than all the starts did
    return (
        space.follower.program.small
        and space.pieces.program.small
        and (best.status.success or not best.certificate.feasible)
    )


def _is_costly(keeper: Keeper) -> bool:
    return keeper.scaled.m > COSTLY and not keeper.space.follower.seems_convex


def _in_doubt(keeper: Keeper) -> bool:
    """Where few starts agree on the best value, a better one is more likely to have been missed."""
    level = keeper.ceiling(-IMPROVEMENT)
    agreeing = sum(start.candidate.status.success and start.candidate.value < level for start in keeper.starts)
    return agreeing <= max(1, len(keeper.starts) / 3) and not _is_costly(keeper)


def _is_held_by_the_reply(keeper: Keeper) -> bool:
    """Whether one of the leader's rows that involve y has a price at the best point."""
    prices, pattern = keeper.best.certificate.leader_multipliers, keeper.space.statement.pattern
    (priced,) = np.append(prices.inequalities, prices.equalities).nonzero()
    return bool(np.isin(priced, pattern.rows[pattern.columns >= keeper.scaled.n]).any())


def on_plateau(keeper: Keeper) -> bool:
    """Whether some entry of x can move from the best point without any effect on F, as a toll on an unused road can."""
    scaled, (x, y) = keeper.scaled, keeper.scaled.from_user(keeper.best.x, keeper.best.y)
    if not scaled.statement.form.small or scaled.statement.form.iterates or scaled.statement.kinked:
        return False
    tracker = Tracker(keeper.space.follower, y)

    def value(at: Array) -> float:
        reply = tracker.reply(at)
        return math.nan if reply is None else scaled.leader_values(at, reply.y)[0]

    here, steps = value(x), OFFSET * np.eye(min(len(x), PROBED), len(x))
    probes = (np.clip(x + step, scaled.x_lower, scaled.x_upper) for step in (*steps, *-steps))
    return any(max_norm(probe - x) > DISTINCT and abs(value(probe) - here) < GAIN for probe in probes)


def _propose(keeper: Keeper, start: Start, minimum: PieceMinimum | None) -> Iterator[Proposal]:
    if minimum is not None and minimum.value < keeper.ceiling():
        yield from polish(keeper, Proposal(*keeper.scaled.to_user(minimum.x, minimum.y), minimum=minimum, start=start))


def perturbation(keeper: Keeper) -> Iterator[Proposal]:
    """A stationary point may be a saddle, as a symmetric start often is."""
    for candidate in keeper.ranked()[:PERTURBATIONS] if _worthwhile(keeper) else ():
        if candidate.minimum is not None and candidate.value < keeper.ceiling(-IMPROVEMENT):
            yield from _propose(keeper, keeper.last_at(candidate), PieceSearch(keeper.space).perturb(candidate.minimum))


def high_points(keeper: Keeper) -> Iterator[Proposal]:
    """Look for an x that makes the leader's own choice of y, or one on its active set, the follower's reply."""
    if not _worthwhile(keeper):
        return
    ended = [start for start in keeper.starts if np.isfinite(start.candidate.y).all()]  # a crash stays one
    doubtful = _in_doubt(keeper)
    more = [start for start in ended[HIGH_POINTS:] if doubtful or not start.candidate.certificate.feasible]
    values: list[float] = []
    tried: list[Array] = []
    for start in ended[:HIGH_POINTS] + more[: 4 * HIGH_POINTS]:
        agreed = len(values) == 2 and abs(values[0] - values[1]) < IMPROVEMENT
        if (agreed and keeper.space.follower.seems_convex and not more) or values.count(-math.inf) > 2 + len(
            values
        ) / 2:
            break
        point = keeper.space.pieces.high_point(*keeper.scaled.from_user(start.x0, start.y0))
        values.append(point.value if point.feasible else -math.inf)
        if point.feasible and point.value < keeper.ceiling() and all(max_norm(point.v - v) > DISTINCT for v in tried):
            tried.append(point.v)
            yield from _propose(keeper, start, PieceSearch(keeper.space).from_high_point(point.v))
    # If even the leader's own choices agree and are no better, nothing is.
    keeper.memo["exhausted"] = not values or (min(values) >= keeper.ceiling() and np.ptp(values) <= IMPROVEMENT)


def neighbouring_pieces(keeper: Keeper) -> Iterator[Proposal]:
    """Cross plateaus and ridges, from the best few optima."""
    if keeper.memo.get("exhausted", True):
        return
    search, costly = PieceSearch(keeper.space), _is_costly(keeper)
    explored: list[float] = []
    for one in keeper.ranked():
        new = len(explored) < (1 if costly else EXPLORATIONS) and all(
            abs(one.value - v) > IMPROVEMENT for v in explored
        )
        if new and one.status.success and one.minimum is not None:
            # A constraint on the reply cuts the feasible set into parts, and drags all starts into one of them.
            doubtful = _in_doubt(keeper) or (not keeper.filled and _is_held_by_the_reply(keeper))
            patience = SHORT_PATIENCE if costly else LONG_PATIENCE if not explored and doubtful else PATIENCE
            explored.append(one.value)
            yield from _propose(keeper, keeper.last_at(one), search.explore(one.minimum, patience))
