"""Sparse Newton steps for all blocks of a convex program at once.

The steps are those of `solvers/active_set.py`. There, one block whose active set cycles fails the whole solve, which
among hundreds of blocks is the rule. Here each block leaves the iteration by itself, when it is solved or hopeless.
"""

import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.graphs import component_labels
from sensbilevel.numerics.limits import Limits
from sensbilevel.runtime import clock
from sensbilevel.solvers.active_set import LARGE_MULTIPLIER, SINGULAR, SOLVED, SWITCH
from sensbilevel.solvers.blocks.programs import is_faint
from sensbilevel.solvers.formulation import Formulation, SymbolicProgram
from sensbilevel.solvers.program import Program

LARGEST_SHARE = 1 / 8  # If one block holds more of the variables and rows, its repair saves little.
STEPS = 12  # A block that is unsolved after so many steps is repaired.
FEW_LEFT = 2  # From the third step on, so few blocks are repaired sooner than all are evaluated again.


def has_many_components(form: Formulation) -> bool:
    """Whether a large program falls into many small parts, according to the sparsity of its derivatives."""
    if form.small or form.linear or form.gram is not None or form.v.type_name() != "SX":
        return False
    labels = form.symbolic.once(_components)
    return bool(np.bincount(labels).max() <= LARGEST_SHARE * len(labels))


def _components(program: SymbolicProgram) -> Array:
    """Label each variable and row with its connected component in the KKT matrix. A `Partition` costs far more."""
    H, J = program.sparse.patterns
    rows = np.append(H.rows, program.n + J.rows)
    columns = np.append(H.columns, J.columns)
    return component_labels(rows, columns, program.n + program.k)


def newton_steps(
    program: Program, start: Array, p: Array, limits: Limits, guess: Array, slopes: Array
) -> tuple[Array, Array, Array]:
    """Return the point, its multipliers, and for each variable and row whether its block is solved.

    `slopes` are the sizes of the objective's slopes. A block's multipliers are measured against its own, if small.
    """
    n = program.n
    point = program.point
    labels = program.form.symbolic.once(_components)
    lower, upper = limits
    fixed = lower == upper
    v = start.copy()
    lam = guess.copy()
    side = np.sign(lam)  # It is 1 for an entry held at its upper limit, -1 at its lower limit, and 0 if it is free.
    is_solved = np.zeros(len(lam), bool)
    is_running = ~is_solved

    def largest_in_block(values: Array) -> Array:
        largest = np.zeros(labels.max() + 1)
        np.maximum.at(largest, labels[: len(values)], np.where(np.isnan(values), np.inf, np.abs(values)))
        return largest[labels]

    def give_up(is_hopeless: Array) -> None:
        is_running[is_hopeless] = False
        v[is_hopeless[:n]] = start[is_hopeless[:n]]
        lam[is_hopeless] = 0.0

    sizes = largest_in_block(slopes)
    dual_units = np.where(is_faint(sizes), sizes, 1.0)
    for iteration in range(STEPS + 1):
        clock.check()
        _, rows, dual = point.evaluate(v, p, lam)
        values = np.concatenate([v, rows])
        give_up(is_running & (largest_in_block(np.append(dual, rows)) == np.inf))

        # Release the constraints whose multipliers have the wrong sign, and hold those that are violated.
        held = fixed | (side != 0)
        lam[:n] = np.where(is_running[:n], np.where(held[:n], -dual, 0.0), lam[:n])
        if iteration > 0:
            side[side * lam < -SWITCH * dual_units] = 0
        side[~held & (values > upper + SWITCH)] = 1
        side[~held & (values < lower - SWITCH)] = -1
        side[~np.isfinite(np.where(side > 0, upper, lower))] = 0
        held = fixed | (side != 0)

        gaps = np.where(held & is_running, np.where(side > 0, upper, lower) - values, 0.0)
        dual_residuals = np.where(held, 0.0, np.abs(lam) + np.append(np.abs(dual), np.zeros(len(rows))))
        rounding = np.maximum(largest_in_block(np.append(np.zeros(n), lam[n:])) / LARGE_MULTIPLIER, dual_units)
        if iteration > 0:
            is_solved |= is_running & (largest_in_block(np.maximum(np.abs(gaps), dual_residuals / rounding)) <= SOLVED)
            is_running &= ~is_solved
        running_count = np.count_nonzero(np.bincount(labels[is_running]))
        if running_count <= (FEW_LEFT if iteration > 2 else 0) or iteration == STEPS:
            break

        # The Newton step takes the held entries to their limits, and the free rows' multipliers to zero.
        gaps *= is_running
        H, J = point.linearise(v, p, lam)
        released = np.where(is_running[n:] & ~held[n:], lam[n:], 0.0)
        right = np.concatenate([-dual - H @ gaps[:n] + J.T @ released, gaps[n:] - J @ gaps[:n]])
        step = point.back_solve(is_running & (held != (np.arange(len(lam)) < n)), right)
        is_singular = largest_in_block(step[:n]) > SINGULAR * (1 + largest_in_block(v))
        v += np.where(is_running[:n], gaps[:n] + step[:n], 0.0)
        lam[n:] += step[n:] - released
        give_up(is_running & is_singular)
    return np.clip(v, lower[:n], upper[:n]), lam, is_solved
