"""The state of one run of `alm`, and the steps of its outer loop that the paper does not spell out.

A follower with many optimal replies, such as a linear one, has no derivative dy/dx. It is regularised by a term
weight |y - y0|^2, and the weight falls from one outer iteration to the next.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from sensbilevel.follower.workspace import workspace
from sensbilevel.lower.kinds import lower_level
from sensbilevel.methods.alm.entry import nearest_defined, onto_domain
from sensbilevel.methods.alm.gains import FURTHER_GAIN, NOTABLE_GAIN, STOPPED_BY_KINKS, Gains
from sensbilevel.methods.alm.kinks import leave_kink
from sensbilevel.methods.alm.merit import RUNAWAY, Iterate, Merit, Residuals
from sensbilevel.methods.alm.options import AlmOptions
from sensbilevel.methods.alm.restoration import NEARLY_FEASIBLE, Restoration
from sensbilevel.methods.alm.subproblem import GainingSubproblem, Subproblem
from sensbilevel.methods.base import Monitor, Outcome
from sensbilevel.model.problem import BilevelProblem
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import GAIN
from sensbilevel.status import Status
from sensbilevel.tables import number

WEIGHT_REDUCTION = 1e-2  # With the default options, two reductions reach the final weight.
NEARLY_FINAL = 1.5  # A weight within this factor of the final one is not worth an outer iteration of its own.
UNBOUNDED_BELOW = -RUNAWAY / 100  # An F that has not fallen to this while x ran away may have a finite infimum.
STEPS_PER_STALL = 10  # A subproblem resolves x so many times as finely as the stall test, so as not to trigger it.
RESTORABLE = 1e-4  # From within this violation, the steps onto the leader's rows do not fail.
SEEMS_STATIONARY = 1e-3  # Beyond this gradient a point is not called stationary, so no look ahead is needed.
LOOK_AHEAD = 20  # So many more evaluations show whether the paper's tests have ended a run early.


class Run:
    """One run from one start, in scaled units.

    Attributes:
        merit: the augmented Lagrangian, with the current multipliers and penalty.
        tracker: the source of y(x). Its `weight` is that of the regularisation.
    """

    def __init__(self, problem: BilevelProblem, options: AlmOptions, y0: Array, monitor: Monitor) -> None:
        self.options = options
        self._monitor = monitor
        self._space = workspace(problem)
        self._scaled = self._space.scaled
        follower = self._space.follower
        policy = monitor.policy()

        self.tracker = lower_level(problem).tracker(y0, options.warm_path)
        if follower.needs_regularising:
            self.tracker.weight = max(options.initial_regularization, options.regularization)
        penalty = max(options.penalty, policy.least_penalty * options.max_penalty)
        self.merit = Merit(self._scaled, self.tracker, penalty, monitor.check)
        self._restoration = Restoration(self._space, self.merit, options.regularization)

        self._kink_patience = policy.kink_patience
        # A provisional run skips its safeguards, because it is repeated if the polish gets nothing from it.
        self._provisional = bool(policy.first_try) and self._kink_patience < math.inf
        self._resolution = options.stall_tolerance / STEPS_PER_STALL
        self._follows_gains = policy.follows_gains
        self._may_soften = not policy.least_penalty
        self._no_polish_follows = policy.first_try is None
        self._jammed = False
        self._is_level = False
        self._is_rugged = False
        self._gains: Gains | None = None
        self._history: list[dict[str, Any]] = []

    def start_at(self, x: Array) -> Iterate | None:
        """Return the start of a subproblem, at or near x. Return None if the merit is undefined all around x."""
        search = not self._provisional
        start = nearest_defined(self._space, self.merit, x, search)
        is_first = not self._history
        if start is None or not is_first:
            return start
        if start.reply.shortfall:
            return onto_domain(self._space, self.merit, start, search)
        return start if self._provisional else leave_kink(self.merit, start)

    def minimise(self, start: Iterate) -> Iterate:
        """Solve subproblem (28)."""
        self._visit(start)
        self._gains = self._gains or Gains(self.merit, start, self._space.costs.reply)
        if self._follows_gains:
            return self._follow_gains(start, self._gains)
        subproblem = Subproblem(self.merit, start, self._visit, self._resolution, self._kink_patience)
        iterate = subproblem.solve(self.options.tolerance, self.options.max_inner_evaluations)
        self._jammed = subproblem.jammed
        return iterate

    def _follow_gains(self, start: Iterate, gains: Gains) -> Iterate:
        """Solve the subproblem for as long as that gains, and note whether the whole run has levelled off."""
        options = self.options
        if not self._history and self._may_soften:
            start = self.merit.soften_penalty(start)
        subproblem = GainingSubproblem(self.merit, start, self._visit, self._resolution, gains)
        if not self._history:
            subproblem.magnify()
        iterate = subproblem.solve(options.tolerance, options.max_inner_evaluations)
        # To first order, this is what F changes by when the rows that have a multiplier are put on their limits.
        complementarity_gap = float(np.abs(iterate.multipliers * iterate.rows).sum())
        self._is_level = subproblem.is_level and complementarity_gap <= gains.small_gain(iterate)
        if not self._history and self._space.follower.seems_convex:  # Any other reply may seem to have kinks.
            # A run may also end smoothly in a dent, but that suspicion is only worth a little work.
            is_suspect = subproblem.was_hindered or gains.is_on_a_plateau(iterate) or gains.is_below_minimum_work
            self._is_rugged = is_suspect and _active_sets_differ(start, iterate)
        return iterate

    def record(self, iterate: Iterate, residuals: Residuals) -> None:
        """Add the end of an outer iteration to the history, and report it to the monitor."""
        scaled = self._scaled
        self._history.append(
            {
                "iteration": len(self._history) + 1,
                "objective": scaled.statement.leader_objective.for_user(iterate.F * scaled.units.F),
                **residuals._asdict(),
                "residual": residuals.kkt,
                "penalty": self.merit.penalty,
                "regularization": self.tracker.weight,
                "evaluations": self.merit.evaluations,
                "x": (iterate.x * scaled.units.x).tolist(),
                "multipliers": (iterate.multipliers[:-1] * scaled.units.F / scaled.leader_units).tolist(),
            }
        )
        self._visit(iterate, settled=True)

    def _visit(self, iterate: Iterate, settled: bool = False) -> None:
        if not self._provisional:
            self._restoration.remember(iterate)
        x, y = self._scaled.to_user(iterate.x, iterate.reply.y)
        self._monitor.visit(x, y, self.merit.evaluations, settled)

    def early_end(self, iterate: Iterate) -> Outcome | None:
        """Apply the stopping tests that the paper lacks: for divergence, a kink left to the polish, and no gain."""
        violation = self.merit.violation(iterate)
        tolerance = self.options.tolerance
        if iterate.diverged:
            # So far out, the tolerance is relative to the size of x.
            if violation <= tolerance * RUNAWAY and iterate.F < UNBOUNDED_BELOW:
                return self.outcome(iterate, Status.UNBOUNDED, "divergence", "The leader's objective has no bound.")
            if violation <= tolerance or self.merit.penalty >= self.options.max_penalty:
                return self.outcome(iterate, Status.STALLED, "divergence", "The iterates grew without bound.")
        elif self._jammed and violation <= NEARLY_FEASIBLE:
            return self.outcome(iterate, Status.STALLED, "kink", "The run stalled at a kink.")
        elif self._is_level and violation <= RESTORABLE and self._has_final_reply(iterate):
            return self.outcome(iterate, Status.STALLED, "level", "The run ended when the objective levelled off.")
        return None

    def _has_final_reply(self, iterate: Iterate) -> bool:
        is_final = self.tracker.weight <= self.options.regularization and not iterate.reply.shortfall
        return is_final and self.confirms_reply(iterate)

    def confirms_reply(self, iterate: Iterate) -> bool:
        """Tell whether a fresh search of a nonconvex follower finds no better reply than the one being followed."""
        if self._space.follower.seems_convex or iterate.reply.shortfall or self._provisional:
            return True
        reply = self.tracker.reply(iterate.x, search=True)
        return reply is not None and reply.solution.value >= iterate.reply.solution.value - GAIN

    def reduce_regularization(self, iterate: Iterate) -> Array:
        """Lower the weight of the regularisation, and return the x to go on from.

        Near a tie the minimiser is linear in the weight: x(w) = x(0) + w d. The projection of the iterate on the
        unregularised problem gives x(0), and so predicts the minimiser for the new weight.
        """
        limit = self._restoration.project(iterate)
        old_weight = self.tracker.weight
        new_weight = old_weight * WEIGHT_REDUCTION
        if new_weight <= NEARLY_FINAL * self.options.regularization:
            new_weight = self.options.regularization
        self.tracker.weight = new_weight
        if limit is None or self.merit.violation(iterate) > self.options.tolerance:
            return iterate.x
        return limit.x + new_weight / old_weight * (iterate.x - limit.x)

    def outcome(self, iterate: Iterate, status: Status, stop: str, message: str) -> Outcome:
        """End the run at the iterate, made exactly feasible where possible. `stop` names the test that ended it."""
        last = iterate
        left_to_polish = stop == "kink" and self._provisional
        if status.success and not left_to_polish:
            iterate = self._restoration.finish(iterate)
        x = iterate.x
        y = iterate.reply.y
        follower = self._space.follower
        if self.tracker.weight and follower.kinked and status.success:  # The weight has rounded the follower's kinks.
            y = self.tracker.without_rounding(x, y)
        if self._restoration.projections and status != Status.UNBOUNDED:
            _, x, y = self._restoration.best_projection()
            if status == Status.INFEASIBLE:
                status = Status.STALLED
        outcome = self._in_user_units(x, y, status, stop, message)
        if status.success and stop in ("kkt", "stall") and self._no_polish_follows:
            return self._with_look_ahead(outcome, last)
        return outcome

    def _with_look_ahead(self, outcome: Outcome, last: Iterate) -> Outcome:
        """Withdraw the claim of convergence if a few more steps gain much. The point stays that of the paper."""
        gains = self._gains
        assert gains is not None
        magnitude = gains.magnitude(last)
        notable = max(NOTABLE_GAIN * magnitude, GAIN)
        if gains.linearised_gain(last) <= notable or self.merit.stationarity(last) > SEEMS_STATIONARY:
            return outcome
        ahead = GainingSubproblem(self.merit, last, lambda best: None, self._resolution, gains)
        ahead.magnify()
        gain = last.merit - ahead.solve(self.options.tolerance, LOOK_AHEAD).merit
        if gain <= notable:
            return outcome
        gain *= self._scaled.units.F
        message = f"{outcome.message} But a few more steps gain {number(gain, 2)}, which a default solve takes."
        details = {**outcome.details, FURTHER_GAIN: gain}
        return replace(outcome, status=Status.STALLED, message=message, details=details)

    def undefined(self, x: Array) -> Outcome:
        """End a run that found no point at which to evaluate the merit."""
        no_reply = np.full(self._scaled.m, np.nan)
        if self.tracker.unbounded:
            message = "The follower's objective is unbounded at every x tried."
            return self._in_user_units(x, no_reply, Status.UNBOUNDED, "undefined", message)
        message = "The follower or the leader is undefined (NaN or infinite) at every x tried."
        return self._in_user_units(x, no_reply, Status.FAILED, "undefined", message)

    def _in_user_units(self, x: Array, y: Array, status: Status, stop: str, message: str) -> Outcome:
        x, y = self._scaled.to_user(x, y)
        details: dict[str, Any] = {"stop": stop}
        if self._is_rugged:
            details[STOPPED_BY_KINKS] = True
        return Outcome(x, y, status, message, len(self._history), self.merit.evaluations, self._history, details)


def _active_sets_differ(one: Iterate, other: Iterate) -> bool:
    return not np.array_equal(one.reply.solution.multipliers != 0, other.reply.solution.multipliers != 0)
