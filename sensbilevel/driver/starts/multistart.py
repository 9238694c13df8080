"""Take each start through the method, the polish and the judge, and try it again if that went badly."""

from dataclasses import replace
from functools import partial

import numpy as np

from sensbilevel.driver.starts.basins import Basins
from sensbilevel.driver.starts.runs import FIRST_TRY, ONLY_TRY, SECOND_TRY, Runs, Trajectory
from sensbilevel.follower.scaled import Scaled
from sensbilevel.improve.keeper import Candidate, Keeper, Proposal, Start
from sensbilevel.improve.optimistic import best_prices
from sensbilevel.improve.pieces import PieceMinimum
from sensbilevel.improve.polish import is_stationary, nearest_minimum, polish
from sensbilevel.methods.base import Outcome, Policy
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.sampling import latin_hypercube, spread
from sensbilevel.numerics.tolerances import DISTINCT, IMPROVEMENT
from sensbilevel.status import Status

REACH = 6.0  # of the starts on an open side, in scaled units
UNCONVERGED = 2  # outcomes of one run that are worth a polish although the method does not vouch for them
FULL_POLISHES = 3


def starting_points(scaled: Scaled, x0: Array, y0: Array, count: int, seed: int) -> list[tuple[Array, Array]]:
    """The given start, then a Latin hypercube over the bounds, centred on it where they are open."""
    lower, upper = np.append(scaled.x_lower, scaled.y_lower), np.append(scaled.x_upper, scaled.y_upper)
    centre = np.append(*scaled.from_user(x0, y0))
    points = spread(latin_hypercube(count - 1, len(lower), seed), lower, upper, centre, REACH)
    return [(x0, y0), *(scaled.to_user(point[: scaled.n], point[scaled.n :]) for point in points)]


class Multistart:
    """A basin's owner is None in a worker that was only told where the basin is."""

    def __init__(self, runs: Runs) -> None:
        self.runs, self.keeper = runs, Keeper(runs.job.problem, runs.job.polish)
        self.basins: Basins[Candidate | None] = Basins(self.keeper.space)

    def take(self, index: int, x0: Array, y0: Array) -> None:
        keeper, iterations, evaluations, seen = self.keeper, 0, 0, []
        tries: list[tuple[Candidate, bool]] = []
        for policy in (FIRST_TRY, SECOND_TRY) if keeper.polish else (ONLY_TRY,):
            run = self._run(index, x0, y0, policy)
            iterations += sum(one.iterations for one in run.outcomes)
            evaluations += sum(one.evaluations for one in run.outcomes)
            if not run.outcomes:
                best = self.basins.owners[run.basin or 0]
                iterations += 1 + sum(settled for _, _, settled in run.visits[:-1])
                evaluations += run.visits[-1][1]
            else:
                seen += run.best + [
                    (keeper.value(one.x, one.y), one.x, one.y) for one in run.outcomes if one.status.success
                ]
                doubtful = [one for one in run.outcomes if one.status != Status.CONVERGED]
                kept = [one for one in run.outcomes if one.status == Status.CONVERGED] + doubtful[:UNCONVERGED]
                best = min(filter(None, map(self._settle, kept)), key=lambda one: one.rank, default=None)
            for mark in (mark for mark, _, settled in run.visits if settled):
                self.basins.add(mark, best)
            tries += [(best, not run.outcomes)] if best else []
            if not run.provisional or best is None or keeper.space.combinatorial:
                break
            if best.status.success and not keeper.space.follower.light:  # the run cut no corners
                break
            # A weak penalty draws the method away from its start, whose own piece may hold a better point.
            if not best.certificate.feasible and keeper.space.follower.light and nearest_minimum(keeper, x0, y0):
                direct = self._settle(replace(best.outcome, x=x0, y=y0, status=Status.STALLED))
                tries += [(direct, False)] if direct else []
            if any(one.minimum or one.status == Status.CONVERGED for one, _ in tries):
                break
        if tries:
            best, joined = min(tries, key=lambda entry: entry[0].rank)
            keeper.starts.append(Start(index, x0, y0, best, iterations, evaluations, joined, seen))

    def record(self, index: int, x0: Array, y0: Array, outcome: Outcome) -> None:
        """A start that ended without the method's word: its worker died, or it was cut short."""
        found = self.keeper.judge(Proposal(outcome.x, outcome.y, outcome.status), "method", outcome)
        self.keeper.starts.append(Start(index, x0, y0, found))

    def has_run(self, index: int) -> bool:
        return any(("run", index, policy) in self.keeper.memo for policy in (FIRST_TRY, ONLY_TRY))

    def forget(self, index: int) -> None:
        for policy in (FIRST_TRY, SECOND_TRY, ONLY_TRY):
            self.keeper.memo.pop(("run", index, policy), None)

    def _run(self, index: int, x0: Array, y0: Array, policy: Policy) -> Trajectory:
        key, memo = ("run", index, policy), self.keeper.memo
        if key in memo and (ahead := memo.pop(key).replayed(self.basins)):
            memo[key] = ahead
        return self.keeper.once(key, partial(self.runs, x0, y0, self.basins, policy))

    def _is_outdone(self, x: Array, y: Array) -> bool:
        """Whether a large follower's point is no better than the best, and so not worth its dear polish."""
        keeper = self.keeper
        if keeper.space.follower.program.small or not keeper.value(x, y) >= keeper.ceiling():
            return False
        return len(keeper.starts) >= FULL_POLISHES or keeper.passes(x, y)

    def _trails(self, minimum: PieceMinimum) -> bool:
        """Where pieces are dear, only the first starts and those in the lead go on from their first one."""
        keeper = self.keeper
        dear = not keeper.space.pieces.cheap and len(keeper.starts) >= FULL_POLISHES
        return (
            dear and minimum.value >= keeper.ceiling() and keeper.passes(*keeper.scaled.to_user(minimum.x, minimum.y))
        )

    def _settle(self, outcome: Outcome) -> Candidate | None:
        """What a run's outcome leads to. The polish is skipped from where it is known to go."""
        keeper, basins, y = self.keeper, self.basins, outcome.y
        x = best_prices(keeper.problem, outcome.x, y, keeper.tolerance)
        point, marks = Proposal(x, y, outcome.status), [basins.mark(x, y)[0]]
        if not (keeper.polish and np.isfinite(marks[0]).all()) or outcome.status == Status.UNBOUNDED:
            return keeper.judge(point, "method", outcome)
        if (known := basins.find(marks[0])) is not None:
            return basins.owners[known]
        if self._is_outdone(x, y):
            basins.add(marks[0], found := keeper.judge(point, "method", outcome))
            return found
        minimum = None if keeper.space.combinatorial or is_stationary(keeper, x, y) else nearest_minimum(keeper, x, y)
        if minimum and not (minimum.value > keeper.value(x, y) + DISTINCT and keeper.passes(x, y)):
            marks.append(basins.mark(*keeper.scaled.to_user(minimum.x, minimum.y))[0])
            known = basins.find(marks[1])
        best = None if known is None else basins.owners[known]
        if known is None and minimum and self._trails(minimum):
            point = Proposal(*keeper.scaled.to_user(minimum.x, minimum.y), minimum=minimum)
            best = keeper.judge(point, "polish", outcome)
        elif known is None or (best and minimum and best.rank > (1, minimum.value + IMPROVEMENT)):
            judged = [
                keeper.judge(one, "polish" if one.y is not y else "method", outcome) for one in polish(keeper, point)
            ]
            best = min(judged, key=lambda one: one.rank)
            marks.append(basins.mark(best.x, best.y)[0])
        for mark in marks:
            basins.add(mark, best)
        return best
