"""`alm`: the sensitivity-based augmented Lagrangian method of Nolasco, King and Vassiliadis (2026).

It minimises F(x, y(x)) subject to the leader's constraints, with y(x) from the follower's solver and gradients
from the sensitivity system. Numbers in parentheses are that paper's equations.
"""

import math
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from sensbilevel.errors import OptionError
from sensbilevel.follower.tracking import Tracker
from sensbilevel.follower.workspace import workspace
from sensbilevel.methods.alm.kinks import steeper_side
from sensbilevel.methods.alm.merit import RUNAWAY, Iterate, Merit
from sensbilevel.methods.alm.restoration import binding_rows, newton_steps, project
from sensbilevel.methods.alm.subproblem import Subproblem
from sensbilevel.methods.base import Method, Monitor, Outcome, Runner
from sensbilevel.model.problem import BilevelProblem
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.sampling import latin_hypercube, spread
from sensbilevel.status import Status

WEIGHT_FACTOR = 1e-2
PATIENCE = {True: 2, False: 20, None: math.inf}  # with a kink: on a first try, a second, and without a polish
NEARLY_FEASIBLE = 1e-2  # close enough for the polish


@dataclass(frozen=True, kw_only=True)
class AlmOptions:
    """Options of the method `alm`. Tolerances, penalties and weights apply to the scaled problem.

    Attributes:
        tolerance: on the KKT residual (25), and on the subproblems' projected gradient.
        stall_tolerance: on the change in x and in F over one outer iteration.
        max_iterations: outer iterations.
        max_inner_evaluations: evaluations per subproblem.
        penalty, penalty_growth, max_penalty: rho starts at the first and grows by the second, up to the third,
            whenever the violation fails to halve.
        initial_regularization, regularization: the first and last weight of |y - y0|^2 in a linear follower,
            and the width over which the kinks of a convex one are rounded.
        warm_path: False solves the follower by IPOPT every time.
    """

    tolerance: float = 1e-5
    stall_tolerance: float = 1e-5
    max_iterations: int = 50
    max_inner_evaluations: int = 500
    penalty: float = 10.0
    penalty_growth: float = 10.0
    max_penalty: float = 1e6
    initial_regularization: float = 1e-2
    regularization: float = 1e-6
    warm_path: bool = True

    def __post_init__(self) -> None:
        for entry in fields(self):
            value, least = getattr(self, entry.name), 1 if entry.name == "penalty_growth" else 0
            if entry.name != "warm_path" and not (isinstance(value, int | float) and least < value < math.inf):
                raise OptionError(f"The option {entry.name} must be a finite number above {least}, not {value!r}.")


class _Run:
    """One run from one start, in scaled units."""

    def __init__(self, problem: BilevelProblem, options: AlmOptions, y0: Array, monitor: Monitor) -> None:
        self.space, self.sign, self.options, self.monitor = workspace(problem), problem.leader_sign, options, monitor
        self.scaled, follower = self.space.scaled, self.space.follower
        self.tracker = Tracker(follower, y0, options.warm_path)
        first_try = monitor.first_try()
        self.patience = PATIENCE[first_try] if follower.light and not follower.kinked else math.inf
        self.hasty = self.patience == PATIENCE[True]
        # A weak penalty lets F drag every start to the same infeasible point, so a second try holds on to its own.
        penalty = options.penalty if first_try is not False else max(options.penalty, options.max_penalty / 100)
        self.merit = Merit(self.scaled, self.tracker, penalty, monitor.check)
        if follower.needs_regularising:
            self.tracker.weight = max(options.initial_regularization, options.regularization)
        self.history: list[dict[str, Any]] = []
        self.last_feasible: Iterate | None = None
        self.restored: list[tuple[float, Array, Array]] = []

    def visit(self, iterate: Iterate, settled: bool = False) -> None:
        if (
            not self.hasty
            and not self.tracker.weight
            and not iterate.reply.shortfall
            and self.merit.violation(iterate) <= 1e-12
        ):
            self.last_feasible = iterate
        self.monitor.visit(*self.scaled.to_user(iterate.x, iterate.reply.y), self.merit.evaluations, settled)

    def enter(self, x: Array, search: bool) -> Iterate | None:
        """The merit at x or, if it is undefined there, at the nearest of some spread points where it is not."""
        if (iterate := self.merit(x, search)) is not None or not x.size:
            return iterate
        points = spread(latin_hypercube(12, len(x), 0), self.scaled.x_lower, self.scaled.x_upper, x, 4.0)
        points = np.vstack([x + 1e-3 * (points[:4] - x), points])
        nearest_first = points[np.argsort(np.abs(points - x).max(axis=1))]
        return next((iterate for point in nearest_first if (iterate := self.merit(point, True)) is not None), None)

    def into_domain(self, outside: Iterate) -> Iterate:
        """Optima often lie on the edge of the follower's domain, and a step from far outside would jump over it."""
        if self.space.follower.program.small and self.space.pieces.program.small:
            edge = self.space.pieces.nearest_in_domain(outside.x, outside.reply.y)
            if edge.feasible:
                self.tracker.move_to(edge.v[len(outside.x) :][: self.scaled.m])
                return self.merit(edge.v[: len(outside.x)], not self.hasty) or outside
        return outside

    def solve(self, x: Array) -> Outcome:
        merit, options = self.merit, self.options
        previous_violation, previous = math.inf, None
        for _ in range(options.max_iterations):
            start = self.enter(x, search=not self.hasty)
            if start is None:
                return self.undefined(x)
            if previous is None and start.reply.shortfall:
                start = self.into_domain(start)
            elif previous is None and not self.hasty:
                start = steeper_side(merit, start)
            self.visit(start)
            subproblem = Subproblem(merit, start, self.visit, 0.1 * options.stall_tolerance, self.patience)
            iterate = subproblem.solve(options.tolerance, options.max_inner_evaluations)
            x, violation, residual = iterate.x, merit.violation(iterate), self.record(iterate)
            self.visit(iterate, settled=True)
            feasible, capped = violation <= options.tolerance, merit.penalty >= options.max_penalty
            before = previous or start
            change = max(np.abs(x - before.x).max(initial=0), abs(iterate.F - before.F))
            stalled = change <= options.stall_tolerance

            if iterate.far:
                if violation <= options.tolerance * RUNAWAY and iterate.F < -1e-2 * RUNAWAY:
                    return self.outcome(iterate, Status.UNBOUNDED, "divergence", "The leader's objective has no bound.")
                if feasible or capped:
                    return self.outcome(iterate, Status.STALLED, "divergence", "The iterates grew without bound.")
                x = start.x  # the penalty was too weak to hold the subproblem
            elif subproblem.jammed and violation <= NEARLY_FEASIBLE:
                return self.outcome(iterate, Status.STALLED, "kink", "The run stalled at a kink.")
            elif self.tracker.weight > options.regularization:
                x = self.reduce_weight(iterate)
            elif residual <= options.tolerance and self.confirmed(iterate):
                return self.outcome(iterate, Status.CONVERGED, "kkt", "The KKT test was met.")
            elif stalled and feasible:
                return self.outcome(iterate, Status.STALLED, "stall", "The stall test ended the run.")
            elif stalled and capped:
                return self.outcome(iterate, Status.INFEASIBLE, "stall", "The run stalled at an infeasible point.")

            if not iterate.far:
                merit.mu = iterate.updated  # (30)
            if not feasible and (violation > 0.5 * previous_violation or iterate.far):
                merit.penalty = min(merit.penalty * options.penalty_growth, max(options.max_penalty, merit.penalty))
            previous_violation, previous = violation, iterate
        return self.outcome(iterate, Status.ITERATION_LIMIT, "iterations", "The outer iteration limit was reached.")

    def confirmed(self, iterate: Iterate) -> bool:
        """Whether a fresh search agrees with the reply that the run has been following."""
        if self.space.follower.seems_convex or iterate.reply.shortfall or self.hasty:
            return True
        reply = self.tracker.reply(iterate.x, search=True)
        return reply is not None and reply.solution.value >= iterate.reply.solution.value - 1e-9

    def restore(self, iterate: Iterate) -> Array | None:
        follower = self.space.follower
        if follower.kinked or (not follower.program.small and self.tracker.weight > self.options.regularization):
            return None
        point = project(self.space, iterate, binding_rows(iterate, self.merit))
        if point is None or np.abs(point[0] - iterate.x).max(initial=0) > 10 * (self.tracker.weight + NEARLY_FEASIBLE):
            return None
        self.restored.append((self.scaled.leader_values(*point)[0], *point))
        return point[0]

    def reduce_weight(self, iterate: Iterate) -> Array:
        """The next start. Near a tie the minimiser moves linearly with the weight, so extrapolate."""
        limit, weight = self.restore(iterate), self.tracker.weight
        lighter = weight * WEIGHT_FACTOR
        self.tracker.weight = lighter if lighter > 1.5 * self.options.regularization else self.options.regularization
        if limit is None or self.merit.violation(iterate) > self.options.tolerance:
            return iterate.x
        return limit + self.tracker.weight / weight * (iterate.x - limit)

    def record(self, iterate: Iterate) -> float:
        merit, scaled = self.merit, self.scaled
        residuals = {
            "stationarity": merit.stationarity(iterate),
            "feasibility": merit.violation(iterate),
            "complementarity": merit.complementarity(iterate),
        }
        self.history.append(
            {
                "iteration": len(self.history) + 1,
                "objective": self.sign * iterate.F * scaled.units.F,
                **residuals,
                "residual": max(residuals.values()),
                "penalty": merit.penalty,
                "regularization": self.tracker.weight,
                "evaluations": merit.evaluations,
                "x": (iterate.x * scaled.units.x).tolist(),
                "multipliers": (iterate.updated[:-1] * scaled.units.F / scaled.leader_units).tolist(),
            }
        )
        return max(residuals.values())

    def outcome(self, iterate: Iterate, status: Status, stop: str, message: str) -> Outcome:
        inexact = np.abs(iterate.rows[binding_rows(iterate, self.merit)]).max(initial=0) > 1e-13
        hasty = stop == "kink" and self.hasty
        if status.success and not hasty and (self.tracker.weight or inexact):
            follower = self.space.follower
            if not follower.kinked and ((follower.program.small and not self.scaled.has_traces) or self.tracker.weight):
                self.restore(iterate)
            else:
                iterate = newton_steps(self.merit, iterate)
            # Without multipliers on the edge of the follower's domain there is no piece to project on.
            inside = self.last_feasible
            if not self.restored and inside is not None and self.merit.violation(iterate) > 1e-12:
                iterate = inside if np.abs(inside.x - iterate.x).max(initial=0) < NEARLY_FEASIBLE else iterate
        x, y = iterate.x, iterate.reply.y
        if self.tracker.weight and self.space.follower.kinked and status.success:
            y = self.space.follower.rounded.solve(y, x, self.space.follower.limits).v
        if self.restored and status != Status.UNBOUNDED:
            _, x, y = min(reversed(self.restored), key=lambda point: point[0])
            status = Status.STALLED if status == Status.INFEASIBLE else status
        x, y = self.scaled.to_user(x, y)
        return Outcome(x, y, status, message, len(self.history), self.merit.evaluations, self.history, {"stop": stop})

    def undefined(self, x: Array) -> Outcome:
        status, message = Status.FAILED, "The follower or the leader is undefined (NaN or infinite) at every x tried."
        if self.tracker.unbounded:
            status, message = Status.UNBOUNDED, "The follower's objective is unbounded at every x tried."
        x, y = self.scaled.to_user(x, np.full(self.scaled.m, np.nan))
        return Outcome(x, y, status, message, len(self.history), self.merit.evaluations, self.history)


def _prepare(problem: BilevelProblem, options: AlmOptions) -> Runner:
    def run(x0: Array, y0: Array, monitor: Monitor) -> Outcome:
        x, y = workspace(problem).scaled.from_user(x0, y0)
        return _Run(problem, options, y, monitor).solve(x)

    return run


METHOD = Method("alm", _prepare, AlmOptions)
