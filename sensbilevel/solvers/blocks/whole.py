"""A program whose local solves go block by block if it has many blocks, so that a hard one costs only its own time."""

from collections.abc import Callable

import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.sizes import MANY_BLOCKS
from sensbilevel.solvers.blocks.newton import has_many_components, newton_steps
from sensbilevel.solvers.blocks.partition import Partition
from sensbilevel.solvers.blocks.programs import BlockPrograms
from sensbilevel.solvers.formulation import Formulation
from sensbilevel.solvers.program import USUAL, Program
from sensbilevel.solvers.solution import Effort, Scale, Solution


class BlockwiseProgram(Program):
    """A program whose inequalities come before its equalities. With few blocks, it is solved as any other."""

    def __init__(
        self,
        form: Formulation,
        scale: Scale | None = None,
        partition: Callable[[], Partition] | None = None,
        slopes: Callable[[], Array] | None = None,
    ) -> None:
        """The last two give the formulation's blocks if they are known, and the `slopes` of `BlockPrograms`."""
        super().__init__(form, scale)
        self._known_partition = partition
        self._partition: Partition | None = None
        self._slopes = slopes

    def goes_by_blocks(self, limits: Limits) -> bool:
        """Whether there are many blocks. A convex program is not split for this, since Newton's steps may be enough."""
        if self.n < MANY_BLOCKS:
            return False
        if self.form.convex or self.form.linear:
            return has_many_components(self.form)
        return len(self._blocks(limits)) >= MANY_BLOCKS

    def solve(
        self, start: Array, p: Array, limits: Limits, lam: Array | None = None, effort: Effort = USUAL
    ) -> Solution:
        return self._by_blocks(start, p, limits, lam, effort, True) or super().solve(start, p, limits, lam, effort)

    def descend(
        self, start: Array, p: Array, limits: Limits, lam: Array | None = None, effort: Effort = USUAL
    ) -> Solution:
        return self._by_blocks(start, p, limits, lam, effort, False) or super().descend(start, p, limits, lam, effort)

    def in_blocks(self, limits: Limits) -> BlockPrograms:
        """Return the blocks within these limits."""
        blocks = self._blocks(limits)
        return BlockPrograms(self, blocks, limits, self._slope_sizes() if blocks.groups else np.ones(self.n))

    def _slope_sizes(self) -> Array:
        return np.ones(self.n) if self._slopes is None else self._slopes()

    def _blocks(self, limits: Limits) -> Partition:
        if self._known_partition is not None:
            return self._known_partition()
        if self._partition is None:
            self._partition = Partition(self.form, limits)
        return self._partition

    def _by_blocks(
        self, start: Array, p: Array, limits: Limits, lam: Array | None, effort: Effort, insist: bool
    ) -> Solution | None:
        """Solve as `BlockPrograms.solve` does, after Newton steps if they suit. Return None if there are few blocks."""
        if not self.goes_by_blocks(limits):
            return None
        start = np.clip(start, *limits.at(slice(self.n)))
        guess = np.zeros(len(limits.lower)) if lam is None else lam
        v = start
        multipliers = guess
        is_solved = np.zeros(len(guess), bool)
        if self.form.convex and not self.form.logarithmic.size:  # Amounts need the step control of a block's engine.
            v, multipliers, is_solved = newton_steps(self, start, p, limits, guess, self._slope_sizes())
        if is_solved.all():
            value, entries = self.values(v, p)
            return Solution(v, value, multipliers, float(limits.excess(entries).max()), "optimal")

        programs = self.in_blocks(limits)
        if not programs.blocks.groups:  # The expressions hide what the sparsity has shown.
            return None
        needs_repair = programs.blocks.largest(1.0 * ~is_solved) > 0
        is_kept = ~needs_repair[programs.blocks.owners]
        v = np.where(is_kept[: self.n], v, start)
        return programs.solve(v, p, np.where(is_kept, multipliers, guess), effort, insist, needs_repair)
