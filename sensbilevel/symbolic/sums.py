"""Sums that are convex although some of their terms are not: quadratic forms, and entropies of mixing."""

from collections.abc import Mapping

import numpy as np
import scipy.sparse as sp
from scipy.optimize import nnls

from sensbilevel.numerics.matrices import is_semidefinite
from sensbilevel.numerics.tolerances import CANCELLED
from sensbilevel.symbolic.curvature import ONE, Shape, expansion

Form = dict[Shape, float]  # an affine function: the weights of variables and of ONE
Key = frozenset[tuple[Shape, float]]  # a form up to a positive factor


def is_convex(shape: Shape) -> bool:
    """Whether the shape is convex by the composition rules, or as a sum of three parts that are each convex.

    These are its products of two affine functions, its products of an affine function with logarithms, and the rest,
    in which every term must be convex by itself.
    """
    if shape.convex:
        return True
    quadratic: Form = {}
    logarithms: dict[Key, Form] = {}
    for atom, weight in expansion(shape).items():
        if atom.degree == 2:
            quadratic[atom] = weight
            continue
        is_convex_alone = atom.convex if weight > 0 else atom.concave
        if not (is_convex_alone or _collect(atom, weight, logarithms)):
            return False
    return _entropies_are_convex(logarithms) and _quadratic_is_convex(quadratic)


def _quadratic_is_convex(products: Form) -> bool:
    """Whether the sum of w_i (a_i . v) (b_i . v) is convex, that is, A' W B + B' W A positive semidefinite."""
    if all(atom.convex and weight > 0 for atom, weight in products.items()):
        return True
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
        if term.logarithm_of is None:
            return False
        for exponent, base in _monomial(term.logarithm_of):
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
