"""Run single stages in the loop, without `solve` and its plans."""

import numpy as np

from sensbilevel import AlmOptions, load
from sensbilevel.analysis.structure import Structure
from sensbilevel.loop.plans import Phase, Plan, Step
from sensbilevel.loop.points import Proposal
from sensbilevel.loop.run import Loop
from sensbilevel.loop.settings import Settings
from sensbilevel.loop.stage import Search, Stage
from sensbilevel.methods.alm.method import METHOD
from sensbilevel.model.prices import carrying_prices


def settings(**changes):
    return Settings(**{"method": METHOD, "options": AlmOptions(), **changes})


def as_step(stage):
    if isinstance(stage, Step):
        return stage
    return Step(stage if isinstance(stage, Stage) else Search(getattr(stage, "__name__", "test"), stage))


def planner(*stages):
    """A planner whose plan has these steps, stages or generator functions."""
    return lambda structure, chosen: Plan(structure, chosen, [Phase([as_step(stage) for stage in stages])])


def loop_of(problem, *stages, start=None, **changes):
    problem = carrying_prices(load(problem))
    start = (problem.x0, problem.y0) if start is None else tuple(np.array(part, float) for part in start)
    return Loop(planner(*stages)(Structure(problem), settings(**changes)), start)


def pool_after(problem, *stages, **changes):
    loop = loop_of(problem, *stages, **changes)
    loop.run_steps()
    return loop.pool


def point(x, y, *rest):
    return Proposal(np.atleast_1d(x).astype(float), np.atleast_1d(y).astype(float), *rest)


def yielding(*findings):
    """A stage that yields these."""

    def given(pool):
        for finding in findings:  # noqa: UP028  (a tuple cannot take the loop's answers)
            yield finding

    return given
