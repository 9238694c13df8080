"""The merit function of `alm`: the Powell-Hestenes-Rockafellar augmented Lagrangian of the implicit problem.

With all functions taken at (x, y(x)), and mu+ = max(0, mu + rho G):

    L_rho(x, mu) = F + (|mu+|^2 - |mu|^2) / (2 rho)        (26)
    grad L_rho   = grad F + sum_i mu+_i grad G_i           (27)

Two kinds of row are added to the paper's G. An equality H has a multiplier of either sign, so its mu+ is not cut off
at zero. The last row is the follower's shortfall: the least violation of its constraints, which is zero wherever it
has a reply. Everything is in scaled units.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sensbilevel.follower.scaled import Scaled
from sensbilevel.follower.tracking import Sensitivity, Tracker
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.tolerances import INFINITE

FIRST_STEP = 0.125  # The length of the first step in x. L-BFGS-B's own is 1, which would cross the whole scaled box.
RUNAWAY = 1e7  # An x beyond this, or an F below minus its square, counts as on its way to infinity.
STEEPEST = 1e6  # This stands in for an infinite slope, like that of sqrt(x) at 0.
TOO_STIFF = 1e4  # L-BFGS-B jams beside a penalty whose curvature is so many times the slope of F.
SUPPLE = 100  # Such a penalty is lowered to this ratio. Any other stays, since it keeps the iterates nearly feasible.
SOFTEST = 1e-6  # A penalty is not lowered by more, since F may merely happen to be stationary at the start.


@dataclass(slots=True)
class Iterate:
    """One evaluation of the merit function.

    Attributes:
        x, reply: the point, and the follower's solution there.
        F, rows: the leader's objective, and the values of G, H and the shortfall.
        multipliers: mu+, the rows' multipliers after the update (30).
        merit, gradient: the values of (26) and (27).
        diverged: whether the point is very far out, with no bound on x to stop a further descent.
    """

    x: Array
    reply: Sensitivity
    F: float
    rows: Array
    multipliers: Array
    merit: float
    gradient: Array
    diverged: bool


class Residuals(NamedTuple):
    """The residuals (22), (23) and (24) of the leader's KKT conditions."""

    stationarity: float
    feasibility: float
    complementarity: float

    @property
    def kkt(self) -> float:
        """The overall residual (25) is the largest of the three."""
        return max(self)


class Merit:
    """The function x -> L_rho(x, mu). The outer loop changes `mu` and `penalty` between subproblems.

    Attributes:
        mu, penalty: the multipliers and rho.
        mu_lower: the least value of each multiplier, which is 0 for an inequality and -inf for an equality.
        decisions: how many entries of x the leader chooses. Any others hold shadow prices, which the reply sets.
        evaluations: how often the function has been called.
    """

    def __init__(self, scaled: Scaled, tracker: Tracker, penalty: float, check: Callable[[], None]) -> None:
        """`check` is called before each evaluation, and may raise to end the run."""
        self.scaled = scaled
        self.tracker = tracker
        self.penalty = penalty
        self.mu_lower = np.concatenate([np.zeros(len(scaled.units.G)), np.full(len(scaled.units.H), -np.inf), [0.0]])
        self.mu = np.zeros(len(self.mu_lower))
        self.decisions = scaled.statement.decisions
        self.evaluations = 0
        self._check = check
        self._priced_rows = scaled.statement.priced_rows

    def __call__(self, x: Array, search: bool = False) -> Iterate | None:
        """Solve the follower at x and evaluate there. Return None where either level is undefined.

        With `search`, a nonconvex follower is searched for new minima, and not only followed from the last x.
        """
        self._check()
        self.evaluations += 1
        reply = self.tracker.reply(x, search)
        if reply is None:
            return None
        iterate = self.at(x, reply)
        return iterate if math.isfinite(iterate.merit) else None

    def at(self, x: Array, reply: Sensitivity) -> Iterate:
        """Evaluate (26) and (27) with this reply to x."""
        leader = self.scaled.leader
        mu = self.mu
        rho = self.penalty
        if self._priced_rows.size:
            x = np.append(x[: self.decisions], self.scaled.price_factors * reply.prices(self._priced_rows))

        objective, leader_rows, partial_x, partial_y = leader(x, reply.y)
        F = objective.item()
        rows = np.empty(len(mu))
        rows[:-1] = leader_rows
        rows[-1] = reply.shortfall
        multipliers = np.maximum(mu + rho * rows, self.mu_lower)
        merit = F + float((multipliers - mu).dot(multipliers + mu)) / (2 * rho)

        if leader_rows.size:
            _, _, partial_x, partial_y = leader(x, reply.y, multipliers[:-1])
        gradient = self.total_derivative(reply, partial_x, partial_y, multipliers[-1])
        if not math.isfinite(sum(gradient.tolist())):
            gradient = np.nan_to_num(gradient, posinf=STEEPEST, neginf=-STEEPEST)

        is_far = max_norm(x) > RUNAWAY or F < -(RUNAWAY**2)
        diverged = is_far and not self._has_bounds_downhill(gradient)
        return Iterate(x, reply, F, rows, multipliers, merit, gradient, diverged)

    def total_derivative(
        self, reply: Sensitivity, partial_x: Array, partial_y: Array, partial_shortfall: float
    ) -> Array:
        """Apply the chain rule (16) to a function of x, y and the shortfall that has these partial derivatives.

        The product with dy/dx takes one adjoint solve of system (14). Shadow prices depend on x as y does, through
        the multipliers' rows of that system, so their partial derivatives move from x to behind those in y.
        """
        if self._priced_rows.size:
            if not reply.elastic:  # Outside the follower's domain the prices are zero.
                partial_multipliers = np.zeros(reply.program.k)
                partial_multipliers[self._priced_rows] = partial_x[self.decisions :] * self.scaled.price_factors
                partial_y = np.append(partial_y, partial_multipliers)
            partial_x = np.pad(partial_x[: self.decisions], (0, len(self._priced_rows)))
        return partial_x + reply.pull_back(partial_y, partial_shortfall, len(partial_x))

    def soften_penalty(self, start: Iterate) -> Iterate:
        """Lower rho if the penalty is far stiffer than F, and return the start with its new merit.

        The penalty's curvature is rho |grad G|^2, which for a sum over thousands of variables is thousands of times
        rho. Beside a flat F, that leaves a valley too narrow for any line search.
        """
        scaled = self.scaled
        statement = scaled.statement
        if not statement.leader_row_count or start.reply.elastic:
            return start
        at = statement.expand(np.append(*scaled.to_user(start.x, start.reply.y)))
        columns = statement.pattern.columns
        in_x = np.where(columns < self.decisions, at.entries * scaled.units.entries[columns], 0.0)
        squared_norms = statement.row_sums(in_x**2)[: statement.leader_row_count] / scaled.leader_units**2
        _, _, F_x, F_y = scaled.leader(start.x, start.reply.y, 0.0)
        slope = float(np.linalg.norm(self.total_derivative(start.reply, F_x, F_y, 0.0)))
        curvature = self.penalty * max(1.0, float(squared_norms.max()))
        if not 0 < TOO_STIFF * slope < curvature:
            return start
        self.penalty *= max(SUPPLE * slope / curvature, SOFTEST)
        return self.at(start.x, start.reply)

    def _has_bounds_downhill(self, gradient: Array) -> bool:
        """Tell whether every entry of x that steepest descent moves is heading for a finite bound."""
        bounds_ahead = np.where(gradient < 0, self.scaled.x_upper, self.scaled.x_lower)
        return max_norm(bounds_ahead[gradient != 0]) < INFINITE

    def residuals(self, iterate: Iterate) -> Residuals:
        """Return the three residuals of the KKT test."""
        return Residuals(self.stationarity(iterate), self.violation(iterate), self.complementarity(iterate))

    def stationarity(self, iterate: Iterate) -> float:
        """Return (22), the norm of the Lagrangian's gradient, which is projected here on the bounds of x."""
        stepped = iterate.x - FIRST_STEP * iterate.gradient
        projected = np.minimum(np.maximum(stepped, self.scaled.x_lower), self.scaled.x_upper)
        return max_norm(iterate.x - projected) / FIRST_STEP

    def violation(self, iterate: Iterate) -> float:
        """Return (23), the largest of max(0, G), |H| and the shortfall."""
        return max_norm(np.maximum(iterate.rows, self.mu_lower))

    def complementarity(self, iterate: Iterate) -> float:
        """Return (24), the largest |mu+_i G_i| over the inequalities."""
        return float(np.abs(iterate.multipliers * iterate.rows)[self.mu_lower == 0].max())
