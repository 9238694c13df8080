"""The commands that solve nothing: list and show."""

from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from sensbilevel.cli.arguments import json_flag, parameters_flag
from sensbilevel.cli.solve import print_result
from sensbilevel.cli.terminal import SUCCESS, note, print_json, print_tables, print_text
from sensbilevel.errors import OptionError, suggestion
from sensbilevel.runtime.output import results_only
from sensbilevel.tables import Table, number

if TYPE_CHECKING:
    from sensbilevel.model.files.catalogue import Entry


@click.command("list", short_help="List the bundled problems.")
@click.argument("text", default="")
@json_flag
def list_command(text: str, as_json: bool) -> int:
    """List the bundled problems, or those with TEXT in their name, group or description.

    n and m count the leader's and the follower's variables. "best" is the best verified objective known.
    """
    from sensbilevel.model.files.catalogue import entries

    everything = entries()
    found = [
        entry
        for entry in everything
        if any(text.lower() in part.lower() for part in (entry.name, entry.group, entry.description, *entry.aliases))
    ]
    if as_json:
        print_json([_entry_document(entry) for entry in found])
    elif found:
        rows = [
            (e.name, e.group, str(e.n), str(e.m), *(number(e.reference.get(key), 6) for key in ("published", "best")))
            for e in found
        ]
        print_tables([Table(header=("name", "group", "n", "m", "published", "best"), rows=rows, numeric=(2, 3, 4, 5))])
    else:
        note(f"No bundled problem matches {text!r}. {suggestion(text, (entry.name for entry in everything))}".strip())
    return SUCCESS


def _entry_document(entry: "Entry") -> dict[str, Any]:
    return asdict(entry) | {"path": str(entry.path)}


@click.command("show", short_help="Describe a problem, or print a saved result.")
@click.argument("problem")
@parameters_flag
@click.option("--source", is_flag=True, help="Print the model file itself, to copy and adapt.")
@json_flag
@click.option("-v", "--verbose", is_flag=True, help="Print every row, however many.")
def show_command(problem: str, parameters: dict[str, Any], source: bool, as_json: bool, verbose: bool) -> int:
    """Describe PROBLEM: a bundled name or a model file. Given a .json file, print the result saved in it."""
    from sensbilevel.model.files.catalogue import find_entry
    from sensbilevel.model.files.loading import load
    from sensbilevel.model.files.text import read_text
    from sensbilevel.report.description import problem_document, problem_tables
    from sensbilevel.results.result import Result
    from sensbilevel.results.storage import plain

    if problem.lower().endswith(".json"):
        if parameters or source:
            raise OptionError(f"--set and --source are for problems, and {problem} is a saved result. Leave them out.")
        print_result(Result.load(problem), as_json, verbose)
        return SUCCESS
    if source and (parameters or as_json):
        raise OptionError("--source prints the file as it is. Leave out --set and --json.")
    entry = find_entry(problem)
    if source and entry:  # Without loading, which may need an optional extra.
        print_text(read_text(entry.path))
        return SUCCESS
    with results_only():
        loaded = load(problem, parameters)
    if source and not problem.lower().endswith((".toml", ".py")):
        raise OptionError(f"--source prints a .toml or .py file, and {problem} is one of two files. Leave it out.")
    if source:
        print_text(read_text(Path(problem).expanduser()))
    elif as_json:
        print_json(plain((_entry_document(entry) if entry else {}) | problem_document(loaded)))
    else:
        print_tables(problem_tables(loaded, entry, verbose=verbose))
    return SUCCESS
