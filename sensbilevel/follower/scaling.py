"""The units in which the methods work: those of the box, revised where the iterates show them to be far off.

Every unit is read off the problem's own bounds and derivatives, so it follows a change of the user's units.
"""

import casadi as ca
import numpy as np

from sensbilevel.certify.replies import convex_reply
from sensbilevel.certify.site import Site
from sensbilevel.certify.statement import Expansion, Statement
from sensbilevel.certify.units import LOOSE, Units, finite, local_units, power_of_two, row_terms
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.sampling import latin_hypercube
from sensbilevel.numerics.tolerances import ACTIVE, FEASIBLE, TOLERANCE
from sensbilevel.symbolic.evaluation import buffered, passing_jacobian

PROBES, ATTEMPTS = 5, 4
CREDIBLE = 1e10  # a distance that is further from max(1, |start|) than this factor is rounding
FAR_OFF = 2.0**10  # a unit that is too large by this much costs the methods three of their digits
MISFIT = 2.0**6  # enough to look again where a run did not end well


def find_units(statement: Statement, problem: Problem, lengths: Array | None) -> tuple[Units, Array, Array]:
    """The units, which of the leader's rows are steep, and the y to start from. `lengths` are for the variables."""
    n, size, pattern = statement.n, statement.n + statement.m, statement.pattern
    lower, upper = statement.limits.at(slice(size))
    start = np.clip(np.concatenate([problem.x0, problem.y0]), lower, upper)
    if has_traces(statement):  # amounts can end many orders of magnitude from where they start
        start = _with_reply(statement, start)
    given, lengths = lengths, power_of_two(_box_lengths(statement, start) if lengths is None else lengths)

    def sizes(at: Expansion) -> Array:
        """Of F, f and the rows: the largest change over one unit of a variable."""
        changes = np.zeros(pattern.shape[0])
        np.maximum.at(changes, pattern.rows, np.abs(at.entries) * lengths[pattern.columns])
        return np.append([np.abs(at.leader_slope) @ lengths, (np.abs(at.follower_slope) * lengths[n:]).max()], changes)

    low, high = np.maximum(lower, start - lengths), np.minimum(upper, start + lengths)
    probes = [statement.expand(point) for point in low + latin_hypercube(PROBES, size, 0) * (high - low)]
    found = np.array([sizes(at) for at in probes])
    ordered = np.sort(np.where(found > 0, found, np.inf), axis=0)
    counts = np.isfinite(ordered).sum(axis=0)
    units = np.where(counts > 0, ordered[np.maximum(counts - 1, 0) // 2, np.arange(len(counts))], 1.0)
    first = statement.expand(start)
    # In the tail of a bell curve the slope says nothing of the objective's size.
    units[1] = np.fmax(units[1], float(finite(np.array(first.f))) / CREDIBLE)

    # A steep function is far larger over the box than at the start, or at the corner that is nearest to zero.
    least = np.full(len(units), np.inf)
    for at in (first, statement.expand(np.clip(0, low, high))):
        here = sizes(at) + np.abs(np.append([at.F, at.f], at.values[size:]))
        least = np.fmin(least, np.where(here > FEASIBLE, here, np.inf))
    if has_traces(statement):  # the leader feels them at the sizes that they have in replies
        for x in (start, low, high, *(at.values for at in probes[:2])):
            at = statement.expand(_with_reply(statement, np.append(x[:n], start[n:])))
            local, count = local_units(statement, at)[0], statement.leader_rows.numel()
            terms = statement.row_sums(row_terms(statement, at)) + np.abs(at.values[size:])
            least[0] = np.fmin(least[0], local.F + abs(at.F))
            least[2 : 2 + count] = np.fmin(least[2 : 2 + count], np.where(terms > 0, terms, np.inf)[:count])
    steep = units > (MISFIT if has_traces(statement) else FAR_OFF) * least
    units[steep] = least[steep]
    # A penalty is far above what the other variables cost, and they are the ones that have to be told apart.
    gains = np.max([finite(at.follower_slope) for at in probes], axis=0) * lengths[n:]
    if gains.any() and units[1] > FAR_OFF * (typical := np.quantile(gains[gains > 0], 0.5, method="lower")):
        units[1] = max(typical, FEASIBLE * units[1])
    found_units = Units.of(statement, np.append(lengths, units[2:]), *units[:2])
    if statement.carried.size and given is None:  # a price is measured as the follower's multiplier is
        lengths[statement.decisions : n] = found_units.f / np.append(found_units.g, found_units.h)[statement.carried]
        return find_units(statement, problem, lengths)
    return found_units, steep[2 : 2 + statement.leader_rows.numel()], start[n:]


def has_traces(statement: Statement) -> bool:
    """Whether the follower is an equilibrium, whose amounts can be far below the tolerances of the dense SQP."""
    return bool(statement.form.logarithmic.size) and statement.form.convex and not statement.is_qvi


def _with_reply(statement: Statement, point: Array) -> Array:
    reply = convex_reply(Site(statement, point, TOLERANCE)).best
    return np.append(point[: statement.n], reply.v) if reply.optimal else point


def revised_lengths(statement: Statement, units: Units, x: Array, y: Array, settled: bool) -> Array | None:
    """Units for the variables from their sizes at this point; None if the present ones served well enough.

    A `settled` point is stationary, so only F's unit can have done harm, by hiding a better one.
    """
    size, point = len(x) + len(y), np.concatenate([x, y])
    at, present = statement.expand(point), units.entries[:size]
    local = local_units(statement, at)[0]
    sized = np.abs(point) > ACTIVE**1.5 * np.minimum(present, 1)
    sized[len(x) + statement.form.logarithmic] = False
    own = np.where(sized, 4 * np.abs(point), local.entries[:size])
    lengths = np.where((present > MISFIT * own) | (own > FAR_OFF * present), own, present)
    nudged = statement.expand(np.clip(point + own / 8, *statement.limits.at(slice(size))))
    variation = abs(at.F) + float(np.maximum(finite(at.leader_slope), finite(nudged.leader_slope)) @ own)
    if units.F > FAR_OFF * variation > 0:
        return lengths
    terms = statement.row_sums(row_terms(statement, at)) + finite(at.values[size:])
    too_large = np.append(
        units.entries[size:] / np.maximum(terms, np.minimum(local.entries[size:], 1)), units.F / local.F
    )
    wrong = too_large.max() > MISFIT or max_norm(np.log([units.f / local.f, units.F / local.F])) > np.log(FAR_OFF)
    return lengths if not settled and (wrong or (lengths != present)[: len(x)].any()) else None


def _box_lengths(statement: Statement, start: Array) -> Array:
    """A variable's range. If that is open, or a large number stands for no bound: how far the variable must move to
    change the rows that it enters by their own size, as a geometric mean.

    The rows are the constraints and both objectives' gradients, so these are distances to constraints and lengths of
    Newton steps. A row's size includes what variables of known length contribute to it.
    """
    typical, count, (lower, upper) = np.maximum(1, np.abs(start)), len(start), statement.limits.at(slice(len(start)))
    lengths = np.where(statement.widths > 0, statement.widths, typical)
    unknown = lengths > LOOSE * typical
    # At a trace amount, Newton's step is as short as the amount, although the balances would let it grow.
    if (amounts := statement.n + statement.form.logarithmic).size:
        lengths = np.where(unknown, local_units(statement, statement.expand(start))[0].entries[:count], lengths)
        unknown[amounts] = False
    if not unknown.any():
        return lengths
    v, rows = statement.point, ca.vertcat(statement.rows, *statement.slopes)
    evaluate, (differentiate, pattern) = buffered([v], [ca.densify(rows)]), passing_jacobian(rows, v, [v])
    point, lengths[unknown] = start, 0.0
    for attempt in range(ATTEMPTS):
        (values,), (entries,) = evaluate(point), differentiate(point)
        keep = np.isfinite(entries) & (entries != 0) & np.isfinite(values)[pattern.rows]
        row, column, slope = pattern.rows[keep], pattern.columns[keep], np.abs(entries[keep])
        sizes = np.abs(values)
        np.maximum.at(sizes, row, slope * lengths[column] / 2)
        column = np.append(column, np.arange(count))  # a bound is a constraint too
        distances = 2 * np.append(sizes[row] / slope, np.minimum(start - lower, upper - start))
        credible = np.abs(np.log(distances / typical[column])) < np.log(CREDIBLE)
        column, logarithms = column[credible], np.log(distances[credible])
        votes, least = np.bincount(column, minlength=count), np.full(count, np.inf)
        np.minimum.at(least, column, logarithms)
        mean = np.bincount(column, logarithms, minlength=count) / votes
        # A weak coupling gives a long distance that means nothing, so lean to the shortest, within reason.
        lengths = np.where(unknown & (votes > 0), np.exp(mean - np.minimum((mean - least) / 2, np.log(8))), lengths)
        if not (unknown := unknown & (votes == 0)).any():
            break
        # The start may sit where derivatives vanish or are undefined: look beside it.
        offset = np.where(unknown, typical if attempt else 0.0, 0.37 * lengths)
        point = np.clip(np.where(start + offset <= upper, start + offset, start - offset), lower, upper)
    return np.where(unknown, typical, lengths)
