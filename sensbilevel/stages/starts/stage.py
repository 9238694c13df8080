"""The stage that runs the method from each start."""

from collections.abc import Generator
from contextlib import closing, suppress

from sensbilevel.loop.findings import Findings
from sensbilevel.loop.pool import Pool
from sensbilevel.loop.stage import GRACE, LONG_GRACE, METHOD, POLISH, Stage
from sensbilevel.methods.base import Method, Monitor, Outcome, Runner
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.runtime import clock
from sensbilevel.runtime.threads import numerics
from sensbilevel.stages.starts.multistart import Multistart, take_each
from sensbilevel.stages.starts.parallel import computed_ahead
from sensbilevel.stages.starts.reserve import Reserve
from sensbilevel.stages.starts.runs import Runs
from sensbilevel.stages.starts.sampling import starting_points
from sensbilevel.status import Status


class Starts(Stage):
    """Run the method from the given start and from sampled ones, and polish the end of each run.

    Without `with_given`, only the sampled ones are taken. After a share of the time, `run` goes on where it was.
    """

    name = METHOD
    parts: tuple[str, ...] = (POLISH,)
    locks_itself = True

    def __init__(self, method: Method, options: object, with_given: bool = True) -> None:
        self.method = method.name
        self._method = method
        self._options = options
        self._with_given = with_given
        self._multistart: Multistart | None = None
        self._reserve: Reserve | None = None
        self._points: list[tuple[Array, Array]] = []

    def run(self, pool: Pool) -> Findings:
        multistart = self._multistart or self._set_up(pool)
        with closing(self._turns(pool, multistart)) as turns:
            for index, death in turns:
                x0, y0 = self._points[index]
                with numerics():
                    if death is None:
                        start = yield from multistart.take(index, x0, y0)
                    else:
                        outcome = multistart.runs.failure(x0, f"Its worker died ({type(death).__name__}).")
                        start = yield from multistart.end_at(index, x0, y0, outcome)
                multistart.forget(index)
                yield start

    def _set_up(self, pool: Pool) -> Multistart:
        settings = pool.settings
        with numerics():
            self._points = starting_points(pool.scaled, *pool.start, settings.multistart, settings.seed)
            if not self._with_given:
                del self._points[0]
            self._multistart = Multistart(pool, Runs(pool.problem, self._method, self._options))
        if settings.timed:
            self._reserve = Reserve(pool)
            self._multistart.runs.watch = self._reserve.watch
        return self._multistart

    def _turns(self, pool: Pool, multistart: Multistart) -> Generator[tuple[int, BaseException | None], None, None]:
        """Yield the index of each start that is still to be taken, with the error if its worker has died."""
        indices = range(len(pool.starts), len(self._points))
        has_workers = pool.settings.workers > 1 or pool.settings.executor is not None
        if has_workers and len(indices) > 1:
            return computed_ahead(pool, multistart, self._points, indices)
        return ((index, None) for index in indices)

    def salvage(self, pool: Pool) -> Findings:
        """Take the starts that workers finished out of turn, and the best iterate of the one that was cut short."""
        multistart = self._multistart
        current = len(pool.starts)
        if multistart is None or current == len(self._points):
            return
        for index in filter(multistart.has_run, range(current, len(self._points))):
            with suppress(clock.TimeUp), clock.deadline(-1):  # Whatever is not in the memo is not computed.
                yield from take_each(multistart, [(index, *self._points[index])])
        if any(start.index == current for start in pool.starts):
            return
        point = self._best_verified_iterate(pool, multistart)
        if point is not None:
            with clock.deadline(GRACE):
                yield (yield from multistart.end_at(current, *self._points[current], Outcome(*point, Status.STALLED)))

    def _best_verified_iterate(self, pool: Pool, multistart: Multistart) -> tuple[Array, Array] | None:
        """Return the best of the last iterates that can be verified in a moment, or else the point in reserve."""
        reserved = None if self._reserve is None else self._reserve.point
        cutoff = pool.cutoff(0)
        if reserved is not None and pool.value(*reserved) < cutoff:
            cutoff = pool.value(*reserved)
        else:
            reserved = None
        with suppress(clock.TimeUp), clock.deadline(GRACE if pool.has_verified_point else LONG_GRACE):
            for x, y in sorted(multistart.runs.recent, key=lambda point: pool.value(*point)):
                if pool.value(x, y) < cutoff and pool.verifier.passes(x, y):
                    return x, y
        return reserved


def _prepare_to_stay(problem: Problem, options: None) -> Runner:
    def stay(x0: Array, y0: Array, monitor: Monitor) -> Outcome:
        return Outcome(x0, y0, Status.STALLED)

    return stay


class PolishedStarts(Starts):
    """Polish each start as it is. This takes the place of `Starts` when the method is left out."""

    name = POLISH
    parts = ()

    def __init__(self) -> None:
        super().__init__(Method(POLISH, _prepare_to_stay, None, (Problem,)), None)
