"""The set-up that all solves of one problem share."""

from functools import cached_property
from weakref import WeakKeyDictionary

from sensbilevel.follower.follower import Follower
from sensbilevel.follower.pieces import Pieces
from sensbilevel.follower.scaled import Scaled
from sensbilevel.model.problem import Problem
from sensbilevel.runtime.threads import exclusive


class Workspace:
    """The scaled problem and its solvers. No result depends on what was solved in it before."""

    def __init__(self, problem: Problem) -> None:
        self.scaled = Scaled(problem)

    @cached_property
    def follower(self) -> Follower:
        return Follower(self.scaled)

    @cached_property
    def pieces(self) -> Pieces:
        return Pieces(self.scaled, self.follower.program.kernel.heavy)


_workspaces: WeakKeyDictionary[Problem, Workspace] = WeakKeyDictionary()


def workspace(problem: Problem) -> Workspace:
    """The problem's workspace, which lives as long as the problem does."""
    if problem not in _workspaces:
        with exclusive():
            _workspaces[problem] = Workspace(problem)
    return _workspaces[problem]
