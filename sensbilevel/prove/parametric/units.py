"""Units for a parametric problem that come from its own numbers, whatever the scale of its rows and variables."""

from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.quadratic import nearest_power_of_two
from sensbilevel.prove.parametric.form import ParametricBilevel
from sensbilevel.prove.parametric.rows import BilinearRows

SMALL_SHARE = 0.1  # So large a share of a period's numbers may be far below the others, and not move its unit.
ROUGH_FIT = 1e-4  # The fit of the logarithms need not be exact, since each unit is rounded to a power of two.


def equilibrated(form: ParametricBilevel, typical: Array) -> tuple[ParametricBilevel, Array]:
    """Return the problem in v / units, and those units. `typical` has a rough size for each entry of v.

    The follower's matrix entries, limits and costs all become about 1 in each period, and so its multipliers do too.
    Integers keep the unit 1, and the leader's objective stays in the user's. Each unit is a power of two.
    """
    n = form.n
    integer = form.leader.integer
    row_units, y_units = _geometric_units(form.rows.pattern_of_magnitudes()[:, n:], integer[n:])
    count = form.period_count
    of_variable, of_row = form.period_labels

    levels = _primal_levels(form, row_units, y_units, typical[n:])
    y_units = y_units * levels[of_variable]
    row_units = row_units * np.append(levels, 1.0)[of_row]
    units = np.concatenate([nearest_power_of_two(typical[:n]), y_units])
    units[integer] = 1.0

    slopes = sp.diags(y_units) @ sp.hstack([form.cost[:, None], form.C, form.Q @ sp.diags(y_units)], "csr")
    slopes = slopes.tocoo()
    cost_units = _middle_sizes(slopes.data, of_variable[slopes.row], count)
    priced = form.priced_rows
    units[form.decisions : n] = cost_units[of_row[priced]] / row_units[priced]

    weights = sp.diags(y_units / cost_units[of_variable])
    scaled = replace(
        form,
        leader=form.leader.in_units(units),
        leader_rows=_in_units(form.leader_rows, np.ones(form.leader_rows.count), units),
        rows=_in_units(form.rows, row_units, units),
        cost=weights @ form.cost,
        C=sp.csr_matrix(weights @ form.C),
        Q=sp.csr_matrix(weights @ form.Q @ sp.diags(y_units)),
    )
    return scaled, units


def _geometric_units(A: Any, is_integer: Array) -> tuple[Array, Array]:
    """Return units for the rows and the columns that minimise the squared logarithms of the entries (Curtis, Reid)."""
    from scipy.sparse.linalg import lsqr

    row_count, size = A.shape
    entries = A.tocoo()
    if not entries.nnz:
        return np.ones(row_count), np.ones(size)
    places = np.arange(entries.nnz)
    of_rows = sp.csr_matrix((np.ones(entries.nnz), (places, entries.row)), (entries.nnz, row_count))
    of_columns = sp.csr_matrix((is_integer[entries.col] - 1.0, (places, entries.col)), (entries.nnz, size))
    incidence = sp.hstack([of_rows, of_columns], "csr")
    logarithms = lsqr(incidence, np.log2(entries.data), atol=ROUGH_FIT, btol=ROUGH_FIT)[0]
    units = np.exp2(np.round(logarithms))
    return units[:row_count], units[row_count:]


def _primal_levels(form: ParametricBilevel, row_units: Array, y_units: Array, typical: Array) -> Array:
    """Return the factor on the units of each period that brings its limits to about 1. Remote ones do not raise it."""
    n = form.n
    of_variable, of_row = form.period_labels
    lower, upper = form.leader.bounds.at(slice(n, None)).over(y_units)
    steps = form.rows.A[:, :n].tocoo()
    sizes = np.concatenate([lower, upper, form.rows.limits.upper / row_units, steps.data / row_units[steps.row]])
    labels = np.concatenate([of_variable, of_variable, of_row, of_row[steps.row]])
    count = form.period_count
    levels = np.minimum(_middle_sizes(sizes, labels, count), _middle_sizes(typical / y_units, of_variable, count))
    levels[of_variable[form.leader.integer[n:]]] = 1.0
    return levels


def _middle_sizes(numbers: Array, labels: Array, count: int) -> Array:
    """Return, for each label, a power of two between the small and the median magnitudes of its nonzero numbers."""
    counts = np.isfinite(numbers) & (numbers != 0) & (labels >= 0)
    sizes = np.abs(numbers[counts])
    labels = labels[counts]
    in_order = np.append(sizes[np.lexsort((sizes, labels))], 1.0)
    lengths = np.bincount(labels, minlength=count)
    starts = np.cumsum(lengths) - lengths
    small = in_order[starts + (SMALL_SHARE * lengths).astype(int)]
    median = in_order[starts + lengths // 2]
    return np.where(lengths > 0, nearest_power_of_two(np.sqrt(small * median)), 1.0)


def _in_units(rows: BilinearRows, row_units: Array, units: Array) -> BilinearRows:
    products = rows.products
    weights = products.weight * units[products.variable] / row_units[products.row]
    A = sp.csr_matrix(sp.diags(1 / row_units) @ rows.A @ sp.diags(units))
    return BilinearRows(A, rows.limits.over(row_units), products._replace(weight=weights))
