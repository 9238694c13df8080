"""Read the matrices off a column of affine SX expressions, with one evaluation for each column of the widest."""

from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.graphs import component_labels
from sensbilevel.runtime import clock
from sensbilevel.symbolic.evaluation import Buffered, Pattern
from sensbilevel.symbolic.products.replacing import is_data


class DataProduct(NamedTuple):
    """A dense matrix, which multiplies each column of `variables`. The product gives the `rows`, column by column."""

    matrix: Array
    variables: Array
    rows: Array


class AffineMap(NamedTuple):
    """The expressions as `offsets` plus the products, or plus the sparse matrix `rest` times v in the `other_rows`."""

    offsets: Array
    products: list[DataProduct]
    other_rows: Array
    rest: Any


class AffineParts:
    """A column of expressions in the symbols v, split by its structure into constant, linear and other parts.

    Attributes:
        not_affine: The places of the expressions that have other parts.
    """

    def __init__(self, expressions: Any, v: Any) -> None:
        self._v = v
        self._constant, self._linear, nonlinear = ca.separate_linear(expressions, v, ca.SX(0, 1))
        self.not_affine: list[int] = ca.sparsify(nonlinear).sparsity().row()

    def as_map(self) -> AffineMap:
        """The numbers of the constant and the linear parts."""
        function = ca.Function("linear", [self._v], [ca.densify(self._linear)])
        pattern = Pattern(ca.DM(function.jac_sparsity(0, 0)))
        count, size = pattern.shape
        labels = component_labels(pattern.columns, size + pattern.rows, size + count)

        # Variables of different components share no row, so one evaluation finds a column of each component.
        by_component = np.argsort(labels[:size], kind="stable")
        sorted_labels = labels[by_component]
        positions = np.empty(size, int)
        positions[by_component] = np.arange(size) - np.searchsorted(sorted_labels, sorted_labels)
        evaluate = Buffered(function)
        entries = np.zeros(len(pattern.rows))
        for position in range(positions.max() + 1):
            clock.check()
            is_probed = positions == position
            (values,) = evaluate(is_probed)
            for column in np.flatnonzero(is_probed):
                own = slice(pattern.starts[column], pattern.starts[column + 1])
                entries[own] = values[pattern.rows[own]]

        matrix = pattern(entries).tocsr()
        products = _data_products(matrix, labels[:size], labels[size:])
        is_other = np.ones(count, bool)
        for product in products:
            is_other[product.rows] = False
        offsets = np.array(ca.evalf(ca.densify(self._constant)).nonzeros())
        return AffineMap(offsets, products, np.flatnonzero(is_other), matrix[is_other])


def _data_products(matrix: Any, variable_labels: Array, row_labels: Array) -> list[DataProduct]:
    """The components of a sparse matrix that are large and dense. Those with equal entries make one product."""
    labels = np.flatnonzero(np.bincount(row_labels))
    heights = np.bincount(row_labels)[labels]
    widths = np.bincount(variable_labels, minlength=labels.max() + 1)[labels]
    nonzeros = np.bincount(row_labels, np.diff(matrix.indptr))[labels]
    products: dict[tuple[int, bytes], DataProduct] = {}
    for label, height, width, count in zip(labels, heights, widths, nonzeros):
        if not is_data((height, width), count):
            continue
        rows = np.flatnonzero(row_labels == label)
        variables = np.flatnonzero(variable_labels == label)[:, None]
        block = matrix[rows][:, variables.ravel()].toarray()
        key = width, block.tobytes()
        if key in products:
            rows = np.append(products[key].rows, rows)
            variables = np.hstack([products[key].variables, variables])
        products[key] = DataProduct(block, variables, rows)
    return list(products.values())
