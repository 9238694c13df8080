"""Bound on the closure of a node's strict inequalities, but ask the follower at a point that meets them strictly.

A strict inequality w . v > b enters SCIP's tree as w . v >= b + sliver * t, with one variable t in [0, 1] for all of
them. The LP is free to take t = 0, so its bound is that of the closure, and holds however steep the objective is. A
dive with t = 1 then gives a point beyond every jump. If there is none, the node is nowhere wider than a sliver.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.prove.linear.improving import SubproblemFailed
from sensbilevel.prove.margins import FINE_TOLERANCE

NEARBY = 1e-4  # Relative above 1. A point so near the closure's optimum is almost as good, also for a curved objective.
SETTINGS = {
    "numerics/feastol": FINE_TOLERANCE,
    # Each of these would take a node for empty because its points with t = 1 are no better than the best so far.
    "lp/disablecutoff": 1,
    "conflict/enable": False,
    **{f"propagating/{name}/freq": -1 for name in ("redcost", "rootredcost", "pseudoobj", "obbt", "genvbounds")},
}


class Diving:
    """The variable t of one model, and the dives at its nodes."""

    def __init__(self, scip: Any) -> None:
        scip.setParams(SETTINGS)
        self._scip = scip
        self.t = scip.addVar(lb=0, ub=1)

    def strict_point(self, variables: Sequence[Any], optimum: Array) -> Array | None:
        """Return the best point of the node's LP with t = 1, if possible near its `optimum`, or None if it has none."""
        reach = NEARBY * np.maximum(np.abs(optimum), 1.0)
        point = self._dive(variables, optimum - reach, optimum + reach)
        if point is None:
            point = self._dive(variables, optimum - np.inf, optimum + np.inf)
        return point

    def _dive(self, variables: Sequence[Any], lower: Array, upper: Array) -> Array | None:
        """Return the optimum of the node's LP with t = 1 and the variables within these further bounds."""
        from pyscipopt import SCIP_LPSOLSTAT

        scip = self._scip
        t = scip.getTransformedVar(self.t)
        if t.getUbLocal() < 1:
            return None
        scip.startDive()
        try:
            scip.chgVarLbDive(t, 1.0)
            for variable, low, high in zip(variables, lower.tolist(), upper.tolist()):
                if variable.isInLP() and low > variable.getLbLocal():
                    scip.chgVarLbDive(variable, low)
                if variable.isInLP() and high < variable.getUbLocal():
                    scip.chgVarUbDive(variable, high)
            has_failed, _ = scip.solveDiveLP()
            status = scip.getLPSolstat()
            if has_failed or status not in (SCIP_LPSOLSTAT.OPTIMAL, SCIP_LPSOLSTAT.INFEASIBLE):
                raise SubproblemFailed
            if status == SCIP_LPSOLSTAT.INFEASIBLE:
                return None
            return np.array([variable.getLPSol() for variable in variables])
        finally:
            scip.endDive()
