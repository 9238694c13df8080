"""The steps of a continuous problem for an optimist: the starts, and the searches before and after them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from sensbilevel.analysis.structure import Structure
from sensbilevel.follower.costs import LEAST_WORK
from sensbilevel.loop.findings import Findings
from sensbilevel.loop.plans import Phase, Plan, Planner, Rule, Step
from sensbilevel.loop.pool import Pool
from sensbilevel.loop.settings import Settings
from sensbilevel.loop.stage import Search
from sensbilevel.plan import rules
from sensbilevel.stages.exchange.rounds import Exchange
from sensbilevel.stages.searches import again, pieces, relaxations, seen
from sensbilevel.stages.searches.overshoot import overshoot
from sensbilevel.stages.searches.pairs import PairSearches, is_brief
from sensbilevel.stages.searches.survey import survey
from sensbilevel.stages.starts.stage import PolishedStarts, Starts

SURVEYED_VARIABLES = 2  # The survey's samples find the plateaus and dents of F in so many dimensions.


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
    units = [_search("new units", partial(again.new_units, planner=_starts_and_piece_searches), *_WITH_ALM)]
    units_go_first = structure.is_combinatorial and bool(later_pair_searches)  # These searches crawl in wrong units.
    return [
        *opening,
        *_starts_and_exchange(structure, settings, spared),
        _search("first reply", seen.first_reply, rules.NO_STARTS, rules.FOLLOWER_WAS_SOLVED),
        *_survey(structure),
        *(units if units_go_first else []),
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
        *([] if units_go_first else units),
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


def watchers(settings: Settings) -> list[Step]:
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
    return Plan(structure, settings, [Phase(steps)], watchers(settings))


def _restarts_until(until: Rule) -> Planner:
    def planner(structure: Structure, settings: Settings) -> Plan:
        sampled_starts = Starts(settings.method, settings.options, with_given=False)
        return Plan(structure, settings, [Phase([Step(sampled_starts, until=until)])])

    return planner


def screening(structure: Structure, settings: Settings) -> Plan:
    """Return the plan for a first look at one of many assignments. It has only the cheap searches."""
    if not settings.searches:
        return thorough(structure, settings)
    steps = [*_opening(structure, settings)[0], *_starts(settings), *_piece_searches(), _horizon(), _seen()]
    return Plan(structure, settings, [Phase(steps)], watchers(settings))


def thorough(structure: Structure, settings: Settings) -> Plan:
    return Plan(structure, settings, [Phase(continuous_steps(structure, settings))], watchers(settings))
