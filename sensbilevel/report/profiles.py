"""Performance profiles of a comparison (Dolan and More, Math. Program. 91 (2002) 201-213)."""

from functools import partial

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, NullFormatter, PercentFormatter

from sensbilevel.report.canvas import PALETTE, Panel, label, literal
from sensbilevel.report.scores import performance_ratios

_DASHES = ("-", "--", "-.", ":")


def profile_panels(table: pd.DataFrame, measure: str) -> list[Panel]:
    return [partial(_profile, performance_ratios(table, measure), measure)]


def _profile(ratios: pd.DataFrame, measure: str, axes: Axes) -> None:
    values = ratios.to_numpy()
    end = 1.5 * max(2.0, values[np.isfinite(values)].max(initial=1.0))
    for index, method in enumerate(ratios):
        own = ratios[method].to_numpy()
        factors = np.unique([1.0, *own[np.isfinite(own)], end])
        shares = [np.mean(own <= factor) if len(own) else 0.0 for factor in factors]
        name = f"{literal(method)} ({np.isfinite(own).sum()} of {len(own)})"
        colour = PALETTE[index % len(PALETTE)]
        dashes = _DASHES[index % len(_DASHES)]
        axes.step(factors, shares, where="post", color=colour, linestyle=dashes, linewidth=2, label=name)
    axes.set_xscale("log", base=2)
    axes.set(xlim=(1, end), ylim=(-0.02, 1.03))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.yaxis.set_major_formatter(PercentFormatter(1.0))
    label(axes, measure.capitalize(), f"factor over the least {measure}", "problems solved to the best value")
