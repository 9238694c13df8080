"""A problem near its optimum, as one program with complementarity pairs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.explain.answer import another_model
from sensbilevel.explain.sensitivity.conditions.cases import WorstCases
from sensbilevel.explain.sensitivity.conditions.draft import Draft, Rows, entries, named, stacked, titled
from sensbilevel.explain.sensitivity.conditions.inner import Inner, add_optimality, bound_rows
from sensbilevel.explain.sensitivity.conditions.lengths import hold_steep, set_lengths, with_slopes
from sensbilevel.explain.sensitivity.conditions.switches import smooth
from sensbilevel.model.checks import Expression, expanded
from sensbilevel.model.compiled.template import Template
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.tolerances import ROUNDING
from sensbilevel.results.result import Result
from sensbilevel.symbolic import tape
from sensbilevel.symbolic.evaluation import inline

SAME_OBJECTIVE = 1e-6  # The result's objective is the problem's own if they agree to this share of its terms.
FAR_OFF = 1e-3  # No verified point violates a row by this share of its terms.
OVER_ENTRIES = tape.named("NORMINF MMAX MMIN")  # These kinks can be split only in their scalar form.


class Conditions(NamedTuple):
    """The program, whose first unknowns are x and y, and the objective that it minimises."""

    draft: Draft
    objective: Expression


class Writer:
    """Writes the conditions of one problem's optima."""

    def __init__(self, problem: Problem, template: Template) -> None:
        assert problem._member is not None
        self._problem = problem
        self._parameters = problem._member.parameters
        functions = [template.parametric.leader, template.parametric.follower, template.data]
        functions += [function for one in template.robust for function in (one.parametric, one.data)]
        functions = _in_scalars_if_apt(functions, len(self._parameters))
        self._leader, self._follower, self._data, *self._of_for_alls = functions
        self._symbol = ca.SX if self._leader.is_a("SXFunction") else ca.MX

    def conditions(self, result: Result, rivals: Sequence[Array], tolerance: float) -> Conditions:
        """Write the program at the result's point. Each rival is another optimal reply, which y has to match."""
        problem = self._problem
        labels = problem.labels
        draft = Draft(self._symbol, self._parameters, tolerance)
        x, x_places = draft.add_unknowns(result.x, 0.0)
        y, y_places = draft.add_unknowns(result.y, 0.0)
        found = result.follower_multipliers
        known = np.append(found.inequalities, found.equalities)
        if len(known) != len(labels.g) + len(labels.h):
            raise another_model("its follower has another number of constraints")
        x_lower, x_upper, _, *y_bounds, _ = inline(self._data, draft.p)
        evidence = result.certificate.for_all
        if [one.name for one in evidence] != [one.name for one in problem._robust]:
            raise another_model("they differ in a for_all")
        for_alls = [
            WorstCases(draft, constraint, self._of_for_alls[2 * place : 2 * place + 2], (x, y), evidence[place].cases)
            for place, constraint in enumerate(problem._robust)
        ]
        self._set_lengths(draft, x, y, known, [cases.rows() for cases in for_alls])
        for cases in for_alls:
            cases.add_conditions()

        prices = self._symbol(0, 1)
        if problem.m:
            follower = self._inner(draft, x, y, y_places, y_bounds)
            self._check_feasible(draft, follower.inequalities, follower.equalities)
            bound_count = len(follower.inequalities.names) - len(labels.g)
            priced = problem.priced + bound_count * (problem.priced >= len(labels.g))
            estimates = np.insert(known, [len(labels.g)] * bound_count, 0.0)
            optimal = add_optimality(draft, follower, estimates, np.isin(np.arange(len(estimates)), priced))
            prices = entries(optimal.multipliers, priced)
            for rival in rivals:
                with draft.if_stationary():
                    self._add_rival(draft, x, rival, y_bounds, optimal.objective)

        F, G, H = inline(self._leader, x, y, prices, draft.p)
        title = "the leader's constraint"
        bounds = bound_rows(draft, x, x_places, (x_lower, x_upper), labels.x)
        inequalities = stacked([titled(G, title, labels.G), bounds])
        equalities = titled(H, title, labels.H)
        self._check_feasible(draft, inequalities, equalities)
        self._check_objective(draft, F, result)
        active = draft.binding(inequalities)
        rows = stacked([inequalities.at(active), equalities])
        (F, column), _ = smooth(draft, [F, rows.column])
        draft.add_rows(Rows(column, rows.names), np.arange(len(rows.names)) < len(active))
        return Conditions(draft, F)

    def _follower_at(self, x: Expression, y: Expression, choice: Expression, p: Expression) -> list[Expression]:
        replies = [y, choice] if self._problem._levels.is_qvi else [choice]
        return inline(self._follower, x, *replies, p)

    def _set_lengths(
        self, draft: Draft, x: Expression, y: Expression, multipliers: Array, rows: Sequence[Expression]
    ) -> None:
        problem = self._problem
        move, _ = draft.add_unknowns(np.zeros(problem.m), 0.0)
        F, G, H = inline(self._leader, x, y, self._symbol(ca.DM(multipliers[problem.priced])), draft.p)
        f, g, h = self._follower_at(x, y, y + move, draft.p)
        expressions = ca.vertcat(with_slopes(F, ca.vertcat(x, y), G, H), with_slopes(f, move, g, h), *rows)
        bounds = Limits(*map(np.append, problem.x_bounds, problem.y_bounds))
        integer = np.append(problem.x_integer, problem.y_integer)
        given = draft.values[: len(integer)]
        if (bounds.excess(given) > FAR_OFF * np.maximum(np.abs(given), 1)).any():
            raise another_model("its point is outside the bounds")
        places = np.arange(len(integer))
        set_lengths(draft, places, bounds, integer, expressions)
        within = ROUNDING * (places < problem.n)  # However little a follower takes, that may be its true reply.
        hold_steep(draft, places, bounds, ca.vertcat(F, G, H, f, g, h, *rows), within)

    def _inner(self, draft: Draft, x: Expression, y: Expression, places: Array, bounds: Sequence[Any]) -> Inner:
        labels = self._problem.labels
        move, _ = draft.add_unknowns(np.zeros(len(places)), 0.0)
        f, g, h = self._follower_at(x, y, y + move, draft.p)
        title = "the follower's constraint"
        inequalities = stacked([titled(g, title, labels.g), bound_rows(draft, y + move, places, bounds, labels.y)])
        return Inner("the follower", places, move, f, inequalities, titled(h, title, labels.h))

    def _add_rival(self, draft: Draft, x: Expression, rival: Array, bounds: Sequence[Any], value: Expression) -> None:
        """Let another local minimum of the follower move with x and the parameters, and keep it from being better."""
        problem = self._problem
        y, places = draft.add_unknowns(rival, 0.0)
        f, g, h = self._follower_at(x, y, y, draft.p)
        set_lengths(draft, places, Limits(*problem.y_bounds), problem.y_integer, with_slopes(f, y, g, h))
        optimal = add_optimality(draft, self._inner(draft, x, y, places, bounds))
        draft.add_rows(named(value - optimal.objective, "the tie with another reply of the follower"), True)

    @staticmethod
    def _check_feasible(draft: Draft, inequalities: Rows, equalities: Rows) -> None:
        rows = stacked([inequalities, equalities])
        excess = draft.value(rows.column)
        excess[len(inequalities.names) :] = np.abs(excess[len(inequalities.names) :])
        if (excess > FAR_OFF).any():
            for row in np.flatnonzero(excess > FAR_OFF * np.maximum(draft.sizes(rows.column), 1))[:1]:
                raise another_model(f"its point violates {rows.names[row]}")

    def _check_objective(self, draft: Draft, F: Expression, result: Result) -> None:
        objective = self._problem.leader_sign * draft.value(F)[0]
        allowed = max(SAME_OBJECTIVE, draft.tolerance) * (abs(objective) + draft.sizes(F)[0])
        if abs(objective - result.objective) > max(allowed, SAME_OBJECTIVE):
            raise another_model(f"the objective at its point is {objective:.7g}, and not {result.objective:.7g}")


def _in_scalars_if_apt(functions: list[ca.Function], parameter_count: int) -> list[ca.Function]:
    """Return MX functions as SX, unless they hold dense data and no kink that needs the scalar form."""
    if functions[0].is_a("MXFunction") and any(tape.operations(function) & OVER_ENTRIES for function in functions):
        try:
            return [function.expand() for function in functions]
        except RuntimeError:
            return functions
    return expanded(functions, parameter_count)
