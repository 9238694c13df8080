"""`plan` is the one place that turns the structure of a problem and the settings into stages.

A step names its stage, and the `rules` under which the loop skips it. A rule that needs the state of one plan
stands in that plan. docs/methods/stages.md says what each stage does.
"""

from collections.abc import Sequence
from dataclasses import replace

from sensbilevel.analysis.structure import Structure
from sensbilevel.certify.verification import Stance
from sensbilevel.loop.attitudes import PESSIMIST
from sensbilevel.loop.plans import Phase, Plan, Step
from sensbilevel.loop.settings import Settings
from sensbilevel.loop.verifier import Scrutiny
from sensbilevel.plan import continuous, rules
from sensbilevel.plan.integer import (
    assignments_to_try,
    branch_and_cut_plan,
    integer_chain_plan,
    integer_searches,
    no_news,
)
from sensbilevel.plan.methods import choose
from sensbilevel.plan.pessimistic import pessimistic_plan
from sensbilevel.plan.proofs import SEARCH_SHARE, Proofs
from sensbilevel.plan.single_level import has_one_level, single_level_steps, starts_for


def plan(structure: Structure, settings: Settings) -> Plan:
    """Return the stages that solve this problem, in order."""
    if structure.has_robust_constraints:
        from sensbilevel.plan.robust import robust_plan  # Most solves do without these modules.

        return robust_plan(structure, settings, with_own_method)
    proofs = Proofs(structure, settings)
    if has_one_level(structure, settings):
        return Plan(structure, settings, _then_a_proof(single_level_steps(structure, settings), settings, proofs))
    if settings.attitude is PESSIMIST:
        # The exact engine has cuts of its own for an integer follower, and for a linear one under binary switches.
        has_own_cuts = settings.branch_and_cut and (structure.has_integer_follower or proofs.linear_form is not None)
        if structure.is_chain or not has_own_cuts:
            return pessimistic_plan(structure, settings, proofs, with_own_method)
    if structure.is_chain and structure.has_integer_follower:
        return integer_chain_plan(structure, settings, with_own_method)
    if settings.branch_and_cut:
        return branch_and_cut_plan(structure, settings, proofs)
    if structure.has_integers:
        steps = integer_searches(structure, assignments_to_try(structure, settings))
        return Plan(structure, settings, _then_a_proof(steps, settings, proofs), seeks_stationarity=False)
    steps = continuous.continuous_steps(structure, settings)
    return Plan(structure, settings, _then_a_proof(steps, settings, proofs), continuous.watchers(settings))


def scrutinies(structure: Structure, stance: Stance, tolerance: float) -> list[Scrutiny]:
    """Return the tests that a point must pass besides those of the two levels, as its plan would have them."""
    if not structure.has_robust_constraints:
        return []
    from sensbilevel.robust.scrutiny import RobustScrutiny

    return [RobustScrutiny(structure.problem, stance, tolerance)]


def _then_a_proof(steps: Sequence[Step], settings: Settings, proofs: Proofs) -> list[Phase]:
    """Follow the steps by a proof, if one is asked for. Against a time limit they get what the proof leaves."""
    if not settings.prove:
        return [Phase(steps)]
    proof = proofs.proof()
    if not settings.timed:
        return [Phase([*steps, Step(proof)])]
    resumed = [replace(step, unless=(rules.SOLVED, *step.unless)) for step in steps]
    return [Phase(steps, SEARCH_SHARE), Phase([Step(proof), *resumed, Step(proofs.proof(), [no_news(proof)])])]


def with_own_method(structure: Structure, settings: Settings) -> Plan:
    """Return the plan for a problem that stands in for another. Unless a method was named, it has its own."""
    if has_one_level(structure, settings):
        settings = replace(settings, branch_and_cut=False)
    elif settings.method_is_optional or settings.branch_and_cut:
        method, options, branch_and_cut = choose(structure, None, None, pessimistic=False)
        if method is settings.method:
            options = settings.options
        settings = replace(settings, method=method, options=options, branch_and_cut=branch_and_cut)
        if structure.has_idle_follower:
            settings = replace(settings, multistart=starts_for(structure, settings))
    return plan(structure, settings)
