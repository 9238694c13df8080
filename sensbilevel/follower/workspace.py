"""The set-up that all solves of one problem share."""

from functools import cached_property
from weakref import WeakKeyDictionary

from sensbilevel.certify.statement import share_statement, statement_of
from sensbilevel.follower.follower import Follower
from sensbilevel.follower.pieces import Pieces
from sensbilevel.follower.quadratic import Complementarity, as_complementarity
from sensbilevel.follower.scaled import Scaled
from sensbilevel.follower.scaling import find_units
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array, frozen
from sensbilevel.runtime.threads import exclusive


class Workspace:
    """The scaled problem and its solvers. No result depends on what was solved in it before."""

    def __init__(self, problem: Problem, lengths: Array | None = None) -> None:
        self.statement = statement_of(problem)
        self.scaled = Scaled(problem, self.statement, *find_units(self.statement, problem, lengths))

    @cached_property
    def follower(self) -> Follower:
        return Follower(self.scaled)

    @cached_property
    def pieces(self) -> Pieces:
        return Pieces(self.scaled, self.follower.program)

    @cached_property
    def complementarity(self) -> Complementarity | None:
        return as_complementarity(self.pieces)

    def violation(self, x: Array, y: Array) -> float:
        """The largest of either level, in scaled units."""
        follower = self.follower.violation(self.scaled.parameter(x, y), y)
        return float(self.scaled.leader_values(x, y)[1].max(initial=follower))


_workspaces: WeakKeyDictionary[Problem, Workspace] = WeakKeyDictionary()


def workspace(problem: Problem) -> Workspace:
    """The problem's workspace, which lives as long as the problem does."""
    if problem not in _workspaces:
        with exclusive():
            _workspaces[problem] = Workspace(problem)
    return _workspaces[problem]


def rescaled(problem: Problem, x: Array, y: Array, lengths: Array) -> Problem:
    """The same problem, started at (x, y), with these units for its variables."""
    twin = problem._replace(x0=frozen(x), y0=frozen(y))
    share_statement(problem, twin)
    _workspaces[twin] = Workspace(twin, lengths)
    return twin
