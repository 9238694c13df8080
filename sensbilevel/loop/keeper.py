"""The keeper, through which the loop judges points and changes the pool. No stage ever holds it."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sensbilevel.analysis.structure import Structure
from sensbilevel.certify.certificate import Certificate
from sensbilevel.loop.bounds import NO_BOUND, Bound
from sensbilevel.loop.findings import NearMiss
from sensbilevel.loop.points import FAILURES, Candidate, Proposal, Start
from sensbilevel.loop.pool import Contents, Pool
from sensbilevel.loop.settings import Settings
from sensbilevel.loop.stage import METHOD, POLISH
from sensbilevel.loop.verifier import Scrutiny
from sensbilevel.methods.alm.gains import FURTHER_GAIN
from sensbilevel.methods.base import Outcome
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import DISTINCT, IMPROVEMENT, POLISHED_TOLERANCE
from sensbilevel.status import Status

STAGES_OF_A_START = (METHOD, POLISH)  # Their optima stay on the list when a search finds a better one.
_UNSOLVED = "The method could not solve the follower at any x that it tried."


class Keeper:
    """Owns the contents of one pool.

    A judged point is *ranked* while a start ends at it, or while it is one of the `_unclaimed`: the best point of the
    searches, and the local optima from which a search has moved a start on. The `_provisional` point of a start
    that is not finished is ranked too.

    Attributes:
        has_news: whether a start, a better point or a bound has come in. The loop resets it.
    """

    def __init__(
        self, structure: Structure, settings: Settings, start: tuple[Array, Array], scrutinies: Sequence[Scrutiny] = ()
    ) -> None:
        self._contents = Contents()
        self.pool = Pool(structure, settings, start, self._contents, scrutinies)
        self.has_news = False
        self._claimed: set[Candidate] = set()
        self._unclaimed: list[Candidate] = []
        self._provisional: list[Candidate] = []
        self._closest = NearMiss(Proposal(*start), math.inf)
        self._finder_of_closest = "given start"
        self._undecided_because = ""
        self._nested_iterations = 0
        self._nested_evaluations = 0

    # Points

    def judge(self, proposal: Proposal, stage: str, outcome: Outcome) -> Candidate:
        """Verify a point and give it its status. If it is a known one, return that."""
        pool = self.pool
        x = proposal.x
        y = proposal.y
        known = pool.known(x, y)
        if known and proposal.minimum:
            return known

        found = self._examine(proposal, stage, outcome)
        if known and found.status.success:
            is_more_accurate = known.status == Status.STALLED and found.status == Status.CONVERGED
            if not is_more_accurate:
                return known
        self._contents.candidates.append(found)
        return found

    def _examine(self, proposal: Proposal, stage: str, outcome: Outcome) -> Candidate:
        pool = self.pool
        x = proposal.x
        y = proposal.y
        certificate = pool.verifier.certificate(x, y)
        found = Candidate(x, y, certificate, proposal.claim, pool.value(x, y), stage, outcome, proposal.minimum)
        if certificate.feasible:
            self._classify_verified(found)
        else:
            self._classify_refused(found)
        return found

    def hold(self, proposal: Proposal, stage: str, outcome: Outcome) -> None:
        """If the point is verified, rank it until the next start is finished. It does not become a known point."""
        if self.pool.verifier.passes(proposal.x, proposal.y):
            self._provisional = [self._examine(proposal, stage, outcome)]
            self._rank()
            self.has_news = False  # No watcher may end the start on its account.

    def _classify_verified(self, found: Candidate) -> None:
        """Replace the finder's claim by what the certificate shows. An unfinished run keeps its own status."""
        pool = self.pool
        if pool.settings.attitude.has_open_prices(pool.problem, found.x, found.y, found.certificate):
            found.has_open_prices = True
            found.status = Status.UNBOUNDED
        elif found.status.success or found.status == Status.INFEASIBLE:
            is_short = found.stage == METHOD and FURTHER_GAIN in found.outcome.details
            is_stationary = found.certificate.stationarity != "none"
            found.status = Status.CONVERGED if is_stationary and not is_short else Status.STALLED

    def _classify_refused(self, found: Candidate) -> None:
        """Replace the finder's claim, unless it is a failure that verification bears out."""
        if found.certificate.follower_gap == math.inf and self.pool.structure.kind.minimises:
            found.status = Status.UNBOUNDED
        elif found.status not in FAILURES or (found.status == Status.UNBOUNDED and found.has_reply):
            found.status = Status.REJECTED
        elif found.status == Status.UNBOUNDED and not self._has_an_unbounded_follower(found.x):
            found.status = Status.FAILED
            found.outcome = replace(found.outcome, message=_UNSOLVED)

    def _has_an_unbounded_follower(self, x: Array) -> bool:
        if not np.isfinite(x).all():
            return False
        return self.pool.structure.kind.solve(x, self.pool.start[1], POLISHED_TOLERANCE).status == "unbounded"

    def offer(self, proposal: Proposal, stage: str) -> None:
        """Keep the point, and move a start to it, if it is verified and the best so far."""
        pool = self.pool
        best = pool.incumbent
        is_stalled = best is not None and best.status == Status.STALLED
        margin = -IMPROVEMENT if is_stalled else 0.0  # Stationarity is worth a rounding error.
        if not pool.value(proposal.x, proposal.y) < pool.cutoff(margin):
            return
        if not pool.verifier.passes(proposal.x, proposal.y):
            return

        credited = proposal.start
        if credited is None and best is not None and pool.starts:
            credited = pool.last_start_at(best)
        outcome = credited.candidate.outcome if credited else Outcome(proposal.x, proposal.y)
        found = self.judge(proposal, stage, outcome)
        is_better = best is None or found.rank < best.rank or (is_stalled and found.status == Status.CONVERGED)
        if not is_better:
            return

        self._unclaimed = [*filter(_is_optimum_of_a_start, self._unclaimed), found]
        # A point that was not stationary, and is nearly as good, was only on the way here.
        supersedes = best is not None and is_stalled and found.value > best.value - DISTINCT
        for start in pool.starts:
            if start is credited or (supersedes and start.candidate is best):
                self._move(start, found)
        self._claimed = {start.candidate for start in pool.starts}
        self._rank()

    def add_start(self, start: Start) -> None:
        """Record a finished start."""
        self._contents.starts.append(start)
        self.has_news = True
        if self._provisional or start.candidate not in self._claimed:
            self._provisional = []
            self._claimed.add(start.candidate)
            self._rank()

    def _move(self, start: Start, candidate: Candidate) -> None:
        if _is_optimum_of_a_start(start.candidate):
            self._unclaimed.append(start.candidate)
        start.candidate = candidate
        start.joined = False

    def _rank(self) -> None:
        """Sort the points anew, and check the bounds against the best."""
        contents = self._contents
        ranked = [one for one in contents.candidates if one in self._claimed or one in self._unclaimed]
        contents.ranked = tuple(sorted([*ranked, *self._provisional], key=lambda one: one.rank))
        self._check_bounds()

    # Second looks at a point

    def check_globally(self, candidate: Candidate) -> Certificate:
        """Give a point the certificate of a global solve of the follower, which may refute it."""
        tolerance = candidate.certificate.tolerance
        candidate.certificate = self.pool.verifier.global_certificate(candidate.x, candidate.y, tolerance)
        if not candidate.certificate.feasible:
            candidate.status = Status.REJECTED
            self._rank()
        return candidate.certificate

    def mark_unbounded(self) -> None:
        """Note that the objective seems to have no bound beyond the best point."""
        self.pool.best.status = Status.UNBOUNDED

    def withdraw_unboundedness(self) -> None:
        """Note that the points that seemed to run off were only on their way to a far optimum."""
        for candidate in self._contents.candidates:
            if candidate.runs_off and not candidate.has_open_prices:
                candidate.status = Status.STALLED
        self._rank()

    def mark_converged(self) -> None:
        """Note that the best point is final, although it is not stationary."""
        self.pool.best.status = Status.CONVERGED

    # Bounds

    def add_bound(self, bound: Bound) -> None:
        """Take a bound on the objective. It stands until a verified point refutes it."""
        self._contents.bounds.add(bound)
        self._check_bounds()

    def _check_bounds(self) -> None:
        if self._contents.bounds:
            self._contents.bounds.withdraw(self.pool.refutes, self.pool.objective)
        self.has_news = True

    def set_running_bound(self, bound: Bound) -> None:
        """Note the bound of a run that is still going on."""
        self._contents.running_bound = bound
        self.has_news = True

    def take_running_bound(self) -> None:
        """Take the bound of a run that was cut short, if there is one."""
        bound = self._contents.running_bound
        if bound is not NO_BOUND:
            self._contents.running_bound = NO_BOUND
            self.add_bound(bound)

    def lower_infimum(self, value: float) -> None:
        """Note a value that the objective tends to and does not take."""
        self._contents.infimum = min(self._contents.infimum, value)

    def refine(self, unit: float) -> None:
        """From now on, tell values of the objective apart as finely as in this unit."""
        self._contents.fineness = min(self._contents.fineness, unit / self.pool.scaled.units.F)

    # What has been tried

    def note_obstacle(self, cause: str | None) -> None:
        """Note that a proof has begun, and what stands in its way."""
        self._contents.obstacle = cause

    def note_hurry(self) -> None:
        """Note that a nested solve has run out of its share of the time."""
        self._contents.was_hurried = True

    def note_method(self, name: str) -> None:
        """Note that this method or engine has run."""
        if name and name not in self._contents.methods:
            self._contents.methods.append(name)

    def note_miss(self, miss: NearMiss, stage: str) -> None:
        """Keep the point that comes closest, to report should none be verified."""
        if miss.excess < self._closest.excess:
            self._closest = miss
            self._finder_of_closest = stage

    def note_undecided(self, cause: str) -> None:
        """Note that an engine or a stage gave up."""
        self._undecided_because = cause

    def count_work(self, nested: Pool) -> None:
        """Add the work of a nested solve, and its faults, to those of this one."""
        self._nested_iterations += sum(start.iterations for start in nested.starts)
        self._nested_evaluations += sum(start.evaluations for start in nested.starts)
        self._contents.bounds.refuted += nested.refuted_bounds
        for name in nested.methods:
            self.note_method(name)

    # The end of a solve

    @property
    def has_near_miss(self) -> bool:
        """Whether a stage has named a point that fails, and by how much."""
        return self._closest.excess < math.inf

    def adopt_closest(self) -> None:
        """Where no stage has ended at a point, judge the one that came closest, or else the start, and rank it."""
        point = self._closest.point
        cause = self._undecided_because
        claim = Status.FAILED if cause else Status.INFEASIBLE
        outcome = Outcome(point.x, point.y, claim, cause and f"No point was verified, and {cause}.")
        self._unclaimed.append(self.judge(point._replace(claim=claim), self._finder_of_closest, outcome))
        self._rank()

    def credit_best(self) -> None:
        """See that a start ends at the best point. A solve that had no starts counts as one."""
        pool = self.pool
        best = pool.incumbent
        if best is None or best in self._claimed:
            return
        if pool.starts:
            self._move(pool.starts[-1], best)
        else:
            start = Start(0, *pool.start, best, self._nested_iterations, self._nested_evaluations)
            if best in self._provisional:
                start.iterations += best.outcome.iterations
                start.evaluations += best.outcome.evaluations
            self._contents.starts.append(start)
        self._claimed = {start.candidate for start in pool.starts}
        self._rank()


def _is_optimum_of_a_start(candidate: Candidate) -> bool:
    return candidate.status == Status.CONVERGED and candidate.stage in STAGES_OF_A_START
