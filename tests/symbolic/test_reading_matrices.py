"""The matrices that are read off SX and MX expressions are those that the expressions were made from."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from sensbilevel.numerics.limits import Limits
from sensbilevel.symbolic.quadratic import read_constant, read_program

both_symbols = pytest.mark.parametrize("symbol", [ca.SX, ca.MX])


def unit_limits(count):
    return Limits(-np.ones(count), np.ones(count))


@both_symbols
@pytest.mark.parametrize(("size", "rows"), [(1, 0), (4, 3), (120, 5)])
def test_a_quadratic_program(symbol, size, rows):
    random = np.random.default_rng(size)
    M = random.normal(size=(size, size)) * (random.random((size, size)) < 3 / size)
    A = random.normal(size=(rows, size))
    c = random.normal(size=size)
    b = random.normal(size=rows)
    integer = random.random(size) < 0.5
    v = symbol.sym("v", size)
    objective = ca.bilin(ca.sparsify(ca.DM(M)), v, v) + ca.dot(ca.DM(c), v) + 7
    constraints = ca.DM(A) @ v + ca.DM(b) if rows else symbol(0, 1)
    program = read_program(v, objective, constraints, unit_limits(size + rows), integer)
    assert_allclose(program.Q.toarray(), M + M.T, atol=1e-14)
    assert_array_equal(program.A.toarray(), A)
    assert_array_equal(program.c, c)
    assert_array_equal(program.bounds, unit_limits(size))
    assert_array_equal(program.row_limits, [-1 - b, 1 - b])
    assert_array_equal(program.integer, integer)
    assert program.constant == 7


def test_a_large_product_in_mx_is_never_written_out(monkeypatch):
    A = np.random.default_rng(0).normal(size=(300, 300))
    v = ca.MX.sym("v", 300)
    made = []
    make = ca.Function.__init__

    def recording(function, *arguments):
        make(function, *arguments)
        made.append((function.class_name(), function.n_instructions()))

    monkeypatch.setattr(ca.Function, "__init__", recording)
    program = read_program(v, ca.sum1(v), ca.DM(A) @ v, unit_limits(600))
    assert_array_equal(program.A.toarray(), A)
    assert {kind for kind, _ in made} == {"MXFunction"}
    assert max(instructions for _, instructions in made) < 10 * len(A)


@both_symbols
@pytest.mark.parametrize(
    "term",
    [lambda v: v[0] ** 3, lambda v: ca.fabs(v[0]), lambda v: ca.floor(v[0]), lambda v: np.inf * v[0], lambda v: np.nan],
    ids=["cubic", "kink", "step", "infinite", "nan"],
)
def test_what_has_no_matrix_form(symbol, term):
    v = symbol.sym("v", 2)
    assert read_program(v, v[1] + term(v), v[0], unit_limits(3)) is None
    assert read_program(v, v[0], v[1] + term(v), unit_limits(3)) is None
    assert read_constant(symbol(term(v)), v) is None


@both_symbols
def test_a_product_may_be_in_the_objective_only(symbol):
    v = symbol.sym("v", 2)
    assert read_program(v, v[0] * v[1], v[0], unit_limits(3)).Q.toarray().tolist() == [[0, 1], [1, 0]]
    assert read_program(v, v[0], v[0] * v[1], unit_limits(3)) is None


@both_symbols
def test_a_constant_may_hold_terms_that_cancel(symbol):
    v = symbol.sym("v", 2)
    assert read_constant(ca.vertcat(3, 2 * (v[0] + 1) - v[0] - v[0]), v).tolist() == [3, 2]
    assert read_constant(ca.vertcat(3, 1e-9 * v[1]), v) is None
