"""The API reference has every public name, and the docstrings that it shows name every argument."""

import ast
import dataclasses
import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest

import sensbilevel

ROOT = Path(__file__).parents[2]
ROWS = re.findall(r"(?m)^\| `(\w+)`( †)? \|", (ROOT / "docs" / "reference" / "api.md").read_text(encoding="utf-8"))


def handed_out():
    """The classes that users get without importing them. The hook is only read, since it needs the docs' tools."""
    hook = (ROOT / ".ci" / "api.py").read_text(encoding="utf-8")
    homes = ast.literal_eval(re.search(r"(?ms)^HOMES = (.*?^})", hook)[1])
    return {name: getattr(import_module(f"sensbilevel.{home}"), name) for name, home in homes.items()}


DOCUMENTED = {name: getattr(sensbilevel, name) for name in sensbilevel.__all__} | handed_out()


def test_the_page_has_a_row_for_each_name():
    assert sorted(name for name, mark in ROWS if not mark) == sensbilevel.__all__
    assert sorted(name for name, mark in ROWS if mark) == sorted(handed_out())


def test_the_page_has_each_class_that_a_record_holds():
    records = [one for one in DOCUMENTED.values() if dataclasses.is_dataclass(one)]
    types = [field.type for one in records for field in dataclasses.fields(one) if not field.name.startswith("_")]
    spelled = " ".join(repr(one) for one in types)
    assert set(re.findall(r"sensbilevel[\w.]*\.(\w+)", spelled)) <= set(DOCUMENTED)


def unnamed_arguments(function, docstring):
    words = set(re.findall(r"\w+", docstring or ""))
    arguments = inspect.signature(function).parameters
    return [name for name in arguments if name not in words | {"self", "unknown"} and not name.startswith("_")]


@pytest.mark.parametrize("name", sensbilevel.__all__)
def test_a_docstring_names_each_argument(name):
    public = DOCUMENTED[name]
    assert public.__doc__
    if inspect.isclass(public) and not inspect.isfunction(public.__init__):
        return
    if name == "Status":
        assert all(member.name in public.__doc__ for member in public)
        return
    # It refers to `NewtonOptions` for its fields.
    docstring = sensbilevel.NewtonOptions.__doc__ if name == "QVINewtonOptions" else public.__doc__
    assert unnamed_arguments(public, docstring) == []
