"""The plan for a problem with a `for_all`."""

from functools import partial

from sensbilevel.analysis.structure import Structure
from sensbilevel.loop.plans import Phase, Plan, Planner, Step
from sensbilevel.loop.settings import Settings
from sensbilevel.loop.stage import Search
from sensbilevel.plan import rules
from sensbilevel.plan.single_level import from_one_start, has_one_level
from sensbilevel.robust.scrutiny import RobustScrutiny
from sensbilevel.stages.cases.casebook import Casebook
from sensbilevel.stages.cases.generation import CaseGeneration, ProofOverCases
from sensbilevel.stages.cases.master import given_start


def robust_plan(structure: Structure, settings: Settings, stand_in: Planner) -> Plan:
    """Return the rounds over cases, and then their proof. `stand_in` plans the masters."""
    scrutiny = RobustScrutiny(structure.problem, settings.attitude.stance)
    casebook = Casebook(structure, scrutiny)

    def local_planner(master: Structure, own: Settings) -> Plan:
        return from_one_start(master, own) if has_one_level(master, own) else stand_in(master, own)

    # A master's points fail some case until the very end, so a time limit may leave only the start to return.
    given = Step(Search("given start", partial(given_start, casebook=casebook)), [rules.GAP_CLOSED])
    rounds = Step(CaseGeneration(casebook, stand_in, local_planner))
    steps = [given, rounds] if settings.timed else [rounds, given]
    if settings.prove:
        steps.append(Step(ProofOverCases(casebook, stand_in, local_planner), [rules.PROVED]))
    return Plan(structure, settings, [Phase(steps)], seeks_stationarity=False, scrutinies=[scrutiny])
