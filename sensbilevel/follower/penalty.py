"""Find complementary points of a linear or quadratic problem by penalising its slacks.

The penalty rho u'v on the slacks u and v of the pairs is linear in either while the other is held. So each step is one
warm LP or QP, in which every slack has a weight in the cost. This is the idea of Kleinert and Schmidt's penalty
alternating direction method (INFORMS J. Comput. 33, 2021). All weights are relative to the objective's largest cost.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sensbilevel.follower.workspace import Workspace
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import CANCELLED, GAIN, IMPROVEMENT, POLISHED_TOLERANCE
from sensbilevel.solvers.matrix.warm import warm_engine
from sensbilevel.solvers.solution import Solution

FIRST_PENALTY = 0.05  # It is small, so that the objective has its say before the pairs are decided.
GROWTH = 1.6  # The penalty grows by this in a step, and faster while the value stands still.
UNBOUNDED_GROWTH = 10  # It grows by this where the penalised program has no minimum.
STEPS = 60  # A path takes no more steps than this.
FREE_STEPS = 3  # A path's first values say little about its last, so these steps are not held to the cutoff.
HOLDING = 30.0  # As a rule this weight keeps a slack at zero. Where it does not, it is raised by the same factor.
HIGHEST = 1e6  # A weight that must keep a slack at zero, if anything can.
HIGHEST_WHEN_STALLED = 1e3  # A path whose value stands still is given up at this penalty.
NUDGE = 1e-3  # A weight on the smaller slack of each pair, so that none is ever free of cost.
CROSSINGS = 2  # A descent ends after so many crossings to other pieces without a gain.
OTHER_MULTIPLIERS = 4  # So many other multipliers of one reply are tried without a gain.
MOST_PROXIMAL_GAINS = 50  # An LP has finitely many gains, but the proximal steps of a QP can gain a little for ever.
REPLY_WORK = 8.0  # A solve of the follower is counted as this much of the engine's work.


class Point(NamedTuple):
    """A point v of a `Complementarity`, with its slacks, which are laid out like the pairs, and its objective."""

    v: Array
    slacks: Array
    value: float

    @property
    def held(self) -> Array:
        """A mask of the smaller slack of each pair. With those at zero, the point lies on a piece."""
        second_is_smaller = self.slacks[1] < self.slacks[0]
        return np.array([~second_is_smaller, second_is_smaller])

    @property
    def complementary(self) -> bool:
        """Whether one slack of each pair vanishes."""
        return not self.slacks.min(axis=0).max(initial=0) > POLISHED_TOLERANCE

    @property
    def biactive(self) -> Array:
        """A mask of the pairs of which both slacks vanish."""
        return self.slacks.max(axis=0) < POLISHED_TOLERANCE

    def beats(self, other: "Point") -> bool:
        """Return whether its value is lower than the other's by more than the engine's accuracy."""
        return self.value < other.value - IMPROVEMENT * abs(other.value) - IMPROVEMENT**2


class Penalty:
    """One warm sequence of penalised solves, for a workspace whose `matrices` exist. `engine.work` counts its cost."""

    def __init__(self, space: Workspace) -> None:
        problem = space.matrices
        assert problem is not None
        program = problem.program
        self._problem = problem
        self._space = space
        self._last_reply: Solution | None = None

        # The slacks are an affine function of v.
        activities = sp.vstack([sp.identity(program.size), program.A], "csr")
        signs = sp.diags(np.where(problem.is_upper, -1.0, 1.0).ravel())
        self._slack_slopes = (signs @ activities[problem.pairs.ravel()]).tocsr()
        self._slack_slopes_transposed = self._slack_slopes.T.tocsr()
        self._slack_offsets = problem.slacks(np.zeros(program.size))

        normalised = program.objective_over(program.largest_cost or 1.0)
        self._cost = normalised.c
        self.engine = warm_engine(normalised)

    def at(self, v: Array) -> Point:
        """Return v with its slacks and its value."""
        slacks = (self._slack_slopes @ v).reshape(2, -1) + self._slack_offsets
        return Point(v, np.maximum(slacks, 0), self._problem.program.value(v))

    def minimise(self, weights: Array) -> Point | None:
        """Return the minimiser of the objective plus the slacks times these weights, or None if there is none."""
        v = self.engine.minimise(self._cost + self._slack_slopes_transposed @ weights.ravel())
        return None if v is None else self.at(v)

    def follow(self, slacks: Array, penalty: Array | float = FIRST_PENALTY, cutoff: float = np.inf) -> Point | None:
        """Raise the penalty, starting from these slacks, until the point is complementary.

        The penalty may differ from pair to pair. The result is None if the path fails, or its value passes the cutoff.
        """
        weights = penalty * slacks[::-1]
        last: Point | None = None
        stalled_steps = 0
        for step in range(STEPS):
            point = self.minimise(weights)
            if point is None:
                weights = UNBOUNDED_GROWTH * np.maximum(weights, NUDGE * penalty)
                penalty = UNBOUNDED_GROWTH * penalty
            elif point.complementary:
                return point
            elif step >= FREE_STEPS and point.value > cutoff:
                return None
            else:
                has_stalled = last is not None and abs(point.value - last.value) <= GAIN * abs(point.value)
                stalled_steps = stalled_steps + 1 if has_stalled else 0
                last = point
                growth = GROWTH ** (1 + stalled_steps)
                penalty = growth * penalty
                weights = growth * weights
                side = step % 2  # The constraints and the multipliers take turns to be weighted by their partners.
                weights[side] = penalty * (point.slacks[1 - side] + NUDGE * point.held[side])
            if np.min(penalty) > (HIGHEST_WHEN_STALLED if stalled_steps else HIGHEST):
                break
        return None if last is None else self._finish(last)

    def descend(self, point: Point, generator: np.random.Generator) -> Point:
        """Minimise on the point's piece, and cross to others at its biactive pairs: at all of them, then at random."""
        held = point.held
        failures = 0
        while failures < CROSSINGS:
            biactive = point.biactive
            flipped = generator.random(len(biactive)) < 0.5 if failures else True
            held = np.where(biactive, held ^ flipped, point.held)
            trial = self._on_piece(held)
            if trial is None or not trial.complementary:
                break
            failures = 0 if trial.beats(point) else failures + 1
            if not point.complementary or trial.value <= point.value:
                point = trial
        return point

    def settle(self, point: Point) -> Point:
        """Return the exact local minimum that a descent from the point ends at.

        At a vertex of a linear follower, other pieces meet for each of its multipliers, so several are tried.
        """
        generator = np.random.default_rng(0)
        point = self.descend(point, generator)
        failures = 0
        gains_left = np.inf if self._problem.program.is_linear else MOST_PROXIMAL_GAINS
        while failures < OTHER_MULTIPLIERS and gains_left and self._space.follower.has_linear_objective:
            other = self._with_other_multipliers(point, failures)
            if other is not None and other.complementary:
                other = self.descend(other, generator)
                if other.beats(point):
                    point = other
                    failures = 0
                    gains_left -= 1
                    continue
            failures += 1
        return self._exact(point)

    def minimum_from(self, x: Array, y: Array) -> Point | None:
        """Return the local minimum that a point in scaled units leads to. The point need not be feasible."""
        start = self._at_reply(x, y)
        point = self._on_piece(start.held)
        if point is None or not point.complementary:
            point = self.follow(start.slacks + NUDGE * ~start.held, penalty=1.0)
        return None if point is None else self.settle(point)

    def _on_piece(self, held: Array) -> Point | None:
        """Return the minimiser with these slacks weighted so heavily that they vanish, if they can."""
        weight = HOLDING
        point = self.minimise(weight * held)
        while point is not None and not point.complementary and weight < HIGHEST:
            weight *= HOLDING
            point = self.minimise(weight * held)
        return point

    def _finish(self, stalled: Point) -> Point | None:
        """Finish a path that has stalled short of complementarity, on the piece of the true reply at its x."""
        scaled = self._space.scaled
        x = stalled.v[: scaled.n]
        y = stalled.v[scaled.n : scaled.n + scaled.m]
        point = self._on_piece(self._at_reply(x, y).held)
        return point if point is not None and point.complementary else None

    def _at_reply(self, x: Array, y: Array) -> Point:
        """Return the point with the follower's solution at x and its multipliers, or with y if there is no solution."""
        space = self._space
        program = self._problem.program
        guess = None if self._last_reply is None else self._last_reply.multipliers
        reply = space.follower.program.descend(y, space.scaled.parameter(x, y), space.follower.limits, guess)
        self._last_reply = reply
        self.engine.work += REPLY_WORK
        if reply.optimal and not space.scaled.is_qvi:
            y = reply.v
        w = space.pieces.lift(x, y, reply)
        v = np.append(w, np.zeros(program.size - len(w)))
        if program.size > len(w):  # The multiplier of an upper bound makes up what its row lacks.
            shortfall = np.nan_to_num(program.row_limits.lower, neginf=0) - program.A @ v
            v[len(w) :] = np.maximum(program.A.T @ shortfall, 0)[len(w) :]
        return self.at(v)

    def _with_other_multipliers(self, point: Point, rank: int) -> Point | None:
        """Keep the point's active constraints, press its multiplier of this rank down, and minimise on that piece.

        The positive multipliers are ranked from the smallest, which is the nearest to vanishing.
        """
        slacks, multipliers = point.slacks
        is_active = slacks < POLISHED_TOLERANCE
        weights = HOLDING * np.array([is_active, ~is_active])
        positive = np.where(multipliers > np.maximum(slacks, POLISHED_TOLERANCE), multipliers, np.inf)
        weights[1, np.argsort(positive)[rank : rank + 1]] += NUDGE
        other = self.minimise(weights)
        return None if other is None else self._on_piece(other.held)

    def _exact(self, point: Point) -> Point:
        """Return the minimum on the point's piece, to full precision.

        Of two slacks that vanish the multiplier is held, since the other may be a trace that the quick solves missed.
        """
        slacks, multipliers = point.slacks
        is_binding = multipliers > np.maximum(slacks, CANCELLED)
        v = self.engine.minimise_exactly(self._problem.holding(np.array([is_binding, ~is_binding])))
        return point if v is None else self.at(v)
