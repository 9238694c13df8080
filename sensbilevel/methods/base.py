"""The plug-in interface: a problem, options and a start go in; a point and its history come out."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from sensbilevel.model.problem import BilevelProblem
from sensbilevel.numerics.arrays import Array
from sensbilevel.status import Status


@dataclass(frozen=True)
class Outcome:
    """Where one run of a method ended, in the user's units.

    Attributes:
        x, y: the point.
        status, message: the method's own view of how it ended. Verification overrules it.
        iterations, evaluations: the work that it took.
        history: one mapping of column to number for each iteration.
        details: whatever else the method reports, as numbers, booleans, strings, None or lists of them.
    """

    x: Array
    y: Array
    status: Status = Status.CONVERGED
    message: str = ""
    iterations: int = 0
    evaluations: int = 0
    history: Sequence[Mapping[str, Any]] = ()
    details: Mapping[str, Any] = field(default_factory=dict)


class Policy(NamedTuple):
    """How much the caller asks of one run. The default is the published method, left to itself.

    Attributes:
        first_try: what `Monitor.first_try` answers.
        kink_patience: rejected trial points at a kink, after which a polish is to take over.
        least_penalty: the penalty to begin with at least, as a share of the largest.
        follows_gains: whether the run goes on while F falls, and no longer, since no polish may come to finish it.
    """

    first_try: bool | None = None
    kink_patience: float = math.inf
    least_penalty: float = 0.0
    follows_gains: bool = False


class Monitor(Protocol):
    """The driver's hold on a running method. Its calls may raise to end the run; let that pass through."""

    def check(self) -> None:
        """Call once per iteration, so that a time limit can end the run."""

    def visit(self, x: Array, y: Array, evaluations: int, settled: bool = False) -> None:
        """Report the iterate (x, y), so that a run that enters a known basin ends early. This is optional.

        `evaluations` counts those of the run so far, and `settled` marks the end of an outer iteration.
        """

    def first_try(self) -> bool | None:
        """Return whether this run may cut corners, as by leaving a kink to the polish. It need not be asked.

        If a run that was told yes leads to no local minimum, the start is run again and the answer is no.
        Without a polish the answer is None.
        """

    def policy(self) -> Policy:
        """For the built-in methods: `first_try` in more detail."""


Runner = Callable[[Array, Array, Monitor], Outcome | Sequence[Outcome]]


@dataclass(frozen=True)
class Method:
    """A solution method, which `solve` and `compare` run from each start.

    Attributes:
        name: what results call it.
        prepare: `prepare(problem, options)` does the set-up, once per solve and worker, and returns
            `run(x0, y0, monitor)`. That returns an `Outcome`, or several for verification to choose among. It must not
            depend on earlier runs.
        options: a dataclass whose fields all have defaults, or None.
        accepts: the problem classes that it can take.
    """

    name: str
    prepare: Callable[[Any, Any], Runner]
    options: type | None = None
    accepts: tuple[type, ...] = (BilevelProblem,)
