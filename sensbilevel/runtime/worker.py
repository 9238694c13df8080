"""One worker process, as an executor that can be killed."""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any

from sensbilevel.runtime.threads import openblas_threads

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# Linux lists a thread for a moment after it was joined. These waits add up to far less than a spawn.
_THREAD_EXIT_SECONDS = (0.0, 0.001, 0.004, 0.015, 0.06)


def may_have_workers() -> bool:
    """Python allows a daemon process, such as a worker of `multiprocessing.Pool`, no children."""
    return not multiprocessing.current_process().daemon


def may_fork() -> bool:
    """Forking saves each worker a second of imports. It must be the program's start method, and no thread may run.

    Native threads count too: the child would wait for ever for a pool, or a lock, that stayed behind.
    """
    method = multiprocessing.get_start_method(allow_none=True) or multiprocessing.get_all_start_methods()[0]
    if method == "fork" and sys.platform == "linux" and threading.active_count() == 1:
        with suppress(OSError):
            for seconds in _THREAD_EXIT_SECONDS:
                time.sleep(seconds)
                if len(os.listdir("/proc/self/task")) == 1 + openblas_threads():
                    return True
    return False


def _initialise() -> None:
    os.environ.update(_ONE_THREAD)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole group, and the parent deals with it


def _serve(connection: Connection, parents_end: Connection) -> None:
    import cloudpickle

    parents_end.close()  # or this process would outlive a parent that is killed
    _initialise()
    with suppress(EOFError, OSError):
        while True:
            pickled = connection.recv_bytes()
            try:
                function, task = pickle.loads(pickled)
                reply = cloudpickle.dumps((function(task), None))
            except BaseException as error:
                reply = cloudpickle.dumps((None, error))
            connection.send_bytes(reply)


class Forked(Executor):
    """It has no thread until its first task, so that the next worker can be forked as safely as this one."""

    def __init__(self) -> None:
        import cloudpickle  # as loky does, so that a method defined in a notebook works either way

        self._pickled = cloudpickle.dumps
        self._connection, childs_end = multiprocessing.Pipe()
        with childs_end:
            self._process = multiprocessing.get_context("fork").Process(
                target=_serve, args=(childs_end, self._connection)
            )
            self._process.start()
        # One each way, or a large task and a large reply would block each other.
        self._sender, self._receiver = ThreadPoolExecutor(1), ThreadPoolExecutor(1)

    def submit(self, function: Callable[..., Any], /, *task: Any, **_: Any) -> Future[Any]:
        try:
            pickled = self._pickled((function, *task))
        except Exception as error:  # As in loky, it costs this task alone.
            failed: Future[Any] = Future()
            failed.set_exception(error)
            return failed
        self._sender.submit(self._connection.send_bytes, pickled)
        return self._receiver.submit(self._receive)

    def _receive(self) -> Any:
        try:
            reply = self._connection.recv_bytes()
        except (EOFError, OSError):
            raise BrokenProcessPool("The worker process ended abruptly.") from None
        value, error = pickle.loads(reply)
        if error is not None:
            raise error
        return value

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False, kill_workers: bool = True) -> None:
        self._process.kill()
        self._process.join()
        self._sender.shutdown()
        self._receiver.shutdown()
        self._connection.close()


def spawned() -> Any:
    """An executor of one fresh process. Like that of `Forked`, its `shutdown` takes `kill_workers`."""
    import loky

    return loky.ProcessPoolExecutor(1, initializer=_initialise, env=_ONE_THREAD)
