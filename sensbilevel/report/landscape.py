"""The leader's landscape F(x, y(x)) and the reply y(x), after Figure 6 of the sensitivity paper."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import groupby

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.ndimage import gaussian_filter

from sensbilevel.errors import OptionError, suggestion
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.report.canvas import BLUE, GREY, ORANGE, PALE, PALETTE, RED, Panel, label, literal
from sensbilevel.report.sampling import MOST_REPLIES, Line, Sample, sample_line, sample_plane, span
from sensbilevel.results.result import Result
from sensbilevel.tables import number

Over = str | Sequence[str] | Mapping[str, tuple[float, float] | None] | None
Ranges = dict[int, tuple[float, float]]

_MOST_SLICES = 3
_NO_REPLY = {"infeasible": "follower infeasible", "unbounded": "follower unbounded", "failed": "no reply found"}
_BLOCKED, _BLOCKED_COLOUR = "leader's constraints fail", "#FBE3D3"


def landscape_panels(result: Result, problem: Problem, over: Over, seconds: float) -> list[Panel]:
    """Curves for one leader variable, contours for two, and slices through the result for more."""
    ranges = _ranges(result, problem, over)
    centre = np.where(np.isfinite(result.x), result.x, np.clip(problem.x0, *problem.x_bounds))
    view = _View(result, problem, centre)
    if len(ranges) == 2:
        plane = sample_plane(problem, centre, list(ranges), list(ranges.values()), seconds)
        return [partial(view.contours, list(ranges), *plane, entry) for entry in (None, *range(min(problem.m, 1)))]
    panels: list[Panel] = []
    chosen = list(ranges)[: _MOST_SLICES if over is None else None]
    for index in chosen:
        line = sample_line(problem, centre, index, ranges[index], seconds / len(chosen))
        panels.append(partial(view.objective_curve, index, line))
        if len(chosen) == 1:
            panels.append(partial(view.reply_curves, index, line))
    return panels


def _ranges(result: Result, problem: Problem, over: Over) -> Ranges:
    lower, upper = problem.x_bounds
    if over is None:
        return {int(index): span(problem, result, index) for index in np.flatnonzero(lower < upper)[: _MOST_SLICES + 1]}
    names = list(problem.labels.x)
    ranges = {}
    for name in [over] if isinstance(over, str) else over:
        if name not in names:
            raise OptionError(f"over: the leader has no variable {name!r}. {suggestion(name, names)}".strip())
        index = names.index(name)
        given = over[name] if isinstance(over, Mapping) else None
        try:
            least, most = map(float, span(problem, result, index) if given is None else given)
        except (TypeError, ValueError):
            least = most = np.nan
        if not -np.inf < least < most < np.inf:
            raise OptionError(f"over: {name!r} needs a range of two finite, increasing numbers, such as (0, 5).")
        ranges[index] = least, most
    return ranges


class _View:
    """Draws the panels of one result, with the leader's other variables held at `centre`."""

    def __init__(self, result: Result, problem: Problem, centre: Array) -> None:
        self.result, self.problem, self.centre = result, problem, centre

    def objective_curve(self, index: int, line: Line, axes: Axes) -> None:
        values = np.array([sample.objective for sample in line.samples])
        _curve(axes, line, values, BLUE, None)
        marked = self._mark(axes, [index], lambda one: (one.x[index], one.objective))
        for one in marked[:5]:
            text = {"xytext": (0, -14 if self.result.maximize else 10), "textcoords": "offset points", "ha": "center"}
            axes.annotate(number(one.objective, 4), (one.x[index], one.objective), fontsize=8.5, **text)  # type: ignore[arg-type]
        _keep_poles_out(axes, line, values, [one.objective for one in marked])
        _shade(axes, line)
        label(axes, self._title("Leader's objective", [index]), self._name("leader", index), "F(x, y(x))")

    def reply_curves(self, index: int, line: Line, axes: Axes) -> None:
        count = min(self.problem.m, MOST_REPLIES)
        replies = np.array([sample.y if sample.replied else np.full(count, np.nan) for sample in line.samples])
        for entry in range(count):
            _curve(axes, line, replies[:, entry], PALETTE[entry], self._name("follower", entry) if count > 1 else None)
        self._mark(axes, [index], lambda one: (np.full(count, one.x[index]), one.y[:count]))
        _shade(axes, line)
        # The objective's panel, beside this one, already explains the marks.
        for artist in (*axes.lines, *axes.patches):
            if artist.get_gid() != "curve":
                artist.set_label(None)
        title = "Follower's reply" + (f", first {count} of {self.problem.m}" if count < self.problem.m else "")
        up = self._name("follower", 0) if count == 1 else "y(x)"
        label(axes, self._title(title, [index]), self._name("leader", index), up)

    def contours(
        self, indices: list[int], across: Array, up: Array, grid: list[list[Sample]], entry: int | None, axes: Axes
    ) -> None:
        """Contours of the leader's objective or, given an `entry`, of that entry of y."""

        def field(read: Callable[[Sample], float]) -> Array:
            return np.array([[read(sample) for sample in row] for row in grid], dtype=float)

        values = field(lambda s: np.nan if not s.replied else s.objective if entry is None else s.y[entry])
        finite = values[np.isfinite(values)]
        name = "F(x, y(x))" if entry is None else self._name("follower", entry)
        axes.set_facecolor(PALE)
        if finite.size:
            least, most = _bulk(finite)
            levels = MaxNLocator(14).tick_values(least, max(most, least + 1e-6 * max(abs(least), 1.0)))
            colours = "cividis" if entry is not None else "viridis_r" if self.result.maximize else "viridis"
            # A plateau that lies on a level would be speckled by its rounding errors.
            nudged = values + 1e-4 * (levels[1] - levels[0])
            filled = axes.contourf(across, up, nudged, levels, cmap=colours, extend="both")
            axes.get_figure().colorbar(filled, ax=axes, label=name)  # type: ignore[union-attr]
        if finite.size < values.size:
            axes.fill([], [], color=PALE, label="no reply")
        if (blocked := field(lambda s: s.replied and not s.allowed)).any():
            axes.contourf(across, up, gaussian_filter(blocked, 0.7), (0.5, 2), colors="white", alpha=0.65)
            axes.fill([], [], facecolor="#C5DEDC", label=f"{_BLOCKED} (faded)")
        pieces = Counter(sample.piece for row in grid[1:-1] for sample in row[1:-1] if sample.replied)
        # A piece that fills no more than a line of the grid is itself a kink, or too small to outline.
        large = [piece for piece, cells in pieces.most_common(20) if cells > len(across)]
        if len(large) > 1 and len(across) > 16:
            weights = np.array([gaussian_filter(field(partial(_lies_in, piece)), 1.2) for piece in large])
            for own, weight in enumerate(weights):
                lead = np.where(np.isfinite(values), weight - np.delete(weights, own, axis=0).max(axis=0), np.nan)
                axes.contour(across, up, lead, [0.0], colors="black", linewidths=0.6)
            axes.plot([], [], color="black", linewidth=0.6, label="kink")
        self._mark(axes, indices, lambda one: tuple(one.x[indices]))
        axes.set(xlim=(across[0], across[-1]), ylim=(up[0], up[-1]))
        title = self._title("Leader's objective" if entry is None else "Follower's reply", indices)
        label(axes, title, self._name("leader", indices[0]), self._name("leader", indices[1]), crowded=True)
        if entry is not None and (legend := axes.get_legend()):
            legend.remove()

    def _mark(self, axes: Axes, indices: list[int], place: Callable[[Result], Sequence[object]]) -> list[Result]:
        """Mark the result and the other optima that lie in this slice, and return the verified ones."""
        result = self.result
        held = np.delete(self.centre, indices)
        best = [result] if result.certificate.feasible else []
        others = [
            one
            for one in result.local_optima
            if not np.array_equal(one.x, result.x) and np.allclose(np.delete(one.x, indices), held)
        ]

        def draw(one: Result, marker: str, colour: str, size: float, text: str) -> None:
            style = {"markeredgecolor": "black", "markeredgewidth": 0.6, "linestyle": "none", "zorder": 5}
            (mark,) = axes.plot(*place(one), marker=marker, color=colour, markersize=size, label=text, **style)  # type: ignore[arg-type]
            mark.set_in_layout(False)
            mark.set_clip_on(False)

        for one in others:
            draw(one, "o", ORANGE, 7, "other local optimum")
        if best:
            draw(result, "*", RED, 14, "best verified point")
        elif np.isfinite(result.x).all() and np.isfinite(result.y).all():
            draw(result, "X", "white", 9, f"last point ({result.status})")
        return best + others

    def _title(self, subject: str, indices: list[int]) -> str:
        lower, upper = self.problem.x_bounds
        return subject + (" (other x held)" if np.delete(lower < upper, indices).any() else "")

    def _name(self, level: str, index: int) -> str:
        labels = self.problem.labels
        owners = (v for v in labels.variables if v.level == level and v.start <= index < v.start + v.size)
        unit = next((variable.unit for variable in owners), "")
        return literal((labels.x if level == "leader" else labels.y)[index] + (f" ({unit})" if unit else ""))


def _lies_in(piece: object, sample: Sample) -> bool:
    return sample.replied and sample.piece == piece


def _curve(axes: Axes, line: Line, values: Array, colour: str, name: str | None) -> None:
    """Solid where the leader's constraints hold, dotted where they fail, and broken at each jump."""
    allowed = np.array([sample.allowed for sample in line.samples])
    cuts = np.array(line.jumps, dtype=int) + 1
    positions = np.insert(line.positions, cuts, np.nan)
    axes.plot(positions, np.insert(values, cuts, np.nan), ":", color=colour, linewidth=1.2)
    solid = np.insert(np.where(allowed, values, np.nan), cuts, np.nan)
    axes.plot(positions, solid, color=colour, linewidth=2, label=name, gid="curve")
    if line.kinks:
        style = {"color": "black", "markerfacecolor": "white", "markersize": 5}
        axes.plot(line.positions[line.kinks], values[line.kinks], "D", label="kink", **style)  # type: ignore[arg-type]
    for index in line.jumps:
        pair = slice(index, index + 2)
        axes.plot(line.positions[pair], values[pair], "--", color=GREY, linewidth=0.8, label="jump")


def _shade(axes: Axes, line: Line) -> None:
    def obstacle(pair: tuple[float, Sample]) -> str | None:
        sample = pair[1]
        return _NO_REPLY[sample.status] if not sample.replied else None if sample.allowed else _BLOCKED

    first, last = line.positions[0], line.positions[-1]
    for reason, group in groupby(zip(line.positions, line.samples), obstacle):
        positions = [position for position, _ in group]
        if reason and len(positions) > 1:
            colour = _BLOCKED_COLOUR if reason == _BLOCKED else PALE
            axes.axvspan(positions[0], positions[-1], color=colour, linewidth=0, zorder=0, label=reason)
    axes.set_xlim(first, last)


def _bulk(values: Array) -> tuple[float, float]:
    """The range of `values`, less any tail so long that it would flatten the rest."""
    least, low, high, most = np.percentile(values, (0, 10, 90, 100))
    reach = 3 * (high - low) or np.inf
    return max(least, low - reach), min(most, high + reach)


def _keep_poles_out(axes: Axes, line: Line, values: Array, marked: list[float]) -> None:
    # Samples crowd around a pole, so the bulk is judged on an even grid.
    even = np.interp(np.linspace(line.positions[0], line.positions[-1], 200), line.positions, values)
    if np.isfinite(even).any():
        low, high = _bulk(even[np.isfinite(even)])
        low, high = min([low, *marked]), max([high, *marked])
        if 0 < 2 * (high - low) < np.nanmax(values) - np.nanmin(values):
            axes.set_ylim(low - 0.05 * (high - low), high + 0.05 * (high - low))
