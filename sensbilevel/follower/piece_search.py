"""Minimise the leader's objective on one active set of the follower, and move to adjoining ones while that helps.

An active set is a piece: a choice of `sides` for the pairs of the follower's KKT conditions (see `Conditions`). A flip
changes the side of one pair. Where no flip of a biactive pair helps, the point is B-stationary.

The KKT conditions of a nonconvex follower also hold at replies that are not optimal. A better reply is then kept as a
rival, and the piece is solved again under f(x, y) <= f(x, rival). Everything here is in scaled units.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sensbilevel.follower.equilibrium import equilibrium
from sensbilevel.follower.follower import ELASTIC_REGULARISATION
from sensbilevel.follower.pieces import RIVALS
from sensbilevel.follower.workspace import Workspace
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.tolerances import ACTIVE, DISTINCT, FEASIBLE, GAIN, IMPROVEMENT
from sensbilevel.solvers.search.samples import CAUTIOUS, distinct
from sensbilevel.solvers.solution import Solution

LEAST_LEAD = 1e-11  # A rival must be better for the follower by this much, which rounding cannot explain.
STEEP_SLOPE = 3  # In scaled units the slopes of f are about 1, and seldom more than this.
OFFSET = 0.01  # A perturbation of this size leaves a saddle point, and stays in its neighbourhood.
MAX_FLIPS = 400  # Only so many flips, the nearest, are considered at one point.
OTHER_REPLIES = 4  # Of each block's local minima, so many of the best are tried as the reply.
PATIENCE = 12  # A descent ends after so many pieces without a gain,
LARGE_PATIENCE = 3  # or after so many if each takes a sparse solve.
ROUNDS = 30  # The rivals on one piece are updated at most so many times.
SHRINKAGE = 0.7  # A round makes progress if it brings the rivals' lead below this share of the least so far.
STALLED_ROUNDS = 3  # A piece is given up after so many rounds in a row without progress.
LEVEL_DIGITS = 8  # Pieces whose values agree to so many decimals are searched in the order in which they were found.


@dataclass(frozen=True, eq=False)
class PieceMinimum:
    """A minimum of F on one piece, at which no better reply was found.

    Attributes:
        sides: The piece.
        solution: The solution of the piece's program, whose variable is w = (x, y, multipliers).
        rivals: The other replies that the program kept from being better than y.
        minima: For a nonconvex follower, the local minima of each of its blocks at x.
    """

    x: Array
    y: Array
    sides: Array
    solution: Solution
    rivals: Sequence[Solution]
    minima: Sequence[Sequence[Solution]] = ()

    @property
    def value(self) -> float:
        return self.solution.value


class _Flip(NamedTuple):
    """A new side for one pair, and the distance from the present point to that piece."""

    distance: float
    pair: int
    side: int


class _Move(NamedTuple):
    """A piece to try, with the start and the rivals for it. Unless it `is_flip`, it starts at another reply."""

    w: Array
    sides: Array
    rivals: Sequence[Solution]
    is_flip: bool = True


class PieceSearch:
    """A local search over pieces.

    `leader` replaces the limits on x and on the leader's rows. `replies` are further starts in the search for rivals.
    All its searches together move to at most `most_moves` pieces.
    """

    def __init__(
        self,
        space: Workspace,
        leader: Limits | None = None,
        replies: Sequence[Array] = (),
        most_moves: float = math.inf,
    ) -> None:
        self.scaled = space.scaled
        self.follower = space.follower
        self.pieces = space.pieces
        self._leader = leader
        self._replies = list(replies)
        self._moves_left = most_moves
        self._explored: set[bytes] = set()

    def enter(self, x: Array, y: Array) -> PieceMinimum | None:
        """Minimise on the piece nearest to (x, y), a point that need not be feasible."""
        tried: list[Array] = []
        for w, sides in self._entries(x, y):
            if all(np.abs(w - other).max() > FEASIBLE for other in tried):
                tried.append(w)
                minimum = self._minimise(w, sides)
                if minimum is not None:
                    return minimum
        return None

    def descend(self, minimum: PieceMinimum) -> PieceMinimum:
        """Cross to adjoining pieces until none is better."""
        is_small = self.pieces.program.small
        if minimum.solution.status == "failed" and not is_small:  # IPOPT would fail as slowly on the next piece.
            return minimum
        patience = PATIENCE if is_small else LARGE_PATIENCE
        return self._search(minimum, far=False, seen=set(), patience=patience)

    def explore(self, minimum: PieceMinimum, patience: int) -> PieceMinimum:
        """Look for a better minimum on pieces further away, across plateaus and ridges."""
        return self._search(minimum, far=True, seen=self._explored, patience=patience)

    def perturb(self, minimum: PieceMinimum) -> PieceMinimum | None:
        """Look for a better minimum on the same piece, from points on opposite sides of this one."""
        w = minimum.solution.v
        offset = OFFSET * np.cos(np.arange(len(w)))
        for start in (w + offset, w - offset):
            better = self._minimise(start, minimum.sides, minimum.rivals, minimum.value - IMPROVEMENT)
            if better is not None:
                return self.descend(better)
        return None

    def from_high_point(self, w: Array) -> PieceMinimum | None:
        """Descend from the piece on which the constraints that are active at w stay so."""
        minimum = self._minimise(w, self.pieces.primal_sides(w))
        return None if minimum is None else self.descend(minimum)

    def _entries(self, x: Array, y: Array) -> Iterator[tuple[Array, Array]]:
        """Yield points w to start from, with their pieces: y as it is, and then the follower's own reply."""
        follower = self.follower
        pieces = self.pieces
        program = follower.program
        p = self.scaled.parameter(x, y)
        reply = program.descend(y, p, follower.limits, program.active_at(y, p, follower.limits), CAUTIOUS)
        if self.scaled.is_qvi:
            is_a_best_reply = program.values(y, p)[0] <= reply.value + GAIN and follower.violation(p, y) <= FEASIBLE
            if reply.optimal and is_a_best_reply:  # Then y is an equilibrium, with the multipliers of that reply.
                yield pieces.entry(x, y, reply)
            else:
                w, _ = equilibrium(pieces, x, y)
                yield w, pieces.sides(w)
            return
        if reply.feasible:
            yield pieces.entry(x, y, reply)
            yield pieces.entry(x, reply.v, reply)
        elif program.k:
            elastic, limits = follower.elastic
            weight = ELASTIC_REGULARISATION if follower.kinked else 0.0
            reply = elastic.descend(np.append(y, 0.0), np.append(x, weight), limits)
            yield pieces.entry(x, reply.v[:-1], reply)
        if not follower.convex_at(x):
            minima = follower.search.minima(x, [y, *self._replies])
            if all(minima):
                reply = follower.optimistic(minima, x)
                yield pieces.entry(x, reply.v, reply)

    # One piece

    def _minimise(
        self, w: Array, sides: Array, rivals: Sequence[Solution] = (), cutoff: float = np.inf
    ) -> PieceMinimum | None:
        """Minimise on one piece, updating the rivals until y is optimal. None if that fails or stays above `cutoff`."""
        follower = self.follower
        best = None
        latest = w
        least_lead = np.inf
        stalled_rounds = 0
        for _ in range(ROUNDS):
            solution = self.pieces.minimise(w, sides, rivals, self._leader)
            if not solution.feasible and latest is not w:
                solution = self.pieces.minimise(latest, sides, rivals, self._leader)
            if not (solution.feasible or self._has_run_off(solution, w)) or solution.value >= cutoff:
                break
            x, y = self._split(solution.v)
            p = self.scaled.parameter(x, y)
            if follower.convex_at(p):
                return PieceMinimum(x, y, sides, solution, ())

            f, _ = follower.program.values(y, p)
            moved = [follower.program.descend(one.v, p, follower.limits, one.multipliers, CAUTIOUS) for one in rivals]
            if not any(_beats(rival, f) for rival in moved):  # Only then is a search worth its cost.
                minima = follower.search.minima(p, [y, *(rival.v for rival in moved), *self._replies])
                reply = follower.search.joined([of_block[0] for of_block in minima], p) if all(minima) else None
                if reply is not None and _beats(reply, f):
                    moved.append(reply)
                else:
                    if best is None or solution.value < best.value:
                        best = PieceMinimum(x, y, sides, solution, rivals, minima)
                    if not _is_held_back(solution, moved, f):
                        break

            moved = distinct(moved)
            lead = abs(f - moved[0].value) if moved else 0.0
            stalled_rounds = 0 if lead < SHRINKAGE * least_lead else stalled_rounds + 1
            least_lead = min(lead, least_lead)
            if stalled_rounds == STALLED_ROUNDS or any(rival.status == "unbounded" for rival in moved):
                break
            kept = [rival for rival in moved if np.abs(rival.v - y).max() > DISTINCT or _beats(rival, f)]
            if follower.fixed_feasible_set:  # Then an old reply stays a valid rival at every x.
                kept += rivals
            rivals = kept[:RIVALS]
            latest = solution.v
        return best

    def _split(self, w: Array) -> tuple[Array, Array]:
        """Return the x and the y that w begins with."""
        n = self.scaled.n
        return w[:n], w[n : n + self.scaled.m]

    def _has_run_off(self, solution: Solution, start: Array) -> bool:
        """Whether the solve ended far out, and at least one unit of F below its start."""
        return solution.status == "unbounded" and solution.value < self.scaled.leader_values(*self._split(start))[0] - 1

    # From piece to piece

    def _search(self, best: PieceMinimum, far: bool, seen: set[bytes], patience: int) -> PieceMinimum:
        """Search neighbouring pieces, best first, until none is better or patience runs out.

        The search also goes on from pieces of equal value and, if it is `far`, from a convex follower's worse ones.
        """
        may_go_uphill = far and self.follower.seems_convex
        seen.add(best.sides.tobytes())
        frontier = [best]
        tries_without_gain = 0
        while frontier and best.solution.status != "unbounded":
            current = min(frontier, key=lambda minimum: round(minimum.value, LEVEL_DIGITS))
            frontier.remove(current)
            for move in self._moves(current, far and current.value <= best.value + GAIN):
                if move.is_flip and move.sides.tobytes() in seen:
                    continue
                if tries_without_gain >= patience or self._moves_left <= 0:
                    return best
                self._moves_left -= 1
                seen.add(move.sides.tobytes())
                tries_without_gain += 1
                cutoff = np.inf if may_go_uphill else best.value + GAIN
                trial = self._minimise(move.w, move.sides, move.rivals, cutoff)
                if trial is None:
                    continue
                if trial.value < best.value - GAIN:
                    best = self.descend(trial) if far else trial
                    frontier = [best]
                    tries_without_gain = 0
                    break
                if move.is_flip:
                    frontier.append(trial)
        return best

    def _moves(self, minimum: PieceMinimum, far: bool) -> Iterator[_Move]:
        """Yield the pieces to try from a minimum, the most promising first."""
        w = minimum.solution.v
        flips = self._flips_by_distance(w, minimum.sides)
        helpful = [flip for flip in flips if self._gain_rate(minimum, flip) > GAIN]
        adjoining = [flip for flip in helpful if flip.distance <= ACTIVE]
        if len(adjoining) > 1:
            yield _Move(w, _flipped(minimum.sides, adjoining), minimum.rivals)
        if not far and self._has_dependent_constraints(minimum):
            # With multipliers that are not unique, an active constraint can be released wherever they allow it.
            adjoining += [flip for flip in helpful if flip.distance > ACTIVE and self._releases_constraint(flip)]
        for flip in adjoining:
            yield _Move(w, _flipped(minimum.sides, [flip]), minimum.rivals)
        for reply in self._other_replies(minimum, np.inf if far else IMPROVEMENT):
            start = self.pieces.lift(minimum.x, reply.v, reply)
            yield _Move(start, self.pieces.sides(start), (), is_flip=False)
        if far:
            for flip in helpful + flips:
                yield _Move(w, _flipped(minimum.sides, [flip]), ())

    def _flips_by_distance(self, w: Array, sides: Array) -> list[_Flip]:
        """List the flips, the nearest first. A z at a bound can be released, and a free one can go to either bound."""
        pieces = self.pieces
        z, R = pieces.pair(w)
        distances = np.array([z - pieces.lower, np.abs(R), pieces.upper - z])  # These lead to the sides -1, 0 and 1.
        is_free = sides == 0
        distances[np.array([~is_free, is_free, ~is_free])] = np.inf
        distances[:, pieces.lower == pieces.upper] = np.inf
        flat = distances.ravel()
        nearest = np.argsort(flat)[: min(np.isfinite(flat).sum(), MAX_FLIPS)].tolist()
        return [_Flip(flat[index], pair=index % len(z), side=index // len(z) - 1) for index in nearest]

    def _gain_rate(self, minimum: PieceMinimum, flip: _Flip) -> float:
        """Return the rate at which F falls after a flip. It is the multiplier of the limit that the flip lifts."""
        multipliers = minimum.solution.multipliers
        place_of_z = self.pieces.n + flip.pair
        if flip.side == 0:
            return -multipliers[place_of_z] * minimum.sides[flip.pair]
        place_of_R = place_of_z + self.pieces.pairs
        return -multipliers[place_of_R] * flip.side

    def _releases_constraint(self, flip: _Flip) -> bool:
        """Whether a flip takes a variable off its bound, or sets a row's multiplier to zero."""
        is_variable = flip.pair < self.pieces.m
        return flip.side == 0 if is_variable else flip.side != 0

    def _has_dependent_constraints(self, minimum: PieceMinimum) -> bool:
        """Whether the active constraints' gradients are linearly dependent, beyond what the equalities' are."""
        pieces = self.pieces
        m = pieces.m
        is_active = minimum.sides[m:] == 0
        if not (is_active.any() and pieces.program.small):
            return False
        J = np.nan_to_num(pieces.jacobian(minimum.solution.v)[m:, pieces.n : pieces.n + m])
        active = J[is_active][:, minimum.sides[:m] == 0]
        if not active.size:
            return True
        equalities = J[np.isinf(pieces.lower[m:])]
        redundant = len(equalities) - np.linalg.matrix_rank(equalities, FEASIBLE) if equalities.size else 0
        return bool(np.linalg.matrix_rank(active, FEASIBLE) < len(active) - redundant)

    def _other_replies(self, minimum: PieceMinimum, margin: float) -> Iterator[Solution]:
        """Yield the replies that differ from y in one block, which takes another local minimum within the margin."""
        minima = minimum.minima
        if self.scaled.is_qvi or not (minima and all(minima)):
            return
        search = self.follower.search
        parts_of_y = [
            min(of_block, key=lambda part: np.abs(part.v - minimum.y[block.variables]).max())
            for (block, _), of_block in zip(search.parts, minima)
        ]
        for index, of_block in enumerate(minima):
            for other in of_block[:OTHER_REPLIES]:
                if other is not parts_of_y[index] and other.value <= of_block[0].value + margin:
                    yield search.joined([*parts_of_y[:index], other, *parts_of_y[index + 1 :]], minimum.x)


def _flipped(sides: Array, flips: Sequence[_Flip]) -> Array:
    flipped = sides.copy()
    for flip in flips:
        flipped[flip.pair] = flip.side
    return flipped


def _beats(rival: Solution, f: float) -> bool:
    """Whether a rival is better than the value f, by more than its violation can buy.

    Where multipliers do not exist, a violation buys a move of its square root, over which f changes at its slope.
    """
    if rival.status == "unbounded":
        return True
    return rival.feasible and f - rival.value > LEAST_LEAD + STEEP_SLOPE * rival.violation**0.5


def _is_held_back(solution: Solution, moved: Sequence[Solution], f: float) -> bool:
    """Whether a rival's row binds in the solution although that rival, solved anew, is worse than the value f."""
    is_binding = solution.multipliers[len(solution.multipliers) - RIVALS :] > 0
    return any(binds and rival.value > f + GAIN for binds, rival in zip(is_binding, moved))
