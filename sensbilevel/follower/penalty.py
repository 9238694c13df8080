"""Find complementary points of a linear or quadratic problem by putting prices on its slacks.

The penalty rho u'v is linear in either slack of a pair while the other is held, so each step is one warm LP or QP: the
idea of Kleinert and Schmidt's penalty alternating direction method (INFORMS J. Comput. 33, 2021).
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sensbilevel.follower.workspace import Workspace
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.tolerances import CANCELLED, GAIN, IMPROVEMENT, POLISHED_TOLERANCE
from sensbilevel.solvers.repriced import RepricedLP, RepricedQP
from sensbilevel.solvers.solution import Solution

FIRST_PENALTY, GROWTH, STEPS = 0.05, 1.6, 60  # prices are relative to F's largest slope
HOLDING, HIGHEST = 30.0, 1e6  # a price that keeps a slack at zero as a rule, and one that must
OTHER_PRICES = 4  # tried without a gain
REPLY_WORK = 8.0  # what a solve of the follower is counted as
NUDGE = 1e-3  # on the smaller slack of each pair, so that none is ever free


class Point(NamedTuple):
    v: Array
    slacks: Array
    value: float

    @property
    def held(self) -> Array:
        """The smaller slack of each pair."""
        second = self.slacks[1] < self.slacks[0]
        return np.array([~second, second])

    @property
    def complementary(self) -> bool:
        return not self.slacks.min(axis=0).max(initial=0) > POLISHED_TOLERANCE

    @property
    def biactive(self) -> Array:
        """The pairs of which both slacks vanish."""
        return self.slacks.max(axis=0) < POLISHED_TOLERANCE

    def beats(self, other: "Point") -> bool:
        return self.value < other.value - IMPROVEMENT * abs(other.value) - IMPROVEMENT**2


class Penalty:
    """One warm sequence of solves."""

    def __init__(self, space: Workspace) -> None:
        program = space.matrices
        assert program is not None
        self.program, self._space, size = program, space, len(program.c)
        self._reply: Solution | None = None
        entries = sp.vstack([sp.identity(size), program.A], "csr")[program.pairs.ravel()]
        self._slopes = (sp.diags(np.where(program.upper, -1.0, 1.0).ravel()) @ entries).tocsr()
        self._transposed, self._offsets = self._slopes.T.tocsr(), program.slacks(np.zeros(size))
        unit = max(max_norm(program.c), max_norm(program.Q.data)) or 1.0
        self._cost = program.c / unit
        quadratic = program.Q.nnz
        self.engine = (
            RepricedQP(program.Q / unit, program.A, program.limits)
            if quadratic
            else RepricedLP(program.A, program.limits)
        )

    def at(self, v: Array) -> Point:
        return Point(v, np.maximum((self._slopes @ v).reshape(2, -1) + self._offsets, 0), self.program.value(v))

    def priced(self, prices: Array) -> Point | None:
        v = self.engine(self._cost + self._transposed @ prices.ravel())
        return None if v is None else self.at(v)

    def follow(self, slacks: Array, penalty: Array | float = FIRST_PENALTY, ceiling: float = np.inf) -> Point | None:
        """Raise the penalty from these slacks until the point is complementary, or its value passes the ceiling."""
        prices, last, idle = penalty * slacks[::-1], None, 0
        for step in range(STEPS):
            point = self.priced(prices)
            if point is None:  # the relaxation is unbounded at these prices
                prices, penalty = 10 * np.maximum(prices, NUDGE * penalty), 10 * penalty
            elif point.complementary:
                return point
            elif step > 2 and point.value > ceiling:
                return None
            else:
                idle = idle + 1 if last and abs(point.value - last.value) <= GAIN * abs(point.value) else 0
                growth, side, last = GROWTH ** (1 + idle), step % 2, point
                prices, penalty = growth * prices, growth * penalty
                prices[side] = penalty * (point.slacks[1 - side] + NUDGE * point.held[side])
            if np.min(penalty) > HIGHEST**0.5 * (1 if idle else HIGHEST**0.5):
                break
        # The path can stall short of complementarity. The piece of the true reply at its x finishes it.
        point = last and self._on_piece(
            self._at_reply(*np.split(last.v, np.cumsum([self._space.scaled.n, self._space.scaled.m]))[:2]).held
        )
        return point if point and point.complementary else None

    def _on_piece(self, held: Array) -> Point | None:
        price = HOLDING
        while (point := self.priced(price * held)) and not point.complementary and price < HIGHEST:
            price *= 30
        return point

    def _at_reply(self, x: Array, y: Array) -> Point:
        """With the follower's solution and its multipliers, or with y if there is none."""
        space, program, guess = self._space, self.program, self._reply.multipliers if self._reply else None
        self._reply = reply = space.follower.program.descend(
            y, space.scaled.parameter(x, y), space.follower.limits, guess
        )
        self.engine.work += REPLY_WORK
        w = space.pieces.lift(x, reply.v if reply.optimal and not space.scaled.is_qvi else y, reply)
        v = np.append(w, np.zeros(len(program.c) - len(w)))
        shortfall = np.nan_to_num(program.limits.lower[len(v) :], neginf=0) - program.A @ v
        v[len(w) :] = np.maximum(program.A.T @ shortfall, 0)[len(w) :] if len(v) > len(w) else 0
        return self.at(v)

    def descend(self, point: Point, generator: np.random.Generator) -> Point:
        """Minimise on the piece, and cross to others where both slacks of pairs vanish: all at once, then at random."""
        idle, held = 0, point.held
        while idle < 2:
            biactive = point.biactive
            held = np.where(biactive, held ^ (generator.random(len(biactive)) < 0.5 if idle else True), point.held)
            trial = self._on_piece(held)
            if trial is None or not trial.complementary:
                break
            idle = 0 if trial.beats(point) else idle + 1
            point = min(trial, point, key=lambda one: (not one.complementary, one.value))
        return point

    def exact(self, point: Point) -> Point:
        """The minimum on its piece, to full precision. Of two slacks that vanish the multiplier is held, since the
        other may be a trace that the quick solves could not see."""
        priced = point.slacks[1] > np.maximum(point.slacks[0], CANCELLED)
        v = self.engine.within(self._cost, self.program.holding(np.array([priced, ~priced])))
        return point if v is None else self.at(v)

    def minimum_from(self, x: Array, y: Array) -> Point | None:
        """The local minimum that (x, y) leads to, which need not be feasible."""
        start = self._at_reply(x, y)
        point = self._on_piece(start.held)
        point = point if point and point.complementary else self.follow(start.slacks + NUDGE * ~start.held, 1.0)
        return point and self.settle(point)

    def settle(self, point: Point) -> Point:
        """Descend, also from other multipliers of the same reply: at a vertex, other pieces meet for each of them."""
        generator, idle = np.random.default_rng(0), 0
        point = self.descend(point, generator)
        while idle < OTHER_PRICES and self._space.follower.linear:
            slacks, multipliers = point.slacks
            prices = HOLDING * np.array([slacks < POLISHED_TOLERANCE, slacks >= POLISHED_TOLERANCE])
            positive = np.where(multipliers > np.maximum(slacks, POLISHED_TOLERANCE), multipliers, np.inf)
            prices[1, np.argsort(positive)[idle : idle + 1]] += NUDGE  # the small ones are the nearest to vanishing
            other = self.priced(prices)
            other = other and self._on_piece(other.held)
            other = self.descend(other, generator) if other and other.complementary else point
            point, idle = (other, 0) if other.beats(point) else (point, idle + 1)
        return self.exact(point)
