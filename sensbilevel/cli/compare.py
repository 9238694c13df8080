"""The compare command."""

import sys
from dataclasses import fields
from itertools import groupby
from typing import TYPE_CHECKING, Any

import click

from sensbilevel.cli.arguments import check_destinations, json_flag, pessimistic_flag, run_flags
from sensbilevel.cli.terminal import (
    BAD_INPUT,
    SUCCESS,
    UNVERIFIED,
    interrupted_code,
    is_terminal,
    note,
    print_json,
    print_tables,
)
from sensbilevel.errors import OptionError, suggestion
from sensbilevel.runtime.output import results_only
from sensbilevel.runtime.signals import saving_on_sigterm, terminated
from sensbilevel.tables import Table, counted, number

if TYPE_CHECKING:
    import pandas as pd


@click.command("compare", short_help="Run several methods on several problems.")
@click.argument("problems", nargs=-1, metavar="[PROBLEM]...")
@click.option("--all", "everything", is_flag=True, help="Compare on every bundled problem.")
@click.option("--methods", metavar="A,B", help="The methods to compare.  [default: all]")
@pessimistic_flag
@run_flags
@json_flag
@click.option("--output", metavar="FILE.csv", help="Save each row as it ends. Run again to resume.")
@click.option("--plot", "picture", metavar="FILE", help="Draw performance profiles in a .png, .svg or .pdf file.")
def compare_command(
    problems: tuple[str, ...],
    everything: bool,
    methods: str | None,
    options: dict[str, Any],
    scheduler: str | None,
    as_json: bool,
    output: str | None,
    picture: str | None,
    **settings: Any,
) -> int:
    """Run each method on each PROBLEM from the same starts.

    --option NAME=VALUE goes to every method that has the option, and --option METHOD.NAME=VALUE to one.
    --set goes to every problem that has the parameter. --time-limit holds for each run.
    """
    if not problems and not everything:
        raise click.UsageError("Name at least one problem, or give --all.")
    from sensbilevel.cli.cluster import cluster_executor
    from sensbilevel.driver.compare import compare
    from sensbilevel.methods.registry import method_names
    from sensbilevel.model.files.catalogue import entries, find_file

    check_destinations(output, picture, [*problems, *settings["parameters"].values()])
    if everything:
        problems = (*(entry.name for entry in entries()), *(name for name in problems if not find_file(name)))
    with results_only():
        names = method_names() if methods is None else methods.replace(",", " ").split()
        settings["options"] = _options_by_method(options, list(names))
    with saving_on_sigterm():
        with results_only(), cluster_executor(scheduler, settings["workers"]) as executor:
            table = compare(
                problems, names, executor=executor, output=output, progress=is_terminal(sys.stderr), **settings
            )
        _print_comparison(table, as_json, output)
    if terminated() or (table["status"] == "interrupted").any():
        return interrupted_code()
    if picture is not None:
        from sensbilevel.report.plots import plot

        plot(table, path=picture)
    if table.attrs["output"] != output:
        return BAD_INPUT
    return SUCCESS if table["success"].any() else UNVERIFIED


def _print_comparison(table: "pd.DataFrame", as_json: bool, output: str | None) -> None:
    from sensbilevel.results.storage import plain

    if as_json:
        print_json(plain(table.astype(object).where(table.notna(), None).to_dict("records")))
    else:
        print_tables(_comparison_tables(table))
    if resumed := table.attrs["resumed"]:
        note(f"{counted(resumed, 'row')} of {len(table)} came from {output}.")
    if unfinished := int((table["status"] == "interrupted").sum()):
        advice = "Run the same command again to resume." if output else "With --output, a comparison can resume."
        note(f"Interrupted with {counted(unfinished, 'run')} to go. {advice}")


def _options_by_method(options: dict[str, Any], names: list[str]) -> dict[str, dict[str, Any]]:
    from sensbilevel.methods.registry import find_method

    methods = [find_method(name) for name in names]
    known = {m.name: [entry.name for entry in fields(m.options)] if m.options else [] for m in methods}
    chosen: dict[str, dict[str, Any]] = {}
    # An option for one method comes last, so that it overrides the same option for all.
    for key in sorted(options, key=lambda key: "." in key):
        method, _, name = key.rpartition(".")
        takers = [find_method(method).name] if method else [method for method in known if name in known[method]]
        if not takers:
            hint = suggestion(name, (option for names in known.values() for option in names))
            raise OptionError(f"None of the compared methods has an option {name!r}. {hint}".strip())
        for taker in takers:
            chosen.setdefault(taker, {})[name] = options[key]
    return chosen


def _comparison_tables(table: "pd.DataFrame") -> list[Table]:
    from sensbilevel.report.scores import reached_best

    table = table.astype({"iterations": float, "evaluations": float}).assign(best=reached_best(table))
    started = table[table["status"] != "interrupted"]
    runs = [
        (
            *(run.problem, run.method, run.status, number(run.objective), number(run.follower_gap, 2)),
            *(number(run.iterations, 12), number(run.evaluations, 12), _seconds(run.time)),
        )
        for run in started.itertuples()
    ]
    header = ("problem", "method", "status", "objective", "gap", "iters", "evals", "time/s")
    if is_terminal(sys.stdout):  # With the problem as a title, a row fits in 80 columns.
        groups = groupby(runs, key=lambda run: run[0])
        tables = [Table(name, header[1:], [run[1:] for run in own], numeric=range(2, 7)) for name, own in groups]
    else:
        tables = [Table(header=header, rows=runs, numeric=range(3, 8))]
    troubled = started[started["status"].isin(["failed", "unsupported"])]
    if len(troubled):
        reasons = (f"{run.problem}, {run.method}: {run.message}" for run in troubled.itertuples())
        tables.append(Table("Runs without an answer", note="\n".join(reasons)))
    totals = [
        (method, str(len(own)), str(own["success"].sum()), str(own["best"].sum()), _seconds(own["time"].sum()))
        for method, own in started.groupby("method", sort=False)
    ]
    subject = "Pessimistic totals" if table["pessimistic"].any() else "Totals"
    title = f"{subject} (best: within 0.1 % of the best verified objective here)"
    return [*tables, Table(title, ("method", "runs", "verified", "best", "time/s"), totals, numeric=range(1, 5))]


def _seconds(value: float) -> str:
    return f"{value:.3f}" if value == value else "-"
