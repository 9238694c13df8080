"""The independent blocks of a program, in groups that share a prototype. Nothing here has units."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.numerics import sizes
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.solvers.blocks.prototype import BlockFormulation
from sensbilevel.solvers.formulation import Formulation, SymbolicProgram
from sensbilevel.solvers.search.searcher import Searcher
from sensbilevel.symbolic.blocks import independent_blocks
from sensbilevel.symbolic.coefficients import compiled, with_values
from sensbilevel.symbolic.convexity import Convexity, SymbolicConvexity
from sensbilevel.symbolic.tape import instructions


class Block(NamedTuple):
    """A part of a program that shares no variable with the others.

    Attributes:
        form: Its program, which other blocks may share. `Partition.parameters` gives this block's p for it.
        entries: The places of its variables and rows among those of the whole program.
        variables: The places of its variables alone.
    """

    form: Formulation
    entries: Array
    variables: Array
    convexity: Convexity
    searcher: Searcher


class Group(NamedTuple):
    """The blocks with one prototype. The arrays have a row for each.

    Attributes:
        members: The indices of the blocks.
        entries: As for `Block`.
        input_places: The places of a block's parameter in `Partition.inputs`.
    """

    form: BlockFormulation
    searcher: Searcher
    members: Array
    entries: Array
    input_places: Array

    @property
    def variables(self) -> Array:
        """The places of the blocks' variables."""
        return self.entries[:, : self.form.n]


class Partition(list[Block]):
    """The blocks of a program whose inequalities come before its equalities.

    Attributes:
        groups: The blocks by prototype. There are none if the program does not split, and is its own only block.
    """

    def __init__(self, form: Formulation, limits: Limits, convexity: Convexity | None = None) -> None:
        """Without the `convexity` of the whole, a program that does not split gets no block at all."""
        self.groups: list[Group] = []
        self._form = form
        inequality_count = int(np.isinf(limits.lower[form.n :]).sum())
        split = form.symbolic.once(_split, inequality_count) if form.gram is None else None
        if split is None:
            if convexity is not None:
                searcher = Searcher(form, limits.at(slice(form.n, None)), convexity.rough)
                self.append(Block(form, np.arange(form.n + form.k), np.arange(form.n), convexity, searcher))
            return

        self._inputs = with_values(split.inputs, form.coefficients)
        blocks: dict[int, Block] = {}
        for symbolic in split.groups:
            group = _bound(symbolic, form, limits)
            self.groups.append(group)
            blocks.update(zip(group.members.tolist(), _blocks_of(group, symbolic.convexity, limits)))
        self.extend(blocks[index] for index in range(len(blocks)))

    def inputs(self, p: Array) -> Array:
        """Evaluate the inputs of all blocks at the whole program's p."""
        return self._inputs(p)[0].copy()

    def parameters(self, p: Array) -> Sequence[Array]:
        """Return each block's parameter at the whole program's p."""
        if not self.groups:
            return [p]
        inputs = self.inputs(p)
        parameters = [p] * len(self)
        for group in self.groups:
            for index, parameter in zip(group.members.tolist(), inputs[group.input_places]):
                parameters[index] = parameter
        return parameters

    @cached_property
    def owners(self) -> Array:
        """The block of each variable and row."""
        owners = np.zeros(self._form.n + self._form.k, int)
        for group in self.groups:
            owners[group.entries] = group.members[:, None]
        return owners

    def largest(self, values: Array) -> Array:
        """Return each block's largest of these nonnegative values, which are for the variables and perhaps the rows."""
        largest = np.zeros(len(self))
        np.maximum.at(largest, self.owners[: len(values)], values)
        return largest

    def sums(self, values: Array) -> Array:
        """Return each block's sum of these values, which are for the variables and perhaps the rows."""
        return np.bincount(self.owners[: len(values)], values, len(self))


class _SymbolicGroup(NamedTuple):
    """What a `Group` is for all values of the coefficients."""

    program: SymbolicProgram
    convexity: SymbolicConvexity
    members: Array
    entries: Array
    input_places: Array


class _SymbolicPartition(NamedTuple):
    """The groups of a program, and the function from its p to the inputs of all blocks."""

    groups: list[_SymbolicGroup]
    inputs: ca.Function


def _split(whole: SymbolicProgram, inequality_count: int) -> _SymbolicPartition | None:
    is_inequality = np.arange(whole.k) < inequality_count
    scalar = _as_scalars(whole)
    if scalar is None:
        return None
    data = ca.vertcat(scalar.p, scalar.coefficients)
    blocks = independent_blocks(scalar.v, data, scalar.objective, scalar.rows, is_inequality)
    if blocks is None:
        return None
    no_coefficients: Any = ca.SX(0, 1)
    groups = []
    for v, inputs, expressions, members, input_places in blocks.prototypes:
        objective = expressions[0]
        rows = expressions[1:, 0]
        own_inequalities = int(is_inequality[blocks.rows[members[0]]].sum())
        program = SymbolicProgram(v, inputs, objective, rows, no_coefficients, whole.linear)
        convexity = SymbolicConvexity(v, inputs, objective, rows, own_inequalities, no_coefficients)
        entries = np.array([np.append(blocks.variables[index], whole.n + blocks.rows[index]) for index in members])
        groups.append(_SymbolicGroup(program, convexity, members, entries, input_places))
    return _SymbolicPartition(groups, compiled("inputs", [scalar.p], [blocks.inputs], scalar.coefficients))


def _as_scalars(program: SymbolicProgram) -> SymbolicProgram | None:
    """Return the program in SX, whose graph shows the blocks, or None if that is not worth while.

    A model stays MX for its dense products or for its calls, as of integrators. Several calls may be those of several
    blocks, and SX can hold them too.
    """
    if isinstance(program.v, ca.SX):
        return program
    function = ca.Function("whole", [program.v, program.p, program.coefficients], [program.objective, program.rows])
    calls = 0
    products = 0
    for graph in (function, *function.find_functions()):
        if graph.is_a("Map"):
            calls += 2  # A map stands for several calls.
        elif graph.is_a("MXFunction"):
            for position, operation in instructions(graph):
                if operation == ca.OP_CALL and graph is function:  # Calls within a call belong to its block.
                    calls += 1
                if operation in (ca.OP_MTIMES, ca.OP_BILIN):
                    node = graph.instruction_MX(position)
                    products += max(node.dep(operand).nnz() for operand in range(node.n_dep()))
    if program.n == 1 or calls < 2 or products > sizes.EXPANDED_PRODUCTS:
        return None
    try:
        expanded = function.expand()
    except RuntimeError:
        return None
    v, p, coefficients = expanded.sx_in()
    objective, rows = expanded(v, p, coefficients)
    return SymbolicProgram(v, p, objective, rows, coefficients)


def _bound(symbolic: _SymbolicGroup, whole: Formulation, limits: Limits) -> Group:
    """Give a group what this problem knows of the whole program."""
    n = symbolic.program.n
    is_logarithmic = np.isin(symbolic.entries[:, :n], whole.logarithmic).all(axis=0)
    form = BlockFormulation.made(symbolic.program, whole.convex, tuple(np.flatnonzero(is_logarithmic).tolist()))
    form = form.as_a_worker_has_it()
    searcher = Searcher(form, limits.at(symbolic.entries[0, n:]), symbolic.convexity.rough)
    return Group(form, searcher, symbolic.members, symbolic.entries, symbolic.input_places)


def _blocks_of(group: Group, convexity: SymbolicConvexity, limits: Limits) -> list[Block]:
    """List the members of a group. Those with the same bounds share their test of convexity."""
    tests: dict[bytes, Convexity] = {}
    blocks = []
    for entries, variables in zip(group.entries, group.variables):
        bounds = limits.at(variables)
        key = bounds.lower.tobytes() + bounds.upper.tobytes()
        if key not in tests:
            tests[key] = Convexity(convexity, bounds)
        blocks.append(Block(group.form, entries, variables, tests[key], group.searcher))
    return blocks
