"""The model of a linear or quadratic problem: its KKT conditions, with an SOS1 constraint for each pair."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from sensbilevel.follower.quadratic import Complementarity
from sensbilevel.follower.scaled import Scaled
from sensbilevel.improve.exact import scip_model
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.tolerances import CANCELLED, ROUNDING
from sensbilevel.solvers.scip import ScaledModel
from sensbilevel.solvers.spatial.model import HEAVIEST, objective_unit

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
    """For a convex objective. The conditions are exact here, so no cut is needed."""

    def __init__(self, scaled: Scaled, program: Complementarity, unit: float, has_point: bool) -> None:
        """The objective is resolved to SCIP's tolerance times `unit`."""
        from pyscipopt import SCIP_PARAMSETTING

        self._scaled, F = scaled, scaled.units.F
        size = F * max(max_norm(program.c), max_norm(program.Q.data)) or unit
        unit = objective_unit(unit, size)
        squares, shifts, c = _as_squares(program.Q * (F / unit), program.c * (F / unit))
        scip, self._v = scip_model(replace(program, Q=sp.csr_matrix(program.Q.shape), c=c, constant=0.0))
        super().__init__(scip, unit, program.constant * F - unit * float(shifts @ shifts))
        _add_squares(scip, self._v, squares, shifts)
        if has_point:
            scip.setHeuristics(SCIP_PARAMSETTING.OFF)
            if not len(shifts):
                scip.setSeparating(SCIP_PARAMSETTING.OFF)
            scip.setParams(FOR_THE_BOUND)

    def point(self, solution: Any) -> Array:
        values = [self.scip.getSolVal(solution, one) for one in self._v[: self._scaled.n + self._scaled.m]]
        return np.concatenate(self._scaled.point_of(np.array(values)))


def _as_squares(Q: Any, c: Array) -> tuple[Any, Array, Array]:
    """R, s and d with v'Qv / 2 + c'v = |Rv + s|^2 - |s|^2 + d'v. SCIP bounds squares one by one far better than their
    sum, and a completed square keeps its LPs bounded where the variables are not."""
    from scipy.sparse.csgraph import connected_components

    used = np.flatnonzero(Q.diagonal() > 0)
    labels, rows = connected_components(Q[used][:, used], directed=False)[1], [sp.csr_matrix((0, len(c)))]
    for label in range(labels.max(initial=-1) + 1):
        own = used[labels == label]
        values, vectors = np.linalg.eigh(Q[own][:, own].toarray() / 2)
        kept = values > CANCELLED * values.max()
        roots = (vectors * (np.abs(vectors) > ROUNDING))[:, kept] * np.sqrt(values[kept])
        rows.append(sp.csr_matrix(roots.T) @ sp.identity(len(c), format="csr")[own])
    R = sp.vstack(rows, "csr")
    shifts = R @ c / (2 * (R.multiply(R) @ np.ones(len(c))))  # the rows are orthogonal
    shifts *= shifts**2 < HEAVIEST
    d = c - 2 * R.T @ shifts
    return R, shifts, d * (np.abs(d) > CANCELLED * max_norm(c))


def _add_squares(scip: Any, v: list[Any], R: Any, shifts: Array) -> None:
    """Add |Rv + shifts|^2 to the objective."""
    from pyscipopt import quicksum

    for row, shift in zip(R, shifts.tolist()):
        root, level = scip.addVar(lb=None), scip.addVar(obj=1)
        scip.addCons(quicksum(a * v[j] for j, a in zip(row.indices.tolist(), row.data.tolist())) + shift == root)
        scip.addCons(root * root <= level)
