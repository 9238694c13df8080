"""Keep the linear algebra on one thread while a solve runs.

More threads only slow its small matrices down, compete with workers, and change the last digits of a result.
"""

import ctypes
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from itertools import product
from typing import Any, NamedTuple

import numpy as np

# CasADi loads this with IPOPT, and threadpoolctl does not know the name. On macOS it uses the system's BLAS.
_CASADI_BLAS = "libcasadi-tp-openblas" + (".dll" if sys.platform == "win32" else ".so.0")
_OPENBLAS_AFFIXES = tuple(product(("", "scipy_"), ("", "64_", "_64")))  # wheels rename the functions


class _Blas(NamedTuple):
    get_threads: Callable[[], int]
    set_threads: Callable[[int], Any]
    openblas: ctypes.CDLL | None = None


_lock = threading.RLock()
_guard = threading.Lock()
_open_blocks = 0
_user_threads: list[tuple[_Blas, int]] = []  # the libraries that are limited now
_casadi_blas: list[_Blas] = []  # empty until it is loaded


@contextmanager
def exclusive() -> Iterator[None]:
    """Hold while using a workspace: its buffers, and CasADi's symbolic core, allow one thread at a time."""
    with _lock, np.errstate(all="ignore"):
        yield


def _openblas(library: ctypes.CDLL) -> _Blas | None:
    """Called directly, because threadpoolctl ignores a thread that restores what another has limited."""
    for prefix, suffix in _OPENBLAS_AFFIXES:
        with suppress(AttributeError):
            get, put = (getattr(library, f"{prefix}openblas_{verb}_num_threads{suffix}") for verb in ("get", "set"))
            return _Blas(get, put, library)
    return None


@cache
def _imported_blas() -> list[_Blas]:
    from threadpoolctl import ThreadpoolController

    return [
        (one.internal_api == "openblas" and one.threading_layer == "pthreads" and _openblas(one.dynlib))
        or _Blas(one.get_num_threads, one.set_num_threads)
        for one in ThreadpoolController().select(user_api="blas").lib_controllers
        if os.path.basename(one.filepath) != _CASADI_BLAS
    ]


def _loaded_blas() -> list[_Blas]:
    """CasADi's is asked for by name and never loaded here: that, or a scan of all libraries, would slow a solve."""
    if not _casadi_blas and (casadi := sys.modules.get("casadi")):
        path = os.path.join(casadi.__path__[0], _CASADI_BLAS)
        with suppress(OSError):
            if sys.platform != "win32" or ctypes.windll.kernel32.GetModuleHandleW(path):
                _casadi_blas.extend(filter(None, [_openblas(ctypes.CDLL(path, getattr(os, "RTLD_NOLOAD", 0)))]))
    return _imported_blas() + _casadi_blas


def openblas_threads() -> int:
    """How many threads wait in the pools of OpenBLAS, which ends them by itself before a fork."""
    count = 0
    for library in filter(None, (blas.openblas for blas in _loaded_blas())):
        with suppress(ValueError):  # A build that hides these has its threads taken for foreign ones.
            if ctypes.c_int.in_dll(library, "blas_server_avail").value:
                count += ctypes.c_int.in_dll(library, "blas_num_threads").value - 1  # the caller is one of them
    return count


@contextmanager
def one_thread() -> Iterator[None]:
    """The user's setting returns when the last block that is open, in any thread, ends.

    An inner block also limits a library that was loaded since the outer one began.
    """
    global _open_blocks
    try:
        with _guard:
            _open_blocks += 1
            for blas in _loaded_blas()[len(_user_threads) :]:
                _user_threads.append((blas, blas.get_threads()))
                _set_threads(blas, 1)
        yield
    finally:
        with _guard:
            _open_blocks -= 1
            while _user_threads and not _open_blocks:
                _set_threads(*_user_threads.pop())


def _set_threads(blas: _Blas, count: int) -> None:
    if blas.get_threads() != count:  # After a fork, any call to set them starts OpenBLAS's pool again.
        blas.set_threads(count)


@contextmanager
def numerics() -> Iterator[None]:
    """Hold while computing in a workspace."""
    with exclusive(), one_thread():
        yield
