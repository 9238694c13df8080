"""The problems that `conflict` solves. Each has the original's follower, and some of its specifications."""

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from typing import Any

import casadi as ca

from sensbilevel.explain.conflict.requirements import elastic_constraints, kept_constraints, with_slack
from sensbilevel.explain.conflict.specifications import Specification, domain, places
from sensbilevel.model.compiled.levels import Levels
from sensbilevel.model.labels import Names
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import frozen
from sensbilevel.symbolic.coefficients import compiled


def feasibility_problem(problem: Problem, kept: Collection[Specification]) -> Problem:
    """Return the problem of finding any bilevel-feasible point that meets the `kept` specifications."""
    draft = _Draft(problem, kept)
    return draft.minimising(problem.symbol(0))


def elastic_problems(
    problem: Problem, kept: Collection[Specification], elastic: Specification, unit: float, pessimistic: bool
) -> list[Problem]:
    """Return problems that minimise the violation of `elastic`, as a multiple of `unit`, under the `kept` ones.

    The least violation is the least of their optima. An equality h = 0 has a smooth problem for each sign of h. A
    pessimist's replies may give h both signs at one x, so it has one problem, which minimises the largest |h|. The
    violation of a requirement is its largest over all cases, which a slack variable bounds.
    """
    if elastic.kind == "requirement":
        slack_is_nonnegative = Specification("lower bound", problem.n)
        draft = _Draft(with_slack(problem), [*kept, slack_is_nonnegative])
        loosened = draft.minimising(-draft.value_of(slack_is_nonnegative))
        return [loosened._replace(_robust=elastic_constraints(problem, kept, elastic, unit))]
    draft = _Draft(problem, kept)
    value = draft.value_of(elastic) / unit
    if elastic.kind != "equality":
        return [draft.minimising(value)]
    if pessimistic:
        return [draft.minimising(ca.fabs(value))]
    return [draft.minimising(sign * value, is_nonnegative=True) for sign in (1, -1)]


class _Draft:
    """The leader's expressions, from which a problem with some of its specifications is made."""

    def __init__(self, problem: Problem, kept: Collection[Specification]) -> None:
        self._problem = problem
        self._kept = kept
        self._arguments, _, self._coefficients = problem._levels.new_symbols()
        _, self._G, self._H = problem._levels.leader_at(self._arguments, self._coefficients)

    def value_of(self, specification: Specification) -> Any:
        """Return the expression that a specification holds to at most zero or, if it is an equality, to zero."""
        kind, place, _ = specification
        x = self._arguments[0]
        lower, upper = self._problem.x_bounds
        if kind == "lower bound":
            return lower[place] - x[place]
        if kind == "upper bound":
            return x[place] - upper[place]
        return self._G[place] if kind == "inequality" else self._H[place]

    def minimising(self, objective: Any, is_nonnegative: bool = False) -> Problem:
        """Return the problem with this objective. If that `is_nonnegative`, one more row holds it so."""
        problem = self._problem
        levels = problem._levels
        inequalities = places(self._kept, "inequality")
        equalities = places(self._kept, "equality")
        G = _rows(self._G, inequalities)
        if is_nonnegative:
            G = ca.vertcat(G, -objective)
        parts = [ca.densify(part) for part in (objective, G, _rows(self._H, equalities))]
        leader = compiled("leader", self._arguments, parts, self._coefficients)
        labels = replace(
            problem.labels,
            G=Names(G.numel(), partial(_row_name, problem.labels.G, inequalities)),
            H=Names(len(equalities), partial(_row_name, problem.labels.H, equalities)),
        )
        return problem._replace(
            _levels=Levels(leader, levels.follower, levels.coefficient_count, levels.is_reused),
            x_bounds=self._bounds(),
            leader_sign=1.0,
            labels=labels,
            _robust=kept_constraints(problem, self._kept),
            _fit=None,
            _sides=None,
            _recipe=None,
        )

    def _bounds(self) -> tuple[Any, Any]:
        lower, upper = domain(self._problem)
        own_lower, own_upper = self._problem.x_bounds
        bounded_below = places(self._kept, "lower bound")
        bounded_above = places(self._kept, "upper bound")
        lower[bounded_below] = own_lower[bounded_below]
        upper[bounded_above] = own_upper[bounded_above]
        return frozen(lower), frozen(upper)


def _rows(column: Any, rows: list[int]) -> Any:
    return column[rows, 0] if rows else type(column)(0, 1)


def _row_name(names: Any, rows: list[int], row: int) -> str:
    return str(names[rows[row]]) if row < len(rows) else "the sign of the violation"
