"""The square system Phi = 0 of the value-function reformulation, and an element W of its B-subdifferential.

With the follower written as min over z of f(x, y, z) subject to g(x, y, z) <= 0 and h(x, y, z) = 0,

    L = F + u'(G, H) + v'(g, h)(x, y, y) + lambda (f(x, y, y) - f(x, y, z) - w'(g, h)(x, y, z))

and Phi stacks the gradient of L in (x, y, z) over one row per constraint: the Fischer-Burmeister function for
an inequality, the constraint itself for an equality. An ordinary follower ignores its second argument.
The merit function is Psi = |Phi|^2 / 2.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.certify.units import Units
from sensbilevel.follower.workspace import workspace
from sensbilevel.methods.optimality import Bounds, bound_masks, with_bounds
from sensbilevel.model.problem import Problem
from sensbilevel.numerics import sizes
from sensbilevel.numerics.arrays import Array
from sensbilevel.symbolic.complementarity import fischer_burmeister
from sensbilevel.symbolic.evaluation import Buffered, Pattern, inline

FollowerFunctions = Callable[[Any, Any, Any], Sequence[Any]]  # This maps the symbols (x, y, z) to (f, g, h).


class _Expressions(NamedTuple):
    """The system in symbols. The first two fields are those that the others depend on."""

    zeta: Any
    penalty: Any
    F: Any
    constraints: Any
    hessian: Any  # of L in (x, y, z)
    jacobian: Any  # of the constraints in (x, y, z)
    phi: Any
    W: Any


class System:
    """Phi for one problem, evaluated in place: set the input arrays, call a function, and read its output arrays.

    The unknowns are zeta = (x, y, z, u, v, w), and the attributes of those names are their slices of zeta. Within u, v
    and w the inequalities come first.

    Attributes:
        point, penalty: the inputs zeta and lambda. The second is an array of one entry.
        linearise: evaluates `residual` (Phi), `nonzeros` (of W, laid out by `pattern`) and `gradient` (of Psi).
        attempt: evaluates `trial` = point + `step` * `direction`, and `trial_values`, which are |Phi|^2 and F there.
        size, primal: the lengths of zeta and of (x, y, z).
        inequality: which of the multipliers belong to inequalities.
        to_user: the factors that take zeta to the user's units.
        dense: whether W is stored as a full matrix.
    """

    def __init__(self, problem: Problem, follower: FollowerFunctions, scale: bool = False) -> None:
        """With `scale` the system is posed in the automatic units, and otherwise in the user's."""
        self.problem = problem
        units = workspace(problem).scaled.units if scale else _user_units(problem)
        self.units = units
        self.x_bounds = (problem.x_bounds[0] / units.x, problem.x_bounds[1] / units.x)
        self.y_bounds = (problem.y_bounds[0] / units.y, problem.y_bounds[1] / units.y)

        leader_rows = _row_units(units.G, units.H, units.x, problem.x_bounds)
        follower_rows = _row_units(units.g, units.h, units.y, problem.y_bounds)
        unit_blocks = [
            units.x,
            units.y,
            units.y,
            units.F / leader_rows,
            units.F / follower_rows,
            units.f / follower_rows,
        ]
        self.to_user = np.concatenate(unit_blocks)
        edges = np.cumsum([0, *map(len, unit_blocks)]).tolist()
        self.x, self.y, self.z, self.u, self.v, self.w = (slice(start, stop) for start, stop in pairwise(edges))
        self.primal = self.z.stop
        self.size = self.w.stop
        self.dense = self.size <= sizes.LARGEST_DENSE_NEWTON_SYSTEM

        self.point = np.zeros(self.size)
        self.penalty = np.ones(1)
        self.direction = np.zeros(self.size)
        self.step = np.zeros(1)
        self._compile(self._state(follower))

    def _state(self, follower: FollowerFunctions) -> _Expressions:
        """Build Phi and W in symbols, and set `inequality`."""
        problem = self.problem
        units = self.units
        symbol = problem.symbol
        x = symbol.sym("x", problem.n)
        y = symbol.sym("y", problem.m)
        z = symbol.sym("z", problem.m)
        penalty = symbol.sym("lambda")
        user_x = x * ca.DM(units.x)
        user_y = y * ca.DM(units.y)
        user_z = z * ca.DM(units.y)
        F, G, H = inline(problem.leader, user_x, user_y)
        f_y, g_y, h_y = follower(user_x, user_y, user_y)
        f_z, g_z, h_z = follower(user_x, user_y, user_z)

        # There are six blocks of constraints: inequalities and then equalities, for each of u, v and w.
        blocks = [
            *with_bounds(G / ca.DM(units.G), H / ca.DM(units.H), x, self.x_bounds),
            *with_bounds(g_y / ca.DM(units.g), h_y / ca.DM(units.h), y, self.y_bounds),
            *with_bounds(g_z / ca.DM(units.g), h_z / ca.DM(units.h), z, self.y_bounds),
        ]
        counts = [block.numel() for block in blocks]
        self.inequality = np.repeat([True, False] * 3, counts)
        constraints = ca.densify(ca.vertcat(*blocks))
        multipliers = symbol.sym("multipliers", constraints.numel())
        # In L, the multipliers u and v have the weight 1, and w has -lambda.
        weights = ca.vertcat(symbol.ones(self.w.start - self.primal), ca.repmat(-penalty, self.size - self.w.start, 1))
        lagrangian = F / units.F + penalty * (f_y - f_z) / units.f + ca.dot(weights * multipliers, constraints)

        # The derivatives are taken by blocks. The dense rows and columns of x would defeat a sparse colouring.
        replies = ca.vertcat(y, z)
        L_x = ca.gradient(lagrangian, x)
        L_r = ca.gradient(lagrangian, replies)
        L_rx = ca.jacobian(L_r, x)
        hessian = ca.blockcat(ca.jacobian(L_x, x), L_rx.T, L_rx, ca.jacobian(L_r, replies, {"symmetric": True}))
        jacobian = ca.horzcat(ca.jacobian(constraints, x), ca.jacobian(constraints, replies))

        rows, by_constraint, by_multiplier = _constraint_rows(constraints, multipliers, counts)
        phi = ca.densify(ca.vertcat(L_x, L_r, rows))
        W = ca.blockcat(
            hessian, (ca.diag(weights) @ jacobian).T, ca.diag(by_constraint) @ jacobian, ca.diag(by_multiplier)
        )
        return _Expressions(ca.vertcat(x, replies, multipliers), penalty, F, constraints, hessian, jacobian, phi, W)

    def _compile(self, stated: _Expressions) -> None:
        """Make the functions, and bind their inputs to this object's arrays."""
        inputs = [stated.zeta, stated.penalty]
        arrays = {0: self.point, 1: self.penalty}

        stored_W = ca.densify(stated.W) if self.dense else stated.W
        outputs = [stated.phi, stored_W, ca.densify(stated.W.T @ stated.phi)]
        self._linearised = Buffered(ca.Function("linearise", inputs, outputs), arrays)
        self.linearise = self._linearised.run
        self.residual, self.nonzeros, self.gradient = self._linearised.outputs
        self.pattern = Pattern(stated.W)

        outputs = [stated.constraints, stated.hessian, stated.jacobian]
        self._parts = Buffered(ca.Function("parts", inputs, outputs), arrays)
        self._hessian_pattern = Pattern(stated.hessian)
        self._jacobian_pattern = Pattern(stated.jacobian)

        values = ca.Function("values", inputs, [ca.densify(ca.vertcat(ca.sumsqr(stated.phi), stated.F))])
        symbol = self.problem.symbol
        point = symbol.sym("zeta", self.size)
        direction = symbol.sym("d", self.size)
        step = symbol.sym("alpha")
        trial = point + step * direction
        outputs = [trial, values(trial, stated.penalty)]
        attempt = ca.Function("attempt", [point, stated.penalty, direction, step], outputs)
        self._attempted = Buffered(attempt, arrays | {2: self.direction, 3: self.step})
        self.attempt = self._attempted.run
        self.trial, self.trial_values = self._attempted.outputs

    def measure(self) -> list[float]:
        """Return |Phi|^2 and F at `point`."""
        self.direction[:] = 0.0
        self.attempt()
        return self.trial_values.tolist()

    def start(self, x: Array, y: Array) -> None:
        """Set the papers' start: z = y, u = |G|, v = w = |g|, and zero for the multipliers of equalities."""
        self.point[:] = 0.0
        self.point[self.x] = x
        self.point[self.y] = y
        self.point[self.z] = y
        constraints, _, _ = self._parts()
        self.point[self.primal :] = np.where(self.inequality, np.abs(constraints), 0.0)

    def parts(self) -> tuple[Array, Any, Any]:
        """Return the constraints at `point`, and the Hessian of L and the constraints' Jacobian in (x, y, z)."""
        constraints, hessian, jacobian = self._parts()
        return constraints.copy(), self._hessian_pattern(hessian), self._jacobian_pattern(jacobian)


def _user_units(problem: Problem) -> Units:
    """Return units of 1 for everything."""
    G, H = (np.ones(problem.leader.size1_out(output)) for output in (1, 2))
    g, h = (np.ones(problem.follower.size1_out(output)) for output in (1, 2))
    return Units(np.ones(problem.n), np.ones(problem.m), 1.0, G, H, 1.0, g, h)


def _row_units(inequalities: Array, equalities: Array, variables: Array, bounds: Bounds) -> Array:
    """Lay out the units of a level's rows and variables in the order in which `with_bounds` gives its rows."""
    has_lower, has_upper, fixed = bound_masks(bounds)
    return np.concatenate([inequalities, variables[has_lower], variables[has_upper], equalities, variables[fixed]])


def _constraint_rows(constraints: Any, multipliers: Any, counts: list[int]) -> list[Any]:
    """Return Phi's constraint rows, and their derivatives by the constraints and by the multipliers.

    `counts` are the lengths of blocks, which are alternately of inequalities and of equalities.
    """
    edges = np.cumsum([0, *counts]).tolist()
    blocks = []
    for index, (rows, own) in enumerate(zip(ca.vertsplit(constraints, edges), ca.vertsplit(multipliers, edges))):
        if index % 2 == 0:
            blocks.append(fischer_burmeister(rows, own))
        else:
            blocks.append((rows, ca.DM.ones(rows.numel()), ca.DM(rows.numel(), 1)))
    return [ca.vertcat(*parts) for parts in zip(*blocks)]
