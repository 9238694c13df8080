"""The model of a linear or quadratic problem: its complementary pairs, and an inequality from strong duality.

The pairs' products add up to the follower's duality gap, which is zero. That is a convex quadratic in y, a linear part,
and a product z_i t_i(x) for each variable or multiplier z_i. Bounding those products from below gives a convex row. It
extends the inequality of Kleinert, Labbé, Plein and Schmidt (2021) to quadratic followers and to costs in x.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from sensbilevel.follower.quadratic import Complementarity
from sensbilevel.follower.workspace import Workspace
from sensbilevel.improve.exact import scip_model
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.matrices import is_semidefinite
from sensbilevel.numerics.tolerances import CANCELLED, FEASIBLE, ROUNDING
from sensbilevel.runtime import clock
from sensbilevel.solvers.highs import LinearProgram
from sensbilevel.solvers.scip import ScaledModel
from sensbilevel.solvers.solution import Limits
from sensbilevel.solvers.spatial.model import HEAVIEST, LARGE

MOST_LPS = 400  # for the factors' bounds


class PairModel(ScaledModel):
    """The follower's KKT conditions are exact here, so no cut is needed."""

    def __init__(self, space: Workspace, program: Complementarity, unit: float) -> None:
        self._space, F = space, space.scaled.units.F
        size = F * max(max_norm(program.c), max_norm(program.Q.data)) or unit
        unit = max(min(unit, size), size / HEAVIEST)
        squares, shifts, c = _as_squares(program.Q * (F / unit), program.c * (F / unit))
        scip, self._v = scip_model(replace(program, Q=sp.csr_matrix(program.Q.shape), c=c, constant=0.0))
        super().__init__(scip, unit, program.constant * F - unit * float(shifts @ shifts))
        _add_squares(scip, self._v, squares, shifts, 1.0)
        scip.setParam("constraints/nonlinear/assumeconvex", True)
        _add_duality(scip, self._v, program, space)

    def point(self, solution: Any) -> Array:
        scaled = self._space.scaled
        values = [self.scip.getSolVal(solution, one) for one in self._v[: scaled.n + scaled.m]]
        return np.concatenate(scaled.point_of(np.array(values)))


def _as_squares(Q: Any, c: Array) -> tuple[Any, Array, Array]:
    """R, s and d with v'Qv / 2 + c'v = |Rv + s|^2 - |s|^2 + d'v. SCIP bounds squares one by one far better than their
    sum, and a completed square keeps its LPs bounded where the variables are not."""
    from scipy.sparse.csgraph import connected_components

    used = np.flatnonzero(Q.diagonal() > 0)
    labels, rows = connected_components(Q[used][:, used], directed=False)[1], [sp.csr_matrix((0, len(c)))]
    for label in range(labels.max(initial=-1) + 1):
        own = used[labels == label]
        values, vectors = np.linalg.eigh(Q[own][:, own].toarray() / 2)
        kept = values > CANCELLED * values.max()
        roots = (vectors * (np.abs(vectors) > ROUNDING))[:, kept] * np.sqrt(values[kept])
        rows.append(sp.csr_matrix(roots.T) @ sp.identity(len(c), format="csr")[own])
    R = sp.vstack(rows, "csr")
    shifts = R @ c / (2 * (R.multiply(R) @ np.ones(len(c))))  # the rows are orthogonal
    shifts *= shifts**2 < HEAVIEST
    d = c - 2 * R.T @ shifts
    return R, shifts, d * (np.abs(d) > CANCELLED * max_norm(c))


def _add_squares(scip: Any, v: list[Any], R: Any, shifts: Array, cost: float) -> list[Any]:
    """A variable with this cost above each square of Rv + shifts."""
    levels = []
    for row, shift in zip(R, shifts.tolist()):
        root, level = scip.addVar(lb=None), scip.addVar(obj=cost)
        scip.addCons(_linear(row, v) + shift == root)
        scip.addCons(root * root <= level)
        levels.append(level)
    return levels


def _linear(row: Any, v: list[Any]) -> Any:
    from pyscipopt import quicksum

    return quicksum(weight * v[j] for j, weight in zip(row.indices.tolist(), row.data.tolist()))


def _duality_gap(program: Complementarity, n: int, count: int) -> tuple[Any, Array, float]:
    """M, c and d, for which v'Mv + c'v + d is zero at every complementary point."""
    size, (lower, upper) = len(program.c), program.limits
    entries = sp.vstack([sp.identity(size), program.A], "csr")
    # A free z has a row that holds with equality, and a fixed z a free row: their products are zero too.
    places = n + np.arange(count), size + np.arange(count)
    unpaired = (lower[places[0]] == upper[places[0]]) | (lower[places[1]] == upper[places[1]])
    first, second = (np.append(side, own[unpaired]) for side, own in zip(program.pairs, places))
    at_upper = np.hstack([program.upper, np.zeros((2, unpaired.sum()), bool)])
    signs = np.where(at_upper[0] == at_upper[1], 1.0, -1.0)
    a, b = (np.where(side, upper[own], lower[own]) for side, own in zip(at_upper, (first, second)))
    a, b = (np.where(np.isfinite(end), end, 0.0) for end in (a, b))
    left, right = sp.diags(signs) @ entries[first], entries[second]
    M = left.T @ right
    M = (M + M.T).tocsr() / 2
    M = M.multiply(abs(M) > CANCELLED * max_norm(M.data)).tocsr()
    M.eliminate_zeros()
    return M, -(left.T @ b + right.T @ (signs * a)), float(signs @ (a * b))


def _add_duality(scip: Any, v: list[Any], program: Complementarity, space: Workspace) -> None:
    from pyscipopt import quicksum

    n, m, count = space.scaled.n, space.scaled.m, space.pieces.pairs
    M, c, d = _duality_gap(program, n, count)
    curvature, factors = M[n : n + m][:, n : n + m], 2 * M[n:][:, :n]
    if M.nnz != curvature.nnz + 2 * factors.nnz or (curvature.nnz and not is_semidefinite(curvature)):
        return
    ranges = _Factors(space, program)
    terms = [float(weight) * one for weight, one in zip(c, v) if abs(weight) > CANCELLED * max_norm(c)]
    rows = []
    for index in np.flatnonzero(np.diff(factors.indptr)).tolist():
        factor, z = factors[index], v[n + index]
        t = _linear(factor, v)
        low, high = (float(side[n + index]) for side in program.limits)
        least, most = ranges.of(factor.toarray().ravel(), index, high < np.inf)
        planes = [
            end * t + slope * (z - end) for end, slope in ((low, least), (high, most)) if abs(end) + abs(slope) < LARGE
        ]
        if not planes:
            return
        rows.append(planes)
    for planes in rows:
        terms.append(planes[0] if len(planes) == 1 else scip.addVar(lb=None))
        for plane in planes * (len(planes) > 1):
            scip.addCons(plane <= terms[-1])
    terms += _add_squares(scip, v[n:], *_as_squares(2 * curvature, np.zeros(m))[:2], 0.0)
    scip.addCons(quicksum(terms) <= FEASIBLE * (1 + abs(d)) - d)


class _Factors:
    """The range of a linear function of x over both levels' rows."""

    def __init__(self, space: Workspace, program: Complementarity) -> None:
        n, m, size = space.scaled.n, space.scaled.m, len(program.c)
        self._n, self._m, self._budget = n, m, MOST_LPS
        self._limits = program.limits.at(np.r_[: n + m, size + m : len(program.limits.lower)])
        self._lp = LinearProgram(program.A[m:][:, : n + m].tocsr())

    def of(self, factor: Array, index: int, both: bool) -> tuple[float, float]:
        n, (lower, upper) = self._n, (side.copy() for side in self._limits)
        ends = np.where(factor != 0, factor * np.array([lower[:n], upper[:n]]), 0.0)
        found = [float(ends.min(axis=0).sum()), float(ends.max(axis=0).sum())]
        if index >= self._m:  # a multiplier counts only where its row holds with equality
            upper[n + index] = lower[n + index]
        if self._budget > 0 and (index >= self._m or not np.isfinite(found).all()):
            for side, sign in enumerate((1, -1)[: 1 + both]):
                clock.check()
                self._budget -= 1
                solution = self._lp.solve(np.append(sign * factor, np.zeros(self._m)), Limits(lower, upper))
                if solution.optimal:
                    found[side] = sign * (solution.value - FEASIBLE * (1 + abs(solution.value)))
        return found[0], found[1]
