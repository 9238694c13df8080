"""Save what a release offers and writes: run `python record.py FOLDER` with that release, once.

FOLDER must hold the model files already. What is recorded there is never changed afterwards.
"""

import dataclasses
import inspect
import json
import sys
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

import sensbilevel as sb
from sensbilevel.cli import main

COMMANDS = {
    "solve": "solve ClarkWesterberg1990 --multistart 5 --json",
    "verify": "verify ClarkWesterberg1990 --x 1 --y 2 --json",
    "compare": "compare ClarkWesterberg1990 --methods alm --json",
    "list": "list ClarkWesterberg1990 --json",
    "show": "show ClarkWesterberg1990 --json",
}


def stay(options):
    return sb.Method("stay", lambda *_: lambda x0, y0, monitor: sb.Outcome(x0, y0), options)


@dataclasses.dataclass
class StayOptions:
    step: float = 1.0
    rate: float = 2.0


def comparisons(folder):
    """The arguments of each saved comparison, by file name."""
    files = [folder / name for name in ("market.toml", "game.toml", "plants.py")]
    return {
        "defaults.csv": {
            "problems": ["ClarkWesterberg1990", *files],
            "methods": ["alm", "newton", "qvi-newton", "kkt"],
        },
        "settings.csv": {
            "problems": {"=θ": files[0]},
            "methods": ["alm", "newton", stay(StayOptions)],
            "options": {"alm": {"penalty": 3}, "newton": sb.NewtonOptions(penalties=(1, 4)), "stay": {"rate": 3}},
            "parameters": {"demand": 18},
            **{"multistart": 2, "seed": 7, "polish": False, "time_limit": 600},
        },
    }


def printed(line):
    with redirect_stdout(StringIO()) as out:
        main(line.split())
    return out.getvalue()


def arguments(function):
    """Each argument's name, whether it may be given by position, and whether it is required."""
    return [
        [one.name, one.kind == one.POSITIONAL_OR_KEYWORD, one.default is one.empty]
        for one in inspect.signature(function).parameters.values()
        if one.kind not in (one.VAR_KEYWORD, one.VAR_POSITIONAL) and not one.name.startswith("_")
    ]


def callables():
    """The functions, classes and methods that a program calls. It only reads the classes of answers."""
    answers = (sb.Result, sb.Response, sb.Certificate, sb.Multipliers, sb.Stability, sb.Status)
    found = {name: getattr(sb, name) for name in sb.__all__}
    found = {name: one for name, one in found.items() if one not in answers and not name.endswith("Error")}
    owners = {"Model": sb.Model(), "level": sb.Model().follower, "Result": sb.Result, "QVIProblem": sb.QVIProblem}
    for label, owner in owners.items():
        members = {f"{label}.{name}": getattr(owner, name) for name in dir(owner) if not name.startswith("_")}
        found |= {
            name: member for name, member in members.items() if inspect.ismethod(member) or inspect.isfunction(member)
        }
    return found


def attributes(kind):
    fields = [entry.name for entry in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else []
    own = (name for base in kind.__mro__ if base.__module__.startswith("sensbilevel") for name in vars(base))
    return sorted(name for name in {*fields, *own} if not name.startswith("_"))


def keys(document, place=""):
    """The path of each key in a JSON document, but not of those that a method chooses."""
    if isinstance(document, list):
        return set().union(*(keys(item, place) for item in document))
    if not isinstance(document, dict) or place.endswith((".details", ".history", ".reference")):
        return set()
    return {path for key, item in document.items() for path in (f"{place}.{key}", *keys(item, f"{place}.{key}"))}


def offered():
    """Lists of names, to which a later release may only add."""
    classes = {name: kind for name in sb.__all__ if inspect.isclass(kind := getattr(sb, name))}
    helps = {command: printed(f"{command} --help").replace(",", " ").split() for command in COMMANDS}
    catalogue = sb.catalogue()
    return {
        "names": sb.__all__,
        "statuses": [status.value for status in sb.Status],
        "catalogue": [*catalogue["name"], *(alias for aliases in catalogue["aliases"] for alias in aliases)],
        "catalogue columns": list(catalogue),
        **{f"attributes of {name}": attributes(kind) for name, kind in classes.items() if kind is not sb.Status},
        **{
            f"flags of {name}": sorted({w for w in words if w[0] == "-" and w[-1].isalnum()})
            for name, words in helps.items()
        },
        **{f"JSON of {name}": sorted(keys(json.loads(printed(line)))) for name, line in COMMANDS.items()},
    }


def write(path, entries):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    write(folder / "offered.json", offered())
    write(folder / "arguments.json", {name: arguments(one) for name, one in callables().items()})
    sb.solve(folder / "market.toml", multistart=2, parameters={"demand": 18}).save(folder / "result-market.json")
    sb.solve(folder / "game.toml", method="qvi-newton").save(folder / "result-game.json")
    sb.solve("ClarkWesterberg1990", method=stay(None), polish=False).save(folder / "result-unverified.json")
    for name, call in comparisons(folder).items():
        sb.compare(**call, output=folder / name)
