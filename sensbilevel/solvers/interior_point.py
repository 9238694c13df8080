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
VERDICTS: dict[str, Verdict] = {"solved": "optimal", "infeasible": "infeasible", "diverged": "unbounded"}


class IpoptSolvers:
    """The solvers of one program, with its units as parameters.

    IPOPT counts redundant equalities against the variables: with as many it ignores the objective, and with more it
    returns its start. So it gets `spare` variables, which nothing else depends on.
    """

    def __init__(self, v: Any, p: Any, objective: Any, rows: Any, dense: Derivatives | None) -> None:
        self._function, self._dense = ca.Function("program", [v, p], [objective, rows]), dense
        self._solvers: dict[int, Ipopt] = {}

    def with_spare(self, spare: int) -> Ipopt:
        if spare not in self._solvers:
            function = self._function
            symbol, n, k = ca.SX if function.is_a("SXFunction") else ca.MX, function.nnz_in(0), function.size1_out(1)
            v, extra, p = symbol.sym("v", n), symbol.sym("spare", spare), symbol.sym("p", function.size1_in(1))
            units, weight, weights = symbol.sym("units", n), symbol.sym("weight"), symbol.sym("weights", k)
            objective, rows = inline(function, v * units, p)
            x, parameter = ca.vertcat(v, extra), ca.vertcat(p, units, weight, weights)
            nlp = {"x": x, "p": parameter, "f": weight * objective + ca.sumsqr(extra), "g": weights * rows}
            options: dict[str, Any] = {f"ipopt.{key}": value for key, value in OPTIONS.items()}
            if self._dense is not None and not spare:  # spares IPOPT from differentiating a dense program again
                share, lam, D = symbol.sym("share"), symbol.sym("lam", k), ca.diag(units)
                J, H = self._dense.at(v * units, p, share * weight, lam * weights)
                options["jac_g"] = ca.Function(
                    "jac_g", [x, parameter], [ca.densify(nlp["g"]), ca.diag(weights) @ J @ D]
                )
                options["hess_lag"] = ca.Function("hess_lag", [x, parameter, share, lam], [ca.triu(D @ H @ D)])
            self._solvers[spare] = Ipopt(nlp, options)
        return self._solvers[spare]


class InteriorPoint:
    def __init__(self, solvers: IpoptSolvers, scale: Scale) -> None:
        self._solvers, self._scale = solvers, scale

    def __call__(self, start: Array, p: Array, limits: Limits, lam: Array | None, effort: Effort) -> Solution:
        n, (lower, upper), scale = len(start), limits, self._scale
        lacking = int((lower == upper).sum()) + 1 - n
        spare = np.zeros(2 ** math.ceil(math.log2(lacking)) if lacking > 0 else 0)
        run = self._solvers.with_spare(len(spare))(
            x0=np.append(start, spare),
            p=np.concatenate([p * scale.p, scale.entries[:n], [1 / scale.objective], 1 / scale.entries[n:]]),
            lbx=np.append(lower[:n], spare - np.inf),
            ubx=np.append(upper[:n], spare + np.inf),
            lbg=lower[n:],
            ubg=upper[n:],
        )
        values, lam = np.concatenate([run.x[:n], run.g]), np.concatenate([run.lam_x[:n], run.lam_g])
        violation = float(limits.excess(values).max())
        if run.ending == "undefined" or not math.isfinite(run.f + violation):
            return no_solution(run.x[:n], limits)
        # Slack times multiplier is tiny for every constraint: the smaller of the two is the one that vanishes.
        slack = np.where(lam > 0, upper - values, values - lower)
        lam[(np.abs(lam) < slack) & (lower < upper)] = 0.0
        status = VERDICTS.get(run.ending, "failed")
        if violation > {"optimal": NEARLY_FEASIBLE, "unbounded": FEASIBLE * FAR}.get(status, math.inf):
            status = "failed"
        return Solution(run.x[:n], run.f, lam, violation, status)
