"""The present node of SCIP's tree: its point, its box and its LP, and the ways to tighten or to split it."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import QuadraticProgram
from sensbilevel.numerics.tolerances import FEASIBLE, WHOLE
from sensbilevel.prove.linear.cases import Case, Disjunction
from sensbilevel.prove.linear.diving import Diving
from sensbilevel.solvers.matrix.scip_model import linear_sum

CLEARLY_FRACTIONAL = 10 * WHOLE  # No tolerance takes a value for whole that is so far from it.


class Cone(NamedTuple):
    """The inequalities normals @ v >= sides that are nonbasic in a node's LP. Their apex is the LP's optimum."""

    normals: Array
    sides: Array


class Tree:
    """SCIP's tree for a program in v. Its methods may be called only while SCIP enforces a node's LP optimum.

    Attributes:
        largest_coefficients: Of each variable, in the rows.
    """

    def __init__(self, scip: Any, v: list[Any], program: QuadraticProgram, diving: Diving | None) -> None:
        self._scip = scip
        self._originals = v
        self._integer = program.integer
        self._diving = diving
        self.largest_coefficients = np.zeros(program.size)
        np.maximum.at(self.largest_coefficients, program.A.indices, np.abs(program.A.data))

    @cached_property
    def variables(self) -> list[Any]:
        """The entries of v as the tree has them."""
        return [self._scip.getTransformedVar(variable) for variable in self._originals]

    @cached_property
    def _places(self) -> dict[int, int]:
        """The place in v of each of SCIP's indices."""
        return {variable.getIndex(): place for place, variable in enumerate(self.variables)}

    @property
    def node(self) -> int:
        """The number of the present node. That of the root is 1."""
        return int(self._scip.getCurrentNode().getNumber())

    def point(self) -> Array:
        """Return the optimum of the node's LP."""
        return np.array([variable.getLPSol() for variable in self.variables])

    def has_fractional(self, mask: Array) -> bool:
        """Return whether one of these integers is clearly fractional. That is much cheaper than to read the point."""
        candidates, _, fractions, *_ = self._scip.getLPBranchCands()
        for variable, fraction in zip(candidates, fractions):
            place = self._places.get(variable.getIndex())
            if place is not None and mask[place] and CLEARLY_FRACTIONAL < fraction < 1 - CLEARLY_FRACTIONAL:
                return True
        return False

    def box(self, places: Array | None = None) -> Limits:
        """Return the node's bounds on these entries, or on all."""
        variables = self.variables if places is None else [self.variables[place] for place in places.tolist()]
        lower = np.array([variable.getLbLocal() for variable in variables])
        upper = np.array([variable.getUbLocal() for variable in variables])
        return Limits(lower, upper)

    def cone(self) -> Cone | None:
        """Return the cone of the LP's basis, or None unless the LP is in v alone and its optimum is a vertex."""
        size = len(self.variables)
        columns = self._scip.getLPColsData()
        places = [self._places.get(column.getVar().getIndex(), -1) for column in columns]
        if len(places) != size or -1 in places or not self._scip.isLPSolBasic():
            return None
        normals = np.zeros((size + self._scip.getNLPRows(), size))
        sides: list[float] = []
        for place, column in zip(places, columns):
            status = column.getBasisStatus()
            if status == "lower":
                normals[len(sides), place] = 1.0
                sides.append(column.getLb())
            elif status == "upper":
                normals[len(sides), place] = -1.0
                sides.append(-column.getUb())
        for row in self._scip.getLPRowsData():
            status = row.getBasisStatus()
            if status == "basic":
                continue
            normal = normals[len(sides)]
            normal[[places[column.getLPPos()] for column in row.getCols()]] = row.getVals()
            if status == "lower":
                sides.append(row.getLhs() - row.getConstant())
            else:
                normal *= -1
                sides.append(row.getConstant() - row.getRhs())
        if len(sides) != size or self._scip.isInfinity(max(map(abs, sides))):
            return None
        return Cone(normals[:size], np.array(sides))

    def add_cut(self, cut: Case, everywhere: bool) -> bool:
        """Add a row to the LP, which SCIP may drop once it is slack. Return False if it leaves the node empty."""
        scip = self._scip
        row = scip.createEmptyRowUnspec("cut", lhs=cut.least, local=not everywhere, removable=True)
        scip.cacheRowExtensions(row)
        for place, weight in zip(cut.places.tolist(), cut.weights.tolist()):
            scip.addVarToRow(row, self.variables[place], weight)
        scip.flushRowExtensions(row)
        is_empty = scip.addCut(row, forcecut=True)
        scip.releaseRow(row)
        return not is_empty

    def branch_on_one(self, places: Array, v: Array) -> bool:
        """Branch on the integer with the largest coefficients among these. Return False if the node fixes them all.

        At a whole value, SCIP fixes the integer in one child, and excludes that value in the others.
        """
        integers = places[self._integer[places]]
        for place in integers[np.argsort(-self.largest_coefficients[integers], kind="stable")].tolist():
            variable = self.variables[place]
            lower = variable.getLbLocal()
            upper = variable.getUbLocal()
            if lower < upper:
                self._scip.branchVarVal(variable, min(max(v[place], lower), upper))
                return True
        return False

    def impose(self, disjunction: Disjunction) -> Any:
        """Add a single case as a constraint, and make several the children of the node. Return SCIP's word for that."""
        from pyscipopt import SCIP_RESULT

        cases = disjunction.cases
        if not cases:
            return SCIP_RESULT.CUTOFF
        if len(cases) == 1:
            add = self._scip.addCons if disjunction.everywhere else self._scip.addConsLocal
            for case in (*cases, *disjunction.with_the_last):
                add(self._inequality(case), **self._flags(removable=disjunction.everywhere))
            return SCIP_RESULT.CONSADDED
        estimate = self._scip.getLocalEstimate()
        for count, case in enumerate(cases):
            child = self._scip.createChild(count, estimate)
            self._require(child, case)
            for earlier in cases[:count]:
                if earlier.otherwise < math.inf:
                    self._require(child, Case(earlier.places, -earlier.weights, -earlier.otherwise))
        for case in disjunction.with_the_last:
            self._require(child, case)
        return SCIP_RESULT.BRANCHED

    def _flags(self, removable: bool) -> dict[str, bool]:
        """Return the settings of a new row. SCIP drops a removable one from its LP, where a dive would not see it."""
        return {"removable": False, "dynamic": False} if self._diving else {"removable": removable}

    def _inequality(self, case: Case) -> Any:
        """Return the case as a constraint of SCIP's."""
        body = linear_sum([self.variables[place] for place in case.places.tolist()], case.weights.tolist())
        if case.sliver:
            assert self._diving is not None
            body -= case.sliver * self._scip.getTransformedVar(self._diving.t)
        return body >= case.least

    def _require(self, node: Any, case: Case) -> None:
        """Add a case to a child node: as a bound where it is one, since that is far cheaper, and otherwise as a row."""
        is_a_bound = len(case.places) == 1 and self._integer[case.places[0]] and not case.sliver
        if not (is_a_bound and self._tighten(node, case)):
            self._scip.addConsNode(node, self._inequality(case), **self._flags(removable=True))

    def _tighten(self, node: Any, case: Case) -> bool:
        """Impose a case on one integer as its bound. Return False if it would cross the other, which SCIP forbids."""
        variable = self.variables[case.places[0]]
        lower = variable.getLbLocal()
        upper = variable.getUbLocal()
        threshold = case.least / case.weights[0]
        if case.weights[0] > 0:
            least = math.ceil(threshold - FEASIBLE)
            if lower < least <= upper:
                self._scip.chgVarLbNode(node, variable, least)
            return least <= upper
        most = math.floor(threshold + FEASIBLE)
        if lower <= most < upper:
            self._scip.chgVarUbNode(node, variable, most)
        return lower <= most
