"""The units in which the methods work: those of the box, revised where the iterates show them to be far off.

Every unit is read off the problem's own bounds and derivatives, so it follows a change of the user's units.
A variable's unit is called its length. That of an objective or a row is how much it changes over one length.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.certify.replies import convex_reply
from sensbilevel.certify.site import Site
from sensbilevel.certify.statement import Expansion, Statement, SymbolicStatement
from sensbilevel.certify.units import LOOSE, Units, finite, local_units, power_of_two, row_terms
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.sampling import latin_hypercube
from sensbilevel.numerics.sizes import MOST_CURVATURES
from sensbilevel.numerics.tolerances import ACTIVE, FEASIBLE, TOLERANCE
from sensbilevel.solvers.gram.point import GramPoint
from sensbilevel.symbolic.derivatives import estimated_fill
from sensbilevel.symbolic.evaluation import Buffered, Pattern, passing_jacobian

PROBES = 5  # The slopes are read at so many points around the start, and their median counts.
ATTEMPTS = 4  # At so many points, at most, a variable without a range is given the chance to show a slope.
CREDIBLE = 1e10  # A distance that is further from max(1, |start|) than this factor is rounding.
FAR_OFF = 2.0**10  # A unit that is too large by this much costs the methods three of their digits.
MISFIT = 2.0**6  # A unit that is too large by this much is a reason to look again where a run did not end well.
LOOSE_BOX = 2.0**4  # In a unit that is too large by this much, a run's first step is larger than x itself.
LEAN = 8  # A length leans from the mean distance towards the shortest one by at most this factor.
ASIDE = 0.37  # A step of this share of a length is unlikely to land on a point where a slope vanishes.
NEGLIGIBLE = ACTIVE**1.5  # A variable below this share of its length is zero, and its value shows no size.

# In an array of the units or sizes of (F, f, G, H, g, h), these are the places of the objectives and of the rows.
_F = 0
_f = 1
_ROWS = slice(2, None)


class Scaling(NamedTuple):
    """How a problem is scaled.

    Attributes:
        steep_rows: The leader's rows that are far larger over the box than near the start.
        x0, y0: The start, in the user's units. For an equilibrium and over dense data, y0 is the reply at x0.
    """

    units: Units
    steep_rows: tuple[int, ...]
    x0: Array
    y0: Array


def find_scaling(statement: Statement, x0: Array, y0: Array, lengths: Array | None = None) -> Scaling:
    """The scaling for this start. Unless they are given, the variables' `lengths` come from their ranges."""
    n = statement.n
    size = n + statement.m
    lower, upper = statement.limits.at(slice(size))
    start = np.clip(np.concatenate([x0, y0]), lower, upper)
    if statement.has_traces:  # Amounts can end many orders of magnitude from where they start.
        start = _with_reply(statement, start)
    lengths_are_given = lengths is not None
    has_dense_data = statement.form.gram is not None and statement.form.convex
    if has_dense_data:
        start, fitted_lengths = _start_over_dense_data(statement, start)
        lengths = fitted_lengths if lengths is None else lengths
    lengths = power_of_two(_box_lengths(statement, start) if lengths is None else lengths)

    low = np.maximum(lower, start - lengths)
    high = np.minimum(upper, start + lengths)
    probes = [statement.expand(point) for point in low + latin_hypercube(PROBES, size, 0) * (high - low)]
    sizes = _positive_median(np.array([_changes(statement, at, lengths) for at in probes]))
    at_start = statement.expand(start)
    # In the tail of a bell curve the slope says nothing of the objective's size.
    sizes[_f] = np.fmax(sizes[_f], float(finite(np.array(at_start.f))) / CREDIBLE)

    # A steep function is far larger over the box than at the start, or at the corner that is nearest to zero.
    least = _least_sizes(statement, [at_start, statement.expand(np.clip(0, low, high))], lengths)
    if statement.has_traces:
        points = [start, low, high, *(at.values for at in probes[:2])]
        least = np.fmin(least, _least_sizes_at_replies(statement, points, start[n:]))
    is_steep = sizes > (MISFIT if statement.has_traces else FAR_OFF) * least
    if has_dense_data:  # A probe moves all weights of a fit at once, to a loss that no reply comes near.
        is_steep[[_F, _f]] = (sizes > least)[[_F, _f]]
    sizes[is_steep] = least[is_steep]

    # A penalty is far above what the other variables cost, and they are the ones that have to be told apart.
    costs = np.max([finite(at.follower_slope) for at in probes], axis=0) * lengths[n:]
    if costs.any():
        typical_cost = np.quantile(costs[costs > 0], 0.5, method="lower")
        if sizes[_f] > FAR_OFF * typical_cost:
            sizes[_f] = max(typical_cost, FEASIBLE * sizes[_f])

    units = Units.of(statement, np.append(lengths, sizes[_ROWS]), sizes[_F], sizes[_f])
    if statement.priced_rows.size and not lengths_are_given:  # A price is measured as the follower's multiplier is.
        lengths[statement.decisions : n] = units.f / np.append(units.g, units.h)[statement.priced_rows]
        return find_scaling(statement, x0, y0, lengths)
    steep_rows = np.flatnonzero(is_steep[_ROWS][: statement.leader_row_count])
    return Scaling(units, tuple(steep_rows.tolist()), x0, start[n:])


def _changes(statement: Statement, at: Expansion, lengths: Array) -> Array:
    """How much F, f and each row change over one length. For F the variables add up, and else the largest counts."""
    pattern = statement.pattern
    of_rows = np.zeros(pattern.shape[0])
    np.maximum.at(of_rows, pattern.rows, np.abs(at.entries) * lengths[pattern.columns])
    of_F = np.abs(at.leader_slope) @ lengths
    of_f = (np.abs(at.follower_slope) * lengths[statement.n :]).max()
    return np.append([of_F, of_f], of_rows)


def _positive_median(samples: Array) -> Array:
    """For each column, the lower median of its finite positive entries, or 1 if it has none."""
    ordered = np.sort(np.where(samples > 0, samples, np.inf), axis=0)
    counts = np.isfinite(ordered).sum(axis=0)
    medians = ordered[np.maximum(counts - 1, 0) // 2, np.arange(len(counts))]
    return np.where(counts > 0, medians, 1.0)


def _least_sizes(statement: Statement, expansions: list[Expansion], lengths: Array) -> Array:
    """For F, f and each row, the least of value plus change over these points. Where that vanishes it is infinite."""
    least = np.full(2 + statement.pattern.shape[0], np.inf)
    for at in expansions:
        values = np.append([at.F, at.f], at.values[len(lengths) :])
        sizes = _changes(statement, at, lengths) + np.abs(values)
        least = np.fmin(least, np.where(sizes > FEASIBLE, sizes, np.inf))
    return least


def _least_sizes_at_replies(statement: Statement, points: list[Array], y0: Array) -> Array:
    """The least sizes of F and of the leader's rows at the replies to these points' x, laid out as in `_least_sizes`.

    The leader feels trace amounts at the sizes that they have in replies, and not at those of the box.
    """
    least = np.full(2 + statement.pattern.shape[0], np.inf)
    of_leader_rows = least[_ROWS][: statement.leader_row_count]  # a view
    for point in points:
        at = statement.expand(_with_reply(statement, np.append(point[: statement.n], y0)))
        least[_F] = np.fmin(least[_F], local_units(statement, at)[0].F + abs(at.F))
        terms = statement.row_sums(row_terms(statement, at)) + np.abs(at.values[statement.n + statement.m :])
        terms = terms[: statement.leader_row_count]
        np.fmin(of_leader_rows, np.where(terms > 0, terms, np.inf), out=of_leader_rows)
    return least


def _with_reply(statement: Statement, point: Array) -> Array:
    """The point with the convex follower's reply in place of y, if one is found."""
    reply = convex_reply(Site(statement, point, TOLERANCE)).best
    return np.append(point[: statement.n], reply.v) if reply.optimal else point


def _start_over_dense_data(statement: Statement, start: Array) -> tuple[Array, Array]:
    """The start with the follower's reply in place of y, and the variables' lengths there.

    They take one solve, which the methods need anyway, whereas `_box_lengths` would differentiate in every variable.
    Along its length, each of the follower's variables meets as much curvature as a typical one does along its value.
    """
    n = statement.n
    site = Site(statement, start, TOLERANCE)
    program = site.program
    reply = program.solve(site.v, site.p, statement.follower_limits.over(program.scale.entries))
    lengths = site.units.entries[: len(start)].copy()
    if reply.optimal:
        start = np.append(site.x, reply.v * site.units.y)
        assert isinstance(program.point, GramPoint)
        hessian, _ = program.point.differentiate(reply.v, site.p, reply.multipliers)
        roots = np.sqrt(finite(hessian.rough_diagonal))
        typical = np.sqrt(np.mean((roots * reply.v) ** 2))
        is_curved = (roots > 0) & (typical > NEGLIGIBLE * roots.max())
        of_curved = np.minimum(typical / roots, LOOSE * np.maximum(np.abs(reply.v), 1))
        lengths[n:] *= np.maximum(np.abs(reply.v), np.where(is_curved, of_curved, 1.0))

    lower, upper = statement.limits.at(slice(n))
    room = np.minimum(start[:n] - lower, upper - start[:n])
    lengths[:n] = np.where(room > 0, np.minimum(lengths[:n], 2 * room), lengths[:n])
    has_range = (statement.widths > 0) & (statement.widths <= LOOSE * np.maximum(1, np.abs(start)))
    return start, np.where(has_range, statement.widths, lengths)


def revised_lengths(statement: Statement, units: Units, x: Array, y: Array, settled: bool) -> Array | None:
    """New lengths for the variables, from their sizes at this point. None if the present units served well enough.

    A `settled` point is stationary, so only F's unit can have done harm, by hiding a better one.
    """
    point = np.concatenate([x, y])
    size = len(point)
    at = statement.expand(point)
    local = local_units(statement, at)[0]
    present = units.entries[:size]

    shows_size = np.abs(point) > NEGLIGIBLE * np.minimum(present, 1)
    shows_size[len(x) + statement.form.logarithmic] = False
    at_point = np.where(shows_size, 4 * np.abs(point), local.entries[:size])
    is_misfit = (present > MISFIT * at_point) | (at_point > FAR_OFF * present)
    lengths = np.where(is_misfit, at_point, present)

    nudged = statement.expand(np.clip(point + at_point / 8, *statement.limits.at(slice(size))))
    slopes = np.maximum(finite(at.leader_slope), finite(nudged.leader_slope))
    variation = abs(at.F) + float(slopes @ at_point)
    if units.F > FAR_OFF * variation > 0:
        return lengths
    if settled:
        return None

    terms = statement.row_sums(row_terms(statement, at)) + finite(at.values[size:])
    row_sizes = np.maximum(terms, np.minimum(local.entries[size:], 1))
    is_too_large = np.append(units.entries[size:] / row_sizes, units.F / local.F).max() > MISFIT
    objectives_are_off = max_norm(np.log([units.f / local.f, units.F / local.F])) > np.log(FAR_OFF)
    x_has_changed = (lengths != present)[: len(x)].any()
    return lengths if is_too_large or objectives_are_off or x_has_changed else None


def lengths_of_the_way(statement: Statement, units: Units, x0: Array, x: Array, is_sensitive: bool) -> Array | None:
    """New lengths from the sizes that x had at the start and has at the end. None if the present ones fit those.

    If most entries have stayed in a tiny part of their units, the bounds were meant as none, and kinks lie closer than
    a run resolves. If an entry has gone many units far, a slope that is small over one unit can still gain much.
    A problem `is_sensitive` to its units if the last revision has gained. Then one unit is far already.
    """
    sizes = 4 * np.maximum(np.abs(x0), np.abs(x))
    shows_size = (sizes > NEGLIGIBLE * np.minimum(units.x, 1)) & ~statement.integer[: len(x)]
    shows_size[statement.decisions :] = False
    is_loose = shows_size & (units.x > LOOSE_BOX * sizes)
    has_gone_far = shows_size & (np.abs(x - x0) > (1.0 if is_sensitive else MISFIT) * units.x)
    if has_gone_far.any():
        return np.append(np.where(shows_size, np.maximum(sizes, units.x), units.x), units.y)
    if 2 * is_loose.sum() > shows_size.sum():
        return np.append(np.where(shows_size, np.minimum(sizes, units.x), units.x), units.y)
    return None


def _box_lengths(statement: Statement, start: Array) -> Array:
    """Each variable's range. If that is open, or a large number stands for no bound, a distance takes its place."""
    size = len(start)
    lower, upper = statement.limits.at(slice(size))
    typical = np.maximum(1, np.abs(start))
    lengths = np.where(statement.widths > 0, statement.widths, typical)
    unknown = lengths > LOOSE * typical

    # At a trace amount, Newton's step is as short as the amount, although the balances would let it grow.
    amounts = statement.n + statement.form.logarithmic
    if amounts.size:
        lengths = np.where(unknown, local_units(statement, statement.expand(start))[0].entries[:size], lengths)
        unknown[amounts] = False
    if not unknown.any():
        return lengths

    lengths[unknown] = 0.0
    point = start
    for attempt in range(ATTEMPTS):
        distances, is_found = _distances(statement, start, point, lengths)
        lengths = np.where(unknown & is_found, distances, lengths)
        unknown = unknown & ~is_found
        if not unknown.any():
            break
        # The start may sit where derivatives vanish or are undefined, so look beside it.
        offset = np.where(unknown, typical if attempt else 0.0, ASIDE * lengths)
        point = np.clip(np.where(start + offset <= upper, start + offset, start - offset), lower, upper)
    return np.where(unknown, typical, lengths)


def _distances(statement: Statement, start: Array, point: Array, lengths: Array) -> tuple[Array, Array]:
    """How far each variable must move from the point to change the rows that it enters by their own size.

    The rows are the constraints and both objectives' gradients, so these are distances to constraints and lengths of
    Newton steps. A row's size includes what the variables of known `lengths` contribute to it. Returns a geometric mean
    for each variable, and whether it had a credible distance at all.
    """
    size = len(start)
    at = statement.expand(point)
    kept, differentiate, hessians = statement.symbolic.once(_objective_hessians)
    gradients = [at.leader_slope, at.follower_slope]
    values = np.concatenate([at.values[size:], *(gradients[level] for level in kept)])
    entries = np.append(at.entries, differentiate(point, statement.coefficients)[0])
    rows = np.append(statement.pattern.rows, statement.pattern.shape[0] + hessians.rows)
    columns = np.append(statement.pattern.columns, hessians.columns)

    is_usable = np.isfinite(entries) & (entries != 0) & np.isfinite(values)[rows]
    rows = rows[is_usable]
    columns = columns[is_usable]
    slopes = np.abs(entries[is_usable])
    row_sizes = np.abs(values)
    np.maximum.at(row_sizes, rows, slopes * lengths[columns] / 2)

    lower, upper = statement.limits.at(slice(size))
    columns = np.append(columns, np.arange(size))  # A bound is a constraint too.
    distances = 2 * np.append(row_sizes[rows] / slopes, np.minimum(start - lower, upper - start))
    typical = np.maximum(1, np.abs(start))
    is_credible = np.abs(np.log(distances / typical[columns])) < np.log(CREDIBLE)
    # A short distance that is due to a steep slope, as of T^5 in a fit, and not to a row that has cancelled, is real.
    is_credible[: len(rows)] |= (row_sizes[rows] >= 1) & (distances[: len(rows)] < 1) & (slopes < CREDIBLE**2)
    columns = columns[is_credible]
    logarithms = np.log(distances[is_credible])

    counts = np.bincount(columns, minlength=size)
    mean = np.bincount(columns, logarithms, minlength=size) / counts
    least = np.full(size, np.inf)
    np.minimum.at(least, columns, logarithms)
    # A weak coupling gives a long distance that means nothing, so lean to the shortest.
    return np.exp(mean - np.minimum((mean - least) / 2, np.log(LEAN))), counts > 0


def _objective_hessians(statement: SymbolicStatement) -> tuple[list[int], Buffered, Pattern]:
    """Which of the gradients of F and f are kept, the nonzeros of their stacked Jacobian, and its sparsity.

    A gradient is left out if its Jacobian is large and dense. Its variables then take their own sizes as lengths.
    """
    point = statement.point
    kept = [0, 1]
    if point.numel() ** 2 > MOST_CURVATURES:
        kept = [level for level in kept if estimated_fill(statement.slopes[level], point) <= MOST_CURVATURES]
    stacked = ca.vertcat(statement.symbol(0, 1), *(statement.slopes[level] for level in kept))
    return kept, *passing_jacobian(stacked, point, [point, statement.coefficients])
