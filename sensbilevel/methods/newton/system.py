"""The square system Phi = 0 of the value-function reformulation, and an element of its B-subdifferential.

With the follower written as min over z of f(x, y, z) subject to g(x, y, z) <= 0 and h(x, y, z) = 0,

    L = F + u'(G, H) + v'(g, h)(x, y, y) + lambda (f(x, y, y) - f(x, y, z) - w'(g, h)(x, y, z))

and Phi stacks the gradient of L in (x, y, z) over one row per constraint: the Fischer-Burmeister function for
an inequality, the constraint itself for an equality. An ordinary follower ignores its second argument.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.certify.units import Units
from sensbilevel.follower.workspace import workspace
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.symbolic.complementarity import fischer_burmeister
from sensbilevel.symbolic.evaluation import Buffered, Pattern, inline

Follower = Callable[[Any, Any, Any], Sequence[Any]]
"""Maps the symbols (x, y, z) to (f, g, h)."""

DENSE_LIMIT = 150  # unknowns up to which LAPACK beats the set-up of a sparse factorisation


def _bounded(bounds: tuple[Array, Array]) -> tuple[Array, Array, Array]:
    """Which variables have a lower bound, have an upper bound, and are fixed instead."""
    fixed = bounds[0] == bounds[1]
    return np.isfinite(bounds[0]) & ~fixed, np.isfinite(bounds[1]) & ~fixed, fixed


def _row_units(inequalities: Array, equalities: Array, variables: Array, bounds: tuple[Array, Array]) -> Array:
    below, above, fixed = (variables[rows] for rows in _bounded(bounds))
    return np.concatenate([inequalities, below, above, equalities, fixed])


def with_bounds(inequalities: Any, equalities: Any, variables: Any, bounds: tuple[Array, Array]) -> tuple[Any, Any]:
    """The constraints followed by lower and upper bounds as rows; a fixed variable is one equality."""

    def excess(rows: Array, bound: Array) -> Any:
        return variables[np.flatnonzero(rows).tolist(), 0] - ca.DM(bound[rows]) if rows.any() else ca.DM(0, 1)

    below, above, fixed = map(excess, _bounded(bounds), (*bounds, bounds[0]))
    return ca.vertcat(inequalities, -below, above), ca.vertcat(equalities, fixed)


class System:
    """Phi for one problem, evaluated in place.

    The unknowns are zeta = (x, y, z, u, v, w); within u, v and w the inequalities come first. `linearise()`
    evaluates `residual`, `nonzeros` (of W) and `gradient` (of Psi) at `point`, and `attempt()` evaluates
    `trial` = point + step * direction and its `trial_values`: |Phi|^2 and F. With `scale`, all is in
    the automatic units; a point times `to_user` is in the user's.
    """

    def __init__(self, problem: Problem, follower: Follower, scale: bool = False) -> None:
        self.problem = problem
        units = self.units = workspace(problem).scaled.units if scale else _own_units(problem)
        self.x_bounds = problem.x_bounds[0] / units.x, problem.x_bounds[1] / units.x
        self.y_bounds = problem.y_bounds[0] / units.y, problem.y_bounds[1] / units.y
        symbol, n, m = problem.symbol, problem.n, problem.m
        x, y, z, penalty = symbol.sym("x", n), symbol.sym("y", m), symbol.sym("z", m), symbol.sym("lambda")
        user_x, user_y, user_z = x * ca.DM(units.x), y * ca.DM(units.y), z * ca.DM(units.y)
        F, G, H = inline(problem.leader, user_x, user_y)
        f_y, g_y, h_y = follower(user_x, user_y, user_y)
        f_z, g_z, h_z = follower(user_x, user_y, user_z)
        blocks = [
            with_bounds(G / ca.DM(units.G), H / ca.DM(units.H), x, self.x_bounds),
            with_bounds(g_y / ca.DM(units.g), h_y / ca.DM(units.h), y, self.y_bounds),
            with_bounds(g_z / ca.DM(units.g), h_z / ca.DM(units.h), z, self.y_bounds),
        ]
        counts = [rows.numel() for block in blocks for rows in block]
        self.inequality = np.repeat([True, False] * 3, counts)
        edges = np.cumsum([0, n, m, m, sum(counts[:2]), sum(counts[2:4]), sum(counts[4:])]).tolist()
        self.x, self.y, self.z, self.u, self.v, self.w = (slice(a, b) for a, b in pairwise(edges))
        self.primal, self.size = edges[3], edges[6]
        leader_rows = _row_units(units.G, units.H, units.x, problem.x_bounds)
        rows = _row_units(units.g, units.h, units.y, problem.y_bounds)
        self.to_user = np.concatenate(
            [units.x, units.y, units.y, units.F / leader_rows, units.F / rows, units.f / rows]
        )
        self.dense = self.size <= DENSE_LIMIT

        c = ca.densify(ca.vertcat(*(rows for block in blocks for rows in block)))
        multipliers = symbol.sym("multipliers", c.numel())
        weights = ca.vertcat(symbol.ones(self.w.start - self.primal), ca.repmat(-penalty, sum(counts[4:]), 1))
        replies = ca.vertcat(y, z)
        lagrangian = F / units.F + penalty * (f_y - f_z) / units.f + ca.dot(weights * multipliers, c)
        L_x, L_r = ca.gradient(lagrangian, x), ca.gradient(lagrangian, replies)

        # By blocks: x has dense rows and columns, which together defeat the colouring of a sparse Jacobian.
        L_rx = ca.jacobian(L_r, x)
        hessian = ca.blockcat(ca.jacobian(L_x, x), L_rx.T, L_rx, ca.jacobian(L_r, replies, {"symmetric": True}))
        A = ca.horzcat(ca.jacobian(c, x), ca.jacobian(c, replies))
        tail, by_c, by_multiplier = _constraint_rows(c, multipliers, counts)
        phi = ca.densify(ca.vertcat(L_x, L_r, tail))
        W = ca.blockcat(hessian, (ca.diag(weights) @ A).T, ca.diag(by_c) @ A, ca.diag(by_multiplier))

        inputs = [ca.vertcat(x, replies, multipliers), penalty]
        self.point, self.penalty = np.zeros(self.size), np.ones(1)
        self.direction, self.step = np.zeros(self.size), np.zeros(1)
        shared = {0: self.point, 1: self.penalty}

        outputs = [phi, ca.densify(W) if self.dense else W, ca.densify(W.T @ phi)]
        self._linearised = Buffered(ca.Function("linearise", inputs, outputs), shared)
        self.linearise = self._linearised.run
        self.residual, self.nonzeros, self.gradient = self._linearised.outputs
        self.pattern = Pattern(W)

        self._parts = Buffered(ca.Function("parts", inputs, [c, hessian, A]), shared)
        self._patterns = Pattern(hessian), Pattern(A)

        values = ca.Function("values", inputs, [ca.densify(ca.vertcat(ca.sumsqr(phi), F))])
        point, direction, step = symbol.sym("zeta", self.size), symbol.sym("d", self.size), symbol.sym("alpha")
        trial = point + step * direction
        attempt = ca.Function("attempt", [point, penalty, direction, step], [trial, values(trial, penalty)])
        self._attempted = Buffered(attempt, shared | {2: self.direction, 3: self.step})
        self.attempt = self._attempted.run
        self.trial, self.trial_values = self._attempted.outputs

    def measure(self) -> list[float]:
        """|Phi|^2 and F at `point`."""
        self.direction[:] = 0.0
        self.attempt()
        return self.trial_values.tolist()

    def start(self, x: Array, y: Array) -> None:
        """Set the papers' start: z = y, u = |G|, v = w = |g|, and zero for the multipliers of equalities."""
        self.point[:] = 0.0
        self.point[self.x], self.point[self.y], self.point[self.z] = x, y, y
        self.point[self.primal :] = np.where(self.inequality, np.abs(self._parts()[0]), 0.0)

    def parts(self) -> tuple[Array, Any, Any]:
        """At `point`: the constraints, the Hessian of L and the constraints' Jacobian, both in (x, y, z)."""
        c, hessian, A = self._parts()
        return c.copy(), self._patterns[0](hessian), self._patterns[1](A)


def _own_units(problem: Problem) -> Units:
    G, H, g, h = (np.ones(level.size1_out(i)) for level in (problem.leader, problem.follower) for i in (1, 2))
    return Units(np.ones(problem.n), np.ones(problem.m), 1.0, G, H, 1.0, g, h)


def _constraint_rows(c: Any, multipliers: Any, counts: list[int]) -> list[Any]:
    """Phi's constraint rows and their two derivatives, for alternating blocks of inequalities and equalities."""
    edges = np.cumsum([0, *counts]).tolist()
    pieces = [
        (rows, ca.DM.ones(rows.numel()), ca.DM(rows.numel(), 1)) if i % 2 else fischer_burmeister(rows, paired)
        for i, (rows, paired) in enumerate(zip(ca.vertsplit(c, edges), ca.vertsplit(multipliers, edges)))
    ]
    return [ca.vertcat(*column) for column in zip(*pieces)]
