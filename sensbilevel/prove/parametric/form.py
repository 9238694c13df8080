"""The matrices of a bilevel problem in which the leader's integers are the parameters of an LP or a convex QP."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from sensbilevel.certify.statement import Statement
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.matrices import is_semidefinite
from sensbilevel.numerics.quadratic import QuadraticProgram
from sensbilevel.prove.parametric.rows import BilinearRows, read_rows
from sensbilevel.symbolic.quadratic import read_program


class Period(NamedTuple):
    """An independent part of the follower: its places in y, its rows, and the places in x that it depends on."""

    variables: Array
    rows: Array
    linking: Array


@dataclass(frozen=True, eq=False)
class ParametricBilevel:
    """A bilevel problem in v = (x, y), in the user's units, where x = (decisions, prices). The follower solves

        minimise over y    y'Qy / 2 + (cost + Cx)'y
        subject to         the bounds on y, and `rows`,

    whose limits, costs and matrix entries are affine in the leader's bounded integers, and hold nothing else of x.

    Attributes:
        leader: The leader's objective without its constant, the bounds on v and its integers. It has no rows, and
            need not be convex. If y has integers, the follower above is only the relaxation of the true one.
        leader_rows: The rows (G, H).
        rows: The follower's rows (g, h). Each has an upper limit, and a lower one only if it is an equality.
        cost, C, Q: The follower's objective. Q is positive semidefinite.
        decisions: The number of the user's own entries of x.
        priced_rows: x[decisions + k] is the multiplier of the row priced_rows[k], in the Lagrangian f + lam . rows.
    """

    leader: QuadraticProgram
    leader_rows: BilinearRows
    rows: BilinearRows
    cost: Array
    C: Any
    Q: Any
    decisions: int
    priced_rows: Array

    @property
    def n(self) -> int:
        """The number of entries of x, with the prices."""
        return self.decisions + len(self.priced_rows)

    @property
    def is_linear(self) -> bool:
        """Whether the follower is an LP."""
        return not self.Q.nnz

    @cached_property
    def linking(self) -> Array:
        """The places in x that the follower depends on."""
        return np.union1d(self.rows.pattern()[:, : self.n].indices, self.C.indices).astype(int)

    def follower_at(self, x: Array) -> QuadraticProgram:
        """Return the follower's program in y. Without products, all such programs share one matrix."""
        n = self.n
        A = self.rows.matrix_at(x)[:, n:] if self.rows.products.row.size else self._in_y
        limits = self.leader.bounds.at(slice(n, None)).followed_by(self.rows.limits.minus(self._in_x @ x))
        return QuadraticProgram(self.Q, self.cost + self.C @ x, A, limits, self.leader.integer[n:])

    @cached_property
    def _in_x(self) -> Any:
        return self.rows.A[:, : self.n]

    @cached_property
    def _in_y(self) -> Any:
        return self.rows.A[:, self.n :]

    @cached_property
    def period_labels(self) -> tuple[Array, Array]:
        """The period of each entry of y, and that of each row. A row that holds no y has the label -1."""
        from scipy.sparse.csgraph import connected_components

        m = len(self.cost)
        in_y = self.rows.pattern()[:, self.n :]
        graph = sp.bmat([[abs(self.Q), in_y.T], [in_y, sp.csr_matrix((self.rows.count,) * 2)]], "csr")
        count, components = connected_components(graph, directed=False)
        used = np.unique(components[:m])
        labels = np.full(count, -1)
        labels[used] = np.arange(len(used))
        return labels[components[:m]], labels[components[m:]]

    @property
    def period_count(self) -> int:
        """The number of the follower's independent parts."""
        return int(self.period_labels[0].max()) + 1

    @cached_property
    def periods(self) -> list[Period]:
        """The follower's independent parts. A row that holds no y is in none, and only limits the leader."""
        of_variable, of_row = self.period_labels
        in_x = self.rows.pattern()[:, : self.n]
        periods = []
        for label in range(self.period_count):
            variables = np.flatnonzero(of_variable == label)
            rows = np.flatnonzero(of_row == label)
            linking = np.union1d(in_x[rows].indices, self.C[variables].indices).astype(int)
            periods.append(Period(variables, rows, linking))
        return periods


_forms: WeakKeyDictionary[Statement, ParametricBilevel | None] = WeakKeyDictionary()


def as_parametric(statement: Statement) -> ParametricBilevel | None:
    """Return the problem in this form, or None if it is not of this kind. It is read only once."""
    if statement not in _forms:
        _forms[statement] = _read(statement)
    return _forms[statement]


def _read(statement: Statement) -> ParametricBilevel | None:
    n = statement.n
    size = n + statement.m
    if statement.is_qvi or not statement.integer[:n].any():
        return None
    v = statement.point
    bounds = statement.limits.at(slice(size)).with_infinities()
    leader = read_program(v, statement.F, type(v)(0, 1), bounds, statement.integer)
    if leader is None:
        return None
    zeros = np.zeros(size + statement.m)
    slope = read_program(v, type(v)(0), statement.slopes[1], Limits(zeros, zeros))
    if slope is None:
        return None
    rows = read_rows(v, statement.rows, statement.limits.at(slice(size, None)), statement.decisions)
    if rows is None or statement.convexity.rough:
        return None

    places = np.arange(rows.count)
    form = ParametricBilevel(
        leader=leader,
        leader_rows=rows.at(places[: statement.leader_row_count]),
        rows=rows.at(places[statement.leader_row_count :]),
        cost=-slope.row_limits.lower,
        C=slope.A[:, :n],
        Q=slope.A[:, n:],
        decisions=statement.decisions,
        priced_rows=statement.priced_rows,
    )
    is_bounded_integer = statement.integer & np.isfinite(bounds.upper - bounds.lower)
    if not (is_bounded_integer[form.linking].all() and is_bounded_integer[rows.products.factor].all()):
        return None
    if (form.period_labels[1][form.priced_rows] < 0).any():  # Such a price is tied to no reply.
        return None
    return form if form.is_linear or is_semidefinite(form.Q) else None
