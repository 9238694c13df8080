"""Run the method from one start, under a monitor that ends the run in a known basin."""

from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from sensbilevel.driver.starts.basins import Basins
from sensbilevel.errors import OptionError
from sensbilevel.methods.base import Method, Outcome, Policy, Runner
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.runtime import clock
from sensbilevel.status import Status

# A first try leaves kinks and doubts to the polish. A weak penalty lets F drag every start to the same infeasible
# point, so a second try holds on to its own.
FIRST_TRY = Policy(first_try=True, kink_patience=2)
SECOND_TRY = Policy(first_try=False, kink_patience=20, least_penalty=0.01)
ONLY_TRY = Policy()
RECENT = 30  # iterates that are kept for a run that is cut short
QUOTED = 300  # characters of a method's error


@dataclass(frozen=True)
class Job:
    """What every start of a solve shares."""

    problem: Problem
    method: Method
    options: Any
    polish: bool


@dataclass
class Trajectory:
    """A run's visits as (mark, evaluations, settled), and its outcomes unless it stopped in a known basin."""

    visits: list[tuple[Array, int, bool]] = field(default_factory=list)
    outcomes: Sequence[Outcome] = ()
    provisional: bool = False  # whether the method was told that it is a first try
    basin: int | None = None  # where it stopped
    marks: Array | None = None  # of the basins that it knew
    best: list[tuple[float, Array, Array]] = field(default_factory=list)  # its best visit that suits the leader

    def replayed(self, basins: Basins[Any]) -> "Trajectory | None":
        """What a worker's run would have been, had it known these basins; None if it stopped too soon to tell."""
        if np.array_equal(self.marks, basins.marks):  # type: ignore[arg-type]
            return self
        for count, (mark, _, _) in enumerate(self.visits, 1):
            if (basin := basins.find(mark, self.visits[0][0])) is not None:
                return Trajectory(self.visits[:count], provisional=self.provisional, basin=basin)
        return self if self.outcomes else None


class _KnownBasin(clock.Halt):
    pass


class _Monitor:
    check = staticmethod(clock.check)

    def __init__(self, basins: Basins[Any], recent: deque[tuple[Array, Array]], policy: Policy) -> None:
        self.trajectory, self._basins, self._recent, self._policy = (
            Trajectory(marks=basins.marks),
            basins,
            recent,
            policy,
        )

    def visit(self, x: Array, y: Array, evaluations: int, settled: bool = False) -> None:
        trajectory, (mark, suits_leader) = self.trajectory, self._basins.mark(x, y)
        self._recent.append((x, y))
        if suits_leader and all(mark[-1] < value for value, _, _ in trajectory.best):
            trajectory.best = [(mark[-1], x, y)]
        trajectory.visits.append((mark, evaluations, settled))
        trajectory.basin = self._basins.find(mark, trajectory.visits[0][0])
        if trajectory.basin is not None:
            raise _KnownBasin

    def policy(self) -> Policy:
        self.trajectory.provisional = bool(self._policy.first_try)
        return self._policy

    def first_try(self) -> bool | None:
        return self.policy().first_try


class Runs:
    """A run is a pure function of its start and its policy. Points are in the user's units."""

    def __init__(self, job: Job) -> None:
        self.job = job
        self.recent: deque[tuple[Array, Array]] = deque(maxlen=RECENT)

    @cached_property
    def _runner(self) -> Runner:
        return self.job.method.prepare(self.job.problem, self.job.options)

    def __call__(self, x0: Array, y0: Array, basins: Basins[Any], policy: Policy) -> Trajectory:
        monitor = _Monitor(basins, self.recent, policy)
        self.recent.append((x0, y0))
        try:
            found = self._runner(x0.copy(), y0.copy(), monitor)
        except _KnownBasin:
            return monitor.trajectory
        except (ArithmeticError, RuntimeError, np.linalg.LinAlgError) as error:
            clock.check()  # CasADi turns a Ctrl-C into a RuntimeError
            found = self.lost(x0, f"The method raised {type(error).__name__}: {str(error).strip()[-QUOTED:]}")
        outcomes = found if isinstance(found, Sequence) and found else [found]
        monitor.trajectory.outcomes = [self._checked(outcome) for outcome in outcomes]
        return monitor.trajectory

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
