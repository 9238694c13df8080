"""The commands that give a verdict on one problem: solve and verify."""

import sys
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import click

from sensbilevel.cli.arguments import (
    check_destinations,
    json_flag,
    parameters_flag,
    pessimistic_flag,
    run_flags,
    vector,
)
from sensbilevel.cli.terminal import (
    SUCCESS,
    UNVERIFIED,
    interrupted_code,
    is_terminal,
    note,
    print_json,
    print_tables,
    screen_width,
)
from sensbilevel.errors import OptionError
from sensbilevel.runtime.output import results_only
from sensbilevel.runtime.signals import saving_on_sigterm, terminated
from sensbilevel.status import Status
from sensbilevel.tables import counted, number

if TYPE_CHECKING:
    from sensbilevel.model.problem import Problem
    from sensbilevel.results.result import Result


def _stage_names(context: click.Context, parameter: click.Parameter, values: tuple[str, ...]) -> list[str]:
    """A name may hold spaces, so only commas part them."""
    return [name.strip() for value in values for name in value.split(",") if name.strip()]


@click.command("solve", short_help="Solve a problem and verify the answer.")
@click.argument("problem")
@click.option(
    "--method", metavar="M", help="alm, newton, qvi-newton, kkt, exact or a plug-in.  [default: by the problem]"
)
@click.option("--x0", metavar="A,B", callback=vector, help="The leader's first start, in order or as NAME=A,NAME=B.")
@pessimistic_flag
@click.option("--prove", is_flag=True, help="Also prove the global optimum, by a bound on the leader's objective.")
@click.option("--gap", default=1e-4, metavar="G", help="The gap that counts as proved.  [default: 1e-4]")
@click.option(
    "--skip", metavar="A,B", multiple=True, callback=_stage_names, help="Leave out stages, by the names that -v prints."
)
@run_flags
@json_flag
@click.option("--output", metavar="FILE", help="Save the result as JSON, also after Ctrl-C, SIGTERM or a time limit.")
@click.option("--plot", "picture", metavar="FILE", help="Draw the result in a .png, .svg or .pdf file.")
@click.option(
    "-v", "--verbose", is_flag=True, help="Log each start, and print the options, the history and the stages too."
)
def solve_command(
    problem: str,
    parameters: dict[str, Any],
    scheduler: str | None,
    as_json: bool,
    output: str | None,
    picture: str | None,
    verbose: bool,
    **settings: Any,
) -> int:
    """Solve PROBLEM: a name from `sensbilevel list`, a .toml or .py model file, or an .aux file beside its .mps."""
    from sensbilevel.cli.cluster import cluster_executor
    from sensbilevel.driver.solve import solve
    from sensbilevel.model.files.loading import load

    check_destinations(output, picture, [problem, *parameters.values()])
    with results_only():
        loaded = load(problem, parameters)
        if settings["x0"] is not None:
            _check_length("--x0", settings["x0"], loaded, "leader")
    with saving_on_sigterm():
        with results_only(), cluster_executor(scheduler, settings["workers"]) as executor:
            log = _PointLog()
            callback = log.point if verbose else None
            progress = log.count if verbose else is_terminal(sys.stderr)
            result = solve(loaded, executor=executor, progress=progress, callback=callback, **settings)
        try:
            if output is not None:
                result.save(output)
        finally:  # A disk that has filled up must not cost the answer.
            print_result(result, as_json, verbose)
    if result.status == Status.INTERRUPTED or terminated():
        if picture is not None:
            note(f"Interrupted, so {picture} was not drawn.")
        return interrupted_code()
    if picture is not None:
        from sensbilevel.report.plots import plot

        with results_only():
            plot(result, loaded, path=picture)
    return SUCCESS if result.success else UNVERIFIED


def print_result(result: "Result", as_json: bool, verbose: bool) -> None:
    if as_json:
        from sensbilevel.results.storage import plain

        print_json(plain(result))
    else:
        from sensbilevel.results.summary import result_tables

        print_tables(result_tables(result, verbose=verbose, columns=screen_width()), verdict=result.success)


class _PointLog:
    """Prints a line for each finished start, with its count, and for each better point, with its stage."""

    def __init__(self) -> None:
        self._count = ""

    def count(self, finished: int, total: int) -> None:
        self._count = f"{finished}/{total}"

    def point(self, result: "Result") -> None:
        note(f"[{self._count or result.stage}] {result.status}, objective {number(result.objective)}")
        self._count = ""


def _check_length(flag: str, values: list[float] | dict[str, Any], problem: "Problem", level: str) -> None:
    names = problem.labels.x if level == "leader" else problem.labels.y
    if isinstance(values, list) and len(values) != len(names):
        given = f"{flag} has {counted(len(values), 'number')}" if values else f"{flag} is missing"
        order = f"{', '.join(names[:8])}{', ...' if len(names) > 8 else ''}"
        remedy = f"Give one for each, with commas between, in the order {order}." if names else f"Leave {flag} out."
        raise OptionError(f"{given}, but the {level} has {counted(len(names), 'variable')}. {remedy}")


@click.command("verify", short_help="Check a point, whoever found it.")
@click.argument("problem")
@click.option("--x", default="", metavar="A,B", callback=vector, help="The leader's variables.")
@click.option("--y", default="", metavar="C,D", callback=vector, help="The follower's variables.")
@parameters_flag
@click.option("--tolerance", default=1e-6, metavar="T", help="Tolerance of the verdict.  [default: 1e-6]")
@click.option("--prove", is_flag=True, help="Solve a follower that is not convex with a global solver too.")
@pessimistic_flag
@json_flag
def verify_command(
    problem: str,
    x: Any,
    y: Any,
    parameters: dict[str, Any],
    tolerance: float,
    prove: bool,
    pessimistic: bool,
    as_json: bool,
) -> int:
    """Check that a point of PROBLEM meets every constraint and that the follower cannot do better.

    The exit code is 0 if so, and 1 if not.
    """
    from sensbilevel.certify.certificate import certificate_table
    from sensbilevel.driver.arguments import as_point
    from sensbilevel.driver.inspection import verify
    from sensbilevel.model.files.loading import load
    from sensbilevel.results.cases import cases_table
    from sensbilevel.results.storage import plain

    with results_only():
        loaded = load(problem, parameters)
        _check_length("--x", x, loaded, "leader")
        _check_length("--y", y, loaded, "follower")
        x = as_point(x, loaded, "x").tolist()
        y = as_point(y, loaded, "y").tolist()
        certificate = verify(loaded, x, y, tolerance=tolerance, prove=prove, pessimistic=pessimistic)
    if as_json:
        print_json({"problem": loaded.name, "success": certificate.feasible, "x": x, "y": y, **plain(certificate)})
    else:
        title = f"{loaded.name}: {'verified' if certificate.feasible else 'rejected'}"
        tables = [replace(certificate_table(certificate), title=title)]
        if any(evidence.cases for evidence in certificate.for_all):
            tables.append(cases_table(certificate, columns=screen_width()))
        print_tables(tables, verdict=certificate.feasible)
    return SUCCESS if certificate.feasible else UNVERIFIED
