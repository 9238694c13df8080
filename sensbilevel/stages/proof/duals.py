"""Points and bounds from one mixed-integer program, in which the follower's dual makes its reply optimal."""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
import scipy.sparse as sp

from sensbilevel.analysis.structure import Structure
from sensbilevel.loop.findings import Findings, Finds, Work
from sensbilevel.loop.pool import Pool
from sensbilevel.loop.stage import Stage
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.quadratic import QuadraticProgram
from sensbilevel.prove.parametric.conditional import at_most
from sensbilevel.prove.parametric.draft import IndicatorProgram
from sensbilevel.prove.parametric.duality import SingleLevel
from sensbilevel.prove.parametric.form import ParametricBilevel
from sensbilevel.prove.parametric.model import DualModel, has_bounded_relaxation, is_well_scaled
from sensbilevel.prove.parametric.units import equilibrated
from sensbilevel.solvers.highs import LinearSolver
from sensbilevel.stages.proof.prover import NodeLimitReached, Prover, highest_cutoff, is_over
from sensbilevel.stages.proof.tracks import Track, turns

# Bounds on the multipliers, in units of the follower's largest cost. A small one is soon solved, and finds most points.
GUESSES = (0.25, 1.0, 4.0, 16.0, 256.0)
ROWS_OF_A_SMALL_NODE = 600  # Each so many rows add the work of a small node to that of a node.
ROOT_WORK = 0.4  # To state and presolve a model costs so many small nodes for each of its rows.
SAFETY = 1e-3  # Relative and absolute. A bound that an LP has derived is widened by far more than that LP's tolerance.
UNBOUNDED_IN_A_ROW = 8  # After so many multipliers with no bound, the others are unlikely to have one.


class Duals:
    """The single-level program of a problem, which the restricted search and the proof share."""

    def __init__(self, structure: Structure, form: ParametricBilevel) -> None:
        typical = structure.workspace.scaled.units.entries[: form.leader.size]
        scaled, self._units = equilibrated(form, typical)
        self.single_level = SingleLevel(scaled)

    def branch(self, pool: Pool, prover: Prover, stated: IndicatorProgram, is_equivalent: bool) -> Findings:
        """Run SCIP on the program until its tree ends."""
        for track in turns([Track(has_finite_tree=True, node_work=_node_work(stated.program))]):
            yield Work(ROOT_WORK * stated.program.A.shape[0])  # Paid ahead, so that a large model waits its turn.
            model = DualModel(self.single_level, self._units, stated, pool.objective_scale, is_equivalent)
            yield from prover.run(pool, model, track)


class RestrictedSearch(Stage):
    """Solve the program with guessed bounds on the multipliers, and then with larger ones.

    A guess may cut off the optimum, and nothing in the solution need show that. So this stage gives no bound.
    `duals` returns the program, which is stated only once the stage begins.
    """

    name = "restricted MILP"

    def __init__(self, duals: Callable[[], Duals], prover: Prover, budget: float) -> None:
        self._duals = duals
        self._prover = prover
        self._budget = budget

    def run(self, pool: Pool) -> Findings:
        duals = self._duals()
        single = duals.single_level
        if not single.is_convex:
            return
        self._prover.nodes_left = self._budget
        with suppress(NodeLimitReached):
            for guess in GUESSES:
                bounds = np.minimum(guess * single.cost_levels, single.structural_bounds)
                if is_over(pool) or np.array_equal(bounds, single.structural_bounds):  # That is the proof's program.
                    return
                yield from duals.branch(pool, self._prover, single.program(bounds), is_equivalent=False)


class DualBranching:
    """The engine that branches on the program with derived bounds, and with indicator rows where there are none."""

    def __init__(self, duals: Duals) -> None:
        self._duals = duals

    def run(self, pool: Pool, prover: Prover) -> Findings:
        if is_over(pool) or not self._duals.single_level.is_convex:
            return
        bounds = yield from self._derived_bounds(pool)
        stated = self._duals.single_level.program(bounds)
        if is_well_scaled(stated) and has_bounded_relaxation(stated.program):
            yield from self._duals.branch(pool, prover, stated, is_equivalent=True)

    def _derived_bounds(self, pool: Pool) -> Finds[Array]:
        """Maximise each multiplier over the linear relaxation, among the points that could still be better."""
        single = self._duals.single_level
        bounds = single.structural_bounds.copy()
        stated = single.program(bounds)
        if not (bounds.size and is_well_scaled(stated)):
            return bounds
        relaxation = stated.program
        cutoff = highest_cutoff(pool)
        if relaxation.is_linear and cutoff < math.inf and relaxation.c.any():
            size = max_norm(relaxation.c)
            level = np.array([(cutoff - relaxation.constant) / size + SAFETY])
            relaxation = relaxation.with_rows(sp.csr_matrix(relaxation.c / size), at_most(level))
        solver = LinearSolver()
        if solver.solve_quickly(relaxation.balanced().with_cost(np.zeros(relaxation.size))) is None:
            return bounds

        failures = 0
        for index, place in enumerate(single.switched_duals):
            largest = _largest_magnitude(solver, relaxation.size, place, relaxation.limits.lower[place] < 0)
            bounds[index] = min(bounds[index], largest * (1 + SAFETY) + SAFETY)
            failures = failures + 1 if largest == math.inf else 0
            if failures == UNBOUNDED_IN_A_ROW:
                break
            yield Work(_node_work(relaxation))
        return bounds


def _node_work(program: QuadraticProgram) -> float:
    """Return the work of one warm LP of this size, in nodes of a small tree."""
    return 1 + program.A.shape[0] / ROWS_OF_A_SMALL_NODE


def _largest_magnitude(solver: LinearSolver, size: int, place: int, may_be_negative: bool) -> float:
    """Return the largest magnitude of one variable in the solver's LP, or inf if that is not known."""
    largest = 0.0
    for sign in (1.0, -1.0) if may_be_negative else (1.0,):
        cost = np.zeros(size)
        cost[place] = -sign
        v = solver.solve_for_cost(cost)
        if v is None:
            return math.inf
        largest = max(largest, sign * v[place])
    return largest
