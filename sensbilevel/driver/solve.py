"""`solve`: starts, a method, the polish, verification and ranking."""

import math
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from numpy.typing import ArrayLike

from sensbilevel.driver.arguments import as_point, check_gap, check_settings, check_switch
from sensbilevel.driver.assembly import Assembler, open_because, standing
from sensbilevel.driver.multistart import Multistart, starting_points
from sensbilevel.driver.parallel import taken
from sensbilevel.driver.runs import Job, Runs
from sensbilevel.driver.stages import SEARCHES, UNPOLISHED, opening, run_searches
from sensbilevel.errors import OptionError
from sensbilevel.improve.keeper import GAP, Start
from sensbilevel.methods.base import Method, Outcome
from sensbilevel.methods.registry import check_accepts, choose_method, make_options
from sensbilevel.model.files.loading import Source, load
from sensbilevel.numerics.arrays import Array
from sensbilevel.prove.proof import Proof
from sensbilevel.results.result import Result
from sensbilevel.runtime import clock
from sensbilevel.runtime.progress import Progress, Report, reporter
from sensbilevel.runtime.threads import numerics, one_thread
from sensbilevel.status import Status

GRACE = 0.4  # seconds for verifying what was reached when a run is cut short
SEARCH_SHARE = 0.4  # of a time limit, for the local search before a proof


def solve(
    problem: Source,
    *,
    method: str | Method | None = None,
    multistart: int = 1,
    seed: int = 0,
    x0: ArrayLike | None = None,
    y0: ArrayLike | None = None,
    polish: bool = True,
    prove: bool = False,
    gap: float = GAP,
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
        prove: also bound the leader's objective over all bilevel-feasible points, until the gap is closed.
        gap: the distance between the objective and the bound at which a point counts as proved; relative above 1.
        parameters: values for the model's parameters.
        workers: processes to run starts on.
        executor: a `concurrent.futures` executor to run them on instead.
        time_limit: seconds after which the best verified point so far is returned. A limit that ends only the
            proof leaves that point a success, with an open gap.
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
    check_switch("prove", prove)
    check_gap(gap)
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

    search, cut_short = None, None
    try:
        with (
            clock.interruptible(),
            clock.deadline(seconds),
            one_thread(),
            reporter(progress, multistart, "starts") as report,
        ):
            with numerics():
                state = Multistart(Runs(job))
                keeper, proof = state.keeper, Proof(state.keeper)
                starts = starting_points(keeper.scaled, x0, y0, multistart, seed)
                keeper.start, keeper.seed, keeper.gap = starts[0], int(seed), float(gap)
                keeper.changed = partial(report.note, partial(standing, proof))
            listener = None if callback is None else lambda start: callback(assembler.one(start.candidate, hits=1))
            free = method is None and job.polish
            search = _LocalSearch(state, starts, free, workers, executor, report, listener)
            if prove:
                _search_and_prove(search, proof)
            else:
                search.run()
    except _Stopped:
        return assembler.final(keeper, Status.INTERRUPTED)
    except clock.TimeUp:
        cut_short = Status.TIME_LIMIT
    except KeyboardInterrupt:
        cut_short = Status.INTERRUPTED
    if search is None:
        return assembler.final(None, cut_short)
    if cut_short is not None and not search.finished:
        search.save_the_rest()
    obstacle = open_because(proof, cut_short) if prove else None
    if cut_short == Status.TIME_LIMIT and proof.begun and any(one.status.success for one in keeper.ranked()[:1]):
        cut_short = None
    with numerics():
        return assembler.final(keeper, cut_short, obstacle)


class _Stopped(Exception):
    """The callback has asked to end the solve."""


@dataclass
class _LocalSearch:
    """The starts, with the searches before and after them. After a time limit it can go on where it was.

    Attributes:
        free: whether it may do without the method.
    """

    state: Multistart
    starts: Sequence[tuple[Array, Array]]
    free: bool
    workers: int
    executor: Executor | None
    report: Report
    listener: Callable[[Start], Any] | None
    count: int = 0
    finished: bool = False

    def run(self) -> None:
        keeper = self.state.keeper
        with numerics():
            run_searches(keeper, opening(timed=clock.remaining() < math.inf) if self.free else {})
        starts = [] if self.free and keeper.settled else self.starts
        with closing(taken(self.state, starts, self.workers, self.executor, self.count)) as finished:
            for start in finished:
                self.count += 1
                self.report(self.count)
                keeper.changed()
                if self.listener is not None and self.listener(start):
                    raise _Stopped
                if self.free and keeper.settled:
                    break
        with numerics():
            run_searches(keeper, SEARCHES if keeper.polish else UNPOLISHED)
        self.finished = True

    def save_the_rest(self) -> None:
        """Take the starts that workers finished out of turn, and verify the best that the unfinished one reached."""
        state, starts = self.state, self.starts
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


def _search_and_prove(search: _LocalSearch, proof: Proof) -> None:
    """Against a time limit the local search gets a share first, and in the end what the proof leaves."""
    with suppress(clock.TimeUp), clock.deadline(SEARCH_SHARE * clock.remaining()):
        search.run()
    with numerics():
        proof.run()
    if not (search.finished or proof.keeper.settled):
        before = proof.keeper.objective
        search.run()
        if proof.keeper.objective < before:
            with numerics():
                proof.run()
