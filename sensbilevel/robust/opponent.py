"""One robust constraint during a solve: its adversary, and the cases that have been kept against it."""

from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from sensbilevel.model.for_all.constraint import RobustConstraint
from sensbilevel.numerics.arrays import Array
from sensbilevel.reformulations.cases import KeptCase
from sensbilevel.robust.cases import Adversary, Case
from sensbilevel.robust.motion import Motions
from sensbilevel.robust.requirements import Requirements

RECENT_CASES = 12  # A search starts from so many of the latest cases.


class Opponent:
    """Finds cases, and puts them in the form in which a master imposes them.

    Attributes:
        kept: The cases of the master, oldest first.
    """

    def __init__(self, constraint: RobustConstraint) -> None:
        self.constraint = constraint
        self.requirements = Requirements(constraint)
        self.adversary = _adversary(constraint)
        self.kept: list[KeptCase] = []
        self._written = constraint.written()
        self._functions: dict[tuple[int, ...], ca.Function] = {}

    @cached_property
    def _motions(self) -> Motions:
        return Motions(self.constraint)

    def search(self, design: Array) -> list[Case]:
        """Return locally worst cases at this design, the worst first."""
        known = [Case(case.at(design), case.recourse, int(case.rows[0]), 0.0) for case in self.kept[-RECENT_CASES:]]
        return self.adversary.search(design, known)

    def assess_kept(self, design: Array) -> list[Case]:
        """Return the kept cases that are in the set here, the latest first, each with its best recourse."""
        assessed = (self.adversary.assess(design, case.at(design), case.recourse) for case in reversed(self.kept))
        return [case for case in assessed if case is not None]

    def as_kept(self, design: Array, case: Case) -> KeptCase:
        """Return the case as one that keeps its place in the set. Without recourse, only its own row is imposed."""
        constraint = self.constraint
        rows = np.arange(constraint.requirements.size) if constraint.recourse.size else np.array([case.row])
        motion = self._motions.keeping_its_place(design, case) if constraint.set_moves else None
        return KeptCase(constraint, case.values, case.recourse, rows, self._function_of(rows), motion)

    def as_pinned(self, design: Array, case: Case) -> KeptCase:
        """Return the case as one that stays where it is, but for the walls that it touches."""
        return replace(self.as_kept(design, case), motion=self._motions.pushed_by_its_walls(design, case))

    def as_followed(self, design: Array, case: Case) -> KeptCase | None:
        """Return the case as one that follows its local maximum, or None if that cannot be followed."""
        if self.constraint.recourse.size:  # The worst case is then a saddle point.
            return None
        motion = self._motions.following(design, case)
        return None if motion is None else replace(self.as_kept(design, case), motion=motion)

    def _function_of(self, rows: Array) -> ca.Function:
        """Return the function of these requirements alone, so that one row of a thousand costs a master only that."""
        key = tuple(rows.tolist())
        if key not in self._functions:
            design, case, recourse, _, requirements = self._written
            self._functions[key] = ca.Function("rows", [design, case, recourse], [requirements[list(key), 0]])
        return self._functions[key]


def _adversary(constraint: RobustConstraint) -> Adversary:
    if constraint.recourse.size:
        from sensbilevel.robust.recourse.adversary import RecourseAdversary

        return RecourseAdversary(constraint)
    from sensbilevel.robust.rows.adversary import RowAdversary

    return RowAdversary(constraint)
