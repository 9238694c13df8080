"""One robust constraint during a solve: its adversary, and the cases that have been kept against it."""

import math
from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from sensbilevel.model.for_all.constraint import RobustConstraint
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.quadratic import nearest_power_of_two
from sensbilevel.numerics.tolerances import POLISHED_TOLERANCE, TOLERANCE
from sensbilevel.reformulations.cases import KeptCase
from sensbilevel.robust.cases import Adversary, Case
from sensbilevel.robust.motion import Motions
from sensbilevel.robust.requirements import Requirements

RECENT_CASES = 12  # A search starts from so many of the latest cases.
PINNED_WALLS = 4  # A failing region is followed away from so many walls.
FIRST_STEP = 1e-6  # The narrowest peaks are about this share of a case's size.
EDGE_STEPS = 40  # Half of them double the first step to unit size, and the others bisect.
EDGE_EXCESS = 100 * TOLERANCE  # The edge of a failing region must fail plainly, or a master would take it as met.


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
        # In these units a master's verification asks as much of a large row as that of the case does, and no more.
        _, sizes = self.requirements.evaluate(design, case.values, case.recourse)
        allowed = TOLERANCE * np.maximum(sizes[rows], 1.0)
        units = nearest_power_of_two(allowed / POLISHED_TOLERANCE / 2)  # The half leaves room for rounding up.
        motion = self._motions.keeping_its_place(design, case) if constraint.set_moves else None
        return KeptCase(
            constraint, case.values, case.recourse, rows, self._function_of(rows), units, motion, excess=case.excess
        )

    def as_pinned(self, design: Array, case: Case) -> list[KeptCase]:
        """Return cases that stay where they are, for a failing one: the last that still fail, away from moving walls.

        A design has to shut all of these out of its set, or else meet them.
        """
        steps = self._motions.inward_steps(design, case, PINNED_WALLS)
        edges = [self._last_failure(design, case, step) for step in steps]
        return [replace(self.as_kept(design, one), motion=None) for one in (case, *edges)]

    def _last_failure(self, design: Array, case: Case, step: Array) -> Case:
        """Double the step until the case no longer fails or has left the set, and then bisect."""
        failing = 0.0
        beyond = math.inf
        length = FIRST_STEP
        last = case
        for _ in range(EDGE_STEPS):
            moved = self.adversary.assess(design, case.values + length * step, last.recourse)
            if moved is not None and moved.excess > EDGE_EXCESS:
                failing = length
                last = moved
            else:
                beyond = length
            length = min(2 * length, (failing + beyond) / 2)
        return last

    def as_followed(self, design: Array, case: Case) -> KeptCase | None:
        """Return the case as one that follows its local maximum, or None if that cannot be followed."""
        if self.constraint.recourse.size:  # The worst case is then a saddle point.
            return None
        following = self._motions.following(design, case)
        return None if following is None else replace(self.as_kept(design, case), motion=None, following=following)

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
