"""The margins of a `for_all` in one or two variables without recourse, across its whole set."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from sensbilevel.certify.certificate import ForAllEvidence
from sensbilevel.model.for_all.constraint import RobustConstraint
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.report.canvas import BLUE, PALETTE, RED, label, literal
from sensbilevel.robust.sets.region import Region
from sensbilevel.runtime.threads import numerics

_CURVE_POINTS = 600  # This is about one for each pixel.
_PLANE_POINTS = 90  # There are so many along each axis.
_LEVELS = 12  # The number of shades in a plane.
_MOST_ROWS = 200  # With more requirements, the grid would take longer than the rest of the picture.


def can_draw_margins(constraint: RobustConstraint, box: Limits) -> bool:
    """Whether the set is a part of a line or a plane, and a case's margin takes no solve."""
    is_solid = not (constraint.case.integer.any() or constraint.set_rows.is_equality.any())
    is_closed = np.isfinite(box).all() and (box.lower < box.upper).all()
    is_cheap = not constraint.recourse.size and constraint.requirements.size <= _MOST_ROWS
    return bool(constraint.case.size <= 2 and is_solid and is_closed and is_cheap)


@dataclass(frozen=True)
class Margins:
    """The set at the result's design. `cases` has a row for each of the evidence's, and `names` label its columns."""

    constraint: RobustConstraint
    design: Array
    region: Region
    names: Sequence[str]
    cases: Array
    evidence: ForAllEvidence

    def draw(self, title: str, notes: Sequence[str], axes: Axes) -> None:
        if len(self.names) == 1:
            self._curves(axes)
            label(axes, title, self.names[0], "margin", crowded=True, notes=notes)
        else:
            self._contours(axes)
            label(axes, title, self.names[0], self.names[1], crowded=True, notes=notes)

    def _curves(self, axes: Axes) -> None:
        """The worst cases are among the points, so that a narrow peak shows."""
        (lower,), (upper,) = self.region.box
        places = np.union1d(np.linspace(lower, upper, _CURVE_POINTS), self.cases)
        margins = self._at(places[:, None])
        if len(margins) > len(PALETTE):
            axes.plot(places, margins.min(axis=0), color=BLUE, label=f"least of {len(margins)}", gid="curve")
        else:
            colours = [colour for colour in PALETTE if colour != RED] + ["black"]
            for row, name, colour in zip(margins, self.constraint.requirements.names, colours):
                axes.plot(places, row, color=colour, label=literal(name, 26), gid="curve")
        axes.axhline(0, color="black", linewidth=0.8)
        self._mark(axes, self.cases[:, 0], [case.margin for case in self.evidence.cases])

    def _contours(self, axes: Axes) -> None:
        across, up = np.meshgrid(*np.linspace(*self.region.box, _PLANE_POINTS).T)
        least = self._at(np.column_stack([across.ravel(), up.ravel()])).min(axis=0).reshape(across.shape)
        if np.isfinite(least).any():
            drawn = axes.contourf(across, up, np.ma.masked_invalid(least), _LEVELS, cmap="viridis")
            axes.get_figure().colorbar(drawn, ax=axes, label="least margin")  # type: ignore[union-attr]
        self._mark(axes, *self.cases.T)

    def _at(self, points: Array) -> Array:
        """Return a row of margins for each requirement. They are NaN outside the set."""
        with numerics():
            _, rows, _ = self.constraint.function.map(len(points))(self.design, points.T, np.zeros((0, len(points))))
            return np.where(self.region.members(points), -rows.full(), np.nan)

    def _mark(self, axes: Axes, across: Any, up: Any) -> None:
        style: dict[str, Any] = {"color": RED, "markeredgecolor": "black", "markeredgewidth": 0.6, "clip_on": False}
        (drawn,) = axes.plot(across, up, "o", label="worst case", zorder=5, gid="case", **style)
        drawn.set_in_layout(False)
