"""Units taken at one point, from the sizes that the user's expressions have there.

A variable's unit is its length: its own size or, if it is small, the distance over which it matters. The unit of a row
or an objective is its change over the lengths of its variables. A bound can only shorten a length, so a loose one
changes nothing. Units are powers of two, so scaling loses no digit.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from sensbilevel.certify.statement import Expansion, Statement
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.tolerances import ACTIVE, FEASIBLE
from sensbilevel.solvers.solution import Scale

PROBE = 2.0**-5  # A slope may vanish at the point, so it is also taken this share of a length away.
EXPLOSIVE = 2.0**40  # No polynomial of a model has a slope that grows so much over one probe.
INFLATED = 2.0**10  # A slope of f that x changes so much more than y does says nothing of what y can gain.
NEARLY_HELD = 2.0**-15  # The effect of such an x is then taken to first order, from this share of its step.
SHORTENINGS = 5  # A length with explosive growth is shortened by the factor PROBE at most so many times.
LOOSE = 1e4  # A box this much wider than the point's own size says nothing about where the solution is.
LEAST_OBJECTIVE = 1e-15  # In the tail of a bell curve, the slope says nothing about the objective's size.


@dataclass(frozen=True)
class Units:
    """The size of one scaled unit of each variable, row and objective, in the user's units."""

    x: Array
    y: Array
    F: float
    G: Array
    H: Array
    f: float
    g: Array
    h: Array

    @staticmethod
    def of(statement: Statement, entries: Array, F: float, f: float) -> "Units":
        """Round these sizes to units. `entries` is laid out like `Expansion.values`."""
        ends = np.cumsum([0, statement.n, statement.m, *statement.counts]).tolist()
        rounded = power_of_two(np.append(entries, [F, f]))
        x, y, G, H, g, h = (rounded[first:last] for first, last in pairwise(ends))
        return Units(x, y, float(rounded[-2]), G, H, float(rounded[-1]), g, h)

    @cached_property
    def entries(self) -> Array:
        """The units of the variables and the rows, laid out like `Expansion.values`."""
        return np.concatenate([self.x, self.y, self.G, self.H, self.g, self.h])

    def of_follower(self, statement: Statement) -> Scale:
        """Select the units of the follower's program."""
        of_parameter = statement.parameter(self.entries[: statement.n + statement.m])
        return Scale(self.entries[statement.of_follower], self.f, of_parameter)


def power_of_two(sizes: Array) -> Array:
    """Round each size to a power of two. One that is zero, infinite or undefined becomes 1."""
    return np.exp2(np.round(np.log2(np.where((sizes > 0) & (sizes < np.inf), sizes, 1.0))))


def finite(values: Array) -> Array:
    """Take magnitudes, with zero for what is undefined or infinite."""
    sizes = np.abs(values)
    return np.where(sizes < np.inf, sizes, 0.0)


def row_terms(statement: Statement, at: Expansion) -> Array:
    """Return, for each entry of the rows' Jacobian, the size of that variable's term in that row."""
    return finite(at.entries * at.values[statement.pattern.columns])


def local_units(statement: Statement, at: Expansion, whole_box: bool = False) -> tuple[Units, Array]:
    """Return the units at a point, and the size that f's slope in each variable has around it in the user's units.

    With `whole_box`, as for a global search, a variable whose bounds are not loose has its range as its unit.
    """
    size = statement.n + statement.m
    point = at.values[:size]
    lengths = _lengths(statement, at)
    # The leader feels a trace amount at the size that it has, and not at the size that it could have.
    felt_shares = np.ones(size)
    if whole_box:
        is_tight = (statement.widths > 0) & (statement.widths <= LOOSE * lengths)
        lengths = np.where(is_tight, statement.widths, lengths)
    else:
        traces = statement.n + statement.form.logarithmic
        felt_shares[traces] = np.minimum(np.abs(point / lengths)[traces], 1)

    slopes = _slopes_around(statement, at, lengths, felt_shares, may_shorten=not whole_box)
    leader_slopes = slopes[:size]
    follower_slopes = slopes[size : size + statement.m]
    row_slopes = slopes[size + statement.m :]
    felt_lengths = felt_shares * lengths
    rows = _row_sizes(statement, row_slopes, lengths, felt_lengths)
    F = float(leader_slopes @ felt_lengths)
    f = _follower_objective_size(statement, point, follower_slopes, lengths)
    return Units.of(statement, np.append(lengths, rows), F, f), follower_slopes


def _lengths(statement: Statement, at: Expansion) -> Array:
    """Take a variable's own size or, for a small one, how far it must move to matter in one of its rows."""
    n = statement.n
    size = n + statement.m
    pattern = statement.pattern
    magnitudes = finite(at.values[:size])
    largest_of_level = np.repeat(
        [max(1.0, max_norm(magnitudes[:n])), max(1.0, max_norm(magnitudes[n:]))], [n, statement.m]
    )
    row_sizes = statement.row_sums(row_terms(statement, at)) + finite(at.values[size:])
    distances = row_sizes[pattern.rows] / np.abs(at.entries)
    # The leader's rows say nothing of the follower's moves, and a row of rounding errors says nothing at all.
    is_telling = (pattern.columns < n) | (pattern.rows >= statement.leader_row_count)
    is_telling &= distances > FEASIBLE * np.minimum(statement.widths, 1)[pattern.columns]
    reach = np.full(size, np.inf)
    np.minimum.at(reach, pattern.columns[is_telling], distances[is_telling])
    lengths = np.maximum(magnitudes, np.where(reach < np.inf, np.minimum(reach, largest_of_level), 1.0))
    return np.where(statement.widths > 0, np.minimum(lengths, statement.widths), lengths)


def _slopes_around(statement: Statement, at: Expansion, lengths: Array, felt_shares: Array, may_shorten: bool) -> Array:
    """Estimate the sizes of the slopes of F, of f and of the rows, in that order, within a length of the point.

    If `may_shorten`, the `lengths` over which a slope explodes, as that of exp(1000 y), are shortened in place.
    """
    size = statement.n + statement.m
    point = at.values[:size]
    slopes = np.concatenate([at.leader_slope, at.follower_slope, at.entries])
    variable_of_slope = np.concatenate([np.arange(size), np.arange(statement.n, size), statement.pattern.columns])
    inward = np.where(point + lengths * PROBE > statement.limits.upper[:size], -PROBE, PROBE)
    # The steps are unequal, so that differences of variables change too.
    inward = inward * (statement.widths > 0) * (0.75 + 0.25 * np.cos(np.arange(size)))

    of_follower = slice(size, size + statement.m)

    def change_at(step: Array) -> Array:
        there = statement.expand(point + step * felt_shares * lengths)
        return np.abs(np.concatenate([there.leader_slope, there.follower_slope, there.entries]) - slopes)

    def change_over(share: float) -> Array:
        changes = change_at(share * inward)
        # The length of an x near zero is a guess. If that is far too long, it must not inflate the follower's slopes.
        is_guessed = (np.arange(size) < statement.n) & (np.abs(point) < PROBE * lengths)
        if is_guessed.any() and not (changes[of_follower] <= INFLATED * np.abs(at.follower_slope)).all():
            held = change_at(share * inward * ~is_guessed)[of_follower]
            is_inflated = (held > 0) & ~(changes[of_follower] <= INFLATED * held)
            if is_inflated.any():
                nearly_held = change_at(share * inward * np.where(is_guessed, NEARLY_HELD, 1.0))[of_follower]
                to_first_order = held + np.abs(nearly_held - held) / NEARLY_HELD
                changes[of_follower] = np.fmin(changes[of_follower], np.where(is_inflated, to_first_order, np.inf))
        return changes

    for _ in range(SHORTENINGS):
        changes = change_over(1.0)
        has_grown = changes > EXPLOSIVE * np.abs(slopes)
        if not (may_shorten and has_grown.any()):
            break
        nearer = change_over(PROBE)
        explosive = variable_of_slope[has_grown & (changes > EXPLOSIVE * nearer) & (nearer > 0)]
        explosive = explosive[lengths[explosive] * PROBE >= np.abs(point[explosive])]
        if not explosive.size:
            break
        lengths[explosive] *= PROBE
    return np.maximum(finite(slopes), finite(changes) / PROBE)


def _row_sizes(statement: Statement, slopes: Array, lengths: Array, felt_lengths: Array) -> Array:
    """Take for each row the largest change that one length of a variable makes in it."""
    pattern = statement.pattern
    of_leader = pattern.rows < statement.leader_row_count
    changes = np.where(of_leader, felt_lengths[pattern.columns], lengths[pattern.columns]) * slopes
    # To the follower's continuous variables, a big M times x, or times one of its own integers, is just a number.
    # Such terms count only in a row that has no others.
    is_data = ~of_leader & ((pattern.columns < statement.n) | statement.integer[pattern.columns])
    sizes = np.zeros(pattern.shape[0])
    np.maximum.at(sizes, pattern.rows, changes * ~is_data)
    np.maximum.at(sizes, pattern.rows, changes * (sizes == 0)[pattern.rows])
    return sizes


def _follower_objective_size(statement: Statement, point: Array, slopes: Array, lengths: Array) -> float:
    """Take the largest change in f over a length of a variable that is off its bounds.

    A penalty that rests on its bound says nothing of what the others can gain. If all rest, the least change counts.
    """
    n = statement.n
    size = len(point)
    changes = slopes * lengths[n:]
    room = np.minimum(point - statement.limits.lower[:size], statement.limits.upper[:size] - point)[n:]
    change = max_norm(changes[room > ACTIVE * lengths[n:]])
    if not change:
        change = changes[changes > 0].min(initial=np.inf)
    if not change < np.inf:
        change = 1.0
    return max(change, FEASIBLE * max_norm(changes), LEAST_OBJECTIVE)
