"""The warm path for large programs: Newton steps on the KKT conditions with a primal-dual active set."""

import math
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.matrices import SparseLU
from sensbilevel.runtime import clock
from sensbilevel.solvers.solution import Limits, Solution
from sensbilevel.symbolic.derivatives import Derivatives
from sensbilevel.symbolic.evaluation import Pattern, buffered, fills_in

SHIFT = 1e-14  # keeps the KKT matrix regular where rows are dependent


class SparseNewton:
    """Finds a KKT point near the start. One factorisation serves the step, the adjoint and later solves."""

    def __init__(self, v: Any, p: Any, objective: Any, rows: Any) -> None:
        self.n, self.symbolic = v.numel(), Derivatives(v, p, objective, rows)
        lam, dual, H, J = self.symbolic.lam, self.symbolic.dual, self.symbolic.H, self.symbolic.J
        self.heavy = H.nnz() > 10 * self.n and fills_in(H, dual)
        self._values = buffered([v, p, lam], [ca.densify(part) for part in (objective, rows, dual)])
        self._derivatives = buffered([v, p, lam], [H, J])
        self._patterns = Pattern(H), Pattern(J)
        self._nonzeros: list[Array] = []
        self._factored: tuple[Array, Any, Any] | None = None
        self.factorisations = 0

    def solve(self, start: Array, p: Array, limits: Limits, lam: Array | None, budget: int) -> Solution:
        n, (lower, upper) = self.n, limits
        v = np.clip(start, lower[:n], upper[:n])
        lam = np.zeros(len(lower)) if lam is None else lam.copy()
        fixed, side = lower == upper, np.sign(lam)
        seen: dict[bytes, float] = {}
        for iteration in range(budget):
            clock.check()
            value, rows, dual = self._values(v, p, lam[n:])
            if not np.isfinite(value[0] + rows.sum() + dual.sum()):
                break
            values = np.concatenate([v, rows])
            held = fixed | (side != 0)
            lam[:n] = np.where(held[:n], -dual, 0.0)
            if iteration:  # the first step keeps the active set it was given
                side = np.where(side * lam < -1e-12, 0.0, side)
            side[~held & (values > upper + 1e-12)] = 1
            side[~held & (values < lower - 1e-12)] = -1
            side[~np.isfinite(np.where(side > 0, upper, lower))] = 0
            held = fixed | (side != 0)
            gaps = np.where(held, np.where(side > 0, upper, lower) - values, 0.0)
            error = max(np.abs(gaps).max(), np.abs(dual[~held[:n]]).max(initial=0), np.abs(lam[~held]).max(initial=0))
            if iteration and error <= 1e-10 * max(1.0, 1e-3 * np.abs(lam).max()):
                violation = float(np.maximum(lower - values, values - upper).max(initial=0))
                return Solution(np.clip(v, lower[:n], upper[:n]), float(value[0]), lam, violation, "optimal")
            key = side.tobytes()
            if error > 0.9 * seen.get(key, math.inf):  # a cycle, or no progress on this active set
                break
            seen[key] = error

            H, J = self.linearise(v, p, lam)
            dropped = np.where(held[n:], 0.0, lam[n:])
            right = np.concatenate([-dual - H @ gaps[:n] + J.T @ dropped, gaps[n:] - J @ gaps[:n]])
            step = self.back_solve(np.concatenate([~held[:n], held[n:]]), right)
            v = v + gaps[:n] + step[:n]
            lam[n:] += step[n:] - dropped
        return Solution(np.clip(start, lower[:n], upper[:n]), math.inf, np.zeros(len(lower)), math.inf, "failed")

    def linearise(self, v: Array, p: Array, lam: Array) -> tuple[sp.csc_matrix, sp.csc_matrix]:
        """The Lagrangian's Hessian and the rows' Jacobian."""
        nonzeros = self._derivatives(v, p, lam[self.n :])
        if not (self._nonzeros and all(map(np.array_equal, nonzeros, self._nonzeros))):
            self._nonzeros = [array.copy() for array in nonzeros]
            self.H, self.J = (pattern(array) for pattern, array in zip(self._patterns, nonzeros))
            self._factored = None
        return self.H, self.J

    def back_solve(self, free: Array, right: Array) -> Array:
        """Solve the KKT system of the last linearisation on the `free` variables and rows; the rest is zero."""
        answer = np.zeros(right.shape)
        if not free.any():
            return answer
        if self._factored is None or not np.array_equal(free, self._factored[0]):
            columns, rows = free[: self.n], free[self.n :]
            A = self.J[:, columns][rows]
            K = sp.bmat([[self.H[:, columns][columns], A.T], [A, None]], "csc")
            shift = sp.diags(np.repeat([SHIFT, -SHIFT], [columns.sum(), rows.sum()]))
            if (solve := _factorise((K + shift).tocsc())) is None:
                return answer + np.nan
            self._factored = free.copy(), K, solve
            self.factorisations += 1
        _, K, solve = self._factored
        solved = solve(right[free])
        answer[free] = solved + solve(right[free] - K @ solved)
        return answer


def _factorise(K: sp.csc_matrix) -> Callable[[Array], Array] | None:
    if not np.isfinite(K.data).all():
        return None
    counts = np.diff(K.indptr)
    if counts.max() > max(500, 20 * np.median(counts)):  # a budget row, or a leader's variable in every row
        solve = SparseLU(K)(K)
        return solve and (lambda right: np.apply_along_axis(solve, 0, right))
    try:
        return splu(K, relax=4, panel_size=4).solve
    except RuntimeError:
        return None
