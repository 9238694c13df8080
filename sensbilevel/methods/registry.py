"""Find a method by name, and check its options."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass
from importlib import import_module
from numbers import Integral, Real
from typing import Any, get_args, get_type_hints

from sensbilevel.errors import OptionError, suggestion
from sensbilevel.methods.base import Method
from sensbilevel.model.problem import Problem

ENTRY_POINT_GROUP = "sensbilevel.methods"
_MODULES = {
    "alm": "alm.method",
    "newton": "newton.value_function",
    "qvi-newton": "newton.qvi",
    "kkt": "kkt",
    "penalty": "penalty",
}
_USUAL = ("alm", "newton", "qvi-newton", "kkt")  # The others take few problems, so `compare` leaves them out.
_registered: dict[str, Method] = {}


@dataclass(frozen=True)
class BranchAndCut:
    """What `method="exact"` names: branch and cut over the integers. It runs from no start, so it is no `Method`."""

    name: str = "exact"
    options: None = None
    accepts: tuple[type, ...] = (Problem,)


BRANCH_AND_CUT = BranchAndCut()


def register_method(method: Method) -> Method:
    """Make a third-party `method` available under its name, and return it. It replaces an earlier one of that name.

    Raises:
        OptionError: it is no `Method`, one of its fields is faulty, or it has the name of a built-in method.
    """
    if not isinstance(method, Method):
        raise OptionError(f"register_method takes a sensbilevel.Method(name, prepare), not {type(method).__name__}.")
    if not isinstance(method.name, str) or not method.name or method.name in _USUAL:
        raise OptionError(f"A method cannot be named {method.name!r}. Pick a name other than {', '.join(_USUAL)}.")
    if not callable(method.prepare) or not (method.options is None or is_dataclass(method.options)):
        raise OptionError(
            f"The method {method.name!r} needs a callable `prepare`, and a dataclass or None as `options`."
        )
    _registered[method.name] = method
    return method


def _entry_points() -> dict[str, Any]:
    from importlib.metadata import entry_points

    return {point.name: point for point in entry_points(group=ENTRY_POINT_GROUP)}


def method_names() -> list[str]:
    """Return the names of the methods that `compare` runs by default."""
    return list(dict.fromkeys([*_USUAL, *_registered, *_entry_points()]))


def built_in(name: str) -> Method:
    """Return this package's method of that name. Its module is imported only now."""
    return import_module(f"sensbilevel.methods.{_MODULES[name]}").METHOD


def find_method(name: str | Method | BranchAndCut) -> Method | BranchAndCut:
    """Return the method of this name, whether it is built in, registered or installed as a plug-in."""
    if isinstance(name, Method | BranchAndCut):
        return name
    if not isinstance(name, str):
        raise OptionError(f"The method must be a name, not {name!r}. Choose from: {', '.join(method_names())}.")
    if name in _USUAL:
        return built_in(name)
    if name in _registered:
        return _registered[name]
    if name in _MODULES:
        return built_in(name)
    if name == BRANCH_AND_CUT.name:
        return BRANCH_AND_CUT
    if (point := _entry_points().get(name)) is None:
        raise OptionError(f"There is no method named {name!r}. {suggestion(name, method_names())}")
    try:
        method = point.load()
    except Exception as error:
        raise OptionError(
            f"The method {name!r} ({point.value}) failed to load: {error}. Reinstall its package."
        ) from error
    if not isinstance(method, Method):
        raise OptionError(f"The entry point {name!r} ({point.value}) must name a sensbilevel.Method.")
    return method


def is_built_in(method: Method | BranchAndCut) -> bool:
    """Return whether the method is one of this package's, and not another's under the same name."""
    return method is BRANCH_AND_CUT or (method.name in _MODULES and method is built_in(method.name))


def methods_that_take(problem: Problem) -> list[str]:
    """Return the names of the usual and the registered methods that take this class of problem."""
    return [name for name in (*_USUAL, *_registered) if isinstance(problem, find_method(name).accepts)]


def make_options(method: Method | BranchAndCut, options: Any) -> Any:
    """The method's options object, from None, such an object, or a mapping of its fields."""
    kind = method.options
    if kind is not None and isinstance(options, kind):
        return options
    if not isinstance(options, Mapping | None):
        expected = f"{kind.__name__} or a dict of its fields" if kind else "None"
        raise OptionError(f"The options of {method.name!r} must be {expected}, not {type(options).__name__}.")
    if kind is None:
        if options:
            raise OptionError(f"The method {method.name!r} has no options. Remove {', '.join(map(repr, options))}.")
        return None
    names = [entry.name for entry in fields(kind)]
    for key in options or ():
        if key not in names:
            raise OptionError(f"The method {method.name!r} has no option {key!r}. {suggestion(key, names)}")
    hints = get_type_hints(kind) if options else {}
    return kind(**{key: _typed(key, value, hints[key]) for key, value in (options or {}).items()})


def _typed(key: str, value: Any, hint: Any) -> Any:
    """Plain numbers and flags are checked here; anything richer is left to the options class."""
    allowed = set(get_args(hint) or [hint])
    if not allowed <= {bool, int, float, type(None)} or getattr(hint, "__origin__", None) in (tuple, list, dict):
        return value
    if type(value) in allowed:
        return value
    if isinstance(value, Real) and not isinstance(value, bool):
        if int in allowed and (isinstance(value, Integral) or float(value).is_integer()):
            return int(float(value))
        if float in allowed:
            return float(value)
    if float in allowed:
        wanted = "a number"
    elif int in allowed:
        wanted = "a whole number"
    else:
        wanted = "true or false"
    raise OptionError(f"The option {key} must be {wanted}, not {value!r}.")
