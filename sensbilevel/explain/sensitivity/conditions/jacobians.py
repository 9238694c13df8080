"""A sparse Jacobian at one point, from numerical sweeps.

A symbolic Jacobian costs a copy of the graph for each colour, which never pays for a single evaluation. And it sweeps
in one direction only, so that one long row beside one long column takes a sweep for each variable.
"""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from sensbilevel.model.checks import Expression
from sensbilevel.numerics.arrays import Array
from sensbilevel.symbolic.evaluation import buffered


def jacobian_at(column: Expression, v: Expression, symbols: Sequence[Expression], values: Sequence[Array]) -> Any:
    """Return the Jacobian in v of a dense column in these symbols, as a CSR matrix. Long rows are swept in reverse."""
    shape = column.numel(), v.numel()
    if not all(shape):
        return sp.csr_matrix(shape)
    sparsity = ca.jacobian_sparsity(column, v)
    pattern = sp.csc_matrix((np.ones(sparsity.nnz()), sparsity.row(), sparsity.colind()), shape).tocsr()
    is_long = _long_rows(pattern)

    def swept(part: Any, in_reverse: bool) -> Any:
        """Fill in a pattern whose columns are the seeds."""
        part = part.tocoo()
        if not part.nnz:
            return sp.csr_matrix(part)
        seed = type(v).sym("seed", part.shape[1])
        sweep = buffered([*symbols, seed], [ca.densify(ca.jtimes(column, v, seed, in_reverse))])
        colours = np.where(part.getnnz(axis=0) > 0, _colours(part), -1)  # The other part's rows get no seed.
        entries = np.empty(part.nnz)
        order = np.argsort(colours[part.col], kind="stable")
        sweep(*values)
        for places in np.split(order, np.flatnonzero(np.diff(colours[part.col[order]])) + 1):
            sweep.inputs[-1][:] = colours == colours[part.col[places[0]]]
            sweep.run()
            entries[places] = sweep.outputs[0][part.row[places]]
        return sp.csr_matrix((entries, (part.row, part.col)), part.shape)

    of_short_rows = swept(_only_rows(pattern, ~is_long), False)
    of_long_rows = swept(_only_rows(pattern, is_long).T, True)
    return sp.csr_matrix(of_short_rows + of_long_rows.T)


def _only_rows(pattern: Any, is_kept: Array) -> Any:
    kept = sp.csr_matrix(sp.diags(1.0 * is_kept) @ pattern)
    kept.eliminate_zeros()
    return kept


def _long_rows(pattern: Any) -> Array:
    """Split the rows by their length, so that the sweeps in both directions together are likely to be fewest."""
    lengths = pattern.getnnz(axis=1)

    def least_sweeps(is_long: Array) -> float:
        return float(lengths[~is_long].max(initial=0) + (pattern.T @ (1.0 * is_long)).max())

    limits = [np.inf, *(4 ** np.arange(int(lengths.max()).bit_length() // 2 + 1)), 0]
    return min((lengths > limit for limit in limits), key=least_sweeps)


def _colours(pattern: Any) -> Array:
    """Give each column a colour, so that no row has two columns of one colour."""
    pattern = sp.csc_matrix(pattern)
    rows, columns = pattern.shape
    if 2 * pattern.getnnz(axis=1).max() > np.count_nonzero(pattern.getnnz(axis=0)):
        return np.arange(columns)  # Colouring could save at most half, and is slow on a dense pattern.
    pattern.sort_indices()
    groups = ca.Sparsity(rows, columns, pattern.indptr.tolist(), pattern.indices.tolist()).uni_coloring()
    colours = np.zeros(columns, int)
    colours[groups.row()] = groups.get_col()
    return colours
