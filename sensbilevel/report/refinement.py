"""Where to sample a slice: at its verified points first, then where the picture is least sure, while time allows."""

import itertools
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from matplotlib.tri import Triangulation
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from sensbilevel.numerics.arrays import Array
from sensbilevel.report.sampling import Place, Sample, Slice, moving
from sensbilevel.report.triangles import areas, sides

LEAP = 0.04  # A change beyond this share of a value's range, which its slopes do not explain, may be a jump.
BENT = 0.05  # A smaller change of slope, in ranges of the value over the whole axis, is no kink.

# Lengths are shares of an axis, and areas shares of the plane.
_SMOOTH = 1 / 120  # The spacing of an uneventful curve.
_FINEST = 1e-5  # The spacing to which a curve's kinks, jumps and edges are located.
_SMOOTH_AREA = 1e-3  # The size of an uneventful triangle.
_PIXEL = 4e-3  # The spacing to which a plane's edges are located.
_SLIVER = 5e-4  # The thinnest feasible strip that is sought between two constraints.
_NEAR = 0.05  # The reach of an optimum's pull on the samples.
_PULL = 8.0  # How much more a place at an optimum counts than one far away.
_BREAK = 4.0  # A kink or a jump counts so many times as much as a smooth part.
_BORDER = 20.0  # The same for an edge of the feasible set.
_HIDDEN = 100.0  # The same for a place between two different failing rows, where the shade may cover a feasible strip.
_BATCH = 0.15  # The share of the samples that is added before the priorities are worked out again.
_MOST_SAMPLES = 4000  # More cannot be told apart in a panel.
_MOST_BRIDGED = 3  # So many optima are joined to the feasible set by samples.
_LAST_BRIDGES = 8  # The sampling ends with up to so many rounds of that.
_REFINING = 0.95  # The share of the time that comes before those rounds.
_EVEN = 0.4  # The share that the even grids may take.
_MOST_MARKERS = 33  # Along each axis of a plane with whole numbers.
_FIRST_SIDES = (3, 5, 9)  # Of the even grids that come first. Each contains the one before.


@dataclass(frozen=True)
class Survey:
    """A slice's samples, sorted by place. `finished` is False if the time ran out first.

    `cropped` is True if the slice was cut down to where the follower has replies.
    """

    slice: Slice
    places: Array
    samples: list[Sample]
    finished: bool
    cropped: bool = False

    @cached_property
    def values(self) -> Array:
        return np.array([sample.values for sample in self.samples])

    @cached_property
    def slopes(self) -> Array:
        """Per whole axis."""
        return np.array([sample.slopes for sample in self.samples]) * np.ptp(self.slice.ends, axis=1)

    @cached_property
    def shares(self) -> Array:
        return self.slice.shares(self.places)

    @cached_property
    def neighbours(self) -> Array:
        """The pairs of samples that follow each other on a line."""
        return np.column_stack([np.arange(len(self.samples) - 1), np.arange(1, len(self.samples))])

    @cached_property
    def triangles(self) -> Array:
        return Triangulation(*self.shares.T).triangles

    def flags(self, name: str) -> Array:
        """A true-or-false property of each sample."""
        return np.array([getattr(sample, name) for sample in self.samples], dtype=bool)

    def borders(self, pairs: Array) -> Array:
        """For each pair of samples, whether an edge of the feasible set lies between them."""
        return np.array([self.samples[a].borders(self.samples[b]) for a, b in pairs], dtype=bool)

    def switches(self, pairs: Array) -> Array:
        """For each pair, whether the follower's active set changes."""
        return np.array([_switches(self.samples[a], self.samples[b]) for a, b in pairs], dtype=bool)

    def bends(self, pairs: Array) -> Array:
        """For each pair and each value, whether its slopes differ, or are unknown."""
        ranges = moving(self.values)
        slopes = self.slopes
        return ~(np.abs(slopes[pairs[:, 0]] - slopes[pairs[:, 1]]).max(axis=2) <= BENT * ranges) & (ranges > 0)

    def leaps(self, pairs: Array) -> Array:
        """For each pair and each value, whether it changes by much more than the slope at either end foretells."""
        first, second = pairs.T
        values = self.values
        shares = self.shares
        ranges = moving(values)
        slopes = np.nan_to_num(self.slopes, posinf=0.0, neginf=0.0)
        step = shares[second] - shares[first]
        ahead, behind = (np.einsum("pvd,pd->pv", slopes[end], step) for end in (first, second))
        change = values[second] - values[first]
        surprise = np.abs(change - np.clip(change, np.minimum(ahead, behind), np.maximum(ahead, behind)))
        return (surprise > LEAP * ranges) & (ranges > 0)


def survey(cut: Slice, seconds: float, pilot: Survey | None = None, most: int | None = None) -> Survey:
    """Sample a line or a plane for about this long, on top of what a `pilot` of the same axes found."""
    sampler = _Sampler(cut, seconds, pilot)
    if len(cut.indices) == 2 and cut.whole.any():
        return sampler.so_far(sampler.fill((*_FIRST_SIDES, 17, _MOST_MARKERS)))
    sampler.fill(_FIRST_SIDES, share=_EVEN)
    refine = sampler.refine_line if len(cut.indices) == 1 else sampler.refine_plane
    while sampler.has_time(_REFINING) and len(sampler.found) < (most or _MOST_SAMPLES):
        count = len(sampler.found)
        refine(sampler.so_far(False), max(4, int(_BATCH * count)))
        if len(sampler.found) == count:
            break
    finished = sampler.has_time(_REFINING)
    # The newest samples may have cut a thin feasible strip in two.
    for _ in range(_LAST_BRIDGES if len(cut.indices) == 2 else 0):
        if not sampler.bridge(sampler.so_far(False)):
            break
    return sampler.so_far(finished)


def _switches(one: Sample, other: Sample) -> bool:
    return one.replied and other.replied and one.piece != other.piece


class _Sampler:
    def __init__(self, cut: Slice, seconds: float, pilot: Survey | None) -> None:
        self.cut = cut
        self._seconds = seconds
        self._began = time.monotonic()
        self.found: dict[Place, Sample] = {}
        for place, sample in zip(pilot.places, pilot.samples) if pilot else ():
            if np.all((cut.ends[:, 0] <= place) & (place <= cut.ends[:, 1])):
                self.found[tuple(place.tolist())] = sample
        self._optima = cut.shares(list(cut.optima))
        for place in (*cut.optima, *self._grid(_FIRST_SIDES[0])):
            self._take(place)

    def has_time(self, share: float = 1.0) -> bool:
        return time.monotonic() - self._began < share * self._seconds

    def so_far(self, finished: bool) -> Survey:
        places = sorted(self.found)
        return Survey(self.cut, np.array(places), [self.found[place] for place in places], finished)

    def fill(self, counts: Sequence[int], share: float = 1.0) -> bool:
        """Ever finer even grids, as long as a whole one fits in this share of the time. Whether all of them did."""
        for count in counts:
            missing = [place for place in self._grid(count) if place not in self.found]
            if missing and not self.has_time(share * len(self.found) / (len(self.found) + len(missing))):
                return False
            for place in missing:
                if not self.has_time():
                    return False
                self._take(place)
        return True

    def refine_line(self, known: Survey, count: int) -> None:
        pairs = known.neighbours
        widths = np.diff(known.shares[:, 0])
        weights = self._weights(known, pairs)
        wide = widths > np.where(weights > 1, _FINEST, _SMOOTH)
        if self.cut.whole[0]:
            wide &= np.diff(known.places[:, 0]) > 1
        urgency = widths * weights * self._pull(known.shares[pairs].mean(axis=1))
        for pair in _foremost(urgency, wide, count):
            if self.has_time():
                self._between(*known.places[pairs[pair]])

    def refine_plane(self, known: Survey, count: int) -> None:
        triangles = known.triangles
        shares = known.shares
        pairs = sides(triangles)
        lengths = np.linalg.norm(shares[pairs[:, 0]] - shares[pairs[:, 1]], axis=1).reshape(-1, 3)
        weights = self._weights(known, pairs).reshape(-1, 3)
        rows = np.arange(len(triangles))
        side = np.argmax(lengths * weights, axis=1)
        urgency = areas(shares[triangles]) * weights[rows, side] * self._pull(shares[triangles].mean(axis=1))
        # An edge is wanted to the pixel, far more finely than its mere weight would have it.
        wide = (urgency * weights[rows, side] ** 0.5 > _SMOOTH_AREA) & (lengths[rows, side] > _PIXEL)
        target = len(self.found) + count
        self.bridge(known)
        for row in _foremost(urgency, wide, count):
            if self.has_time(_REFINING) and len(self.found) < target:
                self._bisect(*known.places[pairs[3 * row + side[row]]])

    def bridge(self, known: Survey) -> bool:
        """An optimum often lies at the tip of a thin wedge. Sample the way to the other feasible samples.

        Returns whether that added any.
        """
        allowed = known.flags("allowed")
        shares = known.shares
        pairs = sides(known.triangles)
        links = pairs[allowed[pairs].all(axis=1)]
        graph = sp.coo_array((np.ones(len(links)), links.T), shape=(len(allowed),) * 2)
        parts = connected_components(graph, directed=False)[1]
        for optimum in self._optima[:_MOST_BRIDGED]:
            joined = parts == parts[np.abs(shares - optimum).max(axis=1).argmin()]
            own = np.flatnonzero(joined)
            others = np.flatnonzero(allowed & ~joined)
            if others.size:
                distances, nearest = KDTree(shares[others]).query(shares[own])
                one, other = known.places[[own[distances.argmin()], others[nearest[distances.argmin()]]]]
                if self.has_time() and self.found[middle := self._between(one, other)].allowed:
                    self._between(one, np.array(middle))
                    self._between(other, np.array(middle))
        return len(self.found) > len(known.samples)

    def _weights(self, known: Survey, pairs: Array) -> Array:
        imbalance = np.array([sample.imbalance for sample in known.samples])
        breaks = (known.switches(pairs) & known.bends(pairs).any(axis=1)) | known.leaps(pairs).any(axis=1)
        breaks |= (imbalance[pairs].prod(axis=1) < 0).any(axis=1)  # An equality of the leader holds in between.
        borders = known.borders(pairs)
        blocked = known.flags("replied") & ~known.flags("allowed")
        return np.select([borders & blocked[pairs].all(axis=1), borders, breaks], [_HIDDEN, _BORDER, _BREAK], 1.0)

    def _pull(self, shares: Array) -> Array:
        distances = np.linalg.norm(shares[:, None] - self._optima, axis=2).min(axis=1, initial=np.inf)
        return 1 + _PULL / (1 + (distances / _NEAR) ** 2)

    def _bisect(self, one: Array, other: Array) -> None:
        """Halve a side and, if an edge of the feasible set crosses it, go on halving down to a pixel."""
        ends = [tuple(one.tolist()), tuple(other.tolist())]
        while True:
            middle = self._between(*map(np.array, ends))
            halves = [[middle, end] for end in ends if self.found[middle].borders(self.found[end])]
            if not halves or middle in ends or not self.has_time():
                return
            ends = halves[0]
            found = any(self.found[end].allowed for end in ends)
            if np.linalg.norm(np.subtract(*self.cut.shares(ends))) < (_PIXEL if found else _SLIVER):
                return

    def _between(self, one: Array, other: Array) -> Place:
        middle = (one + other) / 2
        return self._take(tuple(np.where(self.cut.whole, np.floor(middle), middle).tolist()))

    def _take(self, place: Place) -> Place:
        """A place that cannot be told from a verified point is that point, so that nothing is drawn over it."""
        if not self.cut.whole.any():
            close = np.abs(self._optima - self.cut.shares([place])).max(axis=1, initial=0.0) < _FINEST / 4
            place = next(itertools.compress(self.cut.optima, close), place)
        if place not in self.found:
            self.found[place] = self.cut.sample(place)
        return place

    def _grid(self, count: int) -> Iterable[Place]:
        axes = (np.linspace(low, high, count) for low, high in self.cut.ends)
        return itertools.product(*(np.unique(np.round(a) if w else a).tolist() for a, w in zip(axes, self.cut.whole)))


def _foremost(urgency: Array, eligible: Array, count: int) -> Array:
    order = np.argsort(-urgency, kind="stable")
    return order[eligible[order]][:count]
