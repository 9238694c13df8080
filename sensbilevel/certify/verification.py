"""Put the evidence about one point together in a certificate, in the user's units and words."""

import math
from dataclasses import replace
from typing import Literal
from weakref import WeakKeyDictionary

import numpy as np

from sensbilevel.certify.certificate import WORST_SEARCHED, Basis, Certificate, MPCCMultipliers
from sensbilevel.certify.feasibility import allowances
from sensbilevel.certify.globally import GlobalReply, global_reply
from sensbilevel.certify.judge import Judge
from sensbilevel.certify.multipliers import Multipliers, in_user_units
from sensbilevel.certify.regularity import Regularity
from sensbilevel.certify.replies import Optimality, nearest_reply
from sensbilevel.certify.site import Site
from sensbilevel.certify.statement import Statement, statement_of
from sensbilevel.certify.stationarity.branches import MAX_TIES
from sensbilevel.certify.stationarity.fit import Stationarity
from sensbilevel.certify.ties.verdicts import against_the_worst, match_prices, worst_value
from sensbilevel.certify.ties.worst import Worst
from sensbilevel.certify.units import Units, finite
from sensbilevel.model.labels import entry_name
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array, frozen, rounded
from sensbilevel.numerics.tolerances import AGREEMENT, TOLERANCE
from sensbilevel.solvers.solution import Solution, no_solution
from sensbilevel.tables import number, vector

MAX_NAMED = 20  # Naming a constraint takes time, and a problem may have tens of thousands that fail.
NOT_PROVED = ". It is not proved: "
_EVIDENCE = {
    "convex": "by a lower bound on its objective",
    "global": "by a global solver's lower bound on its objective",
    "search": "as far as a global search can tell",
}

Stance = Literal["quick", "optimistic", "pessimistic"]
"""What a verdict makes of the follower's other optimal replies. A "quick" one reports on them only where that costs
nothing, an "optimistic" one always does, and a "pessimistic" one also rejects a point that another reply spoils."""


def examine(
    judge: Judge, problem: Problem, point: Array, tolerance: float, search: bool, prove: bool, stance: Stance
) -> Certificate:
    """Make the certificate of a finite point (x, y). `lower.verification.certify` describes the options."""
    statement = statement_of(problem)
    if statement.integer.any():  # Under a big M, the rest of a nearly whole number would buy something.
        point = rounded(point, statement.integer & (np.abs(point - np.round(point)) <= tolerance))
    site = Site(statement, point, tolerance)
    violated = tuple(_fault_name(problem, site, int(place)) for place in site.faults[:MAX_NAMED])

    # Is y an optimal reply?
    if violated and not search:
        optimality = Optimality(no_solution(site.y, site.rival_limits))
    else:
        optimality = _optimality(judge, site)
    is_optimal = judge.is_optimal(site, optimality)
    globally = GlobalReply()
    if prove and is_optimal and not optimality.proof:
        globally = global_reply(site, optimality.proved_blocks)
    if globally.better is not None:
        optimality = Optimality(globally.better)
        is_optimal = judge.is_optimal(site, optimality)
    gap = judge.gap(site, optimality)
    basis = _basis(judge, optimality, globally)
    objections, better_reply = _objections(judge, problem, site, optimality, violated, gap, is_optimal)
    if statement.priced_rows.size and is_optimal:
        objections += match_prices(problem, site, optimality)

    # Is the point stationary for the leader, and is the follower regular there?
    kkt_point = None
    if is_optimal and optimality.refined is not None:
        kkt_point = site.with_multipliers(optimality.refined)
    stationarity = Stationarity()
    if kkt_point is not None and not objections:
        ties = [site.program.scaled(tie) for tie in optimality.ties[:MAX_TIES]]
        stationarity = judge.stationarity(site, kkt_point, ties)
    regular = judge.regularity(site, kkt_point) if is_optimal else Regularity()

    # What would another optimal reply do to the leader?
    is_pessimistic = stance == "pessimistic"
    worst = Worst()
    if not objections and (stance != "quick" or judge.worst_case_is_cheap(site, regular)):
        worst = judge.worst_case(site, optimality, regular, thorough=is_pessimistic)
    worst_objective = worst_value(site, worst)
    if is_pessimistic and not objections:
        objections = against_the_worst(problem, site, worst, worst_objective)

    leader_violation = float(site.excess[statement.of_leader].max(initial=0))
    follower_violation = float(site.excess[statement.of_follower].max(initial=0))
    if objections:
        message = f"Not bilevel-feasible: {', and '.join(objections)}."
    else:
        message = _acceptance(basis, worst if is_pessimistic else None, globally.obstacle)
        tolerance = _tolerance_met(tolerance, max(leader_violation, follower_violation))
    leader_multipliers, mpcc_multipliers = _leader_multipliers(stationarity, site.units, statement.decisions)
    return Certificate(
        feasible=not objections,
        message=message,
        objective=statement.leader_objective.for_user(site.at.F),
        follower_objective=statement.follower_objective.for_user(site.at.f),
        leader_violation=leader_violation,
        follower_violation=follower_violation,
        violated=violated,
        follower_gap=gap,
        follower_optimality=basis,
        better_reply=better_reply,
        stationarity=stationarity.kind,
        stationarity_applies=judge.has_slopes and statement.leader_has_slopes,
        **regular._asdict(),
        leader_multipliers=leader_multipliers,
        follower_multipliers=follower_multipliers(kkt_point, site.units),
        mpcc_multipliers=mpcc_multipliers,
        worst_objective=statement.leader_objective.for_user(worst_objective),
        at_risk=tuple(entry_name(problem.labels, breach.place) for breach in worst.breaches[:MAX_NAMED]),
        tolerance=tolerance,
    )


_last_optimality: WeakKeyDictionary[Statement, tuple[tuple[object, ...], Optimality]] = WeakKeyDictionary()


def _optimality(judge: Judge, site: Site) -> Optimality:
    """Ask the judge, unless it has just been asked about this site, as when a point is examined in another stance."""
    question = type(judge), site.point.tobytes(), site.tolerance
    last = _last_optimality.get(site.statement)
    if last is None or last[0] != question:
        last = question, judge.optimality(site)
        _last_optimality[site.statement] = last
    return replace(last[1])  # The matching of prices changes its copy.


def blank_certificate(problem: Problem) -> Certificate:
    """Make the certificate of no point at all. It needs no set-up, for which there may have been no time."""
    labels = problem.labels
    units = Units(F=1.0, f=1.0, **{name: np.ones(len(getattr(labels, name))) for name in "xyGHgh"})
    decisions = problem.n - len(problem._carried)
    leader_multipliers, mpcc_multipliers = _leader_multipliers(Stationarity(), units, decisions)
    return Certificate(
        feasible=False,
        message="Not bilevel-feasible: there is no point.",
        objective=math.nan,
        follower_objective=math.nan,
        leader_violation=math.nan,
        follower_violation=math.nan,
        violated=(),
        follower_gap=math.nan,
        follower_optimality="search",
        better_reply=None,
        stationarity="none",
        **Regularity()._asdict(),
        leader_multipliers=leader_multipliers,
        follower_multipliers=follower_multipliers(None, units),
        mpcc_multipliers=mpcc_multipliers,
        tolerance=TOLERANCE,
    )


def _basis(judge: Judge, optimality: Optimality, globally: GlobalReply) -> Basis:
    """Name what the follower's gap rests on."""
    if globally.closed:
        return "global"
    return judge.proof_basis if optimality.proof else "search"


def _acceptance(basis: Basis, worst: Worst | None, obstacle: str) -> str:
    """Word the acceptance of a point. `worst` is given for a pessimist, and `obstacle` if a proof has failed."""
    evidence = _EVIDENCE[basis]
    if worst is not None:
        evidence += ", and none is worse for the leader" if worst.exact else WORST_SEARCHED
    if obstacle:
        evidence += NOT_PROVED + obstacle
    return f"Bilevel-feasible: the follower's reply is optimal {evidence}."


def _tolerance_met(tolerance: float, violation: float) -> float:
    """Where a row's terms are so large that their rounding exceeds the tolerance, report the next power of ten."""
    if violation <= tolerance:
        return tolerance
    return 10.0 ** math.ceil(math.log10(violation))


def _objections(
    judge: Judge,
    problem: Problem,
    site: Site,
    optimality: Optimality,
    violated: tuple[str, ...],
    gap: float,
    is_optimal: bool,
) -> tuple[list[str], Array | None]:
    """List the reasons why the point is not feasible or y is not optimal, and return any reply that refutes y."""
    objections = []
    if not math.isfinite(site.at.F + site.at.f):
        objections.append("an objective is undefined (NaN or infinite) at this point")
    elif violated:
        objections.append(f"{violated[0]} is violated by {number(site.excess[site.faults[0]])}")

    if gap > 0 and judge.refutes(site, optimality.best):
        better = frozen(optimality.best.v)
        if gap == math.inf:
            objections.append("the follower's objective is unbounded at this x")
        else:
            objections.append(f"the follower can do better by {number(gap)} with the reply {vector(better)}")
        return objections, better
    if objections:
        return objections, None
    if not is_optimal:
        return ["the follower's problem could not be solved at this x"], None
    if optimality.refined is None:
        return [], None
    return _inaccuracy(problem, site, optimality.refined)


def _inaccuracy(problem: Problem, site: Site, refined: Solution) -> tuple[list[str], Array | None]:
    """Object to a y that is optimal within the tolerance, if the leader's values depend on its error."""
    if not _disagreement(problem, site, refined.v):
        return [], None
    # A reply that owes its lower value to a violation, as at a double root, is no more accurate than y.
    if site.at.f - refined.value > site.allowed_gain(refined.v) and site.gain(refined) < 0:
        return [], None
    accurate = nearest_reply(site, refined)
    difference = _disagreement(problem, site, accurate)
    if not difference:
        return [], None
    return [f"at the follower's accurately solved reply {vector(accurate)}, {difference}"], frozen(accurate)


def _disagreement(problem: Problem, site: Site, reply: Array) -> str:
    """Describe what changes for the leader if the follower gives this reply instead of y. As a rule, nothing does."""
    if np.array_equal(reply, site.y):
        return ""
    statement = site.statement
    tolerance = min(AGREEMENT * site.tolerance, max(site.tolerance, 1 / AGREEMENT))
    at_reply = statement.expand(np.concatenate([site.x, reply]))

    places = statement.of_leader
    excess = statement.limits.excess(at_reply.values)[places]
    if excess.any():
        surplus = excess - allowances(statement, at_reply, tolerance, capped=False)[places]
        if surplus.max() > 0:
            worst = int(surplus.argmax())
            return f"{entry_name(problem.labels, int(places[worst]))} is violated by {number(excess[worst])}"

    terms = float(finite(at_reply.leader_slope * at_reply.values[: len(site.point)]).sum())
    size = max(min(site.units.F, 1.0), statement.leader_size(at_reply.F), terms / AGREEMENT)
    if not abs(at_reply.F - site.at.F) <= tolerance * size:
        return f"the leader's objective is {number(statement.leader_objective.for_user(at_reply.F))}"
    return ""


def _fault_name(problem: Problem, site: Site, place: int) -> str:
    """Name a bound or row that fails. A variable that fails within its bounds is a fractional integer."""
    name = entry_name(problem.labels, place)
    limits = site.statement.limits
    if place < len(site.point) and limits.lower[place] <= site.at.values[place] <= limits.upper[place]:
        return name.replace("bound on", "integrality of", 1)
    return name


def follower_multipliers(kkt_point: Solution | None, units: Units) -> Multipliers:
    """Convert the multipliers of a KKT point to the user's units. Without one, they are NaN."""
    if kkt_point is None:
        return Multipliers(units.g * np.nan, units.h * np.nan, units.y * np.nan)
    return in_user_units(kkt_point.multipliers, units.f, units.y, units.g, units.h)


def _leader_multipliers(
    stationarity: Stationarity, units: Units, decisions: int
) -> tuple[Multipliers, MPCCMultipliers]:
    """Split the multipliers that show stationarity into the leader's own and those of the follower's KKT conditions."""
    sizes_in_z = [len(units.y), len(units.g), len(units.h)]
    ends = np.cumsum([len(units.x), *sizes_in_z, *sizes_in_z])
    scaled = stationarity.multipliers
    if scaled is None:
        scaled = np.full(ends[-1] + len(units.G) + len(units.H), np.nan)
    of_x, of_y, of_lambda, _, nu, of_g, of_h, mu = np.split(scaled, ends)
    leader = in_user_units(np.concatenate([of_x[:decisions], mu]), units.F, units.x[:decisions], units.G, units.H)
    # Subtracting from 0.0 avoids a negative zero.
    mpcc = MPCCMultipliers(
        nu=nu * units.F * units.y / units.f,
        pi=0.0 - of_g * units.F / units.g,
        xi=0.0 - of_lambda * units.F * units.g / units.f,
        equalities=0.0 - of_h * units.F / units.h,
        bounds=of_y * units.F / units.y,
    )
    return leader, mpcc
