"""`penalty`: for games and variational inequalities whose KKT conditions are linear, where `alm` does not apply."""

from sensbilevel.errors import OptionError
from sensbilevel.follower.penalty import Penalty
from sensbilevel.follower.workspace import workspace
from sensbilevel.methods.base import Method, Monitor, Outcome, Runner
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.status import Status


def _prepare(problem: Problem, options: None) -> Runner:
    space = workspace(problem)
    if space.matrices is None:
        raise OptionError(
            "The method 'penalty' needs linear constraints and at most quadratic objectives. Leave it out."
        )
    scaled = space.scaled

    def run(x0: Array, y0: Array, monitor: Monitor) -> Outcome:
        point = Penalty(space).minimum_from(*scaled.from_user(x0, y0))
        if point is None:
            return Outcome(x0, y0, Status.INFEASIBLE, "No penalty made the point complementary.", 1)
        x, y = scaled.point_of(point.v)
        return Outcome(x, y, Status.CONVERGED, "The penalty reached a complementary point.", 1)

    return run


METHOD = Method("penalty", _prepare, None, (Problem,))
