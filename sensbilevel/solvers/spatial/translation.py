"""From CasADi's instructions to the algebra. A function that SCIP lacks is rewritten, or else gets a stand-in."""

import math
from collections.abc import Callable, Sequence
from functools import cache

import casadi as ca
import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.runtime import clock
from sensbilevel.solvers.spatial.algebra import Algebra, Atom
from sensbilevel.solvers.spatial.polynomials import (
    EVERYTHING,
    Range,
    Row,
    Sum,
    atoms_in,
    constant,
    is_constant,
    multiple,
    plus,
    single,
)
from sensbilevel.symbolic.tape import Tape

ONE = constant(1)
CALL = "a call to a table, a solver or other code"
UNDEFINED_CHOICE = "a choice (if_else, fmax, fmin) between expressions that are not defined over the whole box"
_RANGES: dict[int, Range] = {ca.OP_ERF: (-1, 1), ca.OP_ATAN2: (-math.pi, math.pi)}
# These are defined even where an argument is not, and SCIP would exclude such points.
_CHOICES = {ca.OP_FMAX, ca.OP_FMIN, ca.OP_LT, ca.OP_LE, ca.OP_IF_ELSE_ZERO, ca.OP_NOT, ca.OP_AND, ca.OP_OR}


def _quotient(algebra: Algebra, a: Sum, b: Sum) -> Sum:
    return algebra.times(a, algebra.power(b, -1))


def _power(algebra: Algebra, a: Sum, b: Sum) -> Sum:
    if is_constant(b):
        return algebra.power(a, b.get((), 0.0))
    if algebra.range_of(a)[0] > 0:
        return algebra.exp(algebra.times(b, algebra.log(a)))
    return algebra.stand_in("a variable power of a base that is not bounded above zero", [a, b], kind="power")


def _extreme(algebra: Algebra, a: Sum, b: Sum, sign: int) -> Sum:
    return multiple(0.5, plus(plus(a, b), algebra.magnitude(plus(a, b, -1)), sign))


def _hyperbolic(algebra: Algebra, a: Sum, sign: int) -> Sum:
    return multiple(0.5, plus(algebra.exp(a), algebra.exp(multiple(-1, a)), sign))


def _root(algebra: Algebra, offset: float, a: Sum, sign: int = 1) -> Sum:
    """sqrt(offset + sign a^2)."""
    return algebra.power(plus(constant(offset), algebra.power(a, 2), sign), 0.5)


def _arcsine(algebra: Algebra, a: Sum) -> Sum:
    low, high = algebra.range_of(a)

    def make(own: Sum) -> Atom:
        rows, inside = [Row(plus(algebra.sin(own), a, -1), 0, 0)], low > -1 and high < 1
        slope = (lambda: algebra.power(_root(algebra, 1, a, -1), -1)) if inside else None
        return Atom(-math.pi / 2, math.pi / 2, None, a, slope, rows, restricts=low < -1 or high > 1)

    return single(algebra.once("asin", [a], make))


def _arctangent(algebra: Algebra, a: Sum) -> Sum:
    def make(own: Sum) -> Atom:
        rows = [Row(plus(algebra.sin(own), algebra.times(a, algebra.cos(own)), -1), 0, 0)]
        low, high = map(math.atan, algebra.range_of(a))
        return Atom(low, high, None, a, lambda: algebra.power(algebra.cos(own), 2), rows)

    return single(algebra.once("atan", [a], make))


def _area_sine(algebra: Algebra, a: Sum) -> Sum:
    def make(own: Sum) -> Atom:
        low, high = map(math.asinh, algebra.range_of(a))
        algebra.atoms[min(atoms_in(own))] = atom = Atom(
            low, high, None, a, lambda: algebra.power(_root(algebra, 1, a), -1)
        )
        atom.rows = [Row(plus(_hyperbolic(algebra, own, -1), a, -1), 0, 0)]
        return atom

    return single(algebra.once("asinh", [a], make))


def _truth(algebra: Algebra, a: Sum) -> Sum:
    """Whether a is not zero. Steps that are joined by logic are their own truth."""
    if is_constant(a):
        return constant(float(bool(a)))
    if all(algebra.atoms[atom].binary for monomial in a for atom, _ in monomial) and algebra.range_of(a) == (0, 1):
        return a if all(weight % 1 == 0 for weight in a.values()) else algebra.step(a, 0)
    return algebra.step(algebra.magnitude(a), 0)


_RULES: dict[int, Callable[..., Sum]] = {
    ca.OP_ASSIGN: lambda _, a: a,
    ca.OP_ADD: lambda _, a, b: plus(a, b) if len(a) > len(b) else plus(b, a),
    ca.OP_SUB: lambda _, a, b: plus(a, b, -1),
    ca.OP_NEG: lambda _, a: multiple(-1, a),
    ca.OP_TWICE: lambda _, a: multiple(2, a),
    ca.OP_MUL: Algebra.times,
    ca.OP_DIV: _quotient,
    ca.OP_INV: lambda on, a: on.power(a, -1),
    ca.OP_SQ: lambda on, a: on.power(a, 2),
    ca.OP_SQRT: lambda on, a: on.power(a, 0.5),
    ca.OP_POW: _power,
    ca.OP_CONSTPOW: _power,
    ca.OP_HYPOT: lambda on, a, b: on.power(plus(on.power(a, 2), on.power(b, 2)), 0.5),
    ca.OP_EXP: Algebra.exp,
    ca.OP_EXPM1: lambda on, a: plus(on.exp(a), ONE, -1),
    ca.OP_LOG: Algebra.log,
    ca.OP_LOG1P: lambda on, a: on.log(plus(ONE, a)),
    ca.OP_SIN: Algebra.sin,
    ca.OP_COS: Algebra.cos,
    ca.OP_TAN: lambda on, a: _quotient(on, on.sin(a), on.cos(a)),
    ca.OP_ASIN: _arcsine,
    ca.OP_ACOS: lambda on, a: plus(constant(math.pi / 2), _arcsine(on, a), -1),
    ca.OP_ATAN: _arctangent,
    ca.OP_SINH: lambda on, a: _hyperbolic(on, a, -1),
    ca.OP_COSH: lambda on, a: _hyperbolic(on, a, 1),
    ca.OP_TANH: lambda on, a: plus(ONE, on.power(plus(ONE, on.exp(multiple(2, a))), -1), -2),
    ca.OP_ASINH: _area_sine,
    ca.OP_ACOSH: lambda on, a: on.log(plus(a, _root(on, -1, a))),
    ca.OP_ATANH: lambda on, a: multiple(0.5, plus(on.log(plus(ONE, a)), on.log(plus(ONE, a, -1)), -1)),
    ca.OP_FABS: Algebra.magnitude,
    ca.OP_FMAX: lambda on, a, b: _extreme(on, a, b, 1),
    ca.OP_FMIN: lambda on, a, b: _extreme(on, a, b, -1),
    ca.OP_LT: lambda on, a, b: on.step(plus(b, a, -1), 0),
    ca.OP_LE: lambda on, a, b: on.step(plus(b, a, -1), 1),
    ca.OP_SIGN: lambda on, a: plus(on.step(a, 0), on.step(multiple(-1, a), 0), -1),
    ca.OP_NOT: lambda on, a: plus(ONE, _truth(on, a), -1),
    ca.OP_AND: lambda on, a, b: on.times(_truth(on, a), _truth(on, b)),
    ca.OP_OR: lambda on, a, b: plus(ONE, on.times(*(plus(ONE, _truth(on, one), -1) for one in (a, b))), -1),
    ca.OP_IF_ELSE_ZERO: lambda on, a, b: on.times(_truth(on, a), b),
}


@cache
def _name_of(operation: int) -> str:
    return next(name[3:].lower() for name in dir(ca) if name.startswith("OP_") and getattr(ca, name) == operation)


class _Results(Sum):
    """All the results of a call. The tape does not tell them apart, so each use gets a stand-in of its own."""


def _used(algebra: Algebra, a: Sum) -> Sum:
    return algebra.stand_in(CALL, [a]) if isinstance(a, _Results) else a


def _apply(algebra: Algebra, operation: int, given: tuple[Sum, ...]) -> Sum:
    clock.check()
    arguments = [_used(algebra, a) for a in given]
    if operation == ca.OP_CALL:
        return _Results(algebra.stand_in(CALL, arguments))
    if operation not in _RULES:
        return algebra.stand_in(_name_of(operation), arguments, _RANGES.get(operation, EVERYTHING), operation)
    if operation in _CHOICES and any(algebra.restricting(a) or not math.isfinite(sum(a.values())) for a in arguments):
        return algebra.stand_in(UNDEFINED_CHOICE, arguments, EVERYTHING, operation)
    return _RULES[operation](algebra, *arguments)


def translate(algebra: Algebra, tape: Tape, variables: Sequence[Sum], p: Array | None = None) -> list[Sum]:
    """The tape's expressions, with these sums for its variables."""
    numbers = [constant(value) for value in tape.numbers(np.zeros(0) if p is None else p).tolist()]
    found = tape.replay(variables, numbers, constant, lambda operation, *sums: _apply(algebra, operation, sums))
    return [_used(algebra, a) for a in found]


def lacking(function: str) -> str:
    """For a message on a function that got a stand-in."""
    return f"SCIP cannot take {function}. Restate it with exp, log, sin, cos, abs and powers"
