"""The requirements of a `for_all` as specifications: leaving some out, and making one elastic."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import casadi as ca
import numpy as np

from sensbilevel.explain.conflict.specifications import Specification
from sensbilevel.model.compiled.levels import Levels
from sensbilevel.model.for_all.constraint import RobustConstraint, RowNames
from sensbilevel.model.labels import Variable, entry_names
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import frozen
from sensbilevel.reformulations.chain import with_longer_x
from sensbilevel.symbolic.coefficients import compiled
from sensbilevel.symbolic.evaluation import inline

SLACK = "the violation of a requirement"  # The name of the variable, which only a log shows.


def kept_constraints(problem: Problem, kept: Collection[Specification]) -> tuple[RobustConstraint, ...]:
    """Return the problem's robust constraints with only these requirements. One that has none left is dropped."""
    constraints = []
    for owner, constraint in enumerate(problem._robust):
        rows = _rows_of(owner, kept)
        if len(rows) == constraint.requirements.size:
            constraints.append(constraint)
        elif rows:
            constraints.append(_with_rows(constraint, rows))
    return tuple(constraints)


def elastic_constraints(
    problem: Problem, kept: Collection[Specification], elastic: Specification, unit: float
) -> tuple[RobustConstraint, ...]:
    """Like `kept_constraints`, but `elastic` may be violated by `unit` times the slack, which follows x."""
    others = kept_constraints(problem, [one for one in kept if one.owner != elastic.owner])
    constraint = problem._robust[elastic.owner]
    return (*others, _with_elastic_row(constraint, _rows_of(elastic.owner, kept), elastic.place, unit, problem.n))


def with_slack(problem: Problem) -> Problem:
    """Return the problem with one more entry of x, which neither level's function uses."""
    n = problem.n
    lower, upper = problem.x_bounds
    of_leader = [variable for variable in problem.labels.variables if variable.level == "leader"]
    of_follower = [variable for variable in problem.labels.variables if variable.level == "follower"]
    of_leader.append(Variable(SLACK, "leader", n, 1, True))
    changes = {
        "n": n + 1,
        "x_bounds": (frozen(np.append(lower, 0.0)), frozen(np.append(upper, np.inf))),
        "x0": frozen(np.append(problem.x0, 0.0)),
        "x_integer": np.append(problem.x_integer, False),
        "labels": replace(problem.labels, variables=(*of_leader, *of_follower), x=entry_names(of_leader)),
        "_levels": problem._levels.once(_levels_with_slack),
    }
    links = getattr(problem, "_links", None)
    if links is not None:
        changes["_links"] = with_longer_x(links, behind=1)
    return problem._replace(**changes)


def _rows_of(owner: int, chosen: Collection[Specification]) -> list[int]:
    return sorted(one.place for one in chosen if one.kind == "requirement" and one.owner == owner)


def _symbols_for(function: ca.Function) -> list[ca.SX | ca.MX]:
    symbol = ca.SX if function.is_a("SXFunction") else ca.MX
    return [symbol.sym(f"input{place}", function.size1_in(place)) for place in range(function.n_in())]


def _names(constraint: RobustConstraint, loosened: Sequence[int], rows: Sequence[int]) -> RowNames:
    """Name the `loosened` rows, which are all inequalities, and then the others."""
    own = constraint.requirements
    inequalities = len(loosened) + sum(row < own.inequality_count for row in rows)
    return RowNames([own.names[row] for row in (*loosened, *rows)], inequalities)


def _with_rows(constraint: RobustConstraint, rows: list[int]) -> RobustConstraint:
    inputs = _symbols_for(constraint.parametric)
    set_rows, requirements, right_sides = inline(constraint.parametric, *inputs)
    function = ca.Function("for_all", inputs, [set_rows, requirements[rows, 0], right_sides[rows, 0]])
    return replace(constraint, requirements=_names(constraint, [], rows), parametric=function)


def _with_elastic_row(
    constraint: RobustConstraint, rows: list[int], elastic: int, unit: float, slack_place: int
) -> RobustConstraint:
    """The row r <= 0 becomes r <= unit * slack. The row r = 0 becomes that, and -r <= unit * slack."""
    design, *others = _symbols_for(constraint.parametric)
    extended = type(design).sym("design", design.numel() + 1)
    first = len(constraint.x_places)
    of_x, slack, of_y = ca.vertsplit(extended, [0, first, first + 1, extended.numel()])
    set_rows, requirements, right_sides = inline(constraint.parametric, ca.vertcat(of_x, of_y), *others)
    signs = [1, -1] if constraint.requirements.is_equality[elastic] else [1]
    new_rows = [sign * requirements[elastic] - unit * slack for sign in signs]
    new_sides = [sign * right_sides[elastic] + unit * slack for sign in signs]
    if rows:
        new_rows.append(requirements[rows, 0])
        new_sides.append(right_sides[rows, 0])
    return replace(
        constraint,
        requirements=_names(constraint, [elastic] * len(signs), rows),
        x_places=np.append(constraint.x_places, slack_place),
        parametric=ca.Function("for_all", [extended, *others], [set_rows, ca.vcat(new_rows), ca.vcat(new_sides)]),
    )


def _levels_with_slack(levels: Levels) -> Levels:
    (own, *of_leader), (_, *of_follower), coefficients = levels.new_symbols()
    x = levels.symbol.sym("x", own.numel() + 1)
    decisions, _ = ca.vertsplit(x, [0, own.numel(), x.numel()])
    leader = levels.leader_at([decisions, *of_leader], coefficients)
    follower = levels.follower_at([decisions, *of_follower], coefficients)
    return Levels(
        compiled("leader", [x, *of_leader], leader, coefficients),
        compiled("follower", [x, *of_follower], follower, coefficients),
        levels.coefficient_count,
        levels.is_reused,
    )
