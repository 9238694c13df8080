"""The follower's replies along a line or over a plane, sampled from coarse to fine while time allows."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from sensbilevel.driver.inspection import respond
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.results.result import Result
from sensbilevel.runtime.clock import interruptible

MOST_REPLIES = 6  # Entries of y that are kept and drawn.

_SMOOTH = 1 / 120  # Spacing of an uneventful curve, as a share of the line.
_FINEST = 1e-5  # Spacing to which kinks, jumps and edges are located.
_NEAR = 1e-3  # Events this close together look like one.
_STEP = 0.04  # A change in y beyond this share of its range may be a jump.
_FLAT = 1e-6  # A range below this share of a value's size is rounding error.
_SIDES = (5, 9, 17, 33, 65)  # Each grid contains the one before.


@dataclass(frozen=True)
class Sample:
    """The reply at one x. `piece` is the follower's active set, and `slope` is dy/dx along the first free axis."""

    status: str
    allowed: bool
    objective: float
    y: Array
    slope: Array
    piece: tuple[tuple[int, ...], ...]

    @property
    def replied(self) -> bool:
        return self.status == "optimal"


@dataclass(frozen=True)
class Line:
    """Samples at increasing `positions`, with the indices after which y(x) has a kink or a jump."""

    positions: Array
    samples: list[Sample]
    kinks: list[int]
    jumps: list[int]


def span(problem: Problem, result: Result, index: int) -> tuple[float, float]:
    """The range of x[index] to draw: its bounds, or where it has none, a margin around the optima."""
    lower, upper = (float(bound[index]) for bound in problem.x_bounds)
    seen = [one.x[index] for one in (result, *result.local_optima) if math.isfinite(one.x[index])]
    seen = seen or [float(np.clip(problem.x0[index], lower, upper))]
    least, most = min(seen), max(seen)
    margin = max(0.5 * (most - least), abs(least), abs(most), 1.0)
    # A bound that only stands in for infinity would squeeze all that matters into one pixel.
    far = 1e3 * margin
    return lower if least - lower < far else least - margin, upper if upper - most < far else most + margin


def _sample(problem: Problem, centre: Array, indices: Sequence[int], values: Sequence[float]) -> Sample:
    x = np.array(centre)
    x[list(indices)] = values
    with interruptible():
        reply = respond(problem, x)
    return Sample(
        status=reply.status,
        allowed=bool(reply.leader_violation <= 1e-6),
        objective=reply.objective if reply.success and math.isfinite(reply.objective) else math.nan,
        y=np.array(reply.y[:MOST_REPLIES]),
        slope=np.array(reply.dy_dx[:MOST_REPLIES, indices[0]]),
        piece=(tuple(reply.active_set), tuple(reply.active_bounds)),
    )


def sample_line(problem: Problem, centre: Array, index: int, ends: tuple[float, float], seconds: float) -> Line:
    """Vary x[index] from `centre`, and bisect wherever the follower's status or active set changes or y leaps."""
    deadline = time.monotonic() + seconds
    length = ends[1] - ends[0]
    first = {*np.linspace(*ends, 5), float(np.clip(centre[index], *ends))}
    found = {position: _sample(problem, centre, [index], [position]) for position in sorted(first)}
    while True:
        threshold = _leap_threshold(list(found.values()))
        middles = [
            (left + right) / 2
            for (left, before), (right, after) in pairwise(sorted(found.items()))
            if right - left > length * (_FINEST if _eventful(before, after, threshold) else _SMOOTH)
        ]
        middles = [middle for middle in middles if middle not in found]
        if not middles or time.monotonic() > deadline:
            break
        for middle in middles:
            if time.monotonic() <= deadline:
                found[middle] = _sample(problem, centre, [index], [middle])
    positions = np.array(sorted(found))
    samples = [found[position] for position in positions]
    return Line(positions, samples, *_breaks(positions, samples, threshold))


def _leap_threshold(samples: Sequence[Sample]) -> Array:
    replies = np.array([sample.y for sample in samples if sample.replied] or [np.zeros_like(samples[0].y)])
    return np.maximum(_STEP * np.ptp(replies, axis=0), _FLAT * max(np.abs(replies).max(initial=0.0), 1e-3))


def _eventful(before: Sample, after: Sample, threshold: Array) -> bool:
    if before.status != after.status:
        return True
    changed = before.allowed != after.allowed or before.piece != after.piece
    return before.replied and (changed or bool(np.any(np.abs(after.y - before.y) > threshold)))


def _breaks(positions: Array, samples: Sequence[Sample], threshold: Array) -> tuple[list[int], list[int]]:
    length = positions[-1] - positions[0]
    kinks: list[int] = []
    jumps: list[int] = []
    # The active set also changes at the very edge of the domain and around a jump, and neither is a kink.
    taken = [positions[0], positions[-1], *(at for at, sample in zip(positions, samples) if not sample.replied)]
    for index, (before, after) in enumerate(pairwise(samples)):
        located = positions[index + 1] - positions[index] <= _NEAR * length
        if located and before.replied and after.replied and np.any(np.abs(after.y - before.y) > threshold):
            jumps.append(index)
            taken.append(positions[index])
    for index, (before, after) in enumerate(pairwise(samples)):
        at, located = positions[index], positions[index + 1] - positions[index] <= _SMOOTH * length
        if not (located and before.replied and after.replied and before.piece != after.piece):
            continue
        # Right at a kink, dy/dx is that of either piece, so the slopes are read a little way off.
        left, right = np.searchsorted(positions, (at - _NEAR * length, at + _NEAR * length))
        apart = np.abs(np.array(taken) - at).min() > 2 * _NEAR * length
        if apart and not np.allclose(samples[left - 1].slope, samples[right].slope, rtol=1e-3, atol=0.0):
            kinks.append(index)
            taken.append(at)
    return kinks, jumps


def sample_plane(
    problem: Problem, centre: Array, indices: Sequence[int], ends: Sequence[tuple[float, float]], seconds: float
) -> tuple[Array, Array, list[list[Sample]]]:
    """The finest grid that fits in `seconds`: the two axes, and the samples row by row."""
    started = time.monotonic()
    across, up = (np.linspace(*pair, _SIDES[-1]) for pair in ends)
    found: dict[tuple[float, float], Sample] = {}
    stride = 1
    for side in _SIDES:
        if found and (time.monotonic() - started) * side**2 / len(found) > seconds:
            break
        stride = (_SIDES[-1] - 1) // (side - 1)
        for b in up[::stride]:
            for a in across[::stride]:
                if (a, b) not in found:
                    found[a, b] = _sample(problem, centre, indices, (a, b))
    across, up = across[::stride], up[::stride]
    return across, up, [[found[a, b] for a in across] for b in up]
