"""A re-solve at other parameter values builds nothing, and equals a solve of the model with those numbers in it."""

from collections import Counter

import casadi as ca
import numpy as np
import pytest

from sensbilevel import Model, load, solve, sweep


def smooth(model, a):
    """The parameter is in a bound, a start, a constant, a row and a curvature."""
    x = model.leader.variable("x", lower=0, upper=3 + a**2, start=a**2 / 2)
    y = model.follower.variable("y", size=2, lower=0)
    model.leader.minimize((x - 2 * a) ** 2 + ca.sumsqr(y - 1) + 100 * a)
    model.follower.minimize(ca.exp(y[0]) - x * y[0] + (1 + a**2) * (y[1] - x) ** 2)
    model.follower.subject_to(y[0] + a * y[1] <= 2)


def curvature(model, a):
    """The follower is convex for a > 0, linear for a = 0 and concave for a < 0."""
    x = model.leader.variable("x", lower=0.5, upper=2)
    y = model.follower.variable("y", lower=-1, upper=2)
    model.leader.minimize((x - 1) ** 2 + y)
    model.follower.minimize(a * y**2 + x * y / 2)


def wells(model, a):
    """The follower has two nonconvex blocks, in which the sign of a picks the deeper well."""
    x = model.leader.variable("x", lower=1, upper=2)
    y = model.follower.variable("y", size=2, lower=-2, upper=2)
    model.leader.minimize((x - 1.5) ** 2 + y[0] - 2 * y[1])
    model.follower.minimize(ca.sumsqr(y**2 - 1) + (a + 0.1) * x * (y[0] - y[1]) / 4)


def kinked(model, a):
    x = model.leader.variable("x", lower=-4, upper=4)
    y = model.follower.variable("y")
    model.leader.minimize((x - 3) ** 2 + y**2)
    model.follower.minimize((y - x) ** 2 / 2 + ca.fabs(y - a))


def integers(model, a):
    x = model.leader.variable("x", lower=0, upper=8, integer=True)
    y = model.follower.variable("y", lower=0, upper=6, integer=True)
    model.leader.minimize(-x + (a - 1.3) * y)
    model.follower.maximize(y)
    model.follower.subject_to(x + 2 * y <= 9 + a, y - x <= 2)


def mixed(model, a):
    x = model.leader.variable("x", lower=0, upper=3)
    count = model.leader.variable("count", lower=0, upper=4, integer=True)
    y = model.follower.variable("y", lower=0)
    model.leader.minimize((count - a - 1.2) ** 2 + ca.cosh(x - 1) + (y - 2) ** 2)
    model.follower.minimize(ca.exp(y) - (x + count) * y)


def prices(model, a):
    offer = model.leader.variable("offer", lower=0, upper=4)
    output = model.follower.variable("output", lower=0)
    model.follower.minimize((2 + a**2) * output**2)
    balance = model.follower.subject_to(output + offer == 6 + a)
    model.leader.maximize((balance.shadow_price - 1) * offer)


def ties(model, a):
    """The follower does not care how it splits x between its two variables."""
    x = model.leader.variable("x", lower=0, upper=4)
    y = model.follower.variable("y", size=2, lower=0)
    model.leader.minimize((x - 3) ** 2 + y[0] + a * y[1])
    model.follower.minimize(y[0] + y[1])
    model.follower.subject_to(y[0] + y[1] >= x)


def game(model, a):
    x = model.leader.variable("x", lower=0, upper=10)
    firms = [model.add_follower(name) for name in ("one", "two")]
    outputs = [firm.variable("q", lower=0) for firm in firms]
    price = 12 + a - x - sum(outputs)
    model.leader.maximize(price * x)
    for firm, output in zip(firms, outputs):
        firm.maximize((price - 1) * output)


def large(model, a):
    """It is solved with sparse matrices."""
    x = model.leader.variable("x", lower=0, upper=2)
    y = model.follower.variable("y", size=130, lower=0)
    model.leader.minimize((x - 1) ** 2 + ca.sumsqr(y - 0.3) / 130)
    model.follower.minimize(ca.sum1(ca.cosh(y - x - a / 4)) + (1 + a**2) * ca.sumsqr(y[1:] - y[:-1]))
    model.follower.subject_to(y[0] <= 0.2 + a**2 / 10)


def with_a_parameter(write, symbol=ca.SX):
    model = Model(symbol=symbol)
    write(model, model.parameter("a", 0.7))
    return model.build()


def with_the_number(write, value, symbol=ca.SX):
    model = Model(symbol=symbol)
    write(model, value)
    return model.build()


def assert_same(found, expected):
    assert found.success and (found.status, found.proved) == (expected.status, expected.proved)
    assert found.objective == pytest.approx(expected.objective, abs=1e-6)
    assert found.bound == pytest.approx(expected.bound, abs=1e-3)
    assert np.append(found.x, found.y) == pytest.approx(np.append(expected.x, expected.y), abs=1e-4)


CASES = [
    *((write, {}) for write in (smooth, curvature, wells, kinked, integers, mixed, prices, ties, game, large)),
    (ties, {"pessimistic": True}),
    (smooth, {"method": "kkt"}),
    (curvature, {"prove": True}),
    (prices, {"prove": True}),
]


@pytest.mark.parametrize(("write", "settings"), CASES, ids=[f"{write.__name__} {' '.join(on)}" for write, on in CASES])
def test_a_resolve_equals_a_solve_with_the_number_written_in(write, settings):
    problem = with_a_parameter(write)
    for value in (2.0, 0.0, -0.5):
        expected = solve(with_the_number(write, value), **settings)
        assert_same(solve(problem, parameters={"a": value}, **settings), expected)


@pytest.mark.parametrize("is_expanded", [True, False])
@pytest.mark.parametrize("write", [smooth, curvature, integers, prices, game])
def test_so_does_one_of_an_mx_model(write, is_expanded, monkeypatch):
    expected = {value: solve(with_the_number(write, value)) for value in (2.0, 0.0, -0.5)}
    if not is_expanded:
        monkeypatch.setattr("sensbilevel.model.checks._multiplications", lambda function: np.inf)
    problem = with_a_parameter(write, ca.MX)
    assert problem.symbol is (ca.SX if is_expanded else ca.MX)
    for value, result in expected.items():
        found = solve(problem, parameters={"a": value})
        assert found.success and found.objective == pytest.approx(result.objective, abs=1e-6)


@pytest.mark.parametrize("write", [smooth, wells, mixed, prices])
def test_no_result_depends_on_what_was_solved_before(write):
    def digits(problem):
        result = solve(problem, multistart=2)
        return result.objective, result.evaluations, *result.x, *result.y

    alone = [digits(with_a_parameter(write).with_parameters({"a": value})) for value in (2.0, -0.5)]
    first = with_a_parameter(write).with_parameters({"a": 2.0})
    second = first.with_parameters({"a": -0.5})
    assert [digits(problem) for problem in (second, first, second, first)] == alone[::-1] * 2


def test_workers_get_the_new_values():
    problem = with_a_parameter(wells)
    solve(problem)
    settings = {"parameters": {"a": -0.5}, "multistart": 4, "method": "alm"}
    in_workers = solve(problem, workers=2, **settings)
    assert in_workers.objective == solve(problem, **settings).objective
    assert_same(in_workers, solve(with_the_number(wells, -0.5), multistart=4, method="alm"))


def test_a_sweep_of_a_toml_file_equals_its_closed_form(tmp_path):
    """The reply is y = a x, so the leader takes x = 3 a / (1 + a^2)."""
    path = tmp_path / "gain.toml"
    path.write_text(
        '[parameters]\na = 1\n[leader]\nvariables = { x = {} }\nminimize = "x^2 + (y - 3)^2"\n'
        '[follower]\nvariables = { y = {} }\nminimize = "(y - a * x)^2"\n'
    )
    gains = np.array([2.0, 1.0, 0.0, -1.0, 50.0])
    assert list(sweep(path, "a", gains)["x"]) == pytest.approx(3 * gains / (1 + gains**2), abs=1e-6)


@pytest.fixture
def built(monkeypatch):
    """Counts the CasADi functions, derivatives and IPOPT instances that are made."""
    counts = Counter()

    def counted(name, make):
        def counting(*arguments, **keywords):
            counts[name] += 1
            return make(*arguments, **keywords)

        return counting

    for name in ("gradient", "jacobian", "hessian", "jtimes", "forward", "reverse", "nlpsol"):
        monkeypatch.setattr(ca, name, counted(name, getattr(ca, name)))
    monkeypatch.setattr(ca.Function, "__init__", counted("Function", ca.Function.__init__))
    return counts


@pytest.mark.parametrize(
    ("parameter", "values"), [("min_conversion", np.linspace(0.8, 0.97, 20)), ("delivery_pressure", range(10, 210, 10))]
)
def test_a_sweep_of_the_steam_reformer_builds_its_derivatives_once(parameter, values, built):
    totals = []
    table = sweep("SteamReformer", parameter, values, progress=lambda done, _: done and totals.append(built.copy()))
    assert table["success"].all() and table["objective"].is_monotonic_increasing
    assert totals[0]["jacobian"] > 0 and totals == [totals[0]] * 20


def test_new_values_compile_nothing(built):
    problem = load("SteamReformer")
    built.clear()
    assert problem.with_parameters({"min_conversion": 0.5}).parameters["min_conversion"] == 0.5
    assert built == {}


@pytest.mark.parametrize("write", [smooth, large])
def test_other_parameters_and_an_earlier_result_need_no_set_up(write, built):
    problem = with_a_parameter(write)
    first = solve(problem)
    # A function is built on first use, and a warm start may use others than a cold one.
    solve(problem, parameters={"a": 0.75}, x0=first)
    built.clear()
    assert solve(problem, parameters={"a": 0.8}).success
    assert solve(problem, parameters={"a": 0.9}, x0=first).success
    assert built == {}
