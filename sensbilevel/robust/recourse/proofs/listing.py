"""A proof for a set of few cases: a recourse for each of them."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sensbilevel.numerics.arrays import Array
from sensbilevel.robust.cases import Case
from sensbilevel.robust.recourse.elastic import LinearElastic
from sensbilevel.robust.recourse.inquiry import Inquiry
from sensbilevel.robust.requirements import LEAST_SIZE
from sensbilevel.runtime import clock

LOWEST_LEVEL = -1e-3  # A proof needs no more room than this, and a solve that stops here takes fewer steps.


class Outcome(NamedTuple):
    """What an attempt at a proof has shown. It ends at a case that fails, at an obstacle, or in success."""

    failing: Case | None = None
    obstacle: str = ""
    wants_more_work: bool = False

    @property
    def is_proof(self) -> bool:
        """Whether every case has a recourse."""
        return self.failing is None and not self.obstacle


def by_listing(inquiry: Inquiry, cases: Array, tolerance: float) -> Outcome:
    """Find a recourse that meets the requirements in each case, and stop at the first case that has none."""
    rows = inquiry.rows
    operator = inquiry.operator_with(inquiry.operator.gives._replace(lowest=LOWEST_LEVEL))
    recourse = rows.start
    slopes = _constant_slopes(inquiry)
    for case in cases:
        clock.check()
        if isinstance(operator.holding, LinearElastic):
            quick = operator.holding.solve_quickly(case, operator.bounds_with_integers_of(recourse))
        else:
            quick = operator.local(case, recourse).recourse
        recourse = recourse if quick is None else quick
        values = rows.values(inquiry.design, case, recourse)
        least_sizes = np.clip(slopes @ np.abs(recourse), LEAST_SIZE, 1.0)
        if (np.where(rows.is_equality, np.abs(values), values) <= tolerance * least_sizes).all():
            continue
        if inquiry.requirements.case(inquiry.design, case, recourse).excess > tolerance:
            judged = inquiry.confirmed(inquiry.judged(case, inquiry.respond(case, recourse)), tolerance)
            if judged.excess > tolerance:
                return Outcome(judged)
            recourse = judged.recourse
    return Outcome()


def _constant_slopes(inquiry: Inquiry) -> Any:
    """Return the magnitudes of the slopes in the continuous recourse, or zeros unless they are the same in every case.

    Their terms are a part of each row's size, which spares most cases the full verdict.
    """
    rows = inquiry.rows
    slopes = abs(rows.in_recourse(inquiry.design, inquiry.centre, rows.start))
    is_constant = rows.is_linear and not rows.matrix_moves
    return sp.csr_matrix(slopes @ sp.diags(1.0 * ~rows.integer) if is_constant else slopes.shape)
