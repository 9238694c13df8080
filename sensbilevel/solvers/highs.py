"""HiGHS, the engine for linear programs with or without integer variables."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import QuadraticProgram, linear_program
from sensbilevel.numerics.sizes import PRESOLVED_ROWS
from sensbilevel.numerics.tolerances import CANCELLED, ROUNDING, TOKEN
from sensbilevel.runtime.highs import ERROR, accepted, new_highs, run_lp, run_mip, set_options
from sensbilevel.solvers.solution import Effort, Solution, Verdict, no_solution
from sensbilevel.solvers.sparse import SparsePoint
from sensbilevel.solvers.sqp.point import DensePoint

# Any other model status, such as that of an error or a limit, is "failed".
STATUSES: dict[str, Verdict] = {"kOptimal": "optimal", "kInfeasible": "infeasible", "kUnbounded": "unbounded"}
OPTIONS = {
    "presolve": "off",  # It cannot tell infeasible from unbounded, and leaves no factorisation to go on from.
    "primal_feasibility_tolerance": 1e-9,
    "dual_feasibility_tolerance": 1e-9,
    "small_matrix_value": 1e-12,  # This is the least that HiGHS takes. It drops smaller entries.
    "large_matrix_value": np.inf,
}
# The presolve stays off here too. At these tolerances it can lose the optimum, or call a feasible program infeasible.
MIXED_OPTIONS = {
    "mip_rel_gap": 0.0,
    "mip_abs_gap": 1e-9,
    "mip_feasibility_tolerance": 1e-9,
    "mip_heuristic_run_feasibility_jump": False,  # It takes longer than all the rest of a small program.
    # These three presolve smaller programs all the same, and one has crashed the process.
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
}
SETUP_NODES = 10.0  # To begin a branch and bound costs as much as so many of its nodes.
REFINEMENTS = 3  # Each round gains about six digits.
MAGNIFICATION = 2.0**20  # A round of refinement multiplies the errors by this, a power of two.
LARGEST_COST = 2.0**40  # Beyond this the dual simplex method gives up.
NOISE_FACTOR = 10  # A violation or a slack counts if it is so many times the error that it may be due to.
NEGLIGIBLE = 1e-17  # Even the magnified program would pass a violation of this size.

# The codes of HiGHS's interface.
DUAL_SIMPLEX = 1
PRIMAL_SIMPLEX = 4
COLUMNWISE = 1
MINIMISE = 1


class MixedSolution(NamedTuple):
    """The verdict on a program with integers, its best point, and the lower bound that the engine has shown."""

    status: Verdict
    v: Array
    bound: float


class HighsModel:
    """One instance of HiGHS, which keeps its basis from run to run.

    HiGHS would call a program optimal that has NaN in its cost or its matrix, and it keeps its old data where it
    refuses the new. So this class notes whether each part of the data was taken, and does not run unless all were.
    """

    def __init__(self) -> None:
        self.highs = new_highs(OPTIONS)
        self.A: Any = None
        self.is_mixed = False
        self._has_matrix = False
        self._has_cost = False
        self._has_limits = False

    def set_matrix(self, A: Any) -> None:
        """Replace the rows. The basis stays if the new matrix has the shape of the old one."""
        row_count, size = A.shape
        keeps_shape = self.A is not None and self.A.shape == A.shape
        basis = self.highs.getBasis() if keeps_shape else None
        matrix = sp.csc_matrix(A)
        header = size, row_count, matrix.nnz, COLUMNWISE, MINIMISE, 0.0
        # The cost and the limits are zero until a run sets them.
        cost_and_bounds = [np.zeros(size)] * 3
        row_limits = [np.zeros(row_count)] * 2
        columns = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
        status = self.highs.passModel(*header, *cost_and_bounds, *row_limits, *columns, np.zeros(size, np.int32))
        if basis is not None and basis.valid:
            self.highs.setBasis(basis)
        self.A = A
        self.is_mixed = False
        self._has_matrix = accepted(status) and not np.isnan(matrix.data).any()
        self._entries = row_count + size + matrix.nnz
        self._cost = np.zeros(size)
        self._columns = np.arange(size, dtype=np.int32)
        self._rows = np.arange(row_count, dtype=np.int32)

    def set_integers(self, integer: Array) -> None:
        self.is_mixed = bool(integer.any())
        if self.is_mixed:
            set_options(self.highs, MIXED_OPTIONS)
        self.highs.changeColsIntegrality(len(integer), self._columns, integer.astype(np.uint8))

    def set_cost(self, cost: Array) -> None:
        status = self.highs.changeColsCost(len(cost), self._columns, cost)
        self._has_cost = accepted(status) and not np.isnan(cost).any()
        self._cost = cost

    def change_cost(self, cost: Array) -> None:
        """Set a cost that differs from the last one in few entries, which is far quicker in a large program."""
        changed = np.flatnonzero(cost != self._cost).astype(np.int32)
        status = self.highs.changeColsCost(len(changed), changed, cost[changed])
        self._has_cost = accepted(status) and not np.isnan(cost).any()
        self._cost = cost if self._has_cost else np.full(len(cost), np.nan)

    def set_limits(self, limits: Limits) -> None:
        size = len(self._columns)
        lower, upper = limits
        of_columns = self.highs.changeColsBounds(size, self._columns, lower[:size], upper[:size])
        of_rows = self.highs.changeRowsBounds(len(self._rows), self._rows, lower[size:], upper[size:])
        self._has_limits = accepted(of_columns) and accepted(of_rows)

    def run(self) -> str:
        """Solve the program as it is now set, and return the name of HiGHS's model status."""
        if not (self._has_matrix and self._has_cost and self._has_limits):
            return ERROR
        return run_mip(self.highs) if self.is_mixed else run_lp(self.highs, self._entries)

    def run_with(self, option: str, value: Any, usual: Any) -> str:
        """Run once with another value of an option."""
        self.highs.setOptionValue(option, value)
        try:
            return self.run()
        finally:
            self.highs.setOptionValue(option, usual)

    def point(self) -> Array:
        """Return the point of the last run."""
        return np.array(self.highs.getSolution().col_value)

    def figure(self, name: str) -> Any:
        """Return one of the numbers that HiGHS reports about its last run."""
        return self.highs.getInfoValue(name)[1]


class LinearSolver:
    """The simplex method, for continuous linear programs. It reads neither Q nor `integer`.

    Each solve starts from the basis of the one before, as long as the matrix keeps its shape. Use a new solver where
    the answer must not depend on earlier solves.
    """

    def __init__(self) -> None:
        self._model = HighsModel()
        self._magnitudes: tuple[Any, Any] | None = None  # of the matrix's entries, and their transpose

    def solve(self, program: QuadraticProgram) -> Solution:
        """Return the solution to full precision. Each constraint in the basis's active set has a nonzero multiplier."""
        is_cold = self._model.A is None
        self._load(program)
        limits = program.limits.with_infinities()
        presolves = is_cold and program.A.shape[0] > PRESOLVED_ROWS
        status, v, lam = self._run(program.c, limits, presolves)
        if status == "failed":  # A warm basis can be too ill-conditioned to go on from.
            self._model.highs.clearSolver()
            status, v, lam = self._run(program.c, limits)
        if status == "unbounded":
            return Solution(v, -np.inf, lam, 0.0, status)
        if status != "optimal":
            return no_solution(v, limits, status)
        return self._refine(program.within(limits), v, lam)

    def solve_quickly(self, program: QuadraticProgram) -> Array | None:
        """Return a minimiser to HiGHS's own tolerances, or None if there is none."""
        self._load(program)
        self._model.set_cost(program.c)
        self._model.set_limits(program.limits)
        return self._model.point() if self._model.run() == "kOptimal" else None

    def solve_for_cost(self, cost: Array) -> Array | None:
        """Follow `solve_quickly` up with another cost. The basis is still feasible, so the primal method takes over."""
        self._model.set_cost(cost)
        status = self._model.run_with("simplex_strategy", PRIMAL_SIMPLEX, DUAL_SIMPLEX)
        return self._model.point() if status == "kOptimal" else None

    @property
    def iterations(self) -> int:
        """The number of simplex iterations in the last run."""
        return int(self._model.figure("simplex_iteration_count"))

    def _load(self, program: QuadraticProgram) -> None:
        if program.A is not self._model.A:
            self._model.set_matrix(program.A)
            self._magnitudes = None

    def _refine(self, program: QuadraticProgram, v: Array, lam: Array) -> Solution:
        """Remove what HiGHS's absolute tolerances have left, by solving again for the magnified errors.

        This is the iterative refinement of Gleixner, Steffy and Wolter. The cost is magnified once at most.
        """
        size = program.size
        lower, upper = program.limits
        if self._magnitudes is None:
            magnitudes = abs(program.A)
            self._magnitudes = magnitudes, magnitudes.T
        magnitudes, transposed = self._magnitudes
        cost_weight = 1.0
        for rounds in range(REFINEMENTS + 1):
            values = program.activities(v)
            outside = program.limits.excess(values)
            roundoff = ROUNDING / NOISE_FACTOR * np.concatenate([np.abs(v), magnitudes @ np.abs(v)])
            is_infeasible = (outside > NOISE_FACTOR * roundoff + NEGLIGIBLE).any()

            # A multiplier whose constraint is slack has the wrong sign, which a cost far below the others can hide.
            slack = np.where(lam > 0, upper - values, values - lower)
            is_slack = (slack > CANCELLED * (1 + np.abs(values)) + NOISE_FACTOR * outside.max()) & (lower < upper)
            terms = np.abs(program.c) + transposed @ np.abs(lam[size:])
            noise = np.append(CANCELLED * terms, np.full(len(lam) - size, TOKEN))
            has_wrong_sign = (is_slack & (np.abs(lam) > noise)).any()
            magnifies_cost = has_wrong_sign and cost_weight == 1 and MAGNIFICATION * max_norm(program.c) < LARGEST_COST
            if rounds == REFINEMENTS or not (magnifies_cost or is_infeasible):
                break

            if magnifies_cost:
                cost_weight = MAGNIFICATION
            roundoff[:size] = 0.0  # Only rows get this play, since redundant ones would clash by their rounding.
            errors = Limits((lower - values - roundoff) * MAGNIFICATION, (upper - values + roundoff) * MAGNIFICATION)
            status, correction, multipliers = self._run(cost_weight * program.c, errors)
            if status == "unbounded":
                return Solution(v, -np.inf, lam, 0.0, status)
            if status != "optimal":  # The limits clash, but by no more than HiGHS's tolerance.
                break
            v = v + correction / MAGNIFICATION
            lam = multipliers / cost_weight
        v = np.clip(v, lower[:size], upper[:size])
        value = float(program.c @ v) + program.constant
        return Solution(v, value, np.where(is_slack, 0.0, lam), float(outside.max()), "optimal")

    def _run(self, cost: Array, limits: Limits, presolves: bool = False) -> tuple[Verdict, Array, Array]:
        """Return the verdict, the point and the multipliers of one run. A presolve only finds a basis to start from."""
        model = self._model
        size = len(cost)
        lower, upper = limits
        model.set_cost(cost)
        model.set_limits(limits)
        if presolves:
            model.run_with("presolve", "on", "off")
        status = STATUSES.get(model.run(), "failed")
        found = model.highs.getSolution()
        v = np.array(found.col_value) if found.value_valid else np.clip(0, lower[:size], upper[:size])
        if status != "optimal":
            return status, v, np.zeros(len(lower))

        # A nonbasic constraint belongs to the active set even if its multiplier is zero, so it gets a token.
        lam = -np.array(found.col_dual + found.row_dual)
        needs_token = lam == 0
        if model.highs.getNumNz():
            basic = model.highs.getBasicVariables()[1]  # HiGHS writes row i as -1 - i.
            needs_token[np.where(basic < 0, size - 1 - basic, basic)] = False
        values = np.append(v, found.row_value)
        sides = (values >= upper).astype(float) - (values <= lower)
        lam[needs_token] = TOKEN * sides[needs_token]
        return status, v, lam


class MixedLinearSolver:
    """Branch and bound to a gap of zero, for linear programs with integer variables. It does not read Q."""

    def __init__(self, nodes: float = np.inf) -> None:
        """A solve that takes more than so many `nodes` has failed."""
        self._model = HighsModel()
        if nodes < np.inf:
            self._model.highs.setOptionValue("mip_max_nodes", int(nodes))
        self._integer: Array | None = None

    def solve(self, program: QuadraticProgram) -> MixedSolution:
        """Return the optimum. Its integers are whole to within HiGHS's tolerance only."""
        model = self._model
        self._load(program)
        model.set_cost(program.c)
        model.set_limits(program.limits)
        model_status = model.run()
        # Without its presolve, HiGHS can lose every point under a huge M. So that verdict gets a second opinion.
        if model_status == "kInfeasible" and model.is_mixed and model.run_with("presolve", "on", "off") == "kOptimal":
            model_status = "kOptimal"
        if model_status == "kUnboundedOrInfeasible" and program.c.any():
            anywhere = self.solve(program.with_cost(np.zeros(program.size)))
            return MixedSolution("unbounded" if anywhere.status == "optimal" else anywhere.status, anywhere.v, -np.inf)
        status = STATUSES.get(model_status, "failed")
        if status != "optimal":
            return MixedSolution(status, np.zeros(program.size), -np.inf)
        v = model.point()
        bound = model.figure("mip_dual_bound") if model.is_mixed else float(program.c @ v)
        return MixedSolution(status, v, bound + program.constant)

    @property
    def work(self) -> float:
        """The cost of the last solve, in nodes of a branch and bound."""
        return SETUP_NODES + self._model.figure("mip_node_count") if self._model.is_mixed else 1.0

    def _load(self, program: QuadraticProgram) -> None:
        if program.A is not self._model.A or program.integer is not self._integer:
            self._model.set_matrix(program.A)
            self._model.set_integers(program.integer)
            self._integer = program.integer


class Simplex:
    """The `Engine` for a parametric program that is linear in v.

    A solve is warm only if it is given the multipliers of the one before, so that no result depends on an earlier run.
    """

    def __init__(self, point: DensePoint | SparsePoint) -> None:
        self._point = point
        self._solver: LinearSolver | None = None
        self._A: Any = None
        self._coefficients = np.zeros(0)
        self._last_multipliers: Array | None = None

    def __call__(self, start: Array, p: Array, limits: Limits, lam: Array | None, effort: Effort) -> Solution:
        size = len(start)
        origin = np.zeros(size)
        no_multipliers = np.zeros(len(limits.lower))
        constant, offsets, cost = self._point.evaluate(origin, p, no_multipliers)
        _, A = self._point.linearise(origin, p, no_multipliers)
        coefficients = A if isinstance(A, np.ndarray) else A.data  # The pattern never changes.
        if not np.isfinite(constant + offsets.sum() + cost.sum() + coefficients.sum()):
            return no_solution(start, limits)

        is_warm = lam is not None and lam is self._last_multipliers
        if self._solver is None or not is_warm:
            self._solver = LinearSolver()
            self._last_multipliers = None
        if not (is_warm and np.array_equal(coefficients, self._coefficients)):
            self._A = A.copy()  # The point overwrites its own matrix.
            self._coefficients = coefficients.copy()
        program = linear_program(cost, self._A, limits.minus(np.append(origin, offsets)), constant=constant)
        solution = self._solver.solve(program)
        if solution.optimal:
            self._last_multipliers = solution.multipliers
        return solution
