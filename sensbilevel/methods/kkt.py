"""The usual baseline: replace the follower by its KKT conditions, and solve those by Scholtes's relaxation.

For a falling sequence of t, IPOPT solves

    minimise F(x, y)   subject to   G <= 0,   H = 0,   g <= 0,   h = 0,
                                    grad_y (f + lambda . g + nu . h) = 0,   lambda >= 0,   -lambda_i g_i <= t.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import casadi as ca
import numpy as np

from sensbilevel.methods.base import Method, Monitor, Outcome
from sensbilevel.methods.checks import check_between, check_count
from sensbilevel.methods.optimality import FollowerKKT
from sensbilevel.model.problem import BilevelProblem, Problem
from sensbilevel.model.qvi import QVIProblem
from sensbilevel.numerics.arrays import Array
from sensbilevel.solvers.ipopt import Ipopt
from sensbilevel.status import Status
from sensbilevel.symbolic.evaluation import buffered, inline

SAME_RELAXATION = 1e-9  # A t within this share of the last one differs from it by rounding, and is not solved twice.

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
        tolerance, max_iterations: those of IPOPT, for each t.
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
    """Yield the falling values of t."""
    t = options.first_relaxation
    while t > options.last_relaxation * (1 + SAME_RELAXATION):
        yield t
        t *= options.reduction
    yield options.last_relaxation


class Scholtes:
    """One IPOPT solver in (x, y, multipliers) with the parameter t. Each solve starts where the one before ended."""

    def __init__(self, problem: Problem, options: KKTOptions) -> None:
        self._problem = problem
        x = problem.symbol.sym("x", problem.n)
        t = problem.symbol.sym("t")
        kkt = FollowerKKT(problem, x)
        F, G, H = inline(problem.leader, x, kkt.y)

        # The last entries of x hold the shadow prices that the leader uses, if any.
        places = kkt.price_places.tolist()
        first_price = problem.n - len(places)
        price_rows = [x[first_price + entry] - kkt.multipliers[place] for entry, place in enumerate(places)]
        equalities = ca.vertcat(kkt.stationarity, kkt.h, H, *price_rows)
        inequalities = ca.vertcat(G, kkt.g, -kkt.lam * kkt.all_g - t)
        (rows,) = kkt.at_reply(ca.vertcat(equalities, inequalities))
        variables = ca.vertcat(x, kkt.y, kkt.lam, kkt.nu)

        settings = {
            "ipopt.tol": options.tolerance,
            "ipopt.max_iter": options.max_iterations,
            "ipopt.mu_strategy": "adaptive",
        }
        self._ipopt = Ipopt({"x": variables, "p": t, "f": F, "g": rows}, settings)
        self._limits = {
            "lbx": np.concatenate([problem.x_bounds[0], problem.y_bounds[0], kkt.multiplier_bounds[0]]),
            "ubx": np.concatenate([problem.x_bounds[1], problem.y_bounds[1], kkt.multiplier_bounds[1]]),
            "lbg": np.repeat([0, -np.inf], [equalities.numel(), inequalities.numel()]),
            "ubg": 0.0,
        }
        self._rows = buffered([variables, t], [ca.densify(rows)])
        self._equality_count = equalities.numel()
        self._multiplier_start = kkt.multiplier_start
        self._options = options
        self._has_complementarity = kkt.lam.numel() > 0

    def __call__(self, x0: Array, y0: Array, monitor: Monitor) -> Outcome:
        problem = self._problem
        point = np.concatenate([x0, y0, self._multiplier_start])
        iterations = 0
        history: list[dict[str, float]] = []
        relaxations = _relaxations(self._options) if self._has_complementarity else [0.0]
        for t in relaxations:
            monitor.check()
            run = self._ipopt(x0=point, p=t, **self._limits)
            point = run.x
            iterations += run.iterations
            residual = self._violation(point)
            objective = problem.leader_sign * run.f
            history.append(
                {"iteration": len(history) + 1, "objective": objective, "residual": residual, "relaxation": t}
            )
        return Outcome(
            x=point[: problem.n],
            y=point[problem.n : problem.n + problem.m],
            status=_STATUSES.get(run.ending, Status.FAILED),
            message=f"IPOPT ended the KKT reformulation with {run.status}.",
            iterations=iterations,
            evaluations=iterations + len(history),
            history=history,
            details={"relaxation": t, "residual": residual, "ipopt_status": run.status},
        )

    def _violation(self, point: Array) -> float:
        """Return the largest violation of a row for t = 0."""
        (rows,) = self._rows(point, 0.0)
        return float(np.append(rows, -rows[: self._equality_count]).max())


METHOD = Method("kkt", Scholtes, KKTOptions, (BilevelProblem, QVIProblem))
