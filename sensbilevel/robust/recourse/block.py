"""The adversary of an operator, within one block: it seeks the case in which the best recourse is worst."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from sensbilevel.model.for_all.constraint import RobustConstraint
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import FEASIBLE, TOLERANCE
from sensbilevel.robust.cases import Case, Verdict
from sensbilevel.robust.recourse.alternation import Alternation
from sensbilevel.robust.recourse.ascent import Peak
from sensbilevel.robust.recourse.chords import gaps_on_chords
from sensbilevel.robust.recourse.elastic import Gives
from sensbilevel.robust.recourse.inquiry import Inquiry
from sensbilevel.robust.recourse.operator import Operator
from sensbilevel.robust.recourse.proofs.choice import Proofs
from sensbilevel.robust.recourse.rows import RecourseRows
from sensbilevel.robust.recourse.steps import ProximalSteps
from sensbilevel.robust.recourse.weighted import peaks_of_weighted_rows
from sensbilevel.robust.requirements import Requirements
from sensbilevel.robust.sets import CaseSet


class Effort(NamedTuple):
    """How much a search tries.

    Attributes:
        samples, climbs: It climbs from the best few of its samples.
        neighbours: It tries so many for each change of the integers.
        directions: Those of an `Alternation`, where that suits.
    """

    samples: int
    climbs: int
    neighbours: int
    directions: int = 0


QUICK = Effort(samples=16, climbs=3, neighbours=30, directions=48)  # This runs in every round of a solve.
BEFORE_A_PROOF = QUICK._replace(directions=400)  # A search finds a failing case far sooner than a proof does.
THOROUGH = Effort(samples=256, climbs=12, neighbours=200, directions=2000)  # The evidence without a proof.
FOCUSED = Effort(samples=24, climbs=2, neighbours=60)  # This is spent on each of the rows that are searched alone.
KNOWN_CLIMBS = 4  # A quick search climbs from so many of the known cases.
MOST_FAILURES = 12  # An alternation adds up to so many failing cases.
WEIGHTED_SUMS = 3  # So many sums of limiting rows are searched globally. Each may take a second or two.
FOCUSED_ROWS = 12  # So many rows are searched alone, since the nearest to failing hides the others' peaks.
LOWEST_MARGIN = -1e6  # In the unit of the finest row. It stops a recourse that could leave any room.


class BlockAdversary:
    """The `Adversary` for one block of a robust constraint with recourse. Its proofs get this `share` of the work."""

    def __init__(self, constraint: RobustConstraint, share: float = 1.0) -> None:
        self._rows = RecourseRows(constraint)
        self._requirements = Requirements(constraint)
        self._set = CaseSet(constraint)
        self._steps = ProximalSteps(self._set.description)
        self._proofs = Proofs(self._rows, share)

    def assess(self, design: Array, values: Array, recourse: Array | None = None) -> Case | None:
        """Return this case with its best recourse, or None if it is not in the set. `recourse` is a guess."""
        inquiry = self._inquiry(design, values) if self._set.at(design).contains(values) else None
        return None if inquiry is None else inquiry.judged(values, inquiry.respond(values, recourse))

    def margin(self, design: Array, case: Case) -> Case:
        """Return the case with the recourse that leaves the most room in its tightest inequality, in the user's units.

        The equalities are held. The case stays as it is if they cannot be, or if there is no inequality.
        """
        case = self._requirements.case(design, case.values, case.recourse)
        is_equality = self._rows.is_equality
        inquiry = self._inquiry(design, case.values)
        if inquiry is None or is_equality.all():
            return case
        units = inquiry.units.rows
        gives = np.where(is_equality, 0.0, units[~is_equality].min() / units)
        operator = inquiry.operator_with(Gives(gives, lowest=LOWEST_MARGIN))
        response = operator.best(case.values, operator.local(case.values, case.recourse))
        found = self._requirements.case(design, case.values, response.recourse)
        holds_equalities = self._least_room(design, found) > -math.inf
        is_as_good = found.excess <= TOLERANCE or case.excess > TOLERANCE
        has_more_room = self._least_room(design, found) >= self._least_room(design, case)
        return found if holds_equalities and is_as_good and has_more_room else case

    def search(self, design: Array, known: Sequence[Case]) -> list[Case]:
        """Return locally worst cases, the worst first, from a quick search that also starts from the known ones."""
        inquiry = self._inquiry(design)
        if inquiry is None:
            return []
        operator = inquiry.operator
        starts = []
        for case in known:
            member = inquiry.region.nearest(case.values)
            if member is not None:
                starts.append(Peak(member, operator.local(member, case.recourse)))
        from_known = inquiry.climbed(inquiry.promising(starts, KNOWN_CLIMBS), operator, QUICK.neighbours)
        return inquiry.ranked(from_known, _from_samples(inquiry, operator, QUICK, starts))

    def judge(self, design: Array, tolerance: float, prove: bool) -> Verdict:
        """Search, try for a proof, and search much more if there is none. `Proofs` says what a proof shows."""
        inquiry = self._inquiry(design)
        if inquiry is None:
            if self._set.at(design).is_empty:
                return Verdict([], is_proof=True)
            return Verdict([], False, "no case was found in its set, nor was that shown to be empty", is_decided=False)
        cases = _confirmed(inquiry, _from_samples(inquiry, inquiry.operator, BEFORE_A_PROOF), tolerance)
        if cases[0].excess > tolerance:
            return Verdict(cases, is_proof=False)

        failing, obstacle, _ = self._proofs.attempt(inquiry, tolerance, prove)
        if failing is not None:
            start = Peak(failing.values, inquiry.operator.local(failing.values, failing.recourse))
            climbed = _confirmed(inquiry, inquiry.climbed([start], inquiry.operator, THOROUGH.neighbours), tolerance)
            return Verdict(inquiry.ranked(cases, climbed, [failing]), is_proof=False)
        if not obstacle:
            return Verdict(cases, is_proof=True)

        for found in self._thorough_searches(inquiry):
            cases = inquiry.ranked(cases, _confirmed(inquiry, found, tolerance))
            if cases[0].excess > tolerance:
                return Verdict(cases, is_proof=False)
        return Verdict(cases, False, obstacle)

    def _thorough_searches(self, inquiry: Inquiry) -> Iterator[list[Case]]:
        """Yield what each search finds. The last ones look at the room in the states' bounds, or in one row."""
        rows = self._rows
        cases = _from_samples(inquiry, inquiry.operator, THOROUGH)
        yield cases
        yield from _from_weighted_rows(inquiry, inquiry.operator, cases, WEIGHTED_SUMS)
        if rows.integer.any() and not inquiry.region.integer.all():
            yield inquiry.ranked(inquiry.climbed(gaps_on_chords(inquiry), inquiry.operator, THOROUGH.neighbours))
        if len(rows.states) and not rows.is_linear:
            yield _from_samples(inquiry, inquiry.operator_with(Gives(np.zeros(rows.count), states=1.0)), FOCUSED)
        giving = np.flatnonzero(inquiry.operator.gives.rows)
        if len(giving) > 1:
            for row in giving[np.unique(np.linspace(0, len(giving) - 1, FOCUSED_ROWS).astype(int))]:
                operator = inquiry.operator_with(Gives(1.0 * (np.arange(rows.count) == row)))
                cases = _from_samples(inquiry, operator, FOCUSED)
                yield cases
                if not (rows.is_jointly_linear or self._proofs.has_intervals):
                    yield from _from_weighted_rows(inquiry, operator, cases, 1)

    def _inquiry(self, design: Array, member: Array | None = None) -> Inquiry | None:
        """Return a new inquiry, or None if no member of the set is known or found."""
        region = self._set.at(design)
        if region.member is not None:
            member = region.member
        return None if member is None else Inquiry(self._rows, self._requirements, self._steps, region, design, member)

    def _least_room(self, design: Array, case: Case) -> float:
        """Return the least slack of the inequalities, or -inf if an equality is missed."""
        values, sizes = self._requirements.evaluate(design, case.values, case.recourse)
        is_equality = self._rows.is_equality
        if not (np.abs(values) <= TOLERANCE * sizes)[is_equality].all():
            return -math.inf
        return float(-values[~is_equality].max())


def _from_samples(inquiry: Inquiry, operator: Operator, effort: Effort, known: Sequence[Peak] = ()) -> list[Case]:
    """Return the ends of the climbs from the most promising samples and, if they are few, vertices."""
    region = inquiry.region
    cases = [inquiry.centre, *region.samples(effort.samples)]
    vertices = region.vertices(effort.samples)
    if vertices is not None:
        cases += list(vertices)
    peaks = inquiry.responses(cases, operator)
    failures = []
    if effort.directions and vertices is None and Alternation.suits(inquiry):
        peaks = Alternation(inquiry).peaks([*known, *peaks], effort.directions)
        failures = [inquiry.judged(*peak) for peak in peaks[:MOST_FAILURES] if peak.response.level > FEASIBLE]
    return inquiry.ranked(
        inquiry.climbed(inquiry.promising(peaks, effort.climbs), operator, effort.neighbours), failures
    )


def _from_weighted_rows(
    inquiry: Inquiry, operator: Operator, cases: Sequence[Case], count: int
) -> Iterator[list[Case]]:
    """Yield the ends of the climbs after a global search of the rows that limit this operator, in so many cases."""
    if inquiry.rows.iterates:
        return
    peaks = [Peak(case.values, operator.local(case.values, case.recourse)) for case in cases]
    for peak in inquiry.differently_limited(peaks)[:count]:
        starts = peaks_of_weighted_rows(inquiry, peak)
        yield inquiry.ranked(inquiry.climbed(starts, inquiry.operator, THOROUGH.neighbours))


def _confirmed(inquiry: Inquiry, cases: Sequence[Case], tolerance: float) -> list[Case]:
    """Confirm the ranked cases until one still fails. The others are then of no weight for the verdict."""
    confirmed = list(cases)
    for index, case in enumerate(cases):
        confirmed[index] = inquiry.confirmed(case, tolerance)
        if confirmed[index].excess > tolerance:
            break
    return inquiry.ranked(confirmed)
