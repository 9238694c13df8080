"""Model files written in Python: they define `model`, or `build(**parameters)`, and perhaps `plot`."""

import inspect
import io
import re
import sys
import tokenize
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from sensbilevel.errors import ModelError, OptionError, SensbilevelError
from sensbilevel.model.alignment import in_order_of
from sensbilevel.model.builder import Model
from sensbilevel.model.comparisons import CHAINED
from sensbilevel.model.files.text import read_bytes, read_text
from sensbilevel.model.numbers import check_parameter_names
from sensbilevel.model.problem import Problem

_TRUTH = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


class PythonFile:
    """A .py model file and the parameter values given so far. Calling it with more values gives its problem.

    The arguments of `build` shape the model, so it is run again when one of them changes. New values for the model's
    declared parameters go to the problem that was built last, whose set-up they share.
    """

    def __init__(self, path: Path) -> None:
        self._shown = path
        self._path = path.absolute()
        self._given: dict[str, Any] = {}
        self._namespace: dict[str, Any] | None = None
        self._last: Problem | None = None  # as the model gave it for these values

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_namespace": None, "_last": None}

    def __call__(self, parameters: Mapping[str, Any]) -> Problem:
        given = {**self._given, **parameters}
        named, loose = self._arguments(given)
        problem = self._last
        if problem is None or self._changes_an_argument(parameters, named | loose):
            problem = self._problem(named | loose)
            self._check_loose(named, loose, problem)
        entries = [key for key in given if {key, str(key).partition("[")[0]} & set(problem.parameters)]
        check_parameter_names(given, [*named, *loose, *problem.parameters, *entries])
        # A name that build() takes by name is its own to handle, even if it declares a parameter of that name.
        declared = {key: value for key, value in given.items() if key in entries and key not in named}
        problem = problem.with_parameters(declared)
        recipe = PythonFile(self._shown)
        recipe._path = self._path
        recipe._namespace = self._namespace
        recipe._given = given
        recipe._last = problem
        return problem._replace(
            name=self._path.stem if problem.name == "unnamed" else problem.name,
            _parameters={**loose, **problem.parameters, **named},
            _recipe=recipe,
        )

    def _changes_an_argument(self, parameters: Mapping[str, Any], arguments: Mapping[str, Any]) -> bool:
        """Whether `build` could give another model than last time. Only numbers and text can be seen to be the same."""
        for name in parameters.keys() & arguments.keys():
            new = parameters[name]
            old = self._given.get(name)
            if not (isinstance(new, int | float | str) and type(new) is type(old) and new == old):
                return True
        return False

    def plot_for(self, problem: Problem) -> Callable[[Any, Any], None] | None:
        """The file's `plot` as a function of (result, figure). It gets the problem too if it has such an argument."""
        plot = self._run().get("plot")
        if not inspect.isfunction(plot) or plot.__module__.startswith("sensbilevel."):  # not `from sensbilevel import`
            return None
        return partial(plot, problem=problem) if "problem" in inspect.signature(plot).parameters else plot

    def _run(self) -> dict[str, Any]:
        if self._namespace is None:
            source = _source(self._shown if self._shown.absolute() == self._path else self._path)
            module = ModuleType(f"sensbilevel_model_{id(self)}")
            module.__file__ = str(self._path)
            sys.modules[module.__name__] = module  # dataclasses look their module up
            try:
                with self._running():
                    exec(compile(source, self._path, "exec", dont_inherit=True), module.__dict__)
            finally:
                del sys.modules[module.__name__]
            self._namespace = module.__dict__
        return self._namespace

    def _arguments(self, given: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """The arguments that `build` takes by name, and those that only its **parameters takes."""
        named: dict[str, Any] = {}
        build = self._run().get("build")
        for name, slot in inspect.signature(build).parameters.items() if callable(build) else ():
            if slot.kind is slot.VAR_KEYWORD:
                return named, {key: value for key, value in given.items() if key not in named}
            if name in given:
                named[name] = _like(slot.default, in_order_of(slot.default, given[name]), name)
            elif slot.default is not slot.empty:
                named[name] = slot.default
            elif slot.kind is not slot.VAR_POSITIONAL:
                raise OptionError(
                    f"{self._shown}: build() needs a value for {name!r}. Give it with parameters={{{name!r}: ...}} "
                    f"or --set {name}=VALUE."
                )
        return named, {}

    def _problem(self, arguments: Mapping[str, Any]) -> Problem:
        namespace = self._run()
        with self._running():
            model = namespace["build"](**arguments) if callable(namespace.get("build")) else namespace.get("model")
            if isinstance(model, Model | Problem):
                return model.build() if isinstance(model, Model) else model
        if callable(namespace.get("build")):
            raise ModelError(f"{self._shown}: build() returned {type(model).__name__}. End it with `return model`.")
        raise ModelError(
            f"{self._shown} defines neither `model` nor `build()`. Assign a Model or a problem to the name "
            "`model`, or define build(**parameters) to return one."
        )

    def _check_loose(self, named: dict[str, Any], loose: dict[str, Any], problem: Problem) -> None:
        """**parameters swallows any name. One that the file never mentions and that changes nothing is a slip."""
        words = set(re.findall(r"\w+", _source(self._path))) if loose else set()
        strange = {key: value for key, value in loose.items() if key not in words and key not in problem.parameters}
        if not strange:
            return
        try:
            without = self._problem(named | {key: value for key, value in loose.items() if key not in strange})
        except SensbilevelError:
            return
        if _content(without) == _content(problem):
            quoted = re.findall(r"""["'](\w+)["']""", _source(self._path))
            check_parameter_names(strange, [*named, *problem.parameters, *quoted])

    @contextmanager
    def _running(self) -> Iterator[None]:
        """Let the file import its neighbours, as a script can, and turn its errors into ones that name the line."""
        folder = str(self._path.parent)
        sys.path.append(folder)
        try:
            yield
        except (Exception, SystemExit) as error:
            kind = OptionError if isinstance(error, OptionError) else ModelError
            raise kind(self._explain(error)) from error
        finally:
            with suppress(ValueError):
                sys.path.remove(folder)

    def _explain(self, error: BaseException) -> str:
        stack = traceback.extract_tb(error.__traceback__)
        frames = [frame for frame in stack if frame.filename == str(self._path)]
        about_data = stack[-1] in frames or any(frame.name == "read_columns" for frame in stack)
        if isinstance(error, SensbilevelError) and about_data:
            return str(error)  # the file's own check of its input: the fault is not in that line
        line = frames[-1].lineno if frames else None
        text = str(error).strip()
        if isinstance(error, SyntaxError) and error.filename == str(self._path):
            line = error.lineno
            text = error.msg
        if "truth value" in text and any(word in text.lower() for word in ("casadi", "mx", "sx")):
            text = (
                f"a symbol was used as true or false. {CHAINED} "
                "In place of if, min and max use casadi.if_else, casadi.fmin and casadi.fmax."
            )
        elif isinstance(error, SystemExit):
            text = "the file ends the program while it is loaded. Put that under `if __name__ == '__main__':`."
        elif not isinstance(error, SensbilevelError):
            text = f"{type(error).__name__}: {text}"
        return f"{self._shown}{f', line {line}' if line else ''}: {text}"


def _source(path: Path) -> str:
    """The file's text: as a coding line declares it, and otherwise as any other text file is read."""
    data = read_bytes(path)
    with suppress(SyntaxError, UnicodeDecodeError, LookupError):
        encoding = tokenize.detect_encoding(io.BytesIO(data).readline)[0]
        if not encoding.startswith("utf"):
            return data.decode(encoding)
    return read_text(path)


def _content(problem: Problem) -> tuple[Any, ...]:
    arrays = (*problem.x_bounds, *problem.y_bounds, problem.x0, problem.y0, problem.x_integer, problem.y_integer)
    return problem.leader.serialize(), problem.follower.serialize(), *(array.tobytes() for array in arrays)


def _like(default: Any, value: Any, name: str) -> Any:
    """`value` as the kind of thing that `default` is, since a command line or a sweep gives 22.0 or "22" for 22."""
    if isinstance(default, bool):
        if (word := str(value).lower().removesuffix(".0")) not in _TRUTH:
            raise OptionError(f"Parameter {name!r} must be true or false, not {value!r}.")
        return _TRUTH[word]
    if isinstance(default, int | float) and isinstance(value, str):
        try:
            value = float(value)
        except ValueError:
            raise OptionError(f"Parameter {name!r} must be a number, not {value!r}.") from None
    if isinstance(default, int | float) and isinstance(value, float):
        if value != value:
            raise OptionError(f"Parameter {name!r} is NaN. Give a number.")
        if isinstance(default, int) and value.is_integer():
            return int(value)
    return value
