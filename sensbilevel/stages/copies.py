"""Solve a chain as a problem with one follower, for the engines that need one: those for integers and pessimists."""

from sensbilevel.loop.findings import Findings
from sensbilevel.loop.plans import Planner
from sensbilevel.loop.points import Proposal
from sensbilevel.loop.pool import Pool
from sensbilevel.loop.stage import Stage
from sensbilevel.reformulations.chain import WithCopies
from sensbilevel.runtime.threads import numerics
from sensbilevel.stages.nested import optima_to_try, subsolve

SHARE = 0.7  # Of the time that is left. The searches along the chain itself get the rest.


class SolveWithCopies(Stage):
    """Solve the reformulation, and propose its optima."""

    name = "copies"
    locks_itself = True  # The nested starts may run on workers.

    def __init__(self, reformulate: type[WithCopies], planner: Planner) -> None:
        self._reformulate = reformulate
        self._planner = planner

    def run(self, pool: Pool) -> Findings:
        reformulation = self._reformulate(pool.problem)
        start = (pool.best.x, pool.best.y) if pool.has_verified_point else pool.start
        nested = yield subsolve(pool, reformulation, self._planner, start, SHARE)
        with numerics():
            for optimum in optima_to_try(nested):
                x, y = reformulation.recover(optimum.x, optimum.y)
                if pool.verifier.passes(x, y):
                    yield Proposal(x, y)
                    continue
                point = pool.evaluate(pool.whole(x), y).feasible_point
                if point is not None:
                    yield point
