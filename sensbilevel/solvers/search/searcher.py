"""The whole search, for any number of programs with one formulation. Each step is taken for all of them at once."""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.tolerances import GAIN
from sensbilevel.solvers.blocks.prototype import KEPT_BY_A_WORKER
from sensbilevel.solvers.formulation import Formulation
from sensbilevel.solvers.program import Program
from sensbilevel.solvers.search.hopping import descend, hop
from sensbilevel.solvers.search.samples import QUICK, THOROUGH, BlockSearch, Sampler, distinct
from sensbilevel.solvers.search.subdivision import Subdivision
from sensbilevel.solvers.search.together import Posed, minima_of_each
from sensbilevel.solvers.search.zoom import Minima, zoomed
from sensbilevel.solvers.solution import Solution
from sensbilevel.solvers.sqp.instances import Instances

CLEAR_GAIN = 1e3  # Times a negligible one. A smaller gain would keep the subdivision busy around each known minimum.


class Searcher:
    """What all searches of a formulation share, whatever their units, bounds and parameter."""

    def __init__(self, form: Formulation, row_limits: Limits, rough: set[int]) -> None:
        """`rough` holds the codes of the nonsmooth operations in the formulation."""
        self._form = form
        self._row_limits = row_limits
        self._rough = rough

    def __reduce__(self) -> tuple[Any, ...]:
        lower, upper = self._row_limits
        return _received, (self._form, tuple(lower.tolist()), tuple(upper.tolist()), frozenset(self._rough))

    @cached_property
    def sampler(self) -> Sampler:
        """The evaluation of many points."""
        return Sampler(self._form, self._row_limits)

    @cached_property
    def _subdivision(self) -> Subdivision:
        return Subdivision(self._form, self._rough)

    def quick_minima(
        self, cases: Sequence[Posed], starts: Sequence[Sequence[Array]], seem_convex: Sequence[bool]
    ) -> list[list[Solution]]:
        """Return each case's local minima, lowest first, from its starts and from the best of a few samples."""
        minima = minima_of_each(cases, starts)
        samples = [
            [] if is_final(own, is_convex) else search.starts(p, QUICK)
            for (search, p), own, is_convex in zip(cases, minima, seem_convex)
        ]
        return _merged(minima, minima_of_each(cases, samples))

    def at_every_scale(self, instances: Instances, starts: Array, negligible: Array, is_convex: Array) -> list[Minima]:
        """Search each instance's whole box thoroughly, and then small boxes around its lowest minima.

        On an open side the samples lie around the start. A gain below `negligible` is not looked for.
        """
        cases = []
        for row, start in enumerate(starts):
            program = Program(self._form, instances.scale(row))
            search = BlockSearch(program, self.sampler, instances.limits(row), start)
            # In a loose box, the usual least gain can be more than a well is deep.
            search.least_gain = min(GAIN, CLEAR_GAIN * float(negligible[row]))
            cases.append(Posed(search, instances.p[row]))
        minima = self._thorough_minima(cases, is_convex.tolist())
        return zoomed(cases, minima, np.where(is_convex, np.inf, negligible).tolist(), self._thorough_minima)

    def _thorough_minima(self, cases: Sequence[Posed], is_convex: Sequence[bool] = ()) -> list[list[Solution]]:
        """Return each case's minima: from its centre, then from samples, by subdivision and by hopping."""
        found = minima_of_each(cases, [[search.centre] for search, _ in cases])
        searched = [index for index, own in enumerate(found) if not is_final(own, bool(is_convex) and is_convex[index])]
        cases = [cases[index] for index in searched]
        minima = [found[index] for index in searched]
        minima = _merged(minima, descend(cases, [search.starts(p, THOROUGH) for search, p in cases]))
        if cases:
            minima = _merged(minima, descend(cases, self._subdivision.starts(cases, minima)))
        for index, own in zip(searched, hop(cases, minima)):
            found[index] = own
        return found


def is_final(minima: Sequence[Solution], is_convex: bool) -> bool:
    """Whether no search can do better than the first of these minima: it is a ray, or that of a convex program."""
    return bool(minima) and (minima[0].status == "unbounded" or (minima[0].optimal and is_convex))


def _merged(minima: Sequence[list[Solution]], more: Sequence[list[Solution]]) -> list[list[Solution]]:
    return [distinct(old + new) if new else old for old, new in zip(minima, more)]


@lru_cache(maxsize=KEPT_BY_A_WORKER)
def _received(form: Formulation, lower: tuple[float, ...], upper: tuple[float, ...], rough: frozenset[int]) -> Searcher:
    return Searcher(form, Limits(np.array(lower), np.array(upper)), set(rough))
