"""Cut up a chain whose graph is plain SX, in one reading of it. Steps that differ in their numbers share a function."""

from collections.abc import Sequence
from itertools import accumulate

import casadi as ca
import numpy as np

from sensbilevel.model.several.links import SOURCE, ChainFunctions, Fragment, Link
from sensbilevel.numerics.arrays import Array, stretches
from sensbilevel.symbolic.blocks import Prototype, given_blocks
from sensbilevel.symbolic.tape import instructions


def cut_by_prototypes(others: ca.SX, variables: Sequence[ca.SX], programs: Sequence[list[ca.SX]]) -> ChainFunctions:
    """Cut up the steps that have these variables and these (f, g, h), in the order of their replies.

    `others` are the symbols that belong to no follower.
    """
    y = ca.vcat(variables)
    places = stretches([own.numel() for own in variables])
    sizes = [tuple(part.numel() for part in program) for program in programs]
    expressions = ca.vcat([part for program in programs for part in program])
    steps = given_blocks(y, others, expressions, places, stretches(list(map(sum, sizes))))

    passed_on = _passed_on(y, others, steps.inputs, places)
    column = ca.vertcat(ca.SX(0, 1), *(node for nodes in passed_on for node in nodes))
    writes = stretches(list(map(len, passed_on)))
    links = given_blocks(y, others, column, places, writes)

    registers = _Registers(column)
    functions = {}
    reads = registers.of(steps.inputs)
    for prototype in steps.prototypes:
        fragments = {counts: _fragment(prototype, counts) for counts in {sizes[step] for step in prototype.members}}
        for position, input_places in zip(prototype.members, prototype.input_places):
            functions[position] = fragments[sizes[position]], reads[input_places]

    linked: list[Link | None] = [None] * len(variables)
    reads = registers.of(links.inputs)
    for prototype in links.prototypes:
        if prototype.expressions.numel():
            fragment = _fragment(prototype, (prototype.expressions.numel(),))
            for position, input_places in zip(prototype.members, prototype.input_places):
                linked[position] = Link(fragment, reads[input_places], writes[position])

    source = ca.vertcat(ca.SX(0, 1), *registers.of_source), np.arange(column.numel(), registers.size)
    return ChainFunctions([functions[position] for position in range(len(variables))], linked, source, registers.size)


def _fragment(prototype: Prototype, counts: Sequence[int]) -> Fragment:
    """Compile a prototype, with its expressions split into outputs of these lengths."""
    outputs = ca.vertsplit(prototype.expressions, [0, *accumulate(counts)])
    return Fragment(ca.Function("fragment", [prototype.inputs, prototype.v], list(map(ca.densify, outputs))))


def _passed_on(y: ca.SX, others: ca.SX, inputs: ca.SX, places: Sequence[Array]) -> list[list[ca.SX]]:
    """List for each step the nodes in which its reply is the latest, and which a later step or link needs."""
    function = ca.Function("inputs", [y, others], [inputs])
    nodes = function.instructions_sx()
    position_of_entry = np.repeat(np.arange(len(places)), list(map(len, places))).tolist()
    in_slot: dict[int, tuple[int, int]] = {}  # the instruction that has filled a slot of the work vector, and its step
    needed = set()
    entry_read: dict[int, int] = {}  # by the instruction that reads this entry of y
    for index, operation in instructions(function):
        position = SOURCE
        if operation == ca.OP_INPUT:
            argument, entry = function.instruction_input(index)
            if argument == 0:
                position = position_of_entry[entry]
                entry_read[index] = entry
        elif operation != ca.OP_CONST:
            operands = [in_slot[slot] for slot in function.instruction_input(index)]
            if operation == ca.OP_OUTPUT:
                needed.update(operands)
                continue
            position = max(own for _, own in operands)
            needed.update(operand for operand in operands if operand[1] < position)
        in_slot[function.instruction_output(index)[0]] = index, position

    found: list[list[ca.SX]] = [[] for _ in places]
    for index, position in sorted(needed):
        if position != SOURCE:
            found[position].append(y[entry_read[index]] if index in entry_read else nodes[index])
    return found


class _Registers:
    """The first registers hold what the links fill. Any other node that is read depends on no follower."""

    def __init__(self, filled_by_links: ca.SX) -> None:
        self.of_source: list[ca.SX] = []
        self._places = {node.element_hash(): place for place, node in enumerate(filled_by_links.nonzeros())}

    @property
    def size(self) -> int:
        return len(self._places)

    def of(self, column: ca.SX) -> Array:
        """Return the registers of these nodes."""
        places = []
        for node in column.nonzeros():
            key = node.element_hash()
            if key not in self._places:
                self._places[key] = self.size
                self.of_source.append(node)
            places.append(self._places[key])
        return np.array(places, int)
