"""Stability of the follower's solution map S at a point of its graph."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from sensbilevel.certify.conditions import Conditions
from sensbilevel.certify.regularity import regularity
from sensbilevel.certify.replies import Optimality, check_optimality
from sensbilevel.certify.site import Site
from sensbilevel.certify.stability.bound import Bound, moves_without_y, theorem_bound
from sensbilevel.certify.stability.local import ZERO, Local, norm, probes, refined
from sensbilevel.certify.stability.sensitivity import reply_jacobian
from sensbilevel.certify.verification import follower_gap
from sensbilevel.numerics.arrays import Array, frozen
from sensbilevel.numerics.tolerances import DISTINCT, EXACT, FEASIBLE, TOLERANCE
from sensbilevel.symbolic.tape import SMOOTH, operations
from sensbilevel.tables import Table, as_html, as_text, number, vector

NEARBY = 1e-5  # how far, in scaled units, the neighbours that are probed lie


@dataclass(frozen=True, eq=False, kw_only=True)
class Stability:
    """How the follower's solutions near y move with x, in Euclidean norms and the user's units.

    The leader's constraints and bounds play no part. Nothing is claimed that was not shown: None and NaN mean unknown.

    Attributes:
        x, y: the point.
        lipschitz: whether the solution map is Lipschitz-like (has the Aubin property) around it.
        modulus: the exact Lipschitz modulus, from the sensitivity system; inf if the map is not Lipschitz-like.
        regular: whether the solution is isolated and differentiable, with LICQ and strict complementarity.
        coderivative_test: whether condition (30) of the QVI paper holds. On its own it proves nothing.
        bound: Theorem 4.1's upper bound on the modulus; inf if (30) fails, NaN if its hypotheses are not shown.
        bound_status: "finite", "infinite" or "inconclusive", accordingly.
        follower_optimality: "convex" where structure proves the nearby solutions optimal, otherwise "search".
        message: the reasons for the modulus and the bound.
    """

    x: Array
    y: Array
    lipschitz: bool | None
    modulus: float
    regular: bool
    coderivative_test: bool | None
    bound: float
    bound_status: Literal["finite", "infinite", "inconclusive"]
    follower_optimality: Literal["convex", "search"]
    message: str

    def _table(self) -> Table:
        rows = [
            ("x", vector(self.x)),
            ("y", vector(self.y)),
            ("Lipschitz-like", {True: "yes", False: "no", None: "unknown"}[self.lipschitz]),
            ("exact modulus", "unknown" if math.isnan(self.modulus) else number(self.modulus)),
            ("coderivative test", {True: "holds", False: "fails", None: "does not apply"}[self.coderivative_test]),
            ("coderivative bound", number(self.bound) if self.bound_status == "finite" else self.bound_status),
        ]
        return Table("Stability of the follower's solution map", rows=rows, note=self.message.replace(". ", ".\n"))

    def __str__(self) -> str:
        return as_text([self._table()])

    def _repr_html_(self) -> str:
        return as_html([self._table()])


class _Modulus(NamedTuple):
    reason: str
    value: float = math.nan
    lipschitz: bool | None = None
    regular: bool = False


_REGULAR = "The solution is regular, so the modulus is the norm of dy/dx"


def assess(site: Site, replies: Optimality) -> Stability:
    """The stability at a solution y of the follower, given what verification found there."""
    statement, conditions = site.statement, Conditions(site.statement, site.units, site.program)
    own, x = replies.own and site.with_multipliers(replies.own), site.x / site.units.x
    moves = 0 * site.p, *(probes(len(site.p)) if len(site.p) else ())
    convex = all(statement.convexity.at((site.p + NEARBY * move) * site.program.scale.p) for move in moves)
    w = np.concatenate([x, site.v, np.zeros(site.program.k)]) if own is None else conditions.lift(x, site.v, own)
    try:
        if not len(x):
            found = _Modulus("There is no leader variable to vary", 0.0, True), Bound(True, 0.0, "it is trivial")
        elif _at_kink(conditions, w):
            found = _unknown("a function of the follower is not smooth at this point")
        elif site.program.small or statement.is_qvi:
            found = _assess_small(conditions, w, replies, convex)
        else:
            found = _assess_large(site, conditions, replies, convex)
    except np.linalg.LinAlgError:
        found = _unknown("the linearised problem is too badly conditioned")
    modulus, bound = found
    return Stability(
        x=frozen(site.x),
        y=frozen(site.y),
        lipschitz=True if modulus.lipschitz is None and bound.status == "finite" else modulus.lipschitz,
        modulus=modulus.value,
        regular=modulus.regular,
        coderivative_test=bound.test,
        bound=bound.value,
        bound_status=bound.status,
        follower_optimality="convex" if convex and replies.proof else "search",
        message=f"{modulus.reason}. The coderivative bound is {bound.status}: {bound.reason}.",
    )


def _unknown(cause: str) -> tuple[_Modulus, Bound]:
    return _Modulus(f"The modulus is unknown: {cause}"), Bound(None, math.nan, cause)


def _at_kink(conditions: Conditions, w: Array) -> bool:
    """Whether an abs, min or max switches here. Across it, a second difference is of the size of the step."""
    step = NEARBY / 100
    for move in probes(len(w))[::2]:
        below, at, above = (conditions.pair(w + sign * step * move)[1] for sign in (-1, 0, 1))
        if not np.abs(below - 2 * at + above).max() <= DISTINCT * step:  # strong curvature does this too
            return bool(operations(conditions.statement.form.values) - SMOOTH)
    return False


def _assess_small(conditions: Conditions, w: Array, replies: Optimality, convex: bool) -> tuple[_Modulus, Bound]:
    n, m, known = conditions.n, conditions.m, replies.own is not None
    w = refined(conditions, w) if known else w
    local = Local(conditions, w)
    if not np.isfinite(local.J).all():
        return _unknown("a derivative of the follower's functions is infinite or undefined at this point")
    bound = (
        theorem_bound(conditions.statement.form, local, convex)
        if known
        else Bound(None, math.nan, "no multipliers were found")
    )
    if known and local.branches is not None:
        value, kink = local.modulus(), len(local.weak) > 0
        reason = "The solution is strongly regular, at a kink where smooth pieces meet" if kink else _REGULAR
        if math.isnan(value):
            reason += ", but first order does not tell whether the steepest is reached"
        if math.isclose(bound.value, value, rel_tol=FEASIBLE, abs_tol=EXACT):  # one number, rounded in two ways
            bound = bound._replace(value=value)
        modulus = _Modulus(reason, value, True, not kink)
        return (
            modulus if convex else _if_global(conditions, w[:n], w[n : n + m], local.slope, replies, modulus)
        ), bound
    if moves_without_y(local, local.equality):  # by Farkas's lemma, the linearised constraints fail for some dx
        return _Modulus(
            "For some changes of x, no feasible y lies within a multiple of the change", math.inf, False
        ), bound
    if known and local.cannot_follow():
        return _Modulus("For some changes of x, the sensitivity system has no solution", math.inf, False), bound
    return _Modulus("The solution is not regular, so the sensitivity system does not give the modulus"), bound


def _assess_large(site: Site, conditions: Conditions, replies: Optimality, convex: bool) -> tuple[_Modulus, Bound]:
    """With sparse algebra alone, which settles the regular case."""
    own, y = replies.own and site.with_multipliers(replies.own), site.v
    if own is None or not all(regularity(site, own)):
        return _unknown("the solution is not regular, and the follower is too large for the other tests")
    dy_dx = reply_jacobian(site, own)[: len(site.y)]
    modulus = _Modulus(_REGULAR, norm(dy_dx, site.units), True, True)
    if not convex:
        modulus = _if_global(conditions, site.p, y, lambda dx: dy_dx @ dx, replies, modulus)
    # LICQ implies (30), and at a vertex the bound is the modulus.
    active = (np.abs(own.multipliers) > ZERO) | (site.limits.lower == site.limits.upper)
    if convex and active.sum() == len(y):
        return modulus, Bound(True, modulus.value, "the hypotheses hold, as the solution is a nondegenerate vertex")
    return modulus, Bound(
        True, math.nan, "for a large follower, the hypotheses are shown only at a convex one's vertex"
    )


def _if_global(
    conditions: Conditions, x: Array, y: Array, slope: Callable[[Array], Array], replies: Optimality, modulus: _Modulus
) -> _Modulus:
    """`modulus`, if a search finds that the local solution of a nonconvex follower stays the best one nearby."""
    statement, m = conditions.statement, len(y)
    for move in probes(len(x)):
        reply = np.clip(y + NEARBY * slope(move), conditions.lower[:m], conditions.upper[:m])
        site = Site(statement, np.append(x + NEARBY * move, reply) * conditions.units.entries[: len(x) + m], TOLERANCE)
        gap, _ = follower_gap(site, check_optimality(site))
        if not gap <= ZERO * conditions.units.f:
            if replies.ties and gap > 0:
                return _Modulus("The solution jumps: a tied reply is better on one side of x", math.inf, False)
            return _Modulus("The modulus is unknown: very near x, this solution was not confirmed as the best")
    return modulus._replace(reason=f"{modulus.reason}, as far as a global search can tell")
