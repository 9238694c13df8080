"""The first and second derivatives of a program that is not small."""

from typing import Any

import casadi as ca

from sensbilevel.symbolic.evaluation import SWEPT_VARIABLES, passing_jacobian

MAX_DENSE_VARIABLES, NODES_PER_VARIABLE = 5000, 60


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
        self._v, self._p, self._rows = v, p, rows
        lam = self.lam = type(v).sym("lam", rows.numel())
        self.dual = ca.gradient(objective + ca.dot(lam, rows), v)
        self._curvatures: list[Any] = []
        if _is_dense(self.dual, v):
            self.J = lean_jacobian(rows, v, p)
            slopes = ca.gradient(objective, v), ca.gradient(ca.dot(lam, rows), v)
            self._curvatures = [lean_jacobian(slope, v, ca.vertcat(p, lam)) for slope in slopes]
            self.H = self._curvatures[0] + self._curvatures[1]
        else:
            self.J, self.H = ca.jacobian(rows, v), ca.jacobian(self.dual, v, {"symmetric": True})

    def ipopt_options(self) -> dict[str, ca.Function]:
        """The options that spare IPOPT from differentiating a dense program again."""
        if not self._curvatures:
            return {}
        v, p, weight = self._v, self._p, ca.SX.sym("weight")
        hessian = ca.triu(weight * self._curvatures[0] + self._curvatures[1])
        return {
            "jac_g": ca.Function("jac_g", [v, p], [ca.densify(self._rows), self.J]),
            "hess_lag": ca.Function("hess_lag", [v, p, weight, self.lam], [hessian]),
        }
