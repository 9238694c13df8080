"""Which values of a verified point are zero but for rounding. A report prints them as 0, and the result keeps them.

Smallness alone does not tell, since a trace amount or a rate constant may be 1e-15 and matter. A value is noise only
if it is lost in the rounding of something larger, and the problem does not feel its removal.
"""

from collections.abc import Sequence

import numpy as np

from sensbilevel.certify.certificate import Certificate
from sensbilevel.certify.statement import Expansion, Statement
from sensbilevel.certify.units import Units, finite, row_terms
from sensbilevel.model.labels import Variable
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import CANCELLED, FEASIBLE, GAIN

LARGEST_NOISE = 1e-7  # A larger value is always printed, which spares most solves the tests below.


def find_noise(
    statement: Statement, at: Expansion, units: Units, variables: Sequence[Variable], certificate: Certificate
) -> tuple[Array, tuple[str, ...]]:
    """Mark the entries of (x, y) that are noise, and name the levels whose objective is."""
    point = at.values[: statement.n + statement.m]
    is_noise = (point != 0) & (np.abs(point) < LARGEST_NOISE)
    if is_noise.any():
        is_noise &= _may_be_zero(statement) & (np.abs(point) <= CANCELLED * _surroundings(statement, at, variables))
    cleaned = at
    if is_noise.any():
        is_noise &= ~_felt_by_a_row(statement, at, is_noise)
        cleaned = statement.expand(np.where(is_noise, 0.0, point))
        if not (abs(cleaned.F - at.F) <= GAIN * units.F and abs(cleaned.f - at.f) <= GAIN * units.f):
            is_noise[:] = False
            cleaned = at

    objectives = {
        "leader": (certificate.objective, cleaned.F - at.F, at.leader_slope * point),
        "follower": (certificate.follower_objective, cleaned.f - at.f, at.follower_slope * point[statement.n :]),
    }
    zero_objectives = tuple(
        level
        for level, (value, from_noise, terms) in objectives.items()
        if 0 < abs(value) <= min(abs(from_noise) + CANCELLED * finite(terms).sum(), LARGEST_NOISE)
    )
    return is_noise, zero_objectives


def _may_be_zero(statement: Statement) -> Array:
    """Mark the entries whose bounds allow zero, and of which no logarithm is taken."""
    lower, upper = statement.limits.at(slice(statement.n + statement.m))
    may_be_zero = (lower <= 0) & (upper >= 0)
    may_be_zero[statement.n + statement.form.logarithmic] = False
    return may_be_zero


def _surroundings(statement: Statement, at: Expansion, variables: Sequence[Variable]) -> Array:
    """Return for each entry the size of what it was computed with: its range, its variable, and its rows' terms."""
    pattern = statement.pattern
    magnitudes = finite(at.values[: statement.n + statement.m])
    sizes = np.zeros(len(magnitudes))
    for variable in variables:
        first = variable.start + (statement.n if variable.level == "follower" else 0)
        own = slice(first, first + variable.size)
        sizes[own] = magnitudes[own].max(initial=0.0)
    sizes = np.maximum(sizes, np.minimum(finite(statement.widths), 1.0))  # A wider range may be a loose bound.
    row_sizes = statement.row_sums(row_terms(statement, at))
    with np.errstate(divide="ignore", invalid="ignore"):
        np.maximum.at(sizes, pattern.columns, finite(row_sizes[pattern.rows] / at.entries))
    return sizes


def _felt_by_a_row(statement: Statement, at: Expansion, is_suspect: Array) -> Array:
    """Mark the entries in rows that would be worse off, beside their other terms, if the suspects were zero."""
    pattern = statement.pattern
    size = len(is_suspect)
    before = at.values[size:]
    after = statement.expand(np.where(is_suspect, 0.0, at.values[:size])).values[size:]
    other_terms = statement.row_sums(row_terms(statement, at) * ~is_suspect[pattern.columns])
    is_unharmed = np.abs(after) <= np.abs(before) + FEASIBLE * (other_terms + np.abs(before))
    is_felt = np.zeros(size, bool)
    is_felt[pattern.columns[~is_unharmed[pattern.rows]]] = True
    return is_felt
