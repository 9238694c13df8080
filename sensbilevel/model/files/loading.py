"""`load`: one way from a model, a catalogue name or a file to a problem object."""

import os
import reprlib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from sensbilevel.errors import ModelError, suggestion
from sensbilevel.model.builder import Model
from sensbilevel.model.files.catalogue import find_file, known_names
from sensbilevel.model.files.instance import is_instance, read_instance
from sensbilevel.model.files.python_file import PythonFile
from sensbilevel.model.files.toml_file import read_toml
from sensbilevel.model.numbers import check_parameter_names
from sensbilevel.model.problem import Problem

Source = Model | Problem | str | os.PathLike[str]
_SUFFIXES = (".toml", ".py", ".aux", ".mps", ".mps.gz", ".lp", ".lp.gz")
_ENDINGS = "ends in .toml or .py, or in .aux or .txt beside an .mps or .lp file"


def load(source: Source, parameters: Mapping[str, Any] | None = None) -> Problem:
    """Return the problem object for a catalogue name, a model file, a `Model` or a problem.

    Catalogue names ignore case, `_` and `-`. A model file is .toml, .py, or either file of a pair: an AUX file
    and its MPS or LP file. A .py file is code, and loading it runs it.

    Args:
        source: What to load.
        parameters: New values for the model's parameters and for the arguments of a .py file's `build`.

    Raises:
        ModelError: If the source is unknown, unreadable or faulty.
        OptionError: If a parameter is unknown.
    """
    parameters = {} if parameters is None else parameters
    if isinstance(source, Model):
        source = source.build()
    if isinstance(source, Problem):
        return source.with_parameters(parameters)
    if hasattr(source, "component_data_objects"):
        raise ModelError(
            "Convert a Pyomo model first: from_pyomo(model, follower=block), or from_pyomo(model) if it has SubModels."
        )
    if not isinstance(source, str | os.PathLike):
        raise ModelError(
            f"A problem is a Model, a problem object, a catalogue name or a path, not {reprlib.repr(source)}."
        )
    path = _locate(source)
    if path.suffix.lower() == ".toml":
        return read_toml(path).with_parameters(parameters)
    if path.suffix.lower() != ".py":
        return read_instance(path).with_parameters(parameters)
    if not isinstance(parameters, Mapping):
        check_parameter_names(parameters, ())
    return PythonFile(path)(parameters)


def custom_plot(problem: Problem) -> Callable[[Any, Any], None] | None:
    """The `plot(result, figure)` of the .py file that `problem` was loaded from, if it defines one."""
    return problem._recipe.plot_for(problem) if isinstance(problem._recipe, PythonFile) else None


def _locate(source: str | os.PathLike[str]) -> Path:
    text = os.fsdecode(source)
    path = Path(os.path.expanduser(text))
    if path.suffix.lower() in _SUFFIXES or is_instance(path):
        return path
    if bundled := find_file(text):
        return bundled
    for suffix in _SUFFIXES:
        if os.path.isfile(f"{path}{suffix}"):
            raise ModelError(f"Unknown problem {text!r}. Did you mean the file {text + suffix!r}?")
    if text.strip() and os.path.exists(path):
        found = "a folder" if os.path.isdir(path) else "not a model file"
        raise ModelError(f"{text} is {found}. The name of a model file {_ENDINGS}.")
    hint = suggestion(text, known_names())
    raise ModelError(
        f"Unknown problem {reprlib.repr(text) if len(text) > 200 else repr(text)}. {hint}{' ' if hint else ''}"
        f"`sensbilevel list` shows the catalogue, and the name of a model file {_ENDINGS}."
    )
