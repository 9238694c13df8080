"""Round the kinks of abs, max and min, on which Newton's method cannot settle.

Each |a| becomes sqrt(a^2 + (c width)^2), and max(a, b) and min(a, b) are (a + b +- |a - b|) / 2. The factor c is the
slope of the kink's argument at a typical point, so that `width` is a distance in the variables for every kink.
"""

from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.symbolic.evaluation import Pattern, buffered
from sensbilevel.symbolic.tape import KINKS, Tape

SHARP = 1e-30  # At this width, a kink inside another's argument has its own slopes, and no division by zero.


def can_smooth(v: Any, rough: set[int]) -> bool:
    """Whether expressions with these rough operations have kinks that `Smoothed` rounds."""
    return isinstance(v, ca.SX) and bool(rough & KINKS) and ca.OP_CALL not in rough


class Smoothed:
    """A column of SX expressions in v and p, with those kinks rounded that depend on v.

    Attributes:
        expressions: The rounded column, in v, p, the width and the factors.
        factors: A symbol for the factor c of each kink.
    """

    def __init__(self, kinked: Any, v: Any, p: Any, width: Any) -> None:
        arguments = []
        widths = []

        def apply(operation: int, *operands: Any) -> Any:
            if operation not in KINKS:
                return ca.SX.binary(operation, *operands) if len(operands) == 2 else ca.SX.unary(operation, *operands)
            arguments.append(operands[0] if operation == ca.OP_FABS else operands[0] - operands[1])
            widths.append(ca.SX.sym("width"))
            magnitude = ca.sqrt(arguments[-1] ** 2 + widths[-1] ** 2)
            if operation == ca.OP_FABS:
                return magnitude
            return (sum(operands) + (magnitude if operation == ca.OP_FMAX else -magnitude)) / 2

        tape = Tape(kinked, v, p)
        rounded = tape.replay(ca.vertsplit(v), ca.vertsplit(tape.parts), ca.SX, apply)
        self.factors = ca.SX.sym("factors", len(widths))
        self.expressions = ca.substitute(ca.vcat(rounded), ca.vcat(widths), width * self.factors)
        jacobian = ca.jacobian(ca.vcat(arguments), v)
        self._slopes = buffered([v, p, ca.vcat(widths)], [jacobian])
        self._kink_of_slope = Pattern(jacobian).rows

    def factors_at(self, v: Array, p: Array) -> Array:
        """For each kink, the largest slope of its argument at this point, or 1 if it has none."""
        (slopes,) = self._slopes(v, p, SHARP)
        largest = np.zeros(self.factors.numel())
        np.maximum.at(largest, self._kink_of_slope, np.abs(np.nan_to_num(slopes, posinf=0, neginf=0)))
        return np.where(largest > 0, largest, 1.0)
