"""Take the starts in order, each through method, polish and verification, and rank what they find."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from sensbilevel.certify.certificate import Certificate
from sensbilevel.driver.basins import Basins
from sensbilevel.driver.steps import Steps
from sensbilevel.improve.polish import Landing
from sensbilevel.methods.base import Outcome
from sensbilevel.numerics.arrays import Array, longest
from sensbilevel.status import Status

RETRIES = 3  # polishes of one point, each told of the better reply that refuted the last
UNCONVERGED = 2
_FAILURES = (Status.REJECTED, Status.INFEASIBLE, Status.ITERATION_LIMIT, Status.UNBOUNDED, Status.FAILED)


@dataclass(eq=False)
class Candidate:
    """A point with its verdict, and the outcome of the method that first led to it."""

    x: Array
    y: Array
    certificate: Certificate
    status: Status
    outcome: Outcome
    value: float  # F in scaled units
    landing: Landing | None = None
    mark: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def rank(self) -> tuple[float, ...]:
        certificate = self.certificate
        if certificate.feasible:
            return (0 if self.status == Status.UNBOUNDED else 1 if self.status.success else 2), self.value
        flaw = certificate.leader_violation + certificate.follower_violation + np.nan_to_num(certificate.follower_gap)
        return 3 + _FAILURES.index(self.status), flaw if flaw == flaw else math.inf


@dataclass
class Start:
    """What became of one start."""

    index: int
    x0: Array
    candidate: Candidate
    iterations: int
    evaluations: int
    joined: bool = False
    seen: Sequence[tuple[float, Array, Array]] = ()


class Campaign:
    """The state of one solve. A basin's owner is None in a worker that was only told where the basin is."""

    def __init__(self, steps: Steps) -> None:
        self.steps, self.job, self.scaled = steps, steps.job, steps.space.scaled
        self.basins: Basins[Candidate | None] = Basins(self.scaled)
        self.candidates: list[Candidate] = []
        self.starts: list[Start] = []

    def take(self, index: int, x0: Array, y0: Array) -> None:
        basins, iterations, evaluations = self.basins, 0, 0
        tries: list[tuple[Candidate, bool]] = []
        seen = []
        for second in (False, True):
            trail = self.steps.run(index, x0, y0, basins, second)
            if trail.outcomes:
                seen += trail.seen + [
                    (self._value(one.x, one.y), one.x, one.y) for one in trail.outcomes if one.status.success
                ]
                iterations += sum(outcome.iterations for outcome in trail.outcomes)
                evaluations += sum(outcome.evaluations for outcome in trail.outcomes)
                if trail.hasty and self._polish_loses_ground(trail.outcomes[0]):
                    continue
                best = self._best_of(trail.outcomes)
            else:
                best = basins.owners[trail.basin or 0]
                iterations += 1 + sum(settled for _, _, settled in trail.visits[:-1])
                evaluations += trail.visits[-1][1]
            for mark, _, settled in trail.visits:
                if settled:
                    basins.add(mark, best)
            tries += [(best, not trail.outcomes)] if best else []
            if not trail.hasty or best is None:
                break
            # A weak penalty draws the method away from its start, whose own piece may hold a better point.
            if not best.certificate.feasible or (
                index == 0 and trail.visits and trail.visits[0][0][-1] < best.value - 1e-6
            ):
                direct = self._from_the_start(x0, y0, best)
                tries += [(direct, False)] if direct else []
            if any(candidate.landing or candidate.status == Status.CONVERGED for candidate, _ in tries):
                break
        if tries:
            best, joined = min(tries, key=lambda entry: entry[0].rank)
            self.starts.append(Start(index, x0, best, iterations, evaluations, joined, seen))

    def _best_of(self, outcomes: Sequence[Outcome]) -> Candidate | None:
        """Of outcomes that the method itself does not vouch for, only the first few are worth a polish."""
        doubtful = [outcome for outcome in outcomes if outcome.status != Status.CONVERGED]
        kept = [outcome for outcome in outcomes if outcome.status == Status.CONVERGED] + doubtful[:UNCONVERGED]
        found = [one for outcome in kept if (one := self._conclude(outcome)) is not None]
        return min(found, key=lambda candidate: candidate.rank, default=None)

    def _from_the_start(self, x0: Array, y0: Array, rival: Candidate) -> Candidate | None:
        landing = self.steps.enter(x0, y0) if self.steps.space.follower.light else None
        if landing is None or (rival.certificate.feasible and landing.value >= rival.value - 1e-7):
            return None
        return self._conclude(replace(rival.outcome, x=x0, y=y0, status=Status.STALLED))

    def _polish_loses_ground(self, outcome: Outcome) -> bool:
        """Whether the polish gives up what a stalled, nearly feasible point had gained."""
        if outcome.status != Status.STALLED or not self.steps.space.follower.light:
            return False
        scaled, follower = self.scaled, self.steps.space.follower
        x, y = scaled.from_user(outcome.x, outcome.y)
        landing = self.steps.enter(outcome.x, outcome.y)
        if landing is None or landing.solution.status == "failed":
            return True
        value, outside = scaled.leader_values(x, y)
        violation = max(outside.max(initial=0), follower.violation(scaled.parameter(x, y), y))
        return landing.value > value + 10 * violation + 1e-4

    def lose(self, index: int, x0: Array, message: str) -> None:
        outcome = self.steps.lost(x0, message)
        self.starts.append(Start(index, x0, self._judge(outcome.x, outcome.y, outcome), 0, 0))

    def _conclude(self, outcome: Outcome) -> Candidate | None:
        x, y = outcome.x, outcome.y
        mark = self.basins.mark(x, y)
        if not (self.job.polish and np.isfinite(mark).all()) or outcome.status == Status.UNBOUNDED:
            return self._judge(x, y, outcome)
        if (known := self.basins.find(mark)) is not None:
            return self.basins.owners[known]
        # For a large or dense follower the polish costs more than the method, and a stationary point does not need it.
        marks = [mark]
        candidate: Candidate | None
        if not self.steps.space.follower.light and self.steps.certify(x, y).stationarity != "none":
            candidate = self._judge(x, y, outcome)
        elif (landing := self.steps.enter(x, y)) is None:
            candidate = self._unpolished(x, y, outcome)
        else:
            marks.append(self.basins.mark(*self.scaled.to_user(landing.x, landing.y)))
            known = self.basins.find(marks[-1])
            candidate = None if known is None else self.basins.owners[known]
            lost_ground = landing.value > self._value(x, y) + 1e-4 and self._is_feasible(x, y)
            as_good = candidate is None or candidate.rank <= (1, landing.value + 1e-7)
            if known is None or lost_ground or not as_good:
                candidate = self.polished(x, y, outcome, self.steps.descend(landing))
                marks = [*marks[: 1 if lost_ground else 2], candidate.mark]
        for mark in marks:
            self.basins.add(mark, candidate)
        return candidate

    def polished(self, x: Array, y: Array, outcome: Outcome, landing: Landing | None) -> Candidate:
        """The verdict on the polished point or, where that is no better, on (x, y) itself."""
        replies: list[Array] = []
        polished = None
        while landing is not None and polished is None:
            point = self.scaled.to_user(landing.x, landing.y)
            polished = self._same(*point, landing.value)
            if polished is None:
                certificate = self.steps.certify(*point)
                if certificate.feasible:
                    polished = self._judge(*point, outcome, landing)
                elif certificate.better_reply is None or len(replies) == RETRIES - 1:
                    break
                else:
                    replies.append(certificate.better_reply)
                    landing = self.steps.enter(x, y, replies)
                    landing = landing and self.steps.descend(landing, replies)
        if polished is None:
            return self._unpolished(x, y, outcome)
        if self._value(x, y) < polished.value - 1e-4 and self._is_feasible(x, y):
            return self._judge(x, y, replace(outcome, status=Status.STALLED))
        if replies:  # the polish may avoid a well that is too steep for it, although the leader is better off there
            refuted = self._unpolished(x, y, outcome)
            if refuted.status.success and refuted.value < polished.value - 1e-4:
                return refuted
        return polished

    def _unpolished(self, x: Array, y: Array, outcome: Outcome) -> Candidate:
        """The verdict on (x, y) or, if a better reply refutes it and suits the leader's constraints, on that."""
        certificate = self.steps.certify(x, y)
        reply, at_a_pole = certificate.better_reply, not certificate.follower_gap < 1e6 * self.scaled.units.f
        if reply is not None and not (self.scaled.is_qvi or at_a_pole) and self._is_feasible(x, reply):
            return self._judge(x, reply, replace(outcome, status=Status.STALLED))
        return self._judge(x, y, outcome)

    def _is_feasible(self, x: Array, y: Array) -> bool:
        scaled, point = self.scaled, self.scaled.from_user(x, y)
        violation = self.steps.space.follower.violation(scaled.parameter(*point), point[1])
        return scaled.leader_values(*point)[1].max(initial=violation) <= 1e-8 and self.steps.certify(x, y).feasible

    def _value(self, x: Array, y: Array) -> float:
        return self.scaled.leader_values(x / self.scaled.units.x, y / self.scaled.units.y)[0]

    def _same(self, x: Array, y: Array, value: float) -> Candidate | None:
        """The verified candidate at this point, if there is one."""
        mark, slack = self.basins.mark(x, y), 1e-7 if self.job.polish else 1e-4
        close = (known for known in self.candidates if known.status.success and abs(known.value - value) <= slack)
        return next((known for known in close if longest((known.mark - mark)[:-1]) <= 1), None)

    def _judge(self, x: Array, y: Array, outcome: Outcome, landing: Landing | None = None) -> Candidate:
        certificate, claimed = self.steps.certify(x, y), outcome.status
        if landing is not None:
            claimed = Status.UNBOUNDED if landing.solution.status == "unbounded" else Status.CONVERGED
        if certificate.feasible:
            status = Status.STALLED if certificate.stationarity == "none" else Status.CONVERGED
            status = status if claimed.success or claimed == Status.INFEASIBLE else claimed
        elif certificate.follower_gap == math.inf and not self.scaled.is_qvi:
            status = Status.UNBOUNDED
        elif claimed == Status.UNBOUNDED and np.isfinite(y).all():
            status = Status.REJECTED
        else:
            status = claimed if claimed in _FAILURES else Status.REJECTED
        candidate = Candidate(x, y, certificate, status, outcome, self._value(x, y), landing, self.basins.mark(x, y))
        if status.success and (known := self._same(x, y, candidate.value)) is not None:
            return known
        self.candidates.append(candidate)
        return candidate

    def ranked(self) -> list[Candidate]:
        """The candidates that some start ended at, best first."""
        reached = {id(start.candidate) for start in self.starts}
        return sorted((one for one in self.candidates if id(one) in reached), key=lambda candidate: candidate.rank)

    def salvage(self, index: int, x0: Array, points: Sequence[tuple[Array, Array]]) -> None:
        """Verify the best of the points that a start had reached when it was cut short."""
        best = self.ranked()[:1]
        ceiling = best[0].value if best and best[0].certificate.feasible else math.inf
        for x, y in sorted(points, key=lambda point: self._value(*point)):
            if self._value(x, y) < ceiling and self._is_feasible(x, y):
                self.starts.append(Start(index, x0, self._judge(x, y, Outcome(x, y, Status.STALLED)), 0, 0))
                return
