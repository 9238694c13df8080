"""A problem as tables for people, and as plain data for programs."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.model.files.catalogue import Entry
from sensbilevel.model.for_all.constraint import RobustConstraint, Unknowns
from sensbilevel.model.labels import Variable
from sensbilevel.model.printing import RowText
from sensbilevel.model.problem import BilevelProblem, Problem
from sensbilevel.model.qvi import QVIProblem
from sensbilevel.model.several.forms import ChainProblem, arranged
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.results.readonly import read_only
from sensbilevel.results.summary import mapping_table
from sensbilevel.solvers.spatial.scalars import in_scalar_form
from sensbilevel.tables import Table, counted, number, vector

_MOST_ROWS = 20  # A longer table would not fit on a screen.
_SEVERAL = {
    BilevelProblem: "several independent problems",
    ChainProblem: "a chain of problems, one after the other",
    QVIProblem: "a quasi-variational inequality or Nash game",
}


def problem_document(problem: Problem) -> dict[str, Any]:
    labels = problem.labels
    kept = ("name", "n", "m", "x_bounds", "y_bounds", "x0", "y0", "x_integer", "y_integer", "parameters")
    return {name: getattr(problem, name) for name in kept} | {
        "maximize": problem.leader_sign < 0,
        "variables": labels.variables,
        "constraints": {letter: list(getattr(labels, letter)) for letter in "GHgh"},
        "for_all": {constraint.name: _for_all_document(constraint) for constraint in problem._robust},
    }


def _for_all_document(constraint: RobustConstraint) -> dict[str, Any]:
    def entries(unknowns: Unknowns) -> dict[str, Any]:
        return {"names": list(unknowns.names), "bounds": tuple(unknowns.bounds), "integer": unknowns.integer}

    return {
        "variables": entries(constraint.case),
        "subject_to": list(constraint.set_rows.names),
        "recourse": entries(constraint.recourse),
        "require": list(constraint.requirements.names),
    }


def problem_tables(problem: Problem, entry: Entry | None, *, verbose: bool = False) -> list[Table]:
    """The model as it was understood, and what the catalogue's `entry` says of it."""
    labels = problem.labels
    for_alls = [_for_all(constraint, verbose) for constraint in problem._robust]
    problem = in_scalar_form(problem)  # An objective's text is written from its terms.
    about = [entry.description, entry.source and f"Source: {entry.source}"] if entry else []
    of_followers = counted(problem.m, "follower variable") if problem.m else "no follower"
    about.append(f"{counted(problem.n, 'leader variable')}, {of_followers}")
    if isinstance(problem, QVIProblem):
        follower = ("solves", _SEVERAL[type(arranged(problem))])
    else:
        follower = _objective(problem, problem.follower, problem.follower_sign)
    leader = _objective(problem, problem.leader, problem.leader_sign)
    tables = [
        Table(problem.name, note="\n".join(filter(None, about))),
        _variables(problem, verbose),
        Table("Leader", rows=[leader, *_constraints(labels.G, labels.H, verbose)]),
    ]
    if problem.m:
        tables.append(Table("Follower", rows=[follower, *_constraints(labels.g, labels.h, verbose)]))
    tables += for_alls
    if problem.parameters:
        tables.append(mapping_table("Parameters (change with --set)", read_only(problem.parameters)))
    if entry and entry.reference:
        title = "Reference, at the default parameters" if problem.parameters else "Reference"
        tables.append(mapping_table(title, entry.reference))
    return tables


def _objective(problem: Problem, function: ca.Function, sign: float) -> tuple[str, str]:
    text = ""
    if problem.symbol is ca.SX:
        symbols = function.sx_in()
        value = function.call(symbols)[0]
        own = ca.Function("objective", symbols, [value if sign > 0 else -value])
        # The model layer prints constraints, so the objective goes through it as one.
        rows = [(*problem.labels.g, *problem.labels.h)[row] for row in problem.priced]
        row = RowText(own, (problem.labels.x, problem.labels.y, [f"multiplier({one})" for one in rows]), "F", 0)(0)
        text = number(float(ca.evalf(sign * value))) if value.is_constant() else row.rpartition(" <= ")[0]
    return "minimize" if sign > 0 else "maximize", text or "(too long to print here; see --source)"


def _constraints(inequalities: Sequence[str], equalities: Sequence[str], verbose: bool) -> list[tuple[str, str]]:
    texts: list[str] = []
    for rows in (inequalities, equalities):
        texts += _abridged(rows, verbose)
    return [("" if index else "subject to", text) for index, text in enumerate(texts)]


def _for_all(constraint: RobustConstraint, verbose: bool) -> Table:
    parts = {
        "for every": [variable.name for variable in constraint.case.variables],
        "subject to": constraint.set_rows.names,
        "with recourse": [variable.name for variable in constraint.recourse.variables],
        "require": constraint.requirements.names,
    }
    rows = []
    for heading, texts in parts.items():
        rows += [("" if index else heading, text) for index, text in enumerate(_abridged(texts, verbose))]
    return Table(f"For all: {constraint.name}", rows=rows)


def _abridged(rows: Sequence[str], verbose: bool) -> list[str]:
    if verbose or len(rows) <= _MOST_ROWS:
        return list(rows)
    return [*rows[:_MOST_ROWS], f"... {len(rows) - _MOST_ROWS} more"]


def _variables(problem: Problem, verbose: bool) -> Table:
    def cell(values: Array) -> str:
        return (
            number(values[0]) if np.all(values == values[0]) else vector(values, 4, len(values) if verbose else 4, None)
        )

    def row(variable: Variable, level: str, column: Unknowns) -> tuple[str, ...]:
        own = slice(variable.start, variable.start + variable.size)
        whole = column.integer[own]
        size = " by ".join(map(str, variable.shape or [variable.size]))
        if whole.any():
            size += " integer" if whole.all() else f", {whole.sum()} integer"
        data = (cell(part[own]) for part in (*column.bounds, column.start))
        return (variable.name, level, size, *data, variable.unit)

    labels = problem.labels
    columns = {
        "leader": Unknowns((), labels.x, Limits(*problem.x_bounds), problem.x0, problem.x_integer),
        "follower": Unknowns((), labels.y, Limits(*problem.y_bounds), problem.y0, problem.y_integer),
    }
    variables = [(variable, str(variable.level), columns[variable.level]) for variable in labels.variables]
    for constraint in problem._robust:
        for role, column in (("case", constraint.case), ("recourse", constraint.recourse)):
            variables += [(variable, f"{role} of {constraint.name}", column) for variable in column.variables]
    shown = variables if verbose else variables[: 2 * _MOST_ROWS]
    rows = [row(*one) for one in shown]
    if len(shown) < len(variables):
        rows.append((f"... {len(variables) - len(shown)} more", *[""] * 6))
    header = ("name", "level", "size", "lower", "upper", "start", "unit")
    width = 7 if any(variable.unit for variable, _, _ in shown) else 6
    return Table("Variables", header[:width], [row[:width] for row in rows], numeric=(2, 3, 4, 5))
