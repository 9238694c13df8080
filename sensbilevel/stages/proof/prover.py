"""What all engines of a proof share: one run of SCIP, and what becomes of the points that it finds."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from sensbilevel.loop.bounds import NO_BOUND, Bound
from sensbilevel.loop.findings import Finds, FinerUnit, GlobalCheck, RunningBound, Work
from sensbilevel.loop.points import Candidate, Proposal
from sensbilevel.loop.pool import Pool
from sensbilevel.loop.stage import PROOF
from sensbilevel.lower.replies import optimal_reply
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import FAR, INFINITE
from sensbilevel.solvers.scip import ScaledModel
from sensbilevel.stages.polish import polish
from sensbilevel.stages.proof.separation import LEAST_GAIN, Separator
from sensbilevel.stages.proof.tracks import ROUND_WORK, Pace, RunVerdict, Track
from sensbilevel.status import Status

AIM = 0.9  # The bound has to get to within this share of the gap below the best point.
HEADROOM = 3.0  # SCIP looks so many gaps above the best point, so that a run which loses that point gives itself away.
YOUNG = 500  # A run that has taken fewer nodes starts again from a better point.

Repair = Callable[[Pool, Array, Array], Iterator[Proposal]]
"""Turns a point of a relaxation into proposals."""


class NodeLimitReached(Exception):
    """The proof has used up its budget of work."""


def polished_with_reply(pool: Pool, x: Array, y: Array) -> Iterator[Proposal]:
    """Repair a continuous point. Itself it comes last, if at all, since it owes something to SCIP's tolerance."""
    for polished in polish(pool, Proposal(x, y)):
        if polished.y is not y:
            yield polished
    reply = optimal_reply(pool.problem, x, y)
    if not reply.optimal:
        yield Proposal(x, y)
        return
    point = Proposal(reply.site.x, reply.site.y)
    if pool.value(point.x, point.y) < pool.cutoff() and pool.verifier.passes(point.x, point.y):
        yield from polish(pool, point)
        yield point


def has_run_off(pool: Pool) -> bool:
    """Return whether the best point is so far out along an open variable that there seems to be no optimum."""
    if not pool.has_verified_point:
        return False
    best = pool.best
    widths = pool.structure.statement.widths
    is_far = np.abs(np.append(best.x, best.y)) > FAR * pool.scaled.units.entries[: len(widths)]
    return best.status == Status.UNBOUNDED or (best.stage == PROOF and bool((is_far & (widths >= INFINITE)).any()))


def is_over(pool: Pool) -> bool:
    """Return whether there is nothing left to prove."""
    return pool.gap_is_closed or has_run_off(pool)


class Prover:
    """The state of the proof of one solve, which outlasts each of its stages.

    Attributes:
        separator: finds and keeps the cuts.
        nodes_left: the budget of the present stage.
    """

    def __init__(self, separator: Separator, repair: Repair) -> None:
        self.separator = separator
        self.nodes_left = math.inf
        self._repair = repair
        self._slice_work = 0.0
        self._confirmed: set[Candidate] = set()

    def confirm(self, pool: Pool) -> Finds[bool]:
        """Solve the follower globally at the best point, until one passes. Return whether the first did."""
        has_held = True
        while pool.incumbent is not None and pool.best not in self._confirmed:
            best = pool.best
            if best.certificate.feasible and best.certificate.follower_optimality == "search":
                certificate = yield GlobalCheck(best)
                if not certificate.feasible:
                    has_held = False
                    reply = best.y if certificate.better_reply is None else certificate.better_reply
                    yield from self._propose(pool, best.x, reply)
                    self.separator.cut_off(np.append(best.x, best.y))
            self._confirmed.add(best)
        return has_held

    def run(self, pool: Pool, model: ScaledModel, track: Track) -> Finds[None]:
        """Run SCIP on the model, yield its points and then its bound, and note on the track how it ended."""
        ending, bound = yield from self._run_in_slices(pool, model, track)
        if not pool.refutes(bound):
            track.bound = max(track.bound, bound)
        yield RunningBound(NO_BOUND)
        yield Bound(bound, model.source, model.omissions)  # Even if it is refuted: the loop has to learn of that.
        if ending is None:
            raise NodeLimitReached
        track.note(ending)
        yield Work(self._slice_work)

    def _run_in_slices(self, pool: Pool, model: ScaledModel, track: Track) -> Finds[tuple[RunVerdict | None, float]]:
        """Return the ending, or None at the node limit; and the bound that counts."""
        cuts = len(self.separator.rules)
        pace = Pace(track, cuts)
        if track.careful:
            model.take_care()
        _aim(pool, model)
        for run in model.slices():
            before = pool.objective
            reached = min(model.unscaled(run.bound), model.cutoff)
            # Infeasibility has no point to be checked against, so it has to be shown twice.
            is_doubtful = run.ending == "failed" or (reached == math.inf and not track.careful)
            bound = reached - model.discount if model.sound and not is_doubtful else -math.inf
            yield RunningBound(Bound(bound, model.source, model.omissions))

            point = model.new_point(before - AIM * pool.absolute_gap)
            if point is not None:
                is_spurious = yield from self._propose(pool, *np.split(point, [pool.problem.n]))
                if is_spurious and not track.has_finite_tree:
                    self.separator.cut_off(point, LEAST_GAIN / track.sharpness)

            work_before = track.work
            ending = pace.ending(run, reached, pool.objective)
            self._slice_work = track.node_work * (track.work - work_before)
            if run.nodes <= 1:
                self._slice_work += ROUND_WORK
            self.nodes_left -= self._slice_work

            if is_doubtful or pool.refutes(bound) or has_run_off(pool):
                return "failed", bound
            if reached - model.discount >= pool.objective - pool.absolute_gap:
                return "closed", bound
            if self.nodes_left < 0:
                return None, bound
            has_improved = pool.objective < before - AIM * pool.absolute_gap
            if len(self.separator.rules) > cuts or (has_improved and run.nodes < YOUNG and not track.has_finite_tree):
                return "revised", bound
            if ending is not None:
                return ending, bound
            yield Work(self._slice_work)
            _aim(pool, model)
        raise AssertionError("The last slice of a run has an ending.")

    def _propose(self, pool: Pool, x: Array, y: Array) -> Finds[bool]:
        """Propose what a point leads to. Return whether it is still below the best, and so has to be cut off."""
        objective = pool.value(x, y) * pool.scaled.units.F
        yield FinerUnit(pool.objective_scale)
        for proposal in self._repair(pool, x, y):
            yield proposal
            if objective > pool.objective - AIM * pool.absolute_gap:
                return False
        return True


def highest_cutoff(pool: Pool) -> float:
    """Return the objective above which no run looks from now on."""
    return pool.objective + HEADROOM * max(pool.absolute_gap, pool.refutation_margin)


def _aim(pool: Pool, model: ScaledModel) -> None:
    gap = pool.absolute_gap
    model.aim(pool.objective - AIM * gap, highest_cutoff(pool), gap)
