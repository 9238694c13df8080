"""Units for the continuous variables of a linear problem, in which SCIP's absolute tolerances mean little.

The methods' units come from the bounds, and a loose bound makes one far too large.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from sensbilevel.certify.units import LOOSE
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import QuadraticProgram, nearest_power_of_two
from sensbilevel.numerics.tolerances import CANCELLED, INFINITE

ROUNDS = 4  # Bounds pass through the rows so many times, which carries one along a short chain of balances.
FINEST = 2.0**13  # A unit may be so many times finer than its variable's range, which then stays within SCIP's reach.
RESOLVABLE = 2.0**-20  # A unit below this share of a variable's size would make its values too large for SCIP.


def finer_units(program: QuadraticProgram, units: Array, n: int, leader_rows: int) -> Array:
    """Return units for the variables (x, y) of a program, which are powers of two and no coarser than these.

    x has n entries, and the follower's rows come after the leader's. An integer gets the unit 1. The bounds that the
    rows imply only serve as a measure here. They are not imposed, and so cut nothing off.
    """
    integer = program.integer

    # No unit needs to be wider than the range that the rows leave, unless they fix the variable.
    lower, upper = implied_bounds(program)
    offsets = np.minimum(np.abs(lower), np.abs(upper))
    ranges = np.maximum(upper - lower, RESOLVABLE * np.where(offsets < INFINITE, offsets, 0.0))
    by_range = np.where(ranges > CANCELLED * units, np.minimum(units, ranges), units)
    by_range[integer] = 1.0

    # A variable that stays open is measured by the other terms of its rows.
    is_binary = integer & (upper - lower <= 1)
    is_open = ~integer & (ranges > LOOSE * np.minimum(by_range, 1.0))
    spans = np.where(integer & (ranges < LOOSE), np.maximum(ranges, 1.0), by_range)
    needed = _needed_values(program, spans, is_binary, is_open)
    by_rows = np.where(is_open & (needed > 0), np.minimum(by_range, needed), by_range)

    follower_rows = program.A[leader_rows:] @ sp.diags(by_rows)
    return nearest_power_of_two(np.where(integer, 1.0, by_rows / _excess_weights(follower_rows, n)))


def implied_bounds(program: QuadraticProgram) -> Limits:
    """Return the variables' bounds, tightened by what each row implies given the bounds on its other variables."""
    lower, upper = program.bounds.with_infinities()
    row_limits = program.row_limits.with_infinities()
    entries = _nonzeros(program.A)
    rows = entries.row
    columns = entries.col
    for _ in range(ROUNDS):
        # Each side of a row is taken as weights . v <= limit.
        for weights, limit in ((entries.data, row_limits.upper), (-entries.data, -row_limits.lower)):
            is_positive = weights > 0
            least_terms = weights * np.where(is_positive, lower[columns], upper[columns])
            is_open = np.isinf(least_terms)
            least_terms[is_open] = 0.0
            least_of_others = np.bincount(rows, least_terms, len(limit))[rows] - least_terms
            has_other_open_term = np.bincount(rows, is_open, len(limit))[rows] > is_open
            least_of_others[has_other_open_term] = -np.inf
            implied = (limit[rows] - least_of_others) / weights
            np.minimum.at(upper, columns[is_positive], implied[is_positive])
            np.maximum.at(lower, columns[~is_positive], implied[~is_positive])
    return Limits(lower, upper)


def _needed_values(program: QuadraticProgram, spans: Array, is_binary: Array, is_open: Array) -> Array:
    """Return, for each variable, the largest value that it needs to balance one of its rows if no big M is switched on.

    That is the unit for a slack, whose only other measure would be the big M. `spans` are the sizes of the variables,
    among which the open ones do not count.
    """
    entries = _nonzeros(program.A)
    rows = entries.row
    columns = entries.col
    weights = entries.data

    largest_terms = np.zeros(entries.shape[0])
    counts = ~(is_binary | is_open)[columns]
    np.maximum.at(largest_terms, rows[counts], np.abs(weights * spans[columns])[counts])

    # The right-hand side is taken at its smallest, with or without the term of one binary.
    lower, upper = program.row_limits
    sides = np.where(np.abs(upper) < INFINITE, upper, lower)
    sides[np.abs(sides) >= INFINITE] = 0.0
    least_sides = np.abs(sides)
    of_a_binary = is_binary[columns]
    np.minimum.at(least_sides, rows[of_a_binary], np.abs(sides[rows] - weights)[of_a_binary])

    needed = np.zeros(program.size)
    np.maximum.at(needed, columns, np.maximum(largest_terms, least_sides)[rows] / np.abs(weights))
    return needed


def _excess_weights(follower_rows: Any, n: int) -> Array:
    """Return, for each entry of x, how many times it outweighs the lightest y in one of these rows; and 1 for each y.

    A sliver is a share of a row's largest weight, so x should weigh no more than y does.
    """
    entries = _nonzeros(abs(follower_rows))
    of_y = entries.col >= n
    lightest = np.full(entries.shape[0], np.inf)
    np.minimum.at(lightest, entries.row[of_y], entries.data[of_y])
    ratios = np.ones(entries.shape[1])
    np.maximum.at(ratios, entries.col[~of_y], (entries.data / lightest[entries.row])[~of_y])
    return np.minimum(ratios, FINEST)


def _nonzeros(A: Any) -> Any:
    """Return a copy of the matrix in coordinate form, without stored zeros."""
    entries = sp.coo_matrix(A, copy=True)
    entries.eliminate_zeros()
    return entries
