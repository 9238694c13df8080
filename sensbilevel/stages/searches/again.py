"""Searches that run `alm` again, in a nested solve: from other places, or in other units."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sensbilevel.follower.piece_search import OFFSET
from sensbilevel.follower.scaling import FAR_OFF, lengths_of_the_way, revised_lengths
from sensbilevel.loop.budget import budget, joint_solves
from sensbilevel.loop.findings import FarOptimum, Findings, FinerUnit
from sensbilevel.loop.plans import Planner, Rule, Subsolve
from sensbilevel.loop.points import Proposal
from sensbilevel.loop.pool import Pool
from sensbilevel.loop.settings import Settings
from sensbilevel.methods.alm.gains import NOTABLE_GAIN
from sensbilevel.methods.alm.merit import RUNAWAY
from sensbilevel.methods.alm.method import METHOD as ALM
from sensbilevel.methods.alm.options import AlmOptions
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.tolerances import DISTINCT, GAIN, INFINITE
from sensbilevel.reformulations.same_variables import InOtherUnits, Unchanged
from sensbilevel.stages.searches.seen import off_the_bounds
from sensbilevel.status import Status

RESTARTS = 8  # So many starts leave a plateau as a rule.
PROBED_ENTRIES = 16  # A plateau is looked for along so many entries of x.
REVISIONS = 3  # The units are revised at most so often.
REVISED_STARTS = 5  # Each revision takes at most so many starts.
FAR_OUT = RUNAWAY / 100  # In scaled units. A run that ends this far out was ended by its units, and not by a ray.


def _with_alm(pool: Pool, starts: int, seed: int = 0) -> Settings:
    """Return the settings of a nested solve. It is short, so workers would not pay."""
    return replace(
        pool.settings, method=ALM, options=AlmOptions(), multistart=starts, seed=seed, workers=1, executor=None
    )


def is_on_a_plateau(pool: Pool) -> bool:
    """Return whether an entry of x can leave the best point with no effect on F, as a toll on an unused road can."""
    scaled = pool.scaled
    if not pool.structure.has_cheap_smooth_replies:
        return False
    x, y = scaled.from_user(pool.best.x, pool.best.y)
    tracker = pool.structure.kind.tracker(y)

    def value(at: Array) -> float:
        reply = tracker.reply(at)
        return math.nan if reply is None else scaled.leader_values(at, reply.y)[0]

    here = value(x)
    steps = OFFSET * np.eye(min(len(x), PROBED_ENTRIES), len(x))
    for step in (*steps, *-steps):
        probe = np.clip(x + step, scaled.x_lower, scaled.x_upper)
        if max_norm(probe - x) > DISTINCT and abs(value(probe) - here) < GAIN:
            return True
    return False


def restart(pool: Pool, planner_until: Callable[[Rule], Planner]) -> Findings:
    """Where no slope leads on, run `alm` from other places, until one gives a better point that is off the plateau."""
    cutoff = pool.cutoff()

    def has_escaped(nested: Pool) -> bool:
        return nested.has_verified_point and nested.best.value < cutoff and not is_on_a_plateau(nested)

    planner = planner_until(Rule("it has found a better point, on a slope", has_escaped))
    settings = _with_alm(pool, 1 + _restart_count(pool), pool.settings.seed + 1)
    nested = yield Subsolve(Unchanged(pool.problem), planner, settings, pool.start)
    yield Proposal(nested.best.x, nested.best.y, minimum=nested.best.minimum)


def _restart_count(pool: Pool) -> int:
    """Return how many runs the budget of a stage pays for. While no run has succeeded, they are not optional."""
    if not pool.best.status.success:
        return RESTARTS
    evaluations = max(1.0, sum(start.evaluations for start in pool.starts) / len(pool.starts))
    return int(np.clip(budget(pool) / (evaluations * pool.space.costs.reply), 1, RESTARTS))


def new_units(pool: Pool, planner: Planner) -> Findings:
    """Where the best point shows that the units were far off, solve again in the units of that point."""
    yield from off_the_bounds(pool)
    latest = pool
    has_gained = False
    for _ in range(REVISIONS):
        best = latest.best
        if best.status == Status.UNBOUNDED or not best.has_reply:
            return
        # Among many pairs, a minimum is often too degenerate to be shown stationary.
        is_a_minimum = best.status == Status.CONVERGED or (best.status.success and latest.structure.is_combinatorial)
        lengths = revised_lengths(latest.scaled.statement, latest.scaled.units, best.x, best.y, is_a_minimum)
        if lengths is None or not _can_gain_by(latest, lengths):
            lengths = _lengths_of_the_way(latest, has_gained)
        if lengths is None:
            return
        settings = _with_alm(pool, min(len(pool.starts), REVISED_STARTS))
        latest = yield Subsolve(
            InOtherUnits(pool.problem, best.x, best.y, lengths), planner, settings, (best.x, best.y)
        )
        yield FinerUnit(latest.scaled.units.F)
        before = pool.incumbent
        value_before = pool.best.value
        yield Proposal(latest.best.x, latest.best.y)
        magnitude = pool.structure.statement.leader_size(pool.objective) / pool.scaled.units.F
        has_gained = pool.best.value < value_before - NOTABLE_GAIN * magnitude
        if pool.incumbent is before and pool.has_verified_point and not _is_cheap(pool):
            return


def _lengths_of_the_way(pool: Pool, has_gained: bool) -> Array | None:
    """Return new lengths if x's units do not fit the way that it took, unless the polish has found an exact minimum."""
    best = pool.best
    if not best.status.success or (best.status == Status.CONVERGED and _is_cheap(pool)):
        return None
    return lengths_of_the_way(pool.scaled.statement, pool.scaled.units, pool.start[0], best.x, has_gained)


def _is_cheap(pool: Pool) -> bool:
    return pool.structure.has_small_follower and joint_solves(pool) > 0


def _can_gain_by(pool: Pool, lengths: Array) -> bool:
    """Return whether these units could lead further than the present ones did, at a cost in proportion.

    For a large follower it is a run that follows its gains which ends at the best point. That feels only x's units.
    """
    if _is_cheap(pool) or not pool.best.status.success:
        return True
    units = pool.scaled.units.x
    factors = (lengths[: len(units)] / units)[: pool.structure.statement.decisions]
    return max_norm(np.log(factors)) > np.log(FAR_OFF)


def horizon(pool: Pool, planner: Planner) -> Findings:
    """A run that is far out in its own units only seems unbounded. Go on in the units there, where it may yet end."""
    while pool.best.runs_off:
        best = pool.best
        sizes = np.abs(np.append(best.x, best.y))
        units = pool.scaled.units.entries[: len(sizes)]
        if not (sizes > FAR_OUT * units).any() or max_norm(sizes) >= INFINITE:
            return
        reformulation = InOtherUnits(pool.problem, best.x, best.y, np.maximum(units, sizes))
        nested = yield Subsolve(reformulation, planner, _with_alm(pool, 1), (best.x, best.y))
        further = nested.best
        if not (further.certificate.feasible and pool.value(further.x, further.y) < pool.cutoff()):
            return
        if not further.runs_off:
            yield FarOptimum()
        yield Proposal(further.x, further.y, further.status)
        if pool.best is best:
            return
