"""A program in the algebra as a model of SCIP's.

What is beyond the reach of SCIP's absolute tolerances is left out in a way that only widens the feasible set, so the
model's bound holds for the program.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.runtime import clock
from sensbilevel.solvers.scip import BIG_M, ScaledModel, new_model, objective_unit
from sensbilevel.solvers.spatial.algebra import Algebra
from sensbilevel.solvers.spatial.conditioning import LARGE, resolvable_terms, with_least_big_m, within_reach
from sensbilevel.solvers.spatial.intervals import INF
from sensbilevel.solvers.spatial.polynomials import (
    Label,
    Monomial,
    Sum,
    SumRow,
    atoms_in,
    is_finite,
    is_linear,
    multiple,
    size_of,
    size_without_constant,
    sole_atom,
)

NEGLIGIBLE = 1e-6  # In a scaled row, a term that moves by less is within SCIP's tolerance anyway.
SHARPNESSES = (1.0, 1e2, 1e4)  # The weights to try on the nonlinear rows. A smaller tolerance makes SCIP's LPs fail.
# The caller has good points already, and these searches for more cost several times as much as the rest of a small run.
_COSTLY_HEURISTICS = ("multistart", "nlpdiving", "gins", "rins", "rens", "alns", "undercover", "mpec")
SETTINGS = {f"heuristics/{name}/freq": -1 for name in _COSTLY_HEURISTICS} | {"separating/aggregation/freq": -1}


class SpatialModel(ScaledModel):
    """Minimises the objective subject to the rows, to a zero in each pair of atoms, and to the atoms' definitions.

    Attributes:
        weakened: the labels of the rows from which something was left out.
        unbounded: whether the ranges leave the objective open below. SCIP's bound then means nothing.
    """

    def __init__(
        self,
        algebra: Algebra,
        variables: Sequence[Sum],
        objective: Sum,
        unit: float,
        rows: Sequence[SumRow],
        pairs: Iterable[tuple[int, int]] = (),
        sharpness: float = 1.0,
    ) -> None:
        """Build a model whose points consist of the values of `variables`.

        The objective is resolved to SCIP's tolerance times `unit`, and nonlinear rows to its tolerance / `sharpness`.
        """
        super().__init__(new_model(), unit, 0.0)
        self.scip.setParams(SETTINGS)
        self.algebra = algebra
        self.weakened: list[Label] = []
        self._reported = variables
        self._sharpness = sharpness
        self._scip_variables: dict[int, Any] = {}
        self._awaiting_definition: list[int] = []

        self._set_objective(objective, unit)
        self._add_constraints(rows, pairs)
        while self._awaiting_definition:  # A definition may bring in further atoms.
            atom = algebra.atoms[self._awaiting_definition.pop()]
            self._add_constraints(atom.rows, atom.pairs)

    def point(self, solution: Any) -> Array:
        """Return the variables' values in a solution of SCIP's."""
        values = [
            sum(weight * self._value(solution, monomial) for monomial, weight in a.items()) for a in self._reported
        ]
        return np.array(values)

    def _value(self, solution: Any, monomial: Monomial) -> float:
        """Return the value of 1 or of one atom. An atom that the model does not hold takes that nearest to zero."""
        if not monomial:
            return 1.0
        ((index, _),) = monomial
        atom = self.algebra.atoms[index]
        variable = self._scip_variables.get(index)
        value = 0.0 if variable is None else self.scip.getSolVal(solution, variable)
        value = min(max(value, atom.low), atom.high)
        return round(value) if atom.integer else value

    def _scip_variable(self, index: int) -> Any:
        """Return SCIP's variable for the atom, which is created on first use."""
        if index not in self._scip_variables:
            atom = self.algebra.atoms[index]
            low, high = within_reach(atom.low, atom.high)
            kind = "I" if atom.integer else "C"
            if atom.binary:
                kind = "B"
                must_be_one = low > NEGLIGIBLE
                low = float(must_be_one)
                high = float(must_be_one or high > 1 - NEGLIGIBLE)
            self._scip_variables[index] = self.scip.addVar(f"a{index}", kind, lb=low, ub=high)
            self._awaiting_definition.append(index)
        return self._scip_variables[index]

    def _scip_atom(self, index: int) -> Any:
        """Return SCIP's expression for the atom: a variable, or one of SCIP's functions of another atom."""
        import pyscipopt

        atom = self.algebra.atoms[index]
        if atom.function is None:
            return self._scip_variable(index)
        function = abs if atom.function == "abs" else getattr(pyscipopt, atom.function)
        return function(self._scip_atom(sole_atom(atom.argument)))

    def _scip_expression(self, a: Sum) -> Any:
        from pyscipopt import Expr, quicksum

        terms = []
        for monomial, weight in a.items():
            term = weight
            for index, exponent in monomial:
                factor = self._scip_atom(index)
                if exponent != 1:
                    factor = factor**exponent
                term = term * factor
            terms.append(term)
        # PySCIPOpt has one class for polynomials, which it can add in place, and another for general expressions.
        polynomial = quicksum(term for term in terms if isinstance(term, Expr))
        return sum((term for term in terms if not isinstance(term, Expr)), polynomial)

    def _with_fixed_terms_folded(self, a: Sum) -> Sum:
        """Move each term whose atoms are all fixed into the constant."""
        atoms = self.algebra.atoms
        folded: Sum = {(): 0.0}
        for monomial, weight in a.items():
            if all(atoms[index].low == atoms[index].high for index, _ in monomial):
                folded[()] += weight * self.algebra.monomial_range(monomial)[0]
                for index, _ in monomial:  # The atom's definition still constrains its argument.
                    self._scip_atom(index)
            else:
                folded[monomial] = weight
        return folded

    def _is_linear(self, monomial: Monomial) -> bool:
        return is_linear(monomial) and self.algebra.atoms[monomial[0][0]].function is None

    def _set_objective(self, objective: Sum, unit: float) -> None:
        """The terms that SCIP cannot resolve go into the offset, at their least values."""
        objective = self._with_fixed_terms_folded(objective)
        size = size_without_constant(objective) or unit
        self._unit = objective_unit(unit, size)
        least = max(min(unit, size), self._unit) / LARGE
        kept, others = resolvable_terms(self.algebra, objective, least, is_objective=True)
        self._offset = others[0]

        # Where the objective may fall without end, SCIP has been seen to stop at a finite bound all the same.
        lowest = self.algebra.range_of(objective)[0]
        self.unbounded = not (math.isfinite(lowest) and is_finite(objective) and math.isfinite(self._offset))
        if self.unbounded:
            kept = {}
            self._offset = 0.0

        # SCIP takes only a linear objective, so the nonlinear terms go into the row of an epigraph variable.
        kept = multiple(1 / self._unit, kept)
        linear = {monomial: weight for monomial, weight in kept.items() if self._is_linear(monomial)}
        nonlinear = {monomial: weight for monomial, weight in kept.items() if monomial not in linear}
        cost = self._scip_expression(linear)
        if nonlinear:
            level = self.scip.addVar("level", lb=None)
            self.scip.addCons(self._scip_expression(nonlinear) - level <= 0)
            cost += level
        self.scip.setObjective(cost)

    def _add_constraints(self, rows: Iterable[SumRow], pairs: Iterable[tuple[int, int]]) -> None:
        for row in rows:
            self._add_row(row)
        for pair in pairs:
            self.scip.addConsSOS1([self._scip_variable(index) for index in pair])

    def _add_row(self, row: SumRow) -> None:
        """Add the row, scaled to order one. The range of the terms that SCIP cannot resolve widens its limits."""
        from pyscipopt import ExprCons

        clock.check()
        if not is_finite(row.body):
            self.weakened.append(row.label)
            return
        row = with_least_big_m(self.algebra, row)
        body = self._with_fixed_terms_folded(row.body)
        size = size_without_constant(body) or size_of(row.body) or 1.0
        kept, (others_low, others_high) = resolvable_terms(self.algebra, body, size / LARGE)
        exact_lower = (row.lower - others_high) / size
        exact_upper = (row.upper - others_low) / size
        lower, upper = within_reach(exact_lower, exact_upper)

        kept_low, kept_high = self.algebra.range_of(kept)
        lost_lower = lower != exact_lower and exact_lower > kept_low / size
        lost_upper = upper != exact_upper and exact_upper < kept_high / size
        lost_terms = not others_high - others_low <= NEGLIGIBLE * size
        if lost_lower or lost_upper or lost_terms:
            self.weakened.append(row.label)

        has_no_limit = lower == -INF and upper == INF
        is_trivially_true = not kept and lower <= NEGLIGIBLE and upper >= -NEGLIGIBLE
        if has_no_limit or is_trivially_true:
            return
        if self._has_big_m(body, size):
            self.skip_presolve()
        weight = 1.0 if all(map(self._is_linear, kept)) else self._sharpness
        sides = [None if math.isinf(side) else weight * side for side in (lower, upper)]
        self.scip.addCons(ExprCons(self._scip_expression(multiple(weight / size, kept)), *sides))

    def _has_big_m(self, body: Sum, size: float) -> bool:
        """Tell whether the row holds an integer, and coefficients so far apart that SCIP's presolve is unsafe."""
        has_integers = any(self.algebra.atoms[index].integer for index in atoms_in(body))
        return has_integers and any(0 < BIG_M * abs(weight) < size for monomial, weight in body.items() if monomial)
