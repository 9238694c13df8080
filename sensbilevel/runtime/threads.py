"""Keep the linear algebra on one thread while a solve runs.

More threads only slow its small matrices down, compete with workers, and change the last digits of a result.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np

_lock = threading.RLock()
_guard = threading.Lock()
_holders: list[Any] = []  # the first holder's limiter knows the user's setting


@contextmanager
def exclusive() -> Iterator[None]:
    """Hold while using a workspace: its buffers, and CasADi's symbolic core, allow one thread at a time."""
    with _lock, np.errstate(all="ignore"):
        yield


@cache
def _pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_thread() -> Iterator[None]:
    """The user's setting returns when the last block that is open, in any thread, ends."""
    with _guard:
        _holders.append(None if _holders else _pools().limit(limits=1))
    try:
        yield
    finally:
        with _guard:
            if (limiter := _holders.pop()) is not None:
                limiter.restore_original_limits()


@contextmanager
def numerics() -> Iterator[None]:
    """Hold while computing in a workspace."""
    with exclusive(), one_thread():
        yield
