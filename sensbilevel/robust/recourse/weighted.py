"""A global search of the rows that limit a case, weighted by their multipliers and with the recourse held.

That sum is the Lagrangian of the elastic program, and equals the level in the case at hand. If the rows are convex in
the recourse and no term holds both it and the case, the sum is a lower bound on the level in every other case. It is a
requirement without recourse, for which there are MILPs, intervals and SCIP. What they find is only a start for a climb.
"""

from dataclasses import replace

import casadi as ca
import numpy as np

from sensbilevel.model.for_all.constraint import RobustConstraint, RowNames, Unknowns
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.tolerances import TOLERANCE
from sensbilevel.robust.recourse.ascent import Peak
from sensbilevel.robust.recourse.inquiry import Inquiry
from sensbilevel.robust.rows import RowAdversary
from sensbilevel.symbolic.evaluation import inline

MOST_STARTS = 3  # So many of the sum's highest peaks are returned.
NO_RECOURSE = Unknowns((), (), Limits(np.zeros(0), np.zeros(0)), np.zeros(0), np.zeros(0, bool))


def peaks_of_weighted_rows(inquiry: Inquiry, peak: Peak) -> list[Peak]:
    """Return the cases in which the rows that limit this one are positive and largest, each with a response."""
    response = peak.response
    is_limiting = inquiry.limiting_rows(response)
    if not is_limiting.any():
        return []
    constraint = _weighted(inquiry.rows.constraint, response.recourse, response.multipliers * is_limiting)
    cases = RowAdversary(constraint).judge(inquiry.design, TOLERANCE, prove=False).cases
    positive = [case.values for case in cases[:MOST_STARTS] if case.excess > 0]
    return [Peak(case, inquiry.operator.local(case, response.recourse)) for case in positive]


def _weighted(constraint: RobustConstraint, recourse: Array, weights: Array) -> RobustConstraint:
    """Return the constraint over the same set whose one requirement is that the weighted sum is at most zero."""
    symbol = constraint.symbol
    design, case, _, _, _ = constraint.written()
    set_rows, rows, _ = inline(constraint.function, design, case, symbol(ca.DM(recourse)))
    places = np.flatnonzero(weights)
    total = ca.dot(symbol(ca.DM(weights[places])), rows[places.tolist(), 0])
    inputs = [design, case, symbol.sym("recourse", 0), symbol.sym("parameters", 0)]
    return replace(
        constraint,
        recourse=NO_RECOURSE,
        requirements=RowNames(["the weighted sum"], 1),
        parametric=ca.Function("weighted", inputs, [set_rows, total, symbol.zeros(1)]),
        parameters=np.zeros(0),
    )
