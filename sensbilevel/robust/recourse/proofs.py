"""Which proof is tried for which constraint, and with how much work."""

import numpy as np

from sensbilevel.robust.recourse.inquiry import Inquiry
from sensbilevel.robust.recourse.listing import Outcome, by_listing
from sensbilevel.robust.recourse.rows import RecourseRows
from sensbilevel.robust.recourse.vertices import VertexProof

LINEAR_SOLVES = 12_000  # A proof that is not asked for may solve a small linear recourse so often.
NONLINEAR_SOLVES = 2000  # The same for a nonlinear recourse.
SMALL_RECOURSE = 400  # With more variables and rows than this, the solves are fewer in proportion.
ASKED = 100  # A proof that is asked for may take so many times the work.


class Proofs:
    """The proofs for one robust constraint."""

    def __init__(self, rows: RecourseRows) -> None:
        self._rows = rows

    def attempt(self, inquiry: Inquiry, tolerance: float, prove: bool) -> Outcome:
        """Return the outcome of the first proof that ends in success or at a failing case, or else the last obstacle."""
        rows = self._rows
        region = inquiry.region
        solves = LINEAR_SOLVES if rows.is_linear else NONLINEAR_SOLVES
        solves = solves * SMALL_RECOURSE // max(rows.count + len(rows.integer), SMALL_RECOURSE)
        solves *= ASKED if prove else 1
        cases = region.whole_points(solves)
        if cases is not None:
            return by_listing(inquiry, cases, tolerance)
        if region.polyhedron is not None and np.isfinite(region.box).all() and not region.integer.all():
            return VertexProof(inquiry, tolerance, solves).run()
        return Outcome(obstacle="its set is no polytope")
