"""Replace the products with large constant matrices in an MX graph by new symbols."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakValueDictionary

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.sizes import LEAST_DATA_DENSITY, LEAST_DATA_ENTRIES, LEAST_DATA_WIDTH
from sensbilevel.symbolic.evaluation import buffered
from sensbilevel.symbolic.tape import Dependence, instructions


class _Constant:
    """A constant node and its value. All products with this node share the one array."""

    def __init__(self, node: Any) -> None:
        self.node = node  # While it lives, no other node can have its hash.
        (entries,) = buffered([], [ca.densify(node)])()
        self.array = entries.reshape(node.shape, order="F")

    @cached_property
    def is_dense(self) -> bool:
        return bool(np.count_nonzero(self.array) >= LEAST_DATA_DENSITY * self.array.size)


_constants: WeakValueDictionary[int, _Constant] = WeakValueDictionary()


class Product(NamedTuple):
    """The product of a constant matrix and an expression.

    Attributes:
        constant, is_transposed: The matrix, or its transpose.
        operand: The expression, which is a dense matrix of one or more columns.
        symbol: The column that stands for the entries of the product, column by column.
    """

    constant: _Constant
    is_transposed: bool
    operand: Any
    symbol: Any

    @property
    def matrix(self) -> Array:
        """The constant factor as an array."""
        return self.constant.array.T if self.is_transposed else self.constant.array

    @property
    def definition(self) -> Any:
        """The expression that `symbol` stands for."""
        node = self.constant.node
        return ca.vec(ca.mtimes(node.T if self.is_transposed else node, self.operand))


def is_data(shape: tuple[int, int], nonzeros: int) -> bool:
    """Whether a matrix is so large and dense that its products are left to BLAS."""
    least_nonzeros = max(LEAST_DATA_ENTRIES, LEAST_DATA_DENSITY * shape[0] * shape[1])
    return bool(min(shape) >= LEAST_DATA_WIDTH and nonzeros >= least_nonzeros)


def may_hold_data(function: ca.Function) -> bool:
    """A test that takes no time, and rules out most functions without a large matrix."""
    return function.is_a("MXFunction") and function.sz_w() >= LEAST_DATA_ENTRIES


def replace_products(
    inputs: Sequence[Any], outputs: Sequence[Any], accepts: Callable[[Product], bool] = lambda _: True
) -> tuple[list[Any], list[Product]]:
    """Replace each product that `accepts` takes by its symbol, unless it depends on another such product.

    Returns the new outputs and the products.
    """
    function = ca.Function("graph", list(inputs), list(outputs))
    if not may_hold_data(function):
        return list(outputs), []
    products = []
    nodes = []
    replacements = []
    dependence = Dependence()
    for k, operation in instructions(function):
        if operation == ca.OP_OUTPUT:
            continue
        arguments = [] if operation == ca.OP_INPUT else function.instruction_input(k)
        arguments_vary = [place in dependence.varying for place in arguments]
        follows_a_product = dependence.is_downstream(arguments)
        if operation in (ca.OP_MTIMES, ca.OP_BILIN) and not follows_a_product:
            node = function.instruction_MX(k)
            found = _as_product(node, arguments_vary)
            if found is not None and accepts(found[0]):
                products.append(found[0])
                nodes.append(node)
                replacements.append(found[1])
                follows_a_product = True
        varies = operation in (ca.OP_INPUT, ca.OP_CALL) or any(arguments_vary)
        dependence.record(function.instruction_output(k), varies, follows_a_product)
    if not products:
        return list(outputs), []
    return ca.graph_substitute(list(outputs), nodes, replacements), products


def _as_product(node: Any, varies: list[bool]) -> tuple[Product, Any] | None:
    """The large product in a node, and the node in terms of its symbol. `varies` says which arguments do."""
    if not node.is_dense():
        return None
    if node.op() == ca.OP_BILIN:  # Its arguments are A, x and y, and its value is x' A y.
        product = None if varies[0] else _product(node.dep(0), False, node.dep(2))
        return product and (product, ca.dot(node.dep(1), product.symbol))

    # A node of OP_MTIMES adds the product of its last two arguments to the first.
    if varies[1] == varies[2]:
        return None
    if varies[2]:
        product = _product(node.dep(1), False, node.dep(2))
        return product and (product, node.dep(0) + ca.reshape(product.symbol, node.shape))
    product = _product(node.dep(2), True, node.dep(1).T)
    return product and (product, node.dep(0) + ca.reshape(product.symbol, node.shape[::-1]).T)


def _product(matrix: Any, is_transposed: bool, operand: Any) -> Product | None:
    """The product of the constant matrix, or its transpose, with the operand. None unless it is large and dense."""
    if not is_data(matrix.shape, matrix.nnz()):
        return None
    while matrix.op() == ca.OP_TRANSPOSE:
        matrix = matrix.dep(0)
        is_transposed = not is_transposed
    constant = _constants.get(hash(matrix))
    if constant is None:
        constant = _constants[hash(matrix)] = _Constant(matrix)
    if not constant.is_dense:
        return None
    rows = matrix.size2() if is_transposed else matrix.size1()
    return Product(constant, is_transposed, ca.densify(operand), ca.MX.sym("product", rows * operand.size2()))
