"""The shapes of an MX expression, found node by node. No matrix product is written out."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.symbolic.convexity import entrywise
from sensbilevel.symbolic.convexity.entrywise import EntrywiseCurvature
from sensbilevel.symbolic.evaluation import Buffered, buffered
from sensbilevel.symbolic.tape import instructions, named

# Each nonzero of the result is a nonzero of an operand, or zero.
_MOVES = named(
    """TRANSPOSE PROJECT VERTCAT HORZCAT DIAGCAT VERTSPLIT HORZSPLIT DIAGSPLIT HORZREPMAT GETNONZEROS SETNONZEROS"""
)
_KEEPS_NONZEROS = named("RESHAPE SPARSITY_CAST")
_SUMS = named("ADDNONZEROS HORZREPSUM")


class Node:
    """One result of an instruction.

    Attributes:
        expression: The instruction as an MX node. If it has several results, this one is number `output`.
        size: The number of its nonzeros.
        on_v, on_p: Whether it depends on the variables, and on the parameter.
    """

    def __init__(self, operation: int, expression: Any, operands: list["Node"], output: int = 0) -> None:
        self.operation = operation
        self.expression = expression
        self.operands = operands
        self.output = output
        self.size: int = (expression.get_output(output) if expression.has_output() else expression).nnz()
        self.on_v: bool = any(operand.on_v for operand in operands)
        self.on_p: bool = any(operand.on_p for operand in operands)

    @cached_property
    def alone(self) -> Buffered:
        """This one operation, as a function of the nonzeros of its operands."""
        expression = self.expression
        symbols = [ca.MX.sym("operand", expression.dep(i).sparsity()) for i in range(expression.n_dep())]
        result = expression.eval_mx(symbols)[self.output]
        own = expression.get_output(self.output) if expression.has_output() else expression
        return buffered(symbols, [ca.project(result, own.sparsity())])

    @cached_property
    def sources(self) -> Array:
        """For a move, each nonzero's place in a list of one zero followed by all nonzeros of the operands."""
        ends = np.cumsum([1, *(operand.size for operand in self.operands)])
        return self.alone(*map(np.arange, ends[:-1], ends[1:]))[0].astype(int)


class MatrixTape:
    """Dense MX columns in v and p, as the list of the nodes that depend on v.

    Attributes:
        nodes: Each comes after its operands.
        outputs: For each column, the nodes whose nonzeros make it up.
    """

    def __init__(self, columns: list[Any], v: Any, p: Any) -> None:
        function = ca.Function("tape", [v, p], columns)
        self._p = p
        self.nodes: list[Node] = []
        self.outputs: list[list[Node]] = [[] for _ in columns]
        self._data: dict[Node, Any] = {}  # the operands that are free of v, and their expressions
        work: dict[int, Node] = {}
        known: dict[Hashable, Node] = {}
        for k, operation in instructions(function):
            expression = function.instruction_MX(k)
            if operation == ca.OP_INPUT:
                node = Node(operation, expression, [])
                node.on_v = function.instruction_input(k)[0] == 0
                node.on_p = not node.on_v
                self._keep(node)
                work[function.instruction_output(k)[0]] = node
                continue
            # An operand without nonzeros has no place.
            operands = [work.get(place, _EMPTY) for place in function.instruction_input(k)]
            if operation == ca.OP_OUTPUT or any(operand.on_v for operand in operands):
                for i, operand in enumerate(operands):
                    if not operand.on_v:
                        self._data[operand] = expression.dep(i)
            if operation == ca.OP_OUTPUT:
                self.outputs[function.instruction_output(k)[0]].append(operands[0])
                continue
            for output, place in enumerate(function.instruction_output(k)):
                if place >= 0:
                    node = Node(operation, expression, operands, output)
                    work[place] = known.setdefault(_meaning(node), node)
                    if work[place] is node:
                        self._keep(node)

    def _keep(self, node: Node) -> None:
        if node.on_v:
            self.nodes.append(node)

    def data(self, p: Array | None) -> dict[Node, Array]:
        """The nonzeros of the operands that depend on p alone; or, without a p, of those that are constant."""
        nodes, evaluate = self._fixed_data if p is None else self._moving_data
        return dict(zip(nodes, (values.copy() for values in evaluate(0.0 if p is None else p))))

    @property
    def _fixed_data(self) -> tuple[list[Node], Buffered]:
        return self._evaluator([node for node in self._data if not node.on_p])

    @cached_property
    def _moving_data(self) -> tuple[list[Node], Buffered]:
        return self._evaluator([node for node in self._data if node.on_p])

    def _evaluator(self, nodes: list[Node]) -> tuple[list[Node], Buffered]:
        return nodes, buffered([self._p], [self._data[node] for node in nodes])


_EMPTY = Node(ca.OP_CONST, ca.MX(0, 1), [])


def _meaning(node: Node) -> Hashable:
    """A key that is the same for two nodes only if their nonzeros are. So exp(z) / (1 + exp(z)) has one exp(z)."""
    if node.operation in entrywise.RULES:
        return (node.operation, node.size, *node.operands)
    return node


class MatrixShapes:
    """The shapes of a tape's nodes over one box. A call repeats only the nodes that depend on p."""

    def __init__(self, tape: MatrixTape, lower: Array, upper: Array) -> None:
        self._tape = tape
        self._lower = lower
        self._upper = upper
        self._data = tape.data(None)
        self._shapes: dict[Node, EntrywiseCurvature] = {}
        self._find([node for node in tape.nodes if not node.on_p])
        self._moving = [node for node in tape.nodes if node.on_p]
        needed = {operand for node in self._moving for operand in node.operands}
        needed.update(node for nodes in tape.outputs for node in nodes)
        self._data = {node: values for node, values in self._data.items() if node in needed}

    def __call__(self, p: Array) -> list[EntrywiseCurvature]:
        """The shapes of each column at this p."""
        self._data.update(self._tape.data(p))
        self._find(self._moving)
        nothing = entrywise.unknown(0)
        return [entrywise.joined([nothing, *map(self.of, nodes)]) for nodes in self._tape.outputs]

    def of(self, node: Node) -> EntrywiseCurvature:
        """The shapes of this node, at the last p."""
        return self._shapes[node] if node.on_v else entrywise.numbers(self._data[node])

    def _find(self, nodes: list[Node]) -> None:
        with np.errstate(all="ignore"):
            for node in nodes:
                shapes = self._by_its_rule(node) if node.size else entrywise.unknown(0)
                is_arithmetic = node.operation not in _MOVES
                if is_arithmetic and any(self._shapes[one].partial.any() for one in node.operands if one.on_v):
                    shapes.partial = np.ones(node.size, bool)
                self._shapes[node] = shapes

    def _by_its_rule(self, node: Node) -> EntrywiseCurvature:
        operation = node.operation
        if operation == ca.OP_INPUT:
            places = node.expression.info()["offset"] + np.arange(node.size)
            return entrywise.variables(self._lower[places], self._upper[places])
        if operation == ca.OP_MTIMES:
            return entrywise.add(self.of(node.operands[0]), self._matrix_product(node))
        operands = [self.of(operand) for operand in node.operands]
        if operation in _KEEPS_NONZEROS:
            return operands[0]
        if operation in _MOVES:
            return entrywise.joined([entrywise.numbers(np.zeros(1)), *operands]).at(node.sources)
        if operation in _SUMS:
            ends = np.cumsum([operand.size for operand in node.operands])[:-1]
            return entrywise.linear_image(
                entrywise.joined(operands),
                lambda entries: node.alone(*np.split(entries, ends))[0].copy(),
                lambda entries: np.zeros(node.size),
            )
        if operation == ca.OP_DOT and node.operands[0].size == node.operands[1].size:
            return entrywise.total(entrywise.product(*operands))
        if operation in entrywise.REDUCTIONS:
            if not node.expression.dep(0).is_dense():
                operands.append(entrywise.numbers(np.zeros(1)))
            shapes = entrywise.REDUCTIONS[operation](entrywise.joined(operands))
            if operation == ca.OP_LOGSUMEXP and len(operands) > 1:  # It may have more zeros than that one.
                shapes.high = np.full(1, np.inf)
            return shapes
        if operation in entrywise.RULES and all(operand.size in (1, node.size) for operand in node.operands):
            repeated = np.zeros(node.size, int)
            return entrywise.RULES[operation](*(a if len(a.low) == node.size else a.at(repeated) for a in operands))
        return entrywise.unknown(node.size)

    def _matrix_product(self, node: Node) -> EntrywiseCurvature:
        """The shapes of A B, for a node that is C + A B."""
        _, left, right = node.operands
        if left.on_v and right.on_v:
            is_inner_product = node.expression.is_scalar() and left.size == right.size == node.expression.dep(1).numel()
            if not is_inner_product:
                return entrywise.unknown(node.size)
            return entrywise.total(entrywise.product(self.of(left), self.of(right)))
        if not (left.on_v or right.on_v):
            return entrywise.numbers(node.alone(0.0, self._data[left], self._data[right])[0].copy())

        a = self.of(left if left.on_v else right)
        weights = self._data[right if left.on_v else left]
        if not np.isfinite(weights).all():
            return entrywise.unknown(node.size)
        if (a.affine & (a.low == -np.inf) & (a.high == np.inf)).all():  # This is the usual case, and needs no product.
            return entrywise.variables(np.full(node.size, -np.inf), np.full(node.size, np.inf))

        def times(part: Array) -> Callable[[Array], Array]:
            if not part.any():
                return lambda entries: np.zeros(node.size)
            if left.on_v:
                return lambda entries: node.alone(0.0, entries, part)[0].copy()
            return lambda entries: node.alone(0.0, part, entries)[0].copy()

        return entrywise.linear_image(a, times(np.maximum(weights, 0)), times(np.maximum(-weights, 0)))
