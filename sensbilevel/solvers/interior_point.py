"""IPOPT as an engine: the solver of record for nonlinear programs."""

import math
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import FAR, FEASIBLE
from sensbilevel.solvers.ipopt import Ipopt
from sensbilevel.solvers.solution import Effort, Limits, Scale, Solution, Verdict, no_solution
from sensbilevel.symbolic.derivatives import Derivatives
from sensbilevel.symbolic.evaluation import inline

OPTIONS = {"tol": 1e-9, "max_iter": 300, "diverging_iterates_tol": FAR, "mu_strategy": "adaptive"}
NEARLY_FEASIBLE = 1e-7  # IPOPT scales rows by their slopes, so its success can leave more than its tolerance
THIN = FEASIBLE / 10
VERDICTS: dict[str, Verdict] = {"solved": "optimal", "infeasible": "infeasible", "diverged": "unbounded"}


def ipopt_in_any_units(v: Any, p: Any, objective: Any, rows: Any, dense: Derivatives | None) -> Ipopt:
    """Its parameter is p, the units of v, and the weights of the objective and of the rows."""
    symbol, n, k, function = type(v), v.numel(), rows.numel(), ca.Function("program", [v, p], [objective, rows])
    v, units, weight, weights = (symbol.sym("input", size) for size in (n, n, 1, k))
    objective, rows = inline(function, v * units, p)
    parameter = ca.vertcat(p, units, weight, weights)
    options: dict[str, Any] = {f"ipopt.{key}": value for key, value in OPTIONS.items()}
    if dense is not None:  # spares IPOPT from differentiating a dense program again
        share, lam, D = symbol.sym("share"), symbol.sym("lam", k), ca.diag(units)
        J, H = dense.at(v * units, p, share * weight, lam * weights)
        options["jac_g"] = ca.Function("jac_g", [v, parameter], [ca.densify(weights * rows), ca.diag(weights) @ J @ D])
        options["hess_lag"] = ca.Function("hess_lag", [v, parameter, share, lam], [ca.triu(D @ H @ D)])
    return Ipopt({"x": v, "p": parameter, "f": weight * objective, "g": weights * rows}, options)


class InteriorPoint:
    """IPOPT counts redundant equalities against the variables: with as many it ignores the objective, and with more
    it returns its start. Fewer can still make its steps fail. In these cases it gets them as thin ranges."""

    def __init__(self, solver: Ipopt, scale: Scale) -> None:
        self._solver, self._scale = solver, scale

    def __call__(self, start: Array, p: Array, limits: Limits, lam: Array | None, effort: Effort) -> Solution:
        n, (lower, upper), scale = len(start), limits, self._scale
        equalities = (lower == upper)[n:]
        parameter = np.concatenate([p * scale.p, scale.entries[:n], [1 / scale.objective], 1 / scale.entries[n:]])
        for play in (0.0, THIN)[bool((lower == upper).sum() >= n) :]:
            rows = {"lbg": lower[n:] - play * equalities, "ubg": upper[n:] + play * equalities}
            run = self._solver(x0=start, p=parameter, lbx=lower[:n], ubx=upper[:n], **rows)
            if run.ending != "failed" or not equalities.any():
                break
        values, lam = np.concatenate([run.x, run.g]), np.concatenate([run.lam_x, run.lam_g])
        violation = float(limits.excess(values).max())
        if run.ending == "undefined" or not math.isfinite(run.f + violation):
            return no_solution(run.x, limits)
        # Slack times multiplier is tiny for every constraint: the smaller of the two is the one that vanishes.
        slack = np.where(lam > 0, upper - values, values - lower)
        lam[(np.abs(lam) < slack) & (lower < upper)] = 0.0
        status = VERDICTS.get(run.ending, "failed")
        if violation > {"optimal": NEARLY_FEASIBLE, "unbounded": FEASIBLE * FAR}.get(status, math.inf):
            status = "failed"
        return Solution(run.x, run.f, lam, violation, status)
