"""A slice along one of the leader's variables, drawn as curves; and the marks and words that planes share with it."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from sensbilevel.numerics.arrays import Array
from sensbilevel.report.canvas import (
    BEST,
    BETTER,
    BLUE,
    GREY,
    OTHER,
    PALE,
    PALETTE,
    label,
    level_if_constant,
    literal,
    mark,
    unit_of,
    whole_numbers,
    with_unit,
)
from sensbilevel.report.refinement import BENT, Survey
from sensbilevel.report.sampling import Sample, Slice, moving
from sensbilevel.report.triangles import areas
from sensbilevel.tables import number

BLOCKED = "leader's constraints fail"
COARSE = 0.02  # Gaps beyond this share of an axis show.

NO_REPLY = {
    "infeasible": "follower infeasible",
    "unbounded": "follower unbounded",
    "failed": "no reply found",
    "undecided": "for_all not decided",
}
_BLOCKED_COLOUR = "#FBE3D3"
_UNBALANCED = "leader's equalities fail"
_NEAR = 1e-3  # Events within this share of the axis look like one.
_AROUND = 0.04  # The surroundings of a mark reach this share of an axis.
_THIN = 0.015  # A feasible part that covers less than this share of them is hard to see.
_GAIN = 1e-4  # A sample must beat the result by this share of F's size and range: its rows are held less tightly.
_DECADES = 1e3  # Curves whose sizes differ by this factor get a logarithmic axis.
_MOST_ANNOTATED = 5  # The values of more optima would overlap.
_NEAR_THE_AXIS = 0.05  # Within this share of the width, a centred number would run into the ticks.


def draw_objective(line: Survey, axes: Axes) -> None:
    cut = line.slice
    _curve(axes, line, 0, BLUE, None)
    mark_points(axes, line, [0])
    for place, one in list(cut.optima.items())[:_MOST_ANNOTATED]:
        text: dict[str, Any] = {"xytext": (0, -14 if cut.result.maximize else 10), "textcoords": "offset points"}
        is_at_the_axis = place[0] <= axes.dataLim.x0 + _NEAR_THE_AXIS * axes.dataLim.width
        side = "left" if is_at_the_axis else "center"
        axes.annotate(number(one.objective, 5), (place[0], one.objective), fontsize=8.5, ha=side, **text)
    _keep_poles_out(axes, line)
    level_if_constant(axes)
    _shade(axes, line)
    across = axis_name(cut, 0)
    notes = [*_coarseness(line), *narrowness(line)]
    label(axes, title(cut, "Leader's objective"), across, value_name(cut, 0), crowded=True, notes=notes)


def draw_replies(line: Survey, columns: Sequence[int], among: int, axes: Axes) -> None:
    """These columns of the samples' values, which share a unit, out of `among` that could be drawn."""
    cut = line.slice
    values = line.values[:, columns]
    for colour, column in zip(PALETTE, columns):
        name = literal(cut.problem.labels.y[cut.entries[column - 1]]) if len(columns) > 1 else None
        _curve(axes, line, column, colour, name)
    mark_points(axes, line, columns)
    _shade(axes, line)
    sizes = np.fmax.reduce(values)
    if not (values <= 0).any() and sizes.max() > _DECADES * sizes.min():
        axes.set_yscale("log")
    # The objective's panel, beside this one, already explains the marks.
    for artist in (*axes.lines, *axes.patches):
        if artist.get_gid() != "curve":
            artist.set_label(None)
    unit = unit_of(cut.problem.labels.variables, "follower", cut.entries[columns[0] - 1])
    up = value_name(cut, columns[0]) if len(columns) == 1 else with_unit("y(x)", unit)
    subject = "Follower's reply" + (f", {len(columns)} of {cut.problem.m}" if len(columns) < among else "")
    label(axes, title(cut, subject), axis_name(cut, 0), up, crowded=True)


def title(cut: Slice, subject: str) -> str:
    lower, upper = cut.problem.x_bounds
    return subject + (" (other x held)" if np.delete(lower < upper, cut.indices).any() else "")


def axis_name(cut: Slice, axis: int) -> str:
    labels = cut.problem.labels
    index = cut.indices[axis]
    return with_unit(labels.x[index], unit_of(labels.variables, "leader", index))


def value_name(cut: Slice, column: int) -> str:
    if column == 0:
        return "F(x, y(x))" if cut.problem.m else "F(x)"
    labels = cut.problem.labels
    index = cut.entries[column - 1]
    return with_unit(labels.y[index], unit_of(labels.variables, "follower", index))


def mark_points(axes: Axes, found: Survey, columns: Sequence[int] = ()) -> None:
    """The optima, and a sample that beats them: at the heights of these columns or, with none, in the plane."""
    cut = found.slice
    result = found.slice.result

    def put(place: Any, values: Array, meaning: str) -> None:
        across, up = (np.full(len(columns), place[0]), values[list(columns)]) if columns else place
        mark(axes, across, up, meaning)

    for place, one in cut.optima.items():
        put(place, np.append(one.objective, one.y[cut.entries]), BEST if one is result else OTHER)
    last = None if result.certificate.feasible else cut.place_of(result)
    if last is not None and np.isfinite(result.y).all():
        put(last, np.append(result.objective, result.y[cut.entries]), f"last point ({result.status})")
    sign = cut.problem.leader_sign
    objectives = found.values[:, 0]
    costs = np.where(found.flags("feasible") & np.isfinite(objectives), sign * objectives, np.inf)
    best = int(costs.argmin())
    if result.certificate.feasible and np.isfinite(costs[best]):
        margin = _GAIN * max(abs(result.objective), np.ptp(bulk(costs[np.isfinite(costs)])))
        if costs[best] < sign * result.objective - margin and tuple(found.places[best]) not in cut.optima:
            put(found.places[best], found.values[best], BETTER)


def narrowness(found: Survey) -> list[str]:
    """A note if a verified point would seem to stand in the shade, because too little around it is feasible."""
    cut = found.slice
    if cut.whole.any() or not cut.optima:
        return []
    cells = found.triangles if len(cut.indices) == 2 else found.neighbours
    shares = found.shares
    sizes = areas(shares[cells]) if len(cut.indices) == 2 else np.diff(shares[:, 0])
    allowed = found.flags("allowed")[cells].all(axis=1)
    for optimum in cut.shares(list(cut.optima)):
        around = np.linalg.norm(shares[cells] - optimum, axis=2).min(axis=1) < _AROUND
        if sizes[around & allowed].sum() < _THIN * sizes[around].sum():
            return ["Beside a marked point, very little is feasible."]
    return []


def bulk(values: Array) -> tuple[float, float]:
    """The range of `values`, less any tail so long that it would flatten the rest."""
    least, low, high, most = np.percentile(values, (0, 10, 90, 100))
    reach = 3 * (high - low) or np.inf
    return max(least, low - reach), min(most, high + reach)


def coarse_note(found: Survey) -> str:
    return f"Coarse: only {len(found.samples)} replies. Raise time_limit."


def _coarseness(line: Survey) -> list[str]:
    return [coarse_note(line)] if not line.finished and np.diff(line.shares[:, 0]).max(initial=0) > COARSE else []


def _curve(axes: Axes, line: Survey, column: int, colour: str, name: str | None) -> None:
    """Solid where the leader's constraints hold, dotted where they fail, and broken at each jump."""
    positions = line.places[:, 0]
    values = line.values[:, column]
    feasible = line.flags("feasible")
    if line.slice.whole[0]:  # Nothing lies between whole numbers.
        style: dict[str, Any] = {"color": colour, "markersize": 6 if len(positions) < 40 else 3}
        axes.plot(positions[feasible], values[feasible], "o", label=name, gid="curve", **style)
        if (fails := line.flags("replied") & ~feasible).any():
            axes.plot(positions[fails], values[fails], "o", markerfacecolor="none", label=BLOCKED, **style)
        return
    kinks, jumps = _breaks(line, column)
    cuts = np.array(jumps, dtype=int) + 1
    broken = np.insert(positions, cuts, np.nan)
    unbalanced = _UNBALANCED if (line.flags("allowed") & ~feasible).any() else None
    axes.plot(broken, np.insert(values, cuts, np.nan), ":", color=colour, linewidth=1.2, label=unbalanced)
    solid = np.insert(np.where(feasible, values, np.nan), cuts, np.nan)
    axes.plot(broken, solid, color=colour, linewidth=2, label=name, gid="curve")
    if kinks:
        axes.plot(positions[kinks], values[kinks], "kD", label="kink", markerfacecolor="white", markersize=4)
    for index in jumps:
        pair = slice(index, index + 2)
        axes.plot(positions[pair], values[pair], "--", color=GREY, linewidth=0.8, label="jump")


def _breaks(line: Survey, column: int) -> tuple[list[int], list[int]]:
    """The samples after which a column has a kink, and those after which it jumps."""
    shares = line.shares[:, 0]
    slopes = line.slopes[:, column, 0]
    pairs = line.neighbours
    widths = np.diff(shares)
    leaping = line.leaps(pairs)[:, column] & (widths <= (_NEAR if line.finished else COARSE))
    if column and line.slice.problem.y_integer[line.slice.entries[column - 1]]:
        leaping = np.abs(np.diff(line.values[:, column])) > 0.5  # No value lies between whole numbers.
    jumps = np.flatnonzero(leaping).tolist()
    # The active set also changes at the very edge of the domain and around a jump, and neither is a kink.
    taken = [0.0, 1.0, *shares[~line.flags("replied")], *shares[jumps]]
    kinks = []
    extent = moving(line.values)[column]
    for index in np.flatnonzero(widths <= COARSE / 2).tolist():
        before, after, at = *line.samples[index : index + 2], shares[index]
        if index in jumps or before.piece == after.piece or np.abs(np.array(taken) - at).min() <= 2 * _NEAR:
            continue
        # Right at a kink, dy/dx is that of either piece, so the slopes are read a little way off.
        left, right = np.searchsorted(shares, (at - _NEAR, at + _NEAR))
        if extent and not abs(slopes[left - 1] - slopes[right]) <= BENT * extent:
            kinks.append(index)
            taken.append(at)
    return kinks, jumps


def _obstacle(sample: Sample) -> str | None:
    if not sample.replied:
        return NO_REPLY[sample.status]
    return None if sample.allowed else BLOCKED


def _shade(axes: Axes, line: Survey) -> None:
    """From the first sample that meets an obstacle to the last, so never over one that does not."""
    positions = line.places[:, 0]
    whole = line.slice.whole[0]
    for reason, group in groupby(range(len(positions)), lambda index: _obstacle(line.samples[index])):
        places = positions[list(group)]
        colour = _BLOCKED_COLOUR if reason == BLOCKED else PALE
        if reason and whole and reason != BLOCKED:
            axes.axvspan(places[0] - 0.5, places[-1] + 0.5, color=colour, linewidth=0, zorder=0, label=reason)
        elif reason and not whole and len(places) > 1:
            axes.axvspan(places[0], places[-1], color=colour, linewidth=0, zorder=0, label=reason)
    axes.set_xlim(positions[0] - 0.5 * whole, positions[-1] + 0.5 * whole)
    if whole:
        whole_numbers(axes.xaxis)


def _keep_poles_out(axes: Axes, line: Survey) -> None:
    # Samples crowd around a pole, so the bulk is judged on an even grid.
    values = line.values[:, 0]
    even = np.interp(np.linspace(0, 1, 200), line.shares[:, 0], values)
    if np.isfinite(even).any() and not line.slice.whole[0]:
        marked = [height for drawn in axes.lines if not drawn.get_clip_on() for height in np.ravel(drawn.get_ydata())]
        heights = [*bulk(even[np.isfinite(even)]), *filter(np.isfinite, marked)]
        low = min(heights)
        high = max(heights)
        if 0 < 2 * (high - low) < np.nanmax(values) - np.nanmin(values):
            axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
