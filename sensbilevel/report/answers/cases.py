"""The worst cases of each `for_all`: where they lie within their ranges, and how the recourse meets them."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from sensbilevel.certify.certificate import ForAllEvidence, WorstCase
from sensbilevel.model.for_all.constraint import RobustConstraint, Unknowns
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.tolerances import TOLERANCE
from sensbilevel.report.answers.margins import Margins, can_draw_margins
from sensbilevel.report.canvas import GREY, PALE, PALETTE, Panel, label, literal, whole_numbers, with_unit
from sensbilevel.results.cases import NOISE
from sensbilevel.results.result import Result
from sensbilevel.robust.sets import CaseSet
from sensbilevel.runtime.threads import numerics
from sensbilevel.tables import counted, number

_MOST_BARS = 16  # More names than this do not fit beside a panel.
_MOST_FOR_ALLS = 4  # Each has up to two panels.
_MARKERS = "osD^vP"  # One for each colour, so that the cases can be told apart in grey too.
_SPREAD = 0.6  # The cases of one entry are spread over this share of a row, since they often coincide.
_GAP = 0.04  # A number stands this share of a bar away from what it labels.
_SMALL: dict[str, Any] = {"va": "center", "fontsize": 7.5}
_OPEN_REACH = 0.6  # An open range is drawn so far beyond the cases, as a share of the rest of it.


class _Entries(NamedTuple):
    """The entries of the case or of the recourse. `values` has a row for each case, and an unknown range is open."""

    names: list[str]
    values: Array
    ranges: Limits


def case_panels(result: Result, problem: Problem | None) -> list[Panel]:
    """Without the problem, the cases are drawn without their ranges."""
    constraints = {} if problem is None else {constraint.name: constraint for constraint in problem._robust}
    failing_first = sorted(result.certificate.for_all, key=lambda evidence: evidence.holds)
    panels: list[Panel] = []
    for evidence in [one for one in failing_first if one.cases][:_MOST_FOR_ALLS]:
        panels += _panels_of(evidence, constraints.get(evidence.name), result)
    return panels


def _panels_of(evidence: ForAllEvidence, constraint: RobustConstraint | None, result: Result) -> list[Panel]:
    cases = _entries([case.values for case in evidence.cases], constraint.case if constraint else None)
    recourse = _entries([case.recourse for case in evidence.cases], constraint.recourse if constraint else None)
    title = f"Worst cases of {literal(evidence.name, 24)}"
    notes = [] if evidence.holds else [f"This for_all {evidence.verdict}."]
    if constraint is not None:
        design = constraint.design(result.x, result.y)
        with numerics():
            region = CaseSet(constraint).at(design)
            cases = cases._replace(ranges=region.box)
        if can_draw_margins(constraint, cases.ranges):
            margins = Margins(constraint, design, region, cases.names, cases.values, evidence)
            return [partial(margins.draw, title, notes)]

    panels: list[Panel] = [partial(_draw, cases, evidence.cases, title, notes)]
    if recourse.names:
        panels.append(partial(_draw, recourse, (), "The recourse in those cases", []))
    return panels


def _entries(cases: Sequence[Mapping[str, float]], unknowns: Unknowns | None) -> _Entries:
    values = np.array([list(case.values()) for case in cases], float)
    if unknowns is None:
        far = np.full(values.shape[1], np.inf)
        return _Entries([literal(name, 28) for name in cases[0]], values, Limits(-far, far))
    units = [variable.unit for variable in unknowns.variables for _ in range(variable.size)]
    return _Entries(list(map(with_unit, cases[0], units)), values, unknowns.bounds)


def _draw(entries: _Entries, named: Sequence[WorstCase], title: str, notes: Sequence[str], axes: Axes) -> None:
    """`named` are the cases for the legend. A long vector that is mostly at its lower bound shows the rest alone."""
    lower, upper = entries.ranges
    is_raised = ~np.isclose(entries.values, lower, rtol=TOLERANCE, atol=0).all(axis=0)
    styles = _styles(len(entries.values), named)
    across = "place within its range" if np.isfinite([lower, upper]).any() else "each on a scale of its own"
    if len(entries.names) <= _MOST_BARS:
        _bars(axes, entries, np.arange(len(entries.names)), styles)
    elif 0 < is_raised.sum() <= _MOST_BARS:
        _bars(axes, entries, np.flatnonzero(is_raised), styles)
        across += f"; the other {np.count_nonzero(~is_raised)} are at its low end"
    else:
        _profiles(axes, entries, styles)
        label(axes, title, "entry", "value", crowded=True, notes=notes)
        return
    label(axes, title, across, "", notes=notes)
    if named:
        axes.legend(fontsize=8, loc="upper center", bbox_to_anchor=(0.5, -0.1))


def _styles(count: int, named: Sequence[WorstCase]) -> list[dict[str, Any]]:
    """The worst cases get a colour each, and any others are grey."""
    styles: list[dict[str, Any]] = []
    for colour, marker in zip(PALETTE[:count], _MARKERS):
        styles.append({"color": colour, "marker": marker, "zorder": 3})
    for style, case in zip(styles, named):
        more = f" and {len(case.requirements) - 1} more" if len(case.requirements) > 1 else ""
        margin = number(case.margin, 3) if abs(case.margin) > NOISE else "0"
        style["label"] = f"margin {margin} in {literal(case.requirements[0], 24)}{more}"
    others = [{"color": GREY, "marker": ".", "zorder": 2} for _ in range(count - len(styles))]
    if others and named:
        others[0]["label"] = counted(len(others), "further case")
    return styles + others


def _bars(axes: Axes, entries: _Entries, shown: Array, styles: Sequence[Mapping[str, Any]]) -> None:
    """A bar for each entry's range, with its ends beside it. Towards an open end, the furthest case shows its value."""
    values = entries.values[:, shown]
    lower, upper = entries.ranges.at(shown)
    least = values.min(axis=0)
    most = values.max(axis=0)
    extent = np.where(np.isfinite(upper), upper, most) - np.where(np.isfinite(lower), lower, least)
    extent[extent <= TOLERANCE * np.abs(most)] = 0.0
    beyond = _OPEN_REACH * np.where(extent > 0, extent, np.maximum(np.abs(most), 1.0))
    low = np.where(np.isfinite(lower), lower, least - beyond)
    high = np.where(np.isfinite(upper), upper, most + beyond)
    widths = np.where(high > low, high - low, 1.0)
    shares = np.where(high > low, (values - low) / widths, 0.5)

    rows = np.arange(len(shown))
    axes.barh(rows, 1, height=_SPREAD + 0.15, color=PALE, zorder=0)
    for row in rows.tolist():
        if np.isfinite(lower[row]):
            axes.text(-_GAP, row, number(lower[row], 4), ha="right", color=GREY, **_SMALL)
        elif extent[row] > 0:
            axes.text(shares[:, row].min() - _GAP, row, number(least[row], 4), ha="right", **_SMALL)
        if np.isfinite(upper[row]):
            axes.text(1 + _GAP, row, number(upper[row], 4), ha="left", color=GREY, **_SMALL)
        else:
            axes.text(shares[:, row].max() + _GAP, row, number(most[row], 4), ha="left", **_SMALL)
    offsets = _SPREAD * ((np.arange(len(values)) + 0.5) / len(values) - 0.5)
    size = 5.5 if len(rows) * len(values) <= 30 else 4
    for case_shares, offset, style in zip(shares, offsets, styles):
        axes.plot(case_shares, rows + offset, linestyle="none", markersize=size, gid="case", **style)
    axes.set_yticks(rows, [entries.names[entry] for entry in shown], fontsize=8)
    axes.set(xlim=(-0.25, 1.25), ylim=(max(len(rows), 3) - 0.5, -0.5), xticks=[])
    axes.spines[["left", "bottom"]].set_visible(False)
    axes.tick_params(length=0)


def _profiles(axes: Axes, entries: _Entries, styles: Sequence[Mapping[str, Any]]) -> None:
    places = np.arange(len(entries.names))
    lower, upper = entries.ranges
    is_closed = np.isfinite(lower) & np.isfinite(upper)
    if is_closed.any():
        axes.bar(places[is_closed], (upper - lower)[is_closed], 1, lower[is_closed], color=PALE, label="range")
        axes.use_sticky_edges = False
    for values, style in zip(entries.values, styles):
        axes.plot(places, values, linestyle="none", markersize=3, gid="case", **style)
    whole_numbers(axes.xaxis)
