"""The KKT conditions of an inner problem, such as the follower's, as rows of the draft."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from sensbilevel.explain.sensitivity.conditions import switches
from sensbilevel.explain.sensitivity.conditions.draft import Draft, NotStationary, Rows, entries, named, stacked, titled
from sensbilevel.explain.sensitivity.multipliers import Balance, widest
from sensbilevel.explain.sensitivity.singular import MOVES
from sensbilevel.explain.sensitivity.sparse import scaled
from sensbilevel.model.checks import Expression
from sensbilevel.numerics.arrays import Array


@dataclass(frozen=True)
class Inner:
    """The problem to minimise `objective` subject to `inequalities` <= 0 and `equalities` = 0.

    Its variables are the unknowns at `places`. Wherever it chooses them, `move` is added, which is held at zero. So
    derivatives in `move` leave out the uses in which they are given, as those of one player are to another.
    """

    title: str
    places: Array
    move: Expression
    objective: Expression
    inequalities: Rows
    equalities: Rows


class Optimal(NamedTuple):
    """An inner problem's objective and `others` without kinks, and a multiplier for each inequality and equality."""

    objective: Expression
    multipliers: Expression
    others: list[Expression]


def bound_rows(draft: Draft, v: Expression, places: Array, bounds: Sequence[Expression], names: Sequence[str]) -> Rows:
    """Return the bounds on v as inequalities. Those of an integer count only if a parameter sets them."""
    parts = []
    for side, sign, bound in zip(("lower", "upper"), (-1, 1), bounds):
        is_kept = np.isfinite(draft.value(bound))
        if len(places):
            is_kept &= (draft.lengths[places] > 0) | np.array(ca.which_depends(bound, draft.p, 1, True), bool)
        parts.append(titled(sign * (v - bound), f"the {side} bound on", names).at(np.flatnonzero(is_kept)))
    return stacked(parts)


def add_optimality(
    draft: Draft, inner: Inner, known: Array | None = None, fixed: Array | None = None, also: Sequence[Expression] = ()
) -> Optimal:
    """Add the inner problem's KKT conditions.

    `known` are estimates of its multipliers, of which the `fixed` are to be kept. Where the others are not unique, as
    many as possible are positive, so that a row with a zero multiplier has that in every solution. The columns `also`
    may share kinks with the problem.
    """
    count = len(inner.inequalities.names)
    total = count + len(inner.equalities.names)
    active = draft.binding(inner.inequalities)
    kept = np.append(active, np.arange(count, total))
    written = stacked([inner.inequalities.at(active), inner.equalities])
    (objective, column, *others), split = switches.smooth(draft, [inner.objective, written.column, *also], inner.move)
    rows = stacked([Rows(column, written.names), named(-split.parts, switches.NAME), named(split.equalities)])
    extra = len(rows.names) - len(kept)
    is_inequality = np.concatenate([kept < count, np.arange(extra) < len(split.places)])

    places = np.append(inner.places, split.places)
    continuous = np.flatnonzero(draft.lengths[places] > 0)
    parts = split.parts

    def slopes(expression: Expression) -> Expression:
        in_parts = entries(ca.gradient(expression, draft.unknowns), split.places) if parts.numel() else parts
        return entries(ca.densify(ca.vertcat(ca.gradient(expression, inner.move), in_parts)), continuous)

    lengths = draft.lengths[places[continuous]]
    in_parts = draft.jacobian(rows.column)[:, split.places] if parts.numel() else sp.csr_matrix((len(rows.names), 0))
    A = scaled(sp.hstack([draft.jacobian(rows.column, inner.move), in_parts], "csr")[:, continuous], columns=lengths)
    gradient = slopes(objective)
    at_point = draft.value(gradient) * lengths
    if not (np.isfinite(A.data).all() and np.isfinite(at_point).all()):
        raise NotStationary(f"the functions of {inner.title} have no finite slope there")
    A, row_units = draft.normalised(rows.column, A)
    estimates = np.zeros(len(row_units))
    is_fixed = np.zeros(len(row_units), bool)
    if known is not None and fixed is not None:
        estimates[: len(kept)] = np.nan_to_num(known[kept])
        is_fixed[: len(kept)] = fixed[kept]
    sizes = np.abs(at_point) + draft.sizes(gradient) * lengths
    balance = Balance(A, at_point, sizes, draft.tolerance, estimates * row_units, is_fixed)
    shares = _widest_shares(A, balance, is_inequality, draft.tolerance)
    if shares is None:
        raise NotStationary(f"{inner.title} has no Lagrange multipliers there")

    is_zero = is_inequality & (shares <= draft.tolerance)
    shares[is_zero] = 0
    units = balance.units / row_units
    multipliers, columns = draft.add_unknowns(shares * units, np.maximum(np.abs(shares), 1) * units)
    is_shifting = _shifting(draft, rows.column, A, row_units, balance)
    is_releasable = is_inequality & ~is_zero & is_shifting
    added = draft.add_rows(rows, is_zero | is_releasable)
    signs = Rows(-multipliers, rows.names).at(np.flatnonzero(is_zero))
    of_signs = draft.add_rows(signs, True)
    draft.add_pairs(added[is_zero], of_signs)
    draft.replies = np.concatenate([draft.replies, added[is_zero], of_signs])
    draft.add_rows(named(slopes(objective + ca.dot(multipliers, rows.column))), False)
    draft.idle = ca.vertcat(draft.idle, entries(-multipliers, np.flatnonzero(is_inequality & ~is_zero)))
    with_multipliers = np.column_stack([added, columns])
    draft.supporting = np.vstack([draft.supporting, with_multipliers[np.abs(shares) > draft.tolerance]])
    draft.releasable = np.vstack([draft.releasable, with_multipliers[is_releasable]])
    draft.shifting = np.append(draft.shifting, columns[is_shifting])

    sources = np.full(total, len(row_units))  # A row that does not bind gets the zero at the end.
    sources[kept] = np.arange(len(kept))
    return Optimal(objective, entries(ca.vertcat(multipliers, 0), sources), others)


def _shifting(draft: Draft, column: Expression, A: Any, row_units: Array, balance: Balance) -> Array:
    """Mark the groups of dependent rows that the given variables can pull apart.

    A group that stays dependent in all unknowns is merely redundant, and no row of it that has a multiplier can let go.
    """
    free = np.flatnonzero(~balance.is_unique)
    is_shifting = np.zeros(len(row_units), bool)
    if not free.size:
        return is_shifting
    pattern = abs(A[free])
    _, groups = connected_components(sp.bmat([[None, pattern], [pattern.T, None]]), directed=False)
    groups = groups[: len(free)]
    moving = np.flatnonzero(draft.lengths > 0)
    whole = scaled(draft.jacobian(column)[free][:, moving], 1 / row_units[free], draft.lengths[moving])
    for probe in balance.probes[free].T:
        sums = sp.csr_matrix((probe, (groups, np.arange(len(free))))) @ whole
        is_shifting[free] |= (abs(sums) @ np.ones(len(moving)) > MOVES)[groups]
    return is_shifting


def _widest_shares(A: Any, balance: Balance, is_inequality: Array, tolerance: float) -> Array | None:
    """Return the multipliers as shares of their units, with as few zeros as can be, or None if there are none."""
    if not balance.holds:
        return None
    shares = balance.multipliers / balance.units
    free = np.flatnonzero(~balance.is_unique)
    if (shares[free][is_inequality[free]] <= tolerance).any():
        found = widest(scaled(A[free], balance.units[free]), shares[free], is_inequality[free], tolerance)
        if found is None:
            return None
        shares[free] = found
    return None if (shares[is_inequality] < -balance.error).any() else shares
