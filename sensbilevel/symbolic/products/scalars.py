"""Read an SX graph from its outputs downwards, but not into the rows of its matrix products.

Those rows are nearly all of the graph of a model over dense data, and Python would take seconds to walk them. A sum
that ends in a few linear terms is therefore only noted. CasADi then shows whether all of those are affine.
"""

from typing import Any, NamedTuple

import casadi as ca

LINEAR_TERMS = 3  # A sum that ends in so many linear terms is taken for a row of a product.
DEEPEST = 40  # A deeper graph is a recursion, as in a simulation, which has no vector form.
NODES_BEFORE_A_ROW = 20_000  # The walk is given up after so many nodes,
NODES_PER_ROW = 20  # and so many more for each row of a product that it has met.

# The kinds of node besides CasADi's own operations, whose codes are not negative.
SUM = -1
ROW = -2

_SUMS = (ca.OP_ADD, ca.OP_SUB)


class NotOfVectors(Exception):
    """The graph is not that of a few operations on long vectors."""


class Node(NamedTuple):
    """One scalar operation.

    Attributes:
        operation: CasADi's code, or `SUM` or `ROW`.
        operands: The places of its operands among the nodes. For `OP_INPUT` they are the input and the entry in it.
        weights: For a `SUM`, the factor of each operand.
        number: The value of a constant, or the constant term of a `SUM`.
    """

    operation: int
    operands: tuple[int, ...] = ()
    weights: tuple[float, ...] = ()
    number: float = 0.0


class ScalarGraph:
    """The nodes that have been read, each after its operands.

    Attributes:
        rows: The expression of each `ROW`, by its place among the nodes.
    """

    def __init__(self, inputs: list[Any], not_affine: set[int]) -> None:
        """`not_affine` holds the hashes of the sums that are known to be no rows, although they look so."""
        self.nodes: list[Node] = []
        self.rows: dict[int, Any] = {}
        self._not_affine = not_affine
        self._places: dict[int, int] = {}  # by hash
        self._visits = 0
        for index, symbols in enumerate(inputs):
            for entry, symbol in enumerate(symbols.nonzeros()):
                self._places[symbol.element_hash()] = len(self.nodes)
                self.nodes.append(Node(ca.OP_INPUT, (index, entry)))
        self._linear = set(self._places)  # the hashes of the symbols, and of the short sums of them

    def read(self, expression: Any, depth: int = 0) -> int:
        """Read a scalar expression, and return the place of its node."""
        key = expression.element_hash()
        if key in self._places:
            return self._places[key]
        self._count_visit(depth)
        operation = expression.op()
        if operation == ca.OP_CONST:
            node = Node(operation, number=float(expression))
        elif operation == ca.OP_CALL or operation < 0:
            raise NotOfVectors
        elif operation not in _SUMS:
            node = Node(operation, tuple(self.read(expression.dep(i), depth + 1) for i in range(expression.n_dep())))
        elif key not in self._not_affine and self._looks_like_row(expression):
            node = Node(ROW)
            self.rows[len(self.nodes)] = expression
        else:
            node = self._read_sum(expression, depth, may_hold_row=key not in self._not_affine)
        self._places[key] = len(self.nodes)
        self.nodes.append(node)
        return self._places[key]

    def _count_visit(self, depth: int) -> None:
        self._visits += 1
        if depth > DEEPEST or self._visits > NODES_BEFORE_A_ROW + NODES_PER_ROW * len(self.rows):
            raise NotOfVectors

    def _read_sum(self, chain: Any, depth: int, may_hold_row: bool) -> Node:
        """Read ((a + b) + c) + ... as one sum, down to a part that has been read already or looks like a row."""
        terms = []
        operation = chain.op()
        while operation in _SUMS:
            self._count_visit(depth)
            terms.append((1.0 if operation == ca.OP_ADD else -1.0, chain.dep(1)))
            chain = chain.dep(0)
            operation = chain.op()
            if chain.element_hash() in self._places:
                break
            if may_hold_row and operation in _SUMS and self._looks_like_row(chain):
                break
        terms.append((1.0, chain))

        operands = []
        weights = []
        constant = 0.0
        for sign, term in reversed(terms):
            if term.is_constant():
                constant += sign * float(term)
            else:
                factor, rest = _as_multiple(term)
                operands.append(self.read(rest, depth + 1))
                weights.append(sign * factor)
        return Node(SUM, tuple(operands), tuple(weights), constant)

    def _looks_like_row(self, chain: Any) -> bool:
        for link in range(LINEAR_TERMS):
            if (link and chain.op() not in _SUMS) or not self._is_linear_term(chain.dep(1)):
                return False
            chain = chain.dep(0)
        return True

    def _is_linear_term(self, term: Any) -> bool:
        """Whether a term is a constant, or a multiple of a symbol or of the sum or difference of two."""
        operation = term.op()
        if operation in (ca.OP_CONST, ca.OP_PARAMETER):
            return True
        if operation in (ca.OP_MUL, ca.OP_TWICE, ca.OP_NEG):
            term = _as_multiple(term)[1]
        elif operation not in _SUMS:
            return False
        key = term.element_hash()
        if key not in self._linear and term.op() in _SUMS and term.dep(0).is_leaf() and term.dep(1).is_leaf():
            self._linear.add(key)
        return key in self._linear


def _as_multiple(term: Any) -> tuple[float, Any]:
    """The constant factor of a term, which may be 1, and the rest."""
    operation = term.op()
    if operation == ca.OP_NEG:
        return -1.0, term.dep(0)
    if operation == ca.OP_TWICE:
        return 2.0, term.dep(0)
    if operation == ca.OP_MUL:
        for side in (0, 1):
            factor = term.dep(side)
            if factor.is_constant():
                return float(factor), term.dep(1 - side)
    return 1.0, term
