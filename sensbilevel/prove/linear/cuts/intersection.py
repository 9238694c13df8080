"""Intersection cuts from improving steps, for a follower with general integers (Fischetti et al., 2017 and 2018).

Let w be a step in the integers of y that lowers the follower's cost. At an optimal reply, y + w breaks a constraint:

    facet_r . v >= threshold_r(w)   for some r, among the constraints that w tightens.

If the LP's optimum meets none of these, write each facet in the slacks s >= 0 of the LP's nonbasic constraints, as
rates_r . s >= depth_r > 0. Then sum_j max_r (rates_rj / depth_r) s_j >= 1 holds in all cases (Balas, 1971).

The rates are not taken on trust. What they miss of a facet is bounded over the node's box, and taken off its depth.
"""

from itertools import combinations_with_replacement
from math import comb
from typing import Self

import numpy as np

from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.tolerances import CANCELLED, FEASIBLE, INFINITE, WHOLE
from sensbilevel.prove.linear.cases import Case
from sensbilevel.prove.linear.cuts.family import Family, Node
from sensbilevel.prove.linear.fixing import CLEAR_GAIN
from sensbilevel.prove.linear.follower import LinearFollower
from sensbilevel.prove.linear.problem import LinearBilevel
from sensbilevel.prove.linear.tree import Cone
from sensbilevel.prove.margins import common_divisor

MOST_VARIABLES = 100  # The cuts are dense, and their algebra is cubic. With more variables they cost more than nodes.
MOST_FACETS = 400  # Each round reads every facet for every step.
MOST_STEPS = 1500  # The pool begins with all steps up to the length at which there would be more than these.
LONGEST_STEP = 3  # In the 1-norm. Longer steps enter the pool only from replies.
COMPARED = 8  # The cuts of so many of the deepest steps are computed, and the best is taken.
SHALLOWEST = 1e-3  # The point's least distance from a facet. A smaller one would make a badly scaled cut.
WIDEST = 1e5  # Over a wider range of a variable, the rounding of a weight would show in the cut.


class IntersectionCuts(Family):
    """The pool of improving steps of one follower, and their thresholds for each of its facets."""

    name = "intersection"
    everywhere = False
    root_rounds = 20
    node_rounds = 2

    def __init__(self, problem: LinearBilevel, follower: LinearFollower) -> None:
        self._problem = problem
        lower, upper = follower.limits
        self._movable = follower.integer & (lower < upper)[: len(follower.integer)]

        # Each closed side of the follower's bounds and rows is facet . v <= limit.
        constraints = np.zeros((len(lower), problem.program.size))
        constraints[:, problem.linking] = follower.by_x.toarray()
        constraints[:, problem.n :] = follower.by_y.toarray()
        can_change = constraints[:, problem.n :][:, self._movable].any(axis=1)
        has_upper = can_change & (upper < INFINITE)
        has_lower = can_change & (lower > -INFINITE)
        self._facets = np.vstack([constraints[has_upper], -constraints[has_lower]])
        self._limits = np.append(upper[has_upper], -lower[has_lower])
        self._norms = np.linalg.norm(self._facets, axis=1)
        self._grids = np.array([self._grid(facet) for facet in self._facets])

        self._thresholds = np.zeros((0, len(self._limits)))
        self._learnt: set[bytes] = set()
        self._add(_short_steps(self._movable))

    @classmethod
    def of(cls, problem: LinearBilevel, follower: LinearFollower) -> Self | None:
        """The problem must be small, linear and confined, with a general integer in y. Binaries branch better."""
        program = problem.program
        if not program.is_linear or program.size > MOST_VARIABLES or follower.by_y.shape[0] > MOST_FACETS:
            return None
        lower, upper = problem.implied_box
        is_general = (program.integer & (upper - lower >= 2))[problem.n :]
        is_confined = max_norm(np.append(lower, upper)) <= WIDEST
        return cls(problem, follower) if is_general.any() and is_confined else None

    def cuts(self, v: Array, node: Node) -> list[Case]:
        distances = ((self._thresholds - self._facets @ v) / self._norms).min(axis=1, initial=np.inf)
        deepest = np.flatnonzero(distances > SHALLOWEST)
        if not deepest.size:
            return []
        cone = node.cone()
        if cone is None:
            return []
        deepest = deepest[np.argsort(-distances[deepest], kind="stable")[:COMPARED]]
        return self._best_cut(self._thresholds[deepest], cone, node)

    def learn(self, v: Array, reply: Array) -> list[Case]:
        step = np.round(reply - v[self._problem.n :]) * self._movable + 0.0  # The sum turns -0.0 into 0.0.
        if step.tobytes() not in self._learnt and len(self._learnt) < MOST_STEPS:
            self._learnt.add(step.tobytes())
            self._add(step[None])
        return []

    def _grid(self, facet: Array) -> float:
        """Return the number of which the facet's value is a multiple, or 0 if there is none that an LP resolves."""
        is_used = facet != 0
        if not self._problem.program.integer[is_used].all():
            return 0.0
        grid = common_divisor(facet[is_used].tolist())
        return grid if grid > WHOLE * max_norm(facet) else 0.0

    def _add(self, steps: Array) -> None:
        """Add the improving ones among these steps. A facet that a step does not tighten has no threshold."""
        cost = self._problem.follower_cost
        steps = steps[steps @ cost < -CLEAR_GAIN * max_norm(cost)]
        on_y = self._facets[:, self._problem.n :]
        changes = steps @ on_y.T
        rooms = self._limits - changes
        grids = np.where(self._grids > 0, self._grids, 1.0)
        rounding = FEASIBLE * np.minimum(grids, 1.0) / 2
        next_multiples = grids * (np.floor((rooms + rounding) / grids) + 1)
        thresholds = np.where(self._grids > 0, next_multiples, rooms)
        thresholds[changes <= self._grids / 2] = np.inf
        self._thresholds = np.vstack([self._thresholds, thresholds])

    def _best_cut(self, thresholds: Array, cone: Cone, node: Node) -> list[Case]:
        """Return the cut that is furthest from the apex, among those of the steps with these thresholds."""
        box = node.box()
        lower = np.maximum(box.lower, self._problem.implied_box.lower)
        upper = np.minimum(box.upper, self._problem.implied_box.upper)
        facets = self._facets
        highest = np.maximum(facets * lower, facets * upper).sum(axis=1)
        is_reached = thresholds <= highest + WHOLE * (1 + np.abs(highest))
        if not is_reached.any(axis=1).all():  # Some step improves every point of the node.
            return [Case(np.zeros(0, int), np.zeros(0), 1.0)]

        try:
            rates = np.linalg.solve(cone.normals.T, facets.T).T
        except np.linalg.LinAlgError:
            return []
        sizes = np.maximum(np.abs(lower), np.abs(upper))
        errors = np.abs(facets - rates @ cone.normals) @ sizes
        depths = np.where(is_reached, thresholds - rates @ cone.sides - errors, 1.0)
        is_deep = (depths > SHALLOWEST * self._norms / 2).all(axis=1, where=is_reached)
        if not is_deep.any():
            return []
        ratios = rates / depths[is_deep, :, None]
        multipliers = ratios.max(axis=1, where=is_reached[is_deep, :, None], initial=-np.inf)
        weights = multipliers @ cone.normals
        best = np.linalg.norm(weights * (lower < upper), axis=1).argmin()
        rounding = CANCELLED * np.abs(multipliers[best]) @ (np.abs(cone.normals) @ sizes + np.abs(cone.sides))
        least = 1 + multipliers[best] @ cone.sides - rounding

        # The node's fixed variables are numbers, which makes the cut sparser.
        is_free = box.lower < box.upper
        least -= weights[best, ~is_free] @ box.lower[~is_free]
        return [Case(np.flatnonzero(is_free), weights[best, is_free], float(least))]


def _short_steps(movable: Array) -> Array:
    """Return the whole steps in these entries up to some length in the 1-norm, as rows."""
    units = np.identity(len(movable))[movable]
    moves = np.vstack([np.zeros(len(movable)), units, -units])
    length = LONGEST_STEP
    while length > 1 and comb(len(moves) + length - 1, length) > 2 * MOST_STEPS:  # Only half of them improve.
        length -= 1
    choices = np.array(list(combinations_with_replacement(range(len(moves)), length)))
    return np.unique(moves[choices].sum(axis=1), axis=0)
