"""What one independent period of the follower is worth to the leader, with the choice among tied replies and prices.

All optimal replies share their multipliers, and all multipliers hold for each optimal reply. So the optimal set is a
product of two polyhedra, and the leader's choice is one LP on each.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import nearest_power_of_two
from sensbilevel.numerics.tolerances import CANCELLED, EXACT, FEASIBLE, POLISHED_TOLERANCE, TOLERANCE
from sensbilevel.prove.parametric.form import ParametricBilevel
from sensbilevel.prove.parametric.rows import NO_PRODUCTS, BilinearRows
from sensbilevel.stages.integer.warm.programs import AffineLP, AffineMatrix, AffineQP, Optimum

# A multiplier or a slack below this is zero. A doubtful tie counts for an optimist and not for a pessimist, so that
# either error can only lower the value, and a bound stays true.
OPTIMISTS_ZERO = POLISHED_TOLERANCE
PESSIMISTS_ZERO = CANCELLED
LARGEST_COEFFICIENT = 1e4  # The rounding error of larger ones would pass for a multiplier or a slack.
MOST_TESTED_ENTRIES = 30  # It takes two LPs to show that tied replies agree in an entry.
LEAST_CURVATURE = 1e-8  # A Hessian is definite if its least eigenvalue is above this share of its largest.


class PeriodValue(NamedTuple):
    """A part of the leader's objective, which is inf if there is no reply that the leader can accept.

    Attributes:
        exact: whether no other choice among the replies is better. If not, the value only guides a search.
        may_be_feasible: whether the follower may have a feasible point.
    """

    value: float
    exact: bool = True
    may_be_feasible: bool = True


class Places(NamedTuple):
    """The places of a period's variables and prices in v = (x, y), and those of its rows at each level."""

    variables: Array
    prices: Array
    rows: Array
    rows_on_replies: Array
    rows_on_prices: Array


class _NoChoice(Exception):
    """The leader has no reply, or no price, to count on."""

    def __init__(self, is_certain: bool) -> None:
        self.is_certain = is_certain


class _Rows:
    """Rows in the scaled variables v[columns] / units. Their terms in the leader's decisions shift their limits.

    A row's unit comes from its terms in those columns alone, so that a big M does not widen its tolerance.
    """

    def __init__(self, rows: BilinearRows, decisions: int, columns: Array, units: Array) -> None:
        products = rows.products._replace(variable=np.searchsorted(columns, rows.products.variable))
        matrix = AffineMatrix(rows.A[:, columns], products).scaled(np.ones(rows.count), units)
        row_of_entry = np.append(np.repeat(np.arange(rows.count), np.diff(matrix.A.indptr)), products.row)
        self.units = _units(np.append(matrix.A.data, matrix.products.weight), row_of_entry, rows.count)
        self.matrix = matrix.scaled(1 / self.units, np.ones(len(columns)))
        self.count = rows.count
        self._shift = rows.A[:, :decisions]
        self._limits = rows.limits

    def limits_at(self, x: Array) -> Limits:
        return self._limits.minus(self._shift @ x).over(self.units)


class _Face:
    """A polyhedron of tied replies or prices, on which the leader has rows of its own."""

    def __init__(self, matrix: AffineMatrix, leader_rows: _Rows | None, pessimistic: bool) -> None:
        self.lp = AffineLP(matrix.above(leader_rows.matrix) if leader_rows else matrix)
        self._size = matrix.A.shape[1]
        self._leader_rows = leader_rows
        self._pessimistic = pessimistic
        unlimited = np.full(leader_rows.count if leader_rows else 0, np.inf)
        self._unlimited = Limits(-unlimited, unlimited)

    def minimise(self, cost: Array, limits: Limits) -> Optimum:
        """Solve without the leader's rows."""
        return self.lp.minimise(cost, limits.followed_by(self._unlimited) if self._leader_rows else limits)

    def choose(self, x: Array, cost: Array, limits: Limits) -> Array:
        """Return the point that the leader counts on, or raise `_NoChoice`."""
        cost = cost / _unit(cost)
        if self._pessimistic:
            self._check_rows_everywhere(x, limits)
            return self._worst(cost, limits)
        within_rows = limits.followed_by(self._leader_rows.limits_at(x)) if self._leader_rows else limits
        best = self.lp.minimise(cost, within_rows)
        if best.status == "optimal":
            return best.activities[: self._size]
        # The leader's rows are to blame only if rounding has not emptied the polyhedron itself.
        raise _NoChoice(best.status == "infeasible" and self.minimise(0 * cost, limits).status == "optimal")

    def agrees_in(self, entries: Array, limits: Limits) -> bool:
        """Return whether all points of the polyhedron are shown to be the same in these entries."""
        if len(entries) > MOST_TESTED_ENTRIES:
            return False
        for entry in entries:
            cost = np.zeros(self._size)
            cost[entry] = 1.0
            least = self.minimise(cost, limits)
            most = self.minimise(-cost, limits)
            if not least.status == most.status == "optimal":
                return False
            if most.activities[entry] - least.activities[entry] > FEASIBLE:
                return False
        return True

    def _worst(self, cost: Array, limits: Limits) -> Array:
        worst = self.minimise(-cost, limits)
        if worst.status != "optimal":
            raise _NoChoice(worst.status == "unbounded")
        return worst.activities[: self._size]

    def _check_rows_everywhere(self, x: Array, limits: Limits) -> None:
        rows = self._leader_rows
        if rows is None:
            return
        for row, lower, upper in zip(rows.matrix.dense_at(x), *rows.limits_at(x)):
            for side, limit in ((row, upper), (-row, -lower)):
                if limit < math.inf and side @ self._worst(side, limits) > limit + TOLERANCE * (1 + abs(limit)):
                    raise _NoChoice(is_certain=True)


class WarmPeriod:
    """One period, with its solvers. Here x stands for the leader's decisions alone.

    Attributes:
        inputs: a matrix in CSR form. The period's worth depends on x only through inputs @ x.
        is_opposed: whether the leader's objective is the follower's times a factor of at most zero, with no rows.
    """

    def __init__(self, form: ParametricBilevel, places: Places, units: Array, pessimistic: bool) -> None:
        """`units` are those of v."""
        decisions = form.decisions
        in_y = places.variables - form.n
        self.places = places
        self._units = units[places.variables]
        self._pessimistic = pessimistic
        self._zero = PESSIMISTS_ZERO if pessimistic else OPTIMISTS_ZERO
        self._bounds = form.leader.bounds.at(places.variables).over(self._units)
        rows = form.rows.at(places.rows)
        self._rows = _Rows(rows, decisions, places.variables, self._units)

        self._read_follower_objective(form.cost[in_y], form.C[in_y][:, :decisions], form.Q[in_y][:, in_y])
        responses = np.append(places.variables, places.prices)
        coupling = form.leader.Q[responses]
        self._leader_cost = form.leader.c[responses]
        self._leader_slopes = coupling[:, :decisions]
        self._leader_curvature = coupling[:, responses]
        size = len(places.variables)
        self._curved_entries = np.flatnonzero(self._leader_curvature[:size].getnnz(axis=1))
        self._is_curved_in_prices = self._leader_curvature[size:, size:].nnz > 0

        leader_rows = form.leader_rows.at(np.append(places.rows_on_replies, places.rows_on_prices))
        on_replies = None
        if places.rows_on_replies.size:
            on_replies = _Rows(form.leader_rows.at(places.rows_on_replies), decisions, places.variables, self._units)
        self._replies = _Face(self._with_curved_directions(), on_replies, pessimistic)
        self._prices = self._price_face(form, pessimistic) if places.prices.size else None

        factor = self._factor_between_objectives()
        self._ties_matter = factor is None or on_replies is not None
        self.is_opposed = factor is not None and factor <= 0 and on_replies is None and self._prices is None
        parts = [*_inputs(rows, decisions), *_inputs(leader_rows, decisions), self._cost_slopes, self._leader_slopes]
        inputs = sp.vstack(parts, "csr")
        self.inputs = inputs[np.diff(inputs.indptr) > 0]

    def _read_follower_objective(self, cost: Array, C: Any, Q: Any) -> None:
        cost = cost * self._units
        C = sp.diags(self._units) @ C
        Q = Q.toarray() * np.outer(self._units, self._units) if Q.nnz else np.zeros(0)
        self._cost_unit = _unit(np.concatenate([cost, C.data, Q.ravel()]))
        self._cost = cost / self._cost_unit
        self._cost_slopes = sp.csr_matrix(C / self._cost_unit)
        self._Q = Q / self._cost_unit
        self._qp = AffineQP(self._Q, self._rows.matrix) if Q.size else None
        self._is_definite = False
        if Q.size:
            curvatures = np.linalg.eigvalsh(Q)
            self._is_definite = curvatures[0] > LEAST_CURVATURE * curvatures[-1]

    def _with_curved_directions(self) -> AffineMatrix:
        """Return the follower's rows, and below them Q. The optimal replies of a convex QP agree in Qy."""
        if self._qp is None:
            return self._rows.matrix
        return self._rows.matrix.above(AffineMatrix(self._Q, NO_PRODUCTS))

    def _price_face(self, form: ParametricBilevel, pessimistic: bool) -> _Face:
        """Return the polyhedron in the multipliers of all the period's rows, of which the prices are some."""
        places = self.places
        self._priced = np.searchsorted(places.rows, form.priced_rows[places.prices - form.decisions])
        self._price_units = self._cost_unit / self._rows.units[self._priced]
        on_prices = None
        if places.rows_on_prices.size:
            rows = form.leader_rows.at(places.rows_on_prices)
            on_prices = _Rows(rows, form.decisions, places.prices, self._price_units)
            products = on_prices.matrix.products
            on_prices.matrix = AffineMatrix(
                on_prices.matrix.A @ sp.eye(self._rows.count, format="csr")[self._priced],
                products._replace(variable=self._priced[products.variable]),
            )
        return _Face(self._rows.matrix.transposed(), on_prices, pessimistic)

    def _factor_between_objectives(self) -> float | None:
        """Return the factor by which the leader's terms in y are the follower's, or None if there is no such factor."""
        size = len(self._units)
        slopes = sp.diags(self._units) @ self._leader_slopes[:size]
        of_leader = sp.hstack([sp.csr_matrix(self._leader_cost[:size] * self._units).T, slopes], "csr")
        of_follower = sp.hstack([sp.csr_matrix(self._cost).T, self._cost_slopes], "csr")
        if self._curved_entries.size:
            return None
        if not of_leader.nnz:
            return 0.0
        if self._qp is not None or not of_follower.nnz:
            return None
        factor = float(of_leader.multiply(of_follower).sum() / of_follower.power(2).sum())
        mismatch = abs(of_leader - factor * of_follower) - EXACT * abs(of_leader)
        return None if (mismatch.data > 0).any() else factor

    @property
    def work(self) -> float:
        """The work of all solves so far."""
        prices = self._prices.lp.work if self._prices else 0.0
        return self._replies.lp.work + prices + (self._qp.work if self._qp else 0.0)

    def solve(self, x: Array) -> tuple[PeriodValue, Array | None]:
        """Return the worth of x, and the reply followed by its prices, in the user's units.

        If the leader accepts no reply, an optimal one is still returned where there is one.
        """
        cost = self._cost + self._cost_slopes @ x if self._cost_slopes.nnz else self._cost
        limits = self._bounds.followed_by(self._rows.limits_at(x))
        optimum = self._optimum(x, cost, limits)
        if optimum.status != "optimal":
            return PeriodValue(math.inf, optimum.status != "failed", optimum.status != "infeasible"), None

        size = len(cost)
        leader_cost = self._leader_cost + self._leader_slopes @ x if self._leader_slopes.nnz else self._leader_cost
        response = np.zeros(len(leader_cost))
        response[:size] = optimum.activities[:size] * self._units
        # The multipliers are those of a basis, so a full set of them leaves the reply no freedom.
        is_held = np.abs(optimum.multipliers[: len(limits.lower)]) > self._zero
        is_unique = bool(self._is_definite or np.count_nonzero(is_held) >= size)
        if self._pessimistic and _has_a_wrong_sign(optimum, limits, is_held):
            return PeriodValue(math.inf, exact=False), response
        try:
            if self._ties_matter and (not is_unique or self.places.rows_on_replies.size):
                face = self._optimal_face(optimum, limits, is_held)
                response[:size] = self._replies.choose(x, leader_cost[:size] * self._units, face) * self._units
            if self._prices is not None:
                price_cost = (leader_cost + self._leader_curvature @ response)[size:]
                response[size:] = self._chosen_prices(self._prices, x, cost, price_cost, optimum, limits)
        except _NoChoice as refusal:
            # A linear part that has no worst case shows nothing about a curved objective.
            is_doubtful = self._pessimistic and self._leader_curvature.nnz > 0
            return PeriodValue(math.inf, refusal.is_certain and not is_doubtful), response

        value = float(leader_cost @ response)
        curvature = self._leader_curvature
        if not curvature.nnz:
            return PeriodValue(value), response
        value += float(response @ (curvature @ response)) / 2
        if self._is_curved_in_prices:
            return PeriodValue(value, exact=False), response
        # The leader's choice is an LP only if the ties leave its curved entries alone.
        exact = is_unique or self._replies.agrees_in(self._curved_entries, self._optimal_face(optimum, limits, is_held))
        return PeriodValue(value, exact), response

    def _optimum(self, x: Array, cost: Array, limits: Limits) -> Optimum:
        self._replies.lp.move_to(x)
        if self._qp is None:
            return self._replies.minimise(cost, limits)
        optimum = self._qp.minimise(x, cost, limits)
        if optimum.status == "optimal":
            return optimum
        unlimited = np.full(len(cost), np.inf)
        anywhere = self._replies.minimise(0 * cost, limits.followed_by(Limits(-unlimited, unlimited)))
        return anywhere if anywhere.status == "infeasible" else optimum

    def _optimal_face(self, optimum: Optimum, limits: Limits, is_held: Array) -> Limits:
        held = np.flatnonzero(is_held)
        face = limits.holding(held, optimum.activities[held])
        if self._qp is None:
            return face
        Qy = self._Q @ optimum.activities[: len(self._units)]
        return face.followed_by(Limits(Qy, Qy))

    def _chosen_prices(
        self, face: _Face, x: Array, cost: Array, price_cost: Array, optimum: Optimum, limits: Limits
    ) -> Array:
        """Choose among the lam with slope + A'lam + mu = 0, where only an active limit has a multiplier."""
        size = len(cost)
        activities = optimum.activities[: len(limits.lower)]
        margin = self._zero * (1 + np.abs(activities))
        multipliers = optimum.multipliers[: len(activities)]
        is_equality = limits.lower == limits.upper
        at_upper = (limits.upper - activities <= margin) | (multipliers > OPTIMISTS_ZERO) | is_equality
        at_lower = (activities - limits.lower <= margin) | (multipliers < -OPTIMISTS_ZERO) | is_equality
        most = np.where(at_upper, np.inf, 0.0)
        least = np.where(at_lower, -np.inf, 0.0)
        slope = cost if self._qp is None else cost + self._Q @ activities[:size]
        stationarity = Limits(-slope - most[:size], -slope - least[:size])
        face.lp.move_to(x)
        weights = np.bincount(self._priced, price_cost * self._price_units, self._rows.count)
        chosen = face.choose(x, weights, Limits(least[size:], most[size:]).followed_by(stationarity))
        return chosen[self._priced] * self._price_units


def _has_a_wrong_sign(optimum: Optimum, limits: Limits, is_held: Array) -> bool:
    """Return whether the engine's tolerance has passed a reply that a slightly cheaper one beats."""
    held = np.flatnonzero(is_held)
    activities = optimum.activities[held]
    slacks = np.where(optimum.multipliers[held] > 0, limits.upper[held] - activities, activities - limits.lower[held])
    return bool((slacks > OPTIMISTS_ZERO * (1 + np.abs(activities))).any())


def _inputs(rows: BilinearRows, decisions: int) -> list[Any]:
    """Return the matrices that take x to the shifts of these rows, and to the changes in their entries."""
    row, factor, variable, weight = rows.products
    places, entry = np.unique(row * rows.A.shape[1] + variable, return_inverse=True)
    return [rows.A[:, :decisions], sp.csr_matrix((weight, (entry, factor)), (len(places), decisions))]


def _units(entries: Array, groups: Array, count: int) -> Array:
    """Return for each group of entries a power of two that is midway by ratio between its extreme magnitudes."""
    magnitudes = np.abs(entries)
    smallest = np.full(count, np.inf)
    largest = np.zeros(count)
    np.minimum.at(smallest, groups, np.where(magnitudes > 0, magnitudes, np.inf))
    np.maximum.at(largest, groups, magnitudes)
    is_empty = largest == 0
    smallest[is_empty] = 1.0
    largest[is_empty] = 1.0
    return nearest_power_of_two(np.maximum(np.sqrt(smallest * largest), largest / LARGEST_COEFFICIENT))


def _unit(entries: Array) -> float:
    """Return the unit of one group of entries, as in `_units`."""
    largest = max_norm(entries)
    if not largest:
        return 1.0
    smallest = np.abs(entries[entries != 0]).min()
    return 2.0 ** round(math.log2(max(math.sqrt(smallest * largest), largest / LARGEST_COEFFICIENT)))
