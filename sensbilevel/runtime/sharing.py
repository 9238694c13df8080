"""The workers of the running solve, visible to every loop over expensive tasks, as the deadline is in `clock`.

The tasks are pure, and one that a worker cannot take or finish is done here. So no result depends on the workers.
"""

import os
import pickle
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any, TypeVar

from sensbilevel.runtime import clock
from sensbilevel.runtime.progress import bars_paused
from sensbilevel.runtime.threads import numerics

Answer = TypeVar("Answer")

WORTH_SHARING = 25_000_000  # Arithmetic operations. Less work than this is done before the messages have come back.
POLLING_SECONDS = 0.05  # The deadline and Ctrl-C are heeded so often during a wait.

_INTERPRETER = uuid.uuid4()


def _process() -> tuple[uuid.UUID, int]:
    """Identify this process among those of any machine."""
    return _INTERPRETER, os.getpid()


class _Team:
    """The executors that serve one solve. Workers of its own start with the first task, and last until `close`."""

    def __init__(self, workers: int, executor: Executor | None) -> None:
        self.process = _process()
        self.is_usable = True
        self._count = workers
        self._executor = executor
        self._started: list[Executor] = []

    def executors(self) -> list[Executor]:
        from sensbilevel.runtime.worker import Forked, Spawned, may_fork

        if self._executor is not None:
            return [self._executor]
        with bars_paused():
            while len(self._started) < self._count:
                self._started.append(Forked() if may_fork() else Spawned())
        return self._started

    def close(self) -> None:
        for worker in self._started:
            worker.shutdown()


_team: ContextVar[_Team | None] = ContextVar("team", default=None)


@contextmanager
def sharing(workers: int, executor: Executor | None) -> Iterator[None]:
    """Within the block, `shared` uses the executor if there is one, and otherwise so many worker processes."""
    team = None
    if executor is not None or workers > 1:
        from sensbilevel.runtime.worker import may_have_workers

        if executor is not None or may_have_workers():
            team = _Team(workers, executor)
    token = _team.set(team)
    try:
        yield
    finally:
        _team.reset(token)
        if team is not None:
            team.close()


def shared(function: Callable[..., Answer], tasks: Sequence[tuple[Any, ...]], work: float) -> list[Answer]:
    """Return `function(*task)` for each task. `work` estimates the arithmetic operations of all of them together."""
    team = _team.get()
    answers: dict[int, Answer] = {}
    # A forked worker inherits the team, which is not its own.
    if team and team.is_usable and team.process == _process() and len(tasks) > 1 and work >= WORTH_SHARING:
        answers = _from_workers(team, function, tasks)
        team.is_usable = len(answers) == len(tasks)
    return [answers[index] if index in answers else function(*task) for index, task in enumerate(tasks)]


def _from_workers(team: _Team, function: Callable[..., Answer], tasks: Sequence[tuple[Any, ...]]) -> dict[int, Answer]:
    """Return the answers that the team delivers, by the index of the task."""
    end = time.time() + clock.remaining()
    futures: list[Future[Any]] = []
    try:
        with suppress(Exception):  # A task cannot be pickled, as with a Python callback, or the executor is broken.
            executors = team.executors()
            for index, task in enumerate(tasks):
                message = team.process, end, pickle.dumps((function, task))
                futures.append(executors[index % len(executors)].submit(_answer, message))
        while wait(futures, POLLING_SECONDS).not_done - {future for future in futures if future.cancelled()}:
            clock.check()
    finally:
        for future in futures:
            future.cancel()
    answers = {}
    for index, future in enumerate(futures):
        if not future.cancelled() and future.exception() is None and future.result():
            (answers[index],) = future.result()
    return answers


def _answer(message: tuple[tuple[uuid.UUID, int], float, bytes]) -> list[Any]:
    """Do a task in a worker. Return a list with its answer, or an empty one.

    A thread of the sender's own process declines, since the sender holds the lock that all computing needs.
    """
    sender, end, pickled = message
    if sender != _process():
        with suppress(clock.TimeUp), clock.deadline(end - time.time()), numerics():
            function, task = pickle.loads(pickled)
            return [function(*task)]
    return []
