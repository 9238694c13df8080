"""What a stage can tell the loop. A stage changes nothing itself: it yields these, and the loop acts on each at once.

The commonest are a `Proposal` and a `Start` (in `points`), a `Bound` (in `bounds`) and a `Subsolve` (in `plans`).
Where a docstring says that the loop answers, the answer is the value of the `yield` expression.
"""

from collections.abc import Generator
from typing import Any, NamedTuple, TypeVar

from sensbilevel.loop.bounds import Bound
from sensbilevel.loop.points import Candidate, Proposal
from sensbilevel.methods.base import Outcome

Value = TypeVar("Value")

Finds = Generator[Any, Any, Value]
"""A part of a stage: it yields findings, and returns a value to the caller of its `yield from`."""

Findings = Generator[Any, Any, None]
"""A stage, or a part of one that returns nothing."""


class EndOfRun(NamedTuple):
    """A point at which a run ended. The loop answers with the judged `Candidate`, whether it is good or not.

    The point enters the ranking only once a `Start` ends at it.
    """

    point: Proposal
    stage: str
    outcome: Outcome


class Provisional(NamedTuple):
    """The end of a run that is about to be polished. If it is verified, it is ranked until its start has finished.

    So a solve that is cut short in the polish still has the method's point.
    """

    point: Proposal
    stage: str
    outcome: Outcome


class NearMiss(NamedTuple):
    """A point that may fail by this much, in scaled units. The closest is reported if no point is verified."""

    point: Proposal
    excess: float


class Undecided(NamedTuple):
    """An engine or a stage gave up. To find no point is then a failure of the solve, and no sign of infeasibility."""

    cause: str = "at some x the follower's reply could not be determined"


class RunningBound(NamedTuple):
    """The bound of a run that is still going on. It counts only if the solve is cut short before the next one."""

    bound: Bound


class Infimum(NamedTuple):
    """The leader's objective tends to this value along verified points, and jumps before it gets there."""

    value: float


class FinerUnit(NamedTuple):
    """From now on, values of the leader's objective are to be told apart as finely as in this unit."""

    unit: float


class RunsOff(NamedTuple):
    """The step to the best point has reached the horizon, so the objective seems to have no bound."""


class FarOptimum(NamedTuple):
    """The points that seemed to run off were only on their way to an optimum that is far away."""


class GlobalCheck(NamedTuple):
    """A request to solve the follower globally at this point. The loop answers with its new `Certificate`."""

    candidate: Candidate


class Obstacle(NamedTuple):
    """What stands in the way of a proof, in words and with the remedy.

    It is empty if a proof has begun and nothing is known to, and None if an open gap needs no explanation.
    """

    cause: str | None


class Work(NamedTuple):
    """The stage has done so much more work, in nodes of a small tree or in small warm LPs.

    Where stages take turns, the loop may leave the stage here and go on with it later. So the pool may have changed
    when the `yield` returns, and it must not stand within a deadline or a lock of the stage's own.
    """

    nodes: float


class Spent(NamedTuple):
    """So many of the stage's seconds went to one of its `parts`."""

    part: str
    seconds: float


class Spared(NamedTuple):
    """One of the stage's `parts` was not run, for this reason."""

    part: str
    reason: str
