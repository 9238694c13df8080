"""The stages of a proof."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress

from sensbilevel.loop.findings import Findings, Obstacle
from sensbilevel.loop.pool import Pool
from sensbilevel.loop.stage import PROOF, Stage
from sensbilevel.runtime import clock
from sensbilevel.stages.proof.engines import ProofEngine
from sensbilevel.stages.proof.limit import node_limit
from sensbilevel.stages.proof.prover import NodeLimitReached, Prover

CONFIRMATION_SHARE = 0.3  # Of the time left, for a global solve of the follower before the leader has a bound.
_OUT_OF_NODES = "the usual amount of work did not close it. Ask for a proof, or give a time limit, to go on"


class Proof(Stage):
    """Run the engines in turn, and confirm the best point. If the confirmation refutes that, run them again.

    Args:
        engines: returns them. They are chosen only once the proof begins, since that takes an analysis.
        nodes: the budget of work.
        is_silent: whether an open gap is to go unexplained, because nobody has asked for a proof.

    Attributes:
        final_objective: the best objective when it ended, or None before that.
    """

    name = PROOF
    method = name
    proves = True

    def __init__(
        self,
        prover: Prover,
        engines: Callable[[], Sequence[ProofEngine]],
        nodes: float = math.inf,
        is_silent: bool = False,
    ) -> None:
        self._prover = prover
        self._engines = engines
        self._nodes = nodes
        self._is_silent = is_silent
        self.final_objective: float | None = None

    def run(self, pool: Pool) -> Findings:
        prover = self._prover
        prover.nodes_left = min(self._nodes, node_limit())
        yield Obstacle("")
        with suppress(clock.TimeUp), clock.deadline(CONFIRMATION_SHARE * clock.remaining()):
            yield from prover.confirm(pool)
        try:
            yield from self._run_engines(pool)
            while not (yield from prover.confirm(pool)):
                yield from self._run_engines(pool)
        except NodeLimitReached:
            yield Obstacle(_OUT_OF_NODES)
        if self._is_silent:
            yield Obstacle(None)
        self.final_objective = pool.objective

    def _run_engines(self, pool: Pool) -> Findings:
        for engine in self._engines():
            yield from engine.run(pool, self._prover)


class Confirmation(Stage):
    """Solve the follower globally at the best point. Whenever that refutes the point, run `search` for another."""

    name = "confirmation"

    def __init__(self, prover: Prover, search: Callable[[Pool], Findings] | None = None) -> None:
        self._prover = prover
        self._search = search

    def run(self, pool: Pool) -> Findings:
        while not (yield from self._prover.confirm(pool)) and self._search is not None:
            yield from self._search(pool)
