"""A linear or quadratic program that is solved for one linear cost after another, each from the last basis."""

from typing import Any

import daqp
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import CANCELLED, FAR, POLISHED_TOLERANCE
from sensbilevel.runtime import clock
from sensbilevel.solvers.highs import LinearProgram
from sensbilevel.solvers.solution import Limits

DENSE_COLUMNS = 1000  # up to which a quadratic program is taken on
PROXIMAL = 1e-5  # of the largest curvature: what a flat direction gets, towards the last solution
EXACT_ROUNDS = 6  # proximal steps, each of which gains several digits
EQUALITY, NO_BOUND = 5, 1e30  # as DAQP writes them
LP_WORK, QP_WORK = (0.25, 1.5e-4, 3e-6), (0.15, 3e-6, 4e-7)  # fitted: for a call, an entry, and an entry in each step


def _work(rates: tuple[float, float, float], entries: int, steps: int) -> float:
    return rates[0] + entries * (rates[1] + steps * rates[2])


class RepricedLP:
    """`work` estimates the effort so far, in about a millisecond's worth, from sizes and counts alone."""

    def __init__(self, A: Any, limits: Limits) -> None:
        self._program, self._limits, self._loaded = LinearProgram(A), limits, False
        self._entries, self.work = A.nnz, 0.0

    def __call__(self, cost: Array) -> Array | None:
        v = self._program.reprice(cost, None if self._loaded else self._limits)
        self._loaded = True
        self.work += _work(LP_WORK, self._entries, self._program.iterations)
        return v

    def within(self, cost: Array, limits: Limits) -> Array | None:
        """The solution to full precision, for other limits."""
        found, self._loaded = self._program.solve(cost, limits), False
        return found.v if found.optimal else None


class RepricedQP:
    """By DAQP. Concave directions are linearised at the last solution, so a nonconvex program gets descent steps."""

    def __init__(self, Q: Any, A: Any, limits: Limits) -> None:
        self._Q, self._A, self._limits = Q.toarray(), A.toarray(), limits
        curvatures, directions = np.linalg.eigh(self._Q)
        self._H = (directions * np.maximum(curvatures, PROXIMAL * np.abs(curvatures).max())) @ directions.T
        self._excess, self._last, self.work = self._H - self._Q, np.zeros(len(self._Q)), 0.0
        self._model = self._new_model(limits)

    def _new_model(self, limits: Limits, tolerance: float = POLISHED_TOLERANCE) -> Any:
        model, (lower, upper) = daqp.Model(), np.clip(limits, -NO_BOUND, NO_BOUND)
        kinds = np.where(lower == upper, EQUALITY, 0).astype(np.intc)
        model.settings = {"iter_limit": 20 * len(lower), "primal_tol": tolerance, "eps_prox": 0.0}
        return model if model.setup(self._H, self._last, self._A, upper, lower, kinds)[0] > 0 else None

    def _step(self, model: Any, cost: Array) -> Array | None:
        clock.check()
        if model is None:
            return None
        model.update(f=cost - self._excess @ self._last)
        v, _, flag, info = model.solve()
        self.work += _work(QP_WORK, len(v) ** 2, info["iterations"])
        if flag <= 0 or not np.abs(v).max() < FAR:
            return None
        self._last = v.copy()
        return self._last

    def __call__(self, cost: Array) -> Array | None:
        if (v := self._step(self._model, cost)) is None and self._model is not None:
            self._model = self._new_model(self._limits)  # its working set is no start for the next
        return v

    def within(self, cost: Array, limits: Limits) -> Array | None:
        model, v = self._new_model(limits, CANCELLED), None
        for _ in range(EXACT_ROUNDS):
            if (v := self._step(model, cost)) is None:
                return None
        return v
