"""The derivatives on one piece, and the parameters in which it has a kink.

Where the piece's matrix is singular, an unknown that its null space moves is not unique, and a parameter whose right
side is not orthogonal to that space makes a kink. So does one that moves a row which binds at no cost.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp

from sensbilevel.explain.sensitivity.conditions.draft import TRIAL_SHARE, Rows, stacked
from sensbilevel.explain.sensitivity.conditions.lengths import HAIR
from sensbilevel.explain.sensitivity.divergence import diverging_multipliers, infinitely_steep
from sensbilevel.explain.sensitivity.multipliers import LEAST_RESIDUAL, widest
from sensbilevel.explain.sensitivity.piece import EXACT_IMBALANCE, LONGEST_CORRECTION, Piece
from sensbilevel.explain.sensitivity.singular import MOVES, PROBES, is_moved
from sensbilevel.explain.sensitivity.sparse import largest_entries, row_sizes, scaled, without_noise
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.tolerances import CANCELLED

NO_EFFECT = 1e-9  # A scaled change below this, for a parameter that changes by its own size or by 1, is rounding.
MARGIN = 10  # A right side may leave the range of the matrix by so many times the error of the point.
TRACE = HAIR**0.5  # A smaller change comes only from the hair by which an unknown was moved off zero.
BENT = 1e-2  # A row without slope is broken by a step that changes it by this share of what any other step does.
JOINT_ROWS = 50  # So many rows that let go are also tested for holding each other in place. Each takes a solve.
EXPLAINED = 200  # The rows that make a kink are named for so many parameters. Each takes a projection.
TAKES_PART = 1e-3  # A row takes part in a kink if it has this share of the largest weight in it.
NAMED = 3  # A reason names so many rows.

TIE = "The optimum is not unique, and the parameter decides among the optima."
STEEP = "The model has no finite slope in the parameter."
NO_MULTIPLIERS = "It moves a constraint that has no multiplier at the exact optimum, so the slope may be infinite."
NEAR_A_SINGULARITY = (
    "The constraints of the follower, or of a worst case, seem to have no multipliers at the exact optimum. So the "
    "derivatives are approximate, and a kink may go unreported."
)


@dataclass
class Derivatives:
    """The derivatives of the minimised objective, and then of x and y, with a column for each parameter's entry.

    Attributes:
        is_unique: For each row of the matrix, whether the optimum determines that quantity.
        kinks: The columns in which there is no derivative, each with the reason.
        value, unit: The minimised objective at the point, and the size of its changes around there.
        error: The share of their scale by which the derivatives may be off, since the point is not exact.
        reservation: Why the derivatives are approximate or a kink may have gone unnoticed, if that is so.
    """

    matrix: Array
    is_unique: Array
    kinks: dict[int, str]
    value: float
    unit: float
    error: float
    reservation: str = ""


def on_piece(piece: Piece, wanted: Array, count: int) -> Derivatives:
    """Differentiate the first `count` unknowns in the `wanted` entries of the parameters."""
    program = piece.program
    right, objective = piece.in_parameters(wanted)
    is_steep = ~np.isfinite(objective + np.asarray(right.sum(axis=0)).ravel())
    right.data[~np.isfinite(right.data)] = 0
    diverging = diverging_multipliers(piece)
    kinks = _kinks(piece, right, wanted)
    kinks |= dict.fromkeys(infinitely_steep(piece, diverging, right, wanted).tolist(), NO_MULTIPLIERS)
    kinks |= dict.fromkeys(np.flatnonzero(is_steep).tolist(), STEEP)

    # An unknown that Newton's method would move far lies where the objective is all but flat.
    is_flat = np.abs(piece.step(piece.correction)) > LONGEST_CORRECTION
    is_flat[program.A[diverging[:, 0]].indices] = False  # Unless it is on its way to the double root of a row.
    shown = np.flatnonzero(program.free < count)
    is_undetermined = is_moved(piece.inverse.probes()[shown]) | is_flat[shown]
    is_unique = np.ones(1 + count, bool)
    is_unique[1 + program.free[shown]] = ~is_undetermined
    shown = shown[~is_undetermined]

    changes = piece.inverse.between(sp.identity(piece.inverse.size, format="csr")[shown], right)
    least = np.maximum(CANCELLED * largest_entries(right.T), TRACE)
    changes[np.abs(changes) < least] = 0
    changes *= (piece.factors[shown] * program.lengths[shown])[:, None]

    # This takes the objective's derivative at the exact optimum, and not at the result, to first order.
    if max_norm(piece.step(piece.correction)) <= LONGEST_CORRECTION or piece.imbalance <= EXACT_IMBALANCE:
        objective -= program.objective_unit * (right.T @ piece.correction)
    matrix = np.zeros((1 + count, len(wanted)))
    matrix[0] = np.where(np.abs(objective) < least * program.objective_unit, 0.0, objective)
    matrix[1 + program.free[shown]] = changes
    value = float(program.draft.value(program.objective)[0])
    found = Derivatives(matrix, is_unique, kinks, value, program.objective_unit, MARGIN * piece.imbalance)
    if piece.imbalance > LEAST_RESIDUAL:
        found.reservation = f"The result is stationary only to {piece.imbalance:.0e}, so all this is approximate."
    elif len(diverging):
        found.reservation = NEAR_A_SINGULARITY
    return found


def _kinks(piece: Piece, right: Any, wanted: Array) -> dict[int, str]:
    """Return the columns of the `right` sides that have no derivative on this piece, each with the reason."""
    draft = piece.program.draft
    error = max(MOVES, draft.tolerance, MARGIN * piece.imbalance)
    noise = error * largest_entries(right.T) + NO_EFFECT / draft.parameter_sizes[wanted]
    in_null_space = np.abs(right.T @ piece.inverse.probes()).max(axis=1)
    kinks = _bends(piece, right, wanted)
    kinks |= _crossings(piece, right, wanted, noise)
    kinks |= _inconsistencies(piece, right, np.flatnonzero(in_null_space > noise))
    return kinks


def _inconsistencies(piece: Piece, right: Any, columns: Array) -> dict[int, str]:
    """Say why the system has no solution for these right sides, from their parts in the null space."""
    reasons = dict.fromkeys(columns.tolist(), "Other constraints bind on either side.")
    for column in columns[:EXPLAINED].tolist():
        part = np.abs(piece.inverse.null_part(right[:, [column]].toarray())).ravel()
        in_unknowns, in_rows = np.split(part, [len(piece.program.free)])
        if max_norm(in_unknowns) > max_norm(in_rows):
            reasons[column] = TIE
            continue
        rows = np.flatnonzero(in_rows > TAKES_PART * max_norm(in_rows))
        # A row that holds the parameter says most about it.
        is_indirect = right[:, [column]].toarray().ravel()[len(in_unknowns) + rows] == 0
        listed = _listed(piece.held, rows[np.argsort(is_indirect, kind="stable")])
        reasons[column] = f"More constraints bind than can go on binding when it changes{listed}."
    return reasons


def _crossings(piece: Piece, right: Any, wanted: Array, noise: Array) -> dict[int, str]:
    """Find the parameters that move a watched row, or one that has let go, so that it is crossed on one side.

    With B the slopes of such rows in the unknowns, a parameter moves them by B K^+ right, plus their own slope in it.
    A row that the null space moves is no obstacle, since another optimum lies inside it.
    """
    program = piece.program
    inverse = piece.inverse
    unheld = stacked([piece.released, program.draft.watched])
    if not len(unheld.names):
        return {}
    size = len(program.free)
    B, units = program.jacobian(unheld.column)
    B = scaled(B, columns=piece.factors[:size])
    norms = row_sizes(B)
    B = sp.hstack([scaled(B, 1 / norms), sp.csr_matrix((B.shape[0], inverse.size - size))], "csr")
    direct = scaled(program.draft.jacobian(unheld.column, program.draft.p)[:, wanted], 1 / (units * norms))

    is_movable = is_moved(B @ inverse.probes())
    tests = sp.identity(len(is_movable), format="csr")[~is_movable]
    movable = np.flatnonzero(is_movable[: len(piece.released.names)])
    if 1 < len(movable) <= JOINT_ROWS:  # No optimum lies inside rows of which a positive sum stays in place.
        moves = without_noise(B[movable] @ inverse.probes(len(movable) + PROBES), CANCELLED)
        weights = widest(moves, np.zeros(len(movable)), np.ones(len(movable), bool), 0.0)
        if weights is not None and weights.max() > MOVES:
            joint = np.zeros(len(is_movable))
            joint[movable] = weights / weights.max()
            tests = sp.vstack([tests, sp.csr_matrix(joint)], "csr")
    offsets = (tests @ direct).toarray()
    is_crossed = np.abs(inverse.between(tests @ B, right) + offsets) > noise + MOVES * np.abs(offsets)
    reasons = {}
    for column in np.flatnonzero(is_crossed.any(axis=0)).tolist():
        rows = tests[np.flatnonzero(is_crossed[:, column])].indices
        reasons[column] = f"A limit is just reached, and acts on one side only{_listed(unheld, rows)}."
    return reasons


def _bends(piece: Piece, right: Any, wanted: Array) -> dict[int, str]:
    """Find the parameters whose step breaks a row that has no slope, and that the linear system therefore omits."""
    program = piece.program
    draft = program.draft
    without_slope = np.flatnonzero(program.A.getnnz(axis=1) == 0)
    rows = program.rows.at(without_slope)
    changes = draft.changes(rows.column)
    usual = np.abs(changes(draft.trial_step, 0.0)).max(axis=0, initial=0)
    reasons: dict[int, str] = {}
    if not (usual > 0).any():
        return reasons
    for column in np.flatnonzero(right.getnnz(axis=0)).tolist():
        step = piece.step(piece.inverse.solve(right[:, [column]].toarray()).ravel())
        parameter = wanted[column]
        scale = TRIAL_SHARE / max(max_norm(step), 1 / draft.parameter_sizes[parameter])
        of_parameters = scale * (np.arange(len(draft.parameters)) == parameter)
        moved = np.array(changes(scale * program.in_user_units(step), of_parameters))
        excess = np.where(draft.is_inequality[without_slope], moved, np.abs(moved)).max(axis=0)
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
