"""Best-first branch and bound on intervals.

A box that holds a peak has a high bound, however narrow the peak is and however wide the box. So this finds what no
sample hits. The boxes are cut and enclosed some hundreds at a time.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.tolerances import ROUNDING
from sensbilevel.robust.rows.climbing import Climber
from sensbilevel.robust.rows.enclosures import Enclosure
from sensbilevel.robust.rows.row import Peak
from sensbilevel.robust.sets.listing import corners
from sensbilevel.runtime import clock

OVERHEAD_BOXES = 300  # A call on no boxes at all costs about as much as so many boxes do.
FEWEST_BOXES = 256  # Boxes are cut until a round has so many.
MOST_BOXES = 4096  # A round takes no more than these, so that its arrays stay in the cache.
POOL_SHARE = 8  # Between those two, a round takes one in so many of the open boxes.
GAP = 0.02  # A peak that is higher than the best by less than this share of its value is not looked for.
EVEN_SHARE = 0.05  # The widest entry gets this share on top of its own, so that none is passed over for ever.
OPEN_GROWTH = 8.0  # An open side is cut at so many times its end's distance from zero.
FURTHEST = 1e30  # It is not followed beyond this.
FINEST = 1e-30  # Nor is a side at zero cut below this share of its unit.
MOST_CORNERS = 64  # The corners of a box are tried if it has no more.
CANDIDATES = 4  # So many of a round's highest centres are tested for membership.


class Budget(NamedTuple):
    """Amounts of work, in steps of the tape times boxes.

    Attributes:
        for_verdict: The work that may go into showing that the row holds, or that it fails.
        for_margin: The work after which it no longer matters by how much.
    """

    for_verdict: float
    for_margin: float


class Branched(NamedTuple):
    """The peaks, a bound on the row where it is defined, and whether that is all over the set."""

    peaks: list[Peak]
    bound: float
    is_defined: bool


class _Boxes(NamedTuple):
    lower: Array
    upper: Array
    bound: Array
    is_doubtful: Array
    shares: Array

    def at(self, places: Array) -> "_Boxes":
        return _Boxes(*(field[places] for field in self))

    def followed_by(self, other: "_Boxes") -> "_Boxes":
        return _Boxes(*map(np.concatenate, zip(self, other)))


class BranchAndBound:
    """The search of one row at one design. `run` may be called again with a larger budget."""

    def __init__(
        self, enclosure: Enclosure, climber: Climber, peaks: Sequence[Peak], allowance: Callable[[Peak], float]
    ) -> None:
        """The row counts as met if its value at its highest peak is within that peak's `allowance`."""
        self._enclosure = enclosure
        self._climber = climber
        self._region = region = climber.region
        self._allowance_at = allowance
        self._take(peaks)
        self._play = region.play(region.anchor[None] if region.member is None else region.member[None])[0]
        self._work = 0.0
        self._rounds = 0
        self._closed_bound = -np.inf  # the highest bound of a box that was dropped
        self._has_dropped_doubts = False
        lower = np.where(enclosure.is_used, region.box.lower, region.anchor)
        upper = np.where(enclosure.is_used, region.box.upper, region.anchor)
        self._open = self._enclosed(lower[None], upper[None])

    def run(self, budget: Budget) -> Branched:
        """Branch until the maximum is known, or the budget is spent."""
        while len(self._open.bound) and self._best < np.inf and self._work < budget.for_verdict:
            clock.check()
            holds = self._open.bound.max() <= self._allowance and not self._open.is_doubtful.any()
            if (holds or self._best > self._allowance) and self._work > budget.for_margin:
                break
            is_chosen = self._most_promising()
            children = self._enclosed(*self._cut(self._open.at(is_chosen)))
            self._open = self._kept(self._open.at(~is_chosen)).followed_by(children)
            self._rounds += 1
            if self._rounds >= POOL_SHARE and self._rounds.bit_count() == 1:
                self._climb_from_highest_box()
        bound = max(self._closed_bound, self._open.bound.max(initial=-np.inf))
        return Branched(self._peaks, float(bound), not (self._has_dropped_doubts or self._open.is_doubtful.any()))

    def _take(self, peaks: Sequence[Peak]) -> None:
        self._peaks = list(peaks)
        self._best = peaks[0].value if peaks else -np.inf
        self._allowance = self._allowance_at(peaks[0]) if peaks else 0.0
        has_level = np.isfinite(self._best)
        self._level = self._best + max(GAP * abs(self._best), self._allowance / 2) if has_level else self._best

    def _enclosed(self, lower: Array, upper: Array) -> _Boxes:
        """Enclose these boxes, climb from the best of their centres if that is a gain, and return the open ones."""
        centres = self._centres(lower, upper)
        found = self._enclosure(self._climber.design, lower, upper, centres, self._play)
        self._work += (len(lower) + OVERHEAD_BOXES) * self._enclosure.steps
        better = np.flatnonzero(found.value > min(self._level, max(self._best, self._allowance)))
        better = better[np.argsort(-found.value[better], kind="stable")[:CANDIDATES]]
        for index in better[self._region.members(centres[better])][:1]:
            self._climb_from(centres[index], upper[index] - lower[index])

        shares = self._shares(found.lower, found.upper, found.shares)
        boxes = _Boxes(found.lower, found.upper, found.bound, found.is_doubtful, shares)
        # A box that was just flattened to a point has yet to be evaluated there.
        is_final = ~shares.any(axis=1) & (found.lower == lower).all(axis=1) & (found.upper == upper).all(axis=1)
        is_point = (lower == upper).all(axis=1)
        bounds = np.where(is_point, found.value, found.bound)[is_final]
        self._closed_bound = max(self._closed_bound, bounds.max(initial=-np.inf))
        if (bounds > self._level).any():
            highest = np.flatnonzero(is_final)[bounds.argmax()]
            self._try_corners(lower[highest], upper[highest])
        self._has_dropped_doubts |= bool((found.is_doubtful & is_final & ~is_point).any())
        return self._kept(boxes.at(~is_final))

    def _kept(self, boxes: _Boxes) -> _Boxes:
        is_open = (boxes.bound > self._level) | boxes.is_doubtful
        self._closed_bound = max(self._closed_bound, boxes.bound[~is_open].max(initial=-np.inf))
        return boxes if is_open.all() else boxes.at(is_open)

    def _most_promising(self) -> Array:
        """Mark the boxes with the highest bounds. Those with a doubt or no bound, which may never end, get half."""
        boxes = self._open
        count = int(np.clip(len(boxes.bound) // POOL_SHARE, FEWEST_BOXES, MOST_BOXES)) // 2
        is_unknown = boxes.is_doubtful | (boxes.bound == np.inf)
        is_chosen = np.zeros(len(boxes.bound), bool)
        for group in (np.flatnonzero(is_unknown), np.flatnonzero(~is_unknown)):
            is_chosen[group[np.argsort(-boxes.bound[group], kind="stable")[:count]]] = True
        return is_chosen

    def _climb_from_highest_box(self) -> None:
        """No centre lies in a set with an equality, and in many dimensions few lie on a narrow peak's flank."""
        boxes = self._open
        bounds = np.where(np.isfinite(boxes.bound), boxes.bound, -np.inf)
        if bounds.max(initial=-np.inf) <= self._level:
            return
        lower = boxes.lower[bounds.argmax()]
        upper = boxes.upper[bounds.argmax()]
        self._climb_from(self._centres(lower, upper), upper - lower)
        self._try_corners(lower, upper)

    def _try_corners(self, lower: Array, upper: Array) -> None:
        """A row that jumps may be high on a face alone, where no centre lies."""
        points = corners(Limits(lower, upper), MOST_CORNERS)
        if points is not None:
            points = points[self._region.members(points)]
            values = self._climber.values(points)
            if (values > self._level).any():
                self._climb_from(points[values.argmax()], upper - lower)

    def _climb_from(self, point: Array, widths: Array) -> None:
        self._take(self._climber.peaks(self._climber.start_near(point, widths), self._peaks))

    def _centres(self, lower: Array, upper: Array) -> Array:
        """Return the point at which each side is cut. That of an integer is the last whole number of the lower part."""
        centres = (lower + upper) / 2
        if not np.isfinite(centres).all():
            units = self._region.units
            above = lower + OPEN_GROWTH * np.maximum(np.abs(lower), units)
            below = upper - OPEN_GROWTH * np.maximum(np.abs(upper), units)
            open_centres = np.where(np.isfinite(lower), above, np.where(np.isfinite(upper), below, self._region.anchor))
            centres = np.where(np.isfinite(centres), centres, open_centres)
        return np.where(self._region.integer, np.floor(centres), centres)

    def _shares(self, lower: Array, upper: Array, by_slopes: Array) -> Array:
        """Rank the entries of each box for cutting. An entry that cannot be cut gets zero."""
        widths = upper - lower
        nearest = np.maximum(np.maximum(lower, -upper), 0.0)  # the distance from zero
        units = self._region.units
        can_be_cut = (widths > ROUNDING * nearest + FINEST * units) & (nearest < FURTHEST)
        is_open = np.isinf(widths)
        relative = np.where(
            is_open, 1 / (1 + np.log1p(nearest / units)), widths / np.maximum(units, nearest * self._is_open)
        )
        relative = np.where(can_be_cut, relative, 0.0)
        relative /= np.maximum(relative.max(axis=1, keepdims=True), FINEST)
        is_known = np.isfinite(by_slopes).all(axis=1, keepdims=True)
        return np.where(is_known & can_be_cut, by_slopes, 0.0) + EVEN_SHARE * relative

    @property
    def _is_open(self) -> Array:
        return np.isinf(self._region.box.upper - self._region.box.lower)

    def _cut(self, boxes: _Boxes) -> tuple[Array, Array]:
        """Halve each box along its first entry by rank, and again while there are few."""
        lower, upper, _, _, shares = boxes
        for _ in range(FEWEST_BOXES):  # Each pass adds a box at least.
            places = np.arange(len(lower)), shares.argmax(axis=1)
            can_be_cut = (shares[places] > 0) & (upper[places] > lower[places])
            places = places[0][can_be_cut], places[1][can_be_cut]
            middles = self._centres(lower, upper)[places]
            shares[places] /= 2
            second_lower = lower.copy()
            second_lower[places] = middles + self._region.integer[places[1]]
            first_upper = upper.copy()
            first_upper[places] = middles
            lower = np.vstack([lower, second_lower[can_be_cut]])
            upper = np.vstack([first_upper, upper[can_be_cut]])
            shares = np.where(upper > lower, np.vstack([shares, shares[can_be_cut]]), 0.0)
            if len(lower) >= FEWEST_BOXES or not shares.any():
                break
        return lower, upper
