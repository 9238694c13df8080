"""`solve`: analyse the problem, make a plan, run it, and assemble the result."""

import math
import time
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

from sensbilevel.analysis.structure import Structure
from sensbilevel.driver.arguments import StartArgument, check_gap, check_settings, check_switch, starting_point
from sensbilevel.driver.assembly import Assembler
from sensbilevel.driver.audience import Audience, Stopped
from sensbilevel.errors import OptionError
from sensbilevel.loop.attitudes import OPTIMIST, PESSIMIST
from sensbilevel.loop.run import Loop
from sensbilevel.loop.settings import USUAL_GAP, Settings
from sensbilevel.loop.stage import POLISH
from sensbilevel.methods.base import Method
from sensbilevel.model.files.loading import Source, load
from sensbilevel.model.prices import padded
from sensbilevel.plan.methods import choose, form_for, named_method, smooth_form
from sensbilevel.plan.plans import plan
from sensbilevel.plan.refusals import check_class
from sensbilevel.plan.skipping import as_stage_names, check_skipped
from sensbilevel.results.result import Result
from sensbilevel.runtime import clock
from sensbilevel.runtime.progress import Progress, reporter
from sensbilevel.runtime.sharing import sharing
from sensbilevel.runtime.signals import saving_on_sigterm
from sensbilevel.runtime.threads import numerics, one_thread
from sensbilevel.status import Status


@saving_on_sigterm()
def solve(
    problem: Source,
    *,
    method: str | Method | None = None,
    multistart: int = 1,
    seed: int = 0,
    x0: StartArgument = None,
    y0: StartArgument = None,
    polish: bool = True,
    pessimistic: bool = False,
    prove: bool = False,
    gap: float = USUAL_GAP,
    parameters: Mapping[str, Any] | None = None,
    workers: int = 1,
    executor: Executor | None = None,
    time_limit: float | None = None,
    progress: Progress = False,
    callback: Callable[[Result], Any] | None = None,
    options: Any = None,
    skip: Iterable[str] | None = None,
) -> Result:
    """Solve a bilevel problem, and verify the answer against the original follower.

    A hard problem, a time limit, Ctrl-C and SIGTERM all return a result whose status says so. After SIGTERM, the next
    solve raises SystemExit(143).

    Args:
        problem: a `Model`, a problem object, a catalogue name or the path of a model file.
        method: "alm", "newton", "qvi-newton", "kkt", "penalty", "exact", or a third-party method or its name. Without
            one it is chosen from the problem, and the starts end early once the best point is proved.
        multistart: the number of starts, the given one first.
        seed: fixes the other starts. The same seed gives the same result for any number of workers.
        x0, y0: the first start, instead of the problem's: all entries, some variables by name, or an earlier `Result`.
            A result given as `x0` serves both levels.
        polish: False runs the published method alone; its answer is verified all the same.
        pessimistic: the leader gets the optimal reply that it likes least, and its constraints must hold for all.
        prove: also bound the leader's objective over all bilevel-feasible points, until the gap is closed.
        gap: the distance between the objective and the bound at which a point counts as proved; relative above 1,
            and never widened by a constant in the objective.
        parameters: values for the model's parameters.
        workers: processes to run starts on.
        executor: a `concurrent.futures` executor to run them on instead.
        time_limit: seconds after which the best verified point so far is returned. A limit that ends only the
            proof leaves that point a success, with an open gap.
        progress: True draws a bar on standard error; a function is called with (finished, total).
        callback: called with the `Result` of each finished start, and with that of each better point that any other
            stage finds. A true return value ends the run as `interrupted`.
        options: the method's options object, or a dict of its fields.
        skip: stages to leave out, by their names in `result.stages`. Verification is no stage, and is never left out.

    Raises:
        ModelError, OptionError: the problem or an argument is faulty.
    """
    began = time.perf_counter()
    check_settings(
        multistart=multistart, seed=seed, polish=polish, time_limit=time_limit, workers=workers, executor=executor
    )
    check_switch("prove", prove)
    check_switch("pessimistic", pessimistic)
    check_gap(gap)
    if callback is not None and not callable(callback):
        raise OptionError(f"callback must be a function of a Result, not {type(callback).__name__}.")
    method = named_method(method)
    skipped = as_stage_names(skip)

    loaded = load(problem, parameters)
    carrying = form_for(method, loaded)
    check_class(Structure(carrying), bool(pessimistic))
    form = smooth_form(method, carrying)
    structure = Structure(form.apply())
    choice = choose(structure, method, options, bool(pessimistic))
    settings = Settings(
        method=choice.method,
        options=choice.options,
        branch_and_cut=choice.branch_and_cut,
        method_is_optional=method is None and bool(polish),
        polish=bool(polish) and POLISH not in skipped,
        searches=bool(polish),
        attitude=PESSIMIST if pessimistic else OPTIMIST,
        multistart=int(multistart),
        seed=int(seed),
        prove=bool(prove),
        gap=float(gap),
        timed=time_limit is not None and time_limit < math.inf,
        skip=skipped,
        workers=workers,
        executor=executor,
    )
    x, y = starting_point(loaded, x0, y0)
    start = form.lift(structure.problem, padded(x, carrying), y if loaded.m else carrying.y0)
    assembler = Assembler(loaded, form, settings, (x, y), began)
    listener = None if callback is None else lambda point, pool: callback(assembler.interim(point, pool))
    end = math.inf if time_limit is None else began + time_limit

    loop = None
    cut_short = None
    try:
        with (
            clock.interruptible(),
            clock.deadline(end - time.perf_counter()),
            one_thread(),
            sharing(workers, executor),
            reporter(progress, multistart, "starts") as report,
        ):
            with numerics():
                planned = plan(structure, settings)
                check_skipped(planned)
                audience = Audience(planned, report, listener)
                loop = Loop(planned, start, audience)
            loop.run()
            if not audience.has_seen_a_start:
                report(settings.multistart)
    except Stopped:
        assert loop is not None
        return assembler.final(loop, audience, Status.INTERRUPTED, 0.0)
    except clock.TimeUp:
        cut_short = Status.TIME_LIMIT
    except KeyboardInterrupt:
        cut_short = Status.INTERRUPTED

    if loop is None:
        assert cut_short is not None
        return assembler.unstarted(cut_short)
    if cut_short is not None:
        loop.salvage()
    try:
        return assembler.final(loop, audience, cut_short, end - time.perf_counter())
    except KeyboardInterrupt:  # It came while the result was being assembled, and must not cost that.
        return assembler.final(loop, audience, Status.INTERRUPTED, 0.0)
