"""`update_pyomo`: a result back in its Pyomo model."""

import math
import reprlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from sensbilevel.errors import OptionError
from sensbilevel.model.files.pyomo.components import (
    UNNAMED,
    active_blocks,
    active_members,
    check_model,
    components,
    entries_of,
    exceeds,
    is_of_kind,
    name_of,
    numbers_of,
    title_of,
)
from sensbilevel.model.labels import Variable
from sensbilevel.numerics.arrays import Array

_FOREIGN = "The result belongs to another model:"


def update_pyomo(model: Any, result: Any) -> None:
    """Set a Pyomo model's variables, prices and mutable parameters to those of a result, matching them by name.

    A Suffix named `dual` is filled for the constraints in its block, with Pyomo's signs: a dual is the rate at which
    the optimal objective of the constraint's own level rises with the constraint's limit.

    Only a verified point is written: that of a success, or the best one of a solve that was cut short.

    Raises:
        OptionError: If the result has no verified point, or belongs to another model. Nothing is changed then.
    """
    check_model(model, "update_pyomo")
    if not hasattr(result, "local_optima"):
        raise OptionError(f"update_pyomo takes the model and then a Result, not {reprlib.repr(result)}.")
    if not result.certificate.feasible:
        raise OptionError(f"The result ({result.status}) has no verified point to write. Read result.message.")
    if title_of(model) not in (result.problem, UNNAMED):  # A .py file gives an unnamed model its own name.
        raise OptionError(f"{_FOREIGN} it is of {result.problem!r}, and this is {title_of(model)!r}.")

    variables = _variable_values(model, result)
    _set_parameters(_parameter_values(model, result))
    for one, value in variables:
        if math.isnan(value):  # A follower with integers has no prices.
            one.set_value(None)
        else:
            # Pyomo would log a warning for a value that misses its bound by a rounding error.
            one.set_value(round(value) if one.is_integer() else value, skip_validation=True)
    _fill_duals(model, result)


def _by_name(variables: Iterable[Variable], values: Array) -> dict[str, float]:
    """The value of each entry of these stretches of one vector."""
    return {one.entry(i): float(values[one.start + i]) for one in variables for i in range(one.size)}


def _entries(model: Any, *, active: bool) -> dict[str, Any]:
    """The entries of all Vars, by name."""
    wholes = components(model, "Var", active=active)
    return {name: one for whole in wholes for name, one in entries_of(whole, model).items()}


def _variable_values(model: Any, result: Any) -> list[tuple[Any, float]]:
    """Each entry that is not fixed, with its value."""
    values = _by_name((one for one in result.variables if one.level == "leader"), result.x)
    values |= _by_name((one for one in result.variables if one.level == "follower"), result.y)
    values |= _by_name(result._prices.variables, result._prices.values(result._multipliers))
    for block in active_blocks(model):
        if is_of_kind(block, "Complementarity"):  # An auxiliary variable has its condition's name.
            values.pop(name_of(block, model), None)

    entries = _entries(model, active=False)
    for name in sorted(values.keys() - entries.keys()):
        raise OptionError(f"{_FOREIGN} it has {name!r}, which this one lacks.")
    for name in _entries(model, active=True):
        if name not in values:
            raise OptionError(f"{_FOREIGN} it has no value for {name!r}.")
    for name, value in values.items():
        one = entries[name]
        if one.fixed and (one.value is None or exceeds(abs(one.value - value), 0.0, value)):
            raise OptionError(f"{_FOREIGN} it has {name} = {value:g}, which here is fixed at {one.value}.")
    return [(entries[name], value) for name, value in values.items() if not entries[name].fixed]


def _parameter_values(model: Any, result: Any) -> list[tuple[Any, float]]:
    """Each entry of a mutable Param that the result has another value for, with that value."""
    wholes = components(model, "Param", active=False)
    parameters: Mapping[str, Any] = {name_of(whole, model): numbers_of(whole) for whole in wholes if whole.mutable}
    settings: list[tuple[Any, float]] = []
    for name in result.parameters.keys() & parameters.keys():  # The others are arguments of a .py file's build.
        values = np.ravel(result.parameters[name]).tolist()
        if len(values) != len(parameters[name]):
            raise OptionError(f"{_FOREIGN} its parameter {name!r} has another number of entries.")
        settings += zip(parameters[name], values)
    return [(one, value) for one, value in settings if one.value != value]


def _set_parameters(settings: Sequence[tuple[Any, float]]) -> None:
    before = [(one, one.value) for one, _ in settings]
    for one, value in settings:
        try:
            one.set_value(value)
        except ValueError:
            for other, old in before:
                other.set_value(old)
            raise OptionError(f"The result has {one.name} = {value:g}, which that Param does not allow.") from None


def _fill_duals(model: Any, result: Any) -> None:
    """Fill each Suffix named `dual`. A constraint without a dual loses the one of an earlier solve."""
    import pyomo.core as pyo

    blocks = [block for block in active_blocks(model) if is_of_kind(block.component("dual"), "Suffix")]
    if not blocks:
        return
    duals = _by_name(result._duals.variables, result._duals.values(result._multipliers))
    for block in blocks:
        block.dual.clear_all_values()
        for constraint in active_members(block, pyo.Constraint):
            dual = duals.get(name_of(constraint, model), math.nan)
            if math.isfinite(dual):
                block.dual[constraint] = dual
