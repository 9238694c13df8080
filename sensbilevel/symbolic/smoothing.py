"""Round the kinks of abs, max and min, on which Newton's method cannot settle."""

from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.symbolic.evaluation import Pattern, buffered
from sensbilevel.symbolic.tape import KINKS, Tape


def can_smooth(v: Any, rough: set[int]) -> bool:
    """Whether expressions with these rough operations have kinks that `smoothed` rounds."""
    return isinstance(v, ca.SX) and bool(rough & KINKS) and ca.OP_CALL not in rough


def smoothed(expressions: Any, v: Any, p: Any, width: Any, start: tuple[Array, Array]) -> Any:
    """The SX `expressions` with each |a| in v as sqrt(a^2 + (c width)^2), c being a's slope at the start."""
    arguments, widths = [], []

    def apply(operation: int, *terms: Any) -> Any:
        if operation not in KINKS:
            return (ca.SX.binary if len(terms) == 2 else ca.SX.unary)(operation, *terms)
        arguments.append(terms[0] if operation == ca.OP_FABS else terms[0] - terms[1])
        widths.append(ca.SX.sym("width"))
        size = ca.sqrt(arguments[-1] ** 2 + widths[-1] ** 2)
        return size if operation == ca.OP_FABS else (sum(terms) + (size if operation == ca.OP_FMAX else -size)) / 2

    tape = Tape(expressions, v, p)
    outputs = tape.replay(ca.vertsplit(v), ca.vertsplit(tape.parts), ca.SX, apply)
    jacobian, slopes = ca.jacobian(ca.vcat(arguments), v), np.zeros(len(widths))
    entries = buffered([v, p, ca.vcat(widths)], [jacobian])(*start, 1e-30)[0]
    np.maximum.at(slopes, Pattern(jacobian).rows, np.abs(np.nan_to_num(entries, posinf=0, neginf=0)))
    return ca.substitute(ca.vcat(outputs), ca.vcat(widths), width * ca.DM(np.where(slopes > 0, slopes, 1.0)))
