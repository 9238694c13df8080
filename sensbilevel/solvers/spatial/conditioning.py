"""Decide what SCIP's absolute tolerances can resolve. The rest is relaxed, so that no feasible point is lost."""

import math

from sensbilevel.solvers.spatial.algebra import Algebra
from sensbilevel.solvers.spatial.intervals import INF, Range, magnitude
from sensbilevel.solvers.spatial.polynomials import Monomial, Sum, SumRow, is_linear, multiple

LARGE = 1e6  # No bound and no ratio of coefficients may go beyond this, the inverse of SCIP's tolerance.
WIDE = 1e2  # Only the atoms that reach beyond this count towards the degree of a term.
HIGHEST_DEGREE = 4  # Terms up to this degree cross each other well below SCIP's infinity.


def within_reach(low: float, high: float) -> Range:
    """Widen the range until each of its ends is infinite or within LARGE."""
    low = min(low, LARGE) if low >= -LARGE else -INF
    high = max(high, -LARGE) if high <= LARGE else INF
    return low, high


def resolvable_terms(algebra: Algebra, a: Sum, least: float, is_objective: bool = False) -> tuple[Sum, Range]:
    """Return the terms that SCIP can be given, and the range of the others, among which is the constant.

    A term is left out if its coefficient is below `least`, or if it can overflow.
    """
    kept: Sum = {}
    for monomial, weight in a.items():
        if monomial and abs(weight) >= least:
            # Far out, a term of the objective that can only rise makes a point worse than those that SCIP sees.
            can_only_rise = is_objective and algebra.range_of({monomial: weight})[0] > -INF
            if can_only_rise or not _may_overflow(algebra, monomial):
                kept[monomial] = weight
    others = {monomial: weight for monomial, weight in a.items() if monomial not in kept}
    return kept, algebra.range_of(others)


def _may_overflow(algebra: Algebra, monomial: Monomial) -> bool:
    """Tell whether the term, or its argument, can pass SCIP's infinity while the other of the two still matters.

    SCIP drops such points without a word: it finds -log(x) bounded.
    """
    degree = 0.0
    for index, exponent in monomial:
        atom = algebra.atoms[index]
        if atom.function in ("sin", "cos") and magnitude(algebra.range_of(atom.argument)) > LARGE:
            return True
        if exponent > 0:
            reach = max(-atom.low, atom.high)
            if reach > LARGE and (atom.function == "exp" or exponent % 1):
                return True
            if reach > WIDE:
                degree += exponent
    return degree > HIGHEST_DEGREE and magnitude(algebra.monomial_range(monomial)) > LARGE**2


def with_least_big_m(algebra: Algebra, row: SumRow) -> SumRow:
    """Tighten the coefficient of each binary that switches an inequality off to the least that does so in the box."""
    is_one_sided = math.isinf(row.lower) != math.isinf(row.upper)
    if not is_one_sided:
        return row
    switches = [monomial for monomial in row.body if _is_binary_variable(algebra, monomial)]
    if not switches:
        return row

    # Write the row as body <= limit.
    sign = 1 if row.upper < INF else -1
    body = multiple(sign, row.body)
    limit = row.upper if sign > 0 else -row.lower
    worst_violation = algebra.range_of(body)[1] - limit
    if 0 < worst_violation < INF:
        for switch in switches:
            weight = body[switch]
            if weight > worst_violation:  # The row is off where the switch is 0.
                body[switch] = worst_violation
                limit -= weight - worst_violation
            elif -weight > worst_violation:  # The row is off where the switch is 1.
                body[switch] = -worst_violation
    return SumRow(body, -INF, limit, row.label)


def _is_binary_variable(algebra: Algebra, monomial: Monomial) -> bool:
    if not is_linear(monomial):
        return False
    atom = algebra.atoms[monomial[0][0]]
    return atom.integer and (atom.low, atom.high) == (0, 1)
