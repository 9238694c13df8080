"""How a case moves with the design: so as to keep its place in a moving set, or so as to follow a local maximum."""

from collections.abc import Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.optimize import nnls

from sensbilevel.model.for_all.constraint import RobustConstraint
from sensbilevel.numerics.arrays import Array, max_norm
from sensbilevel.numerics.tolerances import ACTIVE
from sensbilevel.reformulations.cases import Following, Motion
from sensbilevel.robust.cases import Case
from sensbilevel.robust.sets.case_set import CaseSet
from sensbilevel.symbolic.evaluation import Pattern, buffered, inline

NOISE = 1e-10  # A slope that is so far below the largest in its column, or a singular value below the largest, is zero.
FLAT = 1e-7  # A maximum whose least curvature is below this share of the row's largest derivative cannot be followed.
STATIONARY = 1e-4  # Multipliers that leave more than this share of the derivatives show that a case is no maximum.
HOMOTHETY = 2.0  # With this weight on the walls' curvature, a point in a ball keeps its share of the radius.


class _Walls(NamedTuple):
    """The walls at one case, with the entries of the case and the walls in units of their own sizes.

    Attributes:
        slacks: How far the case lies inside each wall.
        normals, shifts: The Jacobians in the continuous entries of the case, and in the design.
        units, sizes: The units of those entries, and of the walls.
    """

    slacks: Array
    normals: Array
    shifts: Array
    units: Array
    sizes: Array


class Motions:
    """Finds the slope D = du / dd of a case u in the design d. Integers stay where they are.

    D keeps the case on its active walls, N D + N_d = 0, where N and N_d are their derivatives. Along those walls it
    makes a function L stationary: L_uu D + L_ud has no part there. That is the sensitivity system of a minimiser of L.
    """

    def __init__(self, constraint: RobustConstraint) -> None:
        self._constraint = constraint
        design, case, recourse, _, requirements = constraint.written()
        lower, upper = constraint.case.bounds
        self._free = np.flatnonzero(~constraint.case.integer & (lower < upper))
        self._set = CaseSet(constraint)
        (walls,) = inline(constraint.walls, design, case)
        jacobians = [ca.jacobian(walls, case), ca.jacobian(walls, design)]
        self._walls = buffered([design, case], [walls, *jacobians])
        self._wall_patterns = list(map(Pattern, jacobians))

        of_walls = type(case).sym("of_walls", walls.numel())
        of_rows = type(case).sym("of_rows", requirements.numel())
        gradient = ca.gradient(ca.dot(of_walls, walls) - ca.dot(of_rows, requirements), case)
        hessians = [ca.jacobian(gradient, case), ca.jacobian(gradient, design)]
        self._lagrangian = buffered([design, case, recourse, of_walls, of_rows], [ca.densify(gradient), *hessians])
        self._hessian_patterns = list(map(Pattern, hessians))
        self._is_curved = hessians[0].nnz() > 0

    def keeping_its_place(self, design: Array, case: Case) -> Motion | None:
        """Return the motion that minimises the sum of (change in a moving wall's slack)^2 / slack; None if it is zero.

        So between two bounds that move, the case stays at the same share of the way, and on a wall it stays on it.
        """
        if not (self._constraint.set_moves and self._free.size):
            return None
        walls = self._walls_at(design, case)
        is_moving = walls.shifts.any(axis=1)
        is_active = walls.slacks <= ACTIVE
        is_weighted = is_moving & ~is_active
        is_inequality = np.arange(len(walls.slacks)) < self._constraint.set_rows.inequality_count
        weights = HOMOTHETY * ((is_weighted | is_active) & is_inequality) / walls.sizes
        no_rows = np.zeros(self._constraint.requirements.size)
        _, hessian, mixed = self._derivatives(design, case, walls, weights, no_rows)
        weighted = walls.normals[is_weighted].T / walls.slacks[is_weighted]
        hessian = hessian + weighted @ walls.normals[is_weighted]
        mixed = mixed + weighted @ walls.shifts[is_weighted]
        # A wall that moves inwards may push the case off one that stands still.
        slope = self._slope(walls, hessian, mixed, [is_active & is_moving, is_active & ~is_moving])
        return Motion(design, slope) if slope.any() else None

    def inward_steps(self, design: Array, case: Case, most: int) -> list[Array]:
        """Return a step of unit size away from each of the nearest walls that move."""
        walls = self._walls_at(design, case)
        moving = np.flatnonzero(walls.shifts.any(axis=1) & walls.normals.any(axis=1))
        steps = []
        for wall in moving[np.argsort(walls.slacks[moving])][:most]:
            step = np.zeros(len(case.values))
            step[self._free] = -walls.normals[wall] * walls.units
            steps.append(step)
        return steps

    def following(self, design: Array, case: Case) -> Following | None:
        """Return the local maximum of the case's row to second order, or None unless it moves, and does so smoothly."""
        if not (self._is_curved and self._free.size):
            return None
        walls = self._walls_at(design, case)
        row = np.eye(1, self._constraint.requirements.size, case.row)[0]
        multipliers = np.zeros(len(walls.slacks))
        gradient, _, _ = self._derivatives(design, case, walls, multipliers, row)
        is_active = (walls.slacks <= ACTIVE) & walls.normals.any(axis=1)
        if not np.isfinite(gradient).all():
            return None
        residual = gradient
        if is_active.any():
            multipliers[is_active], _ = nnls(walls.normals[is_active].T, -gradient)
            residual = gradient + walls.normals.T @ multipliers

        binds = multipliers > NOISE * max_norm(multipliers)
        multipliers = multipliers / walls.sizes
        _, hessian, mixed = self._derivatives(design, case, walls, multipliers, row)
        size = max(max_norm(gradient), max_norm(hessian.ravel()))
        is_stationary = max_norm(residual) <= STATIONARY * size
        if not (is_stationary and _has_smooth_minimum(hessian, mixed, walls.normals[binds], size)):
            return None
        if not self._slope(walls, hessian, mixed, [binds]).any():
            return None

        # An entry that a bound holds, or that nothing feels, needs no step.
        is_bound = binds & (np.count_nonzero(walls.normals, axis=1) == 1) & ~walls.shifts.any(axis=1)
        binds &= ~is_bound
        moves = ~walls.normals[is_bound].any(axis=0) & (hessian.any(axis=0) | walls.normals[binds].any(axis=0))
        hessian = hessian[np.ix_(moves, moves)] / size
        normals = walls.normals[np.ix_(binds, moves)]
        return Following(design, multipliers, size, hessian, mixed[moves] / size, normals, walls.shifts[binds])

    def _walls_at(self, design: Array, case: Case) -> _Walls:
        """Linearise the walls. A wall's size is the 1-norm of its normal or, if it has no slope, its own magnitude."""
        values, *nonzeros = self._walls(design, case.values)
        normals, shifts = (np.nan_to_num(one.dense(part)) for one, part in zip(self._wall_patterns, nonzeros))
        units = np.maximum(np.abs(case.values), np.minimum(self._set.at(design).units, 1.0))[self._free]
        normals = normals[:, self._free] * units
        sizes = np.abs(normals).sum(axis=1)  # Opposite walls must have the same size.
        magnitudes = np.where(values == 0, 1.0, np.abs(values))
        sizes = np.where(sizes > NOISE * np.abs(values), sizes, magnitudes)
        return _Walls(-values / sizes, normals / sizes[:, None], shifts / sizes[:, None], units, sizes)

    def _derivatives(
        self, design: Array, case: Case, walls: _Walls, of_walls: Array, of_rows: Array
    ) -> tuple[Array, Array, Array]:
        """Return L_u, L_uu and L_ud for L = of_walls . walls - of_rows . requirements, with u in the walls' units."""
        gradient, *nonzeros = self._lagrangian(design, case.values, case.recourse, of_walls, of_rows)
        hessian, mixed = (one.dense(part)[self._free] for one, part in zip(self._hessian_patterns, nonzeros))
        units = walls.units
        return gradient[self._free] * units, hessian[:, self._free] * np.outer(units, units), mixed * units[:, None]

    def _slope(self, walls: _Walls, hessian: Array, mixed: Array, held: Sequence[Array]) -> Array:
        """Return the least D, in the user's units, that stays on the `held` groups of walls, the earlier ones first.

        It is zero if a derivative is undefined.
        """
        slope = np.zeros((self._constraint.case.size, mixed.shape[1]))
        if not np.isfinite(hessian.sum() + mixed.sum()):
            return slope
        scaled = np.zeros(mixed.shape)
        tangents = np.eye(len(hessian))
        for group in held:
            normals = walls.normals[group]
            inverse, remaining = _pseudoinverse(normals @ tangents, 1.0)
            scaled -= tangents @ inverse @ (normals @ scaled + walls.shifts[group])
            tangents = tangents @ remaining
        inverse, _ = _pseudoinverse(tangents.T @ hessian @ tangents, max_norm(hessian.ravel()))
        scaled -= tangents @ inverse @ tangents.T @ (hessian @ scaled + mixed)
        scaled[np.abs(scaled) < NOISE * np.abs(scaled).max(axis=0)] = 0.0
        slope[self._free] = scaled * walls.units[:, None]
        return slope


def _pseudoinverse(matrix: Array, size: float) -> tuple[Array, Array]:
    """Return the pseudoinverse of a matrix whose entries are of about this size, and a basis of its null space."""
    if not matrix.size:
        return matrix.T, np.eye(matrix.shape[1])
    left, values, right = np.linalg.svd(matrix)
    rank = int((values > NOISE * size).sum())
    return right[:rank].T / values[:rank] @ left[:, :rank].T, right[rank:].T


def _has_smooth_minimum(hessian: Array, mixed: Array, normals: Array, size: float) -> bool:
    """Return whether L curves upwards along the walls with these normals, wherever the design can tilt it."""
    if not np.isfinite(hessian.sum() + mixed.sum()):
        return False
    _, tangents = _pseudoinverse(normals, 1.0)
    curvatures, directions = np.linalg.eigh(tangents.T @ hessian @ tangents)
    tilts = np.abs((tangents @ directions).T @ mixed)
    is_tilted = (tilts > NOISE * np.abs(mixed).max(axis=0)).any(axis=1)
    return bool((curvatures > FLAT * size * np.where(is_tilted, 1, -1)).all())
