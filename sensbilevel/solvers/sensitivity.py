"""How the solution of a parametric program moves with its parameter: system (14) and its adjoint.

Equation numbers are those of Nolasco, King and Vassiliadis, "A Sensitivity-Based Method for Bilevel Optimization
Problems", Comput. Chem. Eng. 213 (2026) 109709. Their y and x are the variable v and the parameter p of a program

    min over v of f(v, p),   subject to limits on v and on the rows g(v, p),

whose Lagrangian is L = f + lambda' g. Differentiating the KKT conditions on the active set A gives

    [ L_vv    g_v' ] [ dv/dp        ]       [ L_vp ]
    [ g_v     0    ] [ dlambda_A/dp ]  =  - [ g_p  ],      in short  K dz/dp = -B.                          (14)

This differs from the paper in two ways. There each row of g is multiplied by its lambda. Without that factor the
solution is the same, and K is symmetric and stays regular where a multiplier vanishes. Also, A includes the equalities,
and a variable that is held at a bound is left out of the unknowns.

The gradient of a function phi(v, lambda) of the solution takes one solve, whatever the size of p:

    K (nu, pi) = -grad phi,                                                                                 (39)
    (dz/dp)' grad phi = B' (nu, pi) = L_vp' nu + g_p' pi.                                                   (40)

Here pi is the paper's Lambda_A w. Vectors over z = (v, lambda) have one entry for each variable and each row, like
`Limits`, and are zero outside the unknowns.
"""

from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.numerics import sizes
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.tolerances import POLISHED_TOLERANCE
from sensbilevel.solvers.formulation import Formulation, Signature, SymbolicProgram
from sensbilevel.solvers.gram.point import derivatives_at
from sensbilevel.solvers.solution import Scale, Solution
from sensbilevel.solvers.sparse import SparsePoint
from sensbilevel.solvers.sqp.point import DensePoint
from sensbilevel.symbolic.evaluation import Buffered

FLAT = 1e-18  # A curvature below this is none.
BESIDE = 1e-7  # This step off a flat minimum is small, and yet it regains a curvature.


class KKTMultipliers(NamedTuple):
    """The multipliers (42) that a function phi has when the program's KKT conditions are its constraints.

    Attributes:
        nu, pi: Those of L_v = 0 and of the rows. They are the solution of (39).
        xi: Those of the limits on lambda: phi_lambda + g_v nu, which is zero on the active rows.
        bounds: Those of the bounds on v: -(phi_v + L_vv nu + g_v' pi), which is zero on the free variables.
    """

    nu: Array
    pi: Array
    xi: Array
    bounds: Array


class SensitivitySystem:
    """System (14) for one program, in that program's units.

    `point` holds K and its factors. It is shared with the program's engines, so that one factorisation serves both a
    Newton step and the adjoint.
    """

    def __init__(self, form: Formulation, point: DensePoint | SparsePoint, scale: Scale) -> None:
        self._form = form
        self._point = point
        self._may_be_flat = form.small and not form.linear
        self._n = point.n
        self._is_variable = np.arange(len(scale.entries)) < point.n
        self._seed = np.zeros(len(scale.entries))

        self._v_units = scale.entries[: point.n]
        self._p_units = scale.p
        self._multiplier_units = scale.objective / scale.entries
        self._z_units = np.append(self._v_units, self._multiplier_units[point.n :])
        self._per_slope_unit = scale.p / scale.objective

    def unknowns(self, multipliers: Array, limits: Limits) -> Array:
        """Mark the unknowns of (14): the variables that no bound holds, and the multipliers of the active rows.

        A constraint counts as active if it is an equality or has a nonzero multiplier.
        """
        return np.logical_or(multipliers, limits.lower == limits.upper) ^ self._is_variable

    def assemble(self, solution: Solution, p: Array) -> Array:
        """Evaluate the matrix K for the solves that follow, and return the v at which it was taken.

        That is the solution itself, except at a minimum like that of (v - p)^4. There both K and B vanish, but their
        ratio has a limit, so they are taken a little to one side.
        """
        L_vv, _ = derivatives_at(self._point, solution.v, p, solution.multipliers)
        if not (self._may_be_flat and max_norm(L_vv.diagonal()) < FLAT):
            return solution.v
        beside = solution.v + BESIDE * (solution.multipliers[: self._n] == 0)
        self._point.linearise(beside, p, solution.multipliers)
        return beside

    def parameter_jacobian(self, v: Array, p: Array, multipliers: Array) -> Array:
        """Evaluate B, the Jacobian of (L_v, g) in p, with a row for every variable and every constraint."""
        evaluate = self._form.evaluator(_parameter_jacobian)
        (entries,) = evaluate(v * self._v_units, p * self._p_units, multipliers * self._multiplier_units)
        return entries.reshape(len(p), len(multipliers)).T * self._z_units[:, None] * self._per_slope_unit

    def forward(self, solution: Solution, p: Array, unknowns: Array, columns: slice) -> tuple[Array, bool]:
        """Solve (14) for these columns of dz/dp, and say whether the active rows stay active along them.

        They do unless their gradients are dependent. Then K is singular, and dz/dp is a short least-squares solution.
        """
        v = self.assemble(solution, p)
        right_hand_side = -self.parameter_jacobian(v, p, solution.multipliers)[:, columns]
        dz_dp = self._point.back_solve(unknowns, right_hand_side)
        active = unknowns[self._n :]
        reached = (self._point.J @ dz_dp[: self._n])[active]
        return dz_dp, np.allclose(reached, right_hand_side[self._n :][active], atol=POLISHED_TOLERANCE)

    def adjoint(self, solution: Solution, p: Array, limits: Limits, gradient: Array) -> Array:
        """Return (dz/dp)' gradient, by (39) and (40). The gradient is in v, and may go on with entries for lambda."""
        v = self.assemble(solution, p)
        nu_and_pi = self._solve_adjoint(solution, limits, gradient)
        multipliers = solution.multipliers * self._multiplier_units
        (product,) = self._product(v * self._v_units, p * self._p_units, multipliers, nu_and_pi * self._z_units)
        return product * self._per_slope_unit

    def kkt_multipliers(self, solution: Solution, p: Array, limits: Limits, gradient: Array) -> KKTMultipliers:
        """Return the multipliers (42) of a function with this gradient in all of z."""
        self.assemble(solution, p)
        nu, pi = np.split(self._solve_adjoint(solution, limits, gradient), [self._n])
        L_vv, g_v = derivatives_at(self._point, solution.v, p, solution.multipliers)
        xi = gradient[self._n :] + g_v @ nu
        bounds = -(gradient[: self._n] + L_vv @ nu + g_v.T @ pi)
        return KKTMultipliers(nu, pi, xi, bounds)

    def value_gradient(self, v: Array, p: Array, multipliers: Array) -> Array:
        """Evaluate L_p. At a solution it is the gradient of the optimal value, by the envelope theorem."""
        evaluate = self._form.evaluator(_value_gradient)
        (L_p,) = evaluate(v * self._v_units, p * self._p_units, multipliers * self._multiplier_units)
        return L_p * self._per_slope_unit

    def _solve_adjoint(self, solution: Solution, limits: Limits, gradient: Array) -> Array:
        """Solve (39) with the matrix that was last assembled."""
        np.negative(gradient, out=self._seed[: len(gradient)])
        self._seed[len(gradient) :] = 0.0
        return self._point.back_solve(self.unknowns(solution.multipliers, limits), self._seed)

    @cached_property
    def _product(self) -> Buffered:
        return self._form.evaluator(_adjoint_product)


# What the system evaluates, in the formulation's own units. `lam` is laid out like `Limits`.


def _lagrangian_slope(program: SymbolicProgram) -> tuple[Any, Any]:
    """Make symbols for `lam`, and L_p. The rest is derived from L_p, which is far smaller than the KKT conditions."""
    lam = type(program.v).sym("lam", program.n + program.k)
    lagrangian = program.objective
    if program.k <= sizes.LARGEST_DENSE_MATRIX or program.rows_depend_on_p:  # For many rows, the test pays.
        lagrangian = lagrangian + ca.dot(lam[program.n :, 0], program.rows)
    return lam, ca.gradient(lagrangian, program.p)


def _value_gradient(program: SymbolicProgram) -> Signature:
    """The function (v, p, lam) -> L_p."""
    lam, L_p = program.once(_lagrangian_slope)
    return [program.v, program.p, lam], [ca.densify(L_p)]


def _parameter_jacobian(program: SymbolicProgram) -> Signature:
    """The function (v, p, lam) -> B, which is L_vp stacked on g_p."""
    lam, L_p = program.once(_lagrangian_slope)
    B = ca.vertcat(ca.jacobian(L_p, program.v).T, ca.jacobian(program.rows, program.p))
    return [program.v, program.p, lam], [ca.densify(B)]


def _adjoint_product(program: SymbolicProgram) -> Signature:
    """The function (v, p, lam, (nu, pi)) -> B' (nu, pi). It is one sweep: the derivative of L_p along (nu, pi)."""
    lam, L_p = program.once(_lagrangian_slope)
    symbol = type(program.v)
    nu = symbol.sym("nu", program.n)
    pi = symbol.sym("pi", program.k)
    product = L_p
    if program.p.numel():
        direction = [nu, ca.vertcat(symbol(program.n, 1), pi)]
        product = ca.forward([L_p], [program.v, lam], [direction])[0][0]
    return [program.v, program.p, lam, ca.vertcat(nu, pi)], [ca.densify(product)]
