"""Which proof is tried for which constraint, and with how much work."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from sensbilevel.robust.recourse.inquiry import Inquiry
from sensbilevel.robust.recourse.proofs.cover import Cover
from sensbilevel.robust.recourse.proofs.duality import by_duality
from sensbilevel.robust.recourse.proofs.enclosures import Enclosures
from sensbilevel.robust.recourse.proofs.listing import Outcome, by_listing
from sensbilevel.robust.recourse.proofs.vertices import VertexProof
from sensbilevel.robust.recourse.rows import RecourseRows

# Work is counted in solves of a small recourse.
LINEAR_WORK = 12_000  # A linear recourse gets so much for a proof that is not asked for. It takes a few seconds.
OTHER_WORK = 6000  # Any other gets so much, as does the cover.
ASKED = 100  # A proof that is asked for gets so many times more.
LAST_RESORT = 8  # Nothing leads a search to a rare combination of integers, so a list may be so many times longer.
SMALL_RECOURSE = 400  # With more variables and rows than this, a solve counts in proportion.
COVERED_ENTRIES = 5  # Beyond so many entries of the case a cover seldom ends, and linear rows hide no peak for it.
LARGEST_RULE = 2500  # The cover needs the entries of the case, times the variables and rows, to be at most this.


class Proofs:
    """The proofs for one robust constraint.

    A proof shows that in every case some recourse within its bounds violates no requirement by more than twice the
    tolerance times its size (see `Requirements`), in floating point. Three of them say a little less:

    * With the cover, the recourse may pass a bound by what changes a row, to first order, by as much again.
    * With vertices, the size is a row's largest at a vertex.
    * The MILP shows 2e-8, or at worst 2e-6, of a row's unit: how far the continuous variables can move that row.
    """

    def __init__(self, rows: RecourseRows, share: float) -> None:
        self._rows = rows
        self._share = share

    def attempt(self, inquiry: Inquiry, tolerance: float, prove: bool) -> Outcome:
        """Return the outcome of the first proof that succeeds or finds a failing case, or else an obstacle."""
        hindered = []
        for outcome in self._outcomes(inquiry, tolerance, self._share * (ASKED if prove else 1)):
            if not outcome.obstacle:
                return outcome
            hindered.append(outcome)
        out_of_work = [outcome.obstacle for outcome in hindered if outcome.wants_more_work]
        if not out_of_work:
            return hindered[-1]
        remedy = "Try fewer variables in its set, or tighter bounds" if prove else "A solve with prove=True allows more"
        return Outcome(obstacle=f"{out_of_work[-1]}. {remedy}")

    def _outcomes(self, inquiry: Inquiry, tolerance: float, multiple: float) -> Iterator[Outcome]:
        rows = self._rows
        region = inquiry.region
        size = rows.count + len(rows.integer)
        work = multiple * (LINEAR_WORK if rows.is_linear else OTHER_WORK)
        solves = int(work * SMALL_RECOURSE / max(size, SMALL_RECOURSE))
        if not np.isfinite(region.box).all():
            yield Outcome(obstacle="nothing confines its set. Give its variables bounds")
            return
        cases = region.whole_points(solves)
        if cases is not None:
            yield by_listing(inquiry, cases, tolerance)
        if region.polyhedron is not None and not region.integer.all():
            yield VertexProof(inquiry, tolerance, solves).run()
        if region.is_polyhedral and rows.is_jointly_linear and not rows.integer.any():
            yield by_duality(inquiry, tolerance, solves)
        if self._enclosures is None:
            yield Outcome(obstacle="interval arithmetic cannot follow its tables, calls or large matrices")
        elif size * len(region.integer) > LARGEST_RULE:
            yield Outcome(obstacle="it has too many variables to cover its set with boxes")
        else:
            share = min(COVERED_ENTRIES / len(region.integer), 1.0) ** 3 if rows.is_jointly_linear else 1.0
            yield Cover(inquiry, self._enclosures, tolerance, share * multiple * OTHER_WORK).run()
        cases = region.whole_points(LAST_RESORT * solves)
        if cases is not None:
            yield by_listing(inquiry, cases, tolerance)

    @property
    def has_intervals(self) -> bool:
        """Whether interval arithmetic can follow the rows, which is what finds their narrow peaks."""
        return self._enclosures is not None

    @cached_property
    def _enclosures(self) -> Enclosures | None:
        return Enclosures.of(self._rows)
