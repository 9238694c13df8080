"""Hand IPOPT the Hessian of a program over dense data, for which CasADi would take a sweep for each variable."""

from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from sensbilevel.runtime import clock
from sensbilevel.solvers.gram.layout import Layout
from sensbilevel.solvers.gram.point import BoundGram, GramPoint
from sensbilevel.solvers.solution import Scale

LEAST_WEIGHT = 1e-30  # IPOPT's restoration gives the objective no weight. This one is as good, and can be divided by.


class GramDerivatives(ca.Callback):
    """The function (v, p, weight, lam) -> the Hessian of weight * objective + lam . rows. It must outlive IPOPT.

    Its p ends with the coefficients, which are taken to have the values in `program`.
    """

    def __init__(self, program: BoundGram, v: Any, p: Any, rows: Any, coefficients: Any) -> None:
        ca.Callback.__init__(self)
        n = v.numel()
        data = ca.vertcat(p, coefficients)
        self._jacobian = ca.Function("jacobian", [v, data], [ca.jacobian(rows, v)])
        self._point = GramPoint(program, Scale(np.ones(n + rows.numel()), 1.0, np.ones(p.numel())))
        self._parameter_size = p.numel()
        self._input_sizes = [n, data.numel(), 1, rows.numel()]
        pattern = _pattern(program.functions.layout)
        self._sparsity = ca.Sparsity(n, n, pattern.indptr.tolist(), pattern.indices.tolist())
        self._keys = _keys(pattern)
        self.construct("hessian", {})

    def at(self, v: Any, p: Any, weight: Any, lam: Any) -> list[Any]:
        """The rows' Jacobian and that Hessian, as expressions in these arguments."""
        return [self._jacobian(v, p), self(v, p, weight, lam)]

    def get_n_in(self) -> int:
        return len(self._input_sizes)

    def get_sparsity_in(self, index: int) -> ca.Sparsity:
        return ca.Sparsity.dense(self._input_sizes[index])

    def get_sparsity_out(self, index: int) -> ca.Sparsity:
        return self._sparsity

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        v, p, weights, lam = (np.zeros(0) if buffer is None else np.frombuffer(buffer) for buffer in arguments)
        nonzeros = np.frombuffer(results[0])
        nonzeros[:] = 0.0
        weight = max(weights[0], LEAST_WEIGHT)
        try:
            H, _ = self._point.linearise(v, p[: self._parameter_size], np.append(np.zeros(len(v)), lam / weight))
        except (clock.TimeUp, KeyboardInterrupt):  # CasADi would print it. IPOPT's watch ends the run instead.
            return 0
        nonzeros[np.searchsorted(self._keys, _keys(H))] = weight * H.data
        return 0


def _pattern(layout: Layout) -> sp.csc_matrix:
    """A matrix with an entry wherever the Hessian may have one."""
    D = layout.product_form.patterns[0]
    rows = [D.rows[layout.sparse_entries]]
    columns = [D.columns[layout.sparse_entries]]
    for tile in layout.hessian_tiles:
        variables = layout.channels[tile.right].variables
        rows.append(np.repeat(tile.rows, len(variables)))
        columns.append(np.tile(variables, len(tile.rows)))
    places = np.concatenate(rows), np.concatenate(columns)
    half = sp.csc_matrix((np.ones(len(places[0])), places), (layout.n, layout.n))
    return sp.csc_matrix(half + half.T).sorted_indices()


def _keys(matrix: sp.csc_matrix) -> np.ndarray:
    """The place of each entry in the dense matrix, column by column."""
    columns = np.repeat(np.arange(matrix.shape[1]), np.diff(matrix.indptr))
    return columns * matrix.shape[0] + matrix.indices
