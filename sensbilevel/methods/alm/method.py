"""The outer loop of `alm`, the sensitivity-based augmented Lagrangian method.

It solves the implicit problem

    minimise F(x, y(x))   subject to   G(x, y(x)) <= 0,   H(x, y(x)) = 0,   x within its bounds,

where y(x) comes from the follower's solver and its derivative from the sensitivity system (14). Numbers in
parentheses are the equations of Nolasco, King and Vassiliadis (2026).
"""

import math

from sensbilevel.follower.workspace import workspace
from sensbilevel.methods.alm.merit import Iterate
from sensbilevel.methods.alm.options import AlmOptions
from sensbilevel.methods.alm.run import Run
from sensbilevel.methods.base import Method, Monitor, Outcome, Runner
from sensbilevel.model.problem import BilevelProblem
from sensbilevel.model.several.forms import ChainProblem
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.status import Status

SUFFICIENT_DECREASE = 0.5  # The penalty grows unless the violation falls to this share of the previous one.


def outer_loop(run: Run, x: Array) -> Outcome:
    """Alternate between minimising the augmented Lagrangian in x and updating its multipliers and its penalty."""
    merit = run.merit
    options = run.options
    previous = None
    previous_violation = math.inf
    for _ in range(options.max_iterations):
        # The primal step: x = argmin L_rho(x, mu), which is subproblem (28).
        start = run.start_at(x)
        if start is None:
            return run.undefined(x)
        iterate = run.minimise(start)
        x = iterate.x
        residuals = merit.residuals(iterate)
        run.record(iterate, residuals)

        # The stopping tests.
        feasible = residuals.feasibility <= options.tolerance
        stalled = _change(previous or start, iterate) <= options.stall_tolerance
        ending = run.early_end(iterate)
        if ending is not None:
            return ending
        if iterate.diverged:  # The penalty was too weak to bound the subproblem, which is now solved again.
            x = start.x
        elif run.tracker.weight > options.regularization:  # The follower is not yet the one to be solved.
            x = run.reduce_regularization(iterate)
        elif residuals.kkt <= options.tolerance and run.confirms_reply(iterate):  # (25)
            return run.outcome(iterate, Status.CONVERGED, "kkt", "The KKT test was met.")
        elif stalled and feasible:
            return run.outcome(iterate, Status.STALLED, "stall", "The stall test ended the run.")
        elif stalled and merit.penalty >= options.max_penalty:
            return run.outcome(iterate, Status.INFEASIBLE, "stall", "The run stalled at an infeasible point.")

        # The dual step (30): mu = max(0, mu + rho G).
        if not iterate.diverged:
            merit.mu = iterate.multipliers

        # The penalty rule: rho grows where the violation has not fallen enough.
        too_slow = residuals.feasibility > SUFFICIENT_DECREASE * previous_violation
        if not feasible and (too_slow or iterate.diverged) and merit.penalty < options.max_penalty:
            merit.penalty = min(merit.penalty * options.penalty_growth, options.max_penalty)

        previous = iterate
        previous_violation = residuals.feasibility
    return run.outcome(iterate, Status.ITERATION_LIMIT, "iterations", "The outer iteration limit was reached.")


def _change(before: Iterate, after: Iterate) -> float:
    """Return what the stall test measures: the larger of the changes in x and in F."""
    return max(max_norm(after.x - before.x), abs(after.F - before.F))


def _prepare(problem: BilevelProblem, options: AlmOptions) -> Runner:
    def run(x0: Array, y0: Array, monitor: Monitor) -> Outcome:
        x, y = workspace(problem).scaled.from_user(x0, y0)
        return outer_loop(Run(problem, options, y, monitor), x)

    return run


METHOD = Method("alm", _prepare, AlmOptions, (BilevelProblem, ChainProblem))
