"""Boxes around a polyhedron."""

import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import QuadraticProgram, nearest_power_of_two
from sensbilevel.numerics.tolerances import CANCELLED, FEASIBLE, ROUNDING
from sensbilevel.runtime import clock
from sensbilevel.solvers.highs import LinearSolver

MOST_ROUNDS = 10  # Propagation can converge slowly.
SUMMING = ROUNDING / 10  # A derived bound is loosened by this share of its row's terms, for their rounding.


def whole_box(box: Limits, integer: Array, error: float = FEASIBLE) -> Limits:
    """Return the box with each integer's sides, which have this relative error, moved in to whole numbers."""
    if not integer.any():
        return box
    lower = np.where(integer, np.ceil(box.lower - error * (1 + np.abs(box.lower))) + 0.0, box.lower)
    upper = np.where(integer, np.floor(box.upper + error * (1 + np.abs(box.upper))) + 0.0, box.upper)
    return Limits(lower, upper)


def propagated(polyhedron: QuadraticProgram) -> Limits:
    """Return the bounds that each row implies, given those of its other variables. They cross if rows conflict."""
    box = whole_box(polyhedron.bounds, polyhedron.integer, ROUNDING)
    A = polyhedron.A.tocoo()
    if not A.nnz:
        return box
    # Each side of a row becomes one of the form a'v <= limit.
    count = A.shape[0]
    limits = np.append(polyhedron.row_limits.upper, -polyhedron.row_limits.lower)
    rows = np.append(A.row, A.row + count)
    is_closed = np.isfinite(limits[rows])
    rows = rows[is_closed]
    columns = np.tile(A.col, 2)[is_closed]
    slopes = np.append(A.data, -A.data)[is_closed]
    is_rising = slopes > 0
    is_alone = np.bincount(rows)[rows] == 1
    for _ in range(MOST_ROUNDS):
        least = slopes * np.where(is_rising, box.lower[columns], box.upper[columns])
        is_open = np.isinf(least)
        least[is_open | is_alone] = 0.0
        others = np.bincount(rows, least)[rows] - least - SUMMING * np.bincount(rows, np.abs(least))[rows]
        others[np.bincount(rows, is_open)[rows] > is_open] = -np.inf
        implied = (limits[rows] - others) / slopes
        lower = box.lower.copy()
        upper = box.upper.copy()
        np.minimum.at(upper, columns[is_rising], implied[is_rising])
        np.maximum.at(lower, columns[~is_rising], implied[~is_rising])
        last = box
        box = whole_box(Limits(lower, upper), polyhedron.integer, ROUNDING)
        if is_alone.all() or np.array_equal(box, last):
            break
        if (box.lower > box.upper).any():
            break
    return box


def engine_units(box: Limits, integer: Array) -> Array:
    """Return the units in which an LP's absolute tolerances suit this box.

    A narrow side is its own unit. A wide one may only be loose, so its unit is halfway between its width and 1.
    """
    widths = box.upper - box.lower
    is_sized = np.isfinite(widths) & (widths > 0) & ~integer
    widths = np.where(is_sized, widths, 1.0)
    return nearest_power_of_two(np.minimum(widths, np.sqrt(widths)))


def by_linear_programs(polyhedron: QuadraticProgram, box: Limits, places: Array) -> Limits:
    """Return the box with the least and the greatest value of the variables at these places as their bounds."""
    units = engine_units(box, polyhedron.integer)
    program = polyhedron.in_units(units).balanced()
    solver = LinearSolver()
    lower = box.lower.copy()
    upper = box.upper.copy()
    for place in places:
        clock.check()
        for sign, sides in ((1.0, lower), (-1.0, upper)):
            cost = np.zeros(program.size)
            cost[place] = sign
            solution = solver.solve(program.with_cost(cost))
            if solution.optimal:
                end = solution.v[place] * units[place]
                sides[place] = np.clip(end - sign * CANCELLED * abs(end), box.lower[place], box.upper[place])
    return whole_box(Limits(lower, np.maximum(upper, lower)), polyhedron.integer)
