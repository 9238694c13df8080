"""A problem as tables for people, and as plain data for programs."""

from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.model.files.catalogue import Entry
from sensbilevel.model.labels import Variable
from sensbilevel.model.printing import RowText
from sensbilevel.model.problem import BilevelProblem, Problem
from sensbilevel.model.qvi import QVIProblem
from sensbilevel.model.several.forms import ChainProblem, arranged
from sensbilevel.numerics.arrays import Array
from sensbilevel.results.readonly import read_only
from sensbilevel.results.summary import mapping_table
from sensbilevel.solvers.spatial.scalars import in_scalar_form
from sensbilevel.tables import Table, counted, number, vector

_MOST_ROWS = 20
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
    }


def problem_tables(problem: Problem, entry: Entry | None, *, verbose: bool = False) -> list[Table]:
    """The model as it was understood, and what the catalogue's `entry` says of it."""
    labels = problem.labels
    problem = in_scalar_form(problem)  # An objective's text is written from its terms.
    about = [entry.description, entry.source and f"Source: {entry.source}"] if entry else []
    about.append(f"{counted(problem.n, 'leader variable')}, {counted(problem.m, 'follower variable')}")
    if isinstance(problem, QVIProblem):
        follower = ("solves", _SEVERAL[type(arranged(problem))])
    else:
        follower = _objective(problem, problem.follower, problem.follower_sign)
    leader = _objective(problem, problem.leader, problem.leader_sign)
    tables = [
        Table(problem.name, note="\n".join(filter(None, about))),
        _variables(problem, verbose),
        Table("Leader", rows=[leader, *_constraints(labels.G, labels.H, verbose)]),
        Table("Follower", rows=[follower, *_constraints(labels.g, labels.h, verbose)]),
    ]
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


def _abridged(rows: Sequence[str], verbose: bool) -> list[str]:
    if verbose or len(rows) <= _MOST_ROWS:
        return list(rows)
    return [*rows[:_MOST_ROWS], f"... {len(rows) - _MOST_ROWS} more"]


def _variables(problem: Problem, verbose: bool) -> Table:
    def cell(values: Array) -> str:
        return (
            number(values[0]) if np.all(values == values[0]) else vector(values, 4, len(values) if verbose else 4, None)
        )

    data = {"leader": (*problem.x_bounds, problem.x0), "follower": (*problem.y_bounds, problem.y0)}
    integer, variables = {"leader": problem.x_integer, "follower": problem.y_integer}, problem.labels.variables

    def size(v: Variable) -> str:
        whole = integer[v.level][v.start : v.start + v.size]
        kind = " integer" if whole.all() else f", {whole.sum()} integer" if whole.any() else ""
        return " by ".join(map(str, v.shape or [v.size])) + kind

    shown = variables if verbose else variables[: 2 * _MOST_ROWS]
    rows = [
        (v.name, v.level, size(v), *(cell(part[v.start : v.start + v.size]) for part in data[v.level]), v.unit)
        for v in shown
    ]
    if len(shown) < len(variables):
        rows.append((f"... {len(variables) - len(shown)} more", *[""] * 6))
    header = ("name", "level", "size", "lower", "upper", "start", "unit")
    width = 7 if any(variable.unit for variable in shown) else 6
    return Table("Variables", header[:width], [row[:width] for row in rows], numeric=(2, 3, 4, 5))
