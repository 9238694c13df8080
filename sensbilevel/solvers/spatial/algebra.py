"""Expressions in the few operations that SCIP has, with their ranges and their derivatives.

An expression is a sum of monomials in atoms. An atom is a variable of the program, a function of another atom, or
an auxiliary variable that rows define, as exp(t) = a defines t = log(a).

SCIP's tolerances are absolute, so every atom is made to be of order one, and its size goes into a coefficient.
"""

import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field

from sensbilevel.numerics import sizes
from sensbilevel.solvers.spatial.intervals import (
    EVERYTHING,
    INF,
    OVERFLOW,
    Function,
    Range,
    extended_exp,
    extended_log,
    image,
    magnitude,
    range_power,
    range_product,
    signed_power,
    whole_range,
)
from sensbilevel.solvers.spatial.polynomials import (
    Monomial,
    Sum,
    SumRow,
    as_sum,
    atoms_in,
    combination,
    constant,
    constant_term,
    expanded_product,
    is_constant,
    is_linear,
    minus,
    multiple,
    plus,
    size_of,
    sole_atom,
)

NEAR_POLE = 1e-6  # SCIP cuts off the last 1e-9 before a pole, which is harmless only if no point comes this near.
LARGEST_EXPONENT = 12.0  # An exponential atom with a finite range stays below e^12 = 1.6e5, which SCIP resolves.
OFF_CENTRE = 4.0  # A variable that is so many widths away from zero is measured from its lower bound.
FINEST_UNIT = 1e-5  # As a share of a variable's size. A smaller unit would magnify rounding.
DIGITS = 13  # Sums whose coefficients agree to so many digits differ by rounding alone, and share their atoms.


@dataclass(eq=False)
class Atom:
    """A variable of SCIP's model or, with a `function`, that function of the one atom in `argument`.

    Attributes:
        low, high: bounds on its value, which are tightened as more becomes known.
        argument: what its value is a function of. It is empty for an independent variable.
        derivative: builds its derivative by the argument. It is None where there is none to rely on.
        rows, pairs: the constraints that define it. In each pair of atoms, one must be zero.
        is_sum: whether it simply equals its argument.
        binary: whether it is an auxiliary variable of 0 or 1.
        integer: whether it is an integer variable of the program.
        restricts: whether its definition excludes some values of its argument, as a logarithm's does.
    """

    low: float
    high: float
    function: Function | None = None
    argument: Sum = field(default_factory=dict)
    derivative: Callable[[], Sum] | None = None
    rows: list[SumRow] = field(default_factory=list)
    pairs: list[tuple[int, int]] = field(default_factory=list)
    is_sum: bool = False
    binary: bool = False
    integer: bool = False
    restricts: bool = False


class Algebra:
    """The atoms of one model, and the operations that make them. An expression that is built twice gets the same ones.

    Attributes:
        atoms: all atoms. Sums refer to them by their places in this list.
        unknown: the names of the functions that could not be stated, by the atoms that stand in for their values.
        radicands: the atoms of which a fractional power was taken, even one that has since cancelled.
    """

    def __init__(self) -> None:
        self.atoms: list[Atom] = []
        self.unknown: dict[int, str] = {}
        self.radicands: set[int] = set()
        self._shared: dict[Hashable, int] = {}

    # Making atoms.

    def add(self, atom: Atom) -> int:
        """Add a new atom, and return its number."""
        self.atoms.append(atom)
        return len(self.atoms) - 1

    def variable(self, low: float, high: float, unit: float, integer: bool = False) -> Sum:
        """Add a variable with these bounds and this typical size. Return it as offset + unit * atom."""
        if integer:
            return as_sum(self.add(Atom(*whole_range((low, high)), integer=True)))
        width = high - low
        unit = min(unit, max(width, FINEST_UNIT * max(-low, high))) or unit
        distance_from_zero = max(low, -high)
        offset = low if distance_from_zero > OFF_CENTRE * width else 0.0
        atom = self.add(Atom((low - offset) / unit, (high - offset) / unit))
        return plus(constant(offset), as_sum(atom), unit)

    def shared_atom(self, kind: Hashable, arguments: Iterable[Sum], define: Callable[[Sum], Atom]) -> int:
        """Return the atom of this kind with these arguments.

        If it is new, `define` is given the atom itself as a sum, so that the rows which define it can refer to it.
        """
        key = (kind, *map(_fingerprint, arguments))
        if key not in self._shared:
            index = self.add(Atom(-INF, INF))
            self._shared[key] = index
            self.atoms[index] = define(as_sum(index))
        return self._shared[key]

    def atom_for(self, a: Sum) -> int:
        """Return an atom that equals the sum."""
        if len(a) == 1:
            ((monomial, weight),) = a.items()
            if is_linear(monomial) and weight == 1:
                return sole_atom(a)

        def define(own: Sum) -> Atom:
            rows = [SumRow(minus(a, own), 0, 0)]
            return Atom(*self.range_of(a), argument=a, derivative=lambda: constant(1), rows=rows, is_sum=True)

        return self.shared_atom("sum", [a], define)

    def factored(self, a: Sum, signed: bool = True) -> tuple[float, int]:
        """Return a factor and an atom of order one, whose product is the sum.

        If it is `signed`, the factor may be negative, so that a and -a share their atom.
        """
        factor = size_of(a)
        if len(a) > 1:  # The terms may cancel.
            factor = min(factor, magnitude(self.range_of(a))) or factor
        if signed:
            factor = math.copysign(factor, a[max(a)])
        return factor, self.atom_for({monomial: weight / factor for monomial, weight in a.items()})

    def stand_in(self, name: str, arguments: list[Sum], ends: Range = EVERYTHING, kind: Hashable = None) -> Sum:
        """Return a variable for the value of a function that SCIP lacks. All that is known of it is its range.

        Its arguments need not be defined, so it refers only to the independent variables in them. Without a `kind`,
        it is not shared with another use of the function.
        """
        variables = [index for index in self.dependencies(arguments) if not self.atoms[index].argument]
        atom = Atom(*ends, argument={((index, 1.0),): 1.0 for index in variables})
        index = self.add(atom) if kind is None else self.shared_atom(kind, arguments, lambda own: atom)
        self.unknown[index] = name
        return as_sum(index)

    # What is known of a sum.

    def monomial_range(self, monomial: Monomial) -> Range:
        """Return the range of the monomial over the atoms' bounds."""
        found = (1.0, 1.0)
        for index, exponent in monomial:
            atom = self.atoms[index]
            found = range_product(found, range_power((atom.low, atom.high), exponent))
        return found

    def range_of(self, a: Sum) -> Range:
        """Return a range that holds every value of the sum over the atoms' bounds."""
        terms = [range_product((weight, weight), self.monomial_range(monomial)) for monomial, weight in a.items()]
        low = sum(end for end, _ in terms)
        high = sum(end for _, end in terms)
        if math.isnan(low):
            low = -INF
        if math.isnan(high):
            high = INF
        return low, high

    def dependencies(self, sums: Iterable[Sum], definitions: bool = False) -> set[int]:
        """Return the atoms in the sums, those in their arguments, and so on. `definitions` also follows their rows."""
        found: set[int] = set()
        pending = [index for a in sums for index in atoms_in(a)]
        while pending:
            index = pending.pop()
            if index in found:
                continue
            found.add(index)
            atom = self.atoms[index]
            pending += atoms_in(atom.argument)
            if definitions:
                for row in atom.rows:
                    pending += atoms_in(row.body)
        return found

    def domain_restrictions(self, a: Sum) -> set[int]:
        """Return the atoms that leave the sum undefined somewhere in the box: logarithms, poles and radicands."""
        inner = self.dependencies([a])
        found = {index for index in inner if self.atoms[index].restricts}
        for part in (a, *(self.atoms[index].argument for index in inner)):
            for monomial in part:
                found.update(index for index, exponent in monomial if exponent % 1 and self.atoms[index].low < 0)
        return found

    # Products and powers.

    def times(self, a: Sum, b: Sum) -> Sum:
        """Return a * b. Only affine sums are multiplied out, since SCIP bounds other products better unexpanded."""
        if is_constant(a):
            return multiple(constant_term(a), b)
        if is_constant(b):
            return multiple(constant_term(b), a)
        if a == b:
            return self.power(a, 2)
        is_short = len(a) * len(b) <= sizes.MOST_EXPANDED_TERMS or min(len(a), len(b)) == 1
        if is_short and _is_affine(a) and _is_affine(b):
            return expanded_product(a, b)
        return expanded_product(self._as_one_term(a), self._as_one_term(b))

    def _as_one_term(self, a: Sum) -> Sum:
        if len(a) == 1:
            return a
        factor, atom = self.factored(a)
        return multiple(factor, as_sum(atom))

    def power(self, a: Sum, exponent: float) -> Sum:
        """Return a^exponent."""
        if exponent == 0:
            return constant(1)
        if exponent == 1:
            return a
        if is_constant(a):
            return constant(_real_power(constant_term(a), exponent))

        is_whole = exponent % 1 == 0
        if is_whole and len(a) == 1:
            ((monomial, factor),) = a.items()
        else:
            factor, atom = self.factored(a, signed=is_whole)
            monomial = ((atom, 1.0),)
            if not is_whole:
                self.radicands.add(atom)
        found = constant(_real_power(factor, exponent))
        for atom, inner_exponent in monomial:
            found = expanded_product(found, self._atom_power(atom, inner_exponent * exponent))
        return found

    def _atom_power(self, index: int, exponent: float) -> Sum:
        """Near its pole, a negative power of a is stated as a positive power of t, where t a = 1."""
        atom = self.atoms[index]
        if exponent > 0 or atom.low > NEAR_POLE or atom.high < -NEAR_POLE:
            return as_sum(index, exponent)
        base = as_sum(index)

        def define(own: Sum) -> Atom:
            return Atom(
                *range_power((atom.low, atom.high), -1),
                argument=base,
                derivative=lambda: multiple(-1, expanded_product(own, own)),
                rows=[SumRow(expanded_product(own, base), 1, 1)],
                restricts=True,
            )

        return as_sum(self.shared_atom("inverse", [base], define), -exponent)

    # Functions.

    def _apply(self, function: Function, a: Sum, derivative: Callable[[Sum], Sum]) -> Sum:
        """Return one of SCIP's own functions of the sum. `derivative` is given the function's value."""
        argument = as_sum(self.atom_for(a))

        def define(own: Sum) -> Atom:
            return Atom(*image(function, self.range_of(argument)), function, argument, lambda: derivative(own))

        return as_sum(self.shared_atom(function, [argument], define))

    def exp(self, a: Sum) -> Sum:
        """Return exp(a) as exp(shift) * exp(a - shift), with a shift that makes the second factor of order one."""
        if is_constant(a):
            return constant(extended_exp(constant_term(a)))
        low, high = self.range_of(a)
        shift = min(max(0.0, low), high)  # This is the value of a that is nearest to zero.
        if high < OVERFLOW:
            shift = max(shift, high - LARGEST_EXPONENT)
        shift = max(shift, -OVERFLOW)
        return multiple(extended_exp(shift), self._apply("exp", plus(a, constant(-shift)), lambda own: own))

    def log(self, a: Sum) -> Sum:
        """Return log(a) as the t with exp(t) = a, since SCIP's own logarithm would cut off trace amounts."""
        if is_constant(a):
            return constant(extended_log(constant_term(a)))
        factor, index = self.factored(a, signed=False)
        argument = as_sum(index)
        low = self.atoms[index].low
        high = self.atoms[index].high

        def define(own: Sum) -> Atom:
            ends = (extended_log(low), extended_log(high)) if high > 0 else EVERYTHING
            atom = Atom(*ends, argument=argument, derivative=lambda: self.power(argument, -1), restricts=low <= 0)
            self.atoms[sole_atom(own)] = atom  # The exponential takes its shift from this range.
            atom.rows = [SumRow(minus(self.exp(own), argument), 0, 0)]
            return atom

        return plus(constant(math.log(factor)), as_sum(self.shared_atom("log", [argument], define)))

    def sin(self, a: Sum) -> Sum:
        """Return sin(a)."""
        if is_constant(a):
            return constant(math.sin(constant_term(a)))
        return self._apply("sin", a, lambda own: self.cos(a))

    def cos(self, a: Sum) -> Sum:
        """Return cos(a)."""
        if is_constant(a):
            return constant(math.cos(constant_term(a)))
        return self._apply("cos", a, lambda own: multiple(-1, self.sin(a)))

    def absolute(self, a: Sum) -> Sum:
        """Return |a|."""
        if is_constant(a):
            return constant(size_of(a))
        factor, index = self.factored(a)
        return multiple(abs(factor), self._apply("abs", as_sum(index), lambda own: self._subgradient(index)))

    def _subgradient(self, index: int) -> Sum:
        """Return a subgradient s of |a|: it is 1 where a > 0, -1 where a < 0, and anything between at the kink.

        With a = a+ - a-, that is the complementarity of a+ with 1 - s, and of a- with 1 + s.
        """
        atom = self.atoms[index]
        if atom.low > 0 or atom.high < 0:
            return constant(math.copysign(1, atom.low))
        a = as_sum(index)

        def define(own: Sum) -> Atom:
            positive_part = self.add(Atom(0, atom.high))
            negative_part = self.add(Atom(0, -atom.low))
            below_one = self.add(Atom(0, 2))
            above_minus_one = self.add(Atom(0, 2))
            rows = [
                SumRow(combination([(1, as_sum(positive_part)), (-1, as_sum(negative_part)), (-1, a)]), 0, 0),
                SumRow(plus(own, as_sum(below_one)), 1, 1),
                SumRow(minus(own, as_sum(above_minus_one)), -1, -1),
            ]
            pairs = [(positive_part, below_one), (negative_part, above_minus_one)]
            return Atom(-1, 1, argument=a, rows=rows, pairs=pairs)

        return as_sum(self.shared_atom("subgradient", [a], define))

    def step(self, a: Sum, at_zero: float) -> Sum:
        """Return 1 where a > 0 and 0 where a < 0, as the binary b with (2 b - 1) a >= 0.

        At the jump b may be either, which only widens a relaxation. `at_zero` is the function's true value there.
        """
        if not a:
            return constant(at_zero)
        if is_constant(a):
            return constant(float(constant_term(a) > 0))
        _, index = self.factored(a, signed=False)
        argument = as_sum(index)

        def define(own: Sum) -> Atom:
            sign = plus(constant(-1), own, 2)
            return Atom(0, 1, argument=argument, rows=[SumRow(expanded_product(sign, argument), 0, INF)], binary=True)

        return as_sum(self.shared_atom(("step", at_zero), [argument], define))


def _fingerprint(a: Sum) -> Hashable:
    return frozenset((monomial, f"{weight:.{DIGITS}g}") for monomial, weight in a.items())


def _is_affine(a: Sum) -> bool:
    return all(not monomial or is_linear(monomial) for monomial in a)


def _real_power(base: float, exponent: float) -> float:
    """Return base^exponent, which is NaN where it is not real and infinite where it overflows."""
    if base < 0 and exponent % 1:
        return math.nan
    is_even = exponent % 2 == 0
    return signed_power(abs(base) if is_even else base, exponent)
