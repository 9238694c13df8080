"""One small problem for each kind of miss, with the right value from a closed form or from SCIP."""

import casadi as ca
import hard_models
import middle_sizes
import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

from sensbilevel import Model, solve


@pytest.mark.parametrize(
    ("family", "sizes"), [("rail", (12, 3)), ("charging", (3,)), ("quotas", (12,)), ("targets", (8,))]
)
def test_many_pairs_from_one_start(family, sizes):
    instance = getattr(middle_sizes, family)(np.random.default_rng(1), *sizes)
    optimum, proved = middle_sizes.kkt_and_scip(instance, 60)
    result = solve(instance.problem())
    assert proved and result.success and instance.is_reply(result.x, result.y)
    assert result.objective == pytest.approx(optimum, rel=1e-4)
    assert result.bound <= optimum + 1e-4 * abs(optimum)


def test_the_searches_give_one_result_for_any_number_of_workers():
    problem = middle_sizes.targets(np.random.default_rng(0), 9).problem()
    one, two = (solve(problem, multistart=4, workers=count) for count in (1, 2))
    assert one.x.tolist() == two.x.tolist() and one.starts.equals(two.starts)


def test_a_toll_at_which_nobody_uses_the_road():
    """The tolled road takes 10 + flow^2 and the other 14, so the revenue is flow (4 - flow^2)."""
    model = Model()
    toll = model.leader.variable("toll", lower=0, upper=20, start=15)
    flow = model.follower.variable("flow", lower=0, upper=5)
    model.follower.minimize((10 + toll) * flow + flow**3 / 3 + 14 * (5 - flow))
    model.leader.maximize(toll * flow)
    assert solve(model, polish=False).objective == pytest.approx(0, abs=1e-9)
    assert solve(model).objective == pytest.approx(16 / 27**0.5)


def test_a_start_at_zero_where_every_slope_vanishes():
    model = Model()
    x, y = model.leader.variable("x", size=2, lower=-2, upper=2, start=0), model.follower.variable("y", start=0)
    model.follower.minimize((y - x[0] * x[1]) ** 2)
    model.leader.minimize((y - 1) ** 2 + (x[0] - x[1]) ** 2 / 4)
    assert solve(model).objective == pytest.approx(0, abs=1e-9)


def test_a_start_in_a_single_phase():
    """The coldest state in which half of an ideal binary has boiled, from a start where all of it is liquid."""
    feed, boiling = np.array([4.0, 6.0]), np.array([340.0, 380.0])

    def volatility(T, exp):
        return exp(3800 * (1 / boiling - 1 / T))

    model = Model()
    T = model.leader.variable("T", lower=280, upper=420, start=290)
    vapour, liquid = (model.follower.variable(name, size=2, lower=1e-12, upper=feed, start=feed / 2) for name in "vl")
    mixing = ca.dot(vapour, ca.log(vapour / ca.sum1(vapour))) + ca.dot(liquid, ca.log(liquid / ca.sum1(liquid)))
    model.follower.minimize(mixing + ca.dot(liquid, ca.log(volatility(T, ca.exp))))
    model.follower.subject_to(vapour + liquid == feed)
    model.leader.minimize(T)
    model.leader.subject_to(ca.sum1(vapour) >= 5)
    half_boiled = brentq(lambda T: feed @ (1 - 2 / (1 + volatility(T, np.exp))), 280, 420)  # Rachford and Rice
    result = solve(model)
    assert result.success and result.objective == pytest.approx(half_boiled, abs=1e-4)


def test_a_game_needs_no_method():
    """Two firms answer with (9 - x) / 3 each, so the leader earns x (9 - x) / 3."""
    model = Model()
    x = model.leader.variable("x", lower=0, upper=9)
    firms = [model.add_follower(name) for name in "ab"]
    outputs = [firm.variable(f"q{index}", lower=0) for index, firm in enumerate(firms)]
    margin = 9 - x - sum(outputs)
    for level, output in zip([model.leader, *firms], [x, *outputs]):
        level.maximize(margin * output)
    result = solve(model)
    assert (result.method, result.objective) == ("penalty", pytest.approx(6.75))


def test_a_follower_that_calls_an_integrator():
    """The follower picks the rate k at which c = exp(-k) best trades against its price x: c = x."""
    model = Model(symbol=ca.MX)
    x = model.leader.variable("x", lower=0.1, upper=0.9, start=0.8)
    rates = model.follower.variable("k", size=2, lower=0, upper=4, start=1)
    c, k = ca.SX.sym("c"), ca.SX.sym("k")
    decay = ca.integrator("decay", "cvodes", {"x": c, "p": k, "ode": -k * c}, 0, 1)
    left = ca.vertcat(*(decay(x0=1, p=rates[i])["xf"] for i in range(2)))
    model.follower.minimize(ca.sum1(left) + x * ca.sum1(rates))
    model.leader.minimize((rates[0] - 1) ** 2 + x)
    result = solve(model)
    best = minimize_scalar(lambda x: (np.log(x) + 1) ** 2 + x, bounds=(0.1, 0.9))
    assert result.success and result.objective == pytest.approx(best.fun, abs=1e-4)
    assert result.evaluations < 40


def test_a_matrix_that_is_singular_up_to_its_printed_digits():
    """It is solved as a convex one, but no lower bound is claimed for the follower."""
    model = Model()
    x, y = model.leader.variable("x", lower=0, upper=3), model.follower.variable("y", size=2, lower=0)
    model.follower.minimize(ca.bilin(ca.DM([[1, 1.0000001], [1.0000001, 1]]), y, y) / 2 - x * y[0] - x * y[1] / 2)
    model.leader.minimize((y[0] - 2) ** 2 + x)
    result = solve(model)
    assert (result.objective, result.certificate.follower_optimality) == (pytest.approx(1.75), "search")


def test_an_early_end_keeps_what_the_searches_found_before_the_starts():
    instance = middle_sizes.rail(np.random.default_rng(0), 16, 4)
    result = solve(instance.problem(), multistart=50, time_limit=600, callback=lambda start: True)
    assert result.certificate.feasible and result.objective < 0 and len(result.starts) == 1


@pytest.mark.parametrize("start", [1.5, 12.5, 22.5, 28.5])
def test_a_kink_at_which_the_price_is_not_unique_is_no_resting_place(start):
    """Where one plant is full and the next idle, the KKT reformulation has a local minimum that the problem has not."""
    model = Model()
    load = model.leader.variable("load", lower=0, upper=30, start=start)
    output = model.follower.variable("output", size=30, lower=0, upper=1)
    model.follower.minimize(ca.dot(np.linspace(1, 2, 30), output))
    model.follower.subject_to(ca.sum1(output) == load)
    model.leader.minimize((load - 17.5) ** 2 + 1)
    assert solve(model, method="penalty", polish=False)["load"] == pytest.approx(17.5)


def test_a_loose_bound_on_the_follower_does_not_mislead_the_searches():
    instance = middle_sizes.charging(np.random.default_rng(3), 3)
    result = solve(instance.problem(y_top=1e9))
    assert result.objective == pytest.approx(middle_sizes.kkt_and_scip(instance, 60)[0], rel=1e-4)


def test_a_crawl_of_proximal_steps_ends():
    """Near a value of zero, each step of this dispatch model gains more than the relative tolerance."""
    case = hard_models.draw(2248)[1]
    result = solve(case.model)
    assert result.success and result.objective == pytest.approx(case.objective(case.x, case.reply(case.x)), rel=1e-5)


def test_a_fit_in_raw_powers_of_a_temperature_finds_its_least_squares():
    powers = np.vander(np.linspace(300, 400, 30), 6, increasing=True)
    measured = 30 + 0.01 * powers[:, 1] + 0.05 * np.random.default_rng(0).normal(size=30)
    model = Model()
    coefficients = model.leader.variable("coefficients", size=6)
    fitted = model.follower.variable("fitted", size=30)
    model.follower.minimize(ca.sumsqr(fitted - ca.DM(powers) @ coefficients))
    model.leader.least_squares(fitted - measured)
    least = np.linalg.lstsq(powers / powers.max(axis=0), measured, rcond=None)[1][0]
    assert solve(model).objective == pytest.approx(least, rel=1e-4)
