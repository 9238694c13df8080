"""`alm`: the sensitivity-based augmented Lagrangian method of Nolasco, King and Vassiliadis (2026).

It minimises F(x, y(x)) subject to the leader's constraints, with y(x) from the follower's solver and gradients
from the sensitivity system. Numbers in parentheses are that paper's equations.
"""

import math

from sensbilevel.follower.workspace import workspace
from sensbilevel.methods.alm.options import AlmOptions
from sensbilevel.methods.alm.run import Run
from sensbilevel.methods.base import Method, Monitor, Outcome, Runner
from sensbilevel.model.problem import BilevelProblem
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.status import Status


def outer_loop(run: Run, x: Array) -> Outcome:
    merit, options = run.merit, run.options
    previous_violation, previous = math.inf, None
    for _ in range(options.max_iterations):
        if (solved := run.minimise(x)) is None:  # the augmented Lagrangian (26), over the bounds on x
            return run.undefined(x)
        start, iterate = solved
        x, violation, residual = iterate.x, merit.violation(iterate), run.record(iterate)
        feasible, before = violation <= options.tolerance, previous or start
        stalled = max(max_norm(x - before.x), abs(iterate.F - before.F)) <= options.stall_tolerance

        if ending := run.early_end(iterate):
            return ending
        if iterate.far:  # the penalty was too weak to hold the subproblem
            x = start.x
        elif run.tracker.weight > options.regularization:
            x = run.reduce_weight(iterate)
        elif residual <= options.tolerance and run.confirmed(iterate):  # the KKT test (25)
            return run.outcome(iterate, Status.CONVERGED, "kkt", "The KKT test was met.")
        elif stalled and feasible:  # the stall test
            return run.outcome(iterate, Status.STALLED, "stall", "The stall test ended the run.")
        elif stalled and merit.penalty >= options.max_penalty:
            return run.outcome(iterate, Status.INFEASIBLE, "stall", "The run stalled at an infeasible point.")

        if not iterate.far:
            merit.mu = iterate.updated  # (30): mu = max(0, mu + rho G)
        if not feasible and (violation > previous_violation / 2 or iterate.far):  # the penalty rule
            merit.penalty = min(merit.penalty * options.penalty_growth, max(options.max_penalty, merit.penalty))
        previous_violation, previous = violation, iterate
    return run.outcome(iterate, Status.ITERATION_LIMIT, "iterations", "The outer iteration limit was reached.")


def _prepare(problem: BilevelProblem, options: AlmOptions) -> Runner:
    def run(x0: Array, y0: Array, monitor: Monitor) -> Outcome:
        x, y = workspace(problem).scaled.from_user(x0, y0)
        return outer_loop(Run(problem, options, y, monitor), x)

    return run


METHOD = Method("alm", _prepare, AlmOptions)
