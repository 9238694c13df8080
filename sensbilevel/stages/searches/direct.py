"""Searches on the leader's value alone, for where it has jumps and kinks.

Where the optimum is not attained, the value falls up to a jump, and the aim is to go as near to that as is safe.
"""

import math

import numpy as np
import scipy.sparse as sp

from sensbilevel.loop.budget import budget
from sensbilevel.loop.findings import Findings, Infimum
from sensbilevel.loop.points import Proposal
from sensbilevel.loop.pool import Pool
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import linear_program
from sensbilevel.numerics.sampling import latin_hypercube, spread
from sensbilevel.numerics.tolerances import CANCELLED, GAIN
from sensbilevel.solvers.highs import LinearSolver

SAMPLES = 12  # A search without slopes begins with at least so many points, however few the starts.

# The approach to a jump
BISECTIONS = 30  # They locate it to a billionth of the way.
LOCATED = 0.01  # The infimum is found to this share of the gap.
LOSSES = (0.1, 0.3, 0.8)  # The shares of the gap to stay above it by. Too near, a coarser solver is on the far side.
DOWNHILL_STEP = 2e-4  # In scaled units. It is beyond the margins by which the exact engine keeps off a jump.

# The compass search, in scaled units
SCANNED_AXES = 24  # Each scan costs `SAMPLES` tries, so further axes get the steps alone.
SCAN_REACH = 4.0  # How far a scan goes on an open side.
FIRST_STEP = 0.125  # It is a little more than the distance between the samples of a scan.
LAST_STEP = 1e-5  # At a slope of one, a shorter step gains less than a tenth of the usual gap.
SHORTENING = 4  # A step is divided by this when no direction helps.
MOST_STEPS = 120  # Each is a try. This ends a search that creeps along a ridge with one small gain after another.
LEAST_TRIES = 24  # The scans, and the steps since the last gain, may each try so many points whatever the budget.
REPLIES_PER_TRY = 2  # A try solves the follower, and then chooses among its optimal replies.


def towards(pool: Pool, beyond: Array) -> Findings:
    """Go from the best point along the line to another x. If the value jumps on the way, stop just before the jump."""
    best = pool.best
    way = np.clip(beyond, *pool.problem.x_bounds) - best.x
    way[pool.problem.x_integer] = 0.0
    way[pool.structure.statement.decisions :] = 0.0
    if not way.any():
        return

    def at(share: float) -> tuple[float, Proposal | None]:
        point = pool.evaluate(best.x + share * way, best.y).feasible_point
        if point is None:
            return math.inf, None
        return pool.value(point.x, point.y) * pool.scaled.units.F, point

    first = pool.objective
    gap = pool.absolute_gap
    high_value, point = at(1.0)
    if point is not None and high_value < first + gap:
        yield point
        return

    # The value falls as far as the share `low` of the way, and has stopped falling by `high`.
    low = 0.0
    high = 1.0
    low_value = first
    slope = math.inf
    for _ in range(BISECTIONS):
        if slope * (high - low) < LOCATED * gap:
            break
        middle = (low + high) / 2
        value = at(middle)[0]
        if value < low_value - CANCELLED * abs(low_value):
            low = middle
            low_value = value
            slope = (first - value) / middle
        else:
            high = middle
            high_value = value
    if not low:
        return

    shares = [low]
    if high_value > low_value + gap:
        yield Infimum(low_value - slope * (high - low))
        shares = [high - loss * gap / slope for loss in LOSSES]
    for share in shares:
        point = at(share)[1] if share > 0 else None
        if point is not None and pool.verifier.passes(point.x, point.y):
            yield point
            return


def downhill(pool: Pool) -> Findings:
    """Go towards the best point nearby that has the same integers, and meets the linearised rows of both levels."""
    best = pool.best
    statement = pool.structure.statement
    size = statement.n + statement.m
    units = pool.scaled.units.entries
    at = statement.expand(np.append(best.x, best.y))

    # An LP in the step, which is measured in multiples of DOWNHILL_STEP.
    A = sp.diags(1 / units[size:]) @ statement.pattern(np.nan_to_num(at.entries)) @ sp.diags(units[:size])
    lower, upper = ((side - at.values) / units / DOWNHILL_STEP for side in statement.limits)
    reach = np.append(np.where(statement.integer, 0.0, 1.0), np.full(len(units) - size, np.inf))
    limits = Limits(np.clip(lower, -reach, 0), np.clip(upper, 0, reach))
    cost = np.nan_to_num(at.leader_slope) * units[:size] / pool.scaled.units.F
    step = LinearSolver().solve(linear_program(cost, A, limits))
    if step.optimal and step.value < -GAIN:
        yield from towards(pool, best.x + DOWNHILL_STEP * (step.v * units[:size])[: statement.n])


def compass(pool: Pool) -> Findings:
    """Scan along each axis, and then take steps along the axes that shorten when none helps."""
    axes = pool.structure.continuous_decisions
    patience = max(LEAST_TRIES, budget(pool) / (REPLIES_PER_TRY * pool.space.costs.reply))
    for axis in axes[: int(min(SCANNED_AXES, patience / SAMPLES))]:
        yield from _scan(pool, axis)
    if not axes:
        return

    moves = [(axis, sign) for axis in axes for sign in (1, -1)]  # The first is the one to try next.
    step = FIRST_STEP
    failures = 0
    idle_tries = 0
    for _ in range(MOST_STEPS):
        if step < LAST_STEP or idle_tries >= patience:
            return
        best = pool.best
        axis, sign = moves[0]
        x = best.x.copy()
        x[axis] += sign * step * pool.scaled.units.x[axis]
        x = np.clip(x, *pool.problem.x_bounds)
        if not np.array_equal(x, best.x):
            yield from _try(pool, x)
        if pool.best is not best:
            failures = 0
            idle_tries = 0
            continue
        idle_tries += 1
        failures += 1
        moves.append(moves.pop(0))
        if failures == len(moves):
            step /= SHORTENING
            failures = 0


def _scan(pool: Pool, axis: int) -> Findings:
    """Sample one entry of x over its whole range, since a jump hides what lies beyond it."""
    scaled = pool.scaled
    unit = scaled.units.x[axis]
    for share in latin_hypercube(SAMPLES, 1, pool.settings.seed):
        x = pool.best.x.copy()
        x[axis] = unit * spread(share, scaled.x_lower[axis], scaled.x_upper[axis], x[axis] / unit, SCAN_REACH).item()
        yield from _try(pool, x)


def _try(pool: Pool, x: Array) -> Findings:
    point = pool.evaluate(x, pool.best.y).feasible_point
    if point is not None:
        yield point
