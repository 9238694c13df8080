"""Narrow the atoms' ranges to what the rows imply, by propagating intervals. It works in any units."""

import math
from collections.abc import Sequence

from sensbilevel.numerics.tolerances import EXACT
from sensbilevel.runtime import clock
from sensbilevel.solvers.spatial.algebra import Algebra, image, preimage
from sensbilevel.solvers.spatial.polynomials import (
    EVERYTHING,
    INF,
    Monomial,
    Range,
    Row,
    atoms_in,
    raised,
    range_power,
    range_product,
)

ROUNDS = 12
PROGRESS = 0.9  # another round is worth it after a range has shrunk to this share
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
                moved.append(_meet(algebra, index, image(atom.function, (inner.low, inner.high))))
                moved.append(_meet(algebra, argument, preimage(atom.function, (atom.low, atom.high))))
        if not any(moved):
            break
    for atom, (low, high) in zip(atoms, given):
        padding = PADDING * (width if (width := atom.high - atom.low) < INF else 1.0)
        if not atom.binary:
            low, high = max(low, _padded(atom.low, padding)), min(high, -_padded(-atom.high, padding))
        atom.low, atom.high = low, high


def _padded(low: float, padding: float) -> float:
    """Its sign is kept, which is worth more to SCIP than the padding."""
    return max(low - padding, low / 2) if low >= 0 else low - padding


def _meet(algebra: Algebra, index: int, found: Range) -> bool:
    """Intersect the atom's range with what was found; True if that was progress."""
    atom = algebra.atoms[index]
    low, high = max(atom.low, found[0] - EXACT * abs(found[0])), min(atom.high, found[1] + EXACT * abs(found[1]))
    if not (low <= high and low < INF and high > -INF):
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
    terms = [(monomial, weight) for monomial, weight in row.body.items() if monomial]
    ends = [range_product((weight, weight), algebra.monomial_range(monomial)) for monomial, weight in terms]
    offset = row.body.get((), 0.0)
    floors = _rests([high for _, high in ends], row.lower - offset, -1)
    ceilings = _rests([low for low, _ in ends], row.upper - offset, 1)
    moved = False
    for (monomial, weight), (low, high), floor, ceiling in zip(terms, ends, floors, ceilings):
        if (floor > low or ceiling < high) and floor <= ceiling:
            moved |= _narrow_factors(algebra, monomial, range_product((floor, ceiling), (1 / weight, 1 / weight)))
    return moved


def _narrow_factors(algebra: Algebra, monomial: Monomial, allowed: Range) -> bool:
    moved = False
    for place, (index, exponent) in enumerate(monomial):
        others = algebra.monomial_range(monomial[:place] + monomial[place + 1 :])
        if not (others[0] <= 0 <= others[1] and allowed[0] <= 0 <= allowed[1]):
            atom, own = algebra.atoms[index], range_product(allowed, range_power(others, -1))
            moved |= _meet(algebra, index, _bases(own, exponent, (atom.low, atom.high)))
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
