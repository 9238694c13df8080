"""What all pictures share: colours, literal text, the layout of panels, and saving."""

import io
import math
from collections.abc import Callable, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure

from sensbilevel.errors import OptionError
from sensbilevel.runtime.output import FilePath, as_path, check_writable, write_atomically
from sensbilevel.tables import printable

Panel = Callable[[Axes], None]

# The Okabe-Ito palette, which readers with colour-blindness can tell apart.
BLUE, ORANGE, GREEN, RED, PINK, SKY = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9"
PALETTE = (BLUE, ORANGE, GREEN, RED, PINK, SKY)
GREY, PALE = "#666666", "#E3E3E3"

_PANEL_WIDTH, _PANEL_HEIGHT = 4.4, 3.5  # Inches.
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


def label(axes: Axes, title: str, across: str, up: str, *, crowded: bool = False) -> None:
    """Name a panel and its axes, and give it a legend if anything in it is labelled: below it, if `crowded`."""
    axes.set_title(title, fontsize=10.5, loc="left")
    axes.set(xlabel=across, ylabel=up)
    entries = {text: handle for handle, text in zip(*axes.get_legend_handles_labels())}
    if entries:
        place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.2), "ncols": 2} if crowded else {}
        axes.legend(entries.values(), entries.keys(), fontsize=8, framealpha=0.9, **place)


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
