"""How the loop tells the outside of its progress."""

from sensbilevel.loop.plans import Step
from sensbilevel.loop.points import Start
from sensbilevel.loop.pool import Pool


class Observer:
    """This one ignores everything, as in a nested solve. A call may raise, which ends the solve."""

    def skipped(self, step: Step, reason: str, pool: Pool) -> None:
        """The step's turn came, and it did not run."""

    def began(self, step: Step) -> None:
        """The step is about to run. A watcher begins while another step is running."""

    def ended(self, step: Step, note: str, pool: Pool) -> None:
        """The step has ended. The note says why, unless it simply came to its end."""

    def spent(self, part: str, seconds: float) -> None:
        """So many seconds of the running step went to one of its parts."""

    def spared(self, part: str, reason: str) -> None:
        """One of the parts of the running step was not run."""

    def finished_start(self, start: Start, pool: Pool) -> None:
        """A start has ended, and the pool has it."""

    def changed(self, pool: Pool) -> None:
        """The best point or a bound may be new."""
