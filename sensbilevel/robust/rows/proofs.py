"""Prove that one row holds over the whole set, or find where it fails. The cheapest means come first."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.robust.rows.branching import BranchAndBound, Budget
from sensbilevel.robust.rows.climbing import Climber
from sensbilevel.robust.rows.curvature import Curvature
from sensbilevel.robust.rows.enclosures import Enclosure
from sensbilevel.robust.rows.row import Finding, Peak, Row
from sensbilevel.robust.rows.spatial import by_scip

PROVED = 10  # A proof shows that the row is at most so many allowances, which is what SCIP can resolve.
MOST_VERTICES = 4096  # A convex row is evaluated at up to so many.
NO_INTERVALS = (
    "it holds dense data, a call, or a function that has no interval arithmetic. Write it with arithmetic, exp, log, "
    "sin, cos, abs and powers"
)
MAYBE_UNDEFINED = (
    "it may be undefined in some case. Keep the arguments of its roots, logarithms and divisors away from zero"
)


class Means(NamedTuple):
    """What the proof of one row may spend.

    Attributes:
        first, last: On intervals, before SCIP's turn and in all.
        nodes, largest_row: SCIP's nodes, and the most operations of a row that it is given.
    """

    first: Budget
    last: Budget
    nodes: int
    largest_row: float


class Prover:
    """The proofs of one row, for any design."""

    def __init__(self, row: Row) -> None:
        self.row = row
        self.curvature = Curvature(row)

    @cached_property
    def _enclosure(self) -> Enclosure | None:
        return Enclosure.of(self.row)

    def finding(
        self, climber: Climber, peaks: Sequence[Peak], allowance: Callable[[Peak], float], means: Means
    ) -> Finding:
        """Return the best bound that the means give, with these peaks and any higher ones that were met on the way."""

        def is_settled(found: Finding) -> bool:
            most = allowance(found.peaks[0]) if found.peaks else 0.0
            return found.bound <= PROVED * most or bool(found.peaks and found.peaks[0].value > most)

        if peaks and peaks[0].value == np.inf:
            return Finding(peaks)
        by_curvature = self._by_curvature(climber, peaks) if peaks else Finding(peaks)
        peaks = by_curvature.peaks
        is_exact = bool(peaks) and by_curvature.bound <= peaks[0].value + allowance(peaks[0])
        if is_exact and self.curvature.is_defined_everywhere:
            return by_curvature

        search = None
        is_defined = self.curvature.is_defined_everywhere
        found = Finding(peaks, by_curvature.bound if is_defined else np.inf, NO_INTERVALS)
        if self._enclosure is not None:
            search = BranchAndBound(self._enclosure, climber, peaks, allowance)
            found, is_defined = _branched(search, means.first, by_curvature.bound)
        if is_settled(found):
            return found
        form = self.row.scalar_form
        suits_scip = is_defined and form is not None and ca.n_nodes(form.row) <= means.largest_row
        if suits_scip and found.peaks and np.isfinite(found.peaks[0].value):
            found = by_scip(climber, list(found.peaks), PROVED * allowance(found.peaks[0]), means.nodes)
        if is_settled(found) or search is None or means.last == means.first:
            return found
        further, _ = _branched(search, means.last, by_curvature.bound)
        return further if is_settled(further) else found

    def _by_curvature(self, climber: Climber, peaks: Sequence[Peak]) -> Finding:
        """Return a bound on the row where it is defined, if it is concave, quadratic or convex."""
        region = climber.region
        design = climber.design
        if not region.integer.any() and self.curvature.is_concave(region, design):
            return Finding(peaks, self.curvature.tangent_bound(region, design, peaks[0]))
        furthest = self.curvature.maximiser_over_ellipsoid(region, design)
        if furthest is not None:
            bound = float(self.row.batched(design, furthest[None])[0, 0])
            peaks = climber.peaks(climber.start_near(furthest), peaks)
            return Finding(peaks, bound if np.isfinite(bound) else np.inf)
        vertices = region.vertices(MOST_VERTICES) if self.curvature.is_convex(region, design) else None
        if vertices is None or not len(vertices):
            return Finding(peaks)
        values = climber.values(vertices)
        peaks = climber.peaks(climber.start_near(vertices[values.argmax()]), peaks)
        return Finding(peaks, float(values.max()) if np.isfinite(values).all() else np.inf)


def _branched(search: BranchAndBound, budget: Budget, known_bound: float) -> tuple[Finding, bool]:
    """Return the finding after this budget, and whether the row is shown to be defined all over the set."""
    peaks, bound, is_defined = search.run(budget)
    if not is_defined:
        return Finding(peaks, obstacle=MAYBE_UNDEFINED), False
    obstacle = "its intervals had not closed within their budget"
    return Finding(peaks, min(bound, known_bound), obstacle, wants_more_work=True), True
