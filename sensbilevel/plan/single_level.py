"""The steps for a problem whose follower has nothing to decide, which one engine can take as a whole."""

import math
from functools import partial

from sensbilevel.analysis.structure import Structure
from sensbilevel.loop.plans import Phase, Plan, Rule, Step
from sensbilevel.loop.settings import Settings
from sensbilevel.loop.stage import Search
from sensbilevel.plan import rules
from sensbilevel.plan.integer import USUAL_SEARCH_NODES, assignments_to_try
from sensbilevel.plan.proofs import Proofs
from sensbilevel.stages.integer.scoring import ContinuousSolves, by_the_reply
from sensbilevel.stages.integer.search import IntegerSearch
from sensbilevel.stages.searches.relaxations import high_point_bound
from sensbilevel.stages.single_level import LINEAR_PROGRAM, LOCAL_SOLVES, linear_form, linear_program, local_solves
from sensbilevel.symbolic.kinks.nodes import ALL_KINKS
from sensbilevel.symbolic.tape import operations

LEAST_STARTS = 6  # Each case can cut the feasible set into further pieces, and a local solve costs little.
MANY_VARIABLES = 200  # Beyond so many it costs more, and a few starts cover nothing.
LAST_RESORT_NODES = 2000  # They take about a second.

NOT_LINEAR = Rule("the problem is not linear", lambda pool: linear_form(pool) is None)
LINEAR = Rule("the problem is linear", lambda pool: linear_form(pool) is not None)
VERIFIED = Rule("there is a verified point", lambda pool: pool.has_verified_point)
NOT_VERIFIED = Rule("there is no verified point", lambda pool: not pool.has_verified_point)


def has_one_level(structure: Structure, settings: Settings) -> bool:
    """Return whether these steps serve. A method that the caller has named gets the plan for two levels.

    So do kinks, which that plan can round, unless there are integers: it would take too long for each assignment.
    """
    if not (structure.has_idle_follower and settings.method_is_optional):
        return False
    return structure.has_integers or not operations(structure.problem.leader) & ALL_KINKS


def starts_for(structure: Structure, settings: Settings) -> int:
    """Return the number of starts for a master."""
    return max(settings.multistart, LEAST_STARTS if structure.problem.n <= MANY_VARIABLES else 1)


def single_level_steps(structure: Structure, settings: Settings) -> list[Step]:
    """Return HiGHS for an LP or a MILP, SCIP for a MIQP, and otherwise local solves under a search for integers."""
    steps = _steps(structure, settings, starts_for(structure, settings))
    if not structure.has_integers:
        unless = (LINEAR, NOT_VERIFIED, rules.NONCONVEX_RELAXATION)
        steps.append(Step(Search("high-point relaxation", high_point_bound), unless))
    if structure.problem.n <= MANY_VARIABLES:  # Before the cases are given up as infeasible, SCIP has a short look.
        last_resort = Proofs(structure, settings).proof(LAST_RESORT_NODES, is_silent=True)
        steps.append(Step(last_resort, [LINEAR, VERIFIED, rules.GAP_CLOSED]))
    return steps


def from_one_start(structure: Structure, settings: Settings) -> Plan:
    """Return the plan for the local minimum that is near the start."""
    return Plan(structure, settings, [Phase(_steps(structure, settings, 1))])


def _from_several_starts(structure: Structure, settings: Settings) -> Plan:
    return Plan(structure, settings, [Phase(_steps(structure, settings, starts_for(structure, settings)))])


def _steps(structure: Structure, settings: Settings, starts: int) -> list[Step]:
    linear = Step(Search(LINEAR_PROGRAM, linear_program), [NOT_LINEAR])
    if not structure.has_integers:
        return [linear, Step(Search(LOCAL_SOLVES, partial(local_solves, count=starts)), [LINEAR])]

    # The search also takes a MILP whose answer rests on a nearly whole number beside a big M.
    solves = ContinuousSolves(from_one_start, _from_several_starts)
    assignments = assignments_to_try(structure, settings)
    if structure.continuous_decisions:
        search = IntegerSearch(assignments, solves.with_integers_held, False, solves, finals=solves)
    else:
        search = IntegerSearch(assignments, by_the_reply, True, solves, finals=None)
    undecided = Rule("HiGHS found no bound", lambda pool: linear_form(pool) is not None and pool.bound == -math.inf)
    not_quadratic = Rule("the problem is not quadratic", lambda pool: not pool.structure.has_linear_conditions)
    tree = Step(Proofs(structure, settings).proof(USUAL_SEARCH_NODES, is_silent=True), [LINEAR, not_quadratic])
    return [linear, tree, Step(search, [rules.GAP_CLOSED, undecided])]
