"""What the searches that run the method again have in common: the policy of such a run, and what becomes of its end."""

import math
from collections.abc import Iterator

from sensbilevel.loop.points import Proposal
from sensbilevel.loop.pool import Pool
from sensbilevel.stages.polish import is_too_expensive, polish
from sensbilevel.stages.starts.runs import FIRST_TRY

WHILE_IT_GAINS = FIRST_TRY._replace(kink_patience=math.inf, follows_gains=True)
"""The run goes on for as long as F falls, and leaves no kink to the polish, which may be too expensive."""


def propose_if_better(pool: Pool, point: Proposal) -> Iterator[Proposal]:
    """Yield a point that beats the best one, and then its polish. A solve that ends in the polish keeps the point."""
    if pool.value(point.x, point.y) < pool.cutoff():
        yield point
        if pool.settings.polish and not is_too_expensive(pool, point.x, point.y):
            yield from polish(pool, point)
