"""A result's warnings: about input that is legal but probably not meant, and about faults of the solver's own."""

from collections.abc import Iterator

import numpy as np

from sensbilevel.certify.statement import Statement, statement_of
from sensbilevel.loop.pool import Pool
from sensbilevel.model.problem import Problem
from sensbilevel.numerics.arrays import Array
from sensbilevel.tables import counted, number

SLOW_SCALAR_OPERATIONS = 500_000  # Even reading so large an SX graph takes about a second.


def start_warnings(problem: Problem, x0: Array, y0: Array) -> tuple[str, ...]:
    """Return warnings for the entries of the first start that are outside their bounds."""
    found = []
    for start, (lower, upper), names in (
        (x0[: problem.n], problem.x_bounds, problem.labels.x),
        (y0, problem.y_bounds, problem.labels.y),
    ):
        if outside := np.flatnonzero((start < lower) | (start > upper)).tolist():
            first, *others = outside
            more = f", and so is that of {len(others)} more" if others else ""
            bounds = f"[{number(lower[first])}, {number(upper[first])}]"
            found.append(f"The start {names[first]} = {number(start[first])} is outside its bounds {bounds}{more}.")
    return tuple(found)


def solve_warnings(problem: Problem, arranged: Problem, pool: Pool) -> tuple[str, ...]:
    """Return warnings for a follower with nothing to gain, a slow spelling, and bounds that turned out to be wrong.

    `problem` is the user's, and `arranged` the form of it that has the same y and is already compiled.
    """
    indifferent = _indifferent_followers(problem, statement_of(arranged))
    return (*indifferent, *_scalar_data(problem), *_refuted_bounds(pool))


def _scalar_data(problem: Problem) -> Iterator[str]:
    operations = problem._levels.dense_scalar_operations
    if operations > SLOW_SCALAR_OPERATIONS:
        yield (
            f"The model is {operations:,} scalar operations on {counted(problem.n + problem.m, 'variable')}, which "
            "take long to set up. If they come from products with matrices of data, it is much faster with "
            "Model(symbol=casadi.MX), or with variables made by casadi.MX.sym, and each product written as A @ y."
        )


def _indifferent_followers(problem: Problem, statement: Statement) -> Iterator[str]:
    """Such an objective is often a variable that was meant to be the follower's, and was declared as the leader's."""
    is_held = statement.form.symbolic.in_objective
    for title, entries in problem.labels.followers or [("the follower", slice(None))]:
        if not is_held[entries].any():
            yield (
                f"The objective of {title} holds none of its own variables, so every feasible reply is optimal for "
                "it. If it is meant to choose a variable of that objective, declare the variable at its level."
            )


def _refuted_bounds(pool: Pool) -> Iterator[str]:
    if refuted := pool.refuted_bounds:
        sources = ", ".join(sorted({bound.source for bound in refuted}))
        yield (
            f"A verified point refuted {counted(len(refuted), 'bound')}, from the {sources}. That is a fault of the "
            "solver, so please report this model. No refuted bound was used."
        )
