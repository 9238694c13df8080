"""Solve a program with integers part by part, where it falls into parts that share no row and no product.

One tree over independent parts has the product of their trees' sizes, and separate trees have only the sum.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.quadratic import QuadraticProgram, linear_program
from sensbilevel.solvers.highs import MixedSolution

GROUPED_INTEGERS = 8  # Parts are solved together until they have so many integers, since each solve has its set-up.


def solve_by_parts(program: QuadraticProgram, solve: Callable[[QuadraticProgram], MixedSolution]) -> MixedSolution:
    """Return what `solve` would for the whole program. The bound is the sum of the parts' bounds."""
    groups = _groups(program)
    if len(groups) == 1:
        return solve(program)
    v = np.zeros(program.size)
    bound = program.constant
    statuses = set()
    for columns, part in _parts(program, groups):
        found = solve(part)
        if found.status in ("infeasible", "failed"):
            return MixedSolution(found.status, v, -np.inf)
        statuses.add(found.status)
        v[columns] = found.v
        bound += found.bound
    return MixedSolution("unbounded" if "unbounded" in statuses else "optimal", v, bound)


def _parts(program: QuadraticProgram, groups: list[tuple[Array, Array]]) -> Iterator[tuple[Array, QuadraticProgram]]:
    """Yield the columns and the program of each group. The rows are sorted once, since a slice is cheap."""
    all_columns, all_rows = map(np.concatenate, zip(*groups))
    A = sp.csr_matrix(program.A)[all_rows][:, all_columns]
    first_row = 0
    first_column = 0
    for columns, rows in groups:
        block = A[first_row : first_row + len(rows), first_column : first_column + len(columns)]
        first_row += len(rows)
        first_column += len(columns)
        limits = program.limits.at(np.append(columns, program.size + rows))
        part = linear_program(program.c[columns], block, limits, program.integer[columns])
        yield columns, part if program.is_linear else replace(part, Q=program.Q[columns][:, columns])


def _groups(program: QuadraticProgram) -> list[tuple[Array, Array]]:
    """Return the columns and the rows of each group of parts."""
    size = program.size
    row_count = program.A.shape[0]
    if program.integer.sum() < 2 * GROUPED_INTEGERS:
        return [(np.arange(size), np.arange(row_count))]
    from scipy.sparse.csgraph import connected_components

    graph = sp.bmat([[program.Q, None], [sp.csr_matrix(program.A), sp.csr_matrix((row_count, row_count))]])
    count, parts = connected_components(graph, directed=False)
    integers = np.bincount(parts[:size], program.integer, count).astype(int)
    group_of_part = np.zeros(count, int)  # The first group also takes the parts without an integer.
    group = 0
    held = 0
    for part in np.flatnonzero(integers):
        if held >= GROUPED_INTEGERS:
            group += 1
            held = 0
        group_of_part[part] = group
        held += integers[part]

    groups = group_of_part[parts]
    members = np.split(np.argsort(groups, kind="stable"), np.cumsum(np.bincount(groups))[:-1])
    return [(nodes[nodes < size], nodes[nodes >= size] - size) for nodes in members]
