"""Searches over which slack of each complementarity pair vanishes, where the KKT conditions are linear.

Values here are in scaled units. The three searches share one warm LP or QP, and the best complementary point so far.
"""

import numpy as np

from sensbilevel.analysis.structure import Structure
from sensbilevel.follower.penalty import FIRST_PENALTY, Penalty, Point
from sensbilevel.loop.bounds import Bound
from sensbilevel.loop.findings import Findings
from sensbilevel.loop.points import Proposal
from sensbilevel.loop.pool import Pool
from sensbilevel.loop.settings import Settings
from sensbilevel.numerics import sizes
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import DISTINCT, IMPROVEMENT, POLISHED_TOLERANCE
from sensbilevel.prove.sos1 import best_on_pairs
from sensbilevel.stages.polish import polish
from sensbilevel.stages.searches.seen import with_optimal_reply

ENGINE_UNIT = 1000.0  # The work that a warm engine counts is in so many of the units that budgets are in.

# The exact search. A unit of work is about one small warm LP.
NODES = 1500  # So many cost about as much as the heuristics do.
EXPENSIVE_NODES = 150  # So many nodes of a large LP cost the same.

# The turns of the two neighbourhood searches
TURN = 750  # The work of one turn.
FIRST_TURNS = 3  # Each search gets so many without a gain.
EARNED_TURNS = 7  # A gain buys so many more turns.
BRIEF_FIRST_TURNS = 1  # These two take their place where the pairs are very many, and only one start was asked for.
BRIEF_EARNED_TURNS = 4
MOST_TURNS = 18  # No gain buys more than this total.
WORTHWHILE = 1e-5  # A smaller relative gain buys none.

# Annealing
KICKS_PER_PAIR = 15  # After so many kicks for each pair without a gain, it ends.
KICKS_WITHOUT_A_POINT = 12  # It ends after so many if no complementary point is known.
CHAIN = 120  # After so many kicks without a gain of its own, a chain starts afresh.
LOOSENED_SHARES = (0.05, 0.15, 0.4, 1.0)  # A kick loosens one of these shares of the pairs.
LOOSE_PENALTIES = (0.01, 0.1, 1.0)  # The loosened pairs get one of these penalties.
FIRM_PENALTY = 10.0  # The other pairs are held by this penalty.
SCATTER = 0.7  # The standard deviation of the logarithms of the penalties.
TEMPERATURE = 0.002  # A point that is worse by about this share of the value is still taken.
HOPELESS = 0.03  # A path that gets worse by this share is dropped.

# Exact solves for a part of the pairs
PART_NODES = 400  # A part whose tree needs more is too large.
PART_PATIENCE = 12  # After so many parts that were too large or whole, it ends.
FIRST_PART = 40.0  # The first part has so many pairs. Later ones stay near the size for which the nodes suffice.
PART_SHRINKING = 0.9  # After a part that was too large, the next is smaller by this factor.
PART_GROWTH = 1.3  # After any other, it is larger by this factor.
NOISE_LEVELS = (0.5, 2.0)  # Of the random order in which pairs enter a part.
NEAR_SWITCHING = 0.03  # Pairs with less than this share of a typical slack are equally near to switching.


class PairSearches:
    """The three searches, as generator functions of the pool. Their common state is set up by the first that runs."""

    def __init__(self) -> None:
        self._state: _State | None = None

    @property
    def work(self) -> float:
        """The work that they have taken so far, in the units of `follower/costs.py`."""
        return 0.0 if self._state is None else ENGINE_UNIT * self._state.penalty.engine.work

    def _state_for(self, pool: Pool) -> "_State":
        if self._state is None:
            self._state = _State(pool)
        return self._state

    def penalty_path(self, pool: Pool) -> Findings:
        """Minimise F + rho * sum(slack * multiplier), and raise rho until the point is complementary."""
        state = self._state_for(pool)
        state.best = state.end_of_a_fresh_path(scatter=0.0)
        yield from state.propose()
        conditions = state.conditions
        if state.relaxed and conditions.program.is_linear and conditions.is_well_scaled():
            yield Bound(state.relaxed.value * pool.scaled.units.F, "penalty path")

    def exact_search(self, pool: Pool) -> Findings:
        """Let SCIP branch on all the pairs, for a while. If it closes the tree, the best point is proved."""
        state = self._state_for(pool)
        conditions = state.conditions
        program = conditions.program
        cutoff = min(pool.cutoff(0), state.best_value)
        nodes = NODES if program.A.nnz < sizes.EXPENSIVE_NODE else EXPENSIVE_NODES
        v, run = best_on_pairs(conditions, None, cutoff, nodes)
        if v is not None:
            state.best = state.penalty.at(v)
            yield from state.propose()
        if run.ending not in ("optimal", "infeasible") or not pool.has_verified_point:
            return
        # SCIP can take a nonconvex objective for bounded along an open variable that it falls along without end.
        curved = np.flatnonzero(np.diff(program.Q.indptr))
        if conditions.is_well_scaled() and (conditions.convex or np.isfinite(program.limits.at(curved)).all()):
            yield Bound(min(run.bound, cutoff) * pool.scaled.units.F, "exact search")

    def neighbourhood_search(self, pool: Pool) -> Findings:
        """Anneal, and solve for parts of the pairs exactly, in turns. A search that gains goes again."""
        state = self._state_for(pool)
        if pool.cutoff() < state.best_value:
            state.keep(state.penalty.minimum_from(*pool.scaled.from_user(pool.best.x, pool.best.y)))
        annealing = _Annealing(state)
        searches: list[_Annealing | _ExactParts] = [annealing]
        if state.conditions.program.is_linear:
            searches.append(_ExactParts(state, annealing))
        state.idleness = [0.0] * len(searches)

        first_turns = BRIEF_FIRST_TURNS if is_brief(pool.structure, pool.settings) else FIRST_TURNS
        earned_turns = BRIEF_EARNED_TURNS if is_brief(pool.structure, pool.settings) else EARNED_TURNS
        last_turn = 1 if pool.structure.has_few_leader_variables else first_turns * len(searches)
        turn = 0
        current = 0
        while turn < min(last_turn, MOST_TURNS) and min(state.idleness) < 1:
            before = pool.cutoff(0)
            if state.idleness[current] < 1:
                searches[current].take_a_turn()
                turn += 1
                yield from state.propose()
            least_gain = WORTHWHILE * abs(before) if before < np.inf else 0.0
            if pool.cutoff(-least_gain) < before:
                last_turn = max(last_turn, turn + earned_turns)
            else:
                current = (current + 1) % len(searches)


def is_brief(structure: Structure, settings: Settings) -> bool:
    """Return whether a search over the pairs is to end soon after it stops gaining. More starts ask for more."""
    return settings.multistart == 1 and structure.has_very_many_pairs


def _improves(point: Point, other: Point | None) -> bool:
    return other is None or point.value < other.value - IMPROVEMENT * abs(other.value)


class _State:
    """What the searches share.

    Attributes:
        relaxed: the minimum without any penalty, if there is one.
        best: the best complementary point. It has not been verified.
        idleness: the share of its patience that each neighbourhood search has used since `best` last improved.
    """

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self.penalty = Penalty(pool.space)
        conditions = pool.space.matrices
        assert conditions is not None
        self.conditions = conditions
        self.pair_count = self.conditions.pair_count
        self.random = np.random.default_rng(pool.settings.seed)
        self.relaxed = self.penalty.minimise(np.zeros((2, self.pair_count)))
        self.best: Point | None = None
        self.idleness: list[float] = []

    @property
    def best_value(self) -> float:
        return np.inf if self.best is None else self.best.value

    def keep(self, point: Point | None) -> None:
        """Make this the best point, if it is complementary and better."""
        if point is not None and point.complementary and _improves(point, self.best):
            self.best = point
            self.idleness = [0.0] * len(self.idleness)

    def propose(self) -> Findings:
        """Bring the best point to full precision and propose it, if it beats the pool's."""
        pool = self._pool
        if self.best is None or not self.best.value < pool.cutoff(IMPROVEMENT * abs(self.best.value)):
            return
        settled = self.penalty.settle(self.best)
        self.keep(settled)
        x, y = pool.scaled.point_of(settled.v)
        if pool.structure.is_combinatorial and pool.verifier.passes(x, y):
            yield Proposal(x, y)
            return
        yield from polish(pool, Proposal(x, y))
        if self.best.value < pool.cutoff(DISTINCT):
            yield from with_optimal_reply(pool, x, y)

    def end_of_a_fresh_path(self, scatter: float) -> Point | None:
        """Follow the penalty path from the relaxation. `scatter` is the spread of its random penalties."""
        slacks = np.ones((2, self.pair_count)) if self.relaxed is None else self.relaxed.slacks
        noise = self.random.normal() + self.random.normal(size=self.pair_count) / 2
        point = self.penalty.follow(slacks, FIRST_PENALTY * np.exp(scatter * noise))
        return point and self.penalty.descend(point, self.random)


class _Annealing:
    """Loosen some pairs of the current point, follow the path from there, and sometimes take a worse end."""

    PLACE = 0  # In `_State.idleness`.

    def __init__(self, state: _State) -> None:
        self._state = state
        self._kicks = 0  # Since the present chain last gained.
        self.go_on_from_the_best()

    def go_on_from_the_best(self) -> None:
        self._current = self._state.best
        self._best_of_chain = self._state.best

    def take_a_turn(self) -> None:
        state = self._state
        engine = state.penalty.engine
        end = engine.work + TURN
        while engine.work < end and state.idleness[self.PLACE] < 1:
            patience = KICKS_PER_PAIR * max(state.pair_count, 1) if state.best else KICKS_WITHOUT_A_POINT
            state.idleness[self.PLACE] += 1 / patience
            self._kicks += 1
            if self._current is None or self._kicks > CHAIN:
                point = state.end_of_a_fresh_path(scatter=1.0)
                self._current = point
                self._best_of_chain = None
            else:
                point = self._kick(self._current)
            if point is not None and _improves(point, self._best_of_chain):
                self._best_of_chain = point
                self._kicks = 0
            state.keep(point)

    def _kick(self, current: Point) -> Point | None:
        state = self._state
        random = state.random
        is_loosened = random.random(state.pair_count) < random.choice(LOOSENED_SHARES)
        penalties = np.where(is_loosened, random.choice(LOOSE_PENALTIES), FIRM_PENALTY)
        penalties *= np.exp(SCATTER * random.normal(size=state.pair_count))
        point = state.penalty.follow(current.slacks, penalties, current.value + HOPELESS * abs(current.value))
        if point is None:
            return None
        point = state.penalty.descend(point, random)
        if point.value < current.value + TEMPERATURE * abs(current.value) * random.exponential():
            self._current = point
        return point


class _ExactParts:
    """Free the pairs that are nearest to switching, hold the others, and let SCIP solve for the free ones."""

    PLACE = 1  # In `_State.idleness`.

    def __init__(self, state: _State, annealing: _Annealing) -> None:
        self._state = state
        self._annealing = annealing
        self._free_pairs = FIRST_PART

    def take_a_turn(self) -> None:
        state = self._state
        if state.best is None:
            state.idleness[self.PLACE] += 1
        work = 0.0
        while state.best is not None and work < TURN and state.idleness[self.PLACE] < 1:
            v, run = best_on_pairs(state.conditions, self._held_slacks(state.best), state.best.value, PART_NODES)
            was_too_large = run.ending == "limit"
            factor = PART_SHRINKING if was_too_large else PART_GROWTH
            self._free_pairs = min(self._free_pairs * factor, state.pair_count)
            if was_too_large or self._free_pairs == state.pair_count:
                state.idleness[self.PLACE] += 1 / PART_PATIENCE
            work += _work_of_a_tree(state.conditions.program.A.nnz, run.nodes)
            if v is not None:
                state.keep(state.penalty.descend(state.penalty.at(v), state.random))
                self._annealing.go_on_from_the_best()

    def _held_slacks(self, best: Point) -> Array:
        """Return which slack of each pair is held at zero. In a free pair neither is."""
        random = self._state.random
        count = self._state.pair_count
        typical = []
        for side in best.slacks:
            positive = side[side > POLISHED_TOLERANCE]
            typical.append([np.median(positive) if positive.size else 1.0])
        distances = (best.slacks / typical).max(axis=0)
        order = np.argsort(np.log(distances + NEAR_SWITCHING) + random.gumbel(size=count) * random.choice(NOISE_LEVELS))
        held = best.held
        held ^= best.biactive & (random.random(count) < 0.5)  # Where both slacks vanish, either may be the held one.
        held[:, order[: int(self._free_pairs)]] = False
        return held


def _work_of_a_tree(nonzeros: int, nodes: int) -> float:
    """Return the cost of a run of SCIP in the units of a warm LP's work. The weights are fitted to measured times."""
    return 10 + nonzeros * (0.01 + 5e-5 * nodes) + nodes / 5
