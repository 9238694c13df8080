"""The values of the variables: bars for single numbers, and a panel of its own for each profile or matrix."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import ListedColormap

from sensbilevel.model.labels import Variable, entry_names
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.report.canvas import BLUE, PALE, PALETTE, Panel, label, level_if_constant, literal, unit_of, with_unit
from sensbilevel.report.relevance import Relevance
from sensbilevel.results.emphasis import SHOWN_WHOLE
from sensbilevel.results.result import Result
from sensbilevel.results.selection import (
    SHORT,
    abridged,
    axis_labels,
    chosen_entries,
    entry_label,
    is_compact,
    is_series,
    level_tiers,
    level_values,
    part,
    used_entries,
    worth_showing,
)
from sensbilevel.tables import number

MOST_BARS = SHOWN_WHOLE
MOST_PROFILES = 3  # So many of a level's variables get a panel of their own.
MOST_TICKS = 12  # More labels along an axis would overlap.
MOST_DOTS = 100  # The entries of a longer profile are not marked.


def point_panels(result: Result, problem: Problem | None) -> list[Panel]:
    """Draw the variables and entries that the printed result shows."""
    if problem is not None and problem.m > SHOWN_WHOLE and not any(result._emphasis.tiers):
        # The point is not verified, or comes from the file of an earlier release.
        used = tuple(Relevance(problem, result).entries.tolist())
        result = replace(result, _emphasis=replace(result._emphasis, in_other_rows=used))
    return [panel for level in ("leader", "follower") for panel in _level_panels(result, level)]


def _level_panels(result: Result, level: str) -> list[Panel]:
    values = level_values(result, level)
    if not np.isfinite(values).any():
        return []
    tiers = level_tiers(result, level)
    variables = [variable for variable in result.variables if variable.level == level]
    candidates = worth_showing(variables, values, tiers)
    uses_some = np.isfinite(tiers).any()

    bars: list[int] = []
    profiles = []
    for variable in candidates:
        is_wanted = not uses_some or np.isfinite(part(variable, tiers)).any()
        chosen = chosen_entries(variable, values, tiers)
        is_whole = chosen.reason == "all" or is_compact(variable) or len(chosen.indices) > MOST_BARS
        is_profile = variable.size > SHORT and (is_series(variable) or (is_wanted and is_whole))
        if is_profile:
            profiles.append(variable)
            bars += (variable.start + used_entries(variable, tiers)).tolist()
        elif is_wanted:
            bars += (variable.start + chosen.indices).tolist()
    drawn = sorted(profiles[:MOST_PROFILES], key=lambda variable: variable.start)

    owner = f"{level.capitalize()}'s"
    panels: list[Panel] = []
    if bars or not drawn:
        shown = sorted(bars[:MOST_BARS]) or list(range(min(len(values), MOST_BARS)))
        title = f"{owner} variables{_reason(shown, values, tiers, drawn)}"
        panels.append(partial(_bars, title, variables, values, shown))
    for variable in drawn:
        draw = _matrix if variable.shape else _profile
        panels.append(partial(draw, f"{owner} variable {literal(variable.name, 24)}", variable, part(variable, values)))
    return panels


def _reason(shown: Sequence[int], values: Array, tiers: Array, drawn: Sequence[Variable]) -> str:
    """Say for a title which of the entries have bars, if some are neither among those nor `drawn`."""
    is_hidden = np.ones(len(values), bool)
    is_hidden[shown] = False
    for variable in drawn:
        part(variable, is_hidden)[:] = False
    if not is_hidden.any():
        return ""
    if not values[is_hidden].any():
        return f": the other {is_hidden.sum()} are 0"
    remark = ", used by the leader" if np.isfinite(tiers[shown]).all() else ""
    return f": {len(shown)} of {len(values)}{remark}"


def _bars(title: str, variables: Sequence[Variable], values: Array, shown: Sequence[int], axes: Axes) -> None:
    names = entry_names(variables)
    units = [unit_of(variables, variables[0].level, index) for index in shown]
    bars = axes.barh(range(len(shown)), values[shown], color=BLUE, height=0.6)
    texts = [f"{number(values[index], 4)} {literal(unit, 16)}".strip() for index, unit in zip(shown, units)]
    axes.bar_label(bars, texts, padding=2, fontsize=8)
    axes.set_yticks(range(len(shown)), [literal(names[index], 28) for index in shown], fontsize=8)
    axes.set_ylim(max(len(shown), 4) - 0.4, -0.6)
    axes.margins(x=0.5)
    label(axes, title.replace(": ", ":\n"), "value", "")


def _profile(title: str, variable: Variable, values: Array, axes: Axes) -> None:
    _steps(axes, values, BLUE, "")
    if variable.names:
        _ticks(axes.xaxis, [entry_label(variable, index) for index in range(variable.size)])
    level_if_constant(axes)
    label(axes, title, "" if variable.names else "entry", with_unit(variable.name, variable.unit))


def _matrix(title: str, variable: Variable, values: Array, axes: Axes) -> None:
    """Draw a curve for each label of the shorter side or, if those are too many, a coloured cell for each entry."""
    matrix = values.reshape(variable.shape, order="F")
    rows, columns = axis_labels(variable)
    quantity = with_unit(variable.name, variable.unit)
    is_switches = np.isin(matrix, (0, 1)).all()  # Their curves would hide each other.
    if min(matrix.shape) > len(PALETTE) or is_switches:
        image = axes.imshow(matrix, cmap="Blues", aspect="auto", interpolation="nearest")
        if is_switches:
            image.set(cmap=ListedColormap([PALE, BLUE]), clim=(-0.5, 1.5))
        axes.figure.colorbar(image, ax=axes, label=quantity, ticks=[0, 1] if is_switches else None)
        _ticks(axes.xaxis, columns)
        _ticks(axes.yaxis, rows)
        label(axes, title, *(("", "") if variable.names else ("column", "row")))
        return
    across = "row"
    curve = "column"
    if len(columns) > len(rows):
        matrix = matrix.T
        rows, columns = columns, rows
        across, curve = curve, across
    for colour, name, column in zip(PALETTE, columns, matrix.T):
        _steps(axes, column, colour, literal(name if variable.names else f"{curve} {name}", 20))
    _ticks(axes.xaxis, rows)
    level_if_constant(axes)
    label(axes, title, "" if variable.names else across, quantity, crowded=True)


def _steps(axes: Axes, values: Array, colour: str, name: str) -> None:
    marker = "." if len(values) <= MOST_DOTS else ""
    axes.plot(values, drawstyle="steps-mid", marker=marker, linewidth=1.2, color=colour, label=name)


def _ticks(axis: Axis, labels: Sequence[str]) -> None:
    """Label evenly spaced entries. Long labels along the bottom are slanted."""
    places = range(0, len(labels), -(-len(labels) // MOST_TICKS))
    texts = [literal(text, 20) for text in abridged([labels[place] for place in places])]
    if axis is axis.axes.xaxis and max(map(len, texts)) * len(texts) > 3 * MOST_TICKS:
        axis.set_ticks(places, texts, fontsize=8, rotation=45, ha="right", rotation_mode="anchor")
    else:
        axis.set_ticks(places, texts, fontsize=8)
