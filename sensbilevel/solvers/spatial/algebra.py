"""Expressions in the few operations that SCIP has, with their ranges and their derivatives.

SCIP's tolerances are absolute, so every atom is made to be of order one, and its size goes into a coefficient.
"""

import math
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Literal

from sensbilevel.solvers.spatial.polynomials import (
    EVERYTHING,
    INF,
    Monomial,
    Range,
    Row,
    Sum,
    atoms_in,
    constant,
    expanded,
    is_constant,
    is_linear,
    multiple,
    plus,
    raised,
    range_power,
    range_product,
    single,
    size_of,
    total,
    whole_range,
)

Function = Literal["exp", "sin", "cos", "abs"]

NEAR_POLE = 1e-6  # SCIP cuts off the last 1e-9 before a pole, which is harmless only if no point comes near
GROWTH = 12.0  # an exponential with a finite range stays below e^12, or 1.6e5
OFF_CENTRE = 4.0  # a variable that is so many widths away from zero is measured from its lower bound
FINEST = 1e-5  # of a variable's size: a smaller unit would magnify rounding
MOST_TERMS = 400  # of a product that is multiplied out
DIGITS = 13  # sums that agree to so many are one atom


@dataclass(eq=False)
class Atom:
    """A variable of SCIP's model or, with a `function`, that function of the atom in `argument`.

    Attributes:
        argument, slope: what it is a function of, and its derivative by that; None where there is none to rely on.
        rows, pairs: what defines it. Each pair is of two atoms, of which one is zero.
        restricts: whether its definition excludes some values of its argument, as a logarithm's does.
    """

    low: float
    high: float
    function: Function | None = None
    argument: Sum = field(default_factory=dict)
    slope: Callable[[], Sum] | None = None
    rows: list[Row] = field(default_factory=list)
    pairs: list[tuple[int, int]] = field(default_factory=list)
    is_sum: bool = False
    binary: bool = False
    integer: bool = False
    restricts: bool = False


def _exp(value: float) -> float:
    return math.exp(value) if value < 700 else INF


def _log(value: float) -> float:
    return math.log(value) if value > 0 else -INF


def image(function: Function, a: Range) -> Range:
    if function == "exp":
        return _exp(min(a[0], 699.0)), _exp(a[1])
    if function == "abs":
        return max(0.0, a[0], -a[1]), max(-a[0], a[1])
    if not a[1] - a[0] < math.tau:
        return -1.0, 1.0
    low, high = sorted(map(math.sin if function == "sin" else math.cos, a))
    first, last = (end / math.tau - (function == "sin") / 4 for end in a)  # in turns from a crest
    trough, crest = (math.ceil(first - phase) <= last - phase for phase in (0.5, 0.0))
    return -1.0 if trough else low, 1.0 if crest else high


def preimage(function: Function, a: Range) -> Range:
    return (_log(a[0]), _log(a[1])) if function == "exp" else (-a[1], a[1]) if function == "abs" else EVERYTHING


class Algebra:
    """The atoms of one model. An expression that is built twice gets the same ones.

    Attributes:
        unknown: the names of the functions that could not be stated, by the atoms that stand in for their values.
        rooted: the atoms of which a fractional power was taken, even one that has since cancelled.
    """

    def __init__(self) -> None:
        self.atoms: list[Atom] = []
        self.unknown: dict[int, str] = {}
        self.rooted: set[int] = set()
        self._made: dict[Hashable, int] = {}

    def add(self, atom: Atom) -> int:
        self.atoms.append(atom)
        return len(self.atoms) - 1

    def variable(self, low: float, high: float, unit: float, integer: bool = False) -> Sum:
        """A new variable, as its unit times an atom, plus an offset."""
        if integer:
            return single(self.add(Atom(*whole_range((low, high)), integer=True)))
        unit = min(unit, max(high - low, FINEST * max(-low, high))) or unit
        offset = low if max(low, -high) > OFF_CENTRE * (high - low) else 0.0
        atom = self.add(Atom((low - offset) / unit, (high - offset) / unit))
        return plus(constant(offset), single(atom), unit)

    def once(self, kind: Hashable, arguments: Iterable[Sum], make: Callable[[Sum], Atom]) -> int:
        """The atom of this kind with these arguments. If it is new, `make` defines it, given the atom as a sum."""
        key = kind, *(frozenset((term, f"{weight:.{DIGITS}g}") for term, weight in a.items()) for a in arguments)
        if key not in self._made:
            index = self._made[key] = self.add(Atom(-INF, INF))
            self.atoms[index] = make(single(index))
        return self._made[key]

    def monomial_range(self, monomial: Monomial) -> Range:
        found = 1.0, 1.0
        for index, exponent in monomial:
            atom = self.atoms[index]
            found = range_product(found, range_power((atom.low, atom.high), exponent))
        return found

    def range_of(self, a: Sum) -> Range:
        ends = [range_product((weight, weight), self.monomial_range(monomial)) for monomial, weight in a.items()]
        low, high = sum(end for end, _ in ends), sum(end for _, end in ends)
        return -INF if low != low else low, INF if high != high else high

    def named(self, a: Sum) -> int:
        """An atom that equals the sum."""
        if len(a) == 1 and is_linear(monomial := next(iter(a))) and a[monomial] == 1:
            return monomial[0][0]

        def make(own: Sum) -> Atom:
            rows = [Row(plus(a, own, -1), 0, 0)]
            return Atom(*self.range_of(a), argument=a, slope=lambda: constant(1), rows=rows, is_sum=True)

        return self.once("sum", [a], make)

    def factored(self, a: Sum, signed: bool = True) -> tuple[float, int]:
        """a as a number times an atom. The number is positive unless it may be `signed`."""
        size = size_of(a)
        if len(a) > 1:
            size = min(size, max(map(abs, self.range_of(a)))) or size
        size = math.copysign(size, a[max(a)]) if signed else size
        return size, self.named({monomial: weight / size for monomial, weight in a.items()})

    def times(self, a: Sum, b: Sum) -> Sum:
        """Only a product of linear sums is multiplied out: SCIP bounds the others better as they stand."""
        if is_constant(a) or is_constant(b):
            return multiple(a.get((), 0.0), b) if is_constant(a) else multiple(b.get((), 0.0), a)
        if a == b:
            return self.power(a, 2)
        linear = [all(not monomial or is_linear(monomial) for monomial in side) for side in (a, b)]
        if all(linear) and (len(a) * len(b) <= MOST_TERMS or min(len(a), len(b)) == 1):
            return expanded(a, b)
        return expanded(self._as_monomial(a), self._as_monomial(b))

    def _as_monomial(self, a: Sum) -> Sum:
        if len(a) == 1:
            return a
        size, atom = self.factored(a)
        return multiple(size, single(atom))

    def power(self, a: Sum, exponent: float) -> Sum:
        whole = exponent % 1 == 0
        if exponent in (0, 1):
            return a if exponent else constant(1)
        if is_constant(a):
            return constant(_signed_power(a.get((), 0.0), exponent))
        if whole and len(a) == 1:
            ((monomial, size),) = a.items()
        else:
            size, atom = self.factored(a, signed=whole)
            monomial = ((atom, 1.0),)
            self.rooted |= set() if whole else {atom}
        found = constant(_signed_power(size, exponent))
        for atom, own in monomial:
            found = expanded(found, self._atom_power(atom, own * exponent))
        return found

    def _atom_power(self, index: int, exponent: float) -> Sum:
        atom, base = self.atoms[index], single(index)
        if exponent > 0 or atom.low > NEAR_POLE or atom.high < -NEAR_POLE:
            return single(index, exponent)

        def make(own: Sum) -> Atom:
            ends, rows = range_power((atom.low, atom.high), -1), [Row(expanded(own, base), 1, 1)]
            return Atom(*ends, None, base, lambda: multiple(-1, expanded(own, own)), rows, restricts=True)

        return single(self.once("inverse", [base], make), -exponent)

    def _applied(self, function: Function, a: Sum, slope: Callable[[Sum], Sum]) -> Sum:
        argument = single(self.named(a))

        def make(own: Sum) -> Atom:
            return Atom(*image(function, self.range_of(argument)), function, argument, lambda: slope(own))

        return single(self.once(function, [argument], make))

    def exp(self, a: Sum) -> Sum:
        if is_constant(a):
            return constant(_exp(a.get((), 0.0)))
        low, high = self.range_of(a)
        level = max(min(max(0.0, low), high), high - GROWTH if high < 700 else -INF, -700.0)
        return multiple(_exp(level), self._applied("exp", plus(a, constant(-level)), lambda own: own))

    def log(self, a: Sum) -> Sum:
        """Stated as exp(t) = a, since SCIP's own logarithm would cut off trace amounts."""
        if is_constant(a):
            return constant(_log(a.get((), 0.0)))
        size, index = self.factored(a, signed=False)
        argument, low, high = single(index), self.atoms[index].low, self.atoms[index].high

        def make(own: Sum) -> Atom:
            ends = (_log(low), _log(high)) if high > 0 else EVERYTHING
            self.atoms[min(atoms_in(own))] = atom = Atom(*ends, None, argument, lambda: self.power(argument, -1))
            atom.rows, atom.restricts = [Row(plus(self.exp(own), argument, -1), 0, 0)], low <= 0
            return atom

        return plus(constant(math.log(size)), single(self.once("log", [argument], make)))

    def sin(self, a: Sum) -> Sum:
        if is_constant(a):
            return constant(math.sin(a.get((), 0.0)))
        return self._applied("sin", a, lambda own: self.cos(a))

    def cos(self, a: Sum) -> Sum:
        if is_constant(a):
            return constant(math.cos(a.get((), 0.0)))
        return self._applied("cos", a, lambda own: multiple(-1, self.sin(a)))

    def magnitude(self, a: Sum) -> Sum:
        if is_constant(a):
            return constant(size_of(a))
        size, index = self.factored(a)
        return multiple(abs(size), self._applied("abs", single(index), lambda own: self._subgradient(index)))

    def _subgradient(self, index: int) -> Sum:
        """Of |a|: 1 where a > 0, -1 where a < 0, and anything between at the kink."""
        atom = self.atoms[index]
        if atom.low > 0 or atom.high < 0:
            return constant(math.copysign(1, atom.low))

        def make(own: Sum) -> Atom:
            above, below, to_one, from_minus_one = (self.add(Atom(0, end)) for end in (atom.high, -atom.low, 2, 2))
            rows = [
                Row(total([(1, single(above)), (-1, single(below)), (-1, single(index))]), 0, 0),
                Row(plus(own, single(to_one)), 1, 1),
                Row(plus(own, single(from_minus_one), -1), -1, -1),
            ]
            return Atom(-1, 1, None, single(index), None, rows, [(above, to_one), (below, from_minus_one)])

        return single(self.once("subgradient", [single(index)], make))

    def step(self, a: Sum, at_zero: float) -> Sum:
        """1 where a > 0 and 0 where a < 0. At the jump it may be either, which only widens a relaxation."""
        if is_constant(a):
            return constant(float(a[()] > 0) if a else at_zero)
        argument = single(self.factored(a, signed=False)[1])

        def make(own: Sum) -> Atom:
            sign = plus(constant(-1), own, 2)
            return Atom(0, 1, None, argument, None, [Row(expanded(sign, argument), 0, INF)], binary=True)

        return single(self.once(("step", at_zero), [argument], make))

    def stand_in(self, name: str, arguments: list[Sum], ends: Range = EVERYTHING, kind: Hashable = None) -> Sum:
        """A variable for the value of a function that SCIP lacks. All that is known of it is its range.

        Its arguments need not be defined, so it refers to the variables in them alone. Without a `kind` it is new.
        """
        variables = (index for index in self.beneath(arguments) if not self.atoms[index].argument)
        atom = Atom(*ends, argument={((index, 1.0),): 1.0 for index in variables})
        index = self.add(atom) if kind is None else self.once(kind, arguments, lambda own: atom)
        self.unknown[index] = name
        return single(index)

    def beneath(self, sums: Iterable[Sum], definitions: bool = False) -> set[int]:
        """The atoms in the sums, those in their arguments and, if asked, those in what defines them."""
        found: set[int] = set()
        pending = [atom for a in sums for atom in atoms_in(a)]
        while pending:
            if (index := pending.pop()) not in found:
                found.add(index)
                atom = self.atoms[index]
                pending += atoms_in(atom.argument)
                pending += [one for row in atom.rows for one in atoms_in(row.body)] if definitions else []
        return found

    def restricting(self, a: Sum) -> set[int]:
        """The atoms for some of whose values the sum is undefined."""
        inner = self.beneath([a])
        monomials = [*a, *(monomial for index in inner for monomial in self.atoms[index].argument)]
        roots = {atom for monomial in monomials for atom, power in monomial if power % 1 and self.atoms[atom].low < 0}
        return roots | {index for index in inner if self.atoms[index].restricts}


def _signed_power(base: float, exponent: float) -> float:
    if base < 0 and exponent % 1:
        return math.nan
    return raised(base if exponent % 2 else abs(base), exponent)
