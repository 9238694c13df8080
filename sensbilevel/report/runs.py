"""How a solve went: its iterations (after Figure 7 of the sensitivity paper), its starts and its point."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.report.canvas import BLUE, GREY, ORANGE, PALETTE, RED, Panel, label, literal, whole_numbers
from sensbilevel.results.result import Result
from sensbilevel.tables import counted, number

_RESIDUALS = ("stationarity", "feasibility", "complementarity")
_MOST_LINES = len(PALETTE)
_MOST_BARS = 24
_MOST_NAMED_OPTIMA = 4


def convergence_panels(result: Result, problem: Problem | None) -> list[Panel]:
    """A panel each for the residuals, the multipliers and the penalty, as far as the method records them."""
    history = result.history
    if history.empty:
        return []
    steps = np.arange(len(history))
    # A method that restarts its count, as over a sweep of penalties, is drawn against its rows.
    if "iteration" in history and history["iteration"].is_monotonic_increasing:
        steps = history["iteration"].to_numpy()

    def column(name: str) -> Array:
        return pd.to_numeric(history[name], errors="coerce").to_numpy(dtype=float, na_value=np.nan)

    panels: list[Panel] = []
    if residuals := {name: column(name) for name in (*_RESIDUALS, "residual") if name in history}:
        panels.append(partial(_residuals, steps, residuals))
    elif "objective" in history:
        panels.append(partial(_series, steps, {"": column("objective")}, "Objective", "F"))
    if "multipliers" in history and len({np.shape(row) for row in history["multipliers"]}) == 1:
        multipliers = np.array(history["multipliers"].tolist(), dtype=float).reshape(len(history), -1)
        if count := multipliers.shape[1]:
            names = [*problem.labels.G, *problem.labels.H] if problem else []
            names = names if len(names) == count else [f"constraint {index}" for index in range(count)]
            largest = sorted(np.argsort(-np.abs(multipliers).max(axis=0), kind="stable")[:_MOST_LINES])
            title = "Leader's multipliers" + (f", largest {_MOST_LINES} of {count}" if count > _MOST_LINES else "")
            series = {literal(names[index], 32): multipliers[:, index] for index in largest}
            panels.append(partial(_series, steps, series, title, "multiplier"))
    if "penalty" in history:
        panels.append(partial(_penalty, steps, column("penalty")))
    return panels


def _series(steps: Array, series: dict[str, Array], title: str, up: str, axes: Axes) -> None:
    for colour, (name, values) in zip(PALETTE, series.items()):
        axes.plot(steps, values, "o-", color=colour, markersize=4 if len(steps) < 50 else 0, label=name)
    whole_numbers(axes.xaxis)
    label(axes, title, "iteration", up)


def _residuals(steps: Array, residuals: dict[str, Array], axes: Axes) -> None:
    if len(residuals) > 1:
        residuals = {name: values for name, values in residuals.items() if name != "residual"}
    everything = np.concatenate(list(residuals.values()))
    positive = everything[(everything > 0) & np.isfinite(everything)]
    if positive.size and (everything == 0).any():
        # Logarithmic, but with a place for residuals that are exactly zero.
        floor = 10 ** np.floor(np.log10(max(positive.min(), 1e-17 * positive.max())))
        decades = max(np.log10(positive.max() / floor), 1.0)
        axes.set_yscale("symlog", linthresh=floor, linscale=decades / 6)
        axes.yaxis.get_major_locator().set_params(numticks=7)  # type: ignore[call-arg]
        axes.set_ylim(-0.3 * floor, positive.max() * 10 ** (0.08 * decades))
    elif positive.size:
        axes.set_yscale("log")
    _series(steps, residuals, "Residuals", "residual", axes)


def _penalty(steps: Array, penalties: Array, axes: Axes) -> None:
    if np.all(penalties > 0) and penalties.max() > 20 * penalties.min():
        axes.set_yscale("log")
    _series(steps, {"": penalties}, "Penalty", "penalty", axes)


def starts_panels(result: Result) -> list[Panel]:
    return [partial(_starts, result)] if result._starts else []


def _starts(result: Result, axes: Axes) -> None:
    groups: dict[int | str, list[tuple[int, float]]] = {}
    for position, row in enumerate(result._starts):
        key = str(row["status"]) if row["optimum"] is None else min(row["optimum"], _MOST_NAMED_OPTIMA)
        groups.setdefault(key, []).append((row.get("start", position), row.get("objective", np.nan)))
    for rank in sorted(key for key in groups if isinstance(key, int)):
        starts, objectives = zip(*groups[rank])
        named = rank < _MOST_NAMED_OPTIMA
        name = f"#{rank + 1}, F = {number(result.local_optima[rank].objective, 5)}" if named else "other optima"
        colour = (RED, ORANGE, BLUE, PALETTE[2], GREY)[rank]
        axes.plot(starts, objectives, "o", color=colour, label=f"{name}: {counted(len(starts), 'start')}")
    # An unverified objective means nothing, so these starts sit in a strip above the others.
    statuses = [key for key in groups if isinstance(key, str)]
    for marker, status in zip("x+1234|_.", statuses):
        starts = tuple(start for start, _ in groups[status])
        text = f"{literal(status)}: {counted(len(starts), 'start')}"
        strip = axes.get_xaxis_transform()
        axes.plot(starts, [0.97] * len(starts), marker, color="black", transform=strip, label=text)
    if len(statuses) == len(groups):
        axes.set_yticks([])
    numbers = [start for group in groups.values() for start, _ in group]
    axes.set_xlim(min(numbers) - 1, max(numbers) + 1)
    axes.margins(y=0.15)
    axes.ticklabel_format(axis="y", useOffset=False)
    whole_numbers(axes.xaxis)
    label(axes, "Outcome of each start", "start", "verified objective")


def point_panels(result: Result) -> list[Panel]:
    levels = {"leader": result.x, "follower": result.y}
    return [partial(_point, result, level, values) for level, values in levels.items() if np.isfinite(values).any()]


def _point(result: Result, level: str, values: Array, axes: Axes) -> None:
    title = f"{level.capitalize()}'s variables"
    variables = [variable for variable in result.variables if variable.level == level]
    if len(values) <= _MOST_BARS:
        names = [v.name if v.scalar else f"{v.name}[{index}]" for v in variables for index in range(v.size)]
        bars = axes.barh(range(len(values)), values, color=BLUE, height=0.6)
        axes.bar_label(bars, [number(value, 4) for value in values], padding=2, fontsize=8)
        axes.set_yticks(range(len(names)), [literal(name, 20) for name in names], fontsize=8)
        axes.set_ylim(max(len(values), 4) - 0.4, -0.6)
        axes.margins(x=0.25)
        label(axes, title, "value", "")
        return
    named = len(variables) <= _MOST_LINES
    parts = [(literal(v.name), v.start, v.size) for v in variables] if named else [("", 0, len(values))]
    for colour, (name, start, size) in zip(PALETTE, parts):
        entries = np.arange(start, start + size)
        axes.plot(entries, values[entries], ".", markersize=3, color=colour, label=name)
    label(axes, title, "entry", "value")
