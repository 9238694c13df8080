"""SCIP's model of a single-level program, with indicator constraints where a multiplier has no bound."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.quadratic import WIDEST_ROW, QuadraticProgram
from sensbilevel.prove.parametric.conditional import ConditionalRows
from sensbilevel.prove.parametric.draft import IndicatorProgram
from sensbilevel.prove.parametric.duality import SingleLevel
from sensbilevel.solvers.highs import LinearSolver
from sensbilevel.solvers.matrix.scip_model import has_big_m, linear_sum, scip_model
from sensbilevel.solvers.scip import FIRST_SLICE, ScaledModel, ScipRun, objective_unit, optimise

LONGEST_SLICE = 200  # In nodes, which are expensive here. Other stages wait for a slice to end.
# The relaxation of a product is weak whatever is added to it, so the time goes to the tree and not to cuts.
SETTINGS = {
    "separating/maxroundsroot": 3,
    "separating/maxrounds": 0,
    "separating/aggregation/freq": -1,
    "presolving/maxrestarts": 0,
    "branching/pscost/priority": 1_000_000,  # Strong branching learns little from so weak a relaxation.
}
# Beside indicator constraints, these have made SCIP 10.0 call a feasible program infeasible.
WITHOUT_DUAL_REDUCTIONS = {"misc/allowstrongdualreds": False, "misc/allowweakdualreds": False}


class DualModel(ScaledModel):
    """The objective is resolved to SCIP's tolerance times `resolution`, which is in the user's units.

    It gives a bound only if `is_equivalent`, that is, if no bound on a multiplier was guessed.
    """

    source = "branching on the follower's dual"

    def __init__(
        self, single: SingleLevel, units: Array, stated: IndicatorProgram, resolution: float, is_equivalent: bool
    ) -> None:
        program = stated.program.balanced()
        unit = objective_unit(resolution, program.largest_cost or resolution)
        model = scip_model(program.objective_over(unit))
        super().__init__(model.scip, unit, unit * model.offset)
        self.sound = is_equivalent
        self._single = single
        self._units = units
        self._point = model.v[: len(units)]
        _add_indicators(model.scip, model.v, stated.indicators)
        self.scip.setParams(SETTINGS)
        if stated.indicators.rows.count:
            self.scip.setParams(WITHOUT_DUAL_REDUCTIONS)
        if is_equivalent and (stated.indicators.rows.count or has_big_m(program)):
            self.skip_presolve()

    def slices(self) -> Iterator[ScipRun]:
        """A slice also ends at each new point, so that the caller hears of it at once."""
        scip = self.scip
        nodes = 1
        found = 0
        while True:
            scip.setParams({"limits/totalnodes": nodes, "limits/solutions": found + 1})
            run = optimise(scip)
            found = scip.getNLimSolsFound()
            yield run
            if run.ending != "limit":
                return
            if run.nodes >= nodes:
                nodes += min(max(nodes, FIRST_SLICE), LONGEST_SLICE)

    def point(self, solution: Any) -> Array:
        """Where the program has only the value of a period, its reply is found by an LP."""
        form = self._single.form
        v = np.array([self.scip.getSolVal(solution, entry) for entry in self._point])
        v[form.linking] = np.round(v[form.linking])
        is_missing = self._single.is_valued_only
        if is_missing.any() and form.is_linear:
            reply = LinearSolver().solve(form.follower_at(v[: form.n]))
            if reply.optimal:
                v[form.n :][is_missing] = reply.v[is_missing]
        return v * self._units


def is_well_scaled(stated: IndicatorProgram) -> bool:
    """Return whether the numbers of each row are so close together that absolute tolerances give a true verdict."""
    program = stated.program.with_rows(stated.indicators.rows.A, stated.indicators.rows.limits)
    smallest, largest = program.coefficient_ranges()
    return bool((largest <= WIDEST_ROW * smallest).all())


def has_bounded_relaxation(program: QuadraticProgram) -> bool:
    """Return whether the objective is bounded below without the indicator rows. If not, SCIP's verdict is unsafe."""
    zeros = np.zeros(program.size)
    rays = program.within(program.limits.of_rays()).balanced()
    rays = replace(rays, c=rays.c / (max_norm(rays.c) or 1.0))
    if not program.is_linear:  # A convex quadratic falls without end only along a ray d with Qd = 0.
        rays = rays.with_rows(program.Q, rays.bounds._replace(lower=zeros, upper=zeros))
    return LinearSolver().solve(rays).optimal


def _add_indicators(scip: Any, v: list[Any], indicators: ConditionalRows) -> None:
    A = indicators.rows.A
    for row, upper in enumerate(indicators.rows.limits.upper.tolist()):
        entries = slice(A.indptr[row], A.indptr[row + 1])
        activity = linear_sum([v[column] for column in A.indices[entries]], A.data[entries].tolist())
        switch = v[indicators.switch[row]]
        if switch.vtype() != "BINARY":
            scip.chgVarType(switch, "B")
        scip.addConsIndicator(activity <= upper, switch, activeone=bool(indicators.state[row]))
