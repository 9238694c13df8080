"""A continuous, optimistic problem: the starts, with the searches before and after them."""

import math
from contextlib import closing, suppress

from sensbilevel.driver.stages import SEARCHES, UNPOLISHED, opening, run_searches
from sensbilevel.driver.starts.multistart import Multistart, starting_points
from sensbilevel.driver.starts.parallel import taken
from sensbilevel.driver.starts.runs import Job, Runs
from sensbilevel.driver.strategies.base import GRACE, Settings, Stopped, Strategy
from sensbilevel.improve.keeper import Search
from sensbilevel.methods.base import Outcome
from sensbilevel.numerics.arrays import Array
from sensbilevel.runtime import clock
from sensbilevel.runtime.threads import numerics
from sensbilevel.status import Status


class Continuous(Strategy):
    def __init__(
        self, job: Job, settings: Settings, x0: Array, y0: Array, searches: dict[str, Search] = SEARCHES
    ) -> None:
        self._state, self._count = Multistart(Runs(job)), 0
        super().__init__(job, settings, self._state.keeper, x0, y0)
        self._starts = starting_points(self.keeper.scaled, x0, y0, settings.multistart, settings.seed)
        self._searches = searches if job.polish else UNPOLISHED

    def search(self) -> None:
        keeper, settings = self.keeper, self.settings
        with numerics():
            run_searches(keeper, opening(timed=clock.remaining() < math.inf) if settings.free else {})
        starts = [] if settings.free and keeper.settled else self._starts
        with closing(taken(self._state, starts, settings.workers, settings.executor, self._count)) as finished:
            for start in finished:
                self._count += 1
                settings.report(self._count)
                keeper.changed()
                if settings.listener is not None and settings.listener(start):
                    raise Stopped
                if settings.free and keeper.settled:
                    break
        with numerics():
            run_searches(keeper, self._searches)
        self.finished = True

    def save_the_rest(self) -> None:
        """Take the starts that workers finished out of turn, and verify the best that the unfinished one reached."""
        state, starts = self._state, self._starts
        keeper, current = state.keeper, len(state.keeper.starts)
        with suppress(clock.TimeUp, KeyboardInterrupt), numerics():
            for index in filter(state.has_run, range(current, len(starts))):
                with suppress(clock.TimeUp), clock.deadline(-1):  # nothing new is computed
                    state.take(index, *starts[index])
            if current < len(starts) and all(start.index != current for start in keeper.starts):
                with clock.deadline(GRACE):
                    for x, y in sorted(state.runs.recent, key=lambda point: keeper.value(*point)):
                        if keeper.value(x, y) < keeper.ceiling(0) and keeper.passes(x, y):
                            return state.record(current, *starts[current], Outcome(x, y, Status.STALLED))
