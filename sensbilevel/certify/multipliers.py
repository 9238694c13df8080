"""One level's Lagrange multipliers."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from sensbilevel.numerics.arrays import Array, frozen
from sensbilevel.numerics.tolerances import TOKEN


class ArrayRecord:
    """Base of frozen dataclasses whose fields are all read-only vectors."""

    def __post_init__(self: Any) -> None:
        for entry in fields(self):
            object.__setattr__(self, entry.name, frozen(getattr(self, entry.name)))

    def __reduce__(self: Any) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, entry.name) for entry in fields(self))


@dataclass(frozen=True, eq=False)
class Multipliers(ArrayRecord):
    """Multipliers of one level written as a minimisation, in the user's units; NaN where none were found.

    Attributes:
        inequalities: one for each inequality, in the order written. They are nonnegative.
        equalities: one for each equality, of either sign.
        bounds: one for each variable. It is positive at an upper bound, and negative at a lower one.
    """

    inequalities: Array
    equalities: Array
    bounds: Array


def in_user_units(
    scaled: Array, objective: float, variables: Array, inequalities: Array, equalities: Array
) -> Multipliers:
    """Convert scaled multipliers of the bounds, the inequalities and the equalities, given the unit of each.

    A token multiplier, which only marks its constraint as active, becomes zero.
    """
    without_tokens = np.where(np.abs(scaled) < TOKEN**0.5, 0.0, scaled)
    units = np.concatenate([variables, inequalities, equalities])
    values = without_tokens * objective / units + 0.0  # Adding zero removes a negative zero.
    of_bounds, of_inequalities, of_equalities = np.split(values, np.cumsum([len(variables), len(inequalities)]))
    return Multipliers(of_inequalities, of_equalities, of_bounds)
