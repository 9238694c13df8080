"""From a member of the set to a local maximum of a row."""

from collections.abc import Sequence

import numpy as np

from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.tolerances import EXACT
from sensbilevel.robust.rows.row import Peak, Row, heights, highest_first
from sensbilevel.robust.rows.sampling import Start
from sensbilevel.robust.sets import Region
from sensbilevel.robust.sets.region import MEMBERSHIP

UNKNOWN_LENGTH = 0.1  # A peak of unknown width is taken to span this share of the box, or of its place if that is less.
LEAST_LENGTH = 1e-6  # A unit is at least this share of the entry's own size, so that rounding stays far below a step.
SAME_PEAK = 1e-5  # Two climbs that end within so many of their units have found one peak.
INTEGER_ROUNDS = 40  # The integers are moved at most so often.
STRIDES = 4.0 ** np.arange(8)  # An integer tries steps of these lengths.
MOST_SWAPS = 2048  # Only so many pairs of integers try to trade a unit.

# The direct search, for the kinks, steps and edges of a domain at which Newton's method fails.
TRIALS = 64  # It tries so many steps at a time.
ROUNDS = 60  # In one dimension, half as many reach the last digit.
COSTLY_TRIALS = 8  # These two apply where each evaluation runs a solver.
COSTLY_ROUNDS = 12
SHRINKAGE = 8.0  # A round's shortest step is so many times less than its radius, and a failure starts from there.


class Climber:
    """Climbs one row at one design. It never returns a point outside the set, nor one clearly below its start."""

    def __init__(self, row: Row, region: Region, design: Array, is_concave: bool = False) -> None:
        self.row = row
        self.region = region
        self.design = design
        self.is_concave = is_concave

    def peaks(self, starts: Sequence[Start], known: Sequence[Peak] = ()) -> list[Peak]:
        """Return the known peaks and those that these starts lead to, the highest first and each once."""
        peaks = list(known)
        for start in starts:
            units = self._units(start)
            found = self._climb(Peak(start.point, start.value), units)
            if found.value == -np.inf and peaks:
                continue
            is_same = [max_norm((peak.point - found.point) / units) <= SAME_PEAK for peak in peaks]
            same = [peak for peak, is_one in zip(peaks, is_same) if is_one]
            peaks = [peak for peak, is_one in zip(peaks, is_same) if not is_one]
            peaks.append(highest_first([found, *same])[0])
        return highest_first(peaks)

    def values(self, points: Array) -> Array:
        """Return the row's `heights` at these members."""
        return heights(self.region, points, self.row.batched(self.design, points))[:, 0]

    def start_near(self, point: Array, lengths: Array | None = None) -> list[Start]:
        """Return a start at the member nearest to this point, or no start if none is found."""
        member = self.region.nearest(point)
        if member is None:
            return []
        return [Start(*self._peak(member), np.zeros(len(point)) if lengths is None else lengths)]

    def _peak(self, point: Array) -> Peak:
        return Peak(point, float(self.values(point[None])[0]))

    def _units(self, start: Start) -> Array:
        sizes = np.abs(start.point)
        unknown = UNKNOWN_LENGTH * np.minimum(self.region.units, np.maximum(sizes, 1.0))
        is_known = (start.lengths > 0) & np.isfinite(start.lengths)
        return np.maximum(np.where(is_known, start.lengths, unknown), LEAST_LENGTH * sizes)

    def _climb(self, peak: Peak, units: Array) -> Peak:
        integer = self.region.integer
        for _ in range(INTEGER_ROUNDS):
            if not np.isfinite(peak.value):
                break
            if not integer.all():
                peak = self._with_integers_held(peak, units)
            stepped = self._with_other_integers(peak) if integer.any() else peak
            if stepped is peak:
                break
            peak = stepped
        return peak

    def _with_other_integers(self, peak: Peak) -> Peak:
        """Try steps of the integers and, where they switch the other entries, the member furthest along the slope."""
        region = self.region
        points = _integer_steps(peak.point, region.integer)
        if region.has_switches:
            furthest = region.furthest(self.row.slope(self.design, peak.point))
            if furthest is not None and (furthest != peak.point)[region.integer].any():
                points = np.vstack([points, furthest])
        return self._best_of(points, peak)

    def _with_integers_held(self, peak: Peak, units: Array) -> Peak:
        region = self.region
        program = self.row.program(self.is_concave)
        for end in program.ends(self.design, peak.point, units, region.with_integers_of(peak.point)):
            point = region.nearest(end.point)
            if point is None:
                continue
            found = self._peak(point)
            if end.status != "failed" and (found.value >= peak.value or self._is_tied(found, peak, units)):
                return found
            if found.value > peak.value:
                peak = found
        return self._direct_search(peak, units)

    def _is_tied(self, found: Peak, start: Peak, units: Array) -> bool:
        """Whether a start beats an exact maximum beside it only by rounding, or by lying just outside the set.

        That is measured by the change within a tiny step. Of two opposite steps, at most one crosses a jump.
        """
        if max_norm((found.point - start.point) / units) > SAME_PEAK:
            return found.value >= start.value - EXACT * abs(start.value)
        step = MEMBERSHIP * np.maximum(units, np.abs(start.point)) * ~self.region.integer
        changes = np.abs(self.values(np.array([start.point + step, start.point - step])) - start.value)
        return bool(start.value - found.value <= EXACT * abs(start.value) + np.nan_to_num(changes.min(), posinf=0.0))

    def _direct_search(self, peak: Peak, units: Array) -> Peak:
        """Try random steps of ever smaller length, half of them along the axes."""
        is_costly = self.row.batched.iterates
        trials = COSTLY_TRIALS if is_costly else TRIALS
        free = np.flatnonzero(~self.region.integer)
        generator = np.random.default_rng(4)
        radius = 1.0
        for _ in range(COSTLY_ROUNDS if is_costly else ROUNDS):
            if radius < EXACT / SHRINKAGE or not np.isfinite(peak.value):
                break
            directions = generator.standard_normal((trials, len(free)))
            directions[::2] *= np.arange(len(free)) == generator.integers(len(free), size=(trials // 2, 1))
            directions /= np.abs(directions).max(axis=1, keepdims=True)
            steps = np.zeros((trials, len(units)))
            steps[:, free] = radius * directions / SHRINKAGE ** generator.random((trials, 1))
            points = np.clip(peak.point + steps * units, *self.region.box)
            better = self._best_of(points[self.region.meets_inequalities(points)], peak)
            radius = radius / SHRINKAGE if better is peak else 2 * max_norm((better.point - peak.point) / units)
            peak = better
        return peak

    def _best_of(self, points: Array, peak: Peak) -> Peak:
        """Return the highest member among the points, or the peak itself unless that is higher."""
        points = points[self.region.members(points)]
        values = self.values(points)
        if not (values > peak.value).any():
            return peak
        return Peak(points[values.argmax()], float(values.max()))


def _integer_steps(point: Array, integer: Array) -> Array:
    """Return the points that differ in one integer by a stride, or in two by a unit that one gives to the other."""
    axes = np.eye(len(point))[integer]
    strides = np.append(STRIDES, -STRIDES)
    steps = [(strides[:, None, None] * axes).reshape(-1, len(point))]
    if len(axes) ** 2 <= MOST_SWAPS:
        steps.append((axes[:, None] - axes).reshape(-1, len(point)))
    return point + np.vstack(steps)
