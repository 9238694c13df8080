"""The commands that ask a question about an answer."""

import math
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from sensbilevel.cli.arguments import json_flag, parameters_flag, pessimistic_flag, vector
from sensbilevel.cli.terminal import SUCCESS, UNVERIFIED, interrupted_code, is_terminal, note, print_json, print_tables
from sensbilevel.errors import OptionError
from sensbilevel.runtime.output import results_only
from sensbilevel.status import Status
from sensbilevel.tables import Table, number

if TYPE_CHECKING:
    import pandas as pd

    from sensbilevel.model.problem import Problem
    from sensbilevel.results.result import Result

ERROR_DIGITS = 3  # A linearised error is good to no more.
RELAX_BY_DIGITS = 5  # A least violation is proved to so many.
SLOPE_DIGITS = 5  # A derivative is less accurate than the optimum that it is taken at.
SHOWN_ROWS = 40  # So many rows of derivatives fit on a screen.
SHOWN_COLUMNS = 12  # A terminal folds so many columns of them into two or three groups.

_ANSWER_FLAGS = (
    click.option(
        "--result", "saved", metavar="FILE", help="Use the result that solve --output saved, and do not solve."
    ),
    parameters_flag,
    click.option("--x0", metavar="A,B", callback=vector, help="The leader's first start, as for solve."),
    click.option("--multistart", type=int, metavar="N", help="Number of starts, the given one first.  [default: 1]"),
    click.option("--seed", type=int, metavar="S", help="Seed of the other starts.  [default: 0]"),
    pessimistic_flag,
    click.option("--time-limit", type=float, metavar="S", help="End the solve after S seconds."),
    json_flag,
)


def answer_flags(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags of a command that needs a result. All but `as_json` are the keywords of `_answer`."""
    for flag in reversed(_ANSWER_FLAGS):
        command = flag(command)
    return command


def _answer(
    source: str, check: "Callable[[Problem], Any]", saved: str | None, parameters: dict[str, Any], **settings: Any
) -> "tuple[Problem, Result]":
    """Return the problem and its result, from a file or a solve. Without a verified optimum, the command ends.

    `check` raises if the question does not apply to the problem, so that no solve is wasted.
    """
    from sensbilevel.driver.solve import solve
    from sensbilevel.model.files.loading import load
    from sensbilevel.results.result import Result

    settings = {name: value for name, value in settings.items() if value is not None and value is not False}
    if saved is not None and (parameters or settings):
        flag = next(iter(settings), "set").replace("_", "-")
        raise OptionError(f"--{flag} sets up a solve, but --result takes one that is done. Leave one of them out.")
    with results_only():
        if saved is None:
            problem = load(source, parameters)
            check(problem)
            result = solve(problem, progress=is_terminal(sys.stderr), **settings)
        else:
            result = Result.load(saved)
            problem = load(source)
    if not result.success:
        note(f"There is no verified optimum to ask about. The solve ended as {result.status}: {result.message}")
        was_interrupted = saved is None and result.status == Status.INTERRUPTED
        raise click.exceptions.Exit(interrupted_code() if was_interrupted else UNVERIFIED)
    return problem, result


def _by_label(table: "pd.DataFrame") -> dict[str, dict[str, Any]]:
    """Return the table for JSON, row by row. NaN becomes null, and an infinite number "inf" or "-inf"."""

    def cell(value: Any) -> Any:
        if not isinstance(value, float) or math.isfinite(value):
            return value
        return None if math.isnan(value) else str(value)

    rows = zip(table.index, table.to_numpy(object).tolist())
    return {str(label): dict(zip(table.columns, map(cell, row))) for label, row in rows}


@click.command("conflict", short_help="Say why a problem is infeasible.")
@click.argument("problem")
@parameters_flag
@pessimistic_flag
@click.option("--prove", is_flag=True, help="Let each proof take as long as it needs.")
@click.option("--multistart", default=1, metavar="N", help="Number of starts in each solve.  [default: 1]")
@click.option("--seed", default=0, metavar="S", help="Seed of the other starts.  [default: 0]")
@click.option("--time-limit", type=float, metavar="S", help="End after S seconds in all, with what is known by then.")
@json_flag
def conflict_command(problem: str, parameters: dict[str, Any], as_json: bool, **settings: Any) -> int:
    """Name a minimal set of the leader's constraints and bounds in PROBLEM that cannot hold together.

    relax_by is how far each must give, alone, for the whole model to be feasible.
    The exit code is 0 if a feasible point is found, and 1 if not.
    """
    from sensbilevel.explain.conflict.table import conflict
    from sensbilevel.model.files.loading import load

    with results_only():
        loaded = load(problem, parameters)
        table = conflict(loaded, **settings)
    if as_json:
        print_json({"problem": loaded.name, "feasible": table.empty, "conflict": _by_label(table), **table.attrs})
    else:
        print_tables([_conflict_table(loaded.name, table)], verdict=table.empty)
    return SUCCESS if table.empty else UNVERIFIED


def _conflict_table(name: str, table: "pd.DataFrame") -> Table:
    message = table.attrs["message"]
    if table.empty:
        return Table(f"{name}: feasible", note=message)
    proofs = table.attrs["relax_by_proved"]
    rows = [
        (str(member), number(amount, RELAX_BY_DIGITS), _evidence(amount, proofs[member]))
        for member, amount in table["relax_by"].items()
    ]
    return Table(f"{name}: conflict", ("specification", "relax_by", "evidence"), rows, message, numeric=(1,))


def _evidence(amount: float, is_proved: bool) -> str:
    if math.isnan(amount):
        return "not known"
    if is_proved:
        return "proved"
    return "a search found no point" if amount == math.inf else "enough, but less may do"


@click.command("sensitivity", short_help="Differentiate the optimum in the parameters.")
@click.argument("problem")
@click.option("--wrt", metavar="NAME", multiple=True, help="Only this parameter, or one entry. May be repeated.")
@answer_flags
def sensitivity_command(problem: str, wrt: tuple[str, ...], as_json: bool, **flags: Any) -> int:
    """Solve PROBLEM, and give the derivatives of its optimal objective and variables in each parameter.

    Integers are held. A dash stands where there is no derivative, and a line below the table says why.
    """
    from sensbilevel.explain.sensitivity.table import chosen_entries, sensitivity

    names = wrt or None
    loaded, result = _answer(problem, lambda loaded: chosen_entries(loaded, names), **flags)
    with results_only():
        table = sensitivity(loaded, result, wrt=names)
    if as_json:
        print_json(
            {"problem": loaded.name, "objective": result.objective, "sensitivity": _by_label(table), **table.attrs}
        )
    else:
        print_tables(_sensitivity_tables(loaded.name, result, table))
    return SUCCESS


def _sensitivity_tables(name: str, result: "Result", table: "pd.DataFrame") -> list[Table]:
    """Return the derivatives beside the optimum, and the remarks. Of a long table, only rows that move are shown."""
    import numpy as np

    values = [result.objective, *result.x, *result.y]
    units = ["", *(variable.unit for variable in result.variables for _ in range(variable.size))]
    slopes = table.to_numpy()[:, :SHOWN_COLUMNS]
    shown = np.arange(len(table))
    if len(table) > SHOWN_ROWS:
        shown = shown[(np.abs(slopes) > 0).any(axis=1) | (shown == 0)][:SHOWN_ROWS]
    labels = [f"{table.index[row]} ({units[row]})" if units[row] else table.index[row] for row in shown]
    rows = [
        (label, number(values[row]), *(number(slope, SLOPE_DIGITS) for slope in slopes[row]))
        for label, row in zip(labels, shown)
    ]
    header = ("", "optimum", *(f"d/d {column}" for column in table.columns[:SHOWN_COLUMNS]))
    remarks = table.attrs["message"].splitlines()
    if len(shown) < len(table):
        remarks.append(f"Shown are {len(shown)} of {len(table)} rows: the first that move. --json has them all.")
    if table.shape[1] > SHOWN_COLUMNS:
        remarks.append(
            f"{SHOWN_COLUMNS} of {table.shape[1]} columns are shown. --wrt chooses, and --json has them all."
        )
    derivatives = Table(f"{name}: sensitivity", header, rows, numeric=range(1, len(header)))
    return [derivatives, Table(note="\n".join(remarks))] if remarks else [derivatives]


@click.command("confidence", short_help="Give the standard errors and intervals of a fit.")
@click.argument("problem")
@click.option(
    "--level", default=0.95, metavar="P", help="Probability that an interval holds the truth.  [default: 0.95]"
)
@answer_flags
def confidence_command(problem: str, level: float, as_json: bool, **flags: Any) -> int:
    """Solve PROBLEM, whose objective is least_squares, and say how well the data determine each of its parameters.

    An error of inf means that the data do not determine that parameter, and a dash that it has no derivative.
    """
    from sensbilevel.explain.confidence.intervals import check_level, confidence, fit_of

    check_level(level)
    loaded, result = _answer(problem, fit_of, **flags)
    with results_only():
        table = confidence(loaded, result, level)
    if as_json:
        details = {**table.attrs, "covariance": _by_label(table.attrs["covariance"])}
        print_json({"problem": loaded.name, "objective": result.objective, "confidence": _by_label(table), **details})
        return SUCCESS

    units = [variable.unit for variable in result.variables if variable.level == "leader" for _ in range(variable.size)]
    rows = [
        (str(name), number(estimate), number(error, ERROR_DIGITS), number(lower), number(upper), unit)
        for (name, estimate, error, lower, upper), unit in zip(table.itertuples(), units)
    ]
    header = ("variable", *table.columns, "unit" if any(units) else "")
    intervals = Table(f"{loaded.name}: confidence", header, rows, numeric=(1, 2, 3, 4))
    print_tables([intervals, Table(note=table.attrs["message"])])
    return SUCCESS


COMMANDS: list[click.Command] = [sensitivity_command, confidence_command, conflict_command]
