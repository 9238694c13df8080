"""Find the gaps between the operator's modes, by walking along chords of the set.

A mode is an assignment of the recourse's integers. Where a mode serves, the level is often flat, so nothing leads
a climb to a gap. But a walk that keeps each mode for as long as it serves cannot pass one, however narrow.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.robust.recourse.ascent import Peak
from sensbilevel.robust.recourse.elastic import NEARLY_HELD
from sensbilevel.robust.recourse.inquiry import Inquiry

SAMPLES = 32  # The chords join the furthest pairs among so many samples.
CHORDS = 6  # So many are walked.
MOST_MODES = 16  # A walk ends after so many changes of the mode.
BISECTIONS = 20  # These find the end of a mode to a millionth of the chord.
MOST_GAPS = 4  # So many gaps are climbed.


def gaps_on_chords(inquiry: Inquiry) -> list[Peak]:
    """Return members of the set that no mode serves, each just beyond the end of one."""
    gaps = (gap for start, end in _chords(inquiry) for gap in _walk(inquiry, start, end))
    return list(itertools.islice(gaps, MOST_GAPS))


def _chords(inquiry: Inquiry) -> Iterator[tuple[Array, Array]]:
    """Yield the ends of long chords that share no end. Both ends have the same integers."""
    region = inquiry.region
    samples = region.samples(SAMPLES)
    extremes = (region.nearest(np.where(region.integer, inquiry.centre, corner)) for corner in region.box)
    points = np.vstack([samples, *(point for point in extremes if point is not None)])
    offsets = (points[:, None] - points) / region.units
    lengths = np.where(offsets[:, :, region.integer].any(axis=2), 0.0, np.linalg.norm(offsets, axis=2))
    for _ in range(CHORDS):
        ends = list(np.unravel_index(lengths.argmax(), lengths.shape)) if lengths.any() else []
        if not ends:
            return
        yield points[ends[0]], points[ends[1]]
        lengths[ends] = 0.0
        lengths[:, ends] = 0.0


def _walk(inquiry: Inquiry, start: Array, end: Array) -> Iterator[Peak]:
    """Yield the first gap on the way, if there is one."""
    operator = inquiry.operator
    for _ in range(MOST_MODES):
        response = inquiry.respond(start)
        if response.level > NEARLY_HELD:
            if inquiry.region.contains(start):
                yield Peak(start, response)
            return
        if operator.local(end, response.recourse).level <= NEARLY_HELD:
            return
        beyond = end
        for _ in range(BISECTIONS):
            middle = (start + beyond) / 2
            if operator.local(middle, response.recourse).level <= NEARLY_HELD:
                start = middle
            else:
                beyond = middle
        start = beyond
