"""The flags that several commands share, and the reading of their values."""

import json
import math
import os
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import click

from sensbilevel.errors import OptionError
from sensbilevel.runtime.output import check_writable

_WORDS = {"true": True, "false": False, "none": None, "null": None}


def _numbers(text: str) -> list[float]:
    """Numbers as people type and paste them: 1,2 or [1, 2] or [1. 2.], with either minus sign."""
    inner = text.replace("\N{MINUS SIGN}", "-").strip().strip("[]()").strip().removesuffix(",")
    return [float(part) for part in re.split(r"\s*,\s*|\s+", inner)] if inner else []


def vector(
    context: click.Context, flag: click.Parameter, text: str | None
) -> list[float] | dict[str, list[float]] | None:
    """Numbers in order, or by name as in T=320,flow=1,2,flow[a]=3."""
    if text is None:
        return None
    with suppress(ValueError):
        before, *named = re.split(r"(?:^|[,;\s])\s*([^\W\d][\w.]*(?:\[[^]=]*])?)\s*=", text.strip())
        if named and not before and len(set(named[::2])) == len(named) // 2:
            return {name: _numbers(values) for name, values in zip(named[::2], named[1::2])}
    with suppress(ValueError):
        if all(map(math.isfinite, values := _numbers(text))):
            return values
    raise click.BadParameter(
        f"{text!r} is not a list of finite numbers. Write them as in {flag.opts[0]} -1,2.5 or T=320,P=2"
    )


def _value(text: str) -> Any:
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    with suppress(ValueError):
        if abs(whole := int(text)) < 2**63:
            return whole
    with suppress(ValueError):
        if values := _numbers(text):
            return values if len(values) > 1 or text.endswith((",", "]")) else values[0]
    with suppress(ValueError, RecursionError):  # A matrix, or text in double quotes.
        return json.loads(text)
    return text


def _assignments(context: click.Context, flag: click.Parameter, texts: Sequence[str]) -> dict[str, Any]:
    values: dict[str, Any] = {}
    for text in texts:
        name, equals, value = (part.strip() for part in text.partition("="))
        if not (name and equals and value):
            raise click.BadParameter(f"{text!r} is not of the form NAME=VALUE. Leave no space around the = sign.")
        if name in values:
            raise click.BadParameter(f"{name!r} is given twice. Keep one of the two.")
        values[name] = _value(value)
    return values


def _negated(context: click.Context, flag: click.Parameter, given: bool) -> bool:
    # What flag_value=False with default=True means differs between releases of click.
    return not given


parameters_flag = click.option(
    "--set",
    "parameters",
    multiple=True,
    metavar="NAME=VALUE",
    callback=_assignments,
    help="Set a parameter of the model. May be repeated.",
)
json_flag = click.option("--json", "as_json", is_flag=True, help="Print JSON in place of tables.")
pessimistic_flag = click.option(
    "--pessimistic", is_flag=True, help="Among its equally good replies, the follower picks the leader's worst."
)
_RUN_FLAGS = (
    click.option("--multistart", default=1, metavar="N", help="Number of starts, the given one first.  [default: 1]"),
    click.option("--seed", default=0, metavar="S", help="Seed of the other starts.  [default: 0]"),
    click.option(
        "--no-polish", "polish", is_flag=True, callback=_negated, help="Run the method alone. It is still verified."
    ),
    parameters_flag,
    click.option(
        "--option",
        "options",
        multiple=True,
        metavar="NAME=VALUE",
        callback=_assignments,
        help="Set an option of the method. May be repeated.",
    ),
    click.option("--workers", default=1, metavar="N", help="Number of processes.  [default: 1]"),
    click.option("--scheduler", metavar="ADDRESS", help="Run on the Dask cluster whose scheduler is at ADDRESS."),
    click.option(
        "--time-limit", type=float, metavar="S", help="End a solve after S seconds, with its best verified point."
    ),
)


def run_flags(command: Callable[..., Any]) -> Callable[..., Any]:
    for flag in reversed(_RUN_FLAGS):
        command = flag(command)
    return command


def check_destinations(output: str | None, picture: str | None, inputs: Sequence[Any]) -> None:
    """Refuse, before any work is done, a file that cannot be written or whose loss would hurt."""
    read = {_identity(path) for path in inputs if isinstance(path, str) and os.path.isfile(os.path.expanduser(path))}
    for flag, path in (("--output", output), ("--plot", picture)):
        if path is not None:
            check_writable(path)
            if _identity(path) in read:
                raise OptionError(f"{flag} {path} would overwrite a file that this run uses. Choose another name.")
            read.add(_identity(path))
    if picture is not None:
        from sensbilevel.report.canvas import check_picture_path

        check_picture_path(picture)


def _identity(path: str) -> str:
    return os.path.normcase(os.path.realpath(os.path.expanduser(path)))
