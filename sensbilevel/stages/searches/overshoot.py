"""Where kinks or a plateau may have stopped a run, come down into its valley from the far side.

Each change of the follower's active set can put a dent into F(x, y(x)), and a descent rests in the first that it meets.
So it falls short of the bottom of the valley, on the side of its start. This search needs nothing but replies, and
takes the place of the searches on pieces where those are too expensive.
"""

from collections.abc import Iterator

import numpy as np

from sensbilevel.loop.budget import budget
from sensbilevel.loop.findings import Findings, Finds
from sensbilevel.loop.points import Proposal
from sensbilevel.loop.pool import Pool
from sensbilevel.methods.alm.gains import SMALL_GAIN
from sensbilevel.numerics.arrays import Array
from sensbilevel.stages.searches.further_runs import WHILE_IT_GAINS, propose_if_better
from sensbilevel.stages.starts.basins import Basins
from sensbilevel.stages.starts.runs import Runs

REACHES = (1.0, 0.5, 2.0)  # A run begins so far beyond the best point, in multiples of the way from the start to it.
MOST_HALVINGS = 10  # These come within a thousandth of the way to a corner.
MOST_ROUNDS = 6  # Only a round that gains is followed by another.


def overshoot(pool: Pool) -> Findings:
    """Run the method from beyond the best point, as seen from its start, and repeat that while it gains."""
    origin = pool.last_start_at(pool.best).x0
    runs = Runs(pool.problem, pool.settings.method, pool.settings.options)
    for _ in range(MOST_ROUNDS):
        if not (yield from _round(pool, runs, origin)):
            return


def _off_the_plateau(pool: Pool) -> Iterator[Array]:
    """If the run ended where F is flat, halve the way to either corner of the box while that gains, and yield there.

    A fit with a kinked loss rests at a vertex, which no single weight moves, but all of them together do.
    """
    best = pool.best
    if best.outcome.details.get("stop") != "kkt":
        return
    scaled = pool.scaled
    x, y = scaled.from_user(best.x, best.y)
    for corner in (scaled.x_lower, scaled.x_upper):
        if not np.isfinite(corner).all():
            continue
        tracker = pool.structure.kind.tracker(y)
        lowest = None
        least_value = pool.cutoff()
        for halvings in range(1, MOST_HALVINGS + 1):
            trial = corner + (x - corner) / 2**halvings
            reply = tracker.reply(trial)
            value = np.inf if reply is None else scaled.leader_values(trial, reply.y)[0]
            if not value < least_value:
                break
            lowest = trial
            least_value = value
        if lowest is not None:
            yield scaled.to_user(lowest, y)[0]


def _round(pool: Pool, runs: Runs, origin: Array) -> Finds[bool]:
    """Try one reach after another, for as long as the budget lasts. Return whether one has gained."""
    best = pool.best
    magnitude = pool.structure.statement.leader_size(pool.objective) / pool.scaled.units.F
    basins: Basins[None] = Basins(pool.structure)
    basins.add(basins.mark(best.x, best.y)[0], None)
    evaluations_left = budget(pool) / pool.space.costs.reply
    beyond = [np.clip(best.x + reach * (best.x - origin), *pool.problem.x_bounds) for reach in REACHES]
    for x in (*_off_the_plateau(pool), *beyond):
        run = runs(x, best.y, basins, WHILE_IT_GAINS, target=pool.cutoff())
        for outcome in run.outcomes:
            if outcome.status.success:
                yield from propose_if_better(pool, Proposal(outcome.x, outcome.y))
        if pool.best.value < best.value - SMALL_GAIN * magnitude:
            return True
        evaluations_left -= run.evaluations
        if evaluations_left < run.evaluations:
            break
    return False
