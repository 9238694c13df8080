"""The costly steps of a start: the method, the polish and verification.

Each is a pure function of its arguments, so a worker can compute it ahead and hand over a memo. The driver then
makes every decision in the order of the starts, and the result does not depend on the number of workers.
"""

from collections import deque
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from sensbilevel.certify.certificate import Certificate
from sensbilevel.certify.verification import certify
from sensbilevel.driver.basins import Basins
from sensbilevel.errors import OptionError
from sensbilevel.follower.workspace import workspace
from sensbilevel.improve.polish import Landing, Polisher
from sensbilevel.methods.base import Method, Outcome, Runner
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import POLISHED_TOLERANCE, TOLERANCE
from sensbilevel.runtime import clock
from sensbilevel.status import Status

Value = TypeVar("Value")


@dataclass(frozen=True)
class Job:
    """What every start of a solve shares."""

    problem: Problem
    method: Method
    options: Any
    polish: bool


@dataclass
class Trail:
    """A run's visits as (mark, evaluations, settled), and its outcomes unless it stopped in a known basin."""

    visits: list[tuple[Array, int, bool]] = field(default_factory=list)
    outcomes: Sequence[Outcome] = ()
    hasty: bool = False
    basin: int | None = None  # where it stopped
    marks: Array | None = None  # of the basins that it knew
    seen: list[tuple[float, Array, Array]] = field(default_factory=list)  # its best visit that suits the leader


class _KnownBasin(clock.Halt):
    pass


class _Recorder:
    """The monitor that a running method sees."""

    check = staticmethod(clock.check)

    def __init__(self, basins: Basins[Any], recent: deque[tuple[Array, Array]], first: bool | None) -> None:
        self.trail, self._basins, self._recent, self._first = Trail(marks=basins.marks), basins, recent, first

    def visit(self, x: Array, y: Array, evaluations: int, settled: bool = False) -> None:
        mark = self._basins.mark(x, y)
        self._recent.append((x, y))
        if self._basins.suits_leader(x, y) and all(mark[-1] < value for value, _, _ in self.trail.seen):
            self.trail.seen = [(mark[-1], x, y)]
        self.trail.visits.append((mark, evaluations, settled))
        self.trail.basin = self._basins.find(mark, self.trail.visits[0][0])
        if self.trail.basin is not None:
            raise _KnownBasin

    def first_try(self) -> bool | None:
        self.trail.hasty = bool(self._first)
        return self._first


class Steps:
    """Points are in the user's units."""

    def __init__(self, job: Job) -> None:
        self.job, self.space = job, workspace(job.problem)
        self.memo: dict[Hashable, Any] = {}
        self.recent: deque[tuple[Array, Array]] = deque(maxlen=30)

    @cached_property
    def _runner(self) -> Runner:
        return self.job.method.prepare(self.job.problem, self.job.options)

    def _once(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        if key not in self.memo:
            clock.check()
            self.memo[key] = compute()
        return self.memo[key]

    def run(self, index: int, x0: Array, y0: Array, basins: Basins[Any], second: bool = False) -> Trail:
        """The method's trail, up to the first visit to one of `basins`."""
        key = "run", index, second
        trail = self.memo.pop(key, None)
        if trail is not None and not np.array_equal(trail.marks, basins.marks):
            for count, (mark, _, _) in enumerate(trail.visits, 1):
                if (basin := basins.find(mark, trail.visits[0][0])) is not None:
                    trail = Trail(trail.visits[:count], hasty=trail.hasty, basin=basin)
                    break
            else:
                trail = trail if trail.outcomes else None  # the worker stopped in a basin that is not known here
        return self._once(key, lambda: trail or self._run(x0, y0, basins, second))

    def has_run(self, index: int) -> bool:
        return ("run", index, False) in self.memo

    def forget(self, index: int) -> None:
        for second in (False, True):
            self.memo.pop(("run", index, second), None)

    def _run(self, x0: Array, y0: Array, basins: Basins[Any], second: bool) -> Trail:
        recorder = _Recorder(basins, self.recent, not second if self.job.polish else None)
        self.recent.append((x0, y0))
        try:
            found = self._runner(x0.copy(), y0.copy(), recorder)
        except _KnownBasin:
            return recorder.trail
        except (ArithmeticError, RuntimeError, np.linalg.LinAlgError) as error:
            clock.check()  # CasADi turns a Ctrl-C into a RuntimeError
            found = self.lost(x0, f"The method raised {type(error).__name__}: {str(error).strip()[-300:]}")
        outcomes = found if isinstance(found, Sequence) and found else [found]
        recorder.trail.outcomes = [self._checked(outcome) for outcome in outcomes]
        return recorder.trail

    def lost(self, x0: Array, message: str) -> Outcome:
        return Outcome(x0, np.full(self.job.problem.m, np.nan), Status.FAILED, message)

    def _checked(self, outcome: Any) -> Outcome:
        problem = self.job.problem
        if isinstance(outcome, Outcome):
            x, y = (np.array(part, dtype=float).ravel() for part in (outcome.x, outcome.y))
            if (x.size, y.size) == (problem.n, problem.m):
                return replace(outcome, x=x, y=y, status=Status(outcome.status))
        raise OptionError(
            f"The method {self.job.method.name!r} must return an Outcome, or a list of them, "
            f"with {problem.n} entries in x and {problem.m} in y."
        )

    def enter(self, x: Array, y: Array, replies: Sequence[Array] = ()) -> Landing | None:
        """The first half of the polish: the minimum on the nearest piece."""
        key = "enter", np.concatenate([x, y, *replies]).tobytes()
        return self._once(key, lambda: self._polisher(replies).enter(*self.space.scaled.from_user(x, y)))

    def descend(self, landing: Landing, replies: Sequence[Array] = ()) -> Landing:
        key = "descend", landing.sides.tobytes(), np.concatenate([landing.solution.v, *replies]).tobytes()
        return self._once(key, lambda: self._polisher(replies).descend(landing))

    def _polisher(self, replies: Sequence[Array]) -> Polisher:
        return Polisher(self.space, replies=[reply / self.space.scaled.units.y for reply in replies])

    def certify(self, x: Array, y: Array) -> Certificate:
        tolerance = POLISHED_TOLERANCE if self.job.polish else TOLERANCE
        key = "certify", np.concatenate([x, y]).tobytes()
        return self._once(key, lambda: certify(self.job.problem, x, y, tolerance, search=False))
