"""A proof by valuing every assignment that could be the best."""

from sensbilevel.loop.bounds import Bound
from sensbilevel.loop.pool import Pool
from sensbilevel.loop.stage import PROOF
from sensbilevel.stages.integer.warm.diagram import Diagram
from sensbilevel.stages.integer.warm.programs import CALL_WORK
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

    def steps(self, pool: Pool) -> Steps:
        """Find the best assignment, and yield its value as the bound."""
        diagram = Diagram(self._valuer)
        assignments = diagram.count_assignments(MOST_TREE_ASSIGNMENTS)
        affordable = self._budget / CALL_WORK
        most = min(MOST_DIAGRAM_SOLVES, affordable, assignments * len(self._valuer.periods) - 1)
        if diagram.count_solves(most) <= most:
            x, value, exact = yield from diagram.cheapest()
            if x is not None:
                self.note(x, value)
            if exact:
                yield Bound(value, SOURCE)
        elif assignments <= MOST_TREE_ASSIGNMENTS:
            tree = Tree(self._valuer)
            if tree.can_prune or assignments <= affordable:
                least = yield from tree.least_value(self.note)
                yield Bound(least, SOURCE)
