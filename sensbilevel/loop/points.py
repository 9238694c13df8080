"""A point on its way through a solve: proposed by a stage, judged by the loop, and credited to a start."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sensbilevel.certify.certificate import Certificate
from sensbilevel.follower.piece_search import PieceMinimum
from sensbilevel.methods.base import Outcome
from sensbilevel.numerics.arrays import Array
from sensbilevel.status import Status

FAILURES = (Status.REJECTED, Status.INFEASIBLE, Status.ITERATION_LIMIT, Status.UNBOUNDED, Status.FAILED)
"""The statuses that a point may have if it is not verified, from the most informative to the least."""

RUNS_OFF, FINISHED, UNFINISHED, NOT_VERIFIED = range(4)  # The classes of `Candidate.rank`, best first.


@dataclass(eq=False)
class Candidate:
    """A point that has been judged, in the user's units. Only the keeper changes its status or its certificate.

    Attributes:
        value: the leader's objective in scaled units.
        stage: the name of the stage that found it.
        outcome: the run of the method that led there.
        minimum: the minimum on a piece that it is, if the polish found it.
        has_open_prices: whether the leader gains without bound by its choice among the multipliers.
    """

    x: Array
    y: Array
    certificate: Certificate
    status: Status
    value: float
    stage: str
    outcome: Outcome
    minimum: PieceMinimum | None = None
    has_open_prices: bool = False

    @property
    def has_reply(self) -> bool:
        """Whether there is a y at all. There is none after a crash, or where the follower could not be solved."""
        return bool(np.isfinite(self.y).all())

    @property
    def runs_off(self) -> bool:
        """Whether the point is verified, and the leader's objective seems to have no bound beyond it."""
        return self.status == Status.UNBOUNDED and self.certificate.feasible

    @property
    def rank(self) -> tuple[int, float]:
        """The key that sorts the best first.

        Verified points come first: those that run off, then the successes, then the ends of unfinished runs; each class
        by its values. The other points follow by their status, and then by the size of their flaws.
        """
        certificate = self.certificate
        if certificate.feasible:
            if self.status == Status.UNBOUNDED:
                return RUNS_OFF, self.value
            return FINISHED if self.status.success else UNFINISHED, self.value
        flaw = certificate.leader_violation + certificate.follower_violation + np.nan_to_num(certificate.follower_gap)
        return NOT_VERIFIED + FAILURES.index(self.status), math.inf if math.isnan(flaw) else flaw


class PassedPoint(NamedTuple):
    """A point that a run passed or ended at, with the leader's objective there in scaled units."""

    value: float
    x: Array
    y: Array


@dataclass
class Start:
    """What became of one start. A stage yields it when the start is finished.

    Attributes:
        candidate: the best point that it led to.
        joined: whether it stopped in the basin of an earlier start.
        seen: the best iterates of its runs.
    """

    index: int
    x0: Array
    y0: Array
    candidate: Candidate
    iterations: int = 0
    evaluations: int = 0
    joined: bool = False
    seen: Sequence[PassedPoint] = ()


class Proposal(NamedTuple):
    """A point in the user's units. The loop keeps it if it is verified and the best so far.

    Attributes:
        claim: its finder's own view, which verification overrules.
        minimum: the minimum on a piece that it is, if it is known to be one.
        start: the start that gets the credit. By default it is the one that led to the best point so far.
    """

    x: Array
    y: Array
    claim: Status = Status.STALLED
    minimum: PieceMinimum | None = None
    start: Start | None = None
