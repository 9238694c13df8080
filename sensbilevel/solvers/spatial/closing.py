"""Close open ranges by LPs over all the rows together, as where they form a polytope that no single row shows."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from sensbilevel.runtime import clock
from sensbilevel.solvers.highs import LinearProgram
from sensbilevel.solvers.solution import Limits
from sensbilevel.solvers.spatial.algebra import Algebra
from sensbilevel.solvers.spatial.polynomials import INF, Monomial, Row, is_constant, plus, single, size_of
from sensbilevel.solvers.spatial.ranges import PADDING, meet

MOST_LPS = 200
SPREAD = 1e6  # the largest ratio of coefficients in a row that is used
TOUCHING = (-256.0, -16.0, -1.0, 1.0, 16.0, 256.0)  # where the tangents to a square touch it


def close_open_sides(algebra: Algebra, variables: Sequence[int], rows: Sequence[Row]) -> None:
    """Each product or function is a column of its own, within its range; a square also lies above its tangents."""
    atoms = algebra.atoms
    sides = [(i, sign) for i in variables for sign, end in ((1, atoms[i].low), (-1, atoms[i].high)) if math.isinf(end)]
    if not 0 < len(sides) <= MOST_LPS:
        return
    used = sorted(algebra.beneath((row.body for row in rows), definitions=True))
    rows = list(filter(_is_usable, [*rows, *(row for index in used for row in atoms[index].rows)]))
    squared = sorted({term[0][0] for row in rows for term in row.body if len(term) == 1 and term[0][1] == 2})
    rows += [Row(plus(single(i, 2), single(i), -2 * at), -(at**2), INF) for i in squared for at in TOUCHING]
    columns: dict[Monomial, int] = {}
    entries, ends = [], []
    for place, (body, lower, upper, _) in enumerate(rows):
        size, offset = size_of({**body, (): 0.0}), body.get((), 0.0)
        ends.append(((lower - offset) / size, (upper - offset) / size))
        entries += [(body[term] / size, place, columns.setdefault(term, len(columns))) for term in body if term]
    if not entries:
        return
    weights, *places = zip(*entries)
    program = LinearProgram(sp.csr_matrix((weights, places), (len(rows), len(columns))))
    limits = Limits(*np.array([*map(algebra.monomial_range, columns), *ends]).T)
    for index, sign in sides:
        clock.check()
        column = columns.get(((index, 1.0),))
        if column is not None and (found := program.solve(sign * np.eye(1, len(columns), column)[0], limits)).optimal:
            end = sign * (found.value - PADDING * (1 + abs(found.value)))
            meet(algebra, index, (end, INF) if sign > 0 else (-INF, end))


def _is_usable(row: Row) -> bool:
    sizes = [abs(weight) for term, weight in row.body.items() if term]
    return not is_constant(row.body) and math.isfinite(sum(row.body.values())) and max(sizes) < SPREAD * min(sizes)
