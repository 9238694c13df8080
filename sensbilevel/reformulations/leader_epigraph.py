"""A problem without a follower, with auxiliary variables and rows in place of its convex abs, min and max."""

from dataclasses import replace

import casadi as ca
import numpy as np

from sensbilevel.model.for_all.idle import SingleLevelProblem
from sensbilevel.model.labels import Names
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array, frozen
from sensbilevel.reformulations.base import Reformulation
from sensbilevel.reformulations.epigraph import without_kinks
from sensbilevel.symbolic.evaluation import buffered, inline
from sensbilevel.symbolic.kinks.epigraph import Epigraph, epigraph
from sensbilevel.symbolic.kinks.nodes import ALL_KINKS
from sensbilevel.symbolic.tape import operations


class InLeadersEpigraph(Reformulation):
    """Its x is the problem's own, followed by the auxiliaries."""

    relation = "equivalent"

    def __init__(self, original: Problem, x: ca.SX | ca.MX, stated: Epigraph) -> None:
        super().__init__(original)
        self._tight = buffered([x], [ca.densify(stated.tight)])
        extended = ca.vertcat(x, stated.plus, stated.minus, stated.t)
        G = ca.vertcat(stated.g, stated.maximum_rows)
        H = ca.vertcat(stated.h, stated.switches - stated.plus + stated.minus)
        smooth = ca.Function("smooth", [extended], list(map(ca.densify, (stated.f, G, H))))

        size = extended.numel()
        new_x = original.symbol.sym("x", size)
        y = original.symbol.sym("y")
        floors = np.append(np.zeros(2 * stated.plus.numel()), stated.floor)
        lower, upper = original.x_bounds
        names = {key: Names(count, str) for key, count in (("x", size), ("G", G.numel()), ("H", H.numel()))}
        self._problem = original._replace(
            n=size,
            x_bounds=(frozen(np.append(lower, floors)), frozen(np.append(upper, np.full(len(floors), np.inf)))),
            x0=frozen(self._with_auxiliaries(original.x0)),
            x_integer=np.append(original.x_integer, np.zeros(len(floors), bool)),
            labels=replace(original.labels, x=names["x"], G=names["G"], H=names["H"]),
            leader=ca.Function("leader", [new_x, y], inline(smooth, new_x)),
            follower=ca.Function("follower", [new_x, y], inline(original.follower, new_x[: original.n], y)),
        )

    def apply(self) -> Problem:
        return self._problem

    def lift(self, reformulated: Problem, x: Array, y: Array) -> tuple[Array, Array]:
        return self._with_auxiliaries(x), y

    def recover(self, x: Array, y: Array) -> tuple[Array, Array]:
        return x[: self.original.n], y

    def _with_auxiliaries(self, x: Array) -> Array:
        return np.append(x, np.nan_to_num(self._tight(x)[0], posinf=0, neginf=0))


def smooth_master(problem: Problem) -> Reformulation:
    """Return the problem without its follower's convex kinks or, if it has no follower, without its leader's."""
    if isinstance(problem, SingleLevelProblem) and operations(problem.leader) & ALL_KINKS:
        x = problem.symbol.sym("x", problem.n)
        stated = epigraph(x, problem.symbol.sym("nothing", 0), inline(problem.leader, x, problem.symbol(0)))
        bounds = problem.x_bounds
        if stated is not None and stated.least_slope(*bounds) >= 0 and stated.has_defined_operands(*bounds):
            return InLeadersEpigraph(problem, x, stated)
    return without_kinks(problem)
