"""Bounds on a row that is concave over a convex set, convex over a polytope, or quadratic over an ellipsoid."""

from functools import cached_property

import casadi as ca
import numpy as np
import scipy.sparse as sp

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.robust.rows.row import Peak, Row
from sensbilevel.robust.sets import Region
from sensbilevel.robust.sets.extremes import Extremes
from sensbilevel.robust.sets.forms import QuadraticRow
from sensbilevel.symbolic.convexity import Convexity, SymbolicConvexity
from sensbilevel.symbolic.evaluation import Buffered, Pattern, buffered
from sensbilevel.symbolic.tape import named, operations_on

# These have a value for every argument. A power and a quotient are missing, since that depends on their operands.
_TOTAL = named(
    """INPUT OUTPUT CONST ASSIGN ADD SUB NEG TWICE MUL SQ HYPOT EXP EXPM1 LOGSUMEXP COSH FABS FMAX FMIN MMAX MMIN
    MTIMES DOT BILIN NORM1 NORM2 NORMF NORMINF TRANSPOSE RESHAPE PROJECT SPARSITY_CAST VERTCAT HORZCAT DIAGCAT
    VERTSPLIT HORZSPLIT DIAGSPLIT HORZREPMAT HORZREPSUM GETNONZEROS SETNONZEROS ADDNONZEROS"""
)


class Curvature:
    """What the composition rules show of one row. They speak only of the cases at which it is defined."""

    def __init__(self, row: Row) -> None:
        self._row = row
        self._description = row.description

    @cached_property
    def is_defined_everywhere(self) -> bool:
        """Whether the row's operations alone show that it has a value in every case, if it has one in any."""
        description = self._description
        return (
            self._row.is_affine or operations_on(self._row.expression, description.case, description.design) <= _TOTAL
        )

    def is_concave(self, region: Region, design: Array) -> bool:
        """Whether the row is concave and the set, apart from its integers, is convex."""
        return Convexity(self._maximisation, region.box).at(design)

    def is_convex(self, region: Region, design: Array) -> bool:
        """Whether the row is convex over the box, so that it is largest at a vertex."""
        return Convexity(self._row_alone, region.box).at(design)

    def maximiser_over_ellipsoid(self, region: Region, design: Array) -> Array | None:
        """Return where a quadratic row is largest on an ellipsoid that contains the set. It need not be a member."""
        if not region.ellipsoids or self._quadratic is None:
            return None
        return self._quadratic.maximiser(design, region.ellipsoids[0], region.anchor)

    @cached_property
    def _quadratic(self) -> QuadraticRow | None:
        return QuadraticRow.of(self._row.expression, self._description.case, self._description.design)

    @cached_property
    def _maximisation(self) -> SymbolicConvexity:
        description = self._description
        program = description.case, description.design, -self._row.expression, description.rows
        return SymbolicConvexity(*program, description.inequality_count, type(description.case)(0, 1))

    @cached_property
    def _row_alone(self) -> SymbolicConvexity:
        description = self._description
        nothing = type(description.case)(0, 1)
        return SymbolicConvexity(description.case, description.design, self._row.expression, nothing, 0, nothing)

    @cached_property
    def _linearisation(self) -> tuple[Buffered, Pattern]:
        """The values and the slopes of the row, and of the set's curved rows."""
        description = self._description
        curved = description.rows[np.flatnonzero(~description.is_affine).tolist(), 0]
        column = ca.densify(ca.vertcat(self._row.expression, curved))
        jacobian = ca.jacobian(column, description.case)
        return buffered([description.design, description.case], [column, jacobian]), Pattern(jacobian)

    def tangent_bound(self, region: Region, design: Array, peak: Peak) -> float:
        """Bound a concave row by its tangent at the peak, over the polyhedron of the set's own tangents there.

        This rests on no engine's verdict about the peak. At a smooth maximum it equals the peak's value.
        """
        evaluate, pattern = self._linearisation
        values, nonzeros = evaluate(design, peak.point)
        if not np.isfinite(values.sum() + nonzeros.sum()):
            return np.inf
        slopes = pattern.dense(nonzeros)
        size = len(peak.point)
        polyhedron = region.relaxation
        tangents = sp.hstack([slopes[1:], sp.csr_matrix((len(slopes) - 1, polyhedron.size - size))])
        sides = Limits(np.full(len(slopes) - 1, -np.inf), slopes[1:] @ peak.point - values[1:])
        polyhedron = polyhedron.within(region.box.followed_by(polyhedron.limits.at(slice(size, None))))
        extreme = Extremes(polyhedron.with_rows(tangents, sides), region.box).furthest(slopes[0])
        if extreme.status != "optimal":
            return np.inf
        return peak.value + max(float(slopes[0] @ (extreme.point - peak.point)), 0.0) + extreme.gap
