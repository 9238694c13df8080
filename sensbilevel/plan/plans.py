"""Every plan. `plan` is the one place that turns the structure of a problem and the settings into stages.

A step names its stage, and the `rules` under which the loop skips it. A rule that needs the state of one plan
stands in that plan. docs/stages.md says what each stage does.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

from sensbilevel.analysis.structure import Structure
from sensbilevel.follower.costs import LEAST_WORK
from sensbilevel.loop.attitudes import OPTIMIST, PESSIMIST
from sensbilevel.loop.findings import Findings
from sensbilevel.loop.plans import Phase, Plan, Planner, Rule, Step
from sensbilevel.loop.pool import Pool
from sensbilevel.loop.settings import Settings
from sensbilevel.loop.stage import Search
from sensbilevel.plan import rules
from sensbilevel.plan.methods import choose
from sensbilevel.plan.proofs import Proofs
from sensbilevel.reformulations.chain import WithCopies, WithCopiesForAPessimist
from sensbilevel.reformulations.pessimistic import WithWitness
from sensbilevel.stages.copies import SolveWithCopies
from sensbilevel.stages.exchange.rounds import Exchange
from sensbilevel.stages.integer.assignments import Assignments
from sensbilevel.stages.integer.rounding import polished_samples, rounded_start
from sensbilevel.stages.integer.scoring import ContinuousSolves, by_the_reply
from sensbilevel.stages.integer.search import IntegerSearch
from sensbilevel.stages.pessimistic.solves import OptimisticSolve, TiltedSolves, WitnessSolve
from sensbilevel.stages.pessimistic.trials import Trials
from sensbilevel.stages.searches import again, direct, pieces, relaxations, seen
from sensbilevel.stages.searches.overshoot import overshoot
from sensbilevel.stages.searches.pairs import PairSearches, is_brief
from sensbilevel.stages.searches.survey import survey
from sensbilevel.stages.starts.stage import PolishedStarts, Starts
from sensbilevel.status import Status

if TYPE_CHECKING:
    from sensbilevel.stages.proof.proof import Proof

SEARCH_SHARE = 0.4  # Of a time limit, the searches get this share before a proof begins.

SURVEYED_VARIABLES = 2  # The survey's samples find the plateaus and dents of F in so many dimensions.

FIRST_TURN = 500  # In nodes. Where stages take turns, the first settles a small problem before the others are set up.
USUAL_NODES = 150_000  # A proof gets so many in all, unless there is a time limit or a request for one.
USUAL_SEARCH_NODES = 30_000  # A search beside that proof gets so many.
BESIDE_WARM_STAGES = 0.3  # The weight of a tree's turns beside warm LPs, which end sooner wherever they end at all.
BY_VALUES = 0.5  # The weight of branching on the follower's value beside the dual. Each of its nodes solves an LP too.
WITNESS_NODES = 5000  # A proof that nobody asked for gets so many. It costs less than the tilts that it spares.

# How many assignments of the leader's integers a search may try, by what one costs. Ten starts buy as many again.
CHEAP_REPLIES = 1500
EXPENSIVE_REPLIES = 300
CONTINUOUS_SOLVES = 100

_ONLY_OPTIMISTIC = "only the optimistic problem bounds a pessimistic one that is not linear. Allow a larger gap"


def plan(structure: Structure, settings: Settings) -> Plan:
    """Return the stages that solve this problem, in order."""
    proofs = Proofs(structure, settings)
    if settings.attitude is PESSIMIST:
        # The exact engine has cuts of its own for an integer follower, and for a linear one under binary switches.
        has_own_cuts = settings.branch_and_cut and (structure.has_integer_follower or proofs.linear_form is not None)
        if structure.is_chain or not has_own_cuts:
            return _pessimistic_plan(structure, settings, proofs)
    if structure.is_chain and structure.has_integer_follower:
        return _integer_chain_plan(structure, settings)
    if settings.branch_and_cut:
        return _branch_and_cut_plan(structure, settings, proofs)
    if structure.has_integers:
        steps = _integer_searches(structure, settings, _assignments(structure, settings))
        return Plan(structure, settings, _then_a_proof(steps, settings, proofs), seeks_stationarity=False)
    steps = continuous_steps(structure, settings)
    return Plan(structure, settings, _then_a_proof(steps, settings, proofs), _watchers(settings))


def _then_a_proof(steps: Sequence[Step], settings: Settings, proofs: Proofs) -> list[Phase]:
    """Follow the steps by a proof, if one is asked for. Against a time limit they get what the proof leaves."""
    if not settings.prove:
        return [Phase(steps)]
    proof = proofs.proof()
    if not settings.timed:
        return [Phase([*steps, Step(proof)])]
    resumed = [replace(step, unless=(rules.SOLVED, *step.unless)) for step in steps]
    return [Phase(steps, SEARCH_SHARE), Phase([Step(proof), *resumed, Step(proofs.proof(), [_no_news(proof)])])]


def _no_news(first: "Proof") -> Rule:
    """Return the rule that skips a second proof, which would only repeat the first."""
    return Rule(
        "no better point has come up since the first proof",
        lambda pool: first.final_objective is not None and not pool.objective < first.final_objective,
    )


# A continuous problem, for an optimist


def _search(name: str, function: Callable[[Pool], Findings], *unless: Rule, method: str = "") -> Step:
    """Return the step of a search, which ends as soon as the best point is proved."""
    return Step(Search(name, function, method), unless, until=rules.SOLVED)


_ON_PIECES = (
    rules.NO_STARTS,
    rules.COMBINATORIAL,
    rules.PIECES_BEYOND_THE_BUDGET,
    rules.EXPENSIVE_PIECES,
    rules.ITERATES,
    rules.LARGE_PIECES,
    rules.RUN_UNFINISHED,
)
_WITH_ALM = (rules.NO_STARTS, rules.VARIATIONAL)


def continuous_steps(structure: Structure, settings: Settings) -> list[Step]:
    """Return the starts, with the searches before and after them."""
    if not settings.searches:
        return [*_starts(settings), _seen()]
    opening, later_pair_searches = _opening(structure, settings)
    spared = [rules.PAIRS_SUFFICE] if _pairs_may_suffice(structure, settings) else []
    return [
        *opening,
        *_starts_and_exchange(structure, settings, spared),
        _search("first reply", seen.first_reply, rules.NO_STARTS, rules.FOLLOWER_WAS_SOLVED),
        *_survey(structure),
        *later_pair_searches,
        _search(
            "restart",
            partial(again.restart, planner_until=_restarts_until),
            *_WITH_ALM,
            rules.ENOUGH_STARTS,
            rules.COMBINATORIAL,
            rules.NO_REPLY,
            rules.UNBOUNDED,
            rules.ON_A_SLOPE,
        ),
        _search("overshoot", overshoot, *_WITH_ALM, rules.ENOUGH_STARTS, rules.UNBOUNDED, rules.SMOOTH_DESCENT),
        *_piece_searches(),
        _search(
            "KKT relaxation",
            relaxations.kkt_relaxation,
            rules.NO_STARTS,
            rules.DESCENDED,
            rules.NO_REPLY,
            rules.UNBOUNDED,
            rules.STARTS_SUFFICE,
            rules.PATH_BEYOND_THE_BUDGET,
            rules.TOO_HARD_FOR_IPOPT,
            rules.HAS_MATRICES,
            rules.DENSE,
        ),
        _horizon(),
        _search("new units", partial(again.new_units, planner=_starts_and_piece_searches), *_WITH_ALM),
        _seen(),
    ]


def _opening(structure: Structure, settings: Settings) -> tuple[list[Step], list[Step]]:
    """Return the steps before the starts, and those searches over the pairs that are left for after them."""
    pairs = PairSearches()
    usable = (rules.DESCENDED, rules.NO_MATRICES, rules.DENSE_PATH_BEYOND_THE_BUDGET)
    later = [
        _search("penalty path", pairs.penalty_path, rules.FEW_PAIRS, *usable, method="penalty"),
        _search(
            "exact search",
            pairs.exact_search,
            rules.STARTS_HAVE_SEEN_ALL_PIECES,
            *usable,
            rules.TOO_MANY_PAIRS,
            method="exact search",
        ),
        _search(
            "neighbourhood search",
            pairs.neighbourhood_search,
            rules.FEW_PAIRS,
            *usable,
            rules.moves_beyond_the_budget(pairs),
            method="penalty",
        ),
    ]
    if not settings.method_is_optional:
        return [], later
    first = []
    if settings.timed:
        first.append(_search("given start", seen.given_start, rules.ITERATES_ARE_KEPT, rules.STARTS_ARE_QUICK))
    if structure.favours_gradients:
        return first, later
    if not structure.is_combinatorial:
        is_affordable = (
            structure.has_many_linear_pairs and structure.dense_path_work <= LEAST_WORK * settings.multistart
        )
        return (first + later[:1], later[1:]) if is_affordable else (first, later)
    if _pairs_may_suffice(structure, settings):  # No run may come to look at the given start.
        return [later[0], _search("given start", seen.given_start), *later[1:]], []
    if structure.has_few_leader_variables:  # The starts cover x well, so only the cheapest search goes ahead.
        return first + later[:1], later[1:]
    return first + later, []


def _pairs_may_suffice(structure: Structure, settings: Settings) -> bool:
    """Return whether the follower is a large LP, whose one start is spared if the pair searches find a point."""
    if not (settings.method_is_optional and is_brief(structure, settings)) or structure.has_few_leader_variables:
        return False
    return structure.statement.form.linear and structure.is_combinatorial


def _starts(settings: Settings, *unless: Rule) -> list[Step]:
    until = rules.SOLVED if settings.method_is_optional else None
    steps = [Step(Starts(settings.method, settings.options), unless, until)]
    if Starts.name in settings.skip:
        steps.append(Step(PolishedStarts(), until=until))
    return steps


def _starts_and_exchange(structure: Structure, settings: Settings, spared: list[Rule]) -> list[Step]:
    """Return the starts. A follower that may seek the worst case gets the exchange method too, ahead if possible."""
    if structure.is_convex or structure.is_variational or structure.is_chain or structure.has_prices:
        return _starts(settings, *spared)
    exchange = Exchange()
    step = Step(exchange, [rules.TOO_LARGE_FOR_CASES, rules.NO_ADVERSARY], until=rules.SOLVED)
    if not settings.method_is_optional:
        return [*_starts(settings, *spared), step]
    if settings.multistart == 1:
        spared = [*spared, Rule("the exchange method has come to rest", lambda pool: exchange.has_settled)]
    return [step, *_starts(settings, *spared)]


def _survey(structure: Structure) -> list[Step]:
    """Return the survey: for a chain, and where samples cover x and the follower is too large for piece searches."""
    unless = rules.NO_STARTS, rules.NO_REPLY, rules.UNBOUNDED
    if structure.is_chain:
        return [_search("survey", survey, *unless)]
    if structure.problem.n > SURVEYED_VARIABLES or structure.is_variational or structure.has_small_follower:
        return []
    return [_search("survey", survey, *unless, rules.ENOUGH_STARTS, rules.SMOOTH_AND_SLOPING)]


def _piece_searches() -> list[Step]:
    return [
        _search("perturbation", pieces.perturbation, *_ON_PIECES),
        _search("high point", pieces.high_point_search, *_ON_PIECES),
        _search("neighbouring pieces", pieces.neighbouring_pieces, *_ON_PIECES, rules.NOTHING_HIGHER),
    ]


def _horizon() -> Step:
    return _search("horizon", partial(again.horizon, planner=_starts_alone), *_WITH_ALM, rules.BOUNDED)


def _seen() -> Step:
    return _search("seen", seen.points_seen, rules.NO_STARTS)


def _watchers(settings: Settings) -> list[Step]:
    """Return what runs after each new best point: a bound that costs one convex solve, and often ends the starts."""
    if not settings.searches:
        return []
    unless = (
        rules.NO_POINT,
        rules.NOT_STATIONARY,
        rules.VARIATIONAL,
        rules.OPTIMALITY_BINDS,
        rules.BOUND_BEYOND_THE_BUDGET,
        rules.NONCONVEX_RELAXATION,
    )
    return [Step(Search("high-point relaxation", relaxations.high_point_bound), unless)]


# The plans of nested continuous solves


def _starts_alone(structure: Structure, settings: Settings) -> Plan:
    return Plan(structure, settings, [Phase(_starts(replace(settings, method_is_optional=False)))])


def _starts_and_piece_searches(structure: Structure, settings: Settings) -> Plan:
    steps = [*_starts(replace(settings, method_is_optional=False)), *_piece_searches()]
    return Plan(structure, settings, [Phase(steps)], _watchers(settings))


def _restarts_until(until: Rule) -> Planner:
    def planner(structure: Structure, settings: Settings) -> Plan:
        sampled_starts = Starts(settings.method, settings.options, with_given=False)
        return Plan(structure, settings, [Phase([Step(sampled_starts, until=until)])])

    return planner


def _screening(structure: Structure, settings: Settings) -> Plan:
    """Return the plan for a first look at one of many assignments. It has only the cheap searches."""
    if not settings.searches:
        return _thorough(structure, settings)
    steps = [*_opening(structure, settings)[0], *_starts(settings), *_piece_searches(), _horizon(), _seen()]
    return Plan(structure, settings, [Phase(steps)], _watchers(settings))


def _thorough(structure: Structure, settings: Settings) -> Plan:
    return Plan(structure, settings, [Phase(continuous_steps(structure, settings))], _watchers(settings))


# Integer variables


def _assignments(structure: Structure, settings: Settings) -> Assignments:
    if structure.has_integer_follower:
        usual = EXPENSIVE_REPLIES
    elif structure.continuous_decisions:
        usual = CONTINUOUS_SOLVES
    elif structure.has_light_follower and structure.is_convex:
        usual = CHEAP_REPLIES
    else:
        usual = EXPENSIVE_REPLIES
    return Assignments(structure, usual * (1 + settings.multistart // 10))


def _integer_searches(structure: Structure, settings: Settings, assignments: Assignments) -> list[Step]:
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
    solves = ContinuousSolves(_screening, _thorough)
    if structure.continuous_decisions:
        return [Step(IntegerSearch(assignments, solves.with_integers_held, False, solves, finals=solves))]
    return [Step(IntegerSearch(assignments, by_the_reply, False, solves, finals=None))]


def _branch_and_cut_plan(structure: Structure, settings: Settings, proofs: Proofs) -> Plan:
    """Return the plan that seeks a proof unasked. It has three phases.

    1. The given start, with its reply.
    2. The proof and the searches take turns, by counted work. So a longer time limit only adds to what a shorter does.
    3. If the gap is still open, a second proof from a better point, and the searches that have not yet run.
    """
    assignments = _assignments(structure, settings)
    nodes = _budget(settings, USUAL_NODES)
    proof = proofs.proof(nodes)
    warm = _warm_steps(structure, settings, proofs)
    if warm:  # It only has to cover what warm solves cannot value. Relaxations would cost minutes, and lead no further.
        searches = [Step(IntegerSearch(assignments, by_the_reply, structure.list_is_a_proof, None, None))]
    else:
        searches = _integer_searches(structure, settings, assignments)
    if proofs.uses_the_dual:
        turns = _dual_turns(settings, proofs, proof, warm, searches)
    elif warm:
        turns = [*warm, Step(proof, until=rules.PROVED, weight=BESIDE_WARM_STAGES)]
    else:
        turns = _tree_turns(structure, proofs, proof, assignments, searches)

    late = [Step(proofs.proof(nodes), [_no_news(proof)]), *searches]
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


def _warm_steps(structure: Structure, settings: Settings, proofs: Proofs) -> list[Step]:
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


def _integer_chain_plan(structure: Structure, settings: Settings) -> Plan:
    """Branch and cut needs one follower, so it gets the chain with copies. A short list of assignments goes first."""
    assignments = _assignments(structure, settings)
    searches = _integer_searches(structure, settings, assignments)
    copies = [Step(SolveWithCopies(WithCopies, _with_own_method))]
    steps = searches + copies if assignments.listed is not None else copies + searches
    steps = [replace(step, unless=(rules.GAP_CLOSED, *step.unless)) for step in steps]
    phases = [Phase([Step(Search("given start", rounded_start)), *steps])]
    return Plan(structure, settings, phases, seeks_stationarity=False)


# A pessimist, where the exact engine does not serve


def _pessimistic_plan(structure: Structure, settings: Settings, proofs: Proofs) -> Plan:
    """Optimistic solves propose each x, and the follower's worst reply there decides."""
    trials = Trials()
    over = Rule("no better point can be expected", trials.are_over)
    nonlinear = Rule("the problem is not linear", lambda pool: not WithWitness.stays_linear(structure.problem))
    at_a_minimum = Rule("a solve has ended at a minimum, and no sample was better", _is_at_a_minimum)

    def search_directly(pool: Pool) -> Findings:
        if "samples" not in settings.skip:
            yield from trials.samples(pool)
        if "compass" not in settings.skip and pool.incumbent is not None and not trials.are_over(pool):
            yield from direct.compass(pool)

    first = [Step(OptimisticSolve(trials, _optimistic), [rules.GAP_CLOSED])]
    if settings.timed:
        first.insert(0, Step(Search("given start", trials.given_start), [rules.GAP_CLOSED]))
    rest = [
        Step(WitnessSolve(trials, _optimistic_with_a_short_proof), [over, nonlinear]),
        Step(TiltedSolves(trials, _optimistic), [over]),
        Step(Search("samples", trials.samples), [over]),
        Step(Search("compass", direct.compass), [rules.NO_POINT, over, at_a_minimum]),
    ]
    if structure.is_chain:  # A witness and a tilt need one follower.
        rest[:2] = [Step(SolveWithCopies(WithCopiesForAPessimist, _with_own_method), [over])]
        if structure.has_integer_leader:
            assignments = _assignments(structure, settings)
            rest.insert(
                1, Step(IntegerSearch(assignments, by_the_reply, structure.list_is_a_proof, None, None), [over])
            )
    if structure.is_variational:  # A game is taken only if it has one equilibrium, so there is no tie to fear.
        rest = []
    phases = [Phase(first), Phase(rest)]
    if settings.prove:  # A point that only seems feasible must not end the solve early, nor be its answer.
        phases.insert(1, Phase([Step(proofs.confirmation())], SEARCH_SHARE))
        phases.append(Phase([Step(proofs.confirmation(search_directly if rest else None))]))
    if (
        settings.branch_and_cut
    ):  # They take no turns with the stages above, so a time limit must not lift their budgets.
        warm = _warm_steps(structure, replace(settings, timed=False), proofs)
        phases.insert(0, Phase(warm, first_turn=FIRST_TURN))
    return Plan(structure, settings, phases, weakness=_ONLY_OPTIMISTIC, seeks_stationarity=False)


def _is_at_a_minimum(pool: Pool) -> bool:
    return pool.best.stage != "samples" and (pool.is_at_an_infimum or pool.best.status == Status.CONVERGED)


def _optimistic(structure: Structure, settings: Settings) -> Plan:
    """Return the plan for an optimistic problem that stands in for a pessimistic one."""
    return _with_own_method(structure, replace(settings, attitude=OPTIMIST))


def _with_own_method(structure: Structure, settings: Settings) -> Plan:
    """Return the plan for a problem that stands in for another. Unless a method was named, it has its own."""
    if settings.method_is_optional or settings.branch_and_cut:
        method, options, branch_and_cut = choose(structure, None, None, pessimistic=False)
        if method is settings.method:
            options = settings.options
        settings = replace(settings, method=method, options=options, branch_and_cut=branch_and_cut)
    return plan(structure, settings)


def _optimistic_with_a_short_proof(structure: Structure, settings: Settings) -> Plan:
    usual = _optimistic(structure, settings)
    proof = Proofs(structure, usual.settings).proof(WITNESS_NODES, is_silent=True)
    return replace(usual, phases=[*usual.phases, Phase([Step(proof, [rules.PROOF_BEGUN, rules.GAP_CLOSED])])])
