"""A slice through a result along some of the leader's variables, and the follower's reply at a place in it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from sensbilevel.certify.feasibility import allowances
from sensbilevel.certify.statement import statement_of
from sensbilevel.driver.inspection import respond
from sensbilevel.follower.response import Response
from sensbilevel.model.for_all.idle import with_idle_follower
from sensbilevel.model.problem import Problem
from sensbilevel.model.several.forms import as_solved
from sensbilevel.numerics.arrays import Array, rounded
from sensbilevel.numerics.tolerances import TOLERANCE
from sensbilevel.report.answers.robustness import Screen
from sensbilevel.report.canvas import LEAST_SIZE, ROUNDED
from sensbilevel.results.result import Result

Place = tuple[float, ...]

_STAND_IN = 1e3  # A bound this many margins away only stands in for infinity.
_ON_EDGE = 1e-6  # A point that lies within this share of the range from its end is drawn there.
_NOISE = 1e-10  # A range below this share of the largest entry of y is rounding error.
_SOME_ROW = -1  # Stands for a constraint that fails, where it is not known which.
_FOR_ALL = -2  # Stands for any `for_all` that fails.


@dataclass(frozen=True)
class Sample:
    """The reply at one x.

    Attributes:
        status: that of the reply, or "undecided" if it is not known whether a `for_all` holds there.
        broken: the leader's bounds and inequalities that fail or, if none does, a `for_all` that does.
        imbalance: the values of the leader's equalities, exactly 0 where they hold.
        values: the leader's objective, then the slice's entries of y; NaN without a reply.
        slopes: those of `values` along each axis of the slice; NaN where they are unknown.
        piece: the follower's active set.
    """

    status: str
    broken: frozenset[int]
    imbalance: Array
    values: Array
    slopes: Array
    piece: tuple[tuple[int, ...], ...]

    @property
    def replied(self) -> bool:
        return self.status == "optimal"

    @property
    def allowed(self) -> bool:
        """Equalities are left aside: they hold on a line at most, and would shade everything."""
        return self.replied and not self.broken

    @property
    def feasible(self) -> bool:
        return self.allowed and not self.imbalance.any()

    def borders(self, other: "Sample") -> bool:
        """Whether the feasible set ends between the two. If they break different rows, a sliver of it may lie there."""
        return self.status != other.status or (self.broken != other.broken and self.broken.isdisjoint(other.broken))


def span(problem: Problem, result: Result, index: int) -> tuple[float, float]:
    """The range of x[index] to draw: its bounds, or where it has none, a margin around the optima."""
    lower, upper = (float(bound[index]) for bound in problem.x_bounds)
    seen = [one.x[index] for one in (result, *result.local_optima) if math.isfinite(one.x[index])]
    seen = seen or [float(np.clip(problem.x0[index], lower, upper))]
    least = min(seen)
    most = max(seen)
    margin = max(0.5 * (most - least), abs(least), abs(most), 1.0)
    far = _STAND_IN * margin
    return lower if least - lower < far else least - margin, upper if upper - most < far else most + margin


def moving(values: Array) -> Array:
    """The range of each column of `Sample.values`, row by row; 0 if it is constant but for rounding."""
    ranges = np.nan_to_num(np.fmax.reduce(values) - np.fmin.reduce(values))
    sizes = np.nan_to_num(np.fmax.reduce(np.abs(values)))
    floors = np.maximum(ROUNDED * sizes, _NOISE * max(sizes[1:].max(initial=0.0), LEAST_SIZE))
    floors[0] = _NOISE * max(sizes[0], LEAST_SIZE)  # An objective may have a large constant, and has its own unit.
    return np.where(ranges > floors, ranges, 0.0)


class Slice:
    """The leader's variables `indices` vary between `ends`, and the others keep their values in the result.

    Attributes:
        entries: those of y that a sample keeps.
        whole: for each axis, whether it takes whole numbers only.
        screen: judges the `for_all`s.
        optima: the verified points in the slice, best first.
    """

    def __init__(
        self,
        problem: Problem,
        result: Result,
        ranges: Mapping[int, tuple[float, float]],
        entries: Array,
        screen: Screen,
    ) -> None:
        self.problem = problem
        self.result = result
        self.entries = entries
        self.indices = list(ranges)
        self.ends = np.array(list(ranges.values()), dtype=float)
        self.whole = problem.x_integer[self.indices]
        centre = np.where(np.isfinite(result.x), result.x, np.clip(problem.x0, *problem.x_bounds))
        self._centre = rounded(centre, problem.x_integer)
        self.screen = screen
        self.optima: dict[Place, Result] = {}
        for one in (result, *result.local_optima):
            if one.certificate.feasible and (place := self.place_of(one)) is not None:
                self.optima.setdefault(place, one)

    def place_of(self, one: Result) -> Place | None:
        """None if the point is not in the slice."""
        place = rounded(one.x[self.indices], self.whole)
        low, high = self.ends.T
        for end in (low, high):
            place = np.where(np.abs(place - end) <= _ON_EDGE * (high - low), end, place)
        held = np.allclose(np.delete(one.x, self.indices), np.delete(self._centre, self.indices))
        return tuple(place.tolist()) if held and np.all((low <= place) & (place <= high)) else None

    def shares(self, places: Sequence[Place] | Array) -> Array:
        """The places with each axis running from 0 to 1."""
        low, high = self.ends.T
        return (np.reshape(places, (-1, len(low))) - low) / np.where(high > low, high - low, 1.0)

    def sample(self, place: Place) -> Sample:
        """A verified point speaks for itself: a new solve might settle a tie, or a row that just holds, otherwise."""
        x = np.array(self._centre)
        x[self.indices] = place
        reply = respond(with_idle_follower(self.problem), x, pessimistic=self.result.pessimistic)
        values = np.append(reply.objective, reply.y[self.entries])
        sample = Sample(
            reply.status,
            *self._leader_rows(reply),
            values=np.where(np.isfinite(values), values, np.nan),
            slopes=np.vstack([reply.gradient[self.indices], reply.dy_dx[:, self.indices][self.entries]]),
            piece=(tuple(reply.active_set), tuple(reply.active_bounds)),
        )
        if (one := self.optima.get(place)) is None:
            return self._screened(sample, reply)
        values = np.append(one.objective, one.y[self.entries])
        imbalance = np.zeros_like(sample.imbalance)
        return replace(sample, status="optimal", broken=frozenset(), imbalance=imbalance, values=values)

    def _screened(self, sample: Sample, reply: Response) -> Sample:
        finding = self.screen.finding(reply.x, reply.y) if sample.allowed else "holds"
        if finding == "fails":
            return replace(sample, broken=frozenset([_FOR_ALL]))
        if finding == "undecided":
            return replace(sample, status=finding, values=sample.values * np.nan, slopes=sample.slopes * np.nan)
        return sample

    def _leader_rows(self, reply: Response) -> tuple[frozenset[int], Array]:
        """By the judge's own allowances, which suit a row in parts per billion as well as one in watts."""
        problem = self.problem
        count = len(problem.labels.H)
        if not reply.success or reply.leader_violation == 0:
            return frozenset(), np.full(count, 0.0 if reply.success else np.nan)
        statement = statement_of(as_solved(problem))
        prices = np.append(reply.multipliers.inequalities, reply.multipliers.equalities)[problem.priced]
        with np.errstate(all="ignore"):
            at = statement.expand(np.concatenate([reply.x, prices, reply.y]))
            excess = statement.limits.excess(at.values)[statement.of_leader]
            holds = excess <= allowances(statement, at, TOLERANCE)[statement.of_leader]
        # The violation may be that of another reply, for a pessimist, or of other prices where they are not unique.
        if not math.isclose(excess.max(), reply.leader_violation, rel_tol=TOLERANCE):
            return frozenset([_SOME_ROW] if reply.leader_violation > TOLERANCE else []), np.zeros(count)
        first = len(holds) - count
        imbalance = np.where(holds[first:], 0.0, at.values[statement.of_leader[first:]])
        return frozenset(np.flatnonzero(~holds[:first]).tolist()), imbalance
