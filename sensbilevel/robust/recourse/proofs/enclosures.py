"""The requirements and the set's rows, at many points and over many boxes.

The variables are the case followed by the recourse. Arrays have a first axis for the points or the boxes.
"""

from typing import NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.robust.recourse.proofs import affine
from sensbilevel.robust.recourse.rows import RecourseRows
from sensbilevel.robust.sets.batches import Batched
from sensbilevel.symbolic.evaluation import Pattern
from sensbilevel.symbolic.tape import Tape


class Linearised(NamedTuple):
    """The rows at points and their Jacobians."""

    values: Array
    slopes: Array


class Enclosures:
    """Evaluates the requirements, followed by the set's rows. They must be SX without calls.

    Attributes:
        operations: The number of operations in one enclosure.
    """

    def __init__(self, rows: RecourseRows) -> None:
        design, case, recourse, set_rows, requirements = rows.written
        v = ca.vertcat(case, recourse)
        both = ca.cse(ca.vertcat(requirements, set_rows))
        jacobian = ca.jacobian(both, v)
        self._pattern = Pattern(jacobian)
        self._at_points = Batched(design, v, ca.vertcat(both, *jacobian.nonzeros()))
        self._tape = Tape(both, v, design)
        self.operations = len(self._tape.steps)

    @classmethod
    def of(cls, rows: RecourseRows) -> "Enclosures | None":
        """Return the enclosures, or None if the rows are MX, or a table or a call acts on the case or the recourse."""
        if rows.constraint.symbol is not ca.SX or rows.iterates:
            return None
        enclosures = cls(rows)
        has_table = any(operation == ca.OP_CALL for operation, _, _ in enclosures._tape.steps)
        return None if has_table else enclosures

    def at(self, design: Array, points: Array) -> Linearised:
        """Return the rows at these points."""
        pattern = self._pattern
        count = pattern.shape[0]
        values, nonzeros = np.split(self._at_points(design, points), [count], axis=1)
        slopes = np.zeros((len(points), *pattern.shape))
        slopes[:, pattern.rows, pattern.columns] = nonzeros
        return Linearised(values, slopes)

    def over(self, design: Array, centres: Array, slopes: Array, bounds: Limits) -> affine.Form:
        """Return the rows where v = centres + slopes e and v is within the bounds, for e between -1 and 1.

        In each part of the form, the first axis counts the boxes and the second the rows.
        """
        reach = np.abs(slopes).sum(axis=2)
        lowest = np.clip(centres - reach, *bounds)
        highest = np.clip(centres + reach, *bounds)
        no_errors = np.zeros((slopes.shape[2], len(centres)))
        no_flaw = np.full(len(centres), affine.CONTINUOUS)
        variables = [
            affine.Form(centres[:, place], slopes[:, place].T, no_errors, lowest[:, place], highest[:, place], no_flaw)
            for place in range(centres.shape[1])
        ]
        forms = affine.evaluate(self._tape, variables, design)
        parts = (np.array(np.broadcast_arrays(shaped, *part)[1:]) for shaped, *part in zip(variables[0], *forms))
        return affine.Form(*(np.moveaxis(part, -1, 0) for part in parts))
