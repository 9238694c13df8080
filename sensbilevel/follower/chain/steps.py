"""Each step of a chain as a bilevel problem of its own, whose x holds the step's inputs.

A step thereby has a statement, units, solvers and a kind, like any follower. Steps with the same expressions and the
same bounds are one problem, and so share all of that.
"""

from collections.abc import Hashable
from weakref import WeakKeyDictionary

import numpy as np

from sensbilevel.follower.chain.passes import Passes
from sensbilevel.follower.tracking import Tracker
from sensbilevel.follower.workspace import workspace
from sensbilevel.model.problem import BilevelProblem, Problem
from sensbilevel.model.several.forms import ChainProblem
from sensbilevel.model.several.links import ChainStep, Fragment
from sensbilevel.numerics.arrays import Array, frozen
from sensbilevel.symbolic.evaluation import inline
from sensbilevel.symbolic.kinks.nodes import ALL_KINKS
from sensbilevel.symbolic.tape import operations


class Steps:
    """The steps of one chain. It holds no reference to the chain's problem, so caching it does not keep that alive.

    Attributes:
        problems: One for each step, in the order of the replies. Its leader has no objective. The leader's rows are
            the step's `passed_on` variables, so that a search among ties can ask for their extremes.
    """

    def __init__(self, problem: ChainProblem) -> None:
        self.passes = Passes(problem._links)
        steps = self.passes.steps
        is_weight = _nonnegative_throughout(problem, self.passes)
        keys = [_identity(problem, step, is_weight) for step in steps]
        missing = set(keys)
        made: dict[Hashable, Problem] = {}

        # Units are read off at a typical input, so the chain is followed from its start until every problem has one.
        registers = self.passes.begin(np.clip(problem.x0, *problem.x_bounds))
        for step, key in zip(steps, keys):
            inputs = np.nan_to_num(registers[step.reads], posinf=0.0, neginf=0.0)
            if key in missing:
                made[key] = _problem_of(problem, step, inputs, is_weight[step.reads])
                missing.remove(key)
            if not missing:
                break
            self.passes.advance(step, _rough_reply(made[key], inputs), registers)
        self.problems = [made[key] for key in keys]


_steps: WeakKeyDictionary[Problem, Steps] = WeakKeyDictionary()


def steps_of(problem: Problem) -> Steps:
    """Return the steps of a chain, which live as long as its problem does."""
    assert isinstance(problem, ChainProblem)
    if problem._origin is not None:  # It differs from its origin in the bounds on x or in its units alone.
        return steps_of(problem._origin.problem)
    if problem not in _steps:
        _steps[problem] = Steps(problem)
    return _steps[problem]


def _nonnegative_throughout(problem: ChainProblem, passes: Passes) -> Array:
    """Mark the registers that depend on no follower, and are not negative at the start or at two corners of the box.

    A wrong mark costs only speed, since the epigraph form checks its inputs against its bounds.
    """
    start = np.clip(problem.x0, *problem.x_bounds)
    corners = [np.where(np.isfinite(side), side, start) for side in problem.x_bounds]
    return np.all([passes.begin(x) >= 0 for x in (start, *corners)], axis=0)  # The other registers are NaN.


def _identity(problem: Problem, step: ChainStep, is_weight: Array) -> Hashable:
    """Return what two steps must agree in to be one problem."""
    data = [part[step.variables].tobytes() for part in (*problem.y_bounds, problem.y_integer)]
    if step.program.once(_has_kinks):
        data.append(is_weight[step.reads].tobytes())
    return step.program, step.passed_on, *data


def _problem_of(chain: Problem, step: ChainStep, inputs: Array, is_weight: Array) -> Problem:
    """Return the step as a problem that starts at these inputs. `is_weight` marks those that stay nonnegative.

    Its x is fixed there, which only sets its units and the point at which its strategy is chosen. But an epigraph form
    holds only within the bounds on x, and needs the signs of its weights. So a step with kinks has its inputs open,
    but for those signs.
    """
    lower, upper = (frozen(side[step.variables]) for side in chain.y_bounds)
    inputs = frozen(inputs)
    x_bounds = inputs, inputs
    if step.program.once(_has_kinks):
        x_bounds = frozen(np.where(is_weight, 0.0, -np.inf)), frozen(np.full(len(inputs), np.inf))
    return step.program.once(_without_bounds, step.passed_on)._replace(
        x0=inputs,
        x_bounds=x_bounds,
        y0=frozen(chain.y0[step.variables]),
        y_bounds=(lower, upper),
        y_integer=chain.y_integer[step.variables],
    )


def _has_kinks(program: Fragment) -> bool:
    return bool(operations(program.function) & ALL_KINKS)


def _without_bounds(program: Fragment, passed_on: tuple[int, ...]) -> Problem:
    inputs, own = program.new_symbols()
    f, g, h = inline(program.function, inputs, own)
    return BilevelProblem(x=inputs, y=own, F=0, G=own[list(passed_on), 0], f=f, g=g, h=h)


def _rough_reply(step: Problem, inputs: Array) -> Array:
    """Return the step's reply with any integers relaxed, or its start if it has none."""
    space = workspace(step)
    units = space.scaled.units
    reply = Tracker(space.follower, space.scaled.y0).reply(inputs / units.x)
    return step.y0 if reply is None else reply.y * units.y
