"""Does a point meet its bounds and rows? Each is judged by its own terms at the point, in the user's units.

Results are laid out like `Expansion.values`: first the variables, and then the rows.
"""

import numpy as np

from sensbilevel.certify.statement import Expansion, Statement
from sensbilevel.certify.units import finite, row_terms
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import ROUNDING

SOLVE_ERROR = 10 * ROUNDING  # A linear solve leaves this relative error in a row.
DATA_ERROR = 2 * np.finfo(float).eps  # To the follower x is data, but it cannot be given more finely than this.


def allowances(statement: Statement, at: Expansion, tolerance: float, capped: bool = True) -> Array:
    """Return how far each bound and row may be off: the tolerance times the size of its terms.

    If `capped`, that is at most the tolerance itself, unless the terms' rounding alone is more.
    """
    point = at.values[: statement.n + statement.m]
    terms = row_terms(statement, at)
    sizes = np.concatenate([np.minimum(finite(point), statement.widths), statement.row_sums(terms)])
    if capped:
        sizes = np.minimum(sizes, 1.0)
    errors = terms * np.where(_is_data(statement), DATA_ERROR, SOLVE_ERROR)
    roundoff = np.append(ROUNDING * finite(point), statement.row_sums(errors))
    relative = np.maximum(tolerance * sizes, roundoff)

    # Zero has no size to be relative to. What holds with equality once the nearly zero variables are zero, holds.
    # The second pass is for a row without slope, as y^2 <= 0, where a variable is larger for the same violation.
    allowed = relative.copy()
    lower, upper = statement.limits
    shares = np.abs(point) / np.minimum(np.where(statement.widths > 0, statement.widths, 1), 1)
    shares[statement.n + statement.form.logarithmic] = np.inf  # A trace amount is never taken for zero.
    for nearly_zero, least_allowed in ((tolerance, tolerance), (tolerance**0.75, tolerance**1.5)):
        if ((shares > 0) & (shares <= nearly_zero)).any():
            values = statement.expand(np.where(shares <= nearly_zero, 0.0, point)).values
            is_met = np.minimum(np.abs(values - lower), np.abs(values - upper)) <= relative
            allowed[is_met] = np.maximum(allowed[is_met], least_allowed)
    return allowed


def active_sides(statement: Statement, at: Expansion, tolerance: float) -> tuple[Array, Array]:
    """Mark which bounds and rows are at their lower limit, and which at their upper one, to within the tolerance.

    A term that has no error must not widen that, or a slack of 4 beside a big M of 1e7 would count as none. Such are
    the terms of integers, of fixed variables, and of x in the follower's rows.
    """
    size = statement.n + statement.m
    is_exact = (statement.integer | (statement.widths == 0))[statement.pattern.columns] | _is_data(statement)
    inexact_terms = statement.row_sums(row_terms(statement, at) * ~is_exact)
    # The capped allowance covers rounding, and a row whose inexact terms are all zero.
    least = allowances(statement, at, tolerance)
    allowed = allowances(statement, at, tolerance, capped=False)
    allowed[size:] = np.minimum(allowed[size:], np.maximum(tolerance * inexact_terms, least[size:]))
    lower, upper = statement.limits
    return at.values - lower <= allowed, upper - at.values <= allowed


def _is_data(statement: Statement) -> Array:
    """Mark the entries of the rows' Jacobian that are terms of x in a follower's row."""
    pattern = statement.pattern
    return (pattern.columns < statement.n) & (pattern.rows >= statement.leader_row_count)
