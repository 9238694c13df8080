"""A convex follower's optimal replies and multipliers at one x, as a polyhedron around one of them.

Each multiplier vector belongs to every optimal reply, so the set is a product. With H the Lagrangian's Hessian and N
the gradients of the active constraints, a step (dy, dlambda) within it satisfies

    H dy = 0,   the linearised constraints hold,   those with a nonzero multiplier stay active,
    N' dlambda = 0,   every multiplier keeps its sign.

For a linear or quadratic follower that is all. For another it is a superset, whose points have to be checked.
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
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import linear_program
from sensbilevel.numerics.tolerances import CANCELLED, EXACT, FEASIBLE, ROUNDING, TIED
from sensbilevel.solvers.highs import LinearSolver
from sensbilevel.solvers.solution import Solution
from sensbilevel.symbolic.evaluation import inline

REACH = 1e3  # An unbounded face is cut off at so many units, to give it corners.


class Face:
    """The polyhedron of steps d = (dy, dlambda), in the site's units.

    dlambda has an entry for each active constraint if the leader uses prices, and is empty otherwise.

    Attributes:
        origin: The point (x, y) at d = 0, in the user's units.
        size: The length of d.
    """

    def __init__(self, site: Site, optimum: Solution, replies_move: bool) -> None:
        """`optimum` is an accurate solution in the user's units. Unless `replies_move`, y stays that of the site."""
        self.site = site
        self.origin = np.append(site.point_with(optimum)[: len(site.x)], optimum.v if replies_move else site.y)
        self._optimum = site.program.scaled(optimum)
        self._solver = LinearSolver()

        H, J = site.program.point.linearise(self._optimum.v, site.p, self._optimum.multipliers)
        H = sp.csr_matrix(H, copy=True)
        J = sp.csr_matrix(J, copy=True)
        H.data = np.nan_to_num(H.data, posinf=1.0, neginf=1.0)
        J.data = np.nan_to_num(J.data, posinf=1.0, neginf=-1.0)
        is_binding = _has_multiplier(self._optimum.multipliers, abs(J), site.slopes)
        y_bounds, y_rows, y_limits = self._steps_in_y(H, J, is_binding, replies_move)
        self._active, lambda_bounds = self._steps_in_multipliers(is_binding)
        normals = sp.csr_matrix((0, 0))
        if self._active.size:
            normals = sp.vstack([sp.identity(len(site.y)), J], "csr")[self._active].T

        A = sp.block_diag([y_rows, normals], "csr")
        limits = y_bounds.followed_by(lambda_bounds).followed_by(y_limits).followed_by(_zeros(normals.shape[0]))
        self.size = A.shape[1]
        self._polyhedron = linear_program(np.zeros(self.size), A, limits)
        self._to_point = self._map_to_point()

    def _steps_in_y(self, H: Any, J: Any, is_binding: Array, replies_move: bool) -> tuple[Limits, Any, Limits]:
        """Return the bounds on dy, and the matrix and the limits of its rows."""
        site = self.site
        m = len(site.y)
        if not replies_move:
            return _zeros(m), sp.csr_matrix((0, m)), _zeros(0)
        _, values = site.program.values(self._optimum.v, site.p)
        slack = site.limits.minus(values)
        room = Limits(
            np.where(is_binding, 0, np.minimum(slack.lower, 0)), np.where(is_binding, 0, np.maximum(slack.upper, 0))
        )
        is_curved = np.abs(H.diagonal()) > SINGULAR * site.slopes
        curved = sp.diags(1.0 * is_curved)
        rows = sp.vstack([_unit_rows(curved @ H @ curved)[is_curved], J])
        return room.at(slice(m)), rows, _zeros(is_curved.sum()).followed_by(room.at(slice(m, None)))

    def _steps_in_multipliers(self, is_binding: Array) -> tuple[Array, Limits]:
        """Return the constraints whose multipliers may change, and the bounds on that change."""
        site = self.site
        statement = site.statement
        if not statement.priced_rows.size:
            return np.zeros(0, int), _zeros(0)
        multipliers = self._optimum.multipliers
        at_lower, at_upper = active_sides(statement, site.at, site.tolerance)
        at_lower = at_lower[statement.of_follower] | (is_binding & (multipliers < 0))
        at_upper = at_upper[statement.of_follower] | (is_binding & (multipliers > 0))
        active = np.flatnonzero(at_lower | at_upper)
        lower = np.where(at_lower, -np.inf, np.minimum(-multipliers, 0))
        upper = np.where(at_upper, np.inf, np.maximum(-multipliers, 0))
        return active, Limits(lower, upper).at(active)

    def _map_to_point(self) -> Any:
        """Return the matrix that takes a step d to the change in (decisions, prices, y), in the user's units."""
        site = self.site
        statement = site.statement
        moves = sp.diags(site.units.y)
        if statement.priced_rows.size:
            constraints = sp.identity(len(self._optimum.multipliers), format="csr")
            prices = constraints[statement.m + statement.priced_rows][:, self._active]
            moves = sp.bmat([[None, sp.diags(site.price_units) @ prices], [moves, None]])
        return sp.vstack([sp.csr_matrix((statement.decisions, self.size)), moves], "csr")

    def point(self, d: Array) -> Array:
        """Return the point (x, y) that a step leads to, with y inside its bounds."""
        statement = self.site.statement
        point = self.origin + self._to_point @ d
        point[statement.n :] = np.clip(point[statement.n :], *statement.follower_limits.at(slice(statement.m)))
        return point

    def hold(self, entries: Array) -> None:
        """Keep the entries of y in this mask where they are."""
        places = np.flatnonzero(entries)
        self._polyhedron = self._polyhedron.within(self._polyhedron.limits.holding(places, np.zeros(len(places))))

    def vertex(self, slope: Array, reach: float = np.inf) -> Solution:
        """Find the step, of at most this reach in each entry, that goes furthest up a slope in (x, y)."""
        gain = np.nan_to_num(self._to_point.T @ slope)
        lower, upper = self._polyhedron.bounds
        limits = Limits(np.maximum(lower, -reach), np.minimum(upper, reach)).followed_by(self._polyhedron.row_limits)
        cost = -gain / (np.abs(gain).max() or 1.0)
        return self._solver.solve(self._polyhedron.with_cost(cost).within(limits))

    def corners(self, pairs: int) -> Iterator[Array]:
        """Yield steps to pairs of opposite vertices, in random directions of the entries that the leader depends on."""
        seen_by_leader = self.site.statement.seen_by_leader
        if not seen_by_leader.any():
            return
        generator = np.random.default_rng(0)
        for _ in range(pairs):
            slope = (
                seen_by_leader
                * generator.normal(size=len(seen_by_leader))
                / self.site.units.entries[: len(seen_by_leader)]
            )
            for sign in (1, -1):
                found = self.vertex(sign * slope, REACH)
                if found.optimal:
                    yield found.v

    @cached_property
    def extent(self) -> tuple[Array, list[Array]]:
        """A mask of the entries of (x, y) that the leader depends on and that may vary on the face, and two corners.

        If one of the prices varies between the corners then all count as varying, and likewise for y.
        """
        n = len(self.site.x)
        seen_by_leader = self.site.statement.seen_by_leader
        corners = list(self.corners(1))
        varies = np.full(len(seen_by_leader), len(corners) < 2)
        for d in corners:
            varies |= np.abs(self._to_point @ d) > FEASIBLE * self.site.units.entries[: len(seen_by_leader)]
        varies &= seen_by_leader
        varies[:n] = varies[:n].any()
        varies[n:] = varies[n:].any()
        return seen_by_leader & varies, corners

    def exclude(self, y: Array) -> bool:
        """Cut off a y that lies on the polyhedron and is not optimal, and say whether that could be done.

        Where the Lagrangian is analytic, its gradient at any y is normal to the optimal set.
        """
        site = self.site
        lower, upper = self._polyhedron.bounds.at(slice(len(y)))
        _, _, gradient = site.program.point.evaluate(y / site.units.y, site.p, self._optimum.multipliers)
        normal = gradient * (lower < upper)
        if not CANCELLED < np.abs(normal).max() < np.inf or site.statement.convexity.rough:
            return False
        row = _unit_rows(sp.csr_matrix(np.append(normal, np.zeros(self.size - len(y)))))
        self._polyhedron = self._polyhedron.with_rows(row, _zeros(1))
        del self.extent
        return True

    def symbolic(self) -> tuple[Any, Any, Any, Limits]:
        """Return d as a symbol, the leader's (F, G, H) there, and the rows and the limits that confine d.

        The rows are those of the polyhedron and, unless they are affine, the follower's own.
        """
        site = self.site
        statement = site.statement
        d = statement.symbol.sym("d", self.size)
        point = ca.DM(self.origin) + ca.mtimes(ca.DM(sp.csc_matrix(self._to_point)), d)
        rows = ca.densify(ca.mtimes(ca.DM(sp.csc_matrix(self._polyhedron.A)), d))
        limits = self._polyhedron.limits
        if not statement.form.affine:
            _, follower_rows = inline(statement.form.values, point[statement.n :], statement.parameter(point))
            rows = ca.vertcat(rows, follower_rows / ca.DM(site.program.scale.entries[statement.m :]))
            lower, upper = site.limits.at(slice(statement.m, None))
            limits = limits.followed_by(Limits(lower - CANCELLED, upper + CANCELLED))
        (leader,) = inline(statement.leader_function, point)
        return d, leader, rows, limits

    def with_prices(self, prices: Array, tolerance: float) -> Solution | None:
        """Find multipliers that have these prices among them, or return None if there are none.

        The result is the optimum with those multipliers, in the user's units.
        """
        site = self.site
        optimum = self._optimum
        places = len(site.y) + site.statement.priced_rows
        wanted = prices / site.price_units
        allowed = tolerance * np.maximum(np.abs(wanted), 1)
        multipliers = optimum.multipliers.copy()
        if self._active.size and not (np.abs(multipliers[places] - wanted) <= allowed).all():
            multipliers[self._active] += self._step_towards(places, wanted - multipliers[places], allowed)
        if not (np.abs(multipliers[places] - wanted) <= allowed).all():
            return None
        multipliers[places] = wanted
        return site.program.unscaled(Solution(optimum.v, optimum.value, multipliers, optimum.violation, optimum.status))

    def _step_towards(self, places: Array, changes: Array, allowed: Array) -> Array:
        """Find a dlambda that makes these changes at these places, exactly if it can. It is zero if there is none."""
        m = len(self.site.y)
        is_active = np.isin(places, self._active)
        columns = m + np.searchsorted(self._active, places[is_active])
        limits = self._polyhedron.limits
        for error in (FEASIBLE * allowed[is_active], allowed[is_active] / 2):
            narrowed = Limits(limits.lower.copy(), limits.upper.copy())
            narrowed.lower[columns] = np.clip(changes[is_active] - error, *limits.at(columns))
            narrowed.upper[columns] = np.clip(changes[is_active] + error, *limits.at(columns))
            found = self._solver.solve(self._polyhedron.within(narrowed))
            if found.optimal:
                return found.v[m:]
        return np.zeros(len(self._active))


def _has_multiplier(multipliers: Array, J: Any, slopes: Array) -> Array:
    """Mark the multipliers that are more than a tie in some variable's cost, and more than the rounding of the others.

    A multiplier is not measured against those others, of which a penalty may be one. `J` holds magnitudes.
    """
    m = len(slopes)
    sizes = np.abs(multipliers)
    negligible = 10 * TIED * slopes + EXACT * (J.T @ sizes[m:]) + ROUNDING * max(max_norm(sizes), 1.0)
    return np.append(sizes[:m] / negligible, sizes[m:] * (J @ (1 / negligible))) > 1


def _unit_rows(A: Any) -> Any:
    lengths = np.sqrt(A.multiply(A) @ np.ones(A.shape[1]))
    return sp.csr_matrix(sp.diags(1 / np.where(lengths > 0, lengths, 1.0)) @ A)


def _zeros(count: int) -> Limits:
    return Limits(np.zeros(count), np.zeros(count))
