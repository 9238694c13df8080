"""Recognise the rows of a follower that one binary of the leader's switches.

Such a row is stated twice, once for each state of its switch, and each version gets a multiplier of its own that
vanishes in the other state. So the dual holds no product with the switch. A version that the bounds imply is dropped,
and with it goes the user's big M, which would otherwise multiply a dual variable.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.prove.parametric.conditional import ALWAYS, ConditionalRows, largest_activities, stacked, when
from sensbilevel.prove.parametric.form import ParametricBilevel
from sensbilevel.prove.parametric.rows import BilinearRows

DIGITS = 13  # Numbers that agree to so many digits differ by the rounding of the user's own arithmetic.


class SwitchedRows(NamedTuple):
    """The follower's rows in v = (x, y), with the place of the user's row that each comes from."""

    conditional: ConditionalRows
    origin: Array

    def at(self, places: Array) -> "SwitchedRows":
        """Return these rows alone."""
        return SwitchedRows(self.conditional.at(places), self.origin[places])


def switched_rows(form: ParametricBilevel) -> SwitchedRows:
    """Return rows that give the follower the same feasible set at each x, and the same prices."""
    switches = _switches(form)
    switched = np.flatnonzero(switches != ALWAYS)
    others = np.flatnonzero(switches == ALWAYS)
    rows = form.rows.at(switched)
    versions = [_version(rows, switches[switched], state, form.n) for state in (0, 1)]
    size = form.leader.size
    both = SwitchedRows(stacked(versions, size), np.tile(switched, 2))

    is_priced = np.isin(both.origin, form.priced_rows)
    both = both.at(np.flatnonzero(is_priced | ~_is_implied(both.conditional, form.leader.bounds, is_priced)))
    both = _with_loose_versions_unswitched(both, rows, switched, form.n)
    both = _with_equalities(both, np.isin(both.origin, form.priced_rows))
    return SwitchedRows(stacked([when(form.rows.at(others)), both.conditional], size), np.append(others, both.origin))


def _switches(form: ParametricBilevel) -> Array:
    """Return, for each row that holds y and only one entry of x, that entry if it is binary; and otherwise `ALWAYS`."""
    in_x = form.rows.pattern()[:, : form.n]
    lower, upper = form.leader.bounds
    switches = np.full(form.rows.count, ALWAYS)
    single = np.flatnonzero((np.diff(in_x.indptr) == 1) & (form.period_labels[1] >= 0))
    entries = in_x.indices[in_x.indptr[single]]
    is_binary = (lower[entries] == 0) & (upper[entries] == 1)
    switches[single[is_binary]] = entries[is_binary]
    return switches


def _version(rows: BilinearRows, switches: Array, state: int, n: int) -> ConditionalRows:
    """Return the rows as they are while each one's switch is in this state."""
    x = np.full(n, float(state))
    is_y = np.arange(rows.A.shape[1]) >= n
    A = sp.csr_matrix(rows.matrix_at(x) @ sp.diags(1.0 * is_y))
    A.eliminate_zeros()
    A.sort_indices()
    return when(BilinearRows(A, rows.limits.minus(rows.A[:, :n] @ x)), switches, state)


def _is_implied(versions: ConditionalRows, bounds: Limits, is_priced: Array) -> Array:
    """Return which inequalities follow from the bounds, and from rows of one variable under the same condition.

    The multiplier of a dropped row passes to those that imply it. So a row with a price implies none.
    """
    lower, upper = versions.rows.limits
    nothing = np.zeros(0, int)
    by_bounds = largest_activities(versions, versions.state, bounds, versions.at(nothing))
    by_rows = largest_activities(versions, versions.state, bounds, versions.at(np.flatnonzero(~is_priced)))
    largest = np.where(np.diff(versions.rows.A.indptr) == 1, by_bounds, by_rows)
    return (lower == -np.inf) & (largest <= upper + 10.0**-DIGITS * np.abs(upper))


def _with_loose_versions_unswitched(both: SwitchedRows, rows: BilinearRows, switched: Array, n: int) -> SwitchedRows:
    """Where the switch only moves the limit of an inequality, the looser version holds in both states."""
    versions = both.conditional
    place = np.searchsorted(switched, both.origin)
    shift = (rows.A[:, :n] @ np.ones(n))[place]
    moves_the_limit = ~np.isin(place, rows.products.row)
    is_looser = (shift < 0) == (versions.state == 1)
    always_holds = moves_the_limit & is_looser & (versions.rows.limits.lower == -np.inf)
    switch = np.where(always_holds, ALWAYS, versions.switch)
    reach = np.where(moves_the_limit, np.abs(shift), np.inf)
    return SwitchedRows(replace(versions, switch=switch, reach=reach), both.origin)


def _with_equalities(both: SwitchedRows, is_priced: Array) -> SwitchedRows:
    """Join two opposite inequalities under one condition into an equality, which has one multiplier."""
    versions = both.conditional
    A = versions.rows.A
    lower, upper = versions.rows.limits
    lower = lower.copy()
    reach = versions.reach.copy()
    is_kept = np.ones(len(lower), bool)
    seen: dict[tuple[object, ...], tuple[int, float]] = {}
    for row in np.flatnonzero((versions.switch != ALWAYS) & (lower == -np.inf) & ~is_priced & (np.diff(A.indptr) > 0)):
        entries = slice(A.indptr[row], A.indptr[row + 1])
        first = A.data[entries][0]
        ratios = tuple(f"{ratio + 0.0:.{DIGITS - 1}e}" for ratio in np.append(A.data[entries], upper[row]) / first)
        key = versions.switch[row], versions.state[row], A.indices[entries].tobytes(), ratios
        partner = seen.pop((*key, first < 0), None)
        if partner is None:
            seen[*key, first > 0] = int(row), abs(first)
            continue
        other, size = partner
        lower[other] = upper[other]
        reach[other] = max(reach[other], reach[row] * size / abs(first))
        is_kept[row] = False
    joined = replace(versions, rows=BilinearRows(A, Limits(lower, upper)), reach=reach)
    return SwitchedRows(joined, both.origin).at(np.flatnonzero(is_kept))
