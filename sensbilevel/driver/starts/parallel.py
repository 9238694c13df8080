"""Take the starts in order, while workers compute their costly steps ahead.

The steps are pure, and every decision is made here, so the result does not depend on the number of workers.
"""

import pickle
import time
import uuid
from collections.abc import Generator, Hashable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, closing, suppress
from typing import Any, NamedTuple

from sensbilevel.driver.starts.multistart import Multistart
from sensbilevel.driver.starts.runs import Runs
from sensbilevel.errors import OptionError
from sensbilevel.improve.keeper import Start
from sensbilevel.improve.relaxation import bound_by_relaxation
from sensbilevel.numerics.arrays import Array
from sensbilevel.runtime import clock
from sensbilevel.runtime.threads import numerics

CHUNKS_PER_WORKER = 25

_prepared: dict[str, Runs] = {}  # a worker keeps the set-up of the last solve it served


class _Task(NamedTuple):
    token: str
    job: bytes
    starts: list[tuple[int, Array, Array]]
    marks: Array
    end: float  # by the wall clock, which other machines share


def _compute_ahead(task: _Task) -> dict[Hashable, Any]:
    """The memo of the steps that these starts need. After an error it is short, and the driver meets the error."""
    memo: dict[Hashable, Any] = {}
    with suppress(Exception, clock.TimeUp), clock.deadline(task.end - time.time()), numerics():
        if task.token not in _prepared:
            _prepared.clear()
            _prepared[task.token] = Runs(pickle.loads(task.job))
        state = Multistart(_prepared[task.token])
        state.keeper.memo = memo
        state.basins.marks, state.basins.owners = task.marks, [None] * task.marks.shape[1]
        for start in task.starts:
            state.take(*start)
    return memo


def taken(
    state: Multistart, starts: Sequence[tuple[Array, Array]], workers: int, executor: Executor | None, first: int = 0
) -> Generator[Start, None, None]:
    """Each start from the `first` on, once it is finished."""
    indices = range(first, len(starts))
    alone = (workers == 1 and executor is None) or len(indices) <= 1
    with closing(
        ((index, None) for index in indices) if alone else _ready(state, starts, indices, workers, executor)
    ) as turns:
        for index, death in turns:
            with numerics():
                if death is None:
                    state.take(index, *starts[index])
                else:
                    outcome = state.runs.lost(starts[index][0], f"Its worker died ({type(death).__name__}).")
                    state.record(index, *starts[index], outcome)
                bound_by_relaxation(state.keeper)
            state.forget(index)
            yield state.keeper.starts[-1]


def _ready(
    state: Multistart, starts: Sequence[tuple[Array, Array]], indices: range, workers: int, executor: Executor | None
) -> Generator[tuple[int, BaseException | None], None, None]:
    """Yield each start's index, in order, once its steps are in the memo; with the error if its worker died."""
    import cloudpickle

    from sensbilevel.runtime.pool import run_tasks, width

    try:
        job = cloudpickle.dumps(state.runs.job)
    except Exception as error:
        raise OptionError(f"The problem or method cannot be sent to a worker ({error}). Use workers=1.") from error
    size = max(1, len(starts) // (CHUNKS_PER_WORKER * width(workers, executor)))
    chunks = [indices[first : first + size] for first in range(0, len(indices), size)]
    token, end = uuid.uuid4().hex, time.time() + clock.remaining()

    def tasks() -> Iterator[_Task]:
        for chunk in chunks:
            yield _Task(token, job, [(index, *starts[index]) for index in chunk], state.basins.marks, end)

    arrived: dict[int, BaseException | None] = {}
    due, depth = 0, 2 if len(starts) > 10 * workers else 1  # a task in waiting spares the worker a pause
    _prepared[token] = Runs(state.runs.job)  # a forked worker inherits it, and with it the set-up so far
    with ExitStack() as stack:
        stack.callback(_prepared.pop, token, None)
        endings = stack.enter_context(
            closing(run_tasks(_compute_ahead, tasks(), workers=workers, executor=executor, depth=depth))
        )
        for number, ending in endings:
            arrived[number] = ending if isinstance(ending, BaseException) else None
            if arrived[number] is None:
                state.keeper.memo.update(ending)
            while due in arrived:
                yield from ((index, arrived[due]) for index in chunks[due])
                due += 1
