"""Basin hopping: look for a better minimum around the best one so far, and repeat from there.

Space-filling samples miss what is far away, what lies among many wells, and what differs in a few of many coordinates.
Samples in shells around the best minimum serve the first two, and scans along its axes the third.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.sampling import WIDE, spread
from sensbilevel.numerics.tolerances import FAR
from sensbilevel.solvers.search.samples import FEWEST_SAMPLES, VIOLATION_WEIGHT, BlockSearch, distinct
from sensbilevel.solvers.search.together import Posed, minima_of_each
from sensbilevel.solvers.solution import Solution

MOST_HOPS = 12  # A hop can cross many wells at once, so few are needed.
MOST_ENTRIES = 4_000_000  # All the sample points of a step together hold at most so many numbers, or 32 MB.

SHELLS = 16  # Across a scaled box, successive radii then differ by a factor of about 1.6.
SAMPLES_PER_SHELL = 32  # All the shells together then take about 500 evaluations.
NEAREST = 1e-3  # The radius of the innermost shell. The descent has looked at anything nearer.
FARTHEST = 100 * FAR  # The outermost shell on an open side is far enough out to show an unbounded objective.
RUGGED = 5  # With so many minima known, neighbouring wells are tried even if no sample in them is better.
USER_REACH = 30  # On an open side, a second set of shells goes from 1 to so many of the user's units.
NEIGHBOURHOOD = 0.2  # On a closed side, that set is evenly spaced, out to this share of the width.
INNERMOST = 0.02  # Its first radius is this share of its last.
OUTER_HALF = 0.5  # A sample that is nearer than this share of the radius belongs to a smaller shell.

SCAN_POINTS = 40  # The points along each axis.
SCAN_REACH = 30.0  # A scan goes so far on an open side, in scaled units.
SCAN_DESCENTS = 6  # So many of the valleys that the scans find get a descent, where descents are cheap.
SHIFTED_SHARE = 0.2  # A start that is shifted as a whole lies at this share of each range, from either end.


def hop(cases: Sequence[Posed], minima: Sequence[list[Solution]]) -> list[list[Solution]]:
    """Return each case's minima, lowest first, together with those that turn up around the lowest."""
    minima = list(minima)
    hopping = [index for index, own in enumerate(minima) if own]
    for _ in range(MOST_HOPS):
        hopping = [index for index in hopping if minima[index][0].status != "unbounded"]
        if not hopping:
            break
        starts = [_starts_around(*cases[index], minima[index]) for index in hopping]
        improved = []
        for index, found in zip(hopping, descend([cases[index] for index in hopping], starts)):
            to_beat = cases[index].search.value_to_beat(minima[index])
            minima[index] = distinct(minima[index] + found)
            if minima[index][0].value <= to_beat:
                improved.append(index)
        hopping = improved
    return minima


def _starts_around(search: BlockSearch, p: Array, minima: list[Solution]) -> list[Array]:
    best = minima[0]
    if _is_mostly_states(search):
        return _starts_shifted_as_a_whole(search, best)
    starts = _starts_in_shells(search, p, best, is_rugged=len(minima) >= RUGGED)
    if len(best.v) > 1:
        starts += _starts_along_axes(search, p, best)
    return starts


def _is_mostly_states(search: BlockSearch) -> bool:
    """Whether the program is large and equalities determine most of its variables, so that no sample is feasible."""
    program = search.program
    lower, upper = search.limits.at(slice(program.n, None))
    return not program.small and 2 * np.count_nonzero(lower == upper) > program.n


def _starts_shifted_as_a_whole(search: BlockSearch, best: Solution) -> list[Array]:
    """Return starts with all boxed variables low or all high. Without any, all variables are shifted by a unit.

    The minima of a control problem differ in whole trajectories. In a random start, the shifts of neighbours cancel.
    """
    lower, upper = search.bounds
    is_boxed = (lower < upper) & (upper - lower < WIDE)
    starts = []
    for share in (SHIFTED_SHARE, 1 - SHIFTED_SHARE):
        start = np.clip(best.v + np.sign(share - 1 / 2) * (not is_boxed.any()), lower, upper)
        start[is_boxed] = lower[is_boxed] + share * (upper - lower)[is_boxed]
        starts.append(start)
    return starts


def descend(cases: Sequence[Posed], starts: Sequence[list[Array]]) -> list[list[Solution]]:
    """Return each case's minima from its starts. The best feasible start is among them if its descent goes astray."""
    minima = minima_of_each(cases, starts)
    return [_with_best_start(*case, own_starts, own) for case, own_starts, own in zip(cases, starts, minima)]


def _with_best_start(search: BlockSearch, p: Array, starts: list[Array], minima: list[Solution]) -> list[Solution]:
    if not starts:
        return minima
    values = _feasible_values(search, p, np.array(starts))
    if not values.min() < search.value_to_beat(minima):
        return minima
    no_multipliers = np.zeros(len(search.limits.lower))
    best_start = Solution(starts[values.argmin()], float(values.min()), no_multipliers, 0.0, "failed")
    return [search.denoised(p, best_start), *minima]


def _feasible_values(search: BlockSearch, p: Array, points: Array) -> Array:
    """Return the objective at each point, or inf where the point is infeasible."""
    values, violations = search.measure(p, points)
    values[violations > 0] = np.inf
    return values


@lru_cache(maxsize=8)
def _directions(n: int) -> Array:
    """Return points of the cube [-1, 1]^n, indexed by shell and sample. Every third one lies on an axis."""
    count = max(2, min(SAMPLES_PER_SHELL, MOST_ENTRIES // (SHELLS * n)))
    generator = np.random.default_rng(2)
    directions = generator.uniform(-1, 1, (SHELLS, count, n))
    on_an_axis = directions[:, ::3]
    axes = generator.integers(n, size=on_an_axis.shape[:2])
    on_an_axis *= axes[..., None] == np.arange(n)
    return directions


def _radii(search: BlockSearch, is_rugged: bool) -> Array:
    """Return each shell's radius along each variable. They grow geometrically, out to the width of the box."""
    width = search.bounds.upper - search.bounds.lower
    is_open = width > WIDE
    steps = np.linspace(0, 1, SHELLS)[:, None]
    reach = np.where(is_open, np.minimum(width, FARTHEST), np.maximum(width, NEAREST))
    radii = NEAREST * (reach / NEAREST) ** steps
    if not (is_rugged or is_open.any()):
        return radii
    second_set = np.where(is_open, search.user_unit * USER_REACH**steps, NEIGHBOURHOOD * width * (steps + INNERMOST))
    return np.concatenate([radii, second_set])


def _starts_in_shells(search: BlockSearch, p: Array, best: Solution, is_rugged: bool) -> list[Array]:
    """Return the lowest sample if it beats the best minimum. If not, a rugged function gets starts in many shells."""
    n = len(best.v)
    radii = _radii(search, is_rugged)
    directions = _directions(n)[np.arange(len(radii)) % SHELLS, :: search.thinning]
    samples = np.clip(best.v + radii[:, None] * directions, *search.bounds)
    values = _feasible_values(search, p, samples.reshape(-1, n)).reshape(samples.shape[:2])
    if values.min() < best.value - search.least_gain:
        return [samples[np.unravel_index(values.argmin(), values.shape)]]
    if not is_rugged:
        return []

    values[radii.max(axis=1) > WIDE] = np.inf
    values[np.abs(directions).max(axis=2) < OUTER_HALF] = np.inf
    lowest_in_shell = [shell[own.argmin()] for shell, own in zip(samples, values) if own.min() < np.inf]
    return lowest_in_shell[::-2]  # Every other shell is enough, from the outside in.


def _starts_along_axes(search: BlockSearch, p: Array, best: Solution) -> list[Array]:
    """Return starts in the deepest other valleys along the axes, and one that takes all the better valleys at once."""
    n = len(best.v)
    count = max(FEWEST_SAMPLES, min(SCAN_POINTS // search.thinning, MOST_ENTRIES // n**2))
    axis_count = max(1, min(n, MOST_ENTRIES // (count * n)))
    axes = np.unique(np.linspace(0, n - 1, axis_count).astype(int))

    # `grid` and `merit` are indexed by scan and point. Each scan moves one coordinate of the best minimum.
    grid = spread(np.linspace(0, 1, count)[:, None], *search.bounds, best.v, SCAN_REACH).T[axes]
    samples = np.tile(best.v, (len(axes), count, 1))
    samples[np.arange(len(axes)), :, axes] = grid
    values, violations = search.measure(p, samples.reshape(-1, n))
    merit = (values + VIOLATION_WEIGHT * violations).reshape(grid.shape)

    padded = np.pad(merit, ((0, 0), (1, 1)), constant_values=np.inf)
    is_valley = (merit < padded[:, :-2]) & (merit <= padded[:, 2:])
    nearest_to_best = np.abs(grid - best.v[axes, None]).argmin(axis=1)
    is_own_valley = np.abs(np.arange(count) - nearest_to_best[:, None]) <= 1
    merit[~is_valley | is_own_valley] = np.inf
    places = merit.argmin(axis=1)
    depths = merit.min(axis=1)

    descents_are_cheap = search.program.small and not search.program.form.iterates
    descents = SCAN_DESCENTS if descents_are_cheap else 1
    deepest = np.argsort(depths)[:descents]
    starts = [samples[scan, places[scan]] for scan in deepest if depths[scan] < np.inf]
    better = np.flatnonzero(depths < best.value)
    if better.size > 1:  # If the objective is nearly separable, their gains add up.
        combined = best.v.copy()
        combined[axes[better]] = grid[better, places[better]]
        starts.append(combined)
    return starts
