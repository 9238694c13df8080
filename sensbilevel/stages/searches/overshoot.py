"""Where kinks or a plateau may have stopped a run, come down into its valley from the far side.

Each change of the follower's active set can put a dent into F(x, y(x)), and a descent rests in the first that it meets.
So it falls short of the bottom of the valley, on the side of its start. This search needs nothing but replies, and
takes the place of the searches on pieces where those are too expensive.
"""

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
MOST_ROUNDS = 6  # Only a round that gains is followed by another.


def overshoot(pool: Pool) -> Findings:
    """Run the method from beyond the best point, as seen from its start, and repeat that while it gains."""
    origin = pool.last_start_at(pool.best).x0
    runs = Runs(pool.problem, pool.settings.method, pool.settings.options)
    for _ in range(MOST_ROUNDS):
        if not (yield from _round(pool, runs, origin)):
            return


def _round(pool: Pool, runs: Runs, origin: Array) -> Finds[bool]:
    """Try one reach after another, for as long as the budget lasts. Return whether one has gained."""
    best = pool.best
    magnitude = pool.structure.statement.leader_size(pool.objective) / pool.scaled.units.F
    basins: Basins[None] = Basins(pool.structure)
    basins.add(basins.mark(best.x, best.y)[0], None)
    evaluations_left = budget(pool) / pool.space.costs.reply
    for reach in REACHES:
        x = np.clip(best.x + reach * (best.x - origin), *pool.problem.x_bounds)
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
