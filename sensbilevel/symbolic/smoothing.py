"""Round the kinks of abs, max and min, on which Newton's method cannot settle."""

from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.symbolic.evaluation import Pattern, buffered

_KINKS = ca.OP_FABS, ca.OP_FMAX, ca.OP_FMIN


def smoothed(expressions: Any, v: Any, p: Any, width: Any, start: tuple[Array, Array]) -> Any | None:
    """The SX `expressions` with each |a| in v as sqrt(a^2 + (c width)^2), c being a's slope at the start.

    None if they have no such kink.
    """
    if not isinstance(v, ca.SX) or ca.jtimes(expressions, v, ca.SX.sym("d", v.numel())).is_smooth():
        return None
    function = ca.Function("kinked", [v, p], [ca.densify(expressions)])
    operations = [function.instruction_id(k) for k in range(function.n_instructions())]
    if ca.OP_CALL in operations:
        return None
    work: dict[int, tuple[Any, bool]] = {}  # each expression, and whether it depends on v
    outputs, arguments, widths = [None] * expressions.numel(), [], []
    for k, operation in enumerate(operations):
        inputs, targets = function.instruction_input(k), function.instruction_output(k)
        if operation == ca.OP_OUTPUT:
            outputs[targets[1]] = work[inputs[0]][0]
        elif operation == ca.OP_CONST:
            work[targets[0]] = ca.SX(function.instruction_constant(k)), False
        elif operation == ca.OP_INPUT:
            work[targets[0]] = (v, p)[inputs[0]][inputs[1]], inputs[0] == 0
        else:
            terms, varies = [work[i][0] for i in inputs], any(work[i][1] for i in inputs)
            if varies and operation in _KINKS:
                arguments.append(terms[0] if operation == ca.OP_FABS else terms[0] - terms[1])
                widths.append(ca.SX.sym("width"))
                node = ca.sqrt(arguments[-1] ** 2 + widths[-1] ** 2)
                if operation != ca.OP_FABS:
                    node = (terms[0] + terms[1] + (node if operation == ca.OP_FMAX else -node)) / 2
            else:
                node = (ca.SX.binary if len(terms) == 2 else ca.SX.unary)(operation, *terms)
            work[targets[0]] = node, varies
    if not widths:
        return None
    jacobian, slopes = ca.jacobian(ca.vcat(arguments), v), np.zeros(len(widths))
    entries = buffered([v, p, ca.vcat(widths)], [jacobian])(*start, 1e-30)[0]
    np.maximum.at(slopes, Pattern(jacobian).rows, np.abs(np.nan_to_num(entries, posinf=0, neginf=0)))
    return ca.substitute(ca.vcat(outputs), ca.vcat(widths), width * ca.DM(np.where(slopes > 0, slopes, 1.0)))
