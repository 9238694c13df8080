"""What the search for a worst case returns, and what each kind of search offers."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

from sensbilevel.numerics.arrays import Array


class Case(NamedTuple):
    """A member of the set at one design, with the best recourse that was found for it. All is in the user's units.

    Attributes:
        values, recourse: The variables of the case and of the recourse. Their integers are exactly whole.
        row: The requirement that is furthest from holding, or nearest to failing.
        excess: That row's violation over its size (see `Requirements`), or minus its slack if it is an inequality that
            holds. The case is met if this is at most the tolerance. It is inf where a requirement is undefined.
    """

    values: Array
    recourse: Array
    row: int
    excess: float


class Verdict(NamedTuple):
    """The outcome of a thorough search.

    Attributes:
        cases: The locally worst cases that were found, the worst first. There are none if the set is empty.
        is_proof: Whether a bound shows that no case fails, or that the set is empty. It is false if a case does fail.
        obstacle: What stood in the way of a proof, with the remedy, as a clause that can follow a colon.
        is_decided: False if an engine failed, so that there is not even evidence. `obstacle` then says why.
    """

    cases: Sequence[Case]
    is_proof: bool
    obstacle: str = ""
    is_decided: bool = True


class Adversary(Protocol):
    """Seeks the worst cases of one robust constraint. No answer depends on earlier calls."""

    def assess(self, design: Array, values: Array, recourse: Array | None = None) -> Case | None:
        """Return this case with its best recourse, or None if it is not in the set. `recourse` is a guess."""

    def margin(self, design: Array, case: Case) -> Case:
        """Return the case with the recourse that leaves the inequalities the most room, in their own units."""

    def search(self, design: Array, known: Sequence[Case]) -> list[Case]:
        """Return locally worst cases, the worst first, from a quick search that also starts from the known ones.

        It runs in every round of a solve. It returns the worst case of each of several rows, and several peaks of one.
        """

    def judge(self, design: Array, tolerance: float, prove: bool) -> Verdict:
        """Search thoroughly, and try for a proof: within a small amount of work or, with `prove`, a large one."""
