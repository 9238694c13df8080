"""A result as tables for people to read."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from sensbilevel.certify.certificate import certificate_table
from sensbilevel.tables import Table, counted, number, vector

GAP_OPEN, NO_BETTER, NOT_INFEASIBLE = "The gap is open", "No point is better", "Infeasibility is not proved"
_MOST_VARIABLES = 30
_MOST_OPTIMA = 10


def result_tables(result: Any, *, verbose: bool = False) -> list[Table]:
    """The verdict, the point, the local optima, the evidence and the cost; if `verbose`, the run's records too."""
    title = f"{result.problem}: {result.status}" if result.problem else str(result.status)
    tables = [Table(title, note=result.message)]
    if result.certificate.feasible or np.isfinite(result.y).any():
        tables.append(_point(result, verbose))
        if result.local_optima and result.multistart > 1:
            tables.append(_optima(result, verbose))
        tables.append(certificate_table(result.certificate, alone=False))
    if verbose:
        settings = {"Parameters": result.parameters, "Options": result.options, "Details": result.details}
        tables += [mapping_table(title, mapping) for title, mapping in settings.items() if mapping]
        records = {"History": result._history, "Starts": result._starts}
        tables += [records_table(title, rows) for title, rows in records.items() if rows]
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


def _point(result: Any, verbose: bool) -> Table:
    objectives = {"leader": result.objective, "follower": result.follower_objective}
    rows = []
    for level, objective in objectives.items():
        sense = " (maximised)" if level == "leader" and result.maximize else ""
        rows.append([level, f"objective{sense}", number(objective), ""])
        if level == "leader" and math.isfinite(result.bound) and _speaks_of_a_proof(result):
            rows += _bound_rows(result)
        variables = [variable for variable in result.variables if variable.level == level]
        for variable in variables if verbose else variables[:_MOST_VARIABLES]:
            values = vector(np.ravel(result[variable.name], "F"), limit=100 if verbose else 8)
            rows.append(["", variable.name, values, variable.unit])
        if not verbose and len(variables) > _MOST_VARIABLES:
            rows.append(["", f"... {len(variables) - _MOST_VARIABLES} more", "", ""])
    if result.success:
        title = "Verified solution"
    else:
        title = "Best verified point so far" if result.certificate.feasible else "Last point (not a solution)"
    width = 4 if any(row[3] for row in rows) else 3
    return Table(title, rows=[row[:width] for row in rows])


def _speaks_of_a_proof(result: Any) -> bool:
    """A loose bound that nobody asked for would only cast doubt on the point."""
    return result.proved or any(words in result.message for words in (GAP_OPEN, NO_BETTER, NOT_INFEASIBLE))


def _bound_rows(result: Any) -> list[list[str]]:
    rows = [["", "upper bound" if result.maximize else "lower bound", number(result.bound), ""]]
    gap = f"{number(result.gap, 2)} ({'proved' if result.proved else 'not proved'})"
    return [*rows, ["", "gap", gap, ""]] if result.certificate.feasible else rows


def _optima(result: Any, verbose: bool) -> Table:
    shown = result.local_optima if verbose else result.local_optima[:_MOST_OPTIMA]
    rows = [
        (number(one.objective), vector(one.x, 6, limit=3), vector(one.y, 6, limit=3), str(one.status), str(one.hits))
        for one in shown
    ]
    if hidden := result.local_optima[len(shown) :]:
        rows.append(("", f"... {len(hidden)} more", "", "", str(sum(one.hits for one in hidden))))
    missed = Counter(str(row["status"]) for row in result._starts if row["optimum"] is None)
    rows += [("-", "-", "-", status, str(count)) for status, count in missed.most_common()]
    # The first entries of a long y seldom tell optima apart, and would push the counts off the screen.
    columns = [0, 1, 3, 4] if len(result.y) > 3 and len(result.x) else [0, 1, 2, 3, 4]
    header, *body = ([row[i] for i in columns] for row in (("objective", "x", "y", "status", "starts"), *rows))
    return Table("Local optima, best first", header, body, numeric=(0, len(columns) - 1))


def _cost(result: Any) -> str:
    starts = counted(result.multistart, "start")
    if 0 < len(result._starts) < result.multistart:
        starts = f"{len(result._starts)} of {starts}"
    setting = f"{result.method}{'' if result.polish else ' without polish'}, {starts}, seed {result.seed}"
    work = f"{counted(result.iterations, 'iteration')}, {counted(result.evaluations, 'evaluation')}"
    return f"Method {setting}: {work}, {result.time:.2f} s"
