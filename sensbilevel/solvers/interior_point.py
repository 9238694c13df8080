"""IPOPT as an engine: the solver of record for nonlinear programs."""

import math
from typing import Any, NamedTuple, Protocol

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.tolerances import FAR, FEASIBLE
from sensbilevel.solvers.ipopt import Ipopt, IpoptRun
from sensbilevel.solvers.solution import Effort, Scale, Solution, Verdict, no_solution
from sensbilevel.symbolic.evaluation import inline

OPTIONS = {"tol": 1e-9, "max_iter": 300, "diverging_iterates_tol": FAR, "mu_strategy": "adaptive"}
NEARLY_FEASIBLE = 1e-7  # IPOPT scales rows by their slopes, so its success can leave more than its tolerance.
THIN = FEASIBLE / 10  # An equality that is widened into a range by this much still holds to the tolerance.
VERDICTS: dict[str, Verdict] = {"solved": "optimal", "infeasible": "infeasible", "diverged": "unbounded"}
LARGEST_VIOLATION = {"optimal": NEARLY_FEASIBLE, "unbounded": FEASIBLE * FAR}  # A verdict with more is not believed.


class GivenDerivatives(Protocol):
    """Gives the rows' Jacobian and the Hessian of weight * objective + lam . rows, as expressions."""

    def at(self, v: Any, p: Any, weight: Any, lam: Any) -> list[Any]: ...


def ipopt_in_any_units(v: Any, p: Any, objective: Any, rows: Any, derivatives: GivenDerivatives | None) -> Ipopt:
    """One solver for the program in all units.

    Its parameter is p, then the units of v, then the weights of the objective and of the rows. The `derivatives` of a
    program with dense data spare IPOPT from differentiating it again.
    """
    symbol = type(v)
    scaled_v = symbol.sym("v", v.numel())
    units = symbol.sym("units", v.numel())
    objective_weight = symbol.sym("objective_weight")
    row_weights = symbol.sym("row_weights", rows.numel())
    parameter = ca.vertcat(p, units, objective_weight, row_weights)

    objective, rows = inline(ca.Function("program", [v, p], [objective, rows]), scaled_v * units, p)
    options: dict[str, Any] = {f"ipopt.{key}": value for key, value in OPTIONS.items()}
    if derivatives is not None:
        sigma = symbol.sym("sigma")  # IPOPT's factor on the objective in its Lagrangian
        lam = symbol.sym("lam", rows.numel())
        J, H = derivatives.at(scaled_v * units, p, sigma * objective_weight, lam * row_weights)
        D = ca.diag(units)
        jacobian = ca.diag(row_weights) @ J @ D
        options["jac_g"] = ca.Function("jac_g", [scaled_v, parameter], [ca.densify(row_weights * rows), jacobian])
        options["hess_lag"] = ca.Function("hess_lag", [scaled_v, parameter, sigma, lam], [ca.triu(D @ H @ D)])
    return Ipopt({"x": scaled_v, "p": parameter, "f": objective_weight * objective, "g": row_weights * rows}, options)


class BoundIpopt(NamedTuple):
    """A solver from `ipopt_in_any_units` whose p ends with the coefficients, and one problem's values of these."""

    solver: Ipopt
    coefficients: Array


class InteriorPoint:
    """The engine that runs IPOPT on a program in given units."""

    def __init__(self, ipopt: BoundIpopt, scale: Scale) -> None:
        self._ipopt = ipopt
        self._scale = scale

    def __call__(self, start: Array, p: Array, limits: Limits, lam: Array | None, effort: Effort) -> Solution:
        run = self._run(start, p, limits)
        values = np.concatenate([run.x, run.g])
        violation = float(limits.excess(values).max())
        if run.ending == "undefined" or not math.isfinite(run.f + violation):
            return no_solution(run.x, limits)

        # Slack times multiplier is tiny for every constraint: the smaller of the two is the one that vanishes.
        multipliers = np.concatenate([run.lam_x, run.lam_g])
        slack = np.where(multipliers > 0, limits.upper - values, values - limits.lower)
        multipliers[(np.abs(multipliers) < slack) & (limits.lower < limits.upper)] = 0.0

        status = VERDICTS.get(run.ending, "failed")
        if violation > LARGEST_VIOLATION.get(status, math.inf):
            status = "failed"
        return Solution(run.x, run.f, multipliers, violation, status)

    def _run(self, start: Array, p: Array, limits: Limits) -> IpoptRun:
        """Run IPOPT, with the equalities as thin ranges where it cannot take them as they are.

        IPOPT counts redundant equalities against the variables. With as many it ignores the objective, and with more
        it returns its start. Fewer can still make its steps fail.
        """
        n = len(start)
        lower, upper = limits
        scale = self._scale
        parameter = np.concatenate(
            [p * scale.p, self._ipopt.coefficients, scale.entries[:n], [1 / scale.objective], 1 / scale.entries[n:]]
        )
        is_fixed = lower == upper
        is_equality = is_fixed[n:]
        widths = [THIN] if is_fixed.sum() >= n else [0.0, THIN]
        for width in widths:
            run = self._ipopt.solver(
                x0=start,
                p=parameter,
                lbx=lower[:n],
                ubx=upper[:n],
                lbg=lower[n:] - width * is_equality,
                ubg=upper[n:] + width * is_equality,
            )
            if run.ending != "failed" or not is_equality.any():
                break
        return run
