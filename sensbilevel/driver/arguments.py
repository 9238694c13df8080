"""Check the arguments of the public functions."""

import reprlib
from concurrent.futures import Executor
from numbers import Integral, Real
from typing import Any

import numpy as np

from sensbilevel.errors import ModelError, OptionError
from sensbilevel.model.numbers import as_numbers
from sensbilevel.numerics.arrays import Array, frozen

MAX_STARTS = 1_000_000
LEAST_GAP = 1e-6  # SCIP's tolerance


def check_settings(
    *, multistart: Any, seed: Any, polish: Any, time_limit: Any, workers: Any, executor: Executor | None
) -> None:
    for name, value, least in (("multistart", multistart, 1), ("seed", seed, 0), ("workers", workers, 1)):
        if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
            raise OptionError(f"{name} must be a whole number, {least} or more, not {reprlib.repr(value)}.")
    if multistart > MAX_STARTS:
        raise OptionError(f"multistart must be at most {MAX_STARTS:,}. Solve several times with other seeds for more.")
    check_switch("polish", polish)
    if time_limit is not None and (
        isinstance(time_limit, bool) or not (isinstance(time_limit, Real) and float(time_limit) > 0)
    ):
        raise OptionError(f"time_limit must be a positive number of seconds, or None, not {reprlib.repr(time_limit)}.")
    if executor is not None and not isinstance(executor, Executor):
        raise OptionError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. "
            "For a Dask client, pass client.get_executor()."
        )
    if executor is not None and workers != 1:
        raise OptionError("Give workers or an executor, not both: an executor has its own number of workers.")


def check_switch(name: str, value: Any) -> None:
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{name} must be True or False, not {reprlib.repr(value)}.")


def check_gap(gap: Any) -> None:
    if isinstance(gap, bool) or not (isinstance(gap, Real) and LEAST_GAP <= float(gap) < np.inf):
        raise OptionError(
            f"gap must be a number of {LEAST_GAP:g} or more, as in 0.01 for 1 %, not {reprlib.repr(gap)}. "
            "Bounds are computed in floating point, which cannot show a smaller one."
        )


def as_point(value: Any, size: int, name: str) -> Array:
    """`size` finite numbers. None stands for a level without variables."""
    try:
        point = frozen(as_numbers([] if value is None else value, name))
    except ModelError as error:
        raise OptionError(str(error)) from None
    if point.size != size:
        level = "leader" if name.startswith("x") else "follower"
        raise OptionError(f"{name} has {point.size} entries, but the {level} has {size} variables. Give one for each.")
    if not np.isfinite(point).all():
        raise OptionError(f"{name} holds an infinite entry. Give finite numbers.")
    return point
