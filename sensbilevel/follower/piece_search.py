"""Minimise on the follower's active set, and flip biactive pairs while that helps.

When no flip helps, the point is B-stationary. Everything here is in scaled units.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from sensbilevel.follower.equilibrium import equilibrium
from sensbilevel.follower.follower import ELASTIC_REGULARISATION
from sensbilevel.follower.pieces import RIVALS
from sensbilevel.follower.workspace import Workspace
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import ACTIVE, DISTINCT, FEASIBLE, GAIN, IMPROVEMENT
from sensbilevel.solvers.search.samples import CAUTIOUS, QUICK, distinct
from sensbilevel.solvers.solution import Limits, Solution

GAP = 1e-11  # by which a rival must be better for the follower
OFFSET = 0.01  # of a perturbation
MAX_FLIPS, OTHER_REPLIES = 400, 4
PATIENCE = 12  # pieces tried without a gain
ROUNDS = 30  # of updating the rivals on one piece


@dataclass(frozen=True, eq=False)
class PieceMinimum:
    """A minimum of F on one piece at which no better reply was found."""

    x: Array
    y: Array
    sides: Array
    solution: Solution
    rivals: Sequence[Solution]
    minima: Sequence[Sequence[Solution]] = ()  # of each block of a nonconvex follower, at x

    @property
    def value(self) -> float:
        return self.solution.value


def _beats(reply: Solution, value: float) -> bool:
    return reply.status == "unbounded" or (reply.feasible and value - reply.value > GAP + 3 * reply.violation**0.5)


class PieceSearch:
    """`leader` replaces the limits on x and the leader's rows; `replies` are points to try as rivals."""

    def __init__(self, space: Workspace, leader: Limits | None = None, replies: Sequence[Array] = ()) -> None:
        self.scaled, self.follower, self.pieces = space.scaled, space.follower, space.pieces
        self._leader, self._replies = leader, list(replies)
        self._explored: set[bytes] = set()

    def enter(self, x: Array, y: Array) -> PieceMinimum | None:
        """The minimum on the piece nearest to (x, y), which need not be feasible."""
        tried: list[Array] = []
        for w, sides in self._entries(x, y):
            if all(np.abs(w - other).max() > FEASIBLE for other in tried):
                tried.append(w)
                if (minimum := self._minimise(w, sides)) is not None:
                    return minimum
        return None

    def descend(self, minimum: PieceMinimum) -> PieceMinimum:
        """Cross to adjoining pieces until none is better."""
        return self._search(minimum, False, set(), PATIENCE if self.pieces.program.small else 3)

    def explore(self, minimum: PieceMinimum, patience: int) -> PieceMinimum:
        """A better minimum on pieces further away, if one turns up; this crosses plateaus and ridges."""
        return self._search(minimum, True, self._explored, patience)

    def perturb(self, minimum: PieceMinimum) -> PieceMinimum | None:
        """A better minimum on the same piece, from points on opposite sides of the minimum."""
        offset = OFFSET * np.cos(np.arange(len(minimum.solution.v)))
        for w in (minimum.solution.v + offset, minimum.solution.v - offset):
            if (lower := self._minimise(w, minimum.sides, minimum.rivals, minimum.value - IMPROVEMENT)) is not None:
                return self.descend(lower)
        return None

    def from_high_point(self, w: Array) -> PieceMinimum | None:
        """The minimum on the piece where the constraints that are active at w stay so."""
        minimum = self._minimise(w, self.pieces.primal_sides(w))
        return minimum and self.descend(minimum)

    def _entries(self, x: Array, y: Array) -> Iterator[tuple[Array, Array]]:
        """Points w to start from, with their pieces: y as it is, and then the follower's own reply."""
        follower, pieces = self.follower, self.pieces
        if self.scaled.is_qvi:
            w = equilibrium(pieces, x, y)[0]
            yield w, pieces.sides(w)
            return
        program = follower.program
        reply = program.descend(y, x, follower.limits, program.active_at(y, x, follower.limits), CAUTIOUS)
        if reply.feasible:
            yield pieces.entry(x, y, reply)
            yield pieces.entry(x, reply.v, reply)
        elif program.k:
            elastic, limits = follower.elastic
            reply = elastic.descend(np.append(y, 0.0), np.append(x, ELASTIC_REGULARISATION * follower.kinked), limits)
            yield pieces.entry(x, reply.v[:-1], reply)
        if not follower.convex_at(x) and all(minima := follower.search.minima(x, [y, *self._replies], QUICK)):
            reply = follower.optimistic(minima, x)
            yield pieces.entry(x, reply.v, reply)

    def _minimise(
        self, w: Array, sides: Array, rivals: Sequence[Solution] = (), target: float = np.inf
    ) -> PieceMinimum | None:
        """Minimise on one piece; a better reply becomes a rival. None if that fails or stays above `target`."""
        follower, n, m = self.follower, self.scaled.n, self.scaled.m
        best, latest, least_gap, idle = None, w, np.inf, 0
        for _ in range(ROUNDS):
            solution = self.pieces.minimise(w, sides, rivals, self._leader)
            if not solution.feasible and latest is not w:
                solution = self.pieces.minimise(latest, sides, rivals, self._leader)
            runaway = (
                solution.status == "unbounded"
                and solution.value < self.scaled.leader_values(w[:n], w[n : n + m])[0] - 1
            )
            if not (solution.feasible or runaway) or solution.value >= target:
                break
            x, y = solution.v[:n], solution.v[n : n + m]
            p = self.scaled.parameter(x, y)
            if follower.convex_at(p):
                return PieceMinimum(x, y, sides, solution, ())
            value = follower.program.values(y, p)[0]
            moved = [follower.program.descend(one.v, p, follower.limits, one.multipliers, CAUTIOUS) for one in rivals]
            if not any(_beats(new, value) for new in moved):  # only then is a search worth its cost
                minima = follower.search.minima(p, [y, *(new.v for new in moved), *self._replies], QUICK)
                reply = follower.search.joined([options[0] for options in minima], p) if all(minima) else None
                if reply is not None and _beats(reply, value):
                    moved.append(reply)
                else:
                    if best is None or solution.value < best.value:
                        best = PieceMinimum(x, y, sides, solution, rivals, minima)
                    pressing = solution.multipliers[len(solution.multipliers) - RIVALS :] > 0
                    # A rival that was modelled as better than it is has held the leader back.
                    if not any(active and new.value > value + GAIN for active, new in zip(pressing, moved)):
                        break
            moved = distinct(moved)
            gap = abs(value - moved[0].value) if moved else 0.0
            least_gap, idle = min(gap, least_gap), 0 if gap < 0.7 * least_gap else idle + 1
            if idle == 3 or any(new.status == "unbounded" for new in moved):
                break
            apart = [new for new in moved if np.abs(new.v - y).max() > DISTINCT or _beats(new, value)]
            # Where the follower's constraints ignore x, an old reply stays a valid rival for ever.
            rivals = [*apart, *(rivals if follower.fixed_feasible_set else ())][:RIVALS]
            latest = solution.v
        return best

    def _search(self, best: PieceMinimum, far: bool, seen: set[bytes], patience: int) -> PieceMinimum:
        """Search neighbouring pieces, best first, until none is better or patience runs out.

        Pieces of equal value are searched from too. If `far`, so are worse ones of a convex follower, downhill.
        """
        uphill = far and self.follower.seems_convex
        seen.add(best.sides.tobytes())
        frontier, idle = [best], 0
        while frontier and best.solution.status != "unbounded":
            current = min(frontier, key=lambda minimum: round(minimum.value, 8))
            frontier.remove(current)
            for w, sides, rivals in self._moves(current, far and current.value <= best.value + GAIN):
                flipped = w is current.solution.v
                if flipped and sides.tobytes() in seen:
                    continue
                if idle >= patience:
                    return best
                seen.add(sides.tobytes())
                idle += 1
                trial = self._minimise(w, sides, rivals, np.inf if uphill else best.value + GAIN)
                if trial is not None and trial.value < best.value - GAIN:
                    best = self.descend(trial) if far else trial
                    frontier, idle = [best], 0
                    break
                if trial is not None and flipped:
                    frontier.append(trial)
        return best

    def _moves(self, minimum: PieceMinimum, far: bool) -> Iterator[tuple[Array, Array, Sequence[Solution]]]:
        pieces, w, sides = self.pieces, minimum.solution.v, minimum.sides
        flips = self._flips_by_distance(w, sides)
        n, count = pieces.n, pieces.pairs
        of_z, of_R = (minimum.solution.multipliers[start : start + count] for start in (n, n + count))
        # The multiplier of the half of a pair that is pinned says whether F gains by releasing it.
        helps = [(d, i, side) for d, i, side in flips if (-of_R[i] * side if side else -of_z[i] * sides[i]) > GAIN]
        near = [flip for flip in helps if flip[0] <= ACTIVE]
        if len(near) > 1:
            together = sides.copy()
            together[[i for _, i, _ in near]] = [side for _, _, side in near]
            yield w, together, minimum.rivals
        if not far and self._dependent(minimum):
            # With multipliers that are not unique, an active constraint can be released wherever they allow it.
            near += [(d, i, side) for d, i, side in helps if d > ACTIVE and (side == 0) == (i < pieces.m)]
        for flipped in self._flipped(sides, near):
            yield w, flipped, minimum.rivals
        for reply in self._other_replies(minimum, np.inf if far else IMPROVEMENT):
            other = pieces.lift(minimum.x, reply.v, reply)
            yield other, pieces.sides(other), ()
        if far:
            for flipped in self._flipped(sides, helps + flips):
                yield w, flipped, ()

    def _flips_by_distance(self, w: Array, sides: Array) -> list[tuple[float, int, int]]:
        """(distance to the border, pair, new side) for the pieces that differ in one pair, nearest first."""
        pieces = self.pieces
        z, R = pieces.pair(w)
        distances = np.array([z - pieces.lower, np.abs(R), pieces.upper - z])
        distances[(sides == 0) == np.array([[False], [True], [False]])] = np.inf
        distances[:, pieces.lower == pieces.upper] = np.inf
        flat = distances.ravel()
        nearest = np.argsort(flat)[: min(np.isfinite(flat).sum(), MAX_FLIPS)].tolist()
        return [(flat[k], k % len(z), k // len(z) - 1) for k in nearest]

    @staticmethod
    def _flipped(sides: Array, flips: Sequence[tuple[float, int, int]]) -> Iterator[Array]:
        for _, index, side in flips:
            flipped = sides.copy()
            flipped[index] = side
            yield flipped

    def _dependent(self, minimum: PieceMinimum) -> bool:
        """Whether the active constraints' gradients are linearly dependent, beyond the equalities'."""
        pieces, m = self.pieces, self.scaled.m
        rows = minimum.sides[m:] == 0
        if not (rows.any() and pieces.program.small):
            return False
        J = pieces.jacobian(minimum.solution.v)[m:, pieces.n : pieces.n + m]
        A = np.nan_to_num(J[rows][:, minimum.sides[:m] == 0])
        if not A.size:
            return True
        equalities = np.nan_to_num(J[np.isinf(pieces.lower[m:])])
        redundant = len(equalities) - np.linalg.matrix_rank(equalities, FEASIBLE) if equalities.size else 0
        return bool(np.linalg.matrix_rank(A, FEASIBLE) < len(A) - redundant)

    def _other_replies(self, minimum: PieceMinimum, margin: float) -> Iterator[Solution]:
        """The follower's other local minima within `margin` of its best, one block at a time."""
        follower, p = self.follower, self.scaled.parameter(minimum.x, minimum.y)
        minima = minimum.minima
        if self.scaled.is_qvi or not (minima and all(minima)):
            return
        own = [
            min(options, key=lambda option: np.abs(option.v - minimum.y[block.variables]).max())
            for (block, _), options in zip(follower.search.parts, minima)
        ]
        for index, options in enumerate(minima):
            for option in options[:OTHER_REPLIES]:
                if option is not own[index] and option.value <= options[0].value + margin:
                    yield follower.search.joined([*own[:index], option, *own[index + 1 :]], p)
