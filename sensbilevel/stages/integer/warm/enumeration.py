"""A proof by valuing every assignment that could be the best."""

from functools import cached_property

from sensbilevel.loop.bounds import Bound
from sensbilevel.loop.pool import Pool
from sensbilevel.loop.stage import PROOF
from sensbilevel.stages.integer.warm.diagram import Diagram
from sensbilevel.stages.integer.warm.tree import Tree
from sensbilevel.stages.integer.warm.walk import Steps, Walk

MOST_DIAGRAM_SOLVES = 300_000  # A diagram of so many takes about a minute, and gives no point before its end.
MOST_TREE_ASSIGNMENTS = 5_000_000  # A tree of so many takes a minute only if it prunes nearly all.

SOURCE = "enumeration of assignments"


class Enumeration(Walk):
    """Dynamic programming where that merges assignments, and otherwise a tree. It ends at once if both are too large.

    It gives a bound only if every assignment that it met was valued exactly.
    """

    name = "enumeration"
    method = PROOF
    proves = True

    @cached_property
    def _diagram(self) -> Diagram:
        return Diagram(self._valuer)

    @cached_property
    def _assignments(self) -> float:
        return self._diagram.count_assignments()

    @cached_property
    def _has_a_diagram(self) -> bool:
        most = min(MOST_DIAGRAM_SOLVES, self._assignments * len(self._valuer.periods) - 1)
        return self._diagram.count_solves(most) <= most

    def steps(self, pool: Pool) -> Steps:
        """Find the best assignment, and yield its value as the bound."""
        if self._has_a_diagram:
            x, value, exact = yield from self._diagram.cheapest()
            if x is not None:
                self.note(x, value)
            if exact:
                yield Bound(value, SOURCE)
        elif self._assignments <= MOST_TREE_ASSIGNMENTS:
            least = yield from Tree(self._valuer).least_value(self.note)
            yield Bound(least, SOURCE)
