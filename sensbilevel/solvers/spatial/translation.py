"""Translate CasADi's instructions into the algebra. A function that SCIP lacks is rewritten, or gets a stand-in."""

import math
from collections.abc import Callable, Sequence
from functools import cache

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.runtime import clock
from sensbilevel.solvers.spatial.algebra import Algebra, Atom
from sensbilevel.solvers.spatial.intervals import EVERYTHING, Range
from sensbilevel.solvers.spatial.polynomials import (
    Sum,
    SumRow,
    as_sum,
    atoms_in,
    constant,
    constant_term,
    is_constant,
    is_finite,
    minus,
    multiple,
    plus,
    sole_atom,
)
from sensbilevel.symbolic.tape import Tape

ONE = constant(1)
CALL = "a call to a table, a solver or other code"
UNDEFINED_CHOICE = "a choice (if_else, fmax, fmin) between expressions that are not defined over the whole box"

# The functions without a rule whose values are at least bounded.
_RANGES: dict[int, Range] = {ca.OP_ERF: (-1, 1), ca.OP_ATAN2: (-math.pi, math.pi)}
# These are defined even where an argument is not, and SCIP would exclude such points.
_CHOICES = {ca.OP_FMAX, ca.OP_FMIN, ca.OP_LT, ca.OP_LE, ca.OP_IF_ELSE_ZERO, ca.OP_NOT, ca.OP_AND, ca.OP_OR}


def translate(algebra: Algebra, tape: Tape, variables: Sequence[Sum], p: Array | None = None) -> list[Sum]:
    """Return the tape's expressions, with these sums for its variables and these numbers for its parameter."""
    if p is None:
        p = np.zeros(0)
    numbers = [constant(value) for value in tape.numbers(p).tolist()]
    found = tape.replay(variables, numbers, constant, lambda operation, *sums: _apply(algebra, operation, sums))
    return [_resolved(algebra, a) for a in found]


def lacking(function: str) -> str:
    """Return the message, with its remedy, for a function that got a stand-in."""
    return f"SCIP cannot take {function}. Restate it with exp, log, sin, cos, abs and powers"


class _CallResults(Sum):
    """All the results of a call. The tape does not tell them apart, so each use gets a stand-in of its own."""


def _resolved(algebra: Algebra, a: Sum) -> Sum:
    return algebra.stand_in(CALL, [a]) if isinstance(a, _CallResults) else a


def _apply(algebra: Algebra, operation: int, operands: tuple[Sum, ...]) -> Sum:
    """Translate one instruction."""
    clock.check()
    arguments = [_resolved(algebra, a) for a in operands]
    if operation == ca.OP_CALL:
        return _CallResults(algebra.stand_in(CALL, arguments))
    if operation not in _RULES:
        return algebra.stand_in(_name_of(operation), arguments, _RANGES.get(operation, EVERYTHING), operation)
    if operation in _CHOICES and any(algebra.domain_restrictions(a) or not is_finite(a) for a in arguments):
        return algebra.stand_in(UNDEFINED_CHOICE, arguments, EVERYTHING, operation)
    return _RULES[operation](algebra, *arguments)


@cache
def _name_of(operation: int) -> str:
    name = next(name for name in dir(ca) if name.startswith("OP_") and getattr(ca, name) == operation)
    return name.removeprefix("OP_").lower()


def _add(algebra: Algebra, a: Sum, b: Sum) -> Sum:
    """Add the shorter sum to a copy of the longer, which is the faster way round."""
    return plus(a, b) if len(a) > len(b) else plus(b, a)


def _divide(algebra: Algebra, a: Sum, b: Sum) -> Sum:
    return algebra.times(a, algebra.power(b, -1))


def _power(algebra: Algebra, a: Sum, b: Sum) -> Sum:
    """Return a^b, which for a variable b is exp(b log a)."""
    if is_constant(b):
        return algebra.power(a, constant_term(b))
    if algebra.range_of(a)[0] > 0:
        return algebra.exp(algebra.times(b, algebra.log(a)))
    return algebra.stand_in("a variable power of a base that is not bounded above zero", [a, b], kind="power")


def _hypot(algebra: Algebra, a: Sum, b: Sum) -> Sum:
    return algebra.power(plus(algebra.power(a, 2), algebra.power(b, 2)), 0.5)


def _max_or_min(algebra: Algebra, a: Sum, b: Sum, sign: int) -> Sum:
    """Return (a + b + sign |a - b|) / 2."""
    return multiple(0.5, plus(plus(a, b), algebra.absolute(minus(a, b)), sign))


def _cosh_or_sinh(algebra: Algebra, a: Sum, sign: int) -> Sum:
    """Return (exp(a) + sign exp(-a)) / 2."""
    return multiple(0.5, plus(algebra.exp(a), algebra.exp(multiple(-1, a)), sign))


def _tanh(algebra: Algebra, a: Sum) -> Sum:
    """Return 1 - 2 / (1 + exp(2 a))."""
    denominator = plus(ONE, algebra.exp(multiple(2, a)))
    return plus(ONE, algebra.power(denominator, -1), -2)


def _atanh(algebra: Algebra, a: Sum) -> Sum:
    """Return (log(1 + a) - log(1 - a)) / 2."""
    return multiple(0.5, minus(algebra.log(plus(ONE, a)), algebra.log(minus(ONE, a))))


def _root(algebra: Algebra, offset: float, a: Sum, sign: int = 1) -> Sum:
    """Return sqrt(offset + sign a^2)."""
    return algebra.power(plus(constant(offset), algebra.power(a, 2), sign), 0.5)


def _asin(algebra: Algebra, a: Sum) -> Sum:
    """Return the t in [-pi/2, pi/2] with sin(t) = a. It has no derivative at a = -1 and a = 1."""
    low, high = algebra.range_of(a)

    def derivative() -> Sum:
        return algebra.power(_root(algebra, 1, a, -1), -1)

    def define(own: Sum) -> Atom:
        return Atom(
            -math.pi / 2,
            math.pi / 2,
            argument=a,
            derivative=derivative if low > -1 and high < 1 else None,
            rows=[SumRow(minus(algebra.sin(own), a), 0, 0)],
            restricts=low < -1 or high > 1,
        )

    return as_sum(algebra.shared_atom("asin", [a], define))


def _atan(algebra: Algebra, a: Sum) -> Sum:
    """Return the t in [-pi/2, pi/2] with sin(t) = a cos(t)."""

    def define(own: Sum) -> Atom:
        rows = [SumRow(minus(algebra.sin(own), algebra.times(a, algebra.cos(own))), 0, 0)]
        low, high = map(math.atan, algebra.range_of(a))
        return Atom(low, high, argument=a, derivative=lambda: algebra.power(algebra.cos(own), 2), rows=rows)

    return as_sum(algebra.shared_atom("atan", [a], define))


def _asinh(algebra: Algebra, a: Sum) -> Sum:
    """Return the t with sinh(t) = a."""

    def define(own: Sum) -> Atom:
        low, high = map(math.asinh, algebra.range_of(a))
        atom = Atom(low, high, argument=a, derivative=lambda: algebra.power(_root(algebra, 1, a), -1))
        algebra.atoms[sole_atom(own)] = atom  # The exponentials take their shifts from this range.
        atom.rows = [SumRow(minus(_cosh_or_sinh(algebra, own, -1), a), 0, 0)]
        return atom

    return as_sum(algebra.shared_atom("asinh", [a], define))


def _truth(algebra: Algebra, a: Sum) -> Sum:
    """Return 1 where a is not zero, and 0 where it is."""
    if is_constant(a):
        return constant(float(bool(a)))
    is_logical = all(algebra.atoms[atom].binary for atom in atoms_in(a)) and algebra.range_of(a) == (0, 1)
    if not is_logical:
        return algebra.step(algebra.absolute(a), 0)
    if all(weight % 1 == 0 for weight in a.values()):  # It is 0 or 1 already.
        return a
    return algebra.step(a, 0)


def _not(algebra: Algebra, a: Sum) -> Sum:
    return minus(ONE, _truth(algebra, a))


def _or(algebra: Algebra, a: Sum, b: Sum) -> Sum:
    return minus(ONE, algebra.times(_not(algebra, a), _not(algebra, b)))


# The rule for each of CasADi's operations takes the algebra and the operands.
_RULES: dict[int, Callable[..., Sum]] = {
    ca.OP_ASSIGN: lambda algebra, a: a,
    ca.OP_ADD: _add,
    ca.OP_SUB: lambda algebra, a, b: minus(a, b),
    ca.OP_NEG: lambda algebra, a: multiple(-1, a),
    ca.OP_TWICE: lambda algebra, a: multiple(2, a),
    ca.OP_MUL: Algebra.times,
    ca.OP_DIV: _divide,
    ca.OP_INV: lambda algebra, a: algebra.power(a, -1),
    ca.OP_SQ: lambda algebra, a: algebra.power(a, 2),
    ca.OP_SQRT: lambda algebra, a: algebra.power(a, 0.5),
    ca.OP_POW: _power,
    ca.OP_CONSTPOW: _power,
    ca.OP_HYPOT: _hypot,
    ca.OP_EXP: Algebra.exp,
    ca.OP_EXPM1: lambda algebra, a: minus(algebra.exp(a), ONE),
    ca.OP_LOG: Algebra.log,
    ca.OP_LOG1P: lambda algebra, a: algebra.log(plus(ONE, a)),
    ca.OP_SIN: Algebra.sin,
    ca.OP_COS: Algebra.cos,
    ca.OP_TAN: lambda algebra, a: _divide(algebra, algebra.sin(a), algebra.cos(a)),
    ca.OP_ASIN: _asin,
    ca.OP_ACOS: lambda algebra, a: minus(constant(math.pi / 2), _asin(algebra, a)),
    ca.OP_ATAN: _atan,
    ca.OP_SINH: lambda algebra, a: _cosh_or_sinh(algebra, a, -1),
    ca.OP_COSH: lambda algebra, a: _cosh_or_sinh(algebra, a, 1),
    ca.OP_TANH: _tanh,
    ca.OP_ASINH: _asinh,
    ca.OP_ACOSH: lambda algebra, a: algebra.log(plus(a, _root(algebra, -1, a))),
    ca.OP_ATANH: _atanh,
    ca.OP_FABS: Algebra.absolute,
    ca.OP_FMAX: lambda algebra, a, b: _max_or_min(algebra, a, b, 1),
    ca.OP_FMIN: lambda algebra, a, b: _max_or_min(algebra, a, b, -1),
    ca.OP_LT: lambda algebra, a, b: algebra.step(minus(b, a), 0),
    ca.OP_LE: lambda algebra, a, b: algebra.step(minus(b, a), 1),
    ca.OP_SIGN: lambda algebra, a: minus(algebra.step(a, 0), algebra.step(multiple(-1, a), 0)),
    ca.OP_NOT: _not,
    ca.OP_AND: lambda algebra, a, b: algebra.times(_truth(algebra, a), _truth(algebra, b)),
    ca.OP_OR: _or,
    ca.OP_IF_ELSE_ZERO: lambda algebra, a, b: algebra.times(_truth(algebra, a), b),
}
