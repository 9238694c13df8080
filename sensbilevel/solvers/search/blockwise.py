"""Search each independent block of a program on its own."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.runtime.sharing import shared
from sensbilevel.solvers.blocks.partition import Block
from sensbilevel.solvers.blocks.programs import BlockPrograms
from sensbilevel.solvers.search.samples import BlockSearch
from sensbilevel.solvers.search.searcher import Searcher
from sensbilevel.solvers.search.together import Posed
from sensbilevel.solvers.search.zoom import Minima
from sensbilevel.solvers.solution import Solution
from sensbilevel.solvers.sqp.instances import Instances

DESCENTS = 40  # A thorough search costs as much as about so many descents.
TASK_WORK = 300_000_000  # The blocks that are searched together take so many operations. That bounds their memory too.


class SearchedBlock(NamedTuple):
    """A block, and its search."""

    block: Block
    search: BlockSearch


class GlobalSearch:
    """The search of a whole program. On an open side it samples around `centre`.

    A block's minima are in the units of its program among the `programs`. All else is in those of the whole.
    """

    def __init__(self, programs: BlockPrograms, centre: Array) -> None:
        self.programs = programs
        self.centre = centre

    @cached_property
    def parts(self) -> list[SearchedBlock]:
        """Each block with its search, whose parameter is among `programs.parameters`."""
        programs = self.programs
        parts = []
        for index, block in enumerate(programs.blocks):
            limits = programs.limits.at(block.entries)
            search = BlockSearch(programs.program(index), block.searcher.sampler, limits, self.centre[block.variables])
            parts.append(SearchedBlock(block, search))
        return parts

    def seems_convex(self, index: int, p: Array) -> bool:
        """Whether a block seems convex at this parameter of its own."""
        block, search = self.parts[index]
        return block.convexity.likely(p * search.program.scale.p)

    def minima(self, p: Array, starts: Sequence[Array]) -> list[list[Solution]]:
        """Return each block's local minima, lowest first, from the starts and from a quick search."""
        blocks = self.programs.blocks
        parameters = self.programs.parameters(p)
        found: dict[int, list[Solution]] = {}
        for members in [group.members.tolist() for group in blocks.groups] or [[0]]:
            cases = [Posed(self.parts[index].search, parameters[index]) for index in members]
            own_starts = [[point[blocks[index].variables] for point in starts] for index in members]
            seem_convex = [self.seems_convex(index, parameters[index]) for index in members]
            found.update(zip(members, blocks[members[0]].searcher.quick_minima(cases, own_starts, seem_convex)))
        return [found[index] for index in range(len(blocks))]

    def joined(self, solutions: Sequence[Solution], p: Array) -> Solution:
        """Return the whole program's solution from one solution for each block."""
        return self.programs.joined(solutions, p)

    def at_every_scale(self, p: Array, negligible: Array, is_convex: Array, chosen: Array) -> dict[int, Minima]:
        """Search the `chosen` blocks thoroughly, from the centre. Return the minima by the index of the block.

        A change in a block's objective below its entry of `negligible` is not looked for.
        """
        programs = self.programs
        if not programs.blocks.groups:
            whole = Instances.of([programs.whole.scale], [programs.limits], [p])
            (minima,) = programs.blocks[0].searcher.at_every_scale(whole, self.centre[None], negligible, is_convex)
            return {0: minima}

        found: dict[int, Minima] = {}
        for group, instances in zip(programs.blocks.groups, programs.instances(p)):
            rows = np.flatnonzero(chosen[group.members])
            if not rows.size:
                continue
            members = group.members[rows]
            starts = self.centre[group.variables[rows]]
            work = DESCENTS * group.form.descent_work
            arguments = starts, negligible[members], is_convex[members]
            found.update(zip(members.tolist(), _searched_once(group.searcher, instances.at(rows), arguments, work)))
        return found


def _searched_once(searcher: Searcher, instances: Instances, arguments: Sequence[Array], work: float) -> list[Minima]:
    """Do `Searcher.at_every_scale` once for all instances that are identical. `work` is that of one search."""
    data = np.column_stack([*instances, *arguments])
    firsts: dict[bytes, int] = {}
    originals = [firsts.setdefault(row.tobytes(), index) for index, row in enumerate(data)]
    different = np.array(list(firsts.values()))
    task_count = min(len(different), 1 + int(len(different) * work // TASK_WORK))
    shares = np.array_split(different, task_count)
    tasks = [(searcher, instances.at(own), *(array[own] for array in arguments)) for own in shares]
    answers = shared(Searcher.at_every_scale, tasks, len(different) * work)
    found = dict(zip(different.tolist(), (minima for answer in answers for minima in answer)))
    return [found[original] for original in originals]
