"""Where kinks or a plateau have stopped a run, come down into its valley from the far side.

Each change of the follower's active set can put a dent into F(x, y(x)), and a descent rests in the first that it meets.
So it falls short of the bottom of the valley, on the side of its start. This search needs nothing but replies, and
takes the place of the searches on pieces where those are too expensive.
"""

import math

import numpy as np

from sensbilevel.loop.findings import Findings
from sensbilevel.loop.points import Proposal
from sensbilevel.loop.pool import Pool
from sensbilevel.methods.alm.gains import SMALL_GAIN
from sensbilevel.methods.base import Outcome
from sensbilevel.numerics.arrays import Array
from sensbilevel.stages.polish import is_too_expensive, polish
from sensbilevel.stages.starts.basins import Basins
from sensbilevel.stages.starts.runs import FIRST_TRY, Runs

MOST_ROUNDS = 6  # Only a round that gains is followed by another.
_POLICY = FIRST_TRY._replace(kink_patience=math.inf, follows_gains=True)


def overshoot(pool: Pool) -> Findings:
    """Run the method from the mirror image of the start in the best point, and repeat that while it gains."""
    start = pool.last_start_at(pool.best)
    runs = Runs(pool.problem, pool.settings.method, pool.settings.options)
    for _ in range(MOST_ROUNDS):
        best = pool.best
        mirrored = np.clip(2 * best.x - start.x0, *pool.problem.x_bounds)
        for outcome in _run(pool, runs, mirrored):
            yield from _proposals(pool, outcome)
        magnitude = pool.structure.statement.leader_size(pool.objective) / pool.scaled.units.F
        if not pool.best.value < best.value - SMALL_GAIN * magnitude:
            return


def _run(pool: Pool, runs: Runs, x: Array) -> list[Outcome]:
    """Return where a run from x ends. It has no end if it falls short of the best point, or comes back to it."""
    best = pool.best
    basins: Basins[None] = Basins(pool.structure)
    basins.add(basins.mark(best.x, best.y)[0], None)
    return list(runs(x, best.y, basins, _POLICY, pool.cutoff()).outcomes)


def _proposals(pool: Pool, outcome: Outcome) -> Findings:
    if not outcome.status.success or not pool.value(outcome.x, outcome.y) < pool.cutoff():
        return
    point = Proposal(outcome.x, outcome.y)
    if pool.settings.polish and not is_too_expensive(pool, point.x, point.y):
        yield from polish(pool, point)
    yield point
