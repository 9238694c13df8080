"""One solve of a master, and the verification of a point that it has led to."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sensbilevel.loop.findings import Findings, Finds, NearMiss, Undecided
from sensbilevel.loop.plans import Planner, Subsolve
from sensbilevel.loop.points import Proposal
from sensbilevel.loop.pool import Pool
from sensbilevel.loop.settings import Settings
from sensbilevel.numerics.arrays import Array, rounded
from sensbilevel.numerics.tolerances import TOLERANCE
from sensbilevel.reformulations.base import InSuccession
from sensbilevel.reformulations.cases import AtCases
from sensbilevel.reformulations.leader_epigraph import smooth_master
from sensbilevel.runtime.threads import numerics
from sensbilevel.stages.cases.casebook import Casebook, worst_excess
from sensbilevel.status import Status


class MasterSolution(NamedTuple):
    """The best point of a master, in the variables of the problem.

    Attributes:
        objective: In the pool's sense. It is inf unless the point meets the master's rows.
        status: That of the point in the master's own solve.
        is_global: Whether that solve has closed its gap.
        recourses: One for each of the master's cases.
    """

    x: Array
    y: Array
    objective: float
    status: Status
    is_global: bool
    recourses: list[Array]

    @property
    def has_point(self) -> bool:
        """Whether there is a point at all, if only the one that came closest."""
        return bool(np.isfinite(np.append(self.x, self.y)).all())

    @property
    def is_feasible(self) -> bool:
        """Whether the point meets the master's rows."""
        return self.objective < math.inf


def solve_master(
    pool: Pool, master: AtCases, planner: Planner, settings: Settings, start: tuple[Array, Array]
) -> Finds[MasterSolution]:
    """Solve the master. The loop takes its bound if it is a relaxation."""
    with numerics():
        smooth = InSuccession(master, smooth_master)
    nested: Pool = yield Subsolve(smooth, planner, settings, start)
    best = nested.best
    with numerics():
        in_master, y = smooth.second.recover(best.x, best.y)
        x, y = master.recover(in_master, y)
        x = rounded(x, pool.problem.x_integer)
        is_feasible = best.certificate.feasible or _misses_narrowly(nested)
        objective = pool.value(x, y) * pool.scaled.units.F if is_feasible else math.inf
    return MasterSolution(x, y, objective, best.status, nested.gap_is_closed, master.recourses(in_master))


def _misses_narrowly(nested: Pool) -> bool:
    """Return whether the best point fails only by an engine's inaccuracy in the leader's rows."""
    best = nested.best
    if not best.certificate.violated or best.certificate.follower_violation:
        return False
    return nested.space.violation(*nested.scaled.from_user(best.x, best.y)) <= TOLERANCE


def for_a_search(settings: Settings) -> Settings:
    """Return the settings for one master of many, which must not spend all the time on a proof."""
    return replace(settings, prove=False, timed=False)


def submit(pool: Pool, casebook: Casebook, point: Proposal) -> Finds[bool]:
    """Propose a point at which the quick search has found no failure.

    Return False if verification has found one after all, and that has changed the master.
    """
    with numerics():
        if not pool.value(point.x, point.y) < pool.cutoff(0.0):
            return True
        certificate = pool.verifier.certificate(point.x, point.y)
        if certificate.feasible:
            yield point
            return True
        yield NearMiss(point, TOLERANCE + np.nan_to_num(certificate.leader_violation))
        objections = casebook.objections(point.x, point.y)
        if casebook.keep(objections) or casebook.tighten(objections):
            return False
        yield Undecided("verification refused the last one")
        return True


def given_start(pool: Pool, casebook: Casebook) -> Findings:
    """Propose the given x with its reply, unless the quick search finds a case that fails there."""
    point = pool.evaluate(pool.whole(pool.start[0]), pool.start[1]).feasible_point
    if point is None or not pool.value(point.x, point.y) < pool.cutoff():
        return
    if worst_excess(casebook.search(point.x, point.y)) <= TOLERANCE:
        yield point
