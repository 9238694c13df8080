"""The set-up that all solves of one problem share, and the problems that are derived from another's set-up."""

from functools import cached_property
from weakref import WeakKeyDictionary

import numpy as np

from sensbilevel.certify.statement import statement_of
from sensbilevel.follower.costs import Costs
from sensbilevel.follower.follower import ScaledFollower
from sensbilevel.follower.pieces import Pieces
from sensbilevel.follower.quadratic import Complementarity, as_complementarity
from sensbilevel.follower.scaled import Scaled
from sensbilevel.follower.scaling import find_scaling
from sensbilevel.model.problem import Origin, Problem
from sensbilevel.model.several.forms import ChainProblem
from sensbilevel.numerics import sizes
from sensbilevel.numerics.arrays import Array, frozen
from sensbilevel.runtime.threads import exclusive


class Workspace:
    """The scaled problem and its solvers. No result depends on what was solved in it before."""

    def __init__(self, problem: Problem) -> None:
        self.statement = statement_of(problem)
        self.costs = Costs(self.statement, len(problem._links.steps) if isinstance(problem, ChainProblem) else 1)
        origin = problem._origin
        # The workspace of the same problem within wider bounds on x, whose units and solvers serve this one too.
        self._wider: Workspace | None = None
        if origin is not None and origin.lengths is None:
            self._wider = workspace(origin.problem)
            self.scaled: Scaled = Scaled(self.statement, self._wider.scaled.scaling, self._wider.scaled)
        else:
            lengths = None if origin is None else origin.lengths
            self.scaled = Scaled(self.statement, find_scaling(self.statement, problem.x0, problem.y0, lengths))

    @cached_property
    def follower(self) -> ScaledFollower:
        """The follower's programs."""
        return ScaledFollower(self.scaled) if self._wider is None else self._wider.follower

    @cached_property
    def pieces(self) -> Pieces:
        """The programs on one active set of the follower."""
        wider_pieces = None if self._wider is None else self._wider.pieces
        return Pieces(self.scaled, self.follower.program, wider_pieces)

    @cached_property
    def complementarity(self) -> Complementarity | None:
        """The problem as a quadratic program with complementarity constraints, or None if it is not of that kind."""
        form = self.statement.form
        if not (form.convex and form.affine):
            return None
        # Reading the matrices is work for each value of the parameters, but one refusal serves them all.
        if self.scaled.coefficients.size and not self.pieces.symbolic.may_be_quadratic:
            return None
        return as_complementarity(self.pieces)

    @cached_property
    def matrices(self) -> Complementarity | None:
        """`complementarity`, if the problem is also small enough for the penalty path on it."""
        if self._wider is not None and self._wider.matrices is None:
            return None
        form = self.statement.form
        largest_follower = sizes.LARGEST_WARM_LP if form.linear else sizes.LARGEST_WARM_QP
        if form.n + form.k > largest_follower or self.complementarity is None:
            return None
        program = self.complementarity.program
        return self.complementarity if program.is_linear or program.size <= sizes.LARGEST_WARM_QP else None

    def violation(self, x: Array, y: Array) -> float:
        """The largest violation of either level's bounds and rows, in scaled units."""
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
    return problem._replace(x0=frozen(x), y0=frozen(y), _origin=Origin(problem, frozen(lengths)))


def restricted(problem: Problem, lower: Array, upper: Array) -> Problem:
    """The problem with a continuous x within these narrower bounds. It costs next to no set-up."""
    x_bounds = frozen(lower), frozen(upper)
    return problem._replace(x_bounds=x_bounds, x_integer=np.zeros(problem.n, bool), _origin=Origin(problem))


def with_integers_held(problem: Problem, x: Array, y: Array) -> Problem:
    """The continuous problem in which both levels' integers have their values at this point."""
    x_bounds = [np.where(problem.x_integer, x, side) for side in problem.x_bounds]
    if not problem.y_integer.any():
        return restricted(problem, *x_bounds)
    # Other bounds on y make another follower. It gets units of its own, and shares the derivatives alone.
    y_bounds = [np.where(problem.y_integer, y, side) for side in problem.y_bounds]
    return problem._replace(
        x_bounds=tuple(map(frozen, x_bounds)),
        y_bounds=tuple(map(frozen, y_bounds)),
        x0=frozen(x),
        y0=frozen(y),
        x_integer=np.zeros(problem.n, bool),
        y_integer=np.zeros(problem.m, bool),
    )
