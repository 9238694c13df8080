"""The value-function cuts of the spatial relaxation, after Mitsos, Lemonidis and Barton (2008).

`decision_rule` derives the cut, and `rules` chooses a rule z(x) for it. Here the disjunction

    f(x, y) <= f(x, z(x))   or   z(x) violates a constraint of the follower

becomes rows, with a binary for each of its alternatives.
"""

from abc import ABC, abstractmethod

from sensbilevel.numerics.tolerances import EXACT
from sensbilevel.prove.algebraic import AlgebraicBilevel
from sensbilevel.prove.rules import ReplyRule
from sensbilevel.prove.strict import StrictInequalities
from sensbilevel.solvers.spatial.algebra import Atom
from sensbilevel.solvers.spatial.intervals import INF
from sensbilevel.solvers.spatial.polynomials import (
    Sum,
    SumRow,
    as_sum,
    atoms_in,
    combination,
    constant,
    is_finite,
    minus,
    multiple,
    plus,
    size_of,
    size_without_constant,
)

LARGEST_M = 1e3  # A range up to this also serves as a big M, since SCIP's tolerance on a binary means little there.

Alternative = list[Sum]  # It holds where none of these sums is negative.


class ValueFunctionCuts(ABC):
    """The cuts of one relaxation. In this class z is a rule's reply, and its loss is f(x, z) - f(x, y).

    Attributes:
        rows, pairs: the constraints so far. In each pair of atoms, one must be zero.
    """

    def __init__(self, problem: AlgebraicBilevel) -> None:
        self.rows: list[SumRow] = []
        self.pairs: list[tuple[int, int]] = []
        self._problem = problem
        self._algebra = problem.algebra
        self._known_restrictions: set[int] = set()
        for a in (problem.f, *(row.body for row in problem.program.rows)):
            self._known_restrictions |= self._algebra.domain_restrictions(a)

    def add(self, rule: ReplyRule) -> None:
        """Add the rule's cut, unless it would be invalid or would cut off nothing."""
        z = self._reply_of(rule)
        f, constraints = self._problem.follower_at(z)
        # Where z's expressions are undefined it is no reply, but SCIP would exclude that x altogether.
        if all(self._is_defined(a) for a in (f, *(row.body for row in constraints))):
            self._require_one(self._alternatives(rule, z, minus(f, self._problem.f), constraints))

    @abstractmethod
    def _alternatives(self, rule: ReplyRule, z: list[Sum], loss: Sum, constraints: list[SumRow]) -> list[Alternative]:
        """Return the disjunction, given the follower's constraints at z. An empty list stands for no cut."""

    def _reply_of(self, rule: ReplyRule) -> list[Sum]:
        moves = [plus(x, constant(-at)) for x, at in zip(self._problem.point, rule.affine.at.tolist())]
        z = [
            combination(zip(slopes, moves), constant(value))
            for value, slopes in zip(rule.affine.reply.tolist(), rule.affine.slope.tolist())
        ]
        for place in rule.shared_entries:
            z[place] = self._problem.reply[place]
        return z

    def _is_defined(self, a: Sum) -> bool:
        """Tell whether the sum is defined wherever the problem itself is."""
        return self._algebra.domain_restrictions(a) <= self._known_restrictions and is_finite(a)

    def _require_one(self, alternatives: list[Alternative]) -> None:
        if not alternatives:
            return
        if len(alternatives) == 1:
            self.rows += [SumRow(a, 0, INF) for a in alternatives[0]]
            return
        choices = [self._algebra.add(Atom(0, 1, binary=True)) for _ in alternatives]
        self.rows.append(SumRow(combination((1, as_sum(choice)) for choice in choices), 1, 1))
        for choice, alternative in zip(choices, alternatives):
            for a in alternative:
                self._require_if(choice, multiple(1 / (size_without_constant(a) or 1.0), a))

    def _require_if(self, choice: int, a: Sum) -> None:
        """Require a >= 0 where the binary `choice` is 1, by a slack that is complementary to that binary."""
        largest_slack = max(-self._algebra.range_of(a)[0], 0.0)
        slack = self._algebra.add(Atom(0, largest_slack))
        self.rows.append(SumRow(plus(a, as_sum(slack)), 0, INF))
        self.pairs.append((choice, slack))
        if largest_slack < LARGEST_M:  # The row slack <= M (1 - choice) strengthens the LP relaxation.
            self.rows.append(SumRow(plus(as_sum(slack), as_sum(choice), largest_slack), -INF, largest_slack))


class ContinuousCuts(ValueFunctionCuts):
    """The cuts for a continuous follower: loss >= 0, or g_i(x, z) >= 0 for some i.

    The closed inequality is enough, because the rules are chosen to have slack in the rows that x moves.
    """

    def _alternatives(self, rule: ReplyRule, z: list[Sum], loss: Sum, constraints: list[SumRow]) -> list[Alternative]:
        alternatives = []
        if rule.level is None:  # Otherwise z has the objective of y, and cannot have slack in all rows that bound it.
            alternatives.append([_with_rounding(loss)])
        for at_z, at_y in zip(constraints, self._problem.constraints):
            low, high = self._algebra.range_of(at_z.body)
            rounding = EXACT * size_of(at_y.body)
            always_violated = low > rounding
            is_broken_equality = at_z.lower == 0 and max(-low, high) > rounding
            if always_violated or is_broken_equality:
                return []
            if high > rounding or (high >= -rounding and self._bounds_the_level(at_y, rule)):
                alternatives.append([at_z.body])
        return alternatives

    def _bounds_the_level(self, row: SumRow, rule: ReplyRule) -> bool:
        if rule.level is None:
            return False
        return atoms_in(self._problem.reply[rule.level]) <= self._algebra.dependencies([row.body])


class IntegerCuts(ValueFunctionCuts):
    """The cuts for an integer follower: loss >= 0, or g_i(x, z) > 0 for some i.

    An integer reply cannot be given slack in a row, so the inequality has to be strict.
    """

    def __init__(self, problem: AlgebraicBilevel, strict: StrictInequalities) -> None:
        super().__init__(problem)
        self._strict = strict

    def _alternatives(self, rule: ReplyRule, z: list[Sum], loss: Sum, constraints: list[SumRow]) -> list[Alternative]:
        if rule.target is None:
            alternatives = [[_with_rounding(loss)]]
        else:  # Either y is strictly better for the follower, or a pessimistic leader must be able to bear z.
            margin = self._leader_margin(z, *rule.target)
            alternatives = [[self._strict.improvement(loss)], [margin]]
        for at_z, at_y in zip(constraints, self._problem.constraints):
            if at_z.body == at_y.body:  # Then z meets the row wherever y does.
                continue
            signs = (1, -1) if at_z.lower == 0 else (1,)
            for sign in signs:
                alternatives += self._strict.violations(multiple(sign, at_z.body), at_y.body)
        possible = [one for one in alternatives if all(map(self._strict.may_hold, one))]
        return possible or alternatives[:1]  # An impossible one makes the relaxation infeasible, as it should.

    def _leader_margin(self, z: list[Sum], entry: int, sign: float) -> Sum:
        """Return F(x, y) - F(x, z) for the first entry of (F, G, H), and otherwise the slack of that row at z."""
        at_z = self._problem.leader_at(z)[entry]
        if entry == 0:
            return minus(self._problem.program.objective, at_z)
        return multiple(-sign, at_z)


def cuts_for(problem: AlgebraicBilevel, strict: StrictInequalities) -> ValueFunctionCuts:
    """Return an empty set of the cuts that suit the problem's follower."""
    if problem.statement.has_integer_follower:
        return IntegerCuts(problem, strict)
    return ContinuousCuts(problem)


def _with_rounding(a: Sum) -> Sum:
    """Add the sum's rounding error to it, so that a >= 0 holds at a tie."""
    return plus(a, constant(EXACT * size_of(a)))
