"""Evidence that the leader's objective has no bound: verified points that improve all the way to a far horizon.

That is no proof, and a result says how far it went.
"""

import numpy as np

from sensbilevel.certify.statement import Statement
from sensbilevel.loop.findings import Findings
from sensbilevel.loop.points import Proposal
from sensbilevel.loop.pool import Pool
from sensbilevel.numerics.arrays import Array, max_norm, rounded
from sensbilevel.numerics.tolerances import INFINITE, ROUNDING
from sensbilevel.status import Status

HORIZON = 1e14  # In the user's units. Not far beyond it, floating point no longer holds every whole number.
MISSES = 3  # So many steps in a row may fail, since a single one can land within rounding of a jump.


def runs_off(statement: Statement, before: Array, after: Array) -> bool:
    """Return whether a step between two points (x, y) reaches the horizon, and nears no limit that it could meet."""
    if not max_norm(after - before) >= HORIZON:
        return False
    first = statement.expand(before)
    second = statement.expand(after)
    terms = statement.row_sums(np.abs(second.entries * after[statement.pattern.columns]))
    change = second.values - first.values
    is_moving = np.abs(change) > ROUNDING * np.append(np.abs(after), terms)
    room = np.where(change > 0, statement.limits.upper - second.values, second.values - statement.limits.lower)
    # A row such as 1 / x >= 0 nears its limit for ever, by steps that are lost in the rounding of x.
    is_ahead = is_moving & (room < INFINITE) & (np.abs(change) > ROUNDING * np.maximum(room, 1.0))
    return not is_ahead.any()


def along_a_ray(pool: Pool, step: Array) -> Findings:
    """Go on from the best point by this step in (x, y), and double it for as long as that gives better points."""
    statement = pool.structure.statement
    bounds = statement.limits.at(slice(len(step)))
    misses = 0
    while misses < MISSES:
        best = pool.best
        before = np.append(best.x, best.y)
        x, y = np.split(rounded(np.clip(before + step, *bounds), statement.integer), [statement.n])
        point = Proposal(x, y) if pool.verifier.passes(x, y) else pool.evaluate(x, y).point
        if point is not None:
            is_last = runs_off(statement, before, np.append(point.x, point.y))
            yield point._replace(claim=Status.UNBOUNDED if is_last else Status.STALLED)
        if pool.best.status == Status.UNBOUNDED:
            return
        misses = misses + 1 if pool.best is best else 0
        step = 2 * step
