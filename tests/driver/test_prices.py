"""A leader that uses the follower's shadow prices."""

import casadi as ca
import numpy as np
import pytest

from sensbilevel import Method, Model, ModelError, OptionError, compare, respond, solve, stability, verify
from sensbilevel.lower.verification import certify
from sensbilevel.model.prices import carrying_prices


def bidding(symbol=ca.SX):
    model = Model("Bidding", symbol=symbol)
    offer, output = (
        model.leader.variable("offer", lower=0, upper=100),
        model.follower.variable("output", size=4, lower=0),
    )
    model.follower.minimize(ca.dot(ca.DM([0, 50, 100, 1000]), output))
    balance = model.follower.subject_to(ca.sum1(output) == 100, name="balance")
    limits = model.follower.subject_to(output[:3] <= ca.vertcat(offer, 40, 40))
    model.leader.maximize(balance.shadow_price * output[0])
    return model, balance, limits


@pytest.mark.parametrize("method", [None, "alm", "kkt", "newton", "qvi-newton", "penalty"])
def test_a_producer_withholds_until_load_is_about_to_be_shed(method):
    model, balance, limits = bidding()
    result = solve(model, method=method, multistart=3)
    assert result.success and len(result.x) == len(result.leader_multipliers.bounds) == 1
    assert [result.objective, result["offer"], result[balance.shadow_price]] == pytest.approx([20_000, 20, 1000])
    assert result[limits.shadow_price] == pytest.approx([1000, 950, 900])
    assert result.certificate.worst_objective == pytest.approx(2000)


def test_the_bid_in_a_model_file_and_in_mx(tmp_path):
    (path := tmp_path / "bid.toml").write_text("""
        [leader]
        variables.q = { lower = 0, upper = 100 }
        maximize = "shadow_price(power balance) * g[0]"
        [follower]
        variables.g = { size = 4, lower = 0, upper = [100, 40, 40, 100] }
        minimize = "dot([0, 50, 100, 1000], g)"
        subject_to = { "power balance" = "sum(g) == 100", offer = "g[0] <= q" }
    """)
    for source in (path, bidding(ca.MX)[0]):
        result = solve(source, prove=True)
        assert result.proved and [result.objective, *result.x] == pytest.approx([20_000, 20])


def test_prices_that_are_not_unique_are_chosen_like_the_reply():
    model, dispatch = bidding()[0], [20, 40, 40, 0]
    assert verify(model, 20, dispatch).objective == respond(model, 20).objective == pytest.approx(20_000)
    assert verify(model, 20, dispatch, pessimistic=True).objective == pytest.approx(2000)
    assert respond(model, 20, pessimistic=True).objective == pytest.approx(2000)
    result = solve(model, pessimistic=True)
    assert result.success and 19_998 < result.objective < 20_000 and result["offer"] < 20
    assert "not attained" in result.message


@pytest.mark.parametrize(
    ("offer", "price", "valid"), [(20, 500, True), (20, 1001, False), (20, 99, False), (30, 1000, False)]
)
def test_the_judge_wants_multipliers_of_the_reply(offer, price, valid):
    problem, output = carrying_prices(bidding()[0].build()), np.array([offer, 40.0, 60 - offer, 0])
    certificate = certify(problem, np.array([offer, -price], float), output)
    assert certificate.feasible == valid
    assert valid or "the shadow price of balance is no multiplier" in certificate.message


ROWS = {"<=": lambda a, b: a <= b, ">=": lambda a, b: a >= b, "==": lambda a, b: a == b}


@pytest.mark.parametrize("symbol", [ca.SX, ca.MX])
@pytest.mark.parametrize("sense", ["minimize", "maximize"])
@pytest.mark.parametrize(("kind", "limit"), [("<=", 1.0), (">=", 9.0), ("==", 1.0), ("==", 9.0)])
def test_signs_match_finite_differences(symbol, sense, kind, limit):
    model, sign = Model(symbol=symbol), 1 if sense == "minimize" else -1
    b, x = model.parameter("b", [limit, 2 * limit]), model.leader.variable("x", lower=1, upper=1)
    y = model.follower.variable("y", size=2)
    getattr(model.follower, sense)(sign * ((y[0] - 3) ** 2 + 2 * (y[1] - 4) ** 2 + ca.exp(y[0] / 5) + y[0] * y[1] / 4))
    model.follower.subject_to(y[0] >= -50)
    row = model.follower.subject_to(ROWS[kind](x * y, b))
    model.leader.minimize(row.shadow_price[1])
    result, step = solve(model), 1e-5

    def value(shift):
        return respond(model, 1, parameters={"b": np.array([limit, 2 * limit]) + shift}).follower_objective

    rise = np.array([value(step * e) - value(-step * e) for e in np.eye(2)]) / (2 * step)
    wanted = {"==": rise, "<=": -sign * rise, ">=": sign * rise}[kind]
    assert result[row.shadow_price] == pytest.approx(wanted, rel=1e-6) and result.objective == pytest.approx(wanted[1])
    assert kind == "==" or (wanted > 0).all()


def withholding():
    """Demand of 10 meets the marginal cost exp(z / 4), so the revenue x exp((10 - x) / 4) peaks at 4."""
    model = Model()
    x, z = model.leader.variable("x", lower=0, upper=9, start=8), model.follower.variable("z", lower=0)
    model.follower.minimize(4 * ca.exp(z / 4))
    price = model.follower.subject_to(z + x >= 10).shadow_price
    model.leader.maximize(price * x)
    return model, price


@pytest.mark.parametrize("method", ["alm", "kkt", "newton", "qvi-newton"])
def test_each_method_alone_follows_a_smooth_price(method):
    result = solve(withholding()[0], method=method, polish=False, multistart=3)
    assert result.success and result["x"] == pytest.approx(4, abs=1e-3)
    assert result.objective == pytest.approx(4 * np.exp(1.5), rel=1e-6)


def test_a_price_has_a_slope_and_can_be_limited():
    model, price = withholding()
    assert respond(model, 2).gradient == pytest.approx([np.exp(2) * (1 - 2 / 4)])
    assert stability(model, 2).modulus == pytest.approx(1)
    model.leader.subject_to(price <= np.e, name="cap")
    result = solve(model, prove=True)
    assert result.proved and result.status == "converged" and result["x"] == pytest.approx(6)
    assert result.leader_multipliers.inequalities == pytest.approx([2])  # of p (10 - 4 log p), at e


def test_rows_that_are_always_true_keep_their_entry():
    model = Model()
    x, y = model.leader.variable("x", lower=0, upper=1), model.follower.variable("y")
    model.follower.minimize((y - 3) ** 2)
    rows = model.follower.subject_to([y**2 >= 0, y <= x, 2 * y == 2 * y, y >= -4])
    model.leader.minimize(rows.shadow_price[1])
    assert solve(model)[rows.shadow_price] == pytest.approx([0, 4, 0, 0])


def test_workers_find_the_same_prices():
    model, price = withholding()
    assert solve(model, method="alm", multistart=4, workers=2)[price] == pytest.approx(np.exp(1.5))


def test_what_has_no_price_is_refused():
    model, balance, _ = bidding()
    plug_in = Method("mine", lambda problem, options: None)
    with pytest.raises(OptionError, match="'mine' cannot take shadow prices"):
        solve(model, method=plug_in)
    assert list(compare(model, [plug_in, "kkt"])["status"]) == ["unsupported", "converged"]
    with pytest.raises(ModelError, match="Only a follower's constraint"):
        model.leader.subject_to(balance.shadow_price <= 5).shadow_price  # noqa: B018
    on = model.follower.variable("on", binary=True)
    with pytest.raises(ModelError, match="shadow price of an integer follower"):
        model.build()
    model.follower.subject_to(on <= balance.shadow_price)
    with pytest.raises(ModelError, match="Only the leader's"):
        model.build()


def test_a_price_without_a_bound_is_no_success():
    model = Model()
    x, y = model.leader.variable("x", lower=1, upper=10), model.follower.variable("y")
    row = model.follower.subject_to(y == x)
    model.follower.subject_to(2 * y == 2 * x)
    model.follower.minimize(y**2)
    model.leader.maximize(row.shadow_price - x)
    result = solve(model)
    assert result.status == "unbounded" and "the follower's prices have none" in result.message


def test_prices_at_a_kink_are_refused():
    model = Model()
    x, y = model.leader.variable("x", lower=0, upper=100), model.follower.variable("y")
    model.follower.minimize(ca.fmax(10 * y, 100 * y - 3600))
    model.leader.maximize(model.follower.subject_to(y == 100 - x).shadow_price * x)
    with pytest.raises(ModelError, match="abs, min or max"):
        solve(model)


def test_an_open_price_at_another_choice_of_integers_is_not_proved_away():
    """At x = 1 the row pins y to zero, and every price from 3 upwards is its multiplier."""
    model = Model()
    x = model.leader.variable("x", binary=True)
    y = model.follower.variable("y", lower=0, upper=1)
    model.follower.maximize(3 * y)
    row = model.follower.subject_to(y <= 2 - 2 * x)
    model.leader.maximize(row.shadow_price + 2 * y - x)
    result = solve(model)
    assert (result.status, result.proved) == ("unbounded", False)
