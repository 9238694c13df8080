"""Whether a program's structure proves it convex."""

from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.matrices import SMALL, is_semidefinite
from sensbilevel.numerics.tolerances import CANCELLED
from sensbilevel.symbolic.curvature import shapes
from sensbilevel.symbolic.derivatives import is_affine
from sensbilevel.symbolic.evaluation import Buffered, Pattern, passing_jacobian
from sensbilevel.symbolic.sums import is_convex
from sensbilevel.symbolic.tape import SMOOTH, Tape, operations_on

ROUNDED_DATA = 1e-5  # the negative curvature that a singular matrix gets from being printed with seven digits


class Convexity:
    """Tests min objective(v, p) over a box, with inequalities <= 0 and equalities = 0, for convexity in v.

    Equalities must be affine. A quadratic needs a positive semidefinite Hessian, and all else must be convex by the
    composition rules, which read SX alone.

    Attributes:
        operations, rough: the operations in the program, and those on v that are not smooth.
        linear: whether the objective and the rows are affine in v.
    """

    def __init__(self, v: Any, p: Any, objective: Any, inequalities: Any, equalities: Any, box: tuple[Array, Array]):
        self._v, self._p, self._box = v, p, box
        self._hessians: list[tuple[Buffered, Pattern]] = []
        self._margin = 0.0  # by which the constant Hessians may fall short of semidefinite
        self._guesses: dict[bytes, bool] = {}
        parts = ca.vertcat(objective, inequalities, equalities)
        self.operations = operations_on(parts, v, p)
        self.rough = self.operations - SMOOTH
        # A step has no second derivative to give it away.
        curved = (
            list(range(parts.numel())) if self.rough else np.flatnonzero(ca.which_depends(parts, v, 2, True)).tolist()
        )
        self.linear, self._possible, scalar = not curved, True, isinstance(v, ca.SX)
        if not self.rough:
            self._possible = all(i <= inequalities.numel() for i in curved)
            curved = [i for i in curved if self._possible and not ((i == 0 or not scalar) and self._admit(parts[i]))]
        self._possible &= scalar or not curved
        self._tape = Tape(parts[curved], v, p) if curved and self._possible else None
        self._one_sided = [i <= inequalities.numel() for i in curved]

    def at(self, p: Array) -> bool:
        """Whether the program is provably convex at this parameter."""
        return self._quadratics_convex(p, CANCELLED / 10) and self._composed(p)

    def _quadratics_convex(self, p: Array, margin: float) -> bool:
        possible = self._possible and self._margin <= margin
        return possible and all(self._semidefinite(*hessian, p, margin) for hessian in self._hessians)

    def likely(self, p: Array) -> bool:
        """`at`, but up to rounded data, and the rules are applied once for each pattern of signs in the data. It may
        pick a strategy only."""
        if not self._quadratics_convex(p, ROUNDED_DATA):
            return False
        if self._tape is None:
            return True
        signs = np.sign(self._tape.numbers(p)).tobytes()
        if signs not in self._guesses:
            self._guesses[signs] = self._composed(p)
        return self._guesses[signs]

    def _composed(self, p: Array) -> bool:
        found = shapes(self._tape, p, *self._box) if self._tape else []
        return all(is_convex(shape) if signed else shape.affine for shape, signed in zip(found, self._one_sided))

    def _admit(self, expression: Any) -> bool:
        """Take on a quadratic, which differentiation tests faster than the rules do. False for anything else."""
        v, p = self._v, self._p
        if not is_affine(gradient := ca.gradient(expression, v), v):
            return False
        direction = type(v).sym("direction", v.numel())
        change = ca.jtimes(gradient, v, direction)  # free of the terms in p alone, which may be undefined at 0
        hessian = passing_jacobian(change, direction, [p, direction, v])
        if p.numel() and ca.depends_on(change, p):
            self._hessians.append(hessian)
        elif not self._semidefinite(*hessian, origin := np.zeros(p.numel()), CANCELLED / 10):
            self._margin = ROUNDED_DATA
            self._possible &= self._semidefinite(*hessian, origin, ROUNDED_DATA)
        return True

    @staticmethod
    def _semidefinite(evaluate: Buffered, pattern: Pattern, p: Array, margin: float) -> bool:
        (entries,) = evaluate(p)
        return is_semidefinite(pattern(entries) if pattern.shape[0] > SMALL else pattern.dense(entries), margin)
