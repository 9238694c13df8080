"""The global minimum of one small program, for a caller that checks the point itself."""

import math
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.runtime import clock
from sensbilevel.solvers.scip import optimise
from sensbilevel.solvers.spatial.model import SpatialModel
from sensbilevel.solvers.spatial.program import SpatialProgram
from sensbilevel.symbolic.tape import Tape

GAP = 1e-6  # Both relative and in the objective's unit. It is SCIP's own tolerance, so a finer one would mean nothing.


def global_minimum(
    v: Any,
    objective: Any,
    rows: Any,
    limits: Limits,
    units: Array,
    unit: float,
    nodes: int,
    integer: Array | None = None,
) -> tuple[Array | None, bool]:
    """Minimise the objective over v, with v and the rows within their limits, in at most so many nodes.

    `units` are the typical sizes of v, and `unit` is that of the objective. Return SCIP's best point, or None, and
    whether SCIP closed the gap on the program as it was given, with no stand-in for a function.
    """
    if not isinstance(v, ca.SX):
        return None, False
    tape = Tape(ca.vertcat(objective, rows), v, ca.SX(0, 1))
    program = SpatialProgram(tape, np.zeros(0), limits, units, math.inf, integer=integer)
    model = SpatialModel(program.algebra, program.variables, program.objective, unit, program.rows)
    if model.unbounded:
        return None, False
    model.aim(math.inf, math.inf, GAP * unit)
    model.scip.setParams({"limits/totalnodes": nodes, "limits/gap": GAP})
    closed = optimise(model.scip).ending in ("optimal", "infeasible") and not program.algebra.unknown
    clock.check()
    return model.new_point(math.inf), closed
