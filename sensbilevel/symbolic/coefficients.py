"""Symbolic work that is done once and serves every value of a model's parameters.

A coefficient is a part of an expression that depends on the model's parameters alone, such as `price / efficiency`.
Shared expressions hold a symbol in its place. A function that is compiled from them takes the column of these symbols
as its last input, and each problem binds that input to its own values. Without coefficients there is no such input.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.runtime import clock
from sensbilevel.symbolic.evaluation import Buffered, inline
from sensbilevel.symbolic.products.staged import evaluator_of

Built = TypeVar("Built")

NO_VALUES = np.zeros(0)


class Shared:
    """Expressions that several problems share, together with whatever has been derived from them."""

    def __init__(self) -> None:
        self._derived: dict[Hashable, Any] = {}

    def once(self, build: Callable[..., Built], *arguments: Hashable) -> Built:
        """Return `build(self, *arguments)`, which is computed on the first request only.

        `build` is part of the key, so it should be a class or a module-level function. It must read nothing but its
        arguments: otherwise one problem's numbers would leak into another's solve.
        """
        key = (build, *arguments)
        if key not in self._derived:
            clock.check()  # A symbolic call cannot be interrupted, so the time limit is kept between them.
            self._derived[key] = build(self, *arguments)
        return self._derived[key]


def compiled(name: str, inputs: Sequence[Any], outputs: Sequence[Any], coefficients: Any) -> ca.Function:
    """The function of the inputs and, if there are any, of the coefficients."""
    clock.check()
    return ca.Function(name, with_coefficients(inputs, coefficients), list(outputs))


def with_coefficients(arguments: Sequence[Any], coefficients: Any) -> list[Any]:
    """The symbolic arguments of a function that `compiled` has made."""
    if coefficients.numel():
        return [*arguments, coefficients]
    return list(arguments)


def with_values(function: ca.Function, values: Array) -> Buffered:
    """A function that `compiled` has made, with new buffers in which its coefficients keep these values."""
    if values.size:
        return evaluator_of(function, {function.n_in() - 1: values.copy()})
    return evaluator_of(function)


def function_with_numbers(function: ca.Function, values: Array) -> ca.Function:
    """A function that `compiled` has made, with these values written in and without the input for them."""
    if not values.size:
        return function
    symbol = ca.SX if function.is_a("SXFunction") else ca.MX
    inputs = [symbol.sym("input", function.size1_in(index)) for index in range(function.n_in() - 1)]
    outputs = inline(function, *inputs, symbol(ca.DM(values)))
    return ca.Function(function.name(), inputs, outputs)


def written_in(expressions: Sequence[Any], coefficients: Any, values: Array) -> list[Any]:
    """The expressions with numbers in place of the coefficients."""
    if not values.size:
        return list(expressions)
    numbers = type(coefficients)(ca.DM(values))
    return ca.substitute(list(expressions), [coefficients], [numbers])
