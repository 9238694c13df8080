"""The leader's objective as a function of its integers alone: its own cost, and one term for each period."""

import math
from functools import cached_property
from hashlib import blake2b
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sensbilevel.loop.points import Proposal
from sensbilevel.numerics.arrays import Array, rounded
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import WIDEST_ROW
from sensbilevel.numerics.sizes import LARGEST_DENSE_MATRIX
from sensbilevel.numerics.tolerances import POLISHED_TOLERANCE
from sensbilevel.prove.parametric.form import ParametricBilevel
from sensbilevel.prove.parametric.units import equilibrated
from sensbilevel.stages.integer.warm.periods import PeriodValue, Places, WarmPeriod

TINY_PERIOD = 20  # With fewer variables a solve is all overhead, so such periods are joined if they see the same x.
MOST_REMEMBERED = 500_000  # So many worths take about 100 MB.
LOOK_UP_WORK = 0.02  # To find a worth in the memory takes this share of a node.


class OwnRows(NamedTuple):
    """The rows of either level that hold only the leader's decisions, as the dense inequalities Ax <= limit.

    The limits include the tolerance.
    """

    A: Array
    limit: Array

    def excess(self, x: Array) -> Array:
        """Return by how much the rows fail in all, at one x or at each of a stack of them."""
        return np.maximum(x @ self.A.T - self.limit, 0.0).sum(axis=-1)


class AssignmentValue(NamedTuple):
    """The worth of an assignment. The leader's own rows are not looked at.

    Attributes:
        failures: the number of periods without a reply that the leader accepts.
        partial_value: the sum of the other terms.
        exact, may_be_feasible: whether that holds in each period; see `PeriodValue`.
    """

    failures: int
    partial_value: float
    exact: bool
    may_be_feasible: bool

    @property
    def value(self) -> float:
        """The leader's objective, or inf."""
        return math.inf if self.failures else self.partial_value


def can_be_valued(form: ParametricBilevel) -> bool:
    """Return whether an assignment is all that the leader decides, and LPs can make its choice among the replies.

    For a follower with integers, the caller must know that each vertex of its relaxation is whole.
    """
    decisions = form.decisions
    lower, upper = form.leader.bounds.at(slice(decisions))
    is_listed = form.leader.integer[:decisions] & np.isfinite(upper - lower)
    if not (is_listed | (lower == upper)).all():
        return False
    pattern = form.leader_rows.pattern()
    holds_prices = pattern[:, decisions : form.n].getnnz(axis=1) > 0
    holds_replies = pattern[:, form.n :].getnnz(axis=1) > 0
    if form.leader.integer[form.n :].any() and holds_replies.any():  # Such a row makes new vertices.
        return False
    if (form.rows.pattern()[form.priced_rows][:, form.n :].getnnz(axis=1) == 0).any():  # Such a row is in no period.
        return False
    if not form.is_linear and any(len(places.variables) > LARGEST_DENSE_MATRIX for places in _places(form)):
        return False
    return not (holds_prices & holds_replies).any()


class Valuer:
    """Values assignments x of the leader's decisions, in the user's units. Each period remembers its own inputs.

    Args:
        form: a problem that `can_be_valued`.
        y_units: rough sizes of the follower's variables. They may come from loose bounds, so the rows correct them.

    Attributes:
        box: the bounds on x.
        own_cost, own_curvature: the terms of the leader's objective in x alone.
        work: that of all valuations so far, in nodes of a small tree.
    """

    def __init__(self, form: ParametricBilevel, y_units: Array, pessimistic: bool) -> None:
        decisions = form.decisions
        self.form = form
        self.pessimistic = pessimistic
        lower, upper = form.leader.bounds.at(slice(decisions))
        is_integer = form.leader.integer[:decisions]
        self.box = Limits(np.where(is_integer, np.ceil(lower), lower), np.where(is_integer, np.floor(upper), upper))
        self.own_cost = form.leader.c[:decisions]
        self.own_curvature = form.leader.Q[:decisions, :decisions]
        _, units = equilibrated(form, np.append(np.ones(form.n), y_units))
        self._units = np.append(np.ones(form.n), units[form.n :])
        self._remembered: dict[tuple[int, bytes], PeriodValue] = {}
        self.work = 0.0

    @cached_property
    def periods(self) -> list[WarmPeriod]:
        """The parts of the follower that neither level couples."""
        return [WarmPeriod(self.form, places, self._units, self.pessimistic) for places in _places(self.form)]

    @cached_property
    def own_rows(self) -> OwnRows:
        """The rows that rule assignments out before the follower has replied."""
        decisions = self.form.decisions
        matrices = []
        limits = []
        for rows in (self.form.leader_rows, self.form.rows):
            own = rows.at(np.flatnonzero(rows.pattern()[:, decisions:].getnnz(axis=1) == 0))
            A = own.A[:, :decisions].toarray()
            matrices += [A, -A]
            limits += [own.limits.upper, -own.limits.lower]
        limit = np.concatenate(limits)
        A = np.vstack(matrices)[limit < math.inf]
        smallest = np.where(A != 0, np.abs(A), np.inf).min(axis=1)
        sizes = np.where(A.any(axis=1), np.maximum(smallest, np.abs(A).max(axis=1) / WIDEST_ROW), 1.0)
        return OwnRows(A / sizes[:, None], limit[limit < math.inf] / sizes + POLISHED_TOLERANCE)

    def worth(self, index: int, x: Array) -> PeriodValue:
        """Return the term of the period with this index."""
        period = self.periods[index]
        key = index, blake2b((period.inputs @ x).tobytes(), digest_size=16).digest()
        self.work += LOOK_UP_WORK
        worth = self._remembered.get(key)
        if worth is None:
            if len(self._remembered) >= MOST_REMEMBERED:
                self._remembered.clear()
            worth = self._solve(period, x)[0]
            self._remembered[key] = worth
        return worth

    def appraise(self, x: Array) -> AssignmentValue:
        """Return the worth of an assignment."""
        return self._total(x, [self.worth(index, x) for index in range(len(self.periods))])

    def respond(self, x: Array) -> tuple[AssignmentValue, Proposal | None]:
        """Solve each period anew. Return the worth, and the point if the follower has an optimal reply."""
        form = self.form
        solved = [self._solve(period, x) for period in self.periods]
        appraisal = self._total(x, [worth for worth, _ in solved])
        v = np.zeros(form.leader.size)
        v[: form.decisions] = x
        for period, (_, response) in zip(self.periods, solved):
            if response is None:
                return appraisal, None
            v[np.append(period.places.variables, period.places.prices)] = response
        v = rounded(np.clip(v, *form.leader.bounds), form.leader.integer)
        return appraisal, Proposal(v[: form.n], v[form.n :])

    def _solve(self, period: WarmPeriod, x: Array) -> tuple[PeriodValue, Array | None]:
        before = period.work
        solved = period.solve(x)
        self.work += period.work - before
        return solved

    def _total(self, x: Array, worths: list[PeriodValue]) -> AssignmentValue:
        value = float(self.own_cost @ x) + self.form.leader.constant
        if self.own_curvature.nnz:
            value += float(x @ (self.own_curvature @ x)) / 2
        terms = [worth.value for worth in worths if worth.value < math.inf]
        return AssignmentValue(
            failures=len(worths) - len(terms),
            partial_value=value + sum(terms),
            exact=all(worth.exact for worth in worths),
            may_be_feasible=all(worth.may_be_feasible for worth in worths),
        )


def _places(form: ParametricBilevel) -> list[Places]:
    """Return the follower's periods, joined where a row or a curved term of the leader's holds several."""
    from scipy.sparse.csgraph import connected_components

    decisions = form.decisions
    size = form.leader.size
    period_of_row = np.full(form.rows.count, -1)
    period_of_entry = np.zeros(size, int)
    first_tiny: dict[bytes, int] = {}
    for index, period in enumerate(form.periods):
        if len(period.variables) < TINY_PERIOD and form.is_linear:
            index = first_tiny.setdefault(period.linking.tobytes(), index)
        period_of_row[period.rows] = index
        period_of_entry[form.n + period.variables] = index
    period_of_entry[decisions : form.n] = period_of_row[form.priced_rows]

    responses = np.arange(decisions, size)
    membership = sp.csr_matrix(
        (np.ones(len(responses)), (responses, period_of_entry[responses])), (size, len(form.periods))
    )
    pattern = form.leader_rows.pattern()
    in_periods = pattern @ membership
    coupling = in_periods.T @ in_periods + membership.T @ abs(form.leader.Q) @ membership
    labels = connected_components(coupling, directed=False)[1]

    holds_replies = pattern[:, form.n :].getnnz(axis=1) > 0
    places = []
    for label in np.unique(labels[period_of_entry[responses]]):
        is_member = labels == label
        entries = responses[is_member[period_of_entry[responses]]]
        is_leader_row = in_periods @ is_member > 0
        places.append(
            Places(
                variables=entries[entries >= form.n],
                prices=entries[entries < form.n],
                rows=np.flatnonzero(is_member[period_of_row] & (period_of_row >= 0)),
                rows_on_replies=np.flatnonzero(is_leader_row & holds_replies),
                rows_on_prices=np.flatnonzero(is_leader_row & ~holds_replies),
            )
        )
    return places
