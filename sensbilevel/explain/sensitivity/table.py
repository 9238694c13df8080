"""`sensitivity`: the derivatives of an optimum in the model's parameters, as a table."""

from collections.abc import Iterable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from sensbilevel.errors import OptionError, suggestion
from sensbilevel.explain.answer import solved_problem
from sensbilevel.explain.sensitivity.optimum import differentiate
from sensbilevel.model.compiled.template import Template
from sensbilevel.model.files.loading import Source
from sensbilevel.model.files.python_file import PythonFile
from sensbilevel.model.labels import Variable, consecutive, find_variable, of_shape
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.results.result import Result
from sensbilevel.runtime.clock import interruptible
from sensbilevel.runtime.threads import numerics
from sensbilevel.tables import counted

if TYPE_CHECKING:
    import pandas as pd

LARGEST_TABLE = 10**8  # So many derivatives take 800 MB, and as much again while they are computed.
LISTED = 6  # The message under the table gives so many reasons, and so many names for each.

DECLARE = "Declare each number of interest with model.parameter, or under [parameters] in a TOML file."


def sensitivity(problem: Source, result: Result, *, wrt: str | Iterable[str] | None = None) -> "pd.DataFrame":
    """The derivatives of the optimal objective and variables in the model's parameters.

    They are taken at the result's own parameter values, from its optimality conditions and without another solve.
    Integers are held.

    Args:
        problem: the problem that was solved, in any form that `solve` takes.
        result: its result, which must be a success.
        wrt: the parameters, or single entries such as "cost[0]", to differentiate in. The default is all.

    Returns:
        A column for each entry of a parameter. The rows are "objective", in the user's sense, and the entries of the
        leader's and the follower's variables. Where the optimum has a kink or a jump in a parameter, the column is NaN,
        and `attrs["kinks"]` maps its name to the reason. The row of a variable that the optimum does not determine is
        NaN too, and `attrs["not_unique"]` lists those.

    Raises:
        OptionError: the model has no parameters, or the result is no success, is another model's, or is not stationary.
    """
    from sensbilevel.explain.noted import NotedTable

    solved = solved_problem(problem, result, "sensitivity")
    wanted, columns = chosen_entries(solved, wrt)
    names = (*solved.labels.x, *solved.labels.y)
    rows = ["objective", *("objective_" if name == "objective" else name for name in names)]
    with interruptible(), numerics(), np.errstate(all="ignore"):
        found = differentiate(solved, _template(solved), result, wanted)

    matrix = found.matrix
    matrix[0] *= solved.leader_sign
    matrix += 0.0  # This removes negative zeros.
    matrix[~found.is_unique] = np.nan
    matrix[:, list(found.kinks)] = np.nan
    table = NotedTable(matrix, index=rows, columns=columns, copy=False)
    table.attrs["kinks"] = {columns[column]: found.kinks[column] for column in sorted(found.kinks)}
    table.attrs["not_unique"] = [rows[row] for row in np.flatnonzero(~found.is_unique)]
    table.attrs["message"] = _message(table.attrs["kinks"], table.attrs["not_unique"], found.reservation)
    return table


def _message(kinks: dict[str, str], not_unique: list[str], reservation: str) -> str:
    """Say why entries are NaN, with a line for each reason."""
    by_reason: dict[str, list[str]] = {}
    for column, reason in kinks.items():
        by_reason.setdefault(reason, []).append(column)
    lines = [f"No derivative in {_some(columns)}. {reason}" for reason, columns in by_reason.items()]
    if len(lines) > LISTED:
        others = sum(map(len, list(by_reason.values())[LISTED:]))
        lines[LISTED:] = [f"No derivative in {counted(others, 'other column')} either."]
    if not_unique:
        lines.append(f"The optimum does not determine {_some(not_unique)}: other values are as good, to second order.")
    if reservation:
        lines.append(reservation)
    return "\n".join(lines)


def _some(names: list[str]) -> str:
    rest = f" and {len(names) - LISTED} more" if len(names) > LISTED else ""
    return ", ".join(names[:LISTED]) + rest


def chosen_entries(problem: Problem, wrt: Any) -> tuple[Array, list[str]]:
    """Return the places of these parameters' entries among all, and their names.

    Raises:
        OptionError: The problem has no such parameters, or the table would be too large.
    """
    template = _template(problem)
    declared = consecutive(_labelled(name, template) for name in template.values)
    if wrt is None:
        chosen = declared
    else:
        names = list(wrt) if np.iterable(wrt) and not isinstance(wrt, str) else [wrt]
        if not names or not all(isinstance(name, str) for name in names):
            raise OptionError(f"wrt must name one or more parameters, as in [{declared[0].name!r}].")
        chosen = [_found(problem, declared, name) for name in names]
    places = {one.start + index: (one, index) for one in chosen for index in range(one.size)}
    if len(places) * (1 + problem.n + problem.m) > LARGEST_TABLE:
        raise OptionError(
            f"The table would have {1 + problem.n + problem.m:,} rows and {len(places):,} columns. Name the parameters "
            "that you need with wrt=[...] or --wrt."
        )
    return np.array(list(places), int), [one.entry(index) for one, index in places.values()]


def _found(problem: Problem, declared: list[Variable], name: str) -> Variable:
    parameter = find_variable(declared, name)
    if parameter is not None:
        return parameter
    if name in problem.parameters:
        raise OptionError(f"{name!r} is an argument of build(), and so has no derivative. {DECLARE}")
    raise OptionError(f"The model has no parameter {name!r}. {suggestion(name, [one.name for one in declared])}")


def _labelled(name: str, template: Template) -> Variable:
    """Return a stand-in variable that names a parameter's entries, by the labels of its first value if it had any."""
    shape = np.shape(template.values[name])
    parameter = of_shape(name, shape)
    axes = template.axes[name]
    if not any(axes) or len(axes) != len(shape):
        return parameter
    labels = [axis or range(length) for axis, length in zip(axes, shape)]
    if len(labels) == 1:
        return replace(parameter, names=tuple(map(str, labels[0])))
    return replace(parameter, names=tuple(f"{row},{column}" for column in labels[1] for row in labels[0]))


def _template(problem: Problem) -> Template:
    """Return the model with its parameters as symbols."""
    recipe = problem._recipe
    if isinstance(recipe, PythonFile):
        if recipe._last is None:  # A pickle has left the built model behind.
            return _template(recipe({}))
        recipe = recipe._last._recipe
    recipe = getattr(recipe, "recipe", recipe)  # That of a Pyomo model also takes single entries.
    if isinstance(recipe, Template) and problem._member is not None:
        return recipe
    if problem.parameters:
        listed = ", ".join(problem.parameters)
        raise OptionError(f"The model's parameters ({listed}) are written into it as numbers. {DECLARE} Or use sweep.")
    raise OptionError(f"The model has no parameters to differentiate in. {DECLARE}")
