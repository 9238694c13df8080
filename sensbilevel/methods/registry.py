"""Find a method by name, and check its options."""

from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from importlib import import_module
from numbers import Integral, Real
from typing import Any, get_args, get_type_hints

from sensbilevel.errors import OptionError, suggestion
from sensbilevel.methods.base import Method
from sensbilevel.model.problem import BilevelProblem, Problem

ENTRY_POINT_GROUP = "sensbilevel.methods"
_BUILT_IN = {"alm": "alm.method", "newton": "newton.value_function", "qvi-newton": "newton.qvi", "kkt": "kkt"}
# These take few problems, so they are not among those that `compare` runs by default.
_SPECIAL = {"penalty": "penalty", "exact": "exact"}
_registered: dict[str, Method] = {}


def register_method(method: Method) -> Method:
    """Make a third-party method available under its name, replacing an earlier one of that name; returns it."""
    if not isinstance(method, Method):
        raise OptionError(f"register_method takes a sensbilevel.Method(name, prepare), not {type(method).__name__}.")
    if not isinstance(method.name, str) or not method.name or method.name in _BUILT_IN:
        raise OptionError(f"A method cannot be named {method.name!r}. Pick a name other than {', '.join(_BUILT_IN)}.")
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
    return list(dict.fromkeys([*_BUILT_IN, *_registered, *_entry_points()]))


def _own(name: str) -> Method:
    return import_module(f"sensbilevel.methods.{(_BUILT_IN | _SPECIAL)[name]}").METHOD


def find_method(name: str | Method) -> Method:
    if isinstance(name, Method):
        return name
    if not isinstance(name, str):
        raise OptionError(f"The method must be a name, not {name!r}. Choose from: {', '.join(method_names())}.")
    if name in _BUILT_IN:
        return _own(name)
    if name in _registered:
        return _registered[name]
    if name in _SPECIAL:
        return _own(name)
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


def choose_method(name: str | Method | None, problem: Problem, options: Any) -> Method:
    """Unless one is named: `alm` wherever it serves or its options are given, and else by the structure."""
    if name is not None:
        return find_method(name)
    integer = problem.x_integer.any() or problem.y_integer.any()
    if options not in (None, {}) or (isinstance(problem, BilevelProblem) and not integer):
        return _own("alm")
    from sensbilevel.methods import exact

    return exact.METHOD if exact.serves(problem) else exact.continuous_method(problem)


def check_accepts(method: Method, problem: Problem, pessimistic: bool = False) -> None:
    """For a problem that carries its prices."""
    if not isinstance(problem, method.accepts):
        able = [name for name in (*_BUILT_IN, *_registered) if isinstance(problem, find_method(name).accepts)]
        raise OptionError(
            f"The method {method.name!r} cannot take a {type(problem).__name__}. These can: {', '.join(able)}."
        )
    own = method.name in _BUILT_IN | _SPECIAL and method is _own(method.name)
    lacking = {
        "integer variables of the follower": problem.y_integer.any() and not (own and method.name == "exact"),
        "integer variables": problem.x_integer.any() and not own,
        "shadow prices": problem._carried.size and not own,
        "a pessimistic problem": pessimistic and not own,
    }
    for feature in (feature for feature, lacks in lacking.items() if lacks):
        raise OptionError(f"The method {method.name!r} cannot take {feature}. Leave the method and its options out.")
    if own and method.name == "exact" and not import_module("sensbilevel.methods.exact").serves(problem):
        raise OptionError(
            "The method 'exact' needs an integer follower, or an integer leader in a linear or quadratic problem. "
            "Leave it out; prove=True bounds the optimum of any problem."
        )


def make_options(method: Method, options: Any) -> Any:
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
    wanted = "a number" if float in allowed else "a whole number" if int in allowed else "true or false"
    raise OptionError(f"The option {key} must be {wanted}, not {value!r}.")
