"""`plot`: one picture of a result, a comparison or a sweep."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from sensbilevel.errors import ModelError, OptionError, suggestion
from sensbilevel.model.files.loading import custom_plot, load
from sensbilevel.model.problem import Problem
from sensbilevel.report.answers.cases import case_panels
from sensbilevel.report.answers.point import point_panels
from sensbilevel.report.answers.residuals import residual_panels
from sensbilevel.report.canvas import Panel, arrange, check_picture_path, literal, save
from sensbilevel.report.landscape import Names, Over, landscape_panels
from sensbilevel.report.profiles import profile_panels
from sensbilevel.report.runs import convergence_panels, starts_panels
from sensbilevel.report.scores import MEASURES
from sensbilevel.report.sweeps import sweep_panels, sweep_title
from sensbilevel.results.result import Result
from sensbilevel.results.selection import SHORT, level_objective
from sensbilevel.runtime.output import FilePath
from sensbilevel.tables import number

Kind = str | Sequence[str] | None

_NEEDS = {
    "model": "a point, and a .py model file that defines plot(result, figure)",
    "residuals": "a point of a least_squares fit; for a loaded or unpickled result, pass problem=",
    "cases": "a point, and a for_all whose set is not empty there",
    "landscape": "a problem with a free leader variable; for a loaded or unpickled result, pass problem=",
    "starts": "a result with its starts, which the entries of local_optima do not keep",
    "convergence": "a method that records its history",
    "point": "a result with a point",
}


def plot(
    result: Result | pd.DataFrame,
    problem: Any = None,
    *,
    kind: Kind = None,
    over: Over = None,
    show: Names = None,
    time_limit: float = 5.0,
    path: FilePath | None = None,
) -> Figure:
    """Draw a `Result`, or the DataFrame of `compare` or `sweep`, on a new matplotlib Figure. Pyplot is not used.

    Args:
        result: what to draw.
        problem: the problem that was solved, in any form that `solve` takes. Only a result that was saved or
            pickled needs it, for the landscape and the model's own plot.
        kind: one name or several. For a result: "model", "residuals", "cases", "landscape", "starts", "convergence"
            and "point"; by default those that apply. For a comparison: "time" (the default), "evaluations" and
            "iterations".
        over: the leader variables that the landscape varies, as names, or as a mapping of name to (low, high).
        show: the follower's variables or entries that the landscape draws; by default those that the leader's
            objective and constraints depend on most.
        time_limit: about how many seconds the landscape may spend on the follower. Less gives a coarser picture.
        path: where to save the picture too; its suffix gives the format.

    Raises:
        OptionError: an argument is faulty, or a `kind` that was asked for cannot be drawn.
    """
    if path is not None:
        check_picture_path(path)
    if not isinstance(time_limit, int | float) or not time_limit > 0:
        raise OptionError(f"time_limit must be a positive number of seconds, not {time_limit!r}.")
    if isinstance(result, Result):
        figure = _result_picture(result, _problem_of(result, problem), kind, over, show, time_limit)
    elif isinstance(result, pd.DataFrame):
        figure = _table_picture(result, kind)
    else:
        raise OptionError(f"plot takes a Result, or the DataFrame of compare or sweep, not {type(result).__name__}.")
    if path is not None:
        save(figure, path)
    return figure


def _kinds(kind: Kind, choices: Sequence[str]) -> list[str]:
    kinds = list(kind) if isinstance(kind, list | tuple) and kind else [kind]
    for name in kinds:
        if name not in choices:
            raise OptionError(f"There is no kind of plot {name!r} for this. {suggestion(str(name), choices)}")
    return [str(name) for name in kinds]


def _problem_of(result: Result, source: Any) -> Problem | None:
    if source is None:
        return result._problem
    problem = load(source)
    if changed := {
        name: value
        for name, value in result.parameters.items()
        if name in problem.parameters and not np.array_equal(value, problem.parameters[name])
    }:
        problem = problem.with_parameters(changed)
    if (problem.n, problem.m) != (len(result.x), len(result.y)):
        raise OptionError(
            f"The problem has {problem.n} leader and {problem.m} follower variables, but the result has "
            f"{len(result.x)} and {len(result.y)}. Pass the problem that was solved."
        )
    return problem


def _result_picture(
    result: Result, problem: Problem | None, kind: Kind, over: Over, show: Names, seconds: float
) -> Figure:
    has_point = np.isfinite(result.y if result.y.size else result.x).all()
    own = custom_plot(problem) if problem is not None and has_point else None
    makers: dict[str, Callable[[], list[Panel]]] = {
        "residuals": lambda: residual_panels(result, problem),
        "cases": lambda: case_panels(result, problem),
        "landscape": lambda: landscape_panels(result, problem, over, show, seconds) if problem is not None else [],
        "starts": lambda: starts_panels(result),
        "convergence": lambda: convergence_panels(result, problem),
        "point": lambda: point_panels(result, problem),
    }
    panels: list[Panel] = []
    if kind is None:
        panels += [*makers["residuals"](), *makers["cases"]()]
        # Slices through many variables are slow, and say less about such an answer than its own panels do.
        is_told = bool(panels) and len(result.x) > 2 and over is None and show is None
        landscape = [] if is_told else makers["landscape"]()
        panels += landscape
        has_a_profile = any(variable.size > SHORT for variable in result.variables)
        if not (landscape or is_told) or (own is None and (len(result.x) > 2 or has_a_profile)):
            panels += makers["point"]()
        if len(result._starts) > 1 or not panels:
            panels += makers["starts"]()
        if len(result._history) > 1:
            panels += makers["convergence"]()
    else:
        kinds = _kinds(kind, list(_NEEDS))
        own = own if "model" in kinds else None
        for name in kinds:
            made = [] if name == "model" else makers[name]()
            if not (own if name == "model" else made):
                raise OptionError(f"The {name!r} plot needs {_NEEDS[name]}.")
            panels += made
    objective = number(level_objective(result, "leader"))
    verdict = f"{result.status}, F = {objective}" if result.certificate.feasible else result.status
    title = f"{literal(result.problem)}: {verdict}" if result.problem else verdict
    return arrange(title, panels, partial(_draw_own, own, result) if own else None)


def _draw_own(draw: Callable[..., object], result: Result, figure: Any) -> None:
    try:
        draw(result, figure)
    except Exception as error:
        raise ModelError(
            f"The model file's plot(result, figure) raised {type(error).__name__}: {error}. Mend it, or leave "
            "'model' out of kind=."
        ) from error


def _table_picture(table: pd.DataFrame, kind: Kind) -> Figure:
    missing = [name for name in ("objective", "status", "success") if name not in table]
    if table.empty or missing:
        fault = f"It lacks {', '.join(missing)}: keep those columns" if missing else "It has no rows"
        raise OptionError(f"plot takes the DataFrame that compare or sweep returned. {fault}.")
    if {"problem", "method"} <= set(table.columns):
        measures = _kinds(kind or "time", [measure for measure in MEASURES if measure in table])
        return arrange("Performance profile", [panel for name in measures for panel in profile_panels(table, name)])
    if kind is not None:
        raise OptionError("A sweep has one kind of plot. Leave kind out, and drop the columns that you do not want.")
    return arrange(sweep_title(table), sweep_panels(table))
