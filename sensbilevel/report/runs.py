"""How a solve went: its iterations (after Figure 7 of the sensitivity paper) and its starts."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from sensbilevel.certify.stationarity import STATIONARY
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.report.canvas import (
    BEST,
    BLUE,
    GREY,
    ORANGE,
    PALE,
    PALETTE,
    RED,
    Panel,
    label,
    level_if_constant,
    literal,
    mark,
    whole_numbers,
)
from sensbilevel.results.result import Result
from sensbilevel.tables import counted, number

_RESIDUALS = ("stationarity", "feasibility", "complementarity")
_MOST_LINES = len(PALETTE)
_MOST_NAMED_OPTIMA = 4  # The starts that reached any further ones are drawn as one group.
_LEAST_SHARE = 1e-17  # A residual below this share of the largest is drawn next to zero.
_BAND = 0.25  # The width of the band for the stage after the method, as a share of the iterations.


def convergence_panels(result: Result, problem: Problem | None) -> list[Panel]:
    """The residuals, the objective, the multipliers and the penalty, as far as the method records and moves them.

    The history ends where the method did. If the polish or a search went on from there, each panel shows that step.
    """
    history = result.history
    if history.empty:
        return []
    steps = np.arange(len(history))
    # A method that restarts its count, as over a sweep of penalties, is drawn against its rows.
    if "iteration" in history and history["iteration"].is_monotonic_increasing:
        steps = history["iteration"].to_numpy()

    def column(name: str) -> Array:
        return pd.to_numeric(history[name], errors="coerce").to_numpy(dtype=float, na_value=np.nan)

    run = _Run(result, steps)
    panels = list[Panel]()
    if residuals := {name: column(name) for name in (*_RESIDUALS, "residual") if name in history}:
        panels.append(partial(run.residuals, residuals))
    if "objective" in history and (run.went_on or not residuals):
        panels.append(partial(run.objective, column("objective")))
    if "multipliers" in history and len({np.shape(row) for row in history["multipliers"]}) == 1:
        multipliers = np.array(history["multipliers"].tolist(), dtype=float).reshape(len(history), -1)
        if multipliers.any():
            names = [*problem.labels.G, *problem.labels.H] if problem else []
            panels.append(partial(run.multipliers, multipliers, names))
    if "penalty" in history and history["penalty"].nunique() > 1:
        panels.append(partial(run.penalty, column("penalty")))
    return panels


class _Run:
    """Draws a method's iterations and, in a band to their right, the result that a later stage made of them."""

    def __init__(self, result: Result, steps: Array) -> None:
        self.result = result
        self.steps = steps
        self.went_on = result.stage not in ("", "method")
        self.band = max(1.0, _BAND * float(steps[-1] - steps[0]))
        self.end = steps[-1] + self.band
        self.meaning = BEST if result.certificate.feasible else f"last point ({result.status})"

    def residuals(self, residuals: dict[str, Array], axes: Axes) -> None:
        if len(residuals) > 1:
            residuals = {name: values for name, values in residuals.items() if name != "residual"}
        residuals = {name: values for name, values in residuals.items() if values.any()} or residuals
        everything = np.concatenate(list(residuals.values()))
        certificate = self.result.certificate
        last = max(values[-1] for values in residuals.values())
        stationary = certificate.feasible and certificate.stationarity != "none"
        notes = []
        mended = stationary and last > STATIONARY
        if mended:
            # The judge keeps no residual, only the verdict that it is within this tolerance.
            everything = np.append(everything, STATIONARY)
            self._step(axes, last, STATIONARY, GREY)
            verdict = f"verified {certificate.stationarity}-stationary (at most)"
            axes.plot(self.end, STATIONARY, "v", color=RED, markeredgecolor="black", markersize=9, label=verdict)
        elif not certificate.feasible:
            notes = ["Whatever the residuals, the point failed verification."]
        elif not stationary:
            notes = ["The point is verified feasible, but not shown stationary."]
        _scale_for_residuals(axes, everything)
        self._series(axes, residuals, "Residuals", "residual", notes, banded=mended)

    def objective(self, values: Array, axes: Axes) -> None:
        if self.went_on and np.isfinite(self.result.objective):
            self._step(axes, values[-1], self.result.objective, BLUE)
            mark(axes, self.end, self.result.objective, self.meaning)
        axes.ticklabel_format(axis="y", useOffset=False)
        self._series(axes, {"": values}, "Objective", "F")
        level_if_constant(axes)

    def multipliers(self, multipliers: Array, names: list[str], axes: Axes) -> None:
        count = multipliers.shape[1]
        own = self.result.leader_multipliers
        names = names if len(names) == count else [f"constraint {index}" for index in range(count)]
        final = np.append(own.inequalities, own.equalities)
        final = final if self.went_on and len(final) == count else np.full(count, np.nan)
        sizes = np.fmax.reduce(np.abs(np.vstack([multipliers, final])))
        largest = sorted(index for index in np.argsort(-sizes, kind="stable")[:_MOST_LINES] if sizes[index] > 0)
        for colour, index in zip(PALETTE, largest):
            self._step(axes, multipliers[-1, index], final[index], colour, marker="*")
        cut = f", largest {_MOST_LINES} of {count}" if np.count_nonzero(sizes) > _MOST_LINES else ""
        series = {literal(names[index], 32): multipliers[:, index] for index in largest}
        self._series(axes, series, f"Leader's multipliers{cut}", "multiplier")

    def penalty(self, penalties: Array, axes: Axes) -> None:
        if np.all(penalties > 0) and penalties.max() > 20 * penalties.min():
            axes.set_yscale("log")
        self._series(axes, {"": penalties}, "Penalty", "penalty", banded=False)

    def _step(self, axes: Axes, before: float, after: float, colour: str, marker: str = "") -> None:
        if np.isfinite(after):
            style: dict[str, Any] = {"color": colour, "marker": marker, "markevery": [1], "markersize": 10}
            axes.plot([self.steps[-1], self.end], [before, after], linestyle="--", linewidth=1, gid="step", **style)

    def _series(
        self,
        axes: Axes,
        series: dict[str, Array],
        title: str,
        up: str,
        notes: Sequence[str] = (),
        banded: bool | None = None,
    ) -> None:
        steps = self.steps
        for colour, (name, values) in zip(PALETTE, series.items()):
            axes.plot(steps, values, "o-", color=colour, markersize=4 if len(steps) < 50 else 0, label=name)
        whole_numbers(axes.xaxis)
        if self.went_on if banded is None else banded:
            left = self.end - self.band / 2
            right = self.end + self.band / 2
            axes.axvspan(left, right, color=PALE, linewidth=0, zorder=0)
            ticks = [
                tick for tick in MaxNLocator(6, integer=True).tick_values(steps[0], steps[-1] + 1) if tick % 1 == 0
            ]
            ticks = [tick for tick in ticks if steps[0] <= tick <= steps[-1]]
            axes.set_xticks(ticks)
            axes.set_xlim(right=right)
            stage = literal(self.result.stage) if self.went_on else "verification"
            axes.text(1.01, 0.5, stage, rotation=90, va="center", fontsize=9, transform=axes.transAxes, gid="stage")
        label(axes, title, "iteration", up, crowded=True, notes=notes)


def _scale_for_residuals(axes: Axes, residuals: Array) -> None:
    positive = residuals[(residuals > 0) & np.isfinite(residuals)]
    if positive.size and (residuals == 0).any():
        # Logarithmic, but with a place for residuals that are exactly zero.
        floor = 10 ** np.floor(np.log10(max(positive.min(), _LEAST_SHARE * positive.max())))
        decades = max(np.log10(positive.max() / floor), 1.0)
        axes.set_yscale("symlog", linthresh=floor, linscale=decades / 6)
        axes.yaxis.get_major_locator().set_params(numticks=7)  # type: ignore[call-arg]
        axes.set_ylim(-0.3 * floor, positive.max() * 10 ** (0.08 * decades))
    elif positive.size:
        axes.set_yscale("log")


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
