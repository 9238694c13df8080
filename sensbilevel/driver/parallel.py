"""Let workers compute the steps of some starts ahead of the driver."""

import pickle
import time
import uuid
from collections.abc import Generator, Hashable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, closing, suppress
from typing import Any, NamedTuple

from sensbilevel.driver.campaign import Campaign
from sensbilevel.driver.steps import Steps
from sensbilevel.errors import OptionError
from sensbilevel.numerics.arrays import Array
from sensbilevel.runtime import clock
from sensbilevel.runtime.pool import run_tasks, width
from sensbilevel.runtime.threads import numerics

CHUNKS_PER_WORKER = 25

_prepared: dict[str, Steps] = {}  # a worker keeps the set-up of the last solve it served


class _Task(NamedTuple):
    token: str
    job: bytes
    starts: list[tuple[int, Array, Array]]
    marks: Array
    end: float  # by the wall clock, which other machines share


def _rehearse(task: _Task) -> dict[Hashable, Any]:
    """The memo of the steps that these starts need. After an error it is short, and the driver meets the error."""
    memo: dict[Hashable, Any] = {}
    with suppress(Exception, clock.TimeUp), clock.deadline(task.end - time.time()), numerics():
        if task.token not in _prepared:
            _prepared.clear()
            _prepared[task.token] = Steps(pickle.loads(task.job))
        steps = _prepared[task.token]
        steps.memo = memo
        campaign = Campaign(steps)
        campaign.basins.marks, campaign.basins.owners = task.marks, [None] * task.marks.shape[1]
        for start in task.starts:
            campaign.take(*start)
    return memo


def rehearsed(
    campaign: Campaign, starts: Sequence[tuple[Array, Array]], workers: int, executor: Executor | None, seconds: float
) -> Generator[tuple[int, BaseException | None], None, None]:
    """Yield each start's index, in order, once its steps are in the memo; with the error if its worker died."""
    import cloudpickle

    try:
        job = cloudpickle.dumps(campaign.job)
    except Exception as error:
        raise OptionError(f"The problem or method cannot be sent to a worker ({error}). Use workers=1.") from error
    size = max(1, len(starts) // (CHUNKS_PER_WORKER * width(workers, executor)))
    chunks = [range(first, min(first + size, len(starts))) for first in range(0, len(starts), size)]
    token, end = uuid.uuid4().hex, time.time() + seconds

    def tasks() -> Iterator[_Task]:
        for chunk in chunks:
            yield _Task(token, job, [(index, *starts[index]) for index in chunk], campaign.basins.marks, end)

    arrived: dict[int, BaseException | None] = {}
    due, depth = 0, 2 if len(starts) > 10 * workers else 1  # a task in waiting spares the worker a pause
    _prepared[token] = Steps(campaign.job)  # a forked worker inherits it, and with it the set-up so far
    with ExitStack() as stack:
        stack.callback(_prepared.pop, token, None)
        endings = stack.enter_context(
            closing(run_tasks(_rehearse, tasks(), workers=workers, executor=executor, depth=depth))
        )
        for number, ending in endings:
            arrived[number] = ending if isinstance(ending, BaseException) else None
            if arrived[number] is None:
                campaign.steps.memo.update(ending)
            while due in arrived:
                yield from ((index, arrived[due]) for index in chunks[due])
                due += 1
