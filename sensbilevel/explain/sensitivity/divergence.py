"""Notice an inner problem that has multipliers only because the result is not exact.

To minimise y subject to y^2 <= p gives y = -sqrt(p), and the multiplier 1 / (2 sqrt(p)). At p = 0 there is none. A
solve ends at some y = -e instead, where the multiplier is 1 / (2 e) and the slope in p is as large. Newton's method
gives that away: each step halves e, and so never brings the multiplier to rest.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from sensbilevel.explain.sensitivity.piece import Piece
from sensbilevel.numerics.arrays import Array

GROWTH = 0.2  # At a root of order k a Newton step adds (k - 1) / k to the multiplier, which is at least a half.
LEAST_SHARE = 1e-2  # A multiplier below this share of its length may grow that much through a mere error.
INFINITE_SLOPE = 1e3  # A multiplier's relative slope is about 1 / e^2 if the parameter moves its row, and else 1.


def diverging_multipliers(piece: Piece) -> Array:
    """Return the lines of `Draft.supporting` whose multiplier a Newton step raises by a large share of itself."""
    program = piece.program
    supporting = program.draft.supporting
    columns = program.columns(supporting[:, 1])
    shares = program.draft.values[supporting[:, 1]] / program.lengths[columns]
    growth = piece.step(piece.correction)[columns] / shares
    return supporting[(growth > GROWTH) & (np.abs(shares) > LEAST_SHARE)]


def infinitely_steep(piece: Piece, diverging: Array, right: Any, wanted: Array) -> Array:
    """Return the columns of the `right` sides whose parameters change a diverging multiplier out of all proportion."""
    program = piece.program
    draft = program.draft
    columns = program.columns(diverging[:, 1])
    if not columns.size:
        return columns
    slopes = piece.inverse.between(sp.identity(piece.inverse.size, format="csr")[columns], right)
    slopes *= (piece.factors[columns] * program.lengths[columns])[:, None]
    relative = slopes * draft.parameter_sizes[wanted] / draft.values[diverging[:, 1], None]
    return np.flatnonzero(np.abs(relative).max(axis=0) > INFINITE_SLOPE)
