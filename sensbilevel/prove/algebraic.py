"""Both levels of a bilevel problem as sums in the algebra of `solvers/spatial`."""

from collections.abc import Sequence

import casadi as ca
import numpy as np

from sensbilevel.certify.statement import statement_of
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.tolerances import INFINITE
from sensbilevel.solvers.spatial.intervals import INF
from sensbilevel.solvers.spatial.polynomials import Label, Sum, SumRow, constant, minus, plus
from sensbilevel.solvers.spatial.program import SpatialProgram
from sensbilevel.solvers.spatial.translation import translate
from sensbilevel.symbolic.tape import Tape


class Tapes:
    """A problem's expressions as lists of instructions, which are read once for all of its relaxations.

    The variables are (x, y), and the last m of them are always the follower's own. So a variational inequality has
    (x, y, s), where the test point s is tied to y by further rows.

    Attributes:
        both_levels: F, the rows G, H, g and h, and those further rows.
        follower: f and the rows g and h.
        places: the entry of (x, y) that each variable stands for.
        limits, labels: those of the variables and rows of `both_levels`, and the names of its rows.
    """

    def __init__(self, problem: Problem) -> None:
        statement = statement_of(problem)
        self.problem = problem
        self.statement = statement
        form = statement.form
        empty = ca.SX(0, 1)
        size = statement.n + statement.m

        variables = statement.point
        ties = empty
        if statement.is_qvi:
            variables = ca.vertcat(statement.point, form.v)
            ties = form.v - statement.y
        tie_count = ties.numel()
        self.both_levels = Tape(ca.vertcat(statement.F, statement.rows, ties), variables, empty)
        self.follower = Tape(ca.vertcat(form.objective, form.rows), variables, empty)
        self.places = np.append(np.arange(size), statement.n + np.arange(tie_count))
        self.limits = Limits(
            *(np.concatenate([side[self.places], side[size:], np.zeros(tie_count)]) for side in statement.limits)
        )
        self.labels: list[Label] = [*range(size, size + statement.rows.numel())]
        self.labels += [""] * tie_count


class AlgebraicBilevel:
    """The high-point relaxation, which is min F subject to the rows of both levels, with the follower's own program.

    Attributes:
        program, algebra: the high-point relaxation, and the owner of its atoms.
        point: the variables (x, y).
        reply: the follower's own variables.
        f, constraints: the follower's objective, and its bounds and rows, as `follower_at` gives them for `reply`.
    """

    def __init__(self, tapes: Tapes, limits: Limits, units: Array, cutoff: float) -> None:
        statement = tapes.statement
        self.statement = statement
        self._tapes = tapes
        integer = statement.integer[tapes.places]
        self.program = SpatialProgram(tapes.both_levels, np.zeros(0), limits, units, cutoff, tapes.labels, integer)
        self.algebra = self.program.algebra

        variables = self.program.variables
        self.point = variables[: statement.n + statement.m]
        self._parameter = variables[: -statement.m]
        self.reply = variables[-statement.m :]
        self.f, self.constraints = self.follower_at(self.reply)

    def follower_at(self, reply: Sequence[Sum]) -> tuple[Sum, list[SumRow]]:
        """Return the follower's objective at this reply, and its bounds and rows, each as body <= 0 or body = 0."""
        statement = self.statement
        f, *bodies = translate(self.algebra, self._tapes.follower, [*self._parameter, *reply])
        lower = statement.follower_limits.lower.tolist()
        upper = statement.follower_limits.upper.tolist()
        rows = []
        for body, low, high, label in zip([*reply, *bodies], lower, upper, statement.of_follower.tolist()):
            if high < INFINITE:
                least = 0 if low == high else -INF
                rows.append(SumRow(plus(body, constant(-high)), least, 0, label))
            if -INFINITE < low < high:
                rows.append(SumRow(minus(constant(low), body), -INF, 0, label))
        return f, rows

    def leader_at(self, reply: Sequence[Sum]) -> list[Sum]:
        """Return F, G and H at this reply, followed by the follower's rows."""
        return translate(self.algebra, self._tapes.both_levels, [*self._parameter, *reply])
