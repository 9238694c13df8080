"""Turn what a solve found into a `Result`."""

import math
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np

from sensbilevel.certify.verification import blank_certificate
from sensbilevel.driver.binding import binding
from sensbilevel.driver.messages import (
    CUT_SHORT,
    describe,
    is_proved,
    open_because,
    with_proof,
    with_remark,
)
from sensbilevel.driver.starts.runs import Job
from sensbilevel.driver.strategies.base import GRACE, Strategy
from sensbilevel.driver.warnings import solve_warnings, start_warnings
from sensbilevel.improve.keeper import Candidate, Keeper, Start
from sensbilevel.lower.verification import certify
from sensbilevel.methods.base import Outcome
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.tolerances import IMPROVEMENT, TOLERANCE, X_RADIUS
from sensbilevel.results.readonly import read_only
from sensbilevel.results.result import Result
from sensbilevel.runtime import clock
from sensbilevel.status import Status
from sensbilevel.tables import counted

LOOKED_BACK = 20


def _with_worst(result: Result, problem: Problem, best: Candidate, seconds: float) -> Result:
    """With what the leader stands to lose from ties, where that was too dear to work out for every point."""
    certificate = result.certificate
    if certificate.feasible and math.isnan(certificate.worst_objective):
        with suppress(clock.TimeUp, KeyboardInterrupt), clock.interruptible(), clock.deadline(seconds):
            found = certify(problem, best.x, best.y, certificate.tolerance, stance="optimistic")
            certificate = replace(certificate, worst_objective=found.worst_objective, at_risk=found.at_risk)
    return replace(result, certificate=certificate)


class Assembler:
    """Builds the results of one solve."""

    def __init__(
        self,
        problem: Problem,
        job: Job,
        start: tuple[Array, Array],
        multistart: int,
        seed: int,
        pessimistic: bool,
        began: float,
    ) -> None:
        """`problem` is the user's, and the job's may carry prices too."""
        options, self._n = job.options, problem.n
        settings = (
            {entry.name: getattr(options, entry.name) for entry in fields(options)} if is_dataclass(options) else {}
        )
        self._job, self._began = job, began
        self._shared: Mapping[str, Any] = {
            "variables": problem.labels.variables,
            "problem": problem.name,
            "maximize": problem.leader_sign < 0,
            "method": job.method.name,
            "multistart": multistart,
            "seed": seed,
            "polish": job.polish,
            "pessimistic": pessimistic,
            "warnings": start_warnings(problem, *start),
            "options": read_only(settings),
            "parameters": read_only(problem.parameters),
            "_problem": problem,
        }

    def one(self, candidate: Candidate, **changes: Any) -> Result:
        outcome = candidate.outcome
        own = {
            "x": candidate.x[: self._n],
            "y": candidate.y,
            "status": candidate.status,
            "message": describe(candidate, self._shared["pessimistic"]),
            "certificate": candidate.certificate,
            "stage": candidate.stage,
            "iterations": outcome.iterations,
            "evaluations": outcome.evaluations,
            "details": outcome.details,
            "_history": [{**row, "x": row["x"][: self._n]} if "x" in row else row for row in outcome.history]
            if len(candidate.x) > self._n
            else outcome.history,
            "time": time.perf_counter() - self._began,
        }
        return Result(**{**self._shared, **own, **changes})

    def final(self, strategy: Strategy | None, cut_short: Status | None, seconds: float = 0.0) -> Result:
        """`cut_short` is why the solve did not finish, and `seconds` what is left of its time."""
        if strategy is None:
            return self._best(None, cut_short)
        keeper, obstacle = strategy.keeper, open_because(strategy, cut_short)
        if cut_short == Status.TIME_LIMIT and strategy.only_proving:
            if keeper.incumbent is None:
                strategy.diagnose()
            if keeper.incumbent is not None and (keeper.best.status.success or not keeper.best.certificate.feasible):
                cut_short = None  # The limit ended only the proof, so the verdict of the search stands.
        # Stationarity means little for an integer follower or a pessimist.
        unsmooth = keeper.pessimistic or keeper.space.statement.integer.any()
        if (
            unsmooth
            and keeper.incumbent
            and keeper.best.status.success
            and (is_proved(keeper) or keeper.is_at_its_limit)
        ):
            keeper.best.status = Status.CONVERGED
        result = with_remark(with_proof(self._best(keeper, cut_short), keeper, obstacle), strategy)
        if keeper.incumbent is not None:
            result = _with_worst(result, keeper.problem, keeper.best, max(seconds, GRACE))
        if result.certificate.feasible:
            result = replace(
                result, binding=binding(keeper.scaled, keeper.problem, keeper.best.x, result.y, result.certificate)
            )
        result = replace(result, warnings=result.warnings + solve_warnings(self._shared["_problem"], keeper))
        optima = [replace(one, bound=result.bound) for one in result.local_optima]
        if optima and np.array_equal(np.append(optima[0].x, optima[0].y), np.append(result.x, result.y)):
            optima[0] = replace(optima[0], proved=result.proved, certificate=result.certificate)
        return replace(result, local_optima=tuple(optima), time=time.perf_counter() - self._began)

    def _best(self, keeper: Keeper | None, cut_short: Status | None) -> Result:
        """The best candidate with the record of all starts."""
        problem = self._job.problem
        if keeper:
            keeper.credit()
        starts = sorted(keeper.starts, key=lambda start: start.index) if keeper else []
        ranked = keeper.ranked() if keeper else []
        optima, places = _distinct(_local_optima(ranked), keeper)
        hits = Counter(places.get(id(start.candidate)) for start in starts)
        totals: dict[str, Any] = {
            "local_optima": [self.one(candidate, hits=hits[place]) for place, candidate in enumerate(optima)],
            "iterations": sum(start.iterations for start in starts),
            "evaluations": sum(start.evaluations for start in starts),
            "_starts": [self._row(start, places.get(id(start.candidate))) for start in starts],
        }
        if cut_short is not None:
            done = f"{CUT_SHORT[cut_short]} {counted(len(starts), 'start')} gave a point"
            if not (ranked and ranked[0].certificate.feasible):
                x, y = np.full(problem.n, np.nan), np.full(problem.m, np.nan)
                nothing = Candidate(x, y, blank_certificate(problem), Status.FAILED, np.nan, "", Outcome(x, y))
                message = f"{CUT_SHORT[cut_short]} No point had been verified yet."
                return self.one(nothing, status=cut_short, message=message, **totals)
            totals |= {"status": cut_short, "message": f"{done}, and this is the best verified one."}
        assert keeper is not None
        best = ranked[0]
        if best.certificate.violated and best.status == Status.REJECTED:  # its gap was skipped to save time
            best = replace(
                best, certificate=certify(problem, best.x, best.y, best.certificate.tolerance, stance=keeper.stance)
            )
        reached = hits[0] if best.status.success else sum(start.candidate is ranked[0] for start in starts)
        return self.one(best, hits=reached, **totals)

    def _row(self, start: Start, place: int | None) -> dict[str, Any]:
        candidate = start.candidate
        message = describe(candidate, self._shared["pessimistic"])
        return {
            "start": start.index,
            "x0": start.x0[: self._n].tolist(),
            "status": str(candidate.status),
            "objective": candidate.certificate.objective,
            "optimum": place,
            "stage": candidate.stage,
            "iterations": start.iterations,
            "evaluations": start.evaluations,
            "message": "Stopped in the basin of an earlier start." if start.joined else message,
        }


def _local_optima(ranked: Sequence[Candidate]) -> list[Candidate]:
    """The best point, and the others that are stationary or were polished to a minimum. The rest are mere stops."""
    verified = [one for one in ranked if one.status.success]
    return verified[:1] + [one for one in verified[1:] if one.status == Status.CONVERGED or one.minimum is not None]


def _distinct(optima: Sequence[Candidate], keeper: Keeper | None) -> tuple[list[Candidate], dict[int, int]]:
    """One for each decision of the leader, which several replies or solves may have led to; and each one's place."""
    kept: list[Candidate] = []
    places: dict[int, int] = {}
    for one in optima if keeper else ():
        assert keeper is not None
        units, place = keeper.scaled.units.x[: keeper.space.statement.decisions], len(kept)
        # They are in the order of their values, so only the last few can have the same one.
        for earlier in range(len(kept) - 1, max(len(kept) - LOOKED_BACK, 0) - 1, -1):
            other = kept[earlier]
            same = math.isclose(one.value, other.value, rel_tol=TOLERANCE, abs_tol=IMPROVEMENT)
            if same and units.size and max_norm((one.x - other.x)[: len(units)] / units) <= X_RADIUS:
                place = earlier
        places[id(one)] = place
        kept += [one] * (place == len(kept))
    return kept, places
