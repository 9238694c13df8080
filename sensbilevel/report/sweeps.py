"""The objective, the variables and the multipliers against one swept parameter, or two."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from sensbilevel.driver.sweep import MULTIPLIER_PREFIX, RUN_COLUMNS
from sensbilevel.numerics.arrays import Array
from sensbilevel.report.canvas import PALE, PALETTE, ROUNDED, Panel, label, level_if_constant, literal, with_unit
from sensbilevel.tables import number

_MOST_VARIABLES = 4  # With the objective and the multipliers, they fill two rows of panels.
_MOST_USED = 2  # So many of those panels go to what the leader uses of a large follower.
_MOST_CURVES = 4  # If one of two parameters has no more values, each is a curve, which is easier to read than a colour.
_NEGLIGIBLE = 1e-9  # A multiplier below this share of the largest is zero.
_GEOMETRIC_SPAN = 100  # Values that span this factor get a logarithmic axis, if it spaces them more evenly.
_UNSOLVED = "no verified solution"


def sweep_title(table: pd.DataFrame) -> str:
    """Name the parameters that were swept."""
    return f"Sweep of {' and '.join(map(literal, _swept(table)))}"


def sweep_panels(table: pd.DataFrame) -> list[Panel]:
    """Variables have their own units, so each of the first few that move gets its own panel."""
    swept = _swept(table)
    numeric = table.drop(columns=[table.columns[0], *swept]).select_dtypes("number")
    multipliers = [name for name in numeric if str(name).startswith(MULTIPLIER_PREFIX)]
    variables = [name for name in numeric if name not in (*RUN_COLUMNS, *multipliers)]
    ranges = numeric.max() - numeric.min()
    variables = [name for name in variables if ranges[name] > ROUNDED * numeric[name].abs().max()] or variables
    used = [name for name in table.attrs.get("_used", ()) if name in variables][:_MOST_USED]
    variables = [*used, *(name for name in variables if name not in used)]
    titles = {"objective": "Objective"} | {name: literal(name) for name in variables[:_MOST_VARIABLES]}
    sizes = table.loc[table["success"].eq(True), multipliers].abs().max()
    binding = list(sizes[sizes > _NEGLIGIBLE * sizes.max()].nlargest(len(PALETTE)).index)
    row_names = {name: literal(name.removeprefix(MULTIPLIER_PREFIX), 32) for name in binding}

    if len(swept) == 1:
        panels: list[Panel] = [partial(_curves, table, swept[0], {name: ""}, title) for name, title in titles.items()]
        if row_names:
            panels.append(partial(_curves, table, swept[0], row_names, "Leader's multipliers"))
        return panels
    titles |= {name: f"Multiplier of {row_names[name]}" for name in binding[:1]}
    first, second = swept
    counts = [len(_Axis(table[name]).ticks) for name in swept]
    if min(counts) > _MOST_CURVES:
        return [partial(_map, table, first, second, name, title) for name, title in titles.items()]
    across, family = (first, second) if counts[0] >= counts[1] else (second, first)
    return [partial(_family, table, across, family, name, title) for name, title in titles.items()]


def _swept(table: pd.DataFrame) -> list[Any]:
    """Return the columns of the parameters that take several values.

    A second parameter stands before the objective. Unlike a variable put there, it makes the first's values repeat.
    """
    first, second = table.columns[:2]
    has_second = list(table.columns[2:3]) == ["objective"] and second not in RUN_COLUMNS
    if not (has_second and table[first].map(str).duplicated().any()):
        return [first]
    return [name for name in (first, second) if len(_Axis(table[name]).ticks) > 1] or [first]


class _Axis:
    """Where the values of a parameter lie along an axis. Those that are not numbers are placed in their order.

    Attributes:
        ticks, names: The distinct positions in rising order, and what each is called.
        places: For each row of the table, its index among those.
    """

    def __init__(self, values: pd.Series) -> None:
        self.title = literal(values.name)
        self.is_numeric = pd.api.types.is_numeric_dtype(values) and not pd.api.types.is_bool_dtype(values)
        if self.is_numeric:
            self.ticks, self.places = np.unique(values.to_numpy(dtype=float), return_inverse=True)
            self.names = [number(tick, 4) for tick in self.ticks]
        else:
            self.places, distinct = pd.factorize(values.map(str))
            self.ticks = np.arange(len(distinct), dtype=float)
            self.names = [literal(name, 14) for name in distinct]

    @property
    def is_geometric(self) -> bool:
        """Whether the values are better shown on a logarithmic axis."""
        ticks = self.ticks
        if not (self.is_numeric and len(ticks) > 2 and 0 < _GEOMETRIC_SPAN * ticks[0] <= ticks[-1] < np.inf):
            return False
        return bool(np.diff(np.log(ticks)).max() / np.log(ticks[-1] / ticks[0]) < np.diff(ticks).max() / np.ptp(ticks))

    def edges(self) -> Array:
        """Return the borders of a cell around each tick."""
        ticks = np.log(self.ticks) if self.is_geometric else self.ticks
        middles = (ticks[1:] + ticks[:-1]) / 2
        edges = np.concatenate([[2 * ticks[0] - middles[0]], middles, [2 * ticks[-1] - middles[-1]]])
        return np.exp(edges) if self.is_geometric else edges

    def lay_out(self, axes: Axes, letter: str) -> None:
        """Set the scale and the ticks of the x or the y axis."""
        if self.is_geometric:
            axes.set(**{f"{letter}scale": "log"})
        if not self.is_numeric:
            slant = {"rotation": 30, "ha": "right"} if letter == "x" else {}
            getattr(axes, f"{letter}axis").set_ticks(self.ticks, self.names, **slant)


def _solved_values(table: pd.DataFrame, column: str) -> Array:
    return np.where(table["success"].eq(True), table[column].to_numpy(dtype=float), np.nan)


def _unit(table: pd.DataFrame, column: str) -> str:
    """Return the label of a column's axis. Without a unit, it would only repeat the title."""
    unit = table.attrs.get("units", {}).get(column, "")
    return with_unit(column, unit) if unit else ""


def _curves(table: pd.DataFrame, parameter: str, names: dict[str, str], title: str, axes: Axes) -> None:
    """Draw a curve for each of these columns."""
    every_row = np.ones(len(table), bool)
    curves = [(name, _solved_values(table, column), every_row) for column, name in names.items()]
    _draw_curves(table, _Axis(table[parameter]), curves, axes)
    label(axes, title, literal(parameter), _unit(table, next(iter(names))))


def _family(table: pd.DataFrame, parameter: str, second: str, column: str, title: str, axes: Axes) -> None:
    """Draw a curve of one column for each value of the second parameter."""
    family = _Axis(table[second])
    values = _solved_values(table, column)
    curves = [(f"{family.title} = {name}", values, family.places == place) for place, name in enumerate(family.names)]
    _draw_curves(table, _Axis(table[parameter]), curves, axes)
    label(axes, title, literal(parameter), _unit(table, column), crowded=True)


def _draw_curves(table: pd.DataFrame, across: _Axis, curves: list[tuple[str, Array, Array]], axes: Axes) -> None:
    """Each curve has its name, a value for every row of the table, and a mask of the rows that belong to it."""
    order = np.argsort(across.places, kind="stable")
    positions = across.ticks[across.places]
    sizes = np.linspace(4 + min(2 * len(curves) - 2, 5), 4, len(curves))  # So curves that coincide can all be seen.
    for colour, size, (name, values, belongs) in zip(PALETTE, sizes, curves):
        rows = order[belongs[order]]
        axes.plot(positions[rows], values[rows], "o-", color=colour, markersize=size, label=name)
    level_if_constant(axes)
    unsolved = positions[~table["success"].eq(True).to_numpy()]
    if unsolved.size:
        axes.plot(unsolved, [0.03] * len(unsolved), "kx", transform=axes.get_xaxis_transform(), label=_UNSOLVED)
    axes.ticklabel_format(axis="y", useOffset=False)
    across.lay_out(axes, "x")


def _map(table: pd.DataFrame, first: str, second: str, column: str, title: str, axes: Axes) -> None:
    """Colour a cell for each combination. Nothing is interpolated, since the optimum may jump between two."""
    across = _Axis(table[first])
    up = _Axis(table[second])
    values = _solved_values(table, column)
    grid = np.full((len(up.ticks), len(across.ticks)), np.nan)
    grid[up.places, across.places] = values
    axes.set_facecolor(PALE)
    cells = axes.pcolormesh(across.edges(), up.edges(), np.ma.masked_invalid(grid), cmap="viridis")
    low, high = cells.get_clim()
    if low is not None and high - low < ROUNDED * abs(high):  # Rounding errors must not fill the scale.
        cells.set_clim(low - 0.05 * abs(high), high + 0.05 * abs(high))
    bar = axes.figure.colorbar(cells, ax=axes, label=_unit(table, column))
    bar.ax.ticklabel_format(axis="y", useOffset=False)
    unsolved = np.isnan(values) & ~table["success"].eq(True).to_numpy()
    if unsolved.any():
        where = across.ticks[across.places[unsolved]], up.ticks[up.places[unsolved]]
        axes.plot(*where, "kx", markersize=4, label=_UNSOLVED)
    across.lay_out(axes, "x")
    up.lay_out(axes, "y")
    label(axes, title, across.title, up.title, crowded=True)
