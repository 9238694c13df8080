"""From one peak to higher ones, in dimensions that no samples can fill.

A *scan* tries each entry over its whole range with the others held, which solves a separable row outright. A *kick*
gives some entries of the best peak the values of a random member, and scans from there (iterated local search).
"""

from collections.abc import Sequence

import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import GAIN
from sensbilevel.robust.rows.climbing import Climber
from sensbilevel.robust.rows.row import Peak
from sensbilevel.robust.sets.samples import distinct
from sensbilevel.runtime import clock

MOST_SCANS = 30  # A start is moved by at most so many scans before it is climbed.
MOST_LEVELS = 49  # A scan tries up to so many values of each entry.
SCANNED_ENTRIES = 50_000  # It takes fewer values where its points would have more entries in all, but always both ends.
MOST_KICKED_NODES = 100_000  # A row gets no more kicks than this over the size of its expression.
KICKED = (0.1, 0.6)  # A kick changes a random share of the entries within this range.


def hopped(climber: Climber, peaks: Sequence[Peak], members: Array, kicks: int) -> list[Peak]:
    """Return the peaks, with any higher one that a scan from the first and so many kicks lead to."""
    peaks = list(peaks)
    kicks = min(kicks, MOST_KICKED_NODES // climber.row.nodes)
    generator = np.random.default_rng(5)
    for kick in range(1 + kicks):
        clock.check()
        if not (peaks and np.isfinite(peaks[0].value)):
            break
        best = peaks[0]
        point = best.point
        if kick:
            is_kicked = generator.random(len(point)) < generator.uniform(*KICKED)
            point = np.where(is_kicked, members[generator.integers(len(members))], point)
        moves = _moves(climber, generator.uniform(-0.5, 0.5))
        for start in climber.start_near(point):
            scanned = _scanned(climber, Peak(start.point, start.value), *moves)
            if kick or _is_higher(scanned, best):
                found = climber.peaks(climber.start_near(scanned.point))
                peaks = found + peaks if found and _is_higher(found[0], best) else peaks
    return peaks


def _is_higher(peak: Peak, other: Peak) -> bool:
    return peak.value > other.value + GAIN * abs(other.value)


def _moves(climber: Climber, shift: float) -> tuple[Array, Array]:
    """Return the entry that each point of a scan changes, and its new value. An entry with an open side is left out.

    The values between the ends are shifted by this share of their spacing, so that each scan tries others.
    """
    region = climber.region
    lower, upper = region.box
    count = int(np.clip(SCANNED_ENTRIES // len(lower) ** 2, 2, MOST_LEVELS))
    closed = np.flatnonzero(np.isfinite(upper - lower))
    levels = np.linspace(lower[closed], upper[closed], count, axis=1)
    levels[:, 1:-1] += shift * (levels[:, 1:2] - levels[:, :1])
    levels = np.where(region.integer[closed, None], np.round(levels), levels)
    moves = distinct(np.column_stack([np.repeat(closed, count), levels.ravel()]))
    return moves[:, 0].astype(int), moves[:, 1]


def _scanned(climber: Climber, peak: Peak, places: Array, levels: Array) -> Peak:
    """Make the moves that gain, as many of the best ones together as gain most, until none does."""
    for _ in range(MOST_SCANS):
        points = np.tile(peak.point, (len(places), 1))
        points[np.arange(len(places)), places] = levels
        values = _values_of_members(climber, points)
        gaining = np.flatnonzero(values > peak.value + GAIN * abs(peak.value))
        if not len(gaining):
            break
        gaining = gaining[np.argsort(-values[gaining], kind="stable")]
        gaining = gaining[np.sort(np.unique(places[gaining], return_index=True)[1])]  # the best move of each entry
        points = np.tile(peak.point, (len(gaining), 1))
        points[:, places[gaining]] = np.where(
            np.tri(len(gaining), dtype=bool), levels[gaining], points[:, places[gaining]]
        )
        values = _values_of_members(climber, points)
        peak = Peak(points[values.argmax()], float(values.max()))
    return peak


def _values_of_members(climber: Climber, points: Array) -> Array:
    values = np.full(len(points), -np.inf)
    is_member = climber.region.members(points)
    values[is_member] = climber.values(points[is_member])
    return values
