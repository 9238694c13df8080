"""The reasons for which a plan skips a stage. Each is tested only when that stage's turn comes.

The facts that they ask for are in `analysis/structure.py`, and the sizes behind those in `numerics/sizes.py`.
"""

import math
from collections.abc import Callable

from sensbilevel.loop.budget import budget, joint_solves
from sensbilevel.loop.plans import Rule
from sensbilevel.loop.pool import Pool
from sensbilevel.methods.alm.gains import STOPPED_BY_KINKS
from sensbilevel.methods.alm.method import METHOD as ALM
from sensbilevel.numerics import sizes
from sensbilevel.stages.exchange.rounds import opposed_blocks
from sensbilevel.stages.searches.again import RESTARTS, is_on_a_plateau
from sensbilevel.stages.searches.pairs import PairSearches
from sensbilevel.stages.searches.pieces import high_points_are_no_better
from sensbilevel.stages.searches.relaxations import KKT_SOLVES, optimality_binds
from sensbilevel.status import Status

AT_REST = 3  # A run that begins at a stationary point takes at most so many evaluations.
MANY_STARTS = 10  # So many make up for the KKT relaxation of a nonconvex follower, which admits false replies.


def rule(reason: str) -> Callable[[Callable[[Pool], bool]], Rule]:
    """Make a `Rule` of a test that takes more than a line."""
    return lambda holds: Rule(reason, holds)


# What has been found so far

SOLVED = Rule("the gap is closed", lambda pool: pool.is_solved)
GAP_CLOSED = Rule("the gap is closed", lambda pool: pool.gap_is_closed)
PROVED = Rule("the gap is closed", lambda pool: pool.is_proved)
NO_STARTS = Rule("no start has run", lambda pool: not pool.starts)
NO_POINT = Rule("there is no point to go on from", lambda pool: pool.incumbent is None)
NO_REPLY = Rule("no run could solve the follower", lambda pool: not pool.best.has_reply)
UNBOUNDED = Rule("the problem seems unbounded", lambda pool: pool.best.status == Status.UNBOUNDED)
BOUNDED = Rule("no point runs off", lambda pool: not pool.best.runs_off)
NOT_STATIONARY = Rule("the best point is not stationary", lambda pool: pool.best.status != Status.CONVERGED)
PROOF_BEGUN = Rule("a proof has been tried", lambda pool: pool.obstacle is not None)


@rule("branch and cut has a point and a bound, and finds better points by itself")
def ENGINE_HAS_A_POINT(pool: Pool) -> bool:
    return pool.has_verified_point and pool.bound > -math.inf


@rule("the runs did not fail for want of a reply")
def FOLLOWER_WAS_SOLVED(pool: Pool) -> bool:
    return pool.best.has_reply or pool.best.outcome.details.get("stop") != "undefined"


@rule("the best point is verified, but its run did not end at a minimum")
def RUN_UNFINISHED(pool: Pool) -> bool:
    return pool.has_verified_point and not pool.best.status.success


@rule("the method has descended to a stationary point, and a search would cost many times as much")
def DESCENDED(pool: Pool) -> bool:
    best = pool.incumbent
    has_moved = best is not None and best.status == Status.CONVERGED and best.outcome.evaluations > AT_REST
    return has_moved and pool.structure.favours_gradients


# Budgets

OVER_BUDGET = "it would pass its budget"


def beyond_the_budget(solves: int) -> Rule:
    """Return the rule for a stage that needs so many solves of a program in x, y and the multipliers."""

    def holds(pool: Pool) -> bool:
        return joint_solves(pool, is_a_rescue=not pool.has_verified_point) < solves

    return Rule(OVER_BUDGET, holds)


PIECES_BEYOND_THE_BUDGET = beyond_the_budget(2)
PATH_BEYOND_THE_BUDGET = beyond_the_budget(KKT_SOLVES)


@rule(OVER_BUDGET)
def DENSE_PATH_BEYOND_THE_BUDGET(pool: Pool) -> bool:
    is_optional = pool.has_verified_point and not pool.structure.is_combinatorial
    return is_optional and pool.structure.dense_path_work > budget(pool)


def moves_beyond_the_budget(pairs: PairSearches) -> Rule:
    """Return the rule for the neighbourhood search, each of whose moves costs about as much as the penalty path did."""
    return Rule(OVER_BUDGET, lambda pool: pool.has_verified_point and pairs.work > budget(pool))


@rule(OVER_BUDGET)
def BOUND_BEYOND_THE_BUDGET(pool: Pool) -> bool:
    return not (joint_solves(pool) or pool.structure.has_pair_matrices)


# The kind of follower

VARIATIONAL = Rule("the follower is a game or a variational inequality", lambda pool: pool.structure.is_variational)
COMBINATORIAL = Rule("the searches over the pairs do this faster", lambda pool: pool.structure.is_combinatorial)
ITERATES = Rule("the follower calls an integrator or a rootfinder", lambda pool: pool.structure.follower_iterates)


@rule("the starts will bring a point as soon")
def STARTS_ARE_QUICK(pool: Pool) -> bool:
    return pool.structure.is_combinatorial or pool.structure.has_light_follower


ITERATES_ARE_KEPT = Rule("the method's iterates serve as well", lambda pool: pool.settings.method is ALM)


# The exchange method

NO_ADVERSARY = Rule("the follower does not seek the leader's worst case", lambda pool: not opposed_blocks(pool))


@rule("the leader has too many variables for a dense master, or the follower calls an integrator or a rootfinder")
def TOO_LARGE_FOR_CASES(pool: Pool) -> bool:
    return not 0 < pool.problem.n <= sizes.LARGEST_DENSE_MATRIX or pool.structure.follower_iterates


# Searches over the pairs

FEW_PAIRS = Rule("the pairs are few", lambda pool: pool.structure.pair_count <= sizes.FEW_PAIRS)
NO_MATRICES = Rule("the KKT conditions are not linear, or too large", lambda pool: not pool.structure.has_pair_matrices)
PAIRS_SUFFICE = Rule(
    "the searches over the pairs have a point, and among so many vertices a gradient leads to a worse one",
    lambda pool: pool.has_verified_point and pool.best.stage != "given start",
)
HAS_MATRICES = Rule("the searches over the pairs take its place", lambda pool: pool.structure.has_pair_matrices)


@rule("the pairs are few, and the starts have seen every piece or could not solve the follower")
def STARTS_HAVE_SEEN_ALL_PIECES(pool: Pool) -> bool:
    has_failed = pool.incumbent is not None and not pool.best.has_reply
    return FEW_PAIRS.holds(pool) and (pool.starts_cover_box or has_failed)


TOO_MANY_PAIRS = Rule("the pairs are too many to branch on all", lambda pool: not pool.structure.suits_a_whole_tree)


# Restarts

ENOUGH_STARTS = Rule("there were enough starts", lambda pool: len(pool.starts) >= RESTARTS)
ON_A_SLOPE = Rule(
    "the best point is on no plateau", lambda pool: pool.best.status.success and not is_on_a_plateau(pool)
)


@rule("the run that found the best point is not suspected of stopping at kinks or on a plateau")
def SMOOTH_DESCENT(pool: Pool) -> bool:
    if not pool.has_verified_point or pool.structure.statement.has_traces:  # An equilibrium has no kinks.
        return True
    return not pool.best.outcome.details.get(STOPPED_BY_KINKS)


@rule("the run that found the best point went down a smooth slope")
def SMOOTH_AND_SLOPING(pool: Pool) -> bool:
    return SMOOTH_DESCENT.holds(pool) and pool.best.outcome.evaluations > AT_REST


# Searches on pieces


@rule("the best point is stationary, and one piece would cost more than all the starts did")
def EXPENSIVE_PIECES(pool: Pool) -> bool:
    return pool.best.status == Status.CONVERGED and not pool.structure.has_light_follower


LARGE_PIECES = Rule("the pieces are too large for dense matrices", lambda pool: not pool.structure.has_small_pieces)


NOTHING_HIGHER = Rule("even the leader's own choices of y are no better", high_points_are_no_better)


# The KKT relaxation


@rule("most of many starts have succeeded")
def STARTS_SUFFICE(pool: Pool) -> bool:
    structure = pool.structure
    are_many = pool.starts_cover_box or (
        len(pool.starts) >= MANY_STARTS and structure.has_tiny_pieces and not structure.is_convex
    )
    successes = sum(start.candidate.status.success for start in pool.starts)
    return are_many and 2 * successes > len(pool.starts)


TOO_HARD_FOR_IPOPT = Rule(
    "the follower is too large, has a costly Hessian, or holds trace amounts",
    lambda pool: not pool.structure.suits_kkt_relaxation,
)


@rule("the best point is stationary, and the follower is dense")
def DENSE(pool: Pool) -> bool:
    return pool.best.status == Status.CONVERGED and pool.structure.has_dense_follower


# The high-point relaxation

OPTIMALITY_BINDS = Rule("the leader would choose another y for itself", optimality_binds)
NONCONVEX_RELAXATION = Rule("it is not convex", lambda pool: pool.structure.statement.convex_relaxation is None)
