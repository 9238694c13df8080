"""The test of a quadratic by its Hessian."""

from typing import Any

import casadi as ca

from sensbilevel.numerics import sizes
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.matrices import is_semidefinite
from sensbilevel.symbolic.evaluation import passing_jacobian


class QuadraticTest:
    """Tests a quadratic by its Hessian, which is a function of the `data`: p followed by the coefficients.

    Attributes:
        moves: Whether the Hessian depends on p.
    """

    def __init__(self, gradient: Any, v: Any, p: Any, data: Any) -> None:
        direction = type(v).sym("direction", v.numel())
        product = ca.jtimes(gradient, v, direction)  # It is free of the terms in p alone, which may be undefined at 0.
        self._evaluate, self._pattern = passing_jacobian(product, direction, [data, direction, v])
        self.moves = bool(p.numel() and ca.depends_on(product, p))

    def is_semidefinite(self, data: Array, margin: float) -> bool:
        """Whether no eigenvalue is below -margin, once the diagonal is scaled to one."""
        (entries,) = self._evaluate(data)
        is_large = self._pattern.shape[0] > sizes.LARGEST_DENSE_MATRIX
        matrix = self._pattern(entries) if is_large else self._pattern.dense(entries)
        return not len(entries) or is_semidefinite(matrix, margin)
