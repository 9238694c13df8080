"""Shadow prices for the Newton methods, whose systems have no place for a leader that uses a multiplier.

The follower is replaced by one that picks its multipliers too:

    minimise over (y, lambda, nu)   -lambda . g   subject to the rest of the KKT conditions.

The prices are then follower's variables like any other.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.methods.base import Monitor, Outcome, Runner
from sensbilevel.methods.optimality import FollowerKKT
from sensbilevel.model.problem import BilevelProblem, Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.symbolic.evaluation import inline


def taking_prices(prepare: Callable[[Any, Any], Runner]) -> Callable[[Any, Any], Runner]:
    """Extend a method's `prepare` to the problems whose x ends in shadow prices."""

    def prepare_any(problem: Problem, options: Any) -> Runner:
        if not problem._carried.size:
            return prepare(problem, options)
        primal_dual, price_places = _primal_dual(problem)
        run_primal_dual = prepare(primal_dual, options)
        m = problem.m

        def run(x0: Array, y0: Array, monitor: Monitor) -> list[Outcome]:
            found = run_primal_dual(x0[: primal_dual.n], np.append(y0, primal_dual.y0[m:]), monitor)
            outcomes = found if isinstance(found, Sequence) else [found]
            return [replace(one, x=np.append(one.x, one.y[price_places]), y=one.y[:m]) for one in outcomes]

        return run

    return prepare_any


def _primal_dual(problem: Problem) -> tuple[BilevelProblem, Array]:
    """Return the problem with the primal-dual follower, and the places of the prices in its y."""
    price_count = len(problem._carried)
    n = problem.n - price_count
    x = problem.symbol.sym("x", n)
    kkt = FollowerKKT(problem, ca.vertcat(x, ca.DM.zeros(price_count)))  # No follower depends on the prices.

    # On the feasible set this is -lambda . g. Written so, the products of an LP cancel, and leave its duality gap.
    gap = ca.dot(kkt.s, kkt.stationarity) - ca.dot(kkt.lam, kkt.all_g) - ca.dot(kkt.nu, kkt.all_h)
    gap, g, h = kkt.at_reply(gap, kkt.g, ca.vertcat(kkt.h, kkt.stationarity))
    reply = ca.vertcat(kkt.y, kkt.lam, kkt.nu)
    price_places = problem.m + kkt.price_places
    F, G, H = inline(problem.leader, ca.vertcat(x, reply[price_places.tolist()]), kkt.y)
    primal_dual = BilevelProblem(
        x=x,
        y=reply,
        F=F,
        G=G,
        H=H,
        f=gap,
        g=g,
        h=h,
        x_bounds=[side[:n] for side in problem.x_bounds],
        y_bounds=[
            np.append(of_y, of_multipliers) for of_y, of_multipliers in zip(problem.y_bounds, kkt.multiplier_bounds)
        ],
        x0=problem.x0[:n],
        y0=np.append(problem.y0, kkt.multiplier_start),
    )
    return primal_dual, price_places
