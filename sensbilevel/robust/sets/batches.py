"""Evaluate expressions at many cases of one design."""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.runtime import clock
from sensbilevel.symbolic.evaluation import Buffered, calls_out

BATCH = 64  # So many cases are evaluated in one call, which makes its overhead negligible.


class Batched:
    """A column of expressions in the design and the case.

    Attributes:
        iterates: Whether each evaluation runs a solver of its own, such as an integrator.
    """

    def __init__(self, design: Any, case: Any, expressions: Any) -> None:
        self._function = ca.Function("batched", [design, case], [ca.densify(expressions)])
        self._single = Buffered(self._function)
        self._count = expressions.numel()
        self.iterates = calls_out(self._function)

    @cached_property
    def _batch(self) -> Buffered:
        return Buffered(self._function.map("batch", "serial", BATCH, [0], []))

    def __call__(self, design: Array, points: Array) -> Array:
        """Return a row of values for each row of `points`."""
        values = np.empty((len(points), self._count))
        if not self._count:
            return values
        # One failed call to a solver would cost a whole batch its values.
        in_batches = 0 if self.iterates else len(points) - len(points) % BATCH
        for first in range(0, in_batches, BATCH):
            clock.check()
            (found,) = self._batch(design, points[first : first + BATCH].ravel())
            values[first : first + BATCH] = found.reshape(BATCH, -1)
        for index in range(in_batches, len(points)):
            values[index] = self._single(design, points[index])[0]
        return values
