"""The follower's KKT conditions as symbolic expressions, for the methods that solve them as equations."""

from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.model.problem import Problem
from sensbilevel.model.qvi import QVIProblem
from sensbilevel.numerics.arrays import Array
from sensbilevel.symbolic.evaluation import inline

Bounds = tuple[Array, Array]


def bound_masks(bounds: Bounds) -> tuple[Array, Array, Array]:
    """Mark the variables that have a lower bound, those that have an upper bound, and those that are fixed instead."""
    lower, upper = bounds
    fixed = lower == upper
    return np.isfinite(lower) & ~fixed, np.isfinite(upper) & ~fixed, fixed


def with_bounds(inequalities: Any, equalities: Any, variables: Any, bounds: Bounds) -> tuple[Any, Any]:
    """Append the bounds as rows: lower - v <= 0 and v - upper <= 0, or v - value = 0 for a fixed variable."""

    def above(bound: Array, mask: Array) -> Any:
        if not mask.any():
            return ca.DM(0, 1)
        return variables[np.flatnonzero(mask).tolist(), 0] - ca.DM(bound[mask])

    lower, upper = bounds
    has_lower, has_upper, fixed = bound_masks(bounds)
    inequalities = ca.vertcat(inequalities, -above(lower, has_lower), above(upper, has_upper))
    return inequalities, ca.vertcat(equalities, above(lower, fixed))


class FollowerKKT:
    """The parts of the follower's KKT conditions at the leader's decision x.

    Every follower is taken as a variational inequality, which at its solution y is a program in a test point s:
    minimise f(x, y, s) subject to g(x, y, s) <= 0 and h(x, y, s) = 0. The expressions hold both y and s, and
    `at_reply` sets s = y.

    Attributes:
        g, h: the follower's own rows.
        all_g, all_h: those rows, followed by the bounds on s.
        lam, nu, multipliers: the multipliers of `all_g`, of `all_h`, and both together.
        stationarity: the gradient in s of the Lagrangian f + lam . all_g + nu . all_h.
        multiplier_start, multiplier_bounds: a start and the bounds for `multipliers`.
        price_places: the places in `multipliers` of the shadow prices that the leader uses.
    """

    def __init__(self, problem: Problem, x: Any) -> None:
        symbol = problem.symbol
        self.y = symbol.sym("y", problem.m)
        self.s = symbol.sym("s", problem.m)
        f, self.g, self.h = inline(QVIProblem.from_bilevel(problem).follower, x, self.y, self.s)
        self.all_g, self.all_h = with_bounds(self.g, self.h, self.s, problem.y_bounds)
        self.lam = symbol.sym("lambda", self.all_g.numel())
        self.nu = symbol.sym("nu", self.all_h.numel())
        self.multipliers = ca.vertcat(self.lam, self.nu)
        self.stationarity = ca.gradient(f + ca.dot(self.lam, self.all_g) + ca.dot(self.nu, self.all_h), self.s)

        counts = [self.lam.numel(), self.nu.numel()]
        self.multiplier_start = np.repeat([1.0, 0.0], counts)
        self.multiplier_bounds = (np.repeat([0, -np.inf], counts), np.full(sum(counts), np.inf))
        own_rows = np.append(np.arange(self.g.numel()), self.lam.numel() + np.arange(self.h.numel()))
        self.price_places = own_rows[problem._carried]

    def at_reply(self, *expressions: Any) -> list[Any]:
        """Substitute y for the test point in the expressions."""
        return ca.substitute(list(expressions), [self.s], [self.y])
