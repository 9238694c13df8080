"""A convex follower's optimal replies and multipliers at one x, as a polyhedron around one of them.

Each multiplier vector belongs to every optimal reply, so the set is a product. A step between optimal replies keeps
the priced constraints active and meets no curvature of the Lagrangian; one between multipliers leaves its gradient as
it is. For a linear or quadratic follower that is all. For another it is a superset, whose points have to be checked.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from sensbilevel.certify.feasibility import active_sides
from sensbilevel.certify.regularity import SINGULAR
from sensbilevel.certify.site import Site
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.tolerances import CANCELLED, EXACT, FEASIBLE, ROUNDING, TIED
from sensbilevel.solvers.highs import LinearProgram
from sensbilevel.solvers.solution import Limits, Solution
from sensbilevel.symbolic.evaluation import inline

REACH = 1e3  # units, where an open face is cut off for a look at its corners


class Face:
    """A step d is in the site's units: first that of y, then that of the multipliers of the active constraints.

    Attributes:
        origin: the point (x, y) at d = 0, in the user's units; `spread` @ d is the way from there.
    """

    def __init__(self, site: Site, own: Solution, replies_move: bool) -> None:
        """`own` is an accurate solution in the user's units. Unless `replies_move`, y stays that of the site."""
        statement, program, m = site.statement, site.program, len(site.y)
        self.site, self._own = site, (scaled := program.scaled(own))
        self.origin = np.append(site.priced(own)[: len(site.x)], own.v if replies_move else site.y)
        H, J = (
            sp.csr_matrix(part, copy=True) for part in program.point.linearise(scaled.v, site.p, scaled.multipliers)
        )
        H.data, J.data = np.nan_to_num(H.data, posinf=1.0, neginf=1.0), np.nan_to_num(J.data, posinf=1.0, neginf=-1.0)
        values, (lower, upper) = program.values(scaled.v, site.p)[1], site.limits
        priced = _is_priced(scaled.multipliers, abs(J), site.slopes)
        held = priced | (not replies_move)
        low, high = np.where(held, 0, np.minimum(lower - values, 0)), np.where(held, 0, np.maximum(upper - values, 0))
        curved = sp.diags(1.0 * (flat := np.abs(H.diagonal()) > SINGULAR * site.slopes))
        rows = [_unit_rows(curved @ H @ curved)[flat], J] if replies_move else [sp.csr_matrix((0, m))]
        ends = [np.append(np.zeros(flat.sum()), side[m:]) if replies_move else side[:0] for side in (low, high)]

        at_lower, at_upper = (side[statement.of_follower] for side in active_sides(statement, site.at, site.tolerance))
        at_lower, at_upper = (
            at_lower | (priced & (scaled.multipliers < 0)),
            at_upper | (priced & (scaled.multipliers > 0)),
        )
        (self._active,) = np.nonzero((at_lower | at_upper) & bool(statement.carried.size))
        lam = scaled.multipliers[self._active]
        floors = np.where(at_lower[self._active], -np.inf, np.minimum(-lam, 0))
        ceilings = np.where(at_upper[self._active], np.inf, np.maximum(-lam, 0))
        normals = sp.vstack([sp.identity(m), J], "csr")[self._active].T if self._active.size else sp.csr_matrix((0, 0))
        self.A = sp.block_diag([sp.vstack(rows), normals], "csr")
        still = np.zeros(normals.shape[0])
        self.limits = Limits(
            np.concatenate([low[:m], floors, ends[0], still]), np.concatenate([high[:m], ceilings, ends[1], still])
        )

        prices = sp.identity(len(lower), format="csr")[m + statement.carried][:, self._active]
        moves = (
            sp.bmat([[None, sp.diags(site.price_units) @ prices], [sp.diags(site.units.y), None]])
            if prices.shape[0]
            else sp.diags(site.units.y)
        )
        self.size = self.A.shape[1]
        self.spread = sp.vstack([sp.csr_matrix((statement.decisions, self.size)), moves], "csr")

    def point(self, d: Array) -> Array:
        statement, point = self.site.statement, self.origin + self.spread @ d
        point[statement.n :] = np.clip(point[statement.n :], *statement.follower_limits.at(slice(statement.m)))
        return point

    @cached_property
    def _program(self) -> LinearProgram:
        return LinearProgram(self.A)

    def vertex(self, slope: Array, reach: float = np.inf) -> Solution:
        """The step, of at most this reach, that goes furthest up a slope in (x, y)."""
        cost, (lower, upper) = np.nan_to_num(self.spread.T @ slope), (side.copy() for side in self.limits)
        lower[: self.size], upper[: self.size] = (
            np.maximum(lower[: self.size], -reach),
            np.minimum(upper[: self.size], reach),
        )
        return self._program.solve(-cost / (np.abs(cost).max() or 1.0), Limits(lower, upper))

    def corners(self, pairs: int) -> Iterator[Array]:
        """Steps to vertices on opposite sides, in random directions of what the leader feels."""
        generator, felt = np.random.default_rng(0), self.site.statement.felt
        for _ in range(pairs * felt.any()):
            slope = felt * generator.normal(size=len(felt)) / self.site.units.entries[: len(felt)]
            yield from (found.v for sign in (1, -1) if (found := self.vertex(sign * slope, REACH)).optimal)

    @cached_property
    def moving(self) -> tuple[Array, list[Array]]:
        """The felt prices if any of them varies on the face, and likewise the felt entries of y; and two corners."""
        n, felt, corners = len(self.site.x), self.site.statement.felt, list(self.corners(1))
        moved = np.full(len(felt), len(corners) < 2)
        for d in corners:
            moved |= np.abs(self.spread @ d) > FEASIBLE * self.site.units.entries[: len(felt)]
        return felt & np.repeat([(moved & felt)[:n].any(), (moved & felt)[n:].any()], [n, len(felt) - n]), corners

    def exclude(self, y: Array) -> bool:
        """Where the Lagrangian is analytic, its slope at any y is normal to the face. False if that says nothing."""
        site, own = self.site, self._own
        slope = (
            site.program.point.evaluate(y / site.units.y, site.p, own.multipliers)[2]
            * (self.limits.lower < self.limits.upper)[: len(y)]
        )
        if not CANCELLED < np.abs(slope).max() < np.inf or site.statement.convexity.rough:
            return False
        row = _unit_rows(sp.csr_matrix(np.append(slope, np.zeros(self.size - len(y)))))
        self.A, self.limits = sp.vstack([self.A, row], "csr"), Limits(*(np.append(side, 0.0) for side in self.limits))
        self._program.load(self.A)
        del self.moving
        return True

    def symbolic(self) -> tuple[Any, Any, Any, Limits]:
        """d as a symbol; (F, G, H) there; and the face's rows, with the follower's curved ones, and their limits."""
        statement, m = self.site.statement, len(self.site.y)
        d = statement.symbol.sym("d", self.size)
        point = ca.DM(self.origin) + ca.mtimes(ca.DM(sp.csc_matrix(self.spread)), d)
        rows, limits = ca.densify(ca.mtimes(ca.DM(sp.csc_matrix(self.A)), d)), self.limits
        if not statement.form.affine:
            curved = inline(statement.form.values, point[statement.n :], statement.parameter(point))[1]
            rows = ca.vertcat(rows, curved / ca.DM(self.site.program.scale.entries[m:]))
            limits = Limits(
                *(
                    np.append(own, side[m:] + play)
                    for own, side, play in zip(limits, self.site.limits, (-CANCELLED, CANCELLED))
                )
            )
        return d, inline(statement.leader_function, point)[0], rows, limits

    def with_prices(self, prices: Array, tolerance: float) -> Solution | None:
        """The solution, in the user's units, with multipliers of which these are a part; None if there are none."""
        site, own = self.site, self._own
        places, wanted = len(site.y) + site.statement.carried, prices / site.price_units
        multipliers, play = own.multipliers.copy(), tolerance * np.maximum(np.abs(wanted), 1)
        if self._active.size and not (np.abs(multipliers[places] - wanted) <= play).all():
            lower, upper = (side.copy() for side in self.limits)
            active = np.isin(places, self._active)
            columns, way = (
                len(site.y) + np.searchsorted(self._active, places[active]),
                (wanted - multipliers[places])[active],
            )
            for slack in (FEASIBLE * play[active], play[active] / 2):
                lower[columns], upper[columns] = (
                    np.clip(way + sign * slack, *self.limits.at(columns)) for sign in (-1, 1)
                )
                if (found := self._program.solve(np.zeros(self.size), Limits(lower, upper))).optimal:
                    multipliers[self._active] += found.v[len(site.y) :]
                    break
        if not (np.abs(multipliers[places] - wanted) <= play).all():
            return None
        multipliers[places] = wanted
        return site.program.unscaled(Solution(own.v, own.value, multipliers, own.violation, own.status))


def _is_priced(multipliers: Array, J: Any, slopes: Array) -> Array:
    """Whether a multiplier is more than a tie in some variable's cost, and more than the rounding of the others.

    It is not measured against those others, of which a penalty may be one.
    """
    m, sizes = len(slopes), np.abs(multipliers)
    floors = 10 * TIED * slopes + EXACT * (J.T @ sizes[m:]) + ROUNDING * max(max_norm(sizes), 1.0)
    return np.append(sizes[:m] / floors, sizes[m:] * (J @ (1 / floors))) > 1


def _unit_rows(A: Any) -> Any:
    lengths = np.sqrt(A.multiply(A) @ np.ones(A.shape[1]))
    return sp.csr_matrix(sp.diags(1 / np.where(lengths > 0, lengths, 1.0)) @ A)
