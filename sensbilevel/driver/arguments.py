"""Check the arguments of the public functions."""

import reprlib
from collections.abc import Mapping
from concurrent.futures import Executor
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sensbilevel.errors import ModelError, OptionError
from sensbilevel.model.labels import find_variable, unknown_variable
from sensbilevel.model.numbers import as_numbers, as_vector, flattened
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array, frozen

Point = ArrayLike | Mapping[str, Any] | None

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


def as_point(value: Point, problem: Problem, name: str, default: Array | None = None) -> Array:
    """The x or y of the problem that the argument `name` gives: finite numbers, in order or by name.

    What it leaves out comes from `default`. Without one, None stands for a level that has no variables.
    """
    level, size = ("leader", problem.n) if name.startswith("x") else ("follower", problem.m)
    try:
        if isinstance(value, Mapping):
            value = _by_name(value, problem, level, name, np.full(size, np.nan) if default is None else default.copy())
        point = frozen(as_numbers((() if default is None else default) if value is None else value, name))
    except ModelError as error:
        raise OptionError(str(error)) from None
    own = [variable for variable in problem.labels.variables if variable.level == level]
    if len(own) == 1 and np.shape(np.asarray(value)) == own[0].shape != ():  # the matrix itself
        point = frozen(point.reshape(own[0].shape).T)
    if point.size != size:
        raise OptionError(f"{name} has {point.size} entries, but the {level} has {size} variables. Give one for each.")
    if not np.isfinite(point).all():
        raise OptionError(f"{name} holds an infinite entry. Give finite numbers.")
    return point


def _by_name(values: Mapping[str, Any], problem: Problem, level: str, name: str, point: Array) -> Array:
    variables, names = problem.labels.variables, problem.labels.x if level == "leader" else problem.labels.y
    named: dict[Any, Any] = {}
    for key, value in values.items():
        named |= (
            {f"{key}[{entry}]": one for entry, one in value.items()} if isinstance(value, Mapping) else {key: value}
        )
    for key, value in named.items():
        if not (isinstance(key, str) and (variable := find_variable(variables, key))):
            raise OptionError(f"{name}: {unknown_variable(variables, key)}")
        if variable.level != level:
            other = "xy"[level == "leader"] + name[1:]
            raise OptionError(f"{name}: {key!r} is the {variable.level}'s variable. Give it in {other}.")
        what = f"{name}[{key!r}]"
        point[variable.start : variable.start + variable.size] = as_vector(
            flattened(value, variable.shape, what), variable.size, what
        )
    if (missing := np.flatnonzero(np.isnan(point))).size:
        raise OptionError(f"{name} has no value for {names[missing[0]]}. Give one for each of the {level}'s variables.")
    return point
