"""Narrow the atoms' ranges to what the rows imply, by propagating intervals. It works in any units."""

import math
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from numpy.polynomial import polynomial

from sensbilevel.numerics.tolerances import EXACT
from sensbilevel.runtime import clock
from sensbilevel.solvers.spatial.algebra import Algebra, image, preimage
from sensbilevel.solvers.spatial.polynomials import (
    EVERYTHING,
    INF,
    Monomial,
    Range,
    Row,
    Sum,
    atoms_in,
    raised,
    range_power,
    range_product,
    whole_range,
)

ROUNDS = 12
PROGRESS = 0.9  # another round is worth it after a range has shrunk to this share
HIGHEST_POWER, ROOTS = 8, 1e-9  # of a polynomial whose roots are computed; and the relative error of its values there
PADDING = 1e-3  # of a derived range's width: a bound that all but repeats a row would make the LPs degenerate


def narrow(algebra: Algebra, rows: Sequence[Row]) -> None:
    """Rows that contradict each other narrow nothing further: that verdict is left to SCIP."""
    used = sorted(algebra.beneath((row.body for row in rows), definitions=True))
    atoms = [algebra.atoms[index] for index in used]
    given = [(atom.low, atom.high) for atom in atoms]
    rows = [*(row for atom in atoms for row in atom.rows), *rows]
    for _ in range(ROUNDS):
        clock.check()
        moved = [_narrow_by(algebra, row) for row in rows]
        for index, atom in zip(used, atoms):
            if atom.function:
                inner = algebra.atoms[argument := min(atoms_in(atom.argument))]
                moved.append(meet(algebra, index, image(atom.function, (inner.low, inner.high))))
                moved.append(meet(algebra, argument, preimage(atom.function, (atom.low, atom.high))))
        if not any(moved):
            break
    for atom, (low, high) in zip(atoms, given):
        padding = PADDING * (width if (width := atom.high - atom.low) < INF else 1.0)
        if atom.integer:
            continue
        if not atom.binary:
            low, high = max(low, _padded(atom.low, padding)), min(high, -_padded(-atom.high, padding))
        atom.low, atom.high = low, high


def _padded(low: float, padding: float) -> float:
    """Its sign is kept, which is worth more to SCIP than the padding."""
    return max(low - padding, low / 2) if low >= 0 else low - padding


def meet(algebra: Algebra, index: int, found: Range) -> bool:
    """Intersect the atom's range with what was found; True if that was progress."""
    atom = algebra.atoms[index]
    low, high = max(atom.low, found[0] - EXACT * abs(found[0])), min(atom.high, found[1] + EXACT * abs(found[1]))
    if not (low < INF and high > -INF):
        return False
    low, high = whole_range((low, high)) if atom.integer else (low, high)
    if not low <= high:
        return False
    closed = (math.isinf(atom.low), math.isinf(atom.high)) != (math.isinf(low), math.isinf(high))
    shrunk = high - low < PROGRESS * (atom.high - atom.low)
    atom.low, atom.high = low, high
    return closed or shrunk


def _rests(ends: list[float], limit: float, outward: float) -> list[float]:
    """For each term, the limit less the other terms' ends, moved outward by the rounding of that sum."""
    infinite = sum(not math.isfinite(end) for end in ends)
    if infinite > 1 or math.isinf(limit):
        return [outward * INF] * len(ends)
    finite = [end for end in ends if math.isfinite(end)]
    rest = limit - sum(finite) + outward * EXACT * (abs(limit) + sum(map(abs, finite)))
    return [rest if not math.isfinite(end) else outward * INF if infinite else rest + end for end in ends]


def _narrow_by(algebra: Algebra, row: Row) -> bool:
    """The powers of one atom count as one term, or y^3 - 3y would have no bound for y > 0."""
    polynomials = _polynomials(row.body)
    terms = [
        (monomial, weight)
        for monomial, weight in row.body.items()
        if monomial and not (_is_power(monomial) and monomial[0][0] in polynomials)
    ]
    ends = [range_product((weight, weight), algebra.monomial_range(monomial)) for monomial, weight in terms]
    ends += [_values(weights, algebra.monomial_range(((index, 1),))) for index, weights in polynomials.items()]
    offset = row.body.get((), 0.0)
    floors = _rests([high for _, high in ends], row.lower - offset, -1)
    ceilings = _rests([low for low, _ in ends], row.upper - offset, 1)
    moved = False
    every: list[tuple[Monomial, float] | int] = [*terms, *polynomials]
    for term, (low, high), floor, ceiling in zip(every, ends, floors, ceilings):
        if not ((floor > low or ceiling < high) and floor <= ceiling):
            continue
        if isinstance(term, int):
            moved |= meet(algebra, term, _arguments(polynomials[term], floor, ceiling))
        else:
            moved |= _narrow_factors(algebra, term[0], range_product((floor, ceiling), (1 / term[1], 1 / term[1])))
    return moved


def _is_power(monomial: Monomial) -> bool:
    return len(monomial) == 1 and monomial[0][1] in range(1, HIGHEST_POWER + 1)


def _polynomials(a: Sum) -> dict[int, list[float]]:
    """The coefficients, lowest power first, for each atom that has several powers in the sum."""
    powers: dict[int, dict[int, float]] = defaultdict(dict)
    for monomial, weight in a.items():
        if _is_power(monomial) and math.isfinite(weight):
            powers[monomial[0][0]][int(monomial[0][1])] = weight
    return {index: [own.get(k, 0.0) for k in range(max(own) + 1)] for index, own in powers.items() if len(own) > 1}


def _values(weights: list[float], over: Range) -> Range:
    """A polynomial's range: its values at the ends and at its stationary points."""
    turns = np.clip(polynomial.polyroots(polynomial.polyder(weights)).real, *over)
    points = np.append(turns, [end for end in over if math.isfinite(end)])
    values, errors = polynomial.polyval(points, weights), ROOTS * polynomial.polyval(np.abs(points), np.abs(weights))
    limits = [weights[-1] * math.copysign(1, end) ** (len(weights) - 1) * INF for end in over if math.isinf(end)]
    found = np.concatenate([values - errors, values + errors, limits])
    return EVERYTHING if np.isnan(found).any() else (float(found.min()), float(found.max()))


def _arguments(weights: list[float], floor: float, ceiling: float) -> Range:
    """Beyond the real parts of all roots of p = limit, p stays on one side of that limit."""
    low, high = EVERYTHING
    for limit, sign in ((floor, -1), (ceiling, 1)):
        if abs(limit) < abs(weights[-1]) / EXACT:
            roots = polynomial.polyroots([-limit, *weights[1:]])
            error = PADDING * float(np.abs(roots).max())  # a multiple root is computed to few digits
            if sign * weights[-1] > 0:
                high = min(high, float(roots.real.max()) + error)
            if sign * weights[-1] * (-1) ** (len(weights) - 1) > 0:
                low = max(low, float(roots.real.min()) - error)
    return low, high


def _narrow_factors(algebra: Algebra, monomial: Monomial, allowed: Range) -> bool:
    moved = False
    for place, (index, exponent) in enumerate(monomial):
        others = algebra.monomial_range(monomial[:place] + monomial[place + 1 :])
        if not (others[0] <= 0 <= others[1] and allowed[0] <= 0 <= allowed[1]):
            atom, own = algebra.atoms[index], range_product(allowed, range_power(others, -1))
            moved |= meet(algebra, index, _bases(own, exponent, (atom.low, atom.high)))
    return moved


def _bases(powers: Range, exponent: float, present: Range) -> Range:
    """The range of the bases whose powers are in this one."""
    if exponent < 0:
        powers, exponent = range_power(powers, -1), -exponent
    low, high = (raised(end, 1 / exponent) for end in powers)
    if exponent % 2 == 1:
        return low, high
    if high < 0:
        return EVERYTHING
    if exponent % 1 or present[0] > -low:
        return (max(low, 0.0), high) if exponent % 1 or low > 0 else (-high, high)
    return (-high, -low) if present[1] < low else (-high, high)
