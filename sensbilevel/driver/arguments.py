"""Check the arguments of the public functions."""

import reprlib
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from numbers import Integral, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sensbilevel.errors import ModelError, OptionError
from sensbilevel.model.alignment import aligned, are_names, as_series, axes_of, is_pandas_data, variable_axes
from sensbilevel.model.labels import Variable, find_variable, unknown_variable
from sensbilevel.model.numbers import as_numbers, as_vector, flattened
from sensbilevel.model.problem import Problem, symbol_names
from sensbilevel.numerics.arrays import Array, frozen
from sensbilevel.results.result import Result

Point = ArrayLike | Mapping[str, Any] | None
StartArgument = Point | Result

MAX_STARTS = 1_000_000  # The starts are drawn at once, and each keeps a row in the result.
LEAST_GAP = 1e-6  # This is SCIP's tolerance.


def check_settings(
    *, multistart: Any, seed: Any, polish: Any, time_limit: Any, workers: Any, executor: Executor | None
) -> None:
    """Refuse faulty values of the settings that `solve` and `compare` have in common."""
    for name, value, least in (("multistart", multistart, 1), ("seed", seed, 0), ("workers", workers, 1)):
        if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
            raise OptionError(f"{name} must be a whole number, {least} or more, not {reprlib.repr(value)}.")
    if multistart > MAX_STARTS:
        raise OptionError(f"multistart must be at most {MAX_STARTS:,}. Solve several times with other seeds for more.")
    check_switch("polish", polish)
    if time_limit is not None and not (_is_number(time_limit) and float(time_limit) > 0):
        raise OptionError(f"time_limit must be a positive number of seconds, or None, not {reprlib.repr(time_limit)}.")
    if executor is not None and not isinstance(executor, Executor):
        raise OptionError(
            f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}. "
            "For a Dask client, pass client.get_executor()."
        )
    if executor is not None and workers != 1:
        raise OptionError("Give workers or an executor, not both: an executor has its own number of workers.")


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def check_switch(name: str, value: Any) -> None:
    """Refuse anything but True or False."""
    if not isinstance(value, bool | np.bool_):
        raise OptionError(f"{name} must be True or False, not {reprlib.repr(value)}.")


def check_gap(gap: Any) -> None:
    """Refuse a gap that no bound could close."""
    if not (_is_number(gap) and LEAST_GAP <= float(gap) < np.inf):
        raise OptionError(
            f"gap must be a number of {LEAST_GAP:g} or more, as in 0.01 for 1 %, not {reprlib.repr(gap)}. "
            "Bounds are computed in floating point, which cannot show a smaller one."
        )


def starting_point(problem: Problem, x0: StartArgument, y0: StartArgument) -> tuple[Array, Array]:
    """The x and y that a solve begins with. Whatever the arguments leave out is the problem's own start.

    A result given as `x0` serves both levels, unless there is a `y0`. One given as `y0` serves the follower alone.
    """
    default_x = problem.x0
    default_y = problem.y0
    if isinstance(x0, Result):
        default_x, default_y = _start_from_result(problem, x0, "x0")
        x0 = None
    if isinstance(y0, Result):
        _, default_y = _start_from_result(problem, y0, "y0")
        y0 = None
    return as_point(x0, problem, "x0", default_x), as_point(y0, problem, "y0", default_y)


def _start_from_result(problem: Problem, result: Result, argument: str) -> tuple[Array, Array]:
    """The problem's start, in which each entry that the result also has takes the result's value.

    Entries are matched by name, whichever level they belonged to, and are moved into the problem's bounds.
    """
    earlier = {"leader": result.x, "follower": result.y}
    start = {"leader": problem.x0.copy(), "follower": problem.y0.copy()}
    bounds = {"leader": problem.x_bounds, "follower": problem.y_bounds}
    namesakes = {variable.name: variable for variable in result.variables}
    taken = 0
    for variable in problem.labels.variables:
        namesake = namesakes.get(variable.name)
        if namesake is None:
            continue
        places, earlier_places = _common_entries(variable, namesake)
        values = earlier[namesake.level][earlier_places]
        if not np.isfinite(values).all():
            raise OptionError(
                f"{argument} is a result without a point: its status is {result.status.value!r}. "
                f"Start from another result, or leave {argument} out."
            )
        lower, upper = bounds[variable.level]
        start[variable.level][places] = np.clip(values, lower[places], upper[places])
        taken += len(places)
    if not taken:
        theirs = reprlib.repr([variable.name for variable in result.variables])
        ours = reprlib.repr([variable.name for variable in problem.labels.variables])
        raise OptionError(
            f"{argument} is a result that shares no entry of any variable with this problem: it has {theirs}, and the "
            f"problem has {ours}. To start by position, give x0=result.x and y0=result.y."
        )
    return start["leader"], start["follower"]


def _common_entries(variable: Variable, namesake: Variable) -> tuple[Array, Array]:
    """The places of the entries that two variables of one name have in common, each counted within its own level.

    Variables of one shape go by position, unless both name their entries. Otherwise "flow[3]" goes to "flow[3]".
    """
    same_shape = variable.size == namesake.size and variable.shape == namesake.shape
    if same_shape and not (variable.names and namesake.names):
        indices = np.arange(variable.size)
        return variable.start + indices, namesake.start + indices
    place_of = {namesake.entry(index): namesake.start + index for index in range(namesake.size)}
    common = [index for index in range(variable.size) if variable.entry(index) in place_of]
    earlier_places = [place_of[variable.entry(index)] for index in common]
    return variable.start + np.array(common, int), np.array(earlier_places, int)


def as_point(value: StartArgument, problem: Problem, name: str, default: Array | None = None) -> Array:
    """The x or y of the problem that the argument `name` gives: finite numbers, in order or by name, or a result.

    What it leaves out comes from `default`. Without one, None stands for a level that has no variables.
    """
    level = "leader" if name.startswith("x") else "follower"
    size = problem.n if level == "leader" else problem.m
    own = [variable for variable in problem.labels.variables if variable.level == level]
    if isinstance(value, Result):
        value = _point_of_result(value, own, name)
    try:
        if any(axes_of(value)):
            value = _by_label(value, problem, own, name)
        if isinstance(value, Mapping):
            value = _by_name(value, problem, level, name, np.full(size, np.nan) if default is None else default.copy())
        fallback = () if default is None else default
        point = frozen(as_numbers(fallback if value is None else value, name))
    except ModelError as error:
        raise OptionError(str(error)) from None
    is_one_matrix = len(own) == 1 and own[0].shape != ()
    if is_one_matrix and np.shape(np.asarray(value)) == own[0].shape:  # A point holds it column by column.
        point = frozen(point.reshape(own[0].shape).T)
    if point.size != size:
        raise OptionError(f"{name} has {point.size} entries, but the {level} has {size} variables. Give one for each.")
    if not np.isfinite(point).all():
        raise OptionError(f"{name} holds an infinite entry. Give finite numbers.")
    return point


def _point_of_result(result: Result, own: Sequence[Variable], name: str) -> Array:
    """The result's values for these variables of one level, matched by name. It must have all of them."""
    namesakes = {variable.name: variable for variable in result.variables}
    point = np.full(sum(variable.size for variable in own), np.nan)
    for variable in own:
        if namesake := namesakes.get(variable.name):
            places, earlier_places = _common_entries(variable, namesake)
            point[places] = (result.x if namesake.level == "leader" else result.y)[earlier_places]
        missing = np.flatnonzero(np.isnan(point[variable.start : variable.start + variable.size]))
        if missing.size:
            raise OptionError(
                f"{name} is a result that has no value for {variable.entry(int(missing[0]))}. Give a result of this "
                "problem that has a point, or the values themselves."
            )
    return point


def _by_label(value: Any, problem: Problem, own: Sequence[Variable], name: str) -> Any:
    """A level's point that pandas has labelled: as numbers in order, or as a mapping from the variables' names."""
    if len(own) == 1 and not (is_pandas_data(value) and value.ndim == 1) and own[0].shape:
        return aligned(value, variable_axes(own[0]), name)
    if not is_pandas_data(value):
        return value
    entries = problem.labels.x if name.startswith("x") else problem.labels.y
    if value.ndim == 2:
        if 1 not in value.shape:
            raise OptionError(f"{name} is a table of shape {value.shape}. Give one row or column of it.")
        value = as_series(value, entries)
    labels = axes_of(value)[0]
    if not labels:
        return value
    symbols = problem._symbols.x if name.startswith("x") else problem._symbols.y
    for names in (list(entries), [] if symbols is None else symbol_names(symbols)):
        if are_names(labels, names):
            return aligned(value, (names,), name)
    if len(own) == 1:
        stem = own[0].name
        if labels != [stem] and not any(label.startswith(f"{stem}[") for label in labels):
            return aligned(value, variable_axes(own[0]), name)
    elif not _has_names_for(value.index, own):
        return value
    if len(set(labels)) < len(labels):
        raise OptionError(f"{name} has a label twice. Give each variable once.")
    return dict(zip(labels, value))


def _has_names_for(labels: Iterable[Any], own: Sequence[Variable]) -> bool:
    """Whether a level of several variables has names that these labels must match."""
    if any(variable.names for variable in own):
        return True
    texts = [label for label in labels if isinstance(label, str)]
    if all(variable.scalar for variable in own):
        return bool(texts)
    stems = {text.partition("[")[0] for text in texts}
    return any(find_variable(own, stem) for stem in stems)


def _by_name(values: Mapping[str, Any], problem: Problem, level: str, name: str, point: Array) -> Array:
    """The point with these values put in. A key names a variable or an entry, and a value may map entries in turn."""
    variables = problem.labels.variables
    names = problem.labels.x if level == "leader" else problem.labels.y
    named: dict[Any, Any] = {}
    for key, value in values.items():
        if isinstance(value, Mapping):
            named |= {f"{key}[{entry}]": number for entry, number in value.items()}
        else:
            named[key] = value
    for key, value in named.items():
        variable = find_variable(variables, key) if isinstance(key, str) else None
        if variable is None:
            raise OptionError(f"{name}: {unknown_variable(variables, key)}")
        if variable.level != level:
            other = ("y" if level == "leader" else "x") + name[1:]
            raise OptionError(f"{name}: {key!r} is the {variable.level}'s variable. Give it in {other}.")
        what = f"{name}[{key!r}]"
        numbers = flattened(aligned(value, variable_axes(variable), what), variable.shape, what)
        point[variable.start : variable.start + variable.size] = as_vector(numbers, variable.size, what)
    missing = np.flatnonzero(np.isnan(point))
    if missing.size:
        raise OptionError(f"{name} has no value for {names[missing[0]]}. Give one for each of the {level}'s variables.")
    return point
