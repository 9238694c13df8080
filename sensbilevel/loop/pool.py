"""The points and bounds of one solve, as the stages see them: they can read both, and change neither."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from sensbilevel.analysis.structure import Structure
from sensbilevel.loop.attitudes import Valuation
from sensbilevel.loop.bounds import NO_BOUND, Bound, Bounds
from sensbilevel.loop.points import Candidate, Start
from sensbilevel.loop.settings import USUAL_GAP, Settings
from sensbilevel.loop.verifier import Memo, Scrutiny, Verifier
from sensbilevel.numerics.arrays import Array, max_norm, rounded
from sensbilevel.numerics.tolerances import DISTINCT, IMPROVEMENT, X_RADIUS, Y_RADIUS

LEAST_SLACK = 10  # Tolerances of verification, by which a verified point can be below a true bound.


@dataclass
class Contents:
    """What a pool holds. Only the keeper writes to it.

    Attributes:
        candidates: every point that was judged.
        ranked: those that a start or a search ended at, best first.
        running_bound: that of a run which is still going on.
        infimum: a value that the objective tends to along verified points, and does not take.
        fineness: the factor, at most 1, on each tolerance that tells two values of the objective apart.
        obstacle: what keeps the gap open; see the finding `Obstacle`.
        was_hurried: whether a nested solve has run out of its share of the time.
        methods: the methods and engines that have run, in nested solves too, in the order in which they began.
    """

    candidates: list[Candidate] = field(default_factory=list)
    ranked: tuple[Candidate, ...] = ()
    starts: list[Start] = field(default_factory=list)
    bounds: Bounds = field(default_factory=Bounds)
    running_bound: Bound = NO_BOUND
    infimum: float = math.inf
    fineness: float = 1.0
    obstacle: str | None = None
    was_hurried: bool = False
    methods: list[str] = field(default_factory=list)


class Pool:
    """A view of the contents, with what a stage needs to know of its problem.

    The leader's objective is always a minimum here, and lacks its constant. A *value* and the *cutoff* are in scaled
    units. The `objective`, the bounds and the gap are in the user's.

    Attributes:
        start: the given one, in the user's units.
        space, scaled: the problem's workspace, and the problem in its units.
        memo, verifier: caches of expensive results, which stages do fill.
    """

    def __init__(
        self,
        structure: Structure,
        settings: Settings,
        start: tuple[Array, Array],
        contents: Contents | None = None,
        scrutinies: Sequence[Scrutiny] = (),
    ) -> None:
        self.structure = structure
        self.settings = settings
        self.start = start
        self.problem = structure.problem
        self.space = structure.workspace
        self.scaled = self.space.scaled
        self.memo = Memo()
        self.verifier = Verifier(structure, settings, self.memo, scrutinies)
        self._contents = contents or Contents()
        self._sized_objective = (math.inf, 0.0)  # The last objective whose size was taken, and that size.

    # Points

    def value(self, x: Array, y: Array) -> float:
        """Return the leader's objective in scaled units, at a point in the user's."""
        units = self.scaled.units
        return self.scaled.leader_values(x / units.x, y / units.y)[0]

    def whole(self, x: Array) -> Array:
        """Return the nearest x within the bounds whose integers are whole."""
        return np.clip(rounded(x, self.problem.x_integer), *self.problem.x_bounds)

    def evaluate(self, x: Array, y: Array) -> Valuation:
        """Return what x is worth, with the reply that the leader counts on. The follower's solve starts from y."""
        return self.settings.attitude.evaluate(self.problem, x, y)

    @property
    def starts(self) -> Sequence[Start]:
        """The finished starts."""
        return self._contents.starts

    @property
    def ranked(self) -> Sequence[Candidate]:
        """The points that a start or a search ended at, best first. They need not be verified."""
        return self._contents.ranked

    @property
    def incumbent(self) -> Candidate | None:
        """The first of the ranked points, or None."""
        ranked = self._contents.ranked
        return ranked[0] if ranked else None

    @property
    def best(self) -> Candidate:
        """The first of the ranked points, for a caller that knows that there is one."""
        return self._contents.ranked[0]

    @property
    def has_verified_point(self) -> bool:
        """Whether the best point is bilevel-feasible."""
        ranked = self._contents.ranked
        return bool(ranked) and ranked[0].certificate.feasible

    def cutoff(self, margin: float = IMPROVEMENT) -> float:
        """Return the value that a new point must stay below to be better by this margin; inf without a point."""
        if not self.has_verified_point:
            return math.inf
        return self.best.value - margin * self._contents.fineness

    def known(self, x: Array, y: Array) -> Candidate | None:
        """Return the successful candidate that is at this point, to the accuracy of the solve; or None."""
        units = self.scaled.units
        value = self.value(x, y)
        tolerance = (IMPROVEMENT if self.settings.polish else DISTINCT) * self._contents.fineness
        for candidate in self._contents.candidates:
            if (
                candidate.status.success
                and abs(candidate.value - value) <= tolerance
                and max_norm((candidate.x - x) / units.x) <= X_RADIUS
                and max_norm(((candidate.y - y) / units.y)[self.structure.compared_entries]) <= Y_RADIUS
            ):
                return candidate
        return None

    def last_start_at(self, candidate: Candidate) -> Start:
        """Return the last start that led to this point, or else the last of all."""
        for start in reversed(self.starts):
            if start.candidate is candidate:
                return start
        return self.starts[-1]

    @property
    def starts_cover_box(self) -> bool:
        """Whether there were as many starts as the box has corners, so that their agreement is evidence."""
        return len(self.starts) >= 2 ** (self.problem.n + self.problem.m)

    # The objective, the bound and the gap

    @property
    def objective(self) -> float:
        """The leader's objective at the best verified point, or inf."""
        return self.cutoff(0) * self.scaled.units.F

    @property
    def objective_scale(self) -> float:
        """The size that the gap is relative to: that of the objective, but at least the lesser of 1 and its unit."""
        least = min(1.0, self.scaled.units.F)
        objective = self.objective
        if objective == math.inf:
            return least
        if objective != self._sized_objective[0]:
            self._sized_objective = objective, self.structure.statement.leader_size(objective)
        return max(least, self._sized_objective[1])

    @property
    def absolute_gap(self) -> float:
        """The distance from the bound at which the best point counts as proved."""
        return self.settings.gap * self.objective_scale

    @property
    def refutation_margin(self) -> float:
        """How far below a true bound a verified point may be, owing to the tolerance of its verification.

        It is the usual gap, or a smaller one if that was asked for, but at least ten tolerances.
        """
        relative = max(min(self.settings.gap, USUAL_GAP), LEAST_SLACK * self.verifier.tolerance)
        return relative * self.objective_scale

    def refutes(self, bound: float) -> bool:
        """Return whether the best point is below this bound by more than the margin."""
        return bound > self.objective + self.refutation_margin

    @property
    def strongest_bound(self) -> Bound:
        """The bound that `bound` and `gap_is_closed` rest on."""
        return self._contents.bounds.strongest(enough=self.objective - self.absolute_gap)

    @property
    def bound(self) -> float:
        """The lower bound on `objective`. It is inf if no point is feasible."""
        return min(self.objective, self.infimum, self.strongest_bound.value)

    @property
    def running_bound(self) -> float:
        """The bound of a run that is still going on, or minus infinity. It is not yet part of `bound`."""
        return self._contents.running_bound.value

    @property
    def refuted_bounds(self) -> Sequence[Bound]:
        """The bounds that a verified point has refuted. Each is a fault of the solver."""
        return self._contents.bounds.refuted

    @property
    def infimum(self) -> float:
        """A value that the objective tends to along verified points and does not take, or inf."""
        return self._contents.infimum

    @property
    def is_at_an_infimum(self) -> bool:
        """Whether the best point is within the gap of the infimum."""
        return self.infimum < self.objective <= self.infimum + self.absolute_gap

    @property
    def gap_is_closed(self) -> bool:
        """Whether the best point is within the gap of the bound, or no point is feasible."""
        bound = self.bound
        return bound == math.inf or self.objective - bound <= self.absolute_gap

    @property
    def is_proved(self) -> bool:
        """Whether the gap is closed, and the verification of the best point does not itself rest on a search.

        This is what a result calls `proved`.
        """
        if not self.has_verified_point:
            return self.gap_is_closed
        return self.gap_is_closed and not self.best.certificate._rests_on_a_search

    @property
    def is_solved(self) -> bool:
        """Whether the gap is closed and there is a point to report, so that no search can add anything."""
        return bool(self._contents.bounds) and bool(self.ranked) and self.gap_is_closed

    # What has been tried

    @property
    def obstacle(self) -> str | None:
        """What keeps the gap open, with the remedy. It is empty if that is unknown, and None if no proof was due."""
        return self._contents.obstacle

    @property
    def was_hurried(self) -> bool:
        """Whether a nested solve has run out of its share of the time."""
        return self._contents.was_hurried

    @property
    def methods(self) -> Sequence[str]:
        """The names of the methods and engines that have run."""
        return self._contents.methods
