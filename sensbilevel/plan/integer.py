"""The plans for problems with integer variables."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from sensbilevel.analysis.structure import Structure
from sensbilevel.loop.attitudes import PESSIMIST
from sensbilevel.loop.plans import Phase, Plan, Planner, Rule, Step
from sensbilevel.loop.pool import Pool
from sensbilevel.loop.settings import Settings
from sensbilevel.loop.stage import Search
from sensbilevel.plan import rules
from sensbilevel.plan.continuous import screening, thorough
from sensbilevel.plan.proofs import Proofs
from sensbilevel.reformulations.chain import WithCopies
from sensbilevel.stages.copies import SolveWithCopies
from sensbilevel.stages.integer.assignments import Assignments
from sensbilevel.stages.integer.rounding import polished_samples, rounded_start
from sensbilevel.stages.integer.scoring import ContinuousSolves, by_the_reply
from sensbilevel.stages.integer.search import IntegerSearch
from sensbilevel.stages.searches import direct

if TYPE_CHECKING:
    from sensbilevel.stages.proof.proof import Proof

FIRST_TURN = 500  # In nodes. Where stages take turns, the first settles a small problem before the others are set up.
USUAL_NODES = 150_000  # A proof gets so many in all, unless there is a time limit or a request for one.
USUAL_SEARCH_NODES = 30_000  # A search beside that proof gets so many.
BESIDE_WARM_STAGES = 0.3  # The weight of a tree's turns beside warm LPs, which end sooner wherever they end at all.
BY_VALUES = 0.5  # The weight of branching on the follower's value beside the dual. Each of its nodes solves an LP too.

# How many assignments of the leader's integers a search may try, by what one costs. Ten starts buy as many again.
CHEAP_REPLIES = 1500
EXPENSIVE_REPLIES = 300
CONTINUOUS_SOLVES = 100


def assignments_to_try(structure: Structure, settings: Settings) -> Assignments:
    if structure.has_integer_follower:
        usual = EXPENSIVE_REPLIES
    elif structure.continuous_decisions:
        usual = CONTINUOUS_SOLVES
    elif structure.has_light_follower and structure.is_convex:
        usual = CHEAP_REPLIES
    else:
        usual = EXPENSIVE_REPLIES
    return Assignments(structure, usual * (1 + settings.multistart // 10))


def integer_searches(structure: Structure, assignments: Assignments) -> list[Step]:
    """Return the searches over the leader's integers, and over its continuous variables if no slope leads there."""
    if structure.has_integer_follower:
        search = Step(
            IntegerSearch(assignments, by_the_reply, structure.list_is_a_proof, relaxations=None, finals=None)
        )
        if structure.list_is_a_proof:
            return [search]
        return [
            search,
            Step(Search("samples", polished_samples), [rules.ENGINE_HAS_A_POINT]),
            Step(Search("compass", direct.compass), [rules.NO_POINT]),
        ]
    solves = ContinuousSolves(screening, thorough)
    if structure.continuous_decisions:
        return [Step(IntegerSearch(assignments, solves.with_integers_held, False, solves, finals=solves))]
    return [Step(IntegerSearch(assignments, by_the_reply, False, solves, finals=None))]


def branch_and_cut_plan(structure: Structure, settings: Settings, proofs: Proofs) -> Plan:
    """Return the plan that seeks a proof unasked. It has three phases.

    1. The given start, with its reply.
    2. The proof and the searches take turns, by counted work. So a longer time limit only adds to what a shorter does.
    3. If the gap is still open, a second proof from a better point, and the searches that have not yet run.
    """
    assignments = assignments_to_try(structure, settings)
    nodes = _budget(settings, USUAL_NODES)
    proof = proofs.proof(nodes)
    warm = warm_steps(structure, settings, proofs)
    if warm:
        # The general search need only cover what warm solves cannot value. Relaxations would lead no further.
        search = IntegerSearch(assignments, by_the_reply, structure.list_is_a_proof, relaxations=None, finals=None)
        searches = [Step(search)]
    else:
        searches = integer_searches(structure, assignments)
    if proofs.uses_the_dual:
        turns = _dual_turns(settings, proofs, proof, warm, searches)
    elif warm:
        turns = [*warm, Step(proof, until=rules.PROVED, weight=BESIDE_WARM_STAGES)]
    else:
        turns = _tree_turns(structure, proofs, proof, assignments, searches)

    late = [Step(proofs.proof(nodes), [no_news(proof)]), *searches]
    late = [replace(step, unless=(rules.GAP_CLOSED, *step.unless)) for step in late]
    if structure.reply_may_jump(through_costs=settings.attitude is PESSIMIST):
        late.append(Step(Search("limit", direct.downhill), [rules.NO_POINT]))
    phases = [Phase([Step(Search("given start", rounded_start))]), Phase(turns, first_turn=FIRST_TURN), Phase(late)]
    return Plan(structure, settings, phases, seeks_stationarity=False)


def _dual_turns(
    settings: Settings, proofs: Proofs, proof: "Proof", warm: Sequence[Step], searches: Sequence[Step]
) -> list[Step]:
    """Return the proof by the follower's dual, and what takes turns with it."""
    weight = BESIDE_WARM_STAGES if warm else 1.0
    search_nodes = _budget(settings, USUAL_SEARCH_NODES)
    unswitched = Rule("a row is not linear, or holds more of x than a switch", lambda pool: not proofs.has_switches)
    quicker = Rule("the restricted MILP or warm solves find points sooner", lambda pool: bool(warm) or proofs.is_a_milp)
    return [
        *warm,
        Step(proofs.restricted_search(search_nodes), until=rules.GAP_CLOSED, weight=weight),
        Step(proof, until=rules.PROVED, weight=weight),
        Step(proofs.proof_by_values(search_nodes), [unswitched], rules.PROVED, weight * BY_VALUES),
        *_as_helpers(searches, quicker),
    ]


def _as_helpers(searches: Sequence[Step], unless: Rule) -> list[Step]:
    return [replace(step, unless=(unless, *step.unless), until=rules.GAP_CLOSED) for step in searches]


def warm_steps(structure: Structure, settings: Settings, proofs: Proofs) -> list[Step]:
    """Return the stages that value assignments by warm solves, if the problem suits them."""
    form = proofs.parametric
    if form is None:
        return []
    from sensbilevel.stages.integer.warm.enumeration import Enumeration
    from sensbilevel.stages.integer.warm.local import LocalSearch
    from sensbilevel.stages.integer.warm.valuation import Valuer, can_be_valued

    if not can_be_valued(form):
        return []
    valuer = Valuer(form, structure.workspace.scaled.units.y, settings.attitude is PESSIMIST)
    return [
        Step(LocalSearch(valuer, _budget(settings, USUAL_SEARCH_NODES)), until=rules.GAP_CLOSED),
        Step(Enumeration(valuer, _budget(settings, USUAL_NODES)), until=rules.GAP_CLOSED),
    ]


def _budget(settings: Settings, usual: float) -> float:
    """Return the work that a stage may do in all. A time limit, or a request for a proof, lifts the usual limit."""
    return math.inf if settings.prove or settings.timed else usual


def _tree_turns(
    structure: Structure,
    proofs: Proofs,
    proof: "Proof",
    assignments: Assignments,
    searches: Sequence[Step],
) -> list[Step]:
    """Return the proof, and the searches that help it.

    They are needed where the tree is slow to find points, or where a list of all assignments is the quicker proof.
    """

    def has_no_bound(pool: Pool) -> bool:
        return proofs.linear_form is not None and not proofs.linear_form.is_bounded()

    def tree_finds_points(pool: Pool) -> bool:
        if proofs.linear_form is None or has_no_bound(pool) or not pool.has_verified_point:
            return False
        return not (structure.list_is_a_proof and assignments.listed is not None)

    tree_suffices = Rule("branch and cut finds its own points", tree_finds_points)
    unbounded = Rule("the rows leave the leader's objective open below", has_no_bound)
    return [Step(proof, [unbounded], until=rules.PROVED), *_as_helpers(searches, tree_suffices)]


def integer_chain_plan(structure: Structure, settings: Settings, stand_in: Planner) -> Plan:
    """Branch and cut needs one follower, so it gets the chain with copies. A short list of assignments goes first.

    `stand_in` plans the problem with copies.
    """
    assignments = assignments_to_try(structure, settings)
    searches = integer_searches(structure, assignments)
    copies = [Step(SolveWithCopies(WithCopies, stand_in))]
    steps = searches + copies if assignments.listed is not None else copies + searches
    steps = [replace(step, unless=(rules.GAP_CLOSED, *step.unless)) for step in steps]
    phases = [Phase([Step(Search("given start", rounded_start)), *steps])]
    return Plan(structure, settings, phases, seeks_stationarity=False)


def no_news(first: "Proof") -> Rule:
    """Return the rule that skips a second proof, which would only repeat the first."""
    return Rule(
        "no better point has come up since the first proof",
        lambda pool: first.final_objective is not None and not pool.objective < first.final_objective,
    )
