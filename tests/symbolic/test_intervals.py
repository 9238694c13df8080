"""Interval bounds hold every value in their box, and close in on it."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sensbilevel.symbolic.intervals import enclose as enclosure
from sensbilevel.symbolic.tape import Tape

UNARY = "sqrt exp expm1 log log1p fabs cos sin tan asin acos atan sinh cosh tanh asinh erf sign floor ceil"
EXPRESSIONS = {
    **{name: lambda a, b, p, name=name: getattr(ca, name)(a) for name in UNARY.split()},
    **{f"power {k}": lambda a, b, p, k=k: a**k for k in (2, 3, 4, -1, -2, 0.3, -1.5)},
    **{f"parametric power {k}": lambda a, b, p, k=k: a ** (k * p) for k in (1.5, 2, -1.5)},
    "arithmetic": lambda a, b, p: -(a * b) + 2 * a - b / p + (1 - p) * a + (p - 2) * b,
    "quotient": lambda a, b, p: a / b,
    "variable power": lambda a, b, p: ca.exp(a) ** b,
    "extremes": lambda a, b, p: ca.fmax(a, b) - ca.fmin(a * p, b) + ca.hypot(a, b),
    "branches": lambda a, b, p: ca.if_else(ca.logic_and(a < b, ca.logic_or(a <= 0, b > 1)), a, ca.sin(b)),
    "any function of the parameter": lambda a, b, p: a * ca.atan2(p, 3),
}


def enclose(expression, boxes):
    v, p = ca.SX.sym("v", 2), ca.SX.sym("p")
    value = expression(v[0], v[1], p)
    with np.errstate(all="ignore"):
        return enclosure(Tape(value, v, p), boxes, np.array([2.0]))[0], ca.Function("exact", [v, p], [value])


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_bounds_hold_every_value(name):
    generator = np.random.default_rng(0)
    boxes = np.sort(generator.normal(size=(2, 2, 200)) * generator.choice([0.3, 2, 8], 200), axis=1)
    (low, high), exact = enclose(EXPRESSIONS[name], boxes)
    for share in generator.random((20, 2, 1)):
        values = exact(boxes[:, 0] + share * (boxes[:, 1] - boxes[:, 0]), 2).full().ravel()
        defined, slack = np.isfinite(values), 1e-12 * (1 + np.abs(values))
        assert defined.any() and ((low - slack <= values) & (values <= high + slack))[defined].all()


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_bounds_close_in(name):
    point = np.array([0.4, 1.3])
    bounds, exact = enclose(EXPRESSIONS[name], point[:, None, None] + np.array([[-1e-9], [1e-9]]))
    assert_allclose(bounds, float(exact(point, 2)), atol=1e-6)


def test_an_unknown_operation_has_no_bound():
    bounds, _ = enclose(lambda a, b, p: ca.atan2(a, b), np.ones((2, 2, 1)))
    assert bounds.ravel().tolist() == [-np.inf, np.inf]
