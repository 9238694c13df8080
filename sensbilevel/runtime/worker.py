"""One worker process, as an executor that can be killed.

loky only starts the process, and only where it cannot be forked. Its own executors would fall short in three ways:

- They never fork, so each worker imports CasADi and SciPy anew. That takes many times as long as a small solve.
- Their workers stay alive when the parent is killed outright, as by a scheduler's SIGKILL. These end with their pipe.
- Without psutil or `pgrep`, as in a slim container, they cannot kill a busy worker, which Ctrl-C and time limits need.
"""

import multiprocessing
import os
import pickle
import shutil
import signal
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from importlib.util import find_spec
from multiprocessing.connection import Connection
from types import FrameType
from typing import Any

from sensbilevel.runtime.threads import openblas_threads

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# Linux lists a thread for a moment after it was joined. These waits add up to far less than a spawn.
_THREAD_EXIT_SECONDS = (0.0, 0.001, 0.004, 0.015, 0.06)
_SIGTERM_SECONDS = 2.0  # ample for a scheduler's signal to reach the parent too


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


def _end_after_a_pause(number: int, frame: FrameType | None) -> None:
    """A scheduler signals every process of a job. The parent must hear of it first, or it would record a crash."""
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    time.sleep(_SIGTERM_SECONDS)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    signal.raise_signal(signal.SIGTERM)


def _serve(connection: Connection, parents_end: Connection | None = None) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C reaches the whole group, and the parent deals with it
    if signal.getsignal(signal.SIGTERM) is signal.SIG_DFL:
        signal.signal(signal.SIGTERM, _end_after_a_pause)
    os.environ.update(_ONE_THREAD)
    if parents_end is not None:
        parents_end.close()  # or this process would outlive a parent that is killed
    import cloudpickle

    with suppress(EOFError, OSError):
        while True:
            pickled = connection.recv_bytes()
            try:
                function, task = pickle.loads(pickled)
                reply = cloudpickle.dumps((function(task), None))
            except BaseException as error:
                reply = cloudpickle.dumps((None, error))
            connection.send_bytes(reply)


class Worker(Executor):
    """A process that takes tasks through a pipe, and runs them in turn.

    It has no thread until its first task, so that the next worker can be forked as safely as this one.
    """

    def __init__(self) -> None:
        import cloudpickle  # so that a method defined in a notebook can be sent

        self._pickled = cloudpickle.dumps
        self._connection, childs_end = multiprocessing.Pipe()
        with childs_end:
            self._process = self._new_process(childs_end)
            self._process.start()
        # One each way, or a large task and a large reply would block each other.
        self._sender = ThreadPoolExecutor(1)
        self._receiver = ThreadPoolExecutor(1)

    def _new_process(self, childs_end: Connection) -> Any:
        raise NotImplementedError

    def _kill(self) -> None:
        raise NotImplementedError

    def submit(self, function: Callable[..., Any], /, *task: Any, **_: Any) -> Future[Any]:
        try:
            pickled = self._pickled((function, *task))
        except Exception as error:  # It costs this task alone.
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

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """Kill the process, whatever it is doing, and wait for it to end."""
        if self._process.is_alive():
            self._kill()
        self._process.join()
        self._sender.shutdown()
        self._receiver.shutdown()
        self._connection.close()


class Forked(Worker):
    """A copy of this process. Make one only if `may_fork` allows it."""

    def _new_process(self, childs_end: Connection) -> Any:
        return multiprocessing.get_context("fork").Process(target=_serve, args=(childs_end, self._connection))

    def _kill(self) -> None:
        self._process.kill()


class Spawned(Worker):
    """A fresh interpreter. loky starts it without running the user's script again, as `multiprocessing` would."""

    def _new_process(self, childs_end: Connection) -> Any:
        from loky.backend import get_context

        return get_context("loky").Process(target=_serve, args=(childs_end,), env=_ONE_THREAD)

    def _kill(self) -> None:
        """loky also ends the worker's own children, but on POSIX it can kill nothing without psutil or pgrep."""
        from loky.backend.utils import kill_process_tree

        if sys.platform == "win32" or find_spec("psutil") or shutil.which("pgrep"):
            kill_process_tree(self._process)
        else:
            os.kill(self._process.pid, signal.SIGKILL)
