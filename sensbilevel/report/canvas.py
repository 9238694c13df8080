"""What all pictures share: colours, marks, literal text, the layout of panels, and saving."""

import io
import math
from collections.abc import Callable, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from sensbilevel.errors import OptionError
from sensbilevel.model.labels import Variable
from sensbilevel.runtime.output import FilePath, as_path, check_writable, write_atomically
from sensbilevel.tables import printable

Panel = Callable[[Axes], None]

# The Okabe-Ito palette, which readers with colour-blindness can tell apart.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
RED = "#D55E00"
PINK = "#CC79A7"
SKY = "#56B4E9"
PALETTE = (BLUE, ORANGE, GREEN, RED, PINK, SKY)
GREY = "#666666"
PALE = "#E3E3E3"

BEST = "best verified point"
OTHER = "other local optimum"
BETTER = "better than the result"
ROUNDED = 1e-6  # A range below this share of a value's size is rounding error.
LEAST_SIZE = 1e-3  # A smaller value counts as this large, so that noise around zero is seen as such.

_MARKS = {BEST: ("*", RED, 14), OTHER: ("o", ORANGE, 7), BETTER: ("P", PINK, 9)}
_PANEL_WIDTH = 4.4  # Inches.
_PANEL_HEIGHT = 3.5  # Inches.
_NOTE_HEIGHT = 9.5  # Points.
_DPI = 130


class Picture(Figure):
    """A figure that a notebook shows by itself, although pyplot has never heard of it."""

    def _repr_png_(self) -> bytes:
        return _render(self, "png")


def literal(text: object, longest: int = 44) -> str:
    """A user's name as matplotlib must be given it: not read as mathtext, and not hidden from the legend."""
    text = printable(str(text))
    if len(text) > longest:
        text = text[: longest - 3] + "..."
    return (" " if text.startswith("_") else "") + text.replace("$", r"\$")


def unit_of(variables: Sequence[Variable], level: str, index: int) -> str:
    """The unit of an entry of x or y."""
    return next((v.unit for v in variables if v.level == level and v.start <= index < v.start + v.size), "")


def with_unit(name: str, unit: str) -> str:
    return literal(name) + (f" ({literal(unit, 24)})" if unit else "")


def mark(axes: Axes, across: Any, up: Any, meaning: str) -> None:
    """A point that every panel marks alike: BEST, OTHER, BETTER, or with any other meaning one that is not verified."""
    marker, colour, size = _MARKS.get(meaning, ("X", "white", 9))
    style: dict[str, Any] = {"markeredgecolor": "black", "markeredgewidth": 0.6, "linestyle": "none", "clip_on": False}
    zorder = 6 if meaning == BEST else 5
    (drawn,) = axes.plot(
        across, up, marker=marker, color=colour, markersize=size, label=meaning, zorder=zorder, **style
    )
    drawn.set_in_layout(False)


def arrange(title: str, panels: Sequence[Panel], header: Callable[[Any], None] | None = None) -> Figure:
    """Panels in rows of three, or of four where that saves a short row, below a band that `header` draws in."""
    rows = math.ceil(len(panels) / (4 if len(panels) in (7, 8) else 3))
    columns = math.ceil(len(panels) / rows) if rows else 2
    band = 1.25 if header else 0.0
    size = (_PANEL_WIDTH * max(columns, 2 if header else 1.4), _PANEL_HEIGHT * (rows + band) + 0.4)
    figure = Picture(figsize=size, layout="constrained")
    figure.suptitle(title, fontweight="bold")
    area: Any = figure
    if header:
        grid = figure.add_gridspec(2, 1, height_ratios=(band, rows)) if rows else figure.add_gridspec(1, 1)
        header(figure.add_subfigure(grid[0]))
        if rows:
            area = figure.add_subfigure(grid[1])
    if rows:
        grid = area.add_gridspec(rows, columns)
        for index, draw in enumerate(panels):
            axes = area.add_subplot(grid[index])
            axes.spines[["top", "right"]].set_visible(False)
            draw(axes)
    return figure


def label(axes: Axes, title: str, across: str, up: str, *, crowded: bool = False, notes: Sequence[str] = ()) -> None:
    """Name a panel and its axes, and give it a legend if anything in it is labelled: below it, if `crowded`.

    `notes` go under the title, a line each, and say what the panel cannot be trusted for.
    """
    lift = _NOTE_HEIGHT if notes and _has_offset_text(axes) else 0.0
    axes.set_title(title, fontsize=10.5, loc="left", y=1.0 if notes else None, pad=6 + lift + _NOTE_HEIGHT * len(notes))
    if notes:
        where: dict[str, Any] = {"xycoords": "axes fraction", "xytext": (0, 4 + lift), "textcoords": "offset points"}
        axes.annotate("\n".join(notes), (0, 1), fontsize=7.5, color=RED, va="bottom", gid="notes", **where)
    axes.set(xlabel=across, ylabel=up)
    entries = {text: handle for handle, text in zip(*axes.get_legend_handles_labels())}
    if entries:
        place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.2), "ncols": 2} if crowded else {}
        axes.legend(entries.values(), entries.keys(), fontsize=8, framealpha=0.9, **place)


def _has_offset_text(axes: Axes) -> bool:
    """Whether something like 1e6 will stand above the vertical axis."""
    formatter = axes.yaxis.get_major_formatter()
    formatter.set_locs(list(axes.get_yticks()))
    return bool(formatter.get_offset())


def level_if_constant(axes: Axes) -> None:
    """Keep rounding errors from filling the panel."""
    low, high = axes.get_ylim()
    if high - low < ROUNDED * abs(high):
        axes.set_ylim(low - 0.05 * abs(high), high + 0.05 * abs(high))


def whole_numbers(axis: Any) -> None:
    axis.get_major_locator().set_params(integer=True, min_n_ticks=1)


def check_picture_path(path: FilePath) -> str:
    """The format that `path` asks for. Raises OptionError if the picture could not be written there."""
    check_writable(path)
    suffix = as_path(path).suffix.lower().lstrip(".")
    if suffix not in FigureCanvasBase.get_supported_filetypes().keys() - {"pgf"}:  # That one needs LaTeX.
        raise OptionError(f"Cannot tell the picture format of {path}. End its name in .png, .svg or .pdf.")
    return suffix


def save(figure: Figure, path: FilePath) -> None:
    write_atomically(path, _render(figure, check_picture_path(path)))


def _render(figure: Figure, suffix: str) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format=suffix, dpi=_DPI)
    return buffer.getvalue()
