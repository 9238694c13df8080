"""The descents of several searches of one formulation, taken together."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.sizes import FEWEST_TOGETHER
from sensbilevel.numerics.tolerances import DISTINCT
from sensbilevel.solvers.blocks.descents import are_usable, descend_each, solution_at, suits_lockstep
from sensbilevel.solvers.blocks.prototype import BlockFormulation
from sensbilevel.solvers.search.samples import CAUTIOUS, BlockSearch, distinct
from sensbilevel.solvers.solution import Solution
from sensbilevel.solvers.sqp.instances import Instances


class Posed(NamedTuple):
    """A search, and the parameter at which it is made."""

    search: BlockSearch
    p: Array


def instances_of(cases: Sequence[Posed]) -> Instances:
    """Stack the programs of searches of one formulation."""
    scales = [search.program.scale for search, _ in cases]
    return Instances.of(scales, [search.limits for search, _ in cases], [p for _, p in cases])


def minima_of_each(cases: Sequence[Posed], starts: Sequence[Sequence[Array]]) -> list[list[Solution]]:
    """Descend from each case's starts. Return its distinct feasible ends, lowest first."""
    counts = [len(of_case) for of_case in starts]
    form = cases[0].search.program.form if len(cases) >= FEWEST_TOGETHER else None
    if not (isinstance(form, BlockFormulation) and suits_lockstep(form, sum(counts))):
        return [search.minima(p, of_case) for (search, p), of_case in zip(cases, starts)]

    owners = np.repeat(np.arange(len(cases)), counts)
    points = np.array([start for of_case in starts for start in of_case])
    no_multipliers = np.zeros((len(points), form.n + form.k))
    ends = descend_each(form, instances_of(cases).at(owners), points, no_multipliers, CAUTIOUS)

    # Most descents of a case end at one minimum. Such repeats are dropped before they become objects.
    is_optimal = ends.statuses == "optimal"
    is_repeat = (owners[1:] == owners[:-1]) & is_optimal[1:] & is_optimal[:-1]
    is_repeat &= (np.abs(np.diff(ends.v, axis=0)) < DISTINCT**2).all(axis=1)
    found: list[list[Solution]] = [[] for _ in cases]
    for row in np.flatnonzero(are_usable(ends) & ~np.append(False, is_repeat)).tolist():
        search, p = cases[owners[row]]
        found[owners[row]].append(search.denoised(p, solution_at(ends, row)))
    return [distinct(of_case) for of_case in found]
