"""Look at F over the leader's whole box, and run `alm` again from the places that promise most.

A chain composes many piecewise smooth replies, so F has many local minima. Its pieces are too large to search across,
but a value of F costs only one warm pass.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from sensbilevel.follower.tracking import Tracker
from sensbilevel.loop.findings import Findings
from sensbilevel.loop.points import Proposal
from sensbilevel.loop.pool import Pool
from sensbilevel.methods.alm.method import METHOD as ALM
from sensbilevel.methods.alm.options import AlmOptions
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.tolerances import DISTINCT, TOLERANCE
from sensbilevel.stages.searches.further_runs import WHILE_IT_GAINS, propose_if_better
from sensbilevel.stages.starts.basins import Basins
from sensbilevel.stages.starts.runs import Runs
from sensbilevel.stages.starts.sampling import starting_points
from sensbilevel.status import Status

SAMPLES = 24  # They cost about as much as two runs do.
PROBED_ENTRIES = 12  # So many entries of x are tried at their bounds, where an on-off policy would have them.
MOST_RUNS = 3  # With the samples, the whole survey then costs about as much as five starts.
NEIGHBOURHOOD = 0.25  # In scaled units. A sample this near to a lower point is taken to lie in that point's basin.


class _Sample(NamedTuple):
    """F and the point, in scaled units."""

    value: float
    x: Array
    y: Array


def survey(pool: Pool) -> Findings:
    """Run from promising samples. If the best point is then not stationary, try the leader's choice among its ties."""
    yield from _runs_from_samples(pool)
    if pool.has_verified_point and pool.best.status != Status.CONVERGED:
        favourite = pool.evaluate(pool.best.x, pool.best.y).feasible_point
        if favourite is not None:
            yield from propose_if_better(pool, favourite)


def _runs_from_samples(pool: Pool) -> Findings:
    """Run from the lowest samples that have no lower point near them, after Rinnooy Kan and Timmer (1987).

    A sample promises enough if it is nearer in value to the best point than to the median of all samples.
    """
    scaled = pool.scaled
    samples = sorted(_samples(pool), key=lambda sample: sample.value)
    if not samples:
        return
    median = samples[len(samples) // 2].value
    runs = Runs(pool.problem, ALM, AlmOptions())
    basins: Basins[None] = Basins(pool.structure)
    seen = []
    if pool.has_verified_point:
        basins.add(basins.mark(pool.best.x, pool.best.y)[0], None)
        seen.append(_Sample(pool.best.value, *scaled.from_user(pool.best.x, pool.best.y)))

    runs_left = MOST_RUNS
    for sample in samples:
        if not runs_left or sample.value > (pool.cutoff() + median) / 2:
            return
        if not any(_overshadows(pool, other, sample) for other in seen):
            runs_left -= 1
            for outcome in runs(*scaled.to_user(sample.x, sample.y), basins, WHILE_IT_GAINS).outcomes:
                if outcome.status.success:
                    basins.add(basins.mark(outcome.x, outcome.y)[0], None)
                    seen.append(_Sample(pool.value(outcome.x, outcome.y), *scaled.from_user(outcome.x, outcome.y)))
                    yield from propose_if_better(pool, Proposal(outcome.x, outcome.y, outcome.status))
        seen.append(sample)


def _samples(pool: Pool) -> Iterator[_Sample]:
    """Yield spread points, and the best point with one entry at a bound, wherever the leader's rows hold."""
    scaled = pool.scaled
    centre = (pool.best.x, pool.best.y) if pool.has_verified_point else pool.start
    x, y = scaled.from_user(*centre)
    tracker = pool.structure.kind.tracker(y)
    for entry in pool.structure.continuous_decisions[:PROBED_ENTRIES]:
        for bound in (scaled.x_lower[entry], scaled.x_upper[entry]):
            if DISTINCT < abs(bound - x[entry]) < math.inf:
                probe = x.copy()
                probe[entry] = bound
                yield from _evaluated(pool, tracker, probe)
    for spread_x, _ in starting_points(scaled, *centre, 1 + SAMPLES, pool.settings.seed + 1)[1:]:
        yield from _evaluated(pool, tracker, spread_x / scaled.units.x)


def _evaluated(pool: Pool, tracker: Tracker, x: Array) -> Iterator[_Sample]:
    scaled = pool.scaled
    reply = tracker.reply(x)
    if reply is None or reply.shortfall > TOLERANCE:
        return
    statement = scaled.statement
    x = np.append(x[: statement.decisions], scaled.price_factors * reply.prices(statement.priced_rows))
    value, violations = scaled.leader_values(x, reply.y)
    if math.isfinite(value) and violations.max(initial=0) <= TOLERANCE:
        yield _Sample(value, x, reply.y)


def _overshadows(pool: Pool, other: _Sample, sample: _Sample) -> bool:
    decisions = slice(pool.structure.statement.decisions)
    return other.value <= sample.value and max_norm((other.x - sample.x)[decisions]) < NEIGHBOURHOOD
