"""The residuals of a least-squares fit: in their order, and against what was fitted."""

from functools import partial
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from sensbilevel.explain.point import point_of
from sensbilevel.model.compiled.fit import Fit
from sensbilevel.model.labels import Variable
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.report.canvas import GREY, PALE, PALETTE, Panel, label, literal, whole_numbers, with_unit
from sensbilevel.results.result import Result

_MOST_NAMED = 12  # More names than this do not fit along an axis.
_MOST_STEMS = 100  # Beyond this the stems merge, and the dots shrink.
_MOST_AGAINST = 2  # So many panels show residuals against fitted values, one for each unit.
_BAND = 2.0  # About 95 % of normal errors lie within so many standard deviations.
_NONE = -1  # Stands for the entry of y of a residual that depends on none, or on several.


class _Group(NamedTuple):
    """The residuals that each depend on one entry of this follower's variable; without a variable, all others."""

    variable: Variable | None
    rows: Array
    colour: str


def residual_panels(result: Result, problem: Problem | None) -> list[Panel]:
    """There are none unless the problem is a fit, and the result has a point."""
    if problem is None or problem._fit is None:
        return []
    fit = problem._fit
    residuals = fit.residuals(point_of(problem, result))
    if not np.isfinite(residuals).any():
        return []
    entries = _measured_entries(fit)
    groups = _groups(problem, entries)
    picture = _Picture(problem, result, residuals, entries, has_sigma=fit.sigma is not None)

    by_unit: dict[str, list[_Group]] = {}
    for group in groups:
        if group.variable is not None:
            by_unit.setdefault(group.variable.unit, []).append(group)
    telling = [alike for alike in by_unit.values() if picture.has_spread(alike)]
    against = [partial(picture.against_fitted, alike) for alike in telling[:_MOST_AGAINST]]
    return [partial(picture.in_order, groups), *against]


def _measured_entries(fit: Fit) -> Array:
    """For each residual, the one entry of y that it depends on."""
    pattern = fit.function.jac_sparsity(0, 2)
    rows, columns = (np.array(part, int) for part in pattern.get_triplet())
    entries = np.full(pattern.size1(), _NONE)
    entries[rows] = columns
    entries[np.bincount(rows, minlength=len(entries)) > 1] = _NONE
    return entries


def _groups(problem: Problem, entries: Array) -> list[_Group]:
    """With a follower for each data point, the variables outnumber the colours, so those of one unit go together."""
    rows_of: dict[Variable, Array] = {}
    for variable in problem.labels.variables:
        rows = np.flatnonzero((variable.start <= entries) & (entries < variable.start + variable.size))
        if variable.level == "follower" and rows.size:
            rows_of[variable] = rows
    if len(rows_of) > len(PALETTE) or all(len(rows) == 1 for rows in rows_of.values()):
        merged: dict[Variable, list[Array]] = {}
        for variable, rows in rows_of.items():
            merged.setdefault(Variable("value", "follower", 0, 0, False, variable.unit), []).append(rows)
        rows_of = {variable: np.concatenate(parts) for variable, parts in merged.items()}

    groups = [_Group(variable, rows, colour) for (variable, rows), colour in zip(rows_of.items(), PALETTE)]
    is_other = np.ones(len(entries), bool)
    for group in groups:
        is_other[group.rows] = False
    if is_other.any():
        groups.append(_Group(None, np.flatnonzero(is_other), GREY if groups else PALETTE[0]))
    return groups


class _Picture:
    def __init__(self, problem: Problem, result: Result, residuals: Array, entries: Array, has_sigma: bool) -> None:
        self._names = problem.labels.y
        self._result = result
        self._residuals = residuals
        self._entries = entries
        self._has_sigma = has_sigma
        self._is_crowded = len(residuals) > _MOST_STEMS

    def has_spread(self, groups: list[_Group]) -> bool:
        """Whether these residuals have more than one fitted value."""
        return bool(np.ptp(np.concatenate([self._fitted(group) for group in groups])) > 0)

    def in_order(self, groups: list[_Group], axes: Axes) -> None:
        for group in groups:
            if not self._is_crowded:
                axes.vlines(group.rows, 0, self._residuals[group.rows], color=group.colour, linewidth=0.8)
            self._dots(axes, group, group.rows, is_named=len(groups) > 1)
        across = "residual, in the order given"
        whole_numbers(axes.xaxis)
        entries = self._entries
        if len(entries) <= _MOST_NAMED and _NONE not in entries:
            names = [literal(self._names[entry], 20) for entry in entries.tolist()]
            axes.set_xticks(range(len(entries)), names, rotation=45, ha="right", rotation_mode="anchor", fontsize=8)
            across = ""
        self._finish(axes, "Residuals", across)

    def against_fitted(self, groups: list[_Group], axes: Axes) -> None:
        """These groups share a unit. A trend or a funnel here speaks against the model, or against sigma."""
        for group in groups:
            self._dots(axes, group, self._fitted(group), is_named=len(groups) > 1)
        variable = groups[0].variable
        assert variable is not None
        name = variable.name if len(groups) == 1 else "value"
        self._finish(axes, "Residuals against the fit", with_unit(f"fitted {name}", variable.unit))

    def _fitted(self, group: _Group) -> Array:
        return self._result.y[self._entries[group.rows]]

    def _dots(self, axes: Axes, group: _Group, across: Array, is_named: bool) -> None:
        name = "others" if group.variable is None else with_unit(group.variable.name, group.variable.unit)
        size = 2 if self._is_crowded else 4.5
        text = name if is_named else None
        axes.plot(across, self._residuals[group.rows], "o", color=group.colour, markersize=size, label=text, gid="dots")

    def _finish(self, axes: Axes, title: str, across: str) -> None:
        axes.axhline(0, color="black", linewidth=0.8)
        if self._has_sigma:
            axes.axhspan(-_BAND, _BAND, color=PALE, linewidth=0, zorder=0, label=f"within {_BAND:g} sigma")
        reach = max(map(abs, axes.get_ylim()))
        axes.set_ylim(-reach, reach)
        notes = [] if self._result.certificate.feasible else ["This point failed verification."]
        label(axes, title, across, "residual / sigma" if self._has_sigma else "residual", crowded=True, notes=notes)
