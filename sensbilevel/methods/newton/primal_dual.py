"""Shadow prices for the Newton methods, whose systems have no place for a leader that holds a multiplier.

The follower is replaced by one that picks its multipliers too: it minimises the sum of slacks times multipliers under
the rest of the KKT conditions. The prices are then follower's variables like any other.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.methods.base import Monitor, Outcome, Runner
from sensbilevel.methods.newton.system import with_bounds
from sensbilevel.model.problem import BilevelProblem, Problem
from sensbilevel.model.qvi import QVIProblem
from sensbilevel.numerics.arrays import Array
from sensbilevel.symbolic.evaluation import inline


def taking_prices(prepare: Callable[[Any, Any], Runner]) -> Callable[[Any, Any], Runner]:
    def prepare_either(problem: Problem, options: Any) -> Runner:
        if not problem._carried.size:
            return prepare(problem, options)
        extended, places = _primal_dual(problem)
        run, m = prepare(extended, options), problem.m

        def run_extended(x0: Array, y0: Array, monitor: Monitor) -> list[Outcome]:
            found = run(x0[: extended.n], np.append(y0, extended.y0[m:]), monitor)
            outcomes = found if isinstance(found, Sequence) else [found]
            return [replace(one, x=np.append(one.x, one.y[places]), y=one.y[:m]) for one in outcomes]

        return run_extended

    return prepare_either


def _primal_dual(problem: Problem) -> tuple[BilevelProblem, Array]:
    """The problem, and the places in its y of the multipliers that the original carries."""
    symbol, carried, m = problem.symbol, problem._carried, problem.m
    n = problem.n - len(carried)
    x, y, s = symbol.sym("x", n), symbol.sym("y", m), symbol.sym("s", m)
    f, g, h = inline(QVIProblem.from_bilevel(problem).follower, ca.vertcat(x, ca.DM.zeros(len(carried))), y, s)
    all_g, all_h = with_bounds(g, h, s, problem.y_bounds)
    lam, nu = symbol.sym("lambda", all_g.numel()), symbol.sym("nu", all_h.numel())
    stationarity = ca.gradient(f + ca.dot(lam, all_g) + ca.dot(nu, all_h), s)
    # On the feasible set this is -lambda'g. Written so, the products of an LP cancel, and leave its duality gap.
    gap = ca.dot(s, stationarity) - ca.dot(lam, all_g) - ca.dot(nu, all_h)
    gap, g, equalities = ca.substitute([gap, g, ca.vertcat(h, stationarity)], [s], [y])
    places = m + np.where(carried < g.numel(), carried, carried - g.numel() + lam.numel())
    replies, counts = ca.vertcat(y, lam, nu), [lam.numel(), nu.numel()]
    F, G, H = inline(problem.leader, ca.vertcat(x, replies[places.tolist()]), y)
    return BilevelProblem(
        x=x,
        y=replies,
        F=F,
        G=G,
        H=H,
        f=gap,
        g=g,
        h=equalities,
        x_bounds=[side[:n] for side in problem.x_bounds],
        y_bounds=(
            np.append(problem.y_bounds[0], np.repeat([0, -np.inf], counts)),
            np.append(problem.y_bounds[1], np.full(sum(counts), np.inf)),
        ),
        x0=problem.x0[:n],
        y0=np.append(problem.y0, np.repeat([1.0, 0.0], counts)),
    ), places
