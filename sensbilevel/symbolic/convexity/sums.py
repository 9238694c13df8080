"""Sums that are convex although some of their terms are not: quadratic forms, entropies, and guarded losses."""

from collections.abc import Mapping

import casadi as ca
import numpy as np
import scipy.sparse as sp
from scipy.optimize import nnls

from sensbilevel.numerics.matrices import is_semidefinite
from sensbilevel.numerics.tolerances import CANCELLED
from sensbilevel.symbolic.convexity.curves import without_convex_curves
from sensbilevel.symbolic.curvature import ONE, Shape, expansion

Form = dict[Shape, float]  # an affine function: the weights of variables and of ONE
Key = frozenset[tuple[Shape, float]]  # a form up to a positive factor


def unproved_term(shape: Shape) -> Shape | None:
    """None if the shape is proved convex, and otherwise a term of it that stands in the way."""
    if shape.convex:
        return None
    terms = _without_guarded_losses(expansion(shape))
    obstacle = _unproved_in_parts(terms)
    if obstacle is None:
        return None
    rest = without_convex_curves(terms)
    return obstacle if len(rest) == len(terms) else _unproved_in_parts(rest)


def _without_guarded_losses(terms: Form) -> Form:
    """A sum without the log-sum-exps that are written so as not to overflow, each of which is two of its terms.

    The two are a logarithm and a maximum; see `_is_shifted_logsumexp` and `_is_stable_softplus`. The maximum must have
    at least the logarithm's weight, and keeps the rest of its own.
    """
    maxima = [atom for atom, weight in terms.items() if atom.operation == ca.OP_FMAX and weight > 0]
    if not maxima:
        return terms
    ramps = {}
    for atom in maxima:
        zero, z = sorted(atom.operands, key=lambda operand: operand.degree)
        if z.affine and zero.degree == 0 and zero.low == 0:
            ramps[_up_to_sign(z)] = atom
    rest = dict(terms)
    for atom, weight in terms.items():
        if atom.operation != ca.OP_LOG or weight < 0 or atom.convex:
            continue
        summands = expansion(atom.operands[0])
        guard = _guard(summands)
        if guard is None:
            continue
        maximum: Shape | None = None
        if _is_shifted_logsumexp(summands, guard):
            maximum = guard
        elif _is_stable_softplus(summands, guard):
            maximum = ramps.get(_up_to_sign(guard.operands[0]))
        if maximum in rest and rest[maximum] >= weight * (1 - CANCELLED):
            del rest[atom]
            rest[maximum] -= weight
            if rest[maximum] <= weight * CANCELLED:
                del rest[maximum]
    return rest


def _exponents(summands: Form) -> list[Form]:
    """The exponent of each exponential in a sum."""
    return [expansion(summand.operands[0]) for summand in summands if summand.operation == ca.OP_EXP]


def _curved_part(form: Form) -> Form:
    return {atom: weight for atom, weight in form.items() if not atom.affine}


def _guard(summands: Form) -> Shape | None:
    """The m of a sum without negative weights whose first exponential is exp(z - m), with an affine z."""
    exponents = _exponents(summands)
    if not exponents or min(summands.values()) < 0:
        return None
    curved = _curved_part(exponents[0])
    return next(iter(curved)) if list(curved.values()) == [-1] else None


def _is_shifted_logsumexp(summands: Form, guard: Shape) -> bool:
    """Whether the sum is that of w_i exp(z_i - m), with affine z_i and the guard as m.

    For any m,  m + log(sum of w_i exp(z_i - m)) = log(sum of w_i exp(z_i)),  which is convex for positive w_i.
    """
    exponents = _exponents(summands)
    return len(exponents) == len(summands) and all(_curved_part(exponent) == {guard: -1} for exponent in exponents)


def _is_stable_softplus(summands: Form, guard: Shape) -> bool:
    """Whether the sum is 1 + exp(-|z|), with the guard as |z|.

    max(z, 0) + log(1 + exp(-|z|)) = log(1 + exp(z)),  which is convex for an affine z.
    """
    is_of_two_terms = ONE in summands and list(summands.values()) == [1, 1]
    return is_of_two_terms and guard.operation == ca.OP_FABS and _exponents(summands) == [{guard: -1}]


def _up_to_sign(shape: Shape) -> frozenset[Key]:
    """A key that is the same for a sum and for its negative."""
    form = expansion(shape)
    return frozenset(frozenset((atom, sign * weight) for atom, weight in form.items()) for sign in (1, -1))


def _unproved_in_parts(terms: Form) -> Shape | None:
    """Test a sum in three parts, each of which must be convex, and return a term of one that is not.

    These are its products of two affine functions, its products of an affine function with logarithms, and the rest,
    in which every term must be convex by itself.
    """
    quadratic: Form = {}
    logarithms: dict[Key, Form] = {}
    entropy = None
    for atom, weight in terms.items():
        if atom.degree == 2:
            quadratic[atom] = weight
        elif not atom.is_convex_times(weight):
            if not _collect(atom, weight, logarithms):
                return atom
            entropy = atom
    if not _entropies_are_convex(logarithms):
        return entropy
    suspect = next((atom for atom, weight in quadratic.items() if not atom.is_convex_times(weight)), None)
    return None if suspect is None or _quadratic_is_convex(quadratic) else suspect


def _quadratic_is_convex(products: Form) -> bool:
    """Whether the sum of w_i (a_i . v) (b_i . v) is convex, that is, A' W B + B' W A positive semidefinite."""
    columns: dict[Shape, int] = {}
    # A square has one factor, which is then both the first and the last.
    first = _matrix_entries([atom.factors[0][1] for atom in products], columns)
    last = _matrix_entries([atom.factors[-1][1] for atom in products], columns)
    if not (first and last):
        return True
    A = _sparse(first, (len(products), len(columns)))
    B = _sparse(last, (len(products), len(columns)))
    half = A.T @ sp.diags(list(products.values())) @ B
    return is_semidefinite(half + half.T)


def _matrix_entries(affine: list[Shape], columns: dict[Shape, int]) -> list[tuple[float, int, int]]:
    """The (value, row, column) of each slope of these affine functions. A new variable is added to `columns`."""
    entries = []
    for row, shape in enumerate(affine):
        for variable, weight in expansion(shape).items():
            if variable is not ONE:
                entries.append((weight, row, columns.setdefault(variable, len(columns))))
    return entries


def _sparse(entries: list[tuple[float, int, int]], shape: tuple[int, int]) -> sp.csr_matrix:
    values, rows, columns = zip(*entries)
    return sp.csr_matrix((values, (rows, columns)), shape)


def _monomial(shape: Shape, exponent: float = 1.0) -> list[tuple[float, Shape]]:
    """The powers whose product is a positive multiple of shape ** exponent."""
    if len(shape.terms) == 1 and shape.terms[0][0] > 0:
        return _monomial(shape.terms[0][1], exponent)
    if shape.factors and all(base.low >= 0 for _, base in shape.factors):
        return [part for power, base in shape.factors for part in _monomial(base, exponent * power)]
    return [(exponent, shape)]


def _collect(atom: Shape, weight: float, logarithms: dict[Key, Form]) -> bool:
    """Add weight * atom to the sum over b of logarithms[b] * log(b), and say whether that was possible.

    It is if the atom is an affine amount times a potential, which is a constant plus logarithms of affine functions.
    """
    if len(atom.factors) != 2 or not any(factor.affine for _, factor in atom.factors):
        return False
    amount, potential = sorted((factor for _, factor in atom.factors), key=lambda factor: factor.degree)
    form = expansion(amount)
    for term, share in expansion(potential).items():
        if term is ONE:
            continue
        if term.operation != ca.OP_LOG:
            return False
        for exponent, base in _monomial(term.operands[0]):
            argument = expansion(base) if base.affine else {}
            if not argument:
                return False
            size = max(map(abs, argument.values()))
            total = logarithms.setdefault(frozenset((key, value / size) for key, value in argument.items()), {})
            for variable, value in form.items():
                total[variable] = total.get(variable, 0.0) + weight * share * exponent * value
    return True


def _entropies_are_convex(logarithms: Mapping[Key, Form]) -> bool:
    """Whether the sum over b of logarithms[b] * log(b) is convex.

    a log a is convex, and so is a log(a / b). So each -a log b is a debt, to be paid for by a credit a log a.
    """
    credits: dict[Key, float] = {}
    debts = []
    for key, weights in logarithms.items():
        share = _shares([dict(key), {ONE: -1.0}], weights)  # -log a is convex too
        if share is None:
            debts.append({variable: -weight for variable, weight in weights.items()})
        else:
            credits[key] = share[0]
    spent = dict.fromkeys(credits, 0.0)
    for debt in debts:
        payers = [key for key in credits if all(variable is ONE or variable in debt for variable, _ in key)]
        share = _shares([*map(dict, payers), {ONE: 1.0}], debt)
        if share is None:
            return False
        for key, amount in zip(payers, share):
            spent[key] += amount
    return all(spent[key] <= credit * (1 + CANCELLED) for key, credit in credits.items())


def _shares(forms: list[Form], target: Form) -> list[float] | None:
    """Nonnegative weights with which the forms add up to the target, if there are any."""
    keys = list(dict.fromkeys(key for form in (target, *forms) for key in form))
    A = np.array([[form.get(key, 0.0) for form in forms] for key in keys])
    b = [target.get(key, 0.0) for key in keys]
    weights = nnls(A, b)[0]
    return weights.tolist() if (np.abs(A @ weights - b) <= CANCELLED * (np.abs(A) @ weights)).all() else None
