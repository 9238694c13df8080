"""Sums of monomials over numbered atoms. Exponents may be negative or fractional.

With atoms a0 and a1, the expression 3 + 2 a0^2 / a1 is the dictionary {(): 3, ((0, 2), (1, -1)): 2}.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

from sensbilevel.numerics.tolerances import EXACT

Monomial = tuple[tuple[int, float], ...]  # Pairs of an atom and its exponent, in the atoms' order. () is the number 1.
Sum = dict[Monomial, float]  # The coefficient of each monomial. A sum is never changed once it is made.
Label = int | str  # A row's place in the problem, or words for it. It is "" if the row has neither.


class SumRow(NamedTuple):
    """The constraint lower <= body <= upper. Its `label` names it in messages."""

    body: Sum
    lower: float
    upper: float
    label: Label = ""


def constant(value: float) -> Sum:
    """Return the number as a sum."""
    return {(): value} if value else {}


def as_sum(atom: int, exponent: float = 1.0) -> Sum:
    """Return the atom, or a power of it, as a sum."""
    return {((atom, exponent),): 1.0}


def constant_term(a: Sum) -> float:
    """Return the coefficient of the monomial 1."""
    return a.get((), 0.0)


def is_constant(a: Sum) -> bool:
    """Tell whether the sum holds no atom."""
    return not a or (len(a) == 1 and () in a)


def is_finite(a: Sum) -> bool:
    """Tell whether no coefficient is infinite or NaN."""
    return math.isfinite(sum(a.values()))


def is_linear(monomial: Monomial) -> bool:
    """Tell whether the monomial is one atom to the first power."""
    return len(monomial) == 1 and monomial[0][1] == 1


def atoms_in(a: Sum) -> set[int]:
    """Return the atoms that are factors of the sum's terms."""
    return {atom for monomial in a for atom, _ in monomial}


def sole_atom(a: Sum) -> int:
    """Return the atom of a sum that holds just one, as a variable does."""
    return min(atoms_in(a))


def size_of(a: Sum) -> float:
    """Return the largest coefficient, which is the size of the largest term if the atoms are of order one."""
    return max(map(abs, a.values()), default=0.0)


def size_without_constant(a: Sum) -> float:
    """Return the largest coefficient of a term that holds an atom, or 0 if none does."""
    return size_of({**a, (): 0.0})


def multiple(factor: float, a: Sum) -> Sum:
    """Return factor * a."""
    if not factor:
        return {}
    return {monomial: factor * weight for monomial, weight in a.items()}


def combination(terms: Iterable[tuple[float, Sum]], start: Sum | None = None) -> Sum:
    """Return `start` plus factor * a for each (factor, a). What rounding leaves of terms that cancel is dropped."""
    found = dict(start or {})
    for factor, a in terms:
        for monomial, weight in a.items():
            added = factor * weight
            coefficient = found.get(monomial, 0.0) + added
            if abs(coefficient) <= EXACT * abs(added) < math.inf:
                found.pop(monomial, None)
            else:
                found[monomial] = coefficient
    return found


def plus(a: Sum, b: Sum, factor: float = 1.0) -> Sum:
    """Return a + factor * b."""
    return combination([(factor, b)], a)


def minus(a: Sum, b: Sum) -> Sum:
    """Return a - b."""
    return combination([(-1, b)], a)


def expanded_product(a: Sum, b: Sum) -> Sum:
    """Return a * b, multiplied out."""
    return combination((weight, _times_monomial(monomial, b)) for monomial, weight in a.items())


def _times_monomial(monomial: Monomial, a: Sum) -> Sum:
    return {_monomial_product(monomial, other): weight for other, weight in a.items()}


def _monomial_product(first: Monomial, second: Monomial) -> Monomial:
    exponents = dict(first)
    for atom, exponent in second:
        exponents[atom] = exponents.get(atom, 0.0) + exponent
    return tuple(sorted((atom, exponent) for atom, exponent in exponents.items() if exponent))
