"""Try an x against the follower's worst reply, and keep what the stages of a pessimistic solve learn from that."""

import math
from dataclasses import dataclass, field

from sensbilevel.certify.ties.base import Target
from sensbilevel.loop.findings import Findings, NearMiss, Undecided
from sensbilevel.loop.points import Proposal
from sensbilevel.loop.pool import Pool
from sensbilevel.lower.base import WORST_FOR_LEADER
from sensbilevel.lower.replies import worst_reply
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import TOLERANCE
from sensbilevel.stages.searches.direct import SAMPLES
from sensbilevel.stages.starts.sampling import starting_points


@dataclass
class Trials:
    """The stages of one pessimistic solve share this.

    Attributes:
        targets: F, and each of the leader's rows that an optimal reply has been seen to break.
        optimistic_objective: the best that a finished optimistic solve found. The other solves are no stronger, so they
            are spared once a pessimist has as much. That is a heuristic, and proves nothing.
        optimistic_point: the (x, y) at which it found that.
    """

    targets: list[Target] = field(default_factory=lambda: [WORST_FOR_LEADER])
    optimistic_objective: float = -math.inf
    optimistic_point: Array | None = None

    def are_over(self, pool: Pool) -> bool:
        """Return whether the best point is proved, is as good as the optimist's, or runs off."""
        if pool.incumbent is not None and pool.best.runs_off:
            return True
        slack = pool.absolute_gap if pool.is_at_an_infimum else TOLERANCE * pool.objective_scale
        return pool.gap_is_closed or pool.objective <= self.optimistic_objective + slack

    def try_point(self, pool: Pool, x: Array, y: Array) -> Findings:
        """Propose x with its worst reply, if the leader's rows hold for all optimal replies."""
        reply, worst = worst_reply(pool.problem, pool.whole(x), y, TOLERANCE)
        for breach in worst.breaches:
            if breach.target not in self.targets:
                self.targets.append(breach.target)
        if reply.undecided:
            yield Undecided()
        site = reply.site
        point = Proposal(site.x, site.y)
        excess = (site.excess / site.units.entries).sum()
        yield NearMiss(point, excess if reply.optimal else excess + 1)  # To have no reply counts as a whole unit.
        if reply.optimal and not worst.breaches:
            yield point

    def given_start(self, pool: Pool) -> Findings:
        """Try the given start, so that there is a point to return should the time run out."""
        return self.try_point(pool, *pool.start)

    def samples(self, pool: Pool) -> Findings:
        """Try sampled x. A tilt makes the follower nonconvex if F is convex in y, and then its solves can miss."""
        settings = pool.settings
        for x, y in starting_points(pool.scaled, *pool.start, max(settings.multistart, SAMPLES), settings.seed):
            if not self.are_over(pool):
                yield from self.try_point(pool, x, y)
