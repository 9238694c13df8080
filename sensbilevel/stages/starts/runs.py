"""Run the method from one start, under a monitor that ends the run in a known basin."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sensbilevel.errors import OptionError
from sensbilevel.loop.points import PassedPoint
from sensbilevel.methods.base import Method, Outcome, Policy, Runner
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.runtime import clock
from sensbilevel.stages.starts.basins import Basins
from sensbilevel.status import Status

FIRST_TRY = Policy(first_try=True, kink_patience=2)
"""It leaves kinks and doubts to the polish."""

SECOND_TRY = Policy(first_try=False, kink_patience=20, least_penalty=0.01)
"""A weak penalty lets F drag every start to the same infeasible point, so this one holds on to its own start."""

ONLY_TRY = Policy()
"""The published method, when no polish follows."""

RECENT_ITERATES = 30  # So many are kept, for the case that a run is cut short.
TREND = 8  # So many evaluations show whether a run is on its way to a target.
QUOTED_CHARACTERS = 300  # So much of the end of a method's error goes into the message.


class Visit(NamedTuple):
    """An iterate that a run reported: its mark, the evaluations so far, and whether it ended an outer iteration."""

    mark: Array
    evaluations: int
    settled: bool


@dataclass
class Trajectory:
    """The course of one run.

    Attributes:
        outcomes: where it ended. There is none if it stopped in a known basin, or missed its target.
        basin: the index of that basin.
        provisional: whether the method asked, and was told, that it is a first try.
        known_marks: those of the basins that it knew of.
        best: its best iterate at which the leader's rows held.
    """

    visits: list[Visit] = field(default_factory=list)
    outcomes: Sequence[Outcome] = ()
    basin: int | None = None
    provisional: bool = False
    known_marks: Array | None = None
    best: PassedPoint | None = None

    @property
    def iterations(self) -> int:
        """The outer iterations that it took."""
        if self.outcomes:
            return sum(outcome.iterations for outcome in self.outcomes)
        return 1 + sum(visit.settled for visit in self.visits[:-1])

    @property
    def evaluations(self) -> int:
        """The evaluations that it took."""
        if self.outcomes:
            return sum(outcome.evaluations for outcome in self.outcomes)
        return self.visits[-1].evaluations

    def replayed(self, basins: Basins[Any]) -> "Trajectory | None":
        """Return what a worker's run would have been, had it known these basins; None if it stopped too soon."""
        if self.known_marks is not None and np.array_equal(self.known_marks, basins.marks):
            return self
        for count, visit in enumerate(self.visits, 1):
            basin = basins.find(visit.mark, self.visits[0].mark)
            if basin is not None:
                return Trajectory(self.visits[:count], basin=basin, provisional=self.provisional)
        return self if self.outcomes else None


class _NothingNew(clock.Halt):
    """The run has entered the basin of an earlier one, or has missed its target."""


class _Monitor:
    """The `Monitor` of one run. It records the trajectory."""

    check = staticmethod(clock.check)

    def __init__(
        self, basins: Basins[Any], note: Callable[[Array, Array, bool], None], policy: Policy, target: float
    ) -> None:
        self.trajectory = Trajectory(known_marks=basins.marks)
        self._basins = basins
        self._note = note
        self._policy = policy
        self._target = target

    def visit(self, x: Array, y: Array, evaluations: int, settled: bool = False) -> None:
        trajectory = self.trajectory
        mark, suits_leader = self._basins.mark(x, y)
        value = mark[-1]
        self._note(x, y, suits_leader)
        if suits_leader and (trajectory.best is None or value < trajectory.best.value):
            trajectory.best = PassedPoint(value, x, y)
        trajectory.visits.append(Visit(mark, evaluations, settled))
        trajectory.basin = self._basins.find(mark, trajectory.visits[0].mark)
        if value < self._target:
            self._target = math.inf
        if trajectory.basin is not None or (self._target < math.inf and self._falls_short()):
            raise _NothingNew

    def _falls_short(self) -> bool:
        """Return whether the last evaluations have gained less than is still missing to the target."""
        *earlier, last = self.trajectory.visits
        before = [visit for visit in earlier if visit.evaluations <= last.evaluations - TREND]
        return bool(before) and before[-1].mark[-1] - last.mark[-1] < last.mark[-1] - self._target

    def policy(self) -> Policy:
        self.trajectory.provisional = bool(self._policy.first_try)
        return self._policy

    def first_try(self) -> bool | None:
        return self.policy().first_try


class Runs:
    """A method, prepared for one problem. A run is a pure function of its start, its policy and the known basins.

    Attributes:
        recent: the last iterates, in the user's units.
        watch: hears of each iterate, and whether the leader's rows hold there. It must not alter the run.
    """

    def __init__(self, problem: Problem, method: Method, options: Any) -> None:
        self.problem = problem
        self.method = method
        self.options = options
        self.recent: deque[tuple[Array, Array]] = deque(maxlen=RECENT_ITERATES)
        self.watch: Callable[[Array, Array, bool], None] | None = None

    @cached_property
    def _runner(self) -> Runner:
        return self.method.prepare(self.problem, self.options)

    def __call__(
        self, x0: Array, y0: Array, basins: Basins[Any], policy: Policy, target: float = math.inf
    ) -> Trajectory:
        """Run the method. It is given up once it seems unable to bring F, in scaled units, below `target`."""
        monitor = _Monitor(basins, self._note, policy, target)
        self.recent.append((x0, y0))
        try:
            found = self._runner(x0.copy(), y0.copy(), monitor)
        except _NothingNew:
            return monitor.trajectory
        except (ArithmeticError, RuntimeError, np.linalg.LinAlgError) as error:
            clock.check()  # CasADi turns a Ctrl-C into a RuntimeError.
            cause = str(error).strip()[-QUOTED_CHARACTERS:]
            found = self.failure(x0, f"The method raised {type(error).__name__}: {cause}")
        outcomes = found if isinstance(found, Sequence) and found else [found]
        monitor.trajectory.outcomes = [self._checked(outcome) for outcome in outcomes]
        return monitor.trajectory

    def _note(self, x: Array, y: Array, suits_leader: bool) -> None:
        self.recent.append((x, y))
        if self.watch is not None:
            self.watch(x, y, suits_leader)

    def failure(self, x0: Array, message: str) -> Outcome:
        """Return the outcome of a run that has left no point."""
        return Outcome(x0, np.full(self.problem.m, np.nan), Status.FAILED, message)

    def _checked(self, outcome: Any) -> Outcome:
        """A third-party method may return anything."""
        problem = self.problem
        if isinstance(outcome, Outcome):
            x = np.array(outcome.x, dtype=float).ravel()
            y = np.array(outcome.y, dtype=float).ravel()
            if x.size == problem.n and y.size == problem.m:
                return replace(outcome, x=x, y=y, status=Status(outcome.status))
        raise OptionError(
            f"The method {self.method.name!r} must return an Outcome, or a list of them, "
            f"with {problem.n} entries in x and {problem.m} in y."
        )
