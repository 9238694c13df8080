"""Is a point bilevel-feasible? Constraints first, then a hunt for a better reply to the original follower."""

import math
from dataclasses import dataclass, field

import numpy as np

from sensbilevel.follower.follower import Follower
from sensbilevel.follower.scaled import excess
from sensbilevel.follower.scaling import Units
from sensbilevel.numerics.arrays import Array
from sensbilevel.solvers.search.samples import DISTINCT, THOROUGH
from sensbilevel.solvers.solution import Limits, Solution

MAX_TIES = 16


@dataclass
class Replies:
    """What the follower could do instead of y, in scaled units.

    `own` has y's multipliers, and `ties` are other local minima as good as y.
    """

    best: Solution | None = None
    proof: bool = False
    own: Solution | None = None
    ties: list[Solution] = field(default_factory=list)


def failing(outside: Array, units: Array, tolerance: float, size: float) -> Array:
    """The entries that exceed the tolerance in scaled units or in the user's, worst first; rounding aside."""
    (indices,) = (outside > np.maximum(tolerance / np.maximum(units, 1), 1e-13 * (1 + size))).nonzero()
    return indices[np.argsort(-outside[indices], kind="stable")]


def gap_tolerance(value: float, units: Units, tolerance: float) -> float:
    """The scaled gap that passes: small beside the objective's variation, also in its weakest variable, and beside
    max(1, |f|) in the user's units."""
    scale = min(1, max(1 / units.f, abs(value)), max(1e3 * units.weakest, 1e-6))
    return max(tolerance * scale, 1e-14 * abs(value))


def gain(follower: Follower, value: float, reply: Solution) -> float:
    """How much better than `value` the reply is, less what its own residual violation can buy it."""
    if reply.status == "unbounded" and reply.value < value - 1e-12 * (1 + abs(value)):
        return math.inf
    price = 2 * float(np.abs(reply.multipliers[len(reply.v) :]).sum())
    violation = reply.violation + 1e-15 * bool(price)
    # Without multipliers, as where two discs touch, the gain grows with the square root of the violation.
    worst = 10 * math.sqrt(violation)
    regular = follower.program.affine or (reply.optimal and price < 1e3)
    return value - reply.value - (min(price * violation, worst) if regular else worst)


def find_replies(follower: Follower, p: Array, y: Array, values: Array, value: float, allowed: float) -> Replies:
    """`values` are y and the rows at y; `allowed` is the gap that passes. No multiplier needs to exist."""
    limits = follower.limits
    if excess(values, limits).max() <= 1e-5:
        # y's own tiny violation is granted to its rivals, so that it neither hides a gap nor makes one.
        shift = values - np.clip(values, *limits)
        limits = Limits(limits.lower + shift, limits.upper + shift)
    replies = _replies(follower, p, y, limits, value, allowed)
    if follower.scaled.is_qvi and follower.linear and replies.best is not None and replies.best.status == "unbounded":
        # On an open set any rounding in f0 makes the gap infinite, so judge it within one unit of y.
        reach = np.concatenate([np.ones(len(y)), np.full(len(values) - len(y), np.inf)])
        near = Limits(np.maximum(limits.lower, values - reach), np.minimum(limits.upper, values + reach))
        confined = _replies(follower, p, y, near, value, allowed)
        if confined.best is not None and gain(follower, value, confined.best) <= allowed:
            return confined
    return replies


def _replies(follower: Follower, p: Array, y: Array, limits: Limits, value: float, allowed: float) -> Replies:
    program = follower.program
    unproven: list[Solution] = []
    if follower.convexity.at(p):
        best = follower.convex_reply(y, p, limits, program.active_at(y, p, limits))
        if best.status != "failed":
            return Replies(None if best.status == "infeasible" else best, True, best if best.optimal else None)
        unproven = [best] * best.usable
    minima = follower.minima(p, y, THOROUGH, limits=limits)
    if not all(minima):
        best = program.interior_point(y, p, limits)
        return Replies(best if best.usable or best.status == "unbounded" else None)
    leaders = [options[0] for options in minima]
    if len(minima) == 1:  # the lowest may owe its value to a violation, and must not hide one that does not
        leaders = [max(minima[0], key=lambda option: gain(follower, value, option))]
    replies = Replies(max([follower.joined(leaders, p), *unproven], key=lambda reply: gain(follower, value, reply)))
    own = program.descend(y, p, limits, program.active_at(y, p, limits), 1e-3)
    if own.optimal and value - own.value <= allowed:
        replies.own = own
    for index, (block, options) in enumerate(zip(follower.blocks, minima)):
        for option in options:
            apart = np.abs(option.v - y[block.variables]).max() > DISTINCT
            if apart and option.optimal and option.value <= options[0].value + allowed and len(replies.ties) < MAX_TIES:
                replies.ties.append(follower.joined([*leaders[:index], option, *leaders[index + 1 :]], p))
    return replies
