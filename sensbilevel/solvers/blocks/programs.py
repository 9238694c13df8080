"""The blocks of a program in that program's units, except that a faint objective gets a unit of its own."""

from collections.abc import Iterator, Sequence

import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.solvers.blocks.descents import descend_each, solution_at
from sensbilevel.solvers.blocks.partition import Group, Partition
from sensbilevel.solvers.program import Program
from sensbilevel.solvers.solution import Effort, Scale, Solution, Verdict
from sensbilevel.solvers.sqp.instances import Instances
from sensbilevel.solvers.sqp.lockstep import Ends

FAINT = 2.0**-6  # A block whose slopes are all below this would lose digits in the whole objective's unit.


def is_faint(largest_slopes: Array) -> Array:
    """Mark the blocks whose objective needs a unit of its own. One without any slope has none to offer."""
    return (largest_slopes > 0) & (largest_slopes < FAINT)


class BlockPrograms:
    """The blocks of `whole` within `limits`. A block's values and multipliers are in its own objective's unit.

    Attributes:
        weights: Each block's unit of the objective, in that of the whole program.
    """

    def __init__(self, whole: Program, blocks: Partition, limits: Limits, slopes: Array) -> None:
        """`slopes` are the sizes of the objective's slopes in each variable, in the whole program's units."""
        self.whole = whole
        self.blocks = blocks
        self.limits = limits
        self.weights = np.ones(len(blocks))
        if blocks.groups:
            sizes = blocks.largest(slopes)
            faint = is_faint(sizes)
            self.weights[faint] = np.exp2(np.round(np.log2(sizes[faint])))

    def program(self, index: int) -> Program:
        """Return one block's program, whose parameter is among `parameters`."""
        if not self.blocks.groups:
            return self.whole
        block = self.blocks[index]
        scale = self.whole.scale
        objective_unit = scale.objective * float(self.weights[index])
        return Program(block.form, Scale(scale.entries[block.entries], objective_unit, np.ones(block.form.p.numel())))

    def parameters(self, p: Array) -> Sequence[Array]:
        """Return the parameter of each block's program, at this p of the whole."""
        return self.blocks.parameters(p * self.whole.scale.p) if self.blocks.groups else [p]

    def instances(self, p: Array) -> list[Instances]:
        """Return the blocks of each group, at this p of the whole."""
        scale = self.whole.scale
        inputs = self.blocks.inputs(p * scale.p)
        return [
            Instances(
                inputs[group.input_places],
                scale.entries[group.entries],
                scale.objective * self.weights[group.members],
                *self.limits.at(group.entries),
            )
            for group in self.blocks.groups
        ]

    def solve(
        self, start: Array, p: Array, lam: Array, effort: Effort, insist: bool, chosen: Array | None = None
    ) -> Solution:
        """Solve a program that splits, block by block, as `descend_each` does. All is in the whole program's units.

        If some blocks are marked as `chosen`, the others are taken to be solved by `start` and `lam`.
        """
        solution = Solution(start.copy(), 0.0, lam.copy(), 0.0, "optimal")
        for group, rows, ends in self._descents(start, p, lam, effort, insist, chosen):
            self.write(solution, group, rows, ends)
        solution.value = self.whole.values(solution.v, p)[0]
        return solution

    def solutions(self, start: Array, p: Array, lam: Array, effort: Effort, chosen: Array) -> dict[int, Solution]:
        """Solve the `chosen` blocks as `solve` does if it insists. Return each one's own solution by its index."""
        return {
            index: solution_at(ends, row)
            for group, rows, ends in self._descents(start, p, lam, effort, True, chosen)
            for row, index in enumerate(group.members[rows].tolist())
        }

    def _descents(
        self, start: Array, p: Array, lam: Array, effort: Effort, insist: bool, chosen: Array | None
    ) -> Iterator[tuple[Group, Array, Ends]]:
        """Yield each group with the rows of its chosen blocks, and their ends."""
        for group, instances in zip(self.blocks.groups, self.instances(p)):
            rows = np.arange(len(group.members)) if chosen is None else np.flatnonzero(chosen[group.members])
            if rows.size:
                own_lam = lam[group.entries[rows]] / self.weights[group.members[rows], None]
                starts = start[group.variables[rows]]
                yield group, rows, descend_each(group.form, instances.at(rows), starts, own_lam, effort, insist)

    def write(self, solution: Solution, group: Group, rows: Array, ends: Ends) -> None:
        """Enter the ends of these rows of a group in a solution of the whole, all but its value."""
        solution.v[group.variables[rows]] = ends.v
        solution.multipliers[group.entries[rows]] = ends.multipliers * self.weights[group.members[rows], None]
        solution.violation = max(solution.violation, float(ends.violations.max()))
        solution.status = _verdict({solution.status, *ends.statuses.tolist()})

    def joined(self, solutions: Sequence[Solution], p: Array) -> Solution:
        """Return the whole program's solution from one solution for each block."""
        if len(solutions) == 1:
            return solutions[0]
        v = np.empty(self.whole.n)
        multipliers = np.empty(len(self.limits.lower))
        for block, solution in zip(self.blocks, solutions):
            v[block.variables] = solution.v
            multipliers[block.entries] = solution.multipliers
        multipliers *= self.weights[self.blocks.owners]
        violation = max(solution.violation for solution in solutions)
        status = _verdict({solution.status for solution in solutions})
        return Solution(v, self.whole.values(v, p)[0], multipliers, violation, status)


def _verdict(of_blocks: set[Verdict]) -> Verdict:
    """Return the whole program's verdict from those of its blocks."""
    in_order: tuple[Verdict, ...] = ("infeasible", "unbounded", "failed", "optimal")
    return next(verdict for verdict in in_order if verdict in of_blocks)
