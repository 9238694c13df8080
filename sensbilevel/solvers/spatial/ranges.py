"""Feasibility-based bound tightening: narrow the atoms' ranges to what the rows imply, by propagating intervals.

In a row lower <= t_1 + ... + t_k <= upper, the ranges of the other terms confine each term, and that confines its
atoms. Every tolerance here is relative, so this works in any units.
"""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import polynomial

from sensbilevel.numerics.tolerances import EXACT
from sensbilevel.runtime import clock
from sensbilevel.solvers.spatial.algebra import Algebra, Atom
from sensbilevel.solvers.spatial.intervals import (
    EVERYTHING,
    INF,
    Range,
    image,
    preimage,
    range_power,
    range_product,
    signed_power,
    whole_range,
)
from sensbilevel.solvers.spatial.polynomials import Monomial, Sum, SumRow, constant_term, sole_atom

MOST_ROUNDS = 12  # Propagation can converge slowly, and SCIP carries it on.
PROGRESS = 0.9  # Another round is worth it after a range has shrunk to this share.
HIGHEST_POWER = 8  # The roots of a polynomial of higher degree are too ill-conditioned to give a bound.
ROOT_ERROR = 1e-9  # This is the relative error that is allowed for in a polynomial's value at a computed root.
PADDING = 1e-3  # Derived bounds are loosened by this share. One that all but repeats a row makes the LPs degenerate.


def tighten_bounds(algebra: Algebra, rows: Sequence[SumRow]) -> None:
    """Narrow the ranges of the atoms that the rows depend on.

    Rows that contradict each other narrow nothing further: the verdict of infeasibility is left to SCIP.
    """
    used = sorted(algebra.dependencies((row.body for row in rows), definitions=True))
    atoms = [algebra.atoms[index] for index in used]
    given = [(atom.low, atom.high) for atom in atoms]
    definitions = [row for atom in atoms for row in atom.rows]
    for _ in range(MOST_ROUNDS):
        clock.check()
        progress = False
        for row in (*definitions, *rows):
            progress |= _propagate_row(algebra, row)
        for index, atom in zip(used, atoms):
            if atom.function:
                argument = sole_atom(atom.argument)
                inner = algebra.atoms[argument]
                progress |= intersect(algebra, index, image(atom.function, (inner.low, inner.high)))
                progress |= intersect(algebra, argument, preimage(atom.function, (atom.low, atom.high)))
        if not progress:
            break
    for atom, ends in zip(atoms, given):
        _loosen(atom, ends)


def _loosen(atom: Atom, given: Range) -> None:
    """Pad a continuous atom's range, within the one that it was given. An auxiliary binary gets that one back."""
    if atom.integer:
        return
    if atom.binary:
        atom.low, atom.high = given
        return
    width = atom.high - atom.low
    padding = PADDING * width if width < INF else PADDING
    atom.low = max(given[0], _lowered(atom.low, padding))
    atom.high = min(given[1], -_lowered(-atom.high, padding))


def _lowered(bound: float, padding: float) -> float:
    """Lower the bound, but keep its sign, which is worth more to SCIP than the padding."""
    return max(bound - padding, bound / 2) if bound >= 0 else bound - padding


def intersect(algebra: Algebra, index: int, found: Range) -> bool:
    """Intersect the atom's range with the one found, unless nothing would be left. Tell whether that was progress."""
    atom = algebra.atoms[index]
    low = max(atom.low, found[0] - EXACT * abs(found[0]))
    high = min(atom.high, found[1] + EXACT * abs(found[1]))
    if not (low < INF and high > -INF):
        return False
    if atom.integer:
        low, high = whole_range((low, high))
    if not low <= high:
        return False
    closed_a_side = math.isinf(atom.low) != math.isinf(low) or math.isinf(atom.high) != math.isinf(high)
    shrunk = high - low < PROGRESS * (atom.high - atom.low)
    atom.low = low
    atom.high = high
    return closed_a_side or shrunk


def _propagate_row(algebra: Algebra, row: SumRow) -> bool:
    """Narrow the atoms of one row, and tell whether that was progress.

    The powers of one atom count as one term, or y^3 - 3 y would have no bound for y > 0.
    """
    polynomials = _univariate_polynomials(row.body)
    products = [
        (monomial, weight)
        for monomial, weight in row.body.items()
        if monomial and not (_is_whole_power(monomial) and monomial[0][0] in polynomials)
    ]
    terms: list[tuple[Monomial, float] | int] = [*products, *polynomials]
    ranges = [range_product((weight, weight), algebra.monomial_range(monomial)) for monomial, weight in products]
    for index, coefficients in polynomials.items():
        ranges.append(_polynomial_image(coefficients, algebra.monomial_range(((index, 1),))))

    offset = constant_term(row.body)
    implied_lows = _implied_limits([high for _, high in ranges], row.lower - offset, outward=-1)
    implied_highs = _implied_limits([low for low, _ in ranges], row.upper - offset, outward=1)
    progress = False
    for term, (low, high), least, most in zip(terms, ranges, implied_lows, implied_highs):
        is_tighter = least > low or most < high
        if not (is_tighter and least <= most):
            continue
        if isinstance(term, int):
            progress |= intersect(algebra, term, _polynomial_preimage(polynomials[term], least, most))
        else:
            monomial, weight = term
            progress |= _propagate_product(algebra, monomial, range_product((least, most), (1 / weight, 1 / weight)))
    return progress


def _implied_limits(ends: list[float], limit: float, outward: float) -> list[float]:
    """For each term, return the limit less the other terms' ends, moved `outward` by the rounding of that sum."""
    no_limit = outward * INF
    finite = [end for end in ends if math.isfinite(end)]
    open_ends = len(ends) - len(finite)
    if open_ends > 1 or math.isinf(limit):
        return [no_limit] * len(ends)
    rest = limit - sum(finite) + outward * EXACT * (abs(limit) + sum(map(abs, finite)))
    if open_ends:  # Only the open term itself is confined by the others.
        return [no_limit if math.isfinite(end) else rest for end in ends]
    return [rest + end for end in ends]


def _is_whole_power(monomial: Monomial) -> bool:
    return len(monomial) == 1 and monomial[0][1] in range(1, HIGHEST_POWER + 1)


def _univariate_polynomials(a: Sum) -> dict[int, list[float]]:
    """Return the coefficients, lowest power first, for each atom that has several powers in the sum."""
    powers: dict[int, dict[int, float]] = defaultdict(dict)
    for monomial, weight in a.items():
        if _is_whole_power(monomial) and math.isfinite(weight):
            ((atom, exponent),) = monomial
            powers[atom][int(exponent)] = weight
    return {
        atom: [weights.get(power, 0.0) for power in range(max(weights) + 1)]
        for atom, weights in powers.items()
        if len(weights) > 1
    }


def _polynomial_image(coefficients: list[float], over: Range) -> Range:
    """Return a polynomial's range, from its values at the ends and at its stationary points."""
    stationary = np.clip(polynomial.polyroots(polynomial.polyder(coefficients)).real, *over)
    points = np.append(stationary, [end for end in over if math.isfinite(end)])
    values = polynomial.polyval(points, coefficients)
    errors = ROOT_ERROR * polynomial.polyval(np.abs(points), np.abs(coefficients))
    degree = len(coefficients) - 1
    at_infinity = [coefficients[-1] * math.copysign(1, end) ** degree * INF for end in over if math.isinf(end)]
    found = np.concatenate([values - errors, values + errors, at_infinity])
    if np.isnan(found).any():
        return EVERYTHING
    return float(found.min()), float(found.max())


def _polynomial_preimage(coefficients: list[float], least: float, most: float) -> Range:
    """Return a range that holds every t with least <= p(t) <= most, for a polynomial p without a constant.

    Beyond the real parts of all roots of p = limit, p stays on the side of that limit that its leading term gives.
    """
    low, high = EVERYTHING
    leading = coefficients[-1]
    degree = len(coefficients) - 1
    for limit, forbidden_side in ((least, -1), (most, 1)):
        if not abs(limit) < abs(leading) / EXACT:
            continue
        roots = polynomial.polyroots([-limit, *coefficients[1:]])
        error = PADDING * float(np.abs(roots).max())  # A multiple root is computed to few digits.
        if forbidden_side * leading > 0:
            high = min(high, float(roots.real.max()) + error)
        if forbidden_side * leading * (-1) ** degree > 0:
            low = max(low, float(roots.real.min()) - error)
    return low, high


def _propagate_product(algebra: Algebra, monomial: Monomial, allowed: Range) -> bool:
    """Narrow each factor of a monomial whose value is in the `allowed` range, and tell whether that was progress."""
    progress = False
    for place, (index, exponent) in enumerate(monomial):
        others = algebra.monomial_range(monomial[:place] + monomial[place + 1 :])
        if others[0] <= 0 <= others[1] and allowed[0] <= 0 <= allowed[1]:  # Zero times anything is allowed.
            continue
        atom = algebra.atoms[index]
        quotient = range_product(allowed, range_power(others, -1))
        progress |= intersect(algebra, index, _power_preimage(quotient, exponent, (atom.low, atom.high)))
    return progress


def _power_preimage(powers: Range, exponent: float, present: Range) -> Range:
    """Return a range that holds each base within the `present` range whose power is within `powers`."""
    if exponent < 0:
        return _power_preimage(range_power(powers, -1), -exponent, present)
    low = signed_power(powers[0], 1 / exponent)
    high = signed_power(powers[1], 1 / exponent)
    if exponent % 2 == 1:
        return low, high
    if high < 0:  # This is a contradiction.
        return EVERYTHING
    if exponent % 1:
        return max(low, 0.0), high

    # An even power has two branches, [-high, -low] and [low, high]. The present range may miss one of them.
    if present[0] > -low:
        return (low, high) if low > 0 else (-high, high)
    if present[1] < low:
        return -high, -low
    return -high, high
