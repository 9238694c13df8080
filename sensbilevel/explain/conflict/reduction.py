"""From specifications that cannot hold together to a minimal set of them.

This is the additive method followed by the deletion filter of infeasibility analysis, both in steps that double. A
conflict of k among n specifications takes about k log(n) solves at worst, and most of them have few rows.
"""

from collections.abc import Sequence

from sensbilevel.explain.conflict.specifications import Specification, violations
from sensbilevel.explain.conflict.trials import Trials
from sensbilevel.results.result import Result

FIRST_ADDED = 4  # Most conflicts are no larger.


class Reduction:
    """A set of specifications under which no point was found, which `run` makes minimal.

    The attributes hold at all times, so a run that is cut short leaves a conflict too, if not a minimal one.

    Attributes:
        members: The specifications.
        result: The solve that found no point under them.
        has_finished: Whether `run` has come to its end.
    """

    def __init__(self, trials: Trials, members: Sequence[Specification], result: Result) -> None:
        self._trials = trials
        self.members = list(members)
        self.result = result
        self.has_finished = False

    def run(self) -> None:
        """Reduce the rows, and then the bounds.

        Bounds go last, since they keep the model defined and the searches short. A row that is needed under all bounds
        is needed under fewer, so the set ends minimal.
        """
        rows = [one for one in self.members if not one.is_a_bound]
        bounds = [one for one in self.members if one.is_a_bound]
        for candidates in (rows, bounds):
            self._delete(self._add(candidates))
        self.has_finished = True

    @property
    def is_minimal(self) -> bool:
        """Whether a verified point is known for each way to leave one member out."""
        members = set(self.members)
        return all(self._trials.point_that_meets(members - {one}) is not None for one in self.members)

    def _add(self, candidates: list[Specification]) -> list[Specification]:
        """Set the candidates aside, and take back the most violated ones until no point is left. Return those."""
        held = self._without(candidates)
        chosen: list[Specification] = []
        waiting = candidates
        latest = self.result
        while waiting:
            measured = violations(self._trials.problem, latest, waiting)
            waiting = sorted(waiting, key=lambda one: -measured[one].share)
            count = max(len(chosen), FIRST_ADDED)
            chosen += waiting[:count]
            waiting = waiting[count:]
            if not waiting or self._accepts(held + chosen):
                break
            latest = self._trials.point_that_meets(held + chosen) or latest
        return chosen

    def _delete(self, candidates: list[Specification]) -> None:
        """Drop each candidate without which there is still no point. The last are the least likely to be needed."""
        count = max(len(candidates) // 2, 1)
        while candidates:
            dropped = candidates[-count:]
            if self._accepts(self._without(dropped)):
                candidates = candidates[:-count]
                count *= 2
            elif len(dropped) == 1:
                candidates = candidates[:-1]
                count = 1
            else:
                count = len(dropped) // 2

    def _without(self, dropped: Sequence[Specification]) -> list[Specification]:
        gone = set(dropped)
        return [one for one in self.members if one not in gone]

    def _accepts(self, fewer: list[Specification]) -> bool:
        """Take this subset as the members if it leaves no point either, and say whether it does."""
        result = self._trials.search(fewer)
        if result is None or result.certificate.feasible:
            return False
        self.members = fewer
        self.result = result
        return True
