"""The stage: in turns, find the adversaries' local optima at x, and solve the master against all that were found."""

import math

import numpy as np

from sensbilevel.certify.site import Site
from sensbilevel.loop.findings import Findings
from sensbilevel.loop.points import PassedPoint, Proposal
from sensbilevel.loop.pool import Pool
from sensbilevel.loop.stage import GRACE, LONG_GRACE, Stage
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.tolerances import DISTINCT, FAR, FEASIBLE, IMPROVEMENT, TOLERANCE
from sensbilevel.runtime import clock
from sensbilevel.solvers.blocks.programs import BlockPrograms
from sensbilevel.solvers.search.blockwise import GlobalSearch
from sensbilevel.solvers.search.samples import QUICK, Coverage
from sensbilevel.stages.exchange.adversaries import AdversaryIndices, adversaries
from sensbilevel.stages.exchange.cases import AdversaryFunctions, Case
from sensbilevel.stages.exchange.master import Master
from sensbilevel.stages.starts.sampling import starting_points

EXCHANGE = "exchange"

STARTS = 6  # A master that is not linear has local minima, so it is run from up to so many places.
AGREEING = 3  # They end once so many have reached the best value.
ROUNDS = 40  # A run takes about ten rounds, and one more for each of the leader's variables.
FIRST_RADIUS = 2.0  # In scaled units. With few cases the master has no bound of its own.
RADIUS_GROWTH = 4  # It grows by this factor while the steps run into it.
SETTLED = 1e-11  # A run ends with a step that changes no row by more than a step of this scaled length can.
NEAR = 0.02  # Once no local optimum moves by more than this in a round, the cases follow them.
VERTEX_ROUNDS = 3  # An LP waits so many rounds longer, in which it converges quadratically if it ends at a vertex.
SAMPLES_PER_OPTIMUM = 12  # One more reply than x has entries may be tied, and each lies in a well of its own.
SPARE_CASES = 8  # An adversary keeps so many cases besides two for each of the leader's variables.


def opposed_blocks(pool: Pool) -> list[AdversaryIndices]:
    """Return the adversaries of this problem, which are looked for once."""
    return pool.memo.once(EXCHANGE, lambda: adversaries(pool.scaled))


class Exchange(Stage):
    """Runs the exchange method from the best point or the given start, and then from a few other places.

    Attributes:
        has_settled: Whether the best point is one at which a run came to rest. It is then stationary against all the
            kept replies, although they may be too many for verification to find, and so to show that.
    """

    name = method = EXCHANGE

    def __init__(self) -> None:
        self._run: _Run | None = None
        self.has_settled = False

    def run(self, pool: Pool) -> Findings:
        scaled = pool.scaled
        functions = [AdversaryFunctions(scaled, indices) for indices in opposed_blocks(pool)]
        master = Master(scaled, functions)
        first = (pool.best.x, pool.best.y) if pool.has_verified_point else pool.start
        values = []
        for start in starting_points(scaled, *first, STARTS, pool.settings.seed):
            self._run = _Run(pool, functions, master, *scaled.from_user(*start))
            before = pool.incumbent
            has_settled = self._run.descend()
            yield from self._run.propose()
            if pool.incumbent is not before:
                self.has_settled = has_settled
            values.append(self._run.best.value)
            agreeing = sum(value <= min(values) + IMPROVEMENT < math.inf for value in values)
            if (master.is_linear and has_settled and pool.has_verified_point) or agreeing >= AGREEING:
                return

    def salvage(self, pool: Pool) -> Findings:
        if self._run is not None:
            with clock.deadline(GRACE if pool.has_verified_point else LONG_GRACE):
                yield from self._run.propose()


class _Run:
    """The method from one start, in scaled units.

    Attributes:
        best: The best feasible point that it has met. Until it has, the value is infinite.
    """

    def __init__(self, pool: Pool, functions: list[AdversaryFunctions], master: Master, x: Array, y: Array) -> None:
        self._pool = pool
        self._adversaries = functions
        self._master = master
        self._x = np.clip(x, pool.scaled.x_lower, pool.scaled.x_upper)
        self._y = np.clip(y, pool.scaled.y_lower, pool.scaled.y_upper)
        self._cases: list[list[Case]] = [[] for _ in functions]
        self._optima: list[list[Array]] = [[] for _ in functions]  # each one's local optima, the best first
        self._minima: list[list[Array]] = [[] for _ in pool.scaled.statement.blocks]  # the same for each block
        self.best = PassedPoint(math.inf, self._x, self._y)

    def descend(self) -> bool:
        """Take rounds, and return whether they came to rest at the run's best point.

        A trust region bounds the master while it has too few cases.
        """
        radius = FIRST_RADIUS
        step_length = FIRST_RADIUS
        last_move = np.zeros(len(self._x))
        near_rounds = 0
        for _ in range(ROUNDS + 2 * len(self._x)):
            drift = self._find_optima()
            if drift is None:
                return False
            value = self._value()
            # An earlier point may owe a slightly lower value to a violation within the tolerance.
            if value < self.best.value + (IMPROVEMENT if step_length <= SETTLED else 0.0):
                self.best = PassedPoint(value, self._x, self._y)
            if step_length <= SETTLED:
                if not self._has_missed_a_reply():
                    return value <= self.best.value + IMPROVEMENT < math.inf
                step_length = DISTINCT
                continue

            is_inexact = self._update_cases()
            near_rounds = near_rounds + 1 if drift < NEAR else 0
            cases = self._current_cases(follow=near_rounds > (VERTEX_ROUNDS if self._master.is_linear else 0))
            x, step_length = self._master.solve(self._x, cases, radius, step_length)
            if not max_norm(x) < FAR:
                return False
            move = x - self._x
            turns_back = move @ last_move < 0
            if turns_back and is_inexact:
                radius = min(radius, max_norm(move)) / 2
            elif not turns_back and max_norm(move) > (1 - DISTINCT) * radius:
                radius *= RADIUS_GROWTH
            last_move = move
            self._x = x
        return False

    def propose(self) -> Findings:
        """Yield the run's best point, if it is the best of all."""
        pool = self._pool
        if not self.best.value < pool.cutoff():
            return
        x, y = pool.scaled.to_user(self.best.x, self.best.y)
        point = Proposal(x, y) if pool.verifier.passes(x, y) else pool.evaluate(x, y).feasible_point
        if point is not None:
            yield point

    def _value(self) -> float:
        """Return the leader's objective at the present point, or infinity if one of its rows fails."""
        if not self._pool.space.violation(self._x, self._y) <= FEASIBLE:
            return math.inf
        return self._pool.scaled.leader_values(self._x, self._y)[0]

    def _has_missed_a_reply(self) -> bool:
        """Have a new best point verified. If that finds a better reply, the run goes on from there."""
        pool = self._pool
        if not self.best.value < pool.cutoff():
            return False
        x, y = pool.scaled.to_user(self.best.x, self.best.y)
        better = pool.verifier.certificate(x, y).better_reply
        if better is None or max_norm((better - y) / pool.scaled.units.y) < DISTINCT:
            return False
        self._x = self.best.x
        self._y = better / pool.scaled.units.y
        self.best = self.best._replace(value=math.inf)
        return True

    def _find_optima(self) -> float | None:
        """Search the follower at x. Return how far the optima are from the last ones, or None if there is none."""
        blocks = self._pool.scaled.statement.blocks
        self._minima = self._search()
        if not all(self._minima):
            return None
        self._y = self._y.copy()
        for block, minima in zip(blocks, self._minima):
            self._y[block.variables] = minima[0]
        drift = 0.0
        for place, adversary in enumerate(self._adversaries):
            variables = adversary.indices.variables
            others = []
            for index in adversary.indices.blocks:  # Each differs from the best reply in one block.
                for minimum in self._minima[index][1:]:
                    y = self._y.copy()
                    y[blocks[index].variables] = minimum
                    others.append(y[variables])
            optima = [self._y[variables], *self._most_harmful(adversary, others)]
            for optimum in optima:
                drift = max(drift, min((max_norm(optimum - last) for last in self._optima[place]), default=math.inf))
            self._optima[place] = optima
        return drift

    def _search(self) -> list[list[Array]]:
        """Return each block's local minima, the lowest first, from samples and from its last minima.

        The search takes its units at the point, since the errors of a good fit are far below those at the start.
        """
        scaled = self._pool.scaled
        statement = scaled.statement
        site = Site(statement, np.append(*scaled.to_user(self._x, self._y)), TOLERANCE, whole_box=True)
        limits = statement.follower_limits.over(site.program.scale.entries)
        programs = BlockPrograms(site.program, statement.blocks, limits, site.slopes)
        most_tied = len(self._x) + 1
        found = []
        for index, ((block, search), p) in enumerate(
            zip(GlobalSearch(programs, site.v).parts, programs.parameters(site.p))
        ):
            to_site = (scaled.units.y / site.units.y)[block.variables]
            starts = [search.centre, *(last * to_site for last in self._minima[index][1:])]
            descents = max(QUICK.descents, math.ceil(most_tied / len(block.variables)))
            coverage = Coverage(max(QUICK.samples, SAMPLES_PER_OPTIMUM * most_tied), descents, QUICK.reach)
            minima = search.minima(p, starts + search.starts(p, coverage))
            is_bounded = all(minimum.feasible for minimum in minima)
            found.append([minimum.v / to_site for minimum in minima[: self._most_cases] if is_bounded])
        return found

    def _most_harmful(self, adversary: AdversaryFunctions, replies: list[Array]) -> list[Array]:
        return sorted(replies, key=lambda y: -adversary.harm(self._x, y).max())[: self._most_cases]

    @property
    def _most_cases(self) -> int:
        return 2 * len(self._x) + SPARE_CASES

    def _update_cases(self) -> bool:
        """Take the kept cases to x, and add the new optima. Return whether any case had left the feasible set."""
        x = self._x
        has_left = False
        for adversary, cases, optima in zip(self._adversaries, self._cases, self._optima):
            replies = [case.at(x) for case in cases]
            inside = [y for y in replies if not adversary.moves or adversary.is_feasible(x, y)]
            has_left |= len(inside) < len(replies)
            others = [y for y in inside if all(max_norm(y - optimum) > DISTINCT for optimum in optima)]
            cases[:] = [adversary.kept(x, y) for y in optima + self._most_harmful(adversary, others)]
        return has_left

    def _current_cases(self, follow: bool) -> list[list[Case]]:
        if not follow:
            return self._cases
        return [
            [adversary.followed(self._x, y) for y in optima] + cases[len(optima) :]
            for adversary, cases, optima in zip(self._adversaries, self._cases, self._optima)
        ]
