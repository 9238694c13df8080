"""The bundled problems: finding one by name, and what is known about each."""

import ast
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

_ALIAS_LINE = re.compile(rb'aliases"?\s*[=:]\s*\[([^]]*)]')


@dataclass(frozen=True)
class Entry:
    """What the catalogue says of a problem. `n` and `m` are its sizes at the default parameters.

    `reference` may hold `published` (the source's value), `best` (the best verified value) with its point `x` and
    `y`, and a `note`.
    """

    name: str
    group: str
    description: str
    source: str
    aliases: tuple[str, ...]
    n: int
    m: int
    reference: Mapping[str, Any]
    path: Path


def catalogue() -> "pd.DataFrame":
    """Return a DataFrame of the bundled problems, with a row for each.

    The columns are name, group, n, m, published (the source's objective value), best (the best verified one), x and y
    (the point that has it), note, description, source and aliases.
    """
    import pandas as pd

    return pd.DataFrame(
        {"name": entry.name, "group": entry.group, "n": entry.n, "m": entry.m}
        | {key: entry.reference.get(key, float("nan")) for key in ("published", "best")}
        | {key: entry.reference.get(key) for key in ("x", "y")}
        | {"note": entry.reference.get("note", "")}
        | {"description": entry.description, "source": entry.source, "aliases": entry.aliases}
        for entry in entries()
    )


def entries() -> list[Entry]:
    """Every entry, by name. No model is built and no model file is run."""
    return sorted((_read_entry(Path(path)) for _, path in _files()), key=lambda entry: entry.name.lower())


def find_entry(name: str) -> Entry | None:
    """The entry with this name or alias, if there is one."""
    path = find_file(name)
    return _read_entry(path) if path else None


def find_file(name: str) -> Path | None:
    """The model file with this name or alias, ignoring case, `_` and `-`."""
    key = _plain(name)
    files = list(_files())
    for stem, path in files:
        if _plain(stem) == key:
            return Path(path)
    # An alias usually begins as the name does, so those files are looked at first.
    files.sort(key=lambda file: not _plain(file[0]).startswith(key[:8]))
    return next((Path(path) for _, path in files if key in map(_plain, _aliases(path))), None)


def known_names() -> list[str]:
    """Every name and alias."""
    return [name for stem, path in _files() for name in (stem, *_aliases(path))]


def _plain(name: str) -> str:
    return name.strip().lower().replace("_", "").replace("-", "")


def _files() -> Iterator[tuple[str, str]]:
    """The stem and the path of each model file."""
    package = Path(__file__).parents[2]
    root = package / "problems" if (package / "problems").is_dir() else package.parent / "problems"
    for folder, _, names in os.walk(root):
        for name in names:
            stem, _, suffix = name.rpartition(".")
            if suffix in ("toml", "py") and not stem.startswith(("_", ".")):
                yield stem, os.path.join(folder, name)


def _aliases(path: str) -> list[str]:
    with open(path, "rb") as file:
        found = _ALIAS_LINE.search(file.read())
    return re.findall(r'"([^"]+)"', found[1].decode()) if found else []


def _read_entry(path: Path) -> Entry:
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".toml":
        about = tomllib.loads(text)
        followers = [about["follower"]] if "follower" in about else about.get("followers", {}).values()
        about |= {"n": _size(about["leader"]), "m": sum(map(_size, followers))}
    else:
        # A bundled .py file describes itself in the literal ABOUT, so that it is listed without its dependencies.
        about = next(
            ast.literal_eval(node.value)
            for node in ast.parse(text).body
            if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "ABOUT"
        )
    return Entry(
        name=path.stem,
        group=path.parent.name,
        description=about.get("description", ""),
        source=about.get("source", ""),
        aliases=tuple(about.get("aliases", ())),
        n=about["n"],
        m=about["m"],
        reference=about.get("reference", {}),
        path=path,
    )


def _size(level: Mapping[str, Any]) -> int:
    return sum(variable.get("size", 1) for variable in level.get("variables", {}).values())
