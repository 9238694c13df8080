"""Searches over which slack of each pair vanishes, for linear and quadratic problems.

Each is bounded by its own count of work, never by the clock.
"""

from collections.abc import Iterator

import numpy as np

from sensbilevel.follower.penalty import FIRST_PENALTY, Penalty, Point
from sensbilevel.follower.quadratic import Complementarity
from sensbilevel.improve.exact import best_on_pairs
from sensbilevel.improve.keeper import Keeper, Proposal
from sensbilevel.improve.polish import polish
from sensbilevel.improve.seen import with_reply
from sensbilevel.numerics.tolerances import DISTINCT, IMPROVEMENT, POLISHED_TOLERANCE

FEW_PAIRS = 4  # up to here the polish tries every piece anyway
NODES, QUADRATIC_PAIRS = 1500, 24  # SCIP bounds a quadratic by cuts, and is slow at it
ANNEALING_WORK, KICKS_PER_PAIR, CHAIN = 6000, 10, 120  # in all; without a gain; and without one before a restart
SHARES, KICK_PENALTIES, FIRM = (0.05, 0.15, 0.4, 1.0), (0.01, 0.1, 1.0), 10.0  # of the pairs that a kick loosens
TEMPERATURE, HOPELESS = 0.002, 0.03  # relative to the value: a worse point that is taken, and a path that is dropped
PARTIAL_WORK, PARTIAL_NODES, PARTIAL_PATIENCE, FIRST_FREE = 5000, 400, 25, 40


class Combinatorial:
    """The searches share one warm model, and the best complementary point so far."""

    def __init__(self, keeper: Keeper, program: Complementarity) -> None:
        self.keeper, self.program, self.count = keeper, program, program.pairs.shape[1]
        self.generator, self.penalty = np.random.default_rng(keeper.seed), Penalty(keeper.space)
        self.relaxed = self.penalty.priced(np.zeros((2, self.count)))
        self.best: Point | None = None

    def _improves(self, point: Point | None, on: Point | None) -> bool:
        return point is not None and (on is None or point.value < on.value - IMPROVEMENT * abs(on.value))

    def _propose(self) -> Iterator[Proposal]:
        keeper, scaled = self.keeper, self.keeper.scaled
        if self.best is not None and self.best.value < keeper.ceiling(IMPROVEMENT * abs(self.best.value)):
            v = (self.penalty.exact(self.best.held) or self.best).v
            x, y = scaled.point_of(v)
            if keeper.passes(x, y):
                yield Proposal(x, y)
                return
            yield from polish(keeper, Proposal(x, y))  # a multiplier that passed for zero was not
            if self.best.value < keeper.ceiling(DISTINCT):
                yield from with_reply(keeper, None, x, y)

    def _fresh(self, spread: float) -> Point | None:
        """The end of the path from the relaxation, with random penalties if `spread`."""
        slacks = np.ones((2, self.count)) if self.relaxed is None else self.relaxed.slacks
        penalty = FIRST_PENALTY * np.exp(
            spread * (self.generator.normal() + self.generator.normal(size=self.count) / 2)
        )
        point = self.penalty.follow(slacks, penalty)
        return point and self.penalty.descend(point, self.generator)

    def path(self) -> Iterator[Proposal]:
        self.best = self._fresh(0.0)
        yield from self._propose()
        if self.relaxed and not self.program.Q.nnz and self.program.well_scaled:
            self.keeper.raise_bound(self.relaxed.value * self.keeper.scaled.units.F)

    def whole(self) -> Iterator[Proposal]:
        """Branch on all the pairs, for a while. If that ends, the best point is proved."""
        program = self.program
        if program.Q.nnz and self.count > QUADRATIC_PAIRS:
            return
        ceiling = min(self.keeper.ceiling(0), self.best.value if self.best else np.inf)
        v, run = best_on_pairs(program, None, ceiling, NODES if program.A.nnz < 5 * NODES else NODES // 10)
        if v is not None:
            self.best = self.penalty.at(v)
            yield from self._propose()
        if run.ending in ("optimal", "infeasible") and program.well_scaled and self.keeper.ceiling() < np.inf:
            self.keeper.raise_bound(min(run.bound, ceiling) * self.keeper.scaled.units.F)

    def annealing(self) -> Iterator[Proposal]:
        """Loosen some pairs of the current point, follow the path from there, and sometimes take a worse end."""
        random, engine, current = self.generator, self.penalty.engine, self.best
        idle, chain, end, shown = 0, 0, engine.work + ANNEALING_WORK, engine.work
        while engine.work < end and idle < (KICKS_PER_PAIR * self.count if self.best else CHAIN // 10):
            idle, chain = idle + 1, chain + 1
            if current is None or chain > CHAIN:
                point, chain = self._fresh(1.0), 0
                current = record = point
            else:
                loosened = random.random(self.count) < random.choice(SHARES)
                penalty = np.where(loosened, random.choice(KICK_PENALTIES), FIRM) * np.exp(
                    0.7 * random.normal(size=self.count)
                )
                point = self.penalty.follow(current.slacks, penalty, current.value + HOPELESS * abs(current.value))
                point = point and self.penalty.descend(point, random)
                record = current if chain == 1 else record
                if point and point.value < current.value + TEMPERATURE * abs(current.value) * random.exponential():
                    current = point
            if self._improves(point, record):
                record, chain = point, 1
            if self._improves(point, self.best):
                self.best, idle = point, 0
            if engine.work > shown + ANNEALING_WORK / 8:  # in case the time runs out
                shown = engine.work
                yield from self._propose()
        yield from self._propose()

    def partial(self) -> Iterator[Proposal]:
        """Free the pairs that are nearest to switching, with some chance in it, and solve for those exactly."""
        random, free, idle, work = self.generator, float(FIRST_FREE), 0, 0.0
        while self.best is not None and not self.program.Q.nnz and idle < PARTIAL_PATIENCE and work < PARTIAL_WORK:
            slacks, held = self.best.slacks, self.best.held
            typical = [
                np.median(side[side > POLISHED_TOLERANCE]) if side.max() > POLISHED_TOLERANCE else 1.0
                for side in slacks
            ]
            distances = (slacks / np.array(typical)[:, None]).max(axis=0)
            order = np.argsort(np.log(distances + HOPELESS) + random.gumbel(size=self.count) * random.choice([0.5, 2]))
            held ^= (slacks.max(axis=0) < POLISHED_TOLERANCE) & (random.random(self.count) < 0.5)
            held[:, order[: int(free)]] = False
            v, run = best_on_pairs(self.program, held, self.best.value, PARTIAL_NODES)
            free = min(free * (0.9 if run.ending == "limit" else 1.3), self.count)
            idle, work = (
                idle + (run.ending == "limit" or free == self.count),
                work + 10 + self.program.A.nnz * (0.01 + 5e-5 * run.nodes) + run.nodes / 10,
            )
            if v is not None and self._improves(point := self.penalty.descend(self.penalty.at(v), random), self.best):
                self.best, idle = point, 0
                yield from self._propose()


def _search(keeper: Keeper, name: str) -> Iterator[Proposal]:
    """One of the searches, once in a solve."""
    if name in keeper.memo or keeper.space.pair_count <= FEW_PAIRS or (program := keeper.space.matrices) is None:
        return
    keeper.memo[name] = True
    yield from getattr(keeper.once("combinatorial", lambda: Combinatorial(keeper, program)), name)()


def penalty_path(keeper: Keeper) -> Iterator[Proposal]:
    return _search(keeper, "path")


def exact_search(keeper: Keeper) -> Iterator[Proposal]:
    return _search(keeper, "whole")


def annealing(keeper: Keeper) -> Iterator[Proposal]:
    return _search(keeper, "annealing")


def partial_search(keeper: Keeper) -> Iterator[Proposal]:
    return _search(keeper, "partial")
