"""Conditions that every optimal reply meets, whether or not the follower is convex.

They are Fritz John's, over the polyhedron of the rows that are linear in the follower's variables:

    weight grad f + sum_i multiplier_i grad g_i = 0                 stationarity
    multiplier_i g_i = 0                                            complementarity
    weight + the sum of the nonlinear rows' |multipliers| = 1       normalisation

They need no constraint qualification. Without nonlinear rows the weight is 1, and they are the KKT conditions.
No multiplier gets a guessed bound.
"""

import statistics
from collections import defaultdict

import numpy as np

from sensbilevel.prove.algebraic import AlgebraicBilevel
from sensbilevel.solvers.spatial.algebra import Atom
from sensbilevel.solvers.spatial.intervals import INF
from sensbilevel.solvers.spatial.polynomials import (
    Label,
    Monomial,
    Sum,
    SumRow,
    as_sum,
    combination,
    constant,
    constant_term,
    expanded_product,
    is_constant,
    minus,
    multiple,
    plus,
    size_of,
    size_without_constant,
    sole_atom,
)
from sensbilevel.solvers.spatial.slopes import Gradient, Slopes

NEVER_ACTIVE = 1e-6  # A row whose slack is always above this share of its size needs no multiplier.
REMOTE = 1e4  # In a row's own size. SCIP could not resolve a limit that is further out, so it is relaxed to this one.


class FritzJohnConditions:
    """The follower's optimality conditions as constraints of a relaxation.

    They are stated for the continuous variables in which the follower is smooth, since those are optimal for whatever
    values the others have.

    Attributes:
        rows, pairs: the constraints. In each pair of atoms, one must be zero.
        nonsmooth: the entries of y that are left out because the follower may have no derivative by them.
    """

    def __init__(self, problem: AlgebraicBilevel) -> None:
        self.rows: list[SumRow] = []
        self.pairs: list[tuple[int, int]] = []
        self._algebra = problem.algebra
        self._stationarity_terms: dict[int, list[Sum]] = defaultdict(list)  # by the atom of each variable
        self._normalised: list[int] = []  # These atoms add up to 1 - weight.
        self._complementary: list[tuple[int, Sum]] = []  # Each is a multiplier and its row, whose product is zero.

        own = [sole_atom(a) for a in problem.reply]
        continuous = [atom for atom in own if not self._algebra.atoms[atom].integer]
        self._slopes = Slopes(self._algebra, continuous, _nonnegative_atoms(problem))
        objective_gradient, *row_gradients = self._smooth_gradients(problem)

        multipliers: dict[Label, Sum] = {}
        for row, gradient in zip(problem.constraints, row_gradients):
            if not self._may_be_active(row):
                multipliers[row.label] = {}
            elif gradient:
                multipliers[row.label] = self._add_multiplier(row, gradient)
        weight = self._add_normalisation()
        # The unit of f is a median, because a penalty on one variable says nothing of the others' multipliers.
        unit = statistics.median_low([size_of(a) for a in objective_gradient.values()] or [1.0])
        stationarity = self._add_stationarity(weight, objective_gradient, unit)
        self._add_strong_duality(stationarity)

        # A shadow price is the KKT multiplier of its row: weight * price = multiplier, in the user's unit of f.
        for label, price in _shadow_prices(problem).items():
            if label in multipliers:
                body = plus(self._algebra.times(weight, price), multipliers[label], -unit)
                self.rows.append(SumRow(body, 0, 0, label))
        self.nonsmooth = [entry for entry, atom in enumerate(own) if atom in self._slopes.rough]

    def _smooth_gradients(self, problem: AlgebraicBilevel) -> list[Gradient]:
        """Return the gradients of f and of each constraint, in the variables in which all of them are smooth."""
        # Even a row that is never active is differentiated: the reply may be at its jump, or at the edge of its domain.
        gradients = [self._slopes.of(a) for a in (problem.f, *(row.body for row in problem.constraints))]
        rough = self._slopes.rough
        return [{atom: a for atom, a in gradient.items() if a and atom not in rough} for gradient in gradients]

    def _may_be_active(self, row: SumRow) -> bool:
        is_equality = row.lower == 0
        return is_equality or not self._algebra.range_of(row.body)[1] < -NEVER_ACTIVE * size_of(row.body)

    def _add_multiplier(self, row: SumRow, gradient: Gradient) -> Sum:
        """Add the multiplier of the row, scaled to a gradient of order one. Return that of the row as it is given."""
        algebra = self._algebra
        size = max(map(size_of, gradient.values()))
        is_equality = row.lower == 0
        is_nonlinear = any(self._slopes.varies(a) for a in gradient.values())
        if is_equality and is_nonlinear:  # The normalisation needs its absolute value.
            positive_part = algebra.add(Atom(0, 1))
            negative_part = algebra.add(Atom(0, 1))
            multiplier = as_sum(algebra.atom_for(minus(as_sum(positive_part), as_sum(negative_part))))
            self.pairs.append((positive_part, negative_part))
            self._normalised += [positive_part, negative_part]
        else:
            low = -INF if is_equality else 0.0
            high = 1 if is_nonlinear else INF
            atom = algebra.add(Atom(low, high))
            multiplier = as_sum(atom)
            self._complementary.append((atom, multiple(1 / size, row.body)))
            if is_nonlinear:
                self._normalised.append(atom)
            if not is_equality:
                self.pairs.append((self._add_slack(row), atom))
        for variable, a in gradient.items():
            self._stationarity_terms[variable].append(algebra.times(multiplier, multiple(1 / size, a)))
        return multiple(1 / size, multiplier)

    def _add_slack(self, row: SumRow) -> int:
        """Add an atom that can be zero where the inequality is active, and as far as possible only there."""
        room = multiple(-1 / (size_without_constant(row.body) or 1.0), row.body)
        least = 0.0
        if constant_term(room) > REMOTE:  # The atom is then only an upper bound on the room up to a nearer limit.
            room = room | {(): REMOTE}
            least = -INF
        slack = self._algebra.add(Atom(0, max(self._algebra.range_of(room)[1], 0.0)))
        self.rows.append(SumRow(minus(room, as_sum(slack)), least, 0, row.label))
        return slack

    def _add_normalisation(self) -> Sum:
        """Return the weight of the objective, which is a new atom if any row is nonlinear."""
        if not self._normalised:
            return constant(1)
        weight = as_sum(self._algebra.add(Atom(0, 1)))
        multipliers = combination((1, as_sum(atom)) for atom in self._normalised)
        self.rows.append(SumRow(plus(multipliers, weight), 1, 1))
        return weight

    def _add_stationarity(self, weight: Sum, objective_gradient: Gradient, unit: float) -> Gradient:
        """Set the gradient of the Lagrangian to zero, with f in this unit, and return that gradient."""
        for variable, a in objective_gradient.items():
            self._stationarity_terms[variable].append(self._algebra.times(weight, multiple(1 / unit, a)))
        gradient = {atom: combination((1, a) for a in terms) for atom, terms in self._stationarity_terms.items()}
        self.rows += [SumRow(a, 0, 0, "the follower's optimality conditions") for a in gradient.values()]
        return gradient

    def _add_strong_duality(self, stationarity: Gradient) -> None:
        """Add the implied row y . stationarity - multipliers . g = 0, if it is at most quadratic.

        Where the rows g are linear and free of x, all products with a multiplier cancel in it. It then ties the
        follower's products x y to a linear expression, which strengthens SCIP's relaxation of them.
        """
        if self._normalised or not self._complementary:
            return
        terms = [(1.0, expanded_product(as_sum(variable), a)) for variable, a in stationarity.items()]
        terms += [(-1.0, expanded_product(as_sum(multiplier), body)) for multiplier, body in self._complementary]
        duality_gap = combination(terms)

        multipliers = {multiplier for multiplier, _ in self._complementary}
        factors = {atom for monomial in duality_gap if len(monomial) > 1 for atom, _ in monomial}
        is_quadratic = all(_degree(monomial) <= 2 for monomial in duality_gap)
        if is_quadratic and factors.isdisjoint(multipliers) and not is_constant(duality_gap):
            self.rows.append(SumRow(duality_gap, 0, 0))


def _degree(monomial: Monomial) -> float:
    return sum(abs(exponent) for _, exponent in monomial)


def _nonnegative_atoms(problem: AlgebraicBilevel) -> set[int]:
    """Return the variables' atoms that are never negative, wherever the follower may move.

    The box confines x, but the follower's choice is confined only by its own bounds.
    """
    m = problem.statement.m
    least_parameters = [low for low, _ in problem.program.box[:-m]]
    least_values = np.append(least_parameters, problem.statement.follower_limits.lower[:m])
    return {sole_atom(a) for a, least in zip(problem.program.variables, least_values) if least >= constant_term(a)}


def _shadow_prices(problem: AlgebraicBilevel) -> dict[Label, Sum]:
    """Return the entries of x that hold shadow prices, by the labels of their rows."""
    statement = problem.statement
    first_follower_row = len(problem.point) + statement.leader_row_count
    labels = (first_follower_row + statement.priced_rows).tolist()
    return dict(zip(labels, problem.point[statement.decisions :]))
