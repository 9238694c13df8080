"""Value-function cuts inside one branch and bound, for a follower that is linear with constant costs.

SCIP branches on both levels' rows without the follower's objective. Wherever the linking entries of x are whole, the
follower is solved, and the `Cases` against that node's point become its children.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from sensbilevel.numerics.arrays import Array, max_norm, rounded
from sensbilevel.numerics.tolerances import FEASIBLE, INFINITE, WHOLE
from sensbilevel.prove.cases import Cases, Objection, Unsolved
from sensbilevel.prove.linear import LinearBilevel
from sensbilevel.solvers.scip import ScaledModel, ScipRun, objective_unit
from sensbilevel.solvers.solution import Limits

REPEATS = 20  # of one point, which shows that the cases are within SCIP's tolerance of it
SETTINGS = {
    # What these infer from the rows that SCIP knows is not true of those that are still to come.
    "presolving/maxrounds": 0,
    "presolving/maxrestarts": 0,
    "misc/allowstrongdualreds": False,
    "separating/maxrounds": 0,
    "separating/maxroundsroot": 5,
    "branching/pscost/priority": 100_000,  # the relaxation is too weak for strong branching to pay
}


class Branching(ScaledModel):
    """The objective is resolved to SCIP's tolerance times `unit`."""

    def __init__(self, problem: LinearBilevel, unit: float, pessimistic: bool) -> None:
        from pyscipopt import SCIP_PARAMSETTING

        program = problem.program
        unit = objective_unit(unit, max(max_norm(program.c), max_norm(program.Q.data)) or unit)
        scip, self._v, offset = replace(program, Q=program.Q / unit, c=program.c / unit).for_scip()
        super().__init__(scip, unit, problem.constant + unit * offset)
        self._problem, self._cases, self._pessimistic = problem, Cases(problem, pessimistic), pessimistic
        self._found: tuple[float, Array] | None = None
        self._error: BaseException | None = None
        self._local: list[Any] = []  # the variables as the tree has them
        self._checking = False
        self._repeats, self._last = 0, np.zeros(0)
        scip.setHeuristics(SCIP_PARAMSETTING.OFF)  # their points ignore the follower
        scip.setParams(SETTINGS)
        for place in problem.linking.tolist():  # once they are whole, the follower can be asked
            scip.chgVarBranchPriority(self._v[place], 1)
        scip.includeConshdlr(
            _handler(self._v, self._guarded),
            "follower",
            "",
            enfopriority=1,
            chckpriority=-(10**7),
            needscons=False,
        )

    def slices(self) -> Iterator[ScipRun]:
        try:
            for run in super().slices():
                if self._error is not None:
                    break
                self.sound = self._cases.sound and not self._problem.is_boxed
                yield run._replace(nodes=run.nodes + int(self._cases.follower.work))
        except KeyboardInterrupt:
            if self._error is None:
                raise
        if isinstance(self._error, Unsolved):
            yield ScipRun("failed", -math.inf, 0, 0)
        elif self._error is not None:
            raise self._error

    def point(self, solution: Any) -> Array:
        return rounded(self._values(solution), self._problem.program.integer) * self._problem.units

    def new_point(self, below: float) -> Array | None:
        found, self._found = self._found, None
        own = super().new_point(below if found is None else min(below, found[0]))
        return found[1] * self._problem.units if own is None and found and found[0] < below else own

    def _values(self, solution: Any) -> Array:
        program, value = self._problem.program, self.scip.getSolVal
        v = np.array(
            [one.getLPSol() for one in self._local] if solution is None else [value(solution, one) for one in self._v]
        )
        v = np.clip(v, *program.limits.at(slice(len(v))))
        return rounded(v, program.integer & (np.abs(v - np.round(v)) <= 2 * WHOLE))

    def _guarded(self, solution: Any, enforce: bool) -> Any:
        """An exception must not cross SCIP. It ends the run, and is raised after that."""
        from pyscipopt import SCIP_RESULT

        try:
            if self._error is None:
                return self._enforce() if enforce else self._check(solution)
        except BaseException as error:
            self._error = error
        self.scip.interruptSolve()
        return SCIP_RESULT.CUTOFF if enforce else SCIP_RESULT.INFEASIBLE

    def _check(self, solution: Any) -> Any:
        from pyscipopt import SCIP_RESULT

        self._checking = True
        try:
            return SCIP_RESULT.FEASIBLE if self._objection(self._values(solution)) is None else SCIP_RESULT.INFEASIBLE
        finally:
            self._checking = False

    def _enforce(self) -> Any:
        from pyscipopt import SCIP_RESULT

        self._local = self._local or [self.scip.getTransformedVar(one) for one in self._v]
        v = self._values(None)
        fractional = v != rounded(v, self._problem.program.integer)
        if fractional[self._problem.linking].any() or (objection := self._objection(v)) is None:
            return SCIP_RESULT.FEASIBLE
        self._repeats, self._last = self._repeats + 1 if np.array_equal(v, self._last) else 0, v
        if self._repeats > REPEATS + len(v):
            raise Unsolved
        linked = [self._local[place] for place in self._problem.linking]
        box = Limits(np.array([one.getLbLocal() for one in linked]), np.array([one.getUbLocal() for one in linked]))
        cases, everywhere = self._cases.of(objection, box)
        if not cases:
            return SCIP_RESULT.CUTOFF
        if len(cases) == 1:
            add = self.scip.addCons if everywhere else self.scip.addConsLocal
            add(self._row(cases[0].places, cases[0].weights) >= cases[0].least, removable=everywhere)
            return SCIP_RESULT.CONSADDED
        estimate = self.scip.getLocalEstimate()
        for count, case in enumerate(cases):
            child = self.scip.createChild(count, estimate)
            self._require(child, case.places, case.weights, case.least)
            for earlier in (one for one in cases[:count] if one.otherwise < math.inf):
                self._require(child, earlier.places, -earlier.weights, -earlier.otherwise)
        return SCIP_RESULT.BRANCHED

    def _objection(self, v: Array) -> Objection | None:
        if (objection := self._cases.objection(v)) is not None and objection.reply is not None:
            is_worst = objection.weights is not None and objection.limit is None
            self._note(np.append(v[: self._problem.n], objection.reply), is_worst)
        return objection

    def _note(self, v: Array, is_worst: bool) -> None:
        """x with its reply may be a good point. It ends the slice, so that the caller hears of it soon."""
        program = self._problem.program
        value = float(v @ (program.Q @ v / 2 + program.c)) + self._problem.constant
        ceiling = min(self.unscaled(self.scip.getObjlimit()), self._seen, self._found[0] if self._found else math.inf)
        promising = value < ceiling - WHOLE * self._unit and (is_worst or not self._pessimistic or ceiling > INFINITE)
        whole = np.array_equal(v, rounded(v, program.integer))
        if promising and whole and program.limits.excess(np.append(v, program.A @ v)).max() <= FEASIBLE:
            self._found = value, v
            self._propose(v)
            self.scip.setParam("limits/totalnodes", max(self.scip.getNTotalNodes(), 1))

    def _propose(self, v: Array) -> None:
        """SCIP prunes by the points that it holds itself. It checks this one like any other."""
        if not (self._problem.program.Q.nnz or self._checking):
            solution = self.scip.createOrigSol()
            for variable, value in zip(self._v, v.tolist()):
                self.scip.setSolVal(solution, variable, value)
            self.scip.trySol(solution, printreason=False)

    def _row(self, places: Sequence[int] | Array, weights: Array) -> Any:
        from pyscipopt import quicksum

        return quicksum(weight * self._local[place] for place, weight in zip(places, weights.tolist()))

    def _require(self, node: Any, places: Array, weights: Array, least: float) -> None:
        """A bound is far cheaper than a row. SCIP must not be given one that crosses the other."""
        variable, rising = self._local[places[0]], weights[0] > 0
        low, high = variable.getLbLocal(), variable.getUbLocal()
        end = math.ceil(least / weights[0] - FEASIBLE) if rising else math.floor(least / weights[0] + FEASIBLE)
        if len(places) > 1 or not self._problem.program.integer[places[0]] or (end > high if rising else end < low):
            self.scip.addConsNode(node, self._row(places, weights) >= least)
        elif rising and end > low:
            self.scip.chgVarLbNode(node, variable, end)
        elif not rising and end < high:
            self.scip.chgVarUbNode(node, variable, end)


def _handler(variables: Sequence[Any], decide: Callable[[Any, bool], Any]) -> Any:
    from pyscipopt import SCIP_RESULT, Conshdlr

    class Handler(Conshdlr):
        def conscheck(self, constraints: Any, solution: Any, *settings: Any) -> dict[str, Any]:
            return {"result": decide(solution, False)}

        def consenfolp(self, *arguments: Any) -> dict[str, Any]:
            return {"result": decide(None, True)}

        def consenfops(self, *arguments: Any) -> dict[str, Any]:
            return {"result": SCIP_RESULT.SOLVELP}

        def conslock(self, constraint: Any, kind: Any, positive: int, negative: int) -> None:
            for one in variables:
                self.model.addVarLocksType(one, kind, positive + negative, positive + negative)

    return Handler()
