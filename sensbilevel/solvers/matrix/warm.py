"""Solve one linear or quadratic program for many cost vectors, each from the active set of the last."""

from typing import Any, NamedTuple

import daqp
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import QuadraticProgram
from sensbilevel.numerics.tolerances import CANCELLED, FAR, POLISHED_TOLERANCE
from sensbilevel.runtime import clock
from sensbilevel.solvers.daqp_codes import EQUALITY, NO_LIMIT
from sensbilevel.solvers.highs import LinearSolver

LEAST_CURVATURE = 1e-5  # A flat direction gets this share of the largest curvature, as a proximal term.
PROXIMAL_STEPS = 6  # An exact solve takes so many, each of which gains several digits.
ITERATIONS_PER_CONSTRAINT = 20  # Beyond this, DAQP is cycling.


class WorkModel(NamedTuple):
    """A fitted estimate of an engine's effort, in about a millisecond's worth, from sizes and counts alone."""

    per_call: float
    per_entry: float
    per_entry_and_iteration: float

    def of(self, entries: int, iterations: int) -> float:
        """Return the work of one solve with a matrix of so many entries."""
        return self.per_call + entries * (self.per_entry + iterations * self.per_entry_and_iteration)


SIMPLEX_WORK = WorkModel(0.25, 1.5e-4, 3e-6)
DAQP_WORK = WorkModel(0.15, 3e-6, 4e-7)


class WarmLP:
    """A linear program on HiGHS. `work` adds up the effort of the calls to `minimise`."""

    def __init__(self, program: QuadraticProgram) -> None:
        self._program = program
        self._solver = LinearSolver()
        self._has_own_limits = False
        self.work = 0.0

    def minimise(self, cost: Array) -> Array | None:
        """Return a quick minimiser with this cost in place of c, or None if there is none."""
        if self._has_own_limits:
            v = self._solver.solve_for_cost(cost)
        else:
            v = self._solver.solve_quickly(self._program.with_cost(cost))
            self._has_own_limits = True
        self.work += SIMPLEX_WORK.of(self._program.A.nnz, self._solver.iterations)
        return v

    def minimise_exactly(self, limits: Limits) -> Array | None:
        """Return the minimiser of the program's own objective within other limits, to full precision."""
        self._has_own_limits = False
        solution = self._solver.solve(self._program.within(limits))
        return solution.v if solution.optimal else None


class WarmQP:
    """A quadratic program on DAQP, with the methods of `WarmLP`.

    DAQP needs a positive definite Hessian H, so the small and the negative eigenvalues of Q are raised. The excess
    H - Q is centred on the last solution, which makes each solve a proximal step. For a nonconvex program those are
    steps of descent only.
    """

    def __init__(self, program: QuadraticProgram) -> None:
        Q = program.Q.toarray()
        curvatures, directions = np.linalg.eigh(Q)
        raised = np.maximum(curvatures, LEAST_CURVATURE * np.abs(curvatures).max())
        self._program = program
        self._A = program.A.toarray()
        self._H = (directions * raised) @ directions.T
        self._excess = self._H - Q
        self._last = np.zeros(program.size)
        self._model = self._new_model(program.limits, POLISHED_TOLERANCE)
        self.work = 0.0

    def minimise(self, cost: Array) -> Array | None:
        """Return the end of one proximal step with this cost in place of c, or None if DAQP fails."""
        v = self._step(self._model, cost)
        if v is None and self._model is not None:  # The working set of a failure is no start for the next solve.
            self._model = self._new_model(self._program.limits, POLISHED_TOLERANCE)
        return v

    def minimise_exactly(self, limits: Limits) -> Array | None:
        """Return the minimiser of the program's own objective within other limits, to full precision."""
        model = self._new_model(limits, CANCELLED)
        for _ in range(PROXIMAL_STEPS):
            if self._step(model, self._program.c) is None:
                return None
        return self._last

    def _new_model(self, limits: Limits, tolerance: float) -> Any:
        """Return DAQP's model, or None if it refuses the data."""
        lower, upper = np.clip(limits, -NO_LIMIT, NO_LIMIT)
        kinds = np.where(lower == upper, EQUALITY, 0).astype(np.intc)
        iterations = ITERATIONS_PER_CONSTRAINT * len(lower)
        model = daqp.Model()
        model.settings = {"iter_limit": iterations, "primal_tol": tolerance, "eps_prox": 0.0}
        flag = model.setup(self._H, self._last, self._A, upper, lower, kinds)[0]
        return model if flag > 0 else None

    def _step(self, model: Any, cost: Array) -> Array | None:
        clock.check()
        if model is None:
            return None
        model.update(f=cost - self._excess @ self._last)
        v, _, flag, info = model.solve()
        self.work += DAQP_WORK.of(len(v) ** 2, info["iterations"])
        if flag <= 0 or not np.abs(v).max() < FAR:
            return None
        self._last = v.copy()
        return self._last


def warm_engine(program: QuadraticProgram) -> WarmLP | WarmQP:
    """Return the engine that suits the program's objective."""
    return WarmLP(program) if program.is_linear else WarmQP(program)
