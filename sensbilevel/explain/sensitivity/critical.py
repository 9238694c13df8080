"""Find the rows that bind at no cost, and so may let go when a parameter changes.

Let a step d open the slacks s >= 0 of the inequalities, so that A d + s = 0. With any multipliers m of the rows as
equalities, it changes the objective by m's. The step is *critical* if that is zero and no pair opens on both sides. The
critical steps form a union of cones. Each is a *piece*, and is known by the rows that its steps can open.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from sensbilevel.explain.sensitivity.conditions.draft import GAINS, NotStationary
from sensbilevel.explain.sensitivity.linearised import Linearised
from sensbilevel.explain.sensitivity.multipliers import Balance, typical
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.solvers.highs import HighsModel

FLAT = 10  # A slope below so many tolerances of the active set is zero.
OPEN = 1e-5  # With slacks of at most one, a smaller one is an error of the LP.
REACH = 1e2  # A multiplier that is not unique is followed over so many of its lengths.
MOST_PIECES = 8  # Each costs a factorisation. Two are enough for any number of pairs that do not interact.
NODES = 500  # The branch and bound over the pairs may take so many nodes.


class Undecided(Exception):
    """The search for critical steps has not come to its end."""


def critical_pieces(program: Linearised, balance: Balance, is_pessimistic: bool) -> list[Array]:
    """Return a mask of the rows that let go, for each of some pieces that together open all that can be opened.

    Raises:
        NotStationary: Some step lowers the objective.
        Undecided: The pairs are too many to tell.
    """
    is_inequality = program.draft.is_inequality
    nothing = np.zeros(len(is_inequality), bool)
    is_costly = balance.multipliers > FLAT * program.draft.tolerance * balance.units
    if is_costly[is_inequality].all():
        return [nothing]
    cone = _Cone(program, balance, is_pessimistic)
    pieces: list[Array] = []
    covered = nothing
    while len(pieces) < MOST_PIECES:
        piece = cone.opened(~covered, nothing)
        if not (piece & ~covered).any():
            break
        piece = cone.widened(piece)
        pieces.append(piece)
        covered = covered | piece
    return pieces or [nothing]


class _Cone:
    """The steps as a mixed-integer program, in which opening a row earns a reward that is just above no slope.

    Its variables are the step, the slacks, a shift of the multipliers that are not unique, and a binary for each pair
    and each releasable row. That is 1 where the pair's first row, or the releasable one, may open.
    """

    def __init__(self, program: Linearised, balance: Balance, is_pessimistic: bool) -> None:
        draft = program.draft
        self._program = program
        self._balance = balance
        self._is_pessimistic = is_pessimistic
        self._inequalities = np.flatnonzero(draft.is_inequality)
        self._first = np.append(draft.pairs[:, 0], draft.releasable[:, 0])
        shifting = draft.shifting if len(draft.releasable) else draft.shifting[:0]
        counts = [program.A.shape[1], len(self._inequalities), len(shifting), len(self._first)]
        self._steps, self._slacks, shifts, self._binaries = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
        variables = sp.identity(sum(counts), format="csr")

        def slacks_of(rows: Array) -> Any:
            return variables[self._slacks[np.searchsorted(self._inequalities, rows)]]

        opening = sp.identity(program.A.shape[0], format="csc")[:, self._inequalities]
        of_pairs, of_releasable = (variables[part] for part in np.split(self._binaries, [len(draft.pairs)]))
        multipliers = draft.releasable[:, 1]
        shares = draft.values[multipliers] / draft.lengths[multipliers]
        shift = variables[shifts[np.searchsorted(shifting, multipliers)]]
        step = variables[program.columns(multipliers)]
        balanced = sp.csr_matrix(program.A[:, program.columns(shifting)] @ variables[shifts])
        # Each block is a matrix with the lower and the upper limit of its rows.
        blocks: list[tuple[Any, Any, Any]] = [
            (program.A @ variables[self._steps] + opening @ variables[self._slacks], 0.0, 0.0),  # A d + s = 0
            # The binary of a pair lets its first row open, or else its second.
            (slacks_of(self._first) - variables[self._binaries], -np.inf, 0.0),
            (slacks_of(draft.pairs[:, 1]) + of_pairs, -np.inf, 1.0),
            # A releasable row opens only at other multipliers, among which its own is zero and stays so.
            (balanced[balanced.getnnz(axis=1) > 0], 0.0, 0.0),  # The shift keeps the inner problem stationary.
            (shift, -shares, np.inf),  # The shifted multiplier is not negative,
            (shift + REACH * of_releasable, -np.inf, REACH - shares),  # and is zero if the row opens.
            (step + REACH * of_releasable, -np.inf, REACH),  # The step then does not raise it,
            (step + REACH * shift, -REACH * shares, np.inf),  # and never takes it below zero.
        ]
        self._row_limits = Limits(
            np.concatenate([np.broadcast_to(lower, matrix.shape[0]) for matrix, lower, _ in blocks]),
            np.concatenate([np.broadcast_to(upper, matrix.shape[0]) for matrix, _, upper in blocks]),
        )
        self._matrix = sp.vstack([matrix for matrix, _, _ in blocks], "csc")
        self._limits = Limits(np.full(sum(counts), -np.inf), np.full(sum(counts), np.inf))
        for bounded in (self._slacks, self._binaries):
            self._limits.lower[bounded] = 0
            self._limits.upper[bounded] = 1

    def widened(self, piece: Array) -> Array:
        """Return the rows of this piece, with all others that critical steps can open along with them."""
        while True:
            more = self.opened(~piece, piece) & ~piece
            if not more.any():
                return piece
            piece = piece | more

    def opened(self, wanted: Array, piece: Array) -> Array:
        """Mark the rows that a critical step opens. It opens `wanted` ones if it can, and fits the rows of `piece`."""
        draft = self._program.draft
        slopes = self._balance.multipliers[self._inequalities]
        units = self._balance.units[self._inequalities]
        flat = FLAT * draft.tolerance
        cost = np.zeros(self._matrix.shape[1])
        cost[self._slacks] = (slopes / flat - units * wanted[self._inequalities]) / typical(units)
        while True:
            lower, upper = (side.copy() for side in self._limits)
            lower[self._binaries[piece[self._first]]] = 1
            upper[self._binaries[: len(draft.pairs)][piece[draft.pairs[:, 1]]]] = 0
            point = self._solve(cost, lower, upper)
            slacks = np.where(point[self._slacks] > OPEN, point[self._slacks], 0.0)
            is_open = np.zeros(len(wanted), bool)
            is_open[self._inequalities] = slacks > 0
            gain = -float(slopes @ point[self._slacks])
            if gain <= self._balance.error * max(float(units[slopes < 0] @ slacks[slopes < 0]), OPEN):
                return is_open
            # A pessimist's follower does not leave its worst reply or price for one that the leader prefers.
            declined = np.isin(self._inequalities, draft.replies) & (slacks > 0)
            if not (self._is_pessimistic and declined.any()):
                descent = self._program.in_user_units(point[self._steps])
                raise NotStationary(GAINS, descent)
            if (declined & (slopes < 0)).any():
                declined &= slopes < 0
            self._limits.upper[self._slacks[declined]] = 0

    def _solve(self, cost: Array, lower: Array, upper: Array) -> Array:
        """Return the best point. The binaries are then fixed, since nearly whole ones would let both sides open."""
        if len(self._binaries):
            whole = np.round(self._run(cost, lower, upper, True)[self._binaries])
            lower[self._binaries] = whole
            upper[self._binaries] = whole
        return self._run(cost, lower, upper, False)

    def _run(self, cost: Array, lower: Array, upper: Array, is_mixed: bool) -> Array:
        model = HighsModel()
        model.set_matrix(self._matrix)
        model.set_integers(np.isin(np.arange(len(cost)), self._binaries) & is_mixed)
        model.highs.setOptionValue("mip_max_nodes", NODES)
        model.set_cost(cost)
        model.set_limits(Limits(np.append(lower, self._row_limits.lower), np.append(upper, self._row_limits.upper)))
        status = model.run_with("presolve", "on", "off")
        if status not in ("kOptimal", "kSolutionLimit"):
            status = model.run()
        if status != "kOptimal":
            raise Undecided
        return model.point()
