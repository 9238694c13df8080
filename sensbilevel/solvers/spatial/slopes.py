"""Derivatives in the algebra. At a kink they range over Clarke's generalised gradient."""

from collections import defaultdict
from collections.abc import Iterable

from sensbilevel.solvers.spatial.algebra import Algebra
from sensbilevel.solvers.spatial.polynomials import Sum, constant, expanded, single, total

Gradient = dict[int, Sum]


class Slopes:
    """Differentiates by some atoms.

    Attributes:
        rough: those by which something that was differentiated may have no derivative, as at a jump or a root's zero.
    """

    def __init__(self, algebra: Algebra, variables: Iterable[int], one_sided: set[int]) -> None:
        """`one_sided` are the atoms that cannot be negative anywhere, so that powers above one are smooth in them."""
        self.algebra, self._one_sided = algebra, one_sided
        variables = list(variables)
        self.rough = {
            atom for atom in algebra.rooted.intersection(variables) - one_sided if algebra.atoms[atom].low <= 0
        }
        self._known: dict[int, Gradient] = {atom: {atom: constant(1)} for atom in variables}
        self._variables = set(self._known)
        self.of({((atom, 1.0),): 1.0 for atom in algebra.rooted})

    def of(self, a: Sum) -> Gradient:
        for index in sorted(self.algebra.beneath([a]) - self._known.keys()):  # arguments come first
            self._known[index] = self._of_atom(index)
        return self._of_sum(a)

    def moves(self, a: Sum) -> bool:
        """Whether the sum depends on the variables."""
        return not self.algebra.beneath([a]).isdisjoint(self._variables)

    def _of_atom(self, index: int) -> Gradient:
        atom = self.algebra.atoms[index]
        inner = self._of_sum(atom.argument)
        if atom.function in ("exp", "abs") or (atom.is_sum and self._never_negative(atom.argument)):
            self._one_sided.add(index)
        edge = index in self.algebra.rooted and atom.low <= 0 and index not in self._one_sided
        if atom.slope is None or edge:
            self.rough |= inner.keys()
        outer = atom.slope() if inner and atom.slope else constant(1)
        return {variable: self.algebra.times(outer, slope) for variable, slope in inner.items()}

    def _never_negative(self, a: Sum) -> bool:
        factors = (factor for monomial in a for factor in monomial)
        return min(a.values()) > 0 and all(atom in self._one_sided or power % 2 == 0 for atom, power in factors)

    def _of_sum(self, a: Sum) -> Gradient:
        algebra, terms = self.algebra, defaultdict(list)
        for monomial, weight in a.items():
            for place, (atom, exponent) in enumerate(monomial):
                if not (inner := self._known[atom]):
                    continue
                at_the_edge = exponent % 1 and algebra.atoms[atom].low <= 0
                if at_the_edge and not (exponent > 1 and atom in self._one_sided):
                    self.rough |= inner.keys()
                others = {monomial[:place] + monomial[place + 1 :]: 1.0}
                outer = expanded(others, algebra.power(single(atom), exponent - 1))
                for variable, slope in inner.items():
                    terms[variable].append((weight * exponent, algebra.times(outer, slope)))
        return {variable: total(parts) for variable, parts in terms.items()}
