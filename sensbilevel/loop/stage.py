"""A stage: one method, search or engine, as the loop runs it."""

from collections.abc import Callable

from sensbilevel.loop.findings import Findings
from sensbilevel.loop.pool import Pool

GRACE = 0.4  # The seconds for verifying what a stage had reached when the solve was cut short.
LONG_GRACE = 1.0  # It gets so many if that would be the first verified point.

# The names of the stages that other layers refer to
METHOD = "method"
POLISH = "polish"
PROOF = "proof"
CASE_GENERATION = "case generation"


class Stage:
    """It reads the pool, and yields `findings`. The loop acts on each before the stage goes on.

    So after `yield Proposal(x, y)`, the pool already has that point if it was verified and better. A stage does not
    ask whether it suits the problem: the plan decides that.

    Attributes:
        name: what `result.stages`, `result.stage` and `skip=` call it.
        method: what `result.method` says if this stage solved the problem; empty for one that only assists.
        parts: the names of steps within it that have rows of their own in `result.stages`.
        proves: whether it is a proof. A time limit within one leaves a verified point a success.
        locks_itself: whether it takes the lock on the numerics by itself, since it may wait for workers that need it.
    """

    name: str
    method = ""
    parts: tuple[str, ...] = ()
    proves = False
    locks_itself = False

    def run(self, pool: Pool) -> Findings:
        """Do the work. If a share of the time ends it, a later step of the plan may call this again."""
        raise NotImplementedError

    def salvage(self, pool: Pool) -> Findings:
        """Yield what `run` had reached and not yet yielded when the solve was cut short. As a rule that is nothing."""
        yield from ()


class Search(Stage):
    """A stage that is one generator function of the pool, and keeps no state."""

    def __init__(self, name: str, function: Callable[[Pool], Findings], method: str = "") -> None:
        self.name = name
        self.method = method
        self._function = function

    def run(self, pool: Pool) -> Findings:
        return self._function(pool)
