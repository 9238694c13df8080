"""An adversary's kept replies, how each moves with x, and the rows that they give the leader."""

from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.follower.scaled import Scaled
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.tolerances import ACTIVE, FEASIBLE
from sensbilevel.stages.exchange.adversaries import AdversaryIndices
from sensbilevel.symbolic.evaluation import Buffered, buffered, inline
from sensbilevel.symbolic.kinks.nodes import kinks_in, replaced
from sensbilevel.symbolic.tape import KINKS

MOST_KINKS = 3  # Each kink in one of the leader's functions doubles its operands.
CHECKS = 16  # At so many points the largest operand must be the function itself.
MOVING_LIMIT_WEIGHT = 1e12  # This penalty keeps a reply on an equality, or on an active limit that moves with x.
FIXED_LIMIT_WEIGHT = 1e6  # A fixed active limit has less, so that a row that moves inwards can push the reply off it.
LEAST_CURVATURE = 1e-6  # This keeps a reply still in the directions in which nothing moves it.


class Case(NamedTuple):
    """A reply as a function of the leader's decisions, y + slope (x' - x), in scaled units.

    Several cases may be stacked in one, along a first axis.
    """

    x: Array
    y: Array
    slope: Array

    def at(self, x: Array) -> Array:
        """Return the reply at this x."""
        return self.y + np.einsum("...ij,...j->...i", self.slope, x - self.x)


class AdversaryFunctions:
    """One adversary's expressions in scaled units, as functions of x and of its own variables.

    Each of the leader's functions is written as a maximum of *operands*, such as |e| = max(e, -e).

    Attributes:
        of_objective: Which of the operands belong to F.
        is_linear: Whether the operands are affine in x.
        limits: Those of the adversary's variables and rows.
        moves: Whether its feasible set moves with x.
    """

    def __init__(self, scaled: Scaled, indices: AdversaryIndices) -> None:
        statement = scaled.statement
        units = scaled.units
        symbol = scaled.symbol
        self.indices = indices
        self.limits = scaled.follower_limits.at(np.append(indices.variables, scaled.m + indices.rows))
        self._x = x = symbol.sym("x", scaled.n)
        self._y = y = symbol.sym("y", len(indices.variables))
        whole_y = symbol(ca.DM(scaled.y0))
        whole_y[indices.variables.tolist()] = y
        point = x * units.x, whole_y * units.y

        F, G, _ = inline(statement.leader, *point)
        f, g, h = inline(statement.follower, *point)
        self._f = f / units.f
        self._rows = (ca.vertcat(g, h) / scaled.follower_units)[indices.rows.tolist(), 0]
        self.moves = bool(self._rows.numel() and ca.depends_on(self._rows, x))

        column = ca.vertcat(F / units.F, G / units.G)
        bounds = scaled.leader_limits.at(slice(scaled.n)).followed_by(self.limits.at(slice(y.numel())))
        centre = np.append(scaled.x0, scaled.y0[indices.variables])
        samples = np.clip(centre + np.random.default_rng(0).normal(size=(CHECKS, len(centre))), *bounds)
        operands = [_operands(column[place], ca.vertcat(x, y), samples) for place in indices.functions.tolist()]
        self.of_objective = np.repeat(indices.functions == 0, [part.numel() for part in operands])
        harm = ca.densify(ca.vcat(operands))
        jacobian = ca.jacobian(harm, ca.vertcat(x, y))
        self.is_linear = not ca.depends_on(jacobian[:, : scaled.n], x)
        self._values = buffered([x, y], [harm, ca.densify(self._rows)])
        self._linearised = ca.Function("linearised", [x, y], [harm, ca.densify(jacobian.T)])
        self._batches: dict[int, Buffered] = {}

    def harm(self, x: Array, y: Array) -> Array:
        """Return the harm of the reply y: the values of the operands, which the leader wants low."""
        return self._values(x, y)[0].copy()

    def linearise(self, x: Array, cases: Case) -> tuple[Array, Array]:
        """Return the operands of one stacked case after another, and their total derivatives in x."""
        count, m = cases.y.shape
        n = len(x)
        if count not in self._batches:
            self._batches[count] = Buffered(self._linearised.map("batch", "serial", count, [0], []))
        values, slopes = self._batches[count](x, cases.at(x).ravel())
        slopes = slopes.reshape(count, -1, n + m)
        through_replies = np.nan_to_num(slopes[:, :, n:], posinf=0, neginf=0) @ cases.slope
        return values.copy(), (slopes[:, :, :n] + through_replies).reshape(-1, n)

    def is_feasible(self, x: Array, y: Array) -> bool:
        """Return whether the adversary may choose y at this x."""
        return bool(self.limits.excess(np.append(y, self._values(x, y)[1])).max() <= FEASIBLE)

    def kept(self, x: Array, y: Array) -> Case:
        """Return the case that keeps the place of y within the feasible set.

        The slope minimises the sum of (change in a moving row)^2 / slack. So between two bounds that move, y stays at
        the same share of the way, and on a boundary it stays on that boundary.
        """
        if not self.moves:
            return Case(x, y, np.zeros((len(y), len(x))))
        is_inequality = np.isinf(self.limits.lower[len(y) :])
        # These multipliers bring in the curvature of the inequalities, which is how a round set shows where it moves.
        return self._case(x, y, objective_weight=0.0, multipliers=is_inequality / 2, inactive_weight=1.0)

    def followed(self, x: Array, y: Array) -> Case:
        """Return the case that follows a local optimum y to first order, so that its harm is right to second order."""
        return self._case(x, y, objective_weight=1.0, multipliers=self._multipliers(x, y), inactive_weight=0.0)

    def _case(self, x: Array, y: Array, *, objective_weight: float, multipliers: Array, inactive_weight: float) -> Case:
        """Return the case whose slope dy/dx solves

            (L_yy + N_y' W N_y + least I) slope = -(L_yx + N_y' W N_x).

        Here L = objective_weight f + multipliers . rows, and N is the Jacobian of the bounds and the rows. So this is
        the sensitivity system, with a penalty on the change in each limit. The diagonal W holds `MOVING_LIMIT_WEIGHT`
        or `FIXED_LIMIT_WEIGHT` for an active limit, inactive_weight / slack for any other that moves, and else zero.
        """
        m = len(y)
        normals, slack, _, hessian = self._derivatives(x, y, objective_weight, multipliers)
        is_moving = normals[:, m:].any(axis=1) | (self.limits.lower == self.limits.upper)
        weights = np.where(is_moving, inactive_weight / np.maximum(slack, ACTIVE), 0.0)
        is_active = slack <= ACTIVE
        weights[is_active & is_moving] = MOVING_LIMIT_WEIGHT
        weights[is_active & ~is_moving] = FIXED_LIMIT_WEIGHT
        matrix = hessian + normals[:, :m].T @ (weights[:, None] * normals)
        if not np.isfinite(matrix).all():
            return Case(x, y, np.zeros((m, len(x))))
        least = LEAST_CURVATURE * (max_norm(hessian[:, :m].ravel()) or 1.0)
        slope = np.linalg.lstsq(matrix[:, :m] + least * np.eye(m), -matrix[:, m:], rcond=0.0)[0]
        return Case(x, y, slope)

    def _multipliers(self, x: Array, y: Array) -> Array:
        """Fit the rows' multipliers at a local optimum."""
        m = len(y)
        multipliers = np.zeros(len(self.limits.lower))
        normals, slack, gradient, _ = self._derivatives(x, y, 1.0, multipliers[m:])
        is_active = slack <= ACTIVE
        if is_active[m:].any() and np.isfinite(gradient.sum() + normals.sum()):
            multipliers[is_active] = np.linalg.lstsq(normals[is_active, :m].T, -gradient, rcond=None)[0]
        return multipliers[m:]

    def _derivatives(self, x: Array, y: Array, weight: float, multipliers: Array) -> tuple[Array, Array, Array, Array]:
        """Return the bounds' and rows' Jacobian in (y, x) and their slacks, and the Lagrangian's derivatives.

        Those are its gradient in y, and the Jacobian of that in (y, x).
        """
        m = len(y)
        size = m + len(x)
        rows, jacobian, gradient, hessian = self._evaluate_derivatives(x, y, weight, multipliers)
        values = np.append(y, rows)
        slack = np.minimum(values - self.limits.lower, self.limits.upper - values)
        normals = np.vstack([np.eye(m, size), jacobian.reshape(size, -1).T])
        return normals, slack, gradient.copy(), hessian.reshape(size, m).T.copy()

    @cached_property
    def _evaluate_derivatives(self) -> Any:
        symbol = type(self._x)
        weight = symbol.sym("weight")
        multipliers = symbol.sym("multipliers", self._rows.numel())
        both = ca.vertcat(self._y, self._x)
        gradient = ca.gradient(weight * self._f + ca.dot(multipliers, self._rows), self._y)
        outputs = self._rows, ca.jacobian(self._rows, both), gradient, ca.jacobian(gradient, both)
        return buffered([self._x, self._y, weight, multipliers], list(map(ca.densify, outputs)))


def _operands(function: Any, v: Any, samples: Array) -> Any:
    """Return a column whose largest entry is the function, such as (e, -e) for |e|.

    Each entry takes one side of every kink. If their largest is not the function at all samples, it stays whole.
    """
    kinks = kinks_in(function, v, type(v).sym("nothing", 0))
    is_splittable = all(kink.operation in KINKS and kink.node.is_scalar() for kink in kinks)
    if not (0 < len(kinks) <= MOST_KINKS and is_splittable) or not isinstance(v, ca.SX):
        return function
    outermost = kinks[-1].node
    first = outermost.dep(0)
    sides = (first, -first) if outermost.op() == ca.OP_FABS else (first, outermost.dep(1))
    operands = [replaced(function, v, [outermost], [side]) for side in sides]
    evaluate = buffered([v], [function, ca.vcat(operands)])
    for sample in samples:
        value, of_operands = evaluate(sample)
        if not np.allclose(of_operands.max(), value, atol=0, equal_nan=True):
            return function
    return ca.vcat([_operands(operand, v, samples) for operand in operands])
