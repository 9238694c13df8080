"""A proof by covering the set with boxes, in each of which one affine rule gives a recourse for every case.

A box that fails its check gets a new rule if the old one is to blame, and is otherwise halved. The boxes that are
furthest from a proof come first, so a narrow peak is found long before the work runs out.
"""

import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import EXACT, FEASIBLE
from sensbilevel.robust.cases import Case
from sensbilevel.robust.recourse.elastic import Response
from sensbilevel.robust.recourse.inquiry import Inquiry
from sensbilevel.robust.recourse.proofs.check import Boxes, Check, Finding
from sensbilevel.robust.recourse.proofs.enclosures import Enclosures
from sensbilevel.robust.recourse.proofs.listing import Outcome, by_listing
from sensbilevel.robust.recourse.proofs.rules import Model, best_rule
from sensbilevel.runtime import clock

BATCH = 128  # So many boxes are checked at once, which makes the overhead of each operation small.
MOST_FITS = 12  # Of these, so many get a new rule. The others wait, so that the work goes deep before it goes wide.
TO_BLAME = 0.05  # A rule is replaced if its linear model fails by more than this share of the remainder.
HOPELESS = 0.25  # In the row's unit. To make room for a larger remainder, a rule would leave its linear model.
THINNEST = 1e-3  # An entry is not halved while it is narrower than this share of another that has any blame.

# The work is counted in solves of a small recourse.
BATCH_WORK = 0.03  # For each batch and each operation of its enclosure.
BOX_WORK = 3e-5  # For each box, each operation, and each entry of the case or equality.
OWN_OPERATIONS = 100  # The check itself counts as so many operations.
WAITING_WORK = 2e-4  # For each batch and each box that waits.
FIT_WORK = 3.0  # For each rule,
FIT_ENTRY_WORK = 0.05  # and for each row of its LP.
BEST_WORK = 15.0  # For each choice of the integers of the recourse, or each round of other starts.

OUT_OF_WORK = "its set needs more boxes, each with a rule for the recourse"
UNRESOLVED = "a requirement has a pole or a jump in its set, or its equalities are singular there"


class Cover:
    """One attempt, within so much work. The set must lie in a closed box."""

    def __init__(self, inquiry: Inquiry, enclosures: Enclosures, tolerance: float, work: float) -> None:
        self._inquiry = inquiry
        self._tolerance = tolerance
        self._work_left = work
        self._check = Check(inquiry, enclosures, tolerance)
        self._operations = (enclosures.operations + OWN_OPERATIONS) * (2 if len(self._check.equalities) else 1)
        self._directions = len(inquiry.centre) + len(self._check.equalities)
        self._failing: Case | None = None
        self._is_resolved = True

    def run(self) -> Outcome:
        """Return the outcome for the whole set."""
        check = self._check
        lower, upper = self._inquiry.region.box
        start = self._inquiry.respond(self._inquiry.centre).recourse
        gains = np.zeros((1, len(start), len(lower)))
        multipliers = np.zeros((1, len(check.inequalities), len(check.set_rows)))
        allowed = check.allowed(self._inquiry.centre, start)
        waiting = Boxes(lower[None], upper[None], start[None], gains, multipliers, allowed[None], np.zeros(1))
        while len(waiting):
            clock.check()
            if self._work_left <= 0:
                return (
                    Outcome(obstacle=OUT_OF_WORK, wants_more_work=True)
                    if self._is_resolved
                    else Outcome(obstacle=UNRESOLVED)
                )
            self._work_left -= WAITING_WORK * len(waiting)
            order = np.argsort(-waiting.priority, kind="stable")
            left = self._settle(waiting.at(order[:BATCH]))
            if self._failing is not None:
                return Outcome(self._failing)
            waiting = waiting.at(order[BATCH:]).followed_by(left)
        return Outcome(obstacle="" if self._is_resolved else UNRESOLVED)

    def _settle(self, boxes: Boxes) -> Boxes:
        """Check the boxes, and return what is left to cover."""
        finding = self._checked(boxes)
        is_to_blame = ~(finding.linear <= TO_BLAME * finding.remainder).all(axis=1) | finding.is_adrift
        wants_rule = is_to_blame & ~finding.is_covered
        left = self._halves(boxes, finding, ~finding.is_covered & ~wants_rule)
        places = np.flatnonzero(wants_rule)
        boxes.priority = _priorities(finding)
        places = places[np.argsort(-boxes.priority[places], kind="stable")]
        left = left.followed_by(boxes.at(places[MOST_FITS:]))
        places = places[:MOST_FITS]
        if not len(places):
            return left

        refitted = boxes.at(places)
        for index, place in enumerate(places):
            self._fit(refitted, index, finding.remainder[place])
            if self._failing is not None or self._work_left <= 0:
                return boxes
        finding = self._checked(refitted)
        return left.followed_by(self._halves(refitted, finding, ~finding.is_covered))

    def _checked(self, boxes: Boxes) -> Finding:
        self._work_left -= self._operations * (BATCH_WORK + BOX_WORK * len(boxes) * self._directions)
        self._check.follow_equalities(boxes)
        return self._check(boxes)

    def _fit(self, boxes: Boxes, index: int, remainder: Array) -> None:
        """Give this box the operator's response at its centre, and the best rule around it. Note a failing case."""
        inquiry = self._inquiry
        centre = boxes.centres[index]
        response = inquiry.operator.local(centre, np.clip(boxes.recourse[index], *inquiry.rows.bounds))
        if inquiry.rows.integer.any() or (response.level > FEASIBLE and inquiry.region.contains(centre)):
            self._work_left -= BEST_WORK
            response = inquiry.operator.best(centre, response)
        if response.level > FEASIBLE:
            self._try_to_fail(centre, response)
        boxes.recourse[index] = response.recourse
        boxes.allowed[index] = self._check.allowed(centre, response.recourse)
        boxes.gains[index] = 0.0
        boxes.multipliers[index] = 0.0
        self._fit_gains(boxes, index, remainder)

    def _try_to_fail(self, centre: Array, response: Response) -> None:
        """Note the member nearest to this centre if it fails."""
        inquiry = self._inquiry
        self._work_left -= FIT_WORK
        case = inquiry.region.nearest(centre)
        if case is None:
            return
        if not np.array_equal(case, centre):
            response = inquiry.operator.local(case, response.recourse)
        if inquiry.judged(case, response, keeps_integers=True).excess > self._tolerance:
            self._work_left -= BEST_WORK
            self._failing = by_listing(inquiry, case[None], self._tolerance).failing

    def _fit_gains(self, boxes: Boxes, index: int, remainder: Array) -> None:
        check = self._check
        radii = boxes.radii[index]
        size = len(radii)
        (values,), (slopes,) = check.linearised(boxes.centres[[index]], boxes.recourse[[index]])
        self._work_left -= FIT_WORK + FIT_ENTRY_WORK * len(values) * (size + 1)
        if not np.isfinite(values.sum() + slopes.sum()):
            return
        recourse_units = self._inquiry.units.recourse[check.is_free]
        in_case = slopes[:, :size] * radii
        in_recourse = slopes[:, size:][:, check.is_free] * recourse_units
        units = check.units.copy()
        units[check.set_rows] = np.maximum(np.abs(in_case[check.set_rows]).sum(axis=1), np.abs(values[check.set_rows]))
        units[units == 0] = 1.0
        inequalities, equalities, set_rows = (
            Model(values[rows] / units[rows], in_case[rows] / units[rows, None], in_recourse[rows] / units[rows, None])
            for rows in (check.inequalities, check.equalities, check.set_rows)
        )
        is_set_equality = self._inquiry.rows.constraint.set_rows.is_equality
        rule = best_rule(inequalities, np.minimum(remainder, HOPELESS), equalities, set_rows, is_set_equality)
        if rule is not None:
            boxes.recourse[index, check.is_free] += rule.shift * recourse_units
            boxes.gains[index, check.is_free] = (
                rule.gains * recourse_units[:, None] / np.where(radii > 0, radii, np.inf)
            )
            boxes.multipliers[index] = rule.multipliers * units[check.inequalities, None] / units[check.set_rows]

    def _halves(self, boxes: Boxes, finding: Finding, is_halved: Array) -> Boxes:
        """Return the halves of the marked boxes, each cut across the entry that has the most blame."""
        region = self._inquiry.region
        widths = (boxes.upper - boxes.lower) / region.units
        is_point = widths.max(axis=1) <= EXACT
        self._is_resolved &= not (is_halved & is_point).any()
        is_halved = is_halved & ~is_point

        has_blame = ~(finding.blame <= 0) & (widths > EXACT)
        has_blame[~has_blame.any(axis=1)] = True
        widest = np.where(has_blame, widths, 0.0).max(axis=1, keepdims=True)
        is_measured = (finding.blame < np.inf).all(axis=1, keepdims=True) & finding.blame.any(axis=1, keepdims=True)
        scores = np.where(is_measured, finding.blame, widths)
        axes = np.where(has_blame & (widths > EXACT) & (widths >= THINNEST * widest), scores, -1.0).argmax(axis=1)

        parents = boxes.at(is_halved)
        parents.priority = _priorities(finding)[is_halved]
        axes = axes[is_halved]
        places = np.arange(len(parents))
        middles = parents.centres[places, axes]
        is_whole = region.integer[axes]
        below = parents.at(places)
        above = parents.at(places)
        below.upper[places, axes] = np.where(is_whole, np.floor(middles), middles)
        above.lower[places, axes] = np.where(is_whole, np.floor(middles) + 1, middles)
        for half in (below, above):
            half.recourse += np.einsum("bij,bj->bi", half.gains, half.centres - parents.centres)
        return below.followed_by(above)


def _priorities(finding: Finding) -> Array:
    """Return how far each box is from a proof."""
    excess = np.where(finding.linear == 0, 0.0, finding.linear + finding.remainder)
    return np.nan_to_num(np.maximum(excess.max(axis=1, initial=0.0), finding.unsolved), nan=np.inf)
