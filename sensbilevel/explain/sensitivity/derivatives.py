"""The derivatives on one piece, from one factorisation of its KKT matrix.

With the rows c that stay at zero and their Lagrangian L, the changes of the unknowns and the multipliers solve

    [[L_ww, c_w'], [c_w, 0]] [dw, dm] = -[L_wp, c_p],

and the objective's derivative is L_p. Where the matrix is singular, an unknown that its null space moves is not unique,
and a parameter whose right side is not orthogonal to that space makes a kink.
"""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from sensbilevel.explain.sensitivity.draft import PROBE, NotStationary, Rows, entries, named, stacked
from sensbilevel.explain.sensitivity.linearised import Linearised
from sensbilevel.explain.sensitivity.multipliers import Balance, widest
from sensbilevel.explain.sensitivity.singular import (
    MOVES,
    PROBES,
    Pseudoinverse,
    is_moved,
    row_sizes,
    saddle,
    scaled,
    without_noise,
)
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.tolerances import CANCELLED

EQUILIBRATIONS = 4  # Each of Ruiz's passes halves the exponents by which the rows of the KKT matrix differ.
NO_EFFECT = 1e-9  # A scaled change below this, for a parameter that changes by its own size or by 1, is rounding.
BENT = 1e-2  # A row without slope is broken by a step that changes it by this share of what any other step does.
BATCH_ENTRIES = 2**21  # Right sides are solved for in batches of this many entries, which bounds the memory.
JOINT_ROWS = 50  # So many rows that let go are also tested for holding each other in place. Each takes a solve.
EXPLAINED = 200  # The rows that make a kink are named for so many parameters. Each takes a projection.
NAMED = 3  # A reason names so many rows.

TIE = "The optimum is not unique, and the parameter decides among the optima."
STEEP = "The model has no finite slope in the parameter."


@dataclass
class Derivatives:
    """The derivatives of the minimised objective, and then of x and y, with a column for each parameter's entry.

    Attributes:
        is_unique: For each row of the matrix, whether the optimum determines that quantity.
        kinks: The columns in which there is no derivative, each with the reason.
    """

    matrix: Array
    is_unique: Array
    kinks: dict[int, str]


def on_piece(program: Linearised, balance: Balance, lets_go: Array, wanted: Array, count: int) -> Derivatives:
    """Differentiate the first `count` unknowns in the `wanted` entries of the parameters.

    `balance` has the multipliers of all rows, and `lets_go` marks those that are not held on this piece.
    """
    draft = program.draft
    held = program.rows.at(np.flatnonzero(~lets_go))
    A = program.A[~lets_go]
    row_units = program.row_units[~lets_go]
    if lets_go.any():
        # A releasable row hands over to its multiplier.
        multipliers = draft.releasable[lets_go[draft.releasable[:, 0]], 1]
        held = stacked([held, named(entries(draft.unknowns - draft.values, multipliers))])
        A = sp.vstack([A, sp.identity(A.shape[1], format="csr")[program.columns(multipliers)]], "csr")
        row_units = np.append(row_units, draft.lengths[multipliers])
        balance = program.balance(A)
        if not balance.holds:
            raise NotStationary("the leader seems to gain by a small step", program.in_user_units(-balance.residual))

    is_noise = np.abs(balance.multipliers) < CANCELLED * balance.units
    weights = np.where(is_noise, 0.0, balance.multipliers) * program.objective_unit / row_units
    lagrangian = program.objective + ca.dot(draft.symbol(ca.DM(weights)), held.column)
    slopes = entries(ca.densify(ca.gradient(lagrangian, draft.unknowns)), program.free)
    slope_factors = program.lengths / program.objective_unit
    W = scaled(draft.jacobian(slopes)[:, program.free], slope_factors, program.lengths)
    if not np.isfinite(W.data).all():
        raise NotStationary("the model's functions have no finite curvature there")
    K, factors = _equilibrated(saddle(without_noise((W + W.T) / 2, CANCELLED), A))
    inverse = Pseudoinverse(K)

    in_parameters = draft.jacobian(ca.vertcat(slopes, held.column), draft.p)[:, wanted]
    right = sp.csc_matrix(scaled(in_parameters, -factors * np.append(slope_factors, 1 / row_units)))
    objective = draft.value(ca.gradient(lagrangian, draft.p))[wanted]
    is_steep = ~np.isfinite(objective + np.asarray(right.sum(axis=0)).ravel())
    right.data[~np.isfinite(right.data)] = 0
    strengths = np.asarray(abs(right).max(axis=0).todense()).ravel() if right.nnz else np.zeros(len(wanted))
    error = max(MOVES, draft.tolerance)
    noise = error * strengths + NO_EFFECT / np.maximum(np.abs(draft.parameters[wanted]), 1)

    # A Newton step to the exact optimum corrects the objective's derivative for the error of the result.
    residual = factors * np.append(balance.residual, draft.value(held.column) / row_units)
    objective += program.objective_unit * (right.T @ inverse.solve(residual - inverse.null_part(residual)))

    size = len(program.free)
    probes = inverse.probes()
    kinks = dict.fromkeys(np.flatnonzero(is_steep).tolist(), STEEP)
    inconsistent = np.flatnonzero(np.abs(right.T @ probes).max(axis=1) > noise)
    kinks = _conflicts(inverse, right, inconsistent, held, size) | kinks
    loose = stacked([program.rows.at(np.flatnonzero(lets_go)), draft.watched])
    kinks = _crossings(program, inverse, right, factors, loose, int(lets_go.sum()), wanted, noise) | kinks

    kinks = _bends(program, inverse, right, factors, wanted) | kinks

    shown = np.flatnonzero(program.free < count)
    is_unique = np.ones(1 + count, bool)
    is_unique[1 + program.free[shown]] = ~is_moved(probes[shown])
    shown = shown[is_unique[1 + program.free[shown]]]
    changes = _through(inverse, sp.identity(inverse.size, format="csr")[shown], right)
    changes[np.abs(changes) < CANCELLED * strengths] = 0
    changes *= (factors[:size] * program.lengths)[shown, None]
    matrix = np.zeros((1 + count, len(wanted)))
    matrix[0] = np.where(np.abs(objective) < CANCELLED * program.objective_unit * strengths, 0.0, objective)
    matrix[1 + program.free[shown]] = changes
    return Derivatives(matrix, is_unique, kinks)


def _equilibrated(K: Any) -> tuple[Any, Array]:
    """Return D K D, in which each row's largest entry is near one, and the diagonal of D."""
    factors = np.ones(K.shape[0])
    for _ in range(EQUILIBRATIONS):
        step = row_sizes(K) ** -0.5
        K = scaled(K, step, step)
        factors *= step
    return K, factors


def _through(inverse: Pseudoinverse, outputs: Any, right: Any) -> Array:
    """Return outputs K⁺ right, with a solve for each output or for each right side, whichever are fewer."""
    if outputs.shape[0] < right.shape[1]:
        return _through(inverse, sp.csr_matrix(right.T), sp.csc_matrix(outputs.T)).T
    product = np.zeros((outputs.shape[0], right.shape[1]))
    used = np.flatnonzero(right.getnnz(axis=0))
    batch = max(BATCH_ENTRIES // max(inverse.size, 1), 1)
    for first in range(0, len(used), batch):
        columns = used[first : first + batch]
        product[:, columns] = outputs @ inverse.solve(right[:, columns].toarray())
    return product


def _conflicts(inverse: Pseudoinverse, right: Any, columns: Array, held: Rows, size: int) -> dict[int, str]:
    """Say why the system has no solution for these right sides, from their parts in the null space."""
    reasons = dict.fromkeys(columns.tolist(), "Other constraints bind on either side.")
    for column in columns[:EXPLAINED].tolist():
        part = np.abs(inverse.null_part(right[:, [column]].toarray())).ravel()
        if part[:size].max(initial=0) > part[size:].max(initial=0):
            reasons[column] = TIE
            continue
        rows = np.flatnonzero(part[size:] > MOVES**0.5 * part.max())
        listed = _listed(held, rows[np.argsort(-part[size:][rows].round(6), kind="stable")])
        reasons[column] = f"More constraints bind than can go on binding when it changes{listed}."
    return reasons


def _crossings(
    program: Linearised,
    inverse: Pseudoinverse,
    right: Any,
    factors: Array,
    loose: Rows,
    released: int,
    wanted: Array,
    noise: Array,
) -> dict[int, str]:
    """Find the parameters that move a loose row off zero, so that it is crossed on one side.

    The first `released` of these rows have let go. One that the null space moves is no obstacle, since another optimum
    lies inside it.
    """
    if not len(loose.names):
        return {}
    size = len(program.free)
    B, units = program.jacobian(loose.column)
    B = scaled(B, columns=factors[:size])
    norms = row_sizes(B)
    B = sp.hstack([scaled(B, 1 / norms), sp.csr_matrix((B.shape[0], inverse.size - size))], "csr")
    direct = scaled(program.draft.jacobian(loose.column, program.draft.p)[:, wanted], 1 / (units * norms))

    is_movable = is_moved(B @ inverse.probes())
    tests = sp.identity(len(is_movable), format="csr")[~is_movable]
    movable = np.flatnonzero(is_movable[:released])
    if 1 < len(movable) <= JOINT_ROWS:  # No optimum lies inside rows of which a positive sum stays in place.
        moves = without_noise(B[movable] @ inverse.probes(len(movable) + PROBES), CANCELLED)
        weights = widest(moves, np.zeros(len(movable)), np.ones(len(movable), bool), 0.0)
        if weights is not None and weights.max() > MOVES:
            joint = np.zeros(len(is_movable))
            joint[movable] = weights / weights.max()
            tests = sp.vstack([tests, sp.csr_matrix(joint)], "csr")
    offsets = (tests @ direct).toarray()
    is_crossed = np.abs(_through(inverse, tests @ B, right) + offsets) > noise + MOVES * np.abs(offsets)
    reasons = {}
    for column in np.flatnonzero(is_crossed.any(axis=0)).tolist():
        rows = tests[np.flatnonzero(is_crossed[:, column])].indices
        reasons[column] = f"A limit is just reached, and acts on one side only{_listed(loose, rows)}."
    return reasons


def _bends(program: Linearised, inverse: Pseudoinverse, right: Any, factors: Array, wanted: Array) -> dict[int, str]:
    """Find the parameters whose step breaks a row that has no slope, and that the linear system therefore omits."""
    draft = program.draft
    level = np.flatnonzero(program.A.getnnz(axis=1) == 0)
    rows = program.rows.at(level)
    changes = draft.changes(rows.column)
    usual = np.abs(changes(draft.probe, 0.0)).max(axis=0, initial=0)
    reasons: dict[int, str] = {}
    if not (usual > 0).any():
        return reasons
    size = len(program.free)
    for column in np.flatnonzero(right.getnnz(axis=0)).tolist():
        step = (factors * inverse.solve(right[:, [column]].toarray()).ravel())[:size]
        parameter = wanted[column]
        scale = PROBE / max(max_norm(step), 1 / max(abs(draft.parameters[parameter]), 1))
        of_parameters = scale * (np.arange(len(draft.parameters)) == parameter)
        moved = np.array(changes(scale * program.in_user_units(step), of_parameters))
        excess = np.where(draft.is_inequality[level], moved, np.abs(moved)).max(axis=0)
        broken = np.flatnonzero((excess > BENT * usual) & (usual > 0))
        if broken.size:
            reasons[column] = f"A condition has no slope at the optimum, yet restricts it{_listed(rows, broken)}."
    return reasons


def _listed(rows: Rows, places: Array) -> str:
    """Return a colon and the first few names of these rows, or nothing if the user wrote none of them."""
    names: dict[str, None] = {}
    for place in places.tolist():
        if rows.names[place]:
            names[rows.names[place]] = None
        if len(names) > NAMED:
            return f": {'; '.join(list(names)[:NAMED])}; and others"
    return f": {'; '.join(names)}" if names else ""
