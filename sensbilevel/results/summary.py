"""A result as tables for people to read."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from sensbilevel.certify.certificate import certificate_table
from sensbilevel.model.labels import Variable
from sensbilevel.results.cases import cases_table
from sensbilevel.results.emphasis import SHOWN_WHOLE
from sensbilevel.results.selection import (
    MOST_VARIABLES,
    Entries,
    chosen_entries,
    level_objective,
    level_tiers,
    level_values,
    part,
    worth_showing,
)
from sensbilevel.results.values import value_lines
from sensbilevel.tables import PROSE_WIDTH, Table, counted, number, shortened, vector

# A message that has one of these phrases speaks of a proof.
GAP_OPEN = "The gap is open"
NO_BETTER = "No point is better"
NOT_INFEASIBLE = "Infeasibility is not proved"

_LINES_OF_MANY = 20  # A level with too many variables to list gets about so many lines.
_MOST_OPTIMA = 10  # Any further ones are counted.
_MOST_BINDING = 8  # So many rows of each level are printed, or all the prices that the leader uses.
_WIDE = 54  # The most characters for a line of values, or for the name of a row.
_NARROW = 28  # The fewest. So many are also given to each of x and y in the list of optima.
_PADDING = 16  # The indent, the level and the gaps between the columns of the point.
_CLOSED = 1e-10  # A smaller gap is rounding error.
_SAME = 1e-6  # relative: optima whose objectives agree to this share a row


def result_tables(result: Any, *, verbose: bool = False, columns: int = PROSE_WIDTH) -> list[Table]:
    """The verdict, the point, the local optima, the evidence and the cost; if `verbose`, the run's records too.

    The values are laid out for a screen of so many `columns`.
    """
    title = f"{result.problem}: {result.status}" if result.problem else str(result.status)
    paragraphs = [result.message, *(f"Warning: {text}" for text in result.warnings)]
    tables = [Table(title, note="\n".join(paragraphs), is_prose=True)]
    if result.certificate.feasible or np.isfinite(result.y if result.y.size else result.x).any():
        tables.append(_point(result, verbose, columns))
        if result.binding:
            tables.append(_binding(result, verbose))
        if any(evidence.cases for evidence in result.certificate.for_all):
            tables.append(cases_table(result.certificate, verbose, columns))
        if result.local_optima and result.multistart > 1 and (len(result._starts) > 1 or len(result.local_optima) > 1):
            tables.append(_optima(result, verbose))
        tables.append(certificate_table(result.certificate, alone=False))
    if verbose:
        settings = {"Parameters": result.parameters, "Options": result.options, "Details": result.details}
        tables += [mapping_table(title, mapping) for title, mapping in settings.items() if mapping]
        records = {"History": result._history, "Starts": result._starts}
        tables += [records_table(title, rows) for title, rows in records.items() if rows]
        if result._stages:
            tables.append(_stages(result))
    if result.method:
        tables.append(Table(note=_cost(result)))
    return tables


def mapping_table(title: str, mapping: Mapping[str, Any]) -> Table:
    return Table(title, rows=[(str(name), _cell(value)) for name, value in mapping.items()])


def records_table(title: str, records: Sequence[Mapping[str, Any]]) -> Table:
    columns = list(dict.fromkeys(column for record in records for column in record))
    rows = [[_cell(record.get(column)) for column in columns] for record in records]
    numeric = [i for i, column in enumerate(columns) if any(isinstance(r.get(column), int | float) for r in records)]
    return Table(title, [str(column) for column in columns], rows, numeric=numeric)


def _cell(value: Any) -> str:
    if value is None or isinstance(value, float):
        return number(value, 6)
    if isinstance(value, tuple | list | np.ndarray):
        plain = all(isinstance(entry, int | float) for entry in value[:4])
        return vector(value, 4, limit=4) if plain else f"({len(value)} entries)"
    return str(value)


def _point(result: Any, verbose: bool, columns: int) -> Table:
    room = _room_for_values(result, columns)
    objectives = {"leader": result.objective}
    if result.y.size:
        objectives["follower"] = result.follower_objective
    rows = []
    for level, objective in objectives.items():
        sense = " (maximised)" if level == "leader" and result.maximize else ""
        rows.append([level, f"objective{sense}", number(objective if verbose else level_objective(result, level)), ""])
        if level == "leader" and math.isfinite(result.bound) and _speaks_of_a_proof(result):
            rows += _bound_rows(result)
        rows += _every_variable(result, level, room) if verbose else _chosen_variables(result, level, room)
    rows += _named_prices(result, room, verbose)
    if result.success:
        title = "Verified solution"
    else:
        title = "Best verified point so far" if result.certificate.feasible else "Last point (not a solution)"
    width = 4 if any(row[3] for row in rows) else 3
    return Table(title, rows=[row[:width] for row in rows])


def _room_for_values(result: Any, columns: int) -> int:
    """Return the characters that the names and the units leave in a line."""
    variables = (*result.variables, *result._prices.variables)
    objective = "objective (maximised)" if result.maximize else "lower bound"
    names = max(map(len, [objective, *(variable.name for variable in variables)]))
    units = max((len(variable.unit) for variable in variables), default=0)
    return min(max(columns - _PADDING - names - units, _NARROW), _WIDE)


def _variable_rows(variable: Variable, lines: Sequence[str]) -> list[list[str]]:
    first, *others = lines
    return [["", variable.name, first, variable.unit], *(["", "", line, ""] for line in others)]


def _every_variable(result: Any, level: str, width: int) -> list[list[str]]:
    values = result.x if level == "leader" else result.y
    rows = []
    for variable in result.variables:
        if variable.level == level:
            rows += _variable_rows(variable, value_lines(variable, values, None, width))
    return rows


def _chosen_variables(result: Any, level: str, width: int) -> list[list[str]]:
    """Give the rows of a level's variables. If they are many, the most important ones get the room."""
    variables = [variable for variable in result.variables if variable.level == level]
    values = level_values(result, level)
    tiers = level_tiers(result, level)
    room = math.inf if len(variables) <= MOST_VARIABLES else _LINES_OF_MANY
    shown = {}
    for variable in worth_showing(variables, values, tiers):
        if room > 0:
            lines = value_lines(variable, values, chosen_entries(variable, values, tiers), width)
            shown[variable.name] = _variable_rows(variable, lines)
            room -= len(lines)
    rows = [row for variable in variables for row in shown.get(variable.name, ())]

    if hidden := [variable for variable in variables if variable.name not in shown]:
        remark = ""
        if not any(part(variable, values).any() for variable in hidden):
            remark = "all 0"
        elif np.isfinite(tiers).any() and not any(np.isfinite(part(variable, tiers)).any() for variable in hidden):
            remark = "which the leader does not use"
        rows.append(["", f"... {len(hidden)} more", remark, ""])
    return rows


def _named_prices(result: Any, width: int, verbose: bool) -> list[list[str]]:
    """Give the rows of the prices that the model holds as variables, as a Pyomo model does."""
    rows = []
    values = result._prices.values(result._multipliers)
    for variable in result._prices.variables:
        chosen = None if verbose else Entries(np.arange(variable.size), "all")
        rows += _variable_rows(variable, value_lines(variable, values, chosen, width))
    if rows:
        rows[0][0] = "prices"
    return rows


def _binding(result: Any, verbose: bool) -> Table:
    """Tabulate the binding rows. Of many, those at the head of the list are chosen, and put in the model's order."""
    emphasis = result._emphasis
    ranks = dict(zip(map(id, result.binding), emphasis.row_ranks))
    remarks = dict(zip(map(id, result.binding), emphasis.row_remarks))
    rows = []
    for level, group in groupby(result.binding, key=lambda one: one.level):
        shown = list(group)
        among = shown[0].among
        if not verbose and among > _MOST_BINDING:
            prices = emphasis.price_count if level == "follower" and emphasis.price_count <= SHOWN_WHOLE else 0
            telling = [one for one in shown if one.value or not math.isnan(one.multiplier)]
            shown = (telling or shown)[: max(prices, _MOST_BINDING)]
        for place, one in enumerate(sorted(shown, key=lambda one: ranks.get(id(one), 0))):
            remark = remarks.get(id(one))
            name = f"{one.name} ({remark})" if remark else one.name
            name = name if verbose else shortened(name, _WIDE)
            rows.append(("" if place else level, name, number(one.value, 6), number(one.multiplier, 6)))
        if among > len(shown):
            rows.append(("", f"... {among - len(shown)} more", "", ""))
    return Table("Binding constraints", ("level", "constraint", "value", "multiplier"), rows, numeric=(2, 3))


def _speaks_of_a_proof(result: Any) -> bool:
    """A loose bound that nobody asked for would only cast doubt on the point."""
    return result.proved or any(words in result.message for words in (GAP_OPEN, NO_BETTER, NOT_INFEASIBLE))


def _bound_rows(result: Any) -> list[list[str]]:
    rows = [["", "upper bound" if result.maximize else "lower bound", number(result.bound), ""]]
    size = 0.0 if result.gap < _CLOSED else result.gap
    gap = f"{number(size, 2)} ({'proved' if result.proved else 'not proved'})"
    return [*rows, ["", "gap", gap, ""]] if result.certificate.feasible else rows


def _optima(result: Any, verbose: bool) -> Table:
    # The first entries of a long y seldom tell optima apart, and would push the counts off the screen.
    omits_y = not 0 < len(result.y) <= 3 and len(result.x) > 0
    groups: list[list[Any]] = []
    for one in result.local_optima:
        is_equal = groups and math.isclose(one.objective, groups[-1][0].objective, rel_tol=_SAME, abs_tol=_SAME**2)
        if verbose or not is_equal:
            groups.append([])
        groups[-1].append(one)
    rows = []
    for first, *others in groups[: None if verbose else _MOST_OPTIMA]:
        width = _WIDE if omits_y else _NARROW
        x, y = (vector(level_values(first, level), 6, limit=4, width=width) for level in ("leader", "follower"))
        status = str(first.status)
        if others:
            status += f", +{counted(len(others), 'equal point')}"
        hits = sum(one.hits for one in (first, *others))
        rows.append((number(level_objective(first, "leader")), x, y, status, str(hits)))
    if hidden := groups[len(rows) :]:
        rows.append(("", f"... {len(hidden)} more", "", "", str(sum(one.hits for group in hidden for one in group))))
    missed = Counter(str(row["status"]) for row in result._starts if row["optimum"] is None)
    rows += [("-", "-", "-", status, str(count)) for status, count in missed.most_common()]
    columns = [0, 1, 3, 4] if omits_y else [0, 1, 2, 3, 4]
    header, *body = ([row[i] for i in columns] for row in (("objective", "x", "y", "status", "starts"), *rows))
    # The best point heads the list even if it is only where a run stopped.
    is_a_mere_stop = len(groups) == 1 and result.certificate.stationarity_applies and result.status == "stalled"
    title = "Where the starts ended" if is_a_mere_stop else "Local optima, best first"
    return Table(title, header, body, numeric=(0, len(columns) - 1))


def _stages(result: Any) -> Table:
    """A stage that did not run has no figures, since they are those of the one before it."""
    rows = []
    for row in result._stages:
        figures = ["-", "-", "-"]
        if row["ran"]:
            bound = number(row["bound"]) if math.isfinite(row["bound"]) else "-"
            figures = [f"{row['seconds']:.3f}", number(row["objective"]), bound]
        rows.append((row["stage"], "yes" if row["ran"] else "no", *figures, row["note"]))
    return Table("Stages", ("stage", "ran", "seconds", "objective", "bound", "note"), rows, numeric=(2, 3, 4))


def _cost(result: Any) -> str:
    starts = counted(result.multistart, "start")
    if 0 < len(result._starts) < result.multistart:
        starts = f"{len(result._starts)} of {starts}"
    setting = result.method if result.polish else f"{result.method} without polish"
    if result.pessimistic:
        setting += ", pessimistic"
    if not (result.iterations or result.evaluations):  # an engine of its own did the work
        return f"Method {setting}: {result.time:.2f} s"
    work = f"{counted(result.iterations, 'iteration')}, {counted(result.evaluations, 'evaluation')}"
    return f"Method {setting}, {starts}, seed {result.seed}: {work}, {result.time:.2f} s"
