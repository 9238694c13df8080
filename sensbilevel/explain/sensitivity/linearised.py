"""The program of an optimum's conditions, to first order and in scaled units."""

from copy import copy
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.explain.sensitivity.conditions.draft import NotStationary
from sensbilevel.explain.sensitivity.conditions.writer import Conditions
from sensbilevel.explain.sensitivity.multipliers import Balance, typical
from sensbilevel.explain.sensitivity.sparse import scaled
from sensbilevel.model.checks import Expression
from sensbilevel.numerics.arrays import Array


class Linearised:
    """The unknowns are in their lengths, and those that are held are left out. Each row's largest entry is one.

    Attributes:
        free, lengths: The places of the remaining unknowns in the draft, and their lengths.
        A, row_units: The Jacobian of the rows, and their units.
        gradient, objective_unit: The gradient of the objective, and its unit.
    """

    def __init__(self, conditions: Conditions) -> None:
        draft = conditions.draft
        self.draft = draft
        self.conditions = conditions
        self.objective = conditions.objective
        self.rows = draft.rows
        self.free = np.flatnonzero(draft.lengths > 0)
        self.lengths = draft.lengths[self.free]
        self.A, self.row_units = self.jacobian(self.rows.column)
        slopes = ca.densify(ca.gradient(self.objective, draft.unknowns))
        gradient = draft.value(slopes)[self.free] * self.lengths
        if not (np.isfinite(self.A.data).all() and np.isfinite(gradient).all()):
            raise NotStationary("the model's functions have no finite slope there")
        sizes = np.abs(gradient) + draft.sizes(slopes)[self.free] * self.lengths
        self.objective_unit = typical(sizes)
        self.gradient = gradient / self.objective_unit
        self._sizes = sizes / self.objective_unit

    def jacobian(self, column: Expression) -> tuple[Any, Array]:
        """Return the scaled Jacobian of a column, and the units of its rows."""
        matrix = scaled(self.draft.jacobian(column)[:, self.free], columns=self.lengths)
        return self.draft.normalised(column, matrix)

    def columns(self, places: Array) -> Array:
        """Return the columns of A that belong to these unknowns of the draft."""
        return np.searchsorted(self.free, places)

    def balance(self, A: Any) -> Balance:
        """Return the multipliers of these scaled rows, each taken as an equality."""
        return Balance(A, self.gradient, self._sizes, self.draft.tolerance, np.zeros(A.shape[0]))

    def moved(self, step: Array) -> "Linearised":
        """Return the same rows, linearised after this scaled step."""
        draft = copy(self.draft)
        draft.values = draft.values + self.in_user_units(step)
        return Linearised(self.conditions._replace(draft=draft))

    def in_user_units(self, step: Array) -> Array:
        """Return a scaled step as a change of all the draft's unknowns."""
        change = np.zeros(len(self.draft.values))
        change[self.free] = step * self.lengths
        return change
