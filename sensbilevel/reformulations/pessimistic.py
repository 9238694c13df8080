"""Optimistic problems that stand in for a pessimistic one.

A *target* is a function that the follower may turn against the leader: F, or one of the leader's rows that some
optimal reply has been seen to break. Each target gets a copy of the follower that works against it. The first copy,
which is F's, is also held to all the leader's rows.
"""

import math
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.certify.site import Site
from sensbilevel.certify.ties.base import Target
from sensbilevel.follower.scaled import Scaled
from sensbilevel.follower.workspace import workspace
from sensbilevel.model.prices import carrying_prices, padded
from sensbilevel.model.problem import BilevelProblem, Problem
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.sampling import latin_hypercube
from sensbilevel.numerics.tolerances import TOLERANCE
from sensbilevel.reformulations.base import Reformulation
from sensbilevel.symbolic.derivatives import is_affine
from sensbilevel.symbolic.evaluation import inline

PROBES = 3  # The points around a given one from which a slope is averaged.
VANISHING = 1e-3  # A slope below this share of the average is zero only by the accident of the point.


class _StandIn(Reformulation):
    """Its x begins with the original's decisions, and may go on with a y. Its y is one or more copies of the reply."""

    def lift(self, reformulated: Problem, x: Array, y: Array) -> tuple[Array, Array]:
        decisions = np.append(x[: _decision_count(self.original)], y)
        return padded(decisions[: _decision_count(reformulated)], reformulated), np.resize(y, reformulated.m)

    def recover(self, x: Array, y: Array) -> tuple[Array, Array]:
        original = self.original
        return padded(x[: _decision_count(original)], original), y[: original.m]


class Optimistic(_StandIn):
    """The same problem for an optimist, who can do all that a pessimist can."""

    relation = "relaxation"

    def apply(self) -> Problem:
        return self.original


class WithWitness(_StandIn):
    """Zeng's (2020) relaxation, in which the leader also picks a feasible reply z, the witness.

    Each copy maximises its target over the replies y with f(x, y) <= f(x, z). The leader does best with an optimal
    witness, since that leaves the copies the least room. So with every target, the optimal values are the same.
    """

    relation = "relaxation"

    def __init__(self, original: Problem, targets: Sequence[Target]) -> None:
        super().__init__(original)
        self._targets = tuple(targets)

    @staticmethod
    def stays_linear(original: Problem) -> bool:
        """Return whether the reformulated problem is linear, and so one for the exact engines."""
        statement = workspace(original).statement
        if not statement.form.linear or statement.priced_rows.size:
            return False
        slopes_in_y = ca.vertcat(statement.slopes[1], statement.slopes[0][statement.n :])
        return not ca.depends_on(slopes_in_y, statement.point) and is_affine(statement.rows, statement.point)

    def apply(self) -> Problem:
        problem = self.original
        scaled = workspace(problem).scaled
        statement = scaled.statement
        x = problem.symbol.sym("x", problem.n)
        witness = problem.symbol.sym("z", problem.m)
        replies = [problem.symbol.sym("y", problem.m) for _ in self._targets]
        witness_f, witness_g, witness_h = inline(statement.follower, x, witness)

        copies = []
        for target, y in zip(self._targets, replies):
            f, g, h = inline(statement.follower, x, y)
            harm = ca.vertcat(*inline(statement.leader, x, y))[target.entry]
            # The weight gives the target the size of the follower's own objective.
            weight = target.sign * scaled.units.f / np.append(scaled.units.F, scaled.leader_units)[target.entry]
            copies.append((-weight * harm, ca.vertcat(g, f - witness_f), h))

        F, G, H = _leader(problem, self._targets, [(x, y) for y in replies])
        leader = F, ca.vertcat(G, witness_g), ca.vertcat(H, witness_h)
        return _assembled(problem, ca.vertcat(x, witness), replies, leader, copies)


class Tilted(_StandIn):
    """Molodtsov's approximation: each copy minimises f - tilt * target, which breaks its ties against the leader.

    If z is such a reply for the target F, and y is any optimal reply, then

        F(z) - F(y) >= (f(z) - f(y)) / tilt >= 0,

    so z is never better for the leader than the worst optimal reply. For the prices to be chosen in the same way, the
    follower's rows move by the tilt times the target's slope in their prices. Slopes are taken at the point `near`, and
    each is brought to the size of the follower's objective.
    """

    relation = "restriction"

    def __init__(self, original: Problem, targets: Sequence[Target], tilt: float, near: Array) -> None:
        super().__init__(original)
        self._targets = tuple(targets)
        self._tilt = tilt
        self._near = near

    def apply(self) -> Problem:
        problem = self.original
        scaled = workspace(problem).scaled
        statement = scaled.statement
        priced_rows = problem._carried
        n = statement.decisions
        inequalities, equalities = statement.counts[2:]
        x = problem.symbol.sym("x", n)
        replies = [problem.symbol.sym("y", problem.m) for _ in self._targets]
        prices = [problem.symbol.sym("prices", len(priced_rows)) for _ in self._targets]
        x_with_fixed_prices = ca.vertcat(x, ca.DM(self._near[n : problem.n]))
        slopes = _leader_slopes(scaled, self._near, [target.entry for target in self._targets])
        row_units = Site(statement, self._near, TOLERANCE).program.scale.entries[problem.m + priced_rows]

        copies = []
        for target, slope, y in zip(self._targets, slopes, replies):
            f, g, h = inline(statement.follower, x_with_fixed_prices, y)
            harm = ca.vertcat(*inline(statement.leader, x_with_fixed_prices, y))[target.entry]
            _, in_prices, in_y = np.split(target.sign * slope, [n, problem.n])
            weight = target.sign * self._tilt * scaled.units.f / _size(in_y * scaled.units.y)
            shift = np.zeros(inequalities + equalities)
            shift[priced_rows] = self._tilt * in_prices / _size(in_prices / row_units)
            copies.append((f - weight * harm, g + ca.DM(shift[:inequalities]), h + ca.DM(shift[inequalities:])))

        leader = _leader(problem, self._targets, [(ca.vertcat(x, own), y) for own, y in zip(prices, replies)])
        rows = _rows_of_copies(priced_rows, inequalities, equalities, len(copies))
        return _assembled(problem, x, replies, leader, copies, prices, rows)


def _decision_count(problem: Problem) -> int:
    """Return the number of entries of x that are not shadow prices."""
    return problem.n - len(problem._carried)


def _size(slope: Array) -> float:
    """Return what to divide a slope by to make its largest entry 1. One that is zero stays zero."""
    return max_norm(slope) or math.inf


def _leader_slopes(scaled: Scaled, near: Array, entries: list[int]) -> Array:
    """Return the gradients in (x, y) of these entries of (F, G, H). A vanishing slope is taken from points around."""
    statement = scaled.statement

    def jacobian(point: Array) -> Array:
        at = statement.expand(point)
        rows = statement.pattern(at.entries).tocsr()
        gradients = [rows[entry - 1].toarray().ravel() if entry else at.leader_slope for entry in entries]
        return np.nan_to_num(gradients, posinf=0, neginf=0)

    units = scaled.units.entries[: len(near)]
    bounds = statement.limits.at(slice(len(near)))
    low = np.clip(near - units, *bounds)
    high = np.clip(near + units, *bounds)
    here = jacobian(near)
    around = np.mean([jacobian(point) for point in low + latin_hypercube(PROBES, len(near), 0) * (high - low)], axis=0)
    return np.where(np.abs(here) > VANISHING * np.abs(around), here, around)


def _leader(problem: Problem, targets: Sequence[Target], points: Sequence[tuple[Any, Any]]) -> tuple[Any, Any, Any]:
    """Return F, G and H at the first copy's point, with one more inequality for each other copy's target."""
    F, G, H = inline(problem.leader, *points[0])
    for target, point in zip(targets[1:], points[1:]):
        G = ca.vertcat(G, target.sign * ca.vertcat(*inline(problem.leader, *point))[target.entry])
    return F, G, H


def _rows_of_copies(rows: Array, inequalities: int, equalities: int, copies: int) -> Array:
    """Return the places of these rows of (g, h) in each copy, when all copies' g come before all copies' h."""
    places = []
    for copy in range(copies):
        as_inequality = rows + copy * inequalities
        as_equality = rows + (copies - 1) * inequalities + copy * equalities
        places.append(np.where(rows < inequalities, as_inequality, as_equality))
    return np.concatenate(places)


def _assembled(
    original: Problem,
    x: Any,
    replies: Sequence[Any],
    leader: Sequence[Any],
    copies: Sequence[tuple[Any, Any, Any]],
    prices: Sequence[Any] = (),
    priced_rows: Array | None = None,
) -> Problem:
    """Return the problem whose follower is the sum of the copies, each of which is an (f, g, h).

    x holds the original's decisions, and perhaps a y after them. `prices` are the multipliers of `priced_rows`.
    """
    n = _decision_count(original)

    def extended(of_x: Array, of_y: Array) -> tuple[Array, Array]:
        return np.append(of_x[:n], of_y)[: x.numel()], np.tile(of_y, len(replies))

    lower = extended(original.x_bounds[0], original.y_bounds[0])
    upper = extended(original.x_bounds[1], original.y_bounds[1])
    objectives, inequalities, equalities = zip(*copies)
    follower = sum(objectives), ca.vertcat(*inequalities), ca.vertcat(*equalities)
    has_prices = priced_rows is not None and len(priced_rows) > 0

    problem = object.__new__(BilevelProblem)
    problem._define(
        symbols=(x, ca.vertcat(*replies)),
        leader=leader,
        follower=[ca.densify(part) for part in follower],
        bounds=tuple(zip(lower, upper)),
        starts=extended(original.x0, original.y0),
        integers=extended(original.x_integer, original.y_integer),
        name=original.name,
        multipliers=[ca.vertcat(*prices)] if has_prices else [],
    )
    return carrying_prices(problem._replace(priced=priced_rows)) if has_prices else problem
