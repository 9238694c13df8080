"""The statistics of a fit that is linearised at its result."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri, stdtrit

from sensbilevel.certify.units import finite
from sensbilevel.explain.answer import another_model
from sensbilevel.explain.confidence.covariance import covariance
from sensbilevel.explain.confidence.slopes import Slopes, total_slopes
from sensbilevel.explain.point import point_of
from sensbilevel.model.compiled.fit import Fit
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import TOLERANCE
from sensbilevel.results.result import Result
from sensbilevel.tables import number

SAME_OBJECTIVE = 1e-4  # Two sums of squares that agree to this give the same intervals, to the digits that matter.


@dataclass(frozen=True)
class Estimate:
    """What the data say about x.

    Attributes:
        covariance: Its diagonal is inf for an entry that is not determined, and NaN for one without a derivative. The
            rest of such a row is NaN.
        is_undetermined, is_on_kink: Which entries no residual determines, and which only those without a derivative do.
        residual_count, left_out: How many residuals count, and how many were left out for lack of a derivative.
        sum_of_squares: That of the residuals that count, each over its sigma.
        rank: The number of directions that they determine.
        has_sigma: Whether the variance of the residuals was given.
        has_hidden_freedom: Whether the leader's choice among tied replies has changed the sum of squares. It then acts
            as further parameters, whose number is not known.
        variance: That of a residual over its sigma. It is inf if it was not given and cannot be estimated.
        remaining_fall: How far a Gauss-Newton step would lower the sum of squares, or zero if that step is rounding.
    """

    covariance: Array
    is_undetermined: Array
    is_on_kink: Array
    residual_count: int
    left_out: int
    sum_of_squares: float
    rank: int
    has_sigma: bool
    has_hidden_freedom: bool
    variance: float
    remaining_fall: float

    @property
    def degrees_of_freedom(self) -> int:
        return self.residual_count - self.rank

    @property
    def standard_errors(self) -> Array:
        return np.sqrt(self.covariance.diagonal())

    def quantile(self, level: float) -> float:
        """Return the half-width of an interval in standard errors."""
        tail = (1 - level) / 2
        if self.has_sigma:
            return -float(ndtri(tail))
        if math.isinf(self.variance):
            return math.inf
        return -float(stdtrit(self.degrees_of_freedom, tail))


def linearised_estimate(problem: Problem, fit: Fit, result: Result) -> Estimate:
    """Linearise the residuals in the leader's continuous variables.

    A residual without a derivative is left out. That can only lose information, so the errors are no smaller than
    those on any side of its kink.
    """
    lower, upper = problem.x_bounds
    free = np.flatnonzero((lower < upper) & ~problem.x_integer)
    point = point_of(problem, result)
    residuals = fit.residuals(point)
    _check_same_objective(residuals, fit, point, result)
    slopes = total_slopes(problem, fit, result, free)

    counts = slopes.is_smooth[: len(residuals)]
    J, C = np.split(slopes.matrix[slopes.is_smooth], [counts.sum()])
    found = covariance(J, C, slopes.accuracy)
    is_on_kink = np.zeros(problem.n, bool)
    if not slopes.is_smooth.all():
        all_residuals, all_equalities = np.split(slopes.matrix, [len(residuals)])
        with_kinks = covariance(all_residuals, all_equalities, slopes.accuracy)
        is_on_kink[free] = with_kinks.is_determined & ~found.is_determined
    is_undetermined = np.zeros(problem.n, bool)
    is_undetermined[free] = ~found.is_determined & ~is_on_kink[free]

    kept = residuals[counts]
    sum_of_squares = float(kept @ kept)
    has_hidden_freedom = _has_hidden_freedom(result, slopes)
    variance = 1.0
    if fit.sigma is None:
        can_estimate = len(kept) > found.rank and not has_hidden_freedom
        variance = sum_of_squares / (len(kept) - found.rank) if can_estimate else math.inf

    matrix = np.zeros((problem.n, problem.n))
    matrix[np.ix_(free, free)] = found.matrix
    is_unbounded = is_undetermined.copy()
    if math.isinf(variance):
        is_unbounded |= (matrix.diagonal() > 0) & ~is_on_kink
    else:
        matrix *= variance
    is_unknown = is_unbounded | is_on_kink | (problem.x_integer & (lower < upper))
    matrix[is_unknown] = np.nan
    matrix[:, is_unknown] = np.nan
    matrix[is_unbounded, is_unbounded] = np.inf

    step = -found.matrix @ (kept @ J)
    is_rounding = (np.abs(step) <= TOLERANCE * slopes.lengths).all()
    return Estimate(
        covariance=matrix,
        is_undetermined=is_undetermined,
        is_on_kink=is_on_kink,
        residual_count=len(kept),
        left_out=len(residuals) - len(kept),
        sum_of_squares=sum_of_squares,
        rank=found.rank,
        has_sigma=fit.sigma is not None,
        has_hidden_freedom=has_hidden_freedom,
        variance=variance,
        remaining_fall=0.0 if is_rounding else float(np.square(J @ step).sum()),
    )


def _check_same_objective(residuals: Array, fit: Fit, point: Array, result: Result) -> None:
    """Refuse a result of a model with the same variables and other data."""
    own = float(np.linalg.norm(residuals))
    terms = float(np.linalg.norm(finite(abs(fit.slopes(point)) @ np.abs(point))))
    if not abs(own - math.sqrt(max(result.objective, 0.0))) <= SAME_OBJECTIVE * own + TOLERANCE * terms:
        raise another_model(f"its objective is {number(result.objective)}, and the problem's there is {number(own**2)}")


def _has_hidden_freedom(result: Result, slopes: Slopes) -> bool:
    """A tie that moves with x is such freedom. One that x has run into shows as a jump, and its residuals are out."""
    if slopes.is_isolated or not slopes.is_smooth.all() or result.pessimistic:
        return False
    return bool(result.certificate.worst_objective > (1 + SAME_OBJECTIVE) * result.objective + slopes.resolution**2)
