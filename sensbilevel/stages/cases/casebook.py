"""The cases that a solve has kept, and the search for more."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sensbilevel.analysis.structure import Structure
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import EXACT, FEASIBLE, TOLERANCE
from sensbilevel.reformulations.cases import KeptCase
from sensbilevel.robust.cases import Case
from sensbilevel.robust.exits import ExitFinder
from sensbilevel.robust.opponent import Opponent
from sensbilevel.robust.scrutiny import RobustScrutiny

SETTLED = FEASIBLE  # Rounds go on below the tolerance, to this excess, so that the objective owes nothing to it.
LAST_ROUNDS = 4  # They do so at most so many times.
SPARE_CASES = 20  # A round adds at most so many cases, and two for each entry of the design. Few more can bind.
BACKOFF = 2.0  # A case that the master fails to meet is tightened by this multiple of its violation.
ROOM = 1e-4  # A recourse with this share of each row to spare may let the design improve.
SAME_HEIGHT = 0.5  # A peak that keeps this share of its excess has not been brought down.
MOST_BACKOFF = 1e-3  # A larger excess than this is no inaccuracy of an engine.


class Found(NamedTuple):
    """A case that was found at this design."""

    opponent: Opponent
    design: Array
    case: Case


def worst_excess(found: Iterable[Found]) -> float:
    return max((one.case.excess for one in found), default=-math.inf)


class Settling:
    """Tells when a sequence of rounds has come close enough to feasibility for its point to be verified."""

    def __init__(self) -> None:
        self._rounds_within_tolerance = 0

    def is_over(self, found: Sequence[Found]) -> bool:
        """Count a round that has found these cases."""
        excess = worst_excess(found)
        self._rounds_within_tolerance += excess <= TOLERANCE / 2
        return excess <= SETTLED or (excess <= TOLERANCE / 2 and self._rounds_within_tolerance > LAST_ROUNDS)


class Casebook:
    """The kept cases of all robust constraints. The stages of one solve share it, and the scrutiny reads its cases."""

    def __init__(self, structure: Structure, scrutiny: RobustScrutiny) -> None:
        self._structure = structure
        self._scrutiny = scrutiny

    @cached_property
    def _exit_finder(self) -> ExitFinder:
        return ExitFinder(self._structure.statement)

    @property
    def cases(self) -> list[KeptCase]:
        """All kept cases, constraint by constraint."""
        return [case for opponent in self._scrutiny.opponents for case in opponent.kept]

    def inside(self, x: Array, y: Array) -> list[KeptCase]:
        """Return the cases that are in their sets at this point."""
        return [case for case in self.cases if is_inside(case, x, y)]

    def search(self, x: Array, y: Array) -> list[Found]:
        """Return the locally worst cases at this point, whether they fail or not."""
        opponents = self._scrutiny.opponents
        return self._located(x, y, {one: one.search(one.constraint.design(x, y)) for one in opponents})

    def objections(self, x: Array, y: Array) -> list[Found]:
        """Return the cases for which verification has refused this point."""
        return self._located(x, y, self._scrutiny.failures(x, y))

    @staticmethod
    def _located(x: Array, y: Array, cases: Mapping[Opponent, Sequence[Case]]) -> list[Found]:
        return [Found(one, one.constraint.design(x, y), case) for one, own in cases.items() for case in own]

    def keep(self, found: Iterable[Found]) -> bool:
        """Keep these cases, or the worst of them if they are many. Return whether any is new."""
        added = Counter[Opponent]()
        for one in sorted(found, key=lambda one: -one.case.excess):
            if added[one.opponent] < SPARE_CASES + 2 * len(one.design):
                added[one.opponent] += self._keep_one(one)
        return added.total() > 0

    def _keep_one(self, found: Found) -> bool:
        """Keep a case unless it is there already. If the master has only slid a case off it, pin it instead."""
        opponent, design, case = found
        slid_off = [one for one in opponent.kept if _has_slid_off(one, design, case)]
        if slid_off:
            opponent.kept[:] = [one for one in opponent.kept if one not in slid_off]
            for pinned in opponent.as_pinned(design, case):
                self._add(opponent, pinned, design)
            return True
        new = opponent.as_kept(design, case)
        if _place_among(opponent.kept, new, design) is not None:
            return False
        self._add(opponent, new, design)
        return True

    def tighten(self, found: Iterable[Found]) -> bool:
        """Ask for more room in kept cases that fail, as after an inaccurate solve. Return whether any does."""
        has_changed = False
        for opponent, design, case in found:
            place = _place_among(opponent.kept, opponent.as_kept(design, case), design)
            if place is not None and TOLERANCE / 2 < case.excess < MOST_BACKOFF:
                opponent.kept[place] = tightened(opponent, opponent.kept[place], design, BACKOFF * case.excess)
                has_changed = True
        return has_changed

    def _add(self, opponent: Opponent, case: KeptCase, design: Array) -> None:
        finder = self._exit_finder
        exits = finder.exits(case, design)
        opponent.kept.append(replace(case, exits=exits, has_defined_walls=finder.has_defined_walls(case)))

    def keep_first(self, found: Sequence[Found]) -> None:
        """Keep the cases that fail at the start and the worst of each row. A master with none is often unbounded."""
        seen = set()
        chosen = []
        for one in found:
            row = one.opponent, None if one.case.recourse.size else one.case.row  # With recourse, all rows are one.
            if row not in seen or one.case.excess > SETTLED:
                chosen.append(one)
            seen.add(row)
        self.keep(chosen)

    def keep_failures(self, found: Iterable[Found]) -> bool:
        """Keep those of the cases that fail. Return whether the master has changed."""
        return self.keep(one for one in found if one.case.excess > SETTLED)

    def keep_binding(self, found: Iterable[Found]) -> None:
        """Keep those of the cases that have nothing to spare."""
        self.keep(one for one in found if one.case.excess > -TOLERANCE)

    def tightened(self, cases: Sequence[KeptCase], x: Array, y: Array, share: float) -> list[KeptCase]:
        """Return the cases with this share of each row's size to spare."""
        opponents = {opponent.constraint: opponent for opponent in self._scrutiny.opponents}
        return [tightened(opponents[case.constraint], case, case.constraint.design(x, y), share) for case in cases]

    def find_other_valleys(self, x: Array, y: Array) -> bool:
        """Give each binding case a recourse with more room at this point, if it has one. Return whether any has."""
        has_changed = False
        for opponent in self._scrutiny.opponents:
            if not opponent.constraint.recourse.size:
                continue
            design = opponent.constraint.design(x, y)
            for place, kept in enumerate(opponent.kept):
                values = kept.at(design)
                if opponent.requirements.case(design, values, kept.recourse).excess > -TOLERANCE:
                    best = opponent.adversary.assess(design, values, kept.recourse)
                    if best is not None and best.excess < -ROOM:
                        opponent.kept[place] = replace(kept, recourse=best.recourse)
                        has_changed = True
        return has_changed

    def take_recourses(self, recourses: Sequence[Array]) -> None:
        """Note a master's recourse for each of the `cases`, as a start for the next master and for the searches."""
        remaining = iter(recourses)
        for opponent in self._scrutiny.opponents:
            opponent.kept[:] = [replace(case, recourse=next(remaining)) for case in opponent.kept]


def tightened(opponent: Opponent, case: KeptCase, design: Array, share: float) -> KeptCase:
    """Return the case with a further share of each row's size at this design to spare."""
    _, sizes = opponent.requirements.evaluate(design, case.at(design), case.recourse)
    return replace(case, backoff=case.backoff + share * sizes[case.rows])


def is_inside(case: KeptCase, x: Array, y: Array) -> bool:
    """Return whether the case is in its set at this point."""
    if case.exits is None:
        return True
    design = case.constraint.design(x, y)
    walls = case.constraint.walls(design, case.at(design)).full().ravel()
    return bool((walls[case.exits.walls] < case.exits.clearances / 2).all())


def _has_slid_off(kept: KeptCase, design: Array, case: Case) -> bool:
    """Return whether a master has met the kept case by sliding it off a peak, which is still there and as high."""
    if kept.motion is None or case.row not in kept.rows:
        return False
    if not case.excess > SAME_HEIGHT * kept.excess > TOLERANCE:
        return False
    slide = np.abs(kept.at(design) - kept.values)
    return bool((np.abs(case.values - kept.values) < slide / 2).any())


def _place_among(kept: Sequence[KeptCase], new: KeptCase, design: Array) -> int | None:
    """Return the place of the case that imposes the same as the new one at this design, or None."""
    for place, case in enumerate(kept):
        if case.function is new.function and np.allclose(case.at(design), new.values, rtol=EXACT, atol=0.0):
            return place
    return None
