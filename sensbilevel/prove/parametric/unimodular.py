"""Sufficient tests of total unimodularity, and what follows from it: whole vertices, and bounds on multipliers."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from sensbilevel.numerics.arrays import Array
from sensbilevel.prove.parametric.form import ParametricBilevel

AGREEMENT = 1e-13  # Relative. Numbers that are closer differ by the rounding of a row's scale.


def relaxation_is_exact(form: ParametricBilevel) -> bool:
    """Return whether the follower has the optimal value of its continuous relaxation at each x.

    That is so without integers, and for an LP with a totally unimodular matrix and whole limits (Hoffman and Kruskal).
    """
    n = form.n
    of_variable, of_row = form.period_labels
    discrete = of_variable[form.leader.integer[n:]]
    if not discrete.size:
        return True
    variables = n + np.flatnonzero(np.isin(of_variable, discrete))
    rows = form.rows.at(np.flatnonzero(np.isin(of_row, discrete)))
    if form.Q[variables - n].nnz or rows.products.row.size:
        return False
    in_y = rows.A[:, variables]
    sizes = np.abs(in_y.data[in_y.indptr[:-1]])
    if not _agree(np.abs(in_y.data), np.repeat(sizes, np.diff(in_y.indptr))):
        return False
    steps = sp.diags(1 / sizes) @ rows.A[:, :n]
    limits = np.concatenate([steps.data, rows.limits.upper / sizes, *form.leader.bounds.at(variables)])
    limits = limits[np.isfinite(limits)]
    return _agree(limits, np.round(limits)) and is_totally_unimodular(in_y.sign())


def multiplier_bounds(A: Any, costs: Array) -> Array | None:
    """Return bounds on the magnitudes of some optimal multipliers of the rows of an LP, whatever their limits.

    `costs` are magnitudes. The result is None unless A is totally unimodular after a scaling of rows and columns. A
    basic multiplier is then c . d, for a column d of the inverse basis. Its entries are 0 or +-1, and at most k + 1 of
    them are nonzero, where k rows have several entries.
    """
    scales = _unit_scales(A)
    if scales is None:
        return None
    row_scales, column_scales = scales
    if not is_totally_unimodular(A.sign()):
        return None
    moved = 1 + int((np.diff(A.indptr) > 1).sum())
    largest_costs = np.sort(costs * np.abs(column_scales))[-moved:]
    return np.abs(row_scales) * largest_costs.sum()


def is_totally_unimodular(signs: Any) -> bool:
    """Return True if a sufficient test shows it of a sparse matrix of 0, 1 and -1. Networks and assignments pass."""
    core = _core(sp.csr_matrix(signs))
    if not core.nnz:
        return True
    return any(_is_a_network(A) or _has_two_laminar_families(A) for A in (core, sp.csr_matrix(core.T)))


def _core(A: Any) -> Any:
    """Remove the rows and columns that have at most one entry or repeat another. They do not bear on the question."""
    while True:
        shape = A.shape
        for _ in range(2):
            A.sort_indices()
            distinct = {}
            for row in np.flatnonzero(np.diff(A.indptr) > 1):
                entries = slice(A.indptr[row], A.indptr[row + 1])
                distinct[A.indices[entries].tobytes(), (A.data[entries] * A.data[entries][0]).tobytes()] = row
            A = sp.csr_matrix(A[np.array(list(distinct.values()), int)].T)
        if A.shape == shape:
            return A


def _is_a_network(A: Any) -> bool:
    """Heller and Tompkins: each column has two entries, which have opposite signs once some rows are negated."""
    columns = sp.csc_matrix(A)
    if (np.diff(columns.indptr) != 2).any():
        return False
    first, second = columns.indices.reshape(-1, 2).T
    return _can_be_split(A.shape[0], first, second, apart=columns.data[::2] == columns.data[1::2])


def _has_two_laminar_families(A: Any) -> bool:
    """Edmonds: up to signs the rows are sets, which fall into two families of nested or disjoint ones."""
    if _unit_scales(A, keep_signs=False) is None:
        return False
    sets = abs(A)
    sizes = np.diff(sets.indptr)
    overlaps = (sets @ sets.T).tocoo()
    crosses = overlaps.data < np.minimum(sizes[overlaps.row], sizes[overlaps.col])
    return _can_be_split(A.shape[0], overlaps.row[crosses], overlaps.col[crosses], np.ones(crosses.sum(), bool))


def _can_be_split(count: int, first: Array, second: Array, apart: Array) -> bool:
    """Return whether so many items fall into two classes, with each listed pair apart or together as is asked."""
    from scipy.sparse.csgraph import connected_components

    # Node i says that item i is in the first class, and node count + i that it is in the second.
    tails = np.append(first, first + count)
    heads = np.append(second + count * apart, second + count * ~apart)
    graph = sp.csr_matrix((np.ones(len(tails)), (tails, heads)), (2 * count, 2 * count))
    _, labels = connected_components(graph, directed=False)
    return bool((labels[:count] != labels[count:]).all())


def _unit_scales(A: Any, keep_signs: bool = True) -> tuple[Array, Array] | None:
    """Return factors on the rows and the columns that turn each entry into 1, or with `keep_signs` into its sign.

    The entries on a spanning tree decide the factors. The result is None if another entry disagrees.
    """
    A = abs(A) if keep_signs else A
    graph = sp.bmat([[None, A], [A.T, None]], "csr")
    starts = graph.indptr.tolist()
    neighbours = graph.indices.tolist()
    weights = graph.data.tolist()
    scales = [0.0] * graph.shape[0]
    for root in range(len(scales)):
        if scales[root]:
            continue
        scales[root] = 1.0
        queue = [root]
        for node in queue:
            for entry in range(starts[node], starts[node + 1]):
                if not scales[neighbours[entry]]:
                    scales[neighbours[entry]] = 1 / (weights[entry] * scales[node])
                    queue.append(neighbours[entry])
    row_scales, column_scales = np.split(np.array(scales), [A.shape[0]])
    entries = A.tocoo()
    scaled = entries.data * row_scales[entries.row] * column_scales[entries.col]
    return (row_scales, column_scales) if _agree(scaled, np.ones(len(scaled))) else None


def _agree(numbers: Array, others: Array) -> bool:
    return bool((np.abs(numbers - others) <= AGREEMENT * np.abs(others)).all())
