"""The adversary for a robust constraint with recourse, which takes its independent blocks one by one."""

from collections.abc import Sequence

import numpy as np

from sensbilevel.model.for_all.constraint import RobustConstraint
from sensbilevel.numerics.arrays import Array
from sensbilevel.robust.cases import Case, Verdict
from sensbilevel.robust.recourse.block import BlockAdversary
from sensbilevel.robust.recourse.splitting import Block, blocks_of
from sensbilevel.robust.requirements import Requirements


class RecourseAdversary:
    """The `Adversary` with recourse. Its worst case is the worst of every block at once."""

    def __init__(self, constraint: RobustConstraint) -> None:
        self._constraint = constraint
        self._requirements = Requirements(constraint)
        blocks = blocks_of(constraint)
        share = len(blocks) ** -0.5  # Each block needs a proof of its own, but most need little of the work.
        self._blocks = [(block, BlockAdversary(block.constraint, share)) for block in blocks]

    def assess(self, design: Array, values: Array, recourse: Array | None = None) -> Case | None:
        """Return this case with its best recourse, or None if it is not in the set. `recourse` is a guess."""
        parts = []
        for block, adversary in self._blocks:
            part = adversary.assess(design, values[block.case], None if recourse is None else recourse[block.recourse])
            if part is None:
                return None
            parts.append(part)
        return self._joined(design, parts)

    def margin(self, design: Array, case: Case) -> Case:
        """Return the case with the recourse that leaves the inequalities the most room, in their own units."""
        return self._joined(design, [one.margin(design, _part(case, block)) for block, one in self._blocks])

    def search(self, design: Array, known: Sequence[Case]) -> list[Case]:
        """Return locally worst cases, the worst first, from a quick search that also starts from the known ones."""
        found = [one.search(design, [_part(case, block) for case in known]) for block, one in self._blocks]
        return self._rank_by_rank(design, found)

    def judge(self, design: Array, tolerance: float, prove: bool) -> Verdict:
        """Judge each block. Once one has failed, the others need only add their cases."""
        verdicts = []
        has_failed = False
        for _, adversary in self._blocks:
            found = adversary.search(design, []) if has_failed else []
            verdict = Verdict(found, is_proof=False) if found else adversary.judge(design, tolerance, prove)
            if verdict.is_proof and not verdict.cases:  # One empty set leaves no case at all.
                return verdict
            has_failed = has_failed or any(case.excess > tolerance for case in verdict.cases)
            verdicts.append(verdict)
        undecided = [verdict for verdict in verdicts if not verdict.is_decided]
        if undecided:
            return undecided[0]
        cases = self._rank_by_rank(design, [verdict.cases for verdict in verdicts])
        obstacle = "" if has_failed else next((verdict.obstacle for verdict in verdicts if verdict.obstacle), "")
        return Verdict(cases, all(verdict.is_proof for verdict in verdicts), obstacle)

    def _rank_by_rank(self, design: Array, found: Sequence[Sequence[Case]]) -> list[Case]:
        """Join the worst case of each block, then the second worst, and so on."""
        if not all(found):
            return []
        ranks = range(max(map(len, found)))
        return [self._joined(design, [cases[min(rank, len(cases) - 1)] for cases in found]) for rank in ranks]

    def _joined(self, design: Array, parts: Sequence[Case]) -> Case:
        values = np.empty(self._constraint.case.size)
        recourse = np.empty(self._constraint.recourse.size)
        for (block, _), part in zip(self._blocks, parts):
            values[block.case] = part.values
            recourse[block.recourse] = part.recourse
        return self._requirements.case(design, values, recourse)


def _part(case: Case, block: Block) -> Case:
    """Return the block's entries of the case. Its row and its excess are still those of the whole."""
    return case._replace(values=case.values[block.case], recourse=case.recourse[block.recourse])
