"""The search for worst cases at one design, which the proofs also use to solve and to judge their cases."""

import itertools
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import FEASIBLE, TOLERANCE, X_RADIUS
from sensbilevel.robust.cases import Case
from sensbilevel.robust.recourse.ascent import Ascent, Peak
from sensbilevel.robust.recourse.elastic import UNHELD, Gives, Response
from sensbilevel.robust.recourse.operator import Operator, lowest
from sensbilevel.robust.recourse.rows import RecourseRows
from sensbilevel.robust.recourse.steps import ProximalSteps
from sensbilevel.robust.recourse.units import Units, find_units
from sensbilevel.robust.requirements import Requirements
from sensbilevel.robust.sets import Region

TYPICAL_CASES = 8  # The units are taken from about so many samples.
DOUBTFUL_LEVEL = 1e-3  # Below this level, whether a case fails may depend on how the rows share the violation.
MOST_HOLDING_ROUNDS = 200  # Each round finds at least one row that can have no room.
GLOBAL_NODES = 200  # A spatial branch and bound gets so many nodes to find a recourse that local solves have missed.
REMEMBERED = 6  # Samples are tried with so many of the latest assignments of the integers.
APART = 0.15  # In the set's units. Two samples that are closer in every entry probably lie on one peak.


class Inquiry:
    """The work on one design within one call of the adversary. Its solvers stay warm from case to case.

    Attributes:
        units: Those of the recourse and of the rows.
    """

    def __init__(
        self,
        rows: RecourseRows,
        requirements: Requirements,
        steps: ProximalSteps,
        region: Region,
        design: Array,
        member: Array,
    ) -> None:
        """`member` is any case in the set."""
        self.rows = rows
        self.requirements = requirements
        self.region = region
        self.design = design
        self._steps = steps
        self._typical = region.samples(TYPICAL_CASES)
        if not len(self._typical):
            self._typical = member[None]
        self.units = find_units(rows, design, self._typical[:TYPICAL_CASES], self.rows.start, region.units)

    def operator_with(self, gives: Gives) -> Operator:
        """Return a new operator, whose rows give in this way."""
        return Operator(self.rows, self.design, self.units, gives)

    @cached_property
    def operator(self) -> Operator:
        """The operator whose level tells best how near a case is to failing.

        A row that can have no room would keep the level at zero in every case that holds. So it holds the equalities,
        the rows that integers switch, and those with no room in a central case, such as the limit of a closed site.
        """
        rows = self.rows
        integer = self.region.integer
        is_switched = rows.depend_on(integer, rows.integer) & ~rows.depend_on(~integer, np.zeros_like(rows.integer))
        is_held = rows.is_equality | is_switched
        if is_held.all():
            is_held = rows.is_equality
        for _ in range(MOST_HOLDING_ROUNDS):
            operator = self.operator_with(Gives(1.0 * ~is_held))
            response = operator.local(self.centre, self.rows.start)
            has_no_room = ~is_held & (response.multipliers * self.units.rows > FEASIBLE)
            if abs(response.level) > FEASIBLE or not has_no_room.any() or (is_held | has_no_room).all():
                break
            is_held = is_held | has_no_room
        return operator

    @cached_property
    def centre(self) -> Array:
        """A member of the set that is far from its boundary, as a rule."""
        central = self.region.nearest(self._typical.mean(axis=0))
        return self._typical[0] if central is None else central

    def respond(self, case: Array, guess: Array | None = None) -> Response:
        """Return the operator's best response."""
        return self.operator.best(case, self.operator.local(case, self.rows.start if guess is None else guess))

    def judged(self, case: Array, response: Response, keeps_integers: bool = False) -> Case:
        """Return the case with this recourse or, if it narrowly fails, with one that shares the violation better."""
        judged = self.requirements.case(self.design, case, response.recourse)
        if judged.excess <= TOLERANCE or response.own_level > DOUBTFUL_LEVEL:
            return judged
        _, sizes = self.requirements.evaluate(self.design, case, response.recourse)
        operator = Operator(self.rows, self.design, Units(self.units.recourse, sizes), Gives(np.ones(len(sizes))))
        shared = operator.local(case, response.recourse)
        if self.rows.is_linear and not keeps_integers:
            shared = operator.best(case, shared)
        other = self.requirements.case(self.design, case, shared.recourse)
        return other if other.excess < judged.excess else judged

    def confirmed(self, case: Case, tolerance: float) -> Case:
        """Return the case as it is, unless it fails and a global solve of a nonlinear recourse does better."""
        rows = self.rows
        is_exact = rows.is_linear or (rows.is_convex_at(self.design, case.values) and not rows.integer.any())
        if case.excess <= tolerance or is_exact:
            return case
        known = self.operator.local(case.values, case.recourse)
        best = self.operator.globally(case.values, known, GLOBAL_NODES)
        return min(case, self.judged(case.values, best), key=lambda one: one.excess)

    def responses(self, cases: Iterable[Array], operator: Operator) -> list[Peak]:
        """Return a quick response to each case, from the last one. Other integers are sought only after a failure."""
        has_integers = self.rows.integer.any()
        latest = [self.rows.start]
        peaks = []
        for index, case in enumerate(cases):
            response = lowest(operator.local(case, recourse) for recourse in latest)
            if has_integers and (response.level > FEASIBLE or not index):
                best = operator.best(case, response)
                if best is not response:
                    latest = [best.recourse, *latest][:REMEMBERED]
                response = best
            elif not has_integers:
                latest = [response.recourse if response.level < UNHELD else self.rows.start]
            peaks.append(Peak(case, response))
        return peaks

    def promising(self, peaks: Sequence[Peak], count: int) -> list[Peak]:
        """Return so many of the highest: first those that different rows limit, and then those that lie apart."""
        ranked = sorted(peaks, key=lambda peak: -peak.response.level)
        chosen = self.differently_limited(ranked)[: (count + 1) // 2]
        for peak in ranked:
            if len(chosen) < count and not any(self._are_near(peak.case, other.case, APART) for other in chosen):
                chosen.append(peak)
        return chosen

    def differently_limited(self, peaks: Iterable[Peak]) -> list[Peak]:
        """Return the first of the peaks for each set of limiting rows."""
        by_rows: dict[bytes, Peak] = {}
        for peak in peaks:
            by_rows.setdefault(self.limiting_rows(peak.response).tobytes(), peak)
        return list(by_rows.values())

    def limiting_rows(self, response: Response) -> Array:
        """Mark the rows that have a multiplier."""
        return np.asarray(np.abs(response.multipliers) * self.units.rows > FEASIBLE)

    def climbed(self, starts: Iterable[Peak], operator: Operator, neighbours: int) -> list[Case]:
        """Return the judged end of a climb from each start."""
        ascent = Ascent(operator, self.region, self._steps, neighbours)
        peaks = [ascent.climb(start) for start in starts]
        if operator is not self.operator:  # It leaves no room in the rows that it holds, where there may be plenty.
            peaks = [Peak(case, self.respond(case, response.recourse)) for case, response in peaks]
        return [self.judged(*peak) for peak in peaks]

    def ranked(self, *groups: Iterable[Case]) -> list[Case]:
        """Return these cases without repeats, the worst first."""
        kept: list[Case] = []
        for case in sorted(itertools.chain(*groups), key=lambda case: -case.excess):
            if not any(self._are_near(case.values, other.values, X_RADIUS) for other in kept):
                kept.append(case)
        return kept

    def _are_near(self, case: Array, other: Array, radius: float) -> bool:
        region = self.region
        return bool((np.abs(case - other) <= np.where(region.integer, 0.0, radius * region.units)).all())
