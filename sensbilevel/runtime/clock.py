"""The deadline of the running solve and Ctrl-C, visible to every loop that may take long."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class Halt(BaseException):
    """Unwinds a run. Like KeyboardInterrupt, it passes through a method's `except Exception`."""


class TimeUp(Halt):
    """The time limit has passed."""


_end: ContextVar[float] = ContextVar("end", default=math.inf)
_interrupt = threading.local()  # `.pending` is set in the main thread only


def remaining() -> float:
    """The seconds that are left, for an engine that keeps its own time."""
    return max(_end.get() - time.monotonic(), 0.0)


def expired() -> bool:
    return getattr(_interrupt, "pending", False) or time.monotonic() > _end.get()


def check() -> None:
    if getattr(_interrupt, "pending", False):
        raise KeyboardInterrupt
    if time.monotonic() > _end.get():
        raise TimeUp


def _latch(number: int, frame: object) -> None:
    _interrupt.pending = True
    if not getattr(_interrupt, "deferred", False):
        raise KeyboardInterrupt


@contextmanager
def deferring() -> Iterator[None]:
    """For foreign code that polls `expired`: Ctrl-C is raised after the block instead of inside it."""
    _interrupt.deferred = True
    try:
        yield
    finally:
        _interrupt.deferred = False
    check()


@contextmanager
def interruptible() -> Iterator[None]:
    """Within the block no Ctrl-C is lost. CasADi swallows one that arrives inside it, or turns it into another error.

    It nests, leaves a handler of the user's own alone, and restores Python's.
    """
    ours = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if ours:
        signal.signal(signal.SIGINT, _latch)
    try:
        yield
        if getattr(_interrupt, "pending", False):
            raise KeyboardInterrupt
    except Exception:
        if getattr(_interrupt, "pending", False):
            raise KeyboardInterrupt from None
        raise
    finally:
        _interrupt.pending = False
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)


@contextmanager
def deadline(seconds: float = math.inf) -> Iterator[None]:
    """Within the block, `check` raises once `seconds` have passed."""
    token = _end.set(time.monotonic() + seconds)
    try:
        yield
    finally:
        _end.reset(token)
