"""Value-function cuts inside one branch and bound, for a follower that is linear with constant costs.

SCIP branches on both levels' rows without the follower's objective. Where it arrives at a point whose y is beaten by a
reply z, either z breaks a row of the follower, or f(y) <= f(z). Those cases become the node's children: the branching
of Xu and Wang (2014). z may move with x, which for a knapsack gives the interdiction cuts of Fischetti et al. (2019).
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from sensbilevel.numerics.arrays import Array, max_norm, rounded
from sensbilevel.numerics.tolerances import FEASIBLE, INFINITE, WHOLE
from sensbilevel.prove.linear import LinearBilevel, LinearFollower
from sensbilevel.prove.margins import least_above
from sensbilevel.solvers.scip import ScaledModel, ScipRun, objective_unit

SLACK = 2 * WHOLE  # relative above 1: a cut that is violated by less might not move SCIP's point
SETTINGS = {
    # What these infer from the rows that SCIP knows is not true of those that are still to come.
    "presolving/maxrounds": 0,
    "presolving/maxrestarts": 0,
    "misc/allowstrongdualreds": False,
    "separating/maxrounds": 0,
    "separating/maxroundsroot": 5,
    "branching/pscost/priority": 100_000,  # the relaxation is too weak for strong branching to pay
}


class Case(NamedTuple):
    """weights . v[places] >= least. Where it does not hold, that sum is at most `otherwise`."""

    places: Array
    weights: Array
    least: float
    otherwise: float = math.inf


class Unsolved(Exception):
    """The follower's engine has failed."""


class Branching(ScaledModel):
    """The objective is resolved to SCIP's tolerance times `unit`."""

    def __init__(self, problem: LinearBilevel, unit: float, pessimistic: bool) -> None:
        from pyscipopt import SCIP_PARAMSETTING

        program = problem.program
        unit = objective_unit(unit, max(max_norm(program.c), max_norm(program.Q.data)) or unit)
        scip, self._v, offset = replace(program, Q=program.Q / unit, c=program.c / unit).for_scip()
        super().__init__(scip, unit, problem.constant + unit * offset)
        self._problem, self._follower, self._n = problem, LinearFollower(problem), problem.n
        self._targets = list(self._leader_slopes()) if pessimistic else []
        self._found: tuple[float, Array] | None = None
        self._error: BaseException | None = None
        self._local: list[Any] = []  # the variables as the tree has them
        self._checking = False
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

    def _leader_slopes(self) -> Iterator[tuple[Array, float | None]]:
        """F, and each side of each leader's row that holds y, as weights on v with their upper limit."""
        program, size = self._problem.program, len(self._v)
        if program.c[self._n :].any():
            yield program.c / max_norm(program.c[self._n :]), None
        for row, lower, upper in zip(program.A[: self._problem.first], *program.limits.at(slice(size, None))):
            weights = row.toarray().ravel()
            for sign, limit in ((1, upper), (-1, -lower)):
                if limit < INFINITE and weights[self._n :].any():
                    yield sign * weights, limit

    def slices(self) -> Iterator[ScipRun]:
        try:
            for run in super().slices():
                if self._error is not None:
                    break
                yield run._replace(nodes=run.nodes + int(self._follower.work))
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
        cases = objection()
        if not cases:
            return SCIP_RESULT.CUTOFF
        if len(cases) == 1:
            self.scip.addConsLocal(self._row(cases[0].places, cases[0].weights) >= cases[0].least)
            return SCIP_RESULT.CONSADDED
        estimate = self.scip.getLocalEstimate()
        for count, case in enumerate(cases):
            child = self.scip.createChild(count, estimate)
            self._require(child, case.places, case.weights, case.least)
            for earlier in (one for one in cases[:count] if one.otherwise < math.inf):
                self._require(child, earlier.places, -earlier.weights, -earlier.otherwise)
        return SCIP_RESULT.BRANCHED

    def _objection(self, v: Array) -> Callable[[], list[Case]] | None:
        """None if y is the follower's reply. Otherwise a function for the cases, none of which holds at v."""
        n, follower, cost = self._n, self._follower, self._problem.cost
        x, y = v[self._problem.linking], v[n:]
        status, best = follower.reply(x, y)
        if status == "unbounded":  # then it is so wherever it is feasible
            return list
        if status != "optimal":
            raise Unsolved
        value = float(cost @ best)
        if cost @ y > value + SLACK * max(1.0, abs(value)):
            self._note(np.append(v[:n], best))
            return lambda: self._unless_infeasible(
                x, best, cost, lambda reply, move: [self._no_worse(x, reply, move, cost)]
            )
        for weights, limit in self._targets:
            status, worst = follower.furthest(x, best, weights[n:])
            if status == "unbounded":
                return list
            if status != "optimal":
                raise Unsolved
            level = weights[n:] @ y if limit is None else limit - weights[:n] @ v[:n]
            if weights[n:] @ worst > level + SLACK * max(1.0, abs(level), abs(limit or 0.0)):
                self._note(np.append(v[:n], worst), is_worst=limit is None)
                return lambda: self._against(x, worst, weights, limit)
        return None

    def _note(self, v: Array, is_worst: bool = False) -> None:
        """x with its reply may be a good point. It ends the slice, so that the caller hears of it soon."""
        program = self._problem.program
        value = float(v @ (program.Q @ v / 2 + program.c)) + self._problem.constant
        ceiling = min(self.unscaled(self.scip.getObjlimit()), self._seen, self._found[0] if self._found else math.inf)
        promising = value < ceiling - WHOLE * self._unit and (is_worst or not self._targets or ceiling > INFINITE)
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

    def _no_worse(self, x: Array, reply: Array, move: Any, cost: Array, strictly: bool = False) -> Case:
        """cost . y <= cost . z(x), for the rule z = reply + move (x - this x)."""
        problem = self._problem
        by_x = np.zeros(len(x)) if move is None else move.T @ cost
        places, weights = np.append(problem.linking, self._n + np.arange(len(cost))), np.append(by_x, -cost)
        used, least = np.abs(weights) > FEASIBLE * max_norm(weights), float(by_x @ x - cost @ reply)
        case = Case(places[used], weights[used], least)
        if not strictly:
            return case
        above = (
            least_above(least, case.weights.tolist(), bool(problem.program.integer[case.places].all()))
            if used.any()
            else 1.0
        )
        return case._replace(least=above, otherwise=least)

    def _against(self, x: Array, worst: Array, weights: Array, limit: float | None) -> list[Case]:
        """Where that reply is feasible, either another is better for the follower, or the leader must bear it."""
        n, cost = self._n, self._problem.cost

        def cases(reply: Array, move: Any) -> list[Case]:
            if limit is None:
                borne = self._no_worse(x, reply, move, -weights[n:])
            else:
                by_x = np.zeros(len(x)) if move is None else move.T @ weights[n:]
                own = -weights[:n] - np.bincount(self._problem.linking, by_x, n)
                borne = Case(own.nonzero()[0], own[own != 0], float(weights[n:] @ reply - by_x @ x - limit))
            return [self._no_worse(x, reply, move, cost, strictly=True), borne]

        return self._unless_infeasible(
            x, worst, cost - WHOLE * max_norm(cost) * weights[n:] / max_norm(weights[n:]), cases
        )

    def _unless_infeasible(
        self, x: Array, reply: Array, cost: Array, cases: Callable[[Array, Any], list[Case]]
    ) -> list[Case]:
        """The cases in which a rule through the reply breaks a row of the follower, and then the given ones."""
        follower, linking = self._follower, self._problem.linking
        move = follower.giving_up(x, reply) if follower.packs else None
        if (
            move is not None
            and move.nnz
            and not self._breaches(x, reply, move, *self._problem.program.limits.at(linking))
        ):
            if len(own := cases(reply, move)) == 1:  # it holds at every node
                self.scip.addCons(self._row(own[0].places, own[0].weights) >= own[0].least, removable=True)
            return [case for case in own if case.places.size]
        move, linked = follower.following(x, reply, cost), [self._local[place] for place in linking]
        box = np.array([one.getLbLocal() for one in linked]), np.array([one.getUbLocal() for one in linked])
        return self._breaches(x, reply, move, *box) + [case for case in cases(reply, move) if case.places.size]

    def _breaches(self, x: Array, reply: Array, move: Any, lower: Array, upper: Array) -> list[Case]:
        """One case for each side of a row that the rule can break, within this box."""
        follower, problem = self._follower, self._problem
        slopes, values = follower.by_x, follower.by_y @ reply + follower.by_x @ x
        if move is not None:
            slopes = sp.csr_matrix(slopes + follower.by_y @ move)
            slopes.data[np.abs(slopes.data) < FEASIBLE] = 0.0
            slopes.eliminate_zeros()
        rows = np.repeat(np.arange(len(values)), np.diff(slopes.indptr))
        ways = [slopes.data * (np.clip(side, -INFINITE, INFINITE) - x)[slopes.indices] for side in (lower, upper)]
        found = []
        for sign, room, reach in (
            (1, follower.limits.upper - values, np.maximum(*ways)),
            (-1, values - follower.limits.lower, -np.minimum(*ways)),
        ):
            room, reach = np.maximum(room, 0), np.bincount(rows, reach, len(values))
            for row in np.flatnonzero(reach > room + FEASIBLE).tolist():
                own = slice(slopes.indptr[row], slopes.indptr[row + 1])
                places, weights = problem.linking[slopes.indices[own]], sign * slopes.data[own]
                now = float(weights @ x[slopes.indices[own]])
                least = least_above(now + room[row], weights.tolist(), problem.program.integer[places].all())
                if least <= now + reach[row] + FEASIBLE:
                    found.append(Case(places, weights, least, now + room[row]))
        return found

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
