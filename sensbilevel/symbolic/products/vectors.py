"""Turn the SX function of a model over dense data into the MX function that its author might have written.

The rows of matrix products become products again. The other nodes fall into *families*: those of one family apply the
same operation to operands of the same families, so one operation on vectors computes them all.
"""

from collections import defaultdict
from collections.abc import Hashable
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.symbolic.products.affine import AffineMap, AffineParts
from sensbilevel.symbolic.products.scalars import SUM, Node, NotOfVectors, ScalarGraph

MOST_FAMILIES = 1000  # An MX graph of more nodes is slow to differentiate.
READINGS = 3  # A graph is read again if a sum only looked like a row, up to so many times in all.


def in_vectors(function: ca.Function, needs_data: bool) -> ca.Function | None:
    """The same function in MX, or None if it has no compact form there. Its inputs and outputs are dense columns.

    With `needs_data`, it is also None unless the first output holds a product with a large, dense matrix.
    """
    symbols = function.sx_in()
    # A call on a function's own symbols returns its own expressions, and copies nothing.
    outputs = function.call(symbols)
    not_affine: set[int] = set()
    try:
        for _ in range(READINGS):
            graph = ScalarGraph(symbols, not_affine)
            places = [[graph.read(entry) for entry in outputs[0].nonzeros()]]
            rows_of_first = len(graph.rows)
            if needs_data and not rows_of_first:
                return None
            places += [[graph.read(entry) for entry in output.nonzeros()] for output in outputs[1:]]
            rows = list(graph.rows.values())
            if not rows:
                return _Families(graph, function, None).function(places)
            split = AffineParts(ca.vcat(rows), ca.vcat(symbols))
            if split.not_affine:
                not_affine.update(rows[index].element_hash() for index in split.not_affine)
                continue
            affine = split.as_map()
            if needs_data and not any(product.rows.min() < rows_of_first for product in affine.products):
                return None
            return _Families(graph, function, affine).function(places)
    except NotOfVectors:
        pass
    return None


class _Families:
    """The MX column of each family, and for each node its family and its entry in that column."""

    def __init__(self, graph: ScalarGraph, function: ca.Function, affine: AffineMap | None) -> None:
        self._nodes = graph.nodes
        self._name = function.name()
        self._inputs = [ca.MX.sym(function.name_in(i), function.nnz_in(i)) for i in range(function.n_in())]
        self._columns: list[Any] = list(self._inputs)
        self._family = np.full(len(graph.nodes), -1)
        self._entry = np.zeros(len(graph.nodes), int)
        for place, node in enumerate(graph.nodes):
            if node.operation == ca.OP_INPUT:
                self._family[place], self._entry[place] = node.operands
        if affine is not None:
            self._add_rows(np.array(list(graph.rows)), affine)
        for members in self._other_families():
            self._add(members, self._column_of([graph.nodes[place] for place in members]))

    def function(self, places: list[list[int]]) -> ca.Function:
        """The function whose outputs hold the nodes at these places."""
        return ca.Function(self._name, self._inputs, [ca.densify(self._gathered(column)) for column in places])

    def _add(self, members: Any, column: Any) -> None:
        self._family[members] = len(self._columns)
        self._entry[members] = np.arange(len(members))
        self._columns.append(column)

    def _add_rows(self, places: Array, affine: AffineMap) -> None:
        """The symbols are the first nodes, so the index of a variable is also its place."""
        for matrix, variables, rows in affine.products:
            operand = ca.reshape(self._gathered(variables.ravel("F")), *variables.shape)
            self._add(places[rows], ca.vec(ca.DM(matrix) @ operand) + ca.DM(affine.offsets[rows]))
        if affine.other_rows.size:
            rest = ca.DM(affine.rest.tocsc()) @ ca.vcat(self._inputs)
            self._add(places[affine.other_rows], rest + ca.DM(affine.offsets[affine.other_rows]))

    def _other_families(self) -> list[list[int]]:
        """The members of the families that have no column yet, each family after those of its operands."""
        family = self._family.tolist()
        numbers: dict[Hashable, int] = {}
        members = defaultdict(list)
        for place, node in enumerate(self._nodes):
            if family[place] < 0:
                of_operands = [family[operand] for operand in node.operands]
                key = node.operation, frozenset(of_operands) if node.operation == SUM else tuple(of_operands)
                family[place] = numbers.setdefault(key, len(self._columns) + len(numbers))
                members[key].append(place)
        if len(members) > MOST_FAMILIES:
            raise NotOfVectors
        return list(members.values())

    def _column_of(self, members: list[Node]) -> Any:
        operation = members[0].operation
        if operation == ca.OP_CONST:
            return ca.DM([node.number for node in members])
        if operation == SUM:
            return self._sums(members)
        operands = [self._gathered(column) for column in zip(*(node.operands for node in members))]
        if len(operands) == 1:
            return ca.MX.unary(operation, *operands)
        return ca.MX.binary(operation, *operands)

    def _sums(self, members: list[Node]) -> Any:
        """Each family among the terms enters by a sparse matrix, or entry by entry if each sum has one term of it."""
        terms = np.concatenate([node.operands for node in members]).astype(int)
        weights = np.concatenate([node.weights for node in members])
        sums = np.repeat(np.arange(len(members)), [len(node.operands) for node in members])
        total = _constants(np.array([node.number for node in members]))
        for family in np.unique(self._family[terms]):
            own = self._family[terms] == family
            if own.sum() == len(members):
                total = total + _constants(weights[own]) * self._gathered(terms[own])
            else:
                used, columns = np.unique(terms[own], return_inverse=True)
                matrix = _sparse_matrix(sums[own], columns, weights[own], (len(members), len(used)))
                total = total + matrix @ self._gathered(used)
        return total

    def _gathered(self, places: Any) -> Any:
        """The column of the nodes at these places."""
        places = np.asarray(places, int)
        families = self._family[places]
        parts = []
        for family in np.unique(families):
            column = self._columns[family]
            entries = self._entry[places[families == family]]
            if isinstance(column, ca.DM):
                parts.append(_constants(np.array(column.nonzeros())[entries]))
            else:
                parts.append(column[entries.tolist()])
        if len(parts) < 2:
            return parts[0] if parts else ca.MX(0, 1)
        return ca.vcat(parts)[np.argsort(np.argsort(families, kind="stable")).tolist()]


def _constants(values: Array) -> Any:
    """A constant column. CasADi simplifies one whose entries are all equal, as in a square or a factor of 1."""
    return ca.MX(ca.DM(values))


def _sparse_matrix(rows: Array, columns: Array, values: Array, shape: tuple[int, int]) -> Any:
    """The matrix with these entries, of which those in one place add up."""
    import scipy.sparse as sp  # Loading most models does without SciPy.

    return ca.DM(sp.csc_matrix((values, (rows, columns)), shape))
