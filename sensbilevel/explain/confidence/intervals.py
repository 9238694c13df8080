"""`confidence`: standard errors and confidence intervals for the leader's variables in a least-squares fit."""

import math
from numbers import Real
from typing import TYPE_CHECKING

from sensbilevel.errors import OptionError
from sensbilevel.explain.answer import solved_problem
from sensbilevel.explain.confidence.estimate import Estimate, linearised_estimate
from sensbilevel.explain.confidence.notes import notes
from sensbilevel.model.compiled.fit import Fit
from sensbilevel.model.files.loading import Source
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.results.result import Result
from sensbilevel.runtime.clock import interruptible
from sensbilevel.runtime.threads import numerics

if TYPE_CHECKING:
    import pandas as pd


def confidence(problem: Source, result: Result, level: float = 0.95) -> "pd.DataFrame":
    """Tell how well the data of a `least_squares` fit determine each of the leader's variables.

    The covariance is s^2 inv(J'J), where J is the total derivative of residuals / sigma through the follower's
    response. With `sigma`, s is 1 and the interval is normal. Without it, s^2 is the objective over (residuals - rank),
    and the interval is Student's. The leader's equalities are kept. Its bounds and inequalities narrow no interval.

    Args:
        problem: the problem that was solved, in any form that `solve` takes. It gets the result's parameter values.
        result: a successful solve of it, which may have been saved and loaded.
        level: the probability that an interval holds the true value.

    Returns:
        A row for each of the leader's entries, with the columns `estimate`, `standard_error`, `lower` and `upper`. The
        error is inf where the data do not determine the entry, 0 where it is fixed, and NaN where there is no
        derivative: for an integer, or for an entry that rests on a kink. Its `attrs` are:

        - "covariance": the matrix, as a DataFrame.
        - "level", "rank", "degrees_of_freedom": the last is the number of residuals that count, less the rank.
        - "message": what the intervals rest on, and each reservation. It is printed under the table.

    Raises:
        OptionError: the objective was not set by `least_squares`, or the result is no success of this problem.
    """
    check_level(level)
    loaded = solved_problem(problem, result, "confidence")
    fit = fit_of(loaded)
    with interruptible(), numerics():
        estimate = linearised_estimate(loaded, fit, result)
        half_widths = _half_widths(estimate, float(level))
        message = "\n".join(notes(loaded, result, estimate, float(level)))

    import pandas as pd

    from sensbilevel.explain.noted import NotedTable

    names = pd.Index(list(loaded.labels.x))
    columns = {
        "estimate": result.x,
        "standard_error": estimate.standard_errors,
        "lower": result.x - half_widths,
        "upper": result.x + half_widths,
    }
    table = NotedTable(columns, index=names)
    table.attrs.update(
        covariance=pd.DataFrame(estimate.covariance, index=names, columns=names),
        level=float(level),
        rank=estimate.rank,
        degrees_of_freedom=estimate.degrees_of_freedom,
        message=message,
    )
    return table


def check_level(level: object) -> None:
    """Refuse anything but a probability, such as a percentage."""
    if isinstance(level, bool) or not (isinstance(level, Real) and 0 < float(level) < 1):
        raise OptionError(f"level must be a probability between 0 and 1, such as 0.95, not {level!r}.")


def fit_of(problem: Problem) -> Fit:
    """Return the problem's residuals, or refuse a problem that `confidence` does not apply to."""
    if problem._fit is None:
        raise OptionError(
            "confidence needs the residuals of a fit, and this problem has only an objective. Set it with "
            "model.leader.least_squares(residuals), or with least_squares in a TOML file, in place of minimize."
        )
    if not problem.n:
        raise OptionError("The leader has no variables, so this fit estimates nothing.")
    return problem._fit


def _half_widths(estimate: Estimate, level: float) -> Array:
    errors = estimate.standard_errors
    quantile = estimate.quantile(level)
    if math.isinf(quantile):
        return errors  # They are all zero, infinite or undefined.
    return quantile * errors
