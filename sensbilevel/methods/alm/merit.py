"""The PHR augmented Lagrangian (26) of the implicit problem, its gradient (27), and its minimisation."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sensbilevel.follower.scaled import Scaled
from sensbilevel.follower.tracking import Sensitivity, Tracker
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.tolerances import INFINITE

FIRST_STEP = 0.125  # L-BFGS-B starts with a unit step, which would cross the whole scaled box
RUNAWAY = 1e7
STEEPEST = 1e6  # stands in for an infinite slope, like that of sqrt(x) at 0


@dataclass(slots=True)
class Iterate:
    """The merit at x. `rows` are (G, H) and then the shortfall; `updated` are their multipliers after (30)."""

    x: Array
    reply: Sensitivity
    F: float
    rows: Array
    updated: Array
    merit: float
    gradient: Array
    far: bool  # whether x has run away on an open side


class Merit:
    """L_rho(x, mu) in scaled units. The distance to the follower's domain is one more constraint of the leader."""

    def __init__(self, scaled: Scaled, tracker: Tracker, penalty: float, check: Callable[[], None]) -> None:
        self.scaled, self.tracker, self.penalty, self._check = scaled, tracker, penalty, check
        self.floor = np.concatenate([np.zeros(len(scaled.units.G)), np.full(len(scaled.units.H), -np.inf), [0.0]])
        self.mu = np.zeros(len(self.floor))
        self._rows, self.evaluations = np.zeros(len(self.floor)), 0
        self.decisions, self._carried = scaled.statement.decisions, scaled.statement.carried

    def __call__(self, x: Array, search: bool = False) -> Iterate | None:
        """None where the follower has no solution or the leader's functions are undefined."""
        self._check()
        self.evaluations += 1
        reply = self.tracker.reply(x, search)
        iterate = reply and self.at(x, reply)
        return iterate if iterate and math.isfinite(iterate.merit) else None

    def at(self, x: Array, reply: Sensitivity) -> Iterate:
        leader, mu, rho = self.scaled.leader, self.mu, self.penalty
        if self._carried.size:
            x = np.append(x[: self.decisions], self.scaled.price_factors * reply.prices(self._carried))
        F, leader_rows, by_x, by_y = leader(x, reply.y)
        rows = self._rows.copy()
        rows[:-1], rows[-1] = leader_rows, reply.shortfall
        updated = np.maximum(mu + rho * rows, self.floor)
        merit = F.item() + float((updated - mu).dot(updated + mu)) / (2 * rho)
        if leader_rows.size:
            leader(x, reply.y, updated[:-1])
        gradient = self.total(reply, by_x, by_y, updated[-1])
        if not math.isfinite(sum(gradient.tolist())):
            gradient = np.nan_to_num(gradient, posinf=STEEPEST, neginf=-STEEPEST)
        far = max_norm(x) > RUNAWAY or F.item() < -(RUNAWAY**2)
        far = (
            far
            and not max_norm(np.where(gradient < 0, self.scaled.x_upper, self.scaled.x_lower)[gradient != 0]) < INFINITE
        )
        return Iterate(x, reply, F.item(), rows, updated, merit, gradient, far)

    def total(self, reply: Sensitivity, by_x: Array, by_y: Array, by_shortfall: float) -> Array:
        """The gradient along the reply. Prices follow from x as y does, by the multipliers' rows of system (14)."""
        if self._carried.size:
            by_prices = np.zeros(reply.program.k * (not reply.elastic))
            by_prices[self._carried[: len(by_prices)]] = (by_x[self.decisions :] * self.scaled.price_factors)[
                : len(by_prices)
            ]
            by_x, by_y = np.pad(by_x[: self.decisions], (0, len(self._carried))), np.append(by_y, by_prices)
        return by_x + reply.pull_back(by_y, by_shortfall, len(by_x))

    def violation(self, iterate: Iterate) -> float:
        """(23)."""
        return max_norm(np.maximum(iterate.rows, self.floor))

    def complementarity(self, iterate: Iterate) -> float:
        """(24)."""
        return float(np.abs(iterate.updated * iterate.rows)[self.floor == 0].max())

    def stationarity(self, iterate: Iterate) -> float:
        """(22), projected on the bounds."""
        x, scaled = iterate.x, self.scaled
        target = np.minimum(np.maximum(x - FIRST_STEP * iterate.gradient, scaled.x_lower), scaled.x_upper)
        return max_norm(x - target) / FIRST_STEP
