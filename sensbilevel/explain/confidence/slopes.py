"""The total derivatives of a fit's residuals, and of the leader's equalities, through the follower's response.

They come from the follower's linearised KKT conditions, which are system (14) in `solvers/sensitivity.py`. Where the
follower is not regular, that system describes one piece of the response at best, so the follower is solved again a
small step to either side of each variable, which shows kinks and jumps.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sensbilevel.certify.site import Site
from sensbilevel.errors import OptionError
from sensbilevel.explain.point import point_of
from sensbilevel.lower.base import Reply
from sensbilevel.lower.kinds import lower_level
from sensbilevel.lower.replies import optimal_reply, worst_reply
from sensbilevel.model.compiled.fit import Fit
from sensbilevel.model.problem import Problem
from sensbilevel.model.several.forms import ChainProblem, as_solved
from sensbilevel.numerics.arrays import Array, frozen, max_norm
from sensbilevel.numerics.tolerances import CANCELLED, DISTINCT, FEASIBLE, ROUNDING, TOLERANCE
from sensbilevel.results.result import Result
from sensbilevel.symbolic.tape import SMOOTH, operations

SOLVED_ACCURACY = 1e-8  # The slopes of system (14) are as accurate as a polished reply.
DIFFERENCED_ACCURACY = 1e-4  # A central difference has the error of a reply over the step.
STEP = 1e-4  # This share of a variable's length passes the tolerance of an active set, and meets little curvature.
LONGEST = 10  # A length is at most so many times the variable's size, however little that variable matters.
KINK = 1e-2  # Slopes that differ by this share are not those of one smooth function, at such a step.
SLIGHT = 1e-3  # A slope with this share of its row's others may be swamped by curvature, and shows no kink.
TRIAL_CHANGE = 1e-5  # A doubtful slope must predict a change of this share of the terms, well above a reply's error.


@dataclass(frozen=True)
class Slopes:
    """The derivatives in the free variables, with a row for each residual and then for each equality.

    Attributes:
        matrix: The derivatives. At a kink or a jump they are those of the flatter side.
        is_smooth: For each row, whether it has a derivative in every variable.
        accuracy: Their relative error.
        lengths: For each variable, a move that is large for it.
        is_isolated: Whether the follower has no other optimal reply nearby.
        resolution: The change in the rows, in the Euclidean norm, that the tolerance of a reply can cause.
    """

    matrix: Array
    is_smooth: Array
    accuracy: float
    lengths: Array
    is_isolated: bool
    resolution: float


class _Linear(NamedTuple):
    """The rows at the estimate: their values, the sizes of their terms, and their total derivatives."""

    values: Array
    terms: Array
    matrix: Array


def total_slopes(problem: Problem, fit: Fit, result: Result, free: Array) -> Slopes:
    """Differentiate in the entries `free` of x. The follower's integers are held, as long as its reply keeps them."""
    rows = _Rows(as_solved(problem), fit, result, free)
    lower = lower_level(_with_integers_held(rows.problem, result.y))
    point = np.append(point_of(problem, result), np.zeros(rows.problem.m - problem.m))  # An idle follower's y is 0.
    reply = lower.judged(Site(lower.statement, point, result.certificate.tolerance))
    if not reply.optimal:
        raise OptionError("The result's y is not this follower's reply at its x. Pass the problem that was solved.")
    regular = lower.regularity_of(reply)
    if all(regular):
        reply = _refined(reply)
    linear = rows.linearise(reply.site, _without_rounding(lower.jacobian(reply)[:, free], reply.site))
    matrix, lengths = _significant(rows, linear)

    is_smooth = np.ones(len(matrix), bool)
    is_isolated = regular.second_order_sufficient and (regular.licq or not problem.priced.size)
    resolution = TOLERANCE * float(np.linalg.norm(linear.terms))
    slopes = Slopes(matrix, is_smooth, SOLVED_ACCURACY, lengths, is_isolated, resolution)
    is_one_reply = all(regular) and not reply.optimality.ties and not problem.y_integer.any()
    is_program = lower.minimises or isinstance(rows.problem, ChainProblem)
    levels = rows.problem._levels
    has_no_kinks = operations(levels.leader) | operations(levels.follower) <= SMOOTH
    if is_one_reply and is_program and has_no_kinks and np.isfinite(matrix).all():
        return slopes
    return _compared_with_both_sides(rows, linear, slopes)


class _Rows:
    """The residuals and then the leader's equalities, near the estimate."""

    def __init__(self, problem: Problem, fit: Fit, result: Result, free: Array) -> None:
        self.problem = problem
        self._fit = fit
        self._result = result
        self._free = free
        self.estimate = result.x[free]
        self.room_below = self.estimate - problem.x_bounds[0][free]
        self.room_above = problem.x_bounds[1][free] - self.estimate
        first = len(problem.labels.G)
        self._equalities = slice(first, first + len(problem.labels.H))

    def linearise(self, site: Site, jacobian: Array) -> _Linear:
        """Apply the chain rule. `jacobian` is that of the prices and y in the free variables."""
        statement = site.statement
        of_equalities = sp.csr_array(statement.pattern(site.at.entries))[self._equalities]
        of_residuals = self._fit.slopes(site.point)
        of_residuals.resize(of_residuals.shape[0], len(site.point))
        partial = sp.csc_array(sp.vstack([of_residuals, of_equalities]))
        values = self._values(site)
        terms = abs(partial) @ np.abs(site.point) + np.abs(values)
        matrix = partial[:, self._free].toarray() + partial[:, statement.decisions :] @ jacobian
        return _Linear(values, terms, matrix)

    def after_step(self, column: int, step: float) -> Array | None:
        """Solve the follower after this step in one variable, and return the rows. Without a reply there are none."""
        if not -self.room_below[column] <= step <= self.room_above[column]:
            return None
        result = self._result
        x = np.append(result.x, np.zeros(self.problem.n - len(result.x)))
        x[self._free[column]] += step
        y = result.y if result.y.size else self.problem.y0
        if result.pessimistic:
            reply, _ = worst_reply(self.problem, x, y)
        else:
            reply = optimal_reply(self.problem, x, y)
        if not reply.optimal:
            return None
        values = self._values(reply.site)
        return values if np.isfinite(values).all() else None

    def _values(self, site: Site) -> Array:
        return np.append(self._fit.residuals(site.point), site.at.values[len(site.point) :][self._equalities])


def _with_integers_held(problem: Problem, y: Array) -> Problem:
    integer = problem.y_integer
    if not integer.any():
        return problem
    bounds = tuple(frozen(np.where(integer, y, bound)) for bound in problem.y_bounds)
    return problem._replace(y_bounds=bounds, y0=frozen(y), y_integer=np.zeros(problem.m, bool))


def _refined(reply: Reply) -> Reply:
    """Move to the judge's own solution, since columns that depend on each other do so only at the exact reply."""
    site = reply.site
    refined = reply.optimality.refined
    if refined is None or not 0 < max_norm(refined.v / site.units.y - site.v) < DISTINCT:
        return reply
    return replace(reply, site=Site(site.statement, site.point_with(refined), site.tolerance))


def _without_rounding(jacobian: Array, site: Site) -> Array:
    """Set to zero what the rounding of system (14) leaves in entries that do not move. A trace amount does move."""
    sizes = np.abs(jacobian) / np.append(site.price_units, site.units.y)[:, None]
    is_rounding = sizes < ROUNDING * sizes.max(axis=0, initial=0.0)
    is_rounding[len(site.price_units) + site.statement.form.logarithmic] = False
    return np.where(is_rounding, 0.0, jacobian)


def _significant(rows: _Rows, linear: _Linear) -> tuple[Array, Array]:
    """Return the derivatives without those that are rounding errors, and each variable's length.

    Scaling would blow up a column of rounding errors, such as that of a factor on the follower's whole objective. Yet a
    variable that happens to be zero has as little effect at its own size. A trial step tells the two apart.
    """
    matrix = linear.matrix.copy()
    sizes = np.abs(rows.estimate)
    lengths = np.where(sizes > 0, sizes, 1.0)
    for column, slopes in enumerate(linear.matrix.T):
        if not (slopes.any() and np.isfinite(slopes).all()):
            continue
        reach = float(np.linalg.norm(linear.terms[slopes != 0]) / np.linalg.norm(slopes))
        if not reach:
            continue
        if (np.abs(slopes) * sizes[column] > SOLVED_ACCURACY * linear.terms).any():
            lengths[column] = np.clip(reach, sizes[column], LONGEST * sizes[column])
        elif _predicts_change(rows, linear, column, TRIAL_CHANGE * reach):
            lengths[column] = reach
        else:
            matrix[:, column] = 0.0
    matrix[np.abs(matrix) * lengths < CANCELLED * linear.terms[:, None]] = 0.0
    return matrix, lengths


def _predicts_change(rows: _Rows, linear: _Linear, column: int, distance: float) -> bool:
    """Whether a step to one side or the other changes the rows by what their slopes say, to within a half."""
    for step in (min(distance, rows.room_above[column]), -min(distance, rows.room_below[column])):
        values = rows.after_step(column, step) if step else None
        if values is None:
            continue
        predicted = step * linear.matrix[:, column]
        if np.linalg.norm(values - linear.values - predicted) < np.linalg.norm(predicted) / 2:
            return True
    return False


def _compared_with_both_sides(rows: _Rows, linear: _Linear, slopes: Slopes) -> Slopes:
    """Mark the rows whose slopes differ between the sides.

    Where both sides agree with each other and not with system (14), as among tied replies, their mean is taken.
    """
    matrix = slopes.matrix.copy()
    is_smooth = slopes.is_smooth.copy()
    accuracy = slopes.accuracy
    row_changes = np.nan_to_num(np.abs(matrix), posinf=0.0) @ slopes.lengths
    for column, length in enumerate(slopes.lengths):
        step = min(STEP * length, max(rows.room_below[column], rows.room_above[column]))
        sides = []
        for signed_step in (step, -step):
            values = rows.after_step(column, signed_step)
            if values is not None:
                sides.append((values - linear.values) / signed_step)
        if not sides:  # The follower has no reply nearby, so no slope can be trusted.
            is_smooth[:] = False
            continue

        noise = FEASIBLE * linear.terms / step + SLIGHT * row_changes / length
        solved = matrix[:, column]
        first = sides[0]
        second = sides[1] if len(sides) == 2 else solved
        is_kinked = ~_agree(first, second, noise)
        mean = (first + second) / 2
        is_replaced = ~is_kinked & ~_agree(mean, solved, noise)
        if is_replaced.any():
            accuracy = DIFFERENCED_ACCURACY
        flatter = np.where(np.abs(second) < np.abs(first), second, first)
        found = np.where(is_kinked, flatter, mean)
        found[np.abs(found) <= noise] = 0.0
        matrix[:, column] = np.where(is_kinked | is_replaced, found, solved)
        is_smooth &= ~is_kinked
    return replace(slopes, matrix=np.where(np.isfinite(matrix), matrix, 0.0), is_smooth=is_smooth, accuracy=accuracy)


def _agree(first: Array, second: Array, noise: Array) -> Array:
    """Mark the slopes that are the same but for curvature and noise. An undefined one agrees with none."""
    return np.abs(first - second) <= KINK * np.minimum(np.abs(first), np.abs(second)) + noise
