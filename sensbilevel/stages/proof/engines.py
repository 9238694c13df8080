"""The engines of a proof. Each states a model for SCIP, as often as it takes, and has the `Prover` run it."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import casadi as ca
import numpy as np

from sensbilevel.analysis.structure import Structure
from sensbilevel.follower.quadratic import Complementarity
from sensbilevel.loop.bounds import Bound
from sensbilevel.loop.findings import Findings, Finds, Obstacle
from sensbilevel.loop.pool import Pool
from sensbilevel.numerics.tolerances import INFINITE
from sensbilevel.prove.algebraic import Tapes
from sensbilevel.prove.linear.branching import Branching
from sensbilevel.prove.linear.problem import BOX, LinearBilevel
from sensbilevel.prove.pairs import PairModel
from sensbilevel.prove.relaxation import Relaxation
from sensbilevel.prove.rules import has_curved_equality
from sensbilevel.stages.proof.prover import Prover, is_over
from sensbilevel.stages.proof.tracks import CAUSES, Track, turns
from sensbilevel.stages.searches.direct import downhill
from sensbilevel.stages.searches.rays import along_a_ray

BOX_HEADROOM = 30.0  # Ranges are narrowed to the points within so many gaps of the best. Fewer would leave a sliver.
_CURVED_EQUALITY = "no cut can follow a nonlinear equality of the follower that holds x. Eliminate a variable by it"
_NO_SCALAR_FORM = (
    "SCIP cannot take a call to a table, a solver or other code, nor matrix products too large to write out. "
    "Restate the model with SX symbols, and with exp, log, sin, cos, abs and powers"
)
_JUMPS = "SCIP cannot tell where the follower's reply jumps, or ties, from where it nearly does"


class ProofEngine(Protocol):
    """One way to bound the leader's objective."""

    def run(self, pool: Pool, prover: Prover) -> Findings:
        """Yield points and bounds, until the gap is closed or this engine can do no more."""


class ValueBranching:
    """Branch and cut on the follower's value function, for a linear follower with integers or under switches."""

    def __init__(self, problem: LinearBilevel, pessimistic: bool) -> None:
        self._problem = problem
        self._pessimistic = pessimistic

    def run(self, pool: Pool, prover: Prover) -> Findings:
        problem = self._problem
        if is_over(pool):
            return
        if not problem.is_bounded():
            yield from self._search_in_boxes(pool, prover)
            return
        yield from self._branch(pool, prover, problem)
        has_continuous_links = not problem.program.integer[problem.linking].all()
        if has_continuous_links and pool.has_verified_point and not is_over(pool):
            yield from downhill(pool)  # The gap may be what the point loses by keeping a sliver off a jump.

    def _search_in_boxes(self, pool: Pool, prover: Prover) -> Findings:
        """The rows leave the leader's objective open below. Within an invented box there are points, but no bound."""
        problem = self._problem
        yield from self._branch(pool, prover, problem.boxed(BOX / 2))
        if not pool.has_verified_point:
            return
        inner = np.append(pool.best.x, pool.best.y)
        is_far = np.abs(inner) > BOX / 4 * problem.units
        if not (is_far & (pool.structure.statement.widths >= INFINITE)).any():
            return
        # If the box held the point back, a wider one moves it along a ray of feasible points.
        yield from self._branch(pool, prover, problem.boxed(BOX))
        step = np.append(pool.best.x, pool.best.y) - inner
        if step.any():
            yield from along_a_ray(pool, step)

    def _branch(self, pool: Pool, prover: Prover, problem: LinearBilevel) -> Findings:
        for track in turns([Track(has_finite_tree=True)]):
            yield from prover.run(pool, Branching(problem, pool.objective_scale, self._pessimistic), track)


class PairBranching:
    """Branch on the complementarity pairs, if the KKT conditions are linear and the leader's objective is convex.

    With `searches`, it runs even if the numbers are too far apart for its bound to count. Over integers it is the
    best search too, and a better point may show that the bound does count.
    """

    def __init__(self, searches: bool) -> None:
        self._searches = searches

    def run(self, pool: Pool, prover: Prover) -> Findings:
        if is_over(pool):
            return
        conditions = pool.space.complementarity
        if conditions is None or not conditions.convex:
            return
        if self._searches and not _is_sound(pool, conditions):
            yield from self._branch(pool, prover, conditions, is_sound=False)
        if _is_sound(pool, conditions):
            yield from self._branch(pool, prover, conditions, is_sound=True)

    def _branch(self, pool: Pool, prover: Prover, conditions: Complementarity, is_sound: bool) -> Findings:
        for track in turns([Track(has_finite_tree=True)]):
            model = PairModel(pool.scaled, conditions, pool.objective_scale, pool.has_verified_point)
            model.sound = is_sound
            yield from prover.run(pool, model, track)


def _is_sound(pool: Pool, conditions: Complementarity) -> bool:
    return conditions.is_well_scaled(pool.objective_scale / pool.scaled.units.F)


class SpatialBranching:
    """Spatial branch and bound on a relaxation, to which each spurious point adds a cut.

    `high_point_relaxations` has an entry for each track: whether it does without the follower's optimality conditions.
    """

    def __init__(self, structure: Structure, high_point_relaxations: Sequence[bool]) -> None:
        self._structure = structure
        self._high_point_relaxations = high_point_relaxations

    @cached_property
    def _tapes(self) -> Tapes:
        return Tapes(self._structure.scalar_problem)

    def run(self, pool: Pool, prover: Prover) -> Findings:
        if not is_over(pool) and self._structure.scalar_problem.symbol is not ca.SX:
            yield Obstacle(_NO_SCALAR_FORM)
            return
        prover.separator.allow_slivers = True
        gave_bounds = yield from self._take_turns(pool, prover)
        if not gave_bounds:  # The same cuts in closed inequalities give a relaxation.
            prover.separator.allow_slivers = False
            yield from self._take_turns(pool, prover)
            yield Obstacle(_JUMPS)

    def _take_turns(self, pool: Pool, prover: Prover) -> Finds[bool]:
        """Return False if a sliver made some run a mere search."""
        tracks = [Track(high_point_relaxation=choice) for choice in self._high_point_relaxations]
        gave_bounds = True
        for track in turns(tracks):
            if is_over(pool):
                break
            relaxation = self._relaxation(pool, prover, track)
            yield Bound(relaxation.interval_bound, "interval arithmetic")
            model = relaxation.model(pool.objective_scale, track.sharpness)
            track.obstacles = relaxation.obstacles(model)
            yield Obstacle(next((cause for one in tracks for cause in one.obstacles), ""))
            gave_bounds &= model.sound
            if model.unbounded or pool.gap_is_closed:
                track.note("stalled")
            else:
                yield from prover.run(pool, model, track)

        if not pool.obstacle:
            ending = tracks[0].ending
            is_hopeless = ending == "blurred" and has_curved_equality(pool.structure.statement)
            yield Obstacle(_CURVED_EQUALITY if is_hopeless else CAUSES.get(ending, CAUSES["stalled"]))
        return gave_bounds

    def _relaxation(self, pool: Pool, prover: Prover, track: Track) -> Relaxation:
        separator = prover.separator
        units = pool.scaled.units.entries[: pool.problem.n + pool.problem.m]
        cutoff = math.inf
        if pool.has_verified_point:
            point = np.append(pool.best.x, pool.best.y)
            units = np.maximum(units, np.abs(point))
            cutoff = pool.objective + BOX_HEADROOM * max(pool.absolute_gap, pool.refutation_margin)
            if track.high_point_relaxation:
                separator.add_own_reply(point)
        return Relaxation(
            self._tapes, units, cutoff, separator.rules, track.high_point_relaxation, separator.allow_slivers
        )


class Blocked:
    """Takes the place of an engine that cannot take the problem, and tells the user why."""

    def __init__(self, cause: str) -> None:
        self._cause = cause

    def run(self, pool: Pool, prover: Prover) -> Findings:
        yield Obstacle(self._cause)
