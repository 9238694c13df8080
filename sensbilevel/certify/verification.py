"""Put the evidence about one point together, in the user's units and words."""

import math

import numpy as np

from sensbilevel.certify.certificate import Certificate, MPCCMultipliers
from sensbilevel.certify.feasibility import Replies, failing, find_replies, gain, gap_tolerance
from sensbilevel.certify.multipliers import Multipliers, in_user_units
from sensbilevel.certify.regularity import Regularity, regularity
from sensbilevel.certify.stationarity import Kind, stationarity
from sensbilevel.follower.scaled import excess
from sensbilevel.follower.scaling import Units
from sensbilevel.follower.workspace import workspace
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array, frozen
from sensbilevel.tables import number, vector

TOLERANCE = 1e-6
MAX_NAMED = 10


def certify(problem: Problem, x: Array, y: Array, tolerance: float = TOLERANCE, search: bool = True) -> Certificate:
    """The certificate of (x, y). Without `search`, a point that fails a constraint gets no follower gap."""
    if not (np.isfinite(x).all() and np.isfinite(y).all()):
        return blank_certificate(problem)
    space = workspace(problem)
    scaled, follower, units = space.scaled, space.follower, space.scaled.units
    x, y = x / units.x, y / units.y
    p, size = scaled.parameter(x, y), float(np.abs(np.concatenate([x, y])).max())

    F, leader_excess = scaled.leader_values(x, y)
    objective, rows = follower.program.values(y, p)
    f, values = float(objective[0]), np.concatenate([y, rows])
    violations, faults = [], []
    for level, outside, unit in (
        ("leader", leader_excess, np.concatenate([units.x, scaled.leader_units])),
        ("follower", excess(values, follower.limits), np.concatenate([units.y, scaled.follower_units])),
    ):
        violations.append(float((outside * unit).max(initial=0)))
        indices = failing(outside, unit, tolerance, size)[:MAX_NAMED]
        faults += [(outside[i], _row_name(problem, level, int(i)), outside[i] * unit[i]) for i in indices]
    faults.sort(key=lambda fault: -fault[0])

    defined = math.isfinite(F + f)
    allowed = gap_tolerance(f, units, tolerance)
    replies = Replies()
    if search or not faults:
        replies = find_replies(follower, p, y, values, f, allowed)
    gap = math.nan if replies.best is None or not defined else max(gain(follower, f, replies.best), 0.0)
    feasible = defined and not faults and gap <= allowed
    better = frozen(replies.best.v * units.y) if replies.best is not None and gap > allowed else None

    own = replies.own if gap <= allowed and violations[1] < math.inf else None
    regular = (
        regularity(follower, p, y, None if own is None else own.multipliers)
        if defined and gap <= allowed
        else Regularity()
    )
    kind: Kind = "none"
    multipliers = None
    if feasible and own is not None:
        kind, multipliers = stationarity(space, x, y, own, replies.ties)
    leader_multipliers, mpcc_multipliers = _leader_multipliers(multipliers, units)
    lam = np.full(len(values), np.nan) if own is None else own.multipliers

    reasons = [f"{name} is violated by {number(amount)}" for _, name, amount in faults[:1] if defined]
    if not defined:
        reasons.append("an objective is undefined (NaN or infinite) at this point")
    elif gap == math.inf:
        reasons.append("the follower's objective is unbounded at this x")
    elif better is not None:
        reasons.append(f"the follower can do better by {number(gap * units.f)} with the reply {vector(better)}")
    elif math.isnan(gap) and not faults:
        reasons.append("the follower's problem could not be solved at this x")
    evidence = "by convexity" if replies.proof else "as far as a global search can tell"
    return Certificate(
        feasible=feasible,
        message=f"Bilevel-feasible: the follower's reply is optimal {evidence}."
        if feasible
        else f"Not bilevel-feasible: {', and '.join(reasons)}.",
        objective=problem.leader_sign * F * units.F + 0.0,
        follower_objective=problem.follower_sign * f * units.f + 0.0,
        leader_violation=violations[0],
        follower_violation=violations[1],
        violated=tuple(name for _, name, _ in faults),
        follower_gap=gap * units.f,
        follower_optimality="convex" if replies.proof else "search",
        better_reply=better,
        stationarity=kind,
        **regular._asdict(),
        leader_multipliers=leader_multipliers,
        follower_multipliers=in_user_units(lam, units.f, units.y, units.g, units.h),
        mpcc_multipliers=mpcc_multipliers,
        tolerance=tolerance,
    )


def blank_certificate(problem: Problem) -> Certificate:
    """The certificate of no point at all. It needs no set-up, for which there may have been no time."""
    labels = problem.labels
    units = Units(F=1.0, f=1.0, weakest=1.0, **{name: np.ones(len(getattr(labels, name))) for name in "xyGHgh"})
    leader_multipliers, mpcc_multipliers = _leader_multipliers(None, units)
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
        follower_multipliers=Multipliers(units.g * np.nan, units.h * np.nan, units.y * np.nan),
        mpcc_multipliers=mpcc_multipliers,
        tolerance=TOLERANCE,
    )


def _row_name(problem: Problem, level: str, index: int) -> str:
    labels = problem.labels
    variables, inequalities, equalities = (
        (labels.x, labels.G, labels.H) if level == "leader" else (labels.y, labels.g, labels.h)
    )
    if index < len(variables):
        return f"the {level}'s bound on {variables[index]}"
    index -= len(variables)
    row = inequalities[index] if index < len(inequalities) else equalities[index - len(inequalities)]
    return f"the {level}'s constraint {row}"


def _leader_multipliers(scaled: Array | None, units: Units) -> tuple[Multipliers, MPCCMultipliers]:
    n, m, q, e = len(units.x), len(units.y), len(units.g), len(units.h)
    if scaled is None:
        scaled = np.full(n + 2 * (m + q + e) + len(units.G) + len(units.H), np.nan)
    of_x, of_y, of_lambda, _, nu, of_g, of_h, mu = np.split(scaled, np.cumsum([n, m, q, e, m, q, e]))
    return in_user_units(np.concatenate([of_x, mu]), units.F, units.x, units.G, units.H), MPCCMultipliers(
        nu=nu * units.F * units.y / units.f,
        pi=0.0 - of_g * units.F / units.g,
        xi=0.0 - of_lambda * units.F * units.g / units.f,
        equalities=0.0 - of_h * units.F / units.h,
        bounds=of_y * units.F / units.y,
    )
