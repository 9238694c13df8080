"""The plan for a pessimist, where the exact engine does not serve."""

from dataclasses import replace
from functools import partial

from sensbilevel.analysis.structure import Structure
from sensbilevel.loop.attitudes import OPTIMIST
from sensbilevel.loop.findings import Findings
from sensbilevel.loop.plans import Phase, Plan, Planner, Rule, Step
from sensbilevel.loop.pool import Pool
from sensbilevel.loop.settings import Settings
from sensbilevel.loop.stage import Search
from sensbilevel.plan import rules
from sensbilevel.plan.integer import FIRST_TURN, assignments_to_try, warm_steps
from sensbilevel.plan.proofs import SEARCH_SHARE, Proofs
from sensbilevel.reformulations.chain import WithCopiesForAPessimist
from sensbilevel.reformulations.pessimistic import WithWitness
from sensbilevel.stages.copies import SolveWithCopies
from sensbilevel.stages.integer.scoring import by_the_reply
from sensbilevel.stages.integer.search import IntegerSearch
from sensbilevel.stages.pessimistic.solves import OptimisticSolve, TiltedSolves, WitnessSolve
from sensbilevel.stages.pessimistic.trials import Trials
from sensbilevel.stages.searches import direct
from sensbilevel.status import Status

WITNESS_NODES = 5000  # A proof that nobody asked for gets so many. It costs less than the tilts that it spares.

_ONLY_OPTIMISTIC = "only the optimistic problem bounds a pessimistic one that is not linear. Allow a larger gap"


def pessimistic_plan(structure: Structure, settings: Settings, proofs: Proofs, stand_in: Planner) -> Plan:
    """Optimistic solves propose each x, and the follower's worst reply there decides. `stand_in` plans those solves."""
    optimistic = partial(_optimistic, stand_in)
    trials = Trials()
    over = Rule("no better point can be expected", trials.are_over)
    nonlinear = Rule("the problem is not linear", lambda pool: not WithWitness.stays_linear(structure.problem))
    at_a_minimum = Rule("a solve has ended at a minimum, and no sample was better", _is_at_a_minimum)

    def search_directly(pool: Pool) -> Findings:
        if "samples" not in settings.skip:
            yield from trials.samples(pool)
        if "compass" not in settings.skip and pool.incumbent is not None and not trials.are_over(pool):
            yield from direct.compass(pool)

    first = [Step(OptimisticSolve(trials, optimistic), [rules.GAP_CLOSED])]
    if settings.timed:
        first.insert(0, Step(Search("given start", trials.given_start), [rules.GAP_CLOSED]))
    if structure.is_chain:  # A witness and a tilt need one follower.
        solves = [Step(SolveWithCopies(WithCopiesForAPessimist, stand_in), [over])]
        if structure.has_integer_leader:
            assignments = assignments_to_try(structure, settings)
            search = IntegerSearch(assignments, by_the_reply, structure.list_is_a_proof, None, None)
            solves.append(Step(search, [over]))
    else:
        solves = [
            Step(WitnessSolve(trials, partial(_optimistic_with_a_short_proof, stand_in)), [over, nonlinear]),
            Step(TiltedSolves(trials, optimistic), [over]),
        ]
    rest = [
        *solves,
        Step(Search("samples", trials.samples), [over]),
        Step(Search("compass", direct.compass), [rules.NO_POINT, over, at_a_minimum]),
    ]
    if structure.is_variational:  # A game is taken only if it has one equilibrium, so there is no tie to fear.
        rest = []
    phases = [Phase(first), Phase(rest)]
    if settings.prove:  # A point that only seems feasible must not end the solve early, nor be its answer.
        phases.insert(1, Phase([Step(proofs.confirmation())], SEARCH_SHARE))
        phases.append(Phase([Step(proofs.confirmation(search_directly if rest else None))]))
    if settings.branch_and_cut:
        # The warm stages take no turns with those above, so a time limit must not lift their budgets.
        warm = warm_steps(structure, replace(settings, timed=False), proofs)
        phases.insert(0, Phase(warm, first_turn=FIRST_TURN))
    return Plan(structure, settings, phases, weakness=_ONLY_OPTIMISTIC, seeks_stationarity=False)


def _is_at_a_minimum(pool: Pool) -> bool:
    return pool.best.stage != "samples" and (pool.is_at_an_infimum or pool.best.status == Status.CONVERGED)


def _optimistic(stand_in: Planner, structure: Structure, settings: Settings) -> Plan:
    """Return the plan for an optimistic problem that stands in for a pessimistic one."""
    return stand_in(structure, replace(settings, attitude=OPTIMIST))


def _optimistic_with_a_short_proof(stand_in: Planner, structure: Structure, settings: Settings) -> Plan:
    usual = _optimistic(stand_in, structure, settings)
    proof = Proofs(structure, usual.settings).proof(WITNESS_NODES, is_silent=True)
    return replace(usual, phases=[*usual.phases, Phase([Step(proof, [rules.PROOF_BEGUN, rules.GAP_CLOSED])])])
