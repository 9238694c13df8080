"""One worker process, as an executor that can be killed."""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future, ProcessPoolExecutor
from typing import Any

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)


def may_fork() -> bool:
    """Forking saves each worker a second of imports. It must be the program's start method, and no thread may run."""
    method = multiprocessing.get_start_method(allow_none=True) or multiprocessing.get_all_start_methods()[0]
    return method == "fork" and sys.platform == "linux" and threading.active_count() == 1


def _initialise() -> None:
    os.environ.update(_ONE_THREAD)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole group, and the parent deals with it


def _call(pickled: bytes) -> Any:
    function, task = pickle.loads(pickled)
    return function(task)


class _Forked(Executor):
    def __init__(self) -> None:
        before = set(multiprocessing.active_children())
        self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("fork"), _initialise)
        self._pool.submit(int)  # starts the process
        self._processes = set(multiprocessing.active_children()) - before

    def submit(self, function: Callable[..., Any], /, *task: Any, **_: Any) -> Future[Any]:
        import cloudpickle  # as loky does, so that a method defined in a notebook works either way

        return self._pool.submit(_call, cloudpickle.dumps((function, *task)))

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False, kill_workers: bool = False) -> None:
        for process in self._processes if kill_workers else ():
            process.kill()
        self._pool.shutdown(wait, cancel_futures=cancel_futures)


def new_worker(fork: bool) -> Any:
    """An executor of one process, whose `shutdown` takes `kill_workers`."""
    if fork:
        return _Forked()
    import loky

    return loky.ProcessPoolExecutor(1, initializer=_initialise, env=_ONE_THREAD)
