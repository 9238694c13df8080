"""The model that proves a linear or quadratic problem: its KKT conditions, with an SOS1 constraint for each pair."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from sensbilevel.follower.quadratic import Complementarity
from sensbilevel.follower.scaled import Scaled
from sensbilevel.numerics.arrays import Array
from sensbilevel.prove.parametric.model import has_bounded_relaxation
from sensbilevel.prove.sos1 import sos1_model
from sensbilevel.solvers.matrix.scip_model import has_big_m
from sensbilevel.solvers.scip import ScaledModel, ScipRun, objective_unit

FLOOR = -1e6  # In SCIP's units, this is far below any objective that the model resolves.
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
        self._least_bound = -math.inf
        if not has_bounded_relaxation(program):
            self._put_a_floor()
        if problem.steps.any() and has_big_m(program):
            self.skip_presolve()
        if has_point:
            self.scip.setHeuristics(SCIP_PARAMSETTING.OFF)
            if program.is_linear:
                self.scip.setSeparating(SCIP_PARAMSETTING.OFF)
            self.scip.setParams(FOR_THE_BOUND)

    def _put_a_floor(self) -> None:
        """Minimise max(objective, FLOOR), since SCIP may drop a node whose LP is unbounded, as by an open price."""
        level = self.scip.addVar(lb=FLOOR)
        self.scip.addCons(self.scip.getObjective() <= level)
        self.scip.setObjective(level)
        self._least_bound = self.unscaled(FLOOR / 2)

    def slices(self) -> Iterator[ScipRun]:
        """Yield the run so far. A bound near the floor says nothing about the objective."""
        for run in super().slices():
            yield run if run.bound > self._least_bound else run._replace(bound=-math.inf)

    def point(self, solution: Any) -> Array:
        values = [self.scip.getSolVal(solution, entry) for entry in self._point]
        return np.concatenate(self._scaled.point_of(np.array(values)))
