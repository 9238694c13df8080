"""The command that writes a linear problem as MPS and AUX files."""

from typing import Any

import click

from sensbilevel.cli.arguments import parameters_flag
from sensbilevel.cli.terminal import SUCCESS, note
from sensbilevel.runtime.output import results_only


@click.command("write-instance", short_help="Write a linear problem as MPS and AUX files.")
@click.argument("problem")
@click.argument("file")
@parameters_flag
def write_instance_command(problem: str, file: str, parameters: dict[str, Any]) -> int:
    """Write the linear PROBLEM as FILE, which ends in .aux, and an .mps file beside it, for MibS and other solvers.

    Both levels minimise in these files, so a maximum is negated.
    """
    from sensbilevel.model.files.export import write_instance
    from sensbilevel.model.files.loading import load

    with results_only():
        loaded = load(problem, parameters)
    write_instance(loaded, file)
    stem = file.rpartition(".")[0]
    negated = " The leader maximises, so its objective is negated." if loaded.leader_sign < 0 else ""
    note(f"Wrote {stem}.aux and {stem}.mps.{negated}")
    return SUCCESS
