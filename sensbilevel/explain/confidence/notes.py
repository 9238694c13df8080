"""What the intervals of a fit rest on, and where they cannot be taken at face value, in words."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import chdtrc

from sensbilevel.explain.confidence.estimate import Estimate
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import X_RADIUS
from sensbilevel.results.result import Result
from sensbilevel.tables import counted, number, vector

MOST_NAMED = 6  # A note names so many entries, and counts the rest.
IMPLAUSIBLE = 1e-3  # A sum of squares that sigma would exceed so seldom speaks against sigma, or against the model.
UNFINISHED = 0.2  # A Gauss-Newton step of so many standard errors, along its own direction, shows in the intervals.


def notes(problem: Problem, result: Result, estimate: Estimate, level: float) -> list[str]:
    """List the basis of the intervals, and then each reservation that applies."""
    return [
        _basis(estimate, level),
        *_about_the_variance(estimate),
        *_about_the_entries(problem, estimate),
        *_about_the_point(problem, result, estimate, level),
    ]


def _basis(estimate: Estimate, level: float) -> str:
    start = f"Linearised {100 * level:.10g} % intervals from {counted(estimate.residual_count, 'residual')}"
    if estimate.has_sigma:
        return f"{start}: normal, with the given sigma."
    if math.isinf(estimate.variance):
        return f"{start}."
    degrees = f"{counted(estimate.degrees_of_freedom, 'degree')} of freedom"
    return f"{start}: Student's, with {degrees} and an estimated sigma of {number(math.sqrt(estimate.variance), 3)}."


def _about_the_variance(estimate: Estimate) -> list[str]:
    found = []
    degrees = estimate.degrees_of_freedom
    if estimate.left_out:
        found.append(
            f"Left out, for a kink or a jump at the estimate: {counted(estimate.left_out, 'further residual')}."
        )
    if estimate.has_hidden_freedom:
        found.append("The follower has tied replies, and the fit takes the one that suits the data best.")
    if math.isinf(estimate.variance) and estimate.rank:
        cause = "That hides the size of the noise" if estimate.has_hidden_freedom else "No degree of freedom is left"
        found.append(f"{cause}, so nothing bounds the errors. Give least_squares a sigma.")
    if estimate.has_sigma and degrees > 0 and chdtrc(degrees, estimate.sum_of_squares) < IMPLAUSIBLE:
        ratio = number(math.sqrt(estimate.sum_of_squares / degrees), 3)
        found.append(
            f"The residuals are {ratio} times as large as sigma says. Sigma is too small or the model does not fit, "
            "and the intervals are too narrow."
        )
    return found


def _about_the_entries(problem: Problem, estimate: Estimate) -> list[str]:
    lower, upper = problem.x_bounds
    groups = {
        "Not determined by the data": estimate.is_undetermined,
        "Determined only at a kink or a jump, so without a linearised error": estimate.is_on_kink,
        "Integer and held, so that the other errors are for these values": problem.x_integer & (lower < upper),
        "Fixed by bounds or equalities": (estimate.standard_errors == 0) & ((lower == upper) | (estimate.variance > 0)),
    }
    found = [f"{text}: {_named(problem, marked)}." for text, marked in groups.items() if marked.any()]
    if problem.y_integer.any():
        found.append("The follower's integers are held, so the errors are for these values of them.")
    return found


def _about_the_point(problem: Problem, result: Result, estimate: Estimate, level: float) -> list[str]:
    found = []
    equalities = set(problem.labels.H)
    binding = [one.name for one in result.binding if one.level == "leader" and one.name not in equalities]
    if binding:
        found.append(f"Binding, but not used to narrow any interval: {_listed(binding)}.")
    if problem._robust:
        found.append("No for_all is used to narrow any interval.")

    is_unconstrained = not (binding or problem._robust or estimate.left_out)
    if is_unconstrained and estimate.remaining_fall > UNFINISHED**2 * estimate.variance:
        found.append("The sum of squares still falls beside this point, so it may not be the best fit.")

    rival = _rival(result, estimate, level)
    if rival is not None:
        found.append(f"Another local optimum fits about as well, outside these intervals: {vector(rival.x, 4)}.")
    return found


def _rival(result: Result, estimate: Estimate, level: float) -> Result | None:
    """Return a local optimum that the intervals exclude and the likelihood-ratio test does not, if there is one."""
    quantile = estimate.quantile(level)
    plausible = result.objective + quantile**2 * estimate.variance
    half_widths = np.maximum(quantile * estimate.standard_errors, X_RADIUS * np.abs(result.x))
    for other in result.local_optima:
        if other.objective <= plausible and (np.abs(other.x - result.x) > half_widths).any():
            return other
    return None


def _named(problem: Problem, marked: Array) -> str:
    return _listed([problem.labels.x[index] for index in np.flatnonzero(marked).tolist()])


def _listed(names: Sequence[str]) -> str:
    shown = ", ".join(names[:MOST_NAMED])
    return shown if len(names) <= MOST_NAMED else f"{shown} and {len(names) - MOST_NAMED} more"
