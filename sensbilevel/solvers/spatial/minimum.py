"""The global minimum of one small program, for a caller that checks the point itself."""

import math
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.runtime import clock
from sensbilevel.solvers.scip import optimise
from sensbilevel.solvers.solution import Limits
from sensbilevel.solvers.spatial.model import SpatialModel
from sensbilevel.solvers.spatial.program import SpatialProgram
from sensbilevel.symbolic.tape import Tape

GAP = 1e-6  # in the objective's unit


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
    """SCIP's best point, and whether it closed the gap on the program as it was given."""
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
