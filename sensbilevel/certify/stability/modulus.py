"""Stability of the follower's solution map S at a point of its graph."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from sensbilevel.certify.conditions import Conditions
from sensbilevel.certify.judge import Judge
from sensbilevel.certify.replies import Optimality
from sensbilevel.certify.site import Site
from sensbilevel.certify.stability.bound import ModulusBound, moves_without_y, theorem_bound
from sensbilevel.certify.stability.local import ZERO, Local, norm, probes, refined
from sensbilevel.numerics.arrays import Array, frozen
from sensbilevel.numerics.tolerances import DISTINCT, EXACT, FEASIBLE, TOLERANCE
from sensbilevel.symbolic.tape import SMOOTH, operations
from sensbilevel.tables import Table, as_html, as_text, number, vector

NEARBY = 1e-5  # The neighbours that are probed lie so many scaled units away.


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
    """The exact modulus, with the reason for it and the fields of `Stability` that follow."""

    reason: str
    value: float = math.nan
    lipschitz: bool | None = None
    regular: bool = False


_REGULAR = "The solution is regular, so the modulus is the norm of dy/dx"


def assess(judge: Judge, site: Site, optimality: Optimality) -> Stability:
    """Assess the stability at a solution y of the follower, given what verification found there."""
    analysis = _Analysis(judge, site, optimality)
    try:
        modulus, bound = analysis.run()
    except np.linalg.LinAlgError:
        modulus, bound = _unknown("the linearised problem is too badly conditioned")
    return Stability(
        x=frozen(site.x),
        y=frozen(site.y),
        lipschitz=True if modulus.lipschitz is None and bound.status == "finite" else modulus.lipschitz,
        modulus=modulus.value,
        regular=modulus.regular,
        coderivative_test=bound.test,
        bound=bound.value,
        bound_status=bound.status,
        follower_optimality="convex" if analysis.is_convex and optimality.proof else "search",
        message=f"{modulus.reason}. The coderivative bound is {bound.status}: {bound.reason}.",
    )


def _unknown(cause: str) -> tuple[_Modulus, ModulusBound]:
    return _Modulus(f"The modulus is unknown: {cause}"), ModulusBound(None, math.nan, cause)


class _Analysis:
    """The tests at one solution, in the site's units.

    Attributes:
        is_convex: Whether the follower is provably convex at the site and at its neighbours.
    """

    def __init__(self, judge: Judge, site: Site, optimality: Optimality) -> None:
        self._judge = judge
        self._site = site
        self._has_ties = bool(optimality.ties)
        self._conditions = Conditions(site.statement, site.units, site.program)
        self._kkt_point = None if optimality.refined is None else site.with_multipliers(optimality.refined)
        parameters = [site.p]
        if len(site.p):
            parameters += [site.p + NEARBY * direction for direction in probes(len(site.p))]
        self.is_convex = all(site.statement.convexity.at(p * site.program.scale.p) for p in parameters)

    def run(self) -> tuple[_Modulus, ModulusBound]:
        """Find the modulus and the bound, by the tests that the follower's size and smoothness allow."""
        site = self._site
        x = site.x / site.units.x
        if not len(x):
            return _Modulus("There is no leader variable to vary", 0.0, True), ModulusBound(True, 0.0, "it is trivial")
        if self._kkt_point is None:
            w = np.concatenate([x, site.v, np.zeros(site.program.k)])
        else:
            w = self._conditions.lift(x, site.v, self._kkt_point)
        if self._is_at_kink(w):
            return _unknown("a function of the follower is not smooth at this point")
        # The sparse tests rely on second-order conditions for a minimum.
        if site.program.small or not self._judge.minimises:
            return self._by_dense_tests(w)
        return self._by_sparse_tests()

    def _is_at_kink(self, w: Array) -> bool:
        """Whether an abs, min or max switches here. Across it, a second difference is of the size of the step."""
        step = NEARBY / 100
        for direction in probes(len(w))[::2]:
            below, at, above = (self._conditions.pair(w + sign * step * direction)[1] for sign in (-1, 0, 1))
            if not np.abs(below - 2 * at + above).max() <= DISTINCT * step:
                # Strong curvature does this too, so the follower must also have an operation with a kink.
                return bool(operations(self._site.statement.form.values) - SMOOTH)
        return False

    def _by_dense_tests(self, w: Array) -> tuple[_Modulus, ModulusBound]:
        """Examine every piece that meets at the solution."""
        has_multipliers = self._kkt_point is not None
        if has_multipliers:
            w = refined(self._conditions, w)
        local = Local(self._conditions, w)
        if not np.isfinite(local.J).all():
            return _unknown("a derivative of the follower's functions is infinite or undefined at this point")
        bound = ModulusBound(None, math.nan, "no multipliers were found")
        if has_multipliers:
            bound = theorem_bound(self._site.statement.form, local, self.is_convex)

        if has_multipliers and local.branches is not None:
            modulus = _strongly_regular_modulus(local)
            if math.isclose(bound.value, modulus.value, rel_tol=FEASIBLE, abs_tol=EXACT):
                bound = bound._replace(value=modulus.value)  # They are one number, rounded in two ways.
            return self._if_global(modulus, w[: local.n], w[local.n : local.n + local.m], local.slope), bound
        if moves_without_y(local, local.equality):  # By Farkas's lemma, the linearised constraints fail for some dx.
            reason = "For some changes of x, no feasible y lies within a multiple of the change"
            return _Modulus(reason, math.inf, False), bound
        if has_multipliers and local.cannot_follow():
            return _Modulus("For some changes of x, the sensitivity system has no solution", math.inf, False), bound
        return _Modulus("The solution is not regular, so the sensitivity system does not give the modulus"), bound

    def _by_sparse_tests(self) -> tuple[_Modulus, ModulusBound]:
        """Settle the regular case, which sparse algebra can do alone."""
        site = self._site
        kkt_point = self._kkt_point
        if kkt_point is None or not all(self._judge.regularity(site, kkt_point)):
            return _unknown("the solution is not regular, and the follower is too large for the other tests")
        dy_dx = self._judge.sensitivity(site, kkt_point)[: len(site.y)]
        modulus = _Modulus(_REGULAR, norm(dy_dx, site.units), True, True)
        modulus = self._if_global(modulus, site.p, site.v, lambda dx: dy_dx @ dx)
        # LICQ implies (30), and at a vertex the bound is the modulus.
        active = (np.abs(kkt_point.multipliers) > ZERO) | (site.limits.lower == site.limits.upper)
        if self.is_convex and active.sum() == len(site.y):
            return modulus, ModulusBound(
                True, modulus.value, "the hypotheses hold, as the solution is a nondegenerate vertex"
            )
        reason = "for a large follower, the hypotheses are shown only at a convex one's vertex"
        return modulus, ModulusBound(True, math.nan, reason)

    def _if_global(self, modulus: _Modulus, x: Array, y: Array, slope: Callable[[Array], Array]) -> _Modulus:
        """Keep the modulus of a local solution if it stays the best one nearby. Without convexity, a search decides."""
        if self.is_convex:
            return modulus
        conditions = self._conditions
        units = self._site.units
        for direction in probes(len(x)):
            predicted = np.clip(y + NEARBY * slope(direction), conditions.lower[: len(y)], conditions.upper[: len(y)])
            point = np.append((x + NEARBY * direction) * units.x, predicted * units.y)
            neighbour = Site(conditions.statement, point, TOLERANCE)
            gap = self._judge.gap(neighbour, self._judge.optimality(neighbour))
            if gap <= ZERO * units.f:
                continue
            if self._has_ties and gap > 0:
                return _Modulus("The solution jumps: a tied reply is better on one side of x", math.inf, False)
            return _Modulus("The modulus is unknown: very near x, this solution was not confirmed as the best")
        return modulus._replace(reason=f"{modulus.reason}, as far as a global search can tell")


def _strongly_regular_modulus(local: Local) -> _Modulus:
    value = local.modulus()
    is_smooth = not len(local.weak)
    reason = _REGULAR if is_smooth else "The solution is strongly regular, at a kink where smooth pieces meet"
    if math.isnan(value):
        reason += ", but first order does not tell whether the steepest is reached"
    return _Modulus(reason, value, True, is_smooth)
