"""`sweep`: one problem solved over a list of values of a parameter."""

from collections import deque
from collections.abc import Container, Iterable, Mapping
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from sensbilevel.driver.solve import solve
from sensbilevel.errors import OptionError
from sensbilevel.model.files.loading import Source, load
from sensbilevel.model.problem import Problem
from sensbilevel.results.result import Result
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
    parameter: str,
    values: Iterable[Any],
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
        parameter: the name of one of the model's parameters.
        values: its values, in the order in which to solve them.
        parameters: values for the other parameters.
        progress: whether to show a bar, or a function of (finished, total).
        settings: passed to every `solve`, such as `method` or `multistart`. `x0` and `y0` are the first start.

    Returns:
        One row per value: the parameter, `objective`, `status`, `success`, a column for each entry of each variable,
        "multiplier: ..." for each of the leader's constraints and bounded variables, `follower_objective`,
        `iterations`, `evaluations`, `time` and `message`. The objective, the variables and the multipliers are NaN
        where no point was verified. A name that is already taken gets an underscore appended. With `prove=True`,
        "proof: bound", "proof: gap" and "proof: proved" follow `success`.
    """
    values = _checked_values(parameter, values, parameters)
    # All problems are made first, so that a faulty last value is refused before the first is solved.
    with interruptible():
        first = load(problem, {**(parameters or {}), parameter: values[0]})
        waiting = deque([first, *(first.with_parameters({parameter: value}) for value in values[1:])])
    heading = _unused(parameter, RUN_COLUMNS)
    cold_start: dict[str, Any] = {name: settings.pop(name) for name in ("x0", "y0") if name in settings}
    rows: list[dict[str, Any]] = []
    last_success: Result | None = None
    with suppress(KeyboardInterrupt), interruptible(), reporter(progress, len(values), "values") as report:
        for value in values:
            current = waiting.popleft()  # Dropping a problem frees the buffers and matrices that are its own.
            results = _solve_warm_or_cold(current, last_success, cold_start, settings)
            result = _reported(results)
            work = {name: sum(getattr(one, name) for one in results) for name in _WORK_COLUMNS}
            rows.append(_row(heading, value, current, result) | work)
            if result.status == Status.INTERRUPTED:
                break
            if result.success:
                last_success = result
            report(len(rows))
    for value in values[len(rows) :]:
        rows.append({heading: value, "status": Status.INTERRUPTED.value, "success": False, "message": "Not started."})
    return _table(rows, heading, with_proofs=bool(settings.get("prove")))


def _checked_values(parameter: Any, values: Any, parameters: Any) -> list[Any]:
    """The values as a list, once the three arguments have been checked."""
    import pandas as pd

    if not isinstance(parameter, str):
        raise OptionError(f"parameter must be the name of a parameter, not {parameter!r}.")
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
    """The result from the earlier solution and, if that settles nothing or there is none, from the cold start."""
    results = []
    if earlier is not None and (len(earlier.x), len(earlier.y)) == (problem.n, problem.m):
        warm = solve(problem, x0=earlier.x, y0=earlier.y, **settings)
        if warm.success or warm.proved or warm.status in (Status.INTERRUPTED, Status.TIME_LIMIT):
            return [warm]
        results.append(warm)
    results.append(solve(problem, **cold_start, **settings))
    return results


def _reported(results: list[Result]) -> Result:
    """The last result with a verified point. It is the very last if that was interrupted, or if none has one."""
    verified = [result for result in results if result.certificate.feasible]
    if results[-1].status == Status.INTERRUPTED or not verified:
        return results[-1]
    return verified[-1]


def _row(heading: str, value: Any, problem: Problem, result: Result) -> dict[str, Any]:
    """The table's row for one value, apart from the work that it took."""
    row = {heading: value, **dict.fromkeys(RUN_COLUMNS, np.nan)}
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


def _table(rows: list[dict[str, Any]], heading: str, with_proofs: bool) -> "pd.DataFrame":
    """The rows with their columns in order. The variables and then the multipliers stand in the middle."""
    import pandas as pd

    table = pd.DataFrame(rows)
    middle = [name for name in table if name not in (heading, *RUN_COLUMNS)]
    middle.sort(key=lambda name: name.startswith(MULTIPLIER_PREFIX))
    proof = _PROOF_COLUMNS if with_proofs else ()
    return table.reindex(columns=[heading, *_FIRST_COLUMNS, *proof, *middle, *_LAST_COLUMNS])


def _unused(name: str, taken: Container[str]) -> str:
    """The name, with as many underscores appended as it takes to be new."""
    while name in taken:
        name += "_"
    return name
