"""Solve a convex program with integer variables: HiGHS takes a linear one, and SCIP a quadratic one."""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.quadratic import QuadraticProgram
from sensbilevel.numerics.tolerances import INFINITE
from sensbilevel.runtime import clock
from sensbilevel.solvers.highs import MixedLinearSolver, MixedSolution
from sensbilevel.solvers.matrix.listing import solve_by_listing
from sensbilevel.solvers.matrix.scip_model import guard_against_big_m, scip_model
from sensbilevel.solvers.scip import HEAVIEST, Ending, optimise
from sensbilevel.solvers.solution import Verdict

# Any other ending of SCIP's run is "failed".
VERDICTS: dict[Ending, Verdict] = {"optimal": "optimal", "infeasible": "infeasible", "unbounded": "unbounded"}


def solve_mixed(program: QuadraticProgram, nodes: float = math.inf) -> MixedSolution:
    """Return the optimum, to a gap of zero. Its integers are whole to within the engine's tolerance only.

    A linear program fails once it has taken so many `nodes`.
    """
    if program.is_linear:
        return solve_by_listing(program) or MixedLinearSolver(nodes).solve(without_fixed_integers(program))
    origin = _distant_centre(program)
    model = scip_model(program.around(origin))
    guard_against_big_m(model.scip, program)
    run = optimise(model.scip)
    clock.check()
    status = VERDICTS.get(run.ending, "failed")
    if status != "optimal":
        return MixedSolution(status, np.zeros(program.size), -math.inf)
    return MixedSolution(status, origin + model.best_point(), run.bound + model.offset)


def without_fixed_integers(program: QuadraticProgram) -> QuadraticProgram:
    """Move the terms of each fixed integer into the rows' limits. Its tolerance, times a big M, would loosen them."""
    lower, upper = program.bounds
    is_fixed = program.integer & (lower == upper)
    row_limits = program.row_limits.minus(program.A @ np.where(is_fixed, lower, 0.0))
    A = program.A @ sp.diags(np.where(is_fixed, 0.0, 1.0))
    return replace(program, A=A, limits=program.bounds.followed_by(row_limits))


def _distant_centre(program: QuadraticProgram) -> Array:
    """Return a whole point near the objective's minimum along each axis where that is far out on an open side.

    The other entries are zero. SCIP's first LP has no bound along such an axis unless its square is completed, and
    `sum_of_squares` completes only those that take a moderate shift.
    """
    curvatures = program.Q.diagonal()
    centre = -program.c / np.where(curvatures > 0, curvatures, np.inf)
    lower, upper = program.bounds
    is_open = np.where(centre > 0, upper, -lower) >= INFINITE
    is_far = curvatures * centre**2 / 2 >= HEAVIEST
    return np.where(is_open & is_far, np.round(np.clip(centre, lower, upper)), 0.0)
