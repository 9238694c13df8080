"""The first and second derivatives of a program that is not small."""

from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.symbolic.evaluation import SWEPT_VARIABLES, buffered, passing_jacobian

MAX_DENSE_VARIABLES, NODES_PER_VARIABLE = 5000, 60


def is_affine(expression: Any, v: Any) -> bool:
    """By its derivatives, which do not see steps or kinks."""
    return not expression.numel() or not any(ca.which_depends(expression, v, 2, True))


def affine_parts(expression: Any, v: Any) -> tuple[Any, Array]:
    """The sparse matrix and the constant of an affine expression."""
    (differentiate, pattern), origin = passing_jacobian(expression, v, [v]), np.zeros(v.numel())
    return pattern(differentiate(origin)[0]).tocsr(), buffered([v], [ca.densify(expression)])(origin)[0].copy()


def _is_dense(expression: Any, v: Any) -> bool:
    if not (isinstance(v, ca.SX) and SWEPT_VARIABLES < v.numel() <= MAX_DENSE_VARIABLES):
        return False
    return bool(ca.n_nodes(expression) > NODES_PER_VARIABLE * v.numel())


def lean_jacobian(expression: Any, v: Any, others: Any) -> Any:
    """Writing out a dense Jacobian takes a sweep per column, so a constant one is read off numerically."""
    if not _is_dense(expression, v):
        return ca.jacobian(expression, v)
    direction = ca.SX.sym("direction", v.numel())
    change = ca.jtimes(expression, v, direction)
    if ca.depends_on(change, ca.vertcat(v, others)):
        return ca.jacobian(expression, v)
    evaluate, pattern = passing_jacobian(change, direction, [direction])
    return ca.SX(ca.DM(pattern(evaluate(0)[0].copy())))


class Derivatives:
    """The rows' Jacobian `J`, and the gradient `dual` and Hessian `H` of the Lagrangian with multipliers `lam`."""

    def __init__(self, v: Any, p: Any, objective: Any, rows: Any) -> None:
        self._v, self._p = v, p
        lam = self.lam = type(v).sym("lam", rows.numel())
        self.dual = ca.gradient(objective + ca.dot(lam, rows), v)
        self._curvatures: list[Any] = []
        self.dense = _is_dense(self.dual, v)
        if self.dense:
            self.J = lean_jacobian(rows, v, p)
            slopes = ca.gradient(objective, v), ca.gradient(ca.dot(lam, rows), v)
            self._curvatures = [lean_jacobian(slope, v, ca.vertcat(p, lam)) for slope in slopes]
            self.H = self._curvatures[0] + self._curvatures[1]
        else:
            self.J, self.H = ca.jacobian(rows, v), ca.jacobian(self.dual, v, {"symmetric": True})

    def at(self, v: Any, p: Any, weight: Any, lam: Any) -> list[Any]:
        """For a dense program: J and H at other arguments, with a weight on the objective."""
        share = ca.SX.sym("share")
        hessian = share * self._curvatures[0] + self._curvatures[1]
        return ca.Function("dense", [self._v, self._p, share, self.lam], [self.J, hessian]).call([v, p, weight, lam])
