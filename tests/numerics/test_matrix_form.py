"""Each operation on a `QuadraticProgram` keeps the values and the feasible set that its formula says."""

from dataclasses import FrozenInstanceError, replace

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

from sensbilevel.numerics.limits import Limits
from sensbilevel.numerics.quadratic import QuadraticProgram, linear_program

INF = np.inf
V = np.array([1.0, -2.0, 3.0])


def limits(lower, upper):
    return Limits(np.array(lower, float), np.array(upper, float))


@pytest.fixture
def program():
    """min a^2 + ab + 2b^2 + a - c + 5, with 0 <= a <= 4, b <= 1, a whole c >= 2, 3a + 6b <= 0 and 1 <= b + 64c <= 9."""
    return QuadraticProgram(
        Q=sp.csr_matrix([[2.0, 1, 0], [1, 4, 0], [0, 0, 0]]),
        c=np.array([1.0, 0, -1]),
        A=sp.csr_matrix([[3.0, 6, 0], [0, 1, 64]]),
        limits=limits([0, -INF, 2, -INF, 1], [4, 1, INF, 0, 9]),
        integer=np.array([False, False, True]),
        constant=5.0,
    )


def slacks(program, v):
    """The distances to the lower and to the upper limits."""
    values = program.activities(v)
    return np.array([values - program.limits.lower, program.limits.upper - values])


def test_values(program):
    assert program.value(V) == 1 - 2 + 8 + 1 - 3 + 5
    assert_array_equal(program.activities(V), [1, -2, 3, -9, 190])
    assert program.violation(V) == 181
    assert (program.size, program.largest_cost, program.is_linear) == (3, 4, False)
    assert_array_equal(program.bounds, [[0, -INF, 2], [4, 1, INF]])
    assert_array_equal(program.row_limits, [[-INF, 1], [0, 9]])


def test_it_is_frozen_and_no_operation_changes_it(program):
    with pytest.raises(FrozenInstanceError):
        program.constant = 0.0
    before = program.value(V), slacks(program, V).tolist()
    program.in_units(np.full(3, 2.0)).objective_over(3.0)
    program.around(V)
    program.balanced()
    program.limits.holding(np.array([0]), np.array([1.0]))
    assert (program.value(V), slacks(program, V).tolist()) == before


def test_other_units(program):
    units = np.array([0.5, 8, 1])
    scaled = program.in_units(units).objective_over(4.0)
    assert scaled.value(V / units) == program.value(V) / 4
    assert_array_equal(slacks(scaled, V / units), slacks(program, V) / [*units, 1, 1])


def test_another_origin(program):
    origin = np.array([0.5, 7, -2])
    moved = program.around(origin)
    assert moved.value(V - origin) == program.value(V)
    assert_array_equal(slacks(moved, V - origin), slacks(program, V))


def test_balancing_brings_the_smallest_coefficient_of_a_row_near_one(program):
    balanced = program.balanced()
    assert_array_equal(balanced.A.toarray(), [[0.75, 1.5, 0], [0, 1, 64]])
    assert_array_equal(slacks(balanced, V), slacks(program, V) / [1, 1, 1, 4, 1])


def test_balancing_leaves_an_empty_row_and_tames_a_huge_m():
    A = sp.csr_matrix([[0.0, 0], [1, 2.0**30]])
    balanced = linear_program(np.zeros(2), A, limits([0] * 4, [1] * 4)).balanced()
    assert_array_equal(balanced.A.toarray(), [[0, 0], [2.0**-10, 2.0**20]])
    assert balanced.limits.upper[2] == 1


def test_more_rows_and_columns(program):
    wider = program.with_columns(sp.csr_matrix([[1.0], [-1.0]]), limits([0], [7]))
    larger = wider.with_rows(np.array([[1.0, 1, 1, 1]]), limits([-5], [5]))
    v = np.append(V, 10)
    assert larger.value(v) == program.value(V)
    assert_array_equal(larger.activities(v), [1, -2, 3, 10, 1, 180, 12])
    assert_array_equal(larger.limits.upper, [4, 1, INF, 7, 0, 9, 5])
    assert_array_equal(larger.integer, [False, False, True, False])


def test_a_part_has_the_other_variables_at_zero(program):
    part = program.part(np.array([1, 2]), slice(1, None))
    assert part.value(V[1:]) == program.value(np.array([0, *V[1:]]))
    assert_array_equal(slacks(part, V[1:]), slacks(program, V)[:, [1, 2, 4]])
    assert_array_equal(part.integer, [False, True])


def test_a_stored_zero_is_no_curvature_and_nan_is_not_finite(program):
    assert replace(program, Q=sp.csr_matrix(([0.0], ([0], [0])), (3, 3))).is_linear
    assert program.is_finite()
    assert not program.with_cost(np.array([1, np.nan, 0])).is_finite()
    assert not replace(program, A=sp.csr_matrix([[INF, 0, 0], [0, 0, 0]])).is_finite()


def test_limits():
    box = limits([-1e20, 1, -3], [2, 1e19, 5])
    assert_array_equal(box.with_infinities(), [[-INF, 1, -3], [2, INF, 5]])
    assert_array_equal(box.with_infinities().of_rays(), [[-INF, 0, 0], [0, INF, 0]])
    assert_array_equal(box.holding(np.array([2]), np.array([4.0])), [[-1e20, 1, 4], [2, 1e19, 4]])
    assert_allclose(box.excess(np.array([2.5, np.nan, -4])), [0.5, INF, 1])
