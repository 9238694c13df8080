"""Search again in small boxes around the lowest minima, each in units of its own.

In a loose box the samples are far apart, and the objective's unit is so large that two wells near each other look like
one. Scans along the axes, at every distance from a minimum, show the scales at which the objective curves downward or
outgrows a parabola. Another well is likeliest at those, so a box of that size is searched.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.tolerances import DISTINCT, ROUNDING
from sensbilevel.solvers.program import Program
from sensbilevel.solvers.search.samples import BlockSearch
from sensbilevel.solvers.search.together import Posed
from sensbilevel.solvers.solution import Solution

RADII = 4.0 ** -np.arange(16)  # In the units of the wide search, from the widest to the finest.
STEPS = np.linspace(0, 1, 9)  # Across a scan. With fewer, a row of wells can fall between two radii.
CROOKED = 0.15  # A third difference that is this share of the second ones shows that a scan is no parabola.
MARGINS = (2, 1)  # A box reaches so many radii further out than the scan that called for it.
WORTHWHILE = 1 / 16  # A box that is wider than this on every axis has been sampled well enough already.
NEW_LEVEL = 100  # A box is so many times flatter than the last, or its samples would be hardly denser.
UNRESOLVED = 1e-6  # The wide search's descents can stop this far above a minimum, in its own unit.
FINEST = 1e-7  # Of a variable's own size. Below this, its rounding would show in the differences.
MOST_CENTRES = 3  # Each box costs a whole search, so only the lowest minima get any.
MOST_LEVELS = 4  # One minimum gets at most so many boxes, each far flatter than the last.


class Box(NamedTuple):
    """Within `radii` of the `centre`, the objective varies by about `level`. All are in the wide search's units."""

    centre: Array
    radii: Array
    level: float

    def holds(self, v: Array) -> bool:
        """Tell whether the point is in the box."""
        return bool((np.abs(v - self.centre) <= self.radii).all())


class Minima(NamedTuple):
    """Local minima, lowest first, and for each variable the distance below which two of them are the same."""

    solutions: list[Solution]
    resolution: Array


def zoomed(
    cases: Sequence[Posed],
    minima: Sequence[list[Solution]],
    negligible: Sequence[float],
    search: Callable[[Sequence[Posed]], list[list[Solution]]],
) -> list[Minima]:
    """Return each case's minima from a wide search, with those that `search` finds in small boxes around the lowest.

    A change in the objective below `negligible` is not looked for.
    """
    boxes = [_boxes_around(*case, own, least) for case, own, least in zip(cases, minima, negligible)]
    near = [Posed(_search_in(wide, p, box), p) for (wide, p), own in zip(cases, boxes) for box in own]
    found_near = zip(near, search(near) if near else [])
    results = []
    for (wide, _), own_boxes, own_minima, least in zip(cases, boxes, minima, negligible):
        found: list[Solution] = []
        resolution = np.full(wide.program.n, DISTINCT)
        for box in own_boxes:
            case, in_box = next(found_near)
            found += [_seen_from_outside(wide, case.search, box, minimum) for minimum in in_box]
            resolution = np.minimum(resolution, DISTINCT * box.radii)
        results.append(_combined(found, own_minima, resolution, least) if own_boxes else Minima(own_minima, resolution))
    return results


def _boxes_around(wide: BlockSearch, p: Array, minima: list[Solution], negligible: float) -> list[Box]:
    """Return the boxes around the lowest minima that deserve a search, the flattest first."""
    is_affordable = wide.program.small and not wide.program.form.iterates
    if not (minima and is_affordable and negligible < np.inf) or minima[0].status == "unbounded":
        return []
    boxes: list[Box] = []
    for minimum in minima[:MOST_CENTRES]:
        if minimum.value <= minima[0].value + UNRESOLVED and not any(box.holds(minimum.v) for box in boxes):
            boxes += _boxes(wide, p, minimum.v, negligible)
    return sorted(boxes, key=lambda box: box.level)


def _combined(found: list[Solution], minima: list[Solution], resolution: Array, negligible: float) -> Minima:
    """Merge what was found in the small boxes with the minima of the wide search."""
    # Of two copies of a minimum, that from the smaller box is kept. The other may owe its value to a violation.
    kept: list[Solution] = []
    for solution in sorted(found + minima, key=lambda one: not one.optimal):
        if all(max_norm((solution.v - other.v) / resolution) > 1 for other in kept):
            kept.append(solution)

    def rank(solution: Solution) -> float:
        """A converged descent comes before a point that is only negligibly lower."""
        return solution.value - negligible if solution.optimal else solution.value

    return Minima(sorted(kept, key=rank), resolution)


def _boxes(wide: BlockSearch, p: Array, centre: Array, negligible: float) -> Iterator[Box]:
    """Yield the boxes around a minimum that deserve a search. Each follows a level set, so it fits every axis."""
    values = _scans(wide, p, centre)
    variation = np.ptp(values, axis=2)
    variation[~np.isfinite(variation)] = np.inf
    # A scan tells something if its values vary by more than is negligible, and its steps by more than rounding.
    is_telling = (variation > negligible) & (FINEST * np.abs(centre)[:, None] < RADII)
    axes, places = np.nonzero(_may_hide_wells(values, is_telling))
    levels = np.concatenate([variation[axes, np.maximum(places - margin, 0)] for margin in MARGINS])
    chosen: list[float] = []
    for level in np.unique(levels[np.isfinite(levels)])[::-1].tolist():
        radii = np.where(variation <= level, RADII, RADII[-1]).max(axis=1)
        if radii.min() <= WORTHWHILE and (not chosen or NEW_LEVEL * level < chosen[-1]):
            chosen.append(level)
            yield Box(centre, radii, level)
        if len(chosen) == MOST_LEVELS:
            return


def _scans(wide: BlockSearch, p: Array, centre: Array) -> Array:
    """Return the objective at evenly spaced points through the centre, indexed by axis, radius and step."""
    n = len(centre)
    low = np.maximum(centre[:, None] - RADII, wide.bounds.lower[:, None])
    high = np.minimum(centre[:, None] + RADII, wide.bounds.upper[:, None])
    points = np.tile(centre, (n, len(RADII), len(STEPS), 1))
    points[np.arange(n), :, :, np.arange(n)] = low[..., None] + (high - low)[..., None] * STEPS
    values, _ = wide.measure(p, points.reshape(-1, n))
    return values.reshape(points.shape[:3])


def _may_hide_wells(values: Array, is_telling: Array) -> Array:
    """Mark the scans that are no parabola, and either curve downward somewhere, or are the first to outgrow a parabola.

    A polynomial's other wells lie where its higher terms take over, even if no axis passes through them.
    """
    second = np.diff(values, 2, axis=2)
    noise = 10 * ROUNDING * np.abs(values).max(axis=2)
    third = np.diff(second, axis=2)
    is_crooked = is_telling & (np.abs(third).max(axis=2) > CROOKED * np.abs(second).max(axis=2) + noise)
    curves_down = second.min(axis=2) < -noise
    # The curvature rises from that of the next finer scan. At a kink or a logarithm it falls instead.
    curvature = np.abs(second).max(axis=2) / RADII**2
    outgrows = is_crooked & (curvature > np.pad(curvature[:, 1:], ((0, 0), (0, 1)), mode="edge"))
    is_first = outgrows & ~np.pad(outgrows[:, 1:], ((0, 0), (0, 1)))
    return (is_crooked & curves_down) | is_first


def _bounds_of(wide: BlockSearch, box: Box) -> Limits:
    lower = np.maximum(wide.bounds.lower, box.centre - box.radii)
    upper = np.minimum(wide.bounds.upper, box.centre + box.radii)
    return Limits(lower, upper)


def _search_in(wide: BlockSearch, p: Array, box: Box) -> BlockSearch:
    """Return the search within a box, in the units of that box."""
    program = wide.program
    bounds = _bounds_of(wide, box)
    units = np.append(box.radii, _row_variation(program, p, box.centre, *bounds))
    scale = program.scale._replace(entries=program.scale.entries * units, objective=program.scale.objective * box.level)
    limits = bounds.followed_by(wide.limits.at(slice(program.n, None)))
    return wide.within(Program(program.form, scale), limits.over(units), box.centre / box.radii)


def _seen_from_outside(wide: BlockSearch, near: BlockSearch, box: Box, solution: Solution) -> Solution:
    """Convert a minimum within a box to the wide search's units. One on a side of the box is marked as failed."""
    lower, upper = _bounds_of(wide, box)
    minimum = wide.program.scaled(near.program.unscaled(solution))
    on_lower = (minimum.v - lower < DISTINCT * box.radii) & (lower > wide.bounds.lower)
    on_upper = (upper - minimum.v < DISTINCT * box.radii) & (upper < wide.bounds.upper)
    if (on_lower | on_upper).any():
        return replace(minimum, multipliers=np.zeros(len(minimum.multipliers)), status="failed")
    return minimum


def _row_variation(program: Program, p: Array, centre: Array, lower: Array, upper: Array) -> Array:
    """Return each row's unit in the box, which is its largest change along an axis, or else its present unit of 1."""
    n = program.n
    here = program.values(centre, p)[1][n:]
    variation = np.zeros(program.k)
    if not program.k:
        return variation
    for axis in range(n):
        for end in (lower, upper):
            there = program.values(np.where(np.arange(n) == axis, end, centre), p)[1][n:]
            variation = np.fmax(variation, np.abs(there - here))
    return np.where((variation > 0) & (variation < 1), variation, 1.0)
