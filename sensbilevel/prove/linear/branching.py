"""Value-function cuts inside one branch and bound, for a follower that is linear with constant costs.

SCIP branches on both levels' rows without the follower's objective. At each node the `Separator` looks for cuts. If it
has none and the linking entries of x are whole, the follower is solved, and the `Cases` against that node's point
become its children. Where a case would not remove the point, as beside a big M, an integer is fixed first. A node that
nothing can split is given up, and its own bound then limits that of the run.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from sensbilevel.numerics.arrays import Array, max_norm, rounded
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import QuadraticProgram
from sensbilevel.numerics.tolerances import FEASIBLE, INFINITE, WHOLE
from sensbilevel.prove.linear.cases import Case, Cases, Disjunction
from sensbilevel.prove.linear.cuts.dominance import dominance_rows
from sensbilevel.prove.linear.cuts.separator import Separator
from sensbilevel.prove.linear.diving import Diving
from sensbilevel.prove.linear.fixing import with_dominated_fixed
from sensbilevel.prove.linear.follower import LinearFollower
from sensbilevel.prove.linear.handler import include_handler
from sensbilevel.prove.linear.improving import (
    LEAST_VIOLATION,
    FeasibilityTest,
    ImprovingSolution,
    NoReply,
    SubproblemFailed,
)
from sensbilevel.prove.linear.problem import LinearBilevel
from sensbilevel.prove.linear.rounding import Rounding
from sensbilevel.prove.linear.tree import Tree
from sensbilevel.prove.margins import THIN_REGIONS
from sensbilevel.solvers.matrix.scip_model import guard_against_big_m, linear_sum, scip_model
from sensbilevel.solvers.scip import ScaledModel, ScipRun, objective_unit

REPEATS = 20  # A point that comes back so often shows that its cases are within SCIP's tolerance of it.
FAINT = 1e-7  # This is SCIP's tolerance on a reduced cost.
LOST = 1e-9  # SCIP takes a number below this for zero.
HARMLESS = 10 * WHOLE  # Faint costs may add up to this share of the resolution, which is a tenth of the usual gap.
RESOLVED = 1.5  # A point must violate a case by so many tolerances for SCIP to move it.
NEARLY_WHOLE = 2 * WHOLE  # SCIP may take a value that is so near to a whole number for that number.
SETTINGS = {
    # What these infer from the rows that SCIP knows is not true of those that are still to come.
    "presolving/maxrounds": 0,
    "presolving/maxrestarts": 0,
    "misc/allowstrongdualreds": False,
    "separating/maxrounds": 0,
    "separating/maxroundsroot": 5,
}
WITHOUT_STRONG_BRANCHING = {"branching/pscost/priority": 100_000}


class _Found(NamedTuple):
    """A point that the handler has met, and its objective in the user's units."""

    value: float
    v: Array


class Branching(ScaledModel):
    """SCIP's model of the high-point relaxation, with a constraint handler that enforces the follower's optimality.

    The objective is resolved to SCIP's tolerance times `resolution`, where its coefficients allow that.
    """

    source = "branching on the follower's value"

    def __init__(self, problem: LinearBilevel, resolution: float, pessimistic: bool) -> None:
        from pyscipopt import SCIP_PARAMSETTING

        problem = with_dominated_fixed(problem)
        program = problem.program
        unit = objective_unit(resolution, program.largest_cost or resolution)
        scip, self._v, offset = scip_model(program.objective_over(unit))
        super().__init__(scip, unit, unit * offset)
        self.sound = not problem.is_boxed and _faint_costs(program, unit) <= HARMLESS * resolution
        self.sound &= _resolves_its_continuous_entries(program)

        self._problem = problem
        self._pessimistic = pessimistic
        self._follower = LinearFollower(problem)
        self._test = FeasibilityTest(problem, self._follower, pessimistic)
        self._cases = Cases(problem, self._follower)
        self._separator = Separator(problem, self._follower)
        self._rounding = Rounding(problem, self._follower) if problem.has_whole_links and not pessimistic else None
        self._is_linking = np.isin(np.arange(program.size), problem.linking)

        self._given_up = math.inf  # The least bound of a node that was given up, in SCIP's units.
        self._found: _Found | None = None  # The best point that was met since the caller last asked.
        self._error: BaseException | None = None
        self._is_checking = False
        self._has_slivers = False
        self._last_removed = np.zeros(0)
        self._repeats = 0

        guard_against_big_m(scip, program)
        scip.setHeuristics(SCIP_PARAMSETTING.OFF)  # Their points ignore the follower.
        scip.setParams(SETTINGS)
        if not (problem.has_clear_steps and self._follower.integer.any()):  # The relaxation is too weak for it to pay.
            scip.setParams(WITHOUT_STRONG_BRANCHING)
        self._diving = None if problem.has_whole_links else Diving(scip)
        self._tree = Tree(scip, self._v, program, self._diving)
        for row in dominance_rows(problem):
            body = linear_sum([self._v[place] for place in row.places], row.weights.tolist())
            scip.addCons(body >= row.least, check=False)  # A feasible point that breaks it still serves to prune by.
        self._tolerance = scip.getParam("numerics/feastol")
        for place in problem.linking.tolist():  # Once these are whole, the follower can be asked.
            scip.chgVarBranchPriority(self._v[place], 1)
        locked = [*self._v, self._diving.t] if self._diving else self._v
        include_handler(scip, locked, self._guarded)

    def slices(self) -> Iterator[ScipRun]:
        """Yield the run so far, with the nodes that were given up in its bound and the follower's in its count."""
        try:
            for run in super().slices():
                if self._error is not None:
                    break
                yield run._replace(bound=min(run.bound, self._given_up), nodes=run.nodes + int(self._follower.work))
        except KeyboardInterrupt:  # That is also how a run ends that the handler has stopped.
            if self._error is None:
                raise
        if self._error is not None:
            raise self._error

    def take_care(self) -> None:
        """Do without the cuts that come from a basis too."""
        super().take_care()
        self._separator.families = [family for family in self._separator.families if family.everywhere]

    def point(self, solution: Any) -> Array:
        v = self._cleaned(self._values(solution))
        return rounded(v, self._problem.program.integer) * self._problem.units

    def new_point(self, below: float) -> Array | None:
        """Return the better of SCIP's best point and the handler's, if it is new and below this value."""
        found = self._found
        self._found = None
        if found is None or not found.value < below:
            return super().new_point(below)
        better = super().new_point(found.value)
        return found.v * self._problem.units if better is None else better

    def _values(self, solution: Any) -> Array:
        """Return v in a solution of SCIP's."""
        return np.array([self.scip.getSolVal(solution, variable) for variable in self._v])

    def _cleaned(self, v: Array) -> Array:
        """Return v within its bounds, and with the nearly whole integers rounded."""
        program = self._problem.program
        v = np.clip(v, *program.bounds)
        return rounded(v, program.integer & (np.abs(v - np.round(v)) <= NEARLY_WHOLE))

    def _guarded(self, solution: Any, enforce: bool) -> Any:
        """Enforce or check. An exception must not cross SCIP, so it ends the run and is raised after that."""
        from pyscipopt import SCIP_RESULT

        try:
            if self._error is None:
                return self._enforce() if enforce else self._check(solution)
        except BaseException as error:
            self._error = error
        self.scip.interruptSolve()
        return SCIP_RESULT.CUTOFF if enforce else SCIP_RESULT.INFEASIBLE

    def _check(self, solution: Any) -> Any:
        """Tell SCIP whether one of its solutions is bilevel-feasible."""
        from pyscipopt import SCIP_RESULT

        self._is_checking = True
        try:
            improving = self._improving_solution(self._cleaned(self._values(solution)))
            return SCIP_RESULT.FEASIBLE if improving is None else SCIP_RESULT.INFEASIBLE
        except SubproblemFailed:
            return SCIP_RESULT.INFEASIBLE
        finally:
            self._is_checking = False

    def _enforce(self) -> Any:
        """Accept the node's point, leave it to SCIP's own branching, or remove it by cuts or by splitting the node."""
        from pyscipopt import SCIP_RESULT

        problem = self._problem
        if self._separator.families:
            cuts, everywhere = self._separator.separate(self._tree)
            if cuts:
                return self._add_cuts(cuts, everywhere)
        if self._tree.has_fractional(self._is_linking):
            self._try_rounding()
            return SCIP_RESULT.FEASIBLE  # SCIP branches on x.
        raw = self._tree.point()
        v = self._cleaned(raw)
        is_fractional = v != rounded(v, problem.program.integer)
        if is_fractional[problem.linking].any():
            return SCIP_RESULT.FEASIBLE
        # Under a big M, the rest of a nearly whole number buys something real.
        bought = np.abs(raw - v) * self._tree.largest_coefficients
        if bought.max() > WHOLE and self._tree.branch_on_one(np.flatnonzero(bought > WHOLE), v):
            return SCIP_RESULT.BRANCHED
        try:
            if self._has_slivers:
                return self._enforce_strictly(raw)
            improving = self._improving_solution(v)
        except SubproblemFailed as failure:
            if isinstance(failure, NoReply) and problem.has_clear_steps and is_fractional[problem.n :].any():
                return self._split(v, self._cases.without_a_reply(v[problem.linking], self._tree.box(problem.linking)))
            return SCIP_RESULT.FEASIBLE if is_fractional.any() else self._fix_or_give_up(v)
        return SCIP_RESULT.FEASIBLE if improving is None else self._remove(v, improving)

    def _enforce_strictly(self, optimum: Array) -> Any:
        """The LP's optimum may lie on a jump, so a point beyond all jumps is judged in its place; see `diving`."""
        from pyscipopt import SCIP_RESULT

        assert self._diving is not None
        integer = self._problem.program.integer
        closed = self._cleaned(optimum)
        raw = self._diving.strict_point(self._tree.variables, optimum)
        if raw is None:
            self.omissions = (THIN_REGIONS,)
            return SCIP_RESULT.CUTOFF
        # A dive moves the integers a little too, as far as that helps it.
        keeps_its_value = integer & (closed == np.round(closed)) & (np.abs(raw - closed) < 0.5)
        v = np.where(keeps_its_value, closed, self._cleaned(raw))
        bought = np.abs(raw - v) * self._tree.largest_coefficients
        has_moved = integer & ((bought > self._tolerance) | (v != closed))
        if self._tree.branch_on_one(np.flatnonzero(has_moved), closed):
            return SCIP_RESULT.BRANCHED
        improving = self._improving_solution(v)
        if improving is not None:
            return self._remove(v, improving)
        if (v != rounded(v, integer)).any():
            return SCIP_RESULT.FEASIBLE  # SCIP branches on y.
        self._keep(v)
        return self._give_up()

    def _try_rounding(self) -> None:
        if self._rounding is not None and self._rounding.is_due(self.scip.getNTotalNodes()):
            point = self._rounding.point_near(self._cleaned(self._tree.point()))
            if point is not None:
                self._keep_if_feasible(point)

    def _add_cuts(self, cuts: Sequence[Case], everywhere: bool) -> Any:
        from pyscipopt import SCIP_RESULT

        for cut in cuts:
            if not (cut.places.size and self._tree.add_cut(cut, everywhere)):
                return SCIP_RESULT.CUTOFF
        return SCIP_RESULT.SEPARATED

    def _remove(self, v: Array, improving: ImprovingSolution) -> Any:
        """Remove v by the cuts that the improving solution gives, or else by its cases."""
        from pyscipopt import SCIP_RESULT

        self._repeats = self._repeats + 1 if np.array_equal(v, self._last_removed) else 0
        self._last_removed = v
        if self._repeats > REPEATS + len(v):
            return self._fix_or_give_up(v)
        box = self._tree.box(self._problem.linking)
        if improving.reply is None or improving.target is not None:
            return self._split(v, self._cases.against(improving, box))
        cuts = self._separator.learn(v, improving.reply)
        for cut in cuts:  # As constraints they outlast the node, which a solve of the follower has earned.
            self._tree.impose(Disjunction([cut], everywhere=True))
        if cuts:
            return SCIP_RESULT.CONSADDED
        by_blocks = self._against_many_blocks(v, improving.reply, box)
        return self._split(v, by_blocks or self._cases.against(improving, box))

    def _against_many_blocks(self, v: Array, best: Array, box: Limits) -> Disjunction | None:
        """If y loses in more blocks than x has free linking entries, return a disjunction that settles this x at once.

        One block at a time, the tree would have to branch through the product of the blocks' ties.
        """
        problem = self._problem
        if not (problem.has_whole_links and problem.program.is_linear):
            return None
        cost = problem.follower_cost
        losses = np.bincount(problem.blocks, cost * (v[problem.n :] - best))
        sizes = np.maximum(np.abs(np.bincount(problem.blocks, cost * best)), 1.0)
        losing_blocks = np.count_nonzero(losses > LEAST_VIOLATION * sizes)
        if losing_blocks <= 1 or losing_blocks <= np.count_nonzero(box.lower < box.upper):
            return None
        x = v[problem.linking]
        slope = problem.program.c[problem.n :]
        status, reply = self._follower.furthest(x, best, slope if self._pessimistic else -slope)
        if status != "optimal":
            return None
        self._keep_if_feasible(np.append(v[: problem.n], reply))
        blocks = np.argsort(-losses / sizes, kind="stable")
        return self._cases.block_by_block(x, reply, box, blocks[np.isin(blocks, problem.blocks[cost != 0])])

    def _split(self, v: Array, disjunction: Disjunction) -> Any:
        """Impose the cases against v or, if one of them would keep v, first fix an integer."""
        from pyscipopt import SCIP_RESULT

        too_weak = [case for case in disjunction.cases if not self._removes(case, v)]
        if not too_weak:
            self._has_slivers |= any(case.sliver for case in disjunction.cases)
            self.sound &= all(case.is_thin for case in disjunction.cases)
            return self._tree.impose(disjunction)
        if self._tree.branch_on_one(np.concatenate([case.places for case in too_weak]), v):
            return SCIP_RESULT.BRANCHED
        return self._fix_or_give_up(v)

    def _removes(self, case: Case, v: Array) -> bool:
        """Return whether v violates the case by more than SCIP's tolerances on the row and its integers make up."""
        of_integers = case.weights[self._problem.program.integer[case.places]]
        return case.violation(v) > RESOLVED * self._tolerance * max(1.0, abs(case.least), max_norm(of_integers))

    def _fix_or_give_up(self, v: Array) -> Any:
        """For a point that no case removes: branch on a linking integer, then on one of y, or else give up."""
        from pyscipopt import SCIP_RESULT

        problem = self._problem
        if self._tree.branch_on_one(problem.linking, v) or self._tree.branch_on_one(np.arange(problem.n, len(v)), v):
            return SCIP_RESULT.BRANCHED
        return self._give_up()

    def _give_up(self) -> Any:
        """Drop the node. No bound of the run can then be above this node's."""
        from pyscipopt import SCIP_RESULT

        self._given_up = min(self._given_up, self.scip.getSolObjVal(None))
        return SCIP_RESULT.CUTOFF

    def _improving_solution(self, v: Array) -> ImprovingSolution | None:
        """Return the reply that refutes v, if there is one. With the x of v, that reply may be a good point itself."""
        improving = self._test.improving_solution(v)
        if improving is None or improving.reply is None:
            return improving
        # A pessimist needs the worst reply, unless it has no point yet.
        is_worst = improving.target is not None and improving.target.limit is None
        if is_worst or not self._pessimistic or self._value_to_beat > INFINITE:
            self._keep_if_feasible(np.append(v[: self._problem.n], improving.reply))
        return improving

    def _keep_if_feasible(self, point: Array) -> None:
        """Keep x with an optimal reply, if they are whole and meet the rows."""
        program = self._problem.program
        if np.array_equal(point, rounded(point, program.integer)) and program.violation(point) <= FEASIBLE:
            self._keep(point)

    @property
    def _value_to_beat(self) -> float:
        """The least of the cutoff and the values of the points that are known."""
        known = math.inf if self._found is None else self._found.value
        return min(self.unscaled(self.scip.getObjlimit()), self._best_given, known)

    def _keep(self, v: Array) -> None:
        """Keep a point if it is the best so far. It ends the slice, so that the caller hears of it soon."""
        value = self._problem.program.value(v)
        if value < self._value_to_beat - WHOLE * self._unit:
            self._found = _Found(value, v)
            self._propose(v)
            self.scip.setParam("limits/totalnodes", max(self.scip.getNTotalNodes(), 1))

    def _propose(self, v: Array) -> None:
        """Offer a point to SCIP, which prunes by the points that it holds itself. It checks this one like any other."""
        if self._is_checking or not self._problem.program.is_linear:  # A quadratic's model has further variables.
            return
        solution = self.scip.createOrigSol()
        for variable, value in zip(self._v, v.tolist()):
            self.scip.setSolVal(solution, variable, value)
        self.scip.trySol(solution, printreason=False)


def _resolves_its_continuous_entries(program: QuadraticProgram) -> bool:
    """Return whether no continuous entry's coefficient is so far below its row's largest that SCIP's LPs lose it."""
    magnitudes = abs(program.A).tocoo()
    _, largest = program.coefficient_ranges()
    is_continuous = ~program.integer[magnitudes.col] & (magnitudes.data > 0)
    return not (is_continuous & (magnitudes.data < LOST * largest[magnitudes.row])).any()


def _faint_costs(program: QuadraticProgram, unit: float) -> float:
    """Return the most that the objective can change through the costs that SCIP's LPs take for zero."""
    is_faint = (program.c != 0) & (np.abs(program.c) < FAINT * unit)
    lower, upper = program.bounds.at(is_faint)
    return float(np.abs(program.c[is_faint]) @ (upper - lower))
