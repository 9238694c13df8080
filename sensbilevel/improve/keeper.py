"""The keeper of the best verified points. Searches propose points to it, and it has them judged."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from sensbilevel.certify.certificate import Certificate
from sensbilevel.certify.verification import Stance
from sensbilevel.follower.workspace import workspace
from sensbilevel.improve.bounds import Bound, Bounds
from sensbilevel.improve.optimistic import any_reply, prices_run_off
from sensbilevel.improve.pieces import PieceMinimum
from sensbilevel.lower.verification import certify
from sensbilevel.methods.base import Outcome
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.tolerances import (
    DISTINCT,
    EXACT,
    IMPROVEMENT,
    POLISHED_TOLERANCE,
    TOLERANCE,
    X_RADIUS,
    Y_RADIUS,
)
from sensbilevel.runtime import clock
from sensbilevel.status import Status

FAILURES = (Status.REJECTED, Status.INFEASIBLE, Status.ITERATION_LIMIT, Status.UNBOUNDED, Status.FAILED)  # best first
BY_STARTS = ("method", "polish")  # the stages whose optima stay on the list when a search finds a better one
AT_REST = 3  # evaluations of a run that begins at a stationary point
GAP = 1e-4  # the usual one of global solvers

Value = TypeVar("Value")


@dataclass(eq=False)
class Candidate:
    """A judged point in the user's units, the stage that found it, and the run of the method that led there."""

    x: Array
    y: Array
    certificate: Certificate
    status: Status
    value: float  # F in scaled units
    stage: str
    outcome: Outcome
    minimum: PieceMinimum | None = None
    has_open_prices: bool = False  # whether the leader gains without bound by its choice among the multipliers

    @property
    def rank(self) -> tuple[float, ...]:
        certificate = self.certificate
        if certificate.feasible:
            return (0 if self.status == Status.UNBOUNDED else 1 if self.status.success else 2), self.value
        flaw = certificate.leader_violation + certificate.follower_violation + np.nan_to_num(certificate.follower_gap)
        return 3 + FAILURES.index(self.status), flaw if flaw == flaw else math.inf


@dataclass
class Start:
    """What became of one start. `seen` are points (F in scaled units, x, y) that its runs passed or ended at."""

    index: int
    x0: Array
    y0: Array
    candidate: Candidate
    iterations: int = 0
    evaluations: int = 0
    joined: bool = False  # whether it stopped in the basin of an earlier one
    seen: Sequence[tuple[float, Array, Array]] = ()


class Proposal(NamedTuple):
    """A point in the user's units. `claim` is its finder's own view, and `start` the start that gets the credit."""

    x: Array
    y: Array
    claim: Status = Status.STALLED
    minimum: PieceMinimum | None = None
    start: Start | None = None


class Keeper:
    """The state of one solve. `memo` holds the results of pure, costly steps, which workers may fill in ahead."""

    def __init__(self, problem: Problem, polish: bool, pessimistic: bool = False) -> None:
        self.problem, self.polish, self.space = problem, polish, workspace(problem)
        self.scaled, self.pessimistic = self.space.scaled, pessimistic
        self.tolerance = POLISHED_TOLERANCE if polish and not (pessimistic or problem.y_integer.any()) else TOLERANCE
        self.limit = math.inf  # of F along verified points, where that is known not to be attained
        self.memo: dict[Hashable, Any] = {}
        self.candidates: list[Candidate] = []
        self.starts: list[Start] = []
        self._reached: set[Candidate] = set()  # by the first `_counted` starts, of which there may be thousands
        self._counted, self._resolution = 0, 1.0
        self.start, self.seed = (problem.x0, problem.y0), 0  # the given one, and that of random searches
        self._bounds = Bounds()
        self.gap = GAP  # at which the best point counts as proved
        self._unclaimed: list[Candidate] = []  # points to report although no start may be at them
        self.changed: Callable[[], None] = lambda: None  # called when the best point or the bound has

    def once(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        if key not in self.memo:
            clock.check()
            self.memo[key] = compute()
        return self.memo[key]

    def certify(self, x: Array, y: Array) -> Certificate:
        key = "certify", x.tobytes(), y.tobytes()
        return self.once(key, lambda: certify(self.problem, x, y, self.tolerance, search=False, stance=self.stance))

    @property
    def stance(self) -> Stance:
        return "pessimistic" if self.pessimistic else "quick"

    def value(self, x: Array, y: Array) -> float:
        return self.scaled.leader_values(x / self.scaled.units.x, y / self.scaled.units.y)[0]

    def passes(self, x: Array, y: Array) -> bool:
        """Whether the point is verified. The judge is not troubled with one that is plainly infeasible."""
        u, v = self.scaled.from_user(x, y)
        rounding = EXACT * max(max_norm(u), max_norm(v))
        return self.space.violation(u, v) <= TOLERANCE + rounding and self.certify(x, y).feasible

    def rescale(self, unit: float) -> None:
        """From now on, tell values of F apart as finely as this unit for it does."""
        self._resolution = min(self._resolution, unit / self.scaled.units.F)

    def known(self, x: Array, y: Array) -> Candidate | None:
        """The successful candidate at this point, if there is one."""
        units, value, slack = self.scaled.units, self.value(x, y), IMPROVEMENT if self.polish else DISTINCT
        for one in self.candidates:
            close = one.status.success and abs(one.value - value) <= slack * self._resolution
            close = close and max_norm((one.x - x) / units.x) <= X_RADIUS
            if close and max_norm(((one.y - y) / units.y)[self.space.compared]) <= Y_RADIUS:
                return one
        return None

    def judge(self, proposal: Proposal, stage: str, outcome: Outcome) -> Candidate:
        x, y, claim, minimum, _ = proposal
        if (known := self.known(x, y)) and minimum:
            return known
        certificate = self.certify(x, y)
        has_open_prices = False
        if certificate.feasible:
            status = Status.STALLED if certificate.stationarity == "none" else Status.CONVERGED
            status = status if claim.success or claim == Status.INFEASIBLE else claim
            if not (certificate.licq or self.pessimistic) and prices_run_off(self.problem, x, y, self.tolerance):
                has_open_prices = True
                status = Status.UNBOUNDED
        elif certificate.follower_gap == math.inf and not self.scaled.is_qvi:
            status = Status.UNBOUNDED
        elif claim == Status.UNBOUNDED and np.isfinite(y).all():
            status = Status.REJECTED
        elif claim == Status.UNBOUNDED and not self._has_an_unbounded_follower(x):
            status = Status.FAILED
            outcome = replace(outcome, message="The method could not solve the follower at any x that it tried.")
        else:
            status = claim if claim in FAILURES else Status.REJECTED
        if known and status.success and (known.status, status) != (Status.STALLED, Status.CONVERGED):
            return known
        found = Candidate(x, y, certificate, status, self.value(x, y), stage, outcome, minimum, has_open_prices)
        self.candidates.append(found)
        return found

    def _has_an_unbounded_follower(self, x: Array) -> bool:
        """Whether the judge's own solve bears out a method that says so."""
        y = self.start[1]
        return bool(np.isfinite(x).all()) and any_reply(self.problem, x, y).status == "unbounded"

    def offer(self, proposal: Proposal, stage: str) -> None:
        """Keep the point, and move a start to it, if it is verified and the best so far."""
        x, y, best = proposal.x, proposal.y, self.incumbent
        stalled = best is not None and best.status == Status.STALLED  # then stationarity is worth a rounding error
        if not (self.value(x, y) < self.ceiling(-IMPROVEMENT * stalled) and self.passes(x, y)):
            return
        start = proposal.start or (self.last_at(best) if best and self.starts else None)
        found = self.judge(proposal, stage, start.candidate.outcome if start else Outcome(x, y))
        if best is None or found.rank < best.rank or (stalled and found.status == Status.CONVERGED):
            self._unclaimed = [
                one for one in self._unclaimed if one.status == Status.CONVERGED and one.stage in BY_STARTS
            ]
            self._unclaimed.append(found)
            for other in self.starts:  # a point that was not stationary was only on the way here
                if other is start or (stalled and other.candidate is best and found.value > best.value - DISTINCT):
                    self._move(other, found)
            self.changed()

    def _move(self, start: Start, candidate: Candidate) -> None:
        if start.candidate.status == Status.CONVERGED and start.candidate.stage in BY_STARTS:
            self._unclaimed.append(start.candidate)
        start.candidate, start.joined = candidate, False
        self._reached, self._counted = set(), 0

    def credit(self) -> None:
        """Give the best point to a start, if a search found it before them and none reached it."""
        for best in self.ranked()[:1]:
            if not self.starts:
                self.starts.append(Start(0, *self.start, best))
            elif all(start.candidate is not best for start in self.starts):
                self._move(self.starts[-1], best)

    def ranked(self) -> list[Candidate]:
        """The candidates that a start or a search ended at, best first."""
        self._reached.update(start.candidate for start in self.starts[self._counted :])
        self._counted = len(self.starts)
        reached = (one for one in self.candidates if one in self._reached or one in self._unclaimed)
        return sorted(reached, key=lambda one: one.rank)

    @property
    def filled(self) -> bool:
        """Whether the starts are many for the number of variables, so that their agreement is evidence."""
        return len(self.starts) >= 2 ** (self.scaled.n + self.scaled.m)

    @property
    def descended(self) -> bool:
        """Whether searches are dear, and the method has come down to a stationary point, so off any plateau."""
        best = self.incumbent
        moved = best is not None and best.status == Status.CONVERGED and best.outcome.evaluations > AT_REST
        return moved and self.space.gradients_first

    @property
    def incumbent(self) -> Candidate | None:
        """`best`, where there may be none yet."""
        return next(iter(self.ranked()), None)

    @property
    def best(self) -> Candidate:
        return self.ranked()[0]

    def ceiling(self, margin: float = IMPROVEMENT) -> float:
        """The scaled value that a new point must stay below."""
        values = (one.value for one in self.ranked()[:1] if one.certificate.feasible)
        return next(values, math.inf) - margin * self._resolution

    def raise_bound(self, bound: Bound) -> None:
        """Take a bound on `objective`. It stands until a verified point refutes it."""
        self._bounds.add(bound)
        self._bounds.withdraw(self.refutes, self.objective)
        self.changed()

    def withdraw_unboundedness(self) -> None:
        """The points that seemed to run off were only on their way to a far optimum."""
        for one in self.candidates:
            if one.status == Status.UNBOUNDED and one.certificate.feasible and not one.has_open_prices:
                one.status = Status.STALLED

    def revise(self, candidate: Candidate, certificate: Certificate) -> None:
        """Give a point the certificate of a closer look, which may refute it."""
        self.memo["certify", candidate.x.tobytes(), candidate.y.tobytes()] = candidate.certificate = certificate
        if not certificate.feasible:
            candidate.status = Status.REJECTED
            self.changed()

    @property
    def objective(self) -> float:
        """F at the best verified point, or inf. It is in the user's units, as a minimum, and without its constant."""
        return self.ceiling(0) * self.scaled.units.F

    @property
    def allowance(self) -> float:
        """The gap in the user's units."""
        return self.gap * self.resolution

    @property
    def resolution(self) -> float:
        """The size that the gap is relative to: that of the best objective, but at least 1 or F's own unit."""
        least = min(1.0, self.scaled.units.F)
        value = self.objective
        return least if value == math.inf else max(least, self.space.statement.leader_size(value))

    @property
    def slack(self) -> float:
        """How far below a true bound a verified point may be, owing to the tolerance of its verification.

        It is the usual gap, or a smaller one if that was asked for, but at least ten tolerances.
        """
        return max(min(self.gap, GAP), 10 * self.tolerance) * self.resolution

    def refutes(self, bound: float) -> bool:
        """Whether the best point is below this bound by more than the slack."""
        return bound > self.objective + self.slack

    @property
    def bounds(self) -> Bounds:
        """The bounds so far, checked against the best point."""
        if self._bounds:
            self._bounds.withdraw(self.refutes, self.objective)
        return self._bounds

    @property
    def strongest_bound(self) -> Bound:
        """The bound that `bound` and `proved` rest on."""
        value = self.objective
        return self.bounds.strongest(enough=value - self.allowance)

    @property
    def bound(self) -> float:
        """The lower bound on `objective`; inf if no point is feasible."""
        return min(self.objective, self.limit, self.strongest_bound.value)

    @property
    def is_at_its_limit(self) -> bool:
        """Whether the best point is within the gap of a value that F tends to and does not take."""
        return self.limit < self.objective <= self.limit + self.allowance

    @property
    def proved(self) -> bool:
        """Whether the best point is within the gap of the bound."""
        return self.bound == math.inf or self.objective - self.bound <= self.allowance

    @property
    def settled(self) -> bool:
        """Whether there is a point to report, and nothing left to search for."""
        return bool(self.bounds) and self.proved and bool(self.ranked())

    def last_at(self, candidate: Candidate) -> Start:
        return next((start for start in reversed(self.starts) if start.candidate is candidate), self.starts[-1])


Search = Callable[[Keeper], Iterator[Proposal]]
"""Proposes points, each of which is judged before the search goes on. It reads the keeper, and changes nothing."""
