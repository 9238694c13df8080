"""A proof for a set of few cases: a recourse for each of them."""

from typing import NamedTuple

from sensbilevel.numerics.arrays import Array
from sensbilevel.robust.cases import Case
from sensbilevel.robust.recourse.elastic import LinearElastic
from sensbilevel.robust.recourse.inquiry import Inquiry


class Outcome(NamedTuple):
    """What an attempt at a proof has shown. It ends at a case that fails, at an obstacle, or in success."""

    failing: Case | None = None
    obstacle: str = ""

    @property
    def is_proof(self) -> bool:
        """Whether every case has a recourse."""
        return self.failing is None and not self.obstacle


def by_listing(inquiry: Inquiry, cases: Array, tolerance: float) -> Outcome:
    """Find a recourse for each case that meets the requirements to the tolerance, and stop at the first that has none."""
    operator = inquiry.operator
    recourse = inquiry.rows.constraint.recourse.start
    for case in cases:
        if isinstance(operator.holding, LinearElastic):
            quick = operator.holding.solve_quickly(case, operator.bounds_with_integers_of(recourse))
        else:
            quick = operator.local(case, recourse).recourse
        recourse = recourse if quick is None else quick
        if inquiry.requirements.case(inquiry.design, case, recourse).excess > tolerance:
            judged = inquiry.judged(case, inquiry.respond(case, recourse))
            judged = inquiry.confirmed(judged, tolerance)
            if judged.excess > tolerance:
                return Outcome(judged)
            recourse = judged.recourse
    return Outcome()
