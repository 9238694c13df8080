"""Whether the follower's structure proves it convex."""

from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from sensbilevel.numerics.arrays import Array
from sensbilevel.solvers.program import DENSE_VARIABLES, is_affine
from sensbilevel.symbolic.blocks import additive_terms
from sensbilevel.symbolic.curvature import shapes
from sensbilevel.symbolic.evaluation import Buffered, Pattern, passing_jacobian

Box = tuple[Array, Array]

# Operations whose second derivative is zero almost everywhere although they are not affine, or that hide others.
KINKED = {
    getattr(ca, f"OP_{name}")
    for name in [
        "FABS",
        "FMIN",
        "FMAX",
        "MMIN",
        "MMAX",
        "NORM1",
        "NORMINF",
        "SIGN",
        "COPYSIGN",
        "FLOOR",
        "CEIL",
        "FMOD",
        "LT",
        "LE",
        "EQ",
        "NE",
        "CALL",
    ]
} | {ca.OP_IF_ELSE_ZERO, ca.OP_REMAINDER}


def is_positive(matrix: Any, margin: float) -> bool:
    """Whether a symmetric matrix, dense or sparse, has only eigenvalues above `margin`."""
    if not sp.issparse(matrix):
        return bool(np.isfinite(matrix).all() and np.linalg.eigvalsh(matrix)[0] > margin)
    diagonal = matrix.diagonal()
    if (2 * diagonal - np.asarray(abs(matrix).sum(axis=0)).ravel() > margin).all():  # Gershgorin
        return True
    try:  # without pivoting, LU of a symmetric matrix is LDL'
        shifted = sp.csc_matrix(matrix - margin * sp.identity(len(diagonal)))
        factor = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool(np.array_equal(factor.perm_r, factor.perm_c) and (factor.U.diagonal() > 0).all())


def _is_smooth(expression: Any, v: Any, p: Any) -> bool:
    if isinstance(expression, ca.SX):
        return bool(expression.is_smooth())
    function = ca.Function("smooth", [v, p], [expression])
    return not any(function.instruction_id(k) in KINKED for k in range(function.n_instructions()))


class Convexity:
    """Tests min objective(v, p) subject to inequalities <= 0 and equalities = 0 for convexity in v.

    Equalities must be affine. The quadratic part of the objective and of each inequality needs a positive
    semidefinite Hessian, which may depend on p; every other term must be convex by the composition rules.
    """

    def __init__(self, v: Any, p: Any, objective: Any, inequalities: Any, equalities: Any, boxes: tuple[Box, Box]):
        self._v, self._p, self._boxes = v, p, boxes
        self._varying: list[tuple[Buffered, Pattern]] = []
        self._needs_box = False  # whether the proof used the bounds on p
        rows, count = ca.vertcat(inequalities, equalities), inequalities.numel()
        if rows.numel() and not _is_smooth(rows, v, p):  # a step has no derivative to give it away
            curved = list(range(rows.numel()))
        else:
            curved = np.flatnonzero(ca.which_depends(rows, v, 2, True)).tolist() if rows.numel() else []
        if curved and isinstance(v, ca.SX):  # one pass settles most rows, however many there are
            self._needs_box = True
            found = zip(curved, shapes(rows[curved], v, p, *boxes))
            curved = [i for i, shape in found if not (shape.convex if i < count else shape.affine)]
        self._possible = all(i < count and self._admit(rows[i]) for i in curved) and self._admit(objective)

    def at(self, p: Array) -> bool:
        """Whether the program is provably convex at this parameter."""
        if self._needs_box and not ((self._boxes[1][0] <= p) & (p <= self._boxes[1][1])).all():
            return False
        return self._possible and all(self._semidefinite(*hessian, p) for hessian in self._varying)

    def _admit(self, expression: Any) -> bool:
        v, p = self._v, self._p
        gradient = ca.gradient(expression, v)
        if not ca.depends_on(gradient, v):  # affine, unless it has steps
            return _is_smooth(expression, v, p) or self._admit_terms(expression)
        if is_affine(gradient, v) and _is_smooth(ca.vertcat(expression, gradient), v, p):
            return self._admit_quadratic(gradient)
        return self._admit_terms(expression)

    def _admit_terms(self, expression: Any) -> bool:
        if not isinstance(expression, ca.SX):
            return False
        self._needs_box = True
        terms = additive_terms(expression, self._v)
        found = shapes(terms, self._v, self._p, *self._boxes)
        if all(shape.convex for shape in found):
            return True
        if not all(shape.convex or shape.degree <= 2 for shape in found):
            return False
        quadratic = [i for i, shape in enumerate(found) if shape.degree <= 2]
        return self._admit_quadratic(ca.gradient(ca.sum1(terms[quadratic]), self._v))

    def _admit_quadratic(self, gradient: Any) -> bool:
        direction = type(self._v).sym("direction", self._v.numel())
        change = ca.jtimes(gradient, self._v, direction)  # free of the terms in p alone, which may be undefined at 0
        evaluated = passing_jacobian(change, direction, [self._p, direction, self._v])
        if self._p.numel() and ca.depends_on(change, self._p):
            self._varying.append(evaluated)
            return True
        return self._semidefinite(*evaluated, np.zeros(self._p.numel()))

    @staticmethod
    def _semidefinite(evaluate: Buffered, pattern: Pattern, p: Array) -> bool:
        (entries,) = evaluate(p)
        # With a unit diagonal, a stiff variable cannot hide the negative curvature of a weak one.
        diagonal = np.zeros(pattern.shape[0])
        diagonal[pattern.rows[pattern.rows == pattern.columns]] = entries[pattern.rows == pattern.columns]
        weights = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1e-300))
        entries = entries * weights[pattern.rows] * weights[pattern.columns]
        if not np.abs(entries).max(initial=0) < 2:
            return False
        if pattern.shape[0] > DENSE_VARIABLES:
            return is_positive(pattern(entries), -1e-12)
        matrix = np.zeros(pattern.shape)
        matrix[pattern.rows, pattern.columns] = entries
        return is_positive(matrix, -1e-12)
