"""The solves of one search for a conflict, and what they have shown."""

import math
import time
from collections.abc import Collection
from typing import Any

import numpy as np

from sensbilevel.driver.solve import solve
from sensbilevel.errors import ModelError
from sensbilevel.explain.conflict.reformulations import feasibility_problem
from sensbilevel.explain.conflict.specifications import Specification
from sensbilevel.model.problem import Problem
from sensbilevel.plan.integer import USUAL_NODES
from sensbilevel.results.result import Result
from sensbilevel.runtime.log import logger
from sensbilevel.stages.proof.limit import limited_proofs
from sensbilevel.status import Status

SHORT_PROOF_NODES = 3000  # Unless a proof is asked for, it gets so many. They settle most small models.
PROOF_SHARE = 0.5  # Of the time that is left, the proof of the conflict gets so much, and the loosenings the rest.
GAP = 1e-5  # A least violation counts as proved once it is known to five digits.


def is_proved(result: Result) -> bool:
    """Return whether a solve has closed its gap by a bound that covers every point."""
    return result.proved and "The bound leaves out" not in result.message


class OutOfTime(Exception):
    """The time limit of the whole search has passed."""


class Trials:
    """Solves the problems that stand in for one infeasible problem, under one time limit.

    Attributes:
        seeks_proofs: Whether each solve goes on to a proof. That is short, unless the caller has asked for proofs.
        solves: How many there have been.
    """

    def __init__(
        self, problem: Problem, *, pessimistic: bool, prove: bool, time_limit: float | None, **settings: Any
    ) -> None:
        """The `settings` go to every `solve`."""
        self.problem = problem
        self.pessimistic = pessimistic
        self.seeks_proofs = prove
        self.solves = 0
        self._prove = prove
        self._settings = settings
        self._end = math.inf if time_limit is None else time.perf_counter() + time_limit
        self._feasible: dict[frozenset[Specification], Result] = {}
        # The plan for integers has a proof of its own. A request for one would lift the limits of its searches too.
        self._has_integers = bool(problem.x_integer.any() or problem.y_integer.any())

    def search(self, kept: Collection[Specification]) -> Result | None:
        """Look for a point that meets these specifications, unless one is known that meets more.

        Returns that point, or else the nearest one. It is None if the problem that they leave is refused.
        """
        known = self.point_that_meets(kept)
        if known is not None:
            return known
        result = self.solve_if_supported(feasibility_problem(self.problem, kept), enough=math.inf)
        if result is not None and result.certificate.feasible:
            self._feasible[frozenset(kept)] = result
        return result

    def try_a_proof(self, kept: Collection[Specification]) -> Result | None:
        """Search once more, with a proof that gets a share of the time. Return None if that can add nothing."""
        if self.seeks_proofs or self._has_integers:
            return None
        end = self._end
        now = time.perf_counter()
        self._end = now + PROOF_SHARE * (end - now)
        self.seeks_proofs = True
        try:
            return self.search(kept)
        except OutOfTime:
            return None
        finally:
            self._end = end
            self.seeks_proofs = False

    def point_that_meets(self, kept: Collection[Specification]) -> Result | None:
        """Return a point that was verified under these specifications or more, if there is one."""
        return next((result for met, result in self._feasible.items() if met.issuperset(kept)), None)

    def solve_if_supported(self, problem: Problem, enough: float, start: Result | None = None) -> Result | None:
        """Like `solve`, but return None for a refusal. Without a bound, an integer follower may cease to be convex."""
        try:
            return self.solve(problem, enough, start)
        except ModelError as refusal:
            logger.info("conflict: a looser problem is refused: %s", refusal)
            return None

    def solve(self, problem: Problem, enough: float, start: Result | None = None) -> Result:
        """Solve a problem, but stop at a verified point whose objective is at most `enough`.

        Raises:
            OutOfTime: the time limit came first.
        """

        def suffices(result: Result) -> bool:
            is_confirmed = not self._prove or result.certificate.follower_optimality != "search"
            return result.certificate.feasible and is_confirmed and result.objective <= enough

        seconds = self._end - time.perf_counter()
        if seconds <= 0:
            raise OutOfTime
        self.solves += 1
        with limited_proofs(self._nodes_for(problem)):
            result = solve(
                problem,
                x0=start,
                pessimistic=self.pessimistic,
                prove=self._prove or (self.seeks_proofs and not self._has_integers),
                gap=GAP,
                time_limit=seconds if seconds < math.inf else None,
                callback=suffices,
                **self._settings,
            )
        if suffices(result):
            return result
        if result.status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        if result.status == Status.TIME_LIMIT:
            raise OutOfTime
        return result

    def _nodes_for(self, problem: Problem) -> float:
        """Return the work that a proof may take. Over an integer that has lost a bound, the tree may have no end."""
        if self._prove:
            return math.inf
        has_lost_a_bound = _open_integer_sides(problem) > _open_integer_sides(self.problem)
        return USUAL_NODES if self._has_integers and not has_lost_a_bound else SHORT_PROOF_NODES


def _open_integer_sides(problem: Problem) -> int:
    return int(np.isinf(problem.x_bounds)[:, problem.x_integer].sum())
