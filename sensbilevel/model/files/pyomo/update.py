"""`update_pyomo`: a result back in its Pyomo model."""

import reprlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from sensbilevel.errors import OptionError
from sensbilevel.model.files.pyomo.components import (
    UNNAMED,
    check_model,
    components,
    entries_of,
    exceeds,
    name_of,
    numbers_of,
    title_of,
)


def update_pyomo(model: Any, result: Any) -> None:
    """Set a Pyomo model's variables and mutable parameters to those of a result, matching them by name.

    Only a verified point is written: that of a success, or the best one of a solve that was cut short.

    Raises:
        OptionError: If the result has no verified point, or belongs to another model. Nothing is changed then.
    """
    check_model(model, "update_pyomo")
    if not hasattr(result, "local_optima"):
        raise OptionError(f"update_pyomo takes the model and then a Result, not {reprlib.repr(result)}.")
    if not result.certificate.feasible:
        raise OptionError(f"The result ({result.status}) has no verified point to write. Read result.message.")
    foreign = "The result belongs to another model:"
    if title_of(model) not in (result.problem, UNNAMED):  # a .py file gives an unnamed model its own name
        raise OptionError(f"{foreign} it is of {result.problem!r}, and this is {title_of(model)!r}.")
    values = {
        one.entry(i): float((result.x if one.level == "leader" else result.y)[one.start + i])
        for one in result.variables
        for i in range(one.size)
    }
    variables = {
        name: one for own in components(model, "Var", active=False) for name, one in entries_of(own, model).items()
    }
    parameters = {
        name_of(own, model): numbers_of(own) for own in components(model, "Param", active=False) if own.mutable
    }
    for name in sorted(values.keys() - variables.keys()):
        raise OptionError(f"{foreign} it has {name!r}, which this one lacks.")
    for name in (
        name for own in components(model, "Var", active=True) for name in entries_of(own, model) if name not in values
    ):
        raise OptionError(f"{foreign} it has no value for {name!r}.")
    for name, value in values.items():
        if (one := variables[name]).fixed and (one.value is None or exceeds(abs(one.value - value), 0.0, value)):
            raise OptionError(f"{foreign} it has {name} = {value:g}, which here is fixed at {one.value}.")
    settings: list[tuple[Any, float]] = []
    for name in result.parameters.keys() & parameters.keys():  # the others are arguments of a .py file's build
        if np.size(value := result.parameters[name]) != len(parameters[name]):
            raise OptionError(f"{foreign} its parameter {name!r} has another number of entries.")
        settings += zip(parameters[name], np.ravel(value).tolist())
    _set_parameters([(one, value) for one, value in settings if one.value != value])
    for name, value in values.items():
        if not (one := variables[name]).fixed:
            # Pyomo would log a warning for a value that misses its bound by a rounding error.
            one.set_value(round(value) if one.is_integer() else value, skip_validation=True)


def _set_parameters(settings: Sequence[tuple[Any, float]]) -> None:
    before = [(one, one.value) for one, _ in settings]
    for one, value in settings:
        try:
            one.set_value(value)
        except ValueError:
            for other, old in before:
                other.set_value(old)
            raise OptionError(f"The result has {one.name} = {value:g}, which that Param does not allow.") from None
