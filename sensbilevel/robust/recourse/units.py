"""The units in which the recourse problems of one design are solved."""

from typing import Any, NamedTuple

import numpy as np

from sensbilevel.numerics.arrays import Array
from sensbilevel.numerics.quadratic import nearest_power_of_two
from sensbilevel.robust.recourse.rows import RecourseRows


class Units(NamedTuple):
    """The unit of each recourse variable and of each row. They are powers of two, so scaling makes no error."""

    recourse: Array
    rows: Array


def find_units(rows: RecourseRows, design: Array, cases: Array, recourse: Array, widths: Array) -> Units:
    """Return the median of the units at these typical cases. `widths` are the ranges of the case's entries.

    A variable's unit is the least change in it that outweighs the terms of one of its rows, or else the width of its
    bounds. A row's unit is how far the continuous variables move it. So neither a loose bound nor a big M widens one.
    """
    is_continuous = ~rows.constraint.case.integer
    recourse_widths = rows.bounds.upper - rows.bounds.lower
    linearised = []
    reaches = []
    for case in cases:
        in_recourse = _magnitudes(rows.in_recourse(design, case, recourse))
        in_case = _magnitudes(rows.in_case(design, case, recourse))
        values = np.nan_to_num(np.abs(rows.values(design, case, recourse)), posinf=0.0)
        by_case = in_case @ np.where(is_continuous, widths, 0.0)
        terms = values + by_case + in_recourse @ np.abs(recourse)
        linearised.append((in_recourse, by_case, terms))
        reaches.append(_least_ratios(terms, in_recourse))

    recourse_units = np.minimum(np.median(reaches, axis=0), recourse_widths)
    recourse_units[rows.integer | ~np.isfinite(recourse_units) | (recourse_units <= 0)] = 1.0
    moves = np.where(rows.integer | (recourse_widths == 0), 0.0, recourse_units)
    row_units = np.median([in_recourse @ moves + by_case for in_recourse, by_case, _ in linearised], axis=0)
    whole_terms = np.max([terms + in_recourse @ recourse_units for in_recourse, _, terms in linearised], axis=0)
    row_units = np.where(row_units > 0, row_units, whole_terms)
    row_units[row_units <= 0] = 1.0
    return Units(nearest_power_of_two(recourse_units), nearest_power_of_two(row_units))


def _magnitudes(matrix: Any) -> Any:
    matrix.data = np.nan_to_num(np.abs(matrix.data), posinf=0.0)
    matrix.eliminate_zeros()
    return matrix


def _least_ratios(terms: Array, slopes: Any) -> Array:
    """For each column, the least ratio of a row's terms to its slope, over the rows that have terms."""
    entries = slopes.tocoo()
    has_terms = terms[entries.row] > 0
    least = np.full(slopes.shape[1], np.inf)
    np.minimum.at(least, entries.col[has_terms], (terms[entries.row] / entries.data)[has_terms])
    return least
