"""SQP for many instances of one small program in lockstep, so that each call to NumPy or LAPACK serves them all.

It is the iteration of `descent.py` without the safeguards for hard cases. An instance that needs one, such as an
infeasible, an unbounded or a degenerate one, is left unsolved, and the caller gives it to that engine.
"""

from typing import NamedTuple

import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.tolerances import ACTIVE, EXACT, FEASIBLE, ROUNDING
from sensbilevel.runtime import clock
from sensbilevel.solvers.formulation import Formulation
from sensbilevel.solvers.sqp.convexify import FLAT
from sensbilevel.solvers.sqp.descent import (
    BACKTRACK,
    NOISY,
    PENALTY_DECAY,
    PENALTY_MARGIN,
    RADIUS_GROWTH,
    RADIUS_MARGIN,
    SHORT,
    TOLERATED_VIOLATION,
)
from sensbilevel.solvers.sqp.instances import Instances, derivatives_of
from sensbilevel.solvers.sqp.point import LEAST_SQUARED_LENGTH
from sensbilevel.solvers.sqp.steps import FIRM

ITERATIONS = 25  # An instance that converges quadratically needs fewer.
FEWEST_LEFT = 4  # With fewer instances left, an iteration for all costs more than a whole solve of each.
BACKTRACKS = 6  # An instance whose step is still too long after so many is a hard case.
LOCAL = 1e-4  # A step of this length is taken whatever its merit, which curved rows can raise (the Maratos effect).
NEAR = 1e-2  # A constraint with a multiplier is expected to stay active if it is within this distance.
AUGMENTATION = 30  # Across such constraints, so many times the Hessian's largest entry is added.
STABILISATION = 1e-10  # This weight on the change of the multipliers keeps a QP regular whose active rows depend.
BLOCK_PIVOTS = 2  # So many times a QP's active set changes wherever it is wrong, and then in one place, against cycles.
PIVOTS_PER_ENTRY = 2  # A QP may take so many further changes for each variable and row.


class Ends(NamedTuple):
    """Where some descents ended, with a row for each. The attributes are those of `Solution`."""

    v: Array
    values: Array
    multipliers: Array
    violations: Array
    statuses: Array


def descend_in_lockstep(form: Formulation, instances: Instances, starts: Array, lam: Array, radius: float) -> Ends:
    """Descend from each start, with these multipliers and first trust radius. A status is "optimal" or "failed"."""
    n = form.n
    v = np.clip(starts, instances.lower[:, :n], instances.upper[:, :n])
    lam = lam.copy()
    is_solved = np.zeros(len(v), bool)
    descents = _Descents(form, instances, v, lam, radius)
    for _ in range(ITERATIONS):
        clock.check()
        if len(descents.indices) < FEWEST_LEFT:
            break
        converged, ends, multipliers = descents.advance()
        is_solved[converged] = True
        v[converged] = ends
        lam[converged] = multipliers
    at = _measured(form, instances, v, lam)
    is_solved &= at.violation <= FEASIBLE
    return Ends(v, at.value, lam, at.violation, np.where(is_solved, "optimal", "failed").astype(object))


class _Points(NamedTuple):
    """The instances at their points. A step d is feasible to first order if low <= (d, J d) <= high."""

    value: Array
    violation: Array  # It is infinite where any value or derivative is undefined.
    v: Array
    low: Array
    high: Array
    gradient: Array
    J: Array
    H: Array

    def at(self, rows: Array) -> "_Points":
        return _Points(*(array[rows] for array in self))


def _measured(form: Formulation, instances: Instances, v: Array, lam: Array) -> _Points:
    count, n = v.shape
    k = form.k
    found = derivatives_of(form, instances, v, lam)
    value, entries, gradient, J, H = np.split(found, np.cumsum([1, n + k, n, k * n]), axis=1)
    low = instances.lower - entries
    high = instances.upper - entries
    violation = _norms(np.maximum(np.maximum(low, -high), 0))
    violation[~np.isfinite(found @ np.ones(found.shape[1]))] = np.inf
    return _Points(value[:, 0], violation, v, low, high, gradient, J.reshape(count, k, n), H.reshape(count, n, n))


class _Descents:
    """The state of the instances that are still descending, whose `indices` are those among all."""

    def __init__(self, form: Formulation, instances: Instances, v: Array, lam: Array, radius: float) -> None:
        self.indices = np.arange(len(v))
        self._form = form
        self._instances = instances
        self._lam = lam
        self._at = _measured(form, instances, v, lam)
        self._radius = np.full(len(v), radius)
        self._penalty = np.zeros(len(v))
        self._last_value = self._at.value
        self._last_violation = self._at.violation
        self._keep(np.isfinite(self._at.violation))

    def _keep(self, is_kept: Array) -> None:
        rows = np.flatnonzero(is_kept)
        self.indices = self.indices[rows]
        self._instances = self._instances.at(rows)
        self._at = self._at.at(rows)
        self._lam = self._lam[rows]
        self._radius = self._radius[rows]
        self._penalty = self._penalty[rows]
        self._last_value = self._last_value[rows]
        self._last_violation = self._last_violation[rows]

    def advance(self) -> tuple[Array, Array, Array]:
        """Take one iteration. Return the indices, the points and the multipliers of those that have converged."""
        at = self._at
        slope = _largest(at.gradient)
        step, self._lam, residual, has_step = _steps(at, self._lam, slope)
        length = _largest(step)
        is_short = length <= SHORT * (1 + np.minimum(_largest(at.v), 1 / ACTIVE))
        is_stationary = residual <= NOISY * np.maximum(slope, 1)
        has_converged = has_step & is_short & is_stationary & (at.violation <= FEASIBLE)
        ends = self._within_bounds(at.v + step, slice(None))
        converged = self.indices[has_converged], ends[has_converged], self._lam[has_converged]

        needed = PENALTY_MARGIN * _norms(self._lam[:, self._form.n :])
        self._penalty = np.maximum(np.maximum(needed, PENALTY_DECAY * self._penalty), ACTIVE * slope)
        goes_on = has_step & ~is_short
        self._keep(goes_on)
        self._line_search(step[goes_on], length[goes_on])
        return converged

    def _within_bounds(self, v: Array, rows: Array | slice) -> Array:
        n = self._form.n
        return np.minimum(np.maximum(v, self._instances.lower[rows, :n]), self._instances.upper[rows, :n])

    def _line_search(self, step: Array, length: Array) -> None:
        """Shorten each step to the radius, and further until the merit falls. Move, and drop those that cannot."""
        at = self._at
        penalty = self._penalty
        reference = at.value + penalty * at.violation
        if not self._form.affine:
            reference = np.maximum(reference, self._last_value + penalty * self._last_violation)
        reference += ROUNDING * np.abs(reference)
        self._last_value = at.value.copy()
        self._last_violation = at.violation.copy()

        first_share = np.minimum(1, self._radius / length)
        share = first_share.copy()
        waiting = np.arange(len(step))
        for _ in range(BACKTRACKS):
            trial = self._within_bounds(at.v[waiting] + share[waiting, None] * step[waiting], waiting)
            there = _measured(self._form, self._instances.at(waiting), trial, self._lam[waiting])
            is_good = there.value + penalty[waiting] * there.violation <= reference[waiting]
            is_good |= length[waiting] < (NOISY if self._form.affine else LOCAL)
            is_good &= there.violation <= np.maximum(at.violation[waiting], TOLERATED_VIOLATION)
            for array, new in zip(at, there):
                array[waiting[is_good]] = new[is_good]
            waiting = waiting[~is_good]
            share[waiting] *= BACKTRACK
            if not waiting.size:
                break

        self._radius[first_share < 1] *= RADIUS_GROWTH
        self._radius = np.where(share < first_share, RADIUS_MARGIN * share * length, self._radius)
        if waiting.size:
            self._keep(~np.isin(np.arange(len(step)), waiting))


def _steps(at: _Points, lam: Array, slope: Array) -> tuple[Array, Array, Array, Array]:
    """Return the SQP steps, their multipliers, the sizes of the Lagrangians' gradients, and which QPs were solved."""
    count, n = at.v.shape
    lengths = np.hstack([np.ones((count, n)), np.sqrt(np.einsum("ikn,ikn->ik", at.J, at.J) + LEAST_SQUARED_LENGTH)])
    A = at.J / lengths[:, n:, None]
    low = at.low / lengths
    high = at.high / lengths
    sides = np.where(low == high, 1.0, np.sign(lam))
    gaps = np.where(sides > 0, high, low)
    sides[~np.isfinite(gaps)] = 0.0

    # A penalty on leaving the constraints that stay active changes neither the step nor its multipliers.
    size = _largest(at.H.reshape(count, -1))
    stays_active = (sides != 0) & (np.abs(gaps) <= NEAR)
    weights = AUGMENTATION * size[:, None] * stays_active
    pulls = weights * np.where(stays_active, gaps, 0.0)
    H = at.H + A.transpose(0, 2, 1) @ (weights[:, n:, None] * A)
    H[:, np.arange(n), np.arange(n)] += weights[:, :n]
    gradient = at.gradient - pulls[:, :n] - np.einsum("ikn,ik->in", A, pulls[:, n:])
    H, scale = _made_definite(H, size, slope)

    per_multiplier = lengths / scale[:, None]
    scaled_qps = _QPs(H / scale[:, None, None], gradient / scale[:, None], A, low, high, lam * per_multiplier)
    step, multipliers, is_solved = _solve_qps(scaled_qps, sides)
    lam = multipliers / per_multiplier
    residual = _largest(at.gradient + lam[:, :n] + np.einsum("ikn,ik->in", at.J, lam[:, n:]))
    return step, lam, residual, is_solved


def _made_definite(H: Array, size: Array, slope: Array) -> tuple[Array, Array]:
    """Give each matrix absolute eigenvalues, and a proximal weight for those that vanish. Also return the largest."""
    curvatures, directions = np.linalg.eigh(H)
    curvatures = np.abs(curvatures)
    extent = np.maximum(size, slope)[:, None]
    # A gradient that is only rounding must not move the point.
    proximal_weight = np.where(extent > ROUNDING, np.maximum(FIRM * slope[:, None], FLAT * extent), 1.0)
    curvatures = np.where(curvatures > np.maximum(FLAT * extent, ROUNDING), curvatures, proximal_weight)
    return (directions * curvatures[:, None]) @ directions.transpose(0, 2, 1), _largest(curvatures)


class _QPs(NamedTuple):
    """Minimise gradient . d + d'H d / 2 subject to low <= (d, A d) <= high, with a guess `lam` of the multipliers."""

    H: Array
    gradient: Array
    A: Array
    low: Array
    high: Array
    lam: Array


def _solve_qps(qps: _QPs, sides: Array) -> tuple[Array, Array, Array]:
    """Solve strictly convex QPs by principal pivoting. Return the steps, the multipliers, and which were solved.

    `sides` guesses the active sets: 1 at the upper limit, -1 at the lower, and 0 for a free entry.
    """
    count, n = qps.gradient.shape
    steps = np.zeros((count, n))
    multipliers = np.zeros(sides.shape)
    is_solved = np.zeros(count, bool)
    waiting = np.arange(count)
    for pivot in range(BLOCK_PIVOTS + PIVOTS_PER_ENTRY * sides.shape[1]):
        try:
            step, lam = _on_active_sets(qps, sides)
        except np.linalg.LinAlgError:
            break
        reached = np.hstack([step, np.einsum("ikn,in->ik", qps.A, step)])
        wanted = np.where((sides * lam < -ROUNDING) & (qps.low < qps.high), 0.0, sides)
        wanted[(sides == 0) & (reached > qps.high + EXACT)] = 1.0
        wanted[(sides == 0) & (reached < qps.low - EXACT)] = -1.0
        is_wrong = wanted != sides
        goes_on = is_wrong.any(axis=1)

        # Active rows that conflict are missed, since the stabilisation lets them give way.
        misses = _largest(np.maximum(np.maximum(qps.low - reached, reached - qps.high), 0))
        is_done = ~goes_on & (misses <= ACTIVE * _largest(step) + FEASIBLE)
        done = waiting[is_done]
        steps[done] = step[is_done]
        multipliers[done] = np.where((sides * lam > 0) | (qps.low == qps.high), lam, 0.0)[is_done]
        is_solved[done] = True
        if not goes_on.any():
            break
        if pivot >= BLOCK_PIVOTS:  # Murty's rule, which ends for a positive definite matrix.
            wanted = np.where(np.cumsum(is_wrong, axis=1) == 1, wanted, sides)
        rows = np.flatnonzero(goes_on)
        waiting = waiting[rows]
        sides = wanted[rows]
        qps = _QPs(*(array[rows] for array in qps))
    return steps, multipliers, is_solved


def _on_active_sets(qps: _QPs, sides: Array) -> tuple[Array, Array]:
    """Return the steps and the multipliers with the active constraints held as equalities."""
    count, n = qps.gradient.shape
    size = sides.shape[1]
    is_held = sides != 0
    targets = np.where(is_held, np.where(sides > 0, qps.high, qps.low), 0.0)
    K = np.zeros((count, size, size))
    K[:, :n, :n] = qps.H
    K[:, :n, n:] = qps.A.transpose(0, 2, 1)
    K[:, n:, :n] = qps.A

    # A held variable's step is known, and so is a free row's multiplier. Each gets the equation "unknown = 0".
    is_unknown = is_held != (np.arange(size) < n)
    right = np.hstack([-qps.gradient, targets[:, n:] - STABILISATION * qps.lam[:, n:]])
    right -= np.einsum("ijn,in->ij", K[:, :, :n], targets[:, :n])
    reduced = K * (is_unknown[:, :, None] & is_unknown[:, None, :])
    shifts = np.where(np.arange(size) < n, 0.0, -STABILISATION)
    reduced.reshape(count, -1)[:, :: size + 1] += np.where(is_unknown, shifts, 1.0)
    solved = np.linalg.solve(reduced, (right * is_unknown)[..., None])[..., 0]
    solved[:, :n] += targets[:, :n]
    of_bounds = -(qps.gradient + np.einsum("inj,ij->in", K[:, :n], solved)) * is_held[:, :n]
    return solved[:, :n], np.hstack([of_bounds, solved[:, n:]])


def _largest(rows: Array) -> Array:
    """Return the infinity norm of each row. NumPy reduces along a long axis far faster than along a short one."""
    return np.abs(rows.T, order="C").max(axis=0, initial=0)


def _norms(rows: Array) -> Array:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))
