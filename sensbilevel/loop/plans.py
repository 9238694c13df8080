"""What a plan is made of. The plans themselves are in the folder `plan`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from sensbilevel.analysis.structure import Structure
from sensbilevel.loop.pool import Pool
from sensbilevel.loop.settings import Settings
from sensbilevel.loop.stage import Stage
from sensbilevel.loop.verifier import Scrutiny
from sensbilevel.numerics.arrays import Array
from sensbilevel.reformulations.base import Reformulation


class Rule(NamedTuple):
    """A reason not to run a stage, in words for `result.stages`, and the test of whether it holds."""

    reason: str
    holds: Callable[[Pool], bool]


@dataclass(frozen=True, eq=False)
class Step:
    """A stage at its place in a plan.

    Attributes:
        unless: it is skipped if one of these holds when its turn comes. They are tested in order.
        until: it is skipped if this holds, and it is ended as soon as a finding makes this hold.
        weight: where stages take turns, the factor on the length of its own.
    """

    stage: Stage
    unless: Sequence[Rule] = ()
    until: Rule | None = None
    weight: float = 1.0


class Phase(NamedTuple):
    """Steps in order. With a `share` below 1, they end once they have had that much of the time that is left.

    With a finite `first_turn` they take turns, in rounds, until all have finished. In the first round each stage may
    do that much `Work`, and in each later one more. The order of the work is then the same under any time limit.
    """

    steps: Sequence[Step]
    share: float = 1.0
    first_turn: float = math.inf


@dataclass(frozen=True)
class Plan:
    """How one problem is to be solved.

    A stage may stand in several steps. It is run again only if a share of the time ended it before it had finished.

    Attributes:
        watchers: steps that run after each new best point, whichever stage found it.
        weakness: why the gap may stay open when no stage names an obstacle, with the remedy.
        seeks_stationarity: whether only a stationary point counts as converged. If not, a proved one does too.
        scrutinies: the tests that a point must pass besides those of the two levels.
    """

    structure: Structure
    settings: Settings
    phases: Sequence[Phase]
    watchers: Sequence[Step] = ()
    weakness: str = ""
    seeks_stationarity: bool = True
    scrutinies: Sequence[Scrutiny] = ()

    @property
    def steps(self) -> list[Step]:
        """All steps in order, with the watchers last."""
        return [*(step for phase in self.phases for step in phase.steps), *self.watchers]

    @property
    def left_out(self) -> list[str]:
        """The names of its stages, and of their parts, that the settings leave out."""
        names = (name for step in self.steps for name in (step.stage.name, *step.stage.parts))
        return [name for name in dict.fromkeys(names) if name in self.settings.skip]


Planner = Callable[[Structure, Settings], Plan]


class Subsolve(NamedTuple):
    """A request to solve a reformulation of the problem, in a loop of its own. The loop answers with that `Pool`.

    The loop takes the bound if the reformulation's relation allows it. It takes no point: the stage recovers those
    that it wants, and proposes them. A solve with no starts of its own reports the iterations of its nested ones.

    Attributes:
        planner, settings: give the plan for the reformulated problem.
        start: a point of the original problem.
        share: of the time that is left. If a share below 1 runs out, the answer has what was found by then.
    """

    reformulation: Reformulation
    planner: Planner
    settings: Settings
    start: tuple[Array, Array]
    share: float = 1.0
