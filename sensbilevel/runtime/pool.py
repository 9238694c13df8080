"""Run tasks in this process, on worker processes, or on the user's executor."""

from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import suppress
from itertools import chain, islice
from typing import Any

from sensbilevel.runtime import clock
from sensbilevel.runtime.progress import bars_paused
from sensbilevel.runtime.worker import Forked, Spawned, may_fork, may_have_workers

_UNKNOWN_WIDTH = 64  # tasks kept in flight on an executor that does not tell its size
_POLL_SECONDS = 0.05  # A wait ends so often, so that the time limit and Ctrl-C are noticed.


def width(workers: int, executor: Executor | None) -> int:
    """How many tasks run at once."""
    if executor is None:
        return workers
    with suppress(Exception):  # Dask's executor tells its size only through its client. A cluster may yet grow.
        return max(sum(executor._client.nthreads().values()), _UNKNOWN_WIDTH)  # type: ignore[attr-defined]
    return getattr(executor, "_max_workers", None) or _UNKNOWN_WIDTH


def _here(function: Callable[[Any], Any], task: Any) -> Any:
    try:
        return function(task)
    except Exception as error:
        return error


def run_tasks(
    function: Callable[[Any], Any],
    tasks: Iterable[Any],
    *,
    workers: int = 1,
    executor: Executor | None = None,
    depth: int = 1,
) -> Generator[tuple[int, Any], None, None]:
    """Yield (index, value or exception) as each task ends. Tasks are drawn as needed, `depth` for each worker.

    Each worker is a pool of its own, because a death breaks a whole pool: it costs one task, and the worker is
    replaced. If the user's executor breaks, the remaining tasks run here, as all do in a process that may have no
    workers. Closing the generator ends the workers.
    """
    queue: Iterator[tuple[int, Any]] = enumerate(tasks)
    if executor is None and (workers == 1 or not may_have_workers()):
        yield from ((index, _here(function, task)) for index, task in queue)
        return
    lanes: list[Any] = [executor] * width(workers, executor)
    idle = list(reversed(range(len(lanes)))) * (depth if executor is None else 1)
    running: dict[Future[Any], tuple[tuple[int, Any], int, Executor]] = {}
    started: list[Any] = []
    dead: list[Executor] = []
    again: list[tuple[int, Any]] = []
    ended: list[tuple[int, Any]] = []
    try:
        if executor is None:
            first = list(islice(queue, workers))
            queue = chain(first, queue)
            # All forks come before the first task, which starts threads. Any later worker is spawned.
            with bars_paused():
                while len(started) < len(first) and may_fork():
                    started.append(Forked())
            lanes[: len(started)] = started
        while True:
            while idle and (entry := again.pop() if again else next(queue, None)) is not None:
                if lanes[lane := idle.pop()] is None:
                    lanes[lane] = Spawned()
                    started.append(lanes[lane])
                try:
                    running[lanes[lane].submit(function, entry[1])] = entry, lane, lanes[lane]
                except RuntimeError:  # broken or shut down
                    idle.append(lane)
                    if executor is None:
                        again.append(entry)
                        lanes[lane] = None
                    else:
                        yield entry[0], _here(function, entry[1])
            yield from ended  # only now, so that no worker waits for the caller
            if not running:
                return
            clock.check()
            ended = []
            done = wait(running, _POLL_SECONDS, FIRST_COMPLETED).done
            for future in [future for future in running if future in done]:
                entry, lane, pool = running.pop(future)
                error = RuntimeError("the task was cancelled") if future.cancelled() else future.exception()
                idle.append(lane)
                if isinstance(error, BrokenExecutor) and executor is None:
                    if pool in dead:  # it was only waiting behind the task that killed the worker
                        again.append(entry)
                        continue
                    dead.append(pool)
                    lanes[lane] = None if lanes[lane] is pool else lanes[lane]
                ended.append((entry[0], future.result() if error is None else error))
    finally:
        if executor is not None:
            for future in running:
                future.cancel()
        for worker in started:
            worker.shutdown()
