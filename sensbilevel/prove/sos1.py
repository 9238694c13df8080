"""Branch on the complementarity pairs of a linear or quadratic problem, or on a part of them, by SCIP."""

import math

import numpy as np

from sensbilevel.follower.quadratic import Complementarity
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import ACTIVE
from sensbilevel.solvers.matrix.scip_model import ScipModel, Slack, scip_model
from sensbilevel.solvers.scip import ScipRun, optimise

FINEST_STEP = 1e-5  # SCIP would lose the coefficients of an integer with a finer step, so that one is relaxed.
LEAST_VALUE = 1e-3  # A scaled objective that is nearer to zero is no measure of the objective's size.
LEAST_GAIN = 10 * ACTIVE  # A point must beat the cutoff by this, or SCIP could return the known one again.
FEW_CURVED = 20  # In more variables, the tangents of one convex quadratic row can keep SCIP at its root for minutes.


def sos1_model(problem: Complementarity, unit: float, held: Array | None = None, as_squares: bool = True) -> ScipModel:
    """Return SCIP's model of the problem, with its objective divided by `unit`.

    `held` is laid out like `problem.pairs`, and marks the slacks that are fixed at zero. Each pair without such a
    slack becomes an SOS1 constraint. `as_squares` is that of `scip_model`.
    """
    if held is None:
        held = np.zeros(problem.pairs.shape, bool)
    is_free = ~held.any(axis=0)
    # The slacks keep the problem's own limits, since holding a variable at one bound moves the other.
    columns = problem.pairs[:, is_free], problem.slack_limits[:, is_free], problem.is_upper[:, is_free]
    constraints = map(Slack, *(column[0].tolist() for column in columns))
    multipliers = map(Slack, *(column[1].tolist() for column in columns))
    steps = np.where(problem.steps < FINEST_STEP, 0.0, problem.steps)
    program = problem.program.within(problem.holding(held)).objective_over(unit)
    return scip_model(program, list(zip(constraints, multipliers)), steps, as_squares)


def best_on_pairs(
    problem: Complementarity, held: Array | None, cutoff: float, nodes: int
) -> tuple[Array | None, ScipRun]:
    """Return the best point below the cutoff that so many nodes turn up, or None; and the run, with its bound.

    The objective need not be convex. `held` marks the slacks that are fixed at zero, as in `sos1_model`.
    """
    from pyscipopt import SCIP_PARAMSETTING

    program = problem.program
    unit = _objective_size(problem, cutoff)
    scaled_cutoff = cutoff / unit - LEAST_GAIN
    curved_count = int(np.count_nonzero(np.diff(program.Q.indptr)))
    model = sos1_model(problem, unit, held, as_squares=problem.convex and curved_count > FEW_CURVED)
    scip = model.scip
    scip.addObjoffset(model.offset)
    scip.setParams({"limits/totalnodes": nodes, "limits/absgap": ACTIVE})
    if cutoff < math.inf:  # With a good point in hand, what is left to do is branching.
        scip.setObjlimit(scaled_cutoff)
        scip.setHeuristics(SCIP_PARAMSETTING.OFF)
        if program.is_linear:
            scip.setSeparating(SCIP_PARAMSETTING.OFF)
    run = optimise(scip)
    run = run._replace(bound=min(run.bound, scaled_cutoff) * unit)
    if not scip.getNSols() or run.ending == "unbounded":
        return None, run
    point = model.best_point()
    return (point if program.value(point) < cutoff else None), run


def _objective_size(problem: Complementarity, cutoff: float) -> float:
    """Return the unit that brings the objective to order one, since SCIP's tolerances are absolute.

    A constant is no measure of its size. Nor is its value far out, beside which SCIP would take every cost for zero.
    """
    if cutoff == math.inf:
        return 1.0
    program = problem.program
    size = min(abs(cutoff), abs(cutoff - program.constant), program.largest_cost)
    return max(size, LEAST_VALUE)
