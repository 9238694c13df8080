"""A quick search for a linear recourse over a convex set of many dimensions.

The level is then convex in the case, so it has a local maximum at each of very many extreme points. To alternate
between the recourse's LP and the set's furthest point along the level's gradient reaches one in a few steps. The
directions to start from are the gradients at the highest of them, with a few entries changed.
"""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import GAIN
from sensbilevel.robust.recourse.ascent import Peak
from sensbilevel.robust.recourse.inquiry import Inquiry

FEW_ENTRIES = 4  # With no more entries in the case, the samples reach every local maximum.
MOST_STEPS = 8  # An alternation ends after so many steps.
FRESH_SPACING = 6  # One in so many directions is new throughout.
PARENTS = 12  # The others come from so many of the highest maxima,
CHANGED_ENTRIES = 1.0  # with one entry changed and so many more on average.
CHILDREN_PER_ENTRY = 1  # A maximum then gives way to lower ones, after so many directions for each entry of the case.


class Alternation:
    """The search at one design."""

    def __init__(self, inquiry: Inquiry) -> None:
        self._inquiry = inquiry
        self._extremes = inquiry.region.extremes() if inquiry.region.is_polyhedral else None
        self._generator = np.random.default_rng(0)

    @staticmethod
    def suits(inquiry: Inquiry) -> bool:
        """Return whether the level is convex, and the set is a polytope or an ellipsoid with many dimensions."""
        region = inquiry.region
        if len(region.integer) <= FEW_ENTRIES or region.integer.any() or inquiry.rows.integer.any():
            return False
        has_extremes = region.is_polyhedral or len(region.ellipsoids) > 0
        return has_extremes and bool(np.isfinite(region.box).all()) and inquiry.rows.is_jointly_linear

    def peaks(self, known: list[Peak], count: int) -> list[Peak]:
        """Return the local maxima from so many directions, the highest first. At least one peak must be known."""
        found = {self._key(peak): peak for peak in known}
        children: Counter[bytes] = Counter()
        most_children = CHILDREN_PER_ENTRY * len(self._inquiry.centre)
        for index in range(count):
            # Near a design's optimum many maxima are all but tied, so the highest must not take all the directions.
            keys = sorted(found, key=lambda key: (children[key] // most_children, -found[key].response.level))[:PARENTS]
            parent = keys[self._generator.integers(len(keys))]
            children[parent] += 1
            direction = self._direction(found[parent], is_fresh=index % FRESH_SPACING == 0)
            for peak in self._ascent(direction, found[parent]):
                key = self._key(peak)
                if key in found and peak.response.level <= found[key].response.level + GAIN:
                    break
                found[key] = peak
        return sorted(found.values(), key=lambda peak: -peak.response.level)

    def _key(self, peak: Peak) -> bytes:
        """Return which entries raise the level or lower it, and which rows limit it. One maximum has one such key."""
        return np.sign(np.append(self._slope(peak), peak.response.multipliers).round(12)).astype(np.int8).tobytes()

    def _slope(self, peak: Peak) -> Array:
        """Return the gradient in the set's units."""
        return self._inquiry.operator.slope(*peak) * self._inquiry.region.units

    def _direction(self, parent: Peak, is_fresh: bool) -> Array:
        """Return the parent's gradient, in which each changed entry is zero or of a typical size with either sign."""
        generator = self._generator
        slope = self._slope(parent)
        size = len(slope)
        typical = np.abs(slope).sum() / np.count_nonzero(slope) if slope.any() else 1.0
        drawn = typical * generator.choice([-1.0, 0.0, 1.0], size) * generator.uniform(0.5, 2.0, size)
        is_changed = is_fresh | (generator.random(size) < CHANGED_ENTRIES / size)
        is_changed[generator.integers(size)] = True
        return np.where(is_changed, drawn, slope)

    def _ascent(self, direction: Array, parent: Peak) -> Iterator[Peak]:
        """Yield the cases of one alternation, none of which is lower than the one before."""
        for _ in range(MOST_STEPS):
            case = self._furthest(direction / self._inquiry.region.units) if direction.any() else None
            if case is None:
                return
            peak = Peak(case, self._inquiry.operator.local(case, parent.response.recourse))
            yield peak
            direction = self._slope(peak)

    def _furthest(self, slope: Array) -> Array | None:
        """Return the member furthest along this slope or, within several curved rows, one that is far along it."""
        region = self._inquiry.region
        if self._extremes is not None:
            extreme = self._extremes.roughly_furthest(slope)
            return region.nearest(extreme.point) if extreme.status == "optimal" else None
        point = np.where(slope > 0, region.box.upper, region.box.lower)
        for ellipsoid in region.ellipsoids:
            point[ellipsoid.places] = ellipsoid.furthest(slope[None])[0]
        return region.nearest(point)
