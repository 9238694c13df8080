"""Ask each family of cuts in turn, and pass on the cuts that are violated and fit for an LP."""

import numpy as np

from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.tolerances import CANCELLED
from sensbilevel.prove.linear.cases import Case
from sensbilevel.prove.linear.cuts.family import Family
from sensbilevel.prove.linear.cuts.interdiction import InterdictionCuts
from sensbilevel.prove.linear.cuts.intersection import IntersectionCuts
from sensbilevel.prove.linear.follower import LinearFollower
from sensbilevel.prove.linear.problem import LinearBilevel
from sensbilevel.prove.linear.tree import Tree

FAMILIES: tuple[type[Family], ...] = (InterdictionCuts, IntersectionCuts)
FAINTEST = 1e-5  # Of a cut's largest weight. A smaller one is replaced by a bound, since LPs resolve it badly.
LEAST_VIOLATION = 1e-4  # Relative above 1, with a largest weight of 1. A shallower cut is not worth an LP.


class Separator:
    """The families whose conditions a problem meets. Beside a big M or a continuous linking entry there are none."""

    def __init__(self, problem: LinearBilevel, follower: LinearFollower) -> None:
        self.families: list[Family] = []
        self._problem = problem
        self._node = 0
        self._rounds = 0
        if problem.has_clear_steps:
            candidates = (family.of(problem, follower) for family in FAMILIES)
            self.families = [family for family in candidates if family is not None]

    def separate(self, tree: Tree) -> tuple[list[Case], bool]:
        """Return the cuts of the first family that has any against the node's point, and if they hold everywhere."""
        node = tree.node
        if node != self._node:
            self._node = node
            self._rounds = 0
        self._rounds += 1
        for family in self.families:
            if self._rounds > (family.root_rounds if node == 1 else family.node_rounds):
                continue
            v = tree.point()
            cuts = self._violated(family, family.cuts(v, tree), v)
            if cuts:
                return cuts, family.everywhere
        return [], False

    def learn(self, v: Array, reply: Array) -> list[Case]:
        """Tell the families of a reply that refutes v. Return their cuts against v, which hold everywhere."""
        return [cut for family in self.families for cut in self._violated(family, family.learn(v, reply), v)]

    def _violated(self, family: Family, cuts: list[Case], v: Array) -> list[Case]:
        scaled = (well_scaled(cut, self._problem.implied_box) for cut in cuts if cut.violation(v) > 0)
        violated = [cut for cut in scaled if cut.violation(v) > LEAST_VIOLATION * max(1.0, abs(cut.least))]
        return violated


def well_scaled(cut: Case, box: Limits) -> Case:
    """Return a cut that follows from this one within the box, with weights from `FAINTEST` to 1.

    It gives way by the rounding of its terms. If a faint term has no bound, the result is trivially true.
    """
    largest = max_norm(cut.weights) or 1.0
    weights = cut.weights / largest
    least = cut.least / largest
    is_kept = np.abs(weights) >= FAINTEST
    is_faint = ~is_kept & (weights != 0)
    if is_faint.any():
        lower, upper = box.at(cut.places[is_faint])
        faint = weights[is_faint]
        least -= float(faint @ np.where(faint > 0, upper, lower))
    return Case(cut.places[is_kept], weights[is_kept], least - CANCELLED * max(1.0, abs(least)))
