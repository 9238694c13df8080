"""Optimisation-based bound tightening, for the variables that interval arithmetic leaves unbounded.

LPs over all the rows together can bound a variable that no single row does, as where the rows form a polytope.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from sensbilevel.numerics import sizes
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import linear_program
from sensbilevel.runtime import clock
from sensbilevel.solvers.highs import LinearSolver
from sensbilevel.solvers.spatial.algebra import Algebra
from sensbilevel.solvers.spatial.intervals import INF
from sensbilevel.solvers.spatial.polynomials import (
    Monomial,
    SumRow,
    as_sum,
    constant_term,
    is_constant,
    is_finite,
    plus,
    size_without_constant,
)
from sensbilevel.solvers.spatial.ranges import PADDING, intersect

WIDEST_RATIO = 1e6  # A row whose coefficients are further apart is left out, since the LP's tolerance would blur it.
TANGENT_POINTS = (-256.0, -16.0, -1.0, 1.0, 16.0, 256.0)  # Tangents at these bound a square over many magnitudes.


def close_open_sides(algebra: Algebra, variables: Sequence[int], rows: Sequence[SumRow]) -> None:
    """Minimise or maximise each unbounded variable over a linear relaxation of the rows, and store the bound.

    In that relaxation each monomial is a column of its own, within its range.
    """
    open_sides = []  # Each is a variable, with the sign of the cost that drives it towards its open side.
    for index in variables:
        if math.isinf(algebra.atoms[index].low):
            open_sides.append((index, 1))
        if math.isinf(algebra.atoms[index].high):
            open_sides.append((index, -1))
    if not 0 < len(open_sides) <= sizes.MOST_OPEN_SIDES_TO_CLOSE:
        return
    rows = _usable_rows(algebra, rows)
    if not rows:
        return

    matrix, limits, columns = _linear_relaxation(algebra, [*rows, *_tangents(rows)])
    solver = LinearSolver()
    for index, sign in open_sides:
        clock.check()
        column = columns.get(((index, 1.0),))
        if column is None:
            continue
        cost = sign * np.eye(1, len(columns), column)[0]
        solution = solver.solve(linear_program(cost, matrix, limits))
        if solution.optimal:
            bound = sign * (solution.value - PADDING * (1 + abs(solution.value)))
            found = (bound, INF) if sign > 0 else (-INF, bound)
            intersect(algebra, index, found)


def _usable_rows(algebra: Algebra, rows: Sequence[SumRow]) -> list[SumRow]:
    """Return those of the rows, and of the rows that define their atoms, that an LP can resolve."""
    used = sorted(algebra.dependencies((row.body for row in rows), definitions=True))
    definitions = [row for index in used for row in algebra.atoms[index].rows]
    return [row for row in (*rows, *definitions) if _is_usable(row)]


def _is_usable(row: SumRow) -> bool:
    if is_constant(row.body) or not is_finite(row.body):
        return False
    weights = [abs(weight) for monomial, weight in row.body.items() if monomial]
    return max(weights) < WIDEST_RATIO * min(weights)


def _tangents(rows: Sequence[SumRow]) -> list[SumRow]:
    """Return the rows a^2 - 2 t a >= -t^2, for each square a^2 in these rows and each of the tangent points t."""
    powers = {monomial[0] for row in rows for monomial in row.body if len(monomial) == 1}
    squared = sorted(atom for atom, exponent in powers if exponent == 2)
    return [SumRow(plus(as_sum(a, 2), as_sum(a), -2 * t), -(t**2), INF) for a in squared for t in TANGENT_POINTS]


def _linear_relaxation(algebra: Algebra, rows: Sequence[SumRow]) -> tuple[sp.csr_matrix, Limits, dict[Monomial, int]]:
    """Return the matrix of the scaled rows, the limits of its columns and rows, and the column of each monomial."""
    columns: dict[Monomial, int] = {}
    entries = []
    row_limits = []
    for place, row in enumerate(rows):
        size = size_without_constant(row.body)
        offset = constant_term(row.body)
        row_limits.append(((row.lower - offset) / size, (row.upper - offset) / size))
        for monomial, weight in row.body.items():
            if monomial:
                entries.append((weight / size, place, columns.setdefault(monomial, len(columns))))
    weights, row_places, column_places = zip(*entries)
    matrix = sp.csr_matrix((weights, (row_places, column_places)), (len(rows), len(columns)))
    lower, upper = np.array([*map(algebra.monomial_range, columns), *row_limits]).T
    return matrix, Limits(lower, upper), columns
