"""Which of a problem's `for_all`s rule out a sample of the landscape."""

from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import TOLERANCE
from sensbilevel.robust.cases import Case
from sensbilevel.robust.opponent import Opponent
from sensbilevel.runtime.threads import numerics

_REMEMBERED = 3  # So many of the latest failing cases are tried first.


class Screen:
    """Passes a point only if the judge of `verify` does. Most points that fail do so in a case that is known."""

    def __init__(self, problem: Problem) -> None:
        self._opponents = [Opponent(constraint) for constraint in problem._robust]
        self._known: list[list[Case]] = [[] for _ in self._opponents]

    def first_failure(self, x: Array, y: Array) -> int | None:
        """Return the place of the first `for_all` that fails or cannot be decided, if there is one."""
        with numerics():
            for place, (opponent, known) in enumerate(zip(self._opponents, self._known)):
                if not _holds(opponent, opponent.constraint.design(x, y), known):
                    return place
        return None


def _holds(opponent: Opponent, design: Array, known: list[Case]) -> bool:
    """A new failing case goes to the front of `known`."""
    for case in known:
        again = opponent.adversary.assess(design, case.values, case.recourse)
        if again is not None and again.excess > TOLERANCE:
            return False
    verdict = opponent.adversary.judge(design, TOLERANCE, False)
    failing = [case for case in verdict.cases if case.excess > TOLERANCE]
    known[:] = (failing[:1] + known)[:_REMEMBERED]
    return verdict.is_decided and not failing
