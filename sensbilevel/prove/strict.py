"""Strict inequalities between nonlinear expressions, as the cuts against an integer follower need them.

Where a > 0 has no exact form, it becomes a >= sliver in a search for points, and a >= 0 in a relaxation. Only the
second gives a bound, since a nonlinear objective can gain any amount within a sliver.
"""

import math
from collections.abc import Iterator
from itertools import product

from sensbilevel.numerics.tolerances import CANCELLED, EXACT, FEASIBLE, ROUNDING, WHOLE
from sensbilevel.prove.margins import BIG_M_RATIO, OVERLAP, next_multiple, sliver_width
from sensbilevel.solvers.spatial.algebra import Algebra
from sensbilevel.solvers.spatial.polynomials import Sum, as_sum, combination, constant, constant_term, plus, size_of

MOST_SWITCHES = 3  # Each switch that is branched on in a row doubles the number of its alternatives.
COARSE = 5 * WHOLE  # SCIP, at its usual tolerance, tells an excess of this share of a row from none.


class StrictInequalities:
    """Turns a > 0 into sums that must not be negative.

    Attributes:
        has_slivers: whether one of them so far has left out points, which only happens `for_a_search`.
        has_thin_slivers: whether one of those needs SCIP's fine tolerance.
    """

    def __init__(self, algebra: Algebra, for_a_search: bool) -> None:
        self._algebra = algebra
        self._for_a_search = for_a_search
        self.has_slivers = False
        self.has_thin_slivers = False

    def may_hold(self, a: Sum) -> bool:
        """Tell whether the ranges of the atoms allow a >= 0."""
        return not self._algebra.range_of(a)[1] < -EXACT * size_of(a)

    def improvement(self, gain: Sum) -> Sum:
        """State gain > 0, for a gain in the follower's objective. Its terms are too far apart for a thin sliver."""
        terms, limit = self._terms_and_limit(gain)
        if not terms:
            return _truth(limit < -FEASIBLE)
        exact = self._next_value(terms, limit)
        least = limit + COARSE * max(size_of(terms), abs(limit))
        if self._for_a_search and (exact is None or exact < least):
            self.has_slivers = True
            return plus(terms, constant(-least))
        if exact is not None:
            limit = exact
        return plus(terms, constant(-limit))

    def violations(self, excess: Sum, row: Sum) -> Iterator[list[Sum]]:
        """Yield the ways in which a reply's excess over a row can be positive. `row` is that row at y.

        There is one way for each setting of the row's switches, so that no big M is left in the inequality.
        """
        switches = self._switches(excess, row)
        for values in product((0.0, 1.0), repeat=len(switches)):
            settings = []
            rest = excess
            for switch, value in zip(switches, values):
                settings.append(_has_value(switch, value))
                rest = _with_value(rest, switch, value)
            yield [*settings, self._positive(rest)]

    def _switches(self, excess: Sum, row: Sum) -> list[int]:
        """Return the binary atoms in those terms of the excess that are big Ms, heaviest first."""
        weights = [abs(weight) for a in (excess, row) for monomial, weight in a.items() if monomial and weight]
        lightest = min(weights, default=0.0)
        found: list[int] = []
        for monomial in sorted(excess, key=lambda monomial: -abs(excess[monomial])):
            is_big_m = abs(excess[monomial]) > BIG_M_RATIO * lightest
            for index, exponent in monomial:
                atom = self._algebra.atoms[index]
                is_binary = atom.integer and atom.low >= 0 and atom.high <= 1 and exponent > 0
                if is_big_m and is_binary and index not in found:
                    found.append(index)
        return found[:MOST_SWITCHES]

    def _positive(self, excess: Sum) -> Sum:
        """State excess > 0, for the excess over a row that holds no switch."""
        terms, limit = self._terms_and_limit(excess)
        if not terms:
            return _truth(limit < -FEASIBLE)
        exact = self._next_value(terms, limit)
        if exact is not None:
            return plus(terms, constant(-exact))
        closed = plus(terms, constant(-limit))
        lowest, highest = self._algebra.range_of(closed)
        if highest <= EXACT * size_of(closed):
            return _truth(False)
        width = sliver_width(limit, terms.values())
        if lowest > 0 or not self._for_a_search:
            return plus(closed, constant(OVERLAP * width))
        self.has_slivers = True
        self.has_thin_slivers = True
        return plus(closed, constant(-width))

    def _terms_and_limit(self, a: Sum) -> tuple[Sum, float]:
        """Return terms and a limit such that a > 0 implies terms > limit.

        A term that is mere rounding beside the others goes into the limit, at the largest value that it can take.
        """
        least = max(CANCELLED * size_of(a), ROUNDING)
        terms: Sum = {}
        limit = -constant_term(a)
        for monomial, weight in a.items():
            if not monomial:
                continue
            largest = self._algebra.range_of({monomial: weight})[1]
            if abs(weight) > least or not math.isfinite(largest):
                terms[monomial] = weight
            else:
                limit -= largest
        return terms, limit

    def _next_value(self, terms: Sum, limit: float) -> float | None:
        """Return the least value above the limit, if the terms are whole and their weights have a common divisor."""
        factors = [factor for monomial in terms for factor in monomial]
        if all(self._algebra.atoms[index].integer and power > 0 and power % 1 == 0 for index, power in factors):
            return next_multiple(limit, list(terms.values()))
        return None


def _truth(holds: bool) -> Sum:
    """Return a number that is negative unless the statement holds."""
    return constant(1.0 if holds else -1.0)


def _has_value(atom: int, value: float) -> Sum:
    """Return a sum that is negative unless the binary atom b has this value: b - 1 for 1, and -b for 0."""
    return plus(constant(-value), as_sum(atom), 2 * value - 1)


def _with_value(a: Sum, atom: int, value: float) -> Sum:
    """Substitute this value for a binary atom in the sum."""
    terms = []
    for monomial, weight in a.items():
        others = tuple((index, exponent) for index, exponent in monomial if index != atom or exponent <= 0)
        if value or others == monomial:
            terms.append((weight, {others: 1.0}))
    return combination(terms)
