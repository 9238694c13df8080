"""An objective without its constant, and the size that tolerances on it are relative to."""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.symbolic.coefficients import NO_VALUES, compiled, with_values
from sensbilevel.symbolic.constants import constant_part, is_zero, split_constant
from sensbilevel.symbolic.evaluation import Buffered, buffered


class SymbolicObjective:
    """One level's objective, as it is minimised, split into `expression` and a constant. Both may hold coefficients.

    The level chooses v and takes p as given.
    """

    def __init__(self, written: Any, v: Any, p: Any, coefficients: Any) -> None:
        self.expression, self._constant = split_constant(written, ca.vertcat(p, v), coefficients)
        self.has_constant = not is_zero(self._constant)
        self._v = v
        self._p = p
        self._coefficients = coefficients

    def constant_at(self, coefficients: Array) -> float:
        """The constant for these values of the coefficients."""
        if isinstance(self._constant, float):
            return self._constant
        return float(self._evaluate_constant(coefficients)[0][0])

    @cached_property
    def _evaluate_constant(self) -> Buffered:
        return buffered([self._coefficients], [ca.densify(self._constant)])

    def unchangeable(self, fixed: Array) -> ca.Function:
        """The function from p to the terms that the level cannot change, if `fixed` is as for `Objective`."""
        is_free = np.isnan(fixed)
        if is_free.all():
            return self._free_of_v
        held = ca.sparsify(ca.DM(1.0 * is_free)) * self._v + ca.DM(np.nan_to_num(fixed))
        return self._constant_part(ca.substitute(self.expression, self._v, held))

    @cached_property
    def _free_of_v(self) -> ca.Function:
        return self._constant_part(self.expression)

    def _constant_part(self, expression: Any) -> ca.Function:
        part = constant_part(expression, self._v, ca.vertcat(self._p, self._coefficients))
        return compiled("unchangeable", [self._p], [part], self._coefficients)


class Objective:
    """One level's objective in one problem.

    The judge, the methods and the proofs all work without its `constant`, so a fixed cost costs them no digits. Every
    value of F or f inside the solver lacks it, and `for_user` turns such a value into what a result reports.
    """

    def __init__(self, symbolic: SymbolicObjective, sign: float, fixed: Array, coefficients: Array = NO_VALUES) -> None:
        """`sign` is -1 if the user maximises. `fixed` holds the value of each of the level's variables whose bounds
        are equal, and NaN for the others."""
        self.constant = symbolic.constant_at(coefficients)
        self._symbolic = symbolic
        self._sign = sign
        self._fixed = fixed
        self._coefficients = coefficients

    def for_user(self, value: float) -> float:
        """The value with the constant, and in the user's sense."""
        return self._sign * (value + self.constant) + 0.0

    def size(self, value: float, p: Array) -> float:
        """The magnitude of this value that a relative tolerance may use.

        It is the least of three: as the user wrote it, without `constant`, and without every term that the level
        cannot change. The last covers fixed variables, constants inside brackets, and the follower's terms in x alone.
        """
        unchangeable = float(self._unchangeable(p)[0][0])
        return float(np.nanmin(np.abs([value + self.constant, value, value - unchangeable, np.inf])))

    @cached_property
    def _unchangeable(self) -> Buffered:
        return with_values(self._symbolic.unchangeable(self._fixed), self._coefficients)
