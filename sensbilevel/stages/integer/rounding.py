"""From a rough point with integer entries to points that can be verified."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from sensbilevel.analysis.structure import Structure
from sensbilevel.loop.attitudes import OPTIMIST
from sensbilevel.loop.findings import Findings, NearMiss
from sensbilevel.loop.points import Proposal
from sensbilevel.loop.pool import Pool
from sensbilevel.numerics.arrays import Array, rounded
from sensbilevel.reformulations.same_variables import IntegersHeld
from sensbilevel.stages.polish import polish
from sensbilevel.stages.searches.direct import SAMPLES
from sensbilevel.stages.starts.sampling import starting_points


def whole_starts(pool: Pool, count: int) -> list[tuple[Array, Array]]:
    """Return so many starts, with whole integers in x. The given one comes first."""
    x0, y0 = pool.start
    points = starting_points(pool.scaled, pool.whole(x0), y0, count, pool.settings.seed)
    return [(pool.whole(x), y) for x, y in points]


def with_whole_numbers(pool: Pool, x: Array, y: Array) -> Iterator[Proposal]:
    """Round the integers. Propose the point polished in its continuous entries, and then x with its exact reply."""
    problem = pool.problem
    point = Proposal(rounded(x, problem.x_integer), rounded(y, problem.y_integer))
    if pool.structure.continuous_decisions:
        held = Structure(IntegersHeld(problem, point.x, point.y).apply())
        settings = replace(pool.settings, polish=True, attitude=OPTIMIST)
        for polished in polish(Pool(held, settings, (point.x, point.y)), point):
            if polished.y is not point.y:
                yield Proposal(polished.x, polished.y)
    if pool.structure.has_integer_follower:  # Its y is exact once it is rounded, and cheaper to verify than to find.
        yield point
    yield pool.evaluate(point.x, np.clip(point.y, *problem.y_bounds)).feasible_point or point


def rounded_start(pool: Pool) -> Findings:
    """Propose the given x with its reply, so that the exact engine has a value to beat from its first node."""
    x0, y0 = pool.start
    valuation = pool.evaluate(pool.whole(x0), y0)
    if valuation.point is not None:
        yield NearMiss(valuation.point, valuation.excess)
        yield valuation.point


def polished_samples(pool: Pool) -> Findings:
    """Take the reply at sampled x, and polish each point with its integers held. No slope leads between replies."""
    for x, y in whole_starts(pool, max(pool.settings.multistart, SAMPLES)):
        point = pool.evaluate(x, y).point
        if point is not None:
            yield from with_whole_numbers(pool, point.x, point.y)
