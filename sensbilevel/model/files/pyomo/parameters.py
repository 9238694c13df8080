"""Pyomo's mutable Params as the parameters of a problem."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.errors import ModelError
from sensbilevel.model.alignment import Axes
from sensbilevel.model.arrays.operands import plain
from sensbilevel.model.builder import Model
from sensbilevel.model.checks import Expression
from sensbilevel.model.files.pyomo.components import index_labels, lies_in, name_of, numbers_of
from sensbilevel.model.numbers import as_parameter
from sensbilevel.model.problem import Problem


class Parameters:
    """Declares each mutable Param in `model` when one of its entries is first used."""

    def __init__(self, source: Any, model: Model) -> None:
        self._source = source
        self._model = model
        self._symbols: dict[int, Expression] = {}
        self._places: dict[str, tuple[str, int]] = {}  # For the name of an entry, its parameter and its position.

    def value(self, one: Any) -> Any:
        """The symbol of an entry, or a number where it cannot be a parameter."""
        if id(one) in self._symbols:
            return self._symbols[id(one)]
        value = one(exception=False)
        if not isinstance(value, Real):
            raise ModelError(f"The parameter {one.name!r} has no numeric value. Give it one.")
        # An infinite one marks an open side, and one of another model has no name here.
        if not math.isfinite(value) or not lies_in(one, self._source):
            return float(value)
        self._declare(one.parent_component())
        return self._symbols[id(one)]

    def settable_by_entry(self, problem: Problem) -> Problem:
        """The problem, in which an entry such as "cost[a]" can also be set alone."""
        axes = {name: parameter.axes for name, parameter in self._model._parameters.items()}
        return _by_entry(problem, self._places, axes)

    def _declare(self, whole: Any) -> None:
        name = name_of(whole, self._source)
        entries = numbers_of(whole)
        values = [float(one.value) for one in entries]
        if whole.is_indexed():
            labels = index_labels(whole, entries, self._source)
            symbol = self._model._add_parameter(name, values, (labels,), used_by_position=False)
            self._places |= {f"{name}[{label}]": (name, position) for position, label in enumerate(labels)}
        else:
            symbol = self._model.parameter(name, values[0])
        self._symbols |= zip(map(id, entries), ca.vertsplit(plain(symbol)))


@dataclass(frozen=True)
class _ByEntry:
    """A recipe that also takes one entry of an indexed parameter, such as "cost[a]"."""

    recipe: Callable[[Mapping[str, Any]], Problem]
    values: Mapping[str, Any]
    places: Mapping[str, tuple[str, int]]
    axes: Mapping[str, Axes]

    def __call__(self, parameters: Mapping[str, Any]) -> Problem:
        changed = {name: value for name, value in parameters.items() if name not in self.places}
        for entry in filter(self.places.__contains__, parameters):
            name, index = self.places[entry]
            value = changed.get(name, self.values[name])
            whole = np.array(as_parameter(value, name, np.shape(self.values[name]), self.axes[name]))
            whole[index] = as_parameter(parameters[entry], entry, ())
            changed[name] = whole
        return _by_entry(self.recipe(changed), self.places, self.axes)


def _by_entry(problem: Problem, places: Mapping[str, tuple[str, int]], axes: Mapping[str, Axes]) -> Problem:
    if not places or problem._recipe is None:
        return problem
    return problem._replace(_recipe=_ByEntry(problem._recipe, problem._parameters, places, axes))
