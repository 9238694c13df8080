"""Derivatives in the algebra, by the chain rule in forward mode. At a kink they range over Clarke's subgradients."""

from collections import defaultdict
from collections.abc import Iterable

from sensbilevel.solvers.spatial.algebra import Algebra
from sensbilevel.solvers.spatial.polynomials import Sum, as_sum, combination, constant, expanded_product

Gradient = dict[int, Sum]  # The partial derivative by each variable. One that is missing is zero.


class Slopes:
    """Differentiates sums by some of the atoms, which are called the variables here.

    Attributes:
        rough: the variables by which some sum so far may have no derivative, as at a jump or at the zero of a root.
    """

    def __init__(self, algebra: Algebra, variables: Iterable[int], nonnegative: set[int]) -> None:
        """`nonnegative` holds the atoms that cannot be negative even outside the present box, and gains more of them.

        A power such as a^1.5 of those is smooth. Of any other atom, it ends the function's domain at a = 0.
        """
        self.algebra = algebra
        self._nonnegative = nonnegative
        self._gradients: dict[int, Gradient] = {atom: {atom: constant(1)} for atom in variables}
        self._variables = set(self._gradients)
        self.rough = {atom for atom in self._variables if self._ends_the_domain(atom)}
        # A root that has cancelled from the sums still limits the domain, so all radicands are visited now.
        self.of({((atom, 1.0),): 1.0 for atom in algebra.radicands})

    def of(self, a: Sum) -> Gradient:
        """Return the gradient of the sum."""
        # An atom is numbered after those in its argument, so this order finds their gradients first.
        for index in sorted(self.algebra.dependencies([a]) - self._gradients.keys()):
            self._gradients[index] = self._of_atom(index)
        return self._of_sum(a)

    def varies(self, a: Sum) -> bool:
        """Tell whether the sum depends on the variables."""
        return not self.algebra.dependencies([a]).isdisjoint(self._variables)

    def _ends_the_domain(self, index: int) -> bool:
        """Tell whether the atom is a radicand that may reach zero, with undefined points beyond."""
        is_radicand = index in self.algebra.radicands
        return is_radicand and self.algebra.atoms[index].low <= 0 and index not in self._nonnegative

    def _of_atom(self, index: int) -> Gradient:
        atom = self.algebra.atoms[index]
        inner = self._of_sum(atom.argument)
        if atom.function in ("exp", "abs") or (atom.is_sum and self._is_nonnegative(atom.argument)):
            self._nonnegative.add(index)
        if atom.derivative is None or self._ends_the_domain(index):
            self.rough |= inner.keys()
        outer = atom.derivative() if inner and atom.derivative else constant(1)
        return {variable: self.algebra.times(outer, partial) for variable, partial in inner.items()}

    def _is_nonnegative(self, a: Sum) -> bool:
        """Tell whether every term is a positive multiple of even powers and of nonnegative atoms."""
        factors = (factor for monomial in a for factor in monomial)
        return min(a.values()) > 0 and all(atom in self._nonnegative or power % 2 == 0 for atom, power in factors)

    def _of_sum(self, a: Sum) -> Gradient:
        """Apply the product rule to each term. The gradients of the sum's atoms must be known."""
        algebra = self.algebra
        terms = defaultdict(list)
        for monomial, weight in a.items():
            for place, (atom, exponent) in enumerate(monomial):
                inner = self._gradients[atom]
                if not inner:
                    continue
                is_root_at_zero = exponent % 1 and algebra.atoms[atom].low <= 0
                if is_root_at_zero and not (exponent > 1 and atom in self._nonnegative):
                    self.rough |= inner.keys()
                other_factors = {monomial[:place] + monomial[place + 1 :]: 1.0}
                outer = expanded_product(other_factors, algebra.power(as_sum(atom), exponent - 1))
                for variable, partial in inner.items():
                    terms[variable].append((weight * exponent, algebra.times(outer, partial)))
        return {variable: combination(parts) for variable, parts in terms.items()}
