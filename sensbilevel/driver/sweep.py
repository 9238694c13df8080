"""`sweep`: one problem solved over a list of values of a parameter, or over the grid of two."""

from collections import deque
from collections.abc import Container, Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from sensbilevel.driver.solve import solve
from sensbilevel.errors import OptionError
from sensbilevel.model.files.loading import Source, load
from sensbilevel.model.problem import Problem
from sensbilevel.results.result import Result
from sensbilevel.results.selection import used_names
from sensbilevel.runtime.clock import interruptible
from sensbilevel.runtime.progress import Progress, reporter
from sensbilevel.runtime.signals import saving_on_sigterm
from sensbilevel.status import Status

if TYPE_CHECKING:
    import pandas as pd

MULTIPLIER_PREFIX = "multiplier: "
_FIRST_COLUMNS = ("objective", "status", "success")
_WORK_COLUMNS = ("iterations", "evaluations", "time")
_LAST_COLUMNS = ("follower_objective", *_WORK_COLUMNS, "message")
_PROOF_COLUMNS = {f"proof: {name}": name for name in ("bound", "gap", "proved")}
RUN_COLUMNS = (*_FIRST_COLUMNS, *_PROOF_COLUMNS, *_LAST_COLUMNS)


@saving_on_sigterm()
def sweep(
    problem: Source,
    parameter: str | Sequence[str] | Mapping[str, Iterable[Any]],
    values: Iterable[Any] | None = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    progress: Progress = False,
    **settings: Any,
) -> "pd.DataFrame":
    """Solve `problem` for each of the `values` of `parameter`, each time starting from the last verified solution.

    A value without a solution gets its row and its status, and the sweep goes on. After Ctrl-C or SIGTERM, the
    values not yet solved have the status "interrupted". The solves share the model's derivatives.

    Args:
        problem: whatever `solve` takes.
        parameter: the name of one of the model's parameters. To solve for every combination of two, map each name
            to its values, as in {"price": [1, 2], "load": [10, 20, 30]}, or list both names and both lists of values.
        values: its values, in the order in which to solve them.
        parameters: values for the other parameters.
        progress: whether to show a bar, or a function of (finished, total).
        settings: passed to every `solve`, such as `method` or `multistart`. `x0` and `y0` are the first start.

    Returns:
        One row per value or combination, with the second parameter changing fastest. The columns are
        the parameters, `objective`, `status`, `success`, one for each entry of each variable,
        "multiplier: ..." for each of the leader's constraints and bounded variables, `follower_objective`,
        `iterations`, `evaluations`, `time` and `message`. The objective, the variables and the multipliers are NaN
        where no point was verified. A name that is already taken gets an underscore appended. With `prove=True`,
        "proof: bound", "proof: gap" and "proof: proved" follow `success`. `attrs["units"]` has the variables' units.
    """
    axes = _checked_axes(parameter, values, parameters)
    points = [dict(zip(axes, combination)) for combination in product(*axes.values())]
    # All problems are made first, so that a faulty last value is refused before the first is solved.
    with interruptible():
        first = load(problem, {**(parameters or {}), **points[0]})
        waiting = deque([first, *map(first.with_parameters, points[1:])])
    headings: list[str] = []
    for name in axes:
        headings.append(_unused(name, (*RUN_COLUMNS, *headings)))
    cold_start: dict[str, Any] = {name: settings.pop(name) for name in ("x0", "y0") if name in settings}
    rows: list[dict[str, Any]] = []
    starts = _WarmStarts(line_length=len(list(axes.values())[-1]))
    with suppress(KeyboardInterrupt), interruptible(), reporter(progress, len(points), "values") as report:
        for point in points:
            current = waiting.popleft()  # Dropping a problem frees the buffers and matrices that are its own.
            results = _solve_warm_or_cold(current, starts.nearest, cold_start, settings)
            result = _reported(results)
            work = {name: sum(getattr(one, name) for one in results) for name in _WORK_COLUMNS}
            rows.append(_row(dict(zip(headings, point.values())), current, result) | work)
            if result.status == Status.INTERRUPTED:
                break
            starts.move_on(result)
            report(len(rows))
    not_started = {"status": Status.INTERRUPTED.value, "success": False, "message": "Not started."}
    rows += [dict(zip(headings, point.values())) | not_started for point in points[len(rows) :]]
    table = _table(rows, headings, with_proofs=bool(settings.get("prove")))
    table.attrs["units"] = _units(first, headings)
    table.attrs["_used"] = used_names(starts.nearest) if starts.nearest else []  # This is for `plot` alone.
    return table


class _WarmStarts:
    """Chooses the start for each point of a grid that is solved line by line.

    Attributes:
        nearest: The latest success. For the first point of a line it is the first success of the line before, which
            is nearer than that line's end.
    """

    def __init__(self, line_length: int) -> None:
        self.nearest: Result | None = None
        self._line_length = line_length
        self._solved = 0
        self._first_in_line: Result | None = None

    def move_on(self, result: Result) -> None:
        """Take the result at the current point, and go to the next."""
        if result.success:
            self.nearest = result
            self._first_in_line = self._first_in_line or result
        self._solved += 1
        if self._solved % self._line_length == 0:
            self.nearest = self._first_in_line or self.nearest
            self._first_in_line = None


def _checked_axes(parameter: Any, values: Any, parameters: Any) -> dict[str, list[Any]]:
    """Check the three arguments, and return the values of each swept parameter as a list."""
    if isinstance(parameter, Mapping):
        if values is not None:
            raise OptionError("parameter already maps each name to its values. Leave values out.")
        pairs = list(parameter.items())
    elif isinstance(parameter, list | tuple):
        lists = list(values) if np.iterable(values) and not isinstance(values, str | Mapping) else []
        if len(lists) != len(parameter):
            raise OptionError(
                f"values must hold a list of values for each of {parameter!r}, as in [[1, 2], [3, 4, 5]]."
            )
        pairs = list(zip(parameter, lists))
    else:
        pairs = [(parameter, values)]
    for name, _ in pairs:
        if not isinstance(name, str):
            raise OptionError(f"parameter must be the name of a parameter, not {name!r}.")
    axes = {name: _checked_values(name, listed, parameters) for name, listed in pairs}
    if len(axes) not in (1, 2) or len(axes) < len(pairs):
        raise OptionError(f"A sweep is over one parameter or two different ones, not {[name for name, _ in pairs]}.")
    return axes


def _checked_values(parameter: str, values: Any, parameters: Any) -> list[Any]:
    """Return the values of one swept parameter as a list. It must not be among the fixed `parameters` too."""
    import pandas as pd

    if isinstance(values, pd.DataFrame):  # Going through it would give the labels of its columns.
        raise OptionError(
            f"values is a DataFrame, in which the rows or the columns may be the values of {parameter!r}. "
            "List them, as in [row for _, row in table.iterrows()]."
        )
    is_collection = np.iterable(values) and not isinstance(values, str | bytes)
    listed = list(values) if is_collection else []
    if not listed:
        raise OptionError(f"values must list one or more values of {parameter!r}, as in [1, 2, 3].")
    if not isinstance(parameters, Mapping | None) or parameter in (parameters or {}):
        raise OptionError(f"parameters must map the names of parameters other than {parameter!r} to their values.")
    return listed


def _solve_warm_or_cold(
    problem: Problem, earlier: Result | None, cold_start: dict[str, Any], settings: dict[str, Any]
) -> list[Result]:
    """Solve from the earlier solution and, if that settles nothing or there is none, from the cold start."""
    results = []
    if earlier is not None and (len(earlier.x), len(earlier.y)) == (problem.n, problem.m):
        warm = solve(problem, x0=earlier.x, y0=earlier.y, **settings)
        if warm.success or warm.proved or warm.status in (Status.INTERRUPTED, Status.TIME_LIMIT):
            return [warm]
        results.append(warm)
    results.append(solve(problem, **cold_start, **settings))
    return results


def _reported(results: list[Result]) -> Result:
    """Return the last result with a verified point, or the very last if that was interrupted or none has one."""
    verified = [result for result in results if result.certificate.feasible]
    if results[-1].status == Status.INTERRUPTED or not verified:
        return results[-1]
    return verified[-1]


def _row(swept: dict[str, Any], problem: Problem, result: Result) -> dict[str, Any]:
    """Return the table's row for these values of the parameters, apart from the work that it took."""
    row = {**swept, **dict.fromkeys(RUN_COLUMNS, np.nan)}
    row |= {"status": result.status.value, "success": result.success, "message": result.message}
    row |= {column: getattr(result, name) for column, name in _PROOF_COLUMNS.items()}

    labels = problem.labels
    bounded = np.flatnonzero(np.isfinite(problem.x_bounds).any(axis=0)).tolist()
    constraints = (*labels.G, *labels.H, *(f"bounds of {labels.x[index]}" for index in bounded))
    names = (*labels.x, *labels.y, *(MULTIPLIER_PREFIX + constraint for constraint in constraints))
    numbers = np.full(len(names), np.nan)
    if result.certificate.feasible:
        row |= {"objective": result.objective, "follower_objective": result.follower_objective}
        multipliers = result.leader_multipliers
        parts = (result.x, result.y, multipliers.inequalities, multipliers.equalities, multipliers.bounds[bounded])
        numbers = np.concatenate(parts)
    for name, number in zip(names, numbers, strict=True):
        row[_unused(name, row)] = number
    return row


def _table(rows: list[dict[str, Any]], headings: list[str], with_proofs: bool) -> "pd.DataFrame":
    """Put the columns in order. The variables and then the multipliers stand in the middle."""
    import pandas as pd

    table = pd.DataFrame(rows)
    middle = [name for name in table if name not in (*headings, *RUN_COLUMNS)]
    middle.sort(key=lambda name: name.startswith(MULTIPLIER_PREFIX))
    proof = _PROOF_COLUMNS if with_proofs else ()
    return table.reindex(columns=[*headings, *_FIRST_COLUMNS, *proof, *middle, *_LAST_COLUMNS])


def _units(problem: Problem, headings: list[str]) -> dict[str, str]:
    """Return the unit of each column that belongs to a variable with one."""
    units: dict[str, str] = {}
    taken = {*headings, *RUN_COLUMNS}
    for variable in problem.labels.variables:
        for index in range(variable.size):
            column = _unused(variable.entry(index), taken)
            taken.add(column)
            if variable.unit:
                units[column] = variable.unit
    return units


def _unused(name: str, taken: Container[str]) -> str:
    """Return the name, with as many underscores appended as it takes to be new."""
    while name in taken:
        name += "_"
    return name
