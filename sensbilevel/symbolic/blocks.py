"""Split a program into blocks that share no variable, and find the blocks that differ in their data alone.

The *inputs* of a block are the largest parts of its expressions that are free of its own variables: numbers, and
whatever depends on other symbols alone. With a symbol in the place of each input, what remains is its *prototype*.
Five hundred scenarios of one plant have one prototype, which is differentiated and compiled once.

All work is in proportion to the size of the SX graph, which is read once.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.graphs import component_labels
from sensbilevel.symbolic.tape import instructions

NOBODY = -1  # The owner of a node that depends on no block's variables.
INPUT = -1  # Among the operands of a step, this stands for the block's next input.


class Prototype(NamedTuple):
    """The expressions that some blocks have in common.

    Attributes:
        v, inputs: New symbols for a block's variables and inputs. A number that all the blocks share is written in.
        expressions: A column in these symbols.
        members: The indices of the blocks.
        input_places: For each member, a row with the places of its inputs in `Blocks.inputs`.
    """

    v: Any
    inputs: Any
    expressions: Any
    members: Array
    input_places: Array


class Blocks(NamedTuple):
    """Some blocks, each as a prototype and the values of its inputs.

    Attributes:
        variables, rows: For each block, the indices of its variables and of its expressions or rows.
        inputs: The inputs of all blocks, as one column of expressions in the original symbols.
    """

    variables: list[Array]
    rows: list[Array]
    prototypes: list[Prototype]
    inputs: Any


def independent_blocks(v: Any, others: Any, objective: Any, rows: Any, row_kinds: Array) -> Blocks | None:
    """Split a program in v where no row and no additive term joins its variables. Return None if it does not split.

    A prototype's expressions are the block's share of the objective, without the terms that are free of v, and then its
    rows. Blocks share a prototype only if their rows have the same `row_kinds`, which are whole numbers.
    """
    if v.numel() == 1 or not isinstance(v, ca.SX):
        return None
    graph = _Graph(v, others, ca.vertcat(objective, rows), [0] * v.numel())
    terms = graph.additive_terms(graph.outputs[0])
    row_nodes = graph.outputs[1:]
    count = graph.assign_components(terms + row_nodes)
    if count == 1:
        return None

    owners = np.array(graph.owners)
    variables = _places_by_owner(owners[: v.numel()], count)
    own_rows = _places_by_owner(np.maximum(owners[row_nodes], 0), count)  # A row without variables joins the first.
    roots = []
    for term_places, row_places in zip(_places_by_owner(owners[terms], count), own_rows):
        share = graph.total([terms[place] for place in term_places.tolist()])
        roots.append([share, *(row_nodes[place] for place in row_places.tolist())])
    kinds = [tuple(row_kinds[places].tolist()) for places in own_rows]
    return Blocks(variables, own_rows, *graph.prototypes(variables, roots, kinds))


def given_blocks(v: Any, others: Any, expressions: Any, variables: Sequence[Array], rows: Sequence[Array]) -> Blocks:
    """Find the prototypes of blocks that are known: block i has the `variables[i]` of v and the `expressions[rows[i]]`.

    A block may use the variables of the blocks before it, as a step of a chain does. Its inputs then depend on them.
    """
    owners = np.full(v.numel(), NOBODY)
    for block, places in enumerate(variables):
        owners[places] = block
    graph = _Graph(v, others, expressions, owners.tolist())
    roots = [[graph.outputs[place] for place in places] for places in rows]
    return Blocks(list(variables), list(rows), *graph.prototypes(variables, roots, [()] * len(roots)))


def _places_by_owner(owners: Array, count: int) -> list[Array]:
    """For each of so many owners, the places at which it occurs, in ascending order."""
    ends = np.cumsum(np.bincount(owners, minlength=count))
    return np.split(np.argsort(owners, kind="stable"), ends[:-1])


class _Result(NamedTuple):
    """The operation that calls a function, and takes one nonzero of its results."""

    function_hash: int
    nonzero: int


class _Graph:
    """An SX graph as lists that are indexed by node. The variables come first, and each node follows its operands.

    Attributes:
        owners: For each node, the last block on whose variables it depends.
        outputs: The node of each expression.
    """

    def __init__(self, v: Any, others: Any, expressions: Any, owners_of_v: list[int]) -> None:
        symbols = ca.vertcat(v, others)
        function = ca.Function("graph", [symbols], [ca.densify(expressions)])
        self.owners = owners_of_v + [NOBODY] * others.numel()
        self.outputs = [0] * expressions.numel()
        self._variable_count = v.numel()
        self._operations: list[Any] = [ca.OP_INPUT] * symbols.numel()
        self._operands: list[tuple[int, ...]] = [()] * symbols.numel()
        self._functions: dict[int, ca.Function] = {}

        # A node's SX expression has a place in the column of the symbols, the instructions and the later additions.
        self._written = ca.vertcat(symbols, function.instructions_sx())
        self._additions: list[Any] = []
        self._places = list(range(symbols.numel()))
        self._read(function)
        self._zero = self._add_expression(ca.SX(0))

    def _read(self, function: ca.Function) -> None:
        first_place = len(self._places)
        node_in: dict[int, int] = {}  # by the slot of CasADi's work vector
        for position, operation in instructions(function):
            reads = [] if operation == ca.OP_CONST else function.instruction_input(position)
            writes = function.instruction_output(position)
            if operation == ca.OP_INPUT:
                node_in[writes[0]] = reads[1]
            elif operation == ca.OP_OUTPUT:
                self.outputs[writes[1]] = node_in[reads[0]]
            elif operation == ca.OP_CALL:
                results = self._add_call(self._written[first_place + position], [node_in[slot] for slot in reads])
                node_in.update(zip(writes, results))
            else:
                node_in[writes[0]] = self._add(operation, [node_in[slot] for slot in reads], first_place + position)

    def _add(self, operation: Any, operands: Sequence[int], place: int = -1) -> int:
        owners = self.owners
        owner = NOBODY
        for operand in operands:
            if owners[operand] > owner:
                owner = owners[operand]
        owners.append(owner)
        self._operations.append(operation)
        self._operands.append(tuple(operands))
        self._places.append(place)
        return len(owners) - 1

    def _add_expression(self, expression: Any, operation: Any = ca.OP_CONST, operands: Sequence[int] = ()) -> int:
        self._additions.append(expression)
        return self._add(operation, operands, self._written.numel() + len(self._additions) - 1)

    def _add_call(self, call: Any, operands: list[int]) -> list[int]:
        """Add a node for each result of a call. Each counts as depending on all the arguments."""
        function = call.which_function()
        self._functions[hash(function)] = function
        return [
            self._add_expression(call.get_output(index), _Result(hash(function), index), operands)
            for index in range(function.nnz_out())
        ]

    def _expression(self, node: int) -> Any:
        place = self._places[node]
        written = self._written.numel()
        return self._written[place] if place < written else self._additions[place - written]

    # Splitting

    def additive_terms(self, root: int) -> list[int]:
        """Return nodes that sum to the root, but for what nobody owns. Factors that nobody owns are multiplied out."""
        terms = []
        pending: list[tuple[int, int | None, bool]] = [(root, None, False)]  # a node, its factor, and if it is negated
        opened = set()  # A shared node is opened once, or the walk could take exponential time.
        while pending:
            node, factor, is_negated = pending.pop()
            if self.owners[node] == NOBODY:
                continue
            operation = None if node in opened else self._operations[node]
            opened.add(node)
            operands = self._operands[node]
            if operation in (ca.OP_ADD, ca.OP_SUB):
                pending.append((operands[1], factor, is_negated != (operation == ca.OP_SUB)))
                pending.append((operands[0], factor, is_negated))
            elif operation == ca.OP_NEG:
                pending.append((operands[0], factor, not is_negated))
            elif multiple := self._as_multiple(operation, operands):
                inner, own_factor = multiple
                if factor is not None:
                    own_factor = self._add_expression(self._expression(factor) * self._expression(own_factor))
                pending.append((inner, own_factor, is_negated))
            else:
                term = node if factor is None else self._add(ca.OP_MUL, (factor, node))
                terms.append(self._add(ca.OP_NEG, (term,)) if is_negated else term)
        return terms

    def _as_multiple(self, operation: Any, operands: tuple[int, ...]) -> tuple[int, int] | None:
        """Return an operand that may hide a sum and the factor on it, if the operation is such a multiple."""
        if operation == ca.OP_TWICE:
            return operands[0], self._add_expression(ca.SX(2))
        if operation not in (ca.OP_MUL, ca.OP_DIV):
            return None
        inner, other = operands
        if operation == ca.OP_MUL and self.owners[inner] == NOBODY:
            other, inner = operands
        may_hide_a_sum = self._operations[inner] in (ca.OP_ADD, ca.OP_SUB, ca.OP_NEG, ca.OP_MUL, ca.OP_DIV, ca.OP_TWICE)
        if not may_hide_a_sum or self.owners[other] != NOBODY:
            return None
        if operation == ca.OP_DIV:
            return inner, self._add_expression(1 / self._expression(other))
        return inner, other

    def total(self, terms: list[int]) -> int:
        """Return a node for the sum of the terms."""
        total = terms[0] if terms else self._zero
        for term in terms[1:]:
            total = self._add(ca.OP_ADD, (total, term))
        return total

    def assign_components(self, roots: list[int]) -> int:
        """Make a block of each set of variables that the roots connect, and return the number of blocks."""
        nodes = self._below(roots, 0)
        edges = [(node, operand) for node in nodes for operand in self._operands[node] if self.owners[operand] == 0]
        size = len(self.owners)
        heads, tails = np.array(edges, int).reshape(-1, 2).T
        labels = component_labels(heads, tails, size)
        of_variables = np.unique(labels[: self._variable_count])
        blocks = np.full(size, NOBODY)
        blocks[of_variables] = np.arange(len(of_variables))
        self.owners = blocks[labels].tolist()
        return len(of_variables)

    def _below(self, roots: Sequence[int], owner: int) -> list[int]:
        """Return the owner's nodes that the roots are computed from, in the order of evaluation."""
        owners = self.owners
        found = set()
        pending = list(roots)
        while pending:
            node = pending.pop()
            if owners[node] == owner and node not in found:
                found.add(node)
                pending += self._operands[node]
        return sorted(found)

    # Prototypes

    def prototypes(
        self, variables: Sequence[Array], roots: Sequence[list[int]], kinds: Sequence[tuple[int, ...]]
    ) -> tuple[list[Prototype], Any]:
        """Return the prototypes of the blocks that have these variables and expressions, and the column of inputs."""
        members: dict[Any, list[int]] = {}
        inputs = []
        for block, own in enumerate(variables):
            steps, input_nodes = self._steps(block, own, roots[block])
            members.setdefault((len(own), steps, kinds[block]), []).append(block)
            inputs.append([self._places[node] for node in input_nodes])

        written = ca.vertcat(self._written, *self._additions)
        used = np.unique(np.array([place for of_block in inputs for place in of_block], int))
        column = written[used.tolist(), 0]
        prototypes = []
        for (size, steps, _), blocks in members.items():
            places = np.searchsorted(used, np.array([inputs[block] for block in blocks], int))
            prototypes.append(self._prototype(size, steps, np.array(blocks), places, column))
        return prototypes, column

    def _steps(self, block: int, variables: Array, roots: list[int]) -> tuple[tuple[Any, ...], list[int]]:
        """Return a block's operations, with operands that are numbered within the block, and the nodes of its inputs.

        Each use of an input counts apart, since CasADi merges numbers that merely happen to be equal.
        """
        numbers = {node: number for number, node in enumerate(np.asarray(variables).tolist())}
        steps = []
        inputs = []

        def add_step(operation: Any, operands: Sequence[int]) -> None:
            step = [operation]
            for operand in operands:
                number = numbers.get(operand, INPUT)
                step.append(number)
                if number == INPUT:
                    inputs.append(operand)
            steps.append(tuple(step))

        if any(self.owners[root] > block for root in roots):
            raise ValueError(f"Block {block} uses the variables of a later block.")
        for node in self._below(roots, block):
            if node >= self._variable_count:
                add_step(self._operations[node], self._operands[node])
                numbers[node] = len(numbers)
        add_step(ca.OP_OUTPUT, roots)
        return tuple(steps), inputs

    def _prototype(self, size: int, steps: tuple[Any, ...], members: Array, places: Array, column: Any) -> Prototype:
        """Replay the steps on new symbols. `places` has a row for each member and a column for each input."""
        symbols: dict[bytes, Any] = {}
        kept: list[int] = []
        uses = []
        for use, of_members in enumerate(places.T):
            first = column[int(of_members[0])]
            if first.is_constant() and (of_members == of_members[0]).all():
                uses.append(first)
                continue
            key = of_members.tobytes()
            if key not in symbols:
                symbols[key] = ca.SX.sym(f"input_{len(kept)}")
                kept.append(use)
            uses.append(symbols[key])

        v = ca.SX.sym("v", size)
        values = ca.vertsplit(v)
        next_input = iter(uses)
        calls: dict[Any, Any] = {}
        for operation, *operands in steps:
            arguments = [next(next_input) if operand == INPUT else values[operand] for operand in operands]
            values.append(self._applied(operation, arguments, calls))
        return Prototype(v, ca.vertcat(ca.SX(0, 1), *symbols.values()), values[-1], members, places[:, kept])

    def _applied(self, operation: Any, arguments: list[Any], calls: dict[Any, Any]) -> Any:
        """Return the SX expression of one step. `calls` keeps the results of the calls so far."""
        if operation == ca.OP_OUTPUT:
            return ca.vertcat(ca.SX(0, 1), *arguments)
        if not isinstance(operation, _Result):
            return ca.SX.unary(operation, *arguments) if len(arguments) == 1 else ca.SX.binary(operation, *arguments)
        key = (operation.function_hash, *(argument.element_hash() for argument in arguments))
        if key not in calls:
            function = self._functions[operation.function_hash]
            patterns = [function.sparsity_in(index) for index in range(function.n_in())]
            ends = np.cumsum([0, *(pattern.nnz() for pattern in patterns)]).tolist()
            nonzeros = ca.vertsplit(ca.vcat(arguments), ends)
            results = function.call([ca.SX(*pair) for pair in zip(patterns, nonzeros)], False, True)
            calls[key] = ca.vcat([result.nz[:] for result in results if result.nnz()])
        return calls[key][operation.nonzero]
