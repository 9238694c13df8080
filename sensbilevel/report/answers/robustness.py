"""Whether a problem's `for_all`s rule out a sample of the landscape."""

from typing import Literal

from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import TOLERANCE
from sensbilevel.robust.cases import Case
from sensbilevel.robust.opponent import Opponent
from sensbilevel.runtime import clock
from sensbilevel.runtime.threads import numerics

Finding = Literal["holds", "fails", "undecided"]

_REMEMBERED = 3  # So many of the latest failing cases are tried first.
_LEAST_PATIENCE = 2.0  # The first verdict includes the set-up, so it gets at least so many seconds.


class Screen:
    """Passes a point only if the judge of `verify` does. Most points that fail do so in a case that is known.

    Once a single verdict has taken all of the picture's `seconds`, the judge is asked no more.
    """

    def __init__(self, problem: Problem, seconds: float) -> None:
        self._opponents = [Opponent(constraint) for constraint in problem._robust]
        self._known: list[list[Case]] = [[] for _ in self._opponents]
        self._patience = max(seconds, _LEAST_PATIENCE)
        self._has_given_up = False

    def finding(self, x: Array, y: Array) -> Finding:
        """Say whether all of them hold at this point."""
        if not self._opponents:
            return "holds"
        try:
            with numerics(), clock.deadline(self._patience):
                return self._finding(x, y)
        except clock.TimeUp:
            self._has_given_up = True
            return "undecided"

    def _finding(self, x: Array, y: Array) -> Finding:
        designs = [opponent.constraint.design(x, y) for opponent in self._opponents]
        for opponent, design, known in zip(self._opponents, designs, self._known):
            assessed = (opponent.adversary.assess(design, case.values, case.recourse) for case in known)
            if any(case is not None and case.excess > TOLERANCE for case in assessed):
                return "fails"
        if self._has_given_up:
            return "undecided"

        is_decided = True
        for opponent, design, known in zip(self._opponents, designs, self._known):
            verdict = opponent.adversary.judge(design, TOLERANCE, False)
            failing = [case for case in verdict.cases if case.excess > TOLERANCE]
            if failing:
                known[:] = [failing[0], *known][:_REMEMBERED]
                return "fails"
            is_decided &= verdict.is_decided
        return "holds" if is_decided else "undecided"
