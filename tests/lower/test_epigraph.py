"""Followers with convex kinks, against closed forms and against the same followers in an epigraph form by hand."""

import casadi as ca
import numpy as np
import pytest
from numpy.testing import assert_allclose

from sensbilevel import BilevelProblem, Model, respond, solve, verify
from sensbilevel.lower.epigraph import epigraph_form
from sensbilevel.model.compiled.levels import Levels
from sensbilevel.symbolic.kinks.epigraph import Epigraph

TARGET = np.array([3.0, -2.0, 0.5, -0.1])


def kinked(f, symbol=ca.SX, g=None, h=None, x_bounds=(0, 2), y_bounds=(-5, 5), F=None):
    """A problem with four variables of the follower, which stays in MX although it is small."""
    x = symbol.sym("x")
    y = symbol.sym("y", 4)
    F = ca.sumsqr(y - 1) + x**2 if F is None else F(x, y)
    rows = [symbol(0, 1) if part is None else part(x, y) for part in (g, h)]
    problem = BilevelProblem(x=x, y=y, F=F, f=f(x, y), g=rows[0], h=rows[1], x_bounds=x_bounds, y_bounds=y_bounds)
    leader = ca.Function("leader", [x, y], [F, symbol(0, 1), symbol(0, 1)])
    return problem._replace(_levels=Levels(leader, ca.Function("follower", [x, y], [f(x, y), *rows])))


def near(y):
    return ca.sumsqr(y - TARGET) / 2


def shrunk(values, by):
    return np.sign(values) * np.maximum(np.abs(values) - by, 0)


REPLIES = {  # a term of the objective, its reply at x = 1, and the numbers of variables and rows that state it
    "lasso": (lambda x, y: x * ca.norm_1(y), shrunk(TARGET, 1), 8, 0),
    "shifted": (lambda x, y: x * ca.sum1(ca.fabs(1 - 2 * y)), 0.5 + shrunk(TARGET - 0.5, 2), 8, 0),
    "moving": (lambda x, y: ca.sum1(ca.fabs(y - x)), 1 + shrunk(TARGET - 1, 1), 12, 4),
    "hinge": (lambda x, y: x * ca.sum1(ca.fmax(0, y)), [2, -2, 0, -0.1], 8, 4),
    "minimum": (lambda x, y: -x * ca.sum1(ca.fmin(y, 1)), [3, -1, 1, 0.9], 8, 4),
    "tariff": (lambda x, y: ca.sum1((1 + x) * ca.fmax(y, 0) - 0.2 * ca.fmax(-y, 0)), [1, -2.2, 0, -0.3], 8, 0),
    "largest": (lambda x, y: 3 * x * ca.mmax(y), [0.25, -2, 0.25, -0.1], 5, 4),
    "smallest": (lambda x, y: -x * ca.mmin(y), [3, -1, 0.5, -0.1], 5, 4),
    "norm": (lambda x, y: 2 * x * ca.norm_inf(y), [1.5, -1.5, 0.5, -0.1], 5, 8),
    "dead zone": (lambda x, y: 1.5 * x * ca.sum1(ca.fmax(ca.fabs(y) - 1, 0)), [1.5, -1, 0.5, -0.1], 12, 4),
    "three pieces": (lambda x, y: ca.sum1(ca.fmax(ca.fmax(-y, 0.1 * y), 2 * y - 3.8)), [2, -1, 0.4, 0], 8, 12),
    "curved piece": (lambda x, y: x * ca.sum1(ca.fmax(y**2, 0.81)), [1, -0.9, 0.5, -0.1], 8, 4),
}


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
@pytest.mark.parametrize("name", REPLIES)
def test_the_reply_is_the_proximal_point(name, symbol):
    term, reply, variables, rows = REPLIES[name]
    problem = kinked(lambda x, y: near(y) + term(x, y), symbol)
    smooth = epigraph_form(problem).problem
    assert (smooth.m, len(smooth.labels.g) + len(smooth.labels.h)) == (variables, rows)
    assert_allclose(respond(problem, [1]).y, reply, atol=1e-8)
    assert verify(problem, [1], reply).follower_optimality == "convex"
    refusal = verify(problem, [1], np.add(reply, [0, 0, 0.01, 0]))
    assert not refusal.feasible
    assert_allclose(refusal.better_reply, reply, atol=1e-7)


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
@pytest.mark.parametrize(
    "parts",
    [
        {"f": lambda x, y: near(y) - ca.fabs(y[0])},
        {"f": lambda x, y: near(y) + x * ca.fabs(y[0]), "x_bounds": (-1e-3, 2)},
        {"f": lambda x, y: near(y) + ca.fabs(ca.fabs(y[0]) - 1)},
        {"f": lambda x, y: near(y) + (ca.fabs(y[0]) - 1) ** 2},
        {"f": lambda x, y: near(y) + ca.fabs(y[0] ** 2 - 1)},
        {"f": lambda x, y: near(y) + ca.fmin(y[0], y[1])},
        {"f": lambda x, y: near(y) + x * ca.fmax(y[0], 0) + ca.fmin(y[0], 0)},
        {"f": lambda x, y: ca.sum1(ca.sin(y)) + ca.fabs(y[0])},
        {"f": lambda x, y: near(y), "g": lambda x, y: 1 - ca.fabs(y[0])},
        {"f": lambda x, y: near(y), "h": lambda x, y: y[1] - ca.fabs(y[0])},
        {"f": lambda x, y: near(y) + ca.fabs(x - 1) * y[0]},
    ],
)
def test_a_kink_that_a_larger_auxiliary_could_cheat_stays(parts, symbol):
    assert epigraph_form(kinked(symbol=symbol, **parts)) is None


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
def test_the_result_has_the_users_variables_rows_and_multipliers(symbol):
    problem = kinked(
        lambda x, y: near(y) + x * ca.norm_1(-2 * y),
        symbol,
        g=lambda x, y: ca.fabs(y[1] - y[3]) - 1,
        y_bounds=([-5, -5, 0.4, -5], [2, 5, 5, 5]),
        F=lambda x, y: (x - 0.1) ** 2 + (y[0] - 2) ** 2,
    )
    seen = []
    result = solve(problem, callback=lambda interim: seen.append(len(interim.y)))
    assert result.status == "converged" and set(seen) == {4}
    assert_allclose(result.x, [0.1], atol=1e-6)
    assert_allclose(result.y, [2, -1.35, 0.4, -0.35], atol=1e-6)
    multipliers = result.certificate.follower_multipliers
    assert_allclose(multipliers.bounds, [0.8, 0, -0.1, 0], atol=1e-6)
    assert_allclose(multipliers.inequalities, [0.45], atol=1e-6)
    assert len(multipliers.equalities) == 0 and len(result.binding) == 3 and not result.warnings
    assert_allclose(result.local_optima[0].y, result.y)


def test_the_derivative_of_a_reply_sticks_to_its_kinks():
    response = respond(kinked(lambda x, y: near(y) + x * ca.norm_1(y)), [1])
    assert_allclose(response.dy_dx.ravel(), [-1, 1, 0, 0], atol=1e-9)


def test_outside_the_leaders_bounds_the_kinks_are_taken_as_they_are():
    problem = kinked(lambda x, y: near(y) + x * ca.norm_1(y))
    assert_allclose(respond(problem, [-1]).y, TARGET + np.sign(TARGET), atol=1e-6)


def test_a_parameter_decides_whether_the_form_holds():
    model = Model("weighted")
    weight = model.parameter("weight", 1.0)
    x = model.leader.variable("x", lower=0, upper=3)
    y = model.follower.variable("y", lower=-9, upper=9)
    model.follower.minimize((y - x) ** 2 / 2 + weight * ca.fabs(y))
    model.leader.minimize((y - 1.5) ** 2)
    assert_allclose(
        [solve(model, parameters={"weight": value}).x[0] for value in (1, 0.5, -1)], [2.5, 2, 0.5], atol=1e-5
    )


def test_a_pessimist_gets_the_worst_end_of_a_flat_stretch():
    model = Model("median")
    x = model.leader.variable("x", lower=1, upper=4, start=2)
    y = model.follower.variable("y")
    model.follower.minimize(ca.fabs(y) + ca.fabs(y - x))
    model.leader.minimize((x - 3) ** 2 + 2 * y)
    assert solve(model).objective == pytest.approx(0, abs=1e-7)
    result = solve(model, pessimistic=True, prove=True)
    assert_allclose([result.objective, *result.y], [5, 2], atol=1e-4)


def test_a_large_lasso_in_sx_is_solved_and_verified():
    random = np.random.default_rng(0)
    A = np.linalg.qr(random.normal(size=(90, 70)))[0]
    fitted = random.normal(size=70)
    model = Model("lasso")
    x = model.leader.variable("x", lower=-5, upper=2, start=-2)
    w = model.follower.variable("w", size=70)
    model.follower.minimize(ca.sumsqr(ca.DM(A) @ w - A @ fitted) / 2 + ca.exp(x) * ca.sum1(ca.fabs(w)))
    model.leader.minimize(ca.sumsqr(w - shrunk(fitted, 0.5)))
    result = solve(model)
    assert_allclose(result.y, shrunk(fitted, 0.5), atol=1e-5)
    assert verify(model, [0], shrunk(fitted, 1)).follower_optimality == "convex"
    assert not verify(model, [0], shrunk(fitted, 0.999)).feasible


def outside_a_band(spelling):
    """The follower wants y near x, but must keep |y| >= 1, which is not convex. Its reply at x = 0.3 is y = 1."""
    model = Model()
    x = model.leader.variable("x", lower=0.1, upper=0.5, start=0.3)
    y = model.follower.variable("y", lower=-3, upper=3, start=1)
    f = (y - x) ** 2 + 2 * ca.fabs(y)
    if spelling == "penalty":
        f += 10 * ca.fmax(1 - ca.fabs(y), 0)
    else:
        model.follower.subject_to(ca.fabs(y) >= 1 if spelling == "row" else ca.fabs(y) == 1)
    model.follower.minimize(f)
    model.leader.minimize((x - 0.3) ** 2 + y)
    return model.build()


@pytest.mark.parametrize("spelling", ["row", "equality", "penalty"])
def test_the_slope_of_the_objective_does_not_hide_that_of_a_row(spelling):
    problem = outside_a_band(spelling)
    assert epigraph_form(problem) is None
    assert verify(problem, [0.3], [1]).feasible
    assert not verify(problem, [0.3], [0.1]).feasible


def test_a_wrong_equivalence_gives_no_false_success(monkeypatch):
    monkeypatch.setattr(Epigraph, "least_slope", lambda *arguments: 0.0)
    result = solve(outside_a_band("row"))
    assert (result.success, result.proved) == (False, False)


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
def test_a_maximum_that_drops_an_undefined_operand_has_no_smooth_form(symbol):
    """Beyond y = 3 the term is -5, which is the follower's best. A row for the logarithm would exclude that."""

    def f(x, y):
        return ca.sum1(ca.fmax(-ca.log(3 - y), -5))

    assert epigraph_form(kinked(f, symbol, y_bounds=(0, 4))) is None
    assert epigraph_form(kinked(f, symbol, y_bounds=(0, 2))) is not None
