"""Whether the structure of a program proves it convex in its variables v.

    minimise objective(v, p) over a box,   subject to   inequalities(v, p) <= 0   and   equalities(v, p) = 0

The equalities must be affine. A quadratic needs a positive semidefinite Hessian, and all else must be convex by the
composition rules of `curvature.py`, which read SX alone. `SymbolicConvexity` sorts the expressions into these kinds
once. `Convexity` gives the verdict from the numbers: the box, the coefficients and p.
"""

from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.numerics import sizes
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.matrices import is_semidefinite
from sensbilevel.numerics.tolerances import CANCELLED
from sensbilevel.symbolic.coefficients import NO_VALUES
from sensbilevel.symbolic.curvature import shapes
from sensbilevel.symbolic.derivatives import is_affine
from sensbilevel.symbolic.evaluation import Buffered, Pattern, passing_jacobian
from sensbilevel.symbolic.sums import is_convex
from sensbilevel.symbolic.tape import SMOOTH, Tape, operations_on

ROUNDOFF = CANCELLED / 10  # A proof allows a Hessian this much negative curvature, relative to its size.
ROUNDED_DATA = 1e-5  # A singular matrix gets this much negative curvature from being printed with seven digits.


class _Hessian(NamedTuple):
    """The Hessian of a quadratic, as a function of p followed by the coefficients."""

    evaluate: Buffered
    pattern: Pattern

    def is_semidefinite(self, data: Array, margin: float) -> bool:
        (entries,) = self.evaluate(data)
        is_large = self.pattern.shape[0] > sizes.LARGEST_DENSE_MATRIX
        matrix = self.pattern(entries) if is_large else self.pattern.dense(entries)
        return is_semidefinite(matrix, margin)


class SymbolicConvexity:
    """What the expressions alone say of a program's convexity. Its first `inequality_count` rows are inequalities.

    Attributes:
        operations: The operations in the program.
        rough: Those that act on v and are not smooth.
        linear: Whether the objective and the rows are affine in v.
        may_be_convex: False if no numbers can make the tests pass.
        fixed_hessians, moving_hessians: Those of the quadratics, by whether they depend on p.
        for_rules: The places, counted from the objective, of the expressions that are left to the composition rules.
    """

    def __init__(self, v: Any, p: Any, objective: Any, rows: Any, inequality_count: int, coefficients: Any) -> None:
        self._v = v
        self._p = p
        self._data = ca.vertcat(p, coefficients)
        self._parts = ca.vertcat(objective, rows)
        self.p_size = p.numel()
        self.inequality_count = inequality_count
        self.fixed_hessians: list[_Hessian] = []
        self.moving_hessians: list[_Hessian] = []
        self.operations = operations_on(self._parts, v, self._data)
        self.rough = self.operations - SMOOTH

        if self.rough:  # A step has no second derivative to give it away, so every expression counts as curved.
            curved = list(range(self._parts.numel()))
        else:
            curved = np.flatnonzero(ca.which_depends(self._parts, v, 2, True)).tolist()
        self.linear = not curved

        has_rules = isinstance(v, ca.SX)
        has_curved_equality = not self.rough and any(place > inequality_count for place in curved)
        self.for_rules = []
        for place in curved:
            # Differentiation tests a quadratic objective faster than the rules do, and it is the only test for MX.
            is_worth_trying = not (self.rough or has_curved_equality) and (place == 0 or not has_rules)
            if not (is_worth_trying and self._take_as_quadratic(self._parts[place])):
                self.for_rules.append(place)
        self.may_be_convex = not has_curved_equality and (has_rules or not self.for_rules)

    @cached_property
    def tape(self) -> Tape:
        """The expressions `for_rules`, with p followed by the coefficients as their parameter."""
        return Tape(self._parts[self.for_rules], self._v, self._data)

    def _take_as_quadratic(self, expression: Any) -> bool:
        """Keep the expression's Hessian if it is a quadratic, and say whether it is."""
        v = self._v
        gradient = ca.gradient(expression, v)
        if not is_affine(gradient, v):
            return False
        direction = type(v).sym("direction", v.numel())
        product = ca.jtimes(gradient, v, direction)  # It is free of the terms in p alone, which may be undefined at 0.
        hessian = _Hessian(*passing_jacobian(product, direction, [self._data, direction, v]))
        if self.p_size and ca.depends_on(product, self._p):
            self.moving_hessians.append(hessian)
        else:
            self.fixed_hessians.append(hessian)
        return True


class Convexity:
    """Tests a program for convexity over one box, and at one problem's values of the coefficients.

    Attributes:
        operations, rough, linear: As for `SymbolicConvexity`.
        quadratic: Whether every expression that is not affine in v was found to be a quadratic.
    """

    def __init__(self, symbolic: SymbolicConvexity, box: tuple[Array, Array], coefficients: Array = NO_VALUES) -> None:
        self.operations = symbolic.operations
        self.rough = symbolic.rough
        self.linear = symbolic.linear
        self.quadratic = symbolic.may_be_convex and not symbolic.for_rules and not symbolic.rough
        self._symbolic = symbolic
        self._box = box
        self._coefficients = coefficients
        self._least_margin = self._margin_of_fixed_hessians()
        self._guesses: dict[bytes, bool] = {}

    def at(self, p: Array) -> bool:
        """Whether the program is provably convex at this parameter."""
        data = self._data(p)
        return self._quadratics_are_convex(data, ROUNDOFF) and self._rules_hold(data)

    def likely(self, p: Array) -> bool:
        """Whether the program seems convex at this parameter. This may pick a strategy, but never give a verdict.

        It is `at`, except that it forgives rounded data, and applies the rules once for each pattern of signs.
        """
        data = self._data(p)
        if not self._quadratics_are_convex(data, ROUNDED_DATA):
            return False
        if not self._symbolic.for_rules:
            return True
        signs = np.sign(self._symbolic.tape.numbers(data)).tobytes()
        if signs not in self._guesses:
            self._guesses[signs] = self._rules_hold(data)
        return self._guesses[signs]

    def _data(self, p: Array) -> Array:
        return np.concatenate([p, self._coefficients]) if self._coefficients.size else p

    def _margin_of_fixed_hessians(self) -> float:
        """The margin that the Hessians without p need to pass as semidefinite. It is infinite if none will do."""
        if not self._symbolic.may_be_convex:
            return np.inf
        data = self._data(np.zeros(self._symbolic.p_size))
        for margin in (ROUNDOFF, ROUNDED_DATA):
            if all(hessian.is_semidefinite(data, margin) for hessian in self._symbolic.fixed_hessians):
                return margin
        return np.inf

    def _quadratics_are_convex(self, data: Array, margin: float) -> bool:
        if self._least_margin > margin:
            return False
        return all(hessian.is_semidefinite(data, margin) for hessian in self._symbolic.moving_hessians)

    def _rules_hold(self, data: Array) -> bool:
        symbolic = self._symbolic
        if not symbolic.for_rules:
            return True
        for place, shape in zip(symbolic.for_rules, shapes(symbolic.tape, data, *self._box)):
            is_equality = place > symbolic.inequality_count
            if not (shape.affine if is_equality else is_convex(shape)):
                return False
        return True
