"""A slice along two of the leader's variables, drawn as contours on the triangles between its samples."""

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import BoundaryNorm
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from matplotlib.ticker import MaxNLocator
from matplotlib.tri import Triangulation

from sensbilevel.numerics.arrays import Array
from sensbilevel.report.canvas import LEAST_SIZE, PALE, PINK, ROUNDED, label, whole_numbers
from sensbilevel.report.curves import (
    BLOCKED,
    COARSE,
    NO_REPLY,
    axis_name,
    bulk,
    coarse_note,
    mark_points,
    narrowness,
    title,
    value_name,
)
from sensbilevel.report.refinement import Survey
from sensbilevel.report.triangles import areas, outline, region, sides

_LEVELS = 14  # More shades than this cannot be told apart.
_FADED = 0.7  # The opacity of the white over a blocked area.
_FADED_KEY = "#CDE3E1"  # The colour that stands for such an area in the legend.
_CLUTTER = 0.3  # If the triangles that kinks cross cover this share of the plane, the kinks are not resolved.
_OFF_LEVEL = 1e-4  # In levels: a plateau that lay on one would be speckled by its rounding errors.
_HAIR = 1e-9  # In a row's size: the contours on either side of where an equality holds.
_MOST_EQUALITIES = 3  # So many of the leader's equalities are drawn as curves.
_TRACE = (1e-7, 0.02)  # Shares of the largest value that a linear scale cannot tell apart, and that are not zero.
_MOSTLY = 0.3  # If this share of the plane has such values, the scale is logarithmic.


def draw_plane(plane: Survey, column: int, axes: Axes) -> None:
    """One column of the samples' values: 0 is the leader's objective, whose panel explains the marks."""
    cut = plane.slice
    of_objective = "viridis_r" if cut.result.maximize else "viridis"
    colours = "cividis" if column else of_objective
    notes = (_markers if cut.whole.any() else _surface)(axes, plane, column, colours)
    mark_points(axes, plane)
    heading = title(cut, "Follower's reply" if column else "Leader's objective")
    label(axes, heading, axis_name(cut, 0), axis_name(cut, 1), crowded=True, notes=() if column else notes)
    if column and (legend := axes.get_legend()):
        legend.remove()


def _levels(values: Array, weights: Array, may_be_logarithmic: bool) -> tuple[Array, bool]:
    """The levels, and whether they are powers of ten. Samples crowd at edges and poles, so each has its weight."""
    order = np.argsort(values)
    reached = np.cumsum(weights[order])
    even = np.interp(np.linspace(0, reached[-1], 200), reached, values[order])
    low, high = np.multiply(_TRACE, even[-1])
    if may_be_logarithmic and even[0] > 0 and np.mean((low < even) & (even < high)) > _MOSTLY:
        return np.arange(np.floor(np.log10(max(even[0], low))), np.log10(even[-1]) + 0.5, 0.5), True
    least, most = bulk(even)
    most = max(most, least + ROUNDED * max(abs(least), LEAST_SIZE))
    return np.asarray(MaxNLocator(_LEVELS).tick_values(least, most)), False


def _no_reply(plane: Survey) -> str:
    reasons = {sample.status for sample in plane.samples if not sample.replied}
    return NO_REPLY[reasons.pop()] if len(reasons) == 1 else "no reply"


def _colour_bar(axes: Axes, drawn: Any, name: str, logarithmic: bool = False) -> None:
    decades: dict[str, Any] = {"ticks": MaxNLocator(integer=True), "format": "$10^{{{x:.0f}}}$"} if logarithmic else {}
    axes.get_figure().colorbar(drawn, ax=axes, label=name, **decades)  # type: ignore[union-attr]


def _markers(axes: Axes, plane: Survey, column: int, colours: str) -> list[str]:
    """Nothing lies between whole numbers, so each sample is drawn by itself."""
    cut = plane.slice
    across, up = plane.places.T
    values = plane.values[:, column]
    counts = [len(np.unique(axis)) for axis in (across, up)]
    size = float(np.clip(130 / max(counts), 4, 16)) ** 2
    known = np.isfinite(values)
    feasible = known & plane.flags("feasible")
    if known.any():
        levels, _ = _levels(values[known], np.ones(known.sum()), False)
        style: dict[str, Any] = {"cmap": colours, "norm": BoundaryNorm(levels, 256, extend="both"), "linewidths": 0}
        drawn = axes.scatter(
            across[feasible], up[feasible], s=size, c=values[feasible], marker="s", gid="feasible", **style
        )
        _colour_bar(axes, drawn, value_name(cut, column))
        if (fails := known & ~feasible).any():
            axes.scatter(across[fails], up[fails], s=size / 4, c=values[fails], alpha=0.6, gid="blocked", **style)
            axes.plot([], [], ".", color="#9DBFBC", label=BLOCKED)
    if not known.all():
        axes.scatter(
            across[~known], up[~known], s=size / 3, color="#BBBBBB", marker="x", linewidths=0.8, label=_no_reply(plane)
        )
    for axis, whole in zip((axes.xaxis, axes.yaxis), cut.whole):
        if whole:
            whole_numbers(axis)
    axes.margins(*(0.5 / max(count - 1, 2) for count in counts))
    skipped = any(whole and count <= np.ptp(ends) for whole, count, ends in zip(cut.whole, counts, cut.ends))
    if not plane.finished:
        return [coarse_note(plane)]
    return ["Not every whole number is drawn."] if skipped else []


def _surface(axes: Axes, plane: Survey, column: int, colours: str) -> list[str]:
    cut = plane.slice
    triangles = plane.triangles
    values = plane.values[:, column]
    sizes = areas(plane.shares[triangles])
    known = np.isfinite(values)
    mesh = Triangulation(plane.places[:, 0], plane.places[:, 1], triangles)
    if known.any():
        weights = np.bincount(triangles.ravel(), np.repeat(sizes, 3), len(values))
        levels, logarithmic = _levels(values[known], weights[known], column > 0)
        filled = _extended(values, sides(triangles))
        filled = np.log10(filled) if logarithmic else filled
        drawn = axes.tricontourf(
            mesh, filled + _OFF_LEVEL * (levels[1] - levels[0]), levels, cmap=colours, extend="both"
        )
        _colour_bar(axes, drawn, value_name(cut, column), logarithmic)
    if (blocked := plane.flags("replied") & ~plane.flags("allowed")).any():
        _cover(axes, plane, blocked, "blocked", color="white", alpha=_FADED)
        axes.fill([], [], facecolor=_FADED_KEY, label=f"{BLOCKED} (faded)")
    if not known.all():
        _cover(axes, plane, ~known, "no reply", color=PALE, label=_no_reply(plane))
    notes = [*_equalities(axes, plane, triangles), *narrowness(plane)]
    notes += ["Cropped: no reply was found outside this range."] * plane.cropped
    axes.set(xlim=cut.ends[0], ylim=cut.ends[1])
    unsure = sizes[plane.borders(sides(triangles)).reshape(-1, 3).any(axis=1)].sum()
    if not plane.finished and (unsure > 2 * COARSE or sizes.max() > COARSE / 2):
        axes.plot(*plane.places.T, "k.", markersize=4, markeredgecolor="white", markeredgewidth=0.4, label="sample")
        notes.insert(0, coarse_note(plane))
    elif not _kinks(axes, plane, column):
        notes.append("The kinks lie too close together to draw.")
    return notes


def _cover(axes: Axes, plane: Survey, inside: Array, name: str, **style: Any) -> None:
    """The area ends short of every sample outside it, so it never covers a verified point."""
    low, high = plane.slice.ends.T
    polygons = region(plane.shares, plane.triangles, inside)
    paths = (Path(low + (high - low) * np.vstack([corners, corners[:1]]), closed=True) for corners in polygons)
    axes.add_patch(PathPatch(Path.make_compound_path(*paths), linewidth=0, gid=name, snap=False, **style))


def _extended(values: Array, pairs: Array) -> Array:
    """A sample without a value takes a neighbour's, so that the colours reach the edge of the area without replies."""
    filled = np.array(values)
    for empty, full in (pairs.T, pairs.T[::-1]):
        lends = np.isnan(values[empty]) & np.isfinite(values[full])
        filled[empty[lends]] = values[full[lends]]
    return np.where(np.isnan(filled), np.nanmin(values), filled)


def _kinks(axes: Axes, plane: Survey, column: int) -> bool:
    """Outline the pieces of the reply. False if they are too small for that."""
    triangles = plane.triangles
    samples = plane.samples
    shares = plane.shares
    pairs = sides(triangles)
    bent = plane.bends(pairs)[:, column] | plane.leaps(pairs)[:, column]
    # A piece that holds only on the frame is itself a kink, so a sample there needs a like one inside.
    trusted = plane.flags("replied") & np.all((shares > 0) & (shares < 1), axis=1)
    alike = pairs[~plane.switches(pairs) & trusted[pairs].any(axis=1) & plane.flags("replied")[pairs].all(axis=1)]
    trusted[alike] = True
    between: dict[frozenset[object], list[int]] = defaultdict(list)
    for side in np.flatnonzero(plane.switches(pairs) & trusted[pairs].all(axis=1)).tolist():
        between[frozenset(samples[end].piece for end in pairs[side])].append(side)
    # A degenerate follower changes its active set where nothing else changes, so the slopes decide.
    crossed = np.zeros(len(pairs), dtype=bool)
    for group in between.values():
        crossed[group] = bent[group].mean() > 0.5
    if areas(shares[triangles])[crossed.reshape(-1, 3).any(axis=1)].sum() > _CLUTTER:
        return False
    if segments := outline(shares, triangles, crossed):
        low, high = plane.slice.ends.T
        axes.add_collection(LineCollection(low + (high - low) * segments, colors="black", linewidths=0.6, label="kink"))
    return True


def _equalities(axes: Axes, plane: Survey, triangles: Array) -> list[str]:
    """Draw where each of the leader's equalities holds, unless that is everywhere."""
    imbalance = np.array([sample.imbalance for sample in plane.samples])
    rows = [row for row in imbalance.T if np.nan_to_num(row).any()]
    for row in rows[:_MOST_EQUALITIES]:
        unknown = ~np.isfinite(row)
        mesh = Triangulation(plane.places[:, 0], plane.places[:, 1], triangles, unknown[triangles].any(axis=1))
        hair = _HAIR * np.abs(row[~unknown]).max()
        if len(mesh.get_masked_triangles()):
            axes.tricontour(mesh, np.where(unknown, 0, row), (-hair, hair), colors=PINK, linestyles="-").set_gid(
                "equal"
            )
            axes.plot([], [], color=PINK, label="a leader's equality holds")
    return ["Only points that meet the leader's equalities are feasible."] if rows else []
