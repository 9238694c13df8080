"""Units for variables, rows and objectives that make a problem's numbers of order one.

Every unit is read off the problem's own bounds and derivatives, so it follows a change of the user's units.
Units are powers of two, so scaling loses no digit.
"""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.model.problem import BilevelProblem, Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.sampling import latin_hypercube
from sensbilevel.solvers.program import is_affine
from sensbilevel.symbolic.evaluation import Pattern, buffered, passing_jacobian

PROBES = 5
RANGE = 1e4  # how far an inferred length may be from max(1, |start|)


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
    weakest: float = 1.0  # the least change in f over one unit of a variable in it, as a share of f's unit


def inline(function: ca.Function, *arguments: Any) -> list[Any]:
    """The function's expressions in terms of `arguments`, with no call node between."""
    return function.call(list(arguments), function.is_a("MXFunction"), False)


def _power_of_two(sizes: Array) -> Array:
    return np.exp2(np.round(np.log2(sizes)))


def find_units(problem: Problem) -> Units:
    n, symbol = problem.n, problem.symbol
    x, y = symbol.sym("x", n), symbol.sym("y", problem.m)
    F, G, H = inline(problem.leader, x, y)
    if isinstance(problem, BilevelProblem):
        f, g, h = inline(problem.follower, x, y)
        follower_slope = ca.gradient(f, y)
    else:
        f, g, h = inline(problem.follower, x, y, y)
        (follower_slope,) = inline(problem.operator, x, y)  # type: ignore[attr-defined]
    v, rows = ca.vertcat(x, y), ca.vertcat(G, H, g, h)
    leader_slope = ca.gradient(F, v)
    lower, upper = (np.concatenate(pair) for pair in zip(problem.x_bounds, problem.y_bounds))
    start = np.clip(np.concatenate([problem.x0, problem.y0]), lower, upper)
    jacobian = ca.jacobian(rows, v)

    lengths, typical = upper - lower, np.maximum(1, np.abs(start))
    lengths = np.where(lengths > 0, lengths, typical)
    unknown = lengths > RANGE * typical  # open, or a large number that stands for no bound
    if unknown.any():
        inferred = _natural_lengths(v, rows, ca.vertcat(leader_slope, follower_slope), start, lower, upper, unknown)
        lengths = np.where(unknown, inferred, lengths)
    lengths = _power_of_two(lengths)

    # A row's unit is its typical largest change over one unit of a variable.
    pattern = Pattern(jacobian)
    entry_lengths = lengths[pattern.columns]
    probe = buffered([v], [ca.densify(leader_slope), ca.densify(follower_slope), jacobian, ca.densify(f)])
    low, high = np.maximum(lower, start - lengths), np.minimum(upper, start + lengths)
    sizes = np.zeros((PROBES, 2 + rows.numel()))
    slopes = np.zeros(problem.m)
    for size, point in zip(sizes, low + latin_hypercube(PROBES, len(start), 0) * (high - low)):
        leader, follower, entries, _ = probe(point)
        size[:2] = np.abs(leader) @ lengths, (np.abs(follower) * lengths[n:]).max()
        slopes = np.fmax(slopes, np.abs(follower) * lengths[n:])
        np.maximum.at(size, 2 + pattern.rows, np.abs(entries) * entry_lengths)
    sizes = np.sort(np.where(sizes > 0, sizes, np.inf), axis=0)
    counts = np.isfinite(sizes).sum(axis=0)
    middle = sizes[np.maximum(counts - 1, 0) // 2, np.arange(len(counts))]
    middle = np.where(counts > 0, middle, 1.0)
    # In the tail of a bell curve the slope says nothing of the objective's size.
    middle[1] = np.fmax(middle[1], 1e-10 * np.nan_to_num(abs(probe(start)[3][0]), posinf=0))
    units = _power_of_two(middle)
    G_unit, H_unit, g_unit, h_unit = np.split(units[2:], np.cumsum([G.numel(), H.numel(), g.numel()]))
    F_unit, f_unit = units[:2].tolist()
    weakest = float(slopes[slopes > 0].min(initial=f_unit)) / f_unit
    return Units(lengths[:n], lengths[n:], F_unit, G_unit, H_unit, f_unit, g_unit, h_unit, weakest)


def _natural_lengths(
    v: Any, constraints: Any, slopes: Any, start: Array, lower: Array, upper: Array, unknown: Array
) -> Array:
    """How far each variable must move to change the rows it enters by their own size: a geometric mean.

    The rows are the constraints and both objectives' gradients, so these are distances to constraints and
    lengths of Newton steps. A row's size includes what variables of known length contribute to it.
    """
    rows = ca.vertcat(constraints, slopes)
    evaluate, (differentiate, pattern) = buffered([v], [ca.densify(rows)]), passing_jacobian(rows, v, [v])
    typical, count = np.maximum(1, np.abs(start)), len(start)
    lengths = np.where(unknown, 0.0, upper - lower)
    point = start
    for attempt in range(4):
        (values,), (entries,) = evaluate(point), differentiate(point)
        keep = np.isfinite(entries) & (entries != 0) & np.isfinite(values)[pattern.rows]
        row, column, slope = pattern.rows[keep], pattern.columns[keep], np.abs(entries[keep])
        sizes = np.abs(values)
        np.maximum.at(sizes, row, 0.5 * slope * lengths[column])
        distances = 2 * sizes[row] / slope
        # An extreme distance may only mean that the start is nearly a root. Not so if the start is zero, or if a
        # known length accounts for it: then the user's units are extreme.
        derived = np.zeros(len(sizes), bool)
        derived[row[0.5 * slope * lengths[column] >= sizes[row]]] = True
        telling = (distances > 1e-13) & (distances < 1e15) & (derived[row] | (start[column] == 0))
        shortest, longest = np.full(count, np.inf), np.zeros(count)
        np.minimum.at(shortest, column[telling], distances[telling])
        np.maximum.at(longest, column[telling], distances[telling])
        all_telling = unknown & (longest > 0) & (np.bincount(column, ~telling & (distances > 0), count) == 0)
        typical = np.where(all_telling & (longest < typical / RANGE), longest, typical)
        typical = np.where(all_telling & (shortest > typical * RANGE), shortest, typical)
        if not attempt:  # a bound is a constraint too
            bent = _bending_lengths(v, constraints, start, sizes[: constraints.numel()])
            column = np.concatenate([column, np.arange(count), np.arange(count)])
            distances = np.concatenate([distances, 2 * np.minimum(start - lower, upper - start), bent])
        credible = (distances > 1e-7 * typical[column]) & (distances < 1e7 * typical[column])  # the rest is rounding
        column, logarithms = column[credible], np.log(distances[credible])
        votes, least = np.bincount(column, minlength=count), np.full(count, np.inf)
        np.minimum.at(least, column, logarithms)
        settled = unknown & (votes > 0)
        mean = np.bincount(column, logarithms, minlength=count)[settled] / votes[settled]
        # A weak coupling gives a long distance that means nothing, so lean to the shortest, within reason.
        lengths[settled] = np.exp(mean - np.minimum(0.5 * (mean - least[settled]), np.log(8)))
        unknown = unknown & ~settled
        if not unknown.any():
            break
        # The start may sit where derivatives vanish or are undefined: look beside it.
        offset = np.where(unknown, typical if attempt else 0.0, 0.37 * lengths)
        point = np.clip(np.where(start + offset <= upper, start + offset, start - offset), lower, upper)
    return np.clip(np.where(unknown, typical, lengths), typical / RANGE, typical * RANGE)


def _bending_lengths(v: Any, constraints: Any, start: Array, sizes: Array) -> Array:
    """The same distances to second order, for a start where a curved constraint has no slope: a disc's centre."""
    if is_affine(constraints, v):
        return np.zeros(len(start))
    weights = type(v).sym("weights", len(sizes))
    curvature = ca.densify(ca.diag(ca.hessian(ca.dot(weights, constraints), v)[0]))
    return 4 / np.sqrt(np.abs(buffered([v, weights], [curvature])(start, np.where(sizes > 0, 1 / sizes, 0))[0]))
