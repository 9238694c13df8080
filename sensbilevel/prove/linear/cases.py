"""State the value-function cut of an improving solution as a disjunction of linear cases.

For a decision rule z(x) through the improving solution, every bilevel-feasible point has (see `prove/decision_rule.py`)

    z(x) breaks a row of the follower,   or   f(y) <= f(z(x)).

That is the branching of Xu and Wang (2014), and for a knapsack the interdiction cut of Fischetti et al. (2019). A
pessimist's y is the worst of the optimal replies, so the last case splits again:

    f(y) < f(z(x)),   or   F(x, y) >= F(x, z(x)) and z(x) meets the leader's rows.

Two of these inequalities are strict, and `prove/margins.py` has the forms that stand in for them.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.tolerances import CANCELLED, FEASIBLE, INFINITE, WHOLE
from sensbilevel.prove.decision_rule import DecisionRule
from sensbilevel.prove.linear.follower import LinearFollower
from sensbilevel.prove.linear.improving import ImprovingSolution, LeaderTarget
from sensbilevel.prove.linear.problem import LinearBilevel, tightening_directions
from sensbilevel.prove.margins import BIG_M_RATIO, OVERLAP, is_sharp, next_multiple, sliver_width

DENSE_LINKS = 500  # With so many entries of x in them, a child for each row costs more than its stronger bound saves.


class Case(NamedTuple):
    """The inequality weights . v[places] >= least + sliver.

    Attributes:
        otherwise: The later cases of a disjunction may add weights . v[places] <= this, so that they do not overlap.
        sliver: The margin that stands in for a strict inequality above `least`. It is 0 if the case needs none.
        is_thin: Whether the sliver is too thin to hide a real decision. If not, the case is fit for a search only.
    """

    places: Array
    weights: Array
    least: float
    otherwise: float = math.inf
    sliver: float = 0.0
    is_thin: bool = True

    def violation(self, v: Array) -> float:
        """Return the amount by which the point misses this case."""
        return self.least + self.sliver - float(self.weights @ v[self.places])


class Disjunction(NamedTuple):
    """Cases of which every bilevel-feasible point in a node's box meets one. Without any, no point is feasible.

    Attributes:
        everywhere: Whether this is true outside the box too.
        with_the_last: Further inequalities that a point meets if it meets none of the cases before the last.
    """

    cases: list[Case]
    everywhere: bool = False
    with_the_last: Sequence[Case] = ()


class Cases:
    """The source of disjunctions for one problem. In its methods, x and a box are those of the linking entries."""

    def __init__(self, problem: LinearBilevel, follower: LinearFollower) -> None:
        self._problem = problem
        self._follower = follower
        self._tightens = tightening_directions(follower.by_x, follower.limits)
        self._has_dense_rows = _has_dense_rows(problem, follower)

    def against(self, improving: ImprovingSolution, box: Limits) -> Disjunction:
        """Return the strongest disjunction that the improving solution gives for the points in this box."""
        x, reply, target, block = improving
        if reply is None:
            return Disjunction([])
        cut = self._interdiction_cut(improving, reply)
        if cut is not None:
            return Disjunction(cut, everywhere=True)

        if self._has_dense_rows and target is None:  # The reply stays feasible for as long as x tightens no row.
            no_worse = self._where_feasible(DecisionRule(x, reply), improving)
            assert no_worse is not None
            return Disjunction(self._departures(x, box, *self._tightens) + no_worse)

        rule = self._follower.basis_rule(x, reply, self._cost_for_basis(target))
        cases = self._where_feasible(rule, improving)
        if cases is not None:
            return Disjunction(self._breaches(rule, box, block) + cases)

        # An optimal reply stays optimal for as long as it is feasible and x loosens no row.
        assert target is not None
        fixed = DecisionRule(x, reply)
        cases = [*self._loosenings(x, box), *self._breaches(fixed, box, None), *self._for_the_leader(fixed, target)]
        return Disjunction(cases)

    def without_a_reply(self, x: Array, box: Limits) -> Disjunction:
        """Return the disjunction for a whole x at which the follower is infeasible: x has to loosen some row."""
        return Disjunction(self._loosenings(x, box))

    def block_by_block(self, x: Array, reply: Array, box: Limits, blocks: Array) -> Disjunction:
        """Return the disjunction: x differs from this whole x, or each of these blocks does as well as in the reply.

        The reply is the one that the leader counts on at x, so the leader's cost of y is no lower than its cost either.
        """
        problem = self._problem
        rule = DecisionRule(x, reply)
        cuts = [self._no_worse(rule, problem.follower_cost * (problem.blocks == block)) for block in blocks.tolist()]
        leader_cost = problem.program.c[problem.n :]
        if leader_cost.any():
            cuts.append(self._no_worse(rule, -leader_cost / max_norm(leader_cost)))
        every = np.ones(len(x), bool)
        return Disjunction([*self._departures(x, box, every, every), cuts[0]], with_the_last=cuts[1:])

    def _interdiction_cut(self, improving: ImprovingSolution, reply: Array) -> list[Case] | None:
        """Return the cases of the interdiction rule, or None unless that rule is feasible for every x."""
        if not self._follower.allows_interdiction:
            return None
        rule = self._follower.interdiction_rule(improving.x, reply)
        whole_box = self._problem.program.limits.at(self._problem.linking)
        if not rule.slope.nnz or self._breaches(rule, whole_box, improving.block):
            return None
        return self._where_feasible(rule, improving)

    def _cost_for_basis(self, target: LeaderTarget | None) -> Array:
        """Return the follower's cost. For a pessimist it is tilted, so that its basis is that of the worst reply."""
        cost = self._problem.follower_cost
        if target is None:
            return cost
        slope = target.weights[self._problem.n :]
        return cost - WHOLE * max_norm(cost) * slope / max_norm(slope)

    def _where_feasible(self, rule: DecisionRule, improving: ImprovingSolution) -> list[Case] | None:
        """Return the cases that remain where the rule breaks no row.

        The result is None if f(y) < f(z) would need a sliver although the linking entries are whole, so that there is
        an exact way.
        """
        problem = self._problem
        cost = problem.follower_cost
        if improving.block is not None:
            cost = cost * improving.block
        no_worse = self._no_worse(rule, cost)
        if improving.target is None:
            return [no_worse]
        for_the_leader = self._for_the_leader(rule, improving.target)
        if not no_worse.places.size:  # All replies tie.
            return for_the_leader
        better = self._exactly_above(no_worse)
        if better is not None:
            return [better, *for_the_leader]
        if problem.has_whole_links:
            return None
        return [self._strictly_better(no_worse), *for_the_leader]

    def _no_worse(self, rule: DecisionRule, cost: Array) -> Case:
        """Return the case cost . y <= cost . z(x)."""
        problem = self._problem
        by_x = rule.slope_of(cost)
        if rule.slope is not None:
            terms = abs(rule.slope).T @ np.abs(cost)
            by_x[np.abs(by_x) <= CANCELLED * terms] = 0.0
        places = np.append(problem.linking, problem.n + np.arange(len(cost)))
        weights = np.append(by_x, -cost)
        is_used = weights != 0
        return Case(places[is_used], weights[is_used], float(by_x @ rule.at - cost @ rule.reply))

    def _for_the_leader(self, rule: DecisionRule, target: LeaderTarget) -> list[Case]:
        """Return the case F(x, y) >= F(x, z(x)) or, if the target is a row of the leader, that it holds at z(x).

        There is no case if the row fails whatever x is.
        """
        n = self._problem.n
        on_x = target.weights[:n]
        on_y = target.weights[n:]
        if target.limit is None:
            return [self._no_worse(rule, -on_y)]
        through_rule = rule.slope_of(on_y)
        weights = -on_x - np.bincount(self._problem.linking, through_rule, n)
        if not weights.any():
            return []
        least = float(on_y @ rule.reply - through_rule @ rule.at - target.limit)
        places = np.flatnonzero(weights)
        return [Case(places, weights[places], least)]

    def _loosenings(self, x: Array, box: Limits) -> list[Case]:
        """Return the cases in which a whole x moves so as to give some row more room."""
        by_rising, by_falling = self._tightens
        return self._departures(x, box, rising=by_falling, falling=by_rising)

    def _departures(self, x: Array, box: Limits, rising: Array, falling: Array) -> list[Case]:
        """Return the cases in which one of these entries of a whole x rises, or one of those falls.

        The entries that leave a bound of the box share one case, since none of them can move the other way.
        """
        linking = self._problem.linking
        rising = rising & (x < box.upper)
        falling = falling & (x > box.lower)
        away = (rising & (x == box.lower)).astype(float) - (falling & (x == box.upper))
        cases = []
        if away.any():
            now = float(away @ x)
            cases.append(Case(linking[away != 0], away[away != 0], least=now + 1, otherwise=now))
        for sign, moves in ((1.0, rising), (-1.0, falling)):
            for entry in np.flatnonzero(moves & (away == 0)).tolist():
                now = sign * x[entry]
                cases.append(Case(linking[[entry]], np.array([sign]), least=now + 1, otherwise=now))
        return cases

    def _breaches(self, rule: DecisionRule, box: Limits, block: Array | None) -> list[Case]:
        """Return one case for each side of a row, in this block of y, that the rule can break within the box.

        An entry of x that the box fixes is a number here, so that a big M on a fixed switch leaves no trace.
        """
        follower = self._follower
        x = rule.at
        values = follower.by_y @ rule.reply + follower.by_x @ x
        slopes = self._row_slopes(rule)
        rows = np.repeat(np.arange(len(values)), np.diff(slopes.indptr))
        is_free = (box.lower < box.upper)[slopes.indices]
        at_lower, at_upper = (slopes.data * (np.clip(side, -INFINITE, INFINITE) - x)[slopes.indices] for side in box)
        in_block = True if block is None else abs(follower.by_y) @ block > 0
        # For each side of the rows: its sign, the rows' slack, and how far each term can move towards it.
        sides = (
            (1, follower.limits.upper - values, np.maximum(at_lower, at_upper)),
            (-1, values - follower.limits.lower, -np.minimum(at_lower, at_upper)),
        )
        cases = []
        for sign, slack, moves in sides:
            room = np.maximum(slack, 0)
            reach = np.bincount(rows, moves * is_free, len(values))
            for row in np.flatnonzero((reach > room + FEASIBLE) & in_block).tolist():
                terms = slice(slopes.indptr[row], slopes.indptr[row + 1])
                entries = slopes.indices[terms][is_free[terms]]
                weights = sign * slopes.data[terms][is_free[terms]]
                now = float(weights @ x[entries])
                tight = Case(self._problem.linking[entries], weights, now + room[row])
                broken = self._exactly_above(tight) or self._nearly_above(tight, row)
                if broken.least <= now + reach[row] + FEASIBLE + CANCELLED * abs(broken.least):
                    cases.append(broken)
        return cases

    def _row_slopes(self, rule: DecisionRule) -> Any:
        """Return the Jacobian in x of the follower's constraints along the rule, as a sparse matrix."""
        follower = self._follower
        if rule.slope is None:
            return follower.by_x
        slopes = sp.csr_matrix(follower.by_x + follower.by_y @ rule.slope)
        slopes.data[np.abs(slopes.data) < FEASIBLE] = 0.0
        slopes.eliminate_zeros()
        return slopes

    def _exactly_above(self, case: Case) -> Case | None:
        """Return the strict form of a case, or None unless its entries are whole and its weights have a divisor."""
        if not self._problem.program.integer[case.places].all():
            return None
        least = next_multiple(case.least, case.weights.tolist())
        return None if least is None else case._replace(least=least, otherwise=case.least)

    def _nearly_above(self, tight: Case, row: int) -> Case:
        """Return what stands in for w . x > b, where `tight` is w . x >= b and has no exact strict form.

        It is w . x >= b + sliver, if a continuous x calls for that and the sliver is thin beside the row's terms in y.
        Otherwise it is the closed inequality. If that does not remove the point, the caller branches on an integer.
        """
        is_continuous = ~self._problem.program.integer[tight.places]
        if not is_continuous.any():
            return tight._replace(otherwise=tight.least)
        width = sliver_width(tight.least, [1.0, *tight.weights])
        width_without_integers = sliver_width(1.0, tight.weights[is_continuous])
        has_big_m = not is_continuous.all() and width > BIG_M_RATIO * width_without_integers
        if has_big_m or not is_sharp(width, [1.0, *self._follower.by_y[row].data]):
            return tight._replace(least=tight.least - OVERLAP * width, otherwise=tight.least)
        return tight._replace(otherwise=tight.least, sliver=width)

    def _strictly_better(self, no_worse: Case) -> Case:
        """Return the case f(y) <= f(z) - sliver. A thin sliver is small beside the costs and their differences."""
        width = sliver_width(no_worse.least, [1.0, *no_worse.weights])
        units = self._problem.units[no_worse.places]
        costs = np.unique(np.abs(no_worse.weights / units))
        differences = np.diff(costs)
        differences = differences[differences > CANCELLED * costs[1:]]
        is_thin = is_sharp(width, [*no_worse.weights, *(differences * units.min())])
        return no_worse._replace(otherwise=no_worse.least, sliver=width, is_thin=is_thin)


def _has_dense_rows(problem: LinearBilevel, follower: LinearFollower) -> bool:
    """Return whether whole linking entries fill more than half of the follower's rows, and are many."""
    entries = follower.by_x.nnz
    rows = np.count_nonzero(np.diff(follower.by_x.indptr))
    return problem.has_whole_links and entries >= DENSE_LINKS and 2 * entries > rows * len(problem.linking)
