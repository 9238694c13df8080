"""Follow the replies of a chain as a method moves x. Each step has a `Tracker`, which works in that step's units."""

from collections.abc import Hashable
from dataclasses import dataclass

import numpy as np

from sensbilevel.follower.chain.passes import Passes
from sensbilevel.follower.chain.steps import steps_of
from sensbilevel.follower.scaled import Scaled
from sensbilevel.follower.tracking import Sensitivity, Tracker
from sensbilevel.follower.workspace import workspace
from sensbilevel.model.problem import Problem
from sensbilevel.model.several.links import ChainStep
from sensbilevel.numerics.arrays import Array
from sensbilevel.runtime import clock
from sensbilevel.solvers.solution import Solution


class _TrackedStep:
    """One step's tracker, and the factors between its units and the chain's.

    Attributes:
        entries: The places of the step's variables and rows among those of all followers.
        input_units, own_units: The step's own units of its inputs and of its variables.
        value_factor, multiplier_factors: They bring the step's objective and multipliers into the chain's units.
    """

    def __init__(self, step: ChainStep, tracker: Tracker, chain: Scaled) -> None:
        scale = tracker.follower.program.scale
        self.tracker = tracker
        self.entries = np.append(step.variables, chain.m + step.rows)
        self.input_units = scale.p
        self.own_units = scale.entries[: len(step.variables)]
        self.value_factor = scale.objective / chain.units.f
        chain_units = np.append(chain.units.y[step.variables], chain.follower_units[step.rows])
        self.multiplier_factors = self.value_factor * chain_units / scale.entries


@dataclass(slots=True)
class ChainSensitivity(Sensitivity):
    """The replies of all steps. The inherited attributes describe them as one solution, in the chain's units.

    Attributes:
        replies: Each step's own.
        registers: The values that the steps have passed on.
    """

    replies: list[Sensitivity]
    registers: Array
    steps: list[_TrackedStep]
    passes: Passes
    scaled: Scaled

    def pull_back(self, y_gradient: Array, shortfall_weight: float, n: int) -> Array:
        """Go backwards through the steps. After its entries for y, `y_gradient` may have some for the multipliers."""
        units = self.scaled.units
        m = self.scaled.m

        def through_step(position: int, seed: Array) -> Array:
            step = self.steps[position]
            reply = self.replies[position]
            seed = seed * step.own_units
            if len(y_gradient) > m and not reply.elastic:
                of_rows = (y_gradient[step.entries] * step.multiplier_factors)[len(seed) :]
                seed = np.append(seed, of_rows)
            return reply.pull_back(seed, shortfall_weight, len(step.input_units)) / step.input_units

        x = self.p[:n] * units.x
        gradient, _ = self.passes.backward(x, self.y * units.y, self.registers, y_gradient[:m] / units.y, through_step)
        return np.append(gradient, np.zeros(n - len(gradient))) * units.x


class ChainTracker(Tracker):
    """The function y(x) of a chain. The shortfall is the sum of those of the steps."""

    def __init__(self, problem: Problem, y: Array, warm_path: bool = True) -> None:
        self.follower = workspace(problem).follower
        self.weight = 0.0
        self.unbounded = False
        self._warm_path = warm_path
        self._chain = steps_of(problem)
        self.move_to(y)

    def move_to(self, y: Array) -> None:
        """Start each step's next solve from its part of y.

        Equal LPs share one tracker. The simplex method keeps one basis, which the next step can mostly go on from.
        """
        scaled = self.follower.scaled
        y = y * scaled.units.y
        trackers: dict[Hashable, Tracker] = {}
        self._steps = []
        for position, (step, problem) in enumerate(zip(self._chain.passes.steps, self._chain.problems)):
            follower = workspace(problem).follower
            key = problem if follower.program.form.linear else position
            if key not in trackers:
                trackers[key] = Tracker(follower, y[step.variables] / follower.scaled.units.y, self._warm_path)
            self._steps.append(_TrackedStep(step, trackers[key], scaled))

    def reply(self, x: Array, search: bool = False) -> Sensitivity | None:
        """Solve the steps in order. Return None where one of them is unbounded or undefined."""
        follower = self.follower
        scaled = follower.scaled
        passes = self._chain.passes
        registers = passes.begin(x * scaled.units.x)
        y = np.empty(scaled.m)
        replies = []
        for step, tracked in zip(passes.steps, self._steps):
            reply = self._reply_of(tracked, registers[step.reads], search)
            if reply is None:
                return None
            own = reply.y * tracked.own_units
            passes.advance(step, own, registers)
            y[step.variables] = own
            replies.append(reply)

        y /= scaled.units.y
        shortfall = sum(reply.shortfall for reply in replies)
        whole = self._joined(y, replies), follower.program, scaled.parameter(x, y), follower.limits
        return ChainSensitivity(y, shortfall, *whole, replies, registers, self._steps, passes, scaled)

    def without_rounding(self, x: Array, y: Array) -> Array:
        """Solve the steps in order once more, each from its part of y and with its kinks as they are."""
        scaled = self.follower.scaled
        passes = self._chain.passes
        registers = passes.begin(x * scaled.units.x)
        y = y * scaled.units.y
        for step, tracked in zip(passes.steps, self._steps):
            tracker = tracked.tracker
            inputs = registers[step.reads] / tracked.input_units
            own = y[step.variables] / tracked.own_units
            if tracker.follower.kinked:
                own = tracker.without_rounding(inputs, own)
            else:
                tracker.weight = 0.0
                reply = tracker.reply(inputs)
                own = own if reply is None else reply.y
            y[step.variables] = own * tracked.own_units
            passes.advance(step, y[step.variables], registers)
        return y / scaled.units.y

    def _reply_of(self, step: _TrackedStep, inputs: Array, search: bool) -> Sensitivity | None:
        clock.check()
        self.unbounded = False
        if not np.isfinite(inputs).all():
            return None
        tracker = step.tracker
        tracker.weight = self.weight if tracker.follower.needs_regularising else 0.0
        reply = tracker.reply(inputs / step.input_units, search)
        self.unbounded = tracker.unbounded
        return reply

    def _joined(self, y: Array, replies: list[Sensitivity]) -> Solution:
        """Return the steps' solutions as one. A step that is outside its domain has no multipliers."""
        multipliers = np.zeros(len(self.follower.limits.lower))
        value = 0.0
        is_optimal = True
        for step, reply in zip(self._steps, replies):
            is_optimal &= reply.solution.optimal
            if not reply.elastic:
                multipliers[step.entries] = reply.solution.multipliers * step.multiplier_factors
                value += reply.solution.value * step.value_factor
        violation = max(reply.solution.violation for reply in replies)
        return Solution(y, value, multipliers, violation, "optimal" if is_optimal else "failed")
