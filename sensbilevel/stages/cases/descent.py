"""The local reduction: from one point to a nearby robust optimum, with the integers held.

Kept cases approximate a curved worst case by cutting planes, which converge slowly in more than a few dimensions. Here
each local maximum is followed as the design moves, so the rounds converge as Newton's method does. These masters are no
relaxations. But the cases that they end on make the relaxation tight at that optimum.

A case has no exits here. It is imposed if it is in its set at the last point, and is left out otherwise.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sensbilevel.loop.findings import Findings, Finds
from sensbilevel.loop.plans import Planner
from sensbilevel.loop.points import Candidate, Proposal
from sensbilevel.loop.pool import Pool
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.tolerances import DISTINCT, TOLERANCE
from sensbilevel.reformulations.cases import AtCases, KeptCase
from sensbilevel.runtime.threads import numerics
from sensbilevel.stages.cases.casebook import BACKOFF, Casebook, Found, Settling, is_inside, worst_excess
from sensbilevel.stages.cases.master import MasterSolution, for_a_search, solve_master, submit

ROUNDS = 16  # Newton's method needs fewer, even if the binding cases change on the way.
AT_REST = 1e-7  # A round that changes the objective by this share leaves an error of about its square.
AIM = 0.9  # A master has to get to within this share of the gap below a local optimum.
FINER_AIM = 1e-3  # It has to get so much closer to any other best point, which may be improved by less than the gap.
TIGHTENED_ROUNDS = 5  # Each more than doubles the room that the cases are asked for.


class Descents:
    """The local solves of one stage. Each holds the integers at the point that it starts from."""

    def __init__(self, pool: Pool, casebook: Casebook, planner: Planner) -> None:
        self._pool = pool
        self._casebook = casebook
        self._planner = planner
        self._settings = replace(for_a_search(pool.settings), multistart=1, workers=1, executor=None)
        self._optimum: Candidate | None = None  # The best point when a descent last came to rest.

    @property
    def have_found_the_best(self) -> bool:
        """Whether the best point is one at which a descent came to rest."""
        return self._optimum is not None and self._pool.incumbent is self._optimum

    @property
    def target(self) -> float:
        """The objective that a master must stay below to promise a better point."""
        share = AIM if self.have_found_the_best else FINER_AIM
        return self._pool.objective - share * self._pool.absolute_gap

    def are_faster(self, found: Sequence[Found]) -> bool:
        """Return whether a descent would be more than the rounds again: without exits, or following a case."""
        with numerics():
            return any(case.exits is not None for case in self._casebook.cases) or bool(_followed(found))

    def to_an_optimum(self, x: Array, y: Array, found: Sequence[Found], bounds: Limits | None = None) -> Findings:
        """Descend from a point at which these cases were found, within these bounds on x, and propose the end."""
        if self._pool.structure.continuous_decisions and (yield from self._descend(x, y, found, bounds)):
            self._optimum = self._pool.incumbent

    def _descend(self, x: Array, y: Array, found: Sequence[Found], bounds: Limits | None) -> Finds[bool]:
        """Return whether the descent came to rest."""
        pool = self._pool
        casebook = self._casebook
        settling = Settling()
        objective = math.inf
        for _ in range(ROUNDS):
            with numerics():
                followed = _followed(found)
                inside = casebook.inside(x, y)
                cases = [*_apart_from(followed, inside, x, y), *followed]
            solution = yield from self._solve(cases, x, y, bounds)
            if not solution.has_point:
                return False
            x = solution.x
            y = solution.y
            with numerics():
                has_outsiders = not all(is_inside(case, x, y) for case in inside)
                is_promising = solution.status.success and solution.objective < pool.objective
                if not (is_promising or has_outsiders):
                    return False
                found = casebook.search(x, y)
                if not (is_promising and settling.is_over(found)):
                    if not (casebook.keep_failures(found) or has_outsiders or followed):
                        return False
                    objective = solution.objective
                    continue

                # A followed case, or one that has left its set, may have held the point back for nothing.
                change = abs(solution.objective - objective)
                objective = solution.objective
                if (followed or has_outsiders) and not change <= AT_REST * pool.objective_scale:
                    continue
                casebook.keep_binding(found)
            if (yield from submit(pool, casebook, Proposal(x, y))):
                return True
        return False

    def to_a_feasible_point(self, x: Array, y: Array, excess: float, bounds: Limits) -> Findings:
        """Ask each case for ever more room, beginning with more than this `excess`, until no case fails."""
        casebook = self._casebook
        share = 0.0
        for _ in range(TIGHTENED_ROUNDS):
            if not (math.isfinite(excess) and self._pool.structure.continuous_decisions):
                return
            share = BACKOFF * (share + max(excess, TOLERANCE))
            with numerics():
                cases = casebook.tightened(casebook.inside(x, y), x, y, share)
            solution = yield from self._solve(cases, x, y, bounds)
            if not solution.objective < self._pool.objective:
                return
            x = solution.x
            y = solution.y
            with numerics():
                found = casebook.search(x, y)
                casebook.keep_failures(found)
            excess = worst_excess(found)
            if excess <= TOLERANCE / 2 and (yield from submit(self._pool, casebook, Proposal(x, y))):
                return

    def _solve(self, cases: Sequence[KeptCase], x: Array, y: Array, bounds: Limits | None) -> Finds[MasterSolution]:
        problem = self._pool.problem
        integers = np.flatnonzero(problem.x_integer)
        held = (bounds or Limits(*problem.x_bounds)).holding(integers, x[integers])
        master = AtCases(problem, [replace(case, exits=None) for case in cases], held)
        return solve_master(self._pool, master, self._planner, self._settings, (x, y))


def _followed(found: Sequence[Found]) -> list[KeptCase]:
    cases = (opponent.as_followed(design, case) for opponent, design, case in found)
    return [case for case in cases if case is not None]


def _apart_from(followed: Sequence[KeptCase], cases: Sequence[KeptCase], x: Array, y: Array) -> list[KeptCase]:
    """Leave out the cases that nearly coincide with a followed one, since their rows would be nearly dependent."""

    def coincide(case: KeptCase, other: KeptCase) -> bool:
        if case.function is not other.function:
            return False
        distances = np.abs(case.at(case.constraint.design(x, y)) - other.values)
        return bool(distances.max() <= DISTINCT * np.abs(other.values).max())

    return [case for case in cases if not any(coincide(case, other) for other in followed)]
