"""Products with dense data: cutting them out of MX, and recovering them from SX, against CasADi's own evaluation."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sensbilevel.symbolic.coefficients import with_values
from sensbilevel.symbolic.derivatives import estimated_fill
from sensbilevel.symbolic.products.form import in_product_form
from sensbilevel.symbolic.products.replacing import replace_products
from sensbilevel.symbolic.products.staged import Staged, evaluator_of
from sensbilevel.symbolic.products.vectors import in_vectors

RNG = np.random.default_rng(0)
A = ca.DM(RNG.normal(size=(60, 40)) / 6)
B = ca.DM(RNG.normal(size=(40, 40)) / 6)
TARGET = ca.DM(RNG.normal(size=60))

# Each is a function of x and y, which have 40 entries.
EXPRESSIONS = {
    "squares": lambda x, y: ca.sumsqr(A @ y - TARGET) + ca.dot(ca.exp(x), y * y),
    "logistic": lambda x, y: ca.sum1(ca.log(1 + ca.exp(-TARGET * (A @ y + x[0])))) / 60,
    "from the right": lambda x, y: ca.sum2(ca.cosh(y.T @ A.T)),
    "split": lambda x, y: ca.sumsqr(A @ (y - x) - TARGET) + 0.3 * ca.sum1(y + x),
    "columns": lambda x, y: ca.sum1(ca.log(ca.sum2(ca.exp(A @ ca.horzcat(x, y))))),
    "gram": lambda x, y: ca.dot(y, B @ y) - 2 * ca.dot(x, y),
    "two layers": lambda x, y: ca.sumsqr(A @ ca.tanh(B @ y) - TARGET),
    "kinks": lambda x, y: ca.sum1(ca.fmax(0, 1 - A @ y)) + ca.norm_1(y) + ca.if_else(x[0] > 0, y[0], y[1] ** 3),
    "a sum that ends like a row": lambda x, y: (
        ca.sumsqr(A @ y) + (ca.fmax(y[5], 1e6) + 2 * y[0] + 3 * y[1] + 4 * y[2] + 5 * y[3]) ** 2
    ),
}


def function_of(symbol, expression, with_gradient=False):
    x = symbol.sym("x", 40)
    y = symbol.sym("y", 40)
    value = expression(x, y)
    second = ca.gradient(value, y) if with_gradient else ca.vertcat(y[3] * x[1], 2, A[:2, :] @ y, x[0])
    return ca.Function("f", [x, y], [value, second, symbol(0, 1)])


def assert_same(evaluate, function):
    for _ in range(3):
        point = RNG.normal(size=(2, 40))
        for found, expected in zip(evaluate(*point), function(*point), strict=True):
            assert_allclose(ca.DM(found).nonzeros(), expected.nonzeros(), rtol=1e-11, atol=1e-12)


@pytest.mark.parametrize("expression", [*EXPRESSIONS.values(), lambda x, y: ca.bilin(B, x, y) ** 2])
def test_stages_give_the_same_value_and_gradient(expression):
    function = function_of(ca.MX, expression, with_gradient=True)
    staged = evaluator_of(function)
    assert isinstance(staged, Staged)
    assert_same(staged, function)


def test_stages_keep_the_coefficients_and_follow_a_change_of_one_input():
    function = function_of(ca.MX, EXPRESSIONS["split"])
    y = RNG.normal(size=40)
    staged = with_values(function, y)
    for x in (np.zeros(40), np.ones(40), np.ones(40), np.zeros(40)):
        assert staged(x)[0][0] == pytest.approx(float(function(x, y)[0]))


def test_a_matrix_and_its_transpose_share_one_array():
    y = ca.MX.sym("y", 40)
    z = ca.MX.sym("z", 60)
    matrix = ca.MX(A)
    _, (one, other) = replace_products([y, z], [matrix @ y, matrix.T @ z])
    assert np.shares_memory(one.matrix, other.matrix)
    assert_allclose(other.matrix, A.full().T)


def test_small_and_nearly_empty_matrices_are_not_cut():
    y = ca.MX.sym("y", 40)
    outputs = [A[:10, :] @ y, ca.DM(np.eye(40)) @ y, ca.sum1(ca.repmat(y, 100, 1))]
    assert not replace_products([y], outputs)[1]


def test_a_loss_that_couples_all_samples_has_no_product_form():
    y = ca.MX.sym("y", 40)
    residual = ca.repmat(A, 5, 1) @ y - 1
    nothing = ca.MX(0, 1)
    assert in_product_form(y, nothing, ca.sumsqr(residual), nothing, nothing) is not None
    assert in_product_form(y, nothing, ca.norm_2(residual), nothing, nothing) is None


def test_the_estimate_of_fill_passes_over_a_full_row():
    y = ca.SX.sym("y", 500)
    assert estimated_fill(ca.vertcat(ca.sum1(y), y[1:] * y[:-1]), y) == pytest.approx(1000)
    assert estimated_fill(y * ca.sum1(y), y) == 500**2


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_a_scalar_graph_becomes_a_short_one_of_vectors(name):
    function = function_of(ca.SX, EXPRESSIONS[name])
    vectors = in_vectors(function, needs_data=True)
    assert vectors.is_a("MXFunction")
    assert vectors.n_instructions() < 150
    assert_same(vectors, function)


def test_equal_matrices_are_recovered_as_one_product():
    x = ca.SX.sym("x", 40)
    y = ca.SX.sym("y", 40)
    vectors = in_vectors(ca.Function("f", [x, y], [EXPRESSIONS["columns"](x, y)]), needs_data=True)
    symbols = vectors.mx_in()
    (product,) = replace_products(symbols, vectors.call(symbols, True))[1]
    assert product.operand.shape == (40, 2)
    assert_allclose(np.sort(product.matrix, axis=0), np.sort(A.full(), axis=0), rtol=0)


def test_a_graph_without_dense_data_stays_scalar():
    y = ca.SX.sym("y", 40)
    state = y[0]
    for step in range(100):
        state = ca.sin(state) + y[step % 40]
    for objective in (state + ca.sumsqr(A @ y), ca.sumsqr(y[1:] - y[:-1]), ca.sum1(y) ** 2):
        assert in_vectors(ca.Function("f", [y], [objective]), needs_data=True) is None
