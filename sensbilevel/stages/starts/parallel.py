"""Let workers compute the expensive steps of the starts ahead.

Those steps are pure, and the calling process makes every decision again in the order of the starts. So the result does
not depend on the number of workers.
"""

import pickle
import time
import uuid
from collections.abc import Generator, Hashable, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from typing import Any, NamedTuple

from sensbilevel.analysis.structure import Structure
from sensbilevel.errors import OptionError
from sensbilevel.loop.findings import Findings
from sensbilevel.loop.plans import Phase, Plan, Step
from sensbilevel.loop.pool import Pool
from sensbilevel.loop.run import Loop
from sensbilevel.loop.settings import Settings
from sensbilevel.loop.stage import METHOD, Search
from sensbilevel.numerics.arrays import Array
from sensbilevel.runtime import clock
from sensbilevel.runtime.threads import numerics
from sensbilevel.stages.starts.multistart import Multistart, take_each
from sensbilevel.stages.starts.runs import Runs

CHUNKS_PER_WORKER = 25  # Fewer would leave workers idle at the end, and more would cost too many messages.
STARTS_FOR_A_QUEUE = 10  # With more starts than this for each worker, a task in waiting spares the worker a pause.

_prepared: dict[str, Runs] = {}  # A worker keeps the set-up of the last solve that it served.


class _Task(NamedTuple):
    """Some starts for a worker.

    Attributes:
        token: names the solve.
        job: its problem, method and options, pickled.
        multistart: the starts of the whole solve, which the budget of a polish grows with.
        marks: those of the basins that are known so far.
        end: the deadline by the wall clock, which other machines share.
    """

    token: str
    job: bytes
    polish: bool
    multistart: int
    starts: list[tuple[int, Array, Array]]
    marks: Array
    end: float


def _compute_ahead(task: _Task) -> dict[Hashable, Any]:
    """Return the memo of the steps that these starts need. After an error it is short, and the caller meets that."""
    memo: dict[Hashable, Any] = {}
    with suppress(Exception, clock.TimeUp), clock.deadline(task.end - time.time()), numerics():
        if task.token not in _prepared:
            _prepared.clear()
            _prepared[task.token] = Runs(*pickle.loads(task.job))
        runs = _prepared[task.token]

        def take_starts(pool: Pool) -> Findings:
            multistart = Multistart(pool, runs)
            multistart.basins.marks = task.marks
            multistart.basins.owners = [None] * task.marks.shape[1]
            return take_each(multistart, task.starts)

        settings = Settings(method=runs.method, options=runs.options, polish=task.polish, multistart=task.multistart)
        plan = Plan(Structure(runs.problem), settings, [Phase([Step(Search(METHOD, take_starts))])])
        loop = Loop(plan, (runs.problem.x0, runs.problem.y0))
        memo = loop.pool.memo
        loop.run_steps()
    return dict(memo)


def computed_ahead(
    pool: Pool, multistart: Multistart, starts: Sequence[tuple[Array, Array]], indices: range
) -> Generator[tuple[int, BaseException | None], None, None]:
    """Yield each index in order, once that start's steps are in the pool's memo; with the error if its worker died."""
    import cloudpickle

    from sensbilevel.runtime.pool import run_tasks, width

    settings = pool.settings
    recipe = multistart.runs.problem, multistart.runs.method, multistart.runs.options
    try:
        job = cloudpickle.dumps(recipe)
    except Exception as error:
        raise OptionError(f"The problem or method cannot be sent to a worker ({error}). Use workers=1.") from error
    size = max(1, len(starts) // (CHUNKS_PER_WORKER * width(settings.workers, settings.executor)))
    chunks = [indices[first : first + size] for first in range(0, len(indices), size)]
    token = uuid.uuid4().hex
    end = time.time() + clock.remaining()

    def tasks() -> Iterator[_Task]:
        for chunk in chunks:
            own = [(index, *starts[index]) for index in chunk]
            yield _Task(token, job, settings.polish, settings.multistart, own, multistart.basins.marks, end)

    depth = 2 if len(starts) > STARTS_FOR_A_QUEUE * settings.workers else 1
    deaths: dict[int, BaseException | None] = {}  # Of each chunk that has come back.
    due = 0
    _prepared[token] = Runs(*recipe)  # A forked worker inherits it, and with it the set-up so far.
    with ExitStack() as stack:
        stack.callback(_prepared.pop, token, None)
        endings = run_tasks(_compute_ahead, tasks(), workers=settings.workers, executor=settings.executor, depth=depth)
        for number, ending in stack.enter_context(closing(endings)):
            if isinstance(ending, BaseException):
                deaths[number] = ending
            else:
                deaths[number] = None
                pool.memo.update(ending)
            while due in deaths:
                for index in chunks[due]:
                    yield index, deaths[due]
                due += 1
