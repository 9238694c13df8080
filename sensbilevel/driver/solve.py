"""`solve`: starts, a method, the polish, verification and ranking."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing, suppress
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from sensbilevel.driver.arguments import as_point, check_settings
from sensbilevel.driver.assembly import Assembler, standing
from sensbilevel.driver.multistart import Multistart, starting_points
from sensbilevel.driver.parallel import taken
from sensbilevel.driver.runs import Job, Runs
from sensbilevel.driver.stages import SEARCHES, UNPOLISHED, opening, run_searches
from sensbilevel.errors import OptionError
from sensbilevel.methods.base import Method, Outcome
from sensbilevel.methods.registry import check_accepts, choose_method, make_options
from sensbilevel.model.files.loading import Source, load
from sensbilevel.numerics.arrays import Array
from sensbilevel.results.result import Result
from sensbilevel.runtime import clock
from sensbilevel.runtime.progress import Progress, reporter
from sensbilevel.runtime.threads import numerics, one_thread
from sensbilevel.status import Status

GRACE = 0.4  # seconds for verifying what was reached when a run is cut short


def solve(
    problem: Source,
    *,
    method: str | Method | None = None,
    multistart: int = 1,
    seed: int = 0,
    x0: ArrayLike | None = None,
    y0: ArrayLike | None = None,
    polish: bool = True,
    parameters: Mapping[str, Any] | None = None,
    workers: int = 1,
    executor: Executor | None = None,
    time_limit: float | None = None,
    progress: Progress = False,
    callback: Callable[[Result], Any] | None = None,
    options: Any = None,
) -> Result:
    """Solve a bilevel problem, and verify the answer against the original follower.

    A hard problem, a time limit and Ctrl-C all return a result whose status says so.

    Args:
        problem: a `Model`, a problem object, a catalogue name or the path of a model file.
        method: "alm", "newton", "qvi-newton", "kkt", or a third-party method or its name. Without one it is chosen
            from the problem, and the starts end early once the best point is proved.
        multistart: the number of starts, the given one first.
        seed: fixes the other starts. The same seed gives the same result for any number of workers.
        x0, y0: the first start, instead of the problem's.
        polish: False runs the published method alone; its answer is verified all the same.
        parameters: values for the model's parameters.
        workers: processes to run starts on.
        executor: a `concurrent.futures` executor to run them on instead.
        time_limit: seconds after which the best verified point so far is returned.
        progress: True draws a bar on standard error; a function is called with (finished, total).
        callback: called with each finished start's `Result`. A true return value ends the run as `interrupted`.
        options: the method's options object, or a dict of its fields.

    Raises:
        ModelError, OptionError: the problem or an argument is faulty.
    """
    began = time.perf_counter()
    check_settings(
        multistart=multistart, seed=seed, polish=polish, time_limit=time_limit, workers=workers, executor=executor
    )
    if callback is not None and not callable(callback):
        raise OptionError(f"callback must be a function of a Result, not {type(callback).__name__}.")
    loaded = load(problem, parameters)
    chosen = choose_method(method, loaded, options)
    job = Job(loaded, chosen, make_options(chosen, options), bool(polish))
    check_accepts(chosen, job.problem)
    x0 = job.problem.x0 if x0 is None else as_point(x0, job.problem.n, "x0")
    y0 = job.problem.y0 if y0 is None else as_point(y0, job.problem.m, "y0")
    assembler = Assembler(job, int(multistart), int(seed), began)
    seconds = math.inf if time_limit is None else time_limit - (time.perf_counter() - began)

    state, cut_short = None, None
    starts: list[tuple[Array, Array]] = []
    try:
        with (
            clock.interruptible(),
            clock.deadline(seconds),
            one_thread(),
            reporter(progress, multistart, "starts") as report,
        ):
            with numerics():
                state = Multistart(Runs(job))
                keeper, starts = state.keeper, starting_points(state.keeper.scaled, x0, y0, multistart, seed)
                keeper.start, keeper.seed, keeper.changed = (
                    starts[0],
                    int(seed),
                    partial(report.note, partial(standing, keeper)),
                )
                free = method is None and job.polish  # to do without the method
                run_searches(keeper, opening(timed=time_limit is not None) if free else {})
            with closing(taken(state, [] if free and keeper.settled else starts, workers, executor)) as finished:
                for count, start in enumerate(finished, 1):
                    report(count)
                    keeper.changed()
                    if callback is not None and callback(assembler.one(start.candidate, hits=1)):
                        return assembler.final(keeper, Status.INTERRUPTED)
                    if free and keeper.settled:
                        break
            with numerics():
                run_searches(keeper, SEARCHES if job.polish else UNPOLISHED)
                return assembler.final(keeper, None)
    except clock.TimeUp:
        cut_short = Status.TIME_LIMIT
    except KeyboardInterrupt:
        cut_short = Status.INTERRUPTED
    if state is not None:
        _save_the_rest(state, starts)
    return assembler.final(state.keeper if state else None, cut_short)


def _save_the_rest(state: Multistart, starts: Sequence[tuple[Array, Array]]) -> None:
    """Take the starts that workers finished out of turn, and verify the best that the unfinished one had reached."""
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
