"""Search each independent block of a program on its own, and put the blocks' minima together."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.tolerances import GAIN
from sensbilevel.solvers.formulation import Formulation, SymbolicProgram
from sensbilevel.solvers.program import Program
from sensbilevel.solvers.search.hopping import descend, hop
from sensbilevel.solvers.search.samples import THOROUGH, BlockSearch, Coverage, Sampler, distinct
from sensbilevel.solvers.search.subdivision import Subdivision
from sensbilevel.solvers.search.zoom import Minima, zoomed
from sensbilevel.solvers.solution import Solution
from sensbilevel.symbolic.blocks import independent_blocks
from sensbilevel.symbolic.convexity import Convexity, SymbolicConvexity

CLEAR_GAIN = 1e3  # Times a negligible one. A smaller gain would keep the subdivision busy around each known minimum.


class Block:
    """A part of a program that shares no variable with the others.

    Attributes:
        entries: The places of its variables and rows among those of the whole program.
        variables: The places of its variables alone.
    """

    def __init__(self, form: Formulation, entries: Array, limits: Limits, convexity: Convexity) -> None:
        self.form = form
        self.entries = entries
        self.variables = entries[: form.n]
        self.convexity = convexity
        self.sampler = Sampler(form, limits)

    @cached_property
    def subdivision(self) -> Subdivision:
        """The interval search for wells that samples miss."""
        return Subdivision(self.form, self.convexity.rough)


def blocks_of(form: Formulation, limits: Limits, convexity: Convexity) -> list[Block]:
    """The independent blocks of a program whose inequalities come before its equalities."""
    inequality_count = int(np.isinf(limits.lower[form.n :]).sum())
    symbolic_blocks = form.symbolic.once(_symbolic_blocks, inequality_count)
    if not symbolic_blocks:
        return [Block(form, np.arange(form.n + form.k), limits, convexity)]
    blocks = []
    for entries, program, symbolic_convexity in symbolic_blocks:
        own_limits = limits.at(entries)
        own_convexity = Convexity(symbolic_convexity, own_limits.at(slice(program.n)), form.coefficients)
        blocks.append(Block(Formulation.of(program, form.coefficients), entries, own_limits, own_convexity))
    return blocks


def _symbolic_blocks(
    whole: SymbolicProgram, inequality_count: int
) -> list[tuple[Array, SymbolicProgram, SymbolicConvexity]]:
    """Each block's entries, program and test of convexity. The list is empty if the program does not split."""
    data = ca.vertcat(whole.p, whole.coefficients)
    split = independent_blocks(whole.v, data, whole.objective, whole.rows, np.arange(whole.k) < inequality_count)
    if split is None:
        return []
    blocks = {}
    for prototype in split.prototypes:
        function = ca.Function("block", [prototype.v, prototype.inputs], [prototype.expressions])
        for index, places in zip(prototype.members, prototype.input_places):
            v = whole.v[split.variables[index].tolist()]
            rows = split.rows[index]
            own = function(v, split.inputs[places.tolist(), 0])
            program = SymbolicProgram(v, whole.p, own[0], own[1:, 0], whole.coefficients)
            own_inequalities = int((rows < inequality_count).sum())
            convexity = SymbolicConvexity(v, whole.p, own[0], own[1:, 0], own_inequalities, whole.coefficients)
            blocks[index] = (np.concatenate([split.variables[index], whole.n + rows]), program, convexity)
    return [blocks[index] for index in range(len(blocks))]


class SearchedBlock(NamedTuple):
    """A block, and its search in the units of the whole program."""

    block: Block
    search: BlockSearch


class GlobalSearch:
    """The search of a whole program, in its units. On an open side it samples around `centre`."""

    def __init__(self, program: Program, blocks: Sequence[Block], limits: Limits, centre: Array) -> None:
        self._program = program
        self._limits = limits
        self.parts = []
        for block in blocks:
            scale = program.scale._replace(entries=program.scale.entries[block.entries])
            own = program if len(blocks) == 1 else Program(block.form, scale)
            search = BlockSearch(own, block.sampler, limits.at(block.entries), centre[block.variables])
            self.parts.append(SearchedBlock(block, search))

    def minima(self, p: Array, starts: Sequence[Array], coverage: Coverage) -> list[list[Solution]]:
        """Each block's local minima, lowest first, from the starts and from a global search."""
        return [
            self._minima_of(block, search, p, [point[block.variables] for point in starts], coverage)
            for block, search in self.parts
        ]

    def at_every_scale(self, p: Array, start: Array, negligible: float) -> list[Minima]:
        """Each block's minima from a thorough search of its whole box, and of small boxes around the lowest.

        A change in the objective below `negligible` is not looked for.
        """
        for _, search in self.parts:  # In a loose box, the usual least gain can be more than a well is deep.
            search.least_gain = min(GAIN, CLEAR_GAIN * negligible)
        found = []
        for (block, search), minima in zip(self.parts, self.minima(p, [start], THOROUGH)):

            def search_near(near: BlockSearch, block: Block = block) -> list[Solution]:
                return self._minima_of(block, near, p, [near.centre], THOROUGH)

            is_convex = block.convexity.at(p * self._program.scale.p)
            found.append(zoomed(search, p, minima, np.inf if is_convex else negligible, search_near))
        return found

    def _minima_of(
        self, block: Block, search: BlockSearch, p: Array, starts: Sequence[Array], coverage: Coverage
    ) -> list[Solution]:
        """One block's minima: from the starts, then from samples, and if thorough by subdivision and hopping."""
        minima = search.minima(p, starts)
        if minima and self.is_final(block, minima[0], p, coverage):
            return minima
        samples = search.starts(p, coverage)
        if coverage is not THOROUGH:
            return distinct(minima + search.minima(p, samples))
        minima = distinct(minima + descend(search, p, samples))
        minima = distinct(minima + descend(search, p, block.subdivision.starts(search, p, minima)))
        return minima and hop(search, p, minima)

    def is_final(self, block: Block, best: Solution, p: Array, coverage: Coverage) -> bool:
        """Whether no search can do better: at a ray, or at a minimum of a block that is convex at this p."""
        convex = block.convexity.at if coverage is THOROUGH else block.convexity.likely
        return best.status == "unbounded" or (best.optimal and convex(p * self._program.scale.p))

    def joined(self, solutions: Sequence[Solution], p: Array) -> Solution:
        """The whole program's solution from one solution per block."""
        if len(solutions) == 1:
            return solutions[0]
        v = np.empty(self._program.n)
        multipliers = np.empty(len(self._limits.lower))
        for (block, _), solution in zip(self.parts, solutions):
            v[block.variables] = solution.v
            multipliers[block.entries] = solution.multipliers
        statuses = {solution.status for solution in solutions}
        status = next(word for word in ("unbounded", "failed", "optimal") if word in statuses)
        return Solution(v, self._program.values(v, p)[0], multipliers, max(one.violation for one in solutions), status)
