"""Recognise the blocks of a follower that work against the leader."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from sensbilevel.follower.scaled import Scaled
from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.sampling import latin_hypercube, spread

DECISIONS = 4  # The test is made at so many values of x.
REPLIES = 12  # At each, so many replies are ranked. Unrelated functions hardly ever put them in one order.
FEWEST_REPLIES = 4  # Fewer replies at which both levels are defined show nothing.
REACH = 4.0  # On an open side, the samples lie within so many scaled units of the start.
SAME_VALUE = 1e-9  # Values that differ by this share of their range are in no order.


class AdversaryIndices(NamedTuple):
    """Where an adversary lies: blocks whose optimal reply maximises some of the leader's functions, and enters no more.

    Attributes:
        variables, rows: The places of the blocks' variables in y, and of their rows in (g, h).
        functions: The places of those functions in the column (F, G).
    """

    blocks: list[int]
    variables: Array
    rows: Array
    functions: Array


def adversaries(scaled: Scaled) -> list[AdversaryIndices]:
    """Return the adversaries if every block that the leader sees is a part of one, and otherwise none.

    A block is one if the leader's functions rank sampled replies in the reverse of its own order. That does not depend
    on scale, sign or any monotone spelling. It is evidence, so it may choose a stage, and gives no bound.
    """
    from scipy.sparse.csgraph import connected_components

    statement = scaled.statement
    n = statement.n
    rows, columns = map(np.array, statement.symbolic.leader_function.jac_sparsity(0, 0).get_triplet())
    in_y = columns >= n
    if not in_y.any() or rows[in_y].max() > statement.counts[0]:  # An equality has no worst case.
        return []
    blocks = statement.blocks
    owners = np.zeros(statement.m, int)
    for index, block in enumerate(blocks):
        owners[block.variables] = index
    shape = len(blocks), 1 + statement.counts[0]
    sees = sp.csr_matrix((np.ones(in_y.sum()), (owners[columns[in_y] - n], rows[in_y])), shape)

    functions_of = np.split(sees.indices, sees.indptr[1:-1])
    seen = [index for index, functions in enumerate(functions_of) if functions.size]
    points = _samples(scaled)
    if not all(_is_opposed(scaled, points, blocks[index].variables, functions_of[index]) for index in seen):
        return []

    _, labels = connected_components(sees @ sees.T)
    found = []
    for label in dict.fromkeys(labels[seen].tolist()):
        members = np.flatnonzero(labels == label).tolist()
        entries = np.concatenate([blocks[index].entries for index in members])
        is_variable = entries < statement.m
        functions = np.unique(sees[members].indices)
        found.append(AdversaryIndices(members, entries[is_variable], entries[~is_variable] - statement.m, functions))
    return found


def _samples(scaled: Scaled) -> Array:
    """Return points (x, y) in the user's units, in `DECISIONS` sets of `REPLIES`."""
    size = scaled.n + scaled.m
    lower = np.append(scaled.x_lower, scaled.y_lower)
    upper = np.append(scaled.x_upper, scaled.y_upper)
    points = spread(latin_hypercube(DECISIONS * REPLIES, size, 0), lower, upper, np.append(scaled.x0, scaled.y0), REACH)
    return (points * scaled.units.entries[:size]).reshape(DECISIONS, REPLIES, size)


def _is_opposed(scaled: Scaled, points: Array, variables: Array, functions: Array) -> bool:
    """Return whether each of these functions rises as the follower gains by these variables, or their largest does.

    The last is the case of a follower that maximises e^2, against the two rows e <= t and -e <= t.
    """
    statement = scaled.statement
    size = statement.n + statement.m
    moved = statement.n + variables
    has_evidence = False
    for samples in points:
        point = samples[0].copy()
        table = []
        for sample in samples:
            point[moved] = sample[moved]
            at = statement.expand(point)
            table.append([at.f, *np.append(at.F, at.values[size:])[functions]])
        defined = np.array([row for row in table if np.isfinite(row).all()])
        if len(defined) < FEWEST_REPLIES:
            continue
        harm = defined[np.argsort(defined[:, 0], kind="stable"), 1:]
        if not (_never_rises(harm) or _never_rises(harm.max(axis=1))):
            return False
        has_evidence |= bool(np.ptp(harm, axis=0).any())
    return has_evidence


def _never_rises(values: Array) -> bool:
    return bool((np.diff(values, axis=0) <= SAME_VALUE * np.ptp(values, axis=0)).all())
