"""The first and second derivatives of a program that is not small."""

from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.numerics import sizes
from sensbilevel.numerics.arrays import Array
from sensbilevel.symbolic.evaluation import passing_jacobian

SAMPLED_ROWS = 60  # One sweep of CasADi's finds the sparsity of so many rows of a Jacobian.
STRAY_ROWS = 3  # The longest of them are left out, since a sparse matrix may have a few full rows.


def is_affine(expression: Any, v: Any) -> bool:
    """Whether the expression is affine in v according to its derivatives, which do not see steps or kinks."""
    return not expression.numel() or not any(ca.which_depends(expression, v, 2, True))


def estimated_fill(expressions: Any, v: Any) -> float:
    """Estimate the nonzeros of a Jacobian from a sample of its rows. That takes one sweep."""
    count = expressions.numel()
    sample = np.unique(np.linspace(0, count - 1, SAMPLED_ROWS).astype(int))
    sparsity = ca.jacobian_sparsity(expressions[sample.tolist()], v)
    lengths = np.sort(np.bincount(sparsity.row(), minlength=len(sample)))
    return count * float(lengths[: max(len(lengths) - STRAY_ROWS, 1)].mean())


def _is_dense(expression: Any, v: Any) -> bool:
    """Whether the expression is the scalar graph of a large dense matrix."""
    if not (isinstance(v, ca.SX) and sizes.SWEPT_VARIABLES < v.numel() <= sizes.LARGEST_DENSE_GRAPH):
        return False
    return bool(ca.n_nodes(expression) > sizes.DENSE_NODES_PER_VARIABLE * v.numel())


def rows_by_length(expression: Any, v: Any) -> list[Array]:
    """Set the few long rows of a large Jacobian apart from the others.

    A long row takes a forward sweep for each of its entries, and a long column a reverse sweep for each of its own. KKT
    conditions have both. Apart, the long rows take a few reverse sweeps, and the others a few forward ones.
    """
    rows = np.arange(expression.numel())
    if v.numel() <= sizes.LONG_ROW:
        return [rows]
    lengths = np.bincount(np.array(ca.jacobian_sparsity(expression, v).row(), int), minlength=len(rows))
    is_long = lengths > sizes.LONG_ROW
    return [rows[is_long], rows[~is_long]] if 0 < is_long.sum() < min(sizes.LONG_ROW, len(rows)) else [rows]


def _sparse_jacobian(expression: Any, v: Any) -> Any:
    groups = rows_by_length(expression, v)
    if len(groups) == 1:
        return ca.jacobian(expression, v)
    stacked = ca.vcat([ca.jacobian(expression[rows.tolist(), 0], v) for rows in groups])
    return stacked[np.argsort(np.concatenate(groups)).tolist(), :]


def lean_jacobian(expression: Any, v: Any, others: Any) -> Any:
    """The Jacobian in v of an expression in v and `others`.

    Writing out a dense Jacobian takes a symbolic sweep for each column, so a constant one is read off numerically.
    """
    if not _is_dense(expression, v):
        return _sparse_jacobian(expression, v)
    direction = ca.SX.sym("direction", v.numel())
    change = ca.jtimes(expression, v, direction)
    if ca.depends_on(change, ca.vertcat(v, others)):
        return ca.jacobian(expression, v)
    evaluate, pattern = passing_jacobian(change, direction, [direction])
    return ca.SX(ca.DM(pattern(evaluate(0)[0].copy())))


class Derivatives:
    """The derivatives in v of a program with the Lagrangian L = objective + lam . rows.

    Attributes:
        lam: The symbols of the rows' multipliers.
        J: The Jacobian of the rows.
        dual, H: The gradient and the Hessian of L.
        dense: Whether the program holds dense data.
    """

    def __init__(self, v: Any, p: Any, rows: Any, gradient: Any, J: Any, affine: bool) -> None:
        """`gradient` is that of the objective, and `affine` says whether the rows are."""
        self._v = v
        self._p = p
        self.lam = type(v).sym("lam", rows.numel())
        self.J = J
        if affine and isinstance(v, ca.SX):  # This spares a pass over the rows.
            of_rows = ca.mtimes(J.T, self.lam)
        else:
            of_rows = ca.gradient(ca.dot(self.lam, rows), v)
        self.dual = gradient + of_rows
        self.dense = _is_dense(self.dual, v)
        if self.dense:  # The two parts of the Hessian are taken apart, since either may be constant.
            others = ca.vertcat(p, self.lam)
            self._objective_hessian = lean_jacobian(gradient, v, others)
            self._rows_hessian = lean_jacobian(of_rows, v, others)
            self.H = self._objective_hessian + self._rows_hessian
        else:
            self.H = ca.jacobian(gradient if affine else self.dual, v, {"symmetric": True})

    def at(self, v: Any, p: Any, weight: Any, lam: Any) -> list[Any]:
        """For a program with dense data, J and H at other arguments, and with a weight on the objective."""
        sigma = ca.SX.sym("sigma")
        hessian = sigma * self._objective_hessian + self._rows_hessian
        return ca.Function("dense", [self._v, self._p, sigma, self.lam], [self.J, hessian]).call([v, p, weight, lam])
