"""Estimates of what a problem's programs cost to build and to solve, made before any of them is built.

CasADi's symbolic calls cannot be interrupted, so the decision to make one has to rest on counts: of the unknowns, of
the operations in the model's expressions, and of the nonzeros that their second derivatives will have.

The weights are fitted to measured times, so that a unit of work takes about a microsecond. They are right to a factor
of three or so, while the costs that they tell apart differ by orders of magnitude.
"""

import math
from functools import cached_property

import casadi as ca
import numpy as np

from sensbilevel.certify.statement import Statement, SymbolicStatement
from sensbilevel.numerics import sizes

LEAST_WORK = 600_000.0  # Each start buys a stage this much, which is far more than a small problem needs.

# One evaluation of a method, which is a warm solve of the follower and an adjoint
REPLY_OVERHEAD = 200.0
REPLY_PER_UNKNOWN = 1.5
REPLY_PER_OPERATION = 0.02

# Writing out the derivatives of a program
SET_UP_PER_OPERATION = 8.0  # This is for the gradients, and for compiling the functions.
SWEEP_PER_OPERATION = 0.15  # A Hessian takes about one symbolic sweep for each nonzero in its fullest row.
SET_UP_PER_NONZERO = 3.0

# A cold solve by IPOPT, in some twenty iterations
SOLVE_OVERHEAD = 5000.0
SOLVE_PER_UNKNOWN = 150.0
SOLVE_PER_NONZERO = 8.0

# A penalty path of dense QPs. Each of its steps changes a share of the active set, at a quadratic cost for each change.
PATH_PER_CUBED_UNKNOWN = 0.006


class Costs:
    """The work of a reply, and that of the programs in x, y and the multipliers together.

    Those are the program on a piece, the KKT relaxation and the high-point relaxation. They hold the curvature of both
    levels, which a method that only follows the reply never needs.
    """

    def __init__(self, statement: Statement, steps: int = 1) -> None:
        """A reply takes so many `steps`, each with a solve of its own, as in a chain of followers."""
        self._steps = steps
        self._statement = statement
        self._follower_size = statement.m + sum(statement.counts[2:])
        self._unknowns = statement.n + self._follower_size

    @cached_property
    def reply(self) -> float:
        """The work of one evaluation of a method."""
        operations = self._statement.symbolic.once(_operation_count)
        overhead = REPLY_OVERHEAD * self._steps
        return overhead + REPLY_PER_UNKNOWN * self._follower_size + REPLY_PER_OPERATION * operations

    def joint_solves_within(self, budget: float) -> float:
        """Return how many solves of a joint program this much work pays for, after its set-up.

        A tiny program is solved by dense steps, whose cost is not counted. The nonzeros of any other are counted only
        if the answer depends on them, since that takes a pass over the whole model.
        """
        symbolic = self._statement.symbolic
        operations = symbolic.once(_operation_count)
        set_up = SET_UP_PER_OPERATION * operations
        solve = SOLVE_OVERHEAD + SOLVE_PER_UNKNOWN * self._unknowns
        if set_up + solve > budget:
            return 0
        if self._unknowns <= sizes.TINY_PIECE:
            return math.inf
        nonzeros, fullest_row = symbolic.once(_fill)
        set_up += SWEEP_PER_OPERATION * operations * fullest_row + SET_UP_PER_NONZERO * nonzeros
        solve += SOLVE_PER_NONZERO * nonzeros
        return max(budget - set_up, 0) // solve


def dense_path_work(unknowns: int) -> float:
    """Return the work of a penalty path whose steps are dense QPs in so many unknowns."""
    return PATH_PER_CUBED_UNKNOWN * unknowns**3


def _operation_count(statement: SymbolicStatement) -> int:
    """Count the scalar operations of both levels' values and first derivatives. A matrix counts by its nonzeros."""
    function = statement.expansion
    count = int(function.n_instructions())
    if function.is_a("SXFunction"):
        return count
    computing = [index for index in range(count) if function.instruction_id(index) != ca.OP_OUTPUT]
    nodes = map(function.instruction_MX, computing)
    return sum(node.nnz() for node in nodes if not node.has_output())  # A split has no value of its own.


def _fill(statement: SymbolicStatement) -> tuple[int, int]:
    """Count the nonzeros of the rows' Jacobian and of both objectives' Hessians, and those of the fullest row."""
    hessians = ca.jacobian_sparsity(ca.vertcat(*statement.slopes), statement.point)
    fullest_row = int(np.diff(hessians.T.colind()).max(initial=0))
    return int(hessians.nnz()) + len(statement.pattern.rows), fullest_row
