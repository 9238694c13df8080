"""Rows that are linear but for products of one of the leader's integers with another variable."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse as sp

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.symbolic.derivatives import is_affine
from sensbilevel.symbolic.evaluation import Buffered, passing_jacobian
from sensbilevel.symbolic.quadratic import read_program
from sensbilevel.symbolic.tape import SMOOTH, operations


class Products(NamedTuple):
    """Terms weight * v[factor] * v[variable], each in one row. The factor is one of the leader's decisions."""

    row: Array
    factor: Array
    variable: Array
    weight: Array

    def at(self, entries: Array) -> "Products":
        """Return these terms alone."""
        return Products(*(column[entries] for column in self))


NO_PRODUCTS = Products(np.zeros(0, int), np.zeros(0, int), np.zeros(0, int), np.zeros(0))


@dataclass(frozen=True, eq=False)
class BilinearRows:
    """The rows limits.lower <= Av + products(v) <= limits.upper, with A in CSR form and true infinities."""

    A: Any
    limits: Limits
    products: Products = NO_PRODUCTS

    @property
    def count(self) -> int:
        """The number of rows."""
        return int(self.A.shape[0])

    def matrix_at(self, x: Array) -> Any:
        """Return the matrix that the rows have once each factor takes its value in x. Without products it is A."""
        row, factor, variable, weight = self.products
        if not row.size:
            return self.A
        return self.A + sp.csr_matrix((weight * x[factor], (row, variable)), self.A.shape)

    def pattern(self) -> Any:
        """Return a matrix with a positive entry wherever a row holds a variable, if only in a product."""
        row, factor, variable, _ = self.products
        places = np.tile(row, 2), np.append(factor, variable)
        return abs(self.A) + sp.csr_matrix((np.ones(2 * len(row)), places), self.A.shape)

    def pattern_of_magnitudes(self) -> Any:
        """Return the larger magnitude of each variable's coefficient and of the weights of its products."""
        row, _, variable, weight = self.products
        return abs(self.A).maximum(sp.csr_matrix((np.abs(weight), (row, variable)), self.A.shape))

    def at(self, rows: Array) -> "BilinearRows":
        """Return these rows alone."""
        new_place = np.full(self.count, -1)
        new_place[rows] = np.arange(len(rows))
        kept = self.products.at(new_place[self.products.row] >= 0)
        return BilinearRows(self.A[rows], self.limits.at(rows), kept._replace(row=new_place[kept.row]))


def read_rows(v: Any, rows: Any, limits: Limits, decisions: int) -> BilinearRows | None:
    """Return the rows in this form, with their constant terms in the limits; or None if they have other terms.

    Each product must be of one of the first `decisions` entries of v with one of the later entries.
    """
    size = v.numel()
    if not rows.numel():
        return BilinearRows(sp.csr_matrix((0, size)), limits)
    function = ca.Function("rows", [v], [ca.densify(rows)])
    if not operations(function) <= SMOOTH:
        return None
    products = NO_PRODUCTS if is_affine(rows, v) else _read_products(v, rows, decisions)
    if products is None:
        return None
    origin = np.zeros(size)
    differentiate, pattern = passing_jacobian(rows, v, [v])
    A = pattern(differentiate(origin)[0]).tocsr()
    A.eliminate_zeros()
    offsets = Buffered(function)(origin)[0].copy()
    if not np.isfinite(A.data.sum() + offsets.sum()):
        return None
    return BilinearRows(A, limits.minus(offsets).with_infinities(), products)


def _read_products(v: Any, rows: Any, decisions: int) -> Products | None:
    """The rows are quadratic if the entries of their Jacobian are affine, and the slopes of those are the weights."""
    curved = np.flatnonzero(ca.which_depends(rows, v, 2, True))
    jacobian = ca.jacobian(rows[curved.tolist(), 0], v)
    entry_rows, entry_columns = (np.array(places, int) for places in jacobian.sparsity().get_triplet())
    zeros = np.zeros(v.numel() + jacobian.nnz())
    entries = read_program(v, type(v)(0), ca.vec(jacobian.nz[:]), Limits(zeros, zeros))
    if entries is None:
        return None
    slopes = entries.A.tocoo()
    first = entry_columns[slopes.row]
    second = slopes.col.astype(int)
    if ((first < decisions) == (second < decisions)).any():
        return None
    return Products(curved[entry_rows[slopes.row]], first, second, slopes.data).at(first < decisions)
