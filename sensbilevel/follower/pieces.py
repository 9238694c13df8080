"""The bilevel problem on one piece, that is, on one active set of the follower.

The follower's KKT conditions pair each entry of z = (y, multipliers) with one of R = (grad_y L, -g, -h); see
`certify/conditions.py`. A piece says for each pair whether z is at its lower bound (side -1), at its upper bound
(side 1), or has R = 0 (side 0). On a piece the bilevel problem is a smooth program in w = (x, z):

    minimise F   subject to   the sides of z and R,   links = 0,   G <= 0,   H = 0

Only the limits differ between pieces, so one compiled program serves them all. Its rows are (R, links, G, H). Where the
leader uses shadow prices, its functions hold the multipliers themselves, and a link copies each into its entry of x.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from sensbilevel.certify.conditions import Conditions
from sensbilevel.follower.scaled import Scaled, SymbolicScaled
from sensbilevel.numerics import sizes
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.tolerances import ACTIVE
from sensbilevel.solvers.formulation import Formulation, SymbolicProgram
from sensbilevel.solvers.program import Program
from sensbilevel.solvers.solution import Effort, Solution
from sensbilevel.symbolic.coefficients import NO_VALUES, Shared, compiled, with_coefficients, written_in
from sensbilevel.symbolic.derivatives import is_affine
from sensbilevel.symbolic.evaluation import inline, swept

ON_A_PIECE = Effort(0.25, 60)  # A short first step stays near the point that the piece was chosen for.
BEFORE_IPOPT = Effort(0.25, 8)  # On a large piece, dense steps get a short try only.
TO_HIGH_POINT = Effort(0.25, 20)  # A high point is only a start for other searches, so it need not be exact.
INTO_DOMAIN = Effort(1.0, 20)  # A distance is convex, so a full step is safe.
ONTO_A_PIECE = Effort(1.0, 30)  # The same holds here, but the follower's stationarity takes more steps to restore.
RIVALS = 4  # The program with rival replies has rows for so many.
RIVAL_SLACK = 1e-13  # A rival that is y itself must not cut y off by rounding.


class Variant(NamedTuple):
    """A program in w. It may have more coefficients than the pieces, which then come after theirs."""

    p: Any
    objective: Any
    rows: Any
    more_coefficients: Sequence[Any] = ()


class SymbolicPieces(Shared):
    """The expressions of the program on a piece. x ends with the multipliers of the follower's rows `carried`."""

    def __init__(self, scaled: SymbolicScaled, carried: tuple[int, ...]) -> None:
        super().__init__()
        self.x = scaled.x
        self.y = scaled.y
        self.coefficients = scaled.coefficients
        self._p = scaled.p
        multipliers = scaled.symbol.sym("multipliers", scaled.follower_rows.numel())
        self.w = ca.vertcat(scaled.x, scaled.y, multipliers)

        lagrangian = scaled.f + ca.dot(multipliers, scaled.follower_rows)
        self._lagrangian = compiled("lagrangian", [scaled.p, scaled.s, multipliers], [lagrangian], self.coefficients)
        R = scaled.at_the_reply(ca.vertcat(ca.gradient(lagrangian, scaled.s), -scaled.follower_rows))

        self.F = scaled.F
        leader_rows = scaled.leader_rows
        if carried:
            self.F, leader_rows = _leader_in_multipliers(scaled, multipliers, list(carried))
        self.rows = ca.vertcat(R, leader_rows)

        # The curvature of grad_y L takes third derivatives, for which CasADi's splines overrun their memory.
        self.curved_from = scaled.y.numel() if self._lagrangian.find_functions() else 0

    def lagrangian(self, s: Any, multipliers: Any) -> Any:
        """The follower's Lagrangian at these arguments, as an expression in x."""
        return self._lagrangian(*with_coefficients([self._p, s, multipliers], self.coefficients))

    @cached_property
    def may_be_quadratic(self) -> bool:
        """Whether the derivatives show a quadratic objective and affine rows."""
        return is_affine(self.rows, self.w) and is_affine(ca.gradient(self.F, self.w), self.w)


def _leader_in_multipliers(scaled: SymbolicScaled, multipliers: Any, carried: list[int]) -> tuple[Any, Any]:
    """F and the rows (links, G, H), with the follower's multipliers in place of the entries of x that carry them."""
    decisions = scaled.x.numel() - len(carried)
    factors = scaled.f_unit / scaled.follower_units[carried] / scaled.x_units[decisions:, 0]
    prices = factors * multipliers[carried]
    leader = compiled("leader", [scaled.x, scaled.y], [scaled.F, scaled.leader_rows], scaled.coefficients)
    x = ca.vertcat(scaled.x[:decisions, 0], prices)
    F, leader_rows = inline(leader, *with_coefficients([x, scaled.y], scaled.coefficients))
    links = scaled.x[decisions:, 0] - prices
    return F, ca.vertcat(links, leader_rows)


def _blended(pieces: SymbolicPieces) -> Variant:
    """The objective share * F + (1 - share) * |(x, y) - point|^2, with the parameter (share, point)."""
    symbol = type(pieces.w)
    xy = ca.vertcat(pieces.x, pieces.y)
    share = symbol.sym("share")
    point = symbol.sym("point", xy.numel())
    objective = share * pieces.F + (1 - share) * ca.sumsqr(xy - point)
    return Variant(ca.vertcat(share, point), objective, pieces.rows)


def _with_rivals(pieces: SymbolicPieces) -> Variant:
    """One more row f(x, y) <= L(x, s, lambda) for each rival reply (s, lambda). The rivals are the parameter.

    By the envelope theorem L has the value and the slope in x of the rival's own optimal value, so updating the rivals
    between solves converges to the problem in which they move with x.
    """
    m = pieces.y.numel()
    pair_count = pieces.w.numel() - pieces.x.numel()
    rivals = [type(pieces.w).sym("rival", pair_count) for _ in range(RIVALS)]
    own_value = pieces.lagrangian(pieces.y, 0)
    cuts = [own_value - pieces.lagrangian(rival[:m], rival[m:, 0]) for rival in rivals]
    return Variant(ca.vertcat(*rivals), pieces.F, ca.vertcat(pieces.rows, *cuts))


def _with_products(pieces: SymbolicPieces, places: tuple[int, ...]) -> Variant:
    """One more row (z - bound) * R <= t for the pair at each of these places, with the parameter t.

    The bounds differ between the problems that share the pieces, so they are coefficients.
    """
    symbol = type(pieces.w)
    t = symbol.sym("t")
    bounds = symbol.sym("bounds", len(places))
    z = pieces.w[pieces.x.numel() :]
    products = (z[list(places), 0] - bounds) * pieces.rows[list(places), 0] - t
    return Variant(t, pieces.F, ca.vertcat(pieces.rows, products), [bounds])


def _program(pieces: SymbolicPieces, is_heavy: bool, variant: Callable[..., Variant], *details: Any) -> SymbolicProgram:
    p, objective, rows, more_coefficients = variant(pieces, *details)
    w = pieces.w
    coefficients = ca.vertcat(pieces.coefficients, *more_coefficients)
    if is_heavy:  # The follower's third derivatives would fill the memory if they were written out.
        (w, p, coefficients), (objective, rows) = swept([w, p, coefficients], [objective, rows])
    return SymbolicProgram(w, p, objective, rows, coefficients, curved_from=pieces.curved_from)


class Pieces(Conditions):
    """Solves one problem on its pieces, in scaled units.

    Attributes:
        w: The symbols of (x, z).
        links: The number of links.
        cheap: Whether dense steps on a piece are fast.
    """

    def __init__(self, scaled: Scaled, follower: Program, wider: "Pieces | None" = None) -> None:
        """`wider` is the same problem within wider bounds on x, whose programs and engines are taken over."""
        super().__init__(scaled.statement, scaled.units, follower)
        carried = scaled.statement.priced_rows
        self.scaled = scaled
        self.symbolic = scaled.symbolic.once(SymbolicPieces, tuple(carried.tolist()))
        self.w = self.symbolic.w
        self.links = len(carried)
        self.cheap = self.w.numel() <= sizes.TINY_PIECE
        self._programs: dict[tuple[Any, ...], Program] = {} if wider is None else wider._programs

    @cached_property
    def _with_numbers(self) -> list[Any]:
        symbolic = self.symbolic
        return written_in([symbolic.F, symbolic.rows], symbolic.coefficients, self.scaled.coefficients)

    @property
    def F(self) -> Any:
        """The leader's objective, as an expression in w."""
        return self._with_numbers[0]

    @property
    def rows(self) -> Any:
        """The column (R, links, G, H), as an expression in w."""
        return self._with_numbers[1]

    def _program(self, variant: Callable[..., Variant], *details: Any, more_values: Array = NO_VALUES) -> Program:
        key = (variant, *details)
        if key not in self._programs:
            symbolic = self.symbolic.once(_program, self.follower.form.heavy, variant, *details)
            values = np.append(self.scaled.coefficients, more_values)
            self._programs[key] = Program(Formulation.of(symbolic, values))
        return self._programs[key]

    @property
    def program(self) -> Program:
        """The program on a piece. Its parameter (share, point) blends F with the distance to a point (x, y)."""
        return self._program(_blended)

    @cached_property
    def relaxed(self) -> tuple[Program, Limits]:
        """The KKT conditions in which each slack times its multiplier is at most the parameter, after Scholtes."""
        is_fixed = self.lower == self.upper
        (has_lower,) = np.nonzero(np.isfinite(self.lower) & ~is_fixed)
        (has_upper,) = np.nonzero(np.isfinite(self.upper) & ~is_fixed)
        lower, upper = self.limits(np.zeros(self.pairs, int))
        first_row = self.n + self.pairs
        upper[first_row + has_lower] = np.inf
        lower[first_row + has_upper] = -np.inf
        count = len(has_lower) + len(has_upper)
        limits = Limits(np.append(lower, np.full(count, -np.inf)), np.append(upper, np.zeros(count)))
        places = np.append(has_lower, has_upper)
        bounds = np.append(self.lower[has_lower], self.upper[has_upper])
        return self._program(_with_products, tuple(places.tolist()), more_values=bounds), limits

    def entry(self, x: Array, y: Array, reply: Solution) -> tuple[Array, Array]:
        """The point w for this reply, and the sides of its piece.

        For a solution of the elastic follower, that piece is the edge of the follower's domain.
        """
        m = self.m
        w = self.lift(x, y, reply)
        if len(reply.v) == m:
            return w, self.sides(w)
        of_bounds = np.sign(reply.multipliers[:m])
        of_rows = np.where(w[self.n + m :] > 0, 0, -1)
        sides = np.concatenate([of_bounds, of_rows])
        has_that_bound = np.isfinite(np.where(sides > 0, self.upper, self.lower))
        return w, np.where(has_that_bound, sides, 0).astype(np.int8)

    def limits(self, sides: Array, leader: Limits | None = None) -> Limits:
        """The limits on w and on the rows that state this piece. `leader` replaces those on x, G and H."""
        n = self.n
        leader = leader or self.scaled.leader_limits
        is_fixed = self.lower == self.upper
        z_lower = np.where(sides > 0, self.upper, self.lower)
        z_upper = np.where(sides < 0, self.lower, self.upper)
        R_lower = np.where((sides > 0) | is_fixed, -np.inf, 0.0)
        R_upper = np.where((sides < 0) | is_fixed, np.inf, 0.0)
        return Limits(
            np.concatenate([leader.lower[:n], z_lower, R_lower, np.zeros(self.links), leader.lower[n:]]),
            np.concatenate([leader.upper[:n], z_upper, R_upper, np.zeros(self.links), leader.upper[n:]]),
        )

    def minimise(self, w: Array, sides: Array, rivals: Sequence[Solution], leader: Limits | None = None) -> Solution:
        """A local minimum of F on the piece, among the points at which no rival reply is better for the follower."""
        limits = self.limits(sides, leader)
        if rivals:
            return self._minimise_against(rivals, w, limits)
        program = self.program
        p = np.concatenate([[1.0], w[: self.n + self.m]])
        no_multipliers = np.zeros(len(limits.lower))
        if self.cheap or not program.small or program.form.heavy:
            return program.descend(w, p, limits, no_multipliers, ON_A_PIECE)
        return program.solve(w, p, limits, no_multipliers, BEFORE_IPOPT)

    def _minimise_against(self, rivals: Sequence[Solution], w: Array, limits: Limits) -> Solution:
        # The rows that no rival needs get the first one's numbers, and no limit.
        padded = [*rivals, *[rivals[0]] * RIVALS][:RIVALS]
        p = np.concatenate([np.append(rival.v, rival.multipliers[self.m :]) for rival in padded])
        ceilings = np.where(np.arange(RIVALS) < len(rivals), RIVAL_SLACK, np.inf)
        limits = Limits(np.append(limits.lower, np.full(RIVALS, -np.inf)), np.append(limits.upper, ceilings))
        return self._program(_with_rivals).descend(w, p, limits, None, ON_A_PIECE)

    def high_point(self, x: Array, y: Array) -> Solution:
        """A local minimum of F over both levels' constraints, as if the follower had no objective."""
        return self._without_optimality(x, y, 1.0, self.scaled.leader_limits, TO_HIGH_POINT)

    def nearest_in_domain(self, x: Array, y: Array, suiting_leader: bool = False) -> Solution:
        """The nearest point at which the follower's constraints and the bounds on x hold, or the leader's rows too."""
        lower, upper = (side.copy() for side in self.scaled.leader_limits)
        if not suiting_leader:
            lower[self.n :] = -np.inf
            upper[self.n :] = np.inf
        return self._without_optimality(x, y, 0.0, Limits(lower, upper), INTO_DOMAIN)

    def _without_optimality(self, x: Array, y: Array, share: float, leader: Limits, effort: Effort) -> Solution:
        """Descend with the follower's rows as plain constraints: its multipliers are zero, and grad_y L is free."""
        m = self.m
        is_inequality = (self.lower == 0) & (np.arange(self.pairs) >= m)
        limits = self.limits(np.where(is_inequality, -1, 0), leader)
        first_row = self.n + self.pairs
        multipliers = slice(self.n + m, first_row)
        stationarity = slice(first_row, first_row + m)
        limits.lower[multipliers] = 0.0
        limits.upper[multipliers] = 0.0
        limits.lower[stationarity] = -np.inf
        limits.upper[stationarity] = np.inf
        w = np.concatenate([x, y, np.zeros(self.pairs - m)])
        return self.program.descend(w, np.concatenate([[share], x, y]), limits, None, effort)

    def primal_sides(self, w: Array) -> Array:
        """The piece on which every constraint that is active at w stays active."""
        m = self.m
        z, R = self.pair(w)
        at_upper = self.upper[:m] - z[:m] <= ACTIVE
        at_lower = z[:m] - self.lower[:m] <= ACTIVE
        is_slack = (R[m:] > ACTIVE) & (self.lower[m:] == 0)
        return np.concatenate([at_upper.astype(int) - at_lower, np.where(is_slack, -1, 0)]).astype(np.int8)

    def project(self, w: Array, sides: Array, binding: Array) -> Solution:
        """The nearest point of the piece at which the leader's `binding` rows hold with equality."""
        limits = self.limits(sides)
        of_leader_rows = limits.lower[len(limits.lower) - len(binding) :]  # a view
        of_leader_rows[binding] = 0.0
        p = np.concatenate([[0.0], w[: self.n + self.m]])
        return self.program.descend(w, p, limits, np.zeros(len(limits.lower)), ONTO_A_PIECE)
