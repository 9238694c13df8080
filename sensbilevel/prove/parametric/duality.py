"""One mixed-integer program that is equivalent to a parametric problem, for an optimist.

Each period of the follower is stated by the least that makes its reply optimal:

- If the leader's objective is a multiple of the follower's, and nothing else of the leader's sees the period, then a
  positive multiple needs only the rows, and a negative one only the dual (Wood, 1993; Dorn's dual for a QP).
- Any other LP gets its rows, its dual and strong duality (Burgard, Pharkya and Maranas, 2003).
- Any other QP gets its KKT conditions, with a binary for each pair (Fortuny-Amat and McCarl, 1981).
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.matrices import is_semidefinite
from sensbilevel.numerics.quadratic import linear_program
from sensbilevel.prove.parametric.conditional import ALWAYS, ConditionalRows, at_most, stacked, when, widened
from sensbilevel.prove.parametric.draft import Draft, IndicatorProgram
from sensbilevel.prove.parametric.form import ParametricBilevel
from sensbilevel.prove.parametric.rows import BilinearRows, Products
from sensbilevel.prove.parametric.switches import switched_rows
from sensbilevel.prove.parametric.unimodular import multiplier_bounds
from sensbilevel.solvers.highs import LinearSolver

PROPORTIONAL = 1e-13  # Relative. Two objectives whose coefficients agree so well differ by rounding.
NO_ROW = -1  # The origin of a row that states a bound on y.


class SingleLevel:
    """The program, whose first variables are those of the problem. Its multipliers have no bounds but their signs.

    The follower must have the value of its continuous relaxation; see `relaxation_is_exact`.

    Attributes:
        is_convex: Whether the objective is convex once its products with integers are linearised. If not, there is no
            `program`.
        is_valued_only: For each entry of y, whether the leader sees nothing of its period but the optimal value. Its
            value in the program need then be no reply.
        switched_duals: The places of the multipliers that a binary switches or multiplies. Bounds on them turn
            indicator rows into linear ones.
    """

    def __init__(self, form: ParametricBilevel) -> None:
        self.form = form
        of_variable = form.period_labels[0]
        self._multiples = _multiples(form)
        self._is_general = np.isnan(self._multiples)
        self._is_opposed = self._multiples < 0
        self._is_curved = np.bincount(of_variable, form.Q.diagonal(), form.period_count) > 0
        self.is_valued_only = ~self._is_general[of_variable]

        integer = form.leader.integer & ~np.append(np.zeros(form.n, bool), self.is_valued_only)
        self._draft = Draft(form.leader.bounds, integer, [when(form.leader_rows)])
        self._add_primal_and_dual()
        self._add_objective()

    def program(self, dual_bounds: Array) -> IndicatorProgram:
        """Return the program in which each of the `switched_duals` has at most this magnitude, which may be inf."""
        lower, upper = (side.copy() for side in self._draft.bounds)
        lower[self.switched_duals] = np.maximum(lower[self.switched_duals], -dual_bounds)
        upper[self.switched_duals] = np.minimum(upper[self.switched_duals], dual_bounds)
        return self._draft.linear_form(Limits(lower, upper), self._Q, self._cost, self.form.leader.constant)

    @cached_property
    def cost_levels(self) -> Array:
        """For each of the `switched_duals`, the largest slope of the follower's objective in its period."""
        form = self.form
        levels = np.zeros(form.period_count)
        np.maximum.at(levels, form.period_labels[0], self._largest_costs + abs(form.Q) @ np.ones(len(form.cost)))
        return np.where(levels > 0, levels, 1.0)[self._row_periods[self._is_switched]]

    @cached_property
    def structural_bounds(self) -> Array:
        """Bounds on the `switched_duals` that some optimal multipliers keep at each x, or inf where none is known.

        They do not hold for all optimal multipliers, so a period with prices gets none. The lowering in
        `_packing_bounds` only shrinks a basic solution, so both kinds of bound hold at once.
        """
        form = self.form
        of_variable, of_row = form.period_labels
        rows = self._dualised.rows
        periods = self._row_periods
        bounds = np.full(rows.count, np.inf)
        unfit = np.concatenate([of_row[form.priced_rows], periods[rows.products.row], np.flatnonzero(self._is_curved)])
        for period in np.setdiff1d(periods[self._is_switched], unfit):
            own = np.flatnonzero(periods == period)
            variables = np.flatnonzero(of_variable == period)
            found = multiplier_bounds(rows.A[own][:, form.n + variables], self._largest_costs[variables])
            if found is not None:
                bounds[own] = found
        by_packing = _packing_bounds(rows.A[:, form.n :], rows.limits.lower > -np.inf, self._largest_costs)
        by_packing[np.isin(periods, unfit)] = np.inf
        return np.minimum(bounds, by_packing)[self._is_switched]

    @property
    def _largest_costs(self) -> Array:
        """A bound on the magnitude of each of the follower's costs, over all x."""
        form = self.form
        extent = np.zeros(form.n)
        extent[form.linking] = np.abs(form.leader.bounds.at(form.linking)).max(axis=0)
        return np.abs(form.cost) + abs(form.C) @ extent

    def _add_primal_and_dual(self) -> None:
        form = self.form
        of_variable, of_row = form.period_labels
        conditional, origin = switched_rows(form)
        periods = of_row[origin]
        # The label of a row without y is -1, which picks the appended entry.
        is_opposed = np.append(self._is_opposed, False)[periods]
        self._has_primal = not _is_always_feasible(conditional.at(np.flatnonzero(is_opposed)), form)
        self._draft.add(conditional.at(np.flatnonzero(self._has_primal | ~is_opposed)))

        has_dual = self._is_general | self._is_opposed
        bound_rows, bounded = _bounds_as_rows(form)
        periods = np.append(periods, of_variable[bounded])
        origin = np.append(origin, np.full(len(bounded), NO_ROW))
        kept = np.flatnonzero(np.append(has_dual, False)[periods])
        self._dualised = stacked([conditional, when(bound_rows)], form.leader.size).at(kept)
        self._row_periods = periods[kept]

        is_inequality = self._dualised.rows.limits.lower == -np.inf
        self._duals = self._draft.add_variables(Limits(np.where(is_inequality, 0, -np.inf), np.full(len(kept), np.inf)))
        self._add_dual_feasibility(np.flatnonzero(has_dual[of_variable]))
        self._add_prices(origin[kept])
        has_pairs = self._is_general & self._is_curved
        is_paired = is_inequality & has_pairs[self._row_periods]
        self._add_complementarity(np.flatnonzero(is_paired))
        self._add_dual_values(has_dual & ~has_pairs)

        holds_x = np.diff(self._dualised.rows.pattern()[:, : form.n].indptr) > 0
        self._is_switched = (self._dualised.switch != ALWAYS) | holds_x | is_paired
        self.switched_duals = self._duals[self._is_switched]

    def _add_dual_feasibility(self, variables: Array) -> None:
        """Add Qy + cost + Cx + A(x)'lam = 0 for these entries of y. A row that is switched off has lam = 0."""
        form = self.form
        draft = self._draft
        dualised = self._dualised
        rows = dualised.rows
        A = widened(sp.hstack([form.C, form.Q]), draft.size) + rows.A[:, form.n :].T @ draft.select(self._duals)
        row, factor, variable, weight = rows.products
        products = Products(variable - form.n, factor, self._duals[row], weight)
        draft.add(when(BilinearRows(sp.csr_matrix(A), Limits(-form.cost, -form.cost), products).at(variables)))
        gated = np.flatnonzero(dualised.switch != ALWAYS)
        other_state = 1 - dualised.state[gated]
        draft.require_zero(draft.select(self._duals[gated]), switch=dualised.switch[gated], state=other_state)

    def _add_prices(self, origin: Array) -> None:
        """A price is the sum of the multipliers of its row's versions."""
        form = self.form
        draft = self._draft
        versions = sp.csr_matrix(1.0 * (form.priced_rows[:, None] == origin))
        draft.require_zero(draft.select(np.arange(form.decisions, form.n)) - versions @ draft.select(self._duals))

    def _add_complementarity(self, paired: Array) -> None:
        draft = self._draft
        is_active = draft.add_binaries(len(paired))
        draft.require_zero(draft.select(self._duals[paired]), switch=is_active, state=0)
        rows = self._dualised.rows.at(paired)
        at_least = Limits(rows.limits.upper, np.full(len(paired), np.inf))
        draft.add(when(replace(rows, limits=at_least), is_active, 1))

    def _add_dual_values(self, is_valued: Array) -> None:
        """Give each of these periods a variable for its dual's linear terms, -(b - Bx)'lam. Tie it to the primal."""
        form = self.form
        draft = self._draft
        count = form.period_count
        highest = np.where(self._is_curved, self._largest_dual_values(), np.inf)
        self._values = draft.add_variables(Limits(np.where(is_valued, -np.inf, 0), np.where(is_valued, highest, 0)))
        values = draft.select(self._values)
        rows = self._dualised.rows
        periods = self._row_periods
        zeros = np.zeros(count)

        limits = sp.csr_matrix((rows.limits.upper, (periods, self._duals)), (count, draft.size))
        B = rows.A[:, : form.n].tocoo()
        products = Products(periods[B.row], B.col, self._duals[B.row], -B.data)
        draft.add(when(BilinearRows(values + limits, Limits(zeros, zeros), products).at(np.flatnonzero(is_valued))))

        of_variable = form.period_labels[0]
        y = form.n + np.arange(len(of_variable))
        costs = sp.csr_matrix((form.cost, (of_variable, y)), (count, draft.size))
        C = form.C.tocoo()
        products = Products(of_variable[C.row], C.col, y[C.row], C.data)
        # The duality gap is at most zero. Against an opposed leader weak duality serves, and bounds the relaxation.
        limits = Limits(np.where(self._is_general, -np.inf, 0), np.where(self._is_general, 0, np.inf))
        is_tied = is_valued & ~self._is_curved & (self._is_general | self._has_primal)
        draft.add(when(BilinearRows(costs - values, limits, products).at(np.flatnonzero(is_tied))))

    def _largest_dual_values(self) -> Array:
        """Bound y'Qy + (cost + Cx)'y over the box in each period. At a KKT point that is the dual's linear part."""
        form = self.form
        of_variable = form.period_labels[0]
        extent = np.abs(form.leader.bounds.at(slice(form.n, None))).max(axis=0)
        is_open = extent == np.inf
        extent[is_open] = 0.0
        largest = np.bincount(of_variable, extent * (abs(form.Q) @ extent + self._largest_costs))
        largest[of_variable[is_open]] = np.inf
        return largest

    def _add_objective(self) -> None:
        """In an opposed period, the follower's objective gives way to that of its dual."""
        form = self.form
        draft = self._draft
        multiples = np.where(self._is_opposed, self._multiples, 0.0)
        of_y = multiples[form.period_labels[0]]
        is_kept = np.append(np.ones(form.n), of_y == 0)
        Q = sp.diags(is_kept) @ form.leader.Q @ sp.diags(is_kept)
        Q = sp.csr_matrix(Q - sp.block_diag([sp.csr_matrix((form.n, form.n)), sp.diags(of_y) @ form.Q]))
        Q.eliminate_zeros()
        linearised: dict[int, float] = {}
        if Q.nnz and not is_semidefinite(Q):
            Q, linearised = self._without_integer_factors(Q)
        self.is_convex = not Q.nnz or is_semidefinite(Q)

        added = draft.size - form.leader.size
        self._Q = sp.block_diag([Q, sp.csr_matrix((added, added))], "csr")
        self._cost = np.append(is_kept * form.leader.c, np.zeros(added))
        self._cost[self._values] = multiples
        self._cost[list(linearised)] = list(linearised.values())

    def _without_integer_factors(self, Q: Any) -> tuple[Any, dict[int, float]]:
        """Give each term with a bounded integer of the leader's a variable. Return the rest of Q, and their costs."""
        leader = self.form.leader
        draft = self._draft
        is_factor = leader.integer & np.isfinite(leader.bounds.upper - leader.bounds.lower)
        is_factor[self.form.decisions :] = False
        terms = sp.triu(Q, format="coo")
        is_moved = is_factor[terms.row] | is_factor[terms.col]
        first = terms.row[is_moved]
        second = terms.col[is_moved]
        factors = np.where(is_factor[first], first, second)
        count = len(first)
        places = draft.add_variables(Limits(np.full(count, -np.inf), np.full(count, np.inf)))
        products = Products(np.arange(count), factors, first + second - factors, -np.ones(count))
        draft.require_zero(draft.select(places), products)
        others = sp.diags(1.0 * ~is_factor)
        rest = sp.csr_matrix(others @ Q @ others)
        rest.eliminate_zeros()
        return rest, dict(zip(places, terms.data[is_moved] / (1 + (first == second))))


def _multiples(form: ParametricBilevel) -> Array:
    """Return, for each period, the factor that makes the follower's objective the leader's; or NaN.

    It is NaN as well if the leader's rows hold the period's variables, or the leader uses its prices.
    """
    n = form.n
    count = form.period_count
    of_variable, of_row = form.period_labels
    follower = sp.hstack([form.cost[:, None], form.C, form.Q], "csr")
    leader = sp.hstack([form.leader.c[n:, None], form.leader.Q[n:]], "csr")

    def total(terms: Any) -> Array:
        return np.bincount(of_variable, terms @ np.ones(terms.shape[1]), count)

    squares = total(follower.multiply(follower))
    multiples = total(leader.multiply(follower)) / np.where(squares > 0, squares, 1.0)
    misfit = abs(leader - sp.diags(multiples[of_variable]) @ follower) - PROPORTIONAL * abs(leader)
    multiples[total(1.0 * (misfit > 0)) > 0] = np.nan
    multiples[of_variable[form.leader_rows.pattern()[:, n:].indices]] = np.nan
    multiples[of_row[form.priced_rows]] = np.nan
    return multiples


def _packing_bounds(A: Any, is_equality: Array, costs: Array) -> Array:
    """Return bounds on the multipliers of an LP's rows, which are inf but for some inequalities of one variable.

    If each longer row holds that variable back on the same side, as in a packing, then stationarity gives
    mu_upper <= |c_j| + mu_lower. Lowering both by the same amount keeps them optimal, until mu_upper <= |c_j|.
    """
    entries = A.tocoo()
    is_single = np.diff(A.indptr)[entries.row] == 1
    has_two_sides = is_equality[entries.row]
    bounds = np.full(A.shape[0], np.inf)
    for side in (1, -1):
        is_on_this_side = (side * entries.data > 0) & ~has_two_sides
        pushed = entries.col[~is_single & ~is_on_this_side]
        fit = is_single & is_on_this_side & ~np.isin(entries.col, pushed)
        bounds[entries.row[fit]] = costs[entries.col[fit]] / np.abs(entries.data[fit])
    return bounds


def _bounds_as_rows(form: ParametricBilevel) -> tuple[BilinearRows, Array]:
    """Return the finite bounds on y as rows with upper limits, and the entry of y that each holds."""
    lower, upper = form.leader.bounds.at(slice(form.n, None))
    above = np.flatnonzero(upper < np.inf)
    below = np.flatnonzero(lower > -np.inf)
    variables = np.append(above, below)
    signs = np.repeat([1.0, -1.0], [len(above), len(below)])
    A = sp.csr_matrix((signs, (np.arange(len(signs)), form.n + variables)), (len(signs), form.leader.size))
    return BilinearRows(A, at_most(np.append(upper[above], -lower[below]))), variables


def _is_always_feasible(conditional: ConditionalRows, form: ParametricBilevel) -> bool:
    """Return whether one y satisfies these rows in both states of each switch, and at every x within the bounds.

    If not, the dual alone would take an x that leaves the follower no reply for one of infinite value.
    """
    rows = conditional.rows
    if not rows.count:
        return True
    if rows.products.row.size:
        return False
    n = form.n
    B = rows.A[:, :n].tocoo()
    ends = B.data * np.array(form.leader.bounds.at(B.col))
    lower = rows.limits.lower - np.bincount(B.row, ends.min(axis=0), rows.count)
    upper = rows.limits.upper - np.bincount(B.row, ends.max(axis=0), rows.count)
    if (lower > upper).any():
        return False
    limits = form.leader.bounds.at(slice(n, None)).followed_by(Limits(lower, upper))
    return LinearSolver().solve(linear_program(np.zeros(len(form.cost)), rows.A[:, n:], limits)).optimal
