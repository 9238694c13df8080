"""The rules of convexity, against sampled Hessians and midpoints, and on the usual spellings of losses and costs."""

import casadi as ca
import numpy as np
import pytest

from sensbilevel.symbolic.convexity import Convexity, SymbolicConvexity
from sensbilevel.symbolic.convexity.matrices import MatrixShapes, MatrixTape
from sensbilevel.symbolic.curvature import shapes
from sensbilevel.symbolic.tape import Tape

INF = np.inf
RANDOM = np.random.default_rng(0)
A = ca.DM(RANDOM.normal(size=(12, 6)))
ROUTES = ca.DM(1.0 * (RANDOM.random((12, 6)) < 0.4))
LABELS = ca.DM(RANDOM.integers(2, size=12))
ONE_HOT = ca.DM(np.eye(2)[RANDOM.integers(2, size=12)])
WEIGHTS = np.linspace(0, 1, 12)


def convexity(objective, symbol, box=(-INF, INF), n=6, rows=None):
    v = symbol.sym("v", n)
    p = symbol.sym("p", 12)
    inequalities = symbol(0, 1) if rows is None else rows(v, p)
    symbolic = SymbolicConvexity(v, p, objective(v, p), inequalities, inequalities.numel(), symbol(0, 1))
    return Convexity(symbolic, (np.full(n, float(box[0])), np.full(n, float(box[1]))))


def sigmoid(z):
    return 1 / (1 + ca.exp(-z))


def scores(v):
    return A[:, :3] @ ca.reshape(v, 3, 2)


def softmax(v):
    return ca.exp(scores(v)) / ca.repmat(ca.sum2(ca.exp(scores(v))), 1, 2)


def cross_entropy(probability):
    return -LABELS * ca.log(probability) - (1 - LABELS) * ca.log(1 - probability)


def odds_form(z):
    return ca.exp(z) / (1 + ca.exp(z))


LOSSES = {
    "logistic": lambda v: ca.log(1 + ca.exp(-(2 * LABELS - 1) * (A @ v))),
    "log1p": lambda v: ca.log1p(ca.exp(A @ v)) - LABELS * (A @ v),
    "sigmoid": lambda v: -ca.log(sigmoid(A @ v)),
    "cross-entropy": lambda v: cross_entropy(sigmoid(A @ v)),
    "odds": lambda v: cross_entropy(odds_form(A @ v)),
    "log-sum-exp": lambda v: ca.log(ca.sum2(ca.exp(scores(v)))) - ca.sum2(scores(v) * ONE_HOT),
    "logsumexp": lambda v: ca.vcat([ca.logsumexp(scores(v)[i, :].T) for i in range(12)]) - scores(v)[:, 0],
    "softmax": lambda v: -ca.sum2(ONE_HOT * ca.log(softmax(v))),
    "squares": lambda v: (A @ v - LABELS) ** 2,
    "Poisson": lambda v: ca.exp(A @ v) - LABELS * (A @ v),
    "log-cosh": lambda v: ca.log(ca.cosh(A @ v - 1)),
    "pseudo-Huber": lambda v: ca.sqrt(1 + (A @ v) ** 2),
    "squared hinge": lambda v: ca.fmax(0, 1 - A @ v) ** 2,
}


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
@pytest.mark.parametrize("name", LOSSES)
def test_a_weighted_loss_is_convex_while_no_weight_is_negative(name, symbol):
    test = convexity(lambda v, p: ca.dot(p, LOSSES[name](v)) / 12 + 1e-3 * ca.sumsqr(v), symbol)
    assert test.at(WEIGHTS)
    assert not test.at(WEIGHTS - 50 * (np.arange(12) == 5))
    assert test.at(WEIGHTS[::-1])


@pytest.mark.parametrize("name", LOSSES)
def test_a_loss_in_mx_needs_neither_a_hessian_nor_an_expansion(name):
    v = ca.MX.sym("v", 6)
    p = ca.MX.sym("p", 12)
    tape = MatrixTape([p.T @ LOSSES[name](v) + ca.dot(ca.exp(p[:6]) * v, v) + v.T @ v], v, p)
    assert MatrixShapes(tape, np.full(6, -INF), np.full(6, INF))(WEIGHTS)[0].convex.all()


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
@pytest.mark.parametrize(("share", "slope"), [(1, 1), (0.9, 1), (1, 2)])
def test_a_loss_that_guards_against_overflow_is_convex_only_with_its_whole_guard(share, slope, symbol):
    def softplus(v, p):
        z = A @ v
        return ca.dot(p, share * ca.fmax(z, 0) + ca.log1p(ca.exp(-ca.fabs(slope * z))))

    def shifted(v, p):
        return share * ca.mmax(v) + ca.log(ca.sum1(ca.exp(v - slope * ca.mmax(v))))

    for loss in (softplus, shifted):
        assert convexity(loss, symbol).at(WEIGHTS) == (share == slope == 1)


CURVES = [  # a function, a range on which it is convex, and one on which it is not
    (lambda t: t * (1 + 0.03 * (t / 7) ** 4), (0, INF), (-1, INF)),
    (lambda t: t * (2 + 0.15 * (t / 7) ** 4.3), (0, INF), None),
    (lambda t: t * ca.exp(t), (0, INF), (-2.1, 0)),
    (lambda t: t * ca.exp(t), (-1.7, 5), (-INF, INF)),
    (lambda t: t / (5 - t), (0, 5), (0, 6)),
    (lambda t: -t / (5 + t), (0, INF), (-9, INF)),
    (lambda t: t**4 - t**2, (0.42, 3), (0.4, 3)),
    (lambda t: t * ca.sqrt(t), (0, 9), None),
    (lambda t: t * ca.log(1 + t), (0, 9), None),
    (lambda t: -ca.sin(t), (0.01, 3.1), (0.01, 3.2)),
    (lambda t: t**2 + ca.cos(t), (-INF, INF), None),
    (lambda t: -(t**3), (-INF, 0), (-INF, 1e-3)),
    (lambda t: t**-2, (-2, -0.5), (-1e-3, 1)),
    (lambda t: ca.exp(-(t**2)), (0.75, 3), (0.7, 3)),
]


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
@pytest.mark.parametrize(("curve", "convex_on", "not_on"), CURVES)
def test_a_curve_is_convex_where_its_second_derivative_says(curve, convex_on, not_on, symbol):
    def objective(v, p):
        return ca.dot(np.arange(1.0, 7), curve(v)) + ca.dot(p[:6], v)

    assert convexity(objective, symbol, convex_on).at(WEIGHTS)
    assert not_on is None or not convexity(objective, symbol, not_on).at(WEIGHTS)


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
def test_link_costs_are_convex_in_the_flows_on_routes(symbol):
    def beckmann(v, p):
        flow = ROUTES @ v
        return ca.sum1(flow * (1 + 0.03 * (flow / 3) ** 4)) + ca.dot(p, flow)

    assert convexity(beckmann, symbol, (0, INF)).at(WEIGHTS)
    assert not convexity(beckmann, symbol, (-1, INF)).at(WEIGHTS)


def test_a_quadratic_form_beside_a_loss_is_tested_by_its_hessian():
    def objective(v, p):
        return (ca.bilin(A.T @ A - 50 * ca.DM.eye(6), v, v) + ca.sum1(LOSSES["logistic"](v))) / 2 + p[0] * ca.sumsqr(v)

    least = 25 - np.linalg.eigvalsh((A.T @ A).full())[0] / 2
    test = convexity(objective, ca.MX)
    assert test.at(np.full(12, least + 1e-6))
    assert not test.at(np.full(12, least - 1e-6))


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
def test_the_term_at_fault_is_named(symbol):
    names = list("abcdef")
    test = convexity(lambda v, p: ca.sumsqr(v) + v[1] * ca.sin(v[4]), symbol)
    assert test.explain(WEIGHTS, names) == "no rule covers the term (b*sin(e)) in its objective"
    test = convexity(lambda v, p: v[0], symbol, rows=lambda v, p: ca.vertcat(ca.sumsqr(v), -ca.exp(v[2])))
    assert test.explain(WEIGHTS, names) == "no rule covers the term exp(c) in its inequality number 2"


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
def test_a_minimum_that_drops_an_undefined_operand_is_not_concave(symbol):
    def objective(v, p):
        return -ca.fmin(v[0], ca.log1p(v[0]))

    assert convexity(objective, symbol, (0, 3)).at(WEIGHTS)
    assert not convexity(objective, symbol, (-3, 3)).at(WEIGHTS)


def test_a_guess_does_not_trust_one_value_of_the_parameter():
    test = convexity(lambda v, p: ca.sum1((v - p[0]) ** 3), ca.SX, (2, 4))
    assert test.likely(np.ones(12))
    assert not test.likely(np.full(12, 3.0))


UNARY = [
    *(ca.exp, ca.log, ca.sqrt, ca.fabs, ca.cosh, ca.sin, ca.tanh, ca.log1p, sigmoid, odds_form),
    *(lambda a, k=k: a**k for k in (2, 3, 4, -1, -2, 1.5, 0.7, 0.3, -0.5)),
    *(lambda a: -a, lambda a: 1 - a, lambda a: 1 + a, lambda a: 1.01 - a, lambda a: a - 0.5, lambda a: 0.5**a),
    *(lambda a: -ca.log(a), lambda a: ca.fmax(a, 0.3), lambda a: a[::-1], lambda a: a / (2 + a), lambda a: a * a),
]
BINARY = [ca.plus, ca.plus, ca.minus, ca.times, ca.times, ca.rdivide, ca.fmax, ca.fmin, ca.hypot]
REDUCING = [ca.sum1, ca.sumsqr, ca.norm_2, ca.norm_1, ca.norm_inf, ca.mmax, ca.mmin, ca.logsumexp]
BOXES = [(-2, 2), (0, 2), (0.2, 3), (-3, -0.2), (0, INF), (-INF, INF)]


def random_column(random, v, p, depth):
    """A column of three entries. Half of the binary operations have an operand that is made from the other."""

    def pick(options):
        return options[random.integers(len(options))]

    if depth == 0:
        return pick([v, v, v, v + p, p * v])
    a = random_column(random, v, p, depth - 1)
    kind = random.random()
    if kind < 0.5:
        return pick(UNARY)(a)
    if kind < 0.65:
        return pick(BINARY)(a, pick(UNARY)(a))
    if kind < 0.8:
        return pick(BINARY)(a, random_column(random, v, p, random.integers(depth)))
    if kind < 0.9:
        matrix = random.choice([0, 0, 1, 2, -0.01], (3, 3))
        return pick([ca.sparsify, ca.DM])(ca.DM(matrix)) @ a
    return ca.densify(pick(REDUCING)(ca.densify(a)) + pick([v, p, 0 * p]))


def check_claims(function, points, p, low, high, convex):
    """Hold one entry's bounds and convexity to its values at the points, and midway between pairs of them."""
    middles = (points[:, ::2] + points[:, 1::2]) / 2
    values, hessians = (part.full() for part in function(points, p))
    values = values.ravel()
    size = 1e-7 * (1 + np.abs(values))
    assert not (values < low - size).any() and not (values > high + size).any()
    if convex:
        at_middles = function(middles, p)[0].full().ravel()
        assert not (at_middles > (values[::2] + values[1::2]) / 2 + size[::2] + size[1::2]).any()
        for hessian, value in zip(np.split(hessians, len(values), axis=1), values):
            if np.isfinite(value) and np.abs(hessian).max() < 1e8:
                assert np.linalg.eigvalsh(hessian)[0] > -1e-6 * (1 + np.abs(hessian).max() + abs(value))


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
def test_no_claim_about_a_random_expression_is_refuted(symbol, count=500, seed=0):
    random = np.random.default_rng(seed)
    proved = 0
    for _ in range(count):
        v = symbol.sym("v", 3)
        p = symbol.sym("p", 3)
        entry = random.choice([-1, 1]) * ca.densify(random_column(random, v, p, random.integers(1, 5)))[0]
        at = random.choice([-1, 0, 0.5, 1, 2], 3)
        lower, upper = (np.full(3, float(end)) for end in BOXES[random.integers(len(BOXES))])
        symbolic = SymbolicConvexity(v, p, entry, symbol(0, 1), 0, symbol(0, 1))
        is_convex = Convexity(symbolic, (lower, upper)).at(at)
        if symbol is ca.SX:
            (shape,) = shapes(Tape(entry, v, p), at, lower, upper)
        else:
            (shape,) = MatrixShapes(MatrixTape([ca.densify(entry)], v, p), lower, upper)(at)

        function = ca.Function("entry", [v, p], [entry, ca.densify(ca.hessian(entry, v)[0])])
        points = random.uniform(max(lower[0], -3), min(upper[0], 3), (3, 40))
        with np.errstate(all="ignore"):
            check_claims(function, points, at, shape.low, shape.high, is_convex)
        proved += is_convex
    assert 0.2 * count < proved < 0.7 * count
