"""Read the matrices of linear and quadratic expressions.

SX and MX are treated alike. The coefficients come from numerical sweeps over the graph as it is, so a matrix product
in MX is never written out entry by entry.
"""

from typing import Any

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import QuadraticProgram
from sensbilevel.symbolic.derivatives import is_affine, rows_by_length
from sensbilevel.symbolic.evaluation import Buffered, passing_jacobian
from sensbilevel.symbolic.tape import SMOOTH, operations


def read_program(
    v: Any, objective: Any, rows: Any, limits: Limits, integer: Array | None = None
) -> QuadraticProgram | None:
    """Return the program that minimises `objective` with v and `rows` within the limits.

    The rows' constant terms move into their limits. The result is None unless the rows are affine in v, the objective
    is at most quadratic, and all their coefficients are finite. The expressions must hold no symbol but v.
    """
    size = v.numel()
    affine_parts = ca.vertcat(ca.gradient(objective, v), rows)
    if not is_affine(affine_parts, v):
        return None
    function = ca.Function("program", [v], [ca.densify(objective), rows])
    if not operations(function) <= SMOOTH:  # Steps and kinks have no second derivative either.
        return None
    matrix, offsets = _coefficients(affine_parts, v)
    program = QuadraticProgram(
        Q=matrix[:size],
        c=offsets[:size],
        A=matrix[size:],
        limits=limits.minus(np.append(np.zeros(size), offsets[size:])),
        integer=np.zeros(size, bool) if integer is None else integer,
        constant=float(_at_origin(function)[0]),
    )
    return program if program.is_finite() and np.isfinite(offsets).all() else None


def read_constant(expression: Any, v: Any) -> Array | None:
    """Return the value of a column of expressions, or None unless it is finite and the same for all v."""
    function = ca.Function("constant", [v], [ca.densify(expression)])
    if not (is_affine(expression, v) and operations(function) <= SMOOTH):
        return None
    # A term such as 0 * v depends on v in structure only.
    if ca.depends_on(expression, v) and _coefficients(expression, v)[0].nnz:
        return None
    value = _at_origin(function)
    return value if np.isfinite(value).all() else None


def _coefficients(expression: Any, v: Any) -> tuple[Any, Array]:
    """Return the sparse matrix M and the vector b of an affine expression M v + b."""
    import scipy.sparse as sp

    groups = rows_by_length(expression, v)
    if len(groups) == 1:
        matrix = _jacobian_at_origin(expression, v)
    else:
        parts = [_jacobian_at_origin(expression[rows.tolist(), 0], v) for rows in groups]
        matrix = sp.vstack(parts, "csr")[np.argsort(np.concatenate(groups))]
    matrix.eliminate_zeros()
    return matrix, _at_origin(ca.Function("offsets", [v], [ca.densify(expression)]))


def _jacobian_at_origin(expression: Any, v: Any) -> Any:
    differentiate, pattern = passing_jacobian(expression, v, [v])
    (nonzeros,) = differentiate(np.zeros(v.numel()))
    return pattern(nonzeros).tocsr()


def _at_origin(function: ca.Function) -> Array:
    """Return the first output of a function of one vector, at zero."""
    return Buffered(function)(np.zeros(function.nnz_in(0)))[0].copy()
