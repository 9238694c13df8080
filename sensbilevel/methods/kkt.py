"""The usual baseline: the follower's KKT conditions in its place, with Scholtes's relaxation and IPOPT."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import casadi as ca
import numpy as np

from sensbilevel.methods.base import Method, Monitor, Outcome
from sensbilevel.methods.newton.options import check_between, check_count
from sensbilevel.methods.newton.system import with_bounds
from sensbilevel.model.problem import BilevelProblem, Problem
from sensbilevel.model.qvi import QVIProblem
from sensbilevel.numerics.arrays import Array
from sensbilevel.solvers.ipopt import Ipopt
from sensbilevel.status import Status
from sensbilevel.symbolic.evaluation import buffered, inline

_STATUSES = {
    "solved": Status.CONVERGED,
    "infeasible": Status.INFEASIBLE,
    "iteration_limit": Status.ITERATION_LIMIT,
    "stalled": Status.STALLED,
}


@dataclass(frozen=True, kw_only=True)
class KKTOptions:
    """Options of the method "kkt", which relaxes complementarity to -lambda_i g_i <= t and lets t fall.

    Attributes:
        first_relaxation, last_relaxation: the first and the last t.
        reduction: the factor from one t to the next.
        tolerance, max_iterations: IPOPT's, for each t.
    """

    first_relaxation: float = 1.0
    last_relaxation: float = 1e-8
    reduction: float = 0.01
    tolerance: float = 1e-8
    max_iterations: int = 300

    def __post_init__(self) -> None:
        for name in ("first_relaxation", "last_relaxation", "tolerance"):
            check_between(name, getattr(self, name), 0, math.inf)
        check_between("reduction", self.reduction, 0, 1)
        check_count("max_iterations", self.max_iterations, 0)


def _relaxations(options: KKTOptions) -> Iterator[float]:
    t = options.first_relaxation
    while t > options.last_relaxation * (1 + 1e-9):
        yield t
        t *= options.reduction
    yield options.last_relaxation


class Scholtes:
    """One parametric IPOPT solver in (x, y, multipliers), warm-started from one relaxation to the next."""

    def __init__(self, problem: Problem, options: KKTOptions) -> None:
        self._problem, self._options, symbol = problem, options, problem.symbol
        x, y, s, t = symbol.sym("x", problem.n), symbol.sym("y", problem.m), symbol.sym("s", problem.m), symbol.sym("t")
        F, G, H = inline(problem.leader, x, y)
        f, g, h = inline(QVIProblem.from_bilevel(problem).follower, x, y, s)
        all_g, all_h = with_bounds(g, h, s, problem.y_bounds)
        lam, nu = symbol.sym("lambda", all_g.numel()), symbol.sym("nu", all_h.numel())
        stationarity = ca.gradient(f + ca.dot(lam, all_g) + ca.dot(nu, all_h), s)
        carried = problem._carried.tolist()
        links = x[problem.n - len(carried) :, 0] - ca.vertcat(lam[: g.numel(), 0], nu[: h.numel(), 0])[carried, 0]
        equal, below = ca.vertcat(stationarity, h, H, *[links] * bool(carried)), ca.vertcat(G, g, -lam * all_g - t)
        rows = ca.substitute(ca.vertcat(equal, below), s, y)
        settings = {"tol": options.tolerance, "max_iter": options.max_iterations, "mu_strategy": "adaptive"}
        nlp = {"x": ca.vertcat(x, y, lam, nu), "p": t, "f": F, "g": rows}
        self._ipopt = Ipopt(nlp, {f"ipopt.{key}": value for key, value in settings.items()})
        self._rows = buffered([nlp["x"], t], [ca.densify(rows)])

        counts = [lam.numel(), nu.numel()]
        self._multipliers, self._pairs = np.repeat([1.0, 0.0], counts), lam.numel()
        self._equalities = equal.numel()
        self._limits = {
            "lbx": np.concatenate([problem.x_bounds[0], problem.y_bounds[0], np.repeat([0, -np.inf], counts)]),
            "ubx": np.concatenate([problem.x_bounds[1], problem.y_bounds[1], np.full(sum(counts), np.inf)]),
            "lbg": np.repeat([0, -np.inf], [equal.numel(), below.numel()]),
            "ubg": 0.0,
        }

    def __call__(self, x0: Array, y0: Array, monitor: Monitor) -> Outcome:
        problem, iterations = self._problem, 0
        point, history = np.concatenate([x0, y0, self._multipliers]), list[dict[str, float]]()
        for t in _relaxations(self._options) if self._pairs else [0.0]:
            monitor.check()
            run = self._ipopt(x0=point, p=t, **self._limits)
            point, iterations = run.x, iterations + run.iterations
            (rows,) = self._rows(point, 0.0)
            residual = float(np.append(rows, -rows[: self._equalities]).max())  # of the unrelaxed reformulation
            objective = problem.leader_sign * run.f
            history.append(
                {"iteration": len(history) + 1, "objective": objective, "residual": residual, "relaxation": t}
            )
        status = _STATUSES.get(run.ending, Status.FAILED)
        message = f"IPOPT ended the KKT reformulation with {run.status}."
        details = {"relaxation": t, "residual": residual, "ipopt_status": run.status}
        x, y = point[: problem.n], point[problem.n : problem.n + problem.m]
        return Outcome(x, y, status, message, iterations, iterations + len(history), history, details)


METHOD = Method("kkt", Scholtes, KKTOptions, (BilevelProblem, QVIProblem))
