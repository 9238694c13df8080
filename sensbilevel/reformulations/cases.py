"""The *master*: a problem whose robust constraints are imposed in finitely many cases, each with its own recourse.

Its x is the variables of the cases, such as their copies of the recourse, followed by the problem's own x. Its
rows G and H are the problem's own, followed by those of the cases.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.certify.certificate import Certificate
from sensbilevel.certify.multipliers import Multipliers
from sensbilevel.model.compiled.levels import in_faster_form
from sensbilevel.model.for_all.constraint import RobustConstraint
from sensbilevel.model.labels import Names
from sensbilevel.model.problem import Problem
from sensbilevel.model.several.forms import ChainProblem
from sensbilevel.numerics.arrays import Array, frozen
from sensbilevel.numerics.limits import Limits
from sensbilevel.reformulations.base import Reformulation
from sensbilevel.reformulations.chain import with_longer_x
from sensbilevel.symbolic.evaluation import inline


class Motion(NamedTuple):
    """How a case moves with the design d: by slope (d - origin)."""

    origin: Array
    slope: Array


class Following(NamedTuple):
    """A local maximum of one requirement g over the set, to second order in the step e = d - origin of the design.

    With L = (multipliers . walls - g) / size, the master gets the steps v of the case and w of the multipliers as
    variables, and their optimality conditions as equalities:

        L_uu v + N' w + L_ud e = 0,    N v + N_d e = 0.

    N and N_d are the derivatives of the binding walls. The row is then size (-L + v' L_uu v / 2 - w' N_d e). Solving
    for v and w would give the same row, but a dense one.
    """

    origin: Array
    multipliers: Array
    size: float
    hessian: Array
    mixed: Array
    normals: Array
    shifts: Array


class Exits(NamedTuple):
    """The walls (see `RobustConstraint.walls`) through which a design can put a case out of the set.

    The master gets a binary for each. If one is 1, the case must be beyond that wall, and requires nothing.

    Attributes:
        clearances: How far beyond each wall it must be. The set is closed, so zero would let in the wall itself.
        true_clearances: The least that any design beyond that wall has. It is zero unless the wall moves in steps.
        depths: How far inside each wall it can be at most; inf if that is unknown.
        ranges: The least and the largest value of each of the case's rows, over all designs; infinite if unknown.
        fallback: The design at which the case was found, if its rows may be undefined at others. They are evaluated
            there while the case is outside, since a row without a value would rule the design out.
    """

    walls: Array
    clearances: Array
    true_clearances: Array
    depths: Array
    ranges: Limits
    fallback: Array | None = None


@dataclass(frozen=True, eq=False)
class KeptCase:
    """One case as the master imposes it.

    Attributes:
        recourse: The start of its copy of the recourse.
        rows, function: The requirements that are imposed, and the function of (design, case, recourse) that gives them.
        units: The master divides each row by its unit.
        motion: It is None if the case stays where it is.
        following: It is None unless the row is that of the local maximum which the case is.
        exits: It is None if the rows are imposed whatever the design is.
        has_defined_walls: False if a design may put it out of the set by leaving a wall undefined.
        backoff: The inequalities must hold with so much to spare. It is one number, or one for each row.
        excess: By how much it failed at the design where it was found.
    """

    constraint: RobustConstraint
    values: Array
    recourse: Array
    rows: Array
    function: ca.Function
    units: Array
    motion: Motion | None = None
    following: Following | None = None
    exits: Exits | None = None
    has_defined_walls: bool = True
    backoff: Array | float = 0.0
    excess: float = 0.0

    @property
    def exit_count(self) -> int:
        """The number of its binaries."""
        return 0 if self.exits is None else len(self.exits.walls)

    @property
    def step_count(self) -> int:
        """The number of the steps v and w of its `following`."""
        return 0 if self.following is None else sum(self.following.normals.shape)

    @property
    def has_continuous_exits(self) -> bool:
        """Whether a design can put it just beyond a wall, so that the clearance there is a restriction."""
        return self.exits is not None and not self.exits.true_clearances.all()

    @property
    def may_be_undefined_outside(self) -> bool:
        """Whether it may rule out designs whose sets leave it out, since a wall or a row has no value there."""
        has_fallback = self.exits is not None and self.exits.fallback is not None
        return not self.has_defined_walls or (has_fallback and self.excess == np.inf)

    @property
    def is_as_written(self) -> bool:
        """Whether it asks for no more than the user has."""
        return not (self.has_continuous_exits or self.may_be_undefined_outside or np.any(self.backoff))

    def as_written(self) -> "KeptCase":
        """Return the case without its backoff, and with the true clearances."""
        exits = None if self.exits is None else self.exits._replace(clearances=self.exits.true_clearances)
        return replace(self, exits=exits, backoff=0.0)

    def at(self, design: Any) -> Any:
        """Return the values of the case at a design, which may be numbers or expressions."""
        if self.motion is None:
            return self.values
        origin, slope = self.motion
        if isinstance(design, np.ndarray):
            return self.values + slope @ (design - origin)
        return ca.densify(self.values + ca.mtimes(ca.sparsify(ca.DM(slope)), design - origin))


class AtCases(Reformulation):
    """The master of these cases, within these `bounds` on the problem's x.

    It is a relaxation only if the caller says so. That takes the problem's own bounds, and cases that are imposed only
    where they lie in the set, and then exactly as the user wrote them.
    """

    def __init__(
        self, original: Problem, cases: Sequence[KeptCase], bounds: Limits | None = None, relaxes: bool = False
    ) -> None:
        super().__init__(original)
        self.relation = "relaxation" if relaxes else "restriction"
        self._cases = tuple(cases)
        self._bounds = bounds or Limits(*original.x_bounds)
        sizes = (case.constraint.recourse.size + case.exit_count + case.step_count for case in cases)
        self._ends = np.cumsum([0, *sizes]).tolist()

    def apply(self) -> Problem:
        problem = self.original
        added = self._ends[-1]
        leader, follower = self._functions()
        lower, upper, integer = self._added_variables()
        # An integer that is held is a number like any other, and needs no search.
        is_integer = problem.x_integer & (self._bounds.lower < self._bounds.upper)
        labels = problem.labels
        master = problem._replace(
            n=added + problem.n,
            x_bounds=(frozen(np.append(lower, self._bounds.lower)), frozen(np.append(upper, self._bounds.upper))),
            x0=frozen(self._with_recourse(problem.x0)),
            x_integer=np.append(integer, is_integer),
            labels=replace(
                labels,
                x=Names(added + problem.n, partial(_variable_name, labels.x, added)),
                G=Names(leader.size1_out(1), partial(_row_name, labels.G)),
                H=Names(leader.size1_out(2), partial(_row_name, labels.H)),
            ),
            _levels=in_faster_form([leader, follower]),
            _coefficients=problem._coefficients[:0],
            _robust=(),
            _sides=None,
            _recipe=None,
        )
        if isinstance(problem, ChainProblem):
            return master._replace(_links=with_longer_x(problem._links, in_front=added))
        return master

    def lift(self, reformulated: Problem, x: Array, y: Array) -> tuple[Array, Array]:
        return self._with_recourse(x), y

    def recover(self, x: Array, y: Array) -> tuple[Array, Array]:
        return x[self._ends[-1] :], y

    def recover_certificate(self, certificate: Certificate) -> Certificate:
        """Leave out the multipliers of what the cases have added."""
        labels = self.original.labels
        inequalities = certificate.leader_multipliers.inequalities[: len(labels.G)]
        equalities = certificate.leader_multipliers.equalities[: len(labels.H)]
        bounds = certificate.leader_multipliers.bounds[self._ends[-1] :]
        return replace(certificate, leader_multipliers=Multipliers(inequalities, equalities, bounds))

    def recourses(self, x: Array) -> list[Array]:
        """Return each case's recourse at a point of the master."""
        return [x[first : first + case.constraint.recourse.size] for first, case in zip(self._ends, self._cases)]

    def _with_recourse(self, x: Array) -> Array:
        starts = (np.append(case.recourse, np.zeros(case.exit_count + case.step_count)) for case in self._cases)
        return np.concatenate([*starts, np.clip(x, *self._bounds)])

    def _added_variables(self) -> tuple[Array, Array, Array]:
        """Return their lower bounds, their upper bounds, and which of them are integers."""
        lower = [np.zeros(0)]
        upper = [np.zeros(0)]
        integer = [np.zeros(0, bool)]
        for case in self._cases:
            recourse = case.constraint.recourse
            lower += [recourse.bounds.lower, np.zeros(case.exit_count), np.full(case.step_count, -np.inf)]
            upper += [recourse.bounds.upper, np.ones(case.exit_count), np.full(case.step_count, np.inf)]
            integer += [recourse.integer, np.ones(case.exit_count, bool), np.zeros(case.step_count, bool)]
        return np.concatenate(lower), np.concatenate(upper), np.concatenate(integer)

    def _functions(self) -> tuple[ca.Function, ca.Function]:
        """Return the master's leader and follower."""
        problem = self.original
        is_scalar = problem.symbol is ca.SX and all(case.constraint.symbol is ca.SX for case in self._cases)
        symbol = ca.SX if is_scalar else ca.MX
        extended = symbol.sym("x", self._ends[-1] + problem.n)
        *added, x = ca.vertsplit(extended, [*self._ends, extended.numel()])
        replies = [symbol.sym(name, problem.m) for name in "ys"[: problem.follower.n_in() - 1]]  # A QVI has both.
        y = replies[0]

        F, G, H = inline(problem.leader, x, y)
        inequalities = [G]
        equalities = [H]
        for case, own in zip(self._cases, added):
            constraint = case.constraint
            design = ca.vertcat(x[constraint.x_places.tolist(), 0], y[constraint.y_places.tolist(), 0])
            of_case = _imposed(case, design, own)
            inequalities.append(of_case[0])
            equalities.append(of_case[1])
        rows = [ca.densify(ca.vertcat(*column)) for column in (inequalities, equalities)]
        leader = ca.Function("leader", [extended, y], [F, *rows])
        return leader, ca.Function("follower", [extended, *replies], inline(problem.follower, x, *replies))


def _imposed(case: KeptCase, design: Any, own: Any) -> tuple[Any, Any]:
    """Return the inequalities and the equalities of one case. `own` is its recourse, its binaries and its steps."""
    constraint = case.constraint
    ends = np.cumsum([0, constraint.recourse.size, case.exit_count, case.step_count]).tolist()
    recourse, binaries, steps = ca.vertsplit(own, ends)
    values = type(design)(case.at(design))
    is_outside = ca.sum1(binaries)
    if case.exits is None or case.exits.fallback is None:
        (rows,) = inline(case.function, design, values, recourse)
    else:
        defined = (1 - is_outside) * design + is_outside * case.exits.fallback
        (rows,) = inline(case.function, defined, type(design)(case.at(defined)), recourse)
    if case.following is not None:
        (walls,) = inline(constraint.walls, design, values)
        row, conditions = _followed(case.following, design, rows, walls, steps)
        return row / case.units, conditions
    rows = rows / case.units
    is_equality = constraint.requirements.is_equality[case.rows]
    backoff = (case.backoff / case.units)[~is_equality]
    inequalities = rows[np.flatnonzero(~is_equality).tolist(), 0] + ca.DM(backoff)
    equalities = rows[np.flatnonzero(is_equality).tolist(), 0]
    if case.exits is None:
        return inequalities, equalities

    exits = case.exits
    shortfalls = exits.clearances - inline(constraint.walls, design, values)[0][exits.walls.tolist(), 0]
    lowest, highest = exits.ranges.over(case.units)
    switched = [
        is_outside - 1,
        _unless(1 - binaries, shortfalls, exits.depths + exits.clearances),
        _unless(is_outside, inequalities, highest[~is_equality] + backoff),
        _unless(is_outside, equalities, highest[is_equality]),
        _unless(is_outside, -equalities, -lowest[is_equality]),
    ]
    return ca.vertcat(*switched), equalities[:0, 0]


def _followed(following: Following, design: Any, row: Any, walls: Any, steps: Any) -> tuple[Any, Any]:
    """Return the row and the equalities that `Following` describes."""
    origin, multipliers, size, *matrices = following
    hessian, mixed, normals, shifts = (ca.sparsify(ca.DM(matrix)) for matrix in matrices)
    v, w = ca.vertsplit(steps, [0, hessian.size1(), steps.numel()])
    e = design - origin
    second_order = ca.bilin(hessian, v, v) / 2 - ca.dot(w, ca.densify(shifts @ e))
    conditions = ca.vertcat(hessian @ v + normals.T @ w + mixed @ e, normals @ v + shifts @ e)
    return row - ca.dot(ca.DM(multipliers), walls) + size * second_order, conditions


def _unless(is_off: Any, rows: Any, highest: Array) -> Any:
    """Return rows that say rows <= 0 unless the binary is 1. They are linear in it where `highest` is finite."""
    if not rows.numel():
        return rows
    is_known = np.isfinite(highest)
    return rows - is_off * (ca.DM(np.where(is_known, np.maximum(highest, 0.0), 0.0)) + ca.DM(1.0 * ~is_known) * rows)


def _variable_name(own: Sequence[str], added: int, index: int) -> str:
    return own[index - added] if index >= added else "the recourse of a case"


def _row_name(own: Sequence[str], index: int) -> str:
    return own[index] if index < len(own) else "a requirement in one case"
