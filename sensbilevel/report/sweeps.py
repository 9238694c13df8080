"""The objective, the variables and the multipliers against a swept parameter."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from sensbilevel.driver.sweep import MULTIPLIER_PREFIX, RUN_COLUMNS
from sensbilevel.report.canvas import PALETTE, ROUNDED, Panel, label, level_if_constant, literal

_MOST_VARIABLES = 4


def sweep_panels(table: pd.DataFrame) -> list[Panel]:
    """Variables have their own units, so each of the first few that move gets its own panel."""
    multipliers = [name for name in table.columns[1:] if str(name).startswith(MULTIPLIER_PREFIX)]
    numeric = table.iloc[:, 1:].select_dtypes("number")
    variables = [name for name in numeric if name not in (*RUN_COLUMNS, *multipliers)]
    ranges = numeric.max() - numeric.min()
    variables = [name for name in variables if ranges[name] > ROUNDED * numeric[name].abs().max()] or variables
    panels: list[Panel] = [partial(_curves, table, {"": "objective"}, "Objective")]
    panels += [partial(_curves, table, {"": name}, literal(name)) for name in variables[:_MOST_VARIABLES]]
    sizes = table.loc[table["success"].eq(True), multipliers].abs().max()
    if binding := list(sizes[sizes > 1e-9 * sizes.max()].nlargest(len(PALETTE)).index):
        names = {literal(name.removeprefix(MULTIPLIER_PREFIX), 32): name for name in binding}
        panels.append(partial(_curves, table, names, "Leader's multipliers"))
    return panels


def _curves(table: pd.DataFrame, columns: dict[str, str], title: str, axes: Axes) -> None:
    parameter = table.columns[0]
    if pd.api.types.is_numeric_dtype(table[parameter]):
        table = table.sort_values(parameter, kind="stable")
        across = table[parameter].to_numpy(dtype=float)
    else:
        across = np.arange(len(table))
        axes.set_xticks(across, [literal(value, 14) for value in table[parameter]], rotation=30, ha="right")
    solved = table["success"].eq(True).to_numpy()
    for colour, (name, column) in zip(PALETTE, columns.items()):
        values = np.where(solved, table[column].to_numpy(dtype=float), np.nan)
        axes.plot(across, values, "o-", color=colour, markersize=4, label=name)
    level_if_constant(axes)
    if not solved.all():
        strip = axes.get_xaxis_transform()
        axes.plot(across[~solved], [0.03] * (~solved).sum(), "kx", transform=strip, label="no verified solution")
    axes.ticklabel_format(axis="y", useOffset=False)
    label(axes, title, literal(parameter), "")
