"""The leader's problem against finitely many cases.

Its rows change in every round, so it is solved from their values and slopes, and no program is compiled for it. The
variables are chosen so that the rows' Jacobian is orthonormal, and the step of the last round has length one. A fit in
powers of t then loses nothing to their near dependence, nor to errors that are far below the data.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.optimize import minimize

from sensbilevel.follower.scaled import Scaled
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import linear_program
from sensbilevel.numerics.tolerances import ROUNDING, TOLERANCE
from sensbilevel.solvers.highs import LinearSolver
from sensbilevel.stages.exchange.cases import AdversaryFunctions, Case
from sensbilevel.symbolic.evaluation import buffered, inline

ITERATIONS = 40  # The next round goes on from wherever these leave off.
ACCURACY = 1e-8  # This is relative to the last step, so the accuracy grows from round to round.
LEAST_STEP_LENGTH = 1e-7  # In units of a shorter step, the rounding of the rows would exceed that accuracy.

OBJECTIVE, INEQUALITY, EQUALITY = range(3)  # The kinds of row. The objective is the largest of its rows.


class Rows(NamedTuple):
    """The master's rows at one x, with their Jacobian and their kinds."""

    values: Array
    jacobian: Array
    kinds: Array


class MasterSolution(NamedTuple):
    """The master's solution, and how far that is from the last x as the rows see it."""

    x: Array
    step_length: float


class Master:
    """min t subject to F(x, y_k(x)) <= t and G(x, y_k(x)) <= 0 for each case k, and the rows in x alone.

    Attributes:
        is_linear: Whether it is an LP for cases that stay put: its rows are affine in x, and no adversary's set moves.
    """

    def __init__(self, scaled: Scaled, adversaries: Sequence[AdversaryFunctions]) -> None:
        units = scaled.units
        self._adversaries = adversaries
        self._bounds = scaled.leader_limits.at(slice(scaled.n))
        x = scaled.symbol.sym("x", scaled.n)
        F, G, H = inline(scaled.statement.leader, x * units.x, ca.DM(scaled.y0 * units.y))
        kinds = np.repeat([OBJECTIVE, INEQUALITY, EQUALITY], [1, G.numel(), H.numel()])
        opposed = np.concatenate([adversary.indices.functions for adversary in adversaries])
        unopposed = np.setdiff1d(np.arange(len(kinds)), opposed)
        rows = (ca.vertcat(F, G, H) / np.append(units.F, scaled.leader_units))[unopposed.tolist(), 0]
        jacobian = ca.jacobian(rows, x)
        self._kinds = kinds[unopposed]
        self._unopposed = buffered([x], [ca.densify(rows), ca.densify(jacobian.T)])
        is_linear = not ca.depends_on(jacobian, x) if jacobian.nnz() else True
        self.is_linear = is_linear and all(adversary.is_linear and not adversary.moves for adversary in adversaries)

    def solve(self, x: Array, cases: Sequence[Sequence[Case]], radius: float, step_length: float) -> MasterSolution:
        """Descend from x within the radius. Where the rows cannot be met there, their violation is minimised.

        `step_length` is that of the last solution.
        """
        stacked = [Case(*map(np.array, zip(*own))) for own in cases]
        is_linear = self.is_linear and not any(case.slope.any() for case in stacked)
        box = Limits(np.maximum(self._bounds.lower, x - radius), np.minimum(self._bounds.upper, x + radius))
        local = _Local(lambda at: self._rows(at, stacked), x, box, max(step_length, LEAST_STEP_LENGTH), is_linear)
        u = local.minimise(np.zeros(len(x)), restores=False)
        if not local.is_feasible(u):
            nearest = local.minimise(np.zeros(len(x)), restores=True)
            u = local.minimise(nearest, restores=False)
            if not local.is_feasible(u):
                u = nearest
        return MasterSolution(np.clip(local.point(u), *box), local.step_length(u))

    def _rows(self, x: Array, cases: Sequence[Case]) -> Rows:
        values, jacobian = self._unopposed(x)
        parts = [Rows(values, jacobian.reshape(-1, len(x)), self._kinds)]
        for adversary, own in zip(self._adversaries, cases):
            kinds = np.tile(np.where(adversary.of_objective, OBJECTIVE, INEQUALITY), len(own.y))
            parts.append(Rows(*adversary.linearise(x, own), kinds))
        return Rows(*map(np.concatenate, zip(*parts)))


class _Local:
    """The master in the variables u, where x = centre + basis @ u, and in units that give its rows slopes near one."""

    def __init__(
        self, rows_at: Callable[[Array], Rows], centre: Array, box: Limits, step_length: float, is_linear: bool
    ) -> None:
        self._rows_at = rows_at
        self._centre = centre
        self._is_linear = is_linear
        rows = rows_at(centre)
        self._kinds = rows.kinds
        is_objective = rows.kinds == OBJECTIVE
        slopes = np.nan_to_num(np.linalg.norm(rows.jacobian, axis=1), posinf=0)
        slopes[is_objective] = slopes[is_objective].max()
        slopes[slopes < ROUNDING**2] = 1.0
        self._normals = np.nan_to_num(rows.jacobian, posinf=0, neginf=0) / slopes[:, None]
        self._offsets = np.where(is_objective, rows.values[is_objective].max(), 0.0)
        violation = np.where(rows.kinds == EQUALITY, np.abs(rows.values), rows.values - self._offsets) / slopes
        widths = box.upper - box.lower
        step_length = min(max(step_length, np.nan_to_num(violation).max()), max(widths.max(), LEAST_STEP_LENGTH))
        self._units = step_length * slopes
        self._roundoff = ROUNDING / step_length

        # In a direction in which the rows have no slope, a curvature of one acts within the root of the step's length.
        is_free = widths > 0
        padding = np.zeros((len(centre), len(centre)))
        _, strengths, directions = np.linalg.svd(np.vstack([self._normals * is_free, padding]), full_matrices=False)
        longest = widths.max() if is_linear else max(np.sqrt(step_length), step_length)
        lengths = step_length / np.maximum(strengths, step_length / max(longest, LEAST_STEP_LENGTH))
        self._basis = is_free[:, None] * directions.T * lengths
        sizes = np.linalg.norm(self._basis[is_free], axis=1)
        self._box_rows = self._basis[is_free] / sizes[:, None]
        self._box = box.minus(centre).at(np.flatnonzero(is_free)).over(sizes)

    def point(self, u: Array) -> Array:
        return self._centre + self._basis @ u

    def step_length(self, u: Array) -> float:
        return max_norm(self._normals @ (self._basis @ u))

    def is_feasible(self, u: Array) -> bool:
        values, _ = self._at(u)
        excess = np.where(self._kinds == EQUALITY, np.abs(values), values)[self._kinds != OBJECTIVE]
        return bool(np.isfinite(values).all() and (excess <= TOLERANCE).all())

    def _at(self, u: Array) -> tuple[Array, Array]:
        rows = self._rows_at(self.point(u))
        return (rows.values - self._offsets) / self._units, rows.jacobian @ self._basis / self._units[:, None]

    def minimise(self, start: Array, restores: bool) -> Array:
        """Minimise the largest row of the objective or, if it `restores`, the largest violation of an inequality.

        The variables are u and that largest value. The result is the start if nothing is found.
        """
        n = len(start)
        is_equality = self._kinds == EQUALITY
        is_bounded = self._kinds == (INEQUALITY if restores else OBJECTIVE)
        is_inequality = is_bounded | (self._kinds == INEQUALITY)
        least = 0.0 if restores else -np.inf
        last = np.append(np.zeros(n), 1.0)
        box_rows = np.column_stack([self._box_rows, np.zeros(len(self._box_rows))])
        latest: dict[bytes, tuple[Array, Array]] = {}

        def rows(w: Array) -> tuple[Array, Array]:
            if w.tobytes() not in latest:
                values, jacobian = self._at(w[:n])
                latest.clear()
                latest[w.tobytes()] = values - w[n] * is_bounded, np.column_stack([jacobian, -1.0 * is_bounded])
            return latest[w.tobytes()]

        if self._is_linear:
            values, jacobian = rows(np.zeros(n + 1))
            of_rows = Limits(
                np.where(is_equality, -values, -np.inf), np.where(is_equality | is_inequality, -values, np.inf)
            )
            free = Limits(np.append(np.full(n, -np.inf), least), np.full(n + 1, np.inf))
            program = linear_program(
                last, np.vstack([jacobian, box_rows]), free.followed_by(of_rows).followed_by(self._box)
            )
            found = LinearSolver().solve(program)
            return found.v[:n] if found.optimal else start

        def slacks(w: Array) -> Array:
            in_box = box_rows @ w
            return np.concatenate([-rows(w)[0][is_inequality], in_box - self._box.lower, self._box.upper - in_box])

        constraints = [
            {
                "type": "ineq",
                "fun": slacks,
                "jac": lambda w: np.vstack([-rows(w)[1][is_inequality], box_rows, -box_rows]),
            },
            {"type": "eq", "fun": lambda w: rows(w)[0][is_equality], "jac": lambda w: rows(w)[1][is_equality]},
        ]
        first = np.append(start, self._at(start)[0][is_bounded].max(initial=least))
        if not np.isfinite(first).all():
            return start
        end = minimize(
            lambda w: w[n],
            first,
            jac=lambda w: last,
            method="SLSQP",
            bounds=[(None, None)] * n + [(least, None)],
            constraints=constraints,
            options={"maxiter": ITERATIONS, "ftol": max(ACCURACY, self._roundoff)},
        ).x
        return end[:n] if np.isfinite(rows(end)[0]).all() else start
