"""The distance over which each variable matters, which is its unit in all that follows."""

import casadi as ca
import numpy as np
import scipy.sparse as sp

from sensbilevel.certify.units import finite
from sensbilevel.explain.sensitivity.conditions.draft import Draft
from sensbilevel.model.checks import Expression
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.tolerances import FEASIBLE

HAIR = 1e-80  # An unknown is moved so far off a zero with an infinite slope. A root's third derivative is finite here.


def set_lengths(draft: Draft, places: Array, bounds: Limits, integer: Array, expressions: Expression) -> None:
    """Give these unknowns their own sizes as lengths or, if small, the least move that matters in an expression.

    The expressions are the rows and the objectives' gradients. An unknown that is nearly on a bound is put on it.
    """
    values = draft.values[places]
    magnitudes = np.abs(values)
    widths = bounds.upper - bounds.lower
    spans = np.where(widths > 0, widths, np.inf)
    slopes = sp.csr_matrix(draft.jacobian(expressions))
    slopes.data = finite(slopes.data)
    at_point = draft.value(expressions)
    sizes = slopes @ np.abs(draft.values) + finite(at_point)

    own = sp.coo_matrix(slopes[:, places])
    own.eliminate_zeros()
    distances = sizes[own.row] / own.data
    is_telling = distances > FEASIBLE * np.minimum(spans, 1)[own.col]  # A row of rounding errors says nothing.
    reach = np.full(len(places), np.inf)
    np.minimum.at(reach, own.col[is_telling], distances[is_telling])
    reach = np.where(reach < np.inf, np.minimum(reach, magnitudes.max(initial=1)), 1.0)
    lengths = np.minimum(np.maximum(magnitudes, reach), spans)

    def on_bounds(lengths: Array) -> Array:
        near = draft.tolerance * lengths
        return np.select([values - bounds.lower <= near, bounds.upper - values <= near], list(bounds), values)

    # A trace amount under a logarithm is near its bound, and not on it.
    draft.values[places] = on_bounds(lengths)
    is_undefined = ~np.isfinite(draft.value(expressions)) & np.isfinite(at_point)
    is_trace = (draft.values[places] != values) & (own.T @ (1.0 * is_undefined) > 0)
    lengths[is_trace] = np.abs(values - draft.values[places])[is_trace]
    draft.values[places] = np.where(integer, np.round(values), on_bounds(lengths))
    draft.lengths[places] = np.where(integer, 0.0, lengths)


def hold_steep(draft: Draft, places: Array, bounds: Limits, expressions: Expression, within: Array) -> None:
    """Hold the unknowns that rest on a bound of zero with an infinite slope, as a size with the cost size^0.6 does.

    An unknown rests there if it is `within` so much of zero. It is put a hair inside the bound, since an infinite slope
    would spoil each derivative that passes it.
    """
    values = draft.values[places]
    rests = (np.abs(values) <= within) & ((bounds.lower == 0) | (bounds.upper == 0))
    if not rests.any():
        return
    draft.values[places[rests]] = 0
    slopes = draft.value(ca.gradient(ca.sum1(expressions), draft.unknowns))[places]
    is_steep = rests & ~np.isfinite(slopes) & np.isfinite(draft.value(expressions)).all()
    draft.values[places] = np.where(is_steep, np.where(bounds.lower == 0, HAIR, -HAIR), values)
    draft.lengths[places[is_steep]] = 0


def with_slopes(objective: Expression, v: Expression, *rows: Expression) -> Expression:
    """Return the objective's gradient in v, followed by the rows."""
    return ca.vertcat(ca.gradient(objective, v) if v.numel() else v, *rows)
