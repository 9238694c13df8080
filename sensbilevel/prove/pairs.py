"""The model that proves a linear or quadratic problem: its KKT conditions, with an SOS1 constraint for each pair."""

from typing import Any

import numpy as np

from sensbilevel.follower.quadratic import Complementarity
from sensbilevel.follower.scaled import Scaled
from sensbilevel.numerics.arrays import Array
from sensbilevel.prove.sos1 import sos1_model
from sensbilevel.solvers.matrix.scip_model import has_big_m
from sensbilevel.solvers.scip import ScaledModel, objective_unit

# With a good point in hand only the bound matters: take the lowest node, and try the pairs before branching on one.
FOR_THE_BOUND = {
    "nodeselection/bfs/stdpriority": 1_000_000,
    "nodeselection/bfs/maxplungedepth": 0,
    "constraints/SOS1/autosos1branch": False,
    "constraints/SOS1/nstrongrounds": 1,
    "separating/maxrounds": 1,
    "separating/maxroundsroot": 20,
}


class PairModel(ScaledModel):
    """The model of a problem with a convex objective. It is equivalent to the problem, so it needs no cuts.

    The objective is resolved to SCIP's tolerance times `resolution`, which is in the user's units. `has_point` says
    that a feasible point is known, so that SCIP should work on the bound alone.
    """

    source = "branching on the KKT conditions"

    def __init__(self, scaled: Scaled, problem: Complementarity, resolution: float, has_point: bool) -> None:
        from pyscipopt import SCIP_PARAMSETTING

        program = problem.program
        largest_cost = scaled.units.F * program.largest_cost
        unit = objective_unit(resolution, largest_cost or resolution)
        model = sos1_model(problem, unit / scaled.units.F)
        super().__init__(model.scip, unit, unit * model.offset)
        self._scaled = scaled
        self._point = model.v[: scaled.n + scaled.m]
        if problem.steps.any() and has_big_m(program):
            self.skip_presolve()
        if has_point:
            self.scip.setHeuristics(SCIP_PARAMSETTING.OFF)
            if program.is_linear:
                self.scip.setSeparating(SCIP_PARAMSETTING.OFF)
            self.scip.setParams(FOR_THE_BOUND)

    def point(self, solution: Any) -> Array:
        values = [self.scip.getSolVal(solution, entry) for entry in self._point]
        return np.concatenate(self._scaled.point_of(np.array(values)))
